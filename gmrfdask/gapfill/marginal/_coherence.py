"""How much the cells of a draw must hang together for its totals to vary as real errors do.

Each cell is calibrated alone, and bending normal scores to a skewed distribution weakens their
correlation. So draws would be right cell by cell, and too steady over a catchment.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gmrfdask.engine._tasks import map_tasks
from gmrfdask.fields.marginal._amounts import FillAmounts
from gmrfdask.fields.multiscale._model import FieldModel
from gmrfdask.gapfill._layers import Product
from gmrfdask.gapfill.field._prediction import free_draw, predict, smooth_scores
from gmrfdask.gapfill.field._terms import KNOWN_MEAN
from gmrfdask.gapfill.field._ties import MOST_IN_FRAMES, squares_of, tied
from gmrfdask.gapfill.field._trials import Trial
from gmrfdask.gapfill.marginal._layers import as_kriged, calibrated_layers

_OFFERS = np.array([0, 0.1, 0.2, 0.3])  # more makes the total of a whole frame too uncertain
_FRAME_OFFERS = np.linspace(0, MOST_IN_FRAMES, len(_OFFERS))
_DRAWS = 2
_MOST_SCORED, _MOST_CELLS, _MOST_TRIALS = 30_000, 330_000, 64
_SCORED_IN_FRAMES = 100_000  # their cells need no solve
_LEAST_SQUARES = 20
_SOME_RAIN = 0.03  # of the mean in the squares tried; where less is filled, any draw is dry
_TAIL = np.array([0.925, 0.95, 0.975])  # steadier than the last alone


def fit_coherence(
    model: FieldModel, amounts: FillAmounts, trials: list[Trial], rng: np.random.Generator
) -> float:
    """Hide cells, total them over squares, and return the coherence at which the draws' totals
    stray as far from the fill's as the true ones do: in gaps both above and below, and in whole
    frames on average, since their draws are also tied together in time."""
    whole = not any(trial.visible.any() for trial in trials)
    if not (trials := _wettest(model, trials, _SCORED_IN_FRAMES if whole else _MOST_SCORED, rng)):
        return 0.0
    chosen = [(trial, int(rng.integers(2**32))) for trial in trials]
    shared = [model._for_tasks(), amounts]
    parts = map_tasks(_totals, chosen, label="Trying draws", shared=shared, resumable=False)
    sd, filled, true, *drawn = np.hstack(parts)
    if np.count_nonzero(wet := filled > _SOME_RAIN * filled.mean()) < _LEAST_SQUARES:
        return 0.0
    # On the scale of roots, a square that turns out dry is as much of a miss as a cloudburst.
    misses = (np.sqrt([true, *drawn]) - np.sqrt(filled))[:, wet] / np.sqrt(sd[wet])
    if whole:
        sizes = np.mean(misses[1:].reshape(len(_OFFERS), -1) ** 2, axis=1)
        return float(
            np.interp(np.mean(misses[0] ** 2), np.maximum.accumulate(sizes), _FRAME_OFFERS)
        )
    # Few squares tell a tail poorly, so the true one is taken a standard error further out. Trials
    # on one patch have the same storms.
    distinct = np.count_nonzero(wet) * len({trial.patch.place for trial in trials}) / len(trials)
    cautious = np.minimum(_TAIL + np.sqrt(_TAIL * (1 - _TAIL) / distinct), 1)
    needed = []
    for side in misses, -misses:
        offered = np.quantile(side[1:].reshape(len(_OFFERS), -1), _TAIL, axis=1).mean(axis=0)
        real = np.quantile(side[0], cautious).mean()
        needed.append(np.interp(real, np.maximum.accumulate(offered), _OFFERS))
    return float(max(needed))


def _wettest(
    model: FieldModel, trials: list[Trial], cells: int, rng: np.random.Generator
) -> list[Trial]:
    """Take the trials with the most rain in view, or guessed where nothing is in view, and score
    all that they hide in some squares."""
    assert model.marginal is not None
    rain = [
        model.marginal.forward(t.patch.arrays["raw"][t.visible]).sum()
        if t.visible.any()
        else t.patch.arrays[KNOWN_MEAN].sum()
        for t in trials
    ]
    count = min(_MOST_TRIALS, max(1, _MOST_CELLS // trials[0].hidden.size))
    trials = [trials[number] for number in np.argsort(rain, kind="stable")[::-1][:count]]
    share, kept = cells / sum(np.count_nonzero(t.hidden) for t in trials), []
    for trial in trials:
        squares = squares_of(trial.hidden.shape)
        scored = trial.hidden & (rng.random(squares.max() + 1) < share)[squares]
        kept += [replace(trial, scored=scored)] * bool(scored.any())
    return kept


def _totals(chosen: tuple[Trial, int], model: FieldModel, amounts: FillAmounts) -> np.ndarray:
    """Return for each square the total of the sd; and those of the fill, the truth, and the draws
    at each coherence on offer, as excesses over the lowest value."""
    (trial, seed), marginal, draws = chosen, model.marginal, range(_DRAWS)
    assert marginal is not None
    assert model.spread is not None
    found = predict(model, trial.window, trial.scored, sd=True, draws=draws, seed=seed)
    empty = not trial.visible.any()
    kriged = as_kriged(found.mean, found.sd, model.spread, found.distance, found.roughness, empty)
    own = (found.draws - found.mean) / found.sd
    smooth = smooth_scores(free_draw, trial.window, trial.scored, seed, draws)
    # The opposite scores are as likely, and need no solve.
    own, smooth = np.vstack([own, -own, own, -own]), np.vstack([smooth, smooth, -smooth, -smooth])
    scores = np.vstack([tied(own, smooth, each) for each in (_FRAME_OFFERS if empty else _OFFERS)])
    products = Product(confidence=0.5), Product(draws=range(len(scores)))
    (filled, sd, *_), drawn = (
        calibrated_layers(marginal, amounts, kriged, scores, each) for each in products
    )
    true = trial.patch.arrays["raw"][trial.scored]
    squares = np.unique(squares_of(trial.scored.shape)[trial.scored], return_inverse=True)[1]
    excesses = np.maximum(np.vstack([filled, true, drawn]) - marginal.lowest, 0)
    return np.array([np.bincount(squares, each) for each in (sd, *excesses)])
