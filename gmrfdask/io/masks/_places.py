"""Selections by longitude, by a box of latitude and longitude, and by polygons."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from gmrfdask._errors import InputError, WarningLog
from gmrfdask.io._axes import select
from gmrfdask.io.masks._polygons import read_polygons
from gmrfdask.lattice.geography._bounds import Box, cells_in_box, extent
from gmrfdask.lattice.geography._cuts import (
    Read,
    Stretch,
    View,
    only_cells,
    stretches_around,
    stretches_between,
)
from gmrfdask.lattice.geography._grid import Grid, grid_of
from gmrfdask.lattice.geography._runs import Runs
from gmrfdask.lattice.geography._weights import polygon_regions

_BOX_SIDES = {"lat": "lat", "latitude": "lat", "lon": "lon", "long": "lon", "longitude": "lon"}


@dataclass
class Place:
    """What a selection says of y and x, under ``names``. ``box`` is for axes not in degrees."""

    rows: slice
    stretches: list[Stretch]
    box: dict[str, Any] = field(default_factory=dict)
    names: set[str] = field(default_factory=set)

    def takes_longitudes(self, labels: np.ndarray, wanted: Any, warnings: list[str]) -> bool:
        """Select longitudes that the axis counts on another turn of the globe, if they are such."""
        ends = _numbers(wanted)
        if ends is None or labels.dtype.kind not in "fiu":
            return False
        west, east = sorted(ends)
        if np.ptp(labels) > 361 or (west <= labels.min() and labels.max() <= east):
            return False
        warnings += _long_way_round(*ends)
        found = stretches_between(labels, west, east)
        try:
            plainly = len(select("", labels, slice(west, east)))
        except InputError:
            plainly = 0
        if sum(each.columns.stop - each.columns.start for each in found) <= plainly:
            return False
        self.stretches = found
        return True

    def takes_box(self, name: str, wanted: Any) -> bool:
        """Keep a range of latitude or longitude for a grid with other axes, if it is one."""
        if (side := _BOX_SIDES.get(str(name).lower())) is not None:
            self.box[side] = wanted
            self.names.add(name)
        return side is not None

    def cut(
        self, read: Read, polygon: Any, options: Mapping[str, Any] | None, warnings: list[str]
    ) -> xr.DataArray:
        """Return the lattice. Cells outside a box or the polygons are missing."""
        view = View(read, self.rows, self.stretches)
        if self.box:
            grid = grid_of(view.whole())
            view = _around(view, self._cells_in_box(grid, warnings), grid)
        if polygon is not None:
            grid, log = grid_of(view.whole()), WarningLog(quiet=True)
            runs = polygon_regions(read_polygons(polygon, None, options), grid, log).runs
            view = _around(view, runs, grid)
            warnings += log.messages
        return view.whole()

    def _cells_in_box(self, grid: Grid, warnings: list[str]) -> Runs:
        if not grid.on_earth:
            raise InputError(
                f"There is no axis {next(iter(self.box))!r} to select along, and no CRS or maps "
                "of latitude and longitude to find the place by. Select along the lattice's axes."
            )
        ranges = {"lon": (-180.0, 180.0), "lat": (-90.0, 90.0)}
        for side, wanted in self.box.items():
            if side == "lat" and isinstance(wanted, slice):
                start, stop = wanted.start, wanted.stop
                wanted = slice(-90 if start is None else start, 90 if stop is None else stop)
            if not isinstance(wanted, slice) or (ends := _numbers(wanted)) is None:
                raise InputError(
                    f"On this grid {side} needs a range with two ends, as {side}=5..6."
                )
            ranges[side] = min(ends), max(ends)
            warnings += _long_way_round(*ends) if side == "lon" else []
        (west, east), (south, north) = ranges["lon"], ranges["lat"]
        if not len((runs := cells_in_box(grid, Box(west, south, east, north))).row):
            raise InputError(
                f"No cell has its centre in lon={west:g}..{east:g}, lat={south:g}..{north:g}: the "
                f"lattice spans {extent(grid)}. Choose from that range."
            )
        return runs


def _around(view: View, runs: Runs, grid: Grid) -> View:
    return View(only_cells(view, runs), runs.window[0], stretches_around(runs, grid))


def _numbers(wanted: Any) -> tuple[float, float] | None:
    """Return the two ends of a range of numbers, or one number twice."""
    if isinstance(wanted, slice) and wanted.step is not None:
        return None
    try:
        first, last = (wanted.start, wanted.stop) if isinstance(wanted, slice) else (wanted, wanted)
        ends = float(first), float(last)
    except (TypeError, ValueError):
        return None
    return ends if np.isfinite(ends).all() else None


def _long_way_round(first: float, last: float) -> list[str]:
    if not 180 < first - last < 360:
        return []
    west, east = (first - 360, last) if first > 180 else (first, last + 360)
    return [
        f"The ends of a range count in either order, so lon={first:g}..{last:g} is the "
        f"{first - last:g} degrees from {last:g} to {first:g}. For the {east - west:g} degrees "
        f"the other way round, write lon={west:g}..{east:g}."
    ]
