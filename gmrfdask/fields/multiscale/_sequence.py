"""Fields that follow each other in time, drawn at any date without drawing the dates before.

The spectrum is shared among several paces. Each pace has independent key frames, so many steps
apart, which are carried along the motion and faded into each other. The shares differ by
wavelength, so that each band lasts as long as it does in the data.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import optimize

from gmrfdask.engine._replicates import generator
from gmrfdask.engine._tasks import one_blas_thread
from gmrfdask.fields.multiscale._scales import ScaleSum
from gmrfdask.fields.multiscale._synthesis import Span, draw_field
from gmrfdask.fields.multiscale._time import TimeModel

_SEQUENCE_STREAM = 7
_PACES = (1, 2, 4, 12, 48, 256)  # steps between key frames
_FITTED_STEPS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 64])
_EXACT = 1e3  # the weight that holds the variance
_FINEST_BAND = 2.0  # radians a cell at its middle; each further band has half as many
_RUN = 16  # frames that are cut from one drawing of a key frame


@dataclass(frozen=True)
class _Pace(ScaleSum):
    """The part of a field that has these ``shares`` of each band, from fine to coarse."""

    shares: tuple[float, ...]

    def spectrum(self, wy: np.ndarray, wx: np.ndarray) -> np.ndarray:
        band = np.log2(_FINEST_BAND / np.maximum(np.hypot(wy, wx), 1e-9))
        return super().spectrum(wy, wx) * np.interp(band, range(len(self.shares)), self.shares)


@dataclass(frozen=True)
class Evolution:
    """A ``field`` with offsets for whole frames, its ``shares`` by pace and band, and its
    ``velocity`` in rows and columns a step."""

    field: ScaleSum
    offset_variance: float
    shares: tuple[tuple[float, ...], ...]
    velocity: tuple[float, float]

    @classmethod
    def of(cls, field: ScaleSum, offset_variance: float, time: TimeModel) -> Evolution:
        wanted = np.array([time.correlations(steps) for steps in _FITTED_STEPS])
        offered = np.array([[_correlation(p, steps) for p in _PACES] for steps in _FITTED_STEPS])
        # The persistence was fitted on the nearest dates, so those count most.
        weights = 1 / _FITTED_STEPS
        rows = np.vstack([offered * weights[:, None], np.full(len(_PACES), _EXACT)])
        shares = [optimize.nnls(rows, np.append(band * weights, _EXACT))[0] for band in wanted.T]
        by_pace = tuple(map(tuple, np.transpose(shares).tolist()))
        return cls(field, offset_variance, by_pace, time.velocity or (0.0, 0.0))

    def draw(self, dates: Span, rows: Span, columns: Span, seed: int) -> np.ndarray:
        """Return these frames, rows and columns of the sequence that a seed fixes."""
        frames = np.zeros([stop - start for start, stop in (dates, rows, columns)])
        for pace, shares in zip(_PACES, self.shares, strict=True):
            if not any(shares):
                continue
            part = _Pace(self.field.scales, self.field.noise, shares)
            for key in range(dates[0] // pace, (dates[1] - 1) // pace + 2):
                first, stop = max(dates[0], (key - 1) * pace + 1), min(dates[1], (key + 1) * pace)
                for start in range(first, stop, _RUN):
                    run = np.arange(start, min(stop, start + _RUN))
                    moved = self._key_frame(part, pace, key, run, (rows, columns), seed)
                    frames[run - dates[0]] += _weight(run / pace - key)[:, None, None] * moved
        return frames

    def _key_frame(
        self, part: _Pace, pace: int, key: int, run: np.ndarray, box: tuple[Span, Span], seed: int
    ) -> np.ndarray:
        """Return a key frame as it lies at each date of a run."""
        speeds, sizes = np.array(self.velocity), np.diff(box)[:, 0]
        # Places start at 0, so there is room for the motion on either side of the key's date.
        room = np.ceil(np.abs(speeds) * pace) + 1 + np.rint(speeds * pace * key)
        corners = (np.array(box)[:, 0] + room - np.rint(np.outer(run, speeds))).astype(int)
        low, high = corners.min(axis=0), corners.max(axis=0) + sizes
        (top, left), (bottom, right), stream = low.tolist(), high.tolist(), (_SEQUENCE_STREAM, pace)
        whole = draw_field(part, (top, bottom), (left, right), seed, *stream, key)
        offset = generator(seed, *stream, key).standard_normal()
        whole += math.sqrt(self.offset_variance * part.shares[-1]) * offset
        return np.stack([whole[y : y + sizes[0], x : x + sizes[1]] for y, x in corners - low])


def _weight(paces: np.ndarray) -> np.ndarray:
    """Return a key frame's weight, so many paces from its date. The squares add up to 1."""
    return np.cos(np.pi / 2 * np.minimum(np.abs(paces), 1))


@lru_cache
def _correlation(pace: int, steps: int) -> float:
    dates = np.arange(-pace, pace)
    return float(_weight(dates / pace) @ _weight((dates + steps) / pace)) / pace


def draw_block(evolution: Evolution, *, seed: int, block_info: dict[Any, Any]) -> np.ndarray:
    """Return a block of a lazy sequence."""
    dates, rows, columns = block_info[None]["array-location"]
    with one_blas_thread():
        return evolution.draw(dates, rows, columns, seed)
