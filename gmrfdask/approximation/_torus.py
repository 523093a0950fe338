"""A stationary GMRF fitted to a covariance on a torus, where the FFT diagonalises both."""

import math

import numpy as np
from scipy import fft, linalg, optimize

from gmrfdask._errors import InputError, WarningLog
from gmrfdask.approximation._neighbours import with_centre
from gmrfdask.fields._circulant import BlockCirculant, multiplicity, torus_lags
from gmrfdask.fields._loss import conditional_variance
from gmrfdask.fields._validity import MARGIN, Terms, minimise_valid
from gmrfdask.fields.fitting._torus import TorusNewton

_MOST_JACOBIAN_ENTRIES = 2**24  # 128 MiB


class TorusProblem:
    """The parameters are the precision's entries: the diagonal, then one for each tied class."""

    def __init__(self, target: BlockCirculant, terms: Terms) -> None:
        self.target, self.terms, self.shape = target, terms, target.shape
        self.spectrum = target._half
        self.best_variance = conditional_variance(target)
        self._offsets, self._classes = with_centre(terms)
        self._members = np.eye(self._classes.max() + 1)[self._classes]

    def symbol(self, entries: np.ndarray) -> np.ndarray:
        """Return the precision's eigenvalues, at the frequencies of ``rfft2``."""
        base = np.zeros(self.shape)
        base[tuple(self._offsets.T)] = entries[self._classes]
        return fft.rfft2(base).real

    def measures(self, entries: np.ndarray) -> dict[str, float]:
        """Return zeta, the excess of c and the Kullback-Leibler divergence of a valid fit."""
        zeta = self.zeta(entries)
        excess = self.symbol(entries) * self.spectrum - 1
        kl = self._mean(excess - np.log1p(excess)) / 2 * math.prod(self.shape)
        return {"zeta": zeta, "c": zeta * self.best_variance, "kl": kl}

    def zeta(self, entries: np.ndarray) -> float:
        """Return the excess error in predicting a cell, over the least possible error."""
        gap = self.symbol(entries) / entries[0] - self.best_variance / self.spectrum
        return self._mean(gap**2 * self.spectrum) / self.best_variance

    def least_squares(self, alpha: float | None) -> tuple[np.ndarray, np.ndarray, bool]:
        """Return the valid CMLS fit, the unconstrained one, and whether they differ.

        Both get the target's conditional variance.
        """
        lags = (self._offsets[:, None] - self._offsets) % self.shape
        gram = self._members.T @ self.target.base[lags[..., 0], lags[..., 1]] @ self._members
        square, moment = gram[1:, 1:], gram[1:, 0]
        floor = MARGIN if alpha is None else alpha * self.best_variance
        if floor >= 1:
            raise InputError(
                f"alpha is {alpha:g}, but the precision's eigenvalues average "
                f"{1 / self.best_variance:.4g}; use a smaller alpha."
            )
        # Scaling the weights moves the solver's fixed margin to the floor.
        shrink = (1 - floor) / (1 - MARGIN)
        weights, binds = minimise_valid(square, moment / shrink, self.terms, self.shape)
        valid, free = shrink * weights, linalg.lstsq(square, moment)[0]
        return np.r_[1, -valid] / self.best_variance, np.r_[1, -free] / self.best_variance, binds

    def kullback_leibler(self, warnings: WarningLog) -> np.ndarray:
        """Return the fit whose covariance equals the target's on the neighbourhood's classes."""
        wanted = self.target.base[tuple(self._offsets.T)] @ self._members
        found = TorusNewton(self.terms, self.shape).fit(wanted, 1 / wanted[:1], 1e-20)
        if np.abs(found.gradient).max() > 2e-4 * wanted[0]:
            warnings.add(
                "The covariance is so smooth that rounding stopped the Kullback-Leibler fit short "
                "of its optimum. Add a small nugget."
            )
        return found.entries

    def matched_correlation(self, warnings: WarningLog) -> np.ndarray:
        """Return Rue and Tjelmeland's fit to the whole correlation, with the target's variance."""
        count = self._members.shape[1]
        if count * math.prod(self.shape) > _MOST_JACOBIAN_ENTRIES:
            raise InputError(
                f"Matching correlations with {count} parameters allows a torus of at most "
                f"{_MOST_JACOBIAN_ENTRIES // count:,} cells. A torus a few ranges wide is enough."
            )
        symbols = np.array([self.symbol(unit) for unit in np.eye(count)])
        correlation = self.target.base / self.target.base[0, 0]
        root = np.sqrt(_lag_weights(correlation))
        start = self.kullback_leibler(WarningLog(quiet=True))
        start /= start[0]

        def residuals(weights: np.ndarray) -> np.ndarray:
            symbol = symbols[0] + np.tensordot(weights, symbols[1:], 1)
            if symbol.min() <= 0:
                return np.full(root.size, np.inf)  # the solver then shortens its step
            covariance = fft.irfft2(1 / symbol, self.shape)
            return (root * (covariance / covariance[0, 0] - correlation)).ravel()

        def jacobian(weights: np.ndarray) -> np.ndarray:
            symbol = symbols[0] + np.tensordot(weights, symbols[1:], 1)
            covariance = fft.irfft2(1 / symbol, self.shape)
            change = fft.irfft2(-symbols[1:] / symbol**2, self.shape)
            change -= change[:, :1, :1] * (covariance / covariance[0, 0])
            return (change * (root / covariance[0, 0])).reshape(count - 1, -1).T

        found = optimize.least_squares(
            residuals, start[1:], jacobian, ftol=1e-10, xtol=1e-14, gtol=1e-15, max_nfev=1000
        )
        if found.status == 0:
            warnings.add(
                "The matched-correlation fit was still improving, slowly, after 1000 steps. A "
                "smaller neighbourhood converges sooner."
            )
        entries = np.r_[1, found.x]
        return entries * self._mean(1 / self.symbol(entries)) / self.target.base[0, 0]

    def _mean(self, half: np.ndarray) -> float:
        return float(half.sum(axis=0) @ multiplicity(self.shape[1])) / math.prod(self.shape)


def _lag_weights(correlation: np.ndarray) -> np.ndarray:
    """Return the weight of each lag in the matched-correlation criterion."""
    rows, columns = correlation.shape
    distance = np.hypot(torus_lags(rows)[:, None], torus_lags(columns))
    practical_range = distance[np.abs(correlation) > 0.0497].max()  # just under exp(-3)
    distance[0, 0] = 1
    return (1 + practical_range / distance) / distance
