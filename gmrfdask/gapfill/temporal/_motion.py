"""The motion between two frames, and frames moved along it."""

from __future__ import annotations

import numpy as np
from scipy import fft

from gmrfdask.gapfill.temporal._pyramid import TINY, blurred, completed, enlarged, shrunk

GRID = 3  # velocities are held on a lattice that is halved so many times
_FASTEST = 24.0  # cells a step: 290 km/h for frames of 1 km every five minutes
_SEARCH_SIDE = 96
_DETAILS_LAST = 2.5  # steps; over more, single cells no longer match
# Standard deviations of the windows in cells, from wide to narrow. Each leans on the last where it
# holds little texture, as if that had this share of the mean texture.
_WINDOWS, _LEANING = (48.0, 12.0), 0.1
_ITERATIONS = 2


def moved(
    values: np.ndarray, weights: np.ndarray, shifts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Read each of (frame, y, x) bilinearly at every cell plus ``shifts`` (frame, axis, y, x).

    Return the values, and how much weight lies behind them: none beyond the edge.
    """
    count, rows, columns = values.shape
    table = np.zeros((count, rows + 3, columns + 3), np.complex64)
    table.real[:, 1:-2, 1:-2], table.imag[:, 1:-2, 1:-2] = values * weights, weights
    y = np.clip(shifts[:, 0] + np.arange(1, rows + 1, dtype=np.float32)[:, None], 0, rows + 1)
    x = np.clip(shifts[:, 1] + np.arange(1, columns + 1, dtype=np.float32), 0, columns + 1)
    top, left = np.floor(y), np.floor(x)
    y, x, flat, stride = y - top, x - left, table.ravel(), columns + 3
    corner = (top * stride + left).astype(np.intp) + table[0].size * np.arange(count)[:, None, None]
    upper, lower = flat.take(corner), flat[stride:].take(corner)
    upper += x * (flat[1:].take(corner) - upper)
    lower += x * (flat[stride + 1 :].take(corner) - lower)
    upper += y * (lower - upper)
    return upper.real / (upper.imag + TINY) * (upper.imag > 1e-4), upper.imag.clip(0, 1)


def estimate_motion(
    values: np.ndarray, weights: np.ndarray, lags: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the velocity (axis, y, x) on the coarse grid at lag 0, from two frames at ``lags``,
    and how much texture it rests on.

    The peak of the cross-correlation starts it, and Lucas and Kanade's method refines it.
    """
    shape = values.shape[1:]
    whole = completed(values, weights)
    whole -= np.median(whole[:, ::4, ::4])
    # A few intense cells would otherwise decide alone.
    whole = np.arcsinh(whole / (0.5 * np.abs(whole).mean() + TINY))
    coarsest = max(0, min(GRID, int(np.ceil(np.log2(max(shape) / _SEARCH_SIDE)))))
    span = float(lags[1] - lags[0])
    finest = int(coarsest > 0 and span > _DETAILS_LAST)
    textures = {
        times: _texture(shrunk(whole, times), shrunk(weights, times))
        for times in range(finest, max(coarsest, 1) + 1)
    }
    peak = _peak(*textures[coarsest], _FASTEST * span / 2**coarsest) * 2**coarsest / span
    velocity = peak[:, None, None] * np.ones_like(shrunk(weights[0], GRID))
    for times in sorted(textures, reverse=True):
        for _ in range(1 if times == 0 < coarsest else _ITERATIONS):
            velocity, texture = _refined(velocity, *textures[times], lags, times)
    return velocity.clip(-_FASTEST, _FASTEST), texture


def _texture(frames: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Keep the waves of a few cells: longer ones grow and fade more than they move. Beside a
    gap they are partly made up, so they count for less."""
    return blurred(frames, 0.7) - blurred(frames, 5.0), weights * blurred(weights, 2.0)


def _peak(frames: np.ndarray, weights: np.ndarray, reach: float) -> np.ndarray:
    """Return the whole shift at which two frames agree best, over the cells that both have."""
    limits = [int(min(reach + 1, size / 2)) for size in frames.shape[1:]]
    torus = [fft.next_fast_len(n + more) for n, more in zip(frames.shape[1:], limits, strict=True)]
    waves = fft.rfft2(np.stack([frames * weights, frames**2 * weights, weights]), torus)
    sums = fft.irfft2(waves[[0, 1, 2, 2], 0].conj() * waves[[0, 2, 1, 2], 1], torus)
    down, across = (np.arange(-limit, limit + 1) for limit in limits)
    products, first, second, overlap = sums[:, down[:, None], across]
    energy = np.maximum(first * second, 0)
    if not energy.max() > 0:
        return np.zeros(2, np.float32)
    # A small or blank overlap agrees by chance.
    score = products / np.sqrt(energy + 0.01 * energy.max()) * np.abs(overlap) ** 0.25
    row, column = np.unravel_index(np.argmax(score), score.shape)
    return np.array([down[row], across[column]], np.float32)


def _refined(
    velocity: np.ndarray, frames: np.ndarray, weights: np.ndarray, lags: np.ndarray, times: int
) -> tuple[np.ndarray, np.ndarray]:
    here, steps = (
        enlarged(velocity, frames.shape, GRID - times),
        (lags / 2**times).astype(np.float32),
    )
    (first, second), seen = moved(frames, weights, steps[:, None, None, None] * here)
    slopes = np.zeros_like(here)
    both, span = (first + second) / 4, steps[1] - steps[0]
    slopes[0, 1:-1], slopes[1, :, 1:-1] = both[2:] - both[:-2], both[:, 2:] - both[:, :-2]
    slopes *= span
    aim = (slopes * here).sum(axis=0) - (second - first)
    (dy, dx), counted = slopes, (seen[0] * seen[1]) ** 2
    sums = shrunk(counted * np.stack([dy * dy, dy * dx, dx * dx, dy * aim, dx * aim]), GRID - times)
    texture = sums[0] + sums[2]
    lean = _LEANING * texture.mean() + TINY
    overall = velocity.mean(axis=(1, 2), keepdims=True)
    found = _solved(sums.mean(axis=(1, 2), keepdims=True), overall, 0.01 * lean + TINY)
    for width in _WINDOWS:
        found = _solved(blurred(sums, width / 2**GRID), found, lean)
    return found, texture


def _solved(sums: np.ndarray, prior: np.ndarray, lean: float) -> np.ndarray:
    yy, xy, xx, y, x = sums / lean
    yy, xx, y, x = yy + 1, xx + 1, y + prior[0], x + prior[1]
    return np.stack([xx * y - xy * x, yy * x - xy * y]) / np.maximum(yy * xx - xy**2, 1)
