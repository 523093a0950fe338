"""The evidence for each change against noise like the series' own.

Every correction brings the evidence back to the scale that it has in independent Gaussian noise,
so one cutoff and one p-value serve all series.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, ndtri_exp

from gmrfdask.changepoints._refine import evidence_cutoff
from gmrfdask.changepoints._segments import Batch, Fits
from gmrfdask.changepoints.noise._elimination import best_cuts
from gmrfdask.changepoints.noise._moments import Moments, residual_moments

# Longer series behave like simulated ones of the same effective length.
_SIMULATED_LENGTHS = (16, 32, 64, 128, 256)
_SIMULATED_AUTOCORRELATIONS = (0.0, 0.4, 0.7, 0.85, 0.95, 1.0)
# The simulation is matched to theory at a quantile that 500 series fix to within about 5%.
_SIMULATED_SERIES, _MATCHED_LEVEL = 500, 0.04
# A line's value at its end weighs the values by 4 - 6x, whose kurtosis is 2.2; a mean's is 1.
_LINE_CONCENTRATION = 2.2**0.5
# Long batches see slow noise, and 20 still fix a variance to a third. Using them needlessly only
# costs some power, so their test is a mild one.
_BATCHES, _SLOW_LEVEL = 20, 0.1


class Weighed(NamedTuple):
    """One entry a cut."""

    evidence: np.ndarray
    with_next: np.ndarray  # for the cut and the next together; infinite at the last of a series
    variance: np.ndarray  # the sum of squares that one unit of evidence stands for


def long_run_ratio(batch: Batch, cuts: np.ndarray, linear: bool, noise: Moments) -> np.ndarray:
    """Return the noise's own ratio, or that of batch means where they vary significantly more.

    In a long series there may be a slow component, such as weather, that the first lags miss.
    """
    ratio, among = noise.long_run_ratio(linear, batch.memory), batch.count(cuts) > 0
    starts, stops = batch.segments(cuts, among)
    borders = batch.edges[:-1, None] + batch.lengths[:, None] * np.arange(1, _BATCHES) // _BATCHES
    low, high = batch.segments(np.setdiff1d(np.append(cuts, borders[among]), batch.edges), among)
    fits, parts = batch.fit(starts, stops, linear), batch.fit(low, high, False)
    within = np.searchsorted(starts, low, "right") - 1
    fitted = fits.mean[within] + linear * fits.slope[within] * (parts.centre - fits.centre[within])
    scatter = batch.count(low, (high - low) * (parts.mean - fitted) ** 2)
    scatter = scatter * noise.values / noise.squares
    freedom = np.maximum(batch.count(low) - (1 + linear) * noise.segments, 1)
    return np.where(scatter > ratio * chdtri(freedom, _SLOW_LEVEL), scatter / freedom, ratio)


def weigh(
    batch: Batch,
    cuts: np.ndarray,
    linear: bool,
    noise: Moments,
    long_run: np.ndarray,
    *,
    calibrated: bool = True,
) -> Weighed:
    """Weigh each cut, and each two neighbours, against noise with these moments."""
    row, (low, high) = batch.row_of(cuts), batch.neighbours(cuts)
    starts, stops = batch.segments(cuts, batch.count(cuts) > 0)
    fits, merged = batch.fit(starts, stops, linear), batch.fit(low, high, linear)
    before = np.searchsorted(starts, low)
    parameters = (1 + linear) * noise.segments
    freedom = np.maximum(noise.values - parameters - noise.segments + 1, 1)[row]

    def both_sides(sums: np.ndarray) -> np.ndarray:
        return sums[before] + sums[before + 1]

    # The variance may change with the mean. As in Welch's test, the shorter side's counts most.
    own = fits.squares / (stops - starts - 1 - linear)
    welch = (own[before] * (high - cuts) + own[before + 1] * (cuts - low)) / (high - low)
    pooled = both_sides(fits.squares) / (high - low - 2 - 2 * linear)
    variance = np.maximum.reduce([noise.squares[row] / freedom, pooled, welch])
    variance *= long_run[row]

    def without(joined: Fits, parts: Callable[[np.ndarray], np.ndarray]) -> Moments:
        """Return the noise that each series would have if these changes were not there."""
        sums = (
            getattr(noise, name)[row] + getattr(joined, name) - parts(getattr(fits, name))
            for name in Moments._fields[2:]
        )
        return Moments(noise.values[row], noise.segments[row], *sums)

    def evidence(null: Moments, inside: np.ndarray, outside: np.ndarray) -> np.ndarray:
        ratio = np.maximum(null.squares - noise.squares[row], 0) / variance
        jump = np.maximum(_jump(noise)[row], _jump(null)) * (_LINE_CONCENTRATION if linear else 1)
        ratio *= _bennett_factor(np.sqrt(ratio) * jump * _weight_concentration(inside, outside))
        statistic = freedom * np.log1p(ratio / freedom)
        # A line adds two degrees of freedom; this gives one the same tail probability.
        return ndtri_exp(-statistic / 2 - np.log(2)) ** 2 if linear else statistic

    null, inflation = without(merged, both_sides), np.ones(cuts.size)
    if calibrated:
        pair = 2 * null.values / null.segments
        effective = np.minimum(_effective_length(pair, null.autocorrelation), pair / long_run[row])
        inflation = _inflation(pair, effective, linear)
    single = evidence(null, cuts - low, high - cuts)

    paired = high < batch.edges[row + 1]
    further, third = np.where(paired, np.roll(high, -1), high), before + 2 * paired
    null = without(
        batch.fit(low, further, linear), lambda sums: both_sides(sums) + paired * sums[third]
    )
    double = np.where(paired, evidence(null, high - cuts, further - low - (high - cuts)), np.inf)
    return Weighed(single / inflation, double / inflation, variance * inflation)


def _jump(noise: Moments) -> np.ndarray:
    """Return the jump, in standard deviations, of Poisson noise as spiky or as skewed as this."""
    return np.sqrt(np.maximum(noise.excess_kurtosis, noise.skewness**2))


def _weight_concentration(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return the root of the sum of fourth powers of the unit contrast between two means."""
    return np.sqrt(1 / one + 1 / other - 3 / (one + other))


