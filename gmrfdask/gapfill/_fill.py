"""Fill a lattice's missing cells by conditioning a GMRF on the observed ones."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import dask.array as da
import xarray as xr
from scipy.special import ndtri

from gmrfdask._checks import flag, number, one_of, whole_number
from gmrfdask._errors import InputError, WarningLog
from gmrfdask.engine._replicates import resolve_seed
from gmrfdask.fields._gmrf import GMRF
from gmrfdask.gapfill._frames import aligned, as_gmrf, prepare, wraps_around
from gmrfdask.gapfill.stencil._passes import Filling, Product, tile_side
from gmrfdask.gapfill.stencil._reach import Reach, damped, rings, square_stencil
from gmrfdask.lattice._lattice import Lattice

Auto = Literal["auto"]

_MOST_DRAWS = 100_000
# These describe the observed values, and would make readers drop filled cells beyond them.
_RANGES = ("actual_range", "valid_range", "valid_min", "valid_max")


def fill_gaps(
    x: Any,
    model: GMRF,
    *,
    domain: Any = None,
    max_distance: float | None = None,
    minimum: float | Auto | None = "auto",
    damp: bool = True,
    dims: Sequence[Hashable] | None = None,
) -> xr.DataArray:
    """Replace missing cells by their conditional mean, given the observed cells of their sample.

    Cells beyond the lattice's edge, and missing cells that stay empty, count as unobserved. Under
    a transform the conditional mean is transformed back, which gives the conditional median:
    that lies below the mean, by the ``bias`` that ``fill_with_uncertainty`` reports.

    Parameters
    ----------
    x : array_like
        A NumPy, Dask or xarray lattice, (y, x) or (sample, y, x), with NaN at missing cells.
    model : GMRF
        Or a result that holds one.
    domain : array_like, optional
        A map, or one for each sample. Cells stay empty where it is False, 0 or NaN.
    max_distance : float, optional
        Cells further than this many cells from any observed one stay empty.
    minimum : float, "auto" or None
        Lower fills are raised to this. "auto" is 0 for a sample with no negative cell, such as
        rain, if the model has a positive mean or a transform.
    damp : bool
        A least-squares fit to smooth data may allow waves that cost it almost nothing, and then
        rings inside holes. Such a model is damped, with a warning; False uses it as it is.
    dims : sequence, optional
        The lattice axes, y then x. By default the last two.

    Returns
    -------
    xarray.DataArray
        Lazy, with the shape and coordinates of ``x``. Observed cells are unchanged.

    See Also
    --------
    fill_with_uncertainty, draw_gaps, validate_fill
    """
    return plan_fill(x, model, domain, max_distance, minimum, damp, dims).filled()


def fill_with_uncertainty(
    x: Any,
    model: GMRF,
    *,
    confidence: float = 0.95,
    domain: Any = None,
    max_distance: float | None = None,
    minimum: float | Auto | None = "auto",
    damp: bool = True,
    dims: Sequence[Hashable] | None = None,
) -> xr.Dataset:
    """Fill missing cells, with a standard deviation and an interval for each.

    Parameters
    ----------
    x, model, domain, max_distance, minimum, damp, dims
        As for ``fill_gaps``.
    confidence : float
        The probability that an interval holds its cell's value.

    Returns
    -------
    xarray.Dataset
        Lazy variables with the shape and coordinates of ``x``. Compute or write them together,
        and they share one solve.

        - ``filled``: as from ``fill_gaps``.
        - ``sd``: the conditional standard deviation, on the model's (transformed) scale; 0 at
          observed cells.
        - ``lower``, ``upper``: the interval, on the data's scale.
        - ``bias``, under a transform: ``filled`` less the conditional mean on the data's scale.
    """
    plan = plan_fill(x, model, domain, max_distance, minimum, damp, dims)
    return plan.with_uncertainty(confidence)


def draw_gaps(
    x: Any,
    model: GMRF,
    *,
    draws: int = 1,
    seed: int | None = None,
    domain: Any = None,
    max_distance: float | None = None,
    minimum: float | Auto | None = "auto",
    damp: bool = True,
    dims: Sequence[Hashable] | None = None,
) -> xr.DataArray:
    """Draw the missing cells jointly from their conditional distribution.

    Parameters
    ----------
    x, model, domain, max_distance, minimum, damp, dims
        As for ``fill_gaps``.
    draws : int
        How many, up to 100,000.
    seed : int, optional
        Fixes each draw, whatever the number of draws, the chunking or the scheduler.

    Returns
    -------
    xarray.DataArray
        Lazy, with the axis "draw" before those of ``x``. ``attrs["seed"]`` is the seed.
    """
    return plan_fill(x, model, domain, max_distance, minimum, damp, dims).drawn(draws, seed)


@dataclass(frozen=True, eq=False)
class FillPlan:
    """A lattice and a model with checked options, ready to give any of the products."""

    lattice: Lattice
    filling: Filling
    arrays: dict[str, da.Array]
    damped: bool
    warnings: WarningLog

    def layers(self, product: Product) -> tuple[list[str], da.Array]:
        """Return the names of a product's layers, and its (layer, sample, y, x) values."""
        filling = replace(self.filling, product=product)
        return filling.layers, filling.lazy(self.arrays)

    def filled(self) -> xr.DataArray:
        return self._like(self.layers(Product())[1][0], self._note())

    def with_uncertainty(self, confidence: float) -> xr.Dataset:
        names, values = self.layers(interval(confidence))
        transform = self.lattice.transform
        meanings = {
            "sd": "conditional standard deviation" + (f" of {transform.name}" if transform else ""),
            "lower": f"lower end of the {100 * confidence:g}% interval",
            "upper": f"upper end of the {100 * confidence:g}% interval",
            "bias": "filled value less the conditional mean",
        }
        variables = {name: self._like(values[i], self._note()) for i, name in enumerate(names)}
        for name in names[1:]:
            kept = ("grid_mapping",) if transform and name == "sd" else ("grid_mapping", "units")
            attrs = {key: value for key, value in variables[name].attrs.items() if key in kept}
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
        one = self._like(values[0], "conditional draws from a GMRF")
        result = xr.DataArray(
            variable.set_dims(("draw", *given.dims)),
            one.coords,
            attrs=one.attrs | {"seed": seed},
        )
        result.name, result.encoding = one.name, one.encoding
        return result

    def _note(self) -> str:
        if (transform := self.lattice.transform) is None:
            return "conditional mean under a GMRF"
        return (
            f"conditional mean of {transform.name} under a GMRF, transformed back: the conditional "
            "median, which is biased low as an estimate of the mean"
        )

    def _like(self, values: da.Array, note: str) -> xr.DataArray:
        result = self.lattice.like(values)
        result.attrs = {key: value for key, value in result.attrs.items() if key not in _RANGES}
        result.attrs |= {"gap_filling": note + ("; the model was damped" if self.damped else "")}
        return result


def interval(confidence: float) -> Product:
    """Return the product with intervals at this confidence."""
    confidence = number("confidence", confidence, above=0, below=1)
    return Product(quantile=float(ndtri((1 + confidence) / 2)))


def plan_fill(
    x: Any,
    model: GMRF,
    domain: Any,
    max_distance: float | None,
    minimum: float | Auto | None,
    damp: bool,
    dims: Sequence[Hashable] | None,
) -> FillPlan:
    """Check the arguments of ``fill_gaps``, without reading the data."""
    model, warnings = as_gmrf(model), WarningLog()
    stencil = square_stencil(model.stencil.to_numpy())
    lattice, centring, arrays = prepare(x, model, dims, tile_side(stencil), warnings)
    wraps = wraps_around(model, lattice)
    if domain is not None:
        arrays["domain"] = aligned(domain, lattice, "The domain")
    if max_distance is not None:
        max_distance = number("max_distance", max_distance, least=0)
    if isinstance(minimum, str):
        one_of("minimum", minimum, ["auto"])
    elif minimum is not None:
        minimum = number("minimum", minimum)
    if damp := flag("damp", damp) and not wraps and rings(stencil):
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
    return FillPlan(lattice, filling, arrays, damp, warnings)
