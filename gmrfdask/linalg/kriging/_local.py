"""Kriging each cell from a few well-chosen observations, which gives its variance.

Rays from the cell find candidates on and behind the rim of its gap, however far that is. Those
that lower the variance most are taken one at a time. The variance is never below the exact one.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from gmrfdask._kernels import kernel
from gmrfdask.linalg.kriging._vecchia import by_key

_RAYS = 16
_CHOSEN = 28
# Candidates lie behind a ray's end by a number of cells plus a share of its length. The near ones
# give the slope at the rim, which a smooth field carries far into the gap.
_BEHIND = np.array([[0, 0], [1.2, 0.02], [2.0, 0.25], [4.0, 1.0]])


class Surroundings:
    """For each cell of a frame, the nearest observed one and the ``distance`` to it."""

    def __init__(self, observed: np.ndarray) -> None:
        self.distance, nearest = ndimage.distance_transform_edt(~observed, return_indices=True)
        self._nearest = nearest[0] * np.int32(observed.shape[1]) + nearest[1]

    def krige(
        self,
        table: np.ndarray,
        cells: np.ndarray,
        values: np.ndarray,
        noise: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the variance at these flat indices of unobserved cells.

        The table may be that of a larger frame.
        """
        noise = np.zeros(values.shape) if noise is None else noise
        frames = self._nearest, self.distance, values.ravel(), noise.ravel()
        return _krige(cells, by_key(table), table.shape[1], *frames, _BEHIND)


@kernel(fastmath=True, error_model="numpy")
def _krige(
    cells: np.ndarray,
    covariance: np.ndarray,
    width: int,
    nearest: np.ndarray,
    distance: np.ndarray,
    values: np.ndarray,
    noise: np.ndarray,
    behind: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = nearest.shape
    most = _RAYS * len(behind) + 9
    means, variances = np.zeros(len(cells)), np.empty(len(cells))
    seen_by = np.full(nearest.size, -1, np.int32)
    probes, keys = np.empty((most, 2)), np.empty(most, np.int64)
    own, shared, left = np.empty(most), np.empty(most), np.empty(most)
    factor = np.empty((_CHOSEN, most))
    rounding = 1e-14 * covariance[0]
    for n in range(len(cells)):
        y, x = divmod(cells[n], columns)
        top, side = divmod(nearest[y, x], columns)
        for k in range(9):
            probes[k, 0], probes[k, 1] = top + k // 3 - 1, side + k % 3 - 1
        for ray in range(_RAYS):
            down, across = np.sin(2 * np.pi * ray / _RAYS), np.cos(2 * np.pi * ray / _RAYS)
            length = distance[y, x]
            while True:
                i, j = round(y + length * down), round(x + length * across)
                # A ray is a cone, so that it also finds lone observations.
                if not (0 <= i < rows and 0 <= j < columns) or distance[i, j] <= 0.15 * length:
                    break
                length += distance[i, j]
            if 0 <= i < rows and 0 <= j < columns:
                i, j = divmod(nearest[i, j], columns)
            for k in range(len(behind)):
                further = behind[k, 0] + behind[k, 1] * length
                slot = 9 + ray * len(behind) + k
                probes[slot, 0], probes[slot, 1] = i + further * down, j + further * across
        count = 0
        for k in range(most):
            i = min(max(round(probes[k, 0]), 0), rows - 1)
            cell = nearest[i, min(max(round(probes[k, 1]), 0), columns - 1)]
            if seen_by[cell] != n:
                seen_by[cell] = n
                keys[count] = cell // columns * width + cell % columns
                own[count], left[count] = covariance[0] + noise[cell], values[cell]
                shared[count] = covariance[abs(keys[count] - y * width - x)]
                count += 1
        variance = covariance[0]
        for step in range(min(_CHOSEN, count)):
            best, gain = -1, 0.0
            for k in range(count):
                if shared[k] ** 2 > gain * own[k] and own[k] > rounding:
                    best, gain = k, shared[k] ** 2 / own[k]
            if best < 0:
                break
            scale, column = 1 / np.sqrt(own[best]), factor[step]
            for k in range(count):
                column[k] = covariance[abs(keys[k] - keys[best])]
            for earlier in range(step):
                weight = factor[earlier, best]
                for k in range(count):
                    column[k] -= weight * factor[earlier, k]
            loading, innovation = shared[best] * scale, left[best] * scale
            for k in range(count):
                column[k] *= scale
                own[k] -= column[k] ** 2
                shared[k] -= loading * column[k]
                left[k] -= innovation * column[k]
            own[best] = 0.0
            means[n] += loading * innovation
            variance -= gain
        variances[n] = max(variance, rounding)
    return means, variances
