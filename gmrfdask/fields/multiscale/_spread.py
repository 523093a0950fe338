"""How the errors at hidden cells compare with a model's own standard deviations."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from gmrfdask.results._base import Storable


def knot_weights(distance: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Return (cell, knot) weights that interpolate in the log of distance, flat at both ends."""
    at, places = np.log(np.maximum(distance, 1)), np.log(knots)
    return np.stack([np.interp(at, places, unit) for unit in np.eye(len(knots))], axis=1)


@dataclass(frozen=True, eq=False)
class FieldSpread(Storable):
    """A calibration of the kriging variance.

    That is multiplied by a weighted sum of 1 and of measures of local roughness, each of which is
    1 on average under the model. ``weights`` has a row for each of ``distances`` from the nearest
    observation. ``quantiles`` are those of the absolute errors, in calibrated standard deviations,
    where a Gaussian error would have the ``normal_quantiles``. In a frame that is guessed from
    other dates alone, ``frame_coherence`` is the share of a draw's variance that is smooth.
    """

    distances: np.ndarray
    weights: np.ndarray
    normal_quantiles: np.ndarray
    quantiles: np.ndarray
    cells: int
    frame_coherence: float = 0.0

    def factor(self, distance: np.ndarray, roughness: np.ndarray) -> np.ndarray:
        """Return the calibrated sd over the model's, given roughness as (cell, measure)."""
        weights = knot_weights(distance, self.distances) @ self.weights
        return np.sqrt(weights[:, 0] + np.einsum("nm,nm->n", weights[:, 1:], roughness))

    def half_width(self, confidence: float) -> float:
        """Return half the width of an interval, in calibrated standard deviations."""
        normal = float(ndtri((1 + confidence) / 2))
        ratios = self.quantiles / self.normal_quantiles
        return normal * float(np.interp(normal, self.normal_quantiles, ratios))
