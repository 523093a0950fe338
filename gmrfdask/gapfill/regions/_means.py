"""The area-weighted mean of each region at each date, with an interval for that mean."""

from __future__ import annotations

import math
from typing import Literal

import dask.array as da
import numpy as np
import xarray as xr

from gmrfdask._checks import number, whole_number
from gmrfdask._errors import InputError, WarningLog
from gmrfdask._types import Covariates, Dims, LatticeLike, MapLike, PathLike, RegionsLike
from gmrfdask.engine._fingerprint import fingerprint
from gmrfdask.engine._replicates import resolve_seed
from gmrfdask.fields._gmrf import GMRF
from gmrfdask.fields.multiscale._model import FieldModel
from gmrfdask.gapfill._frames import as_gmrf
from gmrfdask.gapfill.field._fit import fit_field
from gmrfdask.gapfill.field._terms import named_covariates
from gmrfdask.gapfill.regions._draws import Drawing, add_gaps
from gmrfdask.gapfill.regions._observed import Observed, areas_of, observe, part_of
from gmrfdask.gapfill.regions._periods import Periods, periods_of
from gmrfdask.gapfill.regions._result import RegionMeans, region_map
from gmrfdask.gapfill.regions._tables import Tables
from gmrfdask.io._regions import as_map, as_regions, listed
from gmrfdask.lattice._lattice import Lattice, as_lattice
from gmrfdask.lattice.geography._weights import Regions
from gmrfdask.results._base import Result

_MOST_DRAWS = 10_000
_MOST_MEANS = 2**27  # 4 GiB of results
_MOST_CELLS = 2**30  # of a frame, of which a few masks are held
_MARGIN = 64  # cells around the regions that a fitted model sees; further ones say little of them
_NOTABLE_SHARE = 0.01
_ROUNDING = 1e-10  # of a region's area: sums of all its cells differ by less


def region_means(
    x: LatticeLike,
    regions: RegionsLike | None = None,
    model: FieldModel | GMRF | Result | None = None,
    seed: int | None = 0,
    *,
    period: Literal["hour", "day", "month", "year", "all"] | None = None,
    confidence: float = 0.95,
    draws: int = 100,
    domain: Literal["all", "observed"] | MapLike | PathLike | None = None,
    name_by: str | None = None,
    covariates: Covariates | None = None,
    dims: Dims | None = None,
) -> RegionMeans:
    """Average each region in each sample, weighting cells by their area in the region.

    The interval is for the mean that the sensor would have seen had it no gaps. It comes from joint
    draws of the missing cells, so a region with none is exact. The sensor's own error is left out.

    Parameters
    ----------
    x : array_like
        A NumPy, Dask or xarray lattice, (y, x) or (sample, y, x), with NaN at missing cells.
    regions : array_like, polygons or path, optional
        A map of whole numbers, where 0 is no region. Or polygons, which may overlap: GeoJSON, a
        GeoPackage or a shapefile in any CRS; a GeoDataFrame; or a shapely geometry, or a list or
        dict of them. By default, the whole lattice.
    model : FieldModel or GMRF, optional
        By default, ``fit_field`` of the cells around the regions, if these have gaps.
    seed : int, optional
        Fixes the fit and the draws.
    period : {None, "hour", "day", "month", "year", "all"}
        Average the samples of each period too.
    confidence : float
        The probability that an interval holds its mean.
    draws : int
        How many, up to 10,000; at least 39 for a confidence of 0.95.
    domain : "all", "observed", array_like or path, optional
        The cells that count: all, those observed in any sample, or where a map is neither 0 nor
        missing. The default is "all", but "observed" for the whole lattice.
    name_by : str, optional
        The attribute that names polygons; those with one name are one region. By default, one that
        tells them all apart.
    covariates : array_like, or a list or dict of them, optional
        As for ``fit_field``.
    dims : sequence, optional
        The lattice axes, y then x. By default the last two.

    Returns
    -------
    RegionMeans

    Examples
    --------
    >>> import numpy as np
    >>> import gmrfdask as gd
    >>> x = np.arange(8.0).reshape(2, 4)
    >>> gd.region_means(x, [[1, 1, 2, 2], [1, 1, 0, 0]]).means["estimate"].values
    array([[2.5, 2.5]])
    """
    confidence, seed = number("confidence", confidence, above=0, below=1), resolve_seed(seed)
    draws = whole_number("draws", draws, math.ceil(2 / (1 - confidence) - 1.000001), _MOST_DRAWS)
    model = model if model is None or isinstance(model, FieldModel) else as_gmrf(model)
    lattice, log = as_lattice(x, dims), WarningLog()
    periods = periods_of(lattice.array, period, log)
    parts = as_regions(regions, lattice, name_by, log)
    if (count := len(periods.sizes) * len(parts.names)) > _MOST_MEANS:
        raise InputError(
            f"That makes {count:,} means, and the limit is {_MOST_MEANS:,}. Use a longer period "
            "(--period), or take the dates in parts with --sel (sel=)."
        )
    if domain is None:
        domain = "observed" if regions is None else "all"
    word = domain if isinstance(domain, str) and domain in ("all", "observed") else "map"
    # A given model's maps and plane belong to the whole lattice.
    parts, cut = parts.cropped(_MARGIN) if model is None else (parts, lambda array: array)
    named = getattr(model, "_lattices", {}) | named_covariates(covariates)
    maps = {n: cut(as_map(each, lattice, f"The covariate {n}")) for n, each in named.items()}
    inside = cut(as_map(domain, lattice, "The domain")) if word == "map" else None
    lattice = part_of(lattice, cut(lattice.array))

    wanted = _cells_of(parts, lattice, inside)
    tables = Tables(len(sizes := periods.sizes), len(parts.names))
    counted = lattice if inside is None else _only(lattice, wanted)
    seen = observe(counted, parts, periods.numbers, tables, log)
    if not seen.ever.any():
        raise InputError("No cell of the regions is ever observed. Check them, and --nodata.")
    wanted = seen.ever if word == "observed" else wanted
    areas = areas_of(parts, wanted)
    _warn_of_unseen(parts, seen, areas, log)

    described = None
    if (gappy := np.flatnonzero(seen.counts < np.count_nonzero(wanted))).size:
        covariates = {name: _like(lattice, each) for name, each in maps.items()}
        # A fit repeats to rounding only, but it is fixed by the data and the seed.
        identity = {"model": model, "covariates": list(maps), "domain": wanted}
        if model is None:
            model = fit_field(lattice.array, covariates or None, seed=seed, dims=(1, 2))
            log.keep(*model.warnings)
        drawing = Drawing(lattice, model, covariates, parts, wanted, draws, seed)
        described = model._described() if isinstance(model, FieldModel) else "a GMRF"
    unfilled = np.zeros(len(areas), bool)
    for batch in tables.batches:
        totals = np.array([tables.layers["estimate"][batch]] * 3)
        whole, numbers = np.outer(sizes[batch], areas), periods.numbers - batch.start
        if len(some := gappy[(numbers[gappy] >= 0) & (numbers[gappy] < len(whole))]):
            add_gaps(totals, drawing, some, numbers, whole, confidence, identity, log)
            unfilled |= np.isnan(totals[0]).any(axis=0)
        _store_means(tables, batch, totals, whole)
    if unfilled.any():
        log.add(
            f"{listed(parts.names[unfilled])} some gaps cannot be filled, as a covariate or the "
            "model's mean is missing there. Leave them out with --domain (domain=)."
        )

    array = lattice.array
    return RegionMeans(
        _as_means(tables, areas, parts, periods, array.attrs.get("units")),
        confidence,
        "value" if array.name is None else str(array.name),
        described,
        region_map(parts, array, wanted),
        options={"period": period, "draws": draws, "seed": seed, "domain": word},
        warnings=log.messages,
    )


