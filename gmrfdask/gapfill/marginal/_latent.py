"""The Gaussian field that has the data's variogram once it is mapped to their distribution.

With Hermite coefficients c of that map, a correlation r becomes the covariance sum(c[n]² rⁿ). So
each semivariance of the data gives a correlation, and a sum of GMRFs is fitted to those.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy import optimize, special

from gmrfdask.fields.multiscale._scales import DIRECTIONS, ScaleGMRF, ScaleSum

_TERMS = 300  # a step in the map leaves a few percent of its variance beyond these
_SCORES = np.linspace(-6.5, 6.5, 6501)
_GRID = np.geomspace(1e-7, 1, 300)  # of 1 less the correlation
_ANISOTROPY, _ANGLES = 3.0, (0.0, 45.0, 90.0, 135.0)
# Frames that differ in wetness are cuts from waves much longer than they are.
_LONGEST_IN_FRAMES, _LONGEST = 8, 1024
_SLACK = 0.02  # in the variance of the frames' means, which a few frames tell only roughly
_EXACT = 1e3  # the weight that holds the variance at 1
_TRACE = 1e-9  # a FieldModel needs a GMRF, even for white noise
_PRICE = 1e-3  # of each doubling of the scale: of fields that fit alike, the shorter is taken


def semivariance_shares(
    values_at: Callable[[np.ndarray], np.ndarray], distances: np.ndarray
) -> np.ndarray:
    """Return the semivariance over the variance of a map of two normal scores, at each of these
    ``distances``, which are 1 less their correlation."""
    waves, values = hermite_functions(_SCORES, _TERMS), values_at(_SCORES)
    values = (values - values @ waves[0] ** 2) * waves[0]
    squares = np.append((waves[1:] @ values) ** 2 / (values @ values), 0)
    squares[-1] = max(0.0, 1 - squares[:-1].sum())
    orders = np.append(np.arange(1, _TERMS + 1), 3 * _TERMS)
    return (1 - (1 - distances[:, None]) ** orders) @ squares


def hermite_functions(scores: np.ndarray, terms: int) -> np.ndarray:
    """Return the orthonormal Hermite polynomials from degree 0, times the root of each score's
    probability."""
    waves = np.empty((terms + 1, len(scores)))
    waves[0] = np.exp(-(scores**2) / 4) / np.exp(-(scores**2) / 2).sum() ** 0.5
    waves[1] = scores * waves[0]
    for n in range(1, terms):
        waves[n + 1] = (scores * waves[n] - n**0.5 * waves[n - 1]) / (n + 1) ** 0.5
    return waves


def between_frames(counts: np.ndarray, above: np.ndarray) -> float:
    """Return the variance of the frames' mean scores, from how many of the cells that each
    ``counts`` are ``above`` one threshold."""
    if not 0 < (share := above.sum() / counts.sum()) < 1:
        return 0.0
    spread = np.average((above / np.maximum(counts, 1) - share) ** 2, weights=counts)
    curve = semivariance_shares(lambda scores: 1.0 * (special.ndtr(-scores) < share), _GRID)
    return 1 - float(np.interp(1 - spread / (share * (1 - share)), curve, _GRID))


def fit_latent(
    values_at: Callable[[np.ndarray], np.ndarray],
    lags: np.ndarray,
    shares: np.ndarray,
    frame: Sequence[int],
    between: float,
) -> ScaleSum:
    """Fit a field of variance 1 to semivariances over the variance, as (direction, lag) with NaN
    where there is none. What lies beyond the lags gets the longest scale at which the means of
    such a ``frame`` have no more than the variance ``between``."""
    known = np.isfinite(shares)
    target = np.interp(shares[known], semivariance_shares(values_at, _GRID), _GRID)
    # Long lags rest on few independent pairs.
    weights = np.broadcast_to(lags**-0.25, shares.shape)[known] / target
    return fit_decorrelations(target, weights, lags, known, frame, between)


def fit_decorrelations(
    target: np.ndarray,
    weights: np.ndarray,
    lags: np.ndarray,
    known: np.ndarray,
    frame: Sequence[int],
    between: float = 0.0,
) -> ScaleSum:
    """Fit a field of variance 1 to 1 less its correlations, at the ``known`` (direction, lag)."""
    offers = _offers(longest := min(_LONGEST_IN_FRAMES * max(frame), _LONGEST))
    rises = (_rises(each, tuple(lags.tolist()))[known] for each in offers)
    design = np.column_stack([np.ones(len(target)), *rises])
    scales = np.array([0, *(each.scale for each in offers)])
    prices = _PRICE * np.log2(2 + scales)
    rows = np.vstack([design * weights[:, None], np.full(len(prices), _EXACT), prices])
    # The variance of a frame's mean, roughly, from the integral of each GMRF's correlation.
    areas = np.array([0, *(4 * np.pi * (s.power - 1) * s.scale**2 / s.anisotropy for s in offers)])
    of_mean = areas / (areas + math.prod(frame))
    while True:
        variances, used = np.zeros(len(scales)), scales <= longest
        wanted = np.r_[weights * target, _EXACT, 0]
        variances[used] = optimize.nnls(rows[:, used], wanted, maxiter=100 * len(scales))[0]
        if (longest := longest // 2) < 0.8 * lags[-1] or variances @ of_mean <= between + _SLACK:
            break
    variances[1] += _TRACE * (not variances[1:].any())
    noise, *rest = (variances / variances.sum()).tolist()
    pairs = zip(offers, rest, strict=True)
    return ScaleSum(tuple(replace(each, variance=v) for each, v in pairs if v > 0), noise)


def _offers(longest: float) -> list[ScaleGMRF]:
    offers = []
    for scale in (2.0 ** np.arange(np.log2(longest) + 0.5)).tolist():
        offers += [ScaleGMRF(1.0, scale), ScaleGMRF(1.0, scale, 3)]
        offers += [ScaleGMRF(1.0, scale, 2, _ANISOTROPY, angle) for angle in _ANGLES]
    return offers


def decorrelations(field: ScaleSum, lags: np.ndarray) -> np.ndarray:
    """Return the semivariance of a field as (direction, lag)."""
    longest = int(lags.max())
    table, steps = field.table((longest + 1,) * 2), DIRECTIONS.values()
    return field.variance - np.array([table[dy * lags, longest + dx * lags] for dy, dx in steps])


@lru_cache(maxsize=128)  # the same offers serve several fits
def _rises(scale: ScaleGMRF, lags: tuple[int, ...]) -> np.ndarray:
    return decorrelations(ScaleSum((scale,), 0.0), np.array(lags))
