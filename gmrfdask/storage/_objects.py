"""Object stores, and whatever else fsspec reaches.

Only ``info``, ``ls``, ``find`` and ``cat_file`` ask: ``exists``, ``isdir``, ``glob`` and ``walk``
answer a failed request as if nothing were there.
"""

import posixpath
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import fsspec

from gmrfdask.storage._retries import retried

_VERSION_KEYS = ("ETag", "etag", "generation", "mtime", "LastModified", "last_modified", "created")


class Status(NamedTuple):
    size: int
    version: str  # changes when the contents do
    is_folder: bool = False


class ObjectStore:
    """Requests for one URL."""

    def __init__(self, url: str, options: Mapping[str, Any]) -> None:
        self._options = options
        options = {"use_listings_cache": False, **options} if "::" not in url else dict(options)
        if s3 := url.startswith(("s3://", "s3a://")):
            # botocore and s3fs each retry too, which would multiply the attempts into minutes.
            once = {"retries": {"total_max_attempts": 1}}
            options["config_kwargs"] = once | dict(options.get("config_kwargs") or {})
            options.setdefault("max_concurrency", 1)  # else each read first asks for the size
        self._system, self._path = fsspec.core.url_to_fs(url, **options)
        if s3:
            self._system.retries = 1

    @retried
    def status(self) -> Status:
        return _status(self._system.info(self._path))

    @retried
    def read(self, start: int, stop: int | None) -> bytes:
        span = {} if (start, stop) == (0, None) else {"start": start, "end": stop}
        return self._system.cat_file(self._path, **span)

    @retried
    def entries(self) -> dict[str, Status]:
        return self._named(self._system.ls(self._path, detail=True), posixpath.basename)

    @retried
    def files(self) -> dict[str, Status]:
        """Return all files below, by their relative paths. An object store lists them at once."""
        found = self._system.find(self._path, detail=True)
        return self._named(found.values(), lambda name: name[len(self._path) :].lstrip("/"))

    @retried
    def write(self, contents: bytes) -> None:
        self._system.pipe_file(self._path, contents)

    @retried
    def upload(self, file: Path) -> None:
        self._system.put_file(str(file), self._path)

    @retried
    def copy_to(self, url: str) -> None:
        self._system.cp_file(self._path, ObjectStore(url, self._options)._path)

    @retried
    def remove(self) -> None:
        self._system.rm_file(self._path)  # ``rm`` would read the name as a pattern

    def _named(self, infos: Any, shorten: Any) -> dict[str, Status]:
        named = {info["name"].rstrip("/"): _status(info) for info in infos}
        return {shorten(name): status for name, status in named.items() if name != self._path}


def _status(info: Mapping[str, Any]) -> Status:
    version = next((str(info[key]) for key in _VERSION_KEYS if info.get(key)), "")
    return Status(info.get("size") or 0, version, info["type"] == "directory")
