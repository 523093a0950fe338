"""Ordinary kriging of a window's centre from the cells around it."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.linalg import lapack

from gmrfdask._checks import whole_number
from gmrfdask._errors import InputError, WarningLog
from gmrfdask.fields._families import Covariance

_LARGEST_SIZE = 51  # a dense system of 2,600 equations
_SINGULAR = 1e-13  # a reciprocal condition number that leaves about three digits


def kriging_weights(
    covariance: Covariance, *, size: int = 11, observed: ArrayLike | None = None
) -> xr.DataArray:
    """Return the ordinary kriging weights that predict the centre of a square window.

    They give the linear prediction of least mean squared error among those whose weights sum to
    one, so the field's mean need not be known.

    Parameters
    ----------
    covariance : Covariance
        Such as ``Exponential(3)``, or the ``covariance`` of a fit.
    size : int
        The window's side: odd, from 3 to 51.
    observed : array_like of bool, optional
        The cells that may be used, (size, size). The centre never is.

    Returns
    -------
    xarray.DataArray
        (dy, dx), like a GMRF's stencil, with 0 at the centre. ``attrs["kriging_variance"]`` is the
        mean squared error under ``covariance``, and ``attrs["added_nugget"]`` is what had to be
        added, with a warning, to a covariance so smooth that the equations were singular.

    See Also
    --------
    prediction_loss, fill_gaps

    Examples
    --------
    >>> import gmrfdask as gd
    >>> gd.kriging_weights(gd.Exponential(3), size=3).values.round(3)
    array([[0.006, 0.244, 0.006],
           [0.244, 0.   , 0.244],
           [0.006, 0.244, 0.006]])
    """
    if not isinstance(covariance, Covariance):
        raise InputError(
            f"covariance is a {type(covariance).__name__}; give one with its parameters, such as "
            "Exponential(scale=3) or a fit's .covariance."
        )
    size = whole_number("size", size, 3, _LARGEST_SIZE)
    if size % 2 == 0:
        raise InputError(f"size is {size}; use an odd number, so that the window has a centre.")
    radius = size // 2
    used = np.ones((size, size), bool) if observed is None else np.array(observed)
    if used.shape != (size, size) or used.dtype != bool:
        raise InputError(f"observed must be a {size} x {size} array of True and False.")
    used[radius, radius] = False
    if not used.any():
        raise InputError("observed leaves no cell to predict from; mark one besides the centre.")

    lags = np.arange(1 - size, size)
    table = covariance(lags[:, None], lags)
    centre = table.size // 2
    semivariance = table.flat[centre] - table.ravel()
    rows, columns = np.nonzero(used)
    offsets = (rows - radius) * len(lags) + columns - radius
    to_centre = semivariance[centre + offsets]
    # The error is a weighted sum of differences from the centre; this is their covariance.
    differences = to_centre[:, None] + to_centre - semivariance[centre + offsets[:, None] - offsets]
    solution, added = _solve_for_ones(differences, 1e-15 * table.flat[centre])
    if added:
        WarningLog().add(
            f"{covariance!r} is so smooth that its kriging equations are singular; a nugget of "
            f"{added:.2g} was added. Give the covariance a nugget of its own."
        )
    weights = np.zeros((size, size))
    weights[used] = solution / solution.sum()
    steps = np.arange(-radius, radius + 1)
    return xr.DataArray(
        weights,
        coords={"dy": steps, "dx": steps},
        dims=("dy", "dx"),
        name="weight",
        attrs={"kriging_variance": float(1 / solution.sum()), "added_nugget": added},
    )


def _solve_for_ones(matrix: np.ndarray, rounding: float) -> tuple[np.ndarray, float]:
    """Return the solution for a vector of ones, and the nugget that made the matrix regular."""
    norm, added = float(np.abs(matrix).sum(axis=0).max()), 0.0
    while True:
        factor, failed = lapack.dpotrf(matrix + added * (1 + np.eye(len(matrix))))
        if not failed and lapack.dpocon(factor, norm + added)[0] > _SINGULAR:
            return lapack.dpotrs(factor, np.ones(len(matrix)))[0], added
        added = float(max(10 * added, _SINGULAR * norm, rounding))
