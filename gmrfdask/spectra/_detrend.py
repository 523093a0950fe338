"""Detrending and tapering one segment that may have gaps."""

import numpy as np

from gmrfdask._kernels import kernel, subkernel


# Reordering sums lets the loops use vector instructions; NaN keeps its meaning.
@kernel(fastmath={"reassoc", "nsz", "contract"})
def taper_segment(
    values: np.ndarray,
    corner: np.ndarray,
    tapers: tuple[np.ndarray, np.ndarray, np.ndarray],
    terms: int,
    out: np.ndarray,
) -> float:
    """Write to ``out`` the segment at ``corner``, less its trend, tapered, and 0 in its gaps.

    ``tapers`` holds the taper down, the taper across, and the columns' distances from the middle.
    ``terms`` is how many of 1, y and x the trend has. Returns the sum of the squared taper over
    the observed cells, of which there must be one at least.
    """
    down, across, xs = tapers
    rows, columns = out.shape
    frame, top, left = values[corner[0]], corner[1], corner[2]
    real = values.dtype.type
    whole_row = 0.0
    for j in range(columns):
        whole_row += np.float64(across[j]) * np.float64(across[j])

    # Measuring from an observed cell keeps precision, and makes a constant segment exactly zero.
    pivot = real(np.nan)
    n = sy = sx = syy = sxy = sxx = sv = svy = svx = energy = 0.0
    for i in range(rows):
        row, y = frame[top + i, left : left + columns], i - (rows - 1) / 2
        for j in range(columns if np.isnan(pivot) else 0):
            if not np.isnan(row[j]):
                pivot = row[j]
                break
        if np.isnan(pivot):
            continue
        v = vx = real(0)
        for j in range(columns):
            value = _less(row[j], pivot)
            v, vx = v + value, vx + value * xs[j]
        m, mx, mxx, squares = float(columns), 0.0, columns * (columns * columns - 1) / 12, whole_row
        if np.isnan(v):
            v = vx = cells = weights = real(0)
            for j in range(columns):
                seen = real(0) if np.isnan(row[j]) else real(1)
                value = real(0) if np.isnan(row[j]) else _less(row[j], pivot)
                v, vx = v + value, vx + value * xs[j]
                cells, weights = cells + seen, weights + seen * across[j] * across[j]
            m, mx, mxx, squares = float(cells), 0.0, 0.0, float(weights)
            for j in range(columns if terms == 3 else 0):
                x = 0.0 if np.isnan(row[j]) else np.float64(xs[j])
                mx, mxx = mx + x, mxx + x * x
        n, sy, sx, sv = n + m, sy + m * y, sx + mx, sv + v
        syy, sxy, sxx = syy + m * y * y, sxy + mx * y, sxx + mxx
        svy, svx, energy = svy + v * y, svx + vx, energy + squares * down[i] * down[i]

    slope_y = slope_x = 0.0
    if terms == 3:
        syy, sxy, sxx = syy - sy * sy / n, sxy - sy * sx / n, sxx - sx * sx / n
        svy, svx = svy - sv * sy / n, svx - sv * sx / n
        spread, determinant = syy + sxx, syy * sxx - sxy * sxy
        if determinant > 1e-12 * spread * spread:
            slope_y = (sxx * svy - sxy * svx) / determinant
            slope_x = (syy * svx - sxy * svy) / determinant
        elif n > 1:  # the observed cells lie on one line
            slope_y, slope_x = svy / spread, svx / spread
    intercept = (sv - slope_y * sy - slope_x * sx) / n if terms else -float(pivot)
    for i in range(rows):
        base = real(intercept + slope_y * (i - (rows - 1) / 2))
        row = frame[top + i, left : left + columns]
        _taper_row(row, pivot, base, real(slope_x), xs, down[i], across, out[i])
    return energy


# No reordering in these two: the pivot must come off first, or a large mean swamps the rest.
@subkernel(fastmath=False)
def _less(value: float, pivot: float) -> float:
    return value - pivot


@subkernel(fastmath=False)
def _taper_row(
    row: np.ndarray,
    pivot: float,
    base: float,
    slope: float,
    xs: np.ndarray,
    height: float,
    across: np.ndarray,
    out: np.ndarray,
) -> None:
    zero = out.dtype.type(0)
    for j in range(row.size):
        value = (row[j] - pivot - base - slope * xs[j]) * height * across[j]
        out[j] = zero if np.isnan(row[j]) else value
