"""Tame extreme values without blurring steps."""

import numpy as np
import pandas as pd
from scipy.ndimage import maximum_filter1d, median_filter, minimum_filter1d
from scipy.special import ndtri

# The running median follows any run of this many values, so it is also the shortest segment.
# At 4, runs of high values in lognormal noise still pass for segments in over 5% of series.
SHORTEST_SEGMENT = 5
# Hampel's usual limit, in standard deviations.
_LIMIT = 3.0
# With a quarter of the values at one end, even the quartiles describe no bell. A single run there
# and back is a pair of changes; it takes a few returns to make them the nature of the noise.
_DRY_SHARE, _FEWEST_SPELLS = 0.25, 3


def intermittent(rows: np.ndarray) -> np.ndarray:
    """Find the rows that, like rain, are often at their minimum and keep coming back to it."""
    dry, observed = rows == np.fmin.reduce(rows, axis=1, keepdims=True), ~np.isnan(rows)
    spells = np.count_nonzero(dry[:, 1:] & ~dry[:, :-1] & observed[:, :-1], axis=1)
    return (dry.sum(1) > _DRY_SHARE * observed.sum(1)) & (spells >= _FEWEST_SPELLS)


def midranks(rows: np.ndarray) -> np.ndarray:
    """Rank each row's values, with equal ranks for ties. NaN stays NaN."""
    return pd.DataFrame(rows).rank(axis=1).to_numpy()


def winsorise(rows: np.ndarray) -> np.ndarray:
    """Return the rows with no value far from the median of its observed neighbours."""
    count = np.count_nonzero(~np.isnan(rows), axis=1)[:, None]
    order = np.argsort(np.isnan(rows), axis=1, kind="stable")
    closed = np.take_along_axis(rows, order, 1)
    # On a steep trend the running median would be the value itself, and would bend at the ends.
    closed -= (drift := _medians(np.diff(closed)) * np.arange(rows.shape[1]))
    reach = SHORTEST_SEGMENT - 1
    index = np.abs(np.arange(-reach, rows.shape[1] + reach))
    mirrored = np.take_along_axis(closed, np.abs(count - 1 - np.abs(count - 1 - index)) % count, 1)
    # SciPy is many times faster on one long row than on many short ones.
    centre = median_filter(mirrored.ravel(), 2 * reach + 1).reshape(mirrored.shape)[:, reach:-reach]
    # Without the ties, the scale of mostly dry rain is that of its wet days, and not zero.
    distance = np.abs(closed - centre)
    limit = _LIMIT / ndtri(0.75) * _medians(np.where(distance > 0, distance, np.nan))
    # Where the median itself moves fast, it lags at a peak or an end, and is no guide.
    moved = maximum_filter1d(centre, 2 * reach + 1) - minimum_filter1d(centre, 2 * reach + 1)
    limit, pulled = np.maximum(limit, moved), np.empty_like(rows)
    np.put_along_axis(pulled, order, np.clip(closed, centre - limit, centre + limit) + drift, 1)
    return pulled


def fenced(rows: np.ndarray) -> np.ndarray:
    """Clip wild values, which would swamp a season, to well beyond the bulk of each row."""
    last = np.maximum(np.count_nonzero(~np.isnan(rows), axis=1)[:, None] - 1, 0)
    beyond = np.minimum(1 + last // 100, last // 2)
    low, high = np.take_along_axis(np.sort(rows), np.hstack([beyond, last - beyond]), 1).T[
        ..., None
    ]
    return np.clip(rows, low - (high - low) / 2, high + (high - low) / 2)


def _medians(rows: np.ndarray) -> np.ndarray:
    """Return a column of medians without the NaNs, or 0; far faster than ``nanmedian``."""
    middle = np.count_nonzero(~np.isnan(rows), axis=1)[:, None] // 2
    return np.nan_to_num(np.take_along_axis(np.sort(rows, axis=1), middle, 1))
