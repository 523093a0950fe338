"""Take covariates out of series, which are the rows of an array."""

import numpy as np
from scipy import linalg

# What is left below this share of a length is rounding error.
_ROUNDING = 1e-9


def orthonormal(columns: np.ndarray) -> np.ndarray:
    """Return orthonormal columns with the same span, whatever the columns' units."""
    lengths = np.linalg.norm(columns, axis=0)
    return linalg.orth(columns[:, lengths > 0] / lengths[lengths > 0], rcond=_ROUNDING)


def fitted(series: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Fit each series' observed values by least squares on orthonormal columns."""
    gaps = np.isnan(series)
    gappy = np.flatnonzero(gaps.any(axis=1))
    coefficients = (np.where(gaps, 0.0, series) if gappy.size else series) @ basis
    if basis.shape[1] == 1:
        observed = np.maximum(1 - gaps[gappy] @ basis**2, 1e-12)
        coefficients[gappy] /= observed
        return coefficients * basis.T
    # The ridge settles the mean of a batch in which a series has no value.
    identity = (1 + 1e-12) * np.eye(basis.shape[1])
    for row in gappy:
        absent = basis[gaps[row]]
        coefficients[row] = np.linalg.solve(identity - absent.T @ absent, coefficients[row])
    return coefficients @ basis.T


def residuals(series: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Return what the columns leave of each series: exactly 0 if they explain it all."""
    left = fitted(series, basis)
    np.subtract(series, left, out=left)
    left[deviations(left) < _ROUNDING * deviations(series)] *= 0.0
    return left


def deviations(series: np.ndarray) -> np.ndarray:
    """Return the root mean square of each series' observed values."""
    values, counts = without_gaps(series)
    return np.sqrt(np.vecdot(values, values) / np.maximum(counts, 1))


def without_gaps(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the series with 0 in their gaps, and how many values each has."""
    gaps = np.isnan(series)
    if not gaps.any():
        return series, np.full(len(series), series.shape[1])
    return np.where(gaps, 0.0, series), series.shape[1] - gaps.sum(axis=1)


def standardised(series: np.ndarray) -> np.ndarray:
    """Divide each series by its root mean square, if it has any."""
    size = deviations(series)
    return series / np.where(size > 0, size, 1.0)[:, None]


def without_span(series: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Return complete series in which k orthonormal columns have no part, k - 1 samples shorter.

    They have mean 0 and the inner products of the residuals. So they can be treated as a table of
    fewer samples, and the search is simulated with the degrees of freedom that are really left.
    """
    (reflectors, factors), _ = linalg.qr(basis, mode="raw")
    rotated, _, _ = linalg.lapack.dormqr("L", "T", reflectors, factors, series.T, 64 * len(series))
    free = rotated[basis.shape[1] :].T
    # One more reflection turns the axis that is added here into the constant.
    root, total = np.sqrt(free.shape[1] + 1), free.sum(axis=1, keepdims=True)
    return np.hstack([-total / root, free - total / (root * (root + 1))])
