"""Maximum likelihood of a GMRF on a torus, from the same statistics as least squares.

In the natural parameters b = (1, weights) / conditional variance, minus twice the log-likelihood
a cell is b . c - mean over frequencies of log(b . f), with c the sample's lag products and f the
matching cosines. That is convex, and infinite outside the valid models, so Newton's method serves.
"""

from typing import NamedTuple

import numpy as np

from gmrfdask.selection._cls import NoFitError, Regression

MOST_CELLS = 2**24
_NEWTON_STEPS = 200


class LikelihoodFit(NamedTuple):
    parameters: np.ndarray
    conditional_variance: float
    standard_errors: np.ndarray
    deviance: float  # minus twice the log-likelihood


def maximise_likelihood(
    regression: Regression, sizes: list[int] | np.ndarray
) -> list[LikelihoodFit]:
    """Fit the models of these rising dimensions to complete data on a torus."""
    assert regression.family.torus is not None
    offsets, owners = regression.terms
    reach = int(np.abs(offsets).max(initial=0))
    lags = np.arange(-2 * reach, 2 * reach + 1)
    rows, columns = regression.family.torus
    # Opposite frequencies are alike, so half the rows do, most of them counted twice.
    half = np.arange(rows // 2 + 1)
    shares = np.where((half == 0) | (2 * half == rows), 1, 2)[:, None] / (rows * columns)
    down = np.exp(2j * np.pi * np.outer(half, lags) / rows)
    across = np.exp(2j * np.pi * np.outer(lags, np.arange(columns)) / columns)
    across = np.concatenate([across.real, across.imag])

    def lag_means(values: np.ndarray) -> np.ndarray:
        """Average values times cos(k . w) over the frequencies, for each lag k."""
        cosine, sine = np.hsplit((shares * values) @ across.T, 2)
        return np.asarray(down.real.T @ cosine - down.imag.T @ sine)

    variance = regression.total[0, 0] / regression.nodes
    products = np.append(1, -regression.total[0, 1:] / regression.total[0, 0])
    points = np.vstack([[0, 0], offsets])
    # Column j turns natural parameter j into weights on cos(k . w) at the points.
    mixing = (
        np.eye(len(products))[np.append(0, owners + 1)] * np.append(1, -2 + 0 * owners)[:, None]
    )

    def eigenvalues(natural: np.ndarray) -> np.ndarray:
        table = np.zeros((len(lags), len(lags)))
        table[tuple((points + 2 * reach).T)] = mixing[:, : len(natural)] @ natural
        partial = down @ table
        return np.asarray(np.hstack([partial.real, -partial.imag]) @ across)

    def objective(natural: np.ndarray, values: np.ndarray) -> float:
        if values.min() <= 0:
            return np.inf
        return float(products[: len(natural)] @ natural - (shares * np.log(values)).sum())

    sums, differences = (points[:, None] + sign * points + 2 * reach for sign in (1, -1))
    fits, natural = [], np.ones(1)
    values = eigenvalues(natural)
    for size in sizes:
        natural, used = np.pad(natural, (0, size + 1 - len(natural))), mixing[:, : size + 1]
        current = objective(natural, values)
        for _ in range(_NEWTON_STEPS):
            first, second = lag_means(1 / values), lag_means(values**-2)
            gradient = products[: size + 1] - first[tuple((points + 2 * reach).T)] @ used
            pairs = (
                second[sums[..., 0], sums[..., 1]]
                + second[differences[..., 0], differences[..., 1]]
            )
            hessian = used.T @ pairs @ used / 2
            step = -np.linalg.lstsq(hessian, gradient, rcond=1e-15)[0]
            if -gradient @ step < 1e-13:
                break
            while (
                trial := objective(natural + step, moved := eigenvalues(natural + step))
            ) > current:
                step /= 2
            if trial == current:
                break
            natural, values, current = natural + step, moved, trial
        if natural[0] > 1e13 or abs(gradient @ step) > 1e-6:
            raise NoFitError(
                f"The likelihood has no maximum with {size} parameters: the data are too smooth or "
                "too few. Use a smaller radius, or least squares."
            )
        parameters = natural[1:] / natural[0]
        slopes = np.column_stack([-parameters, np.eye(size)]) / natural[0]
        covariance = 2 * slopes @ np.linalg.pinv(hessian, 1e-15, hermitian=True) @ slopes.T
        errors = np.sqrt(np.diag(covariance) / regression.nodes)
        deviance = regression.nodes * (current + np.log(2 * np.pi * variance))
        fits.append(LikelihoodFit(parameters, variance / natural[0], errors, deviance))
    return fits
