"""A multigrid Gibbs sampler for a Gaussian field on a torus with an interval for each cell.

Let Q be the circulant precision, and let the columns of P be copies of one bump on a regular
grid. The sampler moves the field W to W + P a. The heights a have the precision A = P'QP, which
is circulant on that grid. With alpha the largest eigenvalue of A and an auxiliary draw
y ~ N(0, alpha I - A), they are independent N((y - P'QW) / alpha, 1 / alpha) but for the bounds.
So each move is an exact Gibbs step that costs two FFTs.

The finest bump is one cell. Alone, it moves the field by the square root of the covariance's
smallest eigenvalue, which is next to nothing for a smooth family. B-splines 2, 4, 8, ...
cells apart move the long waves.
"""

from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np
from scipy import fft

from gmrfdask.clipped.em._truncated import move_bumps, move_cells

# Beyond this ratio of eigenvalues a cubic bump is itself too rough, and a quintic one is used.
_VERY_SMOOTH = 1e6


@dataclass(frozen=True)
class _Grid:
    """One grid: a bump, its Fourier transform on the torus, and the spacing of its copies."""

    spacing: tuple[int, int]
    bump: np.ndarray
    gain: np.ndarray
    rows: np.ndarray
    columns: np.ndarray


def _axis(size: int, spacing: int, order: int) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
    """Return the usable spacing, the B-spline, its transform and the cells under each copy."""
    while spacing > 1 and (size % spacing or order * spacing > size):
        spacing //= 2
    spline = reduce(np.convolve, [np.full(spacing, 1 / spacing)] * order)
    offsets = np.arange(len(spline)) - len(spline) // 2
    wrapped = np.zeros(size)
    wrapped[offsets] = spline
    return spacing, spline, fft.fft(wrapped).real, np.arange(0, size, spacing)[:, None] + offsets


@lru_cache(maxsize=4)
def _grids(shape: tuple[int, int], order: int) -> tuple[_Grid, ...]:
    """Return every coarse grid that fits on this torus, finest first."""
    grids: dict[tuple[int, int], _Grid] = {}
    for power in range(1, 8):
        down, tall, row_gain, rows = _axis(shape[0], 2**power, order)
        across, wide, column_gain, columns = _axis(shape[1], 2**power, order)
        if down * across > 1 and (down, across) not in grids:
            gain = np.outer(row_gain, column_gain[: shape[1] // 2 + 1])
            grids[down, across] = _Grid((down, across), np.outer(tall, wide), gain, rows, columns)
    return tuple(grids.values())


def _noise_amplitude(power: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return what to multiply complex normals by for a real field with this half spectrum."""
    amplitude = np.sqrt(np.maximum(power, 0) * (shape[0] * shape[1] / 2))
    # The inverse real FFT drops half of the variance of the columns that are their own mirror.
    amplitude[:, 0] *= np.sqrt(2)
    if shape[1] % 2 == 0:
        amplitude[:, -1] *= np.sqrt(2)
    return amplitude


def _noise(rng: np.random.Generator, amplitude: np.ndarray, tiles: int) -> np.ndarray:
    return amplitude * rng.standard_normal((tiles, *amplitude.shape, 2)).view(complex)[..., 0]


def free_draw(
    rng: np.random.Generator, eigenvalues: np.ndarray, shape: tuple[int, int], tiles: int
) -> np.ndarray:
    """Return unconstrained fields (tile, y, x) with the given half spectrum."""
    return fft.irfft2(_noise(rng, _noise_amplitude(eigenvalues, shape), tiles), shape)


class GibbsSampler:
    """The sweep for one covariance, given by its positive eigenvalues in ``rfft2`` layout.

    Coarser grids are added until one move renews the share ``pace`` of the longest wave. With a
    pace of 0 only single cells move.
    """

    def __init__(self, eigenvalues: np.ndarray, shape: tuple[int, int], pace: float = 0.15) -> None:
        self._shape = shape
        precision = 1 / eigenvalues
        alpha = precision.max()
        self._fine = precision / alpha, _noise_amplitude(alpha - precision, shape) / alpha, alpha
        self._coarse = []
        rate = precision.min() / alpha
        for grid in _grids(shape, 4 if rate * _VERY_SMOOTH > 1 else 6):
            if rate > pace:
                break
            down, across = grid.spacing
            weights = grid.gain * precision
            stencil = fft.irfft2(grid.gain * weights, shape)[::down, ::across]
            power = fft.rfft2(stencil).real
            alpha = power.max()
            amplitude = _noise_amplitude(alpha - power, stencil.shape) / alpha
            self._coarse.append((grid, weights / alpha, amplitude, alpha))
            rate = power[0, 0] / alpha

    def sweep(
        self, rng: np.random.Generator, field: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> None:
        """Update the fields (tile, y, x) in place, once on each grid from coarse to fine."""
        height, width = self._shape
        for grid, weights, amplitude, alpha in reversed(self._coarse):
            down, across = grid.spacing
            top, left = divmod(int(rng.random() * down * across), across)
            force = fft.irfft2(weights * fft.rfft2(field), self._shape)[:, top::down, left::across]
            pull = fft.irfft2(_noise(rng, amplitude, len(field)), force.shape[1:]) - force
            rows = ((grid.rows + top) % height).astype(np.uint32)
            columns = ((grid.columns + left) % width).astype(np.uint32)
            bumps = grid.bump, 1 / grid.bump, rows, columns
            move_bumps(rng, field, lower, upper, pull, alpha**-0.5, *bumps)
        self.sweep_cells(rng, field, lower, upper)

    def sweep_cells(
        self, rng: np.random.Generator, field: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> None:
        """Update the fields on the finest grid alone."""
        weights, amplitude, alpha = self._fine
        spectrum = _noise(rng, amplitude, len(field)) - weights * fft.rfft2(field)
        move_cells(rng, field, lower, upper, fft.irfft2(spectrum, self._shape), alpha**-0.5)


def warm_up(
    rng: np.random.Generator,
    eigenvalues: np.ndarray,
    field: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    sweeps: int,
) -> None:
    """Bring any starting fields within their bounds and near the target law, in place.

    Forcing a smooth field into the bounds leaves creases that would take long to iron out, so
    the sweeps begin under a nugget, which then fades.
    """
    np.clip(field, lower, upper, out=field)
    stages = max(1, sweeps // 4)
    variance = eigenvalues.mean()
    for nugget in np.geomspace(variance / 2, min(eigenvalues.min(), variance / 2) / 2, stages):
        sampler = GibbsSampler(eigenvalues + nugget, field.shape[1:])
        for _ in range(sweeps // stages):
            sampler.sweep(rng, field, lower, upper)
