"""Which power of the values to krige, by the error at hidden cells in the data's own units."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from gmrfdask.engine._tiles import Window
from gmrfdask.fields.multiscale._scales import ScaleGMRF, ScaleSum
from gmrfdask.gapfill.field._conditioning import free_offset_table
from gmrfdask.gapfill.field._trials import Trial, make_trials, thinned
from gmrfdask.gapfill.marginal._choice import Scale
from gmrfdask.linalg.kriging._local import Surroundings

_POWERS = (1.0, 0.5, 0.25)
# Kriging from near cells depends little on the covariance, so one like rain's serves every power.
_FIELD = ScaleSum((ScaleGMRF(0.2, 1.0), ScaleGMRF(0.8, 10.0)), 0.005)
_COMPARED, _MOST_TRIALS, _LEAST_CELLS = 12_000, 96, 1000
_DISTANCE_CLASSES = (1.2, 2.5, 6.0)
# A few storms decide the comparison, so a rival must win by 1% and by three standard errors.
_LEAST_GAIN, _SURE = 0.01, 3.0


def best_power(scale: Scale, patches: Sequence[Window], rng: np.random.Generator) -> float:
    """Return the power of a ``scale``, unless another fills hidden cells clearly better."""
    usable = [~np.isnan(patch.arrays["raw"]) for patch in patches]
    trials = thinned(make_trials(patches, usable, rng)[:_MOST_TRIALS], _COMPARED, rng)
    if sum(np.count_nonzero(trial.scored) for trial in trials) < _LEAST_CELLS:
        return scale.power
    table = free_offset_table(_FIELD, tuple(np.max([u.shape for u in usable], axis=0).tolist()))
    powers = [scale.power, *(each for each in _POWERS if each != scale.power)]
    true, distance, *fills = np.hstack([_fills(t, scale.base, powers, table) for t in trials])
    classes, changes = np.digitize(distance, _DISTANCE_CLASSES), np.zeros((len(powers), len(true)))
    counts = np.bincount(classes)
    for number in np.flatnonzero(counts):
        # As when forms are compared, neither the rim of a gap nor its middle decides alone.
        own, weight = classes == number, counts[number] ** 0.5 / np.sum(counts**0.5)
        squares = np.array([_calibrated_errors(each[own], true[own]) ** 2 for each in fills])
        changes[:, own] = weight * (squares - squares[0]) / (2 * squares[0].sum() or np.inf)
    gains = -changes.sum(axis=1)
    clear = gains > np.maximum(_LEAST_GAIN, _SURE * np.linalg.norm(changes, axis=1))
    return powers[np.argmax(gains * clear)]


def _fills(trial: Trial, base: float, powers: list[float], table: np.ndarray) -> np.ndarray:
    """Return the scored cells' excess over the base, their distance, and each power's fill."""
    excess = np.maximum(trial.patch.arrays["raw"].astype(float) - base, 0)
    around, cells = Surroundings(trial.visible), np.flatnonzero(trial.scored)
    rows = [excess[trial.scored], around.distance[trial.scored]]
    for power in powers:
        values = excess**power
        centre = values[trial.visible].mean()
        kriged = centre + around.krige(table, cells, values - centre)[0]
        rows.append(np.maximum(kriged, 0) ** (1 / power))
    return np.array(rows)


def _calibrated_errors(fill: np.ndarray, true: np.ndarray) -> np.ndarray:
    """A root that is kriged and squared is too low, which calibration will mend."""
    fill = fill / (fill.mean() or 1)
    terms = np.column_stack([np.ones(len(fill)), fill, np.sqrt(fill)])
    return true - terms @ np.linalg.lstsq(terms, true, rcond=None)[0]
