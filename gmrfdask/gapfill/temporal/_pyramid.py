"""Frames at halved resolutions, and their bands of wavelength (Burt and Adelson, 1983).

Everything works on the last two axes, in single precision, by small cached matrices. So the sides
must be bounded, as those of tiles are.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

Shape = tuple[int, ...]

BANDS = 6  # details of 1, 2, 4, 8 and 16 cells, and all that is longer
TINY = np.float32(1e-12)


def halved(size: int, times: int) -> int:
    return -(-size // 2**times)


@lru_cache(maxsize=64)
def _shrinking(size: int, times: int) -> np.ndarray:
    if times == 0:
        return np.eye(size, dtype=np.float32)
    finer = _shrinking(size, times - 1)
    rows = 2 * np.arange(halved(size, times))[:, None] + np.arange(-1, 3)
    return np.array([1, 3, 3, 1], np.float32) / 8 @ finer[rows.clip(0, len(finer) - 1)]


@lru_cache(maxsize=64)
def _enlarging(size: int, times: int) -> np.ndarray:
    if times == 0:
        return np.eye(size, dtype=np.float32)
    coarser, cells = _enlarging(halved(size, 1), times - 1), np.arange(size)
    other = (cells // 2 + 2 * (cells % 2) - 1).clip(0, len(coarser) - 1)
    return 0.75 * coarser[cells // 2] + 0.25 * coarser[other]


@lru_cache(maxsize=64)
def _blurring(size: int, width: float) -> np.ndarray:
    lags = np.subtract.outer(np.arange(size), np.arange(size)) / width
    weights = np.exp(-(lags**2) / 2) * (np.abs(lags) < 4)
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)


def shrunk(frames: np.ndarray, times: int = 1) -> np.ndarray:
    """Return local means, on a lattice that is halved so many times."""
    if times == 0:
        return frames
    return _shrinking(frames.shape[-2], times) @ frames @ _shrinking(frames.shape[-1], times).T


def enlarged(frames: np.ndarray, shape: Shape, times: int = 1) -> np.ndarray:
    """Interpolate to the lattice of this shape, from the one that is halved so many times."""
    if times == 0:
        return frames
    return _enlarging(shape[-2], times) @ (frames @ _enlarging(shape[-1], times).T)


def blurred(frames: np.ndarray, width: float) -> np.ndarray:
    """Smooth by a Gaussian of this standard deviation."""
    return _blurring(frames.shape[-2], width) @ frames @ _blurring(frames.shape[-1], width).T


def completed(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Continue the values smoothly to where their weights, from 0 to 1, are low."""
    if max(values.shape[-2:]) == 1 or weights.min() >= 0.5:
        return values * (weights > 0)
    coarse_weights = shrunk(weights)
    coarse = shrunk(values * weights) / (coarse_weights + TINY)
    around = enlarged(completed(coarse, np.minimum(1, 2 * coarse_weights)), values.shape)
    return around + np.minimum(1, 2 * weights) * (values - around)


def resolutions(frames: np.ndarray) -> list[np.ndarray]:
    """Return the frames on the lattice of each band."""
    found = [frames]
    for _ in range(BANDS - 1):
        found.append(shrunk(found[-1]))
    return found


def split(frames: np.ndarray) -> list[np.ndarray]:
    """Return the bands, from fine to coarse, each on its own lattice."""
    means = resolutions(frames)
    return [
        *(means[i] - enlarged(means[i + 1], means[i].shape) for i in range(BANDS - 1)),
        means[-1],
    ]


def joined(bands: list[np.ndarray]) -> np.ndarray:
    """Undo ``split``."""
    total = bands[-1]
    for band in reversed(bands[:-1]):
        total = band + enlarged(total, band.shape)
    return total
