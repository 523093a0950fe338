"""The symbol of a stencil, 1 - sum of weight(k) cos(k . w), and the search for its extremes.

Its values are the eigenvalues of the precision, up to the conditional variance. The kernels take
one offset of each opposite pair, with dy >= 0, and that pair's common weight.
"""

import numpy as np

from gmrfdask._kernels import kernel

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
    rows, columns = torus or (0, 0)
    low, high = (
        low_points(offsets, sign * half, 2.0, rows, columns)[:, 2].min() for sign in (1, -1)
    )
    return float(low), 2 - float(high)


@kernel(fastmath=True)
def low_points(
    offsets: np.ndarray, half: np.ndarray, ceiling: float, rows: int, columns: int
) -> np.ndarray:
    """List (wy, wx, symbol) at points below ``ceiling``; the lowest of all is among them.

    With ``rows`` > 0 the points are on the Fourier grid of that torus; otherwise they are local
    minima over all frequencies.
    """
    reach, curvature = np.int64(1), 0.0  # with a plain 1, Numba compiles each callee twice
    for k in range(len(half)):
        reach = max(reach, abs(offsets[k, 0]), abs(offsets[k, 1]))
        curvature += 2 * abs(half[k]) * (offsets[k, 0] ** 2 + offsets[k, 1] ** 2)
    side = _POINTS_PER_PERIOD * reach
    if rows == 0 or rows * columns > side * side:
        found = _local_minima(offsets, half, ceiling, reach, side, curvature)
        if rows == 0 or len(found) == 0:
            return found
    waves, line = _waves(reach, columns), np.empty(columns)
    found, count = np.empty((rows // 2 + 1, 3)), 0
    for i in range(rows // 2 + 1):
        _symbol_row(offsets, half, 2 * np.pi * i / rows, waves, line)
        j = 0
        for other in range(columns):
            if line[other] < line[j]:
                j = other
        if line[j] < ceiling:
            found[count, 0], found[count, 1] = 2 * np.pi * i / rows, 2 * np.pi * j / columns
            found[count, 2] = line[j]
            count += 1
    return found[:count]


@kernel(fastmath=True)
def _waves(reach: int, points: int) -> np.ndarray:
    """Tabulate the cosine and sine of dx wx, for dx up to ``reach``, at evenly spaced wx."""
    waves = np.empty((2, reach + 1, points))
    for j in range(points):
        turn, wave = np.exp(2j * np.pi * j / points), 1 + 0j
        for dx in range(reach + 1):
            waves[0, dx, j], waves[1, dx, j] = wave.real, wave.imag
            wave *= turn
    return waves


@kernel(fastmath=True)
def _symbol_row(
    offsets: np.ndarray, half: np.ndarray, wy: float, waves: np.ndarray, line: np.ndarray
) -> None:
    reach = waves.shape[1] - 1
    down, gathered = _powers(wy, reach), np.zeros(reach + 1, np.complex128)
    for k in range(len(half)):
        dy, dx = offsets[k, 0], offsets[k, 1]
        gathered[abs(dx)] += 2 * half[k] * down[reach + (dy if dx >= 0 else -dy)]
    line[:] = 1.0
    for dx in range(reach + 1):
        cosine, sine, weight = waves[0, dx], waves[1, dx], gathered[dx]
        for j in range(len(line)):
            line[j] -= weight.real * cosine[j] - weight.imag * sine[j]


@kernel(fastmath=True)
def _powers(angle: float, reach: int) -> np.ndarray:
    """Return exp(i k angle) for k from -reach to reach."""
    powers, turn = np.empty(2 * reach + 1, np.complex128), np.exp(1j * angle)
    powers[reach] = 1
    for k in range(1, reach + 1):
        powers[reach + k] = powers[reach + k - 1] * turn
        powers[reach - k] = powers[reach + k].conjugate()
    return powers


@kernel(fastmath=True)
def _local_minima(
    offsets: np.ndarray, half: np.ndarray, ceiling: float, reach: int, side: int, curvature: float
) -> np.ndarray:
    spacing = 2 * np.pi / side
    # Opposite frequencies have one value, so half the grid and a row on either side suffice.
    waves, grid = _waves(reach, side), np.empty((side // 2 + 3, side))
    for i in range(len(grid)):
        _symbol_row(offsets, half, (i - 1) * spacing, waves, grid[i])
    # No minimum lies further than this below the grid point nearest to it.
    slack = curvature * spacing**2 / 4
    found, count = np.empty((grid.size, 3)), 0
    for i in range(1, len(grid) - 1):
        for j in range(side):
            value = grid[i, j]
            lowest = value - slack < ceiling
            for other in range(9 if lowest else 0):
                if grid[i - 1 + other // 3, (j - 1 + other % 3) % side] < value - 1e-14:
                    lowest = False
                    break
            if lowest:
                wy, wx, value = descend(offsets, half, (i - 1) * spacing, j * spacing, reach)
                if value < ceiling:
                    found[count, 0], found[count, 1], found[count, 2] = wy, wx, value
                    count += 1
    return found[:count]


@kernel(fastmath=True)
def expand(
    offsets: np.ndarray, half: np.ndarray, wy: float, wx: float, reach: int
) -> tuple[float, float, float, float, float, float]:
    """Return the symbol at one frequency, its gradient (y, x) and its Hessian (yy, yx, xx)."""
    down, across = _powers(wy, reach), _powers(wx, reach)
    value, gy, gx, hyy, hyx, hxx = 1.0, 0.0, 0.0, 0.0, 0.0, 0.0
    for k in range(len(half)):
        dy, dx = offsets[k, 0], offsets[k, 1]
        term = 2 * half[k] * down[reach + dy] * across[reach + dx]
        value -= term.real
        gy, gx = gy + dy * term.imag, gx + dx * term.imag
        hyy, hyx, hxx = (
            hyy + dy * dy * term.real,
            hyx + dy * dx * term.real,
            hxx + dx * dx * term.real,
        )
    return value, gy, gx, hyy, hyx, hxx


@kernel(fastmath=True)
def descend(
    offsets: np.ndarray, half: np.ndarray, wy: float, wx: float, reach: int
) -> tuple[float, float, float]:
    """Follow Newton's method to a local minimum of the symbol; return (wy, wx, symbol)."""
    longest = 2 * np.pi / (_POINTS_PER_PERIOD * reach)
    value, gy, gx, hyy, hyx, hxx = expand(offsets, half, wy, wx, reach)
    for _ in range(_NEWTON_STEPS):
        angle = np.arctan2(2 * hyx, hyy - hxx) / 2
        sy = sx = promise = 0.0
        # Along each principal axis. Where the symbol curves down, leave even without a slope:
        # symmetry puts saddles and peaks on grid points, with the minima close around them.
        for uy, ux in (np.cos(angle), np.sin(angle)), (-np.sin(angle), np.cos(angle)):
            slope, bend = gy * uy + gx * ux, hyy * uy * uy + 2 * hyx * uy * ux + hxx * ux * ux
            length = -slope / bend if bend * longest > abs(slope) else -np.copysign(longest, slope)
            sy, sx = sy + length * uy, sx + length * ux
            promise -= length * slope + bend * length**2 / 2
        share = 1.0
        while share * promise > 1e-14:
            trial = expand(offsets, half, wy + share * sy, wx + share * sx, reach)
            if trial[0] < value:
                wy, wx = wy + share * sy, wx + share * sx
                value, gy, gx, hyy, hyx, hxx = trial
                break
            share /= 3
        else:
            break
    return wy, wx, value
