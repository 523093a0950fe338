"""A frame's local mean: a coarse, smooth guess of it everywhere, observed or not."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

_MOST_BLOCKS = 2**16  # a frame's means travel to each of its tiles: 512 KiB


def block_side(shape: tuple[int, int], tile_side: int) -> int:
    """Return the side of the blocks that are averaged: a power of two, so it divides the tiles."""
    side = 8
    while side < tile_side and shape[0] * shape[1] > _MOST_BLOCKS * side**2:
        side *= 2
    return side


def block_totals(values: np.ndarray, side: int) -> np.ndarray:
    """Return the sum and the count of the observed cells in each block, stacked."""
    observed = ~np.isnan(values)
    return np.stack([_pool(np.where(observed, values, 0.0), side), _pool(observed, side)])


def _pool(values: np.ndarray, side: int) -> np.ndarray:
    for axis in (1, 0):
        values = np.add.reduceat(values, np.arange(0, values.shape[axis], side), axis, np.float64)
    return values


@dataclass(frozen=True)
class LocalMean:
    """Block means, with each empty block taken from blocks twice as wide."""

    means: np.ndarray
    side: int

    @classmethod
    def from_totals(cls, totals: np.ndarray, side: int) -> LocalMean:
        sums, counts = totals
        means = sums / np.maximum(counts, 1)
        if sums.size > 1 and not counts.all():
            wider = cls.from_totals(np.stack([_pool(sums, 2), _pool(counts, 2)]), 2)
            means = np.where(counts > 0, means, wider.at(*map(np.arange, sums.shape)))
        return cls(means, side)

    def at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Interpolate bilinearly on a grid of cells; beyond the frame the mean stays flat."""
        values = self.means
        for cells in (rows, columns):
            place = np.clip((cells + 0.5) / self.side - 0.5, 0, len(values) - 1)
            below = place.astype(int)
            share = (place - below)[:, None]
            above = np.minimum(below + 1, len(values) - 1)
            values = ((1 - share) * values[below] + share * values[above]).T
        return values
