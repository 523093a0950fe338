"""Fitting the distribution of a filled cell to what hidden cells turned out to be."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from gmrfdask._errors import InputError
from gmrfdask.engine._tiles import Window
from gmrfdask.fields.marginal._amounts import SCORE_WEIGHTS, SCORES, FillAmounts, Kriged
from gmrfdask.fields.marginal._marginal import FieldMarginal
from gmrfdask.fields.multiscale._model import FieldModel
from gmrfdask.fields.multiscale._spread import FieldSpread
from gmrfdask.gapfill.field._calibration import LEAST_CELLS, HiddenErrors, fit_spread, run_trials
from gmrfdask.gapfill.field._terms import mean_and_anomalies
from gmrfdask.gapfill.field._trials import Trial, make_trials, thinned
from gmrfdask.gapfill.marginal._coherence import fit_coherence
from gmrfdask.gapfill.marginal._layers import as_kriged
from gmrfdask.gapfill.marginal._sweeps import sweep

# In cells. It keeps the log odds finite where a class is all wet or all dry.
_RIDGE = 0.3
_MOST_STEPS, _SMALL_STEP = 30, 1e-3
# A class borrows this much from cells at other distances, and a trace from all cells, so that one
# with few cells of its own still has quantiles.
_BORROWED, _TRACE = 0.1, 1e-3
_BALANCING_STEPS, _LONGEST_SHIFT = 5, 0.25  # in standard deviations, at each step
# Of the total. One distance's share of it is uncertain, so its shift is held near the common one.
_STIFFNESS = 0.05
_DRY_CELLS, _DRY_TRIALS = 4000, 16  # all dry patches teach the same, so a few stand for the rest
_MOST_TRIALS = 160  # small frames cost by their number


class TooFewWetError(InputError):
    """The data can be fitted, but only without a marginal."""


def calibrated(
    model: FieldModel, trials: list[Trial], patches: Sequence[Window], rng: np.random.Generator
) -> FieldModel:
    """Fit the spread and the marginal's amounts. Of the ``patches``, those that are wholly dry
    have no ``trials`` yet; without them a dry frame would be filled with drizzle."""
    assert model.marginal is not None
    usable = [~np.isnan(mean_and_anomalies(model, patch)[1]) for patch in patches]
    tried = {trial.patch.place for trial in trials}
    dry = [
        i
        for i, patch in enumerate(patches)
        if patch.place not in tried and not (patch.arrays["raw"] > model.marginal.base).any()
    ]
    parts = run_trials(model, trials[:_MOST_TRIALS])
    if sum(np.count_nonzero(part.truth) for part in parts) < 10 * LEAST_CELLS:
        parts += run_trials(model, trials[_MOST_TRIALS:])
    first = dry[:_DRY_TRIALS]
    few = make_trials([patches[i] for i in first], [usable[i] for i in first], rng)
    calm = run_trials(model, thinned(few[:_DRY_TRIALS], _DRY_CELLS, rng))
    cells = np.array([np.count_nonzero(each) for each in usable])
    counts = [sum(len(part.truth) for part in each) for each in (parts, calm)]
    worth = cells[dry].sum() / np.delete(cells, dry).sum() * counts[0] / max(1, counts[1])
    if (spread := fit_spread(parts)) is not None:
        weights = np.repeat([1, worth], counts)
        if amounts := fit_amounts(model, spread, parts + calm, weights, patches, rng):
            marginal, model = model.marginal, replace(model, spread=spread)
            amounts = replace(amounts, coherence=fit_coherence(model, amounts, trials, rng))
            return replace(model, marginal=replace(marginal, gaps=amounts))
    raise TooFewWetError(
        f"Under {LEAST_CELLS} wet cells could be hidden, too few to calibrate a marginal. Fit on "
        "more data, or without one: marginal='none' (--marginal none)."
    )


def fit_amounts(
    model: FieldModel,
    spread: FieldSpread,
    parts: list[HiddenErrors],
    weights: np.ndarray | float,
    patches: Sequence[Window],
    rng: np.random.Generator,
) -> FillAmounts | None:
    """Fit to the hidden cells of some trials, which have ``weights``, and of a sweep over the
    ``patches``. The ``model`` has no spread yet."""
    marginal, count = model.marginal, sum(len(part.truth) for part in parts)
    assert marginal is not None
    empty = all(np.isinf(part.distance).all() for part in parts)
    swept = sweep(model, patches, rng, whole=empty)
    parts = parts + run_trials(model, swept.trials)
    hidden = HiddenErrors(*map(np.concatenate, zip(*parts, strict=True)))
    truth, sd = hidden.truth, hidden.sd * spread.factor(hidden.distance, hidden.roughness)
    mean = truth - hidden.standardised * hidden.sd
    kriged = as_kriged(mean, sd, spread, hidden.distance, hidden.roughness, empty)
    weights = np.broadcast_to(weights, count)
    # The sweep counts as much as the trials, which have the shapes of the real gaps.
    own = swept.weights * swept.for_intervals
    weights = np.append(weights, own * weights.sum() / (own.sum() or 1))
    wet = (truth > 0) | (marginal.dry is None)
    if np.count_nonzero(wet[:count]) < LEAST_CELLS:
        return None
    used, odds = weights > 0, None
    typical = float(np.average(truth[wet], weights=weights[wet]))
    if marginal.dry is not None:
        odds = _logistic(kriged.part(used).chance_terms(typical), wet[used], weights[used])
    errors = _error_quantiles(kriged.part(wet & used), truth[wet & used], weights[wet & used])
    excess = truth[count:] ** (1 / marginal.power)
    kriged = kriged.part(slice(count, None))
    return _balanced(FillAmounts(odds, errors, typical), marginal, kriged, swept.weights, excess)


def _balanced(
    amounts: FillAmounts,
    marginal: FieldMarginal,
    kriged: Kriged,
    weights: np.ndarray,
    excess: np.ndarray,
) -> FillAmounts:
    """Shift the errors until the fills have the total of the true ``excess`` over the base: at each
    distance, and whether or not the nearest dates were lost."""
    if not (total := weights @ excess):
        return amounts
    near, quantiles = kriged.amount_classes()[1], amounts.quantiles(kriged)
    terms = np.column_stack([np.ones(len(near)), kriged.staleness, near])
    ridge = _STIFFNESS * total * np.diag([1e-6, *np.ones(terms.shape[1] - 1)])
    chance, shifts = weights * amounts.chance(kriged), np.zeros(terms.shape[1])

    def filled(shift: np.ndarray) -> np.ndarray:
        values = marginal.wet_value(quantiles + (kriged.sd * shift)[:, None]) - marginal.base
        return chance * (values @ SCORE_WEIGHTS)

    for _ in range(_BALANCING_STEPS):
        now = filled(terms @ shifts)
        slopes = (terms.T * (filled(terms @ shifts + 0.01) - now) / 0.01) @ terms
        step = np.linalg.solve(slopes + ridge, (weights * excess - now) @ terms - ridge @ shifts)
        shifts += step / max(1, np.abs(step).max() / _LONGEST_SHIFT)
    errors = amounts.errors + shifts[0] + shifts[2:, None]
    return replace(amounts, errors=errors, stale_shift=float(shifts[1]))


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


def _error_quantiles(kriged: Kriged, truth: np.ndarray, worth: np.ndarray) -> np.ndarray:
    errors = (truth - kriged.mean) / kriged.sd
    order = np.argsort(errors)
    errors, kriged, worth = errors[order], kriged.part(order), worth[order]
    ratios, distances = kriged.amount_classes()
    found = np.empty((ratios.shape[1], distances.shape[1], len(SCORES)))
    for i, j in np.ndindex(found.shape[:2]):
        # A cell's error enters a total times its sd, so that is its weight.
        weights = worth * kriged.sd * (ratios[:, i] + _TRACE) * (distances[:, j] + _BORROWED)
        shares = (np.cumsum(weights) - weights / 2) / weights.sum()
        found[i, j] = np.interp(special.ndtr(SCORES), shares, errors)
    return found
