"""The sums that reduce a table. Each function takes some whole rows of it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

Sums = dict[str, np.ndarray]


def survey(values: np.ndarray) -> Sums:
    """Count, add and bound the observed values of each column."""
    observed = ~np.isnan(values)
    return {
        "rows": np.asarray(observed.any(axis=1).sum()),
        "count": observed.sum(axis=0),
        "total": np.sum(values, axis=0, dtype=np.float64, where=observed),
        "low": np.fmin.reduce(values, axis=0, initial=np.inf),
        "high": np.fmax.reduce(values, axis=0, initial=-np.inf),
    }


@dataclass(frozen=True, eq=False)
class Scaling:
    """Which columns are wanted, and a centre and a width near their own.

    Sums about these lose no digits to a large offset or to the units.
    """

    columns: np.ndarray
    centre: np.ndarray
    width: np.ndarray
    impute: bool

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Return the usable rows of the wanted columns, scaled."""
        whole = len(self.columns) == values.shape[1]
        scaled = np.subtract(values if whole else values[:, self.columns], self.centre, order="C")
        scaled /= self.width
        missing = np.isnan(scaled)
        if not missing.any():
            return scaled
        scaled[missing] = 0.0
        return scaled[~(missing.all(axis=1) if self.impute else missing.any(axis=1))]


def moments(scaled: np.ndarray) -> Sums:
    """Add up each column, its squares, and the squares of its steps from one row to the next."""
    steps = np.diff(scaled, axis=0)
    return {
        "rows": np.asarray(len(scaled)),
        "total": scaled.sum(axis=0),
        "squares": np.einsum("ij,ij->j", scaled, scaled),
        "low": scaled.min(axis=0, initial=np.inf),
        "high": scaled.max(axis=0, initial=-np.inf),
        "steps": np.asarray(len(steps)),
        "squared_steps": np.einsum("ij,ij->j", steps, steps),
    }


def all_products(scaling: Scaling, values: np.ndarray) -> Sums:
    scaled = scaling(values)
    return moments(scaled) | {"products": scaled.T @ scaled}


def lag_products(scaling: Scaling, offsets: np.ndarray, values: np.ndarray) -> Sums:
    """Multiply each column by those that lie the given numbers of places to its right."""
    scaled, width = scaling(values), values.shape[1]
    spread = np.zeros((len(scaled), width))
    spread[:, scaling.columns] = scaled
    products = np.zeros((len(offsets), width))
    for row, offset in zip(products, offsets, strict=True):
        row[: width - offset] = np.einsum(
            "ij,ij->j", spread[:, : width - offset], spread[:, offset:]
        )
    return moments(scaled) | {"products": products}


def merge(parts: Sequence[Sums]) -> Sums:
    total: Sums = {}
    for part in parts:
        for key, value in part.items():
            how = {"low": np.minimum, "high": np.maximum}.get(key, np.add)
            total[key] = how(total[key], value) if key in total else value
    return total


def normal_scores(values: np.ndarray) -> np.ndarray:
    """Replace each column's values by the normal quantiles of their ranks; ties share a rank."""
    scores = np.full(values.shape, np.nan)
    for column, out in zip(values.T, scores.T, strict=True):
        observed = ~np.isnan(column)
        _, which, counts = np.unique(column[observed], return_inverse=True, return_counts=True)
        ranks = np.cumsum(counts) - (counts - 1) / 2
        out[observed] = special.ndtri(ranks / (len(which) + 1))[which]
    return scores
