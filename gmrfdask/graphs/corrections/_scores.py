"""Normal scores, for skewed, heavy-tailed and tied variables. A series is a row of an array."""

import numpy as np
from scipy import special

from gmrfdask.engine._replicates import generator
from gmrfdask.graphs.corrections._regression import without_gaps

_STREAM = 3
# The best of some thousands of useless candidates lies about this many standard errors out.
_TAIL = 4.0


def normal_scores(
    series: np.ndarray, variables: np.ndarray, seed: int, break_all_ties: bool = False
) -> np.ndarray:
    """Replace each series by the normal quantiles of its ranks. NaN stays NaN.

    Equal values share their mean score, unless that leaves the series so skewed that it would
    correlate with others by chance. They are then spread in a random order, as little as will do:
    the spread is noise, and weakens true edges. The order is fixed by the variable's number.
    """
    order = np.argsort(series, axis=1)
    ordered = np.take_along_axis(series, order, axis=1)
    counts = (~np.isnan(series)).sum(axis=1)
    scores = np.full(series.shape, np.nan)
    for count in np.unique(counts):
        # Blom's positions, whose quantiles are close to the expected order statistics.
        scores[counts == count, :count] = special.ndtri((np.arange(count) + 0.625) / (count + 0.25))
    rises = np.diff(ordered, axis=1) != 0
    for row in np.flatnonzero(~rises.all(axis=1)):
        places, distinct = order[row, : counts[row]], scores[row, : counts[row]]
        tie = np.r_[0, np.cumsum(rises[row, : counts[row] - 1])]
        shared = (np.bincount(tie, distinct) / np.bincount(tie))[tie]
        if tie[-1] == 0:
            distinct[:] = 0.0
            continue
        for share in () if break_all_ties else (0, 0.25, 0.5, 0.75):
            if correlates_like_gaussian((blend := shared + share * (distinct - shared))[None])[0]:
                distinct[:] = blend
                break
        lots = generator(seed, _STREAM, int(variables[row])).random(len(order[row]))
        places[:] = places[np.argsort(tie + lots[places])]
    result = np.empty(series.shape)
    np.put_along_axis(result, order, scores, axis=1)
    return result


def tied_shares(series: np.ndarray) -> np.ndarray:
    """Return the share of each series that is tied at one end, as the zeros of counts and rain are.

    Under a tenth counts as none: such ties hardly change the scores.
    """
    ends = (reduce(series, axis=1, keepdims=True) for reduce in (np.fmin.reduce, np.fmax.reduce))
    ties = np.maximum(*((series == end).sum(axis=1) for end in ends))
    shares = ties / np.maximum((~np.isnan(series)).sum(axis=1), 1)
    return np.where((shares > 0.1) & (ties > 2), shares, 0.0)


def skewness_and_kurtosis(series: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return those of each series of mean 0 (the kurtosis less 3), and its number of values."""
    values, counts = without_gaps(series)
    squares = values * values
    variance = np.maximum(squares.sum(axis=1), 1e-100) / np.maximum(counts, 1)
    skewness = np.vecdot(squares, values) / np.maximum(counts, 1) / variance**1.5
    return skewness, np.vecdot(squares, squares) / np.maximum(counts, 1) / variance**2 - 3, counts


def correlates_like_gaussian(series: np.ndarray) -> np.ndarray:
    """Say for each series whether two independent ones like it seldom correlate strongly.

    In Edgeworth's expansion of their correlation's tail, the terms of skewness and of kurtosis
    must raise the tail by less than about a tenth and a quarter.
    """
    skewness, kurtosis, counts = skewness_and_kurtosis(series)
    # Skewness raises one tail and lowers the other, so it counts as cosh(0.5) = 1.13.
    little_skew = _TAIL**3 / 6 * skewness**2 <= 0.5 * np.sqrt(counts)
    return little_skew & (_TAIL**4 / 24 * np.maximum(kurtosis, 0) ** 2 <= 0.25 * counts)
