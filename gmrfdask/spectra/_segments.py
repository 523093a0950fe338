"""Sums of the periodograms of tapered segments, and of the power that their gaps displace."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numba import njit
from scipy import fft

from gmrfdask.spectra._windows import DETRENDS, taper

# One batch of segments and its transform should stay in the processor's cache.
_BATCH_CELLS = 2**16
# A lag at which gaps leave less than this share of the pairs is not restored in full.
_FEWEST_PAIRS = 0.1


def segment_starts(first: int, stop: int, length: int, overlap: float) -> np.ndarray:
    """Return where segments start so that they cover a span, overlapping at least as asked.

    A span shorter than a segment gets one, which ends where the span does.
    """
    room = stop - first - length
    if room <= 0:
        return np.array([stop - length])
    step = max(1, length - round(overlap * length))
    return first + np.rint(np.linspace(0, room, math.ceil(room / step) + 1)).astype(np.int64)


@dataclass(frozen=True)
class SegmentSums:
    """Sums over segments, at the frequencies of ``rfft2``."""

    power: np.ndarray
    correction: np.ndarray | None  # add it to undo the gaps; None if there were none
    tally: np.ndarray  # squared taper over observed cells, segments, observed cells


@dataclass(frozen=True)
class Segmenter:
    """How each segment is treated."""

    shape: tuple[int, int]
    window: str
    detrend: str
    min_coverage: float

    @cached_property
    def tapers(self) -> tuple[np.ndarray, np.ndarray]:
        return taper(self.window, self.shape[0]), taper(self.window, self.shape[1])

    def sums(self, values: np.ndarray, corners: np.ndarray) -> SegmentSums:
        """Add up the segments of C-ordered ``values`` whose first cells are at ``corners``.

        The FFT has the precision of the values; trends and sums are in double precision.
        """
        rows, columns = self.shape
        values = values.view()
        values.flags.writeable = False  # so that the kernel is compiled for one kind of array
        size = min(len(corners), max(1, _BATCH_CELLS // (rows * columns)))
        tapered = np.empty((size, rows, columns), values.dtype)
        found, used = np.empty((size, 2)), np.empty(size, np.int64)
        power, tally = np.zeros((rows, columns // 2 + 1)), np.zeros(3)
        displaced = None
        fewest = max(1, math.ceil(self.min_coverage * rows * columns))
        for first in range(0, len(corners), size):
            batch = corners[first : first + size]
            count = _taper_segments(
                values, batch, *self.tapers, DETRENDS[self.detrend], fewest, tapered, found, used
            )
            if not count:
                continue
            transforms = fft.rfft2(tapered[:count])
            _add_power(transforms, power)
            energy, cells = found[:count].T
            tally += energy.sum(), count, cells.sum()
            if (gappy := np.flatnonzero(cells < rows * columns)).size:
                cuts = [values[s, y : y + rows, x : x + columns] for s, y, x in batch[used[gappy]]]
                change = self._restore_pairs(transforms[gappy], ~np.isnan(cuts))
                displaced = change if displaced is None else displaced + change
        return SegmentSums(power, None if displaced is None else fft.rfft2(displaced).real, tally)

    def _restore_pairs(self, transforms: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """Return what the summed autocovariances would gain if gaps had removed no pairs."""
        weights = np.outer(*self.tapers).astype(transforms.real.dtype)
        pairs = fft.irfft2(np.abs(fft.rfft2(seen * weights)) ** 2, self.shape)
        kept = pairs / pairs[:, :1, :1] / self._pairs_without_gaps
        products = fft.irfft2(np.abs(transforms).astype(float) ** 2, self.shape)
        return (products * (1 / np.maximum(kept, _FEWEST_PAIRS) - 1)).sum(axis=0)

    @cached_property
    def _pairs_without_gaps(self) -> np.ndarray:
        down, across = (fft.ifft(np.abs(fft.fft(w)) ** 2).real / (w @ w) for w in self.tapers)
        return np.outer(down, across)


# Reordering sums lets the loops use vector instructions; NaN keeps its meaning.
_FAST = {"reassoc", "nsz", "contract"}


@njit(nogil=True, cache=True, fastmath=_FAST)
def _taper_segments(
    values: np.ndarray,
    corners: np.ndarray,
    down: np.ndarray,
    across: np.ndarray,
    terms: int,
    fewest: int,
    tapered: np.ndarray,
    found: np.ndarray,
    used: np.ndarray,
) -> int:
    """Fill ``tapered`` with the usable segments, detrended and 0 in gaps; return their number.

    ``found`` gets each one's squared taper over its observed cells and their count, and ``used``
    its index in ``corners``.
    """
    rows, columns = down.size, across.size
    xs = np.arange(columns) - (columns - 1) / 2
    complete = float(columns), 0.0, (xs * xs).sum(), (across * across).sum()
    count = 0
    for k in range(len(corners)):
        frame, top, left = values[corners[k, 0]], corners[k, 1], corners[k, 2]
        # Measuring from an observed cell makes a constant segment exactly zero.
        pivot = np.nan
        n = sy = sx = syy = sxy = sxx = sv = svy = svx = energy = 0.0
        for i in range(rows):
            row, y = frame[top + i, left : left + columns], i - (rows - 1) / 2
            for j in range(columns if np.isnan(pivot) else 0):
                if not np.isnan(row[j]):
                    pivot = float(row[j])
                    break
            if np.isnan(pivot):
                continue
            v = vx = 0.0
            for j in range(columns):
                v += row[j] - pivot
                vx += (row[j] - pivot) * xs[j]
            m, mx, mxx, squares = complete
            if np.isnan(v):
                v = vx = m = mx = mxx = squares = 0.0
                for j in range(columns):
                    seen = 0.0 if np.isnan(row[j]) else 1.0
                    value = 0.0 if np.isnan(row[j]) else row[j] - pivot
                    v, vx = v + value, vx + value * xs[j]
                    m, mx, mxx = m + seen, mx + seen * xs[j], mxx + seen * xs[j] * xs[j]
                    squares += seen * across[j] * across[j]
            n, sy, sx, sv = n + m, sy + m * y, sx + mx, sv + v
            syy, sxy, sxx = syy + m * y * y, sxy + mx * y, sxx + mxx
            svy, svx, energy = svy + v * y, svx + vx, energy + squares * down[i] * down[i]
        if n < fewest or energy < 1e-20:
            continue

        slope_y = slope_x = 0.0
        if terms == 3:
            syy, sxy, sxx = syy - sy * sy / n, sxy - sy * sx / n, sxx - sx * sx / n
            svy, svx = svy - sv * sy / n, svx - sv * sx / n
            spread, determinant = syy + sxx, syy * sxx - sxy * sxy
            if determinant > 1e-12 * spread * spread:
                slope_y = (sxx * svy - sxy * svx) / determinant
                slope_x = (syy * svx - sxy * svy) / determinant
            elif spread > 0:  # the observed cells lie on one line
                slope_y, slope_x = svy / spread, svx / spread
        level = pivot + (sv - slope_y * sy - slope_x * sx) / n if terms else 0.0
        for i in range(rows):
            row, out = frame[top + i, left : left + columns], tapered[count, i]
            base, height = level + slope_y * (i - (rows - 1) / 2), down[i]
            for j in range(columns):
                value = (row[j] - base - slope_x * xs[j]) * height * across[j]
                out[j] = 0.0 if np.isnan(value) else value
        found[count, 0], found[count, 1], used[count] = energy, n, k
        count += 1
    return count


@njit(nogil=True, cache=True, fastmath=_FAST)
def _add_power(transforms: np.ndarray, power: np.ndarray) -> None:
    total = power.reshape(-1)
    for k in range(len(transforms)):
        flat = transforms[k].reshape(-1)
        for i in range(total.size):
            total[i] += np.float64(flat[i].real) ** 2 + np.float64(flat[i].imag) ** 2
