"""The Gram matrix of a large set of centres, at a cost that hardly depends on the radius.

Write G[a, b] for the sum over centres s of x(s + a) x(s + b), with a and b in the square of side
2 reach + 1. Moving a and b together by one cell moves the set of centres, which changes the sum
only along the set's outline. So all of G follows from the outline and from two of its rows, those
of the square's left corners. Such a row is the array's own lag products, which come by FFT, less
the products that start outside the moved set. Nothing is approximated.

``x`` is flat, with rows ``stride`` apart. Missing cells are 0, and so are margins of 2 reach cells
above, below and to the right. The number of rows is a multiple of STRIP_ROWS.
"""

from typing import Any

import numpy as np
import scipy.fft

from gmrfdask._kernels import kernel
from gmrfdask.selection._runs import cell_count, cells_of, without

STRIP_ROWS = 32
_BATCH = 512
_TILE = 72  # columns; not a power of two, so that rows do not compete for the cache
_ONE, _TWO, _THREE = (np.uint64(rows * _TILE) for rows in (1, 2, 3))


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
    """Return the sums of x(t) x(t + h), for dy below ``side`` and circular dx, and the sum of x.

    Only the strips that hold ``used`` rows are read.
    """
    width = x.shape[1] + 2
    tiles = -(-width // _TILE)
    sums, total = _aligned_zeros(tiles * (side + 1) * 2 * _TILE).reshape(tiles, -1), 0.0
    above, previous = np.zeros((STRIP_ROWS, width)), -1
    for strip in np.unique(used // STRIP_ROWS):
        if strip != previous + 1:
            above[:] = 0
        spectra = scipy.fft.rfft(x[strip * STRIP_ROWS : (strip + 1) * STRIP_ROWS]).view(float)
        _add_cross_spectra(spectra, above, sums, side)
        total, above, previous = total + spectra[:, 0].sum(), spectra, strip
    by_lag = sums.reshape(tiles, side + 1, 2, _TILE).transpose(2, 1, 0, 3)
    same, crossed = by_lag.reshape(2, side + 1, -1)[:, :side, :width]
    cross = same[:, ::2] + same[:, 1::2] + 1j * (crossed[:, ::2] - crossed[:, 1::2])
    return scipy.fft.irfft(cross, x.shape[1]), total


@kernel()
def _add_cross_spectra(spectra: np.ndarray, above: np.ndarray, sums: np.ndarray, side: int) -> None:
    """Multiply each row's spectrum with those of the rows above it, a tile of columns at a time.

    Real and imaginary parts stay interleaved; a copy with the two swapped gives the imaginary
    products.
    """
    rows, swapped = np.zeros((side + STRIP_ROWS) * _TILE), np.zeros(STRIP_ROWS * _TILE)
    own = rows[side * _TILE :]
    for tile in range(len(sums)):
        left = np.uint64(tile * _TILE)
        used = np.uint64(min(_TILE, spectra.shape[1] - tile * _TILE))
        for row in range(side):
            for j in range(used):
                rows[np.uint64(row * _TILE) + j] = above[STRIP_ROWS - side + row, left + j]
        for row in range(STRIP_ROWS):
            for j in range(used):
                own[np.uint64(row * _TILE) + j] = spectra[row, left + j]
        for j in range(len(swapped) // 2):
            swapped[2 * j], swapped[2 * j + 1] = own[2 * j + 1], own[2 * j]
        for row in range(0, STRIP_ROWS, 4):
            four, mirrored = own[row * _TILE :], swapped[row * _TILE :]
            for dy in range(0, side, 2):
                higher = rows[(side + row - dy - 1) * _TILE :]
                _add_two_lags(four, mirrored, higher, sums[tile, 2 * dy * _TILE :], used)


@kernel(fastmath={"contract"})
def _add_two_lags(
    own: np.ndarray, swapped: np.ndarray, higher: np.ndarray, into: np.ndarray, used: int
) -> None:
    """The hot loop. Constant, unsigned offsets let the compiler turn it into vector arithmetic."""
    for j in range(used):
        second, third, fourth = j + _ONE, j + _TWO, j + _THREE
        into[j], into[second], into[third], into[fourth] = (
            _add_four(into[j], own, j, higher, second),
            _add_four(into[second], swapped, j, higher, second),
            _add_four(into[third], own, j, higher, j),
            _add_four(into[fourth], swapped, j, higher, j),
        )


@kernel(inline="always")
def _add_four(total: float, a: np.ndarray, i: Any, b: np.ndarray, j: Any) -> float:
    """Add the products of four rows of ``a``, from index i down, with those of ``b``."""
    total = total + a[i] * b[j] + a[i + _ONE] * b[j + _ONE]
    return total + a[i + _TWO] * b[j + _TWO] + a[i + _THREE] * b[j + _THREE]


@kernel()
def _aligned_zeros(size: int) -> np.ndarray:
    """Numba's arrays, unlike NumPy's, start at a multiple of the vector length."""
    return np.zeros(size)


@kernel(fastmath=True)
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
            length = min(int(stop - start), _BATCH - filled)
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


@kernel()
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


@kernel()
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
