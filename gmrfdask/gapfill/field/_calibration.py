"""Fitting a FieldSpread to the errors at hidden cells."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from gmrfdask.engine._tasks import map_tasks
from gmrfdask.fields.multiscale._model import FieldModel
from gmrfdask.fields.multiscale._spread import FieldSpread, knot_weights
from gmrfdask.gapfill.field._prediction import predict
from gmrfdask.gapfill.field._trials import Trial

CONFIDENCE = 0.95
LEAST_CELLS = 200  # ten of them lie outside a 95% interval

_KNOTS = np.array([1.0, 3.0, 9.0, 27.0])
_NORMAL_QUANTILES = np.array([0.3, 0.674, 1.0, 1.282, 1.645, 1.96, 2.326, 2.576, 3.0])
_SOFTNESS = 0.05  # of the quantile loss's corner, in the log of the error
# Errors in one gap are alike, so far cells tell less than their number suggests. The penalties,
# in independent cells, keep weights near those of the next knot, and finite.
_STIFFNESS, _SHRINKAGE = 2.0, 0.02


class HiddenErrors(NamedTuple):
    """At hidden cells: the error in the model's own standard deviations, what the spread may
    depend on, the true value, and that standard deviation."""

    standardised: np.ndarray
    distance: np.ndarray
    roughness: np.ndarray
    truth: np.ndarray
    sd: np.ndarray


def calibrated_spread(model: FieldModel, trials: list[Trial]) -> FieldSpread | None:
    """Run the trials under a model that has no spread yet, and fit one to their errors."""
    return fit_spread(run_trials(model, trials))


def run_trials(model: FieldModel, trials: list[Trial]) -> list[HiddenErrors]:
    """Return the errors of each trial."""
    shared = [model._for_tasks()]
    return map_tasks(hidden_errors, trials, label="Calibrating", shared=shared, resumable=False)


def hidden_errors(trial: Trial, model: FieldModel) -> HiddenErrors:
    """Fill a trial's scored cells."""
    found, truth = predict(model, trial.window, trial.scored, sd=True), trial.truth(model._forward)
    errors = (truth - found.mean) / found.sd
    return HiddenErrors(errors, found.distance, found.roughness, truth, found.sd)


def fit_spread(parts: list[HiddenErrors]) -> FieldSpread | None:
    """Make 95% intervals hold at each distance and roughness; None if the cells are too few.

    That is a quantile regression of the log of the absolute error.
    """
    if not parts:
        return None
    errors, distance, roughness, truth, _ = map(np.concatenate, zip(*parts, strict=True))
    # Dry cells are easy and many, and would let the intervals fail wherever it rains.
    if np.mean(wet := truth > truth.min()) < 0.95:
        errors, distance, roughness = errors[wet], distance[wet], roughness[wet]
    if len(errors) < LEAST_CELLS:
        return None
    measures = np.column_stack([np.ones(len(errors)), roughness])
    design = np.einsum("nk,nm->nkm", knot_weights(distance, _KNOTS), measures)
    shape, design = design.shape[1:], design.reshape(len(errors), -1)
    sizes = np.log(np.abs(errors) / special.ndtri((1 + CONFIDENCE) / 2) + 1e-300)
    worth = 1 / distance
    start = 2 * np.quantile(sizes - np.log(measures.sum(axis=1)) / 2, CONFIDENCE)
    if start < -60:
        return None  # the hidden cells were all predicted exactly

    def loss(logs: np.ndarray) -> tuple[float, np.ndarray]:
        weights = np.exp(start + logs)
        variance = design @ weights
        excess = (sizes - np.log(variance) / 2) / _SOFTNESS
        excess = np.maximum(excess, -1e3)
        value = _SOFTNESS * worth @ (np.logaddexp(0, excess) - (1 - CONFIDENCE) * excess)
        slope = worth * (1 - CONFIDENCE - special.expit(excess)) / (2 * variance)
        steps = np.diff(logs.reshape(shape), axis=0)
        bends = -np.diff(steps, axis=0, prepend=0, append=0).ravel()
        value += (_STIFFNESS * np.sum(steps**2) + _SHRINKAGE * logs @ logs) / 2
        return value, slope @ design * weights + _STIFFNESS * bends + _SHRINKAGE * logs

    count = design.shape[1]
    best = optimize.minimize(
        loss, np.zeros(count), jac=True, method="L-BFGS-B", bounds=[(-20, 20)] * count,
        options={"maxiter": 100, "ftol": 1e-8},
    )  # fmt: skip
    weights = np.exp(start + best.x)
    calibrated = np.abs(errors) / np.sqrt(design @ weights)
    quantiles = np.quantile(calibrated, 2 * special.ndtr(_NORMAL_QUANTILES) - 1)
    return FieldSpread(_KNOTS, weights.reshape(shape), _NORMAL_QUANTILES, quantiles, len(errors))
