"""Where a lattice's cells lie, from its CRS, its latitudes and longitudes, or its axes alone.

Positions are counted in cells: cell (i, j) covers rows i to i + 1 and columns j to j + 1.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, fields
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import xarray as xr

from gmrfdask.lattice._georeference import (
    are_latitude_and_longitude,
    crs_of,
    crs_units_per_axis_unit,
    grid_mapping_name,
    metres_per_axis_unit,
)

EARTH_RADIUS = 6371.0088  # km; the mean, for degrees that come without a CRS
# Coordinates this near to even steps, as a share of one, were rounded or stored as float32.
_ROUNDING = 0.02
_MAP_NAMES = {
    "latitude": ("lat", "nav_lat", "xlat", "xlat_u", "xlat_v"),
    "longitude": ("lon", "nav_lon", "xlong", "xlong_u", "xlong_v"),
}

Pair = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Grid:
    """The cells' edges along each axis, in the units of the CRS if there is one.

    ``angular`` axes are degrees, perhaps about a rotated pole. ``affine`` takes (x, y, 1) to the
    CRS of a rotated raster. A curvilinear grid has only the (latitude, longitude) of its
    ``centres``. With none of these, ``km`` is the length of the axes' unit, if known.
    """

    y_edges: np.ndarray
    x_edges: np.ndarray
    crs: Any = None
    angular: bool = False
    affine: np.ndarray | None = None
    centres: Pair | None = None
    km: float | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.y_edges) - 1, len(self.x_edges) - 1

    @property
    def on_earth(self) -> bool:
        """Whether the cells have a latitude and a longitude."""
        return self.angular or self.crs is not None or self.centres is not None

    @property
    def is_lonlat(self) -> bool:
        """Whether the axes are the true latitude and longitude."""
        return self.angular and (self.crs is None or not self.crs.is_derived)

    @property
    def wraps(self) -> bool:
        """Whether the last column lies beside the first, once around the globe."""
        steps = np.abs(np.diff(self.x_edges))
        closed = abs(steps.sum() - 360) < 0.1 * steps.min()
        return bool(self.angular and closed and len(steps) > 2)

    @cached_property
    def lonlat_crs(self) -> Any:
        """The CRS in which ``lonlat`` counts."""
        import pyproj

        if self.crs is not None and (self.is_lonlat or abs(self.radii[0] - EARTH_RADIUS) > 100):
            return self.crs.geodetic_crs  # its own datum, or another planet
        return pyproj.CRS.from_epsg(4326)

    @cached_property
    def radii(self) -> tuple[float, float]:
        """The equatorial and polar radii, in km."""
        if self.crs is None:
            return EARTH_RADIUS, EARTH_RADIUS
        return self.crs.ellipsoid.semi_major_metre / 1e3, self.crs.ellipsoid.semi_minor_metre / 1e3

    def plane(self, rows: np.ndarray, columns: np.ndarray) -> Pair:
        """Return the x and y of positions."""
        x, y = np.broadcast_arrays(_along(self.x_edges, columns), _along(self.y_edges, rows))
        if self.affine is not None:
            x, y = np.tensordot(self.affine, [x, y, np.ones(x.shape)], 1)
        return x, y

    def locate(self, x: np.ndarray, y: np.ndarray) -> Pair:
        """Return the rows and columns of points in the plane; the inverse of ``plane``."""
        if self.affine is not None:
            x, y = np.linalg.solve(self.affine[:, :2], np.array([x, y]) - self.affine[:, 2:])
        return _position(self.y_edges, y), _position(self.x_edges, x)

    def lonlat(self, rows: np.ndarray, columns: np.ndarray) -> Pair:
        """Return the longitude and latitude of positions; NaN beyond the horizon."""
        if self.centres is not None:
            x, y, z = self.points(rows, columns)
            return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))
        if self.is_lonlat:
            return self.plane(rows, columns)
        lon, lat = transformer(self.crs, self.lonlat_crs).transform(*self.plane(rows, columns))
        seen = np.isfinite(lon) & np.isfinite(lat)
        return np.where(seen, lon, np.nan), np.where(seen, lat, np.nan)

    def points(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return positions as points in space, (3, ...): in km, if the cells' size is known."""
        if self.centres is not None:
            return _bilinear(self._centre_points, rows - 0.5, columns - 0.5)
        if self.on_earth:
            return _in_space(*self.lonlat(rows, columns), *self.radii)
        x, y = self.plane(rows, columns)
        return np.array([x, y, np.zeros(x.shape)]) * (self.km or 1)

    @cached_property
    def _centre_points(self) -> np.ndarray:
        assert self.centres is not None
        return _in_space(self.centres[1], self.centres[0], *self.radii)

    def __getstate__(self) -> dict[str, Any]:
        """Send workers the description, and not what was cached."""
        return {each.name: getattr(self, each.name) for each in fields(self)}


