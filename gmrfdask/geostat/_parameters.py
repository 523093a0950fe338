"""Which parameters of a family are estimated, and the coordinates in which they are searched."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from gmrfdask.fields._families import (
    Covariance,
    as_family,
    fit_options,
    parameter_bounds,
    shape_parameters,
)

_SMALLEST_SCALE = 0.02
# A scale this many times the longest lag cannot be told from a larger one.
_SCALES_BEYOND_LAGS = 20


def free_parameters(
    family: Any, fixed: Mapping[str, float] | None, nugget: bool, isotropic: bool
) -> tuple[Covariance, tuple[str, ...]]:
    """Return a covariance that carries the fixed values, and the names of the other parameters."""
    held = fit_options(family, fixed, nugget, isotropic)["fixed"]
    template = as_family(family)(1.0).replace(**held)
    names = ["scale", *shape_parameters(type(template)), "variance"] + ["nugget"] * int(nugget)
    if not isotropic and held.get("anisotropy") != 1:
        names += ["anisotropy", "angle"]
    return template, tuple(name for name in names if name not in held)


class Coordinates:
    """Maps a point of the search to a covariance.

    Data pin down the semivariance at one cell far better than the variance or the scale. The
    coordinate for the variance is therefore that semivariance, in units of ``level``, which
    straightens the valley in which scale and variance grow together. The nugget is in the same
    units, the angle in radians, and all else in logarithms.
    """

    def __init__(
        self, template: Covariance, names: tuple[str, ...], longest_lag: float, level: float
    ) -> None:
        self.template, self.names, self.level = template, names, level
        self.longest_lag = longest_lag
        bounds = parameter_bounds(type(template))
        bounds["scale"] = (_SMALLEST_SCALE, _SCALES_BEYOND_LAGS * longest_lag)
        bounds["variance"] = (1e-12, 1e12)
        ends = [[self._encode(name, end) for end in bounds[name]] for name in names]
        self.lower, self.upper = np.array(ends).reshape(-1, 2).T
        self._bounds = bounds

    def point(self, values: Mapping[str, float]) -> np.ndarray:
        """Return the point for these values; "variance" and "nugget" are in units of ``level``."""
        point = [self._encode(name, values[name]) for name in self.names]
        return np.clip(point, self.lower, self.upper)

    def split(self, point: np.ndarray) -> tuple[tuple[tuple[str, float], ...], float, float]:
        """Return a point's correlation parameters, its variance coordinate and its nugget."""
        values = {n: self._decode(n, at) for n, at in zip(self.names, point.tolist(), strict=True)}
        height = values.pop("variance", math.nan) * self.level
        nugget = values.pop("nugget") * self.level if "nugget" in values else self.template.nugget
        return tuple(values.items()), height, nugget

    def correlation(self, parameters: tuple[tuple[str, float], ...]) -> tuple[Covariance, float]:
        """Return the covariance of variance 1 without nugget, and its semivariance at one cell."""
        unit = self.template.replace(variance=1.0, nugget=0.0, **dict(parameters))
        near = unit((0, 1), (1, 0))
        return unit, max(1 - float(near[0] + near[1]) / 2, 1e-14)

    def variance(self, height: float, first_step: float) -> float:
        """Return the variance that has the semivariance ``height`` at one cell, unless fixed."""
        return height / first_step if "variance" in self.names else self.template.variance

    def covariance(self, point: np.ndarray) -> Covariance:
        """Return the covariance at a point, with a free angle along the longer axis."""
        parameters, height, nugget = self.split(point)
        unit, first_step = self.correlation(parameters)
        found = unit.replace(variance=self.variance(height, first_step), nugget=nugget)
        if {"scale", "anisotropy", "angle"} <= set(self.names) and found.anisotropy < 1:
            ratio = 1 / found.anisotropy
            found = found.replace(
                scale=found.scale * ratio, anisotropy=ratio, angle=found.angle + 90
            )
        return found.replace(angle=found.angle % 180) if "angle" in self.names else found

    def at_limits(self, point: np.ndarray) -> list[str]:
        """Return the parameters that ended at a limit of the search. A zero nugget is no limit."""
        stuck = (point <= self.lower) | (point >= self.upper)
        return [n for n, out in zip(self.names, stuck, strict=True) if out and n != "nugget"]

    @staticmethod
    def _encode(name: str, value: float) -> float:
        if name == "nugget":
            return value
        return math.radians(value) if name == "angle" else math.log(value)

    def _decode(self, name: str, at: float) -> float:
        if name == "nugget":
            return at
        return math.degrees(at) if name == "angle" else min(math.exp(at), self._bounds[name][1])
