"""Boxes of latitude and longitude on grids whose axes are something else."""

from typing import NamedTuple

import numpy as np

from gmrfdask.lattice.geography._grid import Grid, transformer
from gmrfdask.lattice.geography._runs import Runs

_MESH = 129  # points a side, on which a grid is searched before any cell is looked at
_BAND_CELLS = 2**20


class Box(NamedTuple):
    """Degrees. It runs east from ``west``, so ``east`` may be beyond 180."""

    west: float
    south: float
    east: float
    north: float

    def holds(
        self, lon: np.ndarray, lat: np.ndarray, wider: float = 0, taller: float = 0
    ) -> np.ndarray:
        across = (lon - self.west + wider) % 360 <= self.east - self.west + 2 * wider
        return across & (lat >= self.south - taller) & (lat <= self.north + taller)


def bounds(grid: Grid) -> tuple[Box, tuple[float, float]]:
    """Return a box somewhat larger than a projected grid, and the position of a cell within."""
    lon, lat = _mesh(grid)[2:]
    i, j = np.nonzero(np.isfinite(lon))
    nearest = np.argmin(np.hypot(i - i.mean(), j - j.mean()))
    centre = float(lon[i[nearest], j[nearest]]), float(lat[i[nearest], j[nearest]])
    # Twice the mesh's longest step, as a satellite's horizon lies beyond the last point seen.
    wider, taller = 2 * _longest_step(lon), 2 * _longest_step(lat)
    turn = (lon - centre[0] + 180) % 360 - 180
    low, high = max(np.nanmin(turn) - wider, -180), min(np.nanmax(turn) + wider, 180)
    south, north = max(np.nanmin(lat) - taller, -90), min(np.nanmax(lat) + taller, 90)
    if high - low == 360:  # cut the globe where its projection does
        centre = _central_meridian(grid, centre[0]), centre[1]
    # PROJ may put a point on that very cut at either edge of the map.
    return Box(centre[0] + low + 1e-9, south, centre[0] + high - 1e-9, north), centre


def _central_meridian(grid: Grid, otherwise: float) -> float:
    for parameter in grid.crs.coordinate_operation.params if grid.crs.is_projected else ():
        if parameter.name.lower().startswith("longitude of"):
            return float(np.degrees(parameter.value * parameter.unit_conversion_factor))
    return otherwise


def cells_in_box(grid: Grid, box: Box) -> Runs:
    """Return the cells whose centres lie in a box."""
    rows, columns, lon, lat = _mesh(grid)
    near = box.holds(lon, lat, 2 * _longest_step(lon), 2 * _longest_step(lat))
    if not near.any():
        return Runs.joined([])
    (top, bottom), (left, right) = (
        (int(at[max(found.min() - 1, 0)]), int(np.ceil(at[min(found.max() + 1, len(at) - 1)])))
        for at, found in zip((rows, columns), np.nonzero(near), strict=True)
    )
    across, step = np.arange(left, right) + 0.5, max(1, _BAND_CELLS // (right - left))
    bands = (np.arange(first, min(first + step, bottom)) for first in range(top, bottom, step))
    return Runs.joined(
        Runs.of_map(box.holds(*grid.lonlat(band[:, None] + 0.5, across)), band[0], left)
        for band in bands
    )


def extent(grid: Grid) -> str:
    """Say where a grid lies."""
    if not grid.on_earth:
        x, y = grid.plane(*np.transpose([(0, 0), grid.shape]))
        return f"x {min(x):.7g} to {max(x):.7g}, y {min(y):.7g} to {max(y):.7g}"
    lon, lat = _mesh(grid)[2:]
    return "longitudes {:.4g} to {:.4g}, latitudes {:.4g} to {:.4g}".format(
        *(extreme(each) for each in (lon, lat) for extreme in (np.nanmin, np.nanmax))
    )


def projected(grid: Grid, points: np.ndarray, centre: tuple[float, float]) -> np.ndarray:
    """Return (longitude, latitude) points in the grid's plane.

    Those beyond the horizon are first drawn towards the ``centre``, until they are on it.
    """

    def project(lonlat: np.ndarray) -> np.ndarray:
        return np.column_stack(transformer(grid.lonlat_crs, grid.crs).transform(*lonlat.T))

    plane = project(points)
    if (hidden := ~np.isfinite(plane).all(axis=1)).any():
        outer = points[hidden]
        inner = np.broadcast_to(centre, outer.shape)
        for _ in range(20):  # halvings, to within a few metres
            middle = (inner + outer) / 2
            seen = np.isfinite(project(middle)).all(axis=1, keepdims=True)
            inner, outer = np.where(seen, middle, inner), np.where(seen, outer, middle)
        plane[hidden] = project(inner)
    return plane


def _mesh(grid: Grid) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    rows, columns = (np.linspace(0, size, min(size + 1, _MESH)) for size in grid.shape)
    return rows, columns, *grid.lonlat(rows[:, None], columns)


def _longest_step(degrees: np.ndarray) -> float:
    steps = (np.abs((np.diff(degrees, axis=axis) + 180) % 360 - 180) for axis in (0, 1))
    return max(float(np.fmax.reduce(each, axis=None, initial=0)) for each in steps)
