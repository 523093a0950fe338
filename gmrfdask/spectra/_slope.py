"""The power law that fits a radial spectrum."""

import math
from typing import NamedTuple

import numpy as np

FEWEST_RINGS = 3


class PowerLaw(NamedTuple):
    """``log10 density = intercept + slope * log10 frequency``, from ``low`` to ``high``."""

    outcome: str
    slope: float = math.nan
    intercept: float = math.nan
    low: float = math.nan
    high: float = math.nan
    scatter: float = math.nan


def default_rings(count: int) -> np.ndarray:
    """Return the rings between those that the taper smears and those that aliasing lifts."""
    first = 3 if count >= 32 else 1 if count >= 5 else 0
    return np.arange(first, min(count, max(count // 2, first + 4)))


def fit_power_law(
    frequency: np.ndarray, corrected: np.ndarray, trusted: np.ndarray, rings: np.ndarray | None
) -> PowerLaw:
    """Fit a line to the corrected spectrum in logarithms, weighting every octave alike.

    Without ``rings``, the default ones are used for as long as they can be trusted.
    """
    if np.isnan(corrected).any():
        return PowerLaw("no data")
    if not corrected.any():
        return PowerLaw("constant")
    if rings is None:
        rings = default_rings(len(frequency))
        if len(rings) < FEWEST_RINGS:
            return PowerLaw("too few frequencies")
        lost = ~trusted
        # Two rings in a row, so that the noise of one does not cut the range short.
        beyond = np.flatnonzero((lost & np.append(lost[1:], True))[rings])
        if beyond.size:
            stop = rings[beyond[0]]
            rings = np.arange(max(0, min(rings[0], stop - 2 * FEWEST_RINGS)), stop)
    rings = rings[corrected[rings] > 0]
    if len(rings) < FEWEST_RINGS:
        return PowerLaw("too few frequencies")
    x, y, weights = np.log10(frequency[rings]), np.log10(corrected[rings]), 1 / frequency[rings]
    weights /= weights.sum()
    centred = x - weights @ x
    slope = (weights * centred) @ y / (weights @ centred**2)
    intercept = weights @ (y - slope * x)
    scatter = math.sqrt(weights @ (y - intercept - slope * x) ** 2)
    return PowerLaw("fitted", slope, intercept, frequency[rings[0]], frequency[rings[-1]], scatter)