def _bennett_factor(u: np.ndarray) -> np.ndarray:
    """Return a Poisson tail's exponent over a Gaussian's, u variances above their common mean.

    A short mean of skewed or spiky values has a tail more like the first (Bennett's inequality).
    """
    u = np.maximum(u, 1e-4)
    return 2 * ((1 + u) * np.log1p(u) - u) / u**2


def _effective_length(length: np.ndarray | int, autocorrelation: np.ndarray) -> np.ndarray:
    return length * (1 - autocorrelation) / (1 + autocorrelation)


def _inflation(lengths: np.ndarray, effective: np.ndarray, linear: bool) -> np.ndarray:
    """Return how much more evidence the search finds in such noise than theory allows for."""
    nearest = np.abs(np.log(np.divide.outer(lengths, _SIMULATED_LENGTHS))).argmin(1)
    inflation = np.ones(lengths.size)
    for which in np.unique(nearest):
        table = _simulated_inflation(_SIMULATED_LENGTHS[which], linear)
        inflation[nearest == which] = np.interp(np.log(effective[nearest == which]), *table)
    return inflation


@lru_cache
def _simulated_inflation(length: int, linear: bool) -> tuple[np.ndarray, np.ndarray]:
    """Search noise for its best change; return log effective lengths and inflations.

    The noise runs from smooth (a summed random walk) through AR(1) to independent.
    A fitted change hides part of the autocorrelation, the more so the fewer effective values
    there are. The table is a constant of the method, so its seed is fixed.
    """
    phi = np.array(_SIMULATED_AUTOCORRELATIONS)[::-1, None]
    noise = np.random.default_rng(0).standard_normal((length, 1, _SIMULATED_SERIES))
    noise = noise.repeat(phi.size, axis=1)
    noise[0] /= np.sqrt(np.maximum(1 - phi**2, 1 / length))
    for i in range(1, length):
        noise[i] += phi * noise[i - 1]
    noise = np.concatenate([noise[:, :1].cumsum(0), noise], axis=1)
    kinds = noise.shape[1]
    batch = Batch.of(noise.reshape(length, -1).T, np.arange(float(length)))
    cuts = best_cuts(batch, batch.lengths > 0, linear)
    left = residual_moments(batch, cuts, linear)
    weighed = weigh(
        batch, cuts, linear, left, long_run_ratio(batch, cuts, linear, left), calibrated=False
    )
    evidence = weighed.evidence.reshape(kinds, -1)
    inflation = np.quantile(evidence, 1 - _MATCHED_LEVEL, axis=1)
    inflation /= evidence_cutoff(length, _MATCHED_LEVEL, 1)
    # A sharp step in slower noise is never easier to believe than in faster.
    inflation = np.maximum.accumulate(np.maximum(inflation, 1)[::-1])[::-1]
    seen = residual_moments(batch, cuts[:0], linear).autocorrelation.reshape(kinds, -1)
    return np.log(_effective_length(length, np.median(seen, axis=1))), inflation
