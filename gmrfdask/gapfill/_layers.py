"""What a filling makes, at which cells, and how that becomes layers in the data's units."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import ndimage, special

from gmrfdask.engine._tiles import Window
from gmrfdask.lattice._transforms import Transform

Minimum = float | Literal["auto"] | None

_DRAWN_CELLS_PER_TASK = 2**23
_NODES, _WEIGHTS = special.roots_hermitenorm(32)


@dataclass(frozen=True)
class Product:
    """What to make: the mean; with a ``confidence``, also its uncertainty; or else ``draws``."""

    confidence: float | None = None
    draws: range | None = None
    seed: int = 0

    def layers(self, transform: Transform | None) -> list[str]:
        if self.draws is not None:
            return ["filled"] * len(self.draws)
        if self.confidence is None:
            return ["filled"]
        return ["filled", "sd", "lower", "upper", *(["bias"] if transform else [])]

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
        layer[:] = np.where(np.isnan(raw), raw, 0) if name in ("sd", "bias") else raw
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

    def with_interval(self, centre: np.ndarray, sd: np.ndarray, half_width: float) -> np.ndarray:
        """Return the layers of a product that has a confidence, as (layer, cell)."""
        layers = [self(centre), sd, self(centre - half_width * sd), self(centre + half_width * sd)]
        if self.transform:
            terms = (w * self(centre + z * sd) for z, w in zip(_NODES, _WEIGHTS, strict=True))
            layers.append(layers[0] - sum(terms) / _WEIGHTS.sum())
        return np.stack(layers)
