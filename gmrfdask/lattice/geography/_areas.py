"""The areas of a grid's cells."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage

from gmrfdask.lattice.geography._grid import Grid

# A projection's scale changes so smoothly that areas are interpolated between this many cells a
# side; but not where their second differences exceed 1e-3, which bounds the error near 1e-4.
_NODES, _ROUGH = 129, 1e-3


@dataclass(frozen=True, eq=False)
class CellAreas:
    """Areas in km² where the grid says its size, and otherwise in the units of its axes.

    A cell that is not wholly on the Earth has none.
    """

    grid: Grid

    def __call__(self, rows: slice, columns: slice) -> np.ndarray:
        """Return the areas in a window, perhaps as a read-only view."""
        grid = self.grid
        i, j = np.arange(grid.shape[0])[rows], np.arange(grid.shape[1])[columns]
        if grid.angular:
            # A last column that repeats the first, as 360 does 0, counts once.
            widths = np.diff(np.minimum(np.abs(grid.x_edges - grid.x_edges[0]), 360))
            zones = np.abs(np.diff(_area_from_equator(grid.y_edges, *grid.radii)))
            return np.outer(zones[i], np.radians(widths[j]))
        if not grid.on_earth and grid.affine is None:
            heights, widths = np.abs(np.diff(grid.y_edges)), np.abs(np.diff(grid.x_edges))
            return np.outer(heights[i], widths[j]) * (grid.km or 1) ** 2
        if grid.centres is not None or max(grid.shape) <= _NODES:
            corners = grid.points(np.append(i, i[-1] + 1)[:, None], np.append(j, j[-1] + 1))
            upper, lower = corners[:, :-1], corners[:, 1:]
            return _between(lower[..., 1:] - upper[..., :-1], lower[..., :-1] - upper[..., 1:])
        node_rows, node_columns, at_nodes = self._nodes
        areas = _stretched(_stretched(at_nodes.T, node_columns, j).T, node_rows, i)
        down, across = np.nonzero(np.isnan(areas))
        areas[down, across] = self._exact(i[down], j[across])
        return areas

    def _exact(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        at = self.grid.points
        return _between(at(i + 1, j + 1) - at(i, j), at(i + 1, j) - at(i, j + 1))

    @cached_property
    def _nodes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        i, j = (np.linspace(0, size - 1, min(size, _NODES)) for size in self.grid.shape)
        areas = self._exact(i[:, None], j)
        rough = areas == 0
        rough[1:-1] |= np.abs(np.diff(areas, 2, axis=0)) > _ROUGH * areas[1:-1]
        rough[:, 1:-1] |= np.abs(np.diff(areas, 2, axis=1)) > _ROUGH * areas[:, 1:-1]
        return i, j, np.where(ndimage.binary_dilation(rough), np.nan, areas)

    def __getstate__(self) -> dict[str, Any]:
        return {"grid": self.grid}


def _between(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return the areas of quadrilaterals with these diagonals."""
    return np.nan_to_num(np.linalg.norm(np.cross(one, other, axis=0), axis=0) / 2)


def _stretched(values: np.ndarray, nodes: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Interpolate between the rows of an array, which stand at ``nodes``."""
    position = np.interp(wanted, nodes, np.arange(len(nodes)))
    below = position.astype(np.intp)
    rises = np.diff(values, axis=0, append=values[-1:])
    return values[below] + (position - below)[:, None] * rises[below]


def _area_from_equator(latitudes: np.ndarray, equatorial: float, polar: float) -> np.ndarray:
    """Return the area of the ellipsoid up to each latitude, in one radian of longitude."""
    sine, eccentricity = np.sin(np.radians(latitudes)), np.sqrt(1 - (polar / equatorial) ** 2)
    if eccentricity < 1e-6:
        return equatorial**2 * sine
    scaled = eccentricity * sine
    return polar**2 / 2 * (sine / (1 - scaled**2) + np.arctanh(scaled) / eccentricity)
