"""Observed cells from coarse to fine, each with its nearest earlier neighbours."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gmrfdask._kernels import kernel

_SEARCH_RADIUS = 6
_steps = np.mgrid[-_SEARCH_RADIUS : _SEARCH_RADIUS + 1, -_SEARCH_RADIUS : _SEARCH_RADIUS + 1]
_steps = _steps.reshape(2, -1).T
_STEPS = np.ascontiguousarray(_steps[np.argsort((_steps**2).sum(axis=1), kind="stable")][1:])


@dataclass(frozen=True)
class Ordering:
    """Every occupied square of side 2^k has one cell that stands for it. A cell's ``tier`` is the
    largest k at which it does, and higher tiers come first.

    ``cells`` are flat indices in that order. A row of ``sets`` holds positions in ``cells``:
    -1 for each neighbour that is lacking, then the neighbours, and last the cell itself.
    """

    cells: np.ndarray
    tiers: np.ndarray
    sets: np.ndarray


def coarse_to_fine(observed: np.ndarray, neighbours: int) -> Ordering:
    """Order the marked cells of a frame."""
    grids = [np.where(observed, np.arange(observed.size).reshape(observed.shape), -1)]
    tier_of = np.zeros(observed.size, np.int8)
    while grids[-1].size > 1:
        rows, columns = grids[-1].shape
        even = np.full((rows + rows % 2, columns + columns % 2), -1)
        even[:rows, :columns] = grids[-1]
        parent = even[::2, ::2]
        for child in even[1::2, ::2], even[::2, 1::2], even[1::2, 1::2]:
            parent = np.where(parent < 0, child, parent)
        tier_of[parent[parent >= 0]] = len(grids)
        grids.append(parent)
    cells = np.flatnonzero(observed)
    cells = cells[np.argsort(-tier_of[cells], kind="stable")]
    position = np.full(observed.size + 1, -1, np.int32)
    position[cells] = np.arange(len(cells))
    sets = np.full((len(cells), neighbours + 1), -1, np.int32)
    first = 0
    for grid in reversed(grids):
        _find_neighbours(position[grid], first, _STEPS, sets)
        first = int(np.count_nonzero(grid >= 0))
    return Ordering(cells, tier_of[cells], sets)


@kernel()
def _find_neighbours(grid: np.ndarray, first: int, steps: np.ndarray, sets: np.ndarray) -> None:
    rows, columns = grid.shape
    for y in range(rows):
        for x in range(columns):
            own = grid[y, x]
            if own < first:
                continue
            slot = sets.shape[1] - 1
            sets[own, slot] = own
            for step in range(len(steps)):
                i, j = y + steps[step, 0], x + steps[step, 1]
                if 0 <= i < rows and 0 <= j < columns and 0 <= grid[i, j] < own:
                    slot -= 1
                    sets[own, slot] = grid[i, j]
                    if slot == 0:
                        break
