"""The pass over the data that gives moments by fold, for the whole lattice or for each group."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from gmrfdask._errors import InputError, WarningLog
from gmrfdask.engine._blocks import Block
from gmrfdask.engine._reduce import frames_stay_whole
from gmrfdask.engine._statistic import Sums, add_sums
from gmrfdask.fields._discs import Discs
from gmrfdask.lattice._folds import Folds
from gmrfdask.lattice._groups import Grouping
from gmrfdask.lattice._lattice import Lattice
from gmrfdask.lattice._pieces import assembled, piece
from gmrfdask.selection._moments import add_moments, matrix_starts
from gmrfdask.selection.sums._block import block_moments

FOLDS = 8  # the rows of saved statistics, so part of the format

_MOST_PIXEL_MEANS = 2**26  # 512 MiB


def stack_folds(folds: dict[int, np.ndarray], discs: Discs) -> np.ndarray:
    """Return a group's moment vectors, one row a fold."""
    empty = np.zeros(matrix_starts(discs)[-1])
    return np.array([folds.get(fold, empty) for fold in range(FOLDS)])


@dataclass(frozen=True, eq=False)
class _Summation:
    """A group's sums are its "folds" and the "cells" seen, until ``finish`` makes its "result"."""

    discs: Discs
    groups: Grouping
    group_cells: np.ndarray
    folds: Folds
    means: np.ndarray | None  # broadcasts over the lattice
    own_means: bool
    finish: Callable[[np.ndarray], np.ndarray] | None

    def step(self, block: Block) -> Sums:
        sums: Sums = {"groups": {}, "means": {}}
        if self.own_means:
            means = _ratio(*_sum_and_count(block.core, (1, 2)))
            sums["means"] = piece(block.origin[:1], means)
            block = replace(block, values=block.values - means[:, None, None])
        elif self.means is not None:
            block = replace(block, values=block.values - _under(block, self.means))
        # A group that lies within the block is finished at once, so its moments do not pile up.
        for group, part in self.groups.split(block):
            folds = {
                fold: block_moments(each.values, self.discs, each.halo[0][0])
                for fold, each in self.folds.split(part)
            }
            earlier = [sums["groups"][group]] if group in sums["groups"] else []
            sums["groups"][group] = self._merged(
                group, [*earlier, {"folds": folds, "cells": part.core.size}]
            )
        return sums

    def combine(self, parts: Sequence[Sums]) -> Sums:
        groups = _gathered(part.get("groups", {}) for part in parts)
        return {
            "groups": {k: v[0] if len(v) == 1 else self._merged(k, v) for k, v in groups.items()},
            "means": add_sums(part.get("means", {}) for part in parts),
        }

    def _merged(self, group: int, parts: list[Sums]) -> Sums:
        folds = _gathered(part["folds"] for part in parts)
        added = {k: v[0] if len(v) == 1 else add_moments(v, self.discs) for k, v in folds.items()}
        cells = sum(part["cells"] for part in parts)
        if self.finish is None or cells < self.group_cells[group]:
            return {"folds": added, "cells": cells}
        return {"result": self.finish(stack_folds(added, self.discs))}


def _gathered(dicts: Iterable[Sums]) -> dict[int, list[Any]]:
    lists = defaultdict(list)
    for each in dicts:
        for key, value in each.items():
            lists[key].append(value)
    return lists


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
    """Return each group's sums; also the means that were removed first, if any.

    ``centring`` is "global" (nothing is removed), "sample", "pixel", or a map of means.
    """
    kind = centring if isinstance(centring, str) else "map"
    means = None if isinstance(centring, str) else centring[None]
    own_means = kind == "sample" and frames_stay_whole(lattice.raw)
    if kind in ("sample", "pixel") and not own_means:
        means = _means(lattice, kind, warnings)
    folds = Folds(groups, FOLDS, FOLDS)
    work = _Summation(discs, groups, groups.cells, folds, means, own_means, finish)
    # A halo around whole frames would hold only gaps, and cost a copy of every block.
    uncut = groups.numbers[0].size == 1 and (folds.of_samples(groups.edges[0][:-1]) >= 0).all()
    halo = 0 if uncut and not wrap and frames_stay_whole(lattice.raw) else discs.reach
    given = None if isinstance(centring, str) else [np.nansum(centring), np.nansum(centring**2)]
    sums = lattice.reduce(
        work.step,
        combine=work.combine,
        halo=halo,
        wrap=wrap,
        label="Reading the lattice",
        options=options
        | {"radius": discs.radius(discs.largest), "torus": wrap, "centring": (kind, given)}
        | {"groups": (groups.numbers, *groups.edges)},
        warnings=warnings,
    )
    if own_means:
        means = assembled(sums["means"])
    if means is not None:
        means = means.ravel() if kind == "sample" else means[0]
    if means is not None and kind == "sample" and (empty := np.isnan(means).sum()):
        warnings.add(
            f"{empty:,} of {len(means):,} samples are wholly missing, so they have no mean."
        )
    return sums["groups"], means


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
    return _ratio(*assembled(sums))


def _partial_means(axes: tuple[int, ...], block: Block) -> Sums:
    part = np.expand_dims(_sum_and_count(block.core, axes), [axis + 1 for axis in axes])
    return piece([0, *(0 if axis in axes else block.origin[axis] for axis in range(3))], part)


def _sum_and_count(values: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    seen = ~np.isnan(values)
    return np.array([values.sum(axes, float, where=seen), seen.sum(axes)])


def _ratio(sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return np.divide(sums, counts, out=np.full_like(sums, np.nan), where=counts > 0)
