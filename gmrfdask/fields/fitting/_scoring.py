"""Damped Fisher scoring, for criteria that compare positive statistics with their expectations."""

import itertools
import math
from abc import ABC, abstractmethod
from functools import lru_cache
from typing import ClassVar, NamedTuple

import numpy as np

from gmrfdask.fields._families import Covariance, Wave
from gmrfdask.fields.fitting._parameters import FreeVariance
from gmrfdask.fields.fitting._search import RIPPLED, Minimum, Objective, minimise

_STEP = 1e-5  # of a finite difference
_MOST_STEPS, _REFIT_STEPS = 200, 4


class Criterion(ABC):
    """Observed statistics with weights, and what a covariance makes of them."""

    observed: np.ndarray
    weights: np.ndarray
    white: np.ndarray  # the response to a nugget of 1
    longest_lag: float
    ripple: ClassVar[float]  # a ratio of scales small enough that a scan meets the minima

    @abstractmethod
    def response(self, covariance: Covariance) -> np.ndarray:
        """Return the part of the expectation that is linear in the covariance."""

    def expected(self, response: np.ndarray) -> np.ndarray:
        """Return the expectation of ``observed``."""
        return response

    @abstractmethod
    def loss(self, expected: np.ndarray) -> float:
        """Return the value to minimise, for expectations that are all positive."""

    @abstractmethod
    def slopes(self, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the loss's slope and its curvature (not negative) in each log expectation."""


class Estimate(NamedTuple):
    """The best covariance found, its loss, and the warnings about it."""

    covariance: Covariance
    loss: float
    warnings: tuple[str, ...]


def best_covariance(criterion: Criterion, template: Covariance, names: tuple[str, ...]) -> Estimate:
    """Return the covariance that minimises the criterion over the parameters in ``names``."""
    unit = float(np.median(criterion.observed[criterion.observed > 0]))
    unit /= float(criterion.expected(criterion.white).mean())
    parameters = FreeVariance(template, names, unit, criterion.longest_lag)
    loss, vector, converged = minimise(_Scoring(criterion, parameters))
    covariance = parameters.covariance(vector)
    warnings = [
        f"The {name} ended at a limit of the search, {getattr(covariance, name):.4g}, so the data "
        "do not determine it in this family. Fix it, or try another family."
        for name, stuck in zip(names, parameters.at_bounds(vector), strict=True)
        if stuck and name != "nugget"
    ]
    if not converged:
        warnings.append("The fit did not converge. Fix a parameter, or try another family.")
    return Estimate(covariance, loss, tuple(warnings))


def _scanned_scales(template: Covariance, longest_lag: float, ripple: float) -> np.ndarray:
    smallest, ratio = (1.1, ripple) if isinstance(template, RIPPLED) else (0.4, 3.0)
    scales = smallest * ratio ** np.arange(math.log(3 * longest_lag / smallest, ratio))
    if not isinstance(template, Wave):
        return scales
    # Short waves are scanned by wavenumber, in steps that turn the far lags by under half a cycle.
    return np.concatenate([1 / np.arange(5, 1, -max(0.05, 2 / longest_lag)), scales])


class _Scoring(Objective):
    parameters: FreeVariance

    def __init__(self, criterion: Criterion, parameters: FreeVariance) -> None:
        self.criterion, self.parameters = criterion, parameters
        scales = _scanned_scales(parameters.template, criterion.longest_lag, criterion.ripple)
        self.log_scales = np.log(scales)
        self.tolerance = 1e-9 + 1e-13 * float(criterion.weights.sum())
        self._variance, self._nugget = (
            np.isin(parameters.names, n) for n in ("variance", "nugget")
        )
        # The response is the dear part, and the variance and the nugget leave it alone.
        self._responses = lru_cache(maxsize=8)(self._response)

    def _response(self, vector: tuple[float, ...]) -> tuple[np.ndarray, float]:
        correlation, at_one_cell = self.parameters.correlation(np.array(vector))
        return self.criterion.response(correlation), at_one_cell

    def _expected(self, vector: np.ndarray) -> np.ndarray | None:
        """The expectations at a vector; None if one of them is not positive."""
        key = np.where(self._variance | self._nugget, 0.0, vector)
        response, at_one_cell = self._responses(tuple(key.tolist()))
        variance, nugget = self.parameters.sills(vector, at_one_cell)
        total = variance * response + nugget * self.criterion.white
        return self.criterion.expected(total) if total.min() > 0 else None

    def loss(self, vector: np.ndarray) -> float:
        expected = self._expected(vector)
        return math.inf if expected is None else self.criterion.loss(expected)

    def guess(self, log_scale: float) -> np.ndarray:
        """Try a rough and a smooth shape, little and much nugget, and four directions."""
        options = {name: np.log([0.4, 1.5]) for name in self.parameters.template._shape_bounds}
        options |= {"anisotropy": np.log([1.5]), "angle": np.radians([0, 45, 90, 135])}
        options |= {"nugget": np.array([0.01, 1.0]), "variance": np.zeros(1)}
        choices = [options.get(name, [log_scale]) for name in self.parameters.names]
        return min(map(self._rescaled, itertools.product(*choices)), key=self.loss)

    def _rescaled(self, entries: tuple[float, ...] | np.ndarray) -> np.ndarray:
        """Scale the variance and the nugget together, to the size of the data."""
        vector = np.clip(entries, *self.parameters.bounds)
        if not self._variance.any() or (expected := self._expected(vector)) is None:
            return vector
        weights = self.criterion.weights
        factor = float(weights @ (self.criterion.observed / expected) / weights.sum())
        vector = np.where(self._nugget, factor * vector, vector + math.log(factor) * self._variance)
        return np.clip(vector, *self.parameters.bounds)

    def refit(self, vector: np.ndarray, rival: float) -> Minimum:
        vector = self._rescaled(vector)
        # A rippled family has too many scales to afford more responses at each.
        if isinstance(self.parameters.template, RIPPLED) and "angle" in self.parameters.names:
            return super().refit(vector, rival)
        return self.descend(vector, rival)

    def descend(self, vector: np.ndarray, rival: float | None = None) -> Minimum:
        """Take Levenberg-Marquardt steps within the bounds; with a ``rival``, as ``refit`` does."""
        lower, upper = self.parameters.bounds
        loss, damping, gain = self.loss(vector), 1e-3, 0.0
        steps, held = (_MOST_STEPS, 0) if rival is None else (_REFIT_STEPS, 1)
        for _ in range(steps if len(vector) > held and loss < math.inf else 0):
            gradient, curvature = self._derivatives(vector, held)
            pinned = ((vector <= lower) & (gradient > 0)) | ((vector >= upper) & (gradient < 0))
            free = ~pinned & (curvature.diagonal() > 1e-14)
            if not free.any():
                return Minimum(loss, vector, True)
            size = np.sqrt(curvature.diagonal()[free])
            values, vectors = np.linalg.eigh(curvature[free][:, free] / np.outer(size, size))
            values, pull = np.maximum(values, 1e-12), vectors.T @ (gradient[free] / size)
            # A refit may stop once all that it can gain is small beside its gap to the rival.
            enough = 0.0 if rival is None else abs(loss - rival) / 4
            if pull @ (pull / values) < max(self.tolerance, enough):
                return Minimum(loss, vector, True)
            while True:
                step = np.zeros(len(vector))
                step[free] = -vectors @ (pull / (values + damping)) / size
                # A parameter that barely matters would otherwise leap onto a plateau.
                reach = np.where(np.isfinite(upper), 1.5, 1.0 + np.abs(vector))
                trial = np.clip(vector + np.clip(step, -reach, reach), lower, upper)
                if (gain := loss - self.loss(trial)) > 0:
                    break
                damping = max(8 * damping, 1e-6)
                if damping > 1e8:
                    return Minimum(loss, vector, True)
            promised = -(trial - vector) @ (gradient + curvature @ (trial - vector) / 2)
            damping *= 0.1 if gain > 0.7 * promised else 1.0 if gain > 0.3 * promised else 4.0
            loss, vector = loss - gain, trial
            if gain < self.tolerance:
                return Minimum(loss, vector, True)
        # Still creeping, as along a ridge; that matters only if the loss moves noticeably.
        return Minimum(loss, vector, gain < 1e4 * self.tolerance)

    def _derivatives(self, vector: np.ndarray, held: int) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the curvature; zero for the first ``held`` entries."""
        expected = self._expected(vector)
        assert expected is not None
        jacobian, upper = np.zeros((len(vector), len(expected))), self.parameters.bounds[1]
        for k, name in enumerate(self.parameters.names[held:], held):
            size = _STEP * (vector[k] + 1e-6) if name == "nugget" else _STEP
            for step in (size, -size):
                moved = vector.copy()
                moved[k] += step
                if moved[k] <= upper[k] and (there := self._expected(moved)) is not None:
                    jacobian[k] = (there / expected - 1) / step
                    break
        slope, curvature = self.criterion.slopes(expected)
        return jacobian @ slope, (jacobian * curvature) @ jacobian.T
