"""How a chunked lattice is divided into blocks, seams and waves.

Small chunks are merged into blocks. A block's task works on the cells whose halo lies inside the
block. The cells near a border between blocks, the seams, are done by a second task from thin
copies of those borders. So no chunk waits in memory for its neighbours, and only borders travel
between workers. Blocks run in waves, which bounds the graph and gives points to checkpoint at.
"""

import math
import uuid
from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise, product
from typing import Any

import dask
import dask.array as da
import numpy as np

from gmrfdask.engine._blocks import Box, Halo, Span
from gmrfdask.engine._checkpoint import recording
from gmrfdask.engine._cuts import Cuts
from gmrfdask.engine._fingerprint import fingerprint

Chunks = tuple[tuple[int, ...], ...]
Index = tuple[int, ...]

_BLOCK_CELLS = 2**22  # 32 MiB of doubles: a step's temporaries then stay within a few hundred MiB
_SMALL_BLOCK_CELLS = 2**18  # a task of fewer cells takes hardly longer than scheduling it
_WIDE_AREA = 128**2  # in narrower blocks, most of the work is on the halo and the outline
# These bound a wave's graph, and the borders that it holds (128 MiB of doubles a thread).
_CHUNKS_PER_BLOCK, _BLOCKS_PER_THREAD, _CHUNKS_PER_THREAD = 1024, 32, 2048
_BORDER_CELLS_PER_THREAD = 2**24


def block_cells() -> int:
    """Return the most cells that a step is given at once."""
    return int(dask.config.get("gmrfdask.block-cells", _BLOCK_CELLS))


