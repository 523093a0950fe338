"""A remote file that libraries can seek in."""

import io
from collections.abc import Callable
from typing import Any

from gmrfdask.storage._retries import RequestError

# On a typical link a request costs as much as half a megabyte, so small reads fetch that much.
_BLOCK_BYTES = 2**19
_MOST_BLOCKS = 32


class RemoteFile(io.RawIOBase):
    """Reads by ranges. A failure is raised again on leaving ``with``, lest a library hid it."""

    def __init__(self, fetch: Callable[[int, int], bytes], size: int) -> None:
        self._fetch, self.size, self._position = fetch, size, 0
        self._blocks: dict[int, bytes] = {}
        self._failure: Exception | None = None

    def __exit__(self, *_: object) -> None:
        self.close()
        if self._failure is not None:
            raise self._failure

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        position = offset + (0, self._position, self.size)[whence]
        if position < 0:
            raise OSError("a seek to before the start of the file")
        self._position = position
        return position

    def readall(self) -> bytes:
        return self.read(max(0, self.size - self._position))

    def readinto(self, buffer: Any) -> int:
        out = memoryview(buffer).cast("B")
        start, stop = self._position, min(self._position + len(out), self.size)
        while self._position < stop:
            number, within = divmod(self._position, _BLOCK_BYTES)
            if number not in self._blocks and stop - self._position > _BLOCK_BYTES:
                piece = self._range(self._position, stop)
            else:
                piece = self._block(number)[within : within + stop - self._position]
            out[self._position - start : self._position - start + len(piece)] = piece
            self._position += len(piece)
        return self._position - start

    def _block(self, number: int) -> bytes:
        start = number * _BLOCK_BYTES
        block = self._blocks.pop(number, None)
        self._blocks[number] = block or self._range(start, min(start + _BLOCK_BYTES, self.size))
        if len(self._blocks) > _MOST_BLOCKS:
            del self._blocks[next(iter(self._blocks))]  # the least recently used
        return self._blocks[number]

    def _range(self, start: int, stop: int) -> bytes:
        if self._failure is None:
            try:
                if len(data := self._fetch(start, stop)) == stop - start:
                    return data
                raise RequestError(f"{len(data):,} bytes came for a range of {stop - start:,}")
            except Exception as error:
                self._failure = error
        raise self._failure
