"""Which parameters of a family a fit estimates, and the vector in which it moves them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from gmrfdask._checks import flag, number
from gmrfdask._errors import InputError
from gmrfdask.fields._families import Covariance, as_family, parameter_bounds, shape_parameters

# A share of nugget moves as log(nugget + this), so that it can reach zero.
_NUGGET_OFFSET = 1e-3
# Classes cannot tell a larger smoothness or decay from this one.
_LARGEST_SHAPE = 20.0
# A scale this many times the longest lag cannot be told from a larger one.
_SCALES_BEYOND_LAGS = 20


def fit_options(family: Any, fixed: Any, nugget: Any, isotropic: Any) -> dict[str, Any]:
    """Check the options by which every fit frees and holds parameters; return them to record."""
    if isinstance(family, Covariance):
        raise InputError(
            f"family is the instance {family!r}, whose values a fit would ignore. Give the class, "
            f"{type(family).__name__}, and any values to hold in fixed=."
        )
    if not isinstance(fixed, Mapping | None):
        raise InputError(f"fixed is {fixed!r}; give a dict, such as {{'smoothness': 1}}.")
    if isinstance(nugget, Real) and not isinstance(nugget, bool):
        raise InputError(
            f"nugget is {nugget!r}; use True or False, or hold it: fixed={{'nugget': {nugget}}}."
        )
    return {
        "fixed": {str(name): number(name, value) for name, value in (fixed or {}).items()},
        "nugget": flag("nugget", nugget),
        "isotropic": flag("isotropic", isotropic),
    }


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


@dataclass(frozen=True)
class Parameters:
    """Maps vectors to covariances whose variance and nugget add up to 1.

    Parameters that are not in ``names`` stay as in ``template``. Entries are logarithms, and the
    scale's is of the geometric mean over both axes. A free anisotropy and angle are the two
    components of log(anisotropy) at twice the angle, which has no singular point at isotropy.
    Saved clipped fits hold a matrix in these coordinates, so they are part of the format.
    """

    template: Covariance
    names: tuple[str, ...]
    _symmetric: ClassVar[bool] = True  # whether the two axes are treated alike, as above

    def _ranges(self) -> dict[str, Any]:
        shapes = self.template._shape_bounds.items()
        ranges = {name: (least, min(most, _LARGEST_SHAPE)) for name, (least, most) in shapes}
        ranges |= {"scale": (0.05, 1e5), "nugget": (_NUGGET_OFFSET, 0.99)}
        return _logarithms(ranges) | dict.fromkeys(["anisotropy", "angle"], (-3.0, 3.0))

    @cached_property
    def bounds(self) -> np.ndarray:
        """The least (row 0) and the largest (row 1) value of each entry."""
        return np.array([self._ranges()[name] for name in self.names]).reshape(-1, 2).T

    @property
    def isotropic(self) -> bool:
        return "anisotropy" not in self.names and self.template.anisotropy == 1

    def _decoded(self, entries: dict[str, float]) -> dict[str, float]:
        values = {name: math.exp(entry) for name, entry in entries.items() if name != "angle"}
        for name in values.keys() & self.template._shape_bounds.keys():
            values[name] = min(values[name], self.template._shape_bounds[name][1])
        if self._symmetric and "angle" in entries:
            along, across = entries["anisotropy"], entries["angle"]
            values["anisotropy"] = math.exp(math.hypot(along, across))
            values["angle"] = math.degrees(math.atan2(across, along)) / 2
        elif "angle" in entries:
            values["angle"] = math.degrees(entries["angle"])
        if self._symmetric and "anisotropy" in values and "scale" in values:
            values["scale"] *= math.sqrt(values["anisotropy"])
        return values

    def covariance(self, vector: np.ndarray) -> Covariance:
        values = self._decoded(dict(zip(self.names, vector.tolist(), strict=True)))
        if "nugget" in values:
            values["nugget"] = max(round(values["nugget"] - _NUGGET_OFFSET, 15), 0.0)
            values["variance"] = 1 - values["nugget"]
        return self.template.replace(**values)

    def vector(self, **entries: float) -> np.ndarray:
        """Return the template's own vector, but for the ``entries`` that are given."""
        own = self.template
        stretch, turn = math.log(own.anisotropy), math.radians(own.angle)
        known = {"nugget": math.log(own.nugget + _NUGGET_OFFSET)}
        if self._symmetric and "anisotropy" in self.names:
            known["scale"] = math.log(own.scale) - stretch / 2
        if self._symmetric and "angle" in self.names:
            known["anisotropy"] = stretch * math.cos(2 * turn)
            known["angle"] = stretch * math.sin(2 * turn)
        known |= entries
        return np.array([known[n] if n in known else math.log(getattr(own, n)) for n in self.names])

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


@dataclass(frozen=True)
class FreeVariance(Parameters):
    """The same for data in their own units, whose variance and nugget move apart.

    Data pin down the semivariance at one cell far better than the variance or the scale. The
    variance's entry is therefore the logarithm of that semivariance over ``unit``, which
    straightens the valley in which scale and variance grow together. The nugget's is in ``unit``.
    The scale is that along the angle, which is in radians.
    """

    unit: float
    longest_lag: float
    _symmetric: ClassVar[bool] = False

    def _ranges(self) -> dict[str, Any]:
        ranges = parameter_bounds(type(self.template))
        plain = {name: ranges.pop(name) for name in ("nugget", "angle")}
        ranges["scale"] = 0.02, _SCALES_BEYOND_LAGS * self.longest_lag
        return _logarithms(ranges | {"variance": (1e-12, 1e12)}) | plain

    def correlation(self, vector: np.ndarray) -> tuple[Covariance, float]:
        """Return the covariance of variance 1 without nugget, and its semivariance at one cell."""
        entries = dict(zip(self.names, vector.tolist(), strict=True)) | {"nugget": -math.inf}
        found = self.template.replace(**self._decoded(entries | {"variance": 0.0}))
        return found, max(1 - float(found((0, 1), (1, 0)).sum()) / 2, 1e-14)

    def sills(self, vector: np.ndarray, at_one_cell: float) -> tuple[float, float]:
        """Return the variance and the nugget, given the correlation's semivariance."""
        entries = dict(zip(self.names, vector.tolist(), strict=True))
        variance, nugget = self.template.variance, self.template.nugget
        if "variance" in entries:
            variance = math.exp(entries["variance"]) * self.unit / at_one_cell
        return variance, entries["nugget"] * self.unit if "nugget" in entries else nugget

    def covariance(self, vector: np.ndarray) -> Covariance:
        found, at_one_cell = self.correlation(vector)
        variance, nugget = self.sills(vector, at_one_cell)
        if {"scale", "anisotropy", "angle"} <= set(self.names) and found.anisotropy < 1:
            ratio = 1 / found.anisotropy  # a free angle is given along the longer axis
            found = found.replace(
                scale=found.scale * ratio, anisotropy=ratio, angle=found.angle + 90
            )
        angle = found.angle % 180 if "angle" in self.names else found.angle
        return found.replace(variance=variance, nugget=nugget, angle=angle)


def _logarithms(ranges: dict[str, tuple[float, float]]) -> dict[str, tuple[float, float]]:
    return {name: (math.log(least), math.log(most)) for name, (least, most) in ranges.items()}
