"""Dense algebra that the tests of filling and of residuals compare with."""

from contextlib import contextmanager

import numpy as np
import pytest
from scipy import ndimage

import gmrfdask as gd
from gmrfdask.engine import _tiles
from gmrfdask.gapfill import _residuals
from gmrfdask.gapfill.stencil import _passes, _system

ROOK = np.array([[0, 0.1, 0], [0.2, 0, 0.2], [0, 0.1, 0]])
# Diagonal weights of opposite sign make some couplings across a seam cancel exactly.
SKEW = np.array([[0.06, 0.1, -0.06], [0.12, 0, 0.12], [-0.06, 0.1, 0.06]])
WIDE = np.array(
    [
        [0, 0.01, -0.03, 0, 0],
        [0, 0.04, 0.15, -0.02, 0.01],
        [-0.02, 0.18, 0, 0.18, -0.02],
        [0.01, -0.02, 0.15, 0.04, 0],
        [0, 0, -0.03, 0.01, 0],
    ]
)
MEMBRANE = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]]) / 4


def plate(shift=0.0):
    """The stencil whose symbol is (L - shift)**2 + 1e-6, for the membrane's symbol L."""
    root = np.pad(-MEMBRANE, 1)
    root[2, 2] = 1 - shift
    precision = ndimage.convolve(root, root, mode="constant")
    stencil = -precision / (precision[2, 2] * (1 + 1e-6))
    stencil[2, 2] = 0
    return stencil


def covariance_by_lag(stencil, torus=(192, 192)):
    base = np.zeros(torus)
    for (i, j), weight in np.ndenumerate(stencil):
        base[(i - len(stencil) // 2) % torus[0], (j - stencil.shape[1] // 2) % torus[1]] += weight
    return np.fft.ifft2(1 / (1 - np.fft.fft2(base))).real


def dense_covariance(model, shape, torus=(192, 192)):
    rows, columns = np.indices(shape).reshape(2, -1)
    table = model.conditional_variance * covariance_by_lag(model.stencil.values, torus)
    return table[rows[:, None] - rows, columns[:, None] - columns]


def krige(frame, model, mean=None, torus=(192, 192)):
    """Return the filled frame, and the gaps' covariance, from the stationary covariance."""
    mean = np.broadcast_to(model.mean if mean is None else mean, frame.shape).ravel()
    covariance = dense_covariance(model, frame.shape, torus)
    filled, gap = frame.astype(float).ravel(), np.isnan(frame).ravel()
    weights = np.linalg.solve(covariance[~gap][:, ~gap], covariance[~gap][:, gap]).T
    filled[gap] = mean[gap] + weights @ (filled - mean)[~gap]
    left = covariance[gap][:, gap] - weights @ covariance[~gap][:, gap]
    return filled.reshape(frame.shape), left


def gappy(shape, share=0.2, seed=0):
    rng = np.random.default_rng(seed)
    return np.where(rng.random(shape) < share, np.nan, rng.normal(size=shape))


def field(stencil, shape, seed=0):
    """One draw of the GMRF on a torus."""
    spectrum = np.fft.fft2(covariance_by_lag(stencil, shape)).real
    noise = np.random.default_rng(seed).normal(size=shape)
    return np.fft.ifft2(np.sqrt(spectrum) * np.fft.fft2(noise)).real


def uncertain(x, model, **options):
    return gd.fill_with_uncertainty(x, model, **options).compute()


@contextmanager
def tiles(side, raw=False):
    """Cut even small frames into tiles; ``raw`` sends all their cells to the seams' solver."""
    with pytest.MonkeyPatch.context() as patch:
        if side is not None:
            patch.setattr(_tiles, "_WHOLE_FRAME_CELLS", 0)
            patch.setattr(_passes, "_TILE_SIDES", (side, side))
            patch.setattr(_tiles, "_BLOCK_SIDE", 2 * side)
            patch.setattr(_residuals, "_TILE_SIDE", side)
        if raw:
            patch.setattr(_system, "_MOST_SOLID_SEAM", 8)
        yield


def never(*_, **__):
    raise AssertionError("computed too early")
