"""Arrays stored as plain compressed chunks, as a step on the way to an output."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import count
from typing import Any

import dask.array as da
import numcodecs
import numpy as np

from gmrfdask._errors import InputError
from gmrfdask.engine._blocks import Span
from gmrfdask.engine._cuts import Cuts
from gmrfdask.engine._plan import block_cells
from gmrfdask.engine.stretches._layers import Source
from gmrfdask.engine.stretches._store import block_cuts, store_blocks
from gmrfdask.io.formats._field import Region, extent, overlaps
from gmrfdask.io.write._unfinished import Unfinished
from gmrfdask.storage._destination import Destination

QUICK = (numcodecs.Blosc("zstd", 1),)


@dataclass(frozen=True)
class ChunkFolder:
    """Every chunk is stored, and in full, also at the array's edges."""

    folder: Destination
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: np.dtype
    codecs: Sequence[Any] = QUICK

    def encoded(self, block: np.ndarray, region: Region) -> dict[str, Any]:
        if np.ma.is_masked(block):
            block = np.ma.filled(block, fill_value(self.dtype))
        files = {}
        for index, in_chunk, in_block in overlaps(region, self.chunks):
            chunk = np.zeros(self.chunks, self.dtype)
            chunk[in_chunk] = block[in_block]
            files[_name(index)] = reduce(lambda data, c: c.encode(data), self.codecs, chunk.ravel())
        return files

    def indices(self) -> Iterator[tuple[int, ...]]:
        return np.ndindex(*(-(-n // size) for n, size in zip(self.shape, self.chunks, strict=True)))

    def stored(self, index: Sequence[int]) -> bytes:
        if (contents := (self.folder / _name(index)).read()) is None:
            raise InputError(
                f"{self.folder} has lost chunks. Write again with --overwrite and no --resume."
            )
        return contents

    def array(self) -> da.Array:
        cuts = [
            Cuts.at_multiples(size, 0, n) for size, n in zip(self.chunks, self.shape, strict=True)
        ]
        return Source(f"staged-{self.folder}", cuts, self._reader).array(self.dtype)

    def _reader(self, box: Sequence[Span]) -> Callable[[], np.ndarray]:
        return partial(self._read, tuple(slice(*span) for span in box))

    def _read(self, region: Region) -> np.ndarray:
        block = np.empty(extent(region), self.dtype)
        for index, in_chunk, in_block in overlaps(region, self.chunks):
            plain = reduce(lambda data, c: c.decode(data), self.codecs[::-1], self.stored(index))
            block[in_block] = np.frombuffer(plain, self.dtype).reshape(self.chunks)[in_chunk]
        return block


def store_chunks(
    arrays: dict[str, da.Array], folders: dict[str, ChunkFolder], output: Unfinished
) -> None:
    units: dict[str, Any] = {name: folder.chunks for name, folder in folders.items()}
    store_blocks(arrays, units, partial(_write_chunks, folders, output))


def _write_chunks(
    folders: dict[str, ChunkFolder], output: Unfinished, block: Any, name: str, region: Region
) -> None:
    output.add(folders[name].folder, folders[name].encoded(block, region))


def _name(index: Sequence[int]) -> str:
    return "/".join(map(str, index))


def block_shape(array: da.Array) -> tuple[int, ...]:
    """Return the shape of the largest block that an array is computed in."""
    return tuple(cuts.largest for cuts in block_cuts(list(map(Cuts.of, array.chunks))))


def brought_near(array: da.Array, unit: Sequence[int], output: Unfinished, name: str) -> da.Array:
    """Bring the blocks near the shape of ``unit``, through stores if they are far from it.

    Turning chunks long in time into whole frames in one step would hold the archive in memory.
    """
    wanted, previous = np.minimum(unit, array.shape), None
    for hop in count():
        block = np.array(block_shape(array))
        most = max(8 * block_cells(), 2 * math.prod(block), 2 * math.prod(wanted))
        if math.prod(np.maximum(block, wanted)) <= most:
            break
        grown = block.copy()
        while (grown < wanted).any() and 2 * math.prod(grown) <= most:
            axis = np.argmin(grown / wanted)
            grown[axis] = min(2 * grown[axis], wanted[axis])
        while (grown > wanted).any() and math.prod(grown) > block_cells():
            axis = np.argmax(grown / wanted)
            grown[axis] = max(-(-grown[axis] // 2), wanted[axis])
        place, shape = output.folder(f"{name}-{hop}"), tuple(map(int, array.shape))
        folder = ChunkFolder(place, shape, tuple(grown.tolist()), array.dtype)
        store_chunks({name: array}, {name: folder}, output)
        if previous is not None:
            previous.remove_folder()
        array, previous = folder.array(), place
    return array


def fill_value(dtype: np.dtype) -> Any:
    """Return what unwritten cells read as: never 0, which would pass for dry."""
    if dtype.kind == "f":
        return np.nan
    limits = np.iinfo(np.int8 if dtype.kind == "b" else dtype)  # xarray stores flags as int8
    return limits.min or limits.max
