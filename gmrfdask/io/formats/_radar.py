"""Weather radar composites in HDF5: the ODIM model of EUMETNET, and KNMI's own."""

import math
import re
from dataclasses import replace
from functools import lru_cache
from typing import Any

import h5py
import numpy as np
import xarray as xr

from gmrfdask._errors import InputError
from gmrfdask.io._location import Location
from gmrfdask.io._sources import natural_key
from gmrfdask.io.formats._cf import plain_attributes
from gmrfdask.io.formats._decoding import Decoding, numbers
from gmrfdask.io.formats._field import Field, choose_variable
from gmrfdask.io.formats._hdf5 import describe_dataset
from gmrfdask.io.masks._flags import flags_note, may_be_flags
from gmrfdask.lattice._georeference import crs_coordinate, regular_axes

_REFLECTIVITIES = ("DBZH", "DBZV", "DBZ", "TH", "TV")
_UNITS = {"RATE": "mm/h", "ACRR": "mm", "HGHT": "km", "VIL": "kg/m2"}
_UNITS |= dict.fromkeys(_REFLECTIVITIES, "dBZ")
_LOWEST_DBZ = -32.0  # the foot of the customary 8-bit scale
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"


def is_odim(file: h5py.File) -> bool:
    return "what" in file and "dataset1" in file


def is_knmi(file: h5py.File) -> bool:
    return "image1/image_data" in file and "overview" in file


def odim_field(file: h5py.File, location: Location, var: str | None, group: str | None) -> Field:
    top = _attrs(file, "what")
    if top.get("object") in ("PVOL", "SCAN", "RAY", "AZIM", "ELEV", "VP"):
        raise InputError(
            f"{location} is a polar radar product ({top['object']}), not a lattice. "
            "Put it on a Cartesian grid first."
        )
    layers = {}
    for dataset in _numbered(file, "dataset"):
        for data in _numbered(file[dataset], "data"):
            path = f"{dataset}/{data}"
            # What a level leaves unsaid, it inherits from the level above.
            layers[path] = top | _attrs(file, f"{dataset}/what") | _attrs(file, f"{path}/what")
    path = _choose_layer(
        location, {p: a.get("quantity", "") for p, a in layers.items()}, var, group
    )
    what, dataset = layers[path], file[f"{path}/data"]
    quantity = what.get("quantity", "data")
    (gain,), (offset,) = numbers(what.get("gain", 1.0)), numbers(what.get("offset", 0.0))
    missing = tuple(mark for mark in numbers(what.get("nodata")) if not math.isnan(mark))
    decoding, warnings = Decoding(missing, scale=gain, offset=offset), []
    for undetect in numbers(what.get("undetect")):
        dry = 0.0 if quantity in ("RATE", "ACRR", "VIL") else math.nan
        if quantity in _REFLECTIVITIES:  # 0 dBZ is an echo, so no echo must lie below the rest
            dry = min(offset, _LOWEST_DBZ) if dataset.dtype.kind == "u" else _LOWEST_DBZ
        decoding = replace(decoding, undetect=(undetect, dry))
        if undetect in missing:
            warnings.append(
                f"{location} marks dry and missing cells alike; both were left missing."
            )
    attrs = {"units": _UNITS[quantity]} if quantity in _UNITS else {}
    stored = replace(describe_dataset(dataset, location), name=quantity, attrs=attrs)
    where = _attrs(file, "where") | _attrs(file, f"{path.partition('/')[0]}/where")
    coords = _odim_grid(where, stored.shape)
    if when := re.fullmatch(
        r"(\d{4})(\d\d)(\d\d) (\d\d)(\d\d)(\d\d)?", f"{top.get('date')} {top.get('time')}"
    ):
        coords["time"] = _time("{}-{}-{}T{}:{}:{}".format(*when.groups("00")))
    indices = {str(each.get("quantity")) for each in layers.values()} - {quantity}
    notes = [flags_note(name, {}) for name in sorted(indices) if may_be_flags(name)]
    return Field("ODIM HDF5", stored, (decoding,), coords, notes=notes, warnings=warnings)


