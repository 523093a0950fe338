"""Writing GeoTIFF: a band for each sample of each variable."""

import io
import math
from collections.abc import Hashable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import rasterio
import xarray as xr
from rasterio.io import MemoryFile
from rasterio.transform import Affine

from gmrfdask._errors import InputError, warn
from gmrfdask.io._axes import is_time, label_text, lattice_dims
from gmrfdask.io.formats._gdal import VARIABLE_TAG, ungeoreferenced_allowed
from gmrfdask.lattice._georeference import (
    are_latitude_and_longitude,
    crs_of,
    crs_units_per_axis_unit,
    grid_mapping_name,
)

_MOST_BANDS = 65535  # TIFF counts them in 16 bits
_TILE = 256  # GDAL's default, which viewers expect
_EQUATOR_KM = 40_075  # a larger false origin can only be in metres
_CELLS_AT_ONCE = 2**22  # as many as in a block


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
    crs, transform = _place(dataset, y, x)
    profile: dict[str, Any] = {
        "driver": "GTiff",
        "count": count,
        "height": dataset.sizes[y],
        "width": dataset.sizes[x],
        "dtype": dtype,
        "nodata": marks.pop() if len(marks) == 1 else np.nan if dtype.kind == "f" else None,
        "crs": crs,
        "transform": transform,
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
    with rasterio.Env(GDAL_PAM_ENABLED="NO", GDAL_CACHEMAX=2**27), _Output(path) as output:
        with ungeoreferenced_allowed():
            raster = rasterio.open(path, "w", opener=output.open, **layout.profile)
        with raster:
            first = 1
            for name, dims in layout.dims.items():
                variable = dataset[name].transpose(*dims)
                cells = variable.data[(0,) * (len(dims) - 3)] if dims[2:] else variable.data[None]
                _write_cells(raster, cells, first, output)
                labels = _labels(variable)
                for offset in range(len(cells)):
                    raster.update_tags(first + offset, **{VARIABLE_TAG: name})
                    raster.set_band_description(first + offset, labels[offset] if labels else name)
                    raster.set_band_unit(first + offset, str(variable.attrs.get("units", "")))
                first += len(cells)


class _Output:
    """Does GDAL's writing, because rasterio drops the errors of the last bytes, sent on closing."""

    def __init__(self, path: Path) -> None:
        self._path, self.failures = path, list[OSError]()

    def __enter__(self) -> "_Output":
        return self

    def __exit__(self, *_: object) -> None:
        self.check()

    def check(self) -> None:
        if self.failures:
            raise self.failures[0]

    def open(self, path: str, mode: str = "rb") -> io.FileIO:
        if Path(path) != self._path:
            raise FileNotFoundError(path)
        return _File(path, mode, self.failures)


class _File(io.FileIO):
    """Notes a failure and goes on: an exception in one of GDAL's callbacks aborts the process."""

    def __init__(self, path: str, mode: str, failures: list[OSError]) -> None:
        super().__init__(path, mode)
        self._failures = failures

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and not self._failures:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self._failures.append(error)
        self.seek(len(rest), io.SEEK_CUR)
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._failures.append(error)
            return 0


def _write_cells(raster: Any, cells: Any, first: int, output: _Output) -> None:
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
                output.check()


def _labels(variable: xr.DataArray) -> list[str]:
    """Return each band's date, or else its name."""
    along, coords = variable.dims[-3:-2], variable.coords
    single = variable.size == math.prod(variable.shape[-2:])
    fitting = [n for n, c in coords.items() if c.dims == along or (single and c.size == 1)]
    usual = [name for name in ("time", *along, "valid_time", *fitting) if name in fitting]
    named = [name for name in ("time", "band_name", *along) if name in fitting and name != "band"]
    for name in [name for name in usual if is_time(coords[name])] + named:
        return [_label(label) for label in np.ravel(coords[name].values)]
    return []


def _label(label: Any) -> str:
    if isinstance(label, np.datetime64) and label != label.astype("datetime64[s]"):
        return str(np.datetime_as_string(label, "auto"))
    return label_text(label)


def _place(dataset: xr.Dataset, y: Hashable, x: Hashable) -> tuple[str | None, Affine | None]:
    """Return the CRS and the transform, and warn if they do not say where the cells lie."""
    crs, remedy = crs_of(dataset.variables), "Write .zarr or .nc to keep it."
    axes = [dataset.variables.get(dim) for dim in (y, x)]
    if any(axis is None or axis.ndim != 1 or axis.dtype.kind not in "iuf" for axis in axes):
        if crs or any(set(coord.dims) == {y, x} for coord in dataset.coords.values()):
            warn(f"The GeoTIFF has no place on the Earth: {y} and {x} are not given. {remedy}")
        return None, None
    transform = _transform(dataset, y, x, crs)
    if crs is None and are_latitude_and_longitude(dataset[y], dataset[x]):
        return "EPSG:4326", transform
    if crs is None:
        if grid_mapping_name(dataset.variables) and transform.is_rectilinear:
            warn(f"The GeoTIFF has no CRS: PROJ cannot read the grid mapping. {remedy}")
    elif not _fits_geotiff(crs.to_wkt(), transform):
        warn(f"The GeoTIFF has no CRS: the format cannot hold {crs.name!r}. {remedy}")
        crs = None
    elif crs_units_per_axis_unit(crs, dataset[x]) != 1:
        _warn_of_false_origin(dataset[grid_mapping_name(dataset.variables)].attrs)
    return crs and crs.to_wkt(), transform


def _warn_of_false_origin(mapping: dict[Any, Any]) -> None:
    """CF gives the false origin in the axes' units, but GDAL and PROJ always read metres."""
    largest = max(abs(float(mapping.get(f"false_{way}ing", 0))) for way in ("east", "north"))
    if 0 < largest < _EQUATOR_KM and not {"crs_wkt", "spatial_ref"} & set(mapping):
        warn(
            "The false easting and northing were taken as metres, as GDAL takes them. If they are "
            "in the units of the axes, convert them, or the GeoTIFF lies in the wrong place."
        )


def _fits_geotiff(wkt: str, transform: Affine) -> bool:
    """Say whether a CRS survives in the file's own keys. One about a rotated pole does not."""
    profile = {"driver": "GTiff", "count": 1, "height": 1, "width": 1, "dtype": "uint8"}
    with rasterio.Env(GDAL_PAM_ENABLED="NO"), ungeoreferenced_allowed(), MemoryFile() as memory:
        memory.open(crs=wkt, transform=transform, **profile).close()
        with memory.open() as raster:
            return bool(raster.crs)


def _transform(dataset: xr.Dataset, y: Hashable, x: Hashable, crs: Any) -> Affine:
    (top, dy), (left, dx) = (_edge_and_step(dataset[dim], crs) for dim in (y, x))
    transform = Affine(dx, 0, left, 0, dy, top)
    if mapping := grid_mapping_name(dataset.variables):
        terms = str(dataset[mapping].attrs.get("GeoTransform", "")).split()
        if len(terms) == 6 and (float(terms[2]) or float(terms[4])):  # y and x count its cells
            tilt = np.reshape(tuple(Affine.from_gdal(*map(float, terms))), (3, 3))
            return Affine(*(tilt @ np.reshape(tuple(transform), (3, 3))).flat[:6])
    return transform


def _edge_and_step(coord: xr.DataArray, crs: Any) -> tuple[float, float]:
    centres = coord.values.astype(float) * crs_units_per_axis_unit(crs, coord)
    step = (centres[-1] - centres[0]) / (centres.size - 1) if centres.size > 1 else 1.0
    if not np.abs(centres - centres[0] - step * np.arange(centres.size)).max() < 0.05 * abs(step):
        raise InputError(
            f"The coordinate {coord.name} is not evenly spaced, which GeoTIFF cannot hold. "
            "Write .zarr or .nc instead."
        )
    return centres[0] - step / 2, step
