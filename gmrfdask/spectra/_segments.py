"""Sums of the periodograms of tapered segments, and of the power that their gaps displace."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import fft

from gmrfdask._kernels import kernel, read_only
from gmrfdask.linalg._paired_fft import add_paired_power, suits_paired_fft, twiddles, unscramble
from gmrfdask.spectra._detrend import taper_segment
from gmrfdask.spectra._gaps import GapSums, MaskCorrection
from gmrfdask.spectra._windows import DETRENDS, NO_ENERGY, taper_weights

# One batch of segments and its transform should stay in the processor's last cache.
_BATCH_CELLS = 2**19

Tapers = tuple[np.ndarray, np.ndarray, np.ndarray]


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
    changes: np.ndarray | None  # those of GapSums; None if there were no gaps
    totals: np.ndarray  # squared taper over observed cells, segments, observed cells


@dataclass(frozen=True)
class Segmenter:
    """How each segment is treated."""

    shape: tuple[int, int]
    window: str
    detrend: str
    min_coverage: float
    _corrections: dict[np.dtype, MaskCorrection] = field(
        default_factory=dict, init=False, compare=False
    )

    def sums(self, values: np.ndarray, corners: np.ndarray) -> SegmentSums:
        """Add up the segments of C-ordered ``values`` whose first cells are at ``corners``.

        Each segment is worked on in the precision of the values, and the sums are in double.
        """
        (rows, columns), dtype = self.shape, values.dtype
        values = read_only(values)
        down, across, xs = (each.astype(dtype) for each in self._tapers)
        how = (down, across, xs), DETRENDS[self.detrend]
        fewest = max(1, math.ceil(self.min_coverage * rows * columns))
        cells = _observed_cells(values, corners, rows, columns)
        whole = corners[cells == rows * columns]
        gappy = np.flatnonzero((cells >= fewest) & (cells < rows * columns))
        size = max(2, _BATCH_CELLS // (rows * columns))

        power = np.zeros((rows, columns // 2 + 1))
        if suits_paired_fft(self.shape):
            scrambled = np.zeros((columns, rows))
            _sum_paired(
                values, whole, *how, twiddles(rows, dtype), twiddles(columns, dtype), scrambled
            )
            power += unscramble(scrambled)
        else:
            for first in range(0, len(whole), size):
                tapered, _ = _taper_each(values, whole[first : first + size], *how)
                power += np.square(np.abs(fft.rfft2(tapered)), dtype=float).sum(axis=0)
        full = np.square(down, dtype=float).sum() * np.square(across, dtype=float).sum()
        totals = len(whole) * np.array([full, 1, rows * columns])
        if not len(gappy):
            return SegmentSums(power, None, totals)

        gaps = GapSums(self._correction(down, across))
        for first in range(0, len(gappy), size):
            batch = gappy[first : first + size]
            tapered, energy = _taper_each(values, corners[batch], *how)
            if not (kept := energy > NO_ENERGY).all():
                batch, tapered, energy = batch[kept], tapered[kept], energy[kept]
            if len(batch):
                gaps.add(values, corners[batch], tapered, energy)
                totals += energy.sum(), len(batch), cells[batch].sum()
        of_gappy, changes = gaps.power_and_changes()
        return SegmentSums(power + of_gappy, changes, totals)

    def _correction(self, down: np.ndarray, across: np.ndarray) -> MaskCorrection:
        if down.dtype not in self._corrections:
            self._corrections[down.dtype] = MaskCorrection(down, across)
        return self._corrections[down.dtype]

    @cached_property
    def _tapers(self) -> Tapers:
        rows, columns = self.shape
        xs = np.arange(columns) - (columns - 1) / 2
        return taper_weights(self.window, rows), taper_weights(self.window, columns), xs


@kernel()
def _observed_cells(values: np.ndarray, corners: np.ndarray, rows: int, columns: int) -> np.ndarray:
    cells = np.zeros(len(corners), np.int64)
    for k in range(len(corners)):
        sample, top, left = corners[k]
        for i in range(rows):
            row, count = values[sample, top + i, left : left + columns], np.int32(0)
            for j in range(columns):
                count = np.int32(count + (row[j] == row[j]))
            cells[k] += count
    return cells


@kernel()
def _sum_paired(
    values: np.ndarray,
    corners: np.ndarray,
    tapers: Tapers,
    terms: int,
    down: np.ndarray,
    across: np.ndarray,
    power: np.ndarray,
) -> None:
    """Add up segments without gaps, two at a time."""
    columns, rows = power.shape
    pair = np.empty((2, rows, columns), values.dtype)
    turned = np.empty((2, columns, rows), values.dtype)
    for k in range(0, len(corners), 2):
        taper_segment(values, corners[k], tapers, terms, pair[0])
        if k + 1 < len(corners):
            taper_segment(values, corners[k + 1], tapers, terms, pair[1])
        else:
            pair[1].fill(0)
        add_paired_power(pair, turned, down, across, power)


@kernel()
def _taper_each(
    values: np.ndarray, corners: np.ndarray, tapers: Tapers, terms: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the tapered segments, and each one's squared taper over its observed cells."""
    tapered = np.empty((len(corners), len(tapers[0]), len(tapers[1])), values.dtype)
    energy = np.empty(len(corners))
    for k in range(len(corners)):
        energy[k] = taper_segment(values, corners[k], tapers, terms, tapered[k])
    return tapered, energy
