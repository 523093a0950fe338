"""Filling a global grid across its seam: each side is given some columns of the other."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np

from gmrfdask.engine._tiles import Window


def seam_margin(columns: int) -> int:
    """Return the columns to borrow: 45 degrees, more than clouds span, for a quarter more work."""
    return min(columns // 2, max(16, columns // 8))


def across_seam(
    fill: Callable[[dict[str, da.Array]], da.Array], arrays: dict[str, da.Array], margin: int
) -> da.Array:
    """Apply a fill of frames that are wider by a margin on each side."""
    wider = {
        name: da.concatenate([each[..., -margin:], each, each[..., :margin]], axis=-1)
        for name, each in arrays.items()
    }
    return fill(wider)[..., margin:-margin]


@dataclass(frozen=True)
class PeriodicFields:
    """Free fields on the wider frame that repeat after so many ``columns``, so that draws join.

    Over the first columns, the field that runs on from the last ones fades into their own.
    """

    free: Callable[[Any, Window, int, int], np.ndarray]
    columns: int
    margin: int

    def __call__(self, model: Any, window: Window, seed: int, draw: int) -> np.ndarray:
        values: np.ndarray = np.empty(window.arrays["raw"].shape)
        places = (window.origin[1] + np.arange(values.shape[1]) - self.margin) % self.columns

        def field(span: slice, turn: int) -> np.ndarray:
            origin = window.origin[0], int(places[span.start]) + turn
            arrays = {name: each[:, span] for name, each in window.arrays.items()}
            return self.free(model, replace(window, origin=origin, arrays=arrays), seed, draw)

        starts = np.union1d(0, np.flatnonzero(places == 0)).tolist()
        for start, stop in zip(starts, [*starts[1:], len(places)], strict=True):
            values[:, start:stop] = field(slice(start, stop), 0)
            if places[start] < self.margin:
                span = slice(start, min(stop, start + self.margin - places[start]))
                angle = np.pi / 2 * (places[span] + 0.5) / self.margin
                onward = field(span, self.columns)
                values[:, span] = np.sin(angle) * values[:, span] + np.cos(angle) * onward
        return values
