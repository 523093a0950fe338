"""Finding the fields in a GRIB file from the lengths of its sections, and decoding one.

cfgrib's own index reads every byte of a file, and only of a local one. Here a field's header is
handed to ecCodes without its data, so opening a file costs the same whatever its grid's size.
"""

import contextlib
import re
import threading
from collections.abc import Iterator
from typing import IO, NamedTuple

import cfgrib
import eccodes
import numpy as np

_START = re.compile(rb"GRIB...[\x01\x02]", re.DOTALL)
_END = b"7777"
_SEARCH_BYTES = 4096  # what lies between messages is padding or a bulletin's heading
_THREAD_SAFE = "THREADS" in eccodes.codes_get_features(eccodes.CODES_FEATURES_ENABLED)
_LOCK = contextlib.nullcontext() if _THREAD_SAFE else threading.RLock()

_Span = tuple[int, int]


class Place(NamedTuple):
    """Where a field is: its message's bytes, and which of that message's fields it is."""

    start: int
    stop: int
    part: int


def headers(file: IO[bytes]) -> Iterator[tuple[Place, bytes]]:
    """Yield each field's place, and the sections that come before its data."""
    position = 0
    while (start := _next_message(file, position)) is not None:
        indicator = _take(file, start, 16)
        if indicator[7] == 1:
            position, header_stop = _edition_1(file, start, indicator)
            found = [_take(file, start, header_stop - start)]
        else:
            position = start + int.from_bytes(indicator[8:])
            found = [
                indicator + b"".join(_take(file, *parts[n]) for n in sorted(parts) if n < 6)
                for parts in _edition_2(file, start, position)
            ]
        if position <= start or _take(file, position - 4, 4) != _END:
            raise ValueError(f"the message at byte {start:,} does not end where it says")
        for part, header in enumerate(found):
            yield Place(start, position, part), header


def whole_field(file: IO[bytes], place: Place) -> bytes:
    """Return one field as a message of its own."""
    indicator = _take(file, place.start, 16)
    if not _START.match(indicator):
        raise ValueError("it has changed since it was opened")
    if indicator[7] == 1:
        return _take(file, place.start, place.stop - place.start)
    parts = list(_edition_2(file, place.start, place.stop))[place.part]
    body = b"".join(_take(file, *parts[number]) for number in sorted(parts))
    return b"".join([indicator[:8], (len(body) + 20).to_bytes(8), body, _END])


@contextlib.contextmanager
def decoded(content: bytes, *, partial: bool = False) -> Iterator[cfgrib.Message]:
    """Give the keys of a message, or of its header alone if it is ``partial``."""
    with _LOCK:
        yield cfgrib.Message(eccodes.codes_new_from_message(content, partial), errors="ignore")


def values(content: bytes) -> np.ndarray:
    """Return a field's rows in the file's direction, NaN where missing."""
    with decoded(content) as message:
        cells = np.array(message["values"], np.float32, ndmin=1)
        columns_first = message.get("jPointsAreConsecutive")
        cells = cells.reshape(message["Nx" if columns_first else "Ny"], -1)
        if message.get("alternativeRowScanning"):
            cells[1::2] = cells[1::2, ::-1].copy()
    np.putmask(cells, cells == cfgrib.messages.MISSING_VAUE_INDICATOR, np.nan)
    return cells.T if columns_first else cells


def _take(file: IO[bytes], start: int, count: int) -> bytes:
    file.seek(start)
    if len(content := file.read(count)) < count:
        raise EOFError("it ends inside a message")
    return content


def _next_message(file: IO[bytes], position: int) -> int | None:
    while True:
        file.seek(position)
        content = file.read(_SEARCH_BYTES)
        if found := _START.search(content):
            return position + found.start()
        if len(content) < _SEARCH_BYTES:
            if b"GRIB" in content[-7:]:
                raise EOFError("it ends inside a message")
            return None
        position += _SEARCH_BYTES - 7  # the eight bytes of a start may straddle two reads


def _edition_1(file: IO[bytes], start: int, indicator: bytes) -> tuple[int, int]:
    """Return where a message ends, and where its header does."""

    def after(section: int) -> int:
        return section + int.from_bytes(_take(file, section, 3))

    length, has_grid, has_bitmap = (
        int.from_bytes(indicator[4:7]),
        indicator[15] & 0x80,
        indicator[15] & 0x40,
    )
    header_stop = after(after(start + 8)) if has_grid else after(start + 8)
    if length & 0x800000:
        # ECMWF counts long messages in units of 120 bytes, with the excess in the data's length.
        data = after(header_stop) if has_bitmap else header_stop
        if (excess := after(data) - data) < 120:
            length = (length & 0x7FFFFF) * 120 - excess + 4
    return start + length, header_stop


def _edition_2(file: IO[bytes], start: int, stop: int) -> Iterator[dict[int, _Span]]:
    """Yield the start and length of each field's sections, which later fields may share."""
    parts: dict[int, _Span] = {}
    position, bitmap = start + 16, None
    while position < stop - len(_END):
        head = _take(file, position, 6)
        length, number = int.from_bytes(head[:4]), head[4]
        if length < 5 or not 1 <= number <= 7 or position + length > stop:
            raise ValueError(f"the section at byte {position:,} is damaged")
        parts[number] = position, length
        if number == 6 and head[5] == 0:
            bitmap = parts[6]
        elif number == 6 and head[5] == 254 and bitmap:  # "as defined earlier in this message"
            parts[6] = bitmap
        elif number == 7:
            yield dict(parts)
        position += length
