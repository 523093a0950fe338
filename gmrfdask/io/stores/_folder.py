"""A store that keeps each key as a file, on disk or behind a URL."""

import hashlib
import math
import os
import uuid
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import islice, product, starmap
from typing import Any

import numpy as np

from gmrfdask._errors import InputError
from gmrfdask.io._location import Location
from gmrfdask.io.stores._base import Store, stamps

# Opening looks at this many chunks, which takes a tenth of a second on a disk and ten listings
# of an object store. Of a larger array, and on a web server, it looks at a random sample.
MOST_FILES_CHECKED = 10_000
MOST_REQUESTS = 32
_MOST_FILES_RECOGNISED = 200_000  # by a checkpoint, which looks for a second or two on a disk


@dataclass(frozen=True)
class ChunkFiles:
    """The files that an array's chunks, or shards, may have."""

    folder: Location
    key: str  # a format that takes the chunk's index
    counts: tuple[int, ...]

    @classmethod
    def of(cls, store: Location, array: Any) -> "ChunkFiles":
        sizes = zip(array.shape, array.shards or array.chunks, strict=True)
        key = array.metadata.encode_chunk_key((7,) * array.ndim).replace("7", "{}")
        return cls(store.child(array.path), key, tuple(-(-n // size) for n, size in sizes))

    @property
    def total(self) -> int:
        return math.prod(self.counts)

    def stamps(self, complete: bool) -> Iterator[tuple[int, str] | None]:
        """Yield the size and version of all the files or of a sample, or None for an absent one."""
        folder, few = self.folder, self.total <= MOST_FILES_CHECKED
        complete = complete and self.total <= _MOST_FILES_RECOGNISED
        if folder.remote and not folder.web and (complete or few):
            listed = folder.files()
            yield from (listed[key][:2] if key in listed else None for key in self._keys(None))
        elif folder.remote:
            keys = self._keys(None if complete else MOST_REQUESTS)
            while batch := [folder.child(key) for key in islice(keys, MOST_FILES_CHECKED)]:
                yield from stamps(batch)
        else:
            for key in self._keys(None if complete else MOST_FILES_CHECKED):
                try:
                    found = os.stat(f"{folder.path}/{key}")
                    yield found.st_size, str(found.st_mtime_ns)
                except FileNotFoundError:
                    yield None

    def survey(self, complete: bool) -> tuple[int, str]:
        """Return how many of the files looked at are there, and a digest of their versions."""
        present, digest = 0, hashlib.sha256()
        for stamp in self.stamps(complete):
            present += stamp is not None
            digest.update(repr(stamp).encode())
        return present, digest.hexdigest()

    def _keys(self, most: int | None) -> Iterator[str]:
        if most is None or self.total <= most:
            return starmap(self.key.format, product(*map(range, self.counts)))
        sample = np.random.default_rng(0).integers(self.counts, size=(most, len(self.counts)))
        return starmap(self.key.format, sample.tolist())


@dataclass(frozen=True)
class Inventory:
    """How many chunks an array had when it was opened.

    An absent chunk reads as the fill value, so a partial copy would pass for a dry or cloudy one.
    """

    files: ChunkFiles
    present: int
    opening: uuid.UUID = field(default_factory=uuid.uuid4)  # each opening is checked anew

    def check(self) -> None:
        """On meeting an absent chunk, refuse if this process sees fewer than the opener did."""
        if (here := _present(self)) < self.present:
            raise InputError(
                f"{self.files.folder} has lost chunks: {here:,} are found of the {self.present:,} "
                "seen on opening it. On a cluster, give every worker the whole store; if it was "
                "rewritten, open it again."
            )


@lru_cache(maxsize=1024)
def _present(inventory: Inventory) -> int:
    return inventory.files.survey(complete=False)[0]


@dataclass(frozen=True)
class Folder(Store):
    location: Location
    inventory: Inventory | None = field(default=None, repr=False)

    def get(self, key: str, start: int = 0, stop: int | None = None) -> bytes | None:
        with suppress(FileNotFoundError, NotADirectoryError):
            return self.location.child(key).read(start, stop)
        return self._absent(key)

    def size(self, key: str) -> int | None:
        file = self.location.child(key)
        return file.status().size if file.exists() else self._absent(key)

    def names(self, folder: str) -> list[str]:
        return [entry.name for entry, deep in self.location.child(folder).entries() if deep]

    def versions(self, array: Any, complete: bool) -> object:
        return ChunkFiles.of(self.location, array).survey(complete)

    def _absent(self, key: str) -> Any:
        if self.inventory is not None and key[-1].isdigit():  # and so no metadata
            self.inventory.check()
