"""Cutting a lattice across the seam in longitude, or to the cells of a box or of polygons."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr

from gmrfdask._errors import InputError
from gmrfdask.engine._fingerprint import fingerprint
from gmrfdask.lattice.geography._grid import Grid
from gmrfdask.lattice.geography._runs import Runs

Read = Callable[[slice, slice], xr.DataArray]


@dataclass(frozen=True)
class Stretch:
    """Neighbouring columns, and the degrees to add to their longitudes."""

    columns: slice
    turn: float = 0.0


def stretches_between(lon: np.ndarray, west: float, east: float) -> list[Stretch]:
    """Return the columns from ``west`` to ``east`` on whichever turn of the globe, in order.

    Their longitudes then count as those two do.
    """
    lon = lon.astype(float)
    onward = np.unwrap(lon, period=360)  # a file's own may pass from 359 to 0
    steps = np.abs(np.diff(onward))
    # A float32 50.1 lies a little off the 50.1 that the user types.
    slack = min(360e-6, 0.01 * steps.min(initial=np.inf))
    turns = -360 * np.floor((lon - west + slack) / 360)
    repeated = np.abs(onward - onward[0]) >= 360 - slack  # as 360 repeats 0
    (kept,) = np.nonzero((lon + turns <= east + slack) & ~repeated)
    if not kept.size:
        return []
    kept = kept[np.argsort((lon + turns)[kept] * (1 if onward[-1] >= onward[0] else -1))]
    if len(kept) > 1 and np.abs(np.diff((lon + turns)[kept])).max() > 1.5 * np.median(steps):
        raise InputError(
            f"The longitudes {west:g}..{east:g} take in both ends of a grid that runs from "
            f"{lon[0]:g} to {lon[-1]:g}, with a gap between. Select one end."
        )
    parts = np.split(kept, np.flatnonzero((np.diff(kept) != 1) | (np.diff(turns[kept]) != 0)) + 1)
    return [Stretch(slice(int(part[0]), int(part[-1]) + 1), turns[part[0]]) for part in parts]


def stretches_around(runs: Runs, grid: Grid, margin: int = 0) -> list[Stretch]:
    """Return the fewest columns that hold some runs and a margin, across the seam if need be."""
    width, columns = grid.shape[1], runs.window[1]
    start, stop = columns.start - margin, columns.stop + margin
    if not grid.wraps:
        return [Stretch(slice(max(start, 0), min(stop, width)))]
    steps = np.bincount(runs.start, minlength=width + 1) - np.bincount(runs.stop, None, width + 1)
    (used,) = np.nonzero(np.cumsum(steps))
    if len(used) > 1 and (gaps := np.diff(used)).max() > used[0] + width - used[-1]:
        start, stop = used[gaps.argmax() + 1] - width - margin, used[gaps.argmax()] + 1 + margin
    if stop - start >= width:
        return [Stretch(slice(0, width))]
    if start >= 0 and stop <= width:
        return [Stretch(slice(start, stop))]
    ends = slice(int(start % width), width), slice(0, int(stop % width))
    turn = 360 * np.sign(grid.x_edges[-1] - grid.x_edges[0])
    # 340..20 becomes -20..20, and 170..-170 becomes 170..190.
    back = abs(grid.x_edges[-1]) > abs(grid.x_edges[0]) + 90
    return [Stretch(ends[0], -turn * back), Stretch(ends[1], turn * (not back))]


@dataclass(frozen=True)
class View:
    """Some rows and stretches of a lattice side by side, with longitudes that run on.

    It is a ``Read`` itself, so cuts follow each other and only the last window is ever read.
    """

    read: Read
    rows: slice
    stretches: list[Stretch]

    def whole(self) -> xr.DataArray:
        width = sum(each.columns.stop - each.columns.start for each in self.stretches)
        return self(slice(0, self.rows.stop - self.rows.start), slice(0, width))

    def __call__(self, rows: slice, columns: slice) -> xr.DataArray:
        rows, parts, passed = (
            slice(rows.start + self.rows.start, rows.stop + self.rows.start),
            [],
            0,
        )
        for stretch in self.stretches:
            first, last = stretch.columns.start, stretch.columns.stop
            start, stop = first + columns.start - passed, first + columns.stop - passed
            if (start := max(start, first)) < (stop := min(stop, last)):
                parts.append(_turned(self.read(rows, slice(start, stop)), stretch.turn))
            passed += last - first
        if len(parts) == 1:
            return parts[0]
        return xr.concat(parts, parts[0].dims[-1], coords="minimal", compat="override")


def _turned(array: xr.DataArray, turn: float) -> xr.DataArray:
    if not turn:
        return array
    lon = array[array.dims[-1]].variable
    attrs = {k: v for k, v in lon.attrs.items() if not k.startswith(("valid_", "actual_"))}
    moved = (lon.values + turn).astype(np.result_type(lon.dtype, np.int16))
    return array.assign_coords({array.dims[-1]: (lon.dims, moved, attrs)})


def only_cells(read: Read, runs: Runs) -> Read:
    """Return a reader whose cells are missing unless the runs touch them."""

    def masked(rows: slice, columns: slice) -> xr.DataArray:
        array, part = read(rows, columns), runs.within(rows, columns)
        name = f"cut-{fingerprint((array.data, part))[1:]}"
        # Each chunk learns its place from these. Dask's block_info would list every chunk's.
        y, x = (da.from_array(np.arange(sum(sizes)), (sizes,)) for sizes in array.data.chunks[1:])
        inputs = array.data, "syx", y, "y", x, "x"
        data = da.blockwise(partial(_blank, part), "syx", *inputs, name=name, meta=array.data._meta)
        return array.copy(deep=False, data=data)

    return masked


def _blank(runs: Runs, values: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    rows, columns = (slice(int(each[0]), int(each[-1]) + 1) for each in (y, x))
    return np.where(runs.mask(rows, columns), values, np.nan)
