"""Web servers. The session and its options are fsspec's; the requests are made here, because
fsspec checks neither that a range was honoured nor why a file could not be had."""

import re
import tempfile
import threading
from collections.abc import Mapping
from typing import IO, Any

import fsspec
from aiohttp import ClientResponse, ClientTimeout
from fsspec.asyn import sync
from yarl import URL

from gmrfdask.engine._scratch import scratch_folder
from gmrfdask.storage._objects import Status
from gmrfdask.storage._retries import retried

# aiohttp's default limits a whole transfer to five minutes; this limits only a silence.
_TIMEOUT = ClientTimeout(total=None, sock_connect=15, sock_read=60)
_PIECE_BYTES = 2**20
# A smaller file is quick to fetch again, and may change within the second that its date resolves.
_SMALL_BYTES = 2**22
_MOST_DOWNLOADS = 8  # kept for the next task: about one a thread


class _Download:
    """A whole file, from a server that ignores ranges. It has no name, so it leaves no litter."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._lock, self.size = file, threading.Lock(), file.tell()

    def __del__(self) -> None:
        self._file.close()

    def read(self, start: int, stop: int | None) -> bytes:
        with self._lock:
            self._file.seek(start)
            return self._file.read(-1 if stop is None else stop - start)


_downloads: dict[tuple[str, int | None, str], _Download] = {}  # touched in fsspec's thread only


class WebServer:
    """Requests for one URL."""

    def __init__(self, url: str, options: Mapping[str, Any]) -> None:
        self._system, self._url = fsspec.filesystem("http", **options), url
        self._download: _Download | None = None

    @retried
    def status(self) -> Status:
        # A signed address answers GET but not HEAD.
        return sync(self._system.loop, self._get, "bytes=0-0", self._status)

    @retried
    def read(self, start: int, stop: int | None) -> bytes:
        async def body(response: ClientResponse) -> bytes:
            if response.status == 416:  # past the end
                return b""
            if response.status == 206 or span is None:
                return await response.read()
            return (await self._downloaded(response)).read(start, stop)

        if self._download is not None:
            return self._download.read(start, stop)
        last = "" if stop is None else stop - 1
        span = None if (start, stop) == (0, None) else f"bytes={start}-{last}"
        return sync(self._system.loop, self._get, span, body)

    @retried
    def entries(self) -> dict[str, Status | None]:
        """Return the links of an index page that lead one level down."""
        folder = self._url.partition("?")[0] + "/"
        links = [link.removeprefix(folder) for link in self._system.ls(folder, detail=False)]
        names = [link.removeprefix("./") for link in links]
        return {
            name.rstrip("/"): Status(0, "", True) if name.endswith("/") else None
            for name in names
            if re.fullmatch(r"[^/?#]+/?", name)
        }

    async def _get(self, span: str | None, take: Any) -> Any:
        options = dict(self._system.kwargs)
        if "timeout" not in self._system.client_kwargs:
            options.setdefault("timeout", _TIMEOUT)
        # A range of a body that is compressed on the way is no range of the file.
        ranged = {"Range": span, "Accept-Encoding": "identity"} if span else {}
        options["headers"] = {**options.get("headers", {}), **ranged}
        # Quoting a signed address anew would break its signature.
        quoted = self._system.encoded or ("%" in self._url and re.fullmatch("[!-~]+", self._url))
        session = await self._system.set_session()
        async with session.get(URL(self._url, encoded=bool(quoted)), **options) as response:
            if response.status in (404, 410):
                raise FileNotFoundError
            if response.status != 416:
                response.raise_for_status()
            return await take(response)

    async def _status(self, response: ClientResponse) -> Status:
        total = response.headers.get("Content-Range", "").rpartition("/")[2]
        if response.status == 200:
            size = _length(response)
            size = (await self._downloaded(response)).size if size is None else size
        else:
            await response.read()  # frees the connection for the next request
            if response.status == 206 and not total.isdigit():
                return await self._get(None, self._status)
            size = int(total) if total.isdigit() else 0
        return Status(size, _version(response))

    async def _downloaded(self, response: ClientResponse) -> _Download:
        key = self._url, _length(response), _version(response)
        if (download := _downloads.get(key)) is None:
            folder = str(scratch_folder(key[1] or 0, "a download"))
            file = tempfile.SpooledTemporaryFile(_SMALL_BYTES, dir=folder)  # noqa: SIM115
            async for piece in response.content.iter_chunked(_PIECE_BYTES):
                file.write(piece)
            download = _Download(file)
            if download.size > _SMALL_BYTES and key[2]:
                _downloads[key] = download
                if len(_downloads) > _MOST_DOWNLOADS:
                    del _downloads[next(iter(_downloads))]
        self._download = download
        return download


def _length(response: ClientResponse) -> int | None:
    encoded = response.headers.get("Content-Encoding", "identity") != "identity"
    return None if encoded else response.content_length


def _version(response: ClientResponse) -> str:
    return response.headers.get("ETag") or response.headers.get("Last-Modified", "")
