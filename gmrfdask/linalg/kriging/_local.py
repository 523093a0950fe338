"""Kriging each cell from a few well-chosen observations, which gives its variance.

Rays from the cell find candidates on and behind the rim of its gap, however far that is. Those
that lower the variance most are taken one at a time. The variance is never below the exact one.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from gmrfdask._kernels import kernel, subkernel
from gmrfdask.linalg.kriging._vecchia import by_key

# Candidates lie behind a ray's end by a number of cells plus a share of its length. The near ones
# give the slope at the rim, which a smooth field carries far into the gap.
_BEHIND = np.array([[0, 0], [1.2, 0.0], [2.4, 0.1], [3.5, 0.4], [5.0, 1.0], [14.0, 2.5]])
# The most rays, and the share of the variance that a candidate must remove to be chosen. In a
# smooth field, more of the rim matters.
_ROUGH, _SMOOTH = (24, 1e-3), (72, 2e-4)
_VECTOR = 8


class Surroundings:
    """For each cell of a frame, the nearest observed one and the ``distance`` to it."""

    def __init__(self, observed: np.ndarray) -> None:
        self.distance, self._nearest = ndimage.distance_transform_edt(
            ~observed, return_indices=True
        )

    def nearest(self, values: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Return the values of the observed cells that are nearest to these flat indices."""
        return values[tuple(self._nearest.reshape(2, -1)[:, cells])]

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
        effort = _SMOOTH if _is_smooth(table) else _ROUGH
        noise = np.zeros(values.shape) if noise is None else noise
        frames = self._nearest, self.distance, np.ascontiguousarray(values), noise
        return _krige(cells, by_key(table), table.shape[1], *frames, _BEHIND, *effort)


def _is_smooth(table: np.ndarray) -> bool:
    """Say whether, in any direction, the variogram grows faster than the lag from 2 to 8 steps,
    and nearly as fast from 4 to 16."""
    middle = table.shape[1] // 2
    for dy, dx in (0, 1), (1, 0), (1, 1), (1, -1):
        steps = np.array([2, 4, 8, 16])
        if 16 * dy < len(table) and 16 * abs(dx) <= middle:
            rise = table[0, middle] - table[steps * dy, middle + steps * dx]
            if rise[2] > 4 * rise[0] and rise[3] > 3 * rise[1]:
                return True
    return False


@subkernel(fastmath=True)
def _cast_rays(
    y: int,
    x: int,
    nearest: np.ndarray,
    distance: np.ndarray,
    behind: np.ndarray,
    most_rays: int,
    probes: np.ndarray,
) -> int:
    """Find the places whose nearest observations are a cell's candidates; return how many."""
    rows, columns = distance.shape
    for k in range(9):
        probes[k, 0], probes[k, 1] = nearest[0, y, x] + k // 3 - 1, nearest[1, y, x] + k % 3 - 1
    # The rim is longer seen from deeper in, but from very deep its details no longer matter.
    share = min(1.0, (2.5 + distance[y, x]) / 5, 0.3 + 10 / distance[y, x])
    rays = max(16, 8 * int(most_rays * share / 8))
    turn, heading = np.exp(2j * np.pi / rays), 1 + 0j
    for ray in range(rays):
        heading *= turn
        down, across, length = heading.imag, heading.real, distance[y, x]
        while True:
            i, j = int(np.rint(y + length * down)), int(np.rint(x + length * across))
            if not (0 <= i < rows and 0 <= j < columns):
                break
            if distance[i, j] <= 0.15 * length:  # a cone, which also finds lone observations
                i, j = nearest[0, i, j], nearest[1, i, j]
                break
            length += distance[i, j]
        for k in range(len(behind)):
            further, slot = behind[k, 0] + behind[k, 1] * length, 9 + ray * len(behind) + k
            probes[slot, 0], probes[slot, 1] = i + further * down, j + further * across
    return 9 + rays * len(behind)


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
    most_rays: int,
    least_gain: float,
) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = distance.shape
    most = most_rays * len(behind) + 9
    means, variances = np.zeros(len(cells)), np.empty(len(cells))
    seen_by = np.full((rows, columns), -1, np.int32)
    probes, keys = np.empty((most, 2)), np.empty(most, np.int64)
    room = most + _VECTOR
    own, shared, left, column = np.zeros(room), np.zeros(room), np.zeros(room), np.zeros(room)
    factor = np.zeros((most + 3, room))
    rounding = 1e-14 * covariance[0]
    for n in range(len(cells)):
        y, x = divmod(cells[n], columns)
        count = 0
        for k in range(_cast_rays(y, x, nearest, distance, behind, most_rays, probes)):
            down = min(max(int(probes[k, 0] + 0.5), 0), rows - 1)
            across = min(max(int(probes[k, 1] + 0.5), 0), columns - 1)
            i, j = nearest[0, down, across], nearest[1, down, across]
            if seen_by[i, j] != n:
                seen_by[i, j], keys[count] = n, i * width + j
                own[count], left[count] = covariance[0] + noise[i, j], values[i, j]
                shared[count] = covariance[abs(keys[count] - y * width - x)]
                count += 1
        padded = (count + _VECTOR - 1) // _VECTOR * _VECTOR
        for k in range(count, padded):
            own[k] = shared[k] = left[k] = 0.0
        variance = covariance[0]
        for step in range(count):
            for k in range(padded):
                column[k] = (own[k] > rounding) * (shared[k] * shared[k]) / max(own[k], rounding)
            best, gain = 0, 0.0
            for k in range(count):
                if column[k] > gain:
                    best, gain = k, column[k]
            if gain <= least_gain * max(variance, 0.0):
                break
            for k in range(count):
                column[k] = covariance[np.uint64(abs(keys[k] - keys[best]))]
            for t in range(0, step, 2):
                one, other = factor[t, best], factor[t + 1, best] * (t + 1 < step)
                for k in range(padded):
                    column[k] -= one * factor[t, k] + other * factor[t + 1, k]
            scale = 1 / np.sqrt(own[best])
            loading, innovation = shared[best] * scale, left[best] * scale
            for k in range(padded):
                factor[step, k] = entry = (k < count) * column[k] * scale
                own[k] -= entry * entry
                shared[k] -= loading * entry
                left[k] -= innovation * entry
            own[best] = 0.0
            means[n] += loading * innovation
            variance -= gain
        variances[n] = max(variance, rounding)
    return means, variances
