"""FFTs of many real segments whose sides are powers of two, without leaving numba.

They take under half the time of a library's, because only sums over segments are wanted: two
segments go through as one complex array, and the output is neither put in order nor pulled apart
until the end. Whole rows are combined at once, which suits vector instructions.
"""

import numpy as np

from gmrfdask._kernels import kernel, subkernel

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
    across, down = (bit_reversal(side) for side in power.shape)
    ky, kx = np.arange(len(down)), np.arange(len(across) // 2 + 1)
    # The cross terms of a pair have opposite signs at opposite frequencies.
    return (power[across[kx]][:, down] + power[across[-kx]][:, down[-ky]]).T / 2


def bit_reversal(length: int) -> np.ndarray:
    return np.arange(length).reshape([2] * (length.bit_length() - 1)).T.ravel()


@subkernel(fastmath={"contract"})
def add_paired_power(
    pair: np.ndarray, turned: np.ndarray, down: np.ndarray, across: np.ndarray, power: np.ndarray
) -> None:
    """Add the power of ``pair[0] + i pair[1]`` to ``power``: transposed, in bit-reversed order.

    ``pair`` is overwritten. ``turned`` is room for its transpose; ``down`` and ``across`` are
    the ``twiddles`` of the two sides.
    """
    _, rows, columns = pair.shape
    _transform(pair, turned, down, across)
    for i in range(columns):
        real, imaginary, total = turned[0, i], turned[1, i], power[i]
        for j in range(rows):
            a, b = np.float64(real[j]), np.float64(imaginary[j])
            total[j] += a * a + b * b


@subkernel()
def half_width(length: int) -> int:
    """Return room for the values from 0 to half this length, in whole vectors."""
    return length // 2 + _TILE


@kernel()
def paired_products(
    signals: np.ndarray,
    weights: np.ndarray,
    kinds: np.ndarray,
    power: np.ndarray,
    down: np.ndarray,
    across: np.ndarray,
    row_order: np.ndarray,
    column_order: np.ndarray,
) -> np.ndarray:
    """Return the circular sums of products of an even number of signals, which are used up.

    Powers and products are even, so half of each is enough, and two go back through as one complex
    array. The products come times 4 times the cells, with all lags down, in bit-reversed order,
    and ``half_width`` lags across. Each power is added, times its weight, to ``power[kind]``, which
    has all frequencies across and then those down up to half the side.
    """
    count, rows, columns = signals.shape
    turned = np.empty((2, columns, rows), signals.dtype)
    parted = np.zeros((2, columns, half_width(rows)), signals.dtype)
    products = np.empty((count, rows, half_width(columns)), signals.dtype)
    for k in range(0, count, 2):
        _transform(signals[k : k + 2], turned, down, across)
        for kx in range(columns):
            place, opposite = column_order[kx], column_order[-kx]
            _part_powers(turned, place, opposite, row_order, parted[0, kx], parted[1, kx])
            for part in range(2):
                weight = weights[k + part] / 4
                _add_row(power[kinds[k + part], kx], weight, parted[part, kx])
        _transform_columns(parted[0], parted[1], across)
        for part in range(2):
            _unfold(parted[part], column_order, products[k + part])
        _transform_columns(products[k], products[k + 1], down)
    return products


@subkernel(fastmath={"contract"})
def _part_powers(
    turned: np.ndarray,
    row: int,
    opposite: int,
    order: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
) -> None:
    """Write half a row of each signal's own power, times 4, from the transform of the two."""
    re, im = turned[0, row], turned[1, row]
    other_re, other_im = turned[0, opposite], turned[1, opposite]
    last = len(order) - 1
    for ky in range(len(order) // 2 + 1):
        j, back = np.uint64(order[ky]), np.uint64(order[np.uint64(-ky & last)])
        a, b, c, d = re[j], other_re[back], im[j], other_im[back]
        first[ky] = (a + b) * (a + b) + (c - d) * (c - d)
        second[ky] = (a - b) * (a - b) + (c + d) * (c + d)


@subkernel()
def _unfold(half: np.ndarray, order: np.ndarray, out: np.ndarray) -> None:
    """Transpose an even array, of which ``half`` has half the columns and ``out`` half the rows."""
    rows, width = out.shape
    for x in range(width):
        own, opposite = half[order[x % len(order)]], half[order[-x % len(order)]]
        for ky in range(rows // 2 + 1):
            out[ky, x] = own[ky]
        for ky in range(1, rows // 2):
            out[np.uint64(rows - ky), x] = opposite[ky]


@subkernel(fastmath={"contract"})
def _add_row(total: np.ndarray, weight: float, row: np.ndarray) -> None:
    for j in range(len(total)):
        total[j] += weight * row[j]


@kernel()
def _transform(pair: np.ndarray, turned: np.ndarray, down: np.ndarray, across: np.ndarray) -> None:
    _transform_columns(pair[0], pair[1], down)
    for part in range(2):
        _transpose(pair[part], turned[part])
    _transform_columns(turned[0], turned[1], across)


@subkernel()
def _transpose(source: np.ndarray, out: np.ndarray) -> None:
    rows, columns = source.shape
    for top in range(0, rows, _TILE):
        band = source[top : top + _TILE]
        for j in range(columns):
            piece = out[j, top : top + _TILE]
            for i in range(_TILE):
                piece[i] = band[i, j]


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
