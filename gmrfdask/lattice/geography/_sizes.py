"""The size of a grid's cells in km, and whether one size serves for all."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from gmrfdask.lattice.geography._grid import Grid, grid_of

_MEASURED_CELLS = 41  # along each axis
# Lengths within this factor count as alike. It admits latitude-longitude cells up to 36 degrees
# from the equator, and is below the anisotropy that a fit to one scene can tell from none.
_ALIKE = 1.25


@dataclass(frozen=True)
class CellSize:
    """The median step to the next row and to the next column, in km, and the cosine between them.

    ``heights`` and ``widths`` are the ranges that hold nine cells of ten.
    """

    height: float
    width: float
    cosine: float
    heights: tuple[float, float] = (1, 1)
    widths: tuple[float, float] = (1, 1)

    def km(self, dy: np.ndarray | float, dx: np.ndarray | float) -> np.ndarray:
        """Return the length of a step of so many rows and columns."""
        down, across = self.height * np.asarray(dy), self.width * np.asarray(dx)
        return np.sqrt(down**2 + across**2 + 2 * self.cosine * down * across)

    def semi_axes(self, along: float, across: float, angle: float) -> tuple[float, float]:
        """Return the longest and shortest radius, in km, of an ellipse given in cells.

        The angle is in degrees, from rising columns towards rising rows.
        """
        cos, sin = math.cos(math.radians(angle)), math.sin(math.radians(angle))
        steps = [[self.width, self.height * self.cosine], [0, self.side**2 / self.width]]
        radii = np.array(steps) @ [[along * cos, -across * sin], [along * sin, across * cos]]
        longest, shortest = np.linalg.svd(radii, compute_uv=False).tolist()
        return longest, shortest

    @property
    def side(self) -> float:
        """The side of a square with the cell's area."""
        return math.sqrt(self.height * self.width * math.sqrt(1 - self.cosine**2))

    @property
    def is_square(self) -> bool:
        """Whether a step of one cell is about as long in every direction."""
        longest, shortest = self.semi_axes(1, 1, 0)
        return longest <= _ALIKE * shortest

    @property
    def is_uniform(self) -> bool:
        return all(high <= _ALIKE * low for low, high in (self.heights, self.widths))

    def __str__(self) -> str:
        slant = abs(math.degrees(math.asin(self.cosine)))
        slanted = f", slanted by {slant:.0f} degrees" if slant >= 5 else ""
        return f"{self.height:.3g} x {self.width:.3g} km{slanted}"

    def warnings(self, consequence: str) -> list[str]:
        """Warn of cells that vary much, or that are far from square, which has a consequence."""
        if not self.is_uniform:
            return [
                f"The cells vary in size, {self.heights[0]:.3g} to {self.heights[1]:.3g} km high "
                f"and {self.widths[0]:.3g} to {self.widths[1]:.3g} km wide, so one lag in cells is "
                f"many distances. Figures in km are for the median cell, of {self}. Cut a smaller "
                "region with --sel (sel=)."
            ]
        return [] if self.is_square else [f"The cells are {self}, far from square. {consequence}"]


def cell_size(array: xr.DataArray | Grid) -> CellSize | None:
    """Return the size of the cells of a (..., y, x) array, if its coordinates tell."""
    if not isinstance(array, Grid) and len(array.coords) < 2:
        return None
    grid = array if isinstance(array, Grid) else grid_of(array)
    if not grid.on_earth and grid.km is None:
        return None
    i, j = (np.unique(np.linspace(0.5, n - 0.5, _MEASURED_CELLS).astype(int)) for n in grid.shape)
    i, j = i[:, None] + 0.5, j + 0.5
    # A short step is along the ground, where a whole cell's would cut through it.
    down = 8 * (grid.points(i + 1 / 16, j) - grid.points(i - 1 / 16, j))
    across = 8 * (grid.points(i, j + 1 / 16) - grid.points(i, j - 1 / 16))
    heights, widths = np.linalg.norm(down, axis=0), np.linalg.norm(across, axis=0)
    if not (real := np.linalg.norm(np.cross(down, across, axis=0), axis=0) > 0).any():
        return None
    cosine = np.median((down * across).sum(axis=0)[real] / (heights * widths)[real])
    tall, wide = (np.quantile(each[real], [0.5, 0.05, 0.95]).tolist() for each in (heights, widths))
    return CellSize(tall[0], wide[0], float(cosine), (tall[1], tall[2]), (wide[1], wide[2]))


def cell_options(array: xr.DataArray) -> dict[str, Any]:
    """Return the entry by which a result's options remember the size of a cell, if it is known."""
    size = cell_size(array)
    return {} if size is None else {"cell_km": (size.height, size.width, size.cosine)}


def remembered_size(options: Mapping[str, Any]) -> CellSize | None:
    return CellSize(*options["cell_km"]) if "cell_km" in options else None


def scale_facts(options: Mapping[str, Any], *ellipse: float) -> dict[str, object]:
    """Return a summary's lines on a scale in km; see ``CellSize.semi_axes``."""
    if (size := remembered_size(options)) is None:
        return {}
    longest, shortest = (f"{each:.3g}" for each in size.semi_axes(*ellipse))
    scale = f"{longest} km" if longest == shortest else f"{shortest} to {longest} km, by direction"
    return {"cell": str(size), "scale": scale}
