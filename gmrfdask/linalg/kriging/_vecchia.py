"""Vecchia's approximation: each cell is conditioned on a few earlier ones.

A covariance is a table [dy, columns - 1 + dx], dy >= 0. Cells have keys such that the covariance
of two is ``by_key(table)[abs(one key - the other)]``.
"""

from __future__ import annotations

import numpy as np

from gmrfdask._kernels import kernel

# A pivot is never less than this share of the variance, which is what rounding leaves of it.
_LEAST_PIVOT = 1e-14


def by_key(table: np.ndarray) -> np.ndarray:
    """Return a table as a function of the difference between two keys."""
    return table.ravel()[table.shape[1] // 2 :]


def keys_of(rows: np.ndarray, columns: np.ndarray, table_width: int) -> np.ndarray:
    """Return the keys of cells."""
    return rows.astype(np.int64) * table_width + columns


@kernel(fastmath=True, error_model="numpy")
def _condition(
    members: np.ndarray,
    keys: np.ndarray,
    covariance: np.ndarray,
    noise: np.ndarray,
    factor: np.ndarray,
    weights: np.ndarray,
) -> int:
    """Find the Cholesky factor of a set's covariance, with its diagonal inverted, and the last
    row of its inverse. Return the slot of the set's first member."""
    size, first = len(members), 0
    while members[first] < 0:
        first += 1
    for j in range(first, size):
        key = keys[members[j]]
        for i in range(j, size):
            total = covariance[abs(keys[members[i]] - key)]
            for k in range(first, j):
                total -= factor[i, k] * factor[j, k]
            if i == j:
                total = max(total + noise[members[j]], _LEAST_PIVOT * covariance[0])
                factor[j, j] = 1 / np.sqrt(total)
            else:
                factor[i, j] = total * factor[j, j]
    weights[:] = 0.0
    weights[size - 1] = 1.0
    for i in range(size - 1, first - 1, -1):
        weights[i] *= factor[i, i]
        for k in range(first, i):
            weights[k] -= factor[i, k] * weights[i]
    return first


@kernel()
def whitening_weights(
    sets: np.ndarray, keys: np.ndarray, covariance: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Return the weights that turn each set into its last member's standardised innovation.

    ``noise`` is a further variance for each cell.
    """
    count, size = sets.shape
    weights, factor = np.empty((count, size)), np.empty((size, size))
    for n in range(count):
        # Away from gaps, every second cell along a row has the same pattern of neighbours.
        same = n >= 2 and sets[n, 0] >= 0 and sets[n - 2, 0] >= 0
        slot = 0
        while same and slot < size:
            one, other = sets[n, slot], sets[n - 2, slot]
            shift = keys[sets[n, 0]] - keys[sets[n - 2, 0]]
            same = keys[one] - keys[other] == shift and noise[one] == noise[other]
            slot += 1
        if same:
            for slot in range(size):
                weights[n, slot] = weights[n - 2, slot]
        else:
            _condition(sets[n], keys, covariance, noise, factor, weights[n])
    return weights


@kernel(fastmath=True)
def innovation_slopes(
    sets: np.ndarray,
    keys: np.ndarray,
    covariance: np.ndarray,
    values: np.ndarray,
    slots: np.ndarray,
    slopes: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the derivatives (set, parameter) of the log of each conditional variance, and of each
    conditional mean in its standard deviations.

    ``slopes[slots[difference of keys]]`` are the covariance's derivatives.
    """
    count, size = sets.shape
    of_variance = np.zeros((count, slopes.shape[1]))
    of_mean = np.zeros((count, slopes.shape[1]))
    factor, u, v = np.empty((size, size)), np.empty(size), np.zeros(size)
    noise = np.zeros(len(keys))
    for n in range(count):
        members = sets[n]
        first = _condition(members, keys, covariance, noise, factor, u)
        for i in range(first, size - 1):  # v solves the neighbours' covariance for their values
            total = values[members[i]]
            for k in range(first, i):
                total -= factor[i, k] * v[k]
            v[i] = total * factor[i, i]
        for i in range(size - 2, first - 1, -1):
            v[i] *= factor[i, i]
            for k in range(first, i):
                v[k] -= factor[i, k] * v[i]
        for i in range(first, size):
            for j in range(first, i + 1):
                slot = slots[abs(keys[members[i]] - keys[members[j]])]
                share = 0.5 if i == j else 1.0
                square, cross = 2 * share * u[i] * u[j], share * (u[i] * v[j] + u[j] * v[i])
                for p in range(slopes.shape[1]):
                    of_variance[n, p] += square * slopes[slot, p]
                    of_mean[n, p] += cross * slopes[slot, p]
    return of_variance, of_mean
