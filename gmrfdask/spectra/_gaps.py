"""Undoing what gaps do to a spectrum.

Gaps remove pairs of cells, more at some lags than at others. Dividing each lag's sum of products
by the share of pairs left restores its expectation. But in a smooth field the edges of gaps spill
so much power that what remains after that is noise. The steps between neighbours have a far
flatter spectrum and spill far less, so there the spectrum is rebuilt from them instead.
"""

from collections import defaultdict

import numpy as np
from scipy import fft

from gmrfdask._kernels import kernel
from gmrfdask.spectra._windows import NO_ENERGY

# A lag at which gaps leave less than this share of a short lag's pairs is not restored in full.
_FEWEST_PAIRS = 0.1
# Steps are tried where the edges of gaps add this share to a segment's squared steps ...
_NOTABLE_EDGES = 0.1
# ... and used, beyond the first rings, where they leave less than this share of the power.
_CLEAR_GAIN = 0.7
_SMEARED_RINGS = 2
# Beyond this factor a correction is too uncertain to be trusted.
_LARGEST_CORRECTION = 5.0
_REMEMBERED_BYTES = 2**26


class Restorer:
    """Restores the pairs that a mask removes. It remembers masks, since coverage seldom moves."""

    def __init__(self, down: np.ndarray, across: np.ndarray) -> None:
        self.shape, self.taper = (len(down), len(across)), np.outer(down, across)
        pairs = (fft.ifft(np.abs(fft.fft(w)) ** 2).real / (w @ w) for w in (down, across))
        self._pairs = np.outer(*pairs)
        sines = np.sin(np.pi * fft.fftfreq(len(down))), np.sin(np.pi * fft.rfftfreq(len(across)))
        self.gain_of_steps = 4 * (sines[0][:, None] ** 2 + sines[1] ** 2)
        self._known: dict[bytes, np.ndarray] = {}

    def add_to(self, total: np.ndarray, power: np.ndarray, seen: np.ndarray) -> None:
        """Add to ``total``, by lag, what these segments' sums of products lost to their gaps."""
        alike = defaultdict(list)
        for k, mask in enumerate(seen):
            alike[np.packbits(mask).tobytes()].append(k)
        for key, members in alike.items():
            if (lost := self._known.get(key)) is None:
                lost = self._lost_over_kept(seen[members[0]])
                if len(self._known) * (lost.nbytes + 1024) < _REMEMBERED_BYTES:
                    self._known[key] = lost
            pooled = power[members].sum(axis=0)
            unit = pooled.max() or np.float64(1)  # keeps the power within single precision
            total += unit * (lost * fft.irfft2((pooled / unit).astype(lost.dtype), self.shape))

    def _lost_over_kept(self, seen: np.ndarray) -> np.ndarray:
        pairs = fft.irfft2(np.abs(fft.rfft2(seen * self.taper)) ** 2, self.shape)
        kept = pairs / (pairs[0, 0] * self._pairs)
        least = _FEWEST_PAIRS * max(float(kept[2:4, 2:4].mean()), 0.01)
        return 1 / np.maximum(kept, least) - 1


class GapSums:
    """What would be added to the summed periodograms of segments, if they had no gaps."""

    def __init__(self, restorer: Restorer) -> None:
        self._restorer = restorer
        # By lag: what restoring adds to rough segments, to smooth ones, and to the latter's steps.
        self._restored = np.zeros((3, *restorer.shape))
        # By frequency: the power of the smooth segments, and of their steps.
        self._power = np.zeros((2, *restorer.gain_of_steps.shape))

    def add(self, segments: np.ndarray, power: np.ndarray, energy: np.ndarray) -> None:
        """Add (k, y, x) segments as they were read, given their periodograms and tapers' energy."""
        restorer, seen = self._restorer, ~np.isnan(segments)
        steps, joined, left, within = _take_steps(segments, restorer.taper)
        with_edges = np.tensordot(power, restorer.gain_of_steps) / restorer.gain_of_steps.size
        smooth = (left > NO_ENERGY) & (with_edges * left > (1 + _NOTABLE_EDGES) * within * energy)
        restorer.add_to(self._restored[0], power[~smooth], seen[~smooth])
        if not smooth.any():
            return
        steps, joined, power = steps[:, smooth], joined[smooth], power[smooth]
        counts = np.count_nonzero(joined, axis=(1, 2), keepdims=True)
        steps -= steps.sum(axis=(2, 3), keepdims=True) / counts
        steps *= joined * restorer.taper
        of_steps = np.square(np.abs(fft.rfft2(steps)), dtype=float).sum(axis=0)
        of_steps *= (energy[smooth] / left[smooth])[:, None, None]
        self._power += power.sum(axis=0), of_steps.sum(axis=0)
        restorer.add_to(self._restored[1], power, seen[smooth])
        restorer.add_to(self._restored[2], of_steps, joined)

    def changes(self) -> np.ndarray:
        """Return what to add to the power to restore it, to take it from steps, and to do both."""
        of_rough, of_smooth, of_steps = fft.rfft2(self._restored).real
        gain = self._restorer.gain_of_steps
        undo = 1 / np.where(gain > 0, gain, np.inf)
        by_steps = self._power[1] * undo - self._power[0]
        return np.array([of_rough + of_smooth, by_steps, by_steps + of_rough + of_steps * undo])


@kernel(fastmath={"reassoc", "nsz"})
def _take_steps(
    segments: np.ndarray, taper: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the steps down and across, where both exist, and each segment's sums over those
    cells of the squared taper and of the squared tapered steps."""
    count, rows, columns = segments.shape
    steps = np.zeros((2, count, rows, columns), segments.dtype)
    joined = np.zeros((count, rows, columns), np.bool_)
    left, within = np.zeros(count), np.zeros(count)
    for k in range(count):
        for i in range(rows - 1):
            row, below, weights = segments[k, i], segments[k, i + 1], taper[i]
            downs, acrosses, both = steps[0, k, i], steps[1, k, i], joined[k, i]
            energy = squares = 0.0
            for j in range(columns - 1):
                down, across = below[j] - row[j], row[j + 1] - row[j]
                both[j] = not (np.isnan(down) or np.isnan(across))
                downs[j], acrosses[j] = (down, across) if both[j] else (downs[j], acrosses[j])
                weight = np.float64(weights[j]) ** 2 * both[j]
                energy += weight
                squares += weight * (np.float64(downs[j]) ** 2 + np.float64(acrosses[j]) ** 2)
            left[k], within[k] = left[k] + energy, within[k] + squares
    return steps, joined, left, within


def correct_rings(plain: np.ndarray, changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a radial spectrum corrected by ring means of ``changes``, and where to trust it."""
    restored, by_steps, both = plain + changes
    better = by_steps < _CLEAR_GAIN * plain
    better[:_SMEARED_RINGS] = False
    before, after = np.where(better, by_steps, plain), np.where(better, both, restored)
    return after, (before <= _LARGEST_CORRECTION * after) & (after <= _LARGEST_CORRECTION * before)