def grid_of(array: xr.DataArray) -> Grid:
    """Return the grid of an array whose last two axes are y and x."""
    y, x = array.dims[-2:]
    axes = [array[dim] for dim in (y, x)]
    crs, placed = crs_of(array.coords), has_axes(array)
    if crs is not None and not (crs.is_geographic or crs.is_projected):
        crs = None  # a local system, with no place on the Earth
    affine = _rotation(array)
    if placed and affine is None and are_latitude_and_longitude(*axes):
        return _in_degrees(axes, crs if crs is not None and crs.is_geographic else None)
    # A Dataset's CRS in degrees often describes its maps of latitude, and not its axes.
    centres = _centres(array) if crs is None or crs.is_geographic or not placed else None
    if placed and crs is not None and (centres is None or crs.is_derived):
        if crs.is_projected or affine is not None:
            scaled = [axis.to_numpy() * crs_units_per_axis_unit(crs, axis) for axis in axes]
            if _can_be_placed(grid := Grid(*_edges(*scaled), crs, affine=affine)):
                return grid
        elif np.abs(axes[0]).max() * crs_units_per_axis_unit(crs, axes[0]) <= 90.001:
            return _in_degrees(axes, crs)
    labels = [
        array[dim].to_numpy() if _is_axis(array, dim) else np.arange(array.sizes[dim])
        for dim in (y, x)
    ]
    units = {metres_per_axis_unit(axis) for axis in axes}
    metres = units.pop() if placed and len(units) == 1 else None
    return Grid(*_edges(*labels), affine=affine, centres=centres, km=metres and metres / 1e3)


def wraps_in_longitude(array: xr.DataArray) -> bool:
    """Say whether the columns of a (..., y, x) array go once around the globe."""
    if not has_axes(array):
        return False
    # Most grids are told apart by their span, without loading PROJ or any map of latitudes.
    span = np.ptp(np.unwrap(array[array.dims[-1]].to_numpy().astype(float), period=360))
    return bool(180 < span < 360) and grid_of(array).wraps


def has_axes(array: xr.DataArray) -> bool:
    """Say whether the last two axes have coordinates that rise or fall throughout."""
    return all(_is_axis(array, dim) for dim in array.dims[-2:])


@lru_cache(maxsize=16)
def transformer(source: Any, target: Any) -> Any:
    """Return pyproj's transformer between two CRSs, which takes x or longitude first."""
    import pyproj

    return pyproj.Transformer.from_crs(source, target, always_xy=True)


def _can_be_placed(grid: Grid) -> bool:
    """PROJ reads some CRSs whose projection it cannot undo."""
    import pyproj

    try:
        return bool(transformer(grid.crs, grid.lonlat_crs))
    except pyproj.exceptions.ProjError:
        return False


def _is_axis(array: xr.DataArray, dim: Hashable) -> bool:
    if dim not in array.coords or array[dim].dtype.kind not in "fiu":
        return False
    labels = array[dim].to_numpy().astype(float)
    # Longitudes may pass from 359 to 0.
    steps = np.diff(labels), np.diff(np.unwrap(labels, period=360))
    return bool(np.isfinite(labels).all()) and any((s > 0).all() or (s < 0).all() for s in steps)


