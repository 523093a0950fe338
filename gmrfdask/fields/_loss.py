"""The prediction loss of Verzelen (2009): what a stencil loses against the best predictor."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, linalg

from gmrfdask._checks import is_torus
from gmrfdask._errors import InputError, warn
from gmrfdask._types import Boundary
from gmrfdask.fields._circulant import BlockCirculant, multiplicity
from gmrfdask.fields._embedding import MAX_TORUS_CELLS, whole_torus
from gmrfdask.fields._families import Covariance
from gmrfdask.fields._gmrf import GMRF
from gmrfdask.fields._stationary import (
    ModelLike,
    Plane,
    Shape,
    as_model,
    as_shape,
    covariance_matrix,
    model_key,
    on_plane,
    on_torus,
)
from gmrfdask.results._base import Result

_DENSE_SIDE = 51  # a dense system of 2,601 equations
_MAX_WEIGHTS_SIDE = 255


def prediction_loss(
    estimate: GMRF | Result | ArrayLike,
    truth: ModelLike,
    *,
    shape: Shape | None = None,
    boundary: Boundary = "window",
) -> float | np.ndarray:
    """Return the mean squared error that a stencil adds to that of the best predictor of a cell.

    This is the loss ``l`` of Verzelen (2009). Both predictors work on the true field less its
    mean. Adding the true conditional variance gives the stencil's whole prediction error.

    Parameters
    ----------
    estimate : GMRF, a result that holds one, or array_like
        The weights of the neighbours, (dy, dx): odd sides, 0 at the centre. They need not be
        symmetric or valid, so kriging weights do. Leading axes hold several stencils.
    truth : GMRF, Covariance, or a result that holds one
        The field to be predicted.
    shape : (rows, columns), optional
        The cells that the best predictor may use, around the central one. By default, the plane.
    boundary : {"window", "torus"}
        Whether those cells are cut from the plane or wrap round.

    Returns
    -------
    float or numpy.ndarray
        An array for several stencils.

    Warns
    -----
    GmrfWarning
        If the best predictor still improves beyond 51 x 51 cells, as it does for `Wave`. Up to that
        size the answer is exact.

    Examples
    --------
    >>> import gmrfdask as gd
    >>> truth = gd.GMRF([[0, 0.2, 0], [0.2, 0, 0.2], [0, 0.2, 0]])
    >>> plain_mean = [[0, 0.25, 0], [0.25, 0, 0.25], [0, 0.25, 0]]
    >>> round(gd.prediction_loss(plain_mean, truth), 3), round(gd.prediction_loss(truth, truth), 3)
    (0.017, 0.0)
    """
    weights, truth = _as_weights(estimate), as_model(truth, "truth")
    shape = None if shape is None else as_shape(shape)
    is_torus(boundary)
    if boundary == "torus" and (shape is None or math.prod(shape) > MAX_TORUS_CELLS):
        raise InputError(
            f"A torus needs shape=(rows, columns), of up to {MAX_TORUS_CELLS:,} cells."
        )
    if shape is not None and any(np.greater(weights.shape[-2:], shape)):
        raise InputError(
            f"The stencil of shape {weights.shape[-2:]} does not fit in shape {shape}; use a "
            "larger shape."
        )
    covariance, floor, warning = _truth(model_key(truth), weights.shape[-2:], shape, boundary)
    if warning:
        warn(warning)
    residual = -weights
    residual[..., weights.shape[-2] // 2, weights.shape[-1] // 2] = 1
    padded = np.zeros((*weights.shape[:-2], *covariance.shape))
    padded[..., : weights.shape[-2], : weights.shape[-1]] = residual
    loss = np.maximum(covariance.quadratic_form(padded) - floor, 0)
    return loss if loss.ndim else float(loss)


def _as_weights(estimate: Any) -> np.ndarray:
    model = getattr(estimate, "model", estimate)
    if isinstance(model, GMRF):
        return np.array(model.stencil, dtype=float)
    if getattr(estimate, "dims", ())[-2:] == ("dx", "dy"):
        estimate = estimate.transpose(..., "dy", "dx")
    weights = np.asarray(estimate)
    sides = np.array(weights.shape[-2:])
    if weights.dtype.kind not in "fiu" or weights.ndim < 2 or (sides % 2 == 0).any():
        raise InputError("estimate must be a GMRF or an array of weights with two odd sides.")
    if sides.max() > _MAX_WEIGHTS_SIDE:
        raise InputError(f"The stencil's sides are over the limit of {_MAX_WEIGHTS_SIDE}; crop it.")
    if not np.isfinite(weights).all() or weights[..., sides[0] // 2, sides[1] // 2].any():
        raise InputError("The weights must be finite, with 0 at the centre: the predicted cell.")
    return weights.astype(float)


@lru_cache(maxsize=64)
def _truth(
    key: Any, sides: Shape, shape: Shape | None, boundary: str
) -> tuple[BlockCirculant, float, str]:
    """Return the covariance among a stencil's cells, the least prediction error, and a warning."""
    dy, dx = (np.fft.ifftshift(np.arange(1 - n, n)) for n in sides)
    if boundary == "torus":
        assert shape is not None
        torus = whole_torus(on_torus(key.model, shape))
        if not torus.misfit.negligible:
            raise InputError(
                f"{key.model!r} is no valid covariance on a {shape[0]} x {shape[1]} torus; use a "
                "larger torus or boundary='window'."
            )
        local = torus.circulant.base[np.ix_(dy % shape[0], dx % shape[1])]
        return BlockCirculant(local), conditional_variance(torus.circulant), ""
    plane = on_plane(key.model)
    return BlockCirculant(plane.at(dy[:, None], dx)), *_least_error(plane, shape)


