"""The size of a guess's errors: by band, on whole lost frames, and from one frame to the next."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from gmrfdask.engine._tiles import Window
from gmrfdask.fields.multiscale._model import FieldModel
from gmrfdask.fields.multiscale._time import TimeModel
from gmrfdask.gapfill._hiding import for_calibration
from gmrfdask.gapfill.field._calibration import CONFIDENCE, HiddenErrors, fit_spread, hidden_errors
from gmrfdask.gapfill.field._conditioning import ROUGHNESS_MEASURES
from gmrfdask.gapfill.field._terms import mean_and_anomalies
from gmrfdask.gapfill.field._ties import frame_coherence
from gmrfdask.gapfill.field._trials import Trial, thinned
from gmrfdask.gapfill.marginal._calibration import fit_amounts
from gmrfdask.gapfill.marginal._coherence import fit_coherence
from gmrfdask.gapfill.temporal._archive import standardised
from gmrfdask.gapfill.temporal._choice import Case
from gmrfdask.gapfill.temporal._coherence import TOTALS
from gmrfdask.gapfill.temporal._guess import MEASURES, Guess
from gmrfdask.gapfill.temporal._motion import moved
from gmrfdask.gapfill.temporal._pyramid import completed, resolutions, shrunk, split

_MOST_SCORED = 30_000
_GROWTHS = (1.0, 1.25, 1.5, 1.75, 2.0, 2.5, 3.0)
# Cells at an infinite distance, in an empty frame, get weights of their own from beyond these.
_FARTHEST = (1e4, 1e5)
_IN_TIME = slice(ROUGHNESS_MEASURES, ROUGHNESS_MEASURES + len(MEASURES))
_SHARED_IN_A_PAIR = 0.93  # the correlation of the tents of two lost frames in a row


def band_variances(
    cases: Sequence[Case], guesses: Sequence[Guess], in_runs: Iterable[Guess]
) -> tuple[np.ndarray, float]:
    """Return a TimeModel's ``variances`` and ``growth``, from the cases' ``guesses`` as single lost
    frames, and those of the same cases in runs."""
    sums = np.array([sum(map(_band_sums, cases, each)) for each in (guesses, in_runs)]) + 1e-30
    (count, anomalies, errors), expected = sums[0, :3], sums[0, 3:]
    energies, units = np.maximum(anomalies, errors) / count, errors / expected
    foreseen = np.minimum(units * sums[:, 3:] / sums[:, :1], energies).sum(axis=-1)
    misfit = foreseen / (sums[:, 2] / sums[:, 0]).sum(axis=-1, keepdims=True)
    best = np.argmin(np.abs(np.log(misfit[1] / misfit[0])))
    return np.array([energies, units[best]]) + 1e-12, float(_GROWTHS[best])


def _band_sums(case: Case, guess: Guess) -> np.ndarray:
    """Return by band the count of cells, and the sums of their squared anomalies, of their squared
    errors, and of the smoother's variance to each power on offer."""
    weights, sums = (~np.isnan(case.truth)).astype(np.float32), []
    both = np.nan_to_num(case.truth - np.stack([guess.usual, guess.mean()]))
    bands = zip(split(completed(both, weights)), resolutions(weights), guess.bands, strict=True)
    for values, counts, (_, variance) in bands:
        terms = [1, *values**2, *(variance**growth for growth in _GROWTHS)]
        sums.append([np.sum(counts * term, dtype=float) for term in terms])
    return np.transpose(sums)


def with_empty_frames(
    residual: FieldModel, patches: Sequence[Window], rng: np.random.Generator
) -> FieldModel:
    """Calibrate the intervals and draws of frames with no observed cell, by hiding patches."""
    if (spread := residual.spread) is None:
        return residual
    trials, bare = [], replace(residual, spread=None)
    for patch in patches:
        hidden = ~np.isnan(patch.arrays["raw"])
        scored = hidden & for_calibration(hidden.shape, patch.sample, patch.origin)
        trials.append(Trial(patch, np.zeros_like(hidden), hidden, scored))
    parts = [hidden_errors(trial, bare) for trial in thinned(trials, _MOST_SCORED, rng)]
    if (found := fit_spread([_over_expected(part) for part in parts])) is None:
        return residual
    row = np.zeros(spread.weights.shape[1])
    row[0], row[1:][_IN_TIME] = 1e-9 * found.weights[0, 0], found.weights[0]
    # The intervals take their half width from the errors in gaps.
    row *= (found.half_width(CONFIDENCE) / spread.half_width(CONFIDENCE)) ** 2
    weights = np.vstack([spread.weights, spread.weights[-1], row])
    distances = np.append(spread.distances, _FARTHEST)
    spread = replace(spread, distances=distances, weights=weights)
    residual, marginal = replace(residual, spread=spread), residual.marginal
    if marginal is None:
        errors = [mean_and_anomalies(residual, patch)[1] for patch in patches]
        spread = replace(spread, frame_coherence=frame_coherence(residual, errors))
        return replace(residual, spread=spread)
    if not (amounts := fit_amounts(bare, spread, parts, 1.0, patches, rng)):
        return residual
    amounts = replace(amounts, coherence=fit_coherence(residual, amounts, trials, rng))
    return replace(residual, marginal=replace(marginal, empty_frames=amounts))


def _over_expected(errors: HiddenErrors) -> HiddenErrors:
    """Make the first measure, which grows with the distance in time, the regression's constant."""
    expected, *others = errors.roughness[:, _IN_TIME].T + 1e-9
    return errors._replace(
        standardised=errors.standardised / np.sqrt(expected),
        distance=np.ones(len(expected)),
        roughness=np.column_stack(others) / expected[:, None],
    )


def coherence(cases: Sequence[Case], model: FieldModel, time: TimeModel) -> float:
    """Hide each patch with the next frame, and see how much of their errors they share, along
    the mean motion."""
    products = np.zeros((2, 2))
    for case in cases:
        for at in np.flatnonzero(case.dates.places == 1):
            first = case.dates.losing(0, 1, model, time)
            phases = np.append(first.phases[1 + at], first.phases[1:])
            second = replace(first, lags=first.lags - first.lags[at], phases=phases)
            truths = np.stack([case.truth, standardised(case.dates.raw[[at]], model, time)[0]])
            errors = truths - [each.guess(model, time).mean() for each in (first, second)]
            shifts = np.outer([0, first.lags[at]], time.velocity or (0, 0)).astype(np.float32)
            errors, seen = moved(np.nan_to_num(errors), ~np.isnan(errors), shifts[..., None, None])
            both = errors * seen.min(axis=0)
            means = shrunk(both, TOTALS).reshape(2, -1)
            products += means @ means.T
    if not (size := np.sqrt(products[0, 0] * products[1, 1])):
        return 0.0
    return float(np.clip(products[0, 1] / size / _SHARED_IN_A_PAIR, 0, 1))
