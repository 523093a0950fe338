"""One pass over every pixel's whole series, in bounded memory however the archive is chunked.

The archive is taken in columns: the footprint of a chunk, through all time. A column is cut into
tiles of whole series, one a task. A column too large to hold, as when chunks are frames, is first
turned round on disk: in a temporary file on one machine, by Dask's own shuffle on a cluster. So
the source is read once.
"""

import tempfile
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from itertools import pairwise, product
from pathlib import Path
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed

from gmrfdask._errors import WarningLog
from gmrfdask.engine._checkpoint import Sums, next_ledger
from gmrfdask.engine._plan import block_cells, chunked, edges, merged_chunks
from gmrfdask.engine._progress import progress
from gmrfdask.engine._scratch import scratch_folder
from gmrfdask.engine._tasks import active_client, compute, task, thread_count
from gmrfdask.lattice._extremes import (
    Extremes,
    find_extremes,
    infinite_cell,
    merge_extremes,
    require_variation,
    sentinel_messages,
)
from gmrfdask.lattice._lattice import Lattice
from gmrfdask.lattice._transforms import Transform

PixelStep = Callable[[np.ndarray, np.ndarray], Sums]

_EXTREMES = "#extremes"
_BLOCKS_IN_MEMORY = 4  # for each thread


class _Column(NamedTuple):
    """A footprint. Its pixels, in reading order, are cut into tiles at ``cuts``."""

    rows: range
    columns: range
    cuts: list[int]
    first_tile: int

    @property
    def tiles(self) -> range:
        return range(self.first_tile, self.first_tile + len(self.cuts) - 1)

    def span(self, tile: int) -> tuple[int, int]:
        return self.cuts[tile - self.first_tile], self.cuts[tile - self.first_tile + 1]


_Wave = list[tuple[_Column, int, Delayed]]


def sweep_pixels(
    lattice: Lattice, step: PixelStep, *, label: str, options: dict[str, Any], warnings: WarningLog
) -> Sums:
    """Call ``step(series, pixels)`` on batches of pixels, and join its arrays key by key.

    ``series`` has one transformed float64 series a row, and ``pixels`` their numbers in reading
    order. The batches are joined in no particular order.
    """
    lattice.begin(warnings)
    array = _chunked(lattice)
    columns = _plan(array)
    ledger = next_ledger(
        lambda: {"analysis": label, **options, **lattice.identity(), "tiles": repr(columns)}
    )
    done, total = ledger.restore((columns[-1].tiles.stop,))
    visit = task(_visit)
    shared = dask.delayed((step, lattice.transform, lattice.shape[2]), traverse=False, pure=False)
    with progress(label, done.size) as advance, closing(_waves(array, columns, done)) as waves:
        advance(int(done.sum()))
        for wave in waves:
            visits = [
                visit(cells, _Footprint(column, tile), shared) for column, tile, cells in wave
            ]
            parts = [part for part in (total, *compute(*visits)) if part]
            total = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
            done[[tile for _, tile, _ in wave]] = True
            if not done.all():
                ledger.record(done, total)
            advance(len(wave))
    extremes = merge_extremes(Extremes(*each) for each in total.pop(_EXTREMES))
    require_variation(extremes)
    warnings.add(*sentinel_messages(extremes, array.size))
    return total


class _Footprint:
    """Where a tile lies. Unlike a tuple, Dask passes it to a task without looking inside."""

    def __init__(self, column: _Column, tile: int) -> None:
        self.rows, self.columns, self.span = column.rows, column.columns, column.span(tile)

    def pixels(self) -> tuple[np.ndarray, np.ndarray]:
        down, across = np.divmod(np.arange(*self.span), len(self.columns))
        return self.rows.start + down, self.columns.start + across


def _visit(
    cells: np.ndarray, footprint: _Footprint, shared: tuple[PixelStep, Transform | None, int]
) -> Sums:
    step, transform, width = shared
    rows, columns = footprint.pixels()
    if np.isinf(cells).any():
        time, pixel = np.argwhere(np.isinf(cells))[0]
        raise infinite_cell(time, rows[pixel], columns[pixel])
    extremes = find_extremes(cells[None])
    series = np.array(cells.T, np.float64, order="C")
    found = step(series if transform is None else transform(series), rows * width + columns)
    return {**found, _EXTREMES: np.array([extremes])}


