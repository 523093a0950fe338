"""Free fields for draws whose errors hang together from frame to frame.

The error at a date is made of what was new in each step since the cell was last seen, or until it
is seen again. So each step has a field of its own, carried along the mean motion, and a date adds
up those within its gap. Dates on either side of an observation then share none.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from gmrfdask.engine._replicates import generator
from gmrfdask.engine._tiles import Window
from gmrfdask.fields.multiscale._model import FieldModel
from gmrfdask.fields.multiscale._synthesis import draw_field
from gmrfdask.gapfill.field._prediction import free_draw
from gmrfdask.gapfill.temporal._guess import GAP, LONGEST_GAP

_STEP_STREAM = 3
_ROOM = 128  # cells: the fastest motion over the longest gap, since places start at 0
_LEAST_GAP = 0.5


def step_shares(time: float, gap: np.ndarray) -> dict[int, np.ndarray]:
    """Return, for each whole step near a time, its share of the variance within ``gap`` of it."""
    gap = np.clip(gap, _LEAST_GAP, LONGEST_GAP)
    reach = float(gap.max())
    return {
        step: np.maximum(0, np.minimum(step + 1 - time, gap) - np.maximum(step - time, -gap))
        / (2 * gap)
        for step in range(math.floor(time - reach), math.ceil(time + reach))
    }


@dataclass(frozen=True)
class CoherentFields:
    """In place of ``free_draw``, for samples at these ``steps``."""

    steps: np.ndarray
    velocity: tuple[float, float]
    coherence: float

    def __call__(self, model: FieldModel, window: Window, seed: int, draw: int) -> np.ndarray:
        free = math.sqrt(1 - self.coherence) * free_draw(model, window, seed, draw)
        time, gap = float(self.steps[window.sample]), window.arrays[GAP].astype(float)
        for step, share in step_shares(time, gap).items() if self.coherence else ():
            key = _STEP_STREAM, draw, abs(step), int(step < 0)
            top, left = (
                start + _ROOM - round(speed * (time - step - 0.5))
                for start, speed in zip(window.origin, self.velocity, strict=True)
            )
            rows, columns = (top, top + gap.shape[0]), (left, left + gap.shape[1])
            offset = model.offset_variance**0.5 * generator(seed, *key).standard_normal()
            new = offset + draw_field(model._field, rows, columns, seed, *key)
            free += np.sqrt(self.coherence * share) * new
        return free
