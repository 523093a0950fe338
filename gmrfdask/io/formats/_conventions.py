"""What producers mean by their numbers, where their files do not say so in a standard way.

To add a producer, write a function that corrects a field and returns in a few words what it did,
or returns None if the field is not that producer's; then list it in ``CONVENTIONS``.
"""

import math
import re
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import numpy as np
import xarray as xr

from gmrfdask._errors import InputError
from gmrfdask.io.formats._decoding import Decoding, numbers
from gmrfdask.io.formats._field import Field, Region
from gmrfdask.lattice._georeference import crs_coordinate, regular_axes

_OTHER_MISSING_NAMES = re.compile(
    r"_?(miss(ing)?_?val(ue)?|fill_?value|no_?data(_?value)?|codemissingvalue|bad_value_scaled)",
    re.IGNORECASE,
)
_OTHER_SCALE_NAMES = ("scaling_factor", "scalefactor", "scale", "slope", "gain", "scale_factor")
_OTHER_OFFSET_NAMES = ("offset", "intercept", "addoffset", "add_offset")


def _mrms(name: str, found: Field) -> str | None:
    if not found.tags.get("MRMS"):
        return None
    # In a quantity that can be negative, -1 and -3 are values.
    units, category = found.tags["units"], found.tags["parameter"][1]
    signed = units in ("dBZ", "C", "0.001/s", "-99") or (units == "unknown" and category != 6)
    codes = (-999, -99) if signed else (-999, -99, -3, -1)
    _add_missing(found, *codes)
    return f"{', '.join(map(str, codes))} mean missing or no coverage"


def _fmi_geotiff(name: str, found: Field) -> str | None:
    listing = str(found.tags.get("GDAL_METADATA", ""))
    items = found.tags | dict(re.findall(r'<Item name="([^"]+)"[^>]*>([^<]*)<', listing))
    terms = [numbers(items.get(key)) for key in ("Gain", "Offset", "Nodata")]
    if not all(terms):
        return None
    (gain,), (offset,), (nodata,) = terms
    _add_missing(found, nodata)
    _set_packing(found, gain, offset)
    if units := re.search(r'name="Quantity" unit="([^"]+)"', listing):
        found.stored.attrs["units"] = units[1]
    _set_time(found, items.get("Observation time"))
    return "the gain, offset and nodata are in its GDAL_METADATA tag"


def _fmi_pgm(name: str, found: Field) -> str | None:
    tags = found.tags
    if "Reflectivity" not in str(tags.get("param")) or "obstime" not in tags:
        return None
    if found.stored.dtype != np.uint8:
        return None
    _add_missing(found, 255)
    _set_packing(found, 0.5, -32)
    _set_time(found, tags["obstime"])
    found.stored.attrs["units"] = "dBZ"
    keys = ("centrallongitude", "centrallatitude", "truelatitude", "bottomleft", "topright")
    if tags.get("type") == "stereographic" and set(keys) <= set(tags):
        import pyproj

        definition = "+proj=stere +R=6371288 +lon_0={} +lat_0={} +lat_ts={}".format(
            *(float(tags[key]) for key in keys[:3])
        )
        lons, lats = np.array([tags[key].split() for key in keys[3:]], float).T
        (left, right), (bottom, top) = pyproj.Proj(definition)(lons, lats)
        shape = found.stored.shape
        step = (bottom - top) / shape[-2], (right - left) / shape[-1]
        found.coords |= crs_coordinate(definition) | regular_axes(shape, (top, left), step, "m")
    return "dBZ = stored / 2 - 32, and 255 is no coverage"


def _meteoswiss(name: str, found: Field) -> str | None:
    if "meteoswiss" in str(found.tags.get("comment")).lower():
        raise InputError(
            f"{name} is a MeteoSwiss picture: its numbers are palette indices, not rain. Use the "
            "product's HDF5 or NetCDF form, or turn the indices into rain with the producer's "
            "scale. conventions=False (--no-conventions) reads the indices."
        )
    return None


