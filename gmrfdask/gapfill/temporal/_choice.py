"""Which terms of time stay: the errors of frames that are guessed from the others decide."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from gmrfdask.engine._tiles import Window
from gmrfdask.fields.multiscale._model import FieldModel
from gmrfdask.fields.multiscale._time import TimeModel
from gmrfdask.gapfill.temporal._archive import Dates, standardised
from gmrfdask.gapfill.temporal._neighbours import REACH
from gmrfdask.gapfill.temporal._persistence import cells_of, fit_persistence

_SAMPLED_CELLS = 10_000
# Frames lost on each side, in turn: none, a run, and the end of the record. One step alone could
# not tell a short memory from noise.
RUNS = ((0, 0), (1, 1), (0, 0), (0, REACH), (0, 0), (2, 2), (0, 0), (REACH, 0))
_WORTH_OF_A_RUN = 0.3  # of a single lost frame, in the fit
_WORTH_OF_NO_DATES = 0.1  # of the log of the error where no date is near, in the choice


class Case(NamedTuple):
    """A patch with the dates around it, and its own values on the TimeModel's scale."""

    patch: Window
    dates: Dates
    truth: np.ndarray


class Candidate(NamedTuple):
    """``error`` is relative to that of a constant."""

    time: TimeModel
    cases: list[Case]
    error: float


def cases_of(
    patches: Sequence[Window], dates: Sequence[Dates], model: FieldModel, time: TimeModel
) -> list[Case]:
    truths = (standardised(patch.arrays["raw"][None], model, time)[0] for patch in patches)
    return list(map(Case, patches, dates, truths))


@dataclass(frozen=True)
class Trials:
    """For each trial: the number of its case, the frames that it loses on each side, the flat
    indices of the cells that are scored, and their weights."""

    model: FieldModel
    trials: list[tuple[int, tuple[int, int], np.ndarray, np.ndarray]]

    @classmethod
    def of(cls, cases: Sequence[Case], model: FieldModel, rng: np.random.Generator) -> Trials:
        """Rough places make most of the squared error, so they are drawn more and weighted less."""
        rough = [_roughness(case.truth) for case in cases]
        typical = np.concatenate(rough).mean() + 1e-30
        turns = max(len(cases), min(2 * len(cases), 2 * len(RUNS)))
        share = _SAMPLED_CELLS * len(cases) / turns / (2 * sum(map(len, rough)))
        trials = []
        for turn in range(turns):
            number = turn // 2 if turns == 2 * len(cases) else turn % len(cases)
            chances = np.minimum(1, share * (1 + rough[number] / typical))
            drawn, run = rng.random(len(chances)) < chances, RUNS[turn % len(RUNS)]
            cells = np.flatnonzero(~np.isnan(cases[number].truth))[drawn]
            weights = np.sqrt((_WORTH_OF_A_RUN if any(run) else 1) / chances[drawn])
            trials += [(number, run, cells, weights)] * bool(len(cells))
        return cls(model, trials)

    def fitted(self, time: TimeModel, cases: list[Case]) -> Candidate:
        """Fit the persistence under these terms, and score it."""
        parts, velocities, textures, constant, alone = [], [], [], 0.0, 0.0
        for number, run, cells, weights in self.trials:
            case = cases[number]
            guess = case.dates.losing(*run, self.model, time).guess(self.model, time)
            parts.append(cells_of(guess.around, case.truth - guess.usual, cells, weights))
            velocities.append(guess.around.velocity)
            textures.append(guess.around.texture * (not any(run)) + 1e-30)
            constant += np.sum(parts[-1].weighted(case.truth.ravel()[cells]) ** 2)
            alone += np.sum(parts[-1].weighted(parts[-1].truth) ** 2)
        persistence, squares = fit_persistence(parts)
        time = replace(time, persistence=persistence)
        if time.velocity is not None:
            down, across = np.average(velocities, axis=0, weights=textures).tolist()
            time = replace(time, velocity=(down, across))
        error = squares ** (1 - _WORTH_OF_NO_DATES) * alone**_WORTH_OF_NO_DATES
        return Candidate(time, cases, float(np.sqrt((error + 1e-30) / (constant + 1e-30))))


def _roughness(frame: np.ndarray) -> np.ndarray:
    """Return the local variance at the observed cells."""
    observed, values = ~np.isnan(frame), np.nan_to_num(frame).astype(float)
    count, total, squares = (
        ndimage.uniform_filter(each, 9)[observed] for each in (1.0 * observed, values, values**2)
    )
    return np.maximum(squares / count - (total / count) ** 2, 0)
