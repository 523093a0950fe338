"""The GMRF on a torus whose covariance has given sums over the classes of its neighbourhood.

It has the largest likelihood if the sums are a sample's, and the least Kullback-Leibler divergence
if they are a covariance's. With b the precision's entries, c those sums and f the matching cosines,
both minimise b . c - mean over frequencies of log(b . f). That is convex, and infinite outside the
valid models, so Newton's method serves.
"""

from typing import NamedTuple

import numpy as np

from gmrfdask.fields._circulant import multiplicity
from gmrfdask.fields._validity import Terms

_NEWTON_STEPS = 500
_HALVINGS = 40


class TorusFit(NamedTuple):
    """The precision's entries, and the objective with its derivatives there."""

    entries: np.ndarray
    value: float
    gradient: np.ndarray
    hessian: np.ndarray
    decrement: float  # twice the fall that one more step promises


class TorusNewton:
    """The entries are the precision's diagonal, and then one for each parameter of ``terms``."""

    def __init__(self, terms: Terms, shape: tuple[int, int]) -> None:
        (rows, columns), (offsets, owners) = shape, terms
        reach = int(np.abs(offsets).max(initial=0))
        lags, points = np.arange(-2 * reach, 2 * reach + 1), np.vstack([[0, 0], offsets])
        # Opposite frequencies are alike, so half the rows do, most of them counted twice.
        self._shares = multiplicity(rows)[:, None] / (rows * columns)
        # So few lags are wanted that a product of matrices serves in place of an FFT.
        self._down = np.exp(2j * np.pi * np.outer(np.arange(rows // 2 + 1), lags) / rows)
        across = np.exp(2j * np.pi * np.outer(lags, np.arange(columns)) / columns)
        self._across = np.concatenate([across.real, across.imag])
        self._points = tuple((points + 2 * reach).T)
        self._pairs = [tuple((points[:, None] + s * points + 2 * reach).T) for s in (1, -1)]
        # Column j turns entry j into weights on cos(k . w) at the points.
        self._mixing = np.eye(owners.max(initial=-1) + 2)[np.append(0, owners + 1)]
        self._mixing[1:] *= 2

    def _eigenvalues(self, entries: np.ndarray) -> np.ndarray:
        table = np.zeros((self._down.shape[1],) * 2)
        table[self._points] = self._mixing[:, : len(entries)] @ entries
        partial = self._down @ table
        return np.asarray(np.hstack([partial.real, -partial.imag]) @ self._across)

    def _lag_means(self, values: np.ndarray) -> np.ndarray:
        """Average values times cos(k . w) over the frequencies, for each lag k."""
        cosine, sine = np.hsplit((self._shares * values) @ self._across.T, 2)
        return np.asarray(self._down.real.T @ cosine - self._down.imag.T @ sine)

    def fit(self, sums: np.ndarray, start: np.ndarray, tolerance: float) -> TorusFit:
        """Fit as many entries as there are ``sums``, until the decrement is below ``tolerance``.

        ``start`` holds the first entries of a valid precision.
        """
        entries, used = np.pad(start, (0, len(sums) - len(start))), self._mixing[:, : len(sums)]
        values, previous = self._eigenvalues(entries), np.inf
        for _ in range(_NEWTON_STEPS):
            inverse = 1 / values
            first, second = self._lag_means(inverse), self._lag_means(inverse**2)
            gradient = sums - first[self._points] @ used
            hessian = used.T @ (second[self._pairs[0]] + second[self._pairs[1]]) @ used / 2
            step = -np.linalg.lstsq(hessian, gradient, rcond=np.finfo(float).eps)[0]
            decrement = float(-gradient @ step)
            # So near the optimum, only rounding can keep the decrement from falling.
            if decrement < tolerance or previous <= decrement < 1e-10:
                break
            # The objective's change is known far better than the objective, whose terms cancel.
            change, previous = self._eigenvalues(step) * inverse, decrement
            least = change.min()
            for length in 0.5 ** np.arange(_HALVINGS):
                if length * least > -1 and length * (sums @ step) < self._mean(
                    np.log1p(length * change)
                ):
                    entries, values = entries + length * step, values * (1 + length * change)
                    break
            else:
                break
        value = float(sums @ entries) - self._mean(np.log(values))
        return TorusFit(entries, value, gradient, hessian, decrement)

    def _mean(self, values: np.ndarray) -> float:
        return float(values.sum(axis=1) @ self._shares[:, 0])