def conditional_variance(covariance: BlockCirculant) -> float:
    """Return the variance of one cell of a torus given all the others."""
    if covariance._half.min() <= 0:
        return 0.0
    total = (1 / covariance._half).sum(axis=0) @ multiplicity(covariance.shape[1])
    return float(math.prod(covariance.shape) / total)


def _least_error(plane: Plane, shape: Shape | None) -> tuple[float, str]:
    """Return the variance of the central cell given the rest of a window, or of the plane."""
    model = plane.model
    if isinstance(model, GMRF) and (
        shape is None or all(np.less_equal(model.stencil.shape, shape))
    ):
        return model.conditional_variance, ""
    if shape is not None and math.prod(shape) <= _DENSE_SIDE**2:
        return _kriging_variance(plane, shape), ""
    if shape is None and isinstance(model, Covariance) and max(plane.reach) < 512:
        side = fft.next_fast_len(2 * max(plane.reach) + 64, True)
        coarse, fine = (conditional_variance(on_torus(model, (n, n))) for n in (side, 2 * side))
        if abs(coarse - fine) <= 1e-12 * plane.variance:
            return fine, ""
    # Near cells screen off far ones, so a small window nearly always gives the answer.
    rows, columns = shape or (_DENSE_SIDE, _DENSE_SIDE)
    coarse, fine = (
        _kriging_variance(plane, (min(rows, n), min(columns, n))) for n in (35, _DENSE_SIDE)
    )
    if coarse - fine <= 1e-4 * fine + 1e-12 * plane.variance:
        return fine, ""
    return fine, (
        f"The best predictor of {model!r} still improves beyond {_DENSE_SIDE} x {_DENSE_SIDE} "
        f"cells, so the loss is understated, by at most {fine:.3g}. Give a shape of at most that "
        "size for an exact answer."
    )


def _kriging_variance(plane: Plane, shape: Shape) -> float:
    cells = np.indices(shape).reshape(2, -1)
    centre = shape[0] // 2 * shape[1] + shape[1] // 2
    cells[:, [centre, -1]] = cells[:, [-1, centre]]
    matrix = covariance_matrix(plane, *cells)
    try:
        factor = linalg.cholesky(matrix, lower=True)
    except linalg.LinAlgError:
        # Singular to rounding, as very smooth covariances are: the least nugget that cures it.
        matrix[np.diag_indices_from(matrix)] *= 1 + 1e-14 * len(matrix)
        factor = linalg.cholesky(matrix, lower=True)
    return float(factor[-1, -1] ** 2)
