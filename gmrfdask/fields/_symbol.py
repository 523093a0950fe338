"""The symbol of a stencil, 1 - sum of weight(k) cos(k . w), and the search for its extremes.

Its values are the eigenvalues of the precision, up to the conditional variance. The kernels take
one offset of each opposite pair, with dy >= 0, and that pair's common weight.
"""

import math
from functools import lru_cache

import numpy as np

from gmrfdask._kernels import kernel, read_only, subkernel

_POINTS_PER_PERIOD = 16  # of the shortest cosine, in the grid that Newton's method starts from
_NEWTON_STEPS = 60


def half_stencil(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the offsets and weights of one half of a symmetric, centred stencil."""
    offsets = np.indices(weights.shape).reshape(2, -1).T - np.array(weights.shape) // 2
    half = weights.size // 2 + 1
    return np.ascontiguousarray(offsets[half:]), weights.ravel()[half:].astype(float)


def symbol(weights: np.ndarray, wy: np.ndarray, wx: np.ndarray) -> np.ndarray:
    """Evaluate the symbol of a centred stencil at angular frequencies, which broadcast."""
    total = np.ones(np.broadcast_shapes(np.shape(wy), np.shape(wx)))
    across = np.exp(1j * np.multiply.outer(wx, np.arange(weights.shape[1]) - weights.shape[1] // 2))
    for dy, row in enumerate(weights, -(weights.shape[0] // 2)):
        total -= (np.exp(1j * dy * np.asarray(wy)) * (across @ row)).real
    return total


def symbol_range(weights: np.ndarray, torus: tuple[int, int] | None = None) -> tuple[float, float]:
    """Return the symbol's least and greatest value, on a torus's Fourier grid or else anywhere."""
    offsets, half = half_stencil(weights)
    search = SymbolSearch(offsets, torus)
    low, high = (search.below(sign * half, 2.0)[:, 2].min() for sign in (1, -1))
    return float(low), 2 - float(high)


class SymbolSearch:
    """Finds the low points of symbols with these offsets, on a torus's Fourier grid or anywhere.

    The kernels get their arrays from here, and use no complex numbers: both are slow to compile.
    """

    def __init__(self, offsets: np.ndarray, torus: tuple[int, int] | None) -> None:
        self.offsets, (self._rows, self._columns) = offsets, torus or (0, 0)
        self.continuous = torus is None
        self._reach = int(np.abs(offsets).max(initial=1))
        self.turns = np.empty((2, 2 * self._reach + 1, 2))
        side = _POINTS_PER_PERIOD * self._reach
        # A torus with more points than the search's own grid is visited only if that finds any.
        self._anywhere = self.continuous or self._rows * self._columns > side * side
        if self._anywhere:
            self._minima = np.empty((side * side, 3))

    def below(self, half: np.ndarray, ceiling: float) -> np.ndarray:
        """List (wy, wx, symbol) at points below ``ceiling``; the lowest of all is among them."""
        if 1 - 2 * np.abs(half).sum() >= ceiling:  # not even if all cosines peak together
            return np.empty((0, 3))
        stencil = self.offsets, half, ceiling, self.turns
        if self._anywhere:
            count = _local_minima(*stencil, self._on_grid(half), self._minima)
            if self.continuous or count == 0:
                return self._minima[:count].copy()
        line, found = np.empty(self._columns), np.empty((self._rows // 2 + 1, 3))
        waves = _waves(self._reach, self._columns)
        return found[: _row_minima(*stencil, waves, self._rows, line, found)]

    def _on_grid(self, half: np.ndarray) -> np.ndarray:
        """Opposite frequencies have one value, so half the grid and a row on either side do."""
        down, across = _grid_waves(self._reach)
        weights = np.zeros((self._reach + 1, 2 * self._reach + 1))
        weights[self.offsets[:, 0], self.offsets[:, 1]] = half
        return 1 - down @ (weights @ across).reshape(down.shape[1], -1)


@lru_cache(maxsize=32)
def _grid_waves(reach: int) -> tuple[np.ndarray, np.ndarray]:
    """Tabulate the factors of 2 cos(a + b) = 2 cos a cos b - 2 sin a sin b, down and across."""
    side = _POINTS_PER_PERIOD * reach
    a = 2 * np.pi / side * np.outer(np.arange(-1, side // 2 + 2), np.arange(reach + 1))
    b = 2 * np.pi / side * np.outer(np.r_[: reach + 1, -reach:0], np.arange(side))
    return 2 * np.hstack([np.cos(a), -np.sin(a)]), np.stack([np.cos(b), np.sin(b)])


@lru_cache(maxsize=32)
def _waves(reach: int, points: int) -> np.ndarray:
    """Tabulate the cosine and sine of dx wx, for dx up to ``reach``, at evenly spaced wx."""
    angles = 2 * np.pi / points * (np.outer(np.arange(reach + 1), np.arange(points)) % points)
    return read_only(np.stack([np.cos(angles), np.sin(angles)]))


@kernel(fastmath=True)
def _row_minima(
    offsets: np.ndarray,
    half: np.ndarray,
    ceiling: float,
    turns: np.ndarray,
    waves: np.ndarray,
    rows: int,
    line: np.ndarray,
    found: np.ndarray,
) -> int:
    """Write the lowest point of each row of a torus's grid, if it is low enough; count them."""
    count = 0
    for i in range(len(found)):
        wy = math.tau * i / rows
        _symbol_row(offsets, half, wy, turns, waves, line)
        j = 0
        for other in range(len(line)):
            if line[other] < line[j]:
                j = other
        if line[j] < ceiling:
            found[count, 0], found[count, 1] = wy, math.tau * j / len(line)
            found[count, 2] = line[j]
            count += 1
    return count


@kernel(fastmath=True)
def _local_minima(
    offsets: np.ndarray,
    half: np.ndarray,
    ceiling: float,
    turns: np.ndarray,
    grid: np.ndarray,
    found: np.ndarray,
) -> int:
    """Write the local minima that are low enough, and count them."""
    side = grid.shape[1]
    spacing, slack = math.tau / side, 0.0
    # By the greatest curvature, no minimum lies further than this below the nearest grid point.
    for k in range(len(half)):
        dy, dx = offsets[k, 0] * spacing, offsets[k, 1] * spacing
        slack += abs(half[k]) * (dy * dy + dx * dx) / 2
    count = 0
    for i in range(1, len(grid) - 1):
        for j in range(side):
            if grid[i, j] - slack >= ceiling:
                continue
            for other in range(9):
                if grid[i - 1 + other // 3, (j - 1 + other % 3) % side] < grid[i, j] - 1e-14:
                    break
            else:
                wy, wx, value = descend(offsets, half, (i - 1) * spacing, j * spacing, turns, True)
                if value < ceiling:
                    found[count, 0], found[count, 1], found[count, 2] = wy, wx, value
                    count += 1
    return count


@subkernel(fastmath=True)
def _symbol_row(
    offsets: np.ndarray,
    half: np.ndarray,
    wy: float,
    turns: np.ndarray,
    waves: np.ndarray,
    line: np.ndarray,
) -> None:
    """Write the symbol along one row. The second half of ``turns`` gathers the terms by |dx|."""
    reach = waves.shape[1] - 1
    _tabulate(wy, turns, 0)
    for dx in range(reach + 1):
        turns[1, dx, 0] = turns[1, dx, 1] = 0.0
    for k in range(len(half)):
        dy, dx = offsets[k, 0], offsets[k, 1]
        if dx < 0:
            dy, dx = -dy, -dx
        turns[1, dx, 0] += 2 * half[k] * turns[0, reach + dy, 0]
        turns[1, dx, 1] += 2 * half[k] * turns[0, reach + dy, 1]
    for j in range(len(line)):
        line[j] = 1.0
    for dx in range(reach + 1):
        even, odd = turns[1, dx, 0], turns[1, dx, 1]
        for j in range(len(line)):
            line[j] -= even * waves[0, dx, j] - odd * waves[1, dx, j]


@subkernel(fastmath=True)
def _tabulate(angle: float, turns: np.ndarray, axis: int) -> None:
    """Put in ``turns[axis, reach + k]`` the cosine and sine of k angle, for |k| up to the reach."""
    reach = turns.shape[1] // 2
    along, aside, cosine, sine = math.cos(angle), math.sin(angle), 1.0, 0.0
    for k in range(reach + 1):
        turns[axis, reach + k, 0] = turns[axis, reach - k, 0] = cosine
        turns[axis, reach + k, 1], turns[axis, reach - k, 1] = sine, -sine
        cosine, sine = cosine * along - sine * aside, sine * along + cosine * aside


@subkernel(fastmath=True)
def descend(
    offsets: np.ndarray, half: np.ndarray, wy: float, wx: float, turns: np.ndarray, move: bool
) -> tuple[float, float, float]:
    """Return (wy, wx, symbol): here or, if it may ``move``, at the minimum that Newton's finds."""
    reach = turns.shape[1] // 2
    longest = math.tau / (_POINTS_PER_PERIOD * reach)
    lowest = sy = sx = promise = 0.0
    steps = 0
    while steps == 0 or (move and steps <= _NEWTON_STEPS and promise > 1e-14):
        _tabulate(wy + sy, turns, 0)
        _tabulate(wx + sx, turns, 1)
        value, gy, gx, hyy, hyx, hxx = 1.0, 0.0, 0.0, 0.0, 0.0, 0.0  # with gradient and Hessian
        for k in range(len(half)):
            dy, dx, weight = offsets[k, 0], offsets[k, 1], 2 * half[k]
            cos_y, sin_y = turns[0, reach + dy, 0], turns[0, reach + dy, 1]
            cos_x, sin_x = turns[1, reach + dx, 0], turns[1, reach + dx, 1]
            even = weight * (cos_y * cos_x - sin_y * sin_x)
            odd = weight * (sin_y * cos_x + cos_y * sin_x)
            value, gy, gx = value - even, gy + dy * odd, gx + dx * odd
            hyy, hyx, hxx = hyy + dy * dy * even, hyx + dy * dx * even, hxx + dx * dx * even
        if steps > 0 and value >= lowest:
            sy, sx, promise = sy / 3, sx / 3, promise / 3
            continue
        wy, wx, lowest, steps = wy + sy, wx + sx, value, steps + 1
        if not move:
            break
        angle = math.atan2(2 * hyx, hyy - hxx) / 2
        uy, ux = math.cos(angle), math.sin(angle)
        sy = sx = promise = 0.0
        # Along each principal axis. Where the symbol curves down, leave even without a slope:
        # symmetry puts saddles and peaks on grid points, with the minima close around them.
        for _ in range(2):
            slope, bend = gy * uy + gx * ux, hyy * uy * uy + 2 * hyx * uy * ux + hxx * ux * ux
            if bend * longest > abs(slope):
                length = -slope / bend
            else:
                length = -math.copysign(longest, slope)
            sy, sx = sy + length * uy, sx + length * ux
            promise -= length * (slope + bend * length / 2)
            uy, ux = -ux, uy
    return wy, wx, lowest
