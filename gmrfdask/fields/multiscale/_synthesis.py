"""A sum of GMRFs drawn at any place of the unbounded lattice.

The spectrum is split into bands. Each band is white noise, fixed by position, that is filtered on a
lattice four times as coarse as the last one's, and interpolated. So any part of a field can be
drawn alone, at a cost that does not grow with the longest scale.
"""

from __future__ import annotations

from functools import lru_cache, partial

import numpy as np
from scipy import fft, sparse
from scipy.interpolate import BSpline

from gmrfdask.engine._replicates import generator
from gmrfdask.fields._convolution import Streams, _white_noise
from gmrfdask.fields.multiscale._scales import ScaleSum

Span = tuple[int, int]

_RATIO = 4
_RADIUS = 40
# Radians a step. The next band is then over by a quarter of its own sampling frequency, where
# cubic splines are accurate, and the filter has died within the radius.
_CUTOFF = 0.17
_CHECKED_LAG = 64
_MOST_NODES = 64  # a band with more along a frame averages to nothing over it
_SEPTIC = BSpline.basis_element(np.arange(-4, 5), extrapolate=False)


def spline_basis(span: Span, spacing: int) -> tuple[sparse.csr_array, int]:
    """Return cubic B-splines (cell, node) for a run of cells, and the number of the first node.

    Node k is at the centre of the cells from k * spacing up to (k + 1) * spacing.
    """
    place = (np.arange(*span) + 0.5) / spacing - 0.5
    nodes = np.floor(place).astype(int)[:, None] + np.arange(-1, 3)
    gap = np.abs(place[:, None] - nodes)
    weights = ((2 - gap) ** 3 - 4 * np.maximum(1 - gap, 0) ** 3) / 6
    first, starts = int(nodes[0, 0]), np.arange(0, nodes.size + 1, 4)
    return sparse.csr_array((weights.ravel(), (nodes - first).ravel(), starts)), first


def spline_gain(wy: np.ndarray, wx: np.ndarray) -> np.ndarray:
    """Return what interpolation by those splines leaves of a wave, at radians a node."""
    return (np.sinc(wy / (2 * np.pi)) * np.sinc(wx / (2 * np.pi))) ** 4


@lru_cache(maxsize=4)
def band_filters(field: ScaleSum) -> list[np.ndarray]:
    """Return the kernel of each band, from fine to coarse."""
    longest = max((each.scale for each in field.scales), default=0.0)
    bands = 1
    while longest > _RATIO**bands:
        bands += 1
    side, lags = 4 * _RADIUS, np.arange(-_RADIUS, _RADIUS + 1)
    wy, wx = 2 * np.pi * fft.fftfreq(side)[:, None], 2 * np.pi * fft.rfftfreq(side)
    taper = np.sin(np.pi / 2 * np.minimum(1, 2 - 2 * np.abs(lags) / (_RADIUS + 1))) ** 2

    def above(cutoff: float) -> np.ndarray:
        return np.expm1(-(wy**2 + wx**2) / cutoff**2) ** 4

    filters = []
    for band in range(bands):
        spacing = _RATIO**band
        passed = above(_CUTOFF) if band < bands - 1 else 1.0
        passed = passed - above(_RATIO * _CUTOFF) * (band > 0)
        gain = np.sqrt(field.spectrum(wy / spacing, wx / spacing) * passed) / spacing
        kernel = fft.irfft2(gain / spline_gain(wy, wx) if band else gain, (side, side))
        filters.append(kernel[np.ix_(lags, lags)] * taper * taper[:, None])
    return filters


def _filtered(values: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """Convolve, keeping the cells where the whole kernel fits."""
    (rows, columns), torus = values.shape, [fft.next_fast_len(n, real=True) for n in values.shape]
    waves = fft.rfft2(values, torus) * fft.rfft2(kernel, torus)
    return fft.irfft2(waves, torus)[2 * _RADIUS : rows, 2 * _RADIUS : columns]


def covariance_error(field: ScaleSum) -> float:
    """Return the largest difference between the draws' covariance and the model's, over lags of up
    to 64 cells and as a share of the variance."""
    lags, drawn = np.arange(-_CHECKED_LAG, _CHECKED_LAG + 1), np.zeros(1)
    for band, kernel in enumerate(band_filters(field)):
        between_nodes = _filtered(np.pad(kernel, 2 * _RADIUS + 1), kernel)
        steps = lags[:, None] / _RATIO**band - np.arange(-2 * _RADIUS - 1, 2 * _RADIUS + 2)
        # Averaged over places, interpolating both cells is one interpolation of degree 7.
        weights = np.nan_to_num(_SEPTIC(steps)) if band else 1.0 * (steps == 0)
        drawn = drawn + weights[_CHECKED_LAG:] @ between_nodes @ weights.T
    return float(np.abs(drawn - field.table((_CHECKED_LAG + 1,) * 2)).max() / field.variance)


def draw_field(field: ScaleSum, rows: Span, columns: Span, seed: int, *key: int) -> np.ndarray:
    """Return these rows and columns of the field that a seed and a key fix."""
    values = np.zeros((rows[1] - rows[0], columns[1] - columns[0]))
    for band, kernel in enumerate(band_filters(field)):
        streams = partial(generator, seed, *key, band)
        if band == 0:
            cells = (np.arange(start, stop + 2 * _RADIUS) for start, stop in (rows, columns))
            values += _filtered(_white_noise(streams, *cells), kernel)
        else:
            down, nodes, across = _coarse_band(kernel, streams, rows, columns, _RATIO**band)
            values += down @ (across @ nodes.T).T
    return values


def drawn_mean(field: ScaleSum, shape: tuple[int, int], seed: int, *key: int) -> float:
    """Return the mean of that field over a frame, from the bands that are coarse beside it."""
    total = 0.0
    for band, kernel in enumerate(band_filters(field)):
        if band and max(shape) <= _MOST_NODES * _RATIO**band:
            streams, spans = partial(generator, seed, *key, band), [(0, size) for size in shape]
            down, nodes, across = _coarse_band(kernel, streams, spans[0], spans[1], _RATIO**band)
            total += down.mean(axis=0) @ nodes @ across.mean(axis=0)
    return total


def _coarse_band(
    kernel: np.ndarray, streams: Streams, rows: Span, columns: Span, spacing: int
) -> tuple[sparse.csr_array, np.ndarray, sparse.csr_array]:
    """Return a band's nodes, between the splines for its rows and those for its columns."""
    bases = [spline_basis(span, spacing) for span in (rows, columns)]
    # The first node of a frame is -2, and streams are numbered from 0.
    nodes = (first + 2 + np.arange(basis.shape[1] + 2 * _RADIUS) for basis, first in bases)
    return bases[0][0], _filtered(_white_noise(streams, *nodes), kernel), bases[1][0]
