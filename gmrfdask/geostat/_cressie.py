"""Cressie's weighted least squares for a variogram."""

import numpy as np

from gmrfdask.fields._families import Covariance
from gmrfdask.fields.fitting._scoring import Criterion
from gmrfdask.geostat._bins import Classes, semivariance


class WeightedSquares(Criterion):
    """The sum over classes of ``pairs * (estimate / model - 1) ** 2``.

    A class's model value pools the model at the class's own lags as the estimator pools the
    data, so the width of the classes biases nothing.
    """

    ripple = 1.3

    def __init__(self, classes: Classes, estimator: str) -> None:
        pairs, total = classes.add_up(classes.pairs), classes.add_up(classes.total)
        self.filled = pairs > 0
        self.weights = pairs[self.filled]
        self.observed = semivariance(estimator, pairs, total)[self.filled]
        self.white = np.ones(len(classes.dy))
        self._classes, self._robust = classes, estimator != "matheron"
        self._shares = classes.pairs / pairs[classes.member]
        squares, self._at = np.unique(classes.dy**2 + classes.dx**2, return_inverse=True)
        self._distances = np.sqrt(squares)
        self.longest_lag = float(self._distances[-1])

    def response(self, covariance: Covariance) -> np.ndarray:
        sill = covariance.variance + covariance.nugget
        if covariance.anisotropy == 1:
            return sill - covariance(0, self._distances)[self._at]
        return sill - covariance(self._classes.dy, self._classes.dx)

    def expected(self, response: np.ndarray) -> np.ndarray:
        if self._robust:
            return self._classes.add_up(self._shares * np.sqrt(np.sqrt(response)))[self.filled] ** 4
        return self._classes.add_up(self._shares * response)[self.filled]

    def loss(self, expected: np.ndarray) -> float:
        return float(self.weights @ (self.observed / expected - 1) ** 2)

    def slopes(self, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ratio = self.observed / expected
        return 2 * self.weights * ratio * (1 - ratio), 2 * self.weights * ratio**2
