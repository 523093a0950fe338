"""The sums that reduce a table. Each function takes some whole rows of it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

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
    fills_mean: bool

    @property
    def recipe(self) -> dict[str, Any]:
        """What sums of the scaled values depend on, besides the table."""
        return {"columns": self.columns, "missing": "mean" if self.fills_mean else "drop"}

    def within(self, run: slice) -> "Scaling":
        """Return the scaling of a run of the columns, numbered from its start."""
        own = slice(*np.searchsorted(self.columns, [run.start, run.stop]))
        columns = self.columns[own] - run.start
        return replace(self, columns=columns, centre=self.centre[own], width=self.width[own])

    def __call__(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the usable rows of the wanted columns, scaled; and which rows those are."""
        scaled, gaps = self.fill(values)
        usable = self.keeps(gaps)
        return (scaled if usable.all() else scaled[usable]), usable

    def fill(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the wanted columns, scaled and with 0 in each gap; and the gaps of each row."""
        whole = len(self.columns) == values.shape[1]
        scaled = np.subtract(values if whole else values[:, self.columns], self.centre, order="C")
        scaled /= self.width
        missing = np.isnan(scaled)
        if not missing.any():
            return scaled, np.zeros(len(scaled), np.int64)
        scaled[missing] = 0.0
        return scaled, missing.sum(axis=1)

    def keeps(self, gaps: np.ndarray) -> np.ndarray:
        """Return which rows are usable, given how many gaps each has."""
        return gaps < (len(self.columns) if self.fills_mean else 1)


def moments(scaled: np.ndarray) -> Sums:
    """Count the rows, and add up and bound each column and its squares."""
    return {
        "rows": np.asarray(len(scaled)),
        "total": scaled.sum(axis=0),
        "squares": np.einsum("ij,ij->j", scaled, scaled),
        "low": scaled.min(axis=0, initial=np.inf),
        "high": scaled.max(axis=0, initial=-np.inf),
    }


def lag_products(scaling: Scaling, offsets: np.ndarray, values: np.ndarray) -> Sums:
    """Multiply each column by those that lie the given numbers of places to its right."""
    (scaled, _), width = scaling(values), values.shape[1]
    frames = np.zeros((len(scaled), width))
    frames[:, scaling.columns] = scaled
    products = np.zeros((len(offsets), width))
    for row, offset in zip(products, offsets, strict=True):
        row[: width - offset] = np.einsum(
            "ij,ij->j", frames[:, : width - offset], frames[:, offset:]
        )
    return moments(scaled) | {"products": products}


@dataclass(frozen=True, eq=False)
class Moments:
    """Each column's mean and sum of squares about it, which turn products into correlations."""

    rows: int
    mean: np.ndarray
    squares: np.ndarray

    @classmethod
    def of(cls, sums: Sums) -> "Moments":
        rows = int(sums["rows"])
        mean = sums["total"] / rows
        squares = np.maximum(sums["squares"] - rows * mean**2, 0.0)
        return cls(rows, mean, np.where(sums["low"] < sums["high"], squares, 0.0))

    def unit_rows(self, scaled: np.ndarray) -> np.ndarray:
        """Return each column as a row of mean 0 and length 1."""
        rows = np.subtract(scaled.T, self.mean[:, None], order="C")
        rows *= self._factors()[0, :, None]
        return rows

    def gram(self, products: np.ndarray, rows: slice) -> np.ndarray:
        """Return these rows of the correlation matrix, given the same rows of the products."""
        inverse, shift = self._factors()
        gram = products * inverse
        for row, own_inverse, own_shift in zip(gram, inverse[rows], shift[rows], strict=True):
            row *= own_inverse
            row -= own_shift * shift
        np.fill_diagonal(gram[:, rows], 1.0)
        return gram

    def band(self, products: np.ndarray, offsets: np.ndarray, columns: np.ndarray) -> np.ndarray:
        count = products.shape[1]
        inverse, shift = np.zeros((2, count))
        inverse[columns], shift[columns] = self._factors()
        band = np.zeros_like(products)
        for lag, offset in enumerate(offsets):
            left, right = slice(count - offset), slice(offset, None)
            band[lag, left] = products[lag, left] * inverse[left] * inverse[right]
            band[lag, left] -= shift[left] * shift[right]
        return band

    def _factors(self) -> np.ndarray:
        """One over each length, and the mean's part in a correlation; 0 for a constant column."""
        inverse = 1 / np.sqrt(np.where(self.squares > 0, self.squares, np.inf))
        return np.array([inverse, np.sqrt(self.rows) * self.mean * inverse])


def without_mean(rows: np.ndarray) -> np.ndarray:
    """Reflect rows of mean 0 into one dimension fewer, which keeps their inner products."""
    return rows[:, 1:] - rows[:, :1] / (np.sqrt(rows.shape[1]) + 1)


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
