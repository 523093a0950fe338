"""The distribution of a filled cell: its chance of being wet, and its amount if it is."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from gmrfdask.fields.multiscale._spread import knot_weights
from gmrfdask.results._base import Storable

# The normal scores at which quantiles are kept. A few thousand cells tell nothing beyond 3.
SCORES = np.linspace(-3, 3, 25)
# Knots of the kriged value in its own standard deviations, which says how near the dry edge it is,
# and of the distance from the data. They are part of the saved form.
_CHANCE_RATIOS = np.array([-1, -0.1, 0, 0.1, 0.25, 0.5, 1, 2, 4, 8])
_AMOUNT_RATIOS = np.array([0, 0.5, 1, 2, 4, 8])
_DISTANCES = np.array([1.0, 3.0, 9.0, 27.0])
# Each quantile stands for the scores nearest to it, and the outer ones for the tails too.
SCORE_WEIGHTS = np.diff(special.ndtr((SCORES[:-1] + SCORES[1:]) / 2), prepend=0, append=1)
_CALMEST = 1e-3  # roughness is 0 in dry places, and its log is a predictor


def _hats(at: np.ndarray, knots: np.ndarray) -> np.ndarray:
    return np.stack([np.interp(at, knots, unit) for unit in np.eye(len(knots))], axis=1)


class Kriged(NamedTuple):
    """Cells on the scale of kriging: the ``mean``, its calibrated ``sd`` and that over the model's
    own, the ``distance`` from the data, and the measures of ``roughness``. ``staleness`` is 0
    without time or beside the nearest dates, and rises where those are lost too."""

    mean: np.ndarray
    sd: np.ndarray
    factor: np.ndarray
    distance: np.ndarray
    roughness: np.ndarray
    staleness: np.ndarray

    def part(self, cells: slice | np.ndarray) -> Kriged:
        return Kriged(*(each[cells] for each in self))

    def chance_terms(self, typical: float) -> np.ndarray:
        """Return (cell, term) for the log odds of being wet, given a ``typical`` wet value."""
        ratio, near = self.mean / self.sd, knot_weights(self.distance, _DISTANCES)
        slopes = np.clip(ratio, -1, 4), np.log(np.maximum(self.factor, _CALMEST))
        return np.column_stack([
            _hats(ratio, _CHANCE_RATIOS),
            near,
            *(near * each[:, None] for each in slopes),
            np.log(self.roughness + _CALMEST) / 3,
            np.sqrt(np.clip(self.mean / typical, 0, 4)),
        ])  # fmt: skip

    def amount_classes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each cell's weights for the classes of its ratio, and of its distance."""
        ratio = self.mean / self.sd
        return _hats(ratio, _AMOUNT_RATIOS), knot_weights(self.distance, _DISTANCES)


@dataclass(frozen=True, eq=False)
class FillAmounts(Storable):
    """What hidden cells turned out to be, given how they were kriged.

    ``odds`` are the coefficients of a logistic regression for being wet, or None if no cell is
    dry. ``errors`` are quantiles of the wet cells' errors, in standard deviations, as (ratio,
    distance, score); they rise by ``stale_shift`` times the staleness. ``typical`` is the mean wet
    value on the scale of kriging. ``coherence`` is the share of the variance of a draw's normal
    scores that comes from a smooth field, so that totals vary as much as the errors of real ones.
    """

    odds: np.ndarray | None
    errors: np.ndarray
    typical: float
    stale_shift: float = 0.0
    coherence: float = 0.0

    def chance(self, kriged: Kriged) -> np.ndarray:
        """Return the chance that each cell is wet."""
        if self.odds is None:
            return np.ones(len(kriged.mean))
        return special.expit(np.clip(kriged.chance_terms(self.typical) @ self.odds, -30, 30))

    def quantiles(self, kriged: Kriged) -> np.ndarray:
        """Return (cell, score) on the scale of kriging, for cells that are wet."""
        classes = np.einsum("nr,nd->nrd", *kriged.amount_classes()).reshape(len(kriged.mean), -1)
        errors = classes @ self.errors.reshape(-1, len(SCORES))
        errors += self.stale_shift * kriged.staleness[:, None]
        return kriged.mean[:, None] + kriged.sd[:, None] * errors
