"""Maximum likelihood of a GMRF on a torus, from the same statistics as least squares."""

from typing import NamedTuple

import numpy as np

from gmrfdask.fields.fitting._torus import TorusNewton
from gmrfdask.selection._cls import NoFitError, Regression

MOST_CELLS = 2**24  # each Newton step passes over all frequencies several times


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
    newton = TorusNewton(regression.terms, regression.family.torus)
    variance = regression.total[0, 0] / regression.nodes
    products = regression.total[0] / regression.total[0, 0]
    fits, entries = [], np.ones(1)
    for size in sizes:
        entries, value, _, hessian, decrement = newton.fit(products[: size + 1], entries, 1e-13)
        if entries[0] > 1e13 or abs(decrement) > 1e-6:
            raise NoFitError(
                f"The likelihood has no maximum with {size} parameters: the data are too smooth or "
                "too few. Use a smaller radius, or least squares."
            )
        parameters = -entries[1:] / entries[0]
        slopes = np.column_stack([parameters, np.eye(size)]) / entries[0]
        covariance = 2 * slopes @ np.linalg.pinv(hessian, 1e-15, hermitian=True) @ slopes.T
        errors = np.sqrt(np.diag(covariance) / regression.nodes)
        deviance = regression.nodes * (value + np.log(2 * np.pi * variance))
        fits.append(LikelihoodFit(parameters, variance / entries[0], errors, deviance))
    return fits
