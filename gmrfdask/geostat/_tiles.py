"""What the debiased Whittle likelihood needs of the tiles of a window, as sums that add."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft

_LONGEST_RAMP = 6  # cells of a tile's rim; see tile_weights


def tile_weights(seen: np.ndarray) -> np.ndarray:
    """Return the taper on a tile's observed values, its steps down and its steps across.

    A step is filed under its first cell. Only the rim is tapered: that costs few cells, and
    stops the sharp edge from spilling the strong frequencies of a smooth field over the weak.
    """
    ramps = []
    for size in seen.shape:
        from_edge = np.minimum(np.arange(size), np.arange(size)[::-1]) + 1
        length = min(_LONGEST_RAMP, size // 12) + 1
        ramps.append(np.sin(np.pi / 2 * np.minimum(from_edge / length, 1)) ** 2)
    present = np.zeros((3, *seen.shape), bool)
    present[0] = seen
    present[1, :-1], present[2, :, :-1] = seen[1:] & seen[:-1], seen[:, 1:] & seen[:, :-1]
    return present * np.outer(*ramps)


@dataclass(frozen=True)
class TileSums:
    """Sums over tiles, at the frequencies of ``rfft2``.

    ``power`` holds the periodogram of the values less ``centre``, their cross-periodogram with the
    weights, and the periodograms of both kinds of step together. ``masks`` holds the periodograms
    of the three ``tile_weights``, padded to twice the tile's sides.
    """

    centre: float
    cells: float
    steps: float
    power: np.ndarray
    masks: np.ndarray

    def about(self, centre: float) -> TileSums:
        """Return the sums for values measured from another centre."""
        shift, weights = self.centre - centre, self.masks[0, ::2, ::2]
        power = self.power.copy()
        power[0] += shift * (2 * power[1] + shift * weights)
        power[1] += shift * weights
        return TileSums(centre, self.cells, self.steps, power, self.masks)

    def __add__(self, other: TileSums) -> TileSums:
        """Pool about the common mean, so that a large mean costs no precision."""
        cells = self.cells + other.cells
        centre = self.centre + (other.centre - self.centre) * other.cells / cells
        power = self.about(centre).power + other.about(centre).power
        return TileSums(centre, cells, self.steps + other.steps, power, self.masks + other.masks)


def sum_tiles(tiles: np.ndarray) -> TileSums:
    """Return the sums of (tile, y, x) values that all have the same cells missing."""
    seen = ~np.isnan(tiles[0])
    weights = tile_weights(seen)
    centre = float(tiles[:, seen].mean(dtype=float))
    values = np.where(seen, tiles.astype(float) - centre, 0)
    transform = fft.rfft2(values * weights[0])
    steps = [np.diff(values, axis=axis, append=0) * weights[axis] for axis in (1, 2)]
    power = [
        (np.abs(transform) ** 2).sum(axis=0),
        (transform.sum(axis=0) * fft.rfft2(weights[0]).conj()).real,
        (np.abs(fft.rfft2(steps)) ** 2).sum(axis=(0, 1)),
    ]
    masks = np.abs(fft.rfft2(weights, [2 * side for side in seen.shape])) ** 2
    cells, pairs = int(np.count_nonzero(seen)), int(np.count_nonzero(weights[1:]))
    return TileSums(
        centre, len(tiles) * cells, len(tiles) * pairs, np.array(power), len(tiles) * masks
    )
