"""Serving a remote raster and its sidecars to GDAL."""

import io
import os
import re
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import IO, Any
from urllib.parse import quote

import rasterio
from rasterio.abc import FileContainer

from gmrfdask._errors import InputError
from gmrfdask.io._location import Location
from gmrfdask.io.remote._file import RemoteFile
from gmrfdask.storage._retries import RequestError
from gmrfdask.storage._secrets import signs_one_file

_ANCHOR, _PIXEL = "anchor/pixel.pgm", b"P5\n1 1\n255\n\0"


class GdalFiles(FileContainer):
    """An exception in one of GDAL's callbacks aborts the process, or passes for an absent file.

    So the first failure is kept, and raised on leaving ``with``.
    """

    def __init__(self, location: Location, absent: set[str] | None) -> None:
        self._location, self._absent = location, set() if absent is None else absent
        # GDAL sees only what follows the host, so it can ask for nothing elsewhere.
        self._host, _, path = re.split(r"(?<![:/])(/)(?!.*://)", location.path + "/", maxsplit=1)
        self.main = f"remote/{path.rstrip('/')}"
        self._alone = signs_one_file(location.query) or (
            os.environ.get("GDAL_DISABLE_READDIR_ON_OPEN") == "EMPTY_DIR"  # GDAL's "no sidecars"
        )
        self._files: dict[str, Any] = {self.main: location.open()}
        self._files[self.main].read(1)  # fetches the header before GDAL's lock is taken
        self._failure: Exception | None = None

    def __enter__(self) -> "GdalFiles":
        return self

    def __exit__(self, *_: object) -> None:
        if self._failure is not None:
            raise self._failure

    def mount(self, stack: ExitStack, lock: Any) -> str:
        """Return the name by which GDAL can open the raster until ``stack`` closes.

        Rasterio's files never report their end, so GDAL reads no line of a .prj or a world file.
        GDAL's own cache mends that, but needs the prefix that only an open dataset reveals.
        """
        self._files[_ANCHOR] = RemoteFile(lambda start, stop: _PIXEL[start:stop], len(_PIXEL))
        anchor = rasterio.open(_ANCHOR, opener=self)

        @stack.callback
        def unmount() -> None:
            with lock:
                anchor.close()

        return f"/vsicached?file={quote(anchor.files[0].removesuffix(_ANCHOR) + self.main)}"

    def open(self, path: str, mode: str = "rb", **_: Any) -> IO[bytes]:
        return _Cursor(self._file(path), self._guarded)  # type: ignore[return-value]

    def size(self, path: str) -> int:
        return self._file(path).size

    def isfile(self, path: str) -> bool:
        return self._find(path) is not None

    def isdir(self, path: str) -> bool:
        return False

    def ls(self, path: str) -> list[str]:
        return []

    def mtime(self, path: str) -> int:
        return 0

    def rm(self, path: str) -> None:
        raise PermissionError(path)

    def _file(self, path: str) -> Any:
        if (file := self._find(path)) is None:
            raise FileNotFoundError(path)
        return file

    def _find(self, path: str) -> Any:
        path = os.path.normpath(path)
        wanted = path.startswith("remote/") and not self.main.startswith(f"{path}/")
        if wanted and not (path in self._files or path in self._absent or self._alone):
            self._guarded(lambda: self._fetch(path))
        return self._files.get(path)

    def _fetch(self, path: str) -> None:
        sidecar = replace(self._location, path=self._host + path.removeprefix("remote"))
        try:
            self._files[path] = sidecar.open()
        except FileNotFoundError:
            self._absent.add(path)
        except RequestError as error:
            raise InputError(
                f"{sidecar} cannot be fetched ({error}), and may hold the mask or the place of "
                f"{self._location.name}. Try again; if that file stands alone, set "
                "GDAL_DISABLE_READDIR_ON_OPEN=EMPTY_DIR."
            ) from None

    def _guarded(self, action: Callable[[], Any]) -> Any:
        try:
            return None if self._failure else action()
        except Exception as error:
            self._failure = error
            return None


class _Cursor(io.RawIOBase):
    """One of GDAL's handles on a file. They share the blocks that were fetched."""

    def __init__(self, file: Any, guarded: Callable[[Callable[[], Any]], Any]) -> None:
        self._file, self._guarded, self._position = file, guarded, 0

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._file.size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        def read() -> int:
            self._file.seek(self._position)
            return self._file.readinto(buffer)

        count = self._guarded(read) or 0
        self._position += count
        return count
