"""Undoing what gaps do to a spectrum.

Gaps remove pairs of cells, more at some lags than at others. Dividing each lag's sum of products
by the share of pairs left restores its expectation. But in a smooth field the edges of gaps spill
so much power that what remains after that is noise. The steps between neighbours have a far
flatter spectrum and spill far less, so there the spectrum is rebuilt from them instead.
"""

import numpy as np
from scipy import fft

from gmrfdask._kernels import kernel, subkernel
from gmrfdask.linalg._lag_products import normalise, products_for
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
_CACHE_BYTES = 2**26


# The kinds of signal whose sums are kept apart.
_ROUGH, _SMOOTH, _STEPS = range(3)


class MaskCorrection:
    """The share of pairs that a mask removes at each lag; cached, as coverage seldom moves."""

    def __init__(self, down: np.ndarray, across: np.ndarray) -> None:
        self.shape, self.taper = (len(down), len(across)), np.outer(down, across)
        self.products = products_for(self.shape, down.dtype)
        pairs = [fft.ifft(np.abs(fft.fft(w)) ** 2).real / (w @ w) for w in (down, across)]
        self._pairs = np.outer(pairs[0][self.products.rows], pairs[1][self.products.columns])
        self._short_lags = np.isin(self.products.rows, (2, 3))
        self._known: dict[bytes, np.ndarray] = {}

    def lost_over_kept(self, masks: np.ndarray) -> list[np.ndarray]:
        """Return for each mask and lag the pairs that it removes, over those that it leaves."""
        keys = list(map(bytes, np.packbits(masks.reshape(len(masks), -1), axis=1)))
        new = {key: k for k, key in enumerate(keys) if key not in self._known}
        found = dict(zip(new, self._measure(masks[list(new.values())]), strict=True)) if new else {}
        if len(self._known) * (self._pairs.nbytes + 1024) < _CACHE_BYTES:
            self._known.update(found)
        return [found[key] if key in found else self._known[key] for key in keys]

    def _measure(self, masks: np.ndarray) -> np.ndarray:
        signals = masks * self.taper
        weights, kinds = normalise(signals), np.zeros(len(masks), np.int64)
        unused = np.zeros((1, *self.products.power_shape))
        kept = self.products(signals, weights, kinds, unused) / self.products.factor / self._pairs
        short = kept[:, self._short_lags, 2:4].mean(axis=(1, 2), keepdims=True)
        return 1 / np.maximum(kept, _FEWEST_PAIRS * np.maximum(short, 0.01)) - 1


class GapSums:
    """The summed periodograms of segments with gaps, and what they would gain without them."""

    def __init__(self, correction: MaskCorrection) -> None:
        self._correction = correction
        # For each kind of signal: its power, and by lag what restoring adds.
        self._power = np.zeros((3, *correction.products.power_shape))
        self._restored = np.zeros(
            (3, len(correction.products.rows), len(correction.products.columns))
        )

    def add(
        self, values: np.ndarray, corners: np.ndarray, tapered: np.ndarray, energy: np.ndarray
    ) -> None:
        """Add the segments at ``corners``, given them ``tapered`` and their tapers' energy."""
        taper, squares = self._correction.taper, normalise(tapered)
        seen, left, within, with_edges = _roughness(values, corners, tapered, squares, taper)
        smooth = (left > NO_ENERGY) & (with_edges * left > (1 + _NOTABLE_EDGES) * within * energy)
        self._add(tapered, squares, np.where(smooth, _SMOOTH, _ROUGH), seen)
        if smooth.any():
            steps, joined = _tapered_steps(values, corners[smooth], taper)
            weights = np.repeat(energy[smooth] / left[smooth], 2) * normalise(steps)
            self._add(steps, weights, np.full(len(steps), _STEPS), joined)

    def _add(
        self, signals: np.ndarray, weights: np.ndarray, kinds: np.ndarray, masks: np.ndarray
    ) -> None:
        products = self._correction.products(signals, weights, kinds, self._power)
        for k, lost in enumerate(self._correction.lost_over_kept(masks)):
            _add_product(self._restored[kinds[k]], weights[k], products[k], lost)

    def power_and_changes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the power, and what to add to restore it, to take it from steps, and for both."""
        products, (rows, columns) = self._correction.products, self._correction.shape
        rough, smooth, steps = map(products.ordered, self._power)
        of_rough, of_smooth, of_steps = map(products.transform, self._restored)
        sines = np.sin(np.pi * fft.fftfreq(rows)), np.sin(np.pi * fft.rfftfreq(columns))
        gain = 4 * (sines[0][:, None] ** 2 + sines[1] ** 2)
        undo = 1 / np.where(gain > 0, gain, np.inf)
        by_steps = steps * undo - smooth
        changes = [of_rough + of_smooth, by_steps, by_steps + of_rough + of_steps * undo]
        return rough + smooth, np.array(changes)


@kernel(fastmath={"contract"})
def _add_product(total: np.ndarray, weight: float, first: np.ndarray, second: np.ndarray) -> None:
    into, one, other = total.ravel(), first.ravel(), second.ravel()
    for i in range(len(into)):
        into[i] += weight * (one[i] * other[i])


@kernel()
def _roughness(
    values: np.ndarray,
    corners: np.ndarray,
    unit: np.ndarray,
    squares: np.ndarray,
    taper: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return where segments are observed, and three sums of squares for each.

    ``unit`` holds them tapered, and divided by the root of ``squares``. The first two sums run over
    the cells with a step both down and across: of the taper, and of those steps, tapered and
    divided alike. The third is of the steps of ``unit``, the edges of gaps included.
    """
    count, rows, columns = unit.shape
    seen = np.empty(unit.shape, np.bool_)
    left, within, with_edges = np.zeros(count), np.zeros(count), np.zeros(count)
    for k in range(count):
        frame, top, start = values[corners[k, 0]], corners[k, 1], corners[k, 2]
        scale = unit.dtype.type(1 / np.sqrt(squares[k]) if squares[k] > 0 else 0)
        for i in range(rows):
            row, observed = frame[top + i, start : start + columns], seen[k, i]
            own, next_own = unit[k, i], unit[k, (i + 1) % rows]
            for j in range(columns):
                observed[j] = row[j] == row[j]
            edges = _squared_distance(own, next_own) + _squared_distance(own[1:], own)
            with_edges[k] += edges + (own[0] - own[-1]) * (own[0] - own[-1])
            if i < rows - 1:
                below = frame[top + i + 1, start : start + columns]
                energy, rough = _row_steps(row, row[1:], below, taper[i], scale)
                left[k], within[k] = left[k] + energy, within[k] + rough
    return seen, left, within, with_edges


