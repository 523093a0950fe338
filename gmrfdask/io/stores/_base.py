"""What all stores offer, and Zarr's view of one."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import zarr.abc.store as abc

from gmrfdask.io._location import Location

# A block is many chunks, and a request mostly waits. A connection pool holds about this many.
_REQUESTS_AT_ONCE = 16
_requests = ThreadPoolExecutor(_REQUESTS_AT_ONCE, "gmrfdask-requests")


class Store(ABC):
    """Picklable, and holds nothing open. A failed request is never an unwritten chunk."""

    location: Location
    kind = ""  # said after "Zarr v3" in an inspection

    @abstractmethod
    def get(self, key: str, start: int = 0, stop: int | None = None) -> bytes | None:
        """Return a value, or None if it was never written."""

    @abstractmethod
    def names(self, folder: str) -> Iterable[str]:
        """Return what lies directly in a group."""

    def size(self, key: str) -> int | None:
        return None if (value := self.get(key)) is None else len(value)

    def versions(self, array: Any, complete: bool) -> object:
        """Return what changes when an array's values do; unless ``complete``, cheaply."""
        return self.location.afresh().stamp()

    def for_zarr(self) -> Any:
        return _ReadOnly(self)


def stamps(locations: Sequence[Location]) -> list[tuple[int, str] | None]:
    """Return each file's present size and version, or None where it is absent."""

    def stamp(location: Location) -> tuple[int, str] | None:
        with suppress(FileNotFoundError, NotADirectoryError):
            return location.afresh().stamp()
        return None

    each: Callable[..., Any] = _requests.map if any(at.remote for at in locations) else map
    return list(each(stamp, locations))


def names_in(keys: Iterable[str], folder: str) -> list[str]:
    prefix = f"{folder}/" if folder else ""
    return sorted({key[len(prefix) :].partition("/")[0] for key in keys if key.startswith(prefix)})


async def _in_thread(function: Callable[..., Any], *arguments: Any) -> Any:
    return await asyncio.get_running_loop().run_in_executor(_requests, function, *arguments)


class _ReadOnly(abc.Store):
    supports_writes = supports_deletes = False
    supports_listing = True

    def __init__(self, store: Store) -> None:
        super().__init__(read_only=True)
        self._store = store
        self._failure: Exception | None = None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ReadOnly) and other._store == self._store

    def __repr__(self) -> str:
        return str(self._store.location)

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        start, stop = getattr(byte_range, "offset", 0), None
        if isinstance(byte_range, abc.RangeByteRequest):
            start, stop = byte_range.start, byte_range.end
        elif isinstance(byte_range, abc.SuffixByteRequest):
            if (stop := await _in_thread(self._store.size, key)) is None:
                return None
            start = max(0, stop - byte_range.suffix)
        value = await _in_thread(self._get, key, start, stop)
        if value is not None and stop is not None and len(value) != stop - start:
            raise EOFError(f"{key} is cut short")
        return None if value is None else prototype.buffer.from_bytes(value)

    def _get(self, key: str, start: int, stop: int | None) -> bytes | None:
        # After one chunk has failed, zarr still asks for the rest, and each would be retried.
        if self._failure is not None:
            raise self._failure
        try:
            return self._store.get(key, start, stop)
        except Exception as error:
            self._failure = error
            raise

    async def get_partial_values(self, prototype: Any, key_ranges: Any) -> Any:
        return [await self.get(key, prototype, span) for key, span in key_ranges]

    async def exists(self, key: str) -> bool:
        return await _in_thread(self._store.size, key) is not None

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in await _in_thread(self._store.names, prefix.strip("/")):
            yield name

    def _unsupported(self, *_: Any) -> Any:
        raise NotImplementedError

    set = delete = list = list_prefix = _unsupported  # type: ignore[assignment]
