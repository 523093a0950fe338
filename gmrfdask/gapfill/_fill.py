"""Fill a lattice's missing cells by conditioning a model on the observed ones."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import dask.array as da
import numpy as np
import xarray as xr

from gmrfdask._checks import flag, number, one_of, whole_number
from gmrfdask._errors import InputError, WarningLog
from gmrfdask._types import Covariates, Dims, LatticeLike, MapLike
from gmrfdask.engine._replicates import resolve_seed
from gmrfdask.engine.stretches._layers import entry
from gmrfdask.fields._gmrf import GMRF
from gmrfdask.fields.multiscale._model import FieldModel
from gmrfdask.gapfill._frames import aligned, as_gmrf, prepare, wraps_around
from gmrfdask.gapfill._layers import EXCEEDS, Minimum, Product
from gmrfdask.gapfill._seam import seam_margin
from gmrfdask.gapfill._stretches import lazy_layers
from gmrfdask.gapfill.field._coarse import Layout
from gmrfdask.gapfill.field._passes import FieldFilling
from gmrfdask.gapfill.field._terms import covariate_arrays, covariates_for
from gmrfdask.gapfill.stencil._passes import Filling, tile_side
from gmrfdask.gapfill.stencil._reach import Reach, damped, rings, square_stencil
from gmrfdask.gapfill.temporal._axis import every_date
from gmrfdask.gapfill.temporal._filling import TimeFilling, in_time
from gmrfdask.lattice._lattice import Lattice, as_lattice
from gmrfdask.lattice.geography._grid import wraps_in_longitude
from gmrfdask.results._base import Result

Auto = Literal["auto"]

_MOST_DRAWS, _MOST_THRESHOLDS = 100_000, 32
# These describe the observed values, and would make readers drop filled cells beyond them.
_RANGES = ("actual_range", "valid_range", "valid_min", "valid_max")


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


@dataclass(frozen=True, eq=False)
class FillPlan:
    """A lattice and a model with checked options, ready to give any of the products."""

    lattice: Lattice
    filling: Filling | FieldFilling
    arrays: dict[str, da.Array]
    damped: bool
    described: str
    warnings: WarningLog

    def wrapped(self, wrap: bool) -> FillPlan:
        """Return the plan that fills across the seam, if the grid has one."""
        if not (flag("wrap", wrap) and wraps_in_longitude(self.lattice.array)):
            return self
        return replace(self, filling=replace(self.filling, seam=seam_margin(self.lattice.shape[2])))

    def layers(self, product: Product) -> tuple[list[str], da.Array]:
        """Return the names of a product's layers, and its (layer, sample, y, x) values."""
        filling = replace(self.filling, product=product)
        return filling.layers, lazy_layers(filling, self.arrays)

    def filled(self) -> xr.DataArray:
        return self._like(entry(self.layers(Product())[1], 0), self._note())

    def with_uncertainty(self, confidence: float, exceed: Any = ()) -> xr.Dataset:
        thresholds = tuple(dict.fromkeys(number("exceed", t) for t in np.ravel(exceed).tolist()))
        if len(thresholds) > _MOST_THRESHOLDS:
            raise InputError(f"exceed has over {_MOST_THRESHOLDS} thresholds; give fewer.")
        names, values = self.layers(replace(interval(confidence), exceed=thresholds))
        transform = self.lattice.transform
        meanings = {
            "sd": "conditional standard deviation" + (f" of {transform.name}" if transform else ""),
            "lower": f"lower end of the {100 * confidence:g}% interval",
            "upper": f"upper end of the {100 * confidence:g}% interval",
            "bias": "filled value less the conditional mean",
        }
        variables = {
            name: self._like(entry(values, i), self._note()) for i, name in enumerate(names)
        }
        for name in names[1:]:
            kept = ("grid_mapping",) if transform and name == "sd" else ("grid_mapping", "units")
            attrs = {key: value for key, value in variables[name].attrs.items() if key in kept}
            if name.startswith(EXCEEDS):
                above = f"{name.removeprefix(EXCEEDS)} {attrs.get('units', '')}".strip()
                meanings[name], attrs["units"] = f"probability of a value above {above}", "1"
            variables[name].attrs = {"long_name": meanings[name], **attrs}
        return xr.Dataset(variables)

    def drawn(self, draws: int, seed: int | None) -> xr.DataArray:
        count, seed = whole_number("draws", draws, 1, _MOST_DRAWS), resolve_seed(seed)
        given, own = self.lattice.given, self.lattice.array.dims
        if "draw" in given.dims or "draw" in given.coords:
            raise InputError("The data already have a coordinate named 'draw'. Rename it.")
        values = self.layers(Product(draws=range(count), seed=seed))[1]
        variable = xr.Variable(("draw", *own), values)
        if own[0] not in given.dims:
            variable = variable.squeeze(own[0])
        one = self._like(entry(values, 0), f"conditional draws from {self._kind}")
        result = xr.DataArray(
            variable.set_dims(("draw", *given.dims)),
            one.coords,
            attrs=one.attrs | {"seed": seed},
        )
        result.name, result.encoding = one.name, one.encoding
        return result

    @property
    def _kind(self) -> str:
        if isinstance(self.filling, TimeFilling):
            return "a sum of GMRFs about a guess from other dates"
        return "a GMRF" if isinstance(self.filling, Filling) else "a sum of GMRFs"

    def _note(self) -> str:
        if (transform := self.lattice.transform) is None:
            return f"conditional mean under {self._kind}"
        return (
            f"conditional mean of {transform.name} under {self._kind}, transformed back: the "
            "conditional median, which is biased low as an estimate of the mean"
        )

    def _like(self, values: da.Array, note: str) -> xr.DataArray:
        result = self.lattice.like(values)
        result.attrs = {key: value for key, value in result.attrs.items() if key not in _RANGES}
        result.attrs |= {"gap_filling": note + ("; the model was damped" if self.damped else "")}
        return result


