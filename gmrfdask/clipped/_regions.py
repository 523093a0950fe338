"""The regions of an area average: their weights, their classes' values, and their thinned grid."""

import math
import uuid
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import scipy.sparse

from gmrfdask._checks import number
from gmrfdask._errors import InputError
from gmrfdask.clipped._areas import FEWEST_CELLS_A_SIDE, Thinned
from gmrfdask.engine._plan import panels
from gmrfdask.engine._tasks import compute
from gmrfdask.lattice._groups import Grouping
from gmrfdask.lattice._lattice import Lattice, as_lattice
from gmrfdask.lattice.geography._areas import CellAreas
from gmrfdask.lattice.geography._grid import Grid
from gmrfdask.lattice.geography._runs import Runs
from gmrfdask.lattice.geography._weights import Regions


def squares(whole: Regions, side: int) -> Regions:
    """Cut the one region of all cells into squares, in reading order."""
    rows, columns = whole.areas.grid.shape
    row, across = np.indices((rows, math.ceil(columns / side)))
    region = row // side * row.shape[1] + across
    ends = across * side, np.minimum((across + 1) * side, columns)
    runs = Runs(*(each.ravel() for each in (region, row, *ends, np.ones(row.shape)))).by_region()
    return Regions(np.arange(region.max() + 1), np.ones(region.max() + 1), runs, whole.areas)


def with_equal_cells(regions: Regions) -> Regions:
    rows, columns = regions.areas.grid.shape
    return replace(regions, areas=CellAreas(Grid(np.arange(rows + 1.0), np.arange(columns + 1.0))))


def smallest_side(regions: Regions) -> int:
    """Return about the side of a square as large as the smallest region, which strides divide."""
    runs = regions.runs
    cells = np.bincount(runs.region, (runs.stop - runs.start) * runs.share)
    return FEWEST_CELLS_A_SIDE * max(1, int(cells[cells > 0].min() ** 0.5) // FEWEST_CELLS_A_SIDE)


def class_values(
    values: Any, lattice: Lattice, regions: Regions, areas: np.ndarray, dims: Any
) -> np.ndarray:
    """Return what each class counts for, given its total area in the regions."""
    if values is None:
        return np.arange(len(areas), dtype=float)
    if np.ndim(values) < 2:
        given = [number("each of values", value) for value in np.atleast_1d(values).tolist()]
        if len(given) != len(areas):
            raise InputError(
                f"There are {len(areas)} classes; give as many values, not {len(given)}."
            )
        return np.array(given)
    rates, classes = as_lattice(values, dims), lattice.raw
    if rates.shape != lattice.shape:
        raise InputError(
            f"values has shape {rates.shape}; it must be the classes', {lattice.shape}."
        )
    sums = da.map_blocks(
        partial(_class_sums, regions, len(areas)),
        classes,
        rates.raw.rechunk(classes.chunks),
        name=f"class-sums-{uuid.uuid4().hex}",
        chunks=(1, 1, len(areas)),
        meta=np.empty((0, 0, 0)),
    )
    totals = compute(sums.sum(axis=(0, 1)))[0].reshape(-1, len(areas)).sum(axis=0)
    if not np.isfinite(totals).all():
        raise InputError("values is missing or infinite where there is a class; mask both alike.")
    # A class that never occurs counts for as much as its nearest neighbours that do.
    present = np.flatnonzero(areas)
    return np.interp(np.arange(len(areas)), present, totals[present] / areas[present])


def _class_sums(
    regions: Regions, count: int, classes: np.ndarray, rates: np.ndarray, block_info: Any = None
) -> np.ndarray:
    window = (slice(*span) for span in block_info[0]["array-location"][1:])
    weights = regions.weights(*window).sum(axis=0).reshape(classes.shape[1:])
    used = ~np.isnan(classes) & (weights > 0)
    weighted = rates[used] * np.broadcast_to(weights, used.shape)[used]
    return np.bincount(classes[used].astype(np.intp), weighted, count).reshape(1, 1, count)


def thinned(
    regions: Regions, areas: np.ndarray, seen: np.ndarray, stride: int, groups: Grouping | None
) -> Thinned:
    """Put regions on the grid of squares, given their ``areas`` by (group, region, class)."""
    cumulative = np.cumsum(areas, axis=-1)
    cumulative = cumulative[..., :-1] / np.where(cumulative[..., -1:] > 0, cumulative[..., -1:], 1)
    members = _members(regions, stride, seen.shape[1:])
    # Only the rectangle round the regions' observed cells is simulated.
    used = seen.any(axis=0) & (members.sum(axis=0) > 0).reshape(seen.shape[1:])
    rows, columns = (slice(at.min(), at.max() + 1) for at in np.nonzero(used))
    members = members[:, np.arange(used.size).reshape(used.shape)[rows, columns].ravel()].tocoo()
    members.coords = tuple(each.astype(np.int64) for each in members.coords)
    seen = seen[:, rows, columns]
    weights = seen.reshape(len(seen), -1).astype(np.uint32, order="C")
    return Thinned(
        seen.shape[1:], stride, weights, members, *by_group(groups, len(seen)), cumulative
    )


def by_group(groups: Grouping | None, samples: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the samples in order of group, and where each group starts and the last ends."""
    numbers = np.zeros(samples, int)
    if groups is not None:
        numbers = np.repeat(groups.numbers.ravel(), np.diff(groups.edges[0]))
    return np.argsort(numbers, kind="stable"), np.append(0, np.cumsum(np.bincount(numbers)))


def _members(regions: Regions, stride: int, shape: tuple[int, ...]) -> scipy.sparse.csr_array:
    """Return each region's mean weight over the cells of each square."""
    rows, columns = regions.areas.grid.shape
    members = scipy.sparse.csr_array((len(regions.names), math.prod(shape)))
    for band in panels(rows, columns):
        weights = regions.weights(band, slice(0, columns)).tocoo()
        row, column = np.divmod(weights.coords[1], columns)
        down, across = (row + band.start) // stride, column // stride
        cells = np.minimum(rows - down * stride, stride) * np.minimum(
            columns - across * stride, stride
        )
        entries = weights.data / cells, (weights.coords[0], down * shape[1] + across)
        members += scipy.sparse.csr_array(entries, members.shape)
    return members
