"""Dense algebra for a sum of GMRFs, from the definition of their precision."""

from contextlib import contextmanager

import numpy as np
import pytest

import gmrfdask as gd
from gmrfdask.engine import _tiles
from gmrfdask.gapfill.field._coarse import Layout

_TORUS = 384

TWO_SCALES = gd.FieldModel(
    [
        {"variance": 1, "scale": 2, "power": 3, "anisotropy": 2, "angle": 30, "corners": 0.4},
        {"variance": 3, "scale": 15},
    ],
    noise=0.05,
)


def covariance_by_lag(model):
    """Invert each GMRF's precision on a large torus, starting from its nine weights."""
    total = np.zeros((_TORUS, _TORUS))
    total[0, 0] = model.noise
    second, central, same = np.array([-1, 2, -1]), np.array([-0.5, 0, 0.5]), np.array([0, 1, 0])
    for each in model.scales:
        angle = np.radians(each.angle)
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        (xx, xy), (_, yy) = turn @ np.diag([each.scale, each.scale / each.anisotropy]) ** 2 @ turn.T
        weights = np.outer(same, same) + xx * np.outer(same, second) + yy * np.outer(second, same)
        weights -= 2 * xy * np.outer(central, central)
        weights -= each.corners * (xx + yy) / 4 * np.outer(second, second)
        stencil = np.zeros_like(total)
        stencil[np.ix_([-1, 0, 1], [-1, 0, 1])] = weights
        inverse = np.fft.ifft2(np.fft.fft2(stencil).real ** -each.power).real
        total += each.variance * inverse / inverse[0, 0]
    return total


def covariance_matrix(model, shape):
    rows, columns = np.indices(shape).reshape(2, -1)
    return covariance_by_lag(model)[rows[:, None] - rows, columns[:, None] - columns]


def ordinary_kriging(x, covariance):
    """Return the mean and the covariance of the missing cells, under an unknown constant mean."""
    seen = ~np.isnan(x).ravel()
    ones = np.ones((seen.sum(), 1))
    system = np.block([[covariance[seen][:, seen], ones], [ones.T, np.zeros((1, 1))]])
    cross = np.vstack([covariance[seen][:, ~seen], np.ones((~seen).sum())])
    weights = np.linalg.solve(system, cross)
    return x.ravel()[seen] @ weights[:-1], covariance[~seen][:, ~seen] - cross.T @ weights


def drawn(model, shape, samples=1, seed=0):
    """Return fields drawn on the large torus, without the library's own sampler."""
    gain = np.sqrt(np.maximum(np.fft.rfft2(covariance_by_lag(model)).real, 0))
    noise = np.random.default_rng(seed).normal(size=(samples, _TORUS, _TORUS))
    return np.fft.irfft2(gain * np.fft.rfft2(noise))[:, : shape[0], : shape[1]]


def with_gaps(x, seed=0):
    """Cut a large hole, a corner and scattered cells out of a frame."""
    x, (rows, columns) = x.copy(), x.shape
    x[rows // 5 : 3 * rows // 5, columns // 4 : 2 * columns // 3] = np.nan
    x[-rows // 5 :, -columns // 5 :] = np.nan
    x[np.random.default_rng(seed).random(x.shape) < 0.1] = np.nan
    return x


@contextmanager
def tiles(side):
    """Send even small frames through the coarse lattice and tiles of this side."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_tiles, "_WHOLE_FRAME_CELLS", 0)
        patch.setattr(Layout, "tile", side)
        yield
