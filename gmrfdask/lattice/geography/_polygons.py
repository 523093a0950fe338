"""Polygons in any CRS, laid on a grid. This module needs shapely, which is an extra."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import shapely
from shapely.affinity import translate

from gmrfdask._errors import InputError
from gmrfdask.lattice.geography._bounds import Box, bounds, projected
from gmrfdask.lattice.geography._grid import EARTH_RADIUS, Grid, transformer
from gmrfdask.lattice.geography._runs import Runs, covered
from gmrfdask.lattice.geography._sizes import cell_size

# An edge is straight in its own CRS, and in another bends by about length² / (8 radius). It is cut
# into pieces that stray by this share of a cell, or ten times that at latitude 84.
_STRAYING = 5e-4
_KM_A_DEGREE = EARTH_RADIUS * math.pi / 180
_BAND_CELLS = 2**17  # of a curvilinear grid, whose cells become polygons themselves


def lay(polygons: Sequence[Any], crs: Any, grid: Grid) -> tuple[Runs, np.ndarray]:
    """Return the cells that each polygon covers, and the share of it that lies on the grid.

    A ``crs`` of None stands for the grid's own plane.
    """
    import pyproj

    layer, inside = _Layer(grid, crs), np.zeros(len(polygons))

    def parts() -> Iterator[Runs]:
        for number, polygon in enumerate(polygons):
            if shapely.get_precision(polygon):  # it would snap the cuts along the grid's edges
                polygon = shapely.from_wkb(polygon.wkb)
            for runs, share in layer.lay(_valid(polygon), number):
                inside[number] += share
                yield runs

    try:
        return Runs.joined(parts()), inside.clip(max=1)
    except pyproj.exceptions.ProjError as error:
        raise InputError(
            f"The polygons cannot be moved to the lattice's CRS ({error}). Give them in that CRS."
        ) from error


@dataclass(frozen=True, eq=False)
class _Layer:
    grid: Grid
    crs: Any

    def lay(self, polygon: Any, number: int) -> Iterator[tuple[Runs, float]]:
        grid = self.grid
        if polygon.is_empty:
            return
        if self._in_plane and not grid.angular:
            yield self._from_plane(polygon, number)
            return
        if not self._in_plane:
            polygon = self._in_degrees(polygon)
        if grid.centres is not None:
            yield from self._on_centres(polygon, number)
            return
        box, centre = self._bounds
        west, _, east, _ = polygon.bounds
        for turn in _turns(west, east, box) if not polygon.is_empty else ():
            moved = translate(polygon, turn)
            if (part := _clipped(moved, box)).is_empty:
                continue
            share = part.area / polygon.area
            if not self._in_plane and not grid.is_lonlat:
                part = shapely.segmentize(part, self._piece / _KM_A_DEGREE)
                part = _valid(shapely.transform(part, lambda at: projected(grid, at, centre)))
            runs, kept = self._from_plane(part, number)
            yield runs, share * kept

    @cached_property
    def _in_plane(self) -> bool:
        own = self.grid.lonlat_crs if self.grid.is_lonlat else self.grid.crs
        same = own is not None and self.crs is not None and own.equals(self.crs, True)
        return self.crs is None or same

    @cached_property
    def _bounds(self) -> tuple[Box, tuple[float, float]]:
        if not (self._in_plane or self.grid.is_lonlat):
            return bounds(self.grid)
        west, east = sorted(self.grid.x_edges[[0, -1]])
        return Box(west, -90, min(east, west + 360), 90), (0, 0)

    @cached_property
    def _piece(self) -> float:
        """The longest piece of an edge, in km."""
        size = cell_size(self.grid)
        return math.sqrt(8 * _STRAYING * EARTH_RADIUS * (size.side if size else 1))

    def _in_degrees(self, polygon: Any) -> Any:
        """Return a polygon in the grid's longitude and latitude, unbroken at the date line."""
        move, unit = transformer(self.crs, self.grid.lonlat_crs), self.crs.axis_info[0]
        if self.crs.is_geographic and not self.crs.is_derived:

            def shifted(points: np.ndarray) -> np.ndarray:  # to another datum
                lon, lat = move.transform(*points.T)
                return np.column_stack([lon + 360 * np.round((points[:, 0] - lon) / 360), lat])

            return shapely.transform(polygon, shifted)
        km = unit.unit_conversion_factor * (EARTH_RADIUS if self.crs.is_geographic else 1e-3)
        parts = []
        for part in shapely.get_parts(shapely.segmentize(polygon, self._piece / km)):
            shell, *holes = (_ring_in_degrees(ring, move) for ring in shapely.get_rings(part))
            for hole in holes:
                for turn in _turns(hole.bounds[0], hole.bounds[2], Box(*shell.bounds)):
                    shell -= translate(hole, turn)
            parts.append(shell)
        return shapely.union_all(parts)

    def _from_plane(self, polygon: Any, number: int) -> tuple[Runs, float]:
        grid = self.grid
        rows, columns = grid.shape
        steps = [np.abs(np.diff(edges)) for edges in (grid.y_edges, grid.x_edges)]
        x, y = grid.plane(np.array([0, 0, rows, rows]), np.array([0, columns, 0, columns]))
        part = _clipped(polygon, Box(x.min(), y.min(), x.max(), y.max()))
        share = part.area / polygon.area if polygon.area else 0.0
        if any(np.ptp(each) > 1e-6 * each.max() for each in steps):  # uneven cells bend the edges
            part = shapely.segmentize(part, min(np.median(each) for each in steps) / 8)
        part = shapely.transform(part, lambda at: np.column_stack(grid.locate(*at.T)[::-1]))
        if grid.affine is not None and part.area:
            whole, part = part.area, _clipped(_valid(part), Box(0, 0, columns, rows))
            share *= part.area / whole
        rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(part)))
        points, ring = shapely.get_coordinates(rings, return_index=True)
        return covered(points.clip(0, (columns, rows)), ring, columns, number), share

    @cached_property
    def _corners(self) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = self.grid.shape
        return self.grid.lonlat(np.arange(rows + 1)[:, None], np.arange(columns + 1))

    @cached_property
    def _boxes(self) -> tuple[np.ndarray, ...]:
        """The west, south, width and north of each cell of a curvilinear grid."""
        lon, lat = _cell_outlines(*self._corners, *np.indices(self.grid.shape))
        return lon.min(axis=0), lat.min(axis=0), np.ptp(lon, axis=0), lat.max(axis=0)

    def _on_centres(self, polygon: Any, number: int) -> Iterator[tuple[Runs, float]]:
        west, south, east, north = polygon.bounds
        left, bottom, width, top = self._boxes
        i, j = np.nonzero((top >= south) & (bottom <= north))
        # The first turn of the globe on which a cell reaches the polygon; and the next, for a
        # polygon that goes all the way round.
        turns = 360 * np.ceil((west - left[i, j] - width[i, j]) / 360)
        shapely.prepare(polygon)
        for turn in turns, turns + 360:
            (near,) = np.nonzero(left[i, j] + turn <= east)
            for some in np.array_split(near, 1 + len(near) // _BAND_CELLS):
                lon, lat = _cell_outlines(*self._corners, i[some], j[some])
                cells = shapely.polygons(np.stack([(lon + turn[some]).T, lat.T], axis=-1))
                share = shapely.contains_properly(polygon, cells).astype(float)
                areas = shapely.area(cells)
                cut = (share == 0) & (areas > 0) & shapely.intersects(polygon, cells)
                common = shapely.intersection(shapely.make_valid(cells[cut]), polygon)
                share[cut] = np.minimum(shapely.area(common) / areas[cut], 1)
                row, column = i[some][share > 0], j[some][share > 0]
                runs = Runs(np.full(len(row), number), row, column, column + 1, share[share > 0])
                yield runs, share @ areas / polygon.area


def _cell_outlines(
    lon: np.ndarray, lat: np.ndarray, i: np.ndarray, j: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    at = np.array([i, i, i + 1, i + 1]), np.array([j, j + 1, j + 1, j])
    return lon[i, j] + (lon[at] - lon[i, j] + 180) % 360 - 180, lat[at]


def _ring_in_degrees(ring: Any, move: Any) -> Any:
    lon, lat = move.transform(*shapely.get_coordinates(ring).T)
    if not np.isfinite([lon, lat]).all():
        raise InputError("A polygon lies off the Earth in its CRS. Check the file's CRS.")
    points = np.column_stack([np.unwrap(lon, period=360), lat])
    if abs(points[-1, 0] - points[0, 0]) > 180:  # it goes round a pole
        pole = math.copysign(90, lat.mean())
        points = np.vstack([points, [(points[-1, 0], pole), (points[0, 0], pole)]])
    return _valid(shapely.Polygon(points))


def _turns(west: float, east: float, box: Box) -> range:
    """Return the multiples of 360 that move some of these longitudes into a box."""
    first, last = math.ceil((box.west - east) / 360), math.floor((box.east - west) / 360)
    return range(360 * first, 360 * last + 1, 360)


def _clipped(polygon: Any, box: Box) -> Any:
    west, south, east, north = polygon.bounds
    if west >= box.west and south >= box.south and east <= box.east and north <= box.north:
        return polygon
    return _valid(shapely.intersection(polygon, shapely.box(*box)))


def _valid(shape: Any) -> Any:
    """Return the areas of a shape, with crossed outlines mended and overlapping parts joined."""
    if not shape.is_valid:
        shape = shapely.make_valid(shape, method="structure", keep_collapsed=False)
    if shape.geom_type in ("Polygon", "MultiPolygon"):
        return shape
    parts = shapely.get_parts(shape)
    areas = parts[shapely.get_dimensions(parts) == 2]
    return _valid(shapely.union_all(areas)) if len(areas) else shapely.Polygon()
