"""Another map, such as of flags or of regions, on a lattice's own cells."""

import numpy as np
import xarray as xr

from gmrfdask._errors import InputError
from gmrfdask.lattice.geography._bounds import extent
from gmrfdask.lattice.geography._grid import Grid, grid_of, has_axes

_OVERHANG = 0.25  # of a cell: more than rounded coordinates can explain


def on_cells_of(array: xr.DataArray, other: xr.DataArray, name: str) -> xr.DataArray:
    """Return a (..., y, x) array with one entry for each cell of another.

    If both have coordinates, it may be larger, run the other way, or have cells that each hold
    several of the lattice's. Otherwise it must have the same shape.
    """
    if not (has_axes(array) and has_axes(other)):
        if other.shape[-2:] != array.shape[-2:]:
            raise InputError(
                "{} has {} x {} cells and the data {} x {}, and coordinates do not say how they "
                "match. Put both on one grid.".format(name, *other.shape[-2:], *array.shape[-2:])
            )
        return other
    labels = [[each[dim].to_numpy() for dim in each.dims[-2:]] for each in (array, other)]
    ours, theirs = grid_of(array), grid_of(other)
    if _same_plane(ours, theirs):
        if all(map(np.array_equal, *labels)):
            return other
        rows = _holding(ours.y_edges, theirs.y_edges, wraps=False)
        columns = _holding(ours.x_edges, theirs.x_edges, wraps=ours.angular)
        if rows is not None and columns is not None:
            return other[..., rows, columns]
    raise InputError(
        f"{name} is on another grid: {_described(theirs)}, where the data have "
        f"{_described(ours)}. Each cell of the data must lie in one of its cells; resample it."
    )


def _same_plane(ours: Grid, theirs: Grid) -> bool:
    if not np.array_equal(ours.affine, theirs.affine):  # type: ignore[arg-type]
        return False
    if ours.crs is None or theirs.crs is None or (ours.is_lonlat and theirs.is_lonlat):
        return True
    # Programs spell one CRS in many ways, so see whether both put the middle cell in one place.
    middle = np.array([ours.shape[0] / 2]), np.array([ours.shape[1] / 2])
    place = ours.points(*middle)
    cell = np.linalg.norm(ours.points(middle[0] + 1, middle[1]) - place)
    return bool(np.linalg.norm(theirs.points(*theirs.locate(*ours.plane(*middle))) - place) < cell)


def _holding(ours: np.ndarray, theirs: np.ndarray, wraps: bool) -> np.ndarray | slice | None:
    """Return which of their cells holds each of ours, given the edges along one axis."""
    centres, halves = (ours[1:] + ours[:-1]) / 2, np.abs(np.diff(ours)) / 2
    rising = np.sort(theirs)
    if wraps:
        centres = rising[0] + (centres - rising[0]) % 360
    at = np.clip(np.searchsorted(rising, centres) - 1, 0, len(rising) - 2)
    if (
        np.minimum(centres - rising[at], rising[at + 1] - centres) < (1 - 2 * _OVERHANG) * halves
    ).any():
        return None
    at = at if theirs[-1] > theirs[0] else len(rising) - 2 - at
    return slice(at[0], at[-1] + 1) if (np.diff(at) == 1).all() else at


def _described(grid: Grid) -> str:
    return "{} x {} cells over {}".format(*grid.shape, extent(grid))
