"""Each cell's error when predicted from the cells around it, and that error's size."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gmrfdask._kernels import kernel, subkernel
from gmrfdask.gapfill.stencil._reach import torus_covariance

# A cell with a missing neighbour is predicted from the square of this radius.
_NEAR = 3


@dataclass(frozen=True)
class Predictor:
    """A stencil, and the precision of a small square of cells whose common mean is unknown."""

    stencil: np.ndarray
    square: np.ndarray

    @classmethod
    def of(cls, stencil: np.ndarray) -> Predictor:
        rows, columns = np.indices((2 * _NEAR + 1,) * 2).reshape(2, -1)
        covariance = torus_covariance(stencil)[rows[:, None] - rows, columns[:, None] - columns]
        precision = np.linalg.inv(covariance)
        # Relying on the model's mean would flag whole coasts, wherever the field is far from it.
        sums = precision.sum(axis=0)
        return cls(stencil, precision - np.outer(sums, sums) / sums.sum())

    @property
    def halo(self) -> int:
        return max(_NEAR, len(self.stencil) // 2)

    def errors(self, anomalies: np.ndarray) -> np.ndarray:
        """Return the errors, and their standard deviations over the conditional one, stacked.

        ``anomalies`` comes with the halo, and the result without.
        """
        offsets = np.argwhere(self.stencil) - len(self.stencil) // 2
        weights = self.stencil[self.stencil != 0]
        anomalies = np.ascontiguousarray(anomalies)
        return _errors(anomalies, self.halo, np.ascontiguousarray(offsets), weights, self.square)


@kernel()
def _errors(
    values: np.ndarray, halo: int, offsets: np.ndarray, weights: np.ndarray, square: np.ndarray
) -> np.ndarray:
    rows, columns = values.shape[0] - 2 * halo, values.shape[1] - 2 * halo
    result = np.ones((2, rows, columns))
    near, hidden = np.empty(len(square)), np.empty(len(square), np.int64)
    work = np.empty((len(square), len(square) + 1))
    for i in range(rows):
        line = result[0, i]
        for j in range(columns):
            line[j] = values[i + halo, j + halo]
        for k in range(len(weights)):
            neighbours = values[i + halo + offsets[k, 0], halo + offsets[k, 1] :]
            for j in range(columns):
                line[j] -= weights[k] * neighbours[j]
        for j in range(columns):
            centre = values[i + halo, j + halo]
            if np.isnan(line[j]) and not np.isnan(centre):
                for k in range(len(near)):
                    dy, dx = divmod(k, 2 * _NEAR + 1)
                    near[k] = values[i + halo + dy - _NEAR, j + halo + dx - _NEAR] - centre
                line[j], result[1, i, j] = _kriging_error(near, square, hidden, work)
    return result


@subkernel()
def _kriging_error(
    near: np.ndarray, square: np.ndarray, hidden: np.ndarray, work: np.ndarray
) -> tuple[float, float]:
    """Integrate the missing cells out of the square's precision, then predict its centre."""
    count = 0
    for k in range(len(near)):
        if np.isnan(near[k]):
            near[k], hidden[count] = 0.0, k
            count += 1
    if count == len(near) - 1:
        return np.nan, np.nan
    hidden[count] = len(near) // 2
    for a in range(count + 1):
        row, total = square[hidden[a]], 0.0
        for k in range(len(near)):
            total += row[k] * near[k]
        for b in range(a, count + 1):
            work[a, b] = row[hidden[b]]
        work[a, count + 1] = total
    for pivot in range(count):
        for a in range(pivot + 1, count + 1):
            share = work[pivot, a] / work[pivot, pivot]
            for b in range(a, count + 2):
                work[a, b] -= share * work[pivot, b]
    return work[count, count + 1] / work[count, count], work[count, count] ** -0.5
