"""Nested dissection of lattice cells: the order in which a sparse Cholesky factor stays small."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from gmrfdask._kernels import kernel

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
    opens = _bisect(order[:eliminated], cells, _lowest_neighbours(indptr, indices, cells), _LEAF)
    starts = np.append(np.flatnonzero(opens), [eliminated, len(kept)])
    position = np.empty_like(order)
    position[order] = np.arange(len(order), dtype=np.int32)
    return Dissection(order, position, starts, *_borders(indptr, indices, order, position, starts))


@kernel()
def _lowest_neighbours(indptr: np.ndarray, indices: np.ndarray, cells: np.ndarray) -> np.ndarray:
    lowest = cells.copy()
    for axis in range(2):
        for row in range(cells.shape[1]):
            for entry in range(indptr[row], indptr[row + 1]):
                lowest[axis, row] = min(lowest[axis, row], cells[axis, indices[entry]])
    return lowest


@kernel()
def _best_cut(part: np.ndarray, at: np.ndarray, lowest: np.ndarray) -> tuple[float, int]:
    """Return the cost and the place of the best cut along one axis.

    The separator of a cut is the cells at or after it that have a neighbour before it.
    """
    first, last = at[part[0]], at[part[0]]
    for cell in part:
        first, last = min(first, at[cell]), max(last, at[cell])
    passed = np.zeros(last - first + 2, np.int64)
    reached = np.zeros(last - first + 2, np.int64)
    for cell in part:
        passed[at[cell] - first + 1] += 1
        reached[max(lowest[cell] - first + 1, 0)] += 1
    best, place, before, touching = np.inf, 0, 0, 0
    for step in range(last - first + 1):
        before += passed[step]
        touching += reached[step]
        after = len(part) - touching
        if before > 0 and after > 0:
            cost = (touching - before + 4.0) / before / after
            if cost < best:
                best, place = cost, first + step
    return best, place


@kernel()
def _bisect(order: np.ndarray, cells: np.ndarray, lowest: np.ndarray, leaf: int) -> np.ndarray:
    """Rearrange ``order`` as (before, after, separator), recursively; mark where fronts open."""
    opens = np.zeros(len(order), np.bool_)
    pending = [(0, len(order))]
    while len(order) > 0 and len(pending) > 0:
        start, stop = pending.pop()
        opens[start] = True
        if stop - start <= leaf:
            continue
        part = order[start:stop].copy()
        best, axis, place = np.inf, 0, 0
        for tried in range(2):
            cost, cut = _best_cut(part, cells[tried], lowest[tried])
            if cost < best:
                best, axis, place = cost, tried, cut
        if best == np.inf:
            continue
        end = start
        for side in range(3):
            begin = end
            for cell in part:
                if int(cells[axis, cell] >= place) * (1 + (lowest[axis, cell] < place)) == side:
                    order[end] = cell
                    end += 1
            if side < 2:
                pending.append((begin, end))
            elif end > begin:
                opens[begin] = True
    return opens


@kernel()
def _borders(
    indptr: np.ndarray,
    indices: np.ndarray,
    order: np.ndarray,
    position: np.ndarray,
    starts: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each front's parent, and the later positions that it or its children touch."""
    fronts = len(starts) - 1
    parents = np.full(fronts, -1)
    last_child = np.full(fronts, -1)
    sibling = np.full(fronts, -1)
    seen_by = np.full(len(order), -1)
    border_starts = np.zeros(fronts + 1, np.int64)
    borders = np.empty(2 * len(order), np.int32)
    end = 0
    for front in range(fronts - 1):
        if end + len(order) > len(borders):
            borders = np.concatenate((borders, borders))
        begin, stop = end, starts[front + 1]
        for row in order[starts[front] : stop]:
            for entry in range(indptr[row], indptr[row + 1]):
                other = position[indices[entry]]
                if other >= stop and seen_by[other] != front:
                    seen_by[other], borders[end] = front, other
                    end += 1
        child = last_child[front]
        while child >= 0:
            for other in borders[border_starts[child] : border_starts[child + 1]]:
                if other >= stop and seen_by[other] != front:
                    seen_by[other], borders[end] = front, other
                    end += 1
            child = sibling[child]
        border_starts[front + 1] = end
        if end > begin:
            nearest, parent = borders[begin], front + 1
            for other in borders[begin:end]:
                nearest = min(nearest, other)
            while starts[parent + 1] <= nearest:
                parent += 1
            parents[front], sibling[front], last_child[parent] = parent, last_child[parent], front
    border_starts[fronts] = end
    return parents, borders[:end].copy(), border_starts