def interval(confidence: float) -> Product:
    """Return the product with intervals at this confidence."""
    return Product(number("confidence", confidence, above=0, below=1))


def plan_fill(
    x: Any,
    model: Result,
    domain: Any,
    max_distance: float | None,
    minimum: Minimum,
    damp: bool,
    covariates: Any,
    dims: Sequence[Hashable] | None,
    other_dates: Any = None,
) -> FillPlan:
    """Check the arguments of ``fill_gaps``, without reading the data."""
    if max_distance is not None:
        max_distance = number("max_distance", max_distance, least=0)
    if isinstance(minimum, str):
        one_of("minimum", minimum, ["auto"])
    elif minimum is not None:
        minimum = number("minimum", minimum)
    damp = flag("damp", damp)
    if isinstance(model, FieldModel):
        plan = _plan_field(x, model, max_distance, minimum, covariates, dims)
        filling = in_time(plan.filling, model, plan.lattice, other_dates, plan.warnings)  # type: ignore[arg-type]
        plan = replace(plan, filling=filling)
    elif other_dates is not None:
        raise InputError("A GMRF fills each sample alone. For other_dates, use fit_field.")
    elif covariates is None:
        plan = _plan_stencil(x, as_gmrf(model), max_distance, minimum, damp, dims)
    else:
        raise InputError("A GMRF has no covariates. Fit a model that has with fit_field.")
    if domain is not None:
        plan.arrays["domain"] = aligned(domain, plan.lattice, "The domain")
    return plan


def _plan_field(
    x: Any,
    model: FieldModel,
    max_distance: float | None,
    minimum: Minimum,
    covariates: Any,
    dims: Sequence[Hashable] | None,
) -> FillPlan:
    lattice, warnings = as_lattice(x, dims, model.transform), WarningLog()
    lattice.begin(warnings)
    filling = FieldFilling(model._for_tasks(), Layout.of(lattice.shape[1:]), max_distance, minimum)
    arrays = {"raw": lattice.raw} | covariate_arrays(covariates_for(model, covariates), lattice)
    return FillPlan(lattice, filling, arrays, False, model._described(), warnings)


def _plan_stencil(
    x: Any,
    model: GMRF,
    max_distance: float | None,
    minimum: Minimum,
    damp: bool,
    dims: Sequence[Hashable] | None,
) -> FillPlan:
    stencil, warnings = square_stencil(model.stencil.to_numpy()), WarningLog()
    lattice, centring, arrays = prepare(x, model, dims, tile_side(stencil), warnings)
    wraps = wraps_around(model, lattice)
    if damp := damp and not wraps and rings(stencil):
        stencil = damped(stencil)
        warnings.add(
            "The model allows waves that cost it almost nothing, so it would ring inside holes. "
            "It is damped for filling; damp=False (--no-damp) uses it as it is."
        )
    deviation = model.conditional_variance**0.5
    filling = Filling(
        lattice.shape[1:],
        wraps,
        centring,
        stencil,
        deviation,
        Reach.of(stencil),
        max_distance,
        minimum,
    )
    words = [f"{np.count_nonzero(stencil)} neighbours", model.transform, "damped" * damp]
    return FillPlan(lattice, filling, arrays, damp, ", ".join(filter(None, words)), warnings)
