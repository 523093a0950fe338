"""Nested dissection of lattice cells: the order in which a sparse Cholesky factor stays small."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from gmrfdask._kernels import kernel, subkernel

# Fewer cells than this are factored as one dense block.
_LEAF = 80


@dataclass(frozen=True)
class Dissection:
    """Cells in the order of their elimination, cut into fronts.

    Front ``k`` eliminates the positions ``starts[k]:starts[k + 1]``, which by then touch only
    the later positions ``border(k)``. Those all belong to front ``parents[k]``. The last front
    holds the cells that are kept, and is never eliminated.
    """

    order: np.ndarray
    position: np.ndarray
    starts: np.ndarray
    parents: np.ndarray
    borders: np.ndarray
    border_starts: np.ndarray

    def border(self, front: int) -> np.ndarray:
        return self.borders[self.border_starts[front] : self.border_starts[front + 1]]

    def sizes(self) -> tuple[int, int]:
        """Return the bytes of the whole factor, and the most that are in work at once."""
        pivots = np.diff(self.starts).astype(float)
        border = np.diff(self.border_starts).astype(float)
        passed = self.parents >= 0
        received = np.bincount(self.parents[passed], border[passed] ** 2, minlength=len(border))
        waiting = np.cumsum(border**2 - received) + received
        factor = (pivots * (pivots + border))[:-1].sum()
        return int(8 * factor), int(8 * (waiting + 2 * (pivots + border) ** 2).max())


def dissect(matrix: csr_array, cells: np.ndarray, kept: np.ndarray) -> Dissection:
    """Order the rows of a symmetric matrix, which belong to the lattice ``cells`` (2, n)."""
    indptr, indices = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False)
    order = np.argsort(kept, kind="stable").astype(np.int32)
    cells = np.ascontiguousarray(cells, dtype=np.int32)
    eliminated = len(kept) - np.count_nonzero(kept)
    lowest, opens = cells.copy(), np.zeros(eliminated, bool)
    _lower_to_neighbours(indptr, indices, cells, lowest)
    if eliminated:
        pending, part = np.empty((eliminated, 2), np.int32), np.empty(eliminated, np.int32)
        tally = np.empty((int(np.ptp(cells, axis=1).max()) + 2, 2), np.int64)
        _bisect(order, cells, lowest, _LEAF, opens, pending, part, tally)
    starts = np.append(np.flatnonzero(opens), [eliminated, len(kept)])
    position = np.empty_like(order)
    position[order] = np.arange(len(order), dtype=np.int32)
    return Dissection(order, position, starts, *_borders(indptr, indices, order, position, starts))


def _borders(
    indptr: np.ndarray,
    indices: np.ndarray,
    order: np.ndarray,
    position: np.ndarray,
    starts: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each front's parent, and the later positions that it or its children touch."""
    fronts = len(starts) - 1
    family, seen_by = np.full((3, fronts), -1), np.full(len(order), -1)
    borders, bounds = np.empty(0, np.int32), np.zeros(fronts + 1, np.int64)
    matrix, front = (indptr, indices, order, position, starts), 0
    while front < fronts - 1:
        borders = np.append(borders, np.empty(len(borders) + 2 * len(order), np.int32))
        front = _list_borders(*matrix, front, family, seen_by, borders, bounds)
    bounds[-1] = bounds[-2]
    return family[0], borders[: bounds[-1]].copy(), bounds


@kernel()
def _lower_to_neighbours(
    indptr: np.ndarray, indices: np.ndarray, cells: np.ndarray, lowest: np.ndarray
) -> None:
    for row in range(cells.shape[1]):
        y, x = lowest[0, row], lowest[1, row]
        for entry in range(indptr[row], indptr[row + 1]):
            y, x = min(y, cells[0, indices[entry]]), min(x, cells[1, indices[entry]])
        lowest[0, row], lowest[1, row] = y, x


