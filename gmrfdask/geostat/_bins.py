"""Pooling lags into classes of distance and direction, and the estimators of a class."""

import math
from dataclasses import dataclass

import numpy as np

ESTIMATORS = ("matheron", "cressie-hawkins")


def semivariance(estimator: str, pairs: np.ndarray, total: np.ndarray) -> np.ndarray:
    """Return the estimate from the count and the sum of each class; NaN where it has no pair."""
    count = np.where(pairs > 0, pairs, np.nan)
    if estimator == "matheron":
        return total / count / 2
    # Cressie and Hawkins (1980): this divisor removes the bias for Gaussian differences.
    return (total / count) ** 4 / (0.457 + 0.494 / count + 0.045 / count**2) / 2


@dataclass(frozen=True)
class Classes:
    """Which observed lags make up each class. Sectors may overlap, so a lag may recur.

    ``dy``, ``dx``, ``pairs``, ``total`` and ``member`` have one entry for each lag in each class;
    ``member`` indexes the flattened table of classes, whose shape is (direction, distance).
    """

    dy: np.ndarray
    dx: np.ndarray
    pairs: np.ndarray
    total: np.ndarray
    member: np.ndarray
    shape: tuple[int, int]

    def add_up(self, by_lag: np.ndarray) -> np.ndarray:
        """Return the sum of a quantity within each class, flattened."""
        return np.bincount(self.member, by_lag, self.shape[0] * self.shape[1])


def classify_lags(
    pairs: np.ndarray,
    total: np.ndarray,
    max_lag: int,
    width: float,
    directions: tuple[float, ...] | None,
    tolerance: float,
) -> Classes:
    """Return the classes whose distances round to 1, 2, ... times ``width``, in each sector."""
    dy, column = np.nonzero(pairs)
    dx = column - pairs.shape[1] // 2
    count = max(1, math.ceil((max_lag + 0.5) / width - 0.5))
    member = np.clip(np.floor(np.hypot(dy, dx) / width + 0.5).astype(int), 1, count) - 1
    if directions is not None:
        turn = np.degrees(np.arctan2(dy, dx)) - np.array(directions)[:, None]
        sector, lag = np.nonzero(np.abs((turn + 90) % 180 - 90) <= tolerance + 1e-9)
        dy, dx, column, member = dy[lag], dx[lag], column[lag], member[lag] + sector * count
    shape = (1 if directions is None else len(directions), count)
    return Classes(dy, dx, pairs[dy, column], total[dy, column], member, shape)
