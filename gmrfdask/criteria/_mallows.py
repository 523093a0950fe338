"""Mallows's Cp and generalised cross-validation, with simulated degrees of freedom.

After a search, a model of size k has spent more than k degrees of freedom. Running the same
search on pure noise measures how many (Jansen 2023, section 2).
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gmrfdask.engine._replicates import replicate


def cp(squared_error: Any, degrees: Any, variance: Any, observations: Any) -> np.ndarray:
    """Estimate the prediction error from the sum of squared residuals."""
    return np.asarray((squared_error + 2 * degrees * variance) / observations - variance)


def gcv(squared_error: Any, degrees: Any, observations: Any) -> np.ndarray:
    """Return the score that needs no noise variance; infinite where no freedom is left."""
    left = np.maximum(1 - np.asarray(degrees) / observations, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(left > 0, squared_error / observations / left**2, np.inf)


class SimulatedCurve(NamedTuple):
    """The mean of a simulated curve, and its Monte Carlo standard error."""

    mean: np.ndarray
    error: np.ndarray


def summarise_curves(draws: np.ndarray) -> SimulatedCurve:
    """Average independent curves, one a row."""
    return SimulatedCurve(draws.mean(0), draws.std(0, ddof=1) / np.sqrt(len(draws)))


def monte_carlo_curve(
    draw: Callable[..., np.ndarray],
    replicates: int,
    *,
    seed: int,
    args: Sequence[Any] = (),
    stream: int = 0,
) -> SimulatedCurve:
    """Average the curve ``draw(rng, *args)`` over two or more replicates spread over Dask."""
    label = "Simulating the null"
    curves = replicate(draw, replicates, seed=seed, args=args, stream=stream, label=label)
    return summarise_curves(np.array(curves))
