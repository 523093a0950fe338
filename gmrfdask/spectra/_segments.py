"""Sums of the periodograms of tapered segments, and of the power that their gaps displace."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import fft

from gmrfdask._kernels import kernel, read_only
from gmrfdask.spectra._detrend import taper_segment
from gmrfdask.spectra._gaps import GapSums, Restorer
from gmrfdask.spectra._paired_fft import add_paired_power, suits_paired_fft, twiddles, unscramble
from gmrfdask.spectra._windows import DETRENDS, NO_ENERGY, taper

# One batch of segments and its transform should stay in the processor's cache.
_BATCH_CELLS = 2**16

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
    tally: np.ndarray  # squared taper over observed cells, segments, observed cells


@dataclass(frozen=True)
class Segmenter:
    """How each segment is treated."""

    shape: tuple[int, int]
    window: str
    detrend: str
    min_coverage: float
    _restorers: dict[np.dtype, Restorer] = field(default_factory=dict, init=False, compare=False)

    def sums(self, values: np.ndarray, corners: np.ndarray) -> SegmentSums:
        """Add up the segments of C-ordered ``values`` whose first cells are at ``corners``.

        Each segment is worked on in the precision of the values, and the sums are in double.
        """
        (rows, columns), dtype = self.shape, values.dtype
        values = read_only(values)
        down, across, xs = (each.astype(dtype) for each in self._tapers)
        how = (down, across, xs), DETRENDS[self.detrend]
        fewest = max(1, math.ceil(self.min_coverage * rows * columns))
        found = np.zeros((len(corners), 2))

        def usable(energy: np.ndarray, cells: np.ndarray) -> np.ndarray:
            return (cells >= fewest) & (energy > NO_ENERGY)

        power, left = np.zeros((rows, columns // 2 + 1)), np.arange(len(corners))
        if suits_paired_fft(self.shape):
            scrambled = np.zeros((columns, rows))
            turns = twiddles(rows, dtype), twiddles(columns, dtype)
            _sum_complete(values, corners, *how, turns, scrambled, found)
            power += unscramble(scrambled)
            left = np.flatnonzero(usable(*found.T) & (found[:, 1] < rows * columns))

        gaps, size = None, max(1, _BATCH_CELLS // (rows * columns))
        for batch in (left[first : first + size] for first in range(0, len(left), size)):
            tapered = np.empty((len(batch), rows, columns), dtype)
            found[batch] = _taper_each(values, corners[batch], *how, tapered)
            kept = usable(*found[batch].T)
            transforms, batch = fft.rfft2(tapered if kept.all() else tapered[kept]), batch[kept]
            squares = np.square(np.abs(transforms), dtype=float)
            power += squares.sum(axis=0)
            if (gappy := found[batch, 1] < rows * columns).any():
                cuts = [
                    values[s, y : y + rows, x : x + columns] for s, y, x in corners[batch[gappy]]
                ]
                gaps = gaps or GapSums(self._restorer(down, across))
                gaps.add(np.array(cuts), squares[gappy], found[batch[gappy], 0])
        energy, cells = found[usable(*found.T)].T
        tally = np.array([energy.sum(), len(cells), cells.sum()])
        return SegmentSums(power, None if gaps is None else gaps.changes(), tally)

    def _restorer(self, down: np.ndarray, across: np.ndarray) -> Restorer:
        if down.dtype not in self._restorers:
            self._restorers[down.dtype] = Restorer(down, across)
        return self._restorers[down.dtype]

    @cached_property
    def _tapers(self) -> Tapers:
        rows, columns = self.shape
        xs = np.arange(columns) - (columns - 1) / 2
        return taper(self.window, rows), taper(self.window, columns), xs


@kernel()
def _sum_complete(
    values: np.ndarray,
    corners: np.ndarray,
    tapers: Tapers,
    terms: int,
    turns: tuple[np.ndarray, np.ndarray],
    power: np.ndarray,
    found: np.ndarray,
) -> None:
    """Add up the segments without gaps, and note in ``found`` what is observed of every one."""
    columns, rows = power.shape
    pair = np.empty((2, rows, columns), values.dtype)
    turned = np.empty((2, columns, rows), values.dtype)
    waiting = 0
    for k in range(len(corners)):
        found[k, 0], found[k, 1] = taper_segment(values, corners[k], tapers, terms, pair[waiting])
        waiting += found[k, 1] == rows * columns
        if waiting == 1 and k == len(corners) - 1:
            pair[1].fill(0)
            waiting = 2
        if waiting == 2:
            add_paired_power(pair, turned, turns[0], turns[1], power)
            waiting = 0


@kernel()
def _taper_each(
    values: np.ndarray, corners: np.ndarray, tapers: Tapers, terms: int, tapered: np.ndarray
) -> np.ndarray:
    found = np.empty((len(corners), 2))
    for k in range(len(corners)):
        found[k, 0], found[k, 1] = taper_segment(values, corners[k], tapers, terms, tapered[k])
    return found
