"""The axes and the CRS of a GRIB field's grid."""

from typing import Any

import numpy as np
import xarray as xr
from cfgrib.dataset import COORD_ATTRS

from gmrfdask._errors import InputError
from gmrfdask.lattice._georeference import crs_coordinate, regular_axes

Grid = tuple[dict[str, int], dict[str, xr.Variable]]  # the sizes of y and x, and the coordinates
_NO_LATTICES = {
    "reduced_gg": "a reduced Gaussian grid, whose rows differ in length",
    "reduced_rotated_gg": "a reduced Gaussian grid, whose rows differ in length",
    "reduced_ll": "a reduced latitude-longitude grid, whose rows differ in length",
    "sh": "spherical harmonics",
}


def grid_of(message: Any, where: str) -> Grid:
    """Return a message's grid, with rows and columns in the order in which they are stored."""
    kind, rows, columns = message.get("gridType"), message.get("Ny", 0), message.get("Nx", 0)
    if kind in _NO_LATTICES or rows * columns != message.get("numberOfDataPoints"):
        raise InputError(
            f"{where} is on {_NO_LATTICES.get(kind, f'a grid of the type {kind}')}, so it is no "
            "lattice. Ask its producer for a regular grid, or interpolate it to one, as with "
            "'cdo -f nc setgridtype,regular'."
        )
    if kind in ("regular_ll", "regular_gg"):
        coords = {
            name: xr.Variable(name, labels, COORD_ATTRS[name])
            for name, labels in zip(("latitude", "longitude"), _degrees(message), strict=True)
        }
        return {"latitude": rows, "longitude": columns}, coords | crs_coordinate("EPSG:4326")
    sizes = {"y": rows, "x": columns}
    return sizes, _rotated(message) if kind in ("rotated_ll", "rotated_gg") else _projected(message)


def _degrees(message: Any) -> tuple[np.ndarray, np.ndarray]:
    """The two ends give the steps, since edition 1 rounds those to a thousandth of a degree."""
    south_north = [message[f"latitudeOf{end}GridPointInDegrees"] for end in ("First", "Last")]
    first, last = (message[f"longitudeOf{end}GridPointInDegrees"] for end in ("First", "Last"))
    if message["Nx"] > 1 and message["iScansNegatively"] and last >= first:
        last -= 360
    elif message["Nx"] > 1 and not message["iScansNegatively"] and last <= first:
        first, last = (first - 360, last) if first >= 180 else (first, last + 360)
    latitudes = np.linspace(south_north[0], south_north[1], message["Ny"])
    if message["gridType"] == "regular_gg":
        latitudes = np.sort(message["distinctLatitudes"])[
            :: 1 if latitudes[0] < latitudes[-1] else -1
        ]
    return latitudes, np.linspace(first, last, message["Nx"])


def _rotated(message: Any) -> dict[str, xr.Variable]:
    coords = {
        dim: xr.Variable(dim, labels, {"standard_name": f"grid_{name}", "units": "degrees"})
        for dim, name, labels in zip(
            "yx", ("latitude", "longitude"), _degrees(message), strict=True
        )
    }
    if not message.get("angleOfRotationInDegrees"):
        pole = {
            "grid_mapping_name": "rotated_latitude_longitude",
            "grid_north_pole_latitude": -message["latitudeOfSouthernPoleInDegrees"],
            "grid_north_pole_longitude": message["longitudeOfSouthernPoleInDegrees"] % 360 - 180,
        }
        coords["spatial_ref"] = xr.Variable((), 0, pole)
    return coords


def _projected(message: Any) -> dict[str, xr.Variable]:
    import pyproj

    dx = message.get("DxInMetres") or message.get("DiInMetres")
    dy = message.get("DyInMetres") or message.get("DjInMetres")
    if not (dx and dy and (crs := crs_coordinate(definition := message.get("projString")))):
        return {}
    x, y = pyproj.Proj(definition)(
        message["longitudeOfFirstGridPointInDegrees"], message["latitudeOfFirstGridPointInDegrees"]
    )
    dx, dy = -dx if message["iScansNegatively"] else dx, dy if message["jScansPositively"] else -dy
    shape = message["Ny"], message["Nx"]
    return crs | regular_axes(shape, (y - dy / 2, x - dx / 2), (dy, dx), "m")
