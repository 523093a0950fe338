"""One minimiser for every fit: a scan of the scale, then damped scoring steps within bounds."""

import itertools
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar

import numpy as np

from gmrfdask._errors import InputError
from gmrfdask.fields._families import Circular, Covariance, Spherical, Wave, shape_parameters
from gmrfdask.geostat._parameters import Coordinates

# Their spectra ripple, which gives a criterion several minima in the scale.
_RIPPLED = (Spherical, Circular, Wave)
_STEP = 1e-5
_MOST_STEPS = 200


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


@dataclass(frozen=True)
class Minimum:
    """The best covariance found, its loss, and the warnings about it."""

    covariance: Covariance
    loss: float
    warnings: tuple[str, ...]


def minimise(criterion: Criterion, template: Covariance, names: tuple[str, ...]) -> Minimum:
    """Return the covariance that minimises the criterion over the parameters in ``names``."""
    level = float(np.median(criterion.observed[criterion.observed > 0]))
    level /= float(criterion.expected(criterion.white).mean())
    search = _Search(criterion, Coordinates(template, names, criterion.longest_lag, level))
    starts = search.starts()
    if not starts:
        raise InputError(
            f"No {type(template).__name__} covariance with the fixed values is positive definite "
            "on this lattice; let the nugget be estimated, or use another family."
        )
    loss, point, converged = min((search.descend(start) for start in starts), key=lambda r: r[0])
    if isinstance(template, _RIPPLED) and "scale" in names:
        for _ in range(5):
            nearby = min(search.around(point), key=search.loss)
            if not search.loss(nearby) < loss:
                break
            loss, point, converged = search.descend(nearby)
    covariance = search.space.covariance(point)
    warnings = [
        f"The {name} ended at a limit of the search, {getattr(covariance, name):.4g}, so the data "
        "do not determine it in this family. Fix it, or try another family."
        for name in search.space.at_limits(point)
    ]
    if not converged:
        warnings.append("The fit did not converge. Fix a parameter, or try another family.")
    return Minimum(covariance, loss, tuple(warnings))


def _scanned_scales(template: Covariance, longest_lag: float, ripple: float) -> np.ndarray:
    smallest, ratio = (1.1, ripple) if isinstance(template, _RIPPLED) else (0.4, 3.0)
    scales = smallest * ratio ** np.arange(math.log(3 * longest_lag / smallest, ratio))
    if not isinstance(template, Wave):
        return scales
    # Short waves are scanned by wavenumber, in steps that turn the far lags by under half a cycle.
    return np.concatenate([1 / np.arange(5, 1, -max(0.05, 2 / longest_lag)), scales])


