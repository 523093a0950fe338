"""Changes in series that wander, as prices, stocks of goods and populations do.

Such a series has no level to return to, so its changes are sought in its increments: a new drift,
or a burst. But a smooth series has so little noise that every wiggle is significant. So a change
must also be large enough to show on a plot of the whole series.
"""

from dataclasses import replace

import numpy as np

from gmrfdask.changepoints._refine import evidence_cutoffs
from gmrfdask.changepoints._segments import Batch
from gmrfdask.changepoints.noise._elimination import best_stage, drop, weaker_than_neighbours
from gmrfdask.changepoints.noise._moments import TINY, Moments, residual_moments
from gmrfdask.changepoints.noise._regression import arched, fit_curves
from gmrfdask.changepoints.noise._select import FEWEST_EFFECTIVE, Cuts, in_order, of_series

# The share of the series' variance that a change must explain. A bend in the middle of a trend
# then leaves the straight line by 7% of the plot's height.
_VISIBLE_SHARE = 0.02
# A burst is the increment at a change, with so many more on each side.
_BURST_REACHES = np.array([0, 1, 2, 4, 8])[:, None]
# The turns of a plot are seldom where a walk's increments differ most, as the cutoffs assume. With
# the cutoffs of ten times the usual level, 2 to 3% of random walks still show a turn.
_LEVEL_FACTOR, _HIGHEST_LEVEL = 10, 0.25
# Errors about a walk correlate its increments negatively. Below this, too little of the walk is
# left in them to be measured. Averaging a walk correlates them positively, but by under a half.
_INCREMENT_CORRELATIONS = (-0.35, 0.5)


def wanders(lengths: np.ndarray, autocorrelation: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """Say whether the residuals about so many lines are as slow as a random walk's could be."""
    return lengths * (1 - autocorrelation) < FEWEST_EFFECTIVE * lines * (1 + autocorrelation)


def has_slight_bends(batch: Batch, cuts: np.ndarray, level: float) -> np.ndarray:
    """Find the series in which two lines meet at an angle too slight to see, and with no jump."""
    slight = _gains(batch, cuts, True) < _least_gains(batch)[batch.row_of(cuts)]
    cutoffs = evidence_cutoffs(batch.lengths, level)[batch.row_of(cuts)]
    return batch.count(cuts, slight & (_against_a_walk(batch, cuts)[1] < cutoffs[:, 1])) > 0


def find_turns(batch: Batch, candidates: np.ndarray, linear: bool, level: float) -> Cuts:
    """Drop candidates until each is visible, and beyond what a random walk would make."""
    if not candidates.size:
        return candidates, np.empty(0), np.empty(0)
    least = _least_gains(batch)

    def score(cuts: np.ndarray, active: np.ndarray) -> np.ndarray:
        return residual_moments(batch, cuts, linear, active).squares + least * batch.count(cuts)

    cuts = best_stage(batch, candidates, linear, score)
    cutoffs = evidence_cutoffs(batch.lengths, min(_LEVEL_FACTOR * level, _HIGHEST_LEVEL))
    finished = [(cuts[:0], np.empty(0), np.empty(0))]
    while cuts.size:
        row, gains = batch.row_of(cuts), _gains(batch, cuts, linear)
        bend, burst = _against_a_walk(batch, cuts)
        # A walk has far more bursts than changes of drift, so a burst has more to prove.
        evidence = np.maximum(bend * linear, burst - cutoffs[row, 1] + cutoffs[row, 0])
        weak = (evidence < cutoffs[row, 0]) | (gains < least[row])
        weak &= weaker_than_neighbours(np.where(weak, gains, np.inf), row)
        done = (batch.count(cuts, weak) == 0)[row]
        finished.append((cuts[done], evidence[done], gains[done] / evidence[done]))
        cuts = drop(batch, cuts, weak | done, linear)
    return in_order(finished)


def without_smooth_trends(batch: Batch, turns: Cuts, times: np.ndarray) -> Cuts:
    """Drop the turns of each series that a cubic follows as closely, without turning round."""
    turned = batch.count(turns[0]) > 0
    if turned.any():
        rows = batch.as_rows(batch.values)[turned]
        cubic = fit_curves(rows, times, 3)
        lines = residual_moments(batch, turns[0], True, turned).squares[turned]
        turned[turned] = arched(cubic) | (lines < np.nansum((rows - cubic) ** 2, axis=1))
    return of_series(batch, turns, turned)


def _least_gains(batch: Batch) -> np.ndarray:
    return _VISIBLE_SHARE * residual_moments(batch, batch.edges[:0], False).squares


def _gains(batch: Batch, cuts: np.ndarray, linear: bool) -> np.ndarray:
    """Return the sum of squares that each cut removes, given its neighbours."""
    low, high = batch.neighbours(cuts)
    merged, before, after = (
        batch.fit(*ends, linear).squares for ends in [(low, high), (low, cuts), (cuts, high)]
    )
    return merged - before - after


def _against_a_walk(batch: Batch, cuts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each cut's squared z scores for a change of drift, and for a burst.

    The increments are a moving average of order one, whose variance may differ between segments.
    """
    y, t, (low, high) = batch.values, batch.times, batch.segments(cuts)
    steps = np.diff(t, prepend=0)
    # A walk's variance grows with the time passed; repeated times count as a usual step apart.
    steps = np.where(steps > 0, steps, np.median(steps[steps > 0]))
    t = np.cumsum(steps)
    span = np.maximum(t[high - 1] - t[low], TINY)
    drift = (y[high - 1] - y[low]) / span
    shocks = (np.diff(y, prepend=0) - np.repeat(drift, high - low) * steps) / np.sqrt(steps)
    increments = replace(batch, values=shocks)
    fits = increments.fit(np.minimum(low + 1, high - 1), high, False)
    noise, row = Moments.of(batch, low, fits), batch.row_of(cuts)
    # A standard error more, since fitted drifts hide some of the correlation.
    correlation = (noise.lagged / noise.squares + noise.values**-0.5).clip(*_INCREMENT_CORRELATIONS)
    pooled = (noise.squares / np.maximum(noise.values - 2 * noise.segments, 1))[row]

    after = np.searchsorted(low, cuts)
    sides = np.array([after - 1, after])
    own = (fits.squares / np.maximum(high - low - 2, 1))[sides]

    def ratio(increments: np.ndarray) -> np.ndarray:
        """Return the variance of a sum of so many increments, over that of independent ones."""
        return 1 + 2 * correlation[row] * (1 - 1 / np.maximum(increments, 1))

    error = ratio((high - low - 1)[sides]) / span[sides]
    error = np.maximum((own * error).sum(0), pooled * error.sum(0))
    bend = (drift[after] - drift[after - 1]) ** 2 / error

    first = np.maximum(cuts - 1 - _BURST_REACHES, low[after - 1])
    last = np.minimum(cuts + _BURST_REACHES, high[after] - 1)
    passed = t[last] - t[first]
    excess = np.abs(y[last] - y[first] - drift[sides][:, None] * passed).min(0)
    variance = np.maximum(own.mean(0), pooled) * passed * ratio(last - first)
    return bend, (excess**2 / variance).max(0)
