"""Sets of cells as runs along a flattened, zero-padded array, and finding them from a mask.

Runs are rows of (start, stop), sorted. The padding keeps a run within one row of the lattice.
"""

import numpy as np

from gmrfdask._kernels import kernel


@kernel()
def nearest_gap(observed: np.ndarray, stride: int, reach: int, far: int) -> np.ndarray:
    """Return each cell's squared distance to an unobserved cell, or ``far`` if that is less.

    ``observed`` is flat, 255 or 0. Only cells at least ``reach`` from the array's ends are right.
    """
    rows, side = len(observed) // stride, 2 * reach + 1
    nearest = np.zeros(len(observed), np.uint8)
    recent = np.empty((side, stride), np.uint8)  # distances within each of the last few rows
    alike = 0  # how many rows in a row have had the same gaps, as complete data do
    for row in range(1, rows - 1):
        within = recent[row % side]
        alike = alike + 1 if row > 1 and _repeats(observed, row * stride, stride, reach) else 0
        if alike > side:
            # Nothing in `recent` changes, so neither does the answer.
            line, above = nearest[(row - reach) * stride :], nearest[(row - reach - 1) * stride :]
            for j in range(stride):
                line[j] = above[j]
            continue
        within[:] = far
        for dx in range(-reach, reach + 1):
            shifted, squared = observed[row * stride + dx :], np.uint8(dx * dx)
            for j in range(stride):
                within[j] = min(within[j], max(shifted[j], squared))
        if row >= side:
            line = nearest[(row - reach) * stride :]
            line[:stride] = far
            for dy in range(-reach, reach + 1):
                other, squared = recent[(row - reach + dy) % side], np.uint8(dy * dy)
                headroom = np.uint8(255 - squared)
                for j in range(stride):
                    line[j] = min(line[j], np.uint8(min(other[j], headroom) + squared))
    return nearest


@kernel()
def _repeats(observed: np.ndarray, start: int, stride: int, reach: int) -> bool:
    """Say whether a row, and ``reach`` cells either side of it, equal those one row before."""
    own, above = observed[start - reach :], observed[start - reach - stride :]
    differences = np.uint8(0)
    for j in range(stride + 2 * reach):
        differences = np.uint8(differences | (own[j] ^ above[j]))
    return bool(differences == 0)


@kernel()
def find_runs(values: np.ndarray, words: np.ndarray) -> np.ndarray:
    """Return the runs of one non-zero value in bytes that end in zero; ``words`` views them."""
    runs, count = np.empty((len(values), 2), np.int32), 0
    current, start = np.uint8(0), 0
    for w in range(len(words)):
        if words[w] != np.uint64(current) * np.uint64(0x0101010101010101):
            for i in range(8 * w, 8 * w + 8):
                if values[i] != current:
                    if current:
                        runs[count, 0], runs[count, 1] = start, i
                        count += 1
                    current, start = values[i], i
    return runs[:count]


@kernel()
def without(runs: np.ndarray, others: np.ndarray, shift: int) -> np.ndarray:
    """Return the cells of ``runs`` that are not in ``others`` moved by ``shift``."""
    left, count, first = np.empty((len(runs) + len(others), 2), np.int32), 0, 0
    for i in range(len(runs)):
        start, stop = np.int64(runs[i, 0]), np.int64(runs[i, 1])
        while start < stop:
            while first < len(others) and others[first, 1] + shift <= start:
                first += 1
            end = min(stop, others[first, 0] + shift) if first < len(others) else stop
            if start < end:
                left[count, 0], left[count, 1] = start, end
                count += 1
            start = stop if end == stop else others[first, 1] + shift
    return left[:count]


@kernel()
def cells_of(runs: np.ndarray) -> np.ndarray:
    """List the cells in runs."""
    count = 0
    for i in range(len(runs)):
        count += runs[i, 1] - runs[i, 0]
    cells, count = np.empty(count, np.int32), 0
    for i in range(len(runs)):
        for cell in range(runs[i, 0], runs[i, 1]):
            cells[count] = cell
            count += 1
    return cells


def cell_count(runs: np.ndarray) -> int:
    return int((runs[:, 1] - runs[:, 0]).sum())