def _zero_outside_scene(pattern: str) -> Callable[[str, Field], str | None]:
    def correct(name: str, found: Field) -> str | None:
        if not re.search(pattern, name) or found.stored.dtype.kind != "u":
            return None
        _add_missing(found, 0)
        return "0 is no data"

    return correct


def _lsa_saf(name: str, found: Field) -> str | None:
    attrs = found.stored.attrs
    scale = numbers(attrs.get("SCALING_FACTOR"))
    keys = [key for key in ("MISS_VALUE", "MISSING_VALUE") if key in attrs]
    if not (scale and scale[0] and keys) or found.decodings[0].packed:
        return None
    _add_missing(found, *(code for key in keys for code in numbers(attrs.pop(key))))
    _set_packing(found, 1 / scale[0], (numbers(attrs.pop("OFFSET", None)) or [0])[0])
    del attrs["SCALING_FACTOR"]  # or it would be applied again to whatever is written
    if "UNITS" in attrs:
        attrs.setdefault("units", attrs.pop("UNITS"))
    _set_time(found, found.tags.get("IMAGE_ACQUISITION_TIME"))
    return f"value = stored / SCALING_FACTOR + OFFSET, and {keys[0]} is missing"


def _modis(name: str, found: Field) -> str | None:
    product, own = found.tags.get("product") or name, found.decodings[0]
    if not found.format.startswith(("HDF4", "HDF5", "NetCDF-4")) or "product" not in found.tags:
        return None
    offset = found.tags.get("add_offset", own.offset)
    if re.match(r"(M[OYC]D|VNP|VJ1)(09|13)", product) and _is_divisor(own.scale):
        _set_packing(found, 1 / own.scale, -offset / own.scale + 0.0)
        return "this product's scale_factor divides"
    if re.match(r"M[OY]D(11|21)", product) and offset:
        _set_packing(found, own.scale, offset)
        return "this product's add_offset is added after scaling"
    return None


def _gsmap(name: str, found: Field) -> str | None:
    binary = found.format.endswith("binary") and found.stored.dtype.kind == "f"
    # Its files of observation times, which can be negative, are named like those of rain.
    if not binary or not name.lower().startswith("gsmap") or "timeinfo" in name.lower():
        return None
    _add_missing(found, -4, -8, -99, -999.9)
    return "-4 (sea ice), -8 (cold), -99 and -999.9 are missing"


def _era5_versions(name: str, found: Field) -> str | None:
    stored = found.stored
    if "expver" not in stored.dims or "expver" in found.tags["selected"]:
        return None
    axis = stored.dims.index("expver")
    if stored.shape[axis] == 1:
        return None

    def rest(entries: tuple[Any, ...]) -> tuple[Any, ...]:
        return entries[:axis] + entries[axis + 1 :]

    found.stored = replace(
        stored,
        dims=rest(stored.dims),
        shape=rest(stored.shape),
        chunks=stored.chunks and rest(stored.chunks),
        read=_FirstKnown(stored.read, axis, stored.shape[axis], found.decodings[0]),
    )
    found.coords = {k: coord for k, coord in found.coords.items() if "expver" not in coord.dims}
    return "the entries of expver are merged, the final data before the preliminary"


def _other_missing_names(name: str, found: Field) -> str | None:
    attrs, known = found.stored.attrs, found.decodings[0].missing
    keys = [key for key in attrs if _OTHER_MISSING_NAMES.fullmatch(key)]
    keys = [key for key in keys if key not in ("_FillValue", "missing_value", "nodata")]
    # A code of 0 is too often a writer's default to be trusted with the dry cells.
    codes = {
        key: code
        for key in keys
        for code in numbers(attrs[key])
        if code and not math.isnan(code) and code not in known
    }
    if not codes:
        return None
    _add_missing(found, *codes.values())
    for key in codes:
        del attrs[key]
    return f"{' and '.join(codes)} marks missing cells"


