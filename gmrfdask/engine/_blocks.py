"""Blocks of a (sample, y, x) lattice with their halos, and how to cut them from pieces."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from gmrfdask._errors import InputError

Span = tuple[int, int]
Box = tuple[Span, Span, Span]
Halo = tuple[Span, Span]  # cells (before, after) along y, and along x


class Piece(NamedTuple):
    """Values, and the position of their first cell in the lattice."""

    origin: tuple[int, ...]
    values: np.ndarray


@dataclass(frozen=True)
class Block:
    """A box of cells, the core, inside its halo. Every cell is in the core of one block.

    Attributes
    ----------
    values : numpy.ndarray
        The core and its halo, as (sample, y, x); not to be written to. It is NaN at missing cells
        and beyond the edge of a window; on a torus it wraps.
    origin : tuple of int
        The sample, row and column of the core's first cell in the lattice.
    halo : tuple
        The cells (before, after) the core along y, and along x.

    Examples
    --------
    >>> import numpy as np
    >>> from gmrfdask.extend import Block
    >>> block = Block(np.arange(5.0).reshape(1, 1, 5), origin=(0, 0, 1), halo=((0, 0), (1, 1)))
    >>> block.core, block.shifted(0, 1)
    (array([[[1., 2., 3.]]]), array([[[2., 3., 4.]]]))
    """

    values: np.ndarray
    origin: tuple[int, ...]
    halo: Halo

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape of the core."""
        samples, rows, columns = self.values.shape
        return samples, rows - sum(self.halo[0]), columns - sum(self.halo[1])

    @property
    def core(self) -> np.ndarray:
        """The block's own cells."""
        return self.shifted(0, 0)

    def shifted(self, dy: int, dx: int) -> np.ndarray:
        """Return the neighbour of each cell of the core, ``dy`` rows and ``dx`` columns on."""
        (top, bottom), (left, right) = self.halo
        if not (-top <= dy <= bottom and -left <= dx <= right):
            raise InputError(f"A shift of ({dy}, {dx}) needs halo={max(abs(dy), abs(dx))} or more.")
        _, rows, columns = self.shape
        return self.values[:, top + dy : top + dy + rows, left + dx : left + dx + columns]

    @property
    def box(self) -> Box:
        """Where the core lies in the lattice."""
        (s, y, x), (samples, rows, columns) = self.origin, self.shape
        return (s, s + samples), (y, y + rows), (x, x + columns)

    def cut(self, box: Box) -> "Block":
        """Return the block whose core is the part of this core at ``box`` in the lattice."""
        reaches = (0, sum(self.halo[0]), sum(self.halo[1]))
        index = tuple(
            slice(start - first, stop - first + reach)
            for (start, stop), first, reach in zip(box, self.origin, reaches, strict=True)
        )
        return Block(self.values[index], tuple(start for start, _ in box), self.halo)

    def split(self, axis: int, edges: Sequence[int] | np.ndarray) -> Iterator[tuple[int, "Block"]]:
        """Yield ``(i, part)`` for the parts of the core between ``edges[i]`` and the next edge."""
        box = list(self.box)
        start, stop = box[axis]
        for i in range(int(np.searchsorted(edges, start, side="right")) - 1, len(edges) - 1):
            if edges[i] >= stop:
                return
            box[axis] = max(start, int(edges[i])), min(stop, int(edges[i + 1]))
            if box[axis][0] < box[axis][1]:
                yield i, self.cut((box[0], box[1], box[2]))


def assemble(
    box: Box, pieces: Sequence[Piece], halo: Halo, frame: tuple[int, int], wrap: bool
) -> Block:
    """Return the block with core ``box``, from pieces that hold all that it needs."""
    samples, rows, columns = box
    (top, bottom), (left, right) = halo
    region = samples, (rows[0] - top, rows[1] + bottom), (columns[0] - left, columns[1] + right)
    origin = tuple(start for start, _ in box)
    shape = tuple(stop - start for start, stop in region)
    if len(pieces) == 1:
        view = pieces[0].values[_overlap(region, pieces[0].origin, pieces[0].values.shape)[1]]
        if view.shape == shape:
            return Block(view, origin, halo)

    values = np.empty(shape, pieces[0].values.dtype)
    if wrap:
        turns = [
            range(start // size * size, stop, size)
            for (start, stop), size in zip(region[1:], frame, strict=True)
        ]
    else:
        turns = [range(1), range(1)]
        for axis, ((start, stop), size) in enumerate(zip(region[1:], frame, strict=True), 1):
            if start < 0 or stop > size:
                along = values.swapaxes(0, axis)
                along[: max(0, -start)] = along[size - start :] = np.nan
    for ((s, y, x), source), down, across in product(pieces, *turns):
        into, out_of = _overlap(region, (s, y + down, x + across), source.shape)
        values[into] = source[out_of]
    return Block(values, origin, halo)


def gathered(box: Box, pieces: Sequence[Piece]) -> np.ndarray:
    """Return the cells of a box from pieces that cover it. It may be a view of one."""
    return assemble(box, pieces, ((0, 0), (0, 0)), (box[1][1], box[2][1]), False).values


def _overlap(
    region: Box, origin: Sequence[int], shape: Sequence[int]
) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
    """Index the cells that a region and a piece share: in the region, and in the piece."""
    in_region, in_piece = [], []
    for (start, stop), first, size in zip(region, origin, shape, strict=True):
        low = max(start, first)
        high = max(low, min(stop, first + size))
        in_region.append(slice(low - start, high - start))
        in_piece.append(slice(low - first, high - first))
    return tuple(in_region), tuple(in_piece)
