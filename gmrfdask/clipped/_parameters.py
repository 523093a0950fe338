"""The free parameters of a unit-variance covariance, as a vector that a fit can move."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gmrfdask.fields._families import Covariance, parameter_bounds, shape_parameters

# The nugget moves as log(nugget + this), so that it can reach zero.
_NUGGET_OFFSET = 1e-3
_RANGES = {
    "scale": (math.log(0.05), math.log(1e5)),
    "nugget": (math.log(_NUGGET_OFFSET), math.log(0.99)),
    "anisotropy": (-3.0, 3.0),
    "angle": (-3.0, 3.0),
}
# Classes cannot tell a larger smoothness or decay from this one.
_LARGEST_SHAPE = 20.0


@dataclass(frozen=True)
class Parameters:
    """Maps vectors to covariances. Parameters that are not in ``names`` stay as in ``template``.

    Entries are logarithms. When the angle is free too, it and the anisotropy are the two
    components of log(anisotropy) at twice the angle, which has no singular point at isotropy.
    """

    template: Covariance
    names: tuple[str, ...]

    @cached_property
    def bounds(self) -> np.ndarray:
        """The least (row 0) and the largest (row 1) value of each entry."""
        ranges = dict(_RANGES)
        family = type(self.template)
        for name in shape_parameters(family):
            least, most = parameter_bounds(family)[name]
            ranges[name] = math.log(least), math.log(min(most, _LARGEST_SHAPE))
        return np.array([ranges[name] for name in self.names]).reshape(-1, 2).T

    @property
    def isotropic(self) -> bool:
        return "anisotropy" not in self.names and self.template.anisotropy == 1

    def covariance(self, vector: np.ndarray) -> Covariance:
        entries = dict(zip(self.names, vector.tolist(), strict=True))
        values = {name: math.exp(entry) for name, entry in entries.items()}
        for name in shape_parameters(type(self.template)):
            if name in values:
                values[name] = min(values[name], parameter_bounds(type(self.template))[name][1])
        if "nugget" in values:
            values["nugget"] = max(round(values["nugget"] - _NUGGET_OFFSET, 15), 0.0)
            values["variance"] = 1 - values["nugget"]
        if "angle" in values:
            along, across = entries["anisotropy"], entries["angle"]
            values["anisotropy"] = math.exp(math.hypot(along, across))
            values["angle"] = math.degrees(math.atan2(across, along)) / 2
        if "anisotropy" in values and "scale" in values:
            values["scale"] *= math.sqrt(values["anisotropy"])  # the entry is the geometric mean
        return self.template.replace(**values)

    def vector(self, covariance: Covariance) -> np.ndarray:
        """Return the vector that gives this covariance."""
        stretch = math.log(covariance.anisotropy)
        entries = {"nugget": math.log(covariance.nugget + _NUGGET_OFFSET)}
        if "anisotropy" in self.names:
            entries["scale"] = math.log(covariance.scale) - stretch / 2
        if "angle" in self.names:
            turn = 2 * math.radians(covariance.angle)
            entries |= {"anisotropy": stretch * math.cos(turn), "angle": stretch * math.sin(turn)}
        return np.array(
            [entries[n] if n in entries else math.log(getattr(covariance, n)) for n in self.names]
        )

    def values(self, vector: np.ndarray, near: Covariance) -> np.ndarray:
        """Return the free parameters in users' units, any angle within 90 degrees of ``near``."""
        covariance = self.covariance(vector)
        values = {name: getattr(covariance, name) for name in self.names}
        if "angle" in values:
            values["angle"] = near.angle + (values["angle"] - near.angle + 90) % 180 - 90
        return np.array(list(values.values()))

    def standard_errors(self, vector: np.ndarray, scatter: np.ndarray) -> Mapping[str, float]:
        """Carry the covariance matrix ``scatter`` of a vector over to users' units."""
        near = self.covariance(vector)
        slopes = np.zeros((len(vector), len(vector)))
        for index, step in enumerate(self.steps(vector)):
            change = self.values(vector + step, near) - self.values(vector, near)
            slopes[:, index] = change / step[index]
        errors = np.sqrt(np.maximum(np.diag(slopes @ scatter @ slopes.T), 0))
        return dict(zip(self.names, errors.tolist(), strict=True))

    def steps(self, vector: np.ndarray, size: float = 1e-6) -> np.ndarray:
        """Return, as rows, a small step in each entry that stays within the bounds."""
        return np.diag(np.where(vector + size > self.bounds[1], -size, size))

    def at_bounds(self, vector: np.ndarray) -> np.ndarray:
        return (np.abs(vector - self.bounds) < 1e-6).any(axis=0)


def correlation_length(covariance: Covariance, level: float = 0.05) -> float:
    """Return how many cells, along its longer axis, the correlation takes to fall to a level."""
    steps = 1.03 ** np.arange(-300, 900)
    first = np.argmax(np.append(covariance._envelope(steps[:-1]) < level, True))
    return float(covariance.scale * steps[first] / min(covariance.anisotropy, 1))
