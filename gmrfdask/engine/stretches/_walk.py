"""Going through a stretch of blocks in order, each inside its halo.

A block is moved back by the halo, so that it needs only cells above it and to its left. Those
are the lower and the right edges of earlier blocks, which are kept. So no chunk is read twice,
but along the first edges of a stretch that begins inside a frame, and where a torus wraps.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from gmrfdask.engine._blocks import Box, Piece, Span, gathered
from gmrfdask.engine._plan import Index, Plan
from gmrfdask.engine.stretches._description import Description

_KEPT_CELLS = 2**24  # of lower edges, which are long where chunks are long in time


@dataclass(frozen=True)
class Walk:
    """The blocks of a plan, numbered by their samples, then in bands of columns, row by row."""

    array: Description
    plan: Plan

    @property
    def _across(self) -> int:
        depth, _, width = (cuts.largest for cuts in self.plan.cuts)
        return max(1, _KEPT_CELLS // max(1, depth * self.plan.border[0] * width))

    def index(self, number: int) -> Index:
        _, rows, columns = self.plan.counts
        slab, rest = divmod(number, rows * columns)
        band, rest = divmod(rest, rows * self._across)
        first = band * self._across
        row, column = divmod(rest, min(self._across, columns - first))
        return slab, row, first + column

    def blocks(self, numbers: Iterator[int]) -> Iterator[tuple[Box, list[Piece]]]:
        """Yield each block's core, and pieces that hold it with its halo."""
        kept: dict[Index, list[Piece]] = {}
        for number in numbers:
            index = self.index(number)
            core, box = self.plan.moved_back(index), self.plan.box(index)
            pieces = self.array.read(box)
            edges = self._edges(box, pieces)
            if all(start < stop for start, stop in core):
                for other, part in self._around(core):
                    if other != index:
                        near = (piece for piece in kept.get(other, ()) if _holds(piece, part))
                        pieces += [next(near, None) or _copied(part, self.array.read(part))]
                yield core, pieces
            kept[index] = edges
            while len(kept) > min(self._across, self.plan.counts[2]) + 1:
                del kept[next(iter(kept))]

    def _edges(self, box: Box, pieces: list[Piece]) -> list[Piece]:
        samples, (top, bottom), (left, right) = box
        down, across = self.plan.border
        strips = [(samples, (max(top, bottom - down), bottom), (left, right))] * (down > 0)
        strips += [(samples, (top, bottom), (max(left, right - across), right))] * (across > 0)
        return [_copied(strip, pieces) for strip in strips]

    def _around(self, core: Box) -> Iterator[tuple[Index, Box]]:
        """Yield the blocks that a core and its halo lie in, each with the part that is needed."""
        slab = self.plan.cuts[0].part_of(core[0][0])
        for (i, rows), (j, columns) in product(self._along(1, core[1]), self._along(2, core[2])):
            yield (slab, i, j), (core[0], rows, columns)

    def _along(self, axis: int, span: Span) -> list[tuple[int, Span]]:
        cuts, (before, after) = self.plan.cuts[axis], self.plan.halo[axis - 1]
        start, stop, size = span[0] - before, span[1] + after, cuts.length
        turns = range(start // size * size, stop, size) if self.plan.wrap else [0]
        found = []
        for low, high in ((max(0, start - turn), min(size, stop - turn)) for turn in turns):
            for i in cuts.meeting((low, high)):
                first, last = cuts.span(i)
                found.append((i, (max(low, first), min(high, last))))
        return found


def _holds(piece: Piece, box: Box) -> bool:
    places = zip(piece.origin, piece.values.shape, box, strict=True)
    return all(first <= start and stop <= first + size for first, size, (start, stop) in places)


def _copied(box: Box, pieces: list[Piece]) -> Piece:
    """Return a box on its own, so that the pieces can be let go."""
    return Piece(tuple(start for start, _ in box), np.array(gathered(box, pieces)))
