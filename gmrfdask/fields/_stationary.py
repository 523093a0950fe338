"""One view of covariance families and GMRFs: their covariance on a torus and on the plane."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import fft

from gmrfdask._checks import whole_number
from gmrfdask._errors import InputError, WarningLog
from gmrfdask.fields._circulant import BlockCirculant, from_half_spectrum, opposite, torus_lags
from gmrfdask.fields._families import VANISHED, Covariance, reach
from gmrfdask.fields._gmrf import GMRF
from gmrfdask.fields._symbol import symbol_range

Model = Covariance | GMRF
Shape = tuple[int, int]
REPORTED = 1e-6  # errors in a covariance above this share of the variance draw a warning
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
class Remembered:
    """A model as a key of a cache: equal when the covariance is."""

    identity: Any
    model: Model = field(compare=False)


def remembered(model: Model) -> Remembered:
    """Return the key under which work on this model's covariance may be cached."""
    if isinstance(model, Covariance):
        return Remembered(model, model)
    weights = np.asarray(model.stencil)
    return Remembered((weights.shape, weights.tobytes(), model.conditional_variance), model)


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


def as_shape(shape: Any) -> Shape:
    """Return ``shape`` as (rows, columns)."""
    if not isinstance(shape, tuple | list | np.ndarray) or np.shape(shape) != (2,):
        raise InputError(f"shape is {shape!r}; give (rows, columns), such as (512, 512).")
    return whole_number("shape[0]", shape[0], 1), whole_number("shape[1]", shape[1], 1)


def on_plane(model: Model) -> Plane:
    """Return the model's covariance as a function of whole lags."""
    if isinstance(model, Covariance):
        return Plane(model, model, reach(model), model.anisotropy == 1 or model.angle % 90 == 0)
    return _gmrf_on_plane(remembered(model))


@lru_cache(maxsize=2)
def _gmrf_on_plane(key: Remembered) -> Plane:
    """Read the covariance off a torus so large that it has died out halfway round."""
    model = key.model
    assert isinstance(model, GMRF)
    if (least := symbol_range(model.stencil.to_numpy(), None)[0]) <= 0:
        raise _invalid(least, "the plane")
    for side in (64, 256, 1024, 4096):
        base = on_torus(model, (side, side)).base
        size = np.abs(base[: side // 2 + 1]) / base[0, 0]
        unresolved = max(size[-2:].max(), size[:, side // 2 - 1 : side // 2 + 1].max())
        if unresolved < VANISHED and side > 2 * max(model.stencil.shape):
            break
    felt = size >= VANISHED
    rows = min(int(np.flatnonzero(felt.any(axis=1))[-1]), side // 2 - 1)
    columns = min(int(np.abs(torus_lags(side))[felt.any(axis=0)].max()), side // 2 - 1)
    table = base[: rows + 1, np.arange(-columns, columns + 1)]

    def at(dy: np.ndarray, dx: np.ndarray) -> np.ndarray:
        i, j = np.abs(dy), np.where(dy < 0, -dx, dx)
        inside = (i <= rows) & (np.abs(j) <= columns)
        return table[np.minimum(i, rows), np.clip(j, -columns, columns) + columns] * inside

    weights = np.asarray(model.stencil)
    return Plane(
        model, at, (rows, columns), np.array_equal(weights, weights[::-1]), float(unresolved)
    )


def covariance_at(model: GMRF, dy: Any, dx: Any) -> np.ndarray:
    """Return a GMRF's covariance at whole lags, on its torus if it has one, else on the plane."""
    dy, dx = np.asarray(dy), np.asarray(dx)
    for lags in (dy, dx):
        if lags.dtype.kind not in "iuf" or not (np.isfinite(lags) & (lags == lags.round())).all():
            raise InputError("A GMRF has a covariance only at lags of whole cells; round them.")
    dy, dx = dy.astype(np.int64), dx.astype(np.int64)
    if model.torus is not None:
        rows, columns = model.torus
        return on_torus(model, (rows, columns)).base[dy % rows, dx % columns]
    return checked_plane(model, WarningLog()).at(dy, dx)


def checked_plane(model: Model, warnings: WarningLog) -> Plane:
    """Return ``on_plane(model)``, with a warning if its error is not negligible."""
    plane = on_plane(model)
    if plane.error > REPORTED:
        warnings.add(
            "The GMRF is so close to invalid that its correlation reaches thousands of cells; its "
            f"covariance may be off by about {100 * plane.error:.2g}% of the variance."
        )
    return plane


def on_torus(model: Model, shape: Shape) -> BlockCirculant:
    """Return the model's covariance matrix on a torus.

    A family takes the shortest way round as the lag, which need not give a positive definite
    matrix. A GMRF keeps its stencil.
    """
    if isinstance(model, Covariance):
        return BlockCirculant(wrap(on_plane(model), shape))
    symbol = 1 - fft.rfft2(wrap_stencil(np.asarray(model.stencil), shape)).real
    if symbol.min() <= 0:
        raise _invalid(symbol.min(), f"a {shape[0]} x {shape[1]} torus")
    return from_half_spectrum(model.conditional_variance / symbol, shape)


def _invalid(least: float, where: str) -> InputError:
    return InputError(
        f"The stencil is no valid GMRF on {where}: its precision has the eigenvalue {least:.3g}. "
        "Shrink its weights, or, if it was fitted on a torus, keep to a torus of that shape."
    )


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


def wrap_stencil(weights: np.ndarray, shape: Shape) -> np.ndarray:
    """Return centred weights laid on a torus with lag zero at [0, 0]; overlaps add."""
    dy, dx = (np.arange(n) - n // 2 for n in weights.shape)
    base = np.zeros(shape)
    np.add.at(base, np.ix_(dy % shape[0], dx % shape[1]), weights)
    return base


def covariance_matrix(plane: Plane, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return the dense covariance matrix of the cells at ``rows`` and ``columns``."""
    height, width = int(np.ptp(rows)), int(np.ptp(columns))
    if height * width > rows.size**2:
        return plane.at(rows[:, None] - rows, columns[:, None] - columns)
    table = plane.at(np.arange(-height, height + 1)[:, None], np.arange(-width, width + 1))
    position = (rows * table.shape[1] + columns).astype(np.int64)
    return table.ravel()[position[:, None] - position + table.size // 2]
