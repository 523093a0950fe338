"""GMRFs of the SPDE kind (Lindgren, Rue and Lindström, 2011), and sums of them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft

from gmrfdask.results._base import Storable

# Columns wrap round this many scales beyond the last lag, where the correlation is below 1e-4.
WRAP_SCALES = 14.0
_LOG_ROUNDING = -37.0
DIRECTIONS = {
    "along rows": (0, 1),
    "along columns": (1, 0),
    "diagonal": (1, 1),
    "antidiagonal": (1, -1),
}


@dataclass(frozen=True)
class ScaleGMRF(Storable):
    """A stationary GMRF on the unbounded lattice, with a precision proportional to (1 + L)^power.

    L is a nine-point Laplacian, stretched by ``scale`` along ``angle`` (degrees from rising
    columns towards rising rows) and by ``scale / anisotropy`` across it. ``corners``, below 1,
    moves its weight from the four nearest cells to the diagonal ones. At long scales the field
    tends to a Matérn field of smoothness ``power - 1``.
    """

    variance: float
    scale: float
    power: int = 2
    anisotropy: float = 1.0
    angle: float = 0.0
    corners: float = 0.0

    @property
    def _stretch(self) -> tuple[float, float, float]:
        """The yy, xx and xy entries of the Laplacian's tensor."""
        along, across = self.scale**2, (self.scale / self.anisotropy) ** 2
        sine, cosine = math.sin(math.radians(self.angle)), math.cos(math.radians(self.angle))
        return (
            along * sine**2 + across * cosine**2,
            along * cosine**2 + across * sine**2,
            (along - across) * sine * cosine,
        )

    def _row_terms(self, wx: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return a, b, c such that 1 + L = a + b (1 - cos wy) + c sin wy."""
        yy, xx, xy = self._stretch
        bend = np.sin(wx / 2) ** 2
        return 1 + 4 * xx * bend, 2 * (yy - self.corners * (xx + yy) * bend), 2 * xy * np.sin(wx)

    def _transformed_rows(self, period: int) -> tuple[np.ndarray, np.ndarray]:
        """Integrate over wy exactly: row y of the covariance has the transform
        polynomial(y) * exp(y * rate). Return the coefficients and the rates."""
        a, b, c = self._row_terms(2 * np.pi * fft.rfftfreq(period))
        root, centre = np.sqrt(a * (a + 2 * b) - c**2), a + b
        rate = np.log((b - 1j * c) / (centre + root) + 1e-300)
        ratio, one = centre / root, np.ones_like(root)
        terms = {1: [one], 2: [ratio, one], 3: [(3 * ratio**2 - 1) / 2, 1.5 * ratio, one / 2]}
        return np.array(terms[self.power]) / root**self.power, rate

    @cached_property
    def _gain(self) -> float:
        """The variance over the mean of (1 + L)^-power."""
        period = 2 * math.ceil(WRAP_SCALES * self.scale + 8)
        return self.variance / fft.irfft(self._transformed_rows(period)[0][0], period)[0]

    def spectrum(self, wy: np.ndarray, wx: np.ndarray) -> np.ndarray:
        """Return the spectrum, whose mean is the variance, at these radians a cell."""
        a, b, c = self._row_terms(wx)
        return self._gain / (a + 2 * b * np.sin(wy / 2) ** 2 + c * np.sin(wy)) ** self.power

    def period(self, columns: int, scales: float = WRAP_SCALES) -> int:
        """Return the length of a transform along rows that serves lags below ``columns``."""
        reach = math.ceil(scales * self.scale) + 48
        return fft.next_fast_len(reach + min(columns, reach) + min(columns, reach) // 2, real=True)

    def add_to(self, table: np.ndarray, dy: np.ndarray, period: int | None = None) -> None:
        """Add the covariance to a table of these rising dy, from 0, and of dx centred on 0."""
        rows, middle = len(table), table.shape[1] // 2
        period = period or self.period(middle + 1)
        terms, rate = self._transformed_rows(period)
        half = min(middle, (period - 1) // 2)
        start = 0
        # Short waves die out within a few rows, so later rows need ever fewer of them.
        while (
            start < rows and (alive := np.flatnonzero(dy[start] * rate.real > _LOG_ROUNDING)).size
        ):
            stop, kept = min(rows, 2 * start + 4), slice(alive[-1] + 1)
            y = dy[start:stop, None]
            polynomial = y ** np.arange(len(terms)) @ (self._gain * terms[:, kept])
            values = fft.irfft(polynomial * np.exp(y * rate[kept]), period)
            table[start:stop, middle : middle + half + 1] += values[:, : half + 1]
            table[start:stop, middle - half : middle] += values[:, period - half :]
            start = stop

    def within(self, scale: float) -> ScaleGMRF:
        """Return a field with the same short waves, a lower spectrum, and at most this scale."""
        if self.scale <= scale:
            return self
        short = replace(self, scale=scale)
        gain = self._gain * (scale / self.scale) ** (2 * self.power)
        return replace(short, variance=self.variance * gain / short._gain)


@dataclass(frozen=True)
class ScaleSum:
    """Independent GMRFs plus white noise of variance ``noise``."""

    scales: tuple[ScaleGMRF, ...]
    noise: float

    @property
    def variance(self) -> float:
        return self.noise + sum(each.variance for each in self.scales)

    def spectrum(self, wy: np.ndarray, wx: np.ndarray) -> np.ndarray:
        return self.noise + np.sum([each.spectrum(wy, wx) for each in self.scales], axis=0)

    def table(self, shape: tuple[int, ...]) -> np.ndarray:
        """Return the covariance at the lags within a frame, as [dy, columns - 1 + dx], dy >= 0."""
        table = np.zeros((shape[0], 2 * shape[1] - 1))
        for each in self.scales:
            each.add_to(table, np.arange(shape[0]))
        table[0, shape[1] - 1] += self.noise
        return table

    def variance_of_mean(self, shape: tuple[int, ...]) -> float:
        """Return the variance of the mean of a frame."""
        rows, columns = shape
        down = np.where(np.arange(rows) > 0, 2, 1) * (rows - np.arange(rows))
        across = columns - np.abs(np.arange(1 - columns, columns))
        return float(down @ self.table(shape) @ across) / (rows * columns) ** 2

    def within(self, scale: float) -> ScaleSum:
        """Return the part of the field that reaches no farther than this scale."""
        return ScaleSum(tuple(each.within(scale) for each in self.scales), self.noise)
