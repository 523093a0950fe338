"""Free fields for draws whose errors hang together from frame to frame.

The error at a date is made of what was new in the steps since the cell was last seen, and until it
is seen again. So each step has a field of its own, carried along the mean motion, and a date adds
up those within its gap, the nearest most. Dates on either side of an observation then share none.
A long gap would take too many, and has a field that changes as slowly as the data's totals do.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from gmrfdask.engine._replicates import generator
from gmrfdask.engine._tiles import Window
from gmrfdask.fields.multiscale._model import FieldModel
from gmrfdask.fields.multiscale._synthesis import draw_field
from gmrfdask.fields.multiscale._time import TimeModel
from gmrfdask.gapfill.field._prediction import free_draw
from gmrfdask.gapfill.temporal._guess import AFTER, BEFORE

TOTALS = 4  # totals matter, so errors are compared as means over 2 ** 4 cells

_STEP_STREAM, _SLOW_STREAM = 3, 5
_ROOM = 2**14  # cells: the fastest motion over the widest tent, since places start at 0
_MOST_STEPS = 4  # on each side; each costs a field
_LONG_GAP = 5.0, 7.0  # steps between observations, over which the slow field takes over
_SLOW_WIDTH = 1.5  # of its tents, in spacings; narrower ones would show where their fields lie
_SLOW_SPACINGS = 2.0, 256.0
_LAG = 4  # steps; the fit has seen how much is left after so many


def tents(place: float, before: np.ndarray, after: np.ndarray) -> dict[int, np.ndarray]:
    """Return weights for the fields at whole numbers, which fall to 0 at these distances from a
    place. Their squares add up to 1."""
    nodes = range(math.floor(place - before.max()) + 1, math.ceil(place + after.max()))
    heights = [np.maximum(0, 1 - abs(n - place) / (before if n < place else after)) for n in nodes]
    size = np.sqrt(sum(each**2 for each in heights))
    return {node: each / size for node, each in zip(nodes, heights, strict=True)}


def slow_spacing(time: TimeModel) -> float:
    """Return the steps between slow fields at which a long total has the variance of the data's."""
    energies = np.ones(len(time.persistence)) if time.variances is None else time.variances[0]
    left = np.average(time.correlations(_LAG)[TOTALS:], weights=energies[TOTALS:])
    kept = min(float(left) ** (1 / _LAG), 0.999)
    # Summed over all lags, correlations come to the left side for the data, and the right for us:
    # 2 * kept / (1 - kept) = coherence * spacing * width ** 2.
    spacing = 2 * kept / (1 - kept) / (max(time.coherence, 0.01) * _SLOW_WIDTH**2)
    return float(np.clip(spacing, *_SLOW_SPACINGS))


@dataclass(frozen=True)
class CoherentFields:
    """In place of ``free_draw``, for samples at these ``steps``."""

    steps: np.ndarray
    velocity: tuple[float, float]
    coherence: float
    spacing: float

    @classmethod
    def of(cls, time: TimeModel, steps: np.ndarray) -> CoherentFields:
        return cls(steps, time.velocity or (0.0, 0.0), time.coherence, slow_spacing(time))

    def shared(
        self, time: float, before: np.ndarray, after: np.ndarray
    ) -> dict[tuple[int, int, float], np.ndarray]:
        """Return the weights of the fields that dates share, by (stream, number, time)."""
        slow = np.interp(before + after, _LONG_GAP, (0, 1))
        # Where the steps count for nothing, they need not reach far.
        reach = (np.where(slow < 1, np.clip(each, 1, _MOST_STEPS), 1) for each in (before, after))
        width = np.array(_SLOW_WIDTH)
        quick = {
            (_STEP_STREAM, step, step + 0.5): np.sqrt(1 - slow) * weight
            for step, weight in tents(time - 0.5, *reach).items()
        }
        lasting = {
            (_SLOW_STREAM, node, node * self.spacing): np.sqrt(slow) * weight
            for node, weight in tents(time / self.spacing, width, width).items()
        }
        return {key: weight for key, weight in (quick | lasting).items() if weight.any()}

    def __call__(self, model: FieldModel, window: Window, seed: int, draw: int) -> np.ndarray:
        free = math.sqrt(1 - self.coherence) * free_draw(model, window, seed, draw)
        if not self.coherence:
            return free
        time = float(self.steps[window.sample])
        before, after = (window.arrays[name].astype(float) for name in (BEFORE, AFTER))
        for (stream, number, then), weight in self.shared(time, before, after).items():
            key = stream, draw, abs(number), int(number < 0)
            top, left = (
                start + _ROOM - round(speed * (time - then))
                for start, speed in zip(window.origin, self.velocity, strict=True)
            )
            rows, columns = (top, top + free.shape[0]), (left, left + free.shape[1])
            offset = model.offset_variance**0.5 * generator(seed, *key).standard_normal()
            new = offset + draw_field(model._field, rows, columns, seed, *key)
            free += math.sqrt(self.coherence) * weight * new
        return free
