"""The pairwise likelihood of class co-occurrence counts.

A pair's probability depends on the covariance only through the correlation at its lag. So the
counts become one log-likelihood curve for each lag, on a fixed grid of correlations. Curves add,
even over samples with different thresholds, and every family is fitted to the same curves.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special
from scipy.interpolate import CubicSpline

from gmrfdask.fields._families import Covariance
from gmrfdask.fields.fitting._parameters import Parameters
from gmrfdask.fields.fitting._search import Minimum, Objective, minimise

# In artanh(correlation), from -0.54 to 1 - 2e-6. No family here goes below -0.22.
_GRID = np.linspace(-0.6, 7.0, 77)
# Well above the rounding error of a pair's probability.
_LEAST_PROBABILITY = 1e-13


def area_thresholds(totals: np.ndarray) -> np.ndarray:
    """Return the normal quantiles of the cumulative shares of class totals (..., class).

    An empty class gets an empty interval, and no cells at all give NaN.
    """
    cumulative = np.cumsum(totals, axis=-1)
    with np.errstate(invalid="ignore"):
        return special.ndtri(cumulative[..., :-1] / cumulative[..., -1:])


def pair_probabilities(thresholds: np.ndarray, correlations: np.ndarray) -> np.ndarray:
    """Return P(class a at one cell, class b at the other) as (correlation, a, b)."""
    cuts = np.clip(thresholds, -9, 9)
    cuts = np.where(np.abs(cuts) < 1e-14, 1e-14, cuts)  # Owen's formula divides by them
    h, k = cuts[:, None], cuts[None, :]
    rho = np.minimum(correlations, 1 - 1e-15)[:, None, None]
    half = special.ndtr(h) / 2 - special.owens_t(h, (k - rho * h) / (h * np.sqrt(1 - rho**2)))
    below = np.zeros((len(rho), len(cuts) + 2, len(cuts) + 2))
    below[:, 1:-1, 1:-1] = half + half.transpose(0, 2, 1) - (h * k < 0) / 2
    below[:, -1, 1:] = below[:, 1:, -1] = np.append(special.ndtr(cuts), 1)
    return np.maximum(np.diff(np.diff(below, axis=1), axis=2), 0)


def likelihood_curves(counts: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """Return the log-likelihood (..., lag, grid) of counts (..., lag, a, b), less that at zero."""
    logs = np.log(pair_probabilities(thresholds, np.tanh(_GRID)) + _LEAST_PROBABILITY)
    logs -= logs[np.argmin(np.abs(_GRID))]
    return np.einsum("...ab,gab->...g", counts.astype(float), logs, optimize=True)


@dataclass(frozen=True)
class Curves:
    """Likelihood curves (lag, grid) of all the data, of each fold, and of all but each fold."""

    lags: np.ndarray
    pairs: np.ndarray  # in each fold
    whole: np.ndarray
    folds: np.ndarray
    rests: np.ndarray


@dataclass(frozen=True)
class PairwiseFit:
    """An estimate, its jackknife covariance, and each fold's log-likelihood when it is held out."""

    vector: np.ndarray
    scatter: np.ndarray
    held_out: np.ndarray


class _Likelihood:
    """Curves (..., lag, grid) read at the correlations of a covariance."""

    def __init__(self, curves: np.ndarray, lags: np.ndarray) -> None:
        self._pieces = CubicSpline(_GRID, np.moveaxis(curves, (-1, -2), (0, 1))).c
        self._lags = lags

    def position(self, covariance: Covariance) -> np.ndarray:
        return np.arctanh(np.clip(covariance(*self._lags.T), *np.tanh(_GRID[[0, -1]])))

    def _cubics(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        piece = np.clip(np.searchsorted(_GRID, position) - 1, 0, len(_GRID) - 2)
        cubics = self._pieces[:, piece, np.arange(len(piece))]
        return np.moveaxis(cubics, 1, -1), position - _GRID[piece]

    def value(self, covariance: Covariance) -> np.ndarray:
        (a, b, c, d), t = self._cubics(self.position(covariance))
        return (((a * t + b) * t + c) * t + d).sum(axis=-1)

    def gradient(self, parameters: Parameters, vector: np.ndarray) -> np.ndarray:
        position = self.position(parameters.covariance(vector))
        slopes = [
            (self.position(parameters.covariance(vector + step)) - position) / step.sum()
            for step in parameters.steps(vector)
        ]
        (a, b, c, _), t = self._cubics(position)
        return ((3 * a * t + 2 * b) * t + c) @ np.reshape(slopes, (len(vector), len(t))).T


def fit_pairwise(curves: Curves, parameters: Parameters) -> PairwiseFit:
    """Maximise the pairwise likelihood. Fewer than two folds give a scatter of NaN."""
    pairs = curves.pairs.sum()
    whole = _Likelihood(curves.whole / pairs, curves.lags)
    vector = minimise(_Pairwise(whole, parameters)).vector
    folds = len(curves.pairs)
    shifts = np.zeros((folds, len(vector)))
    moving = ~parameters.at_bounds(vector)
    if folds > 1 and moving.any():
        # One Newton step from the estimate stands for each refit without a fold.
        gradient = whole.gradient(parameters, vector)
        steps = parameters.steps(vector, 1e-4)
        hessian = np.array(
            [(gradient - whole.gradient(parameters, vector + s)) / s.sum() for s in steps]
        )[np.ix_(moving, moving)]
        curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        inverse = axes / np.maximum(curvatures, 1e-12) @ axes.T
        rests = _Likelihood(curves.rests / (pairs - curves.pairs)[:, None, None], curves.lags)
        shifts[:, moving] = (rests.gradient(parameters, vector) - gradient)[:, moving] @ inverse
    refits = np.clip(vector + shifts, *parameters.bounds)
    by_fold = _Likelihood(curves.folds, curves.lags)
    held_out = [by_fold.value(parameters.covariance(v))[fold] for fold, v in enumerate(refits)]
    centred = refits - refits.mean(axis=0)
    scatter = centred.T @ centred * ((folds - 1) / folds if folds > 1 else np.nan)
    return PairwiseFit(vector, scatter, np.array(held_out))


class _Pairwise(Objective):
    """Minus the log-likelihood of a pair. Its gradient is cheap, so L-BFGS descends."""

    log_scales = np.linspace(np.log(0.1), np.log(2000), 48)
    tolerance = 1e-12

    def __init__(self, likelihood: _Likelihood, parameters: Parameters) -> None:
        self.likelihood, self.parameters = likelihood, parameters

    def loss(self, vector: np.ndarray) -> float:
        return -float(self.likelihood.value(self.parameters.covariance(vector)))

    def guess(self, log_scale: float) -> np.ndarray:
        vector = self.parameters.vector(scale=log_scale, nugget=np.log(0.02))
        return np.clip(vector, *self.parameters.bounds)

    def descend(self, vector: np.ndarray) -> Minimum:
        if not len(vector):
            return Minimum(self.loss(vector), vector, True)
        found = optimize.minimize(
            self.loss,
            vector,
            jac=lambda at: -self.likelihood.gradient(self.parameters, at),
            method="L-BFGS-B",
            bounds=self.parameters.bounds.T,
            options={"ftol": 1e-14, "gtol": 1e-9, "maxiter": 300, "maxls": 10},
        )
        return Minimum(found.fun, found.x, found.success)
