"""Hidden cells on which a fit chooses its parts and calibrates its intervals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gmrfdask.engine._tiles import Window
from gmrfdask.fields.multiscale._model import FieldModel
from gmrfdask.gapfill._hiding import for_calibration, ladder, like_gaps, rounds_for
from gmrfdask.gapfill._patches import without
from gmrfdask.gapfill.field._conditioning import free_offset_table
from gmrfdask.gapfill.field._terms import Forward, mean_and_anomalies, transformed
from gmrfdask.linalg.kriging._local import Surroundings

_CELLS_IN_TRIALS = 250_000  # observed cells, for each way of hiding
_MOST_SCORED = 60_000
_COMPARED = 8000
_DISTANCE_CLASSES = (1.2, 2.5, 6.0)


@dataclass(frozen=True)
class Trial:
    """A patch, its ``visible`` and ``hidden`` cells, and those hidden that are ``scored``."""

    patch: Window
    visible: np.ndarray
    hidden: np.ndarray
    scored: np.ndarray

    @property
    def window(self) -> Window:
        return without(self.patch, self.hidden)

    def truth(self, transform: Forward) -> np.ndarray:
        return transformed(self.patch, transform)[self.scored]


def make_trials(
    patches: Sequence[Window], usable: Sequence[np.ndarray], rng: np.random.Generator
) -> list[Trial]:
    """Hide ``usable`` cells of each patch in the shapes of real gaps, and again in squares, which
    reach the distances that those gaps do not."""
    gaps = [~each for each in usable if not each.all()]
    found = []
    for _ in range(rounds_for(usable, _CELLS_IN_TRIALS)):
        for patch, observed in zip(patches, usable, strict=True):
            allowed = for_calibration(observed.shape, patch.sample, patch.origin)
            for hidden in like_gaps(observed, gaps, rng), ladder(observed, rng):
                if (hidden & allowed).any() and (observed & ~hidden).any():
                    found.append(Trial(patch, observed & ~hidden, hidden, hidden & allowed))
    return thinned(found, _MOST_SCORED, rng)


def thinned(trials: list[Trial], cells: int, rng: np.random.Generator) -> list[Trial]:
    """Score only about this many cells in all."""
    share = cells / max(1, sum(np.count_nonzero(trial.scored) for trial in trials))
    kept = (replace(t, scored=t.scored & (rng.random(t.scored.shape) < share)) for t in trials)
    return [trial for trial in kept if trial.scored.any()]


class HeldOut:
    """Compares models by their errors at the same hidden cells, each kriged from nearby ones."""

    def __init__(self, trials: list[Trial], rng: np.random.Generator) -> None:
        self._trials = thinned(trials, _COMPARED, rng)
        self._around = [Surroundings(trial.visible) for trial in self._trials]
        pairs = zip(self._trials, self._around, strict=True)
        distance = np.concatenate([around.distance[trial.scored] for trial, around in pairs])
        self._classes = np.unique(np.digitize(distance, _DISTANCE_CLASSES), return_inverse=True)[1]
        # About the share by which other hidden cells would move one model's error over another's.
        self.noise = (1 / len(distance)) ** 0.5
        self._shape = tuple(np.max([t.hidden.shape for t in self._trials], axis=0).tolist())

    def error(self, model: FieldModel) -> float:
        """Return the RMSE, as a geometric mean over classes of distance from the data, so that
        neither the many cells at the rim of a gap nor the large errors inside it decide alone."""
        table, errors = free_offset_table(model._field, self._shape), []
        for trial, around in zip(self._trials, self._around, strict=True):
            anomalies = mean_and_anomalies(model, trial.patch)[1]
            anomalies -= anomalies[trial.visible].mean()
            kriged = around.krige(table, np.flatnonzero(trial.scored), anomalies)[0]
            errors.append(kriged - anomalies[trial.scored])
        counts = np.bincount(self._classes)
        squares = np.bincount(self._classes, np.concatenate(errors) ** 2) / counts
        return float(np.exp(np.average(np.log(squares + 1e-300), weights=np.sqrt(counts)) / 2))
