"""Constants and lines fitted to stretches of many series at once.

The observed values of all series lie end to end in one array. A *cut* is the index there of the
first value after a change, and cuts are kept sorted. Compiled loops visit the values; everything
else works on small tables with one entry a segment or a cut.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from gmrfdask._kernels import kernel, subkernel


class Fits(NamedTuple):
    """One entry a stretch: its least-squares line, and sums over the residuals of its fit."""

    mean: np.ndarray
    centre: np.ndarray  # the mean time
    slope: np.ndarray
    slope_gain: np.ndarray  # the sum of squares that the slope removes
    squares: np.ndarray
    cubes: np.ndarray
    fourths: np.ndarray
    ends: np.ndarray  # the squares of the first and the last residual
    lagged: np.ndarray  # products of successive residuals
    discounted: np.ndarray  # products with the past: the discounted sum of earlier residuals
    ties: np.ndarray  # values equal to the one before


@dataclass(frozen=True)
class Batch:
    """Series without their missing values. Series r is ``values[edges[r]:edges[r + 1]]``."""

    values: np.ndarray
    times: np.ndarray
    edges: np.ndarray
    places: np.ndarray | None  # of each value in the flattened rows, if any is missing
    width: int

    @classmethod
    def of(cls, rows: np.ndarray, times: np.ndarray) -> Self:
        missing, (count, width) = np.isnan(rows), rows.shape
        edges = width * np.arange(count + 1)
        if not missing.any():
            return cls(
                rows.ravel(), times if count == 1 else np.tile(times, count), edges, None, width
            )
        places = np.flatnonzero(~missing)
        edges = np.searchsorted(places, edges)
        return cls(rows.take(places), np.tile(times, count)[places], edges, places, width)

    @cached_property
    def lengths(self) -> np.ndarray:
        return self.edges[1:] - self.edges[:-1]

    @property
    def memory(self) -> float:
        """The mean age of the discounted past: the cube root that suits a long-run variance."""
        return self.width ** (1 / 3)

    def cuts_at(self, row: np.ndarray, position: np.ndarray) -> np.ndarray:
        places = row * self.width + position
        return places if self.places is None else np.searchsorted(self.places, places)

    def positions(self, indices: np.ndarray) -> np.ndarray:
        """Return where values stood in their rows, counting the missing ones."""
        return (indices if self.places is None else self.places[indices]) % self.width

    def row_of(self, indices: np.ndarray) -> np.ndarray:
        return self.edges.searchsorted(indices, "right") - 1

    def count(self, indices: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """Return, for each series, the number or the total weight of these indices in it."""
        return np.bincount(self.row_of(indices), weights, self.edges.size - 1)

    def neighbours(self, cuts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return where the segment before each cut starts, and where the one after it stops."""
        row = self.row_of(cuts)
        padded = np.concatenate([[0], cuts, self.edges[-1:]])
        return np.maximum(padded[:-2], self.edges[row]), np.minimum(padded[2:], self.edges[row + 1])

    def segments(
        self, cuts: np.ndarray, among: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the starts and stops of the segments of all series, or of those in a mask."""
        wanted = self.lengths > 0 if among is None else among & (self.lengths > 0)
        starts, stops = self.edges[:-1][wanted], self.edges[1:][wanted]
        if not cuts.size:
            return starts, stops
        cuts = cuts[wanted[self.row_of(cuts)]]
        return np.sort(np.concatenate([starts, cuts])), np.sort(np.concatenate([cuts, stops]))

    def fit(self, low: np.ndarray, high: np.ndarray, linear: np.ndarray | bool) -> Fits:
        """Fit a constant to each stretch ``low:high``, or a line where it is ``linear``."""
        sloped, discount = np.full(low.size, linear), 1 - 1 / self.memory
        table = np.empty((len(Fits._fields), low.size))
        _fit(self.values, self.times, low, high, sloped, discount, table)
        return Fits(*table)

    def fitted(self, cuts: np.ndarray, linear: np.ndarray) -> np.ndarray:
        """Return the fit, shaped like the rows. ``linear`` has one entry a series."""
        low, high = self.segments(cuts)
        sloped = linear[self.row_of(low)]
        fits = self.fit(low, high, sloped)
        mean, centre, slope = np.repeat(
            [fits.mean, fits.centre, fits.slope * sloped], high - low, 1
        )
        return self.as_rows(mean + slope * (self.times - centre))

    def as_rows(self, values: np.ndarray) -> np.ndarray:
        """Put one value for each of the batch's where that stood, among NaNs."""
        if self.places is None:
            return values.reshape(-1, self.width)
        rows = np.full(self.lengths.size * self.width, np.nan)
        rows[self.places] = values
        return rows.reshape(-1, self.width)

    def date_intervals(
        self, cuts: np.ndarray, linear: np.ndarray, poisson: bool, slack: np.ndarray
    ) -> np.ndarray:
        """Return the first and last place where each cut fits within ``slack`` of its own."""
        if not cuts.size:
            return np.empty((2, 0), np.int64)
        low, high = self.neighbours(cuts)
        gains, firsts = self.split_gains(low, high, linear, poisson)
        least = np.repeat(gains[firsts + cuts - low] - slack, high - low + 1)
        close = gains >= least
        close[firsts] = close[firsts + high - low] = False
        places = np.flatnonzero(close)
        ends = [places.searchsorted(firsts), places.searchsorted(firsts + high - low) - 1]
        return places[np.array(ends)] - firsts + low

    def likeliest_steps(
        self, cuts: np.ndarray, first: np.ndarray, last: np.ndarray, phi: np.ndarray
    ) -> np.ndarray:
        """Move steps, within these limits, to where AR(1) noise has the least innovations.

        Least squares ignores that a sudden jump is unlikely in such noise, and dates steps badly.
        """
        low, high = self.neighbours(cuts)
        before, after = (self.fit(*ends, False).mean for ends in [(low, cuts), (cuts, high)])
        first = np.maximum(first, (low + cuts) // 2 + 1)
        sizes = np.minimum(last, (cuts + high) // 2) - first + 1
        starts, which = np.cumsum(sizes) - sizes, np.repeat(np.arange(cuts.size), sizes)
        places = np.arange(which.size) + (first - starts)[which]
        phi, before, after = phi[which], before[which], after[which]
        shock = self.values[places] - phi * self.values[places - 1]
        old, new = (shock - (1 - phi) * before) ** 2, (shock - (1 - phi) * after) ** 2
        squares = np.cumsum(old - new) - old + (shock - after + phi * before) ** 2
        return places[np.lexsort((squares, which))[starts]]

    def split_gains(
        self, low: np.ndarray, high: np.ndarray, linear: np.ndarray | bool, poisson: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the gains of all splits of the stretches, end to end, and where each begins."""
        stops = np.cumsum(high - low + 1)
        gains, firsts = np.empty(stops[-1] if low.size else 0), stops - (high - low + 1)
        sloped = np.full(low.size, linear)
        _all_split_gains(self.values, self.times, low, high, sloped, poisson, firsts, gains)
        return gains, firsts


@kernel(error_model="numpy")
def _fit(
    values: np.ndarray,
    times: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    linear: np.ndarray,
    discount: float,
    table: np.ndarray,
) -> None:
    for j in range(low.size):
        y, t = values[low[j] : high[j]], times[low[j] : high[j]]
        # Sums about the first value keep a constant run exactly constant.
        sum_y = sum_t = sum_tt = sum_ty = 0.0
        ties = 0
        for i in range(1, y.size):
            dy, dt = y[i] - y[0], t[i] - t[0]
            sum_y, sum_t = sum_y + dy, sum_t + dt
            sum_tt, sum_ty = sum_tt + dt * dt, sum_ty + dt * dy
            ties += y[i] == y[i - 1]
        mean, centre = y[0] + sum_y / y.size, t[0] + sum_t / y.size
        sum_tt, sum_ty = sum_tt - sum_t * sum_t / y.size, sum_ty - sum_t * sum_y / y.size
        slope = sum_ty / sum_tt if sum_tt > 0 else 0.0
        used = slope if linear[j] else 0.0
        squares = cubes = fourths = lagged = discounted = last = past = 0.0
        for i in range(y.size):
            residual = y[i] - mean - used * (t[i] - centre)
            square = residual * residual
            squares, cubes = squares + square, cubes + square * residual
            fourths += square * square
            lagged, discounted = lagged + residual * last, discounted + residual * past
            last, past = residual, residual + discount * past
        first = y[0] - mean - used * (t[0] - centre)
        table[0, j], table[1, j], table[2, j], table[3, j] = mean, centre, slope, slope * sum_ty
        table[4, j], table[5, j], table[6, j] = squares, cubes, fourths
        table[7, j], table[8, j] = first * first + last * last, lagged
        table[9, j], table[10, j] = discounted, ties


@subkernel(error_model="numpy")
def write_split_gains(
    y: np.ndarray, t: np.ndarray, linear: bool, poisson: bool, gains: np.ndarray
) -> None:
    """Write the sum of squares, or deviance, removed by splitting after 0, 1, ... values.

    Each side is summed from its own end, so short sides of a long stretch keep their precision.
    """
    gains[y.size] = mean = 0.0
    for i in range(y.size):
        gains[i], mean = 0.0, mean + y[i]
    mean /= y.size
    for step in range(1, -2, -2):
        end = 0 if step > 0 else y.size - 1
        sum_y = sum_t = sum_tt = sum_ty = 0.0
        for count in range(1, y.size + 1):
            i = end + step * (count - 1)
            dy, dt, share = y[i] - mean, t[i] - t[end], 1 / count
            sum_y += dy
            gain = sum_y * sum_y * share
            if poisson:
                total = sum_y + count * mean
                gain = 2 * total * math.log(total * share / mean) if total > 0.5 else 0.0
            elif linear:
                sum_t, sum_tt, sum_ty = sum_t + dt, sum_tt + dt * dt, sum_ty + dt * dy
                scatter = sum_tt - sum_t * sum_t * share
                if scatter > 0:
                    product = sum_ty - sum_t * sum_y * share
                    gain += product * product / scatter
            gains[count if step > 0 else y.size - count] += gain
    unsplit = gains[0]
    for i in range(y.size + 1):
        gains[i] -= unsplit


@kernel()
def _all_split_gains(
    values: np.ndarray,
    times: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    linear: np.ndarray,
    poisson: bool,
    firsts: np.ndarray,
    gains: np.ndarray,
) -> None:
    for j in range(low.size):
        y, t = values[low[j] : high[j]], times[low[j] : high[j]]
        write_split_gains(y, t, linear[j], poisson, gains[firsts[j] :])


def unit_range(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return rows that run from 0 to 1, and the origin and the unit of each."""
    lowest = np.fmin.reduce(rows, axis=1)
    unit = np.fmax.reduce(rows, axis=1) - lowest
    unit[~(unit > 0)] = 1
    scaled = rows - lowest[:, None]
    scaled /= unit[:, None]
    return scaled, lowest, unit
