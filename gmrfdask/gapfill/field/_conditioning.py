"""A sum of GMRFs given the observed cells of one frame in memory."""

from __future__ import annotations

from functools import cached_property, lru_cache

import numpy as np
from scipy import ndimage

from gmrfdask.fields.multiscale._scales import ScaleSum
from gmrfdask.linalg.kriging._local import Surroundings
from gmrfdask.linalg.kriging._solver import Kriging

# Each frame has an offset of its own, with this many times the variance: in effect it is free.
FREE_OFFSET = 100.0
# Roughness is the size of nearby innovations: (the tiers that count, the side of a box that is
# applied twice). Each falls back on the next where it finds few cells, and the last on the model.
_ROUGHNESS = (((0, 0), (3, 9, 31)), ((1, 2), (9, 31)))
ROUGHNESS_MEASURES = sum(len(sides) for _, sides in _ROUGHNESS)


@lru_cache(maxsize=4)
def free_offset_table(field: ScaleSum, shape: tuple[int, ...]) -> np.ndarray:
    """Return the covariance table of a field that has an unknown offset."""
    return field.table(shape) + FREE_OFFSET * field.variance


class Conditioning:
    """Ordinary kriging from the ``observed`` cells, of which there is at least one."""

    def __init__(self, field: ScaleSum, observed: np.ndarray) -> None:
        self.field, self.observed = field, observed

    @cached_property
    def kriging(self) -> Kriging:
        return Kriging(free_offset_table(self.field, self.observed.shape), self.observed)

    @cached_property
    def surroundings(self) -> Surroundings:
        return Surroundings(self.observed)

    def mean(self, anomalies: np.ndarray, which: int = 0) -> np.ndarray:
        """Return the conditional mean, as a frame. ``which`` is 0 for the data, or counts draws."""
        offset = anomalies[self.observed].mean()
        return offset + self.kriging.mean(anomalies - offset)

    def variance(self, cells: np.ndarray) -> np.ndarray:
        """Return the conditional variance at these flat indices."""
        table = free_offset_table(self.field, self.observed.shape)
        return self.surroundings.krige(table, cells, np.zeros(self.observed.shape))[1]

    def distance(self, cells: np.ndarray) -> np.ndarray:
        """Return how far these cells are from an observed one."""
        if not self.observed.any():
            return np.full(len(cells), np.inf)
        return self.surroundings.distance.ravel()[cells]

    def roughness(self, anomalies: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Return (cell, measure): the variance of the data around each cell over the model's."""
        if not self.observed.any():
            return np.ones((len(cells), ROUGHNESS_MEASURES))
        kriging, measures = self.kriging, []
        sizes = np.abs(kriging.innovations(anomalies)) * np.sqrt(np.pi / 2)
        for (lowest, highest), sides in _ROUGHNESS:
            counted = (kriging.tiers >= lowest) & (kriging.tiers <= highest)
            counted[0] = False  # the first cell's innovation is the frame's offset
            sums = np.zeros((2, anomalies.size))
            sums[0, kriging.cells[counted]], sums[1, kriging.cells[counted]] = sizes[counted], 1
            wider = np.ones(len(cells))
            for side in reversed(sides):
                smooth = sums.reshape(2, *anomalies.shape)
                for _ in range(2):
                    smooth = ndimage.uniform_filter(smooth, (1, side, side), mode="constant")
                total, count = np.maximum(smooth.reshape(2, -1)[:, cells], 0) * side**2
                wider = (total + wider / 2) / (count + 1 / 2)
                measures.append(wider**2)
        return np.stack(measures, axis=1)
