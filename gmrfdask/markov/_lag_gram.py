"""The Gram matrix of a large set of centres, at a cost that hardly depends on the radius.

Write G[a, b] for the sum over centres s of x(s + a) x(s + b), with a and b in the square of side
2 reach + 1. Moving a and b together by one cell moves the set of centres, which changes the sum
only along the set's outline. So all of G follows from the outline and from two of its rows, those
of the square's left corners. Such a row is the array's own lag products, which come by FFT, less
the products that start outside the moved set. Nothing is approximated.

``x`` is flat, with rows ``stride`` apart. Missing cells are 0, and so are margins of 2 reach cells
above, below and to the right. The number of rows is a multiple of STRIP_ROWS.
"""

import numpy as np
import scipy.fft
from numba import njit

from gmrfdask.markov._runs import cell_count, cells_of, without

STRIP_ROWS = 32
_BATCH = 512


def lag_gram_cost(cells: int, centres: np.ndarray, stride: int, reach: int) -> float:
    """Estimate the time of ``lag_gram``, in the units of ``direct_cost``."""
    square = (2 * reach + 1) ** 2
    tops = cell_count(without(centres, centres, stride))
    return 3e5 + cells * (3 + reach / 3) + square * (len(centres) * (4 + square / 16) + 5 * tops)


