"""One checked pass over every pixel's whole series."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gmrfdask._errors import WarningLog
from gmrfdask.engine._series import map_series
from gmrfdask.engine._statistic import Sums
from gmrfdask.lattice._extremes import Extremes, find_extremes, infinite_cell, merge_extremes
from gmrfdask.lattice._lattice import Lattice
from gmrfdask.lattice._transforms import Transform

PixelStep = Callable[[np.ndarray, np.ndarray], Sums]


def sweep_pixels(
    lattice: Lattice,
    step: PixelStep,
    batch_cells: int,
    options: dict[str, Any],
    warnings: WarningLog,
) -> Sums:
    """Call ``step(series, pixels)`` on batches of pixels, and join its arrays key by key.

    ``series`` has one transformed float64 series a row, and ``pixels`` their numbers in reading
    order. The batches are joined in no particular order.
    """
    lattice.begin(warnings)
    visit = partial(_visit, step, batch_cells, lattice.transform, lattice.shape[2])
    parts = map_series(
        lattice.array.data, visit, "Finding changes", lambda: options | lattice.identity()
    )
    lattice.judge(merge_extremes(extremes for _, extremes in parts), warnings)
    return _joined([found for found, _ in parts])


def _joined(parts: list[Sums]) -> Sums:
    return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}


def _visit(
    step: PixelStep, batch_cells: int, transform: Transform | None, width: int, *tile: np.ndarray
) -> tuple[Sums, Extremes]:
    cells, rows, columns = tile
    if np.isinf(cells).any():
        time, pixel = np.argwhere(np.isinf(cells))[0]
        raise infinite_cell(time, rows[pixel], columns[pixel])
    pixels, size, parts = rows * width + columns, max(1, batch_cells // len(cells)), []
    for start in range(0, pixels.size, size):
        series = np.array(cells[:, start : start + size].T, np.float64, order="C")
        parts.append(step(transform(series) if transform else series, pixels[start : start + size]))
    return _joined(parts), find_extremes(cells[None])
