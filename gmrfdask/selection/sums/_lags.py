"""The sums of x(t) x(t + h) over a whole layout, for short lags h, from the spectra of its rows."""

import numpy as np

from gmrfdask._kernels import kernel
from gmrfdask.selection.sums._layout import Layout
from gmrfdask.selection.sums._vectors import (
    LANES,
    add_product,
    aligned,
    load,
    prefetch,
    store,
    swap_pairs,
)

_STRIP_CELLS, _FEWEST_ROWS = 2**17, 64  # a strip's spectra stay in the cache
_LAGS_AT_ONCE = 4


def lag_products(layout: Layout) -> tuple[np.ndarray, float]:
    """Return the sums for dy up to twice the reach and for every circular dx, and the sum of x."""
    stride, side = layout.stride, 2 * layout.reach + 1
    lags = -(-side // _LAGS_AT_ONCE) * _LAGS_AT_ONCE
    width = ((stride + 9) // 8 | 1) * 8  # an odd number of cache lines, so that rows do not compete
    x, observed = layout.x.reshape(-1, stride), layout.observed.reshape(-1, stride)
    height = min(len(x), max(_FEWEST_ROWS, _STRIP_CELLS // stride))
    spectra = aligned("row spectra", (lags + height) * width).reshape(-1, width)
    sums = aligned("cross spectra", lags * 2 * width)
    spectra[:lags], spectra[:, stride:], sums[:], total = 0, 0, 0, 0.0
    for top in range(0, len(x), height):
        if not observed[top : top + height].view(bool).any():
            spectra[:lags] = 0
            continue
        strip = x[top : top + height]
        own = spectra[lags : lags + len(strip)]
        np.fft.rfft(strip, out=own.view(complex)[:, : stride // 2 + 1])
        _add_cross_spectra(spectra.ravel(), len(strip), width, lags, sums)
        total += own[:, 0].sum()
        spectra[lags - side : lags] = spectra[-side:]
    by_lag = sums.reshape(-1, lags, 2, LANES)[:, :side].transpose(2, 1, 0, 3)
    cross = aligned("lag spectra", side * width).view(complex).reshape(side, -1, LANES // 2)
    np.add(by_lag[0, ..., ::2], by_lag[0, ..., 1::2], out=cross.real)
    np.subtract(by_lag[1, ..., ::2], by_lag[1, ..., 1::2], out=cross.imag)
    products = spectra[:side, :stride]
    return np.fft.irfft(cross.reshape(side, -1), stride, out=products), total


@kernel(_nrt=False)
def _add_cross_spectra(
    spectra: np.ndarray, rows: int, width: int, lags: int, sums: np.ndarray
) -> None:
    """Multiply the spectra that follow the first ``lags`` with those above them.

    Real and imaginary parts stay interleaved; swapping the two gives the imaginary products.
    """
    for column in range(0, width, LANES):
        for dy in range(0, lags, _LAGS_AT_ONCE):
            at = 2 * (column * lags + dy * LANES)
            a0, b0, a1, b1 = (
                load(sums, at),
                load(sums, at + 4),
                load(sums, at + 8),
                load(sums, at + 12),
            )
            a2, b2, a3, b3 = (
                load(sums, at + 16),
                load(sums, at + 20),
                load(sums, at + 24),
                load(sums, at + 28),
            )
            higher = (lags - dy) * width + column
            z1, z2, z3 = (
                load(spectra, higher - width),
                load(spectra, higher - 2 * width),
                load(spectra, higher - 3 * width),
            )
            for _ in range(rows):
                own, z0 = load(spectra, higher + dy * width), load(spectra, higher)
                prefetch(spectra, higher + 4 * LANES)
                swapped = swap_pairs(own)
                a0, b0 = add_product(a0, own, z0), add_product(b0, swapped, z0)
                a1, b1 = add_product(a1, own, z1), add_product(b1, swapped, z1)
                a2, b2 = add_product(a2, own, z2), add_product(b2, swapped, z2)
                a3, b3 = add_product(a3, own, z3), add_product(b3, swapped, z3)
                z1, z2, z3, higher = z0, z1, z2, higher + width
            store(sums, at, a0)
            store(sums, at + 4, b0)
            store(sums, at + 8, a1)
            store(sums, at + 12, b1)
            store(sums, at + 16, a2)
            store(sums, at + 20, b2)
            store(sums, at + 24, a3)
            store(sums, at + 28, b3)
