"""What the residuals of a fit say about the noise of each series."""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtri

from gmrfdask.changepoints._segments import Batch, Fits

# Series are scaled to a range of 1, so a smaller sum of squares than this is rounding error.
TINY = 1e-24
# Autocorrelation that lasts more than this many times the lags in use cannot be measured by them.
_LONGEST_REACH = 4
# Mild autocorrelation already multiplies false changes, so its test is the most eager of all.
AUTOCORRELATION_SCORE = -ndtri(0.02)


class Moments(NamedTuple):
    """Sums over the residuals of each series, named as in ``Fits``."""

    values: np.ndarray
    segments: np.ndarray
    squares: np.ndarray
    cubes: np.ndarray
    fourths: np.ndarray
    ends: np.ndarray
    lagged: np.ndarray
    discounted: np.ndarray

    @classmethod
    def of(cls, batch: Batch, low: np.ndarray, fits: Fits) -> Self:
        row, rows = batch.row_of(low), batch.lengths.size
        sums = [np.bincount(row, getattr(fits, name), rows) for name in cls._fields[2:]]
        segments = np.bincount(row, minlength=rows)
        return cls(np.maximum(batch.lengths, 1), segments, sums[0] + TINY, *sums[1:])

    @property
    def autocorrelation(self) -> np.ndarray:
        """Burg's estimate. Negative values count as 0: they only make false changes rarer."""
        return np.minimum(
            np.maximum(self.lagged, 0) / np.maximum(self.squares - self.ends / 2, TINY), 1 - 1e-9
        )

    @property
    def skewness(self) -> np.ndarray:
        return self.cubes / self.squares * np.sqrt(self.values / self.squares)

    @property
    def excess_kurtosis(self) -> np.ndarray:
        return self.values * self.fourths / self.squares**2 - 3

    def autocorrelated(self, linear: np.ndarray | bool) -> np.ndarray:
        """Test the first lag, from which each fitted parameter has taken about 1 / n."""
        unbiased = self.lagged / self.squares + (1 + linear) * self.segments / self.values
        return unbiased * np.sqrt(self.values) > AUTOCORRELATION_SCORE

    def long_run_ratio(self, linear: bool, memory: float) -> np.ndarray:
        """Return the variance of a long mean over that of a mean of independent values.

        The autocorrelations are taken to be r, r d, r d^2 ..., as under an ARMA(1, 1) model. Where
        r is significant the decay d may exceed r, as it does when slow weather is seen
        through independent errors; an AR(1) model alone would understate the ratio there.
        """
        first = self.autocorrelation
        ratio = self.lagged / np.maximum(self.discounted, TINY)
        decay = np.clip((1 - ratio) / (1 - 1 / memory), 0, 1 - 1 / (_LONGEST_REACH * memory))
        return 1 + 2 * first / (1 - np.maximum(first, decay * self.autocorrelated(linear)))

    def independent_deviance(self) -> np.ndarray:
        """Return -2 log likelihood under independent Gaussian noise, up to a constant."""
        return self.values * np.log(self.squares)

    def autoregressive_deviance(self) -> np.ndarray:
        """Return the same under AR(1) noise that starts afresh in each segment."""
        phi = self.autocorrelation
        innovations = self.squares + phi**2 * (self.squares - self.ends) - 2 * phi * self.lagged
        innovations = np.maximum(innovations, TINY)
        restarts = -self.segments * np.log1p(-(phi**2))
        return self.values * np.log(innovations) + restarts


def residual_moments(
    batch: Batch, cuts: np.ndarray, linear: np.ndarray | bool, among: np.ndarray | None = None
) -> Moments:
    """Sum the residuals of all series, or of those in a mask; ``linear`` may vary by series."""
    low, high = batch.segments(cuts, among)
    sloped = np.full(batch.lengths.size, linear)[batch.row_of(low)]
    return Moments.of(batch, low, batch.fit(low, high, sloped))