def merged_cuts(
    cuts: Sequence[Cuts], cells: int = 0, wide: bool = False
) -> tuple[Cuts, Cuts, Cuts]:
    """Merge neighbouring (sample, y, x) chunks into blocks: whole frames first, then samples.

    ``wide`` lets chunks that are long in time make blocks of twice the cells, and as few as four.
    """
    samples, rows, columns = (each.length for each in cuts)
    depth, height, width = (each.largest for each in cuts)
    cells = cells or block_cells()
    # A small archive still gets enough blocks to occupy several threads.
    budget = min(cells, max(_SMALL_BLOCK_CELLS, samples * rows * columns // 16))
    frame = rows * columns
    if depth * frame <= (cells if len(cuts[0]) >= 4 else budget):
        most = depth * max(1, _CHUNKS_PER_BLOCK // (len(cuts[1]) * len(cuts[2])))
        slabs = cuts[0].merged(min(most, budget // max(1, frame)))
        return slabs, Cuts([(rows, 1)]), Cuts([(columns, 1)])
    least = min(_WIDE_AREA, 2 * cells // depth, frame * len(cuts[0]) // 4) if wide else 0
    area = min(max(least, budget // depth), height * width * _CHUNKS_PER_BLOCK)
    tall = cuts[1].merged(min(area // width, max(math.isqrt(area), area // columns)))
    return cuts[0].merged(0), tall, cuts[2].merged(area // tall.largest)


def merged_chunks(chunks: Chunks) -> Chunks:
    """Return ``merged_cuts`` for chunks as Dask gives them."""
    return tuple(map(tuple, merged_cuts(list(map(Cuts.of, chunks)))))


def edges(sizes: Sequence[int]) -> np.ndarray:
    """Return where chunks of these sizes start, and where the last one ends."""
    return np.array([0, *accumulate(sizes)])


def panels(count: int, length: int, start: int = 0) -> list[slice]:
    """Divide the vectors from ``start`` to ``count``, of this length, into runs of one block."""
    step = max(1, block_cells() // length)
    return [slice(first, min(first + step, count)) for first in range(start, count, step)]


def chunked(array: np.ndarray, chunks: Any) -> da.Array:
    """Return a Dask array of views. ``dask.array.from_array`` would copy even a memory map."""
    chunks = da.core.normalize_chunks(chunks, array.shape, dtype=array.dtype)
    array = np.asarray(array)
    # A resumed run recognises what is computed from the array by its name.
    name = f"view-{fingerprint((array, chunks))[1:] if recording() else uuid.uuid4().hex}"
    cuts = [[slice(*span) for span in pairwise(edges(sizes).tolist())] for sizes in chunks]
    indices = product(*(range(len(sizes)) for sizes in chunks))
    graph = {(name, *i): array[box] for i, box in zip(indices, product(*cuts), strict=True)}
    return da.Array(graph, name, chunks, meta=np.empty((0,) * array.ndim, array.dtype))


class Plan:
    """The blocks of one pass over a lattice."""

    def __init__(
        self, chunks: Sequence[Cuts], halo: Halo, wrap: bool, cells: int = 0, wide: bool = False
    ) -> None:
        self.halo, self.wrap = halo, wrap
        self.chunks, self.cuts = chunks, merged_cuts(chunks, cells, wide)
        self.counts = tuple(map(len, self.cuts))
        self.frame = self.cuts[1].length, self.cuts[2].length
        # How far into a block its neighbours' seams can reach, along y and along x.
        self.border = tuple(sum(halo[axis - 1]) if self.counts[axis] > 1 else 0 for axis in (1, 2))

    def box(self, index: Index) -> Box:
        samples, rows, columns = map(Cuts.span, self.cuts, index)
        return samples, rows, columns

    def chunk_ranges(self, index: Index) -> list[range]:
        """Return the numbers, along each axis, of the chunks that make up a block."""
        return list(map(Cuts.meeting, self.chunks, self.box(index)))

    def moved_back(self, index: Index) -> Box:
        """Return a block's interior and its seams as one box. It may be empty."""
        return self.box(index)[0], self._spans(1, index[1])[1], self._spans(2, index[2])[1]

    def interior(self, index: Index) -> Box:
        """Return the cells of a block whose halo needs no other block. It may be empty."""
        return self.box(index)[0], self._spans(1, index[1])[0], self._spans(2, index[2])[0]

    def seams(self, index: Index) -> list[Box]:
        """Return the strips near borders that a block's second task works on."""
        samples = self.box(index)[0]
        inner_rows, rows = self._spans(1, index[1])
        inner_columns, columns = self._spans(2, index[2])
        boxes = [(samples, span, columns) for span in _around(inner_rows, rows)]
        boxes += [(samples, inner_rows, span) for span in _around(inner_columns, columns)]
        return [box for box in boxes if all(start < stop for start, stop in box)]

    def _spans(self, axis: int, i: int) -> tuple[Span, Span]:
        """Return a block's interior along an axis, and the span of its interior and seams.

        The span is the block moved back by the halo, so that each seam is done in one piece.
        """
        before, after = self.halo[axis - 1]
        start, stop = self.cuts[axis].span(i)
        first, last = i == 0, i == self.counts[axis] - 1
        closed = self.wrap and self.counts[axis] > 1
        low, high = max(0, start - after), stop if last else max(0, stop - after)
        inner_low = min(high, start if first and not closed else start + before)
        inner_high = max(inner_low, stop - after) if last and closed else high
        return (inner_low, inner_high), (low, high)

    def neighbours(self, index: Index) -> list[Index]:
        """Return the blocks whose borders a block's seams need."""
        found: set[Index] = set()
        for box in self.seams(index):
            touched = []
            for axis in (1, 2):
                (start, stop), (before, after) = box[axis], self.halo[axis - 1]
                cells, size = np.arange(start - before, stop + after), self.frame[axis - 1]
                cells = cells % size if self.wrap else cells.clip(0, size - 1)
                touched.append(self._blocks_of(axis, cells))
            found.update(product(index[:1], *touched))
        return sorted(found)

    def _blocks_of(self, axis: int, cells: np.ndarray) -> set[int]:
        runs = np.split(cells, np.flatnonzero(~np.isin(np.diff(cells), (0, 1))) + 1)
        return {i for run in runs for i in self.cuts[axis].meeting((run[0], run[-1] + 1))}

    def waves(self, done: np.ndarray, threads: int, limit: int = 2**31) -> Iterator[list[Index]]:
        """Yield the blocks not yet done, in boxes small enough to hold all their borders."""
        depth, height, width = (each.largest for each in self.cuts)
        chunks = math.prod(map(len, self.chunks)) / done.size
        most = threads * min(_BLOCKS_PER_THREAD, max(2, int(_CHUNKS_PER_THREAD / chunks)))
        most = min(limit, int(dask.config.get("gmrfdask.wave-blocks", most)))
        inner = max(0, height - 2 * self.border[0]) * max(0, width - 2 * self.border[1])
        border_cells = max(1, depth * (height * width - inner))
        in_frame = max(1, min(most, threads * _BORDER_CELLS_PER_THREAD // border_cells))
        across = min(self.counts[2], max(math.isqrt(in_frame), in_frame // self.counts[1]))
        down = min(self.counts[1], in_frame // across)
        whole_frames = (down, across) == self.counts[1:]
        steps = (max(1, most // (down * across)) if whole_frames else 1, down, across)
        starts = (range(0, count, step) for count, step in zip(self.counts, steps, strict=True))
        for corner in product(*starts):
            box = tuple(slice(i, i + step) for i, step in zip(corner, steps, strict=True))
            if wave := [tuple(index) for index in (np.argwhere(~done[box]) + corner).tolist()]:
                yield wave


def _around(inner: Span, outer: Span) -> tuple[Span, Span]:
    return (outer[0], inner[0]), (inner[1], outer[1])
