"""From kriged cells to their mean, interval, chances and draws, in the data's units."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from gmrfdask._errors import InputError
from gmrfdask.engine._tiles import Window
from gmrfdask.fields.marginal._amounts import SCORE_WEIGHTS, SCORES, FillAmounts, Kriged
from gmrfdask.fields.marginal._marginal import FieldMarginal
from gmrfdask.fields.multiscale._model import FieldModel
from gmrfdask.fields.multiscale._spread import FieldSpread
from gmrfdask.gapfill._layers import IN_DATA_UNITS, Minimum, Product
from gmrfdask.gapfill.field._coarse import LongPart
from gmrfdask.gapfill.field._conditioning import ROUGHNESS_MEASURES
from gmrfdask.gapfill.field._prediction import FreeDraw, predict, smooth_scores
from gmrfdask.gapfill.field._terms import KNOWN_MEAN, mean_and_anomalies
from gmrfdask.gapfill.field._ties import tied

_CELLS_AT_ONCE = 2**14  # each has a row of quantiles
_STEP = SCORES[1] - SCORES[0]
_FINE_SCORES = np.linspace(-6.5, 6.5, 13001)
# A cell whose chance of rain is below this share of an interval's error rate is taken to be dry.
_SURELY_DRY = 0.1
# Heavy fills are few in any calibration, and lie beside the spikes. So the error rate falls to this
# share of itself between the median wet value and the wettest tenth.
_CAUTION = 0.5
_LEAST_VARIANCE = 1e-70  # errors are divided by its root, which single precision still holds
_EXPECTED_ERRORS = 0.8, 3.0  # over that of a single lost frame: the range that a calibration meets


@dataclass(frozen=True)
class _Calibrated:
    """Cells that are wet with a ``chance``, and then have ``quantiles`` (cell, score) on the scale
    of kriging, which are continued in a straight line beyond the outer scores."""

    marginal: FieldMarginal
    chance: np.ndarray
    quantiles: np.ndarray

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        excess = self.marginal.wet_value(self.quantiles) - self.marginal.lowest
        wet = excess @ SCORE_WEIGHTS
        spread = (excess - wet[:, None]) ** 2 @ SCORE_WEIGHTS + (1 - self.chance) * wet**2
        return self.marginal.lowest + self.chance * wet, np.sqrt(
            self.chance * spread + _LEAST_VARIANCE
        )

    def wet_quantile(self, beyond: np.ndarray) -> np.ndarray:
        place = (-special.ndtri(np.clip(beyond, 1e-15, 1 - 1e-15)) - SCORES[0]) / _STEP
        below, low, high = self._around(np.floor(place))
        return self.marginal.wet_value(low + (place - below) * (high - low))

    def wet_beyond(self, threshold: float) -> np.ndarray:
        level = self.marginal.forward(np.array(self.marginal.between_levels(threshold)))
        below, low, high = self._around(np.sum(self.quantiles <= level, axis=1) - 1)
        place = below + (level - low) / np.maximum(high - low, 1e-30)
        return special.ndtr(-SCORES[0] - _STEP * place)

    def _around(self, place: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        below, cells = np.clip(place, 0, len(SCORES) - 2).astype(int), np.arange(len(self.chance))
        return below, self.quantiles[cells, below], self.quantiles[cells, below + 1]


@dataclass(frozen=True)
class _Climate:
    """Cells of which nothing is known but the data's distribution."""

    marginal: FieldMarginal

    @property
    def chance(self) -> np.ndarray:
        return np.array([1 - self.marginal.dry_share])

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        values, weights = self.marginal.from_scores(_FINE_SCORES), np.exp(-(_FINE_SCORES**2) / 2)
        mean = np.average(values, weights=weights, keepdims=True)
        return mean, np.average((values - mean) ** 2, weights=weights, keepdims=True) ** 0.5

    def wet_quantile(self, beyond: np.ndarray) -> np.ndarray:
        return self.marginal.wet_quantile(np.minimum(beyond, 1))

    def wet_beyond(self, threshold: float) -> np.ndarray:
        marginal = self.marginal
        level = marginal.between_levels(threshold)
        excess = max(0.0, level - marginal.values[-1]) / (marginal.tail or np.inf)
        return (1 - np.interp([level], marginal.values, marginal.shares)) * np.exp(-excess)


