"""The one pass: block -> small sums -> tree merge.

Opened files are read in stretches. Any other Dask array gets a graph for each wave of blocks.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import dask.array as da
import numpy as np
from dask.delayed import Delayed

from gmrfdask.engine._blocks import Block, Box, Halo, Piece, assemble
from gmrfdask.engine._cuts import Cuts
from gmrfdask.engine._plan import Index, Plan, block_cells, merged_cuts
from gmrfdask.engine._statistic import Sums, add_sums
from gmrfdask.engine._tasks import (
    Wave,
    chunk_of,
    compute,
    one_blas_thread,
    run_waves,
    task,
    thread_count,
)
from gmrfdask.engine.stretches._description import Description, describe
from gmrfdask.engine.stretches._run import Parts, run_stretches
from gmrfdask.engine.stretches._walk import Walk

Step = Callable[[Block], Sums]
Combine = Callable[[Sequence[Sums]], Sums]

_FAN_IN = 8  # statistics that one task adds, and so holds at once
_WINDOW_CHUNKS = 2**13  # a few waves' worth; see _Source
_NUMBERS_IN_FLIGHT = 2**24  # 128 MiB of statistics in a wave


def as_halo(halo: int | Sequence[Any]) -> Halo:
    """Spell out a halo given as one number, or for y and x as a number or (before, after)."""
    pair = (halo, halo) if isinstance(halo, int) else halo
    rows, columns = (np.broadcast_to(each, 2) for each in pair)
    return (int(rows[0]), int(rows[1])), (int(columns[0]), int(columns[1]))


def reduce_blocks(
    array: da.Array | np.ndarray,
    step: Step,
    *,
    halo: int | Sequence[Any] = 0,
    wrap: bool = False,
    combine: Combine = add_sums,
    label: str,
    identity: Callable[[], dict[str, Any]] = dict,
    size: int = 1,
) -> Sums:
    """Apply ``step`` to blocks that tile a float (sample, y, x) array, and combine the sums.

    ``combine`` must not depend on the order or grouping of its parts, nor change them; a part may
    be empty. ``identity`` describes the data and options, and is called only for a checkpoint.
    ``size`` is the count of numbers in a block's sums: large ones get blocks at least as large,
    and fewer of them at a time. A NumPy array is worked on at once, without Dask.
    """
    cells = max(block_cells(), size)
    work = _Work(step, combine, as_halo(halo), array.shape[1:], wrap, cells)
    if isinstance(array, np.ndarray):
        samples, rows, columns = array.shape
        with one_blas_thread():
            return work.reduce([((0, samples), (0, rows), (0, columns))], [Piece((0, 0, 0), array)])

    in_flight = max(thread_count(), _NUMBERS_IN_FLIGHT // size)
    if described := _in_stretches(array):
        plan = Plan(described.stored, work.halo, wrap, cells, wide=bool(np.any(work.halo)))
        count = math.prod(plan.counts)
        return run_stretches(
            partial(work.stretch, Walk(described, plan)),
            Parts(count, array.size / count, plan.counts[1] * plan.counts[2]),
            combine,
            label,
            lambda: identity() | {"blocks": plan.cuts},
            in_flight,
        )

    plan, source = Plan(list(map(Cuts.of, array.chunks)), work.halo, wrap, cells), _Source(array)

    def waves(done: np.ndarray) -> Iterator[Wave]:
        for wave in plan.waves(done, thread_count(), in_flight):
            yield [(tuple(np.transpose(wave)), _wave_graph(source, plan, wave, work))]

    return run_waves(
        plan.counts, waves, work.merge, {}, label, lambda: identity() | {"blocks": plan.cuts}
    )


def _in_stretches(array: da.Array) -> Description | None:
    described = describe(array)
    return described if described and described.has_files and not described.slabs else None


def frames_stay_whole(array: da.Array) -> bool:
    """Say whether ``reduce_blocks`` is sure to give its step whole frames."""
    described = _in_stretches(array)
    chunks = described.stored if described else list(map(Cuts.of, array.chunks))
    _, rows, columns = merged_cuts(chunks)
    return len(rows) == len(columns) == 1 and rows.length * columns.length <= block_cells()


def probes(array: da.Array) -> Iterator[np.ndarray]:
    """Yield the first, the middle and the last chunk, without listing the others."""
    described = describe(array)
    for half in range(3):
        if described and described.is_plain:  # whose own chunks may be many blocks
            blocks = described.stored
            box = [cuts.span((len(cuts) - 1) * half // 2) for cuts in blocks]
            yield compute(task(described.reader(box), "probe")())[0]
        else:
            yield compute(chunk_of(array, [(n - 1) * half // 2 for n in array.numblocks]))[0]


@dataclass(frozen=True)
class _Work:
    """What the tasks of one pass do."""

    step: Step
    combine: Combine
    halo: Halo
    frame: tuple[int, int]
    wrap: bool
    most_cells: int

    def reduce(self, boxes: list[Box], pieces: Sequence[Piece]) -> Sums:
        total: Sums = {}
        for box in boxes:
            for part in _parts(box, self.most_cells):
                sums = self.step(assemble(part, pieces, self.halo, self.frame, self.wrap))
                total = self.combine([total, sums]) if total else sums
        return total

    def stretch(self, walk: Walk, numbers: Iterator[int]) -> Sums:
        total: Sums = {}
        for box, pieces in walk.blocks(numbers):
            sums = self.reduce([box], pieces)
            total = self.combine([total, sums]) if total else sums
            pieces.clear()  # before the next block is read
        return total

    def interior(self, box: Box, origins: np.ndarray, *chunks: np.ndarray) -> Sums:
        return self.reduce([box], _pieces(origins, chunks))

    def interior_and_border(
        self, interior: Box, box: Box, depth: Sequence[int], *inputs: np.ndarray
    ) -> tuple[Sums, list[Piece]]:
        return self.interior(interior, *inputs), _border(box, depth, *inputs)

    def seams(self, boxes: list[Box], *borders: list[Piece]) -> Sums:
        return self.reduce(boxes, [piece for border in borders for piece in border])

    def merge(self, *parts: Sums) -> Sums:
        return self.combine(parts)


def _parts(box: Box, most_cells: int) -> Iterator[Box]:
    """Halve a box until its parts are small enough, so that a giant chunk costs no giant copies."""
    sizes = [stop - start for start, stop in box]
    if math.prod(sizes) > most_cells:
        axis = 0 if sizes[0] > 1 else 1 if sizes[1] >= sizes[2] else 2
        start, stop = box[axis]
        for half in (start, (start + stop) // 2), ((start + stop) // 2, stop):
            samples, rows, columns = (half if i == axis else box[i] for i in range(3))
            yield from _parts((samples, rows, columns), most_cells)
    elif min(sizes) > 0:
        yield box


def _pieces(origins: np.ndarray, chunks: Sequence[np.ndarray]) -> list[Piece]:
    return [Piece(tuple(at), chunk) for at, chunk in zip(origins.tolist(), chunks, strict=True)]


def _border(
    box: Box, depth: Sequence[int], origins: np.ndarray, *chunks: np.ndarray
) -> list[Piece]:
    """Copy the outer cells of a block, so that the block itself can be let go."""
    samples, (top, bottom), (left, right) = box
    upper, first = min(bottom, top + depth[0]), min(right, left + depth[1])
    lower, last = max(upper, bottom - depth[0]), max(first, right - depth[1])
    strips = [((top, upper), (left, right)), ((lower, bottom), (left, right))]
    strips += [((upper, lower), (left, first)), ((upper, lower), (last, right))]
    pieces = _pieces(origins, chunks)
    blocks = [
        assemble((samples, rows, columns), pieces, ((0, 0), (0, 0)), (bottom, right), False)
        for rows, columns in strips
        if rows[0] < rows[1] and columns[0] < columns[1]
    ]
    return [Piece(block.origin, block.values.copy()) for block in blocks]


class _Source:
    """Hands out the chunks of one wave after another.

    Cutting a few chunks from a Dask array costs time in proportion to all of its chunks. So a huge
    array is cut into windows, and the waves are cut from those.
    """

    def __init__(self, array: da.Array) -> None:
        self._array, self._window, self._corner = array, np.empty((0, 0, 0)), np.zeros(3, int)

    def chunks(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Return the box of delayed chunks from ``low`` to before ``high``."""
        if (low < self._corner).any() or (high > self._corner + self._window.shape).any():
            self._corner, far = low.copy(), high.copy()
            if self._array.npartitions > 4 * _WINDOW_CHUNKS:
                for axis in (2, 1, 0):
                    across = math.prod(far - self._corner) // (far - self._corner)[axis]
                    count, room = self._array.numblocks[axis], _WINDOW_CHUNKS // across
                    self._corner[axis] *= room < count
                    far[axis] = max(far[axis], min(count, self._corner[axis] + room))
            self._window = self._array.blocks[tuple(map(slice, self._corner, far))].to_delayed()
        return self._window[tuple(map(slice, low - self._corner, high - self._corner))]


