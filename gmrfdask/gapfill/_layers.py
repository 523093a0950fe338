"""What a filling makes, at which cells, and how that becomes layers in the data's units."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import ndimage, special

from gmrfdask.engine._tiles import Window
from gmrfdask.lattice._transforms import Transform

Minimum = float | Literal["auto"] | None

IN_DATA_UNITS, EXCEEDS = ("filled", "lower", "upper"), "exceeds_"

_DRAWN_CELLS_PER_TASK = 2**23
_NODES, _WEIGHTS = special.roots_hermitenorm(32)
_SCORES = np.linspace(0, 8, 161)  # beyond, a chance is below rounding


@dataclass(frozen=True)
class Product:
    """What to make: the mean; with a ``confidence``, also its uncertainty and the chance that it
    will ``exceed`` each of some thresholds; or else ``draws``."""

    confidence: float | None = None
    draws: range | None = None
    seed: int = 0
    exceed: tuple[float, ...] = ()

    def layers(self, transform: Transform | None) -> list[str]:
        if self.draws is not None:
            return ["filled"] * len(self.draws)
        if self.confidence is None:
            return ["filled"]
        chances = [EXCEEDS + repr(each).removesuffix(".0") for each in self.exceed]
        return ["filled", "sd", "lower", "upper", *(["bias"] if transform else []), *chances]

    def batches(self, task_cells: int) -> list[Product]:
        """Split draws so that a task holds a bounded number of cells."""
        if not (draws := self.draws):
            return [self]
        size = max(1, _DRAWN_CELLS_PER_TASK // task_cells)
        starts = range(0, len(draws), size)
        return [Product(None, draws[start : start + size], self.seed) for start in starts]


def normal_half_width(confidence: float) -> float:
    """Return half the width of a Gaussian interval, in standard deviations."""
    return float(special.ndtri((1 + confidence) / 2))


def wanted_cells(window: Window, observed: np.ndarray, max_distance: float | None) -> np.ndarray:
    """Mark the missing cells that lie in the domain, and near enough to an observed one."""
    wanted = np.isnan(window.arrays["raw"])
    if "domain" in window.arrays:
        wanted &= np.abs(window.arrays["domain"]) > 0
    if max_distance is not None and wanted.any():
        distance = ndimage.distance_transform_edt(~observed) if observed.any() else np.inf
        wanted &= distance <= max_distance
    return wanted


def observed_layers(raw: np.ndarray, names: list[str]) -> np.ndarray:
    """Return the layers with only the observed cells in place."""
    layers = np.empty((len(names), *raw.shape), raw.dtype)
    for layer, name in zip(layers, names, strict=True):
        known = raw > float(name.removeprefix(EXCEEDS)) if name.startswith(EXCEEDS) else 0
        layer[:] = raw if name in IN_DATA_UNITS else np.where(np.isnan(raw), raw, known)
    return layers


@dataclass(frozen=True)
class Marginal:
    """The map from a model's scale to the data's: a transform undone, and then a floor."""

    transform: Transform | None
    floor: float | None

    @classmethod
    def of(cls, transform: Transform | None, minimum: Minimum, nonnegative: bool) -> Marginal:
        return cls(transform, (0.0 if nonnegative else None) if minimum == "auto" else minimum)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        values = values if self.transform is None else self.transform.inverse(values)
        return values if self.floor is None else np.maximum(values, self.floor)

    def with_interval(
        self,
        centre: np.ndarray,
        sd: np.ndarray,
        half_width: Callable[[float], float],
        product: Product,
    ) -> np.ndarray:
        """Return the layers of a product that has a confidence, as (layer, cell)."""
        assert product.confidence is not None
        reach = half_width(product.confidence) * sd
        layers = [self(centre), sd, self(centre - reach), self(centre + reach)]
        if self.transform:
            terms = (w * self(centre + z * sd) for z, w in zip(_NODES, _WEIGHTS, strict=True))
            layers.append(layers[0] - sum(terms) / _WEIGHTS.sum())
        return np.stack(layers + [self._chance(centre, sd, half_width, t) for t in product.exceed])

    def _chance(
        self,
        centre: np.ndarray,
        sd: np.ndarray,
        half_width: Callable[[float], float],
        threshold: float,
    ) -> np.ndarray:
        """Return the chance of exceeding a threshold that agrees with the intervals."""
        if self(np.array(-np.inf)) > threshold:
            return np.ones(len(centre))
        with np.errstate(divide="ignore"):
            level = self.transform.function(np.array(threshold)) if self.transform else threshold
        widths = [half_width(each) for each in special.erf(_SCORES / 2**0.5)]
        above = (centre - level) / sd
        return special.ndtr(np.sign(above) * np.interp(np.abs(above), widths, _SCORES))