def marginal_layers(
    model: FieldModel,
    window: Window,
    wanted: np.ndarray,
    product: Product,
    long: LongPart | None,
    free: FreeDraw,
) -> np.ndarray:
    """Return a product at the wanted cells, as (layer, cell); the arguments are ``predict``'s.

    A draw is the quantile of each cell at which its error of kriging lies. So draws hang together
    as those errors do, and average to the fill. Real cells err together more than that, so a share
    of each score comes from a smooth field.
    """
    marginal, spread, draws = model.marginal, model.spread, product.draws or ()
    assert marginal is not None
    empty = long is None and np.isnan(mean_and_anomalies(model, window)[1]).all()
    amounts = (marginal.empty_frames if empty else None) or marginal.gaps
    if amounts is None or spread is None:
        raise InputError("A marginal needs its calibration. Fit again, with marginal='none'.")
    if empty and KNOWN_MEAN not in window.arrays:
        latent = replace(model, scales=marginal.scales, noise=marginal.noise, offset_variance=0)
        fields = [free(latent, window, product.seed, draw)[wanted] for draw in draws]
        return _layers(_Climate(marginal), np.array(fields), product)
    options = {"draws": draws, "seed": product.seed, "long": long, "free": free}
    found = predict(model, window, wanted, sd=True, **options)  # type: ignore[arg-type]
    empty &= marginal.empty_frames is not None
    kriged = as_kriged(found.mean, found.sd, spread, found.distance, found.roughness, empty)
    scores = (found.draws - found.mean) / found.sd
    if len(draws) and amounts.coherence:
        smooth = smooth_scores(free, window, wanted, product.seed, draws)
        scores = tied(scores, smooth, amounts.coherence)
    return calibrated_layers(marginal, amounts, kriged, scores, product)


def as_kriged(
    mean: np.ndarray,
    sd: np.ndarray,
    spread: FieldSpread,
    distance: np.ndarray,
    roughness: np.ndarray,
    empty: bool = False,
) -> Kriged:
    """Describe cells whose ``sd`` is calibrated. With time, the first further measure of roughness
    is the expected error of the guess; in an ``empty`` frame it stands for the distance."""
    factor, staleness = spread.factor(distance, roughness), np.zeros(len(mean))
    if empty:
        distance = roughness[:, ROUGHNESS_MEASURES] ** 2
    elif roughness.shape[1] > ROUGHNESS_MEASURES:
        staleness = np.log(np.clip(roughness[:, ROUGHNESS_MEASURES], *_EXPECTED_ERRORS))
    return Kriged(mean, sd, factor, distance, roughness, staleness)


def calibrated_layers(
    marginal: FieldMarginal,
    amounts: FillAmounts,
    kriged: Kriged,
    scores: np.ndarray,
    product: Product,
) -> np.ndarray:
    """Return (layer, cell). Draws lie at their normal ``scores``."""
    parts = []
    for start in range(0, len(kriged.mean), _CELLS_AT_ONCE):
        some = kriged.part(cells := slice(start, start + _CELLS_AT_ONCE))
        given = _Calibrated(marginal, amounts.chance(some), amounts.quantiles(some))
        parts.append(_layers(given, scores[:, cells] if product.draws else scores, product))
    return np.hstack(parts)


def raised(layers: np.ndarray, names: list[str], minimum: Minimum) -> np.ndarray:
    """Apply a minimum that the caller has set. The marginal has one of its own."""
    if minimum is not None and minimum != "auto":
        values = [name in IN_DATA_UNITS for name in names]
        layers[values] = np.maximum(layers[values], minimum)
    return layers


def _layers(given: _Calibrated | _Climate, scores: np.ndarray, product: Product) -> np.ndarray:
    if product.draws is not None:
        drawn = (_quantile(given, special.ndtr(-each)) for each in scores)
        return np.stack([given.marginal.on_levels(each) for each in drawn])
    mean, sd = given.moments()
    if product.confidence is None:
        return mean[None]
    heavy, chance = given.marginal.wet_quantile(np.array([0.5, 0.1])), given.chance
    rate = (1 - product.confidence) * np.interp(mean, heavy, [1, _CAUTION])
    # Dry cells are easy and many. So the upper end misses that share of the wet values which the
    # lower end leaves over: the interval then holds for wet cells alone, and all the more for all.
    missed_below = np.maximum(0, rate / 2 - (1 - chance))
    lower = _quantile(given, 1 - rate / 2)
    upper = _quantile(given, np.maximum(rate * chance - missed_below, _SURELY_DRY * rate))
    chances = [_exceeding(given, threshold) for threshold in product.exceed]
    return np.stack([mean, sd, np.minimum(lower, mean), np.maximum(upper, mean), *chances])


def _quantile(given: _Calibrated | _Climate, beyond: np.ndarray) -> np.ndarray:
    wet = given.wet_quantile(beyond / given.chance)
    return np.where(beyond < given.chance, wet, given.marginal.lowest)


def _exceeding(given: _Calibrated | _Climate, threshold: float) -> np.ndarray:
    marginal, chance = given.marginal, given.chance
    if threshold < marginal.lowest:
        return np.ones_like(chance)
    if threshold + 2e-7 * abs(threshold) < marginal.least_wet:
        return chance
    if threshold >= marginal.values[-1] and not marginal.tail:
        return np.zeros_like(chance)
    return chance * given.wet_beyond(threshold)