CONVENTIONS: tuple[tuple[str, Callable[[str, Field], str | None]], ...] = (
    ("NOAA MRMS", _mrms),
    ("FMI radar", _fmi_geotiff),
    ("FMI radar", _fmi_pgm),
    ("MeteoSwiss", _meteoswiss),
    ("Sentinel-2", _zero_outside_scene(r"T\d\d[A-Z]{3}_\d{8}T\d{6}_(B\d[\dA]|SCL|AOT|WVP|TCI)")),
    ("Landsat", _zero_outside_scene(r"^L[COTEM]0\d_L[12]\w\w_\d{6}_\d{8}_\w+_B\d+\.")),
    ("LSA SAF", _lsa_saf),
    ("MODIS and VIIRS land", _modis),
    ("JAXA GSMaP", _gsmap),
    ("ECMWF ERA5", _era5_versions),
    ("Non-standard attribute", _other_missing_names),
)


def apply_conventions(name: str, found: Field, selected: Collection[str]) -> None:
    """Correct the field of the file called ``name``, and record in it what was done.

    ``selected`` are the axes along which the user has made a choice of their own.
    """
    found.tags["selected"] = selected
    for producer, correct in CONVENTIONS:
        if (words := correct(name, found)) is not None:
            found.conventions.append(f"{producer}: {words}")


def undecoded_warnings(where: object, found: Field) -> list[str]:
    """Return warnings about numbers that seem to need a decoding which they did not get."""
    own, attrs = found.decodings[0], found.stored.attrs
    if found.tags.get("palette") and not own.packed:
        return [
            f"The numbers in {where} are palette indices, not measurements such as rain. Unless "
            "they are classes or in proportion to the quantity, convert them first."
        ]
    if found.format.startswith("HDF4") and _is_divisor(own.scale):
        return [
            f"{where} was multiplied by its scale_factor, {own.scale:g}, but some producers mean "
            f"it to divide. If so, give scale_factor={1 / own.scale:g} (--scale-factor)."
        ]
    unused = [
        f"{key} = {value[0]:g}"
        for key in attrs
        for names, neutral in ((_OTHER_SCALE_NAMES, 1), (_OTHER_OFFSET_NAMES, 0))
        if key.lower() in names and len(value := numbers(attrs[key])) == 1 and value[0] != neutral
    ]
    if unused and not own.packed and found.stored.dtype.kind in "iu":
        return [
            f"{where} has {' and '.join(unused)}, which follows no standard and was not applied. "
            "If the values need it, give scale_factor= and add_offset= (--scale-factor, "
            "--add-offset)."
        ]
    return []


def _is_divisor(scale: float) -> bool:
    return scale in (10, 100, 1000, 10000)


def _add_missing(found: Field, *codes: float) -> None:
    found.decodings = tuple(
        replace(each, missing=tuple(dict.fromkeys((*each.missing, *codes))))
        for each in found.decodings
    )


def _set_packing(found: Field, scale: float, offset: float) -> None:
    found.decodings = tuple(replace(each, scale=scale, offset=offset) for each in found.decodings)


def _set_time(found: Field, digits: object) -> None:
    with suppress(ValueError):
        time = np.datetime64(datetime.strptime(str(digits)[:12], "%Y%m%d%H%M"), "ns")
        found.coords.setdefault("time", xr.Variable((), time))


@dataclass(frozen=True)
class _FirstKnown:
    """Reads, for each cell, the first entry along one more axis that is not missing."""

    read: Callable[[Region], np.ndarray]
    axis: int
    size: int
    decoding: Decoding

    def __call__(self, region: Region) -> np.ndarray:
        entries = self.read((*region[: self.axis], slice(0, self.size), *region[self.axis :]))
        merged, *later = np.moveaxis(entries, self.axis, 0)
        for entry in later:
            gaps = np.isnan(self.decoding.apply(merged.copy(), self.decoding.dtype(merged.dtype)))
            merged = np.where(gaps, entry, merged)
        return merged
