"""GeoTIFF and the other grids that GDAL reads. Bands are samples."""

import math
import re
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import rasterio
import xarray as xr
from rasterio.enums import ColorInterp, Interleaving, MaskFlags
from rasterio.errors import NotGeoreferencedWarning, RasterioIOError

from gmrfdask._errors import InputError
from gmrfdask.io._location import Location
from gmrfdask.io.formats._decoding import Decoding
from gmrfdask.io.formats._field import Field, Region, Stored, choose_variable
from gmrfdask.lattice._georeference import crs_coordinate, regular_axes

VARIABLE_TAG = "VARIABLE"
_FILTER_LOCK = threading.Lock()  # Python's warning filters are shared by all threads


@contextmanager
def ungeoreferenced_allowed() -> Iterator[None]:
    with _FILTER_LOCK, warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
        yield


@contextmanager
def _open(location: Location) -> Iterator[Any]:
    system, path = location.filesystem() if location.remote else (None, location.path)
    # By default GDAL rounds text grids to float32, and lists the folder at each opening.
    options = {"AAIGRID_DATATYPE": "Float64", "GDAL_DISABLE_READDIR_ON_OPEN": "TRUE"}
    with rasterio.Env(**options):
        with ungeoreferenced_allowed():
            raster = rasterio.open(path, opener=system)
        with raster:
            yield raster


def gdal_field(location: Location, var: str | None) -> Field:
    try:
        with _open(location) as raster:
            return _describe(raster, location, var)
    except RasterioIOError as error:
        if "not recognized as" not in str(error):
            raise
        raise InputError(
            f"{location} is in no known format. Give Zarr, NetCDF, HDF5, .npy, CSV, GeoTIFF or "
            "another grid that GDAL reads, and unpack any archive first."
        ) from error


def _describe(raster: Any, location: Location, var: str | None) -> Field:
    bands = list(range(raster.count))
    if len(bands) > 1 and raster.colorinterp[-1] == ColorInterp.alpha:
        bands.pop()
    if not bands or raster.dtypes[0].startswith("complex"):
        raise InputError(f"{location} has no band of real numbers; extract one with GDAL.")
    # `write_lattice` tags each band with its variable, and describes it by its sample's label.
    variables = [raster.tags(band + 1).get(VARIABLE_TAG, "band_data") for band in bands]
    name = choose_variable(location, dict.fromkeys(variables, ""), var)
    bands = [band for band in bands if variables[band] == name]

    def own(values: Sequence[Any]) -> list[Any]:
        return [values[band] for band in bands]

    packing = zip(own(raster.nodatavals), own(raster.scales), own(raster.offsets), strict=True)
    decodings = tuple(
        Decoding(() if mark is None or math.isnan(mark) else (mark,), scale=scale, offset=offset)
        for mark, scale, offset in packing
    )
    units, labels = set(own(raster.units)), own(raster.descriptions)
    attrs = {"units": units.pop()} if len(units) == 1 and all(units) else {}
    coords = {"band": xr.Variable("band", np.arange(1, len(bands) + 1))} | _georeference(raster)
    if all(re.fullmatch(r"[12]\d{3}-\d\d-\d\d(T[\d:]+)?", label or "") for label in labels):
        coords["time"] = xr.Variable("band", np.array(labels, "datetime64[s]"))
    elif all(labels):
        coords["band_name"] = xr.Variable("band", np.array(labels))
    masked = bool({MaskFlags.per_dataset, MaskFlags.alpha} & set(raster.mask_flag_enums[0]))
    dtype = np.result_type(*own(raster.dtypes))
    read = _Bands(location, tuple(band + 1 for band in bands), masked, dtype)
    together = len(bands) if raster.interleaving == Interleaving.pixel else 1
    chunks = (together, *raster.block_shapes[0])
    stored = Stored(
        name, ("band", "y", "x"), (len(bands), *raster.shape), dtype, chunks, attrs, read
    )
    kind = "GeoTIFF" if raster.driver == "GTiff" else f"{raster.driver} (GDAL)"
    return Field(kind, stored, decodings if len(set(decodings)) > 1 else decodings[:1], coords)


def _georeference(raster: Any) -> dict[str, xr.Variable]:
    grid, crs = raster.transform, raster.crs
    coords = crs_coordinate(crs.to_wkt() if crs else None)
    if grid.is_identity:
        return coords
    if grid.b or grid.d:  # rotated: y and x count cells, and the transform places them
        mapping = coords.setdefault("spatial_ref", xr.Variable((), 0, {"spatial_ref": ""}))
        mapping.attrs["GeoTransform"] = " ".join(map(str, grid.to_gdal()))
        return coords | regular_axes(raster.shape, (0, 0), (1, 1), "")
    units = "" if not crs else "degrees" if crs.is_geographic else crs.linear_units
    units = {"metre": "m", "unknown": ""}.get(units, units)
    return coords | regular_axes(raster.shape, (grid.f, grid.c), (grid.e, grid.a), units)


@dataclass(frozen=True)
class _Bands:
    location: Location
    bands: tuple[int, ...]
    masked: bool
    dtype: np.dtype

    def __call__(self, region: Region) -> np.ndarray:
        bands = list(self.bands[region[0]])
        window = tuple((span.start, span.stop) for span in region[1:])
        with _open(self.location) as raster:
            return raster.read(bands, window=window, masked=self.masked, out_dtype=self.dtype)