def _in_degrees(axes: list[xr.DataArray], crs: Any) -> Grid:
    lat, lon = (axis.to_numpy().astype(float) * crs_units_per_axis_unit(crs, axis) for axis in axes)
    y_edges, x_edges = _edges(lat, np.unwrap(lon, period=360))
    return Grid(y_edges.clip(-90, 90), x_edges, crs, angular=True)


def _edges(y: np.ndarray, x: np.ndarray) -> Pair:
    """Return the edges halfway between the centres. A single row or column has square cells."""
    found = []
    for centres, other in (y.astype(float), x), (x.astype(float), y):
        if len(centres) == 1:
            half = abs(float(other[1]) - float(other[0])) / 2 if len(other) > 1 else 0.5
            found.append(centres + np.array([-half, half]))
            continue
        even, step = np.linspace(centres[0], centres[-1], len(centres), retstep=True)
        centres = even if np.abs(centres - even).max() < _ROUNDING * abs(step) else centres
        found.append(_along(centres, np.arange(len(centres) + 1) - 0.5))
    return found[0], found[1]


def _along(values: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Interpolate linearly between entries, and go on straight beyond the ends."""
    below = np.clip(np.floor(positions), 0, len(values) - 2).astype(np.intp)
    return values[below] + (positions - below) * (values[below + 1] - values[below])


def _position(edges: np.ndarray, values: np.ndarray) -> np.ndarray:
    sign = np.sign(edges[-1] - edges[0])
    below = np.clip(np.searchsorted(sign * edges, sign * values) - 1, 0, len(edges) - 2)
    return below + (values - edges[below]) / (edges[below + 1] - edges[below])


def _bilinear(maps: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    i = np.clip(np.floor(rows), 0, maps.shape[1] - 2).astype(np.intp)
    j = np.clip(np.floor(columns), 0, maps.shape[2] - 2).astype(np.intp)
    down, across = rows - i, columns - j
    upper = maps[:, i, j] * (1 - across) + maps[:, i, j + 1] * across
    return (
        upper * (1 - down)
        + (maps[:, i + 1, j] * (1 - across) + maps[:, i + 1, j + 1] * across) * down
    )


def _in_space(lon: np.ndarray, lat: np.ndarray, equatorial: float, polar: float) -> np.ndarray:
    lon, lat = np.radians(lon), np.radians(lat)
    cosine, sine = np.cos(lat), np.sin(lat)
    norm = np.hypot(equatorial * cosine, polar * sine)
    outward = equatorial**2 * cosine / norm
    return np.array([outward * np.cos(lon), outward * np.sin(lon), polar**2 * sine / norm])


def _rotation(array: xr.DataArray) -> np.ndarray | None:
    """Return the transform of a rotated raster, whose axes then count cells."""
    name = grid_mapping_name(array.coords)
    terms = str(array[name].attrs.get("GeoTransform", "")).split() if name else []
    if len(terms) != 6 or not (float(terms[2]) or float(terms[4])):
        return None
    return np.array(terms, float).reshape(2, 3)[:, [1, 2, 0]]


def _centres(array: xr.DataArray) -> Pair | None:
    """Return the maps of latitude and longitude among the coordinates."""
    dims, found = array.dims[-2:], {}
    for name, coord in array.coords.items():
        if set(coord.dims) >= set(dims) and coord.dtype.kind in "fiu":
            for kind, names in _MAP_NAMES.items():
                if kind == coord.attrs.get("standard_name") or str(name).lower() in (kind, *names):
                    # WRF repeats its maps at every time.
                    maps = coord.variable.transpose(..., *dims)
                    first, last = (maps[(end,) * (maps.ndim - 2)] for end in (0, -1))
                    if min(first.shape) > 1 and (maps.ndim == 2 or first.equals(last)):
                        found[kind] = first
    if len(found) < 2:
        return None
    lat, lon = (found[kind].to_numpy().astype(float) for kind in _MAP_NAMES)
    real = (np.abs(lat) <= 90.001) & (np.abs(lon) <= 720)  # the rest are codes for no position
    return (np.where(real, lat, np.nan), np.where(real, lon, np.nan)) if real.any() else None
