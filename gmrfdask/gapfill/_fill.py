"""Fill a lattice's missing cells by conditioning a model on the observed ones."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import xarray as xr

from gmrfdask._checks import flag
from gmrfdask._types import Covariates, Dims, LatticeLike, MapLike
from gmrfdask.fields._gmrf import GMRF
from gmrfdask.fields.multiscale._model import FieldModel
from gmrfdask.gapfill._plan import plan_fill
from gmrfdask.gapfill.temporal._axis import every_date
from gmrfdask.results._base import Result

Auto = Literal["auto"]


def fill_gaps(
    x: LatticeLike,
    model: FieldModel | GMRF | Result,
    *,
    domain: MapLike | None = None,
    max_distance: float | None = None,
    minimum: float | Auto | None = "auto",
    damp: bool = True,
    covariates: Covariates | None = None,
    other_dates: LatticeLike | None = None,
    absent_dates: bool = False,
    wrap: bool = True,
    dims: Dims | None = None,
) -> xr.DataArray:
    """Replace missing cells by their conditional mean, given the observed cells.

    A FieldModel with time uses other dates; any other model fills each sample alone.

    Cells beyond the lattice's edge, and missing cells that stay empty, count as unobserved. Under
    a transform the conditional mean is transformed back, which gives the conditional median:
    that lies below the mean, by the ``bias`` that ``fill_with_uncertainty`` reports.

    Parameters
    ----------
    x : array_like
        A NumPy, Dask or xarray lattice, (y, x) or (sample, y, x), with NaN at missing cells.
    model : FieldModel or GMRF
        From ``fit_field``; or a stencil, or a result that holds one.
    domain : array_like, optional
        A map, or one for each sample. Cells stay empty where it is False, 0 or NaN.
    max_distance : float, optional
        Cells further than this many cells from any observed one stay empty.
    minimum : float, "auto" or None
        Lower fills are raised to this. "auto" is 0 for a sample with no negative cell, such as
        rain, if the model has a positive mean or a transform.
    damp : bool
        A stencil fitted to smooth data may allow waves that cost it almost nothing, and then
        rings inside holes. Such a GMRF is damped, with a warning; False uses it as it is.
    covariates : dict, optional
        For a FieldModel, as for ``fit_field``. By default, those that it was fitted on.
    other_dates : array_like, optional
        More frames on the same grid, such as the days before ``x``. A model with time draws on
        them, but they are not filled.
    absent_dates : bool
        Put back, and fill, the dates that a regular archive lacks. The result is in order of time.
    wrap : bool
        Fill across the seam of a grid whose longitudes go once around the globe.
    dims : sequence, optional
        The lattice axes, y then x. By default the last two.

    Returns
    -------
    xarray.DataArray
        Lazy, with the shape and coordinates of ``x``. Observed cells are unchanged.

    See Also
    --------
    fit_field, fill_with_uncertainty, draw_gaps, validate_fill

    Notes
    -----
    Under a GMRF, unobserved cells are solved for over a margin around each gap that touches them.
    The margin ends where the model's correlation falls to 1e-6, and the fill then equals dense
    conditioning to about 1e-9. It is limited to 32 cells for a stencil of radius 1, 24 for radius
    2, 16 for radius 3, and 8 (or the radius) from radius 6. Beyond it, cells are held at the data's
    local mean, shrunk towards the model's.

    A stencil rings if its precision's spectrum q falls by a tenth, to below 0.02, on the way out
    from the origin. ``damp`` then uses ``q - q(0) + t * L + L ** 2``, rescaled, where L is the
    spectrum of the four-neighbour Laplacian, and t is 0.02 more than keeps ``q - q(0) + t * L``
    from being negative.

    Examples
    --------
    >>> import numpy as np
    >>> import gmrfdask as gd
    >>> model = gd.GMRF([[0, 0.2, 0], [0.2, 0, 0.2], [0, 0.2, 0]])
    >>> x = np.array([[1, 2, 3], [2, np.nan, 3], [1, 3, 2]])
    >>> gd.fill_gaps(x, model).values.round(2)
    array([[1., 2., 3.],
           [2., 2., 3.],
           [1., 3., 2.]])
    """
    x = every_date(x, dims) if flag("absent_dates", absent_dates) else x
    plan = plan_fill(x, model, domain, max_distance, minimum, damp, covariates, dims, other_dates)
    return plan.wrapped(wrap).filled()


def fill_with_uncertainty(
    x: LatticeLike,
    model: FieldModel | GMRF | Result,
    *,
    confidence: float = 0.95,
    exceed: float | Sequence[float] = (),
    domain: MapLike | None = None,
    max_distance: float | None = None,
    minimum: float | Auto | None = "auto",
    damp: bool = True,
    covariates: Covariates | None = None,
    other_dates: LatticeLike | None = None,
    absent_dates: bool = False,
    wrap: bool = True,
    dims: Dims | None = None,
) -> xr.Dataset:
    """Fill missing cells, with a standard deviation and an interval for each.

    Parameters
    ----------
    x, model, domain, max_distance, minimum, damp, covariates, other_dates, absent_dates, wrap, dims
        As for ``fill_gaps``.
    confidence : float
        The probability that an interval holds its cell's value.
    exceed : float or sequence of float
        Up to 32 thresholds, in the data's units.

    Returns
    -------
    xarray.Dataset
        Lazy variables with the shape and coordinates of ``x``. Compute or write them together,
        and they share one solve.

        - ``filled``: as from ``fill_gaps``.
        - ``sd``: the conditional standard deviation, on the model's (transformed) scale; 0 at
          observed cells. A fitted FieldModel's is calibrated, and so is its interval. Under a
          marginal, as for rain, it is in the data's units.
        - ``lower``, ``upper``: the interval, on the data's scale.
        - ``bias``, under a transform: ``filled`` less the conditional mean on the data's scale.
        - ``exceeds_1``, for the threshold 1, and so on: the chance that the cell is above it.

    Examples
    --------
    >>> import numpy as np
    >>> import gmrfdask as gd
    >>> model = gd.GMRF([[0, 0.2, 0], [0.2, 0, 0.2], [0, 0.2, 0]])
    >>> x = np.array([[1, 2, 3], [2, np.nan, 3], [1, 3, 2]])
    >>> centre = gd.fill_with_uncertainty(x, model).isel(y=1, x=1).compute()
    >>> [round(float(centre[name]), 2) for name in ("filled", "sd", "lower", "upper")]
    [2.0, 1.0, 0.04, 3.96]
    """
    x = every_date(x, dims) if flag("absent_dates", absent_dates) else x
    plan = plan_fill(x, model, domain, max_distance, minimum, damp, covariates, dims, other_dates)
    return plan.wrapped(wrap).with_uncertainty(confidence, exceed)


def draw_gaps(
    x: LatticeLike,
    model: FieldModel | GMRF | Result,
    *,
    draws: int = 1,
    seed: int | None = None,
    domain: MapLike | None = None,
    max_distance: float | None = None,
    minimum: float | Auto | None = "auto",
    damp: bool = True,
    covariates: Covariates | None = None,
    other_dates: LatticeLike | None = None,
    absent_dates: bool = False,
    wrap: bool = True,
    dims: Dims | None = None,
) -> xr.DataArray:
    """Draw the missing cells jointly from their conditional distribution.

    Parameters
    ----------
    x, model, domain, max_distance, minimum, damp, covariates, other_dates, absent_dates, wrap, dims
        As for ``fill_gaps``.
    draws : int
        How many, up to 100,000.
    seed : int, optional
        Fixes each draw, whatever the number of draws, the chunking or the scheduler.

    Returns
    -------
    xarray.DataArray
        Lazy, with the axis "draw" before those of ``x``. ``attrs["seed"]`` is the seed.

    Examples
    --------
    >>> import numpy as np
    >>> import gmrfdask as gd
    >>> model = gd.GMRF([[0, 0.2, 0], [0.2, 0, 0.2], [0, 0.2, 0]])
    >>> x = np.array([[1, 2, 3], [2, np.nan, 3], [1, 3, 2]])
    >>> centre = gd.draw_gaps(x, model, draws=400, seed=0).values[:, 1, 1]
    >>> round(float(centre.mean())), round(float(centre.std()))
    (2, 1)
    """
    x = every_date(x, dims) if flag("absent_dates", absent_dates) else x
    plan = plan_fill(x, model, domain, max_distance, minimum, damp, covariates, dims, other_dates)
    return plan.wrapped(wrap).drawn(draws, seed)