def _wave_graph(source: _Source, plan: Plan, wave: list[Index], work: _Work) -> Delayed:
    needs = {index: plan.neighbours(index) for index in wave}
    bordered = {other for others in needs.values() for other in others}
    inputs = _block_inputs(source, plan, sorted({*wave, *bordered}))
    border, interior, both = task(_border), task(work.interior), task(work.interior_and_border)
    seams, merge = task(work.seams), task(work.merge)
    borders, sums = {}, {}
    for index, chunks in inputs.items():
        edge = plan.box(index), plan.border
        if index not in needs:
            borders[index] = border(*edge, *chunks)
        elif index in bordered:
            # One task uses the chunks, so that a scheduler has no reason to send them elsewhere.
            pair: Any = both(plan.interior(index), *edge, *chunks)
            sums[index], borders[index] = pair[0], pair[1]
        else:
            sums[index] = interior(plan.interior(index), *chunks)
    parts = []
    for index in wave:
        parts.append(sums[index])
        if needs[index]:
            parts.append(seams(plan.seams(index), *(borders[other] for other in needs[index])))
    while len(parts) > 1:
        parts = [merge(*parts[i : i + _FAN_IN]) for i in range(0, len(parts), _FAN_IN)]
    return parts[0]


def _block_inputs(source: _Source, plan: Plan, blocks: list[Index]) -> dict[Index, list[Any]]:
    """Return for each block the origins of its chunks, then those chunks, still lazy."""
    ranges = {index: plan.chunk_ranges(index) for index in blocks}
    low = [min(each[axis].start for each in ranges.values()) for axis in range(3)]
    high = [max(each[axis].stop for each in ranges.values()) for axis in range(3)]
    chunks = source.chunks(np.array(low), np.array(high))
    inputs = {}
    for index, spans in ranges.items():
        numbers = np.array(list(product(*spans)))
        starts = ([cuts.span(i)[0] for i in s] for cuts, s in zip(plan.chunks, spans, strict=True))
        origins = np.array(list(product(*starts)))
        inputs[index] = [origins, *chunks[tuple((numbers - low).T)]]
    return inputs