@subkernel()
def _best_cut(
    part: np.ndarray, size: int, at: np.ndarray, lowest: np.ndarray, tally: np.ndarray
) -> tuple[float, int]:
    """Return the cost and the place of the best cut of ``part[:size]`` along one axis.

    The separator of a cut is the cells at or after it that have a neighbour before it.
    """
    first = last = at[part[0]]
    for k in range(size):
        first, last = min(first, at[part[k]]), max(last, at[part[k]])
    for step in range(last - first + 2):
        tally[step, 0] = tally[step, 1] = 0
    for k in range(size):
        tally[at[part[k]] - first + 1, 0] += 1
        tally[max(lowest[part[k]] - first + 1, 0), 1] += 1
    best, place, before, touching = np.inf, 0, 0, 0
    for step in range(last - first + 1):
        before += tally[step, 0]
        touching += tally[step, 1]
        after = size - touching
        if before > 0 and after > 0:
            cost = (touching - before + 4.0) / before / after
            if cost < best:
                best, place = cost, first + step
    return best, place


@kernel()
def _bisect(
    order: np.ndarray,
    cells: np.ndarray,
    lowest: np.ndarray,
    leaf: int,
    opens: np.ndarray,
    pending: np.ndarray,
    part: np.ndarray,
    tally: np.ndarray,
) -> None:
    """Rearrange ``order`` as (before, after, separator), recursively; mark where fronts open."""
    pending[0, 0], pending[0, 1], waiting = 0, len(opens), 1
    while waiting > 0:
        waiting -= 1
        start, size = pending[waiting, 0], pending[waiting, 1] - pending[waiting, 0]
        opens[start] = True
        if size <= leaf:
            continue
        for k in range(size):
            part[k] = order[start + k]
        best, axis, place = np.inf, 0, 0
        for tried in range(len(cells)):
            cost, cut = _best_cut(part, size, cells[tried], lowest[tried], tally)
            if cost < best:
                best, axis, place = cost, tried, cut
        if best == np.inf:
            continue
        end = start
        for side in range(3):
            begin = end
            for k in range(size):
                if (cells[axis, part[k]] >= place) * (1 + (lowest[axis, part[k]] < place)) == side:
                    order[end] = part[k]
                    end += 1
            if side < 2:
                pending[waiting, 0], pending[waiting, 1] = begin, end
                waiting += 1
            elif end > begin:
                opens[begin] = True


@kernel()
def _list_borders(
    indptr: np.ndarray,
    indices: np.ndarray,
    order: np.ndarray,
    position: np.ndarray,
    starts: np.ndarray,
    front: int,
    family: np.ndarray,
    seen_by: np.ndarray,
    borders: np.ndarray,
    bounds: np.ndarray,
) -> int:
    """List the borders from ``front`` on, while there is room; return the next front.

    ``family`` holds each front's parent, its last child and its elder sibling.
    """
    while front < len(starts) - 2 and bounds[front] + len(order) <= len(borders):
        end, stop, nearest = bounds[front], starts[front + 1], len(order)
        for turn in range(starts[front], stop):
            for entry in range(indptr[order[turn]], indptr[order[turn] + 1]):
                other = position[indices[entry]]
                if other >= stop and seen_by[other] != front:
                    seen_by[other], borders[end] = front, other
                    end, nearest = end + 1, min(nearest, other)
        child = family[1, front]
        while child >= 0:
            for entry in range(bounds[child], bounds[child + 1]):
                other = borders[entry]
                if other >= stop and seen_by[other] != front:
                    seen_by[other], borders[end] = front, other
                    end, nearest = end + 1, min(nearest, other)
            child = family[2, child]
        bounds[front + 1] = end
        if end > bounds[front]:
            parent = front + 1
            while starts[parent + 1] <= nearest:
                parent += 1
            family[0, front], family[2, front], family[1, parent] = parent, family[1, parent], front
        front += 1
    return front
