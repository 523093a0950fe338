"""How often each pair of classes occurs at each lag.

Each class becomes one bit per cell, so that one AND and one bit count serve 64 pairs.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from gmrfdask._kernels import kernel

MOST_CLASSES = 32
_STRETCH = 256  # words worked on together, to stay in the fastest cache
_STEPS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128)
LONGEST_LAG = _STEPS[-1]
DIRECTIONS = {"along x": (0, 1), "along y": (1, 0), "diagonal": (1, 1), "antidiagonal": (1, -1)}


def lags_within(max_lag: int, shape: tuple[int, ...]) -> np.ndarray:
    """Return lags (dy, dx) in four directions, at growing steps, that fit in a frame."""
    lags = np.array([(step * dy, step * dx) for step in _STEPS for dy, dx in DIRECTIONS.values()])
    return lags[(np.abs(lags) <= np.minimum(max_lag, np.array(shape) - 1)).all(axis=1)]


@intrinsic
def _bit_count(typing_context: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda context, builder, _, args: builder.ctpop(args[0])


def _bit_planes(frames: np.ndarray, classes: int) -> np.ndarray:
    """Return words (class, sample, y, word): bit b of word w is the cell x = 64 w + b."""
    *leading, width = frames.shape
    planes = np.zeros((classes, *leading, -(-width // 64) * 8), np.uint8)
    for label in range(classes):
        planes[label, ..., : -(-width // 8)] = np.packbits(frames == label, -1, bitorder="little")
    return planes.view(np.uint64)


@kernel()
def _count(cores: np.ndarray, planes: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Count the bits of ``cores`` (class, word) that are set ``offsets`` bits on in ``planes``."""
    classes, words = cores.shape
    counts = np.zeros((len(offsets), classes, classes), np.int64)
    moved, present = np.empty(_STRETCH, np.uint64), np.empty(classes, np.bool_)
    for start in range(0, words, _STRETCH):
        length = min(_STRETCH, words - start)
        empty = True
        for a in range(classes):
            joined = np.uint64(0)
            for word in range(length):
                joined |= cores[a, start + word]
            present[a], empty = joined != 0, empty and joined == 0
        if empty:
            continue
        for lag in range(len(offsets)):
            first, bits = start + (offsets[lag] >> 6), np.uint64(offsets[lag] & 63)
            for b in range(classes):
                low, high = planes[b, first:], planes[b, first + 1 :]
                for word in range(length):
                    # Two shifts, because one of 64 bits is undefined.
                    carried = (high[word] << np.uint64(1)) << (np.uint64(63) - bits)
                    moved[word] = (low[word] >> bits) | carried
                for a in range(classes):
                    if present[a]:
                        core, total = cores[a, start:], 0
                        for word in range(length):
                            total += _bit_count(core[word] & moved[word])  # type: ignore[call-arg]
                        counts[lag, a, b] += total
    return counts


def count_pairs(frames: np.ndarray, classes: int, lags: np.ndarray, halo: int) -> np.ndarray:
    """Return counts (lag, class at s, class at s + lag) over the cells s of a core.

    ``frames`` (sample, y, x) is the core with ``halo`` more cells below, left and right. Whatever
    is no class is missing.
    """
    planes = _bit_planes(frames, classes)
    _, height, width = frames.shape
    in_core = np.zeros((1, 1, width), np.uint8)
    in_core[..., halo : width - halo] = 1
    cores = planes & _bit_planes(in_core, 2)[1]
    cores[:, :, height - halo :] = 0
    # The halo keeps every pair within its frame, so all rows can be read as one string of bits.
    offsets = lags[:, 0] * 64 * planes.shape[-1] + lags[:, 1]
    string = np.pad(planes.reshape(classes, -1), ((0, 0), (0, offsets.max() // 64 + 2)))
    return _count(cores.reshape(classes, -1), string, offsets)