def knmi_field(file: h5py.File, location: Location, var: str | None, group: str | None) -> Field:
    images = {
        name: str(_attrs(file, name).get("image_geo_parameter", name))
        for name in _numbered(file, "image")
    }
    names = {image: re.sub(r"_?\[.*", "", about).lower() for image, about in images.items()}
    image = _choose_layer(location, names, var, group)
    calibration = _attrs(file, f"{image}/calibration")
    formula = str(calibration.get("calibration_formulas", "GEO=1*PV")).replace(" ", "")
    terms = re.fullmatch(rf"GEO=(?:([+-]?{_NUMBER})\*)?PV(?:\+?([+-]?{_NUMBER}))?", formula)
    if terms is None:
        raise InputError(
            f"{location} has the calibration {formula!r}, which is not of the form GEO=a*PV+b. "
            "Decode it yourself and pass the array."
        )
    marks = [calibration.get(f"calibration_{kind}") for kind in ("missing_data", "out_of_image")]
    missing = tuple(dict.fromkeys(mark for attribute in marks for mark in numbers(attribute)))
    decoding = Decoding(missing, scale=float(terms[1] or 1), offset=float(terms[2] or 0))
    attrs = {}
    if units := re.search(r"\[(.+)\]", images[image]):
        attrs["units"] = units[1].lower().replace("dbz", "dBZ")
    stored = describe_dataset(file[f"{image}/image_data"], location)
    stored = replace(stored, name=names[image], attrs=attrs)
    coords = _knmi_grid(file, stored.shape)
    end = str(_attrs(file, "overview").get("product_datetime_end", "")).upper()
    if when := re.match(rf"(\d\d)-({'|'.join(_MONTHS)})-(\d{{4}});(\d\d:\d\d:\d\d)", end):
        coords["time"] = _time(f"{when[3]}-{_MONTHS.index(when[2]) + 1:02}-{when[1]}T{when[4]}")
    return Field("KNMI HDF5", stored, (decoding,), coords)


def _choose_layer(
    location: Location, quantities: dict[str, str], var: str | None, group: str | None
) -> str:
    """Return the layer picked by its quantity or its path; by default, the one measured layer."""
    layers = quantities
    for wanted in (str(word).strip("/") for word in (group, var) if word is not None):
        if wanted in ("data", "image_data"):
            continue
        layers = {
            path: quantity
            for path, quantity in layers.items()
            if wanted.lower() == quantity.lower()
            or f"{path}/".startswith(f"{wanted}/")
            or wanted in (f"{path}/data", f"{path}/image_data")
        }
    if len(layers) > 1:
        layers = {p: q for p, q in layers.items() if q.upper() not in ("QIND", "QUALITY")} or layers
    if len(layers) == 1:
        return next(iter(layers))
    choices = {path: f"({quantity})" for path, quantity in quantities.items()}
    return choose_variable(location, choices, None if layers else var or group)


def _odim_grid(where: dict[str, Any], shape: tuple[int, ...]) -> dict[str, xr.Variable]:
    if not {"xscale", "yscale"} <= set(where):
        return {}
    coords, corner = crs_coordinate(where.get("projdef")), (0.0, 0.0)
    step, units = (-float(where["yscale"]), float(where["xscale"])), "m"
    if coords and {"LL_lon", "LL_lat"} <= set(where):
        # The corners are the outer corners of the corner cells, and rows run from north to south.
        x, y, units = _project(where["projdef"], float(where["LL_lon"]), float(where["LL_lat"]))
        if units == "degrees" and {"UR_lon", "UR_lat"} <= set(where):
            step = ((y - where["UR_lat"]) / shape[0], (where["UR_lon"] - x) / shape[1])
        elif units == "km":
            step = (step[0] / 1000, step[1] / 1000)
        corner = (y - step[0] * shape[0], x)
    else:
        coords = {}
    return coords | regular_axes(shape, corner, step, units)


@lru_cache(maxsize=32)
def _project(definition: str, lon: float, lat: float) -> tuple[float, float, str]:
    import pyproj

    projection = pyproj.Proj(definition)
    if projection.crs.is_geographic:
        return lon, lat, "degrees"
    in_km = projection.crs.axis_info[0].unit_conversion_factor == 1000
    x, y = projection(lon, lat)
    digits = 5 if in_km else 2  # corners in degrees are no finer than a centimetre
    return round(x, digits), round(y, digits), "km" if in_km else "m"


def _knmi_grid(file: h5py.File, shape: tuple[int, ...]) -> dict[str, xr.Variable]:
    grid = _attrs(file, "geographic")
    keys = ("geo_pixel_size_y", "geo_pixel_size_x", "geo_row_offset", "geo_column_offset")
    if not set(keys) <= set(grid):
        return {}
    dy, dx, rows, columns = (numbers(grid[key])[0] for key in keys)
    definition = str(_attrs(file, "geographic/map_projection").get("projection_proj4_params", ""))
    if str(grid.get("geo_dim_pixel", "KM")).upper().startswith("KM"):
        # The Earth's radii are in kilometres too, which PROJ takes for a very small planet.
        dy, dx = 1000 * dy, 1000 * dx
        definition = re.sub(
            r"\+([abR])=(6\d{3}(\.\d*)?)(?=\s|$)",
            lambda radius: f"+{radius[1]}={1000 * float(radius[2]):.3f}",
            definition.replace("+units=km", "+units=m"),
        )
    return crs_coordinate(definition) | regular_axes(
        shape, (rows * dy, columns * dx), (dy, dx), "m"
    )


def _attrs(file: h5py.File, path: str) -> dict[str, Any]:
    return plain_attributes(file[path].attrs) if path in file else {}


def _numbered(group: h5py.Group, stem: str) -> list[str]:
    return sorted((name for name in group if re.fullmatch(rf"{stem}\d+", name)), key=natural_key)


def _time(text: str) -> xr.Variable:
    return xr.Variable((), np.datetime64(text, "ns"))
