"""What filling needs to know of a stencil: how far it reaches, and whether it rings."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage
from scipy.linalg import solveh_banded

from gmrfdask.fields._circulant import wrap_stencil
from gmrfdask.fields._symbol import symbol

# The work grows with the margin times the radius, so that product is what is limited.
_WIDEST_MARGIN, _NARROWEST_LIMIT, _MARGIN_TIMES_RADIUS = 32, 8, 48
# The error from ending the margin is about the square of the correlation across it.
_FADED = 1e-6
_TORUS = 256  # several times the widest margin, so that wrapping does not show
_SMALLEST_EIGENVALUE = 1e-9  # lets an intrinsic stencil be inverted; far above rounding
_NEARLY_FREE = 0.02  # a wave with 50 times the conditional variance
_SPARE_TENSION = 0.02  # lifts the symbol clear of zero between the torus's frequencies
_FOUR_NEIGHBOURS = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]]) / 4


def square_stencil(weights: np.ndarray) -> np.ndarray:
    """Return the smallest square of weights that holds a stencil, of radius 1 at least."""
    padded = np.pad(np.asarray(weights, float), max(weights.shape))
    centre = np.array(padded.shape) // 2
    radius = int(np.abs(np.argwhere(padded) - centre).max(initial=1))
    return padded[tuple(slice(at - radius, at + radius + 1) for at in centre)].copy()


def _on_torus(stencil: np.ndarray) -> np.ndarray:
    """Return the eigenvalues of I - stencil on a torus, in the layout of ``rfft2``."""
    return 1 - fft.rfft2(wrap_stencil(stencil, (_TORUS, _TORUS))).real


def torus_covariance(stencil: np.ndarray) -> np.ndarray:
    """Return the covariance by lag on a large torus, for a conditional variance of 1."""
    return fft.irfft2(1 / np.maximum(np.abs(_on_torus(stencil)), _SMALLEST_EIGENVALUE))


def rings(stencil: np.ndarray) -> bool:
    """Say whether the symbol, on the way out from the origin, falls again to nearly zero.

    Waves of that length cost the model almost nothing, and holes of half that width resonate.
    Conditional least squares gives such stencils on smooth data: it predicts one cell ahead, and
    so hardly feels the symbol where that is small.
    """
    angles, radii = np.linspace(0, np.pi, 48, endpoint=False)[:, None], np.linspace(0, 2, 200)
    rays = symbol(stencil, radii * np.sin(angles), radii * np.cos(angles))
    fallen = rays < 0.9 * np.maximum.accumulate(rays, axis=1) - _SMALLEST_EIGENVALUE
    return bool((fallen & (rays < _NEARLY_FREE)).any())


def damped(stencil: np.ndarray) -> np.ndarray:
    """Return a like stencil whose symbol is least at the origin, and zero nowhere else.

    With L the symbol of a membrane, the symbol q becomes q - q(0) + t L + L**2, rescaled. The
    tension t is a little more than the least that keeps q - q(0) + t L from being negative.
    """
    values, membrane = _on_torus(stencil).ravel(), _on_torus(_FOUR_NEIGHBOURS).ravel()
    tension = max(0.0, ((values[0] - values[1:]) / membrane[1:]).max()) + _SPARE_TENSION
    radius = max(2, len(stencil) // 2)
    stretch = np.pad(np.pad([[1.0]], 1) - _FOUR_NEIGHBOURS, radius - 1)
    precision = tension * stretch + ndimage.convolve(stretch, stretch, mode="constant")
    precision -= np.pad(stencil, radius - len(stencil) // 2)
    precision[radius, radius] = 0.0
    return (1 - _SMALLEST_EIGENVALUE) * precision / precision.sum()


@dataclass(frozen=True)
class Reach:
    """How far unobserved cells around a gap matter.

    They are solved for up to ``margin`` cells away. The model carries the share ``carried`` of a
    field's departure from its mean over that distance.
    """

    margin: int
    carried: float

    @classmethod
    def of(cls, stencil: np.ndarray) -> Reach:
        radius = len(stencil) // 2
        covariance = torus_covariance(stencil)
        lags = np.minimum(np.arange(_TORUS), _TORUS - np.arange(_TORUS))
        felt = np.maximum.outer(lags, lags)[np.abs(covariance) > _FADED * covariance[0, 0]].max()
        limit = np.clip(_MARGIN_TIMES_RADIUS // radius, _NARROWEST_LIMIT, _WIDEST_MARGIN)
        margin = int(max(radius, min(felt, limit)))
        carried = np.mean([_beyond_an_edge(stencil.sum(axis))[margin] for axis in (0, 1)])
        return cls(margin, float(np.clip(carried, 0, 1)))


def _beyond_an_edge(weights: np.ndarray, length: int = 4096) -> np.ndarray:
    """Return the conditional mean, by distance, beyond a half plane that is 1 everywhere."""
    one_side = weights[len(weights) // 2 :]
    bands = np.repeat(-one_side[:, None], length, axis=1)
    bands[0] += 1
    load = np.zeros(length)
    load[: len(one_side) - 1] = np.cumsum(one_side[:0:-1])[::-1]
    try:
        return solveh_banded(bands, load, lower=True)
    except np.linalg.LinAlgError:  # valid only on its own torus; the gaps' solver has the last word
        return np.ones(length)
