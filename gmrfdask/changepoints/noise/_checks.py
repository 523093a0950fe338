"""Test a fit of steps for what its search assumed: independent noise, and no slope between steps.

The tests look at residuals, so true steps do not set them off. But a staircase can follow a trend
or slow noise so closely that its residuals pass, so it must also beat fits with fewer changes.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, ndtri

from gmrfdask.changepoints._segments import Batch, Fits
from gmrfdask.changepoints.noise._elimination import stages
from gmrfdask.changepoints.noise._moments import (
    AUTOCORRELATION_SCORE,
    TINY,
    Moments,
    residual_moments,
)

# Fewer values than this say too little about their noise to test it.
FEWEST_CHECKED = 12
# With this level for each of the other tests, about 97% of independent Gaussian series pass all.
_CHECK_LEVEL = 0.003
# A little over Akaike's 2, since a step that is tested against a line was itself searched for.
SLOPE_PRICE = 2.5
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


def check_fit(batch: Batch, cuts: np.ndarray, poisson: bool, trends: bool) -> Failures:
    """Check each series' residuals about the means of its segments.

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

    passed = ~(autocorrelation | trend | tails | ties | overdispersion)
    if poisson:  # Anscombe's roots of counts have one variance, whatever their mean
        batch = replace(batch, values=np.sqrt(batch.values + 3 / 8))
    stairs = (residual_moments(batch, cuts, False) if poisson else steps).independent_deviance()
    lines, slow = _rivals(batch, cuts[passed[batch.row_of(cuts)]], trends)
    trend |= lines < np.minimum(stairs, slow)
    autocorrelation |= slow < np.minimum(stairs, lines)

    checked = (lengths >= FEWEST_CHECKED) & ~_noiseless(batch, low, fits, steps)
    failures = (autocorrelation, trend, tails, ties, overdispersion)
    return Failures(*(each & checked for each in failures))


def overfit(changes: np.ndarray) -> np.ndarray:
    """Return the deviance that so many false changes seldom exceed when they imitate a trend.

    Each gains about 6 by the choice of its place, and the sum scatters as its root. With this
    allowance the weakest trend that the search notices passes for a step under one time in ten.
    """
    return 6 * changes + 4 * np.sqrt(changes)


def _rivals(batch: Batch, cuts: np.ndarray, trends: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the best penalised deviance with fewer changes: between lines, and in AR(1) noise."""
    changes = batch.count(cuts)
    lines, slow = np.full((2, changes.size), np.inf)
    if not cuts.size:
        return lines, slow
    several = cuts[changes[batch.row_of(cuts)] > 1]
    for linear in (False, True) if trends else (False,):
        for fewer, among in [(cuts[:0], changes > 0), *stages(batch, several, linear)]:
            among = among & (batch.count(fewer) < changes)
            noise = residual_moments(batch, fewer, linear, among)
            # Among many slopes some will soak up small steps, so those pay Schwarz's price.
            slopes = SLOPE_PRICE + np.log(noise.values) * (noise.segments - 1)
            price = linear * slopes - overfit(changes - batch.count(fewer))
            price = np.where(among, price, np.inf)
            slow = np.minimum(
                slow, noise.autoregressive_deviance() + price + AUTOCORRELATION_SCORE**2
            )
            if linear:
                lines = np.minimum(lines, noise.independent_deviance() + price)
    return lines, slow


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
    row = batch.row_of(low)
    pairs = np.unique(np.column_stack([row, fits.mean])[exact[row]], axis=0)
    return exact & (np.bincount(pairs[:, 0].astype(int), minlength=exact.size) == moments.segments)
