"""A file or folder that is written: on a disk, or in an object store."""

from __future__ import annotations

import io
import os
import re
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any

from gmrfdask._errors import InputError
from gmrfdask.storage._objects import ObjectStore
from gmrfdask.storage._retries import RequestError
from gmrfdask.storage._secrets import redact

_WHOLE_BUCKET = re.compile(r"(s3a?|gc?s|az|abfss?)://[^/]*/*")
_REQUESTS_AT_ONCE = 16  # a request mostly waits, and a connection pool holds about this many


def local_name(path: str | os.PathLike[str]) -> str:
    """Return a path without its ``file://``; any other URL stays as it is."""
    return os.fspath(path).removeprefix("file://")


def is_url(path: str | os.PathLike[str]) -> bool:
    return "://" in local_name(path)


@dataclass(frozen=True)
class Destination:
    """An absolute path, or a URL with the options that fsspec needs. Failures are OSErrors."""

    path: str
    options: Mapping[str, Any] | None = field(default=None, repr=False, compare=False)

    @classmethod
    def of(
        cls, path: str | os.PathLike[str], options: Mapping[str, Any] | None = None
    ) -> Destination:
        name = local_name(path)
        if name.startswith(("http://", "https://")):
            raise InputError(
                f"Cannot write to the URL {redact(name)}, which is a web address. Name a folder, "
                "or an object store, as in s3://bucket/name.zarr."
            )
        if _WHOLE_BUCKET.fullmatch(name):
            raise InputError(
                f"{redact(name)} is a whole bucket. Name an output in it, as in "
                f"{redact(name).rstrip('/')}/name.zarr."
            )
        if is_url(name):
            return cls(name.rstrip("/"), options)
        # Following links replaces what the user sees at this path, and leaves the link in place.
        return cls(str(Path(name).expanduser().resolve()))

    def __str__(self) -> str:
        return redact(self.path)

    def __truediv__(self, name: str) -> Destination:
        return replace(self, path=f"{self.path}/{name}")

    @property
    def remote(self) -> bool:
        return "://" in self.path

    @property
    def name(self) -> str:
        return os.path.basename(self.path)

    def beside(self, name: str) -> Destination:
        return replace(self, path=f"{os.path.dirname(self.path).rstrip('/')}/{name}")

    def read(self) -> bytes | None:
        """Return the contents, or None if there is no such file."""
        with suppress(FileNotFoundError, NotADirectoryError), self._server() as server:
            return server.read(0, None) if server else Path(self.path).read_bytes()
        return None

    def kind(self) -> str | None:
        """Return "file" or "folder", or None if nothing is there."""
        with suppress(FileNotFoundError, NotADirectoryError), self._server() as server:
            if server:
                return "folder" if server.status().is_folder else "file"
            os.stat(self.path)
            return "folder" if os.path.isdir(self.path) else "file"
        return None

    def files(self) -> list[str]:
        """Return the files below a folder, by their relative paths."""
        with self._server() as server:
            if server:
                return list(server.files())
        found = Path(self.path).rglob("*")
        return [each.relative_to(self.path).as_posix() for each in found if each.is_file()]

    @contextmanager
    def writing(self) -> Iterator[IO[bytes]]:
        """Yield a stream whose contents replace the file's all at once, and survive a power cut."""
        if self.remote:
            yield (buffer := io.BytesIO())
            self.write(buffer.getbuffer())
            return
        partial = Path(self.path).with_suffix(".partial")
        try:
            partial.parent.mkdir(parents=True, exist_ok=True)
            with partial.open("wb") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            partial.replace(self.path)
        finally:
            with suppress(OSError):
                partial.unlink()

    def write(self, contents: Any) -> None:
        with self._server() as server:
            server.write(bytes(contents)) if server else Path(self.path).write_bytes(contents)

    def add(self, files: Mapping[str, Any], through: Destination) -> None:
        """Put files below a folder, each whole or not at all, ``through`` another on its disk.

        Neither is created, so a task that outlives its run cannot bring back what was cleared.
        """
        if self.remote:
            for_each(lambda name: (self / name).write(files[name]), files)
            return
        for name, contents in files.items():
            for parent in reversed(Path(name).parents[:-1]):
                Path(self.path, parent).mkdir(exist_ok=True)
            (partial := through / uuid.uuid4().hex).write(contents)
            os.replace(partial.path, (self / name).path)

    def upload(self, file: Path) -> None:
        with self._server() as server:
            server.upload(file)

    def copy_to(self, other: Destination) -> None:
        """Copy an object within its store, without fetching it."""
        with self._server() as server:
            server.copy_to(other.path)

    def remove(self) -> None:
        """Remove a file, if it is there."""
        with suppress(FileNotFoundError), self._server() as server:
            server.remove() if server else os.unlink(self.path)

    def remove_folder(self) -> None:
        if self.remote:
            for_each(lambda name: (self / name).remove(), self.files())
            return
        # Dask leaves tasks running after a failure. Under a new name they cannot add to it.
        folder = Path(self.path)
        with suppress(OSError):
            folder = folder.rename(f"{folder}-ended")
        shutil.rmtree(folder, ignore_errors=True)

    @contextmanager
    def _server(self) -> Iterator[Any]:
        try:
            yield ObjectStore(self.path, self.options or {}) if self.remote else None
        except RequestError as error:
            raise (PermissionError if error.refused else OSError)(redact(str(error))) from None
        except (ImportError, ValueError) as error:
            if not self.remote:
                raise
            remedy = "pip install 'gmrfdask[s3]'" if self.path.startswith("s3") else "its package"
            raise InputError(
                f"{self} cannot be reached: {redact(str(error))}. Check the address, or install "
                f"what its protocol needs ({remedy})."
            ) from error


def for_each(request: Callable[[str], object], names: Iterable[str]) -> None:
    """Make a request for each name, several at once."""
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as threads:
        list(threads.map(request, names))
