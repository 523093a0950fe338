"""Counting a lattice's missing, zero and suspect cells, in all its blocks or in some of them."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from gmrfdask.engine._plan import block_cells
from gmrfdask.engine._tasks import visit_chunks
from gmrfdask.lattice._extremes import (
    Extremes,
    find_extremes,
    find_extremes_in_frames,
    merge_extremes,
)

_QUICK_BLOCKS = 64  # a quick survey reads this many full blocks' worth of cells, in a few seconds
_BLOCKS_AT_ONCE = 128  # each returns a map of up to 1.3 MB
_MAP_SIDE = 200  # cells: enough to show the coverage in one panel of a figure


@dataclass
class Survey:
    """What was seen. ``samples`` and ``map`` each stack cells read, finite, zero, and their sum."""

    samples: np.ndarray  # (4, sample)
    map: np.ndarray  # (4, y, x), at every ``stride``-th cell
    stride: int
    infinite: int
    extremes: Extremes
    stored_extremes: Extremes  # of the numbers before unpacking, if they were packed


class _Part(NamedTuple):
    origin: list[int]
    samples: np.ndarray
    map: np.ndarray
    infinite: int
    extremes: Extremes
    stored_extremes: Extremes


def survey(array: da.Array, packing: tuple[float, float] | None, full: bool) -> Survey:
    """Survey a (sample, y, x) array that was unpacked with ``packing``, a scale and an offset."""
    stride = math.ceil(max(array.shape[1:]) / _MAP_SIDE)
    shape = [math.ceil(size / stride) for size in array.shape[1:]]
    seen = Survey(
        np.zeros((4, len(array))), np.zeros((4, *shape)), stride, 0, Extremes(), Extremes()
    )
    numbers = np.arange(array.npartitions)
    if not full and array.size > _QUICK_BLOCKS * block_cells():
        count = math.ceil(array.npartitions * _QUICK_BLOCKS * block_cells() / array.size)
        # Blocks at even steps could all fall on one part of the frame.
        numbers = np.sort(np.random.default_rng(0).choice(array.npartitions, count, replace=False))
    count_chunk, add = partial(_count, stride, packing), partial(_add, seen)
    visit_chunks({"": array}, count_chunk, add, "Inspecting", _BLOCKS_AT_ONCE, numbers.tolist())
    return seen


def _add(seen: Survey, part: _Part) -> None:
    origin = part.origin
    top, left = (math.ceil(start / seen.stride) for start in origin[1:])
    _, rows, columns = part.map.shape
    seen.samples[:, origin[0] : origin[0] + part.samples.shape[1]] += part.samples
    seen.map[:, top : top + rows, left : left + columns] += part.map
    seen.infinite += part.infinite
    seen.extremes = merge_extremes([seen.extremes, part.extremes])
    seen.stored_extremes = merge_extremes([seen.stored_extremes, part.stored_extremes])


def _count(
    stride: int, packing: Any, values: np.ndarray, _: str, region: tuple[slice, ...]
) -> _Part:
    origin = [int(each.start) for each in region]
    infinite = np.isinf(values)
    values = np.where(infinite, np.nan, values) if infinite.any() else values
    thinned = values[:, -origin[1] % stride :: stride, -origin[2] % stride :: stride]
    stored = Extremes()
    if packing is not None:
        stored = find_extremes(np.rint((values - packing[1]) / packing[0]))
    return _Part(
        origin,
        _sums(values, (1, 2)),
        _sums(thinned, (0,)),
        int(infinite.sum()),
        find_extremes_in_frames(values),
        stored,
    )


def _sums(values: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    known = ~np.isnan(values)
    with np.errstate(over="ignore"):
        total = values.sum(axis=axes, dtype=float, where=known)
    cells = np.full(total.shape, math.prod(values.shape[axis] for axis in axes))
    return np.stack([cells, known.sum(axis=axes), (values == 0).sum(axis=axes), total])
