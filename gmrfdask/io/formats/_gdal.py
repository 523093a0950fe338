"""GeoTIFF and the other grids that GDAL reads. Bands are samples."""

import math
import re
import struct
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import rasterio
import xarray as xr
from rasterio.enums import ColorInterp, Interleaving, MaskFlags
from rasterio.errors import NotGeoreferencedWarning, RasterioIOError

from gmrfdask._errors import InputError
from gmrfdask.io._location import Location, require_length
from gmrfdask.io.formats._decoding import Decoding
from gmrfdask.io.formats._field import Field, Region, Stored, choose_variable
from gmrfdask.io.masks._flags import flag_attributes
from gmrfdask.io.remote._gdal import GdalFiles
from gmrfdask.lattice._georeference import crs_coordinate, regular_axes

VARIABLE_TAG = "VARIABLE"
_OPTIONS = {
    "AAIGRID_DATATYPE": "Float64",  # by default, text grids are rounded to float32
    "GDAL_DISABLE_READDIR_ON_OPEN": "TRUE",  # else each opening lists the folder
    # With these two shortcuts, what is missing from a file that is cut short reads as zeros.
    "GDAL_ONE_BIG_READ": "NO",
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO",
    "GDAL_ERROR_ON_LIBJPEG_WARNING": "TRUE",  # else the same holds for JPEG
    # GDAL's own threads cannot reach a remote file, and leave its JPEG 2000 tiles as zeros.
    "GDAL_NUM_THREADS": "1",
}
# Python's warning filters, and GDAL's table of file systems, are shared by all threads.
_SHARED_STATE = threading.RLock()


@contextmanager
def ungeoreferenced_allowed() -> Iterator[None]:
    with _SHARED_STATE, warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
        yield


@contextmanager
def _open(location: Location, absent: set[str] | None = None) -> Iterator[Any]:
    """``absent`` holds the sidecars of a remote file that need no asking for, and is added to."""
    with ExitStack() as stack:
        files = stack.enter_context(GdalFiles(location, absent)) if location.remote else None
        stack.enter_context(rasterio.Env(**_OPTIONS))
        with ungeoreferenced_allowed():
            path = files.mount(stack, _SHARED_STATE) if files else location.path
            raster = stack.enter_context(rasterio.open(path))
        yield raster


def gdal_field(location: Location, var: str | None) -> Field:
    try:
        absent: set[str] = set()
        with _open(location, absent) as raster:
            found = _describe(raster, location, var, absent)
            _check_length(raster, location)
            return found
    except RasterioIOError as error:
        if "not recognized as" not in str(error):
            raise
        raise InputError(
            f"{location} is in no known format. Give Zarr, NetCDF, HDF5, .npy, CSV, GeoTIFF or "
            "another grid that GDAL reads. For bare numbers, give their GrADS control file, or "
            "raw_shape= and raw_dtype= (--raw-shape, --raw-dtype)."
        ) from error


def _check_length(raster: Any, location: Location) -> None:
    """Refuse a file that is cut short, in the formats where GDAL takes that for a sparse one."""
    size = raster.height * raster.width * sum(np.dtype(kind).itemsize for kind in raster.dtypes)
    if raster.driver == "ENVI":
        header = raster.tags(ns="ENVI")
        if header.get("file_compression", "0") == "0":
            require_length(location, int(header.get("header_offset", 0)) + size)
    elif raster.driver == "PCRaster":
        require_length(location, 256 + size)
    elif raster.driver == "PCIDSK":
        require_length(location, 512 * int(location.read(16, 32)))
    elif raster.driver == "GPKG":  # SQLite's page size and number of pages
        require_length(location, math.prod(struct.unpack(">16xH10xI", location.read(0, 32))))


def _describe(raster: Any, location: Location, var: str | None, absent: set[str]) -> Field:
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
    attrs |= flag_attributes(raster.tags() | raster.tags(bands[0] + 1))
    coords = {"band": xr.Variable("band", np.arange(1, len(bands) + 1))} | _georeference(raster)
    if (dates := _dates(labels)) is not None:
        coords["time"] = xr.Variable("band", dates)
    elif all(labels):
        coords["band_name"] = xr.Variable("band", np.array(labels))
    masked = bool({MaskFlags.per_dataset, MaskFlags.alpha} & set(raster.mask_flag_enums[0]))
    dtype = np.result_type(*own(raster.dtypes))
    read = _Bands(location, tuple(band + 1 for band in bands), masked, dtype, absent)
    together = len(bands) if raster.interleaving == Interleaving.pixel else 1
    chunks = (together, *raster.block_shapes[0])
    stored = Stored(
        name, ("band", "y", "x"), (len(bands), *raster.shape), dtype, chunks, attrs, read
    )
    kind = "GeoTIFF" if raster.driver == "GTiff" else f"{raster.driver} (GDAL)"
    decodings = decodings if len(set(decodings)) > 1 else decodings[:1]
    return Field(kind, stored, decodings, coords, tags=_tags(raster, bands[0] + 1))


def _dates(labels: list[str | None]) -> np.ndarray | None:
    if all(re.fullmatch(r"[12]\d{3}-\d\d-\d\d(T[\d:.]+)?", label or "") for label in labels):
        with suppress(ValueError):  # such as the 30th of February, in a model's calendar
            return np.array(labels, "datetime64[ns]" if "." in str(labels) else "datetime64[s]")
    return None


def _tags(raster: Any, band: int) -> dict[str, Any]:
    tags = raster.tags() | raster.tags(band)
    if raster.colorinterp[band - 1] == ColorInterp.palette:
        colours = raster.colormap(band).items()
        if any(colour[:3] != (index,) * 3 for index, colour in colours):  # more than a grey ramp
            tags["palette"] = True
    return tags


def _georeference(raster: Any) -> dict[str, xr.Variable]:
    grid, crs = raster.transform, raster.crs
    coords = crs_coordinate(crs.to_wkt() if crs else None)
    # Where a format has no transform, as PGM, GDAL may leave it uninitialised.
    if grid.is_identity or not 0 < abs(grid.determinant) < math.inf:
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
    absent: set[str] = field(repr=False)

    def __call__(self, region: Region) -> np.ndarray:
        bands = list(self.bands[region[0]])
        window = tuple((span.start, span.stop) for span in region[1:])
        with _open(self.location, set(self.absent)) as raster:
            return raster.read(bands, window=window, masked=self.masked, out_dtype=self.dtype)