class _Search:
    def __init__(self, criterion: Criterion, space: Coordinates) -> None:
        self.criterion, self.space = criterion, space
        self._responses = lru_cache(maxsize=6)(self._response)
        self._tolerance = 1e-9 + 1e-13 * float(criterion.weights.sum())

    def _response(self, parameters: tuple[tuple[str, float], ...]) -> tuple[np.ndarray, float]:
        unit, first_step = self.space.correlation(parameters)
        return self.criterion.response(unit), first_step

    def _expected(self, point: np.ndarray) -> np.ndarray | None:
        """The expectations at a point; None if one of them is not positive."""
        parameters, height, nugget = self.space.split(point)
        response, first_step = self._responses(parameters)
        total = self.space.variance(height, first_step) * response + nugget * self.criterion.white
        return self.criterion.expected(total) if total.min() > 0 else None

    def loss(self, point: np.ndarray) -> float:
        expected = self._expected(point)
        return math.inf if expected is None else self.criterion.loss(expected)

    def starts(self) -> list[np.ndarray]:
        """The best points of a coarse scan: one, or for a rippled family one in each valley."""
        space = self.space
        scales = _scanned_scales(space.template, space.longest_lag, self.criterion.ripple)
        options = {name: [0.4, 1.5] for name in shape_parameters(type(space.template))}
        options |= {"anisotropy": [1.5], "angle": [0, 45, 90, 135], "nugget": [0.01, 1.0]}
        options = {name: values for name, values in options.items() if name in space.names}
        best = []
        for scale in scales if "scale" in space.names else [space.template.scale]:
            points = [
                self._levelled(dict(zip(options, values, strict=True), scale=scale, variance=1.0))
                for values in itertools.product(*options.values())
            ]
            best.append(min(((self.loss(point), point) for point in points), key=lambda r: r[0]))
        losses = np.array([math.inf, *(loss for loss, _ in best), math.inf])
        valleys = np.flatnonzero((losses[1:-1] < losses[:-2]) & (losses[1:-1] <= losses[2:]))
        ranked = sorted(valleys, key=lambda k: best[k][0])
        return [best[k][1] for k in ranked[: 3 if isinstance(space.template, _RIPPLED) else 1]]

    def _levelled(self, values: dict[str, float]) -> np.ndarray:
        """The point for these values, with variance and nugget scaled to the data's level."""
        point = self.space.point(values)
        if "variance" not in self.space.names or (expected := self._expected(point)) is None:
            return point
        weights = self.criterion.weights
        factor = float(weights @ (self.criterion.observed / expected) / weights.sum())
        return self.space.point(
            values | {"variance": factor, "nugget": factor * values.get("nugget", 0.0)}
        )

    def around(self, point: np.ndarray) -> list[np.ndarray]:
        """Points that differ in their scale alone, closely enough to land in every ripple."""
        spacing = min(0.04, max(0.4 / math.exp(point[0]), 0.01))
        shifts = np.arange(spacing, 0.27, spacing)
        along = np.outer(np.concatenate([shifts, -shifts]), np.eye(len(point))[0])
        return list(np.clip(point + along, self.space.lower, self.space.upper))

    def descend(self, point: np.ndarray) -> tuple[float, np.ndarray, bool]:
        """Levenberg-Marquardt steps. Returns the loss, the point and whether it converged."""
        lower, upper = self.space.lower, self.space.upper
        loss, damping = self.loss(point), 1e-3
        for _ in range(_MOST_STEPS if len(point) else 0):
            gradient, curvature = self._derivatives(point)
            pinned = ((point <= lower) & (gradient > 0)) | ((point >= upper) & (gradient < 0))
            free = ~pinned & (curvature.diagonal() > 1e-14)
            if not free.any():
                return loss, point, True
            size = np.sqrt(curvature.diagonal()[free])
            values, vectors = np.linalg.eigh(curvature[free][:, free] / np.outer(size, size))
            values, pull = np.maximum(values, 1e-12), vectors.T @ (gradient[free] / size)
            if pull @ (pull / values) < self._tolerance:
                return loss, point, True
            while True:
                step = np.zeros(len(point))
                step[free] = -vectors @ (pull / (values + damping)) / size
                # A parameter that barely matters would otherwise leap onto a plateau.
                reach = np.where(np.isfinite(upper), 1.5, 1.0 + np.abs(point))
                trial = np.clip(point + np.clip(step, -reach, reach), lower, upper)
                if (gain := loss - self.loss(trial)) > 0:
                    break
                damping = max(8 * damping, 1e-6)
                if damping > 1e8:
                    return loss, point, True
            promised = -(trial - point) @ (gradient + curvature @ (trial - point) / 2)
            damping *= 0.1 if gain > 0.7 * promised else 1.0 if gain > 0.3 * promised else 4.0
            loss, point = loss - gain, trial
            if gain < self._tolerance:
                return loss, point, True
        # Still creeping, as along a ridge; that matters only if the loss moves noticeably.
        return loss, point, not len(point) or gain < 1e4 * self._tolerance

    def _derivatives(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        expected = self._expected(point)
        assert expected is not None
        jacobian = np.zeros((len(point), len(expected)))
        for k, name in enumerate(self.space.names):
            size = _STEP * (point[k] + 1e-6) if name == "nugget" else _STEP
            for step in (size, -size):
                moved = point.copy()
                moved[k] += step
                if moved[k] <= self.space.upper[k] and (there := self._expected(moved)) is not None:
                    jacobian[k] = (there / expected - 1) / step
                    break
        slope, curvature = self.criterion.slopes(expected)
        return jacobian @ slope, (jacobian * curvature) @ jacobian.T