def _chunked(lattice: Lattice) -> da.Array:
    if isinstance(lattice.array.data, da.Array):
        return lattice.array.data
    times, _, width = lattice.shape
    pixels = max(1, block_cells() // times)
    chunks = (times, max(1, pixels // width), min(pixels, width))
    return chunked(lattice.array.data, chunks)


def _plan(array: da.Array) -> list[_Column]:
    times = array.shape[0]
    _, heights, widths = merged_chunks(((times,), *array.chunks[1:]))
    # A small archive still gets enough tiles to occupy several threads.
    tile_cells = min(block_cells() // 2, max(2**17, array.size // 16))
    columns: list[_Column] = []
    for down, across in product(*(pairwise(edges(each).tolist()) for each in (heights, widths))):
        pixels = len(range(*down)) * len(range(*across))
        cuts = [*range(0, pixels, max(1, tile_cells // times)), pixels]
        first_tile = columns[-1].tiles.stop if columns else 0
        columns.append(_Column(range(*down), range(*across), cuts, first_tile))
    return columns


def _waves(array: da.Array, columns: Sequence[_Column], done: np.ndarray) -> Generator[_Wave]:
    """Yield the tiles not yet done, as lazy (time, pixel) arrays, in groups that fit in memory."""
    room = _BLOCKS_IN_MEMORY * block_cells()
    wave: _Wave = []
    held = 0
    for column in columns:
        if not (wanted := [tile for tile in column.tiles if not done[tile]]):
            continue
        rows, across = column.rows, column.columns
        cells = array[:, rows.start : rows.stop, across.start : across.stop]
        if cells.size <= room or len(cells.chunks[0]) == 1:
            wave += _rechunked(cells.rechunk(-1, method="tasks"), column, wanted, "tasks")
            held += cells.size
        elif active_client() is not None:
            yield _rechunked(_in_slabs(cells), column, wanted, "p2p")
        else:
            yield from _staged(_in_slabs(cells), column, wanted)
        if held >= room * thread_count():
            yield wave
            wave, held = [], 0
    if wave:
        yield wave


def _in_slabs(cells: da.Array) -> da.Array:
    """Merge a column's chunks into runs of times that fill a block."""
    return cells.rechunk((merged_chunks(cells.chunks)[0], -1, -1), method="tasks")


def _rechunked(cells: da.Array, column: _Column, wanted: list[int], method: str) -> _Wave:
    flat = cells.reshape(len(cells), -1)
    tiles = flat.rechunk((-1, tuple(np.diff(column.cuts).tolist())), method=method).to_delayed()[0]
    return [(column, tile, tiles[tile - column.first_tile]) for tile in wanted]


def _staged(cells: da.Array, column: _Column, wanted: list[int]) -> Iterator[_Wave]:
    """Copy a column to a file in which each tile is one run of bytes, then yield its tiles."""
    parent = scratch_folder(cells.nbytes, "a copy of the frames, turned into whole series,")
    with tempfile.TemporaryDirectory(prefix="gmrfdask-", dir=parent) as folder:
        stage = _Stage(Path(folder, "column"), len(cells), cells.dtype, column.cuts)
        stage.file.touch()
        write, read = task(stage.write), task(stage.read)
        slabs = zip(edges(cells.chunks[0]).tolist(), cells.to_delayed().ravel(), strict=False)
        compute(*(write(first_time, slab) for first_time, slab in slabs))
        size = 2 * _BLOCKS_IN_MEMORY * thread_count()
        for start in range(0, len(wanted), size):
            yield [
                (column, tile, read(*column.span(tile))) for tile in wanted[start : start + size]
            ]


class _Stage:
    """A file of (time, pixel) tiles, end to end. Plain reads and writes keep it out of memory."""

    def __init__(self, file: Path, times: int, dtype: np.dtype, cuts: list[int]) -> None:
        self.file, self.times, self.dtype, self.cuts = file, times, dtype, cuts

    def write(self, first_time: int, slab: np.ndarray) -> None:
        slab = slab.reshape(len(slab), -1)
        with self.file.open("r+b") as stream:
            for start, stop in pairwise(self.cuts):
                stream.seek(
                    (start * self.times + first_time * (stop - start)) * self.dtype.itemsize
                )
                stream.write(np.ascontiguousarray(slab[:, start:stop], self.dtype).data)

    def read(self, start: int, stop: int) -> np.ndarray:
        offset = start * self.times * self.dtype.itemsize
        cells = np.fromfile(self.file, self.dtype, (stop - start) * self.times, offset=offset)
        return cells.reshape(self.times, stop - start)
