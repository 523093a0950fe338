"""Refusing what would not fit in memory, from its metadata alone."""

import math

from gmrfdask._errors import InputError
from gmrfdask.engine._plan import block_cells
from gmrfdask.engine._tasks import local_memory, memory_limit
from gmrfdask.io._location import Location
from gmrfdask.io.formats._field import Stored

_ENTRY_BYTES = 100  # what the client holds at its peak for each entry of an axis and its labels
_BLOCK_BYTES = 4  # whether a block is done, and copies of that
# Beyond these, planning alone takes many minutes on any machine. The blocks hold 16 PB.
_MOST_ENTRIES, _MOST_BLOCKS = 10**8, 10**9
_CHUNK_COPIES = 3  # a chunk is in memory as stored, as decoded, and as floats
_SMALL_BYTES = 2**27  # fits anywhere, and asking for the memory takes a slow import


def check_stored(location: Location, stored: Stored) -> None:
    """Refuse an array with too long an axis, or with a chunk that cannot be decoded."""
    for dim, size in zip(stored.dims, stored.shape, strict=True):
        if size > (most := _most(size, _ENTRY_BYTES, _MOST_ENTRIES)):
            raise InputError(
                f"{location} has {size:,} entries along {dim}; the limit with this memory is "
                f"{most:,}. Store it in parts."
            )
    needed = _CHUNK_COPIES * math.prod(stored.chunks or ()) * stored.dtype.itemsize
    if needed > _SMALL_BYTES and needed > (memory := memory_limit()):
        raise InputError(
            f"{location} has chunks of {' x '.join(map(str, stored.chunks or ()))} cells, each of "
            f"which needs {needed / 2**30:,.1f} GiB to decode; the limit here is "
            f"{memory / 2**30:,.1f} GiB. Store it in smaller chunks, or use a larger machine."
        )


def check_cells(samples: int, rows: int, columns: int) -> None:
    """Refuse a lattice of more blocks than the client can plan."""
    blocks = samples * rows * columns // block_cells()
    if blocks > (most := _most(blocks, _BLOCK_BYTES, _MOST_BLOCKS)):
        raise InputError(
            f"The lattice has {samples:,} x {rows:,} x {columns:,} cells; the limit with this "
            f"memory is {most * block_cells():.2g}. Choose a part with sel= (--sel)."
        )


def _most(count: int, each: int, ceiling: int) -> int:
    return ceiling if count * each <= _SMALL_BYTES else min(ceiling, local_memory() // 2 // each)
