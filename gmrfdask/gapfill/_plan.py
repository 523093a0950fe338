"""A lattice, a model and checked options, and the labelled arrays that filling gives."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from gmrfdask._checks import flag, number, one_of, whole_number
from gmrfdask._errors import InputError, WarningLog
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
from gmrfdask.gapfill.temporal._filling import TimeFilling, in_time
from gmrfdask.lattice._lattice import Lattice, as_lattice
from gmrfdask.lattice.geography._grid import wraps_in_longitude
from gmrfdask.results._base import Result

_MOST_DRAWS, _MOST_THRESHOLDS = 100_000, 32
# These describe the observed values, and would make readers drop filled cells beyond them.
_RANGES = ("actual_range", "valid_range", "valid_min", "valid_max")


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
