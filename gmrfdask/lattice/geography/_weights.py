"""Regions as weights: a sparse matrix of the area that each shares with each cell."""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import dask.array as da
import numpy as np
import scipy.sparse
import xarray as xr

from gmrfdask._errors import InputError, WarningLog
from gmrfdask.engine._plan import panels
from gmrfdask.engine._tasks import compute
from gmrfdask.lattice.geography._areas import CellAreas
from gmrfdask.lattice.geography._bounds import extent
from gmrfdask.lattice.geography._cuts import View, stretches_around
from gmrfdask.lattice.geography._grid import Grid
from gmrfdask.lattice.geography._runs import Runs, require_few

_KEPT_WEIGHTS = 2**23  # 96 MiB of matrices, which the next dates will need again
_JUMP = 340  # degrees of longitude: an edge this long was likelier meant to cross the date line
_building = threading.Lock()


@dataclass(frozen=True)
class Polygons:
    """Named shapely polygons. ``crs`` is None if they do not say, and ``usual_crs`` then likely."""

    names: tuple[Any, ...]
    shapes: tuple[Any, ...]
    crs: Any = None
    usual_crs: Any = None


@dataclass(frozen=True, eq=False)
class Regions:
    """Named regions on a grid. ``inside`` is the share of each that lies on the grid at all.

    The runs are in order of region.
    """

    names: np.ndarray
    inside: np.ndarray
    runs: Runs
    areas: CellAreas
    _matrices: dict[Any, scipy.sparse.csr_array] = field(default_factory=dict, init=False)

    def weights(self, rows: slice, columns: slice) -> scipy.sparse.csr_array:
        """Return the (region, cell) areas in a window, whose cells are counted row by row."""
        key = rows.start, rows.stop, columns.start, columns.stop
        with _building:
            if key not in self._matrices:
                if sum(each.nnz for each in self._matrices.values()) > _KEPT_WEIGHTS:
                    self._matrices.clear()
                self._matrices[key] = self._build(rows, columns)
            return self._matrices[key]

    def _build(self, rows: slice, columns: slice) -> scipy.sparse.csr_array:
        runs, width = self.runs.within(rows, columns), columns.stop - columns.start
        shape = len(self.names), (rows.stop - rows.start) * width
        if not len(runs.row):
            return scipy.sparse.csr_array(shape)
        lengths, cells = runs.stop - runs.start, runs.cells(width)
        areas = self.areas(rows, columns).ravel()[cells] * np.repeat(runs.share, lengths)
        ends = np.cumsum([0, *np.bincount(runs.region, lengths, len(self.names))])
        index = np.int32 if max(shape[1], len(cells)) < 2**31 else np.int64
        matrix = scipy.sparse.csr_array((areas, cells.astype(index), ends.astype(index)), shape)
        matrix.eliminate_zeros()
        return matrix

    def cells(self) -> np.ndarray:
        """Mark the cells that have weight in any region."""
        rows, columns = self.areas.grid.shape
        marked, across = np.zeros((rows, columns), bool), slice(0, columns)
        for band in panels(rows, columns):
            weights = self.weights(band, across)
            marked[band].ravel()[weights.indices] = True
        return marked

    def cropped(self, margin: int) -> tuple[Regions, Callable[[xr.DataArray], xr.DataArray]]:
        """Return the regions on their part of the grid, and a function that cuts arrays to it."""
        grid, rows = self.areas.grid, self.runs.window[0]
        rows = slice(max(rows.start - margin, 0), min(rows.stop + margin, grid.shape[0]))
        stretches, parts = stretches_around(self.runs, grid, margin), []
        edges: list[float] = []
        for stretch in stretches:
            part, passed = self.runs.within(rows, stretch.columns), len(edges) and len(edges) - 1
            parts.append(replace(part, start=part.start + passed, stop=part.stop + passed))
            own = grid.x_edges[stretch.columns.start : stretch.columns.stop + 1] + stretch.turn
            edges = [*edges[:-1], *own]
        centres = grid.centres and tuple(each[rows, stretches[0].columns] for each in grid.centres)
        y_edges = grid.y_edges[rows.start : rows.stop + 1]
        grid = replace(grid, y_edges=y_edges, x_edges=np.array(edges), centres=centres)  # type: ignore[arg-type]

        def cut(array: xr.DataArray) -> xr.DataArray:
            return View(lambda down, across: array[..., down, across], rows, stretches).whole()

        return Regions(
            self.names, self.inside, Runs.joined(parts).by_region(), CellAreas(grid)
        ), cut

    def __fingerprint__(self) -> Any:
        grid = self.areas.grid
        return self.runs, grid.y_edges, grid.x_edges, grid.centres, grid.radii

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_matrices": {}}


