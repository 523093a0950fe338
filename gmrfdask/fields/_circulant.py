"""Symmetric block-circulant matrices with circulant blocks, which the 2-D FFT diagonalises."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from gmrfdask._errors import InputError


class BlockCirculant:
    """The covariance or precision matrix of a stationary field on a torus.

    It is held as one row, and every operation costs ``N log N`` for ``N`` cells. The vectors it
    acts on are fields: arrays whose last two axes have the torus's shape. ``matrix @ x`` is the
    product.

    Parameters
    ----------
    base : array_like
        ``base[i, j]`` is the entry between two cells ``i`` rows and ``j`` columns apart, around
        the torus. It must equal ``base[-i, -j]``.

    Attributes
    ----------
    base : numpy.ndarray
        As given, and read-only.
    shape : tuple of int
        The shape of the torus.

    Examples
    --------
    >>> import numpy as np
    >>> import gmrfdask as gd
    >>> lags = np.fft.fftfreq(16, 1 / 16)  # 0, 1, ..., -2, -1
    >>> matrix = gd.BlockCirculant(gd.Exponential(2)(lags[:, None], lags))
    >>> x = np.random.default_rng(0).standard_normal((16, 16))
    >>> np.allclose(matrix @ matrix.solve(x), x), round(matrix.log_determinant(), 1)
    (True, -187.3)
    """

    def __init__(self, base: ArrayLike) -> None:
        base = np.array(base, dtype=float)
        if base.ndim != 2 or base.size == 0 or not np.isfinite(base).all():
            raise InputError("base must be a 2-D array of finite numbers, one for each lag.")
        if np.abs(base - opposite(base)).max() > 1e-10 * np.abs(base).max():
            raise InputError(
                "base[i, j] differs from base[-i, -j], so the matrix is not symmetric. Put lag "
                "zero at [0, 0]; numpy.fft.ifftshift does that for a centred array."
            )
        base.flags.writeable = False
        self.base = base
        self.shape: tuple[int, int] = (base.shape[0], base.shape[1])

    def __repr__(self) -> str:
        return f"BlockCirculant on a {self.shape[0]} x {self.shape[1]} torus"

    @property
    def eigenvalues(self) -> np.ndarray:
        """All eigenvalues, laid out like the frequencies of ``numpy.fft.fft2``."""
        half = self._half
        mirrored = half[-np.arange(self.shape[0]), 1 : (self.shape[1] + 1) // 2]
        return np.hstack([half, mirrored[:, ::-1]])

    def __matmul__(self, x: ArrayLike) -> np.ndarray:
        return fft.irfft2(self._transform(x) * self._half, self.shape)

    def solve(self, x: ArrayLike) -> np.ndarray:
        """Return the inverse matrix times the field or fields ``x``.

        Parameters
        ----------
        x : array_like
            Its last two axes have the torus's shape.

        Returns
        -------
        numpy.ndarray
        """
        return fft.irfft2(self._transform(x) * self._reciprocal(), self.shape)

    def inverse(self) -> BlockCirculant:
        """Return the inverse, which is block circulant too."""
        return from_half_spectrum(self._reciprocal(), self.shape)

    def log_determinant(self) -> float:
        """Return the logarithm of the determinant of a positive definite matrix."""
        if self._half.min() <= 0:
            raise InputError(
                f"The matrix has the eigenvalue {self._half.min():.3g}, so it is not positive "
                "definite and has no log-determinant. Add a nugget, or use a larger torus."
            )
        return float(np.log(self._half).sum(axis=0) @ multiplicity(self.shape[1]))

    def quadratic_form(self, x: ArrayLike) -> np.ndarray:
        """Return ``x' C x`` for each field in ``x``.

        Parameters
        ----------
        x : array_like
            Its last two axes have the torus's shape.

        Returns
        -------
        numpy.ndarray
        """
        power = np.abs(self._transform(x)) ** 2
        weights = multiplicity(self.shape[1]) / (self.shape[0] * self.shape[1])
        return (power * self._half).sum(axis=-2) @ weights

    @cached_property
    def _half(self) -> np.ndarray:
        """The eigenvalues at the frequencies of ``rfft2``."""
        return fft.rfft2(self.base).real.copy()

    def _transform(self, x: ArrayLike) -> np.ndarray:
        x = np.asarray(x, dtype=float)
        if x.shape[-2:] != self.shape:
            raise InputError(f"x has shape {x.shape}; its last two axes must be {self.shape}.")
        if not np.isfinite(x).all():
            raise InputError("x has missing or infinite cells; fill them first.")
        return fft.rfft2(x)

    def _reciprocal(self) -> np.ndarray:
        size = np.abs(self._half)
        if size.min() <= 4 * np.finfo(float).eps * size.max():
            raise InputError("The matrix is singular to rounding; add a nugget to base[0, 0].")
        return 1 / self._half


def from_half_spectrum(half: np.ndarray, shape: tuple[int, int]) -> BlockCirculant:
    """Return the matrix with these eigenvalues at the frequencies of ``rfft2``, kept exactly."""
    matrix = BlockCirculant.__new__(BlockCirculant)
    matrix.base, matrix.shape, matrix._half = fft.irfft2(half, shape), shape, half
    matrix.base.flags.writeable = False
    return matrix


def multiplicity(columns: int) -> np.ndarray:
    """Return how many columns of the full spectrum each column of ``rfft2`` stands for."""
    index = np.arange(columns // 2 + 1)
    return np.where((index == 0) | (2 * index == columns), 1.0, 2.0)


def opposite(base: np.ndarray) -> np.ndarray:
    """Return the array whose ``[i, j]`` is ``base[-i, -j]``."""
    return np.roll(base[::-1, ::-1], (1, 1), axis=(0, 1))


def torus_lags(length: int) -> np.ndarray:
    """Return the shortest signed lag from cell 0 to each cell of a circle: 0, 1, ..., -2, -1."""
    return (np.arange(length) + length // 2) % length - length // 2


def wrap_stencil(weights: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Return centred weights laid on a torus with lag zero at [0, 0]; overlaps add."""
    dy, dx = (np.arange(n) - n // 2 for n in weights.shape)
    base = np.zeros(shape)
    np.add.at(base, np.ix_(dy % shape[0], dx % shape[1]), weights)
    return base
