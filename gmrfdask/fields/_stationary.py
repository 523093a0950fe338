"""One view of covariance families and GMRFs: their covariance on a torus and on the plane."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from gmrfdask._checks import whole_number
from gmrfdask._errors import InputError, WarningLog
from gmrfdask.fields._circulant import BlockCirculant, opposite, torus_lags
from gmrfdask.fields._families import Covariance, reach
from gmrfdask.fields._gmrf import GMRF
from gmrfdask.fields._implied import implied_on_plane, implied_on_torus, warn_of_truncation
from gmrfdask.results._base import Result

Model = Covariance | GMRF
ModelLike: TypeAlias = Covariance | GMRF | Result
"""A covariance, a GMRF, or a result that holds one of them."""
Shape = tuple[int, int]
UNKNOWN_MEAN = "unknown"  # in the options of a GMRF that was made from a covariance alone
OfLags = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Plane:
    """A model's covariance on the unbounded lattice."""

    model: Model
    at: OfLags
    reach: Shape  # the covariance is taken as zero at longer lags
    mirrored: bool  # whether at(dy, dx) == at(-dy, dx)
    error: float = 0.0  # of ``at``, as a share of the variance

    @property
    def variance(self) -> float:
        return float(self.at(np.array(0), np.array(0)))


@dataclass(frozen=True)
class ModelKey:
    """A model as a key of a cache: equal when the covariance is."""

    identity: Any
    model: Model = field(compare=False)


def model_key(model: Model) -> ModelKey:
    """Return the key under which work on this model's covariance may be cached."""
    if isinstance(model, Covariance):
        return ModelKey(model, model)
    weights = np.asarray(model.stencil)
    return ModelKey((weights.shape, weights.tobytes(), model.conditional_variance), model)


def as_model(model: Any, name: str = "model") -> Model:
    """Return a family or GMRF, given one or a result that holds one."""
    for found in (model, getattr(model, "model", None), getattr(model, "covariance", None)):
        if isinstance(found, Model):
            return found
    if isinstance(model, type) and issubclass(model, Covariance):
        raise InputError(f"{name} needs its parameters; write {model.__name__}(scale=3), say.")
    raise InputError(
        f"{name} is a {type(model).__name__}; give a covariance such as Matern(scale=3), a GMRF, "
        "or a fit that holds one."
    )


def data_units(source: Any) -> tuple[Any, str | None, float | None]:
    """Return the mean, the transform and the data's variance of a model or a fit, where known."""
    if not isinstance(model := as_model(source), GMRF):
        transform = getattr(source, "options", {}).get("transform")
        return getattr(source, "mean", None), transform, getattr(source, "data_variance", None)
    # The first release left this mark off the approximations that it saved.
    of_family = isinstance(getattr(source, "target", None), Covariance)
    unknown = model.options.get("mean") == UNKNOWN_MEAN or (of_family and not np.any(model.mean))
    return None if unknown else model.mean, model.transform, model.data_variance


def as_shape(shape: Any) -> Shape:
    """Return ``shape`` as (rows, columns)."""
    if not isinstance(shape, tuple | list | np.ndarray) or np.shape(shape) != (2,):
        raise InputError(f"shape is {shape!r}; give (rows, columns), such as (512, 512).")
    return whole_number("shape[0]", shape[0], 1), whole_number("shape[1]", shape[1], 1)


def on_plane(model: Model) -> Plane:
    """Return the model's covariance as a function of whole lags."""
    if isinstance(model, Covariance):
        return Plane(model, model, reach(model), model.anisotropy == 1 or model.angle % 90 == 0)
    weights = np.asarray(model.stencil)
    table = implied_on_plane(weights, model.conditional_variance)
    return Plane(model, table.at, table.reach, np.array_equal(weights, weights[::-1]), table.error)


def checked_plane(model: Model, warnings: WarningLog) -> Plane:
    """Return ``on_plane(model)``, with a warning if its error is not negligible."""
    plane = on_plane(model)
    warn_of_truncation(plane.error, warnings)
    return plane


def on_torus(model: Model, shape: Shape) -> BlockCirculant:
    """Return the model's covariance matrix on a torus.

    A family takes the shortest way round as the lag, which need not give a positive definite
    matrix. A GMRF keeps its stencil.
    """
    if isinstance(model, Covariance):
        return BlockCirculant(wrap(on_plane(model), shape))
    return implied_on_torus(np.asarray(model.stencil), model.conditional_variance, shape)


def wrap(plane: Plane, shape: Shape, at: OfLags | None = None) -> np.ndarray:
    """Return the covariance, or ``at`` in its place, at the shortest lags of a torus."""
    limits = plane.reach if at is None else shape
    at = at or plane.at
    dy, dx = (
        lags[np.abs(lags) <= n] for lags, n in zip(map(torus_lags, shape), limits, strict=True)
    )
    rows = np.arange(np.abs(dy).max() + 1)[:, None]
    base = np.zeros(shape)
    if plane.mirrored:
        quadrant = at(rows, np.arange(np.abs(dx).max() + 1))
        base[np.ix_(dy, dx)] = quadrant[np.ix_(np.abs(dy), np.abs(dx))]
        return base
    base[np.ix_(dy, dx)] = at(dy[:, None], dx)
    # Halfway round an even torus, the two ways are equally short but differ in direction.
    return (base + opposite(base)) / 2


def covariance_matrix(plane: Plane, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return the dense covariance matrix of the cells at ``rows`` and ``columns``."""
    height, width = int(np.ptp(rows)), int(np.ptp(columns))
    if height * width > rows.size**2:
        return plane.at(rows[:, None] - rows, columns[:, None] - columns)
    table = plane.at(np.arange(-height, height + 1)[:, None], np.arange(-width, width + 1))
    position = (rows * table.shape[1] + columns).astype(np.int64)
    return table.ravel()[position[:, None] - position + table.size // 2]
