"""The pass over the data that gives moments by fold, for the whole lattice or for each group."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from gmrfdask._errors import InputError, WarningLog
from gmrfdask.engine._blocks import Block
from gmrfdask.engine._plan import block_cells, merged_chunks
from gmrfdask.engine._reduce import Sums
from gmrfdask.fields._discs import Discs
from gmrfdask.lattice._groups import Grouping
from gmrfdask.lattice._lattice import Lattice
from gmrfdask.selection._moments import add_moments, block_moments, matrix_starts

FOLDS = 8

_MOST_PIXEL_MEANS = 2**26
_MEANS = "means"


def stack_folds(sums: Sums, group: int, discs: Discs) -> np.ndarray:
    """Return a group's moment vectors, one row a fold."""
    empty = np.zeros(matrix_starts(discs)[-1])
    return np.array([sums.get(f"{group}/{fold}", empty) for fold in range(FOLDS)])


@dataclass(frozen=True, eq=False)
class _Summation:
    """Keys are "group/fold" for moments, "group/cells" for how much of a group has been seen,
    and "group" for what ``finish`` made of a whole group."""

    discs: Discs
    groups: Grouping
    group_cells: np.ndarray
    sample_folds: np.ndarray
    means: np.ndarray | None  # broadcasts over the lattice
    own_means: bool
    finish: Callable[[np.ndarray], np.ndarray] | None

    def step(self, block: Block) -> Sums:
        sums: Sums = {}
        if self.own_means:
            means = _ratio(*_sum_and_count(block.core, (1, 2)))
            sums[f"{_MEANS}/{block.origin[0]}"] = means
            block = replace(block, values=block.values - means[:, None, None])
        elif self.means is not None:
            block = replace(block, values=block.values - _under(block, self.means))
        # A group that lies within the block is finished at once, so its moments do not pile up.
        open_groups: dict[int, Sums] = defaultdict(dict)
        for group, part in self.groups.split(block):
            pieces = [open_groups[group], {f"{group}/cells": np.array(part.core.size)}]
            pieces += [
                {f"{group}/{k}": block_moments(x.values, self.discs)} for k, x in self._folds(part)
            ]
            open_groups[group] = self.combine(pieces)
        return sums | {key: value for each in open_groups.values() for key, value in each.items()}

    def _folds(self, part: Block) -> Iterator[tuple[int, Block]]:
        (first, last), (top, _), _ = part.box
        folds = self.sample_folds[first:last]
        if folds[0] >= 0:
            edges = first + np.searchsorted(folds, np.arange(FOLDS + 1))
            return part.split(0, edges)
        rows = self.groups.edges[1]
        top, bottom = rows[np.searchsorted(rows, top, side="right") - 1 :][:2]
        return part.split(1, top + np.arange(FOLDS + 1) * (bottom - top) // FOLDS)

    def combine(self, parts: Sequence[Sums]) -> Sums:
        gathered = defaultdict(list)
        for part in parts:
            for key, value in part.items():
                gathered[key].append(value)
        total: Sums = {}
        for key, values in gathered.items():
            if len(values) == 1:
                total[key] = values[0]
            elif key.endswith("cells"):
                total[key] = np.sum(values)
            else:
                total[key] = add_moments(values, self.discs)
        if self.finish is not None:
            for group in [int(key.partition("/")[0]) for key in total if key.endswith("cells")]:
                if total[f"{group}/cells"] == self.group_cells[group]:
                    total[str(group)] = self.finish(stack_folds(total, group, self.discs))
                    for name in (*range(FOLDS), "cells"):
                        total.pop(f"{group}/{name}", None)
        return total


def sum_lattice(
    lattice: Lattice,
    discs: Discs,
    groups: Grouping,
    *,
    wrap: bool,
    centring: str | np.ndarray,
    finish: Callable[[np.ndarray], np.ndarray] | None = None,
    options: dict[str, Any],
    warnings: WarningLog,
) -> tuple[Sums, np.ndarray | None]:
    """Sum a lattice's moments; also return the means that were removed first, if any.

    ``centring`` is "global" (nothing is removed), "sample", "pixel", or a map of means.
    """
    kind = centring if isinstance(centring, str) else "map"
    means = None if isinstance(centring, str) else centring[None]
    own_means = kind == "sample" and _frames_stay_whole(lattice)
    if kind in ("sample", "pixel") and not own_means:
        means = _means(lattice, kind, warnings)
    work = _Summation(discs, groups, groups.cells, _sample_folds(groups), means, own_means, finish)
    given = None if isinstance(centring, str) else [np.nansum(centring), np.nansum(centring**2)]
    sums = lattice.reduce(
        work.step,
        combine=work.combine,
        halo=discs.reach,
        wrap=wrap,
        label="Reading the lattice",
        options=options
        | {"radius": discs.radius(discs.largest), "torus": wrap, "centring": (kind, given)}
        | {"groups": (groups.numbers, *groups.edges)},
        warnings=warnings,
    )
    if own_means:
        firsts = sorted(int(key.partition("/")[2]) for key in sums if key.startswith(_MEANS))
        means = np.concatenate([sums.pop(f"{_MEANS}/{first}") for first in firsts])
    if means is not None:
        means = means.ravel() if kind == "sample" else means[0]
    if means is not None and kind == "sample" and (empty := np.isnan(means).sum()):
        warnings.add(
            f"{empty:,} of {len(means):,} samples are wholly missing, so they have no mean."
        )
    return sums, means


def _sample_folds(groups: Grouping) -> np.ndarray:
    """Cut each group's samples into runs. In a group of few samples, -1 asks for bands of rows."""
    member = np.repeat(groups.numbers[:, 0, 0], np.diff(groups.edges[0]))
    sizes, order = np.bincount(member), np.argsort(member, kind="stable")
    rank = np.empty_like(member)
    rank[order] = np.arange(len(member)) - (np.cumsum(sizes) - sizes)[member[order]]
    return np.where(sizes[member] >= FOLDS, rank * FOLDS // sizes[member], -1).astype(np.int8)


def _frames_stay_whole(lattice: Lattice) -> bool:
    _, rows, columns = merged_chunks(lattice.raw.chunks)
    return len(rows) == len(columns) == 1 and rows[0] * columns[0] <= block_cells()


def _under(block: Block, means: np.ndarray) -> np.ndarray:
    """Return the means at a block's cells. Wrapping is harmless on a window, whose halo is NaN."""
    for axis, (before, first) in enumerate(
        zip((0, *np.array(block.halo)[:, 0]), block.origin, strict=True)
    ):
        if means.shape[axis] > 1:
            means = means.take(
                first - before + np.arange(block.values.shape[axis]), axis, mode="wrap"
            )
    return means


def _means(lattice: Lattice, kind: str, warnings: WarningLog) -> np.ndarray:
    """Find each sample's or each pixel's mean, in a pass of its own."""
    samples, rows, columns = lattice.shape
    if kind == "pixel" and samples == 1:
        raise InputError(
            "With one sample, removing each pixel's mean leaves nothing. Use 'global'."
        )
    if kind == "pixel" and rows * columns > _MOST_PIXEL_MEANS:
        raise InputError(
            f"mean='pixel' keeps a map in memory, of up to {_MOST_PIXEL_MEANS:,} cells; these "
            f"frames have {rows * columns:,}. Subtract the means lazily yourself, and pass mean=0."
        )
    axes = (0,) if kind == "pixel" else (1, 2)
    sums = lattice.reduce(
        partial(_partial_means, axes), label=f"Finding {kind} means", options={}, warnings=warnings
    )
    totals = np.zeros((2, 1, rows, columns) if kind == "pixel" else (2, samples, 1, 1))
    for key, part in sums.items():
        s, y, x = map(int, key.split()[:3])
        totals[:, s : s + part.shape[1], y : y + part.shape[2], x : x + part.shape[3]] += part
    return _ratio(*totals)


def _partial_means(axes: tuple[int, ...], block: Block) -> Sums:
    part = np.expand_dims(_sum_and_count(block.core, axes), [axis + 1 for axis in axes])
    corner = [0 if axis in axes else block.origin[axis] for axis in range(3)]
    return {" ".join(map(str, (*corner, *part.shape))): part}


def _sum_and_count(values: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    seen = ~np.isnan(values)
    return np.array([values.sum(axes, float, where=seen), seen.sum(axes)])


def _ratio(sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return np.divide(sums, counts, out=np.full_like(sums, np.nan), where=counts > 0)
