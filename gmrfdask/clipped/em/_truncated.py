"""Truncated normal draws, and the compiled loops of the Gibbs sampler that make them."""

import math

import numpy as np

from gmrfdask._kernels import kernel


@kernel()
def truncated_normal(rng: np.random.Generator, low: float, high: float) -> float:
    """Draw a standard normal restricted to [low, high].

    Rejection from a normal, uniform or exponential proposal, whichever suits the interval. No
    distribution function is evaluated, so nothing underflows however far out the interval lies.
    """
    if not low < high:
        return low
    sign = 1.0
    if high < -low:
        low, high, sign = -high, -low, -1.0
    width = high - low
    # Every proposal is exact; the thresholds only choose one that is seldom rejected.
    if low < 0.25 and width > 2.0:
        while True:
            draw = rng.standard_normal()
            if low >= 0.0:
                draw = abs(draw)
            if low <= draw <= high:
                return sign * draw
    if low < 0.25 or width * (low + 0.5) < 1.0:
        mode = max(low, 0.0)
        while True:
            draw = low + width * rng.random()
            if 2.0 * rng.standard_exponential() >= (draw - mode) * (draw + mode):
                return sign * min(draw, high)
    # The best exponential rate is low + lead; this form neither cancels nor overflows.
    lead = 2.0 / (low + math.hypot(low, 2.0))
    while True:
        excess = rng.standard_exponential() / (low + lead)
        miss = excess - lead
        if excess <= width and 2.0 * rng.standard_exponential() >= miss * miss:
            return sign * min(low + excess, high)


@kernel()
def move_cells(
    rng: np.random.Generator,
    field: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    pull: np.ndarray,
    spread: float,
) -> None:
    """Add N(pull, spread^2) to each cell, restricted so that it stays within its bounds."""
    inverse = 1.0 / spread
    for tile in range(field.shape[0]):
        for y in range(field.shape[1]):
            for x in range(field.shape[2]):
                low, high = lower[tile, y, x], upper[tile, y, x]
                mean = field[tile, y, x] + pull[tile, y, x]
                # Most cells are far from their bounds, and one plain draw settles them.
                value = mean + spread * rng.standard_normal()
                if not low <= value <= high:
                    draw = truncated_normal(rng, (low - mean) * inverse, (high - mean) * inverse)
                    value = min(max(mean + spread * draw, low), high)
                field[tile, y, x] = value


@kernel()
def move_bumps(
    rng: np.random.Generator,
    field: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    pull: np.ndarray,
    spread: float,
    bump: np.ndarray,
    inverse: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
) -> None:
    """Add ``bump`` at each coarse site in turn, with a height drawn from N(pull, spread^2).

    The height is restricted so that every cell under the bump stays within its bounds.
    ``rows[i]`` and ``columns[j]`` list the cells under the bump of site (i, j).
    ``inverse`` is ``1 / bump``.
    """
    for tile in range(field.shape[0]):
        for i in range(len(rows)):
            for j in range(len(columns)):
                low, high = -np.inf, np.inf
                for a in range(bump.shape[0]):
                    y = rows[i, a]
                    for b in range(bump.shape[1]):
                        x = columns[j, b]
                        value = field[tile, y, x]
                        low = max(low, (lower[tile, y, x] - value) * inverse[a, b])
                        high = min(high, (upper[tile, y, x] - value) * inverse[a, b])
                if not low < high:
                    continue
                mean = pull[tile, i, j]
                draw = truncated_normal(rng, (low - mean) / spread, (high - mean) / spread)
                height = min(max(mean + spread * draw, low), high)
                for a in range(bump.shape[0]):
                    y = rows[i, a]
                    for b in range(bump.shape[1]):
                        field[tile, y, columns[j, b]] += height * bump[a, b]
