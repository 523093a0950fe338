"""A frame that is too large for one solve: its long waves on a coarse lattice, the rest by tiles.

The field is a short-ranged part plus a smooth remainder. The remainder is kriged once for the whole
frame, from the means of blocks. Given that, the short part depends on nearby cells alone, so tiles
agree where they meet, however large a gap is.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product

import numpy as np
from scipy import fft

from gmrfdask._errors import InputError
from gmrfdask.engine._blocks import Span
from gmrfdask.fields.multiscale._scales import ScaleSum
from gmrfdask.fields.multiscale._synthesis import spline_basis, spline_gain
from gmrfdask.gapfill.field._conditioning import FREE_OFFSET, Conditioning
from gmrfdask.linalg.kriging._local import Surroundings
from gmrfdask.linalg.kriging._solver import Convolver, Kriging

_BLOCKS = (4, 8, 16, 32, 64)
_MOST_BLOCKS = 2**20  # as many as the cells of a frame that is solved whole
_BORDER = 2  # blocks beyond the frame, for the splines
_HALO_SCALES = 6.4  # the short part's influence has died at this many of its scales
_WRAP_SCALES, _MOST_WRAP = 8, 1024
# The variance passes from the tile's to the coarse lattice's between these shares of the halo.
_HANDOVER = (0.375, 0.75)


@dataclass(frozen=True)
class Layout:
    """The sizes, in cells, by which a frame of this ``shape`` is cut up."""

    shape: tuple[int, int]
    block: int

    @classmethod
    def of(cls, shape: tuple[int, int]) -> Layout:
        for block in _BLOCKS:
            if math.prod(math.ceil(size / block) for size in shape) <= _MOST_BLOCKS:
                return cls(shape, block)
        raise InputError(
            f"A frame of {shape[0]:,} x {shape[1]:,} cells is over the limit of "
            f"{_MOST_BLOCKS * _BLOCKS[-1] ** 2:,} for filling. Cut it with --sel."
        )

    @property
    def halo(self) -> int:
        return max(64, 8 * self.block)

    @property
    def tile(self) -> int:
        return max(512, 2 * self.halo)

    def short_part(self, field: ScaleSum) -> ScaleSum:
        return field.within(self.halo / _HALO_SCALES)


def block_sums(values: np.ndarray, block: int) -> np.ndarray:
    """Add up the last two axes over blocks."""
    for axis in -2, -1:
        values = np.add.reduceat(values, np.arange(0, values.shape[axis], block), axis, float)
    return values


@dataclass(frozen=True)
class LongPart:
    """Spline coefficients from node ``first`` on: the long waves of each of several fields
    (field, y, x), and the conditional variance far from any observation."""

    layout: Layout
    waves: np.ndarray
    variance: np.ndarray | None
    first: tuple[int, int] = (-_BORDER, -_BORDER)

    def around(self, rows: Span, columns: Span, halo: int) -> LongPart:
        """Return what a tile needs."""
        block, cuts = self.layout.block, []
        for (start, stop), first in zip((rows, columns), self.first, strict=True):
            low, high = (start - halo) // block - _BORDER, (stop + halo) // block + _BORDER + 1
            cuts.append(slice(max(0, low - first), high - first))
        variance = None if self.variance is None else self.variance[*cuts].copy()
        corner = self.first[0] + cuts[0].start, self.first[1] + cuts[1].start
        return LongPart(self.layout, self.waves[:, *cuts].copy(), variance, corner)

    def interpolate(self, nodes: np.ndarray, origin: Span, shape: tuple[int, ...]) -> np.ndarray:
        for start, size, first in zip(origin, shape, self.first, strict=True):
            basis, lowest = spline_basis((start, start + size), self.layout.block)
            nodes = (basis @ nodes[lowest - first :][: basis.shape[1]]).T
        return nodes


def solve_long_part(
    field: ScaleSum, layout: Layout, counts: np.ndarray, sums: Sequence[np.ndarray], variance: bool
) -> LongPart:
    """Krige from the number of observed cells in each block, and their sum in each field."""
    counts = np.pad(counts, _BORDER)
    observed, cells = counts > 0, layout.block**2
    of_blocks, of_waves = _block_tables(field, layout, counts.shape)
    within = max(0.0, field.variance * (1 + FREE_OFFSET) - of_blocks[0, counts.shape[1] - 1])
    # The mean of a part of a block is off by more if that part is in one piece than if scattered.
    noise = within * np.maximum((1 - counts / cells) ** 2, 1 / np.maximum(counts, 1) - 1 / cells)
    kriging, spread_out, waves = Kriging(of_blocks, observed, noise), Convolver(of_waves), []
    for each in sums:
        means = np.pad(each, _BORDER) / np.maximum(counts, 1)
        offset = means[observed].mean()
        waves.append(offset + spread_out(kriging.solve(means - offset)))
    far = None
    if variance:
        far, gaps = np.full(counts.shape, within), np.flatnonzero(~observed)
        far.ravel()[gaps] += Surroundings(observed).krige(of_blocks, gaps, 0 * noise, noise)[1]
    return LongPart(layout, np.array(waves), far)


@lru_cache(maxsize=1)
def _block_tables(
    field: ScaleSum, layout: Layout, shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the covariance of block means, and theirs with the long part's coefficients."""
    block, smooth = layout.block, ScaleSum(field.scales, 0.0)
    wrap = min(_MOST_WRAP, math.ceil(_WRAP_SCALES * max(s.scale for s in field.scales) / block))
    torus = [fft.next_fast_len(n + max(n, wrap), real=True) for n in shape]
    wy, wx = 2 * np.pi * fft.fftfreq(torus[0])[:, None], 2 * np.pi * fft.rfftfreq(torus[1])

    def averaging(w: np.ndarray) -> np.ndarray:
        return np.sinc(w / (2 * np.pi)) / np.sinc(w / (2 * np.pi * block))

    of_blocks = np.full((len(wy), len(wx)), field.noise)
    for fy, fx in product(*([w - 2 * np.pi, w, w + 2 * np.pi] for w in (wy, wx))):
        of_blocks += (
            smooth.spectrum(fy / block, fx / block) * averaging(fy) ** 2 * averaging(fx) ** 2
        )
    short = layout.short_part(smooth)
    of_waves = smooth.spectrum(wy / block, wx / block) - short.spectrum(wy / block, wx / block)
    of_waves *= averaging(wy) * averaging(wx) / spline_gain(wy, wx)
    lags = np.ix_(np.arange(shape[0]), np.arange(1 - shape[1], shape[1]))
    first, second = (fft.irfft2(each, torus)[lags] / block**2 for each in (of_blocks, of_waves))
    return first + FREE_OFFSET * field.variance, second + FREE_OFFSET * field.variance


