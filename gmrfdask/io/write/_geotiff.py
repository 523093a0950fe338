"""Writing GeoTIFF: a band for each sample of each variable."""

import math
from collections.abc import Hashable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import rasterio
import xarray as xr
from rasterio.transform import Affine

from gmrfdask._errors import InputError
from gmrfdask.io._axes import label_text, lattice_dims
from gmrfdask.io.formats._gdal import VARIABLE_TAG, ungeoreferenced_allowed
from gmrfdask.lattice._georeference import crs_of, grid_mapping_name

_MOST_BANDS = 65535
_TILE = 256
_CELLS_AT_ONCE = 2**22


class Layout(NamedTuple):
    dims: dict[Hashable, tuple[Hashable, ...]]  # for each variable: its other axes, then y and x
    profile: dict[str, Any]


def plan_geotiff(dataset: xr.Dataset) -> Layout:
    """Return how a dataset becomes a GeoTIFF, or refuse it before any work is done."""
    grids = {name: v for name, v in dataset.data_vars.items() if v.ndim >= 2}
    y, x = lattice_dims(next(iter(grids.values())).dims, dataset.coords)
    dims, count = {}, 0
    for name, variable in grids.items():
        others = sorted(set(variable.dims) - {y, x}, key=lambda dim: variable.sizes[dim])
        if len(others) != variable.ndim - 2 or any(variable.sizes[d] > 1 for d in others[:-1]):
            raise InputError(
                f"{name!r} has the axes {variable.dims}; GeoTIFF holds only ({y}, {x}) and one "
                "more. Write .zarr or .nc instead."
            )
        dims[name] = (*others, y, x)
        count += variable.sizes[others[-1]] if others else 1
    if count > _MOST_BANDS:
        raise InputError(
            f"GeoTIFF holds {_MOST_BANDS:,} bands, not {count:,}. Write .zarr instead."
        )
    dtype = np.result_type(np.uint8, *(variable.dtype for variable in grids.values()))
    dtype = np.promote_types(dtype, np.float32) if dtype.kind == "f" else dtype
    marks = {variable.attrs.get("_FillValue") for variable in grids.values()} - {None}
    crs = crs_of(dataset.variables)
    profile = {
        "driver": "GTiff",
        "count": count,
        "height": dataset.sizes[y],
        "width": dataset.sizes[x],
        "dtype": dtype,
        "nodata": marks.pop() if len(marks) == 1 else np.nan if dtype.kind == "f" else None,
        "crs": crs and crs.to_wkt(),
        "transform": _transform(dataset, y, x),
        "compress": "deflate",
        "zlevel": 1,
        "interleave": "band",
        "bigtiff": "if_safer",
    }
    if max(profile["height"], profile["width"]) > _TILE:
        profile |= {"tiled": True, "blockxsize": _TILE, "blockysize": _TILE}
    return Layout(dims, profile)


def write_geotiff(dataset: xr.Dataset, path: Path, layout: Layout) -> None:
    # Without PAM, GDAL keeps all in the one file; by default its cache grows to 5% of memory.
    with rasterio.Env(GDAL_PAM_ENABLED="NO", GDAL_CACHEMAX=2**27):
        with ungeoreferenced_allowed():
            raster = rasterio.open(path, "w", **layout.profile)
        with raster:
            first = 1
            for name, dims in layout.dims.items():
                variable = dataset[name].transpose(*dims)
                cells = variable.data[(0,) * (len(dims) - 3)] if dims[2:] else variable.data[None]
                _write_cells(raster, cells, first)
                labels = _labels(variable)
                for offset in range(len(cells)):
                    raster.update_tags(first + offset, **{VARIABLE_TAG: name})
                    raster.set_band_description(first + offset, labels[offset] if labels else name)
                    raster.set_band_unit(first + offset, str(variable.attrs.get("units", "")))
                first += len(cells)


def _write_cells(raster: Any, cells: Any, first: int) -> None:
    """Write a few million cells at a time, in whole tiles."""
    samples, rows, columns = cells.shape
    chunk = getattr(cells, "chunksize", (1, 2048, 2048))
    tall, wide = (
        min(n, math.ceil(c / _TILE) * _TILE)
        for n, c in zip((rows, columns), chunk[1:], strict=True)
    )
    deep = max(1, _CELLS_AT_ONCE // (tall * wide))
    for k in range(0, samples, deep):
        for i in range(0, rows, tall):
            for j in range(0, columns, wide):
                part = cells[k : k + deep, i : i + tall, j : j + wide]
                part = part if isinstance(part, np.ndarray) else part.compute(scheduler="sync")
                bands = list(range(first + k, first + k + len(part)))
                window = (i, i + part.shape[1]), (j, j + part.shape[2])
                raster.write(part.astype(raster.dtypes[0], copy=False), bands, window=window)


def _labels(variable: xr.DataArray) -> list[str]:
    if variable.ndim == 2:
        return []
    dim = variable.dims[-3]
    for name in "time", "band_name", dim:
        if name in variable.coords and name != "band" and variable[name].dims == (dim,):
            return [label_text(label) for label in variable[name].values]
    return []


def _transform(dataset: xr.Dataset, y: Hashable, x: Hashable) -> Affine | None:
    if any(dim not in dataset.coords or dataset[dim].dtype.kind not in "iuf" for dim in (y, x)):
        return None
    (top, dy), (left, dx) = _edge_and_step(dataset[y]), _edge_and_step(dataset[x])
    transform = Affine(dx, 0, left, 0, dy, top)
    if mapping := grid_mapping_name(dataset.variables):
        terms = str(dataset[mapping].attrs.get("GeoTransform", "")).split()
        if len(terms) == 6 and (float(terms[2]) or float(terms[4])):  # y and x count its cells
            tilt = np.reshape(tuple(Affine.from_gdal(*map(float, terms))), (3, 3))
            return Affine(*(tilt @ np.reshape(tuple(transform), (3, 3))).flat[:6])
    return transform


def _edge_and_step(coord: xr.DataArray) -> tuple[float, float]:
    centres = coord.values.astype(float)
    step = (centres[-1] - centres[0]) / (centres.size - 1) if centres.size > 1 else 1.0
    if not np.abs(centres - centres[0] - step * np.arange(centres.size)).max() < 0.05 * abs(step):
        raise InputError(
            f"The coordinate {coord.name} is not evenly spaced, which GeoTIFF cannot hold. "
            "Write .zarr or .nc instead."
        )
    return centres[0] - step / 2, step
