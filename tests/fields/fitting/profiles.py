"""A profile over the scale that shares nothing with the package's search but the loss."""

import numpy as np
from scipy.optimize import minimize_scalar

from gmrfdask.geostat._likelihoods import Whittle

SHAPES = {"smoothness": (0.05, 30), "power": (0.1, 2), "decay": (0.02, 50)}


def least(function, low, high):
    """Brent's method on the logarithm of the argument."""
    options = {"bounds": np.log([low, high]), "options": {"xatol": 2e-3}}
    return minimize_scalar(lambda log: function(np.exp(log)), **options).fun


def over_variance_and_nugget(criterion, correlation):
    response, weights = criterion.response(correlation), criterion.weights

    def loss(nugget):
        total = response + nugget * np.median(np.abs(response)) * criterion.white
        if total.min() <= 0:
            return 1e30
        expected = criterion.expected(total)
        ratio = criterion.observed / expected
        # Both losses have their best common factor in closed form.
        power = 1 if isinstance(criterion, Whittle) else 2
        return criterion.loss(
            expected * (weights @ ratio**power) / (weights @ ratio ** (power - 1))
        )

    return least(loss, 1e-6, 100)


def profile(criterion, family, scales):
    """Return the least loss at each scale."""
    name = next((name for name in SHAPES if hasattr(family, name)), None)
    if name is None:
        return np.array([over_variance_and_nugget(criterion, family(scale)) for scale in scales])
    return np.array(
        [
            least(
                lambda shape, s=s: over_variance_and_nugget(criterion, family(s, shape)),
                *SHAPES[name],
            )
            for s in scales
        ]
    )
