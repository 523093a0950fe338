"""The sums of x(t) x(t + h) over a whole layout, for short lags h.

Lags down the columns come from FFTs of overlapping bands of rows, less those of the overlaps. The
few lags along the rows are products of the spectra, summed directly. A transform combines whole
rows, so it needs no shuffling, and its result is left in bit-reversed order. The left and right
halves of the rows go through together, as real and imaginary parts. In all, this takes half the
time of a library's FFT.
"""

from collections import defaultdict
from functools import cache

import numpy as np

from gmrfdask._kernels import kernel
from gmrfdask.linalg._paired_fft import bit_reversal, twiddles
from gmrfdask.selection.sums._layout import Layout
from gmrfdask.selection.sums._vectors import (
    LANES,
    add_conjugate_product,
    add_product,
    add_totals,
    aligned,
    butterfly,
    item,
    load,
    quad_of,
    rotated,
    store,
)

_LENGTHS = (1024, 256, 64)  # powers of four; the last holds twice the longest lag
_PANEL = 256  # columns at a time: narrower panels overlap more, and wider ones leave the cache


def lag_products(layout: Layout) -> tuple[np.ndarray, float]:
    """Return the sums by (dy, dx), with dx >= 0, to twice the reach; and the sum of x."""
    longest, stride = 2 * layout.reach, layout.stride
    half = -(-layout.shape[2] // (2 * LANES)) * LANES
    lags = -(-longest // LANES) * LANES
    pitch = ((_PANEL + lags) // 8 + 1 | 1) * 8  # an odd number of cache lines: rows do not compete
    products, total = np.zeros((2 * longest + 1, lags + 1)), 0.0
    room = aligned("spectra", 2 * _LENGTHS[0] * pitch)
    for (length, sign), bands in _bands(layout).items():
        turns, back = _tables(length, longest)
        sums = np.zeros((length, 2 * lags + LANES))
        for top, rows in bands:
            band = top * stride, rows, stride, half
            _add_spectra(layout.x, *band, pitch, lags, turns, room, sums.ravel())
        real, imaginary = sums[:, LANES:].reshape(length, -1, 2, LANES).transpose(2, 0, 1, 3)
        products[:, 0] += sign * back.real @ sums[:, :2].sum(axis=1)
        products[:, 1:] += sign * (back @ (real + 1j * imaginary).reshape(length, lags)).real
        total += sign * sums[0, 2:LANES].sum()
    return products, total


def _bands(layout: Layout) -> dict[tuple[int, int], list[tuple[int, int]]]:
    """Return the top and the rows of each band, by the length of its transform and its sign."""
    longest, bands = 2 * layout.reach, defaultdict(list)
    used = np.flatnonzero(layout.observed.view(bool).reshape(-1, layout.stride).any(axis=1))
    top, bottom = int(used[0]), int(used[-1]) + 1
    while True:
        # A band that is two thirds full is cheaper than shorter ones with their overlaps.
        length = next((n for n in _LENGTHS if bottom - top > n * 2 // 3), _LENGTHS[-1])
        rows = min(length - longest, bottom - top)
        bands[length, 1].append((top, rows))
        if top + rows == bottom:
            return bands
        top += rows - longest
        bands[_LENGTHS[-1], -1].append((top, longest))


@cache
def _tables(length: int, longest: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the twiddles, and the inverse transform to the lags from 0 up and from below 0."""
    phases = np.outer(np.r_[0 : longest + 1, -longest:0], bit_reversal(length)) % length
    return twiddles(length, np.dtype(float)).ravel(), np.exp(2j * np.pi * phases / length) / length


@kernel(_nrt=False)
def _add_spectra(
    x: np.ndarray,
    first: int,
    rows: int,
    stride: int,
    half: int,
    pitch: int,
    lags: int,
    turns: np.ndarray,
    spectra: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Transform a band, a panel at a time, and add each frequency's sums along the rows.

    For each, ``sums`` has the squares of the real and the imaginary parts, their totals, and then
    for each four lags from 1 on the real and the imaginary parts of the products.
    """
    length, zero = len(turns) // 2, quad_of(0.0)
    for left in range(0, half, _PANEL):
        width = min(_PANEL, half - left)
        for leaf in range(0, length, 4):
            # Decimation in frequency, depth first, so that most steps work in the cache.
            span = length
            while span >= 4:
                quarter, pace = span // 4, length // span
                for k in range(0 if leaf % span else quarter):
                    a, apart = 2 * pitch * (leaf + k), 2 * pitch * quarter
                    b, c, d = a + apart, a + 2 * apart, a + 3 * apart
                    source, p, q, r, s, imaginary = spectra, a, b, c, d, pitch
                    if span == length:  # rows below the band are read from the blank margin
                        source, imaginary, p = x, half, first + k * stride + left
                        q = p + quarter * stride if k + quarter < rows else 0
                        r = p + 2 * quarter * stride if k + 2 * quarter < rows else 0
                        s = p + 3 * quarter * stride if k + 3 * quarter < rows else 0
                        p = p if k < rows else 0
                    c1, s1 = item(turns, k * pace), item(turns, length + k * pace)
                    c2, s2 = item(turns, 2 * k * pace), item(turns, length + 2 * k * pace)
                    c3, s3 = item(turns, 3 * k * pace), item(turns, length + 3 * k * pace)
                    for j in range(0, width + lags, LANES):
                        i = j + imaginary
                        er, mr = butterfly(load(source, p + j), load(source, r + j))
                        ei, mi = butterfly(load(source, p + i), load(source, r + i))
                        fr, ni = butterfly(load(source, q + j), load(source, s + j))
                        fi, nr = butterfly(load(source, q + i), load(source, s + i))
                        ar, br = butterfly(er, fr)
                        ai, bi = butterfly(ei, fi)
                        cr, dr = butterfly(mr, nr)
                        di, ci = butterfly(mi, ni)
                        br, bi = rotated(br, bi, c2, s2)
                        cr, ci = rotated(cr, ci, c1, s1)
                        dr, di = rotated(dr, di, c3, s3)
                        i = j + pitch
                        store(spectra, a + j, ar)
                        store(spectra, a + i, ai)
                        store(spectra, b + j, br)
                        store(spectra, b + i, bi)
                        store(spectra, c + j, cr)
                        store(spectra, c + i, ci)
                        store(spectra, d + j, dr)
                        store(spectra, d + i, di)
                span = quarter

            for row in range(leaf, leaf + 4):
                start, into = 2 * pitch * row, row * (2 * lags + LANES)
                r0 = r1 = r2 = r3 = zero
                for j in range(start, start + width, LANES):
                    ar, ai = load(spectra, j), load(spectra, j + pitch)
                    r0, r1 = add_product(r0, ar, ar), add_product(r1, ai, ai)
                    r2, r3 = butterfly(r2, ar)[0], butterfly(r3, ai)[0]
                add_totals(sums, into, r0, r1, r2, r3)
                for lag in range(0, lags, LANES):
                    r0 = r1 = r2 = r3 = i0 = i1 = i2 = i3 = zero
                    for j in range(start, start + width, LANES):
                        ar, ai, i = load(spectra, j), load(spectra, j + pitch), j + lag
                        r0, i0 = add_conjugate_product(
                            r0, i0, ar, ai, load(spectra, i + 1), load(spectra, i + pitch + 1)
                        )
                        r1, i1 = add_conjugate_product(
                            r1, i1, ar, ai, load(spectra, i + 2), load(spectra, i + pitch + 2)
                        )
                        r2, i2 = add_conjugate_product(
                            r2, i2, ar, ai, load(spectra, i + 3), load(spectra, i + pitch + 3)
                        )
                        r3, i3 = add_conjugate_product(
                            r3, i3, ar, ai, load(spectra, i + 4), load(spectra, i + pitch + 4)
                        )
                    add_totals(sums, into + 2 * lag + LANES, r0, r1, r2, r3)
                    add_totals(sums, into + 2 * lag + 2 * LANES, i0, i1, i2, i3)
