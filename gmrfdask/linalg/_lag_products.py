"""The power of segments and their circular sums of products by lag, by the quicker of two FFTs."""

import numpy as np
from scipy import fft

from gmrfdask._kernels import kernel
from gmrfdask.linalg import _paired_fft


class LibraryProducts:
    """For segments of any shape.

    Products are even, so only about half are kept: those at the lags ``rows`` and ``columns``.
    They come multiplied by ``factor``.
    """

    def __init__(self, shape: tuple[int, int]) -> None:
        self.shape, self.power_shape = shape, (shape[0], shape[1] // 2 + 1)
        self.rows, self.columns = map(np.arange, self.power_shape)
        self.factor = 1

    def __call__(
        self, signals: np.ndarray, weights: np.ndarray, kinds: np.ndarray, power: np.ndarray
    ) -> np.ndarray:
        """Return the products of (k, y, x) signals, which are used up.

        Each one's power is added, times its weight, to that of its kind.
        """
        squares = np.square(np.abs(fft.rfft2(signals)))
        for kind in np.unique(kinds):
            power[kind] += np.tensordot(weights * (kinds == kind), squares, 1)
        return np.ascontiguousarray(fft.irfft2(squares, self.shape)[..., : squares.shape[-1]])

    def ordered(self, power: np.ndarray) -> np.ndarray:
        """Return one kind's power in the layout of ``rfft2``."""
        return power

    def transform(self, products: np.ndarray) -> np.ndarray:
        """Return the ``rfft2`` of some sums of products."""
        return fft.rfft2(_whole(products[self.rows], self.shape[1])).real / self.factor


class PairedProducts(LibraryProducts):
    """For sides that are powers of two."""

    def __init__(self, shape: tuple[int, int], dtype: np.dtype) -> None:
        self.shape, self.power_shape = shape, (shape[1], shape[0] // 2 + 1)
        self.rows, self._order = map(_paired_fft.bit_reversal, shape)
        self.columns = np.arange(_paired_fft.half_width(shape[1])) % shape[1]
        self.factor = 4 * shape[0] * shape[1]
        self._turns = tuple(_paired_fft.twiddles(side, dtype) for side in shape)

    def __call__(
        self, signals: np.ndarray, weights: np.ndarray, kinds: np.ndarray, power: np.ndarray
    ) -> np.ndarray:
        count = len(signals)
        if count % 2:
            signals = np.concatenate([signals, np.zeros_like(signals[:1])])
            weights, kinds = np.append(weights, 0.0), np.append(kinds, 0)
        tables = *self._turns, self.rows, self._order
        return _paired_fft.paired_products(signals, weights, kinds, power, *tables)[:count]

    def ordered(self, power: np.ndarray) -> np.ndarray:
        return _whole(power, self.shape[0])[: self.shape[1] // 2 + 1].T


def _whole(half: np.ndarray, columns: int) -> np.ndarray:
    """Return an even array, given its columns up to half the side."""
    mirrored = half[-np.arange(len(half)), (columns - 1) // 2 : 0 : -1]
    return np.hstack([half[:, : columns // 2 + 1], mirrored])


def products_for(shape: tuple[int, int], dtype: np.dtype) -> LibraryProducts:
    paired = _paired_fft.suits_paired_fft(shape)
    return PairedProducts(shape, dtype) if paired else LibraryProducts(shape)


@kernel(fastmath={"reassoc", "nsz"})
def normalise(signals: np.ndarray) -> np.ndarray:
    """Scale each signal to length 1, and return the squared lengths.

    Powers then fit single precision, and neither signal of a pair drowns the other.
    """
    squares = np.empty(len(signals))
    for k in range(len(signals)):
        signal, total = signals[k].ravel(), 0.0
        for i in range(len(signal)):
            total += np.float64(signal[i]) ** 2
        factor = 1 / np.sqrt(total) if total > 0 else 0.0
        for i in range(len(signal)):
            signal[i] *= factor
        squares[k] = total
    return squares
