"""Conditional least squares from Gram matrices: fits, held-out errors and standard errors."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gmrfdask._errors import InputError
from gmrfdask.fields._discs import Discs
from gmrfdask.fields._validity import Terms, minimise_nested
from gmrfdask.selection._moments import add_moments, count_and_mean, node_counts, order_grams


class NoFitError(InputError):
    """The data admit no fit; ``status`` says why in a word, for tables of many groups."""

    def __init__(self, message: str, status: str = "too few nodes") -> None:
        super().__init__(message)
        self.status = status


@dataclass(frozen=True)
class Family:
    """The stencils to fit among. ``torus`` is a shape, or None for a window."""

    isotropic: bool
    torus: tuple[int, int] | None
    rho: float | None


class Fits(NamedTuple):
    """Fits of several orders on one set of nodes; the first axis counts the orders."""

    parameters: np.ndarray
    contrasts: np.ndarray
    binding: np.ndarray
    held_out_errors: np.ndarray  # NaN with fewer than two folds
    left_out: np.ndarray  # the parameters without each fold


class Regression:
    """The regression of cells on their neighbours, over one order's complete nodes, by fold."""

    def __init__(self, grams: np.ndarray, terms: Terms, family: Family) -> None:
        grams = grams[grams[:, 0, 0] > 0]
        self.counts, self.terms, self.family = grams[:, 0, 0], terms, family
        self.nodes = int(self.counts.sum())
        grams = grams[:, 1:, 1:]
        if family.isotropic:
            firsts = np.append(0, 1 + np.unique(terms.owners, return_index=True)[1])
            grams = np.add.reduceat(np.add.reduceat(grams, firsts, axis=1), firsts, axis=2)
        self.folds, self.total = grams, grams.sum(axis=0)

    def fit(self, sizes: list[int] | np.ndarray) -> Fits:
        """Fit models of these dimensions on all the nodes, and without each fold in turn."""
        count = len(self.folds) if len(self.folds) > 1 else 0
        # Summing the other folds, and not subtracting one, is safe from a fold that dominates.
        others = np.tensordot(1 - np.eye(count, len(self.folds)), self.folds, 1)
        grams = np.concatenate([self.total[None], others])
        found, binding = minimise_nested(
            grams[:, 1:, 1:], grams[:, 0, 1:], sizes, self.terms, self.family.torus, self.family.rho
        )
        held_out = np.full(len(sizes), np.nan)
        if count:
            held_out = self._mean_square(found[1:], self.folds).sum(axis=0)
        contrasts = self._mean_square(found[0], self.total)
        return Fits(found[0], contrasts, binding[0], held_out, found[1:].swapaxes(0, 1))

    def _mean_square(self, parameters: np.ndarray, grams: np.ndarray) -> np.ndarray:
        filters = np.insert(-parameters, 0, 1.0, axis=-1)
        squares = (filters @ grams * filters).sum(axis=-1)
        # Below this, a sum of squares that is had by subtraction is only rounding.
        return np.maximum(squares, 1e-15 * self.total[0, 0]) / self.nodes

    def jackknife(self, estimate: np.ndarray, left_out: np.ndarray) -> np.ndarray:
        """Return standard errors, by the jackknife for unequal groups (Busing et al. 1999)."""
        if len(left_out) == 0:
            return np.full_like(estimate, np.nan)
        ratios = (self.nodes / self.counts)[:, None]
        pseudo = (ratios - 1) * (estimate - left_out)
        return np.sqrt(
            np.mean((pseudo - (pseudo / ratios).sum(axis=0)) ** 2 / (ratios - 1), axis=0)
        )


class CentredMoments:
    """Each fold's moment vector, about one mean: ``mean`` if given, else their own."""

    def __init__(self, vectors: np.ndarray, discs: Discs, mean: float | None) -> None:
        self.discs = discs
        self.mean = float(count_and_mean(vectors, discs)[1] if mean is None else mean)
        self._vectors = np.array([add_moments([fold], discs, self.mean) for fold in vectors])
        self.nodes = node_counts(self._vectors, discs).astype(np.int64)
        count, self._squares = order_grams(self._vectors, discs, 0).sum(axis=0).diagonal()[:2]
        self.variance = float(self._squares / max(count, 1))

    def regression(self, order: int, family: Family) -> Regression:
        grams = order_grams(self._vectors, self.discs, order)
        found = Regression(grams, self.discs.terms(order, family.isotropic), family)
        if found.total[0, 0] <= found.nodes * (1e-14 * self.mean) ** 2 + 1e-14 * self._squares:
            raise NoFitError(
                f"The field is constant on the cells whose disc of radius "
                f"{self.discs.radius(order):.3g} is observed, so it has no dependence to learn "
                "there. Use a smaller radius, or other data.",
                "constant",
            )
        return found