def lag_gram(
    x: np.ndarray, stride: int, observed: np.ndarray, centres: np.ndarray, offsets: np.ndarray
) -> np.ndarray:
    """Sum z z' over runs of centres, where z = (1, x(s), x(s + k) + x(s - k) for each offset k)."""
    reach = int(np.abs(offsets).max())
    side = 2 * reach + 1
    # The last column stands for the constant, so that the same steps give the first moments.
    corner_rows = np.empty((2, side * side + 1))
    products, total = _lag_products(
        x.reshape(-1, stride), np.unique(observed[:, 0] // stride), side
    )
    # Looking up and to the right is looking down and to the left, from the other end.
    downward, upward = products[:, :side], products[::-1, -np.arange(side)]
    for i, (top, lags) in enumerate([(0, downward), (1 - side, upward)]):
        outside = without(observed, centres, (-reach - top) * stride - reach)
        ring = _run_products(x, outside, top * stride, stride, side)
        corner_rows[i] = np.append(lags, total) - ring

    def outline(cells: np.ndarray, rows: slice) -> np.ndarray:
        sums, windows = 0.0, np.ones((_BATCH, side * side + 1))
        for start in range(0, len(cells), _BATCH):
            batch = _windows(x, cells[start : start + _BATCH], stride, reach, windows)
            sums += (batch if rows == every else batch[:, rows].copy()).T @ batch
        return np.asarray(sums)

    every, left_column = slice(None), slice(0, side * side, side)
    square = _walk(
        corner_rows,
        outline(cells_of(without(centres, centres, stride)), left_column),
        outline(cells_of(without(centres, centres, -stride)), left_column),
        outline(centres[:, 0].copy(), every),
        outline(centres[:, 1] - 1, every),
        side,
    )
    square[-1, -1] = cell_count(centres)
    middle, moves = side * side // 2, offsets @ [side, 1]
    for _ in range(2):
        square = np.vstack(
            [square[[-1, middle]], square[middle + moves] + square[middle - moves]]
        ).T
    return square


def _lag_products(x: np.ndarray, used: np.ndarray, side: int) -> tuple[np.ndarray, float]:
    """Return the sums of x(t) x(t + h), for dy below ``side`` and circular dx, and the sum of x."""
    bins = x.shape[1] // 2 + 1
    recent = np.zeros((STRIP_ROWS + side - 1, 2 * bins))
    sums, total, previous = np.zeros((2, side, 2 * bins)), 0.0, -1
    for strip in np.unique(used // STRIP_ROWS):
        if strip != previous + 1:
            recent[:] = 0
        spectra = scipy.fft.rfft(x[strip * STRIP_ROWS : (strip + 1) * STRIP_ROWS]).view(float)
        _add_cross_spectra(spectra, recent, (strip * STRIP_ROWS) % len(recent), sums)
        total, previous = total + spectra[:, 0].sum(), strip
    cross = sums[0, :, ::2] + sums[0, :, 1::2] + 1j * (sums[1, :, ::2] - sums[1, :, 1::2])
    return scipy.fft.irfft(cross, x.shape[1]), total


@njit(nogil=True, cache=True, fastmath=True)
def _add_cross_spectra(
    spectra: np.ndarray, recent: np.ndarray, first: int, sums: np.ndarray
) -> None:
    """Multiply each row's spectrum with those of the rows above it.

    ``recent`` is a ring of the latest rows. Real and imaginary parts stay interleaved, and eight
    rows go at once, so that the loops are plain vector arithmetic with few stores.
    """
    side, ring, width = sums.shape[1], len(recent), sums.shape[2]
    swapped = np.empty((8, 256))
    for left in range(0, width, 256):
        n = min(256, width - left)
        for row in range(0, len(spectra), 8):
            at = first + row + ring
            for i in range(8):
                source, kept, other = (
                    spectra[row + i, left:],
                    recent[(at + i) % ring, left:],
                    swapped[i],
                )
                for j in range(n // 2):
                    real, imaginary = source[2 * j], source[2 * j + 1]
                    kept[2 * j], kept[2 * j + 1] = real, imaginary
                    other[2 * j], other[2 * j + 1] = imaginary, real
            for part in range(2):
                u = swapped if part else spectra[row : row + 8]
                at_u = 0 if part else left
                u0, u1, u2, u3 = u[0, at_u:], u[1, at_u:], u[2, at_u:], u[3, at_u:]
                u4, u5, u6, u7 = u[4, at_u:], u[5, at_u:], u[6, at_u:], u[7, at_u:]
                for dy in range(side):
                    up, into = at - dy, sums[part, dy, left:]
                    v0, v1 = recent[up % ring, left:], recent[(up + 1) % ring, left:]
                    v2, v3 = recent[(up + 2) % ring, left:], recent[(up + 3) % ring, left:]
                    v4, v5 = recent[(up + 4) % ring, left:], recent[(up + 5) % ring, left:]
                    v6, v7 = recent[(up + 6) % ring, left:], recent[(up + 7) % ring, left:]
                    for j in range(n):
                        upper = u0[j] * v0[j] + u1[j] * v1[j] + u2[j] * v2[j] + u3[j] * v3[j]
                        lower = u4[j] * v4[j] + u5[j] * v5[j] + u6[j] * v6[j] + u7[j] * v7[j]
                        into[j] += upper + lower


@njit(nogil=True, cache=True, fastmath=True)
def _run_products(x: np.ndarray, runs: np.ndarray, top: int, stride: int, side: int) -> np.ndarray:
    """Sum x(t) times the square whose corner is at t + ``top``, and x(t) itself, over runs.

    Most runs are short, so their surroundings are first packed side by side into long rows.
    """
    sums = np.zeros(side * side + 1)
    packed, weights = np.zeros((side, _BATCH + 2 * side)), np.zeros(_BATCH + 2 * side)
    filled = 0
    for i in range(len(runs)):
        start, stop = np.int64(runs[i, 0]), np.int64(runs[i, 1])
        while start < stop:
            length = min(stop - start, _BATCH - filled)
            for dy in range(side):
                source, into = x[start + top + dy * stride :], packed[dy, filled:]
                for j in range(length + side - 1):
                    into[j] = source[j]
            for j in range(length):
                weights[filled + j] = x[start + j]
            start, filled = start + length, filled + length + side - 1
            if filled >= _BATCH or (start == stop and i == len(runs) - 1):
                for lag in range(side * side):
                    moved, total = packed[lag // side, lag % side :], 0.0
                    for j in range(filled):
                        total += weights[j] * moved[j]
                    sums[lag] += total
                for j in range(filled):
                    sums[-1] += weights[j]
                weights[:], filled = 0.0, 0
    return sums


@njit(nogil=True, cache=True)
def _windows(
    x: np.ndarray, cells: np.ndarray, stride: int, reach: int, windows: np.ndarray
) -> np.ndarray:
    side = 2 * reach + 1
    for i in range(len(cells)):
        for dy in range(side):
            source, into = x[cells[i] + (dy - reach) * stride - reach :], windows[i, dy * side :]
            for dx in range(side):
                into[dx] = source[dx]
    return windows[: len(cells)]


@njit(nogil=True, cache=True)
def _walk(
    corner_rows: np.ndarray,
    tops: np.ndarray,
    bottoms: np.ndarray,
    lefts: np.ndarray,
    rights: np.ndarray,
    side: int,
) -> np.ndarray:
    """Fill G from its corner rows: along the square's left column, then to the right.

    The other arguments sum the same products over the four sides of the outline.
    """
    one = side * side
    gram = np.zeros((one + 1, one + 1))
    for b in range(one + 1):
        gram[0, b], gram[one - side, b] = corner_rows[0, b], corner_rows[1, b]
    for y in range(1, side - 1):
        a = y * side
        gram[a, one] = gram[a - side, one] + bottoms[y, one] - tops[y - 1, one]
        for b in range(a, one):
            gram[a, b] = gram[a - side, b - side] + bottoms[y, b] - tops[y - 1, b - side]
    for y in range(side - 2, 0, -1):
        a = y * side
        for b in range(a):
            gram[a, b] = gram[a + side, b + side] + tops[y, b] - bottoms[y + 1, b + side]
    for column in range(side):
        for a in range(column, one, side):
            for b in range(one + 1):
                if b == one or b % side >= column:
                    if column:
                        before = b if b == one else b - 1
                        gram[a, b] = gram[a - 1, before] + rights[a, b] - lefts[a - 1, before]
                    gram[b, a] = gram[a, b]
    return gram
