"""Coordinate reference systems, kept as CF grid mappings so that rioxarray and GDAL see them."""

import math
import pickle
import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

_METRES = {"m": 1.0, "km": 1e3, "ft": 0.3048, "us_survey_foot": 1200 / 3937}
_METRES |= {"meter": 1.0, "metre": 1.0, "kilometer": 1e3, "kilometre": 1e3}
_METRES |= {"foot": 0.3048, "feet": 0.3048, "us_survey_feet": 1200 / 3937}
_RADIANS = {"rad": 1.0, "radian": 1.0, "microradian": 1e-6, "urad": 1e-6, "degree": math.pi / 180}


def is_grid_mapping(attrs: Mapping[Any, Any]) -> bool:
    return any(key in attrs for key in ("grid_mapping_name", "crs_wkt", "spatial_ref"))


def grid_mapping_name(coords: Mapping[Any, Any]) -> Any:
    """Return the name of the scalar coordinate that holds the CRS, if there is one."""
    return next((n for n, c in coords.items() if not c.ndim and is_grid_mapping(c.attrs)), None)


def projection_attributes(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Return the attributes that still hold when the cells get another meaning."""
    return {name: attrs[name] for name in ("grid_mapping", "crs") if name in attrs}


def crs_of(coords: Mapping[Any, Any]) -> Any:
    """Return the pyproj CRS among some coordinates, or None."""
    if (name := grid_mapping_name(coords)) is None:
        return None
    return _crs_from_cf(pickle.dumps(dict(coords[name].attrs)))


@lru_cache(maxsize=32)
def _crs_from_cf(pickled: bytes) -> Any:
    """PROJ takes a third of a second to search for a datum. Attributes may be unhashable arrays."""
    import pyproj

    try:
        return pyproj.CRS.from_cf(pickle.loads(pickled))
    except (pyproj.exceptions.CRSError, KeyError):
        return None


def crs_units_per_axis_unit(crs: Any, axis: xr.Variable | xr.DataArray) -> float:
    """Return what an axis must be multiplied by to count in the units of its CRS.

    Radar grids are often in km under a CRS in metres. A geostationary imager's axes are scan
    angles, which PROJ multiplies by the satellite's height.
    """
    if crs is None:
        return 1.0
    size = _size(axis, _RADIANS if crs.is_geographic else _METRES)
    if size is None and (angle := _size(axis, _RADIANS)):
        height = crs.to_cf().get("perspective_point_height")
        size = height and angle * height
    ratio = size / crs.axis_info[0].unit_conversion_factor if size else 1.0
    return 1.0 if math.isclose(ratio, 1) else ratio


def metres_per_axis_unit(axis: xr.DataArray) -> float | None:
    """Return the length of an axis's unit, if it is a length."""
    return _size(axis, _METRES)


def are_latitude_and_longitude(y: xr.DataArray, x: xr.DataArray) -> bool:
    """Say whether two axes give their cells' true latitude and longitude, in degrees."""

    def says(axis: xr.DataArray, kind: str, towards: str) -> bool:
        units = str(axis.attrs.get("units", "degrees")).lower()
        name = str(axis.attrs.get("standard_name", axis.name)).lower()
        declared = bool(re.fullmatch(f"degrees?[_ ]?({towards}|{towards[0]})", units))
        named = name in (kind, kind[:3]) and units.startswith("deg")
        return (declared or named) and not name.startswith("grid_")  # about a rotated pole

    return says(y, "latitude", "north") and says(x, "longitude", "east")


def _size(axis: xr.Variable | xr.DataArray, table: Mapping[str, float]) -> float | None:
    """Return the size of an axis's unit, such as "km" or "100 metres", by a table of units."""
    units = str(axis.attrs.get("units", "")).strip().lower()
    parts = re.fullmatch(r"(\d+\.?\d*(?:e\d+)?)?\s*(.*?)s?", units)
    size = parts and table.get(parts[2].replace(" ", "_"))
    return float(parts[1] or 1) * size if parts and size else None


def crs_coordinate(definition: object) -> dict[str, xr.Variable]:
    """Return the coordinate for a PROJ, WKT or EPSG text; nothing if PROJ cannot read it."""
    attrs = _cf_attributes(definition) if definition and isinstance(definition, str) else {}
    return {"spatial_ref": xr.Variable((), 0, dict(attrs))} if attrs else {}


def regular_axes(
    shape: tuple[int, ...], corner: tuple[float, float], step: tuple[float, float], units: str
) -> dict[str, xr.Variable]:
    """Return y and x at the cells' centres, from the outer corner of the first cell."""
    coords = {}
    for name, size, start, spacing in zip("yx", shape[-2:], corner, step, strict=True):
        attrs = {"axis": name.upper()}
        if units == "degrees":
            kind, towards = ("latitude", "north") if name == "y" else ("longitude", "east")
            attrs |= {"standard_name": kind, "units": f"degrees_{towards}"}
        elif units:
            attrs |= {"standard_name": f"projection_{name}_coordinate", "units": units}
        coords[name] = xr.Variable(name, start + spacing * (np.arange(size) + 0.5), attrs)
    return coords


@lru_cache(maxsize=32)
def _cf_attributes(definition: str) -> dict[str, Any]:
    import pyproj

    try:
        attrs = pyproj.CRS.from_user_input(definition).to_cf()
    except pyproj.exceptions.CRSError:
        return {}
    return attrs | {"spatial_ref": attrs["crs_wkt"]}