@subkernel(fastmath={"reassoc", "nsz", "contract"})
def _row_steps(
    row: np.ndarray, right: np.ndarray, below: np.ndarray, taper: np.ndarray, scale: float
) -> tuple[float, float]:
    energy = rough = zero = taper.dtype.type(0)
    for j in range(len(right)):
        down, across = (below[j] - row[j]) * scale, (right[j] - row[j]) * scale
        steps, weight = down * down + across * across, taper[j] * taper[j]
        weight, steps = (weight, steps) if steps == steps else (zero, zero)
        energy, rough = energy + weight, rough + weight * steps
    return energy, rough


@subkernel(fastmath=True)
def _squared_distance(first: np.ndarray, second: np.ndarray) -> float:
    total = first.dtype.type(0)
    for j in range(len(first)):
        total += (first[j] - second[j]) * (first[j] - second[j])
    return total


@kernel(fastmath={"reassoc", "nsz"})
def _tapered_steps(
    values: np.ndarray, corners: np.ndarray, taper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each segment's steps down and then across, centred and tapered; and their masks.

    A step counts only where the other one exists too.
    """
    rows, columns = taper.shape
    steps = np.zeros((2 * len(corners), rows, columns), taper.dtype)
    joined, zero = np.zeros(steps.shape, np.bool_), taper.dtype.type(0)
    for k in range(len(steps)):
        sample, top, start = corners[k // 2]
        cells, total = 0, 0.0
        for i in range(rows - 1):
            row = values[sample, top + i, start : start + columns]
            below = values[sample, top + i + 1, start : start + columns]
            ends, out, both = row[1:] if k % 2 else below, steps[k, i], joined[k, i]
            for j in range(columns - 1):
                exists = (row[j] == row[j]) & (below[j] == below[j]) & (row[j + 1] == row[j + 1])
                both[j], out[j] = exists, ends[j] - row[j] if exists else zero
                cells, total = cells + exists, total + out[j]
        mean = taper.dtype.type(total / cells)
        for i in range(rows - 1):
            out, both, weights = steps[k, i], joined[k, i], taper[i]
            for j in range(columns - 1):
                out[j] = (out[j] - mean) * weights[j] if both[j] else zero
    return steps, joined


def correct_rings(plain: np.ndarray, changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a radial spectrum corrected by ring means of ``changes``, and where to trust it."""
    restored, by_steps, both = plain + changes
    better = by_steps < _CLEAR_GAIN * plain
    better[:_SMEARED_RINGS] = False
    before, after = np.where(better, by_steps, plain), np.where(better, both, restored)
    return after, (before <= _LARGEST_CORRECTION * after) & (after <= _LARGEST_CORRECTION * before)