def whole_grid(grid: Grid) -> Regions:
    """Return one region of all cells."""
    rows, columns = grid.shape
    none = np.zeros(rows, np.int32)
    runs = Runs(none, np.arange(rows), none, none + columns, np.ones(rows))
    return Regions(np.array(["all"]), np.ones(1), runs, CellAreas(grid))


def labelled_regions(labels: da.Array, grid: Grid) -> Regions:
    """Return the regions of a (y, x) map of whole numbers, where 0 and NaN are none."""
    parts, count = [], 0
    for band in panels(*labels.shape):
        values = np.nan_to_num(compute(labels[band])[0], posinf=0.5, neginf=0.5)
        if (odd := values[(values != np.round(values)) | (np.abs(values) > 2**53)]).size:
            raise InputError(
                f"The map of regions holds {odd[0]:g}. Label each region with a whole number, and "
                "other cells with 0."
            )
        parts.append(Runs.of_map(values, band.start))
        require_few(count := count + len(parts[-1].row))
    names = np.unique(np.concatenate([np.unique(part.region) for part in parts]))
    if not names.size:
        raise InputError("The map of regions holds only 0 and missing cells. Label the regions.")
    runs = Runs.joined(replace(p, region=np.searchsorted(names, p.region)) for p in parts)
    return Regions(names, np.ones(len(names)), runs.by_region(), CellAreas(grid))


def polygon_regions(polygons: Polygons, grid: Grid, warnings: WarningLog) -> Regions:
    """Return the regions of polygons, with the part of each cell that they cover."""
    import shapely

    from gmrfdask.lattice.geography._polygons import lay

    west, south, east, north = shapely.total_bounds(polygons.shapes)
    in_degrees = min(west, 4 * south) >= -360.001 and max(east, 4 * north) <= 360.001
    for crs, remark in _readings(polygons, grid, in_degrees):
        runs, inside = lay(polygons.shapes, crs, grid)
        if len(runs.row):
            degrees = grid.angular if crs is None else crs.is_geographic
            warnings.add(*remark, *_date_line_warnings(polygons) if degrees else ())
            return Regions(np.array(polygons.names), inside, runs, CellAreas(grid))
    said = "with no CRS" if polygons.crs is None else f"in {polygons.crs.name}"
    raise InputError(
        f"No polygon meets the lattice. They span x {west:.7g} to {east:.7g} and y {south:.7g} to "
        f"{north:.7g}, {said}; the lattice spans {extent(grid)}. Check their CRS, and that "
        "longitude comes before latitude."
    )


def _date_line_warnings(polygons: Polygons) -> list[str]:
    import shapely

    for name, shape in zip(polygons.names, polygons.shapes, strict=True):
        if shape.bounds[2] - shape.bounds[0] > _JUMP:
            rings = shapely.get_rings(shapely.get_parts(shapely.get_parts(shape)))
            points, ring = shapely.get_coordinates(rings, return_index=True)
            jumps = np.abs(np.diff(points[:, 0]))[ring[1:] == ring[:-1]]
            if ((jumps > _JUMP) & (jumps < 359.99)).any():
                return [
                    f"An edge of {name!r} spans over {_JUMP} degrees, and so goes the long way "
                    "round. If it should cross the date line, split it there, or count on past 180."
                ]
    return []


def _readings(polygons: Polygons, grid: Grid, in_degrees: bool) -> list[tuple[Any, list[str]]]:
    """Return the CRSs to try, each with its warning; None is the grid's own plane."""
    crs = polygons.crs
    if not grid.on_earth:
        remark = "The lattice has no CRS, so its coordinates were taken to be in the polygons' own."
        return [(None, [] if crs is None else [remark])]
    if crs is not None:
        return [(crs, [])] if in_degrees or not crs.is_geographic else []
    if grid.is_lonlat:
        return [(None, [])] if in_degrees else []
    taken = "The polygons name no CRS, and were taken to be in {}."
    own, degrees = taken.format("the lattice's"), taken.format("longitude and latitude")
    if not in_degrees:
        return [(None, [own] if polygons.usual_crs else [])] if not grid.angular else []
    if polygons.usual_crs or grid.centres is not None:
        return [(polygons.usual_crs or grid.lonlat_crs, []), (None, [own])]
    return [(None, []), (grid.lonlat_crs, [degrees])]