def _store_means(tables: Tables, batch: slice, totals: np.ndarray, whole: np.ndarray) -> None:
    """Divide the three totals, and the observed areas, by the ``whole`` areas."""
    whole = np.where(whole > 0, whole, np.nan)
    for name, layer in zip(("estimate", "lower", "upper"), totals, strict=True):
        tables.layers[name][batch] = layer / whole
    share = tables.layers["observed"][batch] / whole
    tables.layers["observed"][batch] = np.where(share > 1 - _ROUNDING, 1, share)


def _as_means(
    tables: Tables, areas: np.ndarray, regions: Regions, periods: Periods, units: object
) -> xr.Dataset:
    along, grid = (periods.dim, "region"), regions.areas.grid
    layers = {
        name: (along, layer, {"units": str(units)} if units and name != "observed" else {})
        for name, layer in tables.finished().items()
    }
    whole = areas_of(regions, np.broadcast_to(True, grid.shape))
    coords = {
        "region": regions.names,
        "area": ("region", areas, {"units": "km2"} if grid.on_earth or grid.km else {}),
        "inside": ("region", regions.inside * areas / np.where(whole > 0, whole, 1)),
    }
    return xr.Dataset(layers, periods.coords | coords)


def _cells_of(regions: Regions, lattice: Lattice, domain: xr.DataArray | None) -> np.ndarray:
    _, rows, columns = lattice.shape
    if rows * columns > _MOST_CELLS:
        raise InputError(
            f"The regions span {rows:,} x {columns:,} cells, and the limit is {_MOST_CELLS:,}. "
            "Take those of one district at a time."
        )
    if domain is not None and len(domain) > 1:
        raise InputError(f"The domain has {len(domain)} layers. Give one map for all samples.")
    wanted = regions.cells()
    return wanted if domain is None else wanted & (np.abs(domain[0].to_numpy()) > 0)


def _only(lattice: Lattice, cells: np.ndarray) -> Lattice:
    kept = da.from_array(cells, lattice.raw.chunks[1:], name=f"domain-{fingerprint(cells)[1:]}")
    values = lattice.array.data
    kept = kept if isinstance(values, da.Array) else cells
    return part_of(lattice, lattice.array.copy(deep=False, data=np.where(kept, values, np.nan)))


def _like(lattice: Lattice, values: xr.DataArray) -> xr.DataArray:
    """Give a covariate the lattice's own axes, and drop the samples if it is one map."""
    dims = lattice.array.dims
    return (
        xr.DataArray(values.data[0], dims=dims[1:])
        if len(values) == 1
        else xr.DataArray(values.data, dims=dims)
    )


def _warn_of_unseen(regions: Regions, seen: Observed, areas: np.ndarray, log: WarningLog) -> None:
    if (empty := (areas == 0) & (regions.inside > 0)).any():
        log.add(f"{listed(regions.names[empty])} no cell lies in the domain, so there is no mean.")
    unseen = 1 - areas_of(regions, seen.ever)[areas > 0] / areas[areas > 0]
    if (notable := unseen > _NOTABLE_SHARE).any():
        log.add(
            f"{listed(regions.names[areas > 0][notable])} up to {100 * unseen.max():.0f}% of the "
            "area is never observed, and was filled like any gap. If it is land under a sea "
            "temperature, or the like, leave it out with --domain observed (domain='observed')."
        )
