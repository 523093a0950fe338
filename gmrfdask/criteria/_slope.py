"""The slope heuristic: a penalty found from the jump in the chosen dimension.

Verzelen (2009), Algorithms 4.1 and 4.2, after Birgé and Massart.
"""

from typing import NamedTuple

import numpy as np


class PenaltyPath(NamedTuple):
    """The model chosen as the penalty constant grows: ``models[i]`` from ``penalties[i]`` on."""

    penalties: np.ndarray
    models: np.ndarray

    def model_at(self, penalty: float) -> int:
        return int(self.models[np.searchsorted(self.penalties, penalty, side="right") - 1])

    def jump(self, dimensions: np.ndarray) -> float:
        """Return the constant at which the dimension falls most; the last of several such."""
        falls = -np.diff(dimensions[self.models], prepend=dimensions[self.models[0]])
        return float(self.penalties[np.flatnonzero(falls == falls.max())[-1]])


def penalty_path(contrasts: np.ndarray, dimensions: np.ndarray, observations: float) -> PenaltyPath:
    """Follow the minimiser of contrast + N dimension / observations from N = 0 upward.

    The dimensions must rise. Ties go to the smaller model.
    """
    penalties, models = [0.0], [int(np.argmin(contrasts))]
    while (current := models[-1]) > 0:
        lost = contrasts[:current] - contrasts[current]
        crossings = observations * lost / (dimensions[current] - dimensions[:current])
        models.append(int(np.argmin(crossings)))
        penalties.append(max(penalties[-1], crossings[models[-1]]))
    return PenaltyPath(np.array(penalties), np.array(models))
