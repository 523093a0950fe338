"""How many splits to keep: Cp or GCV, with degrees of freedom simulated on pure noise."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from gmrfdask.changepoints._haar import FEWEST_VALUES, balance_weights
from gmrfdask.changepoints._rows import Scored
from gmrfdask.criteria._mallows import cp, gcv, monte_carlo_curve
from gmrfdask.engine._checkpoint import recording

# The freedom grows as the log of the length, so it is nearly straight between lengths this close.
_LADDER_RATIO = 1.4
# Beyond this share of the freedom, GCV is a ratio of two vanishing terms.
_MOST_FREEDOM_FOR_GCV = 0.75


@dataclass(frozen=True)
class Freedom:
    """Degrees of freedom, and their Monte Carlo error, by series length (rows) and subtree size."""

    lengths: tuple[int, ...]
    mean: np.ndarray
    error: np.ndarray

    def at(self, lengths: np.ndarray) -> np.ndarray:
        """Return one curve for each length, interpolated between those that were simulated."""
        if len(self.lengths) == 1:
            return self.mean
        rung = np.interp(lengths, self.lengths, np.arange(len(self.lengths)))
        below, above = self.mean[np.floor(rung).astype(int)], self.mean[np.ceil(rung).astype(int)]
        return below + (rung % 1)[:, None] * (above - below)


def length_ladder(longest: int) -> tuple[int, ...]:
    """Return the lengths to simulate for series that may have lost any number of values."""
    rungs = 2 + int(np.log(longest / FEWEST_VALUES) / np.log(_LADDER_RATIO))
    return tuple(sorted({round(each) for each in np.geomspace(FEWEST_VALUES, longest, rungs)}))


def _absorbed_noise(
    rng: np.random.Generator, lengths: tuple[int, ...], largest: int, weights: np.ndarray
) -> np.ndarray:
    """Return |P z|^2 by length and size. The tree is grown on the noise, as it is on the data."""
    noise = rng.standard_normal((1, lengths[-1]))
    scored = (Scored.of(noise[:, :n].copy(), weights, False, 1.0) for n in lengths)
    curves = np.vstack([each.residual_curves(largest) for each in scored])
    return curves[:, :1] - curves


def simulate_freedom(
    lengths: tuple[int, ...], largest: int, balance: float, replicates: int, seed: int
) -> Freedom:
    """Return the degrees of freedom of the best subtrees of 0 to ``largest`` splits."""
    simulate = _simulate.__wrapped__ if recording() else _simulate
    return simulate(lengths, largest, balance, replicates, seed)


@lru_cache(maxsize=16)  # the null does not depend on the data, so a loop over series pays once
def _simulate(lengths: Any, largest: int, balance: float, replicates: int, seed: int) -> Freedom:
    args = (lengths, largest, balance_weights(lengths[-1], balance))
    curve = monte_carlo_curve(_absorbed_noise, replicates, seed=seed, args=args)
    return Freedom(lengths, curve.mean, curve.error)


def most_changes(length: np.ndarray | int) -> np.ndarray:
    """Return the most changes that leave half of the values to estimate the noise."""
    return np.asarray((length >= FEWEST_VALUES) * ((length - 1) // 2))


def criterion_curves(
    criterion: str, residuals: np.ndarray, degrees: np.ndarray, lengths: np.ndarray
) -> np.ndarray:
    """Return each series' score by size; infinite at the sizes that it cannot support."""
    details, sizes = np.maximum(lengths - 1, 1)[:, None], np.arange(residuals.shape[1])
    allowed = sizes <= most_changes(lengths)[:, None]
    if criterion == "gcv":
        allowed &= (degrees <= _MOST_FREEDOM_FOR_GCV * details) | (sizes <= 1)
        return np.where(allowed, gcv(residuals, degrees, details), np.inf)
    return np.where(allowed, cp(residuals, degrees, 1.0, details), np.inf)
