"""Whatever a user gives for regions, as weights on a lattice."""

import os
from typing import Any

import numpy as np
import xarray as xr

from gmrfdask._errors import InputError, WarningLog
from gmrfdask.io._open import open_lattice
from gmrfdask.io.masks._polygons import are_polygons, read_polygons
from gmrfdask.lattice._lattice import Lattice, as_lattice
from gmrfdask.lattice.geography._grid import grid_of
from gmrfdask.lattice.geography._matching import on_cells_of
from gmrfdask.lattice.geography._weights import (
    Regions,
    labelled_regions,
    polygon_regions,
    whole_grid,
)

_WHOLLY = 0.99  # coastlines and borders are drawn no better


def as_regions(given: Any, lattice: Lattice, name_by: str | None, warnings: WarningLog) -> Regions:
    """Return the regions of labels or of polygons, or of a file of either; or all cells."""
    grid = grid_of(lattice.array)
    if are_polygons(given):
        regions = polygon_regions(read_polygons(given, name_by), grid, warnings)
        for share, consequence in _beyond(regions.inside):
            if share.any():
                warnings.add(f"{listed(regions.names[share])} {consequence}")
        return regions
    if name_by is not None:
        raise InputError(
            "name_by names polygons by an attribute, and there are none. Leave it out."
        )
    if given is None:
        return whole_grid(grid)
    labels = as_map(given, lattice, "The map of regions")
    if len(labels) > 1:
        raise InputError(f"The map of regions has {len(labels)} layers. Give one, or polygons.")
    return labelled_regions(as_lattice(labels).raw[0], grid)


def as_map(given: Any, lattice: Lattice, name: str) -> xr.DataArray:
    """Return an array, or a file's, as (sample, y, x) on the cells of a lattice."""
    if isinstance(given, str | os.PathLike):
        given = open_lattice(given)
    own = lattice.array.dims[1:]
    named = isinstance(given, xr.DataArray) and set(own) <= set(given.dims)
    return on_cells_of(lattice.array, as_lattice(given, own if named else None).array, name)


def listed(names: np.ndarray) -> str:
    """Start a sentence with some regions."""
    shown = ", ".join([*map(str, names[:3]), *["..."] * (len(names) > 3)])
    return f"The region {shown}:" if len(names) == 1 else f"{len(names):,} regions ({shown}):"


def _beyond(inside: np.ndarray) -> list[tuple[np.ndarray, str]]:
    return [
        (inside == 0, "no part lies on the lattice, so there is no mean."),
        (
            (inside > 0) & (inside < _WHOLLY),
            f"as little as {100 * inside[inside > 0].min(initial=1):.0f}% lies on the lattice. A "
            "mean is that of this part.",
        ),
    ]
