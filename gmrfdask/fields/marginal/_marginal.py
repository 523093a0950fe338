"""The outermost part of a FieldModel: how skewed values, some of them dry, are distributed."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from gmrfdask.fields.marginal._amounts import FillAmounts
from gmrfdask.fields.multiscale._scales import ScaleGMRF, ScaleSum
from gmrfdask.results._base import Storable

# Grids for the distribution of the product of two fields.
_SCORES, _LOG_PRODUCTS = np.linspace(-7, 7, 57), np.linspace(-12, 12, 241)
_WEIGHTS = np.exp(-(_SCORES**2) / 2)


@dataclass(frozen=True, eq=False)
class FieldMarginal(Storable):
    """Gaps are kriged as ``(value - base) ** power``, which is 0 at dry cells. Simulations are a
    Gaussian field that is mapped to the data's distribution, and so is dry below one threshold.

    Attributes
    ----------
    dry : float or None
        The value of a dry cell. Anything lower counts as dry too.
    base, power : float
    shares, values : numpy.ndarray
        The quantile function of the wet cells is linear between these points.
    dry_share : float
    tail : float
        Beyond the largest value seen the distribution is exponential, with this mean: that of the
        excess in the wettest 1%. It is 0 where values pile up at a ceiling.
    quantised : bool
        Draws keep to the values that were seen, up to the largest.
    scales, noise
        The Gaussian field of simulations, whose variance is 1.
    shower_strength, shower_scales, shower_noise
        If the strength is not 0, the first field's excess over its threshold is multiplied by
        ``exp(strength * second)`` before it is mapped, where the second field has these parts.
    gaps, empty_frames : optional
        The distribution of a filled cell; and that in a frame which is known only from other dates.
    """

    dry: float | None
    base: float
    power: float
    shares: np.ndarray
    values: np.ndarray
    dry_share: float = 0.0
    tail: float = 0.0
    quantised: bool = False
    scales: tuple[ScaleGMRF, ...] = ()
    noise: float = 1.0
    gaps: FillAmounts | None = None
    empty_frames: FillAmounts | None = None
    shower_strength: float = 0.0
    shower_scales: tuple[ScaleGMRF, ...] = ()
    shower_noise: float = 1.0

    @property
    def latent(self) -> ScaleSum:
        return ScaleSum(self.scales, self.noise)

    @property
    def edge(self) -> float:
        """The normal score below which a cell is dry."""
        return float(special.ndtri(self.dry_share))

    @property
    def lowest(self) -> float:
        return self.base if self.dry is None else self.dry

    @property
    def least_wet(self) -> float:
        """Rain has a least amount that is recorded; other data may go below the least seen."""
        return self.base if self.dry is None else float(self.values[0])

    def forward(self, values: np.ndarray) -> np.ndarray:
        """Return values on the scale of kriging. NaN stays NaN."""
        return np.maximum(np.asarray(values, np.float64) - self.base, 0) ** self.power

    def wet_value(self, kriged: np.ndarray) -> np.ndarray:
        """Undo ``forward`` for cells that are known to be wet."""
        values = self.base + np.maximum(kriged, 0) ** (1 / self.power)
        return np.clip(values, self.least_wet, np.inf if self.tail else self.values[-1])

    def wet_quantile(self, beyond: np.ndarray) -> np.ndarray:
        """Return the value that this share of the wet cells exceeds."""
        rarity = np.maximum((1 - self.shares[-1]) / np.maximum(beyond, 1e-300), 1)
        return np.interp(1 - beyond, self.shares, self.values) + self.tail * np.log(rarity)

    def from_scores(self, scores: np.ndarray) -> np.ndarray:
        """Map standard normal scores to the data's distribution."""
        beyond = special.ndtr(-scores) / (1 - self.dry_share)
        values, wet = np.full(scores.shape, self.lowest), beyond < 1
        values[wet] = self.wet_quantile(beyond[wet])
        return values

    def from_two_scores(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Map two independent normal scores to the data's distribution. The first says where it
        rains."""
        values, wet = np.full(first.shape, self.lowest), first > self.edge
        values[wet] = self.from_products(self.products(first[wet], second[wet]))
        return values

    def products(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return the log of the product of the two fields, at wet cells."""
        return np.log(first - self.edge) + self.shower_strength * second

    def product_tail(self, mean: float = 0.0, sd: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """Return some logs of the product, and of the share of all cells that lie beyond each, if
        the first field has this mean and sd."""
        excesses = np.exp(_LOG_PRODUCTS[:, None] - self.shower_strength * _SCORES)
        beyond = special.ndtr((mean - self.edge - excesses) / sd) @ _WEIGHTS / _WEIGHTS.sum()
        return _LOG_PRODUCTS, np.log(beyond + 1e-300)

    def from_products(self, logs: np.ndarray) -> np.ndarray:
        beyond = np.exp(np.interp(logs, *self._product_tail))
        return self.wet_quantile(beyond / (1 - self.dry_share))

    @cached_property
    def _product_tail(self) -> tuple[np.ndarray, np.ndarray]:
        return self.product_tail()

    def on_levels(self, values: np.ndarray) -> np.ndarray:
        """Move quantised values that no bin of the histogram holds to the nearest that one does."""
        if not self.quantised:
            return values
        low, high, place = self._neighbours(values)
        nearest = np.where(values - low < high - values, low, high)
        return np.where(self._between_bins(place), nearest, values)

    def between_levels(self, threshold: float) -> float:
        """Return the value that ``on_levels`` moves above a threshold, and nothing lower."""
        # Levels that were single precision may lie a little above the number that they stand for.
        low, high, place = self._neighbours(np.array(threshold + 2e-7 * abs(threshold)))
        return float(low + high) / 2 if self.quantised and self._between_bins(place) else threshold

    def _neighbours(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        place = np.searchsorted(self.values, values, "right")
        return self.values[place - 1], self.values.take(place, mode="clip"), place

    def _between_bins(self, place: np.ndarray) -> np.ndarray:
        return (place % 2 == 0) & (place > 0) & (place < len(self.values))

    def described(self) -> str:
        excess = f"(value {-self.base:+.4g})" if self.base else "value"
        kriged = "values" if self.power == 1 else f"{excess} ** {self.power:g}"
        return kriged + ("" if self.dry is None else f" with {100 * self.dry_share:.0f}% dry")

    def facts(self) -> dict[str, object]:
        """Return lines for a summary."""
        median, high = self.wet_quantile(np.array([0.5, 0.01]))
        amounts = f"median {median:.3g}, 99% below {high:.3g}, largest {self.values[-1]:.4g}"
        facts: dict[str, object] = {}
        if self.dry is not None:
            facts["dry cells"] = f"{100 * self.dry_share:.1f}%, at {self.dry:g}"
        facts["values" if self.dry is None else "wet cells"] = (
            amounts + ", quantised" * self.quantised
        )
        tail = f"exponential, with a mean excess of {self.tail:.3g}"
        return facts | {"beyond the largest": tail if self.tail else "nothing: it is a ceiling"}
