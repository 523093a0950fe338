"""The periodogram that a model leads one to expect of a tapered, detrended segment."""

import numpy as np
from scipy import fft

from gmrfdask.fields._circulant import torus_lags
from gmrfdask.fields._stationary import Plane


def expected_periodogram(
    plane: Plane, tapers: tuple[np.ndarray, np.ndarray], terms: int
) -> np.ndarray:
    """Return it in the layout of ``rfft2``, with the first ``terms`` of 1, y and x removed."""
    window = np.outer(*tapers)
    rows, columns = window.shape
    size = 2 * rows, 2 * columns  # on a torus of this size no two lags of the segment coincide
    covariance = plane.at(torus_lags(size[0])[:, None], torus_lags(size[1]))
    pairs = fft.irfft2(np.abs(fft.rfft2(window, size)) ** 2, size)
    expected = fft.rfft2(covariance * pairs).real[::2, ::2]

    y, x = np.indices(window.shape) - (np.array(window.shape)[:, None, None] - 1) / 2
    trends = np.array([each / np.linalg.norm(each) for each in (np.ones_like(y), y, x)])[:terms]
    if terms:
        spread = fft.irfft2(fft.rfft2(trends, size) * fft.rfft2(covariance), size)
        spread = spread[:, :rows, :columns]
        among = np.tensordot(trends, spread, axes=((1, 2), (1, 2)))
        removed, linked = fft.rfft2(window * trends), fft.rfft2(window * spread)
        change = removed.conj() * (np.tensordot(among, removed, axes=1) - 2 * linked)
        expected = expected + change.real.sum(axis=0)
    return expected / (window**2).sum()
