"""Measure chance correlations on noise like the data's: the same series, some seasons apart.

Series whose dependence varies with the season are alike in ways that no filter removes, and so
correlate by chance more than independent Gaussian samples do. Shifting them against each other by
whole cycles keeps that, and breaks every real link.
"""

import numpy as np
from scipy import special

# Enough for the far tail of the correlations, in a fraction of a second.
MOST_CELLS, _MOST_SAMPLES, _MOST_SHIFTS = 2**19, 2048, 4
# The tail is read where each shift has this many pairs beyond it, which must be few of them all.
_BEYOND, _LARGEST_SHARE = 8, 0.01
_HARMLESS = 1.1  # about what chance gives


def null_inflation(series: np.ndarray, period: int, freedom: int) -> float:
    """Return how many times Gaussian noise's evidence unrelated series have; 1 if no more.

    The series are rows of mean 0, with so many degrees of ``freedom``.
    """
    cycles, pairs = min(series.shape[1], _MOST_SAMPLES) // period, len(series) * (len(series) - 1)
    # Real links can last from one cycle to the next, as El Nino's do.
    shifts = period * np.arange(2, cycles // 2 + 1)[-_MOST_SHIFTS:]
    if not shifts.size or _LARGEST_SHARE * pairs < _BEYOND:
        return 1.0
    freedom = round(freedom * cycles * period / series.shape[1])
    unit = series[:, : cycles * period].astype(np.float32)
    unit /= np.maximum(np.linalg.norm(unit, axis=1, keepdims=True), 1e-30)
    tails = []
    for shift in shifts:
        squares = np.square(unit @ np.roll(unit, shift, axis=1).T)
        np.fill_diagonal(squares, 0)
        tails.append(np.partition(squares, -_BEYOND, axis=None)[-_BEYOND])
    gaussian = special.betaincinv((freedom - 1) / 2, 0.5, _BEYOND / pairs)
    inflation = float(np.log1p(-min(np.median(tails), 0.999)) / np.log(gaussian))
    return round(inflation, 2) if inflation > _HARMLESS else 1.0
