"""The best subtrees of a batch of series, one a row, that leave out missing values."""

from typing import NamedTuple, Self

import numpy as np

from gmrfdask.changepoints._haar import HaarTrees, haar_trees
from gmrfdask.changepoints._knapsack import Trees, backtrack, best_masses, choice_offsets
from gmrfdask.changepoints._pilot import ROUNDING, gaussian_variances, poisson_scores
from gmrfdask.changepoints._refine import weigh_changes


class Scored(NamedTuple):
    """Haar trees, their details' scores, the squares of those, and one variance a series.

    Gaussian details share that variance, which has no bearing on which subtrees are best.
    """

    trees: HaarTrees
    scores: np.ndarray
    mass: np.ndarray
    variance: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, weights: np.ndarray, poisson: bool, sigma: float) -> Self:
        """Grow the trees. A NaN sigma is estimated."""
        trees = haar_trees(rows, weights, not poisson)
        scores = poisson_scores(trees) if poisson else trees.detail
        mass = scores * scores
        if poisson:
            variance = np.ones(len(rows))
        elif np.isnan(sigma):
            variance = gaussian_variances(mass, trees.nodes)
        else:
            variance = (sigma / trees.unit) ** 2
        return cls(trees, scores, mass, np.where(variance > 0, variance, 1))

    @property
    def shape(self) -> Trees:
        trees = self.trees
        return Trees(trees.nodes, trees.left, trees.right, np.ones(self.mass.shape[1], bool))

    def residual_curves(self, largest: int) -> np.ndarray:
        """Sum the squared scores outside each row's best subtrees of 0 to ``largest`` nodes."""
        best = best_masses(self.shape, self.mass, np.full(len(self.mass), largest))
        total = self.mass.sum(1, keepdims=True)
        return np.maximum(total - best, ROUNDING * total) / self.variance[:, None]

    def locate_changes(
        self, poisson: bool, sigma: float, sizes: np.ndarray, cutoffs: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the row, the place among its observed values and the evidence of each change."""
        if not (some := np.flatnonzero(sizes)).size:
            return some, some, np.empty(0)
        trees, shape = self.trees, self.shape._replace(nodes=self.trees.nodes * (sizes > 0))
        offsets, total = choice_offsets(shape, sizes)
        best_masses(shape, self.mass, sizes, offsets, choices := np.empty(total, np.int32))
        row, node = np.nonzero(backtrack(shape, offsets, choices, sizes)[some])
        place = trees.split[some[row], node]
        row, place, evidence = weigh_changes(
            trees.series[some],
            trees.nodes[some] + 1,
            (row, place[np.lexsort((place, row))]),
            poisson,
            np.ones(some.size) if poisson else (sigma / trees.unit[some]) ** 2,
            cutoffs[some],
        )
        return some[row], place, evidence
