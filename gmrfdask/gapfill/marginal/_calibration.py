"""Fitting the distribution of a filled cell to what hidden cells turned out to be."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from gmrfdask._errors import InputError
from gmrfdask.engine._tasks import map_tasks
from gmrfdask.engine._tiles import Window
from gmrfdask.fields.marginal._amounts import SCORE_WEIGHTS, SCORES, FillAmounts, Kriged
from gmrfdask.fields.marginal._marginal import FieldMarginal
from gmrfdask.fields.multiscale._model import FieldModel
from gmrfdask.fields.multiscale._spread import FieldSpread
from gmrfdask.gapfill.field._calibration import LEAST_CELLS, HiddenErrors, fit_spread, run_trials
from gmrfdask.gapfill.field._conditioning import ROUGHNESS_MEASURES, Conditioning
from gmrfdask.gapfill.field._terms import mean_and_anomalies
from gmrfdask.gapfill.field._trials import Trial, make_trials, thinned

# In cells. It keeps the log odds finite where a class is all wet or all dry.
_RIDGE = 0.3
_MOST_STEPS, _SMALL_STEP = 30, 1e-3
# A class borrows this much from cells at other distances, and a trace from all cells, so that one
# with few cells of its own still has quantiles.
_BORROWED, _TRACE = 0.1, 1e-3
_BALANCING_STEPS, _LONGEST_SHIFT = 4, 0.25  # in standard deviations, at each step
_DRY_CELLS, _DRY_TRIALS = 4000, 16  # all dry patches teach the same, so a few stand for the rest


class TooFewWetError(InputError):
    """The data can be fitted, but only without a marginal."""


def calibrated(
    model: FieldModel, trials: list[Trial], patches: Sequence[Window], rng: np.random.Generator
) -> FieldModel:
    """Fit the spread and the marginal's amounts. Of the ``patches``, those that are wholly dry
    have no ``trials`` yet; without them a dry frame would be filled with drizzle."""
    assert model.marginal is not None
    parts = run_trials(model, trials)
    usable = [~np.isnan(mean_and_anomalies(model, patch)[1]) for patch in patches]
    tried = {id(trial.patch) for trial in trials}
    dry = [
        i
        for i, patch in enumerate(patches)
        if id(patch) not in tried and not (patch.arrays["raw"] > model.marginal.base).any()
    ]
    first = dry[:_DRY_TRIALS]
    few = make_trials([patches[i] for i in first], [usable[i] for i in first], rng)
    calm = run_trials(model, thinned(few[:_DRY_TRIALS], _DRY_CELLS, rng))
    cells = np.array([np.count_nonzero(each) for each in usable])
    counts = [sum(len(part.truth) for part in each) for each in (parts, calm)]
    worth = cells[dry].sum() / np.delete(cells, dry).sum() * counts[0] / max(1, counts[1])
    if (spread := fit_spread(parts)) is not None:
        shared = [model._for_tasks()]
        linear = map_tasks(_linear_fill, trials, label="Balancing", shared=shared, resumable=False)
        unbiased = np.concatenate([*linear, np.zeros(counts[1])])
        weights = np.repeat([1, worth], counts)
        if amounts := fit_amounts(model.marginal, spread, parts + calm, weights, unbiased):
            return replace(model, spread=spread, marginal=replace(model.marginal, gaps=amounts))
    raise TooFewWetError(
        f"Under {LEAST_CELLS} wet cells could be hidden, too few to calibrate a marginal. Fit on "
        "more data, or without one: marginal='none' (--marginal none)."
    )


def _linear_fill(trial: Trial, model: FieldModel) -> np.ndarray:
    """Krige the excess over the base itself, with no power. That fills worse, but has no bias."""
    assert model.marginal is not None
    mean, anomalies = mean_and_anomalies(model, trial.window)
    usual, values = np.maximum([mean, mean + anomalies], 0) ** (1 / model.marginal.power)
    given = Conditioning(model._field, trial.visible)
    return (usual + given.mean(values - usual))[trial.scored]


def fit_amounts(
    marginal: FieldMarginal,
    spread: FieldSpread,
    parts: list[HiddenErrors],
    weights: np.ndarray | float = 1.0,
    unbiased: np.ndarray | None = None,
) -> FillAmounts | None:
    """Fit to hidden cells, which may have ``weights``. The fills' excess over the base gets the
    totals of ``unbiased`` estimates of it, by default the true values."""
    hidden = HiddenErrors(*map(np.concatenate, zip(*parts, strict=True)))
    truth, factor = hidden.truth, spread.factor(hidden.distance, hidden.roughness)
    mean = truth - hidden.standardised * hidden.sd
    kriged = Kriged(mean, factor * hidden.sd, factor, hidden.distance, hidden.roughness)
    if np.isinf(hidden.distance).all():
        kriged = kriged.in_empty_frame(ROUGHNESS_MEASURES)
    wet = (truth > 0) | (marginal.dry is None)
    if np.count_nonzero(wet) < LEAST_CELLS:
        return None
    typical = float(truth[wet].mean())
    odds = None if marginal.dry is None else _logistic(kriged.chance_terms(typical), wet, weights)
    amounts = FillAmounts(odds, _error_quantiles(kriged.part(wet), truth[wet]), typical)
    unbiased = truth ** (1 / marginal.power) if unbiased is None else unbiased
    return _balanced(amounts, marginal, kriged, weights, unbiased)


def _balanced(
    amounts: FillAmounts,
    marginal: FieldMarginal,
    kriged: Kriged,
    weights: np.ndarray | float,
    unbiased: np.ndarray,
) -> FillAmounts:
    """Shift the errors at each distance until the totals agree.

    Whether a few storms happen to be hidden moves the true total, and the errors fitted to it, by
    5 to 10%. The total of a linear fill rests on the same visible cells as ours, and is steadier.
    """
    near, quantiles = kriged.amount_classes()[1], amounts.quantiles(kriged)
    chance, shifts = weights * amounts.chance(kriged), np.zeros(near.shape[1])

    def excess(shift: np.ndarray) -> np.ndarray:
        values = marginal.wet_value(quantiles + (kriged.sd * shift)[:, None]) - marginal.base
        return chance * (values @ SCORE_WEIGHTS)

    for _ in range(_BALANCING_STEPS):
        filled = excess(near @ shifts)
        slopes = (near.T * (excess(near @ shifts + 0.01) - filled) / 0.01) @ near
        # A distance that holds little of the total is hardly moved.
        slopes += (0.01 * np.trace(slopes) + 1e-300) * np.eye(len(shifts))
        step = np.linalg.solve(slopes, (weights * unbiased - filled) @ near)
        shifts += np.clip(step, -_LONGEST_SHIFT, _LONGEST_SHIFT)
    return replace(amounts, errors=amounts.errors + shifts[:, None])


def _logistic(terms: np.ndarray, wet: np.ndarray, weights: np.ndarray | float) -> np.ndarray:
    """Newton's method, halving any step that raises the loss."""

    def loss(odds: np.ndarray) -> float:
        logs = terms @ odds
        return float(
            np.sum(weights * (np.logaddexp(0, logs) - wet * logs)) + _RIDGE * odds @ odds / 2
        )

    odds = np.zeros(terms.shape[1])
    for _ in range(_MOST_STEPS):
        chance, before = special.expit(terms @ odds), loss(odds)
        curvature = (terms.T * (weights * chance * (1 - chance))) @ terms + _RIDGE * np.eye(
            len(odds)
        )
        step = np.linalg.solve(curvature, terms.T @ (weights * (wet - chance)) - _RIDGE * odds)
        while np.abs(step).max() > _SMALL_STEP and loss(odds + step) > before:
            step /= 2
        odds += step
        if np.abs(step).max() <= _SMALL_STEP:
            break
    return odds


def _error_quantiles(kriged: Kriged, truth: np.ndarray) -> np.ndarray:
    errors = (truth - kriged.mean) / kriged.sd
    order = np.argsort(errors)
    errors, kriged = errors[order], kriged.part(order)
    ratios, distances = kriged.amount_classes()
    found = np.empty((ratios.shape[1], distances.shape[1], len(SCORES)))
    for i, j in np.ndindex(found.shape[:2]):
        # A cell's error enters a total times its sd, so that is its weight.
        weights = kriged.sd * (ratios[:, i] + _TRACE) * (distances[:, j] + _BORROWED)
        shares = (np.cumsum(weights) - weights / 2) / weights.sum()
        found[i, j] = np.interp(special.ndtr(SCORES), shares, errors)
    return found
