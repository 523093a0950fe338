"""Trials that hide every cell of a patch in turn, so that the true total is the patch's own.

A few storms hold most of the rain. Whether an ordinary trial happens to hide them moves its true
total by a tenth or more, and would move a calibration with it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from gmrfdask.engine._tiles import Window
from gmrfdask.fields.multiscale._model import FieldModel
from gmrfdask.gapfill._hiding import for_calibration
from gmrfdask.gapfill.field._terms import mean_and_anomalies
from gmrfdask.gapfill.field._trials import Trial

# Of a chessboard's squares. Their cells lie up to 4, 16 and 48 cells from the data.
_SIDES = (8, 32, 96)
_SCORED_A_SIDE = 15_000
_MOST_PATCHES = 96  # small frames cost by their number
_NEARBY = 7  # cells: the side of the box in which rain raises a fill


class Sweep(NamedTuple):
    """Trials; and for their scored cells, how many cells each stands for, and whether it is one of
    those that may calibrate intervals."""

    trials: list[Trial]
    weights: np.ndarray
    for_intervals: np.ndarray


def sweep(
    model: FieldModel, patches: Sequence[Window], rng: np.random.Generator, whole: bool = False
) -> Sweep:
    """Hide the black and then the white squares of several chessboards, or each ``whole`` patch.
    Half of the scored cells are drawn evenly, and half in proportion to the rain around them."""
    amounts = [_amounts(model, patch) for patch in patches]
    cells = sum(np.count_nonzero(~np.isnan(each)) for each in amounts)
    typical = sum(np.nansum(each) for each in amounts) / cells or 1.0
    sizes = [(1 + each / typical) / (2 * cells) for each in amounts]
    chances = np.array([np.nansum(each) for each in sizes]) * _MOST_PATCHES
    chances = np.minimum(1, chances + (whole or len(patches) <= _MOST_PATCHES))
    trials, weights, allowed = [], [np.empty(0)], [np.empty(0, bool)]
    for number in np.flatnonzero(rng.random(len(patches)) < chances).tolist():
        patch, usable = patches[number], ~np.isnan(sizes[number])
        chance = np.minimum(1, _SCORED_A_SIDE * sizes[number] / chances[number])
        own = for_calibration(usable.shape, patch.sample, patch.origin)
        for hidden in [usable] if whole else _halves(usable, rng):
            if (scored := hidden & (rng.random(hidden.shape) < chance)).any():
                trials.append(Trial(patch, usable & ~hidden, hidden, scored))
                weights.append(1 / (chances[number] * chance[scored]))
                allowed.append(own[scored])
    return Sweep(trials, np.concatenate(weights), np.concatenate(allowed))


def _amounts(model: FieldModel, patch: Window) -> np.ndarray:
    """Return about how much each cell adds to the true total and to the filled one."""
    assert model.marginal is not None
    mean, anomalies = mean_and_anomalies(model, patch)
    own = (mean + np.maximum(anomalies, 0)).clip(0) ** (1 / model.marginal.power)
    return own + ndimage.uniform_filter(np.nan_to_num(own), _NEARBY).clip(0)


def _halves(usable: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
    for side in sorted({min(side, max(usable.shape) // 2) for side in _SIDES}):
        rows, columns = ((np.arange(n) + rng.integers(side)) // side for n in usable.shape)
        black = (rows[:, None] + columns) % 2 == 0
        halves = usable & black, usable & ~black
        if all(half.any() for half in halves):
            yield from halves
