"""Coordinate reference systems, kept as CF grid mappings so that rioxarray and GDAL see them."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr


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
    import pyproj

    try:
        return pyproj.CRS.from_cf(dict(coords[name].attrs))
    except (pyproj.exceptions.CRSError, KeyError):
        return None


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
