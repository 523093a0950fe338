"""The summed power of many real segments whose sides are powers of two, without leaving numba.

It takes half the time of a library FFT followed by squaring, because only the sum is wanted: two
segments go through as one complex array, and the output is neither put in order nor pulled apart
until the end. Whole rows are combined at once, which suits vector instructions.
"""

import numpy as np

from gmrfdask._kernels import kernel

_TILE = 8


def suits_paired_fft(shape: tuple[int, int]) -> bool:
    """Return whether segments of this shape can be transformed here."""
    return all(side >= _TILE and side.bit_count() == 1 for side in shape)


def twiddles(length: int, dtype: np.dtype) -> np.ndarray:
    """Return the real and the imaginary parts of ``exp(-2 pi i k / length)``."""
    turns = np.exp(-2j * np.pi * np.arange(length) / length)
    return np.array([turns.real, turns.imag], dtype)


def unscramble(power: np.ndarray) -> np.ndarray:
    """Turn the sum of ``add_paired_power`` into the segments' summed ``abs(rfft2) ** 2``."""
    across, down = (_bit_reversal(side) for side in power.shape)
    ky, kx = np.arange(len(down)), np.arange(len(across) // 2 + 1)
    # The cross terms of a pair have opposite signs at opposite frequencies.
    return (power[across[kx]][:, down] + power[across[-kx]][:, down[-ky]]).T / 2


def _bit_reversal(length: int) -> np.ndarray:
    return np.arange(length).reshape([2] * (length.bit_length() - 1)).T.ravel()


@kernel(fastmath={"contract"})
def add_paired_power(
    pair: np.ndarray, turned: np.ndarray, down: np.ndarray, across: np.ndarray, power: np.ndarray
) -> None:
    """Add the power of ``pair[0] + i pair[1]`` to ``power``: transposed, in bit-reversed order.

    ``pair`` is overwritten. ``turned`` is room for its transpose; ``down`` and ``across`` are
    the ``twiddles`` of the two sides.
    """
    _, rows, columns = pair.shape
    _transform_columns(pair[0], pair[1], down)
    for part in range(2):
        for top in range(0, rows, _TILE):
            band = pair[part, top : top + _TILE]
            for j in range(columns):
                out = turned[part, j, top : top + _TILE]
                for i in range(_TILE):
                    out[i] = band[i, j]
    _transform_columns(turned[0], turned[1], across)
    for i in range(columns):
        real, imaginary, total = turned[0, i], turned[1, i], power[i]
        for j in range(rows):
            total[j] += np.float64(real[j]) ** 2 + np.float64(imaginary[j]) ** 2


@kernel(fastmath={"contract"})
def _transform_columns(re: np.ndarray, im: np.ndarray, turns: np.ndarray) -> None:
    """Decimation in frequency, in place, two halvings at a time."""
    length, width = re.shape
    span = length
    while span >= 4:
        quarter, stride = span // 4, length // span
        for first in range(0, length, span):
            for k in range(quarter):
                c1, s1 = turns[0, k * stride], turns[1, k * stride]
                c2, s2 = turns[0, 2 * k * stride], turns[1, 2 * k * stride]
                c3, s3 = turns[0, 3 * k * stride], turns[1, 3 * k * stride]
                i = first + k
                ar, br, cr, dr = re[i], re[i + quarter], re[i + 2 * quarter], re[i + 3 * quarter]
                ai, bi, ci, di = im[i], im[i + quarter], im[i + 2 * quarter], im[i + 3 * quarter]
                for j in range(width):
                    pr, pi, mr, mi = ar[j] + cr[j], ai[j] + ci[j], ar[j] - cr[j], ai[j] - ci[j]
                    qr, qi, nr, ni = br[j] + dr[j], bi[j] + di[j], bi[j] - di[j], dr[j] - br[j]
                    ar[j], ai[j] = pr + qr, pi + qi
                    x, y = pr - qr, pi - qi
                    br[j], bi[j] = c2 * x - s2 * y, c2 * y + s2 * x
                    x, y = mr + nr, mi + ni
                    cr[j], ci[j] = c1 * x - s1 * y, c1 * y + s1 * x
                    x, y = mr - nr, mi - ni
                    dr[j], di[j] = c3 * x - s3 * y, c3 * y + s3 * x
        span = quarter
    for i in range(0, length if span == 2 else 0, 2):
        for part in (re, im):
            a, b = part[i], part[i + 1]
            for j in range(width):
                a[j], b[j] = a[j] + b[j], a[j] - b[j]
