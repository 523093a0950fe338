"""Vecchia's approximation: each cell is conditioned on a few earlier ones.

A covariance is a table [dy, columns - 1 + dx], dy >= 0. Cells have keys such that the covariance
of two is ``by_key(table)[abs(one key - the other)]``.
"""

from __future__ import annotations

import math

import numpy as np

from gmrfdask._kernels import kernel, subkernel

# A pivot is never less than this share of the variance, which is what rounding leaves of it.
_LEAST_PIVOT = 1e-14
# Sets are factored this many at a time, side by side, so that the innermost loops are vectors.
_LANES = 16


def by_key(table: np.ndarray) -> np.ndarray:
    """Return a table as a function of the difference between two keys."""
    return table.ravel()[table.shape[1] // 2 :]


def keys_of(rows: np.ndarray, columns: np.ndarray, table_width: int) -> np.ndarray:
    """Return the keys of cells."""
    return rows.astype(np.int64) * table_width + columns


@subkernel(fastmath=True, error_model="numpy")
def _condition(
    sets: np.ndarray,
    lanes: np.ndarray,
    keys: np.ndarray,
    covariance: np.ndarray,
    noise: np.ndarray,
    factor: np.ndarray,
    weights: np.ndarray,
    own: np.ndarray,
    total: np.ndarray,
) -> None:
    """For the set in each lane, find the Cholesky factor of its covariance, with the diagonal
    inverted, and the last row of its inverse. A member that is lacking stands alone."""
    size = sets.shape[1]
    for lane in range(_LANES):
        members, first = sets[lanes[lane]], 0
        for i in range(size):
            first += members[i] < 0
            own[i] = keys[members[i]]
            for j in range(first):
                factor[i, j, lane] = 0.0
            for j in range(first, i):
                factor[i, j, lane] = covariance[np.uint64(abs(own[i] - own[j]))]
            factor[i, i, lane] = covariance[0] + noise[members[i]]
    for j in range(size):
        for i in range(j, size):
            for lane in range(_LANES):
                total[lane] = factor[i, j, lane]
            for k in range(j):
                for lane in range(_LANES):
                    total[lane] -= factor[i, k, lane] * factor[j, k, lane]
            if i == j:
                for lane in range(_LANES):
                    factor[j, j, lane] = 1 / math.sqrt(
                        max(total[lane], _LEAST_PIVOT * covariance[0])
                    )
            else:
                for lane in range(_LANES):
                    factor[i, j, lane] = total[lane] * factor[j, j, lane]
    for i in range(size):
        for lane in range(_LANES):
            weights[i, lane] = i == size - 1
    _solve_upper(factor, weights, size, total)


@subkernel(fastmath=True, error_model="numpy")
def _solve_upper(factor: np.ndarray, values: np.ndarray, size: int, solved: np.ndarray) -> None:
    for i in range(size - 1, -1, -1):
        for lane in range(_LANES):
            values[i, lane] = solved[lane] = values[i, lane] * factor[i, i, lane]
        for k in range(i):
            for lane in range(_LANES):
                values[k, lane] -= factor[i, k, lane] * solved[lane]


def _work_arrays(size: int) -> tuple[np.ndarray, ...]:
    """Return room for the lanes' sets, factors and weights, one set's keys, and a sum a lane."""
    lanes, own = np.zeros(_LANES, np.int64), np.empty(size, np.int64)
    return lanes, np.empty((size, size, _LANES)), np.empty((size, _LANES)), own, np.empty(_LANES)


def whitening_weights(
    sets: np.ndarray, keys: np.ndarray, covariance: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Return the weights that turn each set into its last member's standardised innovation.

    ``noise`` is a further variance for each cell.
    """
    weights, repeats = np.empty(sets.shape), np.zeros(len(sets), bool)
    _whiten(sets, keys, covariance, noise, *_work_arrays(sets.shape[1]), repeats, weights)
    return weights


@kernel(fastmath=True, error_model="numpy")
def _whiten(
    sets: np.ndarray,
    keys: np.ndarray,
    covariance: np.ndarray,
    noise: np.ndarray,
    lanes: np.ndarray,
    factor: np.ndarray,
    found: np.ndarray,
    own: np.ndarray,
    total: np.ndarray,
    repeats: np.ndarray,
    weights: np.ndarray,
) -> None:
    (count, size), used = sets.shape, 0
    for n in range(count):
        # Away from gaps, every second cell along a row has the same pattern of neighbours.
        same, slot = n >= 2 and sets[n, 0] >= 0 and sets[n - 2, 0] >= 0, 0
        while same and slot < size:
            one, other = sets[n, slot], sets[n - 2, slot]
            shift = keys[sets[n, 0]] - keys[sets[n - 2, 0]]
            same = keys[one] - keys[other] == shift and noise[one] == noise[other]
            slot += 1
        repeats[n], lanes[used] = same, n
        used += not same
        if used == _LANES or n == count - 1:
            _condition(sets, lanes, keys, covariance, noise, factor, found, own, total)
            for lane in range(used):
                for slot in range(size):
                    weights[lanes[lane], slot] = found[slot, lane]
            used = 0
    for n in range(count):
        for slot in range(size * repeats[n]):
            weights[n, slot] = weights[n - 2, slot]


def innovation_slopes(
    sets: np.ndarray,
    keys: np.ndarray,
    covariance: np.ndarray,
    values: np.ndarray,
    slots: np.ndarray,
    slopes: np.ndarray,
) -> np.ndarray:
    """Return (set, 2, parameter): the derivatives of the log of each conditional variance, and of
    each conditional mean in its standard deviations.

    ``slopes[slots[difference of keys]]`` are the covariance's derivatives, in fours.
    """
    count, size = sets.shape
    found, noise = np.empty((count, 2, slopes.shape[1])), np.zeros(len(keys))
    pairs = np.empty(size**2, np.uint64), np.empty((size**2, 2))
    work = *_work_arrays(size), np.zeros((size, _LANES)), *pairs
    _differentiate(sets, keys, covariance, noise, values, slots, slopes, *work, found)
    return found


@kernel(fastmath=True, error_model="numpy")
def _differentiate(
    sets: np.ndarray,
    keys: np.ndarray,
    covariance: np.ndarray,
    noise: np.ndarray,
    values: np.ndarray,
    slots: np.ndarray,
    slopes: np.ndarray,
    lanes: np.ndarray,
    factor: np.ndarray,
    u: np.ndarray,
    own: np.ndarray,
    total: np.ndarray,
    v: np.ndarray,
    lags: np.ndarray,
    products: np.ndarray,
    found: np.ndarray,
) -> None:
    count, size = sets.shape
    for start in range(0, count, _LANES):
        for lane in range(_LANES):
            lanes[lane] = min(start + lane, count - 1)
        _condition(sets, lanes, keys, covariance, noise, factor, u, own, total)
        for i in range(size - 1):  # v solves the neighbours' covariance for their values
            for lane in range(_LANES):
                v[i, lane] = values[sets[lanes[lane], i]] * (sets[lanes[lane], i] >= 0)
            for k in range(i):
                for lane in range(_LANES):
                    v[i, lane] -= factor[i, k, lane] * v[k, lane]
            for lane in range(_LANES):
                v[i, lane] *= factor[i, i, lane]
        _solve_upper(factor, v, size - 1, total)
        for lane in range(_LANES):
            members, first, pairs = sets[lanes[lane]], 0, 0
            for i in range(size):
                first += members[i] < 0
                own[i], ui, vi = keys[members[i]], u[i, lane], v[i, lane]
                for j in range(first, i + 1):
                    lags[pairs] = slots[np.uint64(abs(own[i] - own[j]))]
                    share = 0.5 if i == j else 1.0
                    products[pairs, 0] = 2 * share * ui * u[j, lane]
                    products[pairs, 1] = share * (ui * v[j, lane] + vi * u[j, lane])
                    pairs += 1
            _add_slopes(lags[:pairs], products, slopes, found[lanes[lane]])


@subkernel(fastmath=True, error_model="numpy")
def _add_slopes(lags: np.ndarray, weights: np.ndarray, slopes: np.ndarray, out: np.ndarray) -> None:
    """Put ``weights.T @ slopes[lags]`` into ``out``, with the sums in registers."""
    for four in range(slopes.shape[1] // 4):
        p = 4 * four
        a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = 0.0
        for pair in range(len(lags)):
            row, a, b = lags[pair], weights[pair, 0], weights[pair, 1]
            s0, s1 = slopes[row, p], slopes[row, p + 1]
            s2, s3 = slopes[row, p + 2], slopes[row, p + 3]
            a0, a1, a2, a3 = a0 + a * s0, a1 + a * s1, a2 + a * s2, a3 + a * s3
            b0, b1, b2, b3 = b0 + b * s0, b1 + b * s1, b2 + b * s2, b3 + b * s3
        out[0, p], out[0, p + 1], out[0, p + 2], out[0, p + 3] = a0, a1, a2, a3
        out[1, p], out[1, p + 1], out[1, p + 2], out[1, p + 3] = b0, b1, b2, b3
