"""Frames turned into whole series, in bounded memory however an archive is chunked.

The archive is taken in columns: the footprint of a chunk, through all time. A column is cut into
tiles of whole series, one a task. A column too large to hold, as when chunks are frames, is first
turned round: in a scratch file on one machine, by Dask's own shuffle on a cluster. So the source
is read once. Of opened files with many columns that fit, a task reads a stretch of them itself.
"""

import math
import operator
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, closing
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np

from gmrfdask.engine._blocks import gathered
from gmrfdask.engine._cuts import Cuts
from gmrfdask.engine._plan import block_cells, chunked, merged_chunks, merged_cuts, panels
from gmrfdask.engine._scratch import DiskMatrix, Scratch
from gmrfdask.engine._tasks import Wave, active_client, run_waves, task, thread_count, visit_chunks
from gmrfdask.engine.stretches._description import Description, describe
from gmrfdask.engine.stretches._run import FEWEST_PARTS, Parts, run_stretches

_BLOCKS_IN_MEMORY = 4  # for each thread
_COST_OF_A_CELL = 16  # in a series, against that of reading and summing it, at the least


def series_on_disk(
    table: np.ndarray | da.Array, runs: Sequence[slice], scratch: Scratch, what: str, dtype: Any
) -> list[DiskMatrix]:
    """Copy a (time, series) table so that each of the equal ``runs`` of series is contiguous."""
    if isinstance(table, np.ndarray):
        table = chunked(table, (panels(*table.shape)[0].stop, -1))
    times, width = len(table), runs[0].stop
    path = scratch.matrix(table.shape, what, dtype).path
    parts = [DiskMatrix(path, (times, r.stop - r.start), times * r.start, dtype) for r in runs]

    def store(found: tuple[np.ndarray, tuple[slice, ...]]) -> None:
        block, (rows, across) = found
        for index in range(across.start // width, -(-across.stop // width)):
            first = runs[index].start
            low, high = max(across.start, first), min(across.stop, runs[index].stop)
            piece = block[:, low - across.start : high - across.start]
            parts[index].write(rows.start, low - first, piece)

    merged = table.rechunk(merged_chunks(((1,), *table.chunks))[1:], method="tasks")
    visit_chunks({what: merged}, _with_region, store, "Reading", _BLOCKS_IN_MEMORY)
    scratch.publish()
    return parts


def _with_region(chunk: np.ndarray, _: str, region: tuple[slice, ...]) -> Any:
    return chunk, region


class _Column(NamedTuple):
    """A footprint. Its pixels, in reading order, are cut into tiles: the ``runs``."""

    rows: range
    columns: range
    runs: list[slice]
    first_tile: int


def map_series(
    array: np.ndarray | da.Array,
    step: Callable[[np.ndarray, np.ndarray, np.ndarray], Any],
    label: str,
    identity: Callable[[], dict[str, Any]],
) -> list[Any]:
    """Return ``step(cells, rows, columns)`` for batches of pixels, in no particular order.

    ``cells`` is (time, pixel), and ``rows`` and ``columns`` are the pixels' places in the frame.
    """
    if isinstance(array, np.ndarray):
        pixels, width = max(1, block_cells() // len(array)), array.shape[2]
        array = chunked(array, (-1, max(1, pixels // width), min(pixels, width)))
    footprints, described = _footprints(array), describe(array)
    count, cells = math.prod(map(len, footprints)), math.prod(c.largest for c in footprints)
    fits = len(array) * cells <= _BLOCKS_IN_MEMORY * block_cells() and count >= FEWEST_PARTS
    if fits and described and described.has_files and not described.slabs:
        job = partial(_visit_columns, described, footprints, _tile_pixels(array), step)
        parts = Parts(count, len(array) * cells * _COST_OF_A_CELL)
        return run_stretches(job, parts, _joined, label, lambda: identity() | {"tiles": footprints})
    columns, shared = _plan(array), dask.delayed(step, traverse=False, pure=False)
    count = columns[-1].first_tile + len(columns[-1].runs)
    with ExitStack() as stack:
        return run_waves(
            count,
            lambda done: stack.enter_context(closing(_waves(array, columns, shared, done))),
            operator.iadd,
            [],
            label,
            lambda: identity() | {"tiles": columns},
        )


def _visit(rows: range, columns: range, run: slice, cells: Any, step: Callable[..., Any]) -> Any:
    down, across = np.divmod(np.arange(run.start, run.stop), len(columns))
    return [step(cells[:], rows.start + down, columns.start + across)]


def _visit_columns(
    array: Description, footprints: Sequence[Cuts], size: int, step: Any, numbers: Iterator[int]
) -> list[Any]:
    found, times = [], array.cuts[0].length
    for number in numbers:
        down, across = map(Cuts.span, footprints, divmod(number, len(footprints[1])))
        table = gathered(box := ((0, times), down, across), array.read(box)).reshape(times, -1)
        for run in _runs(table.shape[1], size):
            found += _visit(range(*down), range(*across), run, table[:, run], step)
    return found


def _joined(parts: Sequence[list[Any]]) -> list[Any]:
    return [each for part in parts for each in part]


def _footprints(array: da.Array) -> tuple[Cuts, Cuts]:
    return merged_cuts([Cuts([(len(array), 1)]), *map(Cuts.of, array.chunks[1:])])[1:]


def _tile_pixels(array: da.Array) -> int:
    # A small archive still gets enough tiles to occupy several threads.
    return max(1, min(block_cells() // 2, max(2**17, array.size // 16)) // len(array))


def _runs(pixels: int, size: int) -> list[slice]:
    return [slice(first, min(first + size, pixels)) for first in range(0, pixels, size)]


def _plan(array: da.Array) -> list[_Column]:
    columns, tiles, size = [], 0, _tile_pixels(array)
    spans = ([*map(cuts.span, range(len(cuts)))] for cuts in _footprints(array))
    for down, across in product(*spans):
        runs = _runs(len(range(*down)) * len(range(*across)), size)
        columns.append(_Column(range(*down), range(*across), runs, tiles))
        tiles += len(runs)
    return columns


def _waves(array: da.Array, columns: list[_Column], step: Any, done: np.ndarray) -> Generator[Wave]:
    """Yield the tasks of the tiles not yet done, in groups that fit in memory."""
    room, held = _BLOCKS_IN_MEMORY * block_cells(), 0
    wave: list[Any] = []

    def tasks(column: _Column, tiles: Sequence[Any]) -> Iterator[Any]:
        for number, (run, tile) in enumerate(
            zip(column.runs, tiles, strict=True), column.first_tile
        ):
            if not done[number]:
                yield number, task(partial(_visit, column.rows, column.columns, run))(tile, step)

    for column in columns:
        rows, across, runs, first = column
        if done[first : first + len(runs)].all():
            continue
        cells = array[:, rows.start : rows.stop, across.start : across.stop]
        fits = cells.size <= room or len(cells.chunks[0]) == 1
        slabs = (-1 if fits else merged_chunks(cells.chunks)[0], -1, -1)
        table = cells.rechunk(slabs, method="tasks").reshape(len(cells), -1)
        tiles = (-1, tuple(run.stop - run.start for run in runs))
        if fits:
            wave += tasks(column, table.rechunk(tiles, method="tasks").to_delayed()[0])
            held += cells.size
        elif active_client() is not None:
            yield [*tasks(column, table.rechunk(tiles, method="p2p").to_delayed()[0])]
        else:
            with Scratch() as scratch:
                what = "a copy of the frames, turned into whole series"
                yield [*tasks(column, series_on_disk(table, runs, scratch, what, table.dtype))]
        if held >= room * thread_count():
            yield wave
            wave, held = [], 0
    yield wave
