"""The passes over a lattice of classes: totals by region, and co-occurrence counts by fold."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from gmrfdask._errors import InputError, WarningLog
from gmrfdask.clipped._counts import MOST_CLASSES, count_pairs, lags_within
from gmrfdask.clipped._pairwise import likelihood_curves
from gmrfdask.engine._blocks import Block
from gmrfdask.engine._statistic import Sums
from gmrfdask.lattice._folds import Folds
from gmrfdask.lattice._groups import grouping
from gmrfdask.lattice._lattice import Lattice
from gmrfdask.lattice._pieces import assembled, piece
from gmrfdask.lattice.geography._weights import Regions

_MOST_FOLDS = 16
_FEWEST_SAMPLES, _FEWEST_BANDS, _THINNEST_BAND = 8, 4, 16


def padded(counts: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """Return counts with zeros added at the end of each axis, up to a shape."""
    if counts.shape == tuple(shape):
        return counts
    return np.pad(
        counts, [(0, want - have) for want, have in zip(shape, counts.shape, strict=True)]
    )


def _class_count(values: np.ndarray) -> int:
    return int(min(np.fmax.reduce(values, axis=None, initial=0), MOST_CLASSES - 1)) + 1


def _require_classes(block: Block, counted: int) -> None:
    """Refuse a block in which some observed cells were not counted as any class."""
    core = block.core
    if counted + np.count_nonzero(np.isnan(core)) < core.size:
        where = np.argwhere(~np.isin(core, np.arange(MOST_CLASSES)) & ~np.isnan(core))[0]
        sample, row, column = where + block.origin
        raise InputError(
            f"The cell at sample {sample}, row {row}, column {column} is {core[tuple(where)]:g}, "
            f"but classes are whole numbers from 0 to {MOST_CLASSES - 1}. Cut rates into classes "
            "with --classes (classify), and declare a code for missing with --nodata (nodata=)."
        )


def _square_sums(cells: np.ndarray, origin: tuple[int, ...], side: int) -> np.ndarray:
    """Sum (sample, y, x) cells over the squares of the lattice that they touch."""
    for axis in (2, 1):
        starts = np.arange(-(origin[axis] % side), cells.shape[axis], side).clip(0)
        cells = np.add.reduceat(cells, starts, axis=axis)
    return cells


def _totals_step(regions: Regions | None, stride: int, block: Block) -> Sums:
    core, origin, start = block.core, block.origin, block.origin[:1]
    classes = [core == label for label in range(_class_count(core))]
    counts = np.stack([np.count_nonzero(each, axis=(1, 2)) for each in classes], axis=-1)
    _require_classes(block, counts.sum())
    if regions is None:
        return {"counts": piece(start, counts)}
    weights, known = regions.weights(*(slice(*span) for span in block.box[1:])), ~np.isnan(core)
    areas = np.array([[weights @ frame.ravel() for frame in each] for each in classes])
    touched, corner = weights.sign(), (origin[0], origin[1] // stride, origin[2] // stride)
    return {
        "counts": piece(start, counts),
        "areas": piece(start, areas.transpose(1, 2, 0)),
        "cells": piece(start, np.array([touched @ frame.ravel() for frame in known], np.int64)),
        "seen": piece(
            corner, _square_sums(known, origin, stride).astype(np.min_scalar_type(stride**2))
        ),
    }


def class_totals(
    lattice: Lattice, regions: Regions | None, stride: int, warnings: WarningLog
) -> dict[str, np.ndarray]:
    """Return the "counts" of cells by (sample, class).

    With regions, also their "areas" by (sample, region, class), their observed "cells" by (sample,
    region), and the cells "seen" in each square whose side is the stride.
    """
    sums = lattice.reduce(
        partial(_totals_step, regions, stride),
        label="Counting classes",
        options={"regions": regions, "stride": stride},
        warnings=warnings,
        must_vary=False,
    )
    totals = {name: assembled(pieces) for name, pieces in sums.items()}
    if not (counts := totals["counts"]).any():
        raise InputError("All cells are missing. Check the variable, --nodata and --sel.")
    totals["counts"] = padded(counts, (len(counts), declared_classes(lattice, counts.shape[1])))
    return totals


def sample_totals(lattice: Lattice, warnings: WarningLog) -> np.ndarray:
    """Count classes as (sample, class)."""
    return class_totals(lattice, None, 1, warnings)["counts"]


def declared_classes(lattice: Lattice, found: int) -> int:
    """Return the number of classes, with any at the top that were defined but never occur."""
    edges = lattice.given.attrs.get("class_edges")
    return found if edges is None else max(found, min(np.size(edges) + 1, MOST_CLASSES))


@dataclass(frozen=True)
class PairCounts:
    """Class totals (fold, class) and co-occurrence counts (fold, lag, class, class).

    With thresholds for each sample, the pass also gives likelihood ``curves`` (fold, lag, grid).
    ``band`` is the height of the folds if they are bands of rows.
    """

    lags: np.ndarray
    totals: np.ndarray
    counts: np.ndarray
    curves: np.ndarray | None
    band: int | None


def _pairs_step(
    lags: np.ndarray, folds: Folds, thresholds: np.ndarray | None, block: Block
) -> Sums:
    classes = _class_count(block.values) if thresholds is None else thresholds.shape[1] + 1
    halo, sums = block.halo[0][1], {}
    for fold, part in folds.split(block):
        curves: Any = 0.0
        if thresholds is None:
            counts = count_pairs(part.values, classes, lags, halo)
        else:
            counts = np.zeros((len(lags), classes, classes), np.int64)
            for sample, frame in enumerate(part.values, part.origin[0]):
                own = count_pairs(frame[None], classes, lags, halo)
                counts += own
                if own.any() and np.isfinite(thresholds[sample]).any():
                    curves += likelihood_curves(own[1:], thresholds[sample])
        _require_classes(part, counts[0].sum())
        # A block knows only the classes that it holds, so these pieces differ in size.
        sums[fold] = {"counts": piece([], counts), "curves": curves}
    return sums


def pair_counts(
    lattice: Lattice, max_lag: int, wrap: bool, thresholds: np.ndarray | None, warnings: WarningLog
) -> PairCounts:
    """Count pairs in one pass. ``thresholds`` is None, or (sample, threshold)."""
    frame = np.array(lattice.shape[1:])
    lags = lags_within(max_lag, tuple(frame // 2 + 1 if wrap else frame))
    if not len(lags):
        raise InputError("The frames have a single cell, so no pairs. Check --dims (dims=).")
    halo, rows = int(np.abs(lags).max()), lattice.shape[1]
    bands = min(rows, max(_FEWEST_BANDS, rows // _THINNEST_BAND), _MOST_FOLDS)
    folds = Folds(grouping(lattice, None), _MOST_FOLDS, _FEWEST_SAMPLES, bands, short_first=True)
    # Lag zero gives the class totals.
    sums = lattice.reduce(
        partial(_pairs_step, np.vstack([(0, 0), lags]), folds, thresholds),
        halo=((0, halo), halo),
        wrap=wrap,
        label="Counting pairs of classes",
        options={"max_lag": max_lag, "wrap": wrap, "thresholds": thresholds},
        warnings=warnings,
    )
    parts = [assembled(sums[fold]["counts"]) for fold in sorted(sums)]
    classes = declared_classes(lattice, max(part.shape[1] for part in parts))
    counts = np.array([padded(part, (len(lags) + 1, classes, classes)) for part in parts])
    if not counts[:, 1:].any():
        raise InputError(
            f"No two observed cells lie in line within {max_lag} cells of each other, so there are "
            "no pairs to learn from. Use a larger --max-lag (max_lag=), or denser data."
        )
    curves = None
    if thresholds is not None:
        flat = likelihood_curves(np.zeros((len(lags), 2, 2)), np.zeros(1))
        curves = np.array([flat + sums[fold]["curves"] for fold in sorted(sums)])
    band = rows // bands if lattice.shape[0] < _FEWEST_SAMPLES else None
    return PairCounts(lags, counts[:, 0].sum(axis=2), counts[:, 1:], curves, band)