@lru_cache(maxsize=2)
def _short_table(short: ScaleSum, shape: tuple[int, ...]) -> np.ndarray:
    return short.table(shape)


class TileConditioning(Conditioning):
    """The same for a window at ``origin`` of a larger frame. It may have no observed cell."""

    def __init__(self, field: ScaleSum, observed: np.ndarray, origin: Span, long: LongPart) -> None:
        super().__init__(field, observed)
        self._origin, self._long = origin, long

    @cached_property
    def kriging(self) -> Kriging:
        layout = self._long.layout
        table = _short_table(layout.short_part(self.field), self.observed.shape)
        # Cut off sooner, the covariance of a smooth field would not be positive definite.
        return Kriging(table, self.observed, reach=5 * layout.halo)

    def _interpolated(self, nodes: np.ndarray) -> np.ndarray:
        return self._long.interpolate(nodes, self._origin, self.observed.shape)

    def mean(self, anomalies: np.ndarray, which: int = 0) -> np.ndarray:
        waves = self._interpolated(self._long.waves[which])
        return waves + self.kriging.mean(anomalies - waves) if self.observed.any() else waves

    def variance(self, cells: np.ndarray) -> np.ndarray:
        assert self._long.variance is not None
        variance = self._interpolated(self._long.variance).ravel()[cells]
        share = np.interp(self.distance(cells) / self._long.layout.halo, _HANDOVER, (1, 0))
        if (near := share > 0).any():
            variance[near] += share[near] * (super().variance(cells[near]) - variance[near])
        return variance

    def roughness(self, anomalies: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return super().roughness(anomalies - self._interpolated(self._long.waves[0]), cells)
