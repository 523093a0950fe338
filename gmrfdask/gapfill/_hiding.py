"""Which observed cells to hide: in the shapes of the real gaps, or in squares."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

_SHIFTS = 24
# Enough is hidden to score, and enough is left for the trial to resemble the real task.
_LEAST_SHARE, _ENOUGH_SHARE, _MOST_SHARE = 0.005, 0.1, 0.5
_LADDER = {1: 0.04, 3: 0.04, 12: 0.08, 32: 0.08}
_BOARD_SQUARE = 8
_MOST_ROUNDS = 4  # more would hide the same cells again and again


def squares(
    shape: tuple[int, ...], side: int, share: float, rng: np.random.Generator
) -> np.ndarray:
    """Mark about this share of a frame in squares, or nothing if they do not fit."""
    hidden = np.zeros(shape, bool)
    if side <= min(shape):
        count = math.ceil(-math.log1p(-share) * hidden.size / side**2)  # squares overlap
        tops, lefts = rng.integers(np.subtract(shape, side - 1), size=(count, 2)).T
        for down in range(side):
            hidden[tops[:, None] + down, lefts[:, None] + np.arange(side)] = True
    return hidden


def ladder(observed: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Hide squares of several sizes at once."""
    hidden = np.zeros(observed.shape, bool)
    for side, share in _LADDER.items():
        if side == 1 or 3 * side <= min(observed.shape):
            hidden |= squares(observed.shape, side, share, rng)
    return hidden & observed


def like_gaps(observed: np.ndarray, gaps: list[np.ndarray], rng: np.random.Generator) -> np.ndarray:
    """Hide the cells under real ``gaps`` that are moved at random; none if those are too few."""
    hidden, total = np.zeros(observed.shape, bool), np.count_nonzero(observed)
    for attempt in range(_SHIFTS if gaps else 0):
        source = gaps[rng.integers(len(gaps))]
        # Where most of a frame is missing, only a short move leaves enough in view.
        reach = np.ceil(np.multiply(source.shape, 0.5 ** (1 + attempt // 6))).astype(int)
        rows, columns = map(np.add, map(np.arange, observed.shape), rng.integers(-reach, reach + 1))
        more = hidden | (source.take(rows, 0, mode="wrap").take(columns, 1, mode="wrap") & observed)
        if np.count_nonzero(more) <= _MOST_SHARE * total:
            hidden = more
        if np.count_nonzero(hidden) >= _ENOUGH_SHARE * total:
            break
    return hidden & (np.count_nonzero(hidden) >= _LEAST_SHARE * total)


def for_calibration(shape: tuple[int, ...], sample: int, origin: tuple[int, int]) -> np.ndarray:
    """Mark the black squares of a chessboard. Only these choose and calibrate a model, and only
    the others score it."""
    rows, columns = (
        (o + np.arange(n)) // _BOARD_SQUARE for o, n in zip(origin, shape, strict=True)
    )
    return (rows[:, None] + columns + sample) % 2 == 0


def rounds_for(observed: Sequence[np.ndarray], cells: int) -> int:
    """Return how often to hide cells of these patches, for trials on about this many cells."""
    count = sum(map(np.count_nonzero, observed))
    return int(np.clip(round(cells / max(count, 1)), 1, _MOST_ROUNDS))
