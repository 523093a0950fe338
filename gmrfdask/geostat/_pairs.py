"""Sums over the pairs of observed cells at each lag: all that a variogram needs.

The sums are laid out as ``[dy, reach_x + dx]`` for ``dy`` from 0 to ``reach_y``. Each pair is
counted once, by its first cell in reading order, so the first row is empty up to ``dx = 0``.
"""

import numpy as np
from scipy import fft

from gmrfdask._kernels import kernel

# Frames are transformed a few at a time, so that a deep block needs no more memory than a flat one.
_CELLS_AT_ONCE = 2**19


def half_disc(max_lag: int, reach: tuple[int, int]) -> np.ndarray:
    """Return which entries of the layout are lags of at most ``max_lag``, rounded to a cell."""
    dy, dx = np.ogrid[: reach[0] + 1, -reach[1] : reach[1] + 1]
    return (dy * dy + dx * dx < (max_lag + 0.5) ** 2) & ((dy > 0) | (dx > 0))


def squared_differences(
    values: np.ndarray, core: tuple[int, int], wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the number of pairs and the sum of their squared differences, by FFT.

    ``values`` is (sample, y, x): a core of the given shape with ``reach_y`` more rows below it
    and ``reach_x`` more columns on each side. Pairs start in the core.
    """
    reach_y, reach_x = wanted.shape[0] - 1, wanted.shape[1] // 2
    size = (fft.next_fast_len(values.shape[1]), fft.next_fast_len(values.shape[2], real=True))
    inner = np.s_[:, : core[0], reach_x : reach_x + core[1]]
    spectra = np.zeros((2, size[0], size[1] // 2 + 1), complex)
    rounding = 0.0
    batch = max(1, _CELLS_AT_ONCE // (size[0] * size[1]))
    for first in range(0, len(values), batch):
        frames = values[first : first + batch]
        seen = ~np.isnan(frames)
        if not seen[inner].any():
            continue
        # Differences ignore a frame's mean, and removing it keeps the expansion below accurate.
        lowest = np.fmin.reduce(frames, axis=(1, 2), keepdims=True).astype(float)
        x = np.where(seen, frames - lowest, 0)
        x -= seen * (x.sum(axis=(1, 2)) / np.maximum(seen.sum(axis=(1, 2)), 1))[:, None, None]
        powers = seen.astype(float), x, x * x
        rounding += 1e-14 * powers[2].sum()
        ends = [fft.rfft2(power, size) for power in powers]
        for degree, power in enumerate(powers):
            start = fft.rfft2(power[inner], size).conj()
            if degree == 0:
                spectra[0] += (start * ends[0]).sum(axis=0)
            spectra[1] += (-2 if degree == 1 else 1) * (start * ends[2 - degree]).sum(axis=0)
    pairs, total = fft.irfft2(spectra, size)[:, : reach_y + 1, : 2 * reach_x + 1]
    pairs = np.rint(pairs).astype(np.int64) * wanted
    return pairs, np.where((pairs > 0) & (total > rounding), total, 0.0)


def root_differences(
    values: np.ndarray, core: tuple[int, int], wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the number of pairs and the sum of the square roots of their absolute differences."""
    pairs, total = np.zeros(wanted.shape, np.int64), np.zeros(wanted.shape)
    for frame in values:
        _add_roots(np.array(frame, dtype=float, order="C"), core[0], core[1], wanted, pairs, total)
    return pairs, total


# Reordering the sum lets the loop use vector square roots; NaN keeps its meaning.
@kernel(fastmath={"reassoc", "nsz"})
def _add_roots(
    frame: np.ndarray,
    rows: int,
    columns: int,
    wanted: np.ndarray,
    pairs: np.ndarray,
    total: np.ndarray,
) -> None:
    reach_x = wanted.shape[1] // 2
    for row in range(rows):
        left, right = reach_x, reach_x + columns
        while left < right and np.isnan(frame[row, left]):
            left += 1
        while left < right and np.isnan(frame[row, right - 1]):
            right -= 1
        starts = frame[row, left:right]
        for dy in range(wanted.shape[0] if left < right else 0):
            for k in range(wanted.shape[1]):
                if not wanted[dy, k]:
                    continue
                ends = frame[row + dy, left + k - reach_x : right + k - reach_x]
                count, roots = 0, 0.0
                for i in range(starts.size):
                    gap = abs(starts[i] - ends[i])
                    count += gap >= 0
                    roots += np.sqrt(gap if gap >= 0 else 0.0)
                pairs[dy, k] += count
                total[dy, k] += roots
