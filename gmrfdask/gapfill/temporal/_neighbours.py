"""The frames around a date: chosen, moved with the weather, and split into bands."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gmrfdask.gapfill.temporal._motion import GRID, estimate_motion, moved
from gmrfdask.gapfill.temporal._pyramid import (
    TINY,
    completed,
    enlarged,
    resolutions,
    split,
)

REACH = 8  # samples on each side of a date
MOST_A_SIDE = 5
_ENOUGH_LOOKS = 2  # of a cell, from one side; later ones are screened by these
_LEAST_NEW = 0.02  # share of the cells for which a frame must be among those looks
_LEAST_FOR_MOTION = 0.3  # share of the cells that the best observed frame has
_ONE_MOMENT = 0.25  # steps; frames that are closer count as one look, and show no motion
_DOUBT = 2.0  # frames that are moved along the mean motion count as this many times as far


@dataclass(frozen=True)
class Neighbours:
    """Frames at rising ``lags``. For each band: their ``values`` (frame, y, x), how much of each
    was ``seen``, and the share of the cells that are ``covered`` by any. ``velocity`` is the mean
    (dy, dx) a step, weighted by ``texture``."""

    lags: np.ndarray
    values: list[np.ndarray]
    seen: list[np.ndarray]
    covered: list[np.ndarray]
    velocity: np.ndarray
    texture: float


def nearest_useful(observed: np.ndarray, lags: np.ndarray) -> list[int]:
    """Choose among (frame, y, x), going outwards past gaps until most cells have been seen."""
    sparse = observed[:, ::2, ::2] if observed[0].size > 4096 else observed
    least, chosen = _LEAST_NEW * np.count_nonzero(sparse.any(axis=0)), []
    for side in np.flatnonzero(lags < 0)[::-1], np.flatnonzero(lags >= 0):
        looks, useful = np.zeros(sparse.shape[1:], np.int8), []
        moment, seen_then = np.inf, np.zeros(sparse.shape[1:], bool)
        for frame in side.tolist():
            if abs(lags[frame] - moment) >= _ONE_MOMENT:
                moment, seen_then = lags[frame], np.zeros_like(seen_then)
            if np.count_nonzero(sparse[frame] & (looks < _ENOUGH_LOOKS)) > least:
                looks += sparse[frame] & ~seen_then
                seen_then |= sparse[frame]
                useful.append(frame)
        chosen += useful[:MOST_A_SIDE]
    return sorted(chosen)


def gather(frames: np.ndarray, lags: np.ndarray, motion: tuple[float, float] | None) -> Neighbours:
    """Prepare anomalies (frame, y, x), with NaN in gaps, for a guess at lag 0. They are moved if
    there is a mean ``motion``, which serves where they cannot show their own."""
    observed = ~np.isnan(frames)
    chosen = nearest_useful(observed, lags) if len(frames) else []
    lags, weights = lags[chosen], observed[chosen].astype(np.float32)
    values = np.where(observed[chosen], frames[chosen], np.float32(0))
    velocity, texture = np.zeros(2), 0.0
    if motion is not None and (pair := _pair_for_motion(weights, lags)):
        field, textures = estimate_motion(values[pair], weights[pair], lags[pair])
        texture = float(textures.sum())
        velocity = (field * textures).sum(axis=(1, 2), dtype=float) / (texture + TINY)
        shifts = lags.astype(np.float32)[:, None, None, None] * enlarged(field, values.shape, GRID)
        values, weights = moved(values, weights, shifts)
    elif motion is not None and chosen:
        shifts = np.multiply.outer(lags, motion).astype(np.float32)[..., None, None]
        (values, weights), lags = moved(values, weights, shifts), _DOUBT * lags
    covered = resolutions(weights.max(axis=0, initial=0))
    # A coast is no reason to doubt a frame: all the others, and the date itself, end there too.
    shares = zip(resolutions(weights), covered, strict=True)
    seen = [np.minimum(1, (own + 1e-4) / (any_ + 1e-4)) for own, any_ in shares]
    whole = _completed_together(values, weights) if chosen else values
    return Neighbours(lags, split(whole), seen, covered, velocity, texture)


def _pair_for_motion(weights: np.ndarray, lags: np.ndarray) -> list[int]:
    """Return the two well observed frames that are nearest to the date and to each other."""
    counts = weights.sum(axis=(1, 2))
    good = np.flatnonzero(counts >= _LEAST_FOR_MOTION * counts.max(initial=0)).tolist()
    pairs = [[a, b] for a in good for b in good if lags[b] - lags[a] >= _ONE_MOMENT]
    return min(pairs, key=lambda p: 0.9 * np.ptp(lags[p]) + np.abs(lags[p]).sum(), default=[])


def _completed_together(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Continue each frame into its gaps along the pattern that the frames share.

    Continued alone, it would go flat there, and its long waves would be wrong beside the gap too.
    """
    total, counts = weights.sum(axis=0), weights.sum(axis=(1, 2), keepdims=True) + TINY
    offsets = np.zeros_like(counts)
    for _ in range(3):
        pattern = (weights * (values - offsets)).sum(axis=0) / (total + TINY)
        offsets = (weights * (values - pattern)).sum(axis=(1, 2), keepdims=True) / counts
    pattern = completed(pattern, np.minimum(total, 1))
    return pattern + completed(values - pattern, weights)
