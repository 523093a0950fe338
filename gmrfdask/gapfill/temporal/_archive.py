"""Frames in order of time, and a patch with the dates around it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import dask.array as da
import numpy as np

from gmrfdask.engine._tasks import compute
from gmrfdask.engine._tiles import Window
from gmrfdask.fields.multiscale._model import FieldModel
from gmrfdask.fields.multiscale._time import TimeModel
from gmrfdask.gapfill.field._terms import transformed
from gmrfdask.gapfill.temporal._guess import Guess
from gmrfdask.gapfill.temporal._neighbours import REACH
from gmrfdask.gapfill.temporal._usual import coefficients_of, harmonics_of, sums_of

_CELLS_AT_ONCE = 2**24
_PREFIX = "dates: "


def standardised(raw: np.ndarray, model: FieldModel, time: TimeModel) -> np.ndarray:
    """Return frames (frame, y, x) on the scale of a TimeModel."""
    found = np.empty(raw.shape, np.float32)
    for number, frame in enumerate(raw):
        window = Window(number, (0, len(frame)), (0, frame.shape[1]), (0, 0), {"raw": frame})
        # An infinite cell is refused, with its place, by the task that fills its own frame.
        window.arrays["raw"] = np.where(np.isinf(frame), np.nan, frame)
        found[number] = (transformed(window, model._forward) - time.centre) / time.scale
    return found


@dataclass(frozen=True)
class Dates:
    """The frames around a patch, but not its own: ``raw``, at ``lags`` steps and ``places``
    samples from it. ``phases`` has the patch's share of the cycle and then theirs, and ``summed``
    says which of those are in the ``sums`` of the usual value, which may be empty."""

    raw: np.ndarray
    lags: np.ndarray
    places: np.ndarray
    phases: np.ndarray
    summed: np.ndarray
    sums: np.ndarray

    @classmethod
    def of(cls, patch: Window) -> Dates:
        return cls(**{k[len(_PREFIX) :]: v for k, v in patch.arrays.items() if _PREFIX in k})

    def around(self, patch: Window) -> Window:
        """Return the patch with these among its arrays."""
        return replace(patch, arrays=patch.arrays | {_PREFIX + k: v for k, v in vars(self).items()})

    def with_usual(
        self, patch: Window, sums: np.ndarray, model: FieldModel, time: TimeModel
    ) -> Dates:
        """Take the patch's part of a whole frame's sums, less all that the patch itself gave."""
        (top, left), own = patch.origin, patch.arrays["raw"]
        part = sums[:, top : top + own.shape[0], left : left + own.shape[1]]
        if self.summed[0]:
            frame = standardised(own[None], model, time)
            part = part - sums_of(frame, self.phases[:1], harmonics_of(sums))
        return replace(self, sums=part)

    def hiding(self, hidden: np.ndarray, model: FieldModel, time: TimeModel) -> Dates:
        """Hide cells (frame, y, x), from the usual value too."""
        sums, taken = self.sums, np.flatnonzero(self.summed[1:] & hidden.any(axis=(1, 2)))
        if len(sums) and len(taken):
            lost = standardised(np.where(hidden[taken], self.raw[taken], np.nan), model, time)
            sums = sums - sums_of(lost, self.phases[1:][taken], harmonics_of(sums))
        return replace(self, raw=np.where(hidden, np.nan, self.raw), sums=sums)

    def losing(self, before: int, after: int, model: FieldModel, time: TimeModel) -> Dates:
        """Hide so many whole frames on each side."""
        lost = (self.places >= -before) & (self.places <= after)
        return self.hiding(lost[:, None, None], model, time) if lost.any() else self

    def guess(self, model: FieldModel, time: TimeModel) -> Guess:
        coefficients = coefficients_of(self.sums) if len(self.sums) else None
        return Guess(
            time, standardised(self.raw, model, time), self.lags, coefficients, self.phases
        )


@dataclass(frozen=True)
class Archive:
    """``raw`` frames at rising ``steps``, with their ``phases`` in the cycle, and whether each is
    ``summed`` in the usual value. Sample i of the lattice that is filled is frame ``places[i]``."""

    raw: da.Array
    steps: np.ndarray
    phases: np.ndarray
    summed: np.ndarray
    places: np.ndarray

    @classmethod
    def of(
        cls, raw: da.Array, count: int, steps: np.ndarray, phases: np.ndarray, summed: np.ndarray
    ) -> Archive:
        """Put frames in order. The first ``count`` are the lattice; others only lend their data."""
        order = np.argsort(steps, kind="stable")
        places = np.argsort(order)[:count]
        return cls(taken(raw, order), steps[order], phases[order], summed[order], places)

    def dates_around(self, patches: Sequence[Window]) -> list[Dates]:
        """Read the frames around each patch."""
        found: list[Dates] = []
        size = (2 * REACH + 1) * max(patch.arrays["raw"].size for patch in patches)
        batch = max(1, _CELLS_AT_ONCE // size)
        for some in (patches[start : start + batch] for start in range(0, len(patches), batch)):
            places = [int(self.places[patch.sample]) for patch in some]
            spans = [slice(max(0, at - REACH), at + REACH + 1) for at in places]
            boxes = map(_box, spans, some)
            frames = compute(*(self.raw[box] for box in boxes))
            found += map(self._dates, places, spans, frames)
        return found

    def _dates(self, at: int, span: slice, frames: np.ndarray) -> Dates:
        numbers = np.arange(span.start, span.start + len(frames))
        others, all_ = numbers[numbers != at], np.append(at, numbers[numbers != at])
        lags, nothing = self.steps[others] - self.steps[at], np.empty((0, *frames.shape[1:]))
        raw = frames[numbers != at]
        return Dates(raw, lags, others - at, self.phases[all_], self.summed[all_], nothing)


def taken(array: da.Array, samples: np.ndarray) -> da.Array:
    """Return ``array[samples]``, as a slice if they run evenly."""
    steps = np.diff(samples)
    if (steps == 1).all() or (steps == -1).all():
        part = array[int(samples.min()) : int(samples.max()) + 1]
        return part[::-1] if samples[0] > samples[-1] else part
    return array[samples]


def _box(span: slice, patch: Window) -> tuple[slice, ...]:
    cuts = zip(patch.origin, patch.arrays["raw"].shape, strict=True)
    return span, *(slice(start, start + size) for start, size in cuts)
