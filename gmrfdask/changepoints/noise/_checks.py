"""Test a fit of steps for what its search assumed: independent noise, and no slope between steps.

The tests look at residuals, so true steps do not set them off. But a staircase can follow a trend
or slow noise so closely that its residuals pass, so it must also beat fits with fewer changes.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, ndtri

from gmrfdask.changepoints._segments import Batch, Fits
from gmrfdask.changepoints.noise._moments import TINY, Moments, residual_moments
from gmrfdask.changepoints.noise._rivals import NOISE_PRICE, rivals

# Fewer values than this say too little about their noise to test it.
FEWEST_CHECKED = 12
# With this level for each of the other tests, about 97% of independent Gaussian series pass all.
_CHECK_LEVEL = 0.003
# A trend or slow noise that made only steps of this much evidence would show in the residuals.
UNRIVALLED = 150
# Up to this many values in a row, far from the rest, are outliers and no segment.
OUTLIER_RUN = 2
# Rounding to one standard deviation ties 27% of neighbours, and starts to upset the search.
_TIED_SHARE = 0.2


class Failures(NamedTuple):
    """For each check, the series that fail it."""

    autocorrelation: np.ndarray
    trend: np.ndarray
    tails: np.ndarray
    ties: np.ndarray
    overdispersion: np.ndarray

    @property
    def any(self) -> np.ndarray:
        return np.logical_or.reduce(self)


def check_fit(
    batch: Batch,
    cuts: np.ndarray,
    evidence: np.ndarray,
    times: np.ndarray,
    poisson: bool,
    trends: bool,
) -> tuple[Failures, np.ndarray]:
    """Check each series' residuals about its steps; also find those that barely beat a rival.

    Unless ``trends`` are allowed for, no line competes with the steps.
    """
    low, high = batch.segments(cuts)
    fits, lengths = batch.fit(low, high, False), np.maximum(batch.lengths, 1)
    steps, never = Moments.of(batch, low, fits), np.zeros(lengths.size, bool)
    score = -ndtri(_CHECK_LEVEL)
    tails = batch.count(low, high - low <= OUTLIER_RUN) > 0
    if poisson:
        fits = pearson(fits)
        scaled, ties = Moments.of(batch, low, fits), never
        freedom = (high - low - 1) * (fits.mean > 0)
        variance = batch.count(low, freedom * (2 + 1 / np.maximum(fits.mean, TINY)))
        overdispersion = scaled.squares > batch.count(low, freedom) + score * np.sqrt(variance + 1)
    else:
        scaled, overdispersion = steps, never
        ties = batch.count(low, fits.ties) > _TIED_SHARE * lengths
        tails |= heavy_tailed(steps)
    autocorrelation = scaled.autocorrelated(False)
    trend = _sloped(batch, low, high, fits, scaled) & trends

    doubtful = never
    passed = ~(autocorrelation | trend | tails | ties | overdispersion)
    contested = passed & (batch.count(cuts, evidence < UNRIVALLED) > 0)
    if (cuts := cuts[contested[batch.row_of(cuts)]]).size:
        if poisson:  # Anscombe's roots of counts have one variance, whatever their mean
            batch = replace(batch, values=np.sqrt(batch.values + 3 / 8))
        stairs = (residual_moments(batch, cuts, False) if poisson else steps).independent_deviance()
        lines, slow, level_and_slow = rivals(batch, cuts, stairs, times, trends) - stairs
        trend |= lines < np.minimum(slow, 0)
        autocorrelation |= slow < np.minimum(lines, 0)
        doubtful = level_and_slow < NOISE_PRICE  # it would win if its parameters were free

    checked = (lengths >= FEWEST_CHECKED) & ~_noiseless(batch, low, fits, steps)
    failures = (autocorrelation, trend, tails, ties, overdispersion)
    return Failures(*(each & checked for each in failures)), doubtful & checked


def heavy_tailed(moments: Moments) -> np.ndarray:
    """Return Jarque and Bera's verdict, leaving out light tails, which cause no false changes."""
    excess = np.maximum(moments.excess_kurtosis, 0)
    statistic = moments.values * (moments.skewness**2 / 6 + excess**2 / 24)
    # The statistic nears its chi-square law slowly: this cutoff is passed about 0.5% of the time.
    return statistic > 14


def pearson(fits: Fits) -> Fits:
    """Divide the sums of squares and products of counts by their Poisson variance."""
    weight = 1 / np.maximum(fits.mean, TINY)
    names = ("slope_gain", "squares", "lagged")
    return fits._replace(**{name: weight * getattr(fits, name) for name in names})


def _sloped(
    batch: Batch, low: np.ndarray, high: np.ndarray, fits: Fits, moments: Moments
) -> np.ndarray:
    """Test for one slope in all segments, and for a slope of each segment's own."""
    variance = moments.squares / np.maximum(moments.values - moments.segments, 1)
    # Summed signed roots weigh the segments equally, and have a variance of one for each.
    signed = batch.count(low, np.sign(fits.slope) * np.sqrt(fits.slope_gain))
    slopes = np.maximum(batch.count(low, high - low > 1), 1)
    common = signed**2 / slopes > variance * chdtri(1, _CHECK_LEVEL)
    return common | (batch.count(low, fits.slope_gain) > variance * chdtri(slopes, _CHECK_LEVEL))


def _noiseless(batch: Batch, low: np.ndarray, fits: Fits, moments: Moments) -> np.ndarray:
    """Find exact fits that never return to a value. Those that do may be mostly ties."""
    exact = moments.squares <= 2 * TINY
    if not exact.any():
        return exact
    row = batch.row_of(low)
    pairs = np.unique(np.column_stack([row, fits.mean])[exact[row]], axis=0)
    return exact & (np.bincount(pairs[:, 0].astype(int), minlength=exact.size) == moments.segments)
