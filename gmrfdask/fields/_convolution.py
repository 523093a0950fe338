"""Fields of any size: white noise fixed by position, convolved with the covariance's root."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from gmrfdask.fields._circulant import BlockCirculant, wrap_stencil
from gmrfdask.fields._embedding import Misfit, fade, fast_shape, misfit
from gmrfdask.fields._families import Covariance
from gmrfdask.fields._stationary import Plane, Shape, on_torus, wrap

RADII = (16, 32, 64, 128, 256, 512, 1024)
_NOISE_BLOCK = 128  # each block has its own random stream, so this fixes what a seed draws

# The generator of the block of noise in this row and column of blocks.
Streams = Callable[[int, int], np.random.Generator]


@dataclass(frozen=True, eq=False)
class Convolution:
    """A kernel whose autocorrelation is the covariance, up to ``misfit``."""

    kernel: np.ndarray
    shape: Shape
    misfit: Misfit

    @property
    def tile(self) -> Shape:
        """The shape of the pieces that are drawn at once."""
        side = max(1024, self.kernel.shape[0] - 1)
        return min(side, self.shape[0]), min(side, self.shape[1])

    def draw(
        self, streams: Streams, origin: Shape, shape: Shape, period: Shape | None
    ) -> np.ndarray:
        """Return the part of the field of this ``shape``, at most a tile, from ``origin`` on."""
        margin = self.kernel.shape[0] - 1
        cells = [start + np.arange(n + margin) for start, n in zip(origin, shape, strict=True)]
        if period is not None:
            cells = [index % n for index, n in zip(cells, period, strict=True)]
        spectrum = fft.rfft2(_white_noise(streams, *cells), self._padded)
        spectrum *= self._gain
        rows = fft.ifft(spectrum, axis=0, overwrite_x=True)[margin : margin + shape[0]]
        return fft.irfft(rows, self._padded[1])[:, margin : margin + shape[1]]

    @property
    def _padded(self) -> Shape:
        return fast_shape(*(n + self.kernel.shape[0] - 1 for n in self.tile))

    @cached_property
    def _gain(self) -> np.ndarray:
        return fft.rfft2(self.kernel, self._padded)


def square_root(plane: Plane, shape: Shape) -> Convolution:
    """Return the smallest kernel with a negligible misfit on a window, or else the largest."""
    for radius in RADII:
        # Twice the radius is as far as the kernel's autocorrelation reaches.
        far = np.abs(plane.at(np.array([2 * radius, 0]), np.array([0, 2 * radius]))).max()
        if far > 1e-6 * plane.variance and radius < RADII[-1]:
            continue
        found = _truncated_root(plane, shape, radius)
        if found.misfit.negligible:
            break
    return found


def _truncated_root(plane: Plane, shape: Shape, radius: int) -> Convolution:
    torus = (4 * radius, 4 * radius)
    wanted = wrap(plane, torus)
    if isinstance(plane.model, Covariance):
        # Smooth cuts, here and below, cost only the longest waves and spare the fine texture.
        lags = np.arange(torus[0])
        taper = fade(np.minimum(lags, torus[0] - lags) / radius - 1)
        source = BlockCirculant(wanted * taper * taper[:, None])
    else:
        source = on_torus(plane.model, torus)
    root = fft.irfft2(np.sqrt(np.maximum(source._half, 0)), torus)
    del source
    lags = np.arange(-radius, radius + 1)
    taper = fade(2 * np.abs(lags) / radius - 1)
    kernel = root[np.ix_(lags, lags)] * taper * taper[:, None]
    del root
    achieved = fft.irfft2(fft.rfft2(wrap_stencil(kernel, torus)).real ** 2, torus)
    return Convolution(kernel, shape, misfit(achieved, wanted, shape))


def _white_noise(streams: Streams, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return the noise at these rows and columns; a cell's value depends on nothing else."""
    noise = np.empty((rows.size, columns.size))
    column_runs = _runs(columns)
    for i, to_rows, from_rows in _runs(rows):
        for j, to_columns, from_columns in column_runs:
            block = streams(i, j).standard_normal((from_rows.stop, _NOISE_BLOCK))
            noise[to_rows, to_columns] = block[from_rows, from_columns]
    return noise


def _runs(cells: np.ndarray) -> list[tuple[int, slice, slice]]:
    """Split cells into consecutive runs within one block: (block, where in cells, where in it)."""
    block, within = np.divmod(cells, _NOISE_BLOCK)
    starts = np.flatnonzero(np.r_[True, np.diff(within) != 1])
    return [
        (int(block[a]), slice(a, b), slice(within[a], within[b - 1] + 1))
        for a, b in zip(starts, [*starts[1:], cells.size], strict=True)
    ]
