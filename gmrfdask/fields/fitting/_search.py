"""The search of every covariance fit: scan the scale, descend, and check against a profile.

A loss is flat in the scale far beyond the longest lag. While the other parameters are still wrong,
a descent can overshoot onto that plateau, where rounding swamps the slope that leads back. A loss
can also have a minimum at a short scale and another at a long one. The profile, in which the other
parameters are fitted again at each scale, compares losses and not slopes, and so sees both.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from gmrfdask._errors import InputError
from gmrfdask.fields._families import Circular, Spherical, Wave
from gmrfdask.fields.fitting._parameters import Parameters

# Their spectra ripple, which gives a loss several minima in the scale.
RIPPLED = (Spherical, Circular, Wave)
_RIPPLED_STARTS = 3  # valleys that get a descent; for other families, only the lowest
_MOST_RESTARTS = 5
_BY_LOSS = attrgetter("loss")


class Minimum(NamedTuple):
    loss: float
    vector: np.ndarray
    converged: bool


class Objective(ABC):
    """A loss over the vectors of ``parameters``, whose first entry is the scale's if it is free."""

    parameters: Parameters
    log_scales: np.ndarray  # to scan
    tolerance: float  # a smaller fall of the loss is no gain

    @abstractmethod
    def loss(self, vector: np.ndarray) -> float:
        """Return the value to minimise; infinite where the covariance is not valid."""

    @abstractmethod
    def guess(self, log_scale: float) -> np.ndarray:
        """Return a rough vector with this scale, unless the scale is fixed."""

    @abstractmethod
    def descend(self, vector: np.ndarray) -> Minimum:
        """Return the local minimum that a vector leads to."""

    def refit(self, vector: np.ndarray, rival: float) -> Minimum:
        """Hold the scale, and fit the rest just well enough to compare the loss with a rival's.

        By default the rest is held too, which makes the profile a plain slice.
        """
        return Minimum(self.loss(vector), vector, True)


def minimise(objective: Objective) -> Minimum:
    """Return the lowest minimum found."""
    parameters = objective.parameters
    rippled, scanned = isinstance(parameters.template, RIPPLED), "scale" in parameters.names
    guesses = [objective.guess(each) for each in (objective.log_scales if scanned else [0.0])]
    starts = _valleys([objective.loss(guess) for guess in guesses])
    if not starts:
        raise InputError(
            f"No {type(parameters.template).__name__} covariance with the fixed values is positive "
            "definite on this lattice; let the nugget be estimated, or use another family."
        )
    tried = _RIPPLED_STARTS if rippled else 1
    best = min((objective.descend(guesses[k]) for k in starts[:tried]), key=_BY_LOSS)
    # With nothing else to fit but the variance, the scan was a profile already.
    scales = (
        [*objective.log_scales, math.inf] if {*parameters.names} - {"scale", "variance"} else []
    )
    for _ in range(_MOST_RESTARTS if scanned else 0):
        profile = _profile(objective, best, scales + (_ripples(best.vector[0]) if rippled else []))
        rivals = [profile[k] for k in _valleys(map(_BY_LOSS, profile)) if profile[k] is not best]
        found = objective.descend(rivals[0].vector) if rivals else best
        if not found.loss < best.loss - objective.tolerance:
            break
        best = found
    return best


def _valleys(losses: Iterable[float]) -> list[int]:
    """Return where a sequence has its local minima, the lowest first."""
    padded = np.array([math.inf, *losses, math.inf])
    places = np.flatnonzero((padded[1:-1] < padded[:-2]) & (padded[1:-1] <= padded[2:]))
    return sorted(places.tolist(), key=lambda k: padded[k + 1])


def _profile(objective: Objective, best: Minimum, log_scales: list[float]) -> list[Minimum]:
    """Refit at each scale, outwards from the best, so that each fit starts from its neighbour."""
    scales = np.unique(np.clip(log_scales, *objective.parameters.bounds[:, 0]))
    shorter, longer = [best], [best]
    for side, ahead in (
        (shorter, scales[scales < best.vector[0]][::-1]),
        (longer, scales[scales > best.vector[0]]),
    ):
        for scale in ahead:
            side.append(objective.refit(np.append(scale, side[-1].vector[1:]), best.loss))
    return shorter[:0:-1] + longer


def _ripples(log_scale: float) -> list[float]:
    """Return scales within 30% of this one, close enough together to land in every ripple."""
    spacing = min(0.04, max(0.4 / math.exp(log_scale), 0.01))
    return [log_scale + sign * by for sign in (1, -1) for by in np.arange(spacing, 0.27, spacing)]
