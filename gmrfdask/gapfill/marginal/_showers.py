"""A second Gaussian field for rain whose heavy cells are far rougher than its edges.

A few convective cores set the variogram of the values. One field with that variogram would break
sheets of light rain into speckle. So one field is fitted to where it rains, and a second, which
multiplies the amounts, to what that leaves of the variogram.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from gmrfdask.fields.marginal._marginal import FieldMarginal
from gmrfdask.fields.marginal._simulate import has_many_storms
from gmrfdask.gapfill.marginal._latent import (
    decorrelations,
    fit_decorrelations,
    fit_latent,
    hermite_functions,
    semivariance_shares,
)

# The survey has the variograms of these powers of the excess; 0 stands for being wet.
POWERS = (1.0, 0.5, 0.0)
_STRENGTHS = (0.3, 0.6, 1.0, 1.5)
_RAGGED = 1.25  # one field serves unless its edges are this many times as long as the data's
# The values' variogram comes first. That of their roots tells how strong the second field is.
_IMPORTANCE = np.array([4.0, 1.0, 1.0])
_SCORES, _TERMS = (np.linspace(-6.5, 6.5, 1301), np.linspace(-6.5, 6.5, 131)), (300, 60)
_GRID = np.linspace(0, 1, 41) ** 2  # of 1 less the second field's correlation

_Map = Callable[[np.ndarray], np.ndarray]


def with_showers(
    single: FieldMarginal,
    lags: np.ndarray,
    shares: np.ndarray,
    frame: Sequence[int],
    between: float,
) -> FieldMarginal:
    """Return a marginal with two fields if that has the data's variograms better than this
    ``single`` one. ``shares`` are semivariances over variances, as (power, direction, lag)."""
    known = np.isfinite(shares).all(axis=0) & (shares > 0).all(axis=0)
    # Small frames would leave so much to chance that a simulated year could have half the variance.
    if not known[:, 0].any() or not has_many_storms(frame, between):
        return single

    def of_score(power: _Map) -> _Map:
        return lambda scores: power(single.from_scores(scores))

    maps = [_powered(single, power) for power in POWERS]
    own = decorrelations(single.latent, lags)[known]
    alone = np.array([semivariance_shares(of_score(each), own) for each in maps])
    data, nearest = shares[:, known], np.nonzero(known)[1] == 0
    if alone[-1, nearest].sum() < _RAGGED * data[-1, nearest].sum():
        return single
    wet = of_score(maps[-1])
    area = fit_latent(wet, lags, shares[-1], frame, between)
    if not has_many_storms(frame, area.variance_of_mean(tuple(frame))):
        return single
    first = decorrelations(area, lags)[known]
    edges, worth = semivariance_shares(wet, first), np.broadcast_to(lags**-0.25, known.shape)[known]

    def misfit(found: np.ndarray) -> float:
        return float(np.linalg.norm(_IMPORTANCE[:, None] * worth * np.log(found / data)))

    best, least = single, misfit(alone)
    for strength in _STRENGTHS:
        offer = replace(single, scales=area.scales, noise=area.noise, shower_strength=strength)
        values = offer.from_two_scores(*np.meshgrid(*_SCORES, indexing="ij"))
        curves = np.array([semivariance_curves(each(values), first) for each in maps[:2]])
        wanted = np.array([np.interp(d, c, _GRID) for d, c in zip(data[0], curves[0], strict=True)])
        slopes = _at(wanted, np.gradient(curves[0], _GRID, axis=1))
        second = fit_decorrelations(wanted, worth * slopes / data[0], lags, known, frame)
        found = [_at(decorrelations(second, lags)[known], each) for each in curves]
        if (error := misfit(np.array([*found, edges]))) < least:
            best = replace(offer, shower_scales=second.scales, shower_noise=second.noise)
            least = error
    return best


def semivariance_curves(values: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Return the semivariance over the variance of a map of two fields, which has these ``values``
    on the grid of scores. It has a row for each decorrelation of the ``first``, and a column for
    each of the second's on their grid."""
    down, across = map(hermite_functions, _SCORES, _TERMS)
    roots = np.outer(down[0], across[0])
    values = (values - np.sum(values * roots**2)) * roots
    squares = (down @ values @ across.T) ** 2 / np.sum(values**2)
    powers = [
        (1 - d[:, None]) ** np.arange(n + 1) for d, n in zip((first, _GRID), _TERMS, strict=True)
    ]
    return 1 - powers[0] @ squares @ powers[1].T


def _powered(marginal: FieldMarginal, power: float) -> _Map:
    return lambda values: excess_to(np.maximum(values - marginal.base, 0), power)


def excess_to(excess: np.ndarray, power: float) -> np.ndarray:
    """Raise to a power, of which 0 marks the wet cells. NaN stays NaN."""
    return excess**power if power else np.sign(excess)


def _at(places: np.ndarray, curves: np.ndarray) -> np.ndarray:
    return np.array([np.interp(at, _GRID, c) for at, c in zip(places, curves, strict=True)])
