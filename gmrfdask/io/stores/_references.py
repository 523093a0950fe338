"""Kerchunk references, which VirtualiZarr also writes: chunks as byte ranges of other files.

They are not left to fsspec, which reads a table of references that it could not fetch, or a file
that has gone, as chunks never written.
"""

import base64
import io
import json
import math
import os
import re
import threading
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import islice
from typing import Any

import numpy as np

from gmrfdask.io._extras import import_extra
from gmrfdask.io._location import Location, locate, reading
from gmrfdask.io.stores._base import Store, names_in, stamps
from gmrfdask.io.stores._folder import MOST_FILES_CHECKED, MOST_REQUESTS

_loading = threading.Lock()  # one thread parses a table, and the others wait for it


def looks_like_references(start: bytes) -> bool:
    """Say whether a file's first bytes are those of references in JSON."""
    keys = rb'"(refs|templates|gen|[^"]*\.z(group|array|attrs))"\s*:'
    return start.lstrip().startswith(b"{") and bool(re.search(keys, start))


@dataclass(frozen=True)
class _References(Store):
    location: Location
    stamp: object
    kind = ", by Kerchunk references"

    def get(self, key: str, start: int = 0, stop: int | None = None) -> bytes | None:
        with _loading:
            reference = self._find(key)
        if not isinstance(reference, list):
            return None if reference is None else _inline(reference)[start:stop]
        target = self._target(reference[0])
        with reading(target):
            if len(reference) == 1:
                return target.read(start, stop)
            offset, length = map(int, reference[1:])
            stop = length if stop is None else min(stop, length)
            if len(value := target.read(offset + start, offset + stop)) < stop - start:
                raise EOFError(f"it ends before the bytes that {self.location} refers to")
            return value

    def names(self, folder: str) -> list[str]:
        return [n for n in names_in(self._metadata_keys(), folder) if not n.startswith(".")]

    def versions(self, array: Any, complete: bool) -> object:
        seen = dict.fromkeys(self._urls(array.path, complete))
        targets: Iterable[Location] = map(self._target, seen)
        if not complete:
            remote = self.location.remote or any("://" in u and "file://" not in u for u in seen)
            targets = islice(targets, MOST_REQUESTS if remote else MOST_FILES_CHECKED)
        return self._own_stamp(), stamps(list(targets))

    def _target(self, url: str) -> Location:
        given = dict(self.location.options or {})
        target = locate(url, given.get("remote_options"))
        if "://" not in url and not os.path.isabs(url):
            beside = self.location.sibling(url)
            return beside if beside.remote or beside.exists() else target
        # Credentials for the references' own server must not be sent to another.
        own, other = (at.path.split("/")[: 3 if at.web else 1] for at in (self.location, target))
        if "remote_options" not in given and (own == other or not self.location.remote):
            return replace(target, options=given, login=target.login or self.location.login)
        return target

    @abstractmethod
    def _find(self, key: str) -> Any:
        """Return a key's value, or [url] or [url, offset, length], or None."""

    @abstractmethod
    def _metadata_keys(self) -> Iterable[str]: ...

    @abstractmethod
    def _urls(self, array: str, complete: bool) -> Iterator[str]: ...

    def _own_stamp(self) -> object:
        return self.location.afresh().stamp()


class JsonReferences(_References):
    def _find(self, key: str) -> Any:
        return _parsed(self.location, self.stamp).get(key)

    def _metadata_keys(self) -> Iterable[str]:
        return (key for key in _parsed(self.location, self.stamp) if not key[-1].isdigit())

    def _urls(self, array: str, complete: bool) -> Iterator[str]:
        for key, reference in _parsed(self.location, self.stamp).items():
            if isinstance(reference, list) and (not array or key.startswith(f"{array}/")):
                yield reference[0]


class ParquetReferences(_References):
    """A folder with the metadata in JSON, and each array's references in numbered tables."""

    def _find(self, key: str) -> Any:
        metadata, rows = _layout(self.location, self.stamp)
        array, _, chunk = key.rpartition("/")
        if not re.fullmatch(r"[\d.]*\d", chunk):
            return metadata.get(key)
        index = np.ravel_multi_index(tuple(map(int, chunk.split("."))), self._counts(array))
        return self._table(array, int(index) // rows)[index % rows]

    def _metadata_keys(self) -> Iterable[str]:
        return _layout(self.location, self.stamp)[0]

    def _urls(self, array: str, complete: bool) -> Iterator[str]:
        tables = math.ceil(math.prod(self._counts(array)) / _layout(self.location, self.stamp)[1])
        for number in range(tables if complete else 1):
            yield from (row[0] for row in self._table(array, number) if isinstance(row, list))

    def _own_stamp(self) -> object:
        files = [".zmetadata", *(f"{name}/refs.0.parq" for name in self.names(""))]
        return stamps([self.location.child(name) for name in files])

    def _counts(self, array: str) -> list[int]:
        spec = json.loads(_inline(_layout(self.location, self.stamp)[0][f"{array}/.zarray"]))
        return [-(-n // size) for n, size in zip(spec["shape"], spec["chunks"], strict=True)] or [1]

    def _table(self, array: str, number: int) -> list[Any]:
        return _rows(self.location.child(f"{array}/refs.{number}.parq"), self.stamp)


def _inline(reference: Any) -> bytes:
    if isinstance(reference, dict):
        return json.dumps(reference).encode()
    value = reference.encode() if isinstance(reference, str) else reference
    return base64.b64decode(value[7:]) if value.startswith(b"base64:") else value


@lru_cache(maxsize=8)
def _parsed(location: Location, stamp: object) -> dict[str, Any]:
    document = json.loads(location.read())
    if "version" not in document:
        return document
    if not document.get("templates") and not document.get("gen"):
        return document["refs"]
    from fsspec.implementations.memory import MemoryFileSystem
    from fsspec.implementations.reference import ReferenceFileSystem

    # fsspec only expands the templates; given file systems, it makes none for the targets.
    options = {"simple_templates": not document.get("gen"), "skip_instance_cache": True}
    return ReferenceFileSystem(document, fs={None: MemoryFileSystem()}, **options).references


@lru_cache(maxsize=8)
def _layout(location: Location, stamp: object) -> tuple[dict[str, Any], int]:
    document = json.loads(location.child(".zmetadata").read())
    return document["metadata"], document["record_size"]


@lru_cache(maxsize=16)
def _rows(table: Location, stamp: object) -> list[Any]:
    import pandas as pd

    import_extra("pyarrow", "kerchunk", f"{table} is a table of references in Parquet")
    with reading(table):
        frame = pd.read_parquet(io.BytesIO(table.read()))
    columns = (frame.get(name, [None] * len(frame)) for name in ("raw", "path", "offset", "size"))
    rows: list[Any] = []
    for raw, path, offset, size in zip(*columns, strict=True):
        span = [path, offset, size] if offset or size else [path]
        rows.append(raw if isinstance(raw, bytes) else span if isinstance(path, str) else None)
    return rows
