"""The maximum-likelihood precision of one connected graph, by Newton's method.

The unknowns are the precision's diagonal and then its entries on the edges. At the maximum, the
inverse's entries in the same places equal the sample's.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy import linalg
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.sparse.linalg import LinearOperator, cg

from gmrfdask._errors import InputError
from gmrfdask.graphs.precision._preconditioner import (
    edge_patches,
    neighbourhoods,
    patches,
    step_guesser,
)
from gmrfdask.linalg._sparse_inverse import SparseInverse

_MOST_DENSE_VARIABLES = 2048  # a covariance of 32 MiB
LARGE_GRAPH = 2048  # variables, from which a fit can take minutes
# A Newton step is solved directly at once if that takes a millisecond, and as a last resort if it
# takes under a second.
_FEW_UNKNOWNS, _MOST_DIRECT_UNKNOWNS = 200, 1500
# Beyond this a conditional variance is lost in the rounding of the correlations.
_LARGEST_ENTRY = 1e9
# The error in the correlations that is sought, and that will do where rounding stops the search.
_AIM, _ENOUGH = 1e-12, 1e-7
_TINY = 1e-40  # an imaginary step whose square vanishes beside any real part


class Point(NamedTuple):
    """At one precision K: log det K, the inverse's entries, and how they fall as K changes."""

    entries: np.ndarray
    log_determinant: float
    fitted: np.ndarray
    fall: Callable[[np.ndarray], np.ndarray]
    covariance: np.ndarray | None = None


class Component:
    """A connected graph with the sample correlations on its edges."""

    def __init__(self, correlations: scipy.sparse.csr_array) -> None:
        self.size = size = correlations.shape[0]
        upper = scipy.sparse.triu(correlations, 1, format="coo")
        self.first = np.r_[np.arange(size), upper.row]
        self.second = np.r_[np.arange(size), upper.col]
        self.sample = np.r_[np.ones(size), upper.data]
        # An edge stands twice in the matrix.
        self.weights = np.r_[np.ones(size), np.full(upper.nnz, 2.0)]
        self.evaluate = self._dense
        self.unfinished_steps = 0
        self._widened = False
        if len(self.sample) <= _FEW_UNKNOWNS:
            self._widen()
            return
        self._patches = edge_patches(self.first, self.second, size)
        try:
            self._inverse = self._patch_inverse = SparseInverse(self.matrix(self.weights))
        except MemoryError as error:
            raise InputError(
                f"{size:,} variables are too entangled for a sparse precision: {error}. The graph "
                "stands; for a precision, use a stricter criterion or a smaller region."
            ) from error
        self._places = self._inverse.places(self.first, self.second)
        if size > _MOST_DENSE_VARIABLES or self._inverse.work < size * len(self.sample):
            self.evaluate = self._sparse

    def matrix(self, entries: np.ndarray) -> scipy.sparse.csr_array:
        edges = slice(self.size, None)
        places = np.r_[self.first, self.second[edges]], np.r_[self.second, self.first[edges]]
        return scipy.sparse.csr_array((np.r_[entries, entries[edges]], places))

    def likelihood(self, entries: np.ndarray) -> float:
        """Twice the log-likelihood of a sample, less a constant; minus infinity if none."""
        cost = (self.weights * self.sample) @ entries
        if self.evaluate == self._sparse:
            return self._inverse.log_determinant(self._places, entries) - cost
        try:
            factor = linalg.cholesky(self.matrix(entries).toarray())
        except linalg.LinAlgError:
            return -np.inf
        return 2 * np.log(np.diag(factor)).sum() - cost

    def newton_step(self, point: Point) -> np.ndarray:
        """Solve for the step by conjugate gradients, with more care the nearer the maximum is."""
        gap, shape = point.fitted - self.sample, (len(self.sample),) * 2
        guess = step_guesser(self._patches, self._patch_covariances(point))
        step, unfinished = cg(
            LinearOperator(shape, lambda change: self.weights * point.fall(change), dtype=float),
            self.weights * gap,
            rtol=min(0.03, np.sqrt(np.abs(gap).max())),
            maxiter=200 if self._widened else 50,
            M=LinearOperator(shape, guess, dtype=float),
        )
        self.unfinished_steps += bool(unfinished) and self._widened
        if unfinished and not self._widened:
            self._widen()
        return step

    def _widen(self) -> None:
        """Take larger patches: the whole graph if it is small, and else neighbourhoods."""
        self._widened = True
        if len(self.sample) <= _MOST_DIRECT_UNKNOWNS:
            self.evaluate = self._dense
            self._patches = patches([np.arange(self.size)], self.first, self.second)
            return
        with suppress(MemoryError):
            if self.evaluate == self._sparse:
                links = self.matrix(self.weights)
                self._patch_inverse = SparseInverse(links @ links)
            sets = neighbourhoods(self.matrix(self.sample))
            self._patches = patches(sets, self.first, self.second)

    def _patch_covariances(self, point: Point) -> list[np.ndarray]:
        pairs = [(each.variables[:, :, None], each.variables[:, None, :]) for each in self._patches]
        if point.covariance is not None:
            return [point.covariance[pair] for pair in pairs]
        inverse = self._patch_inverse
        solved = inverse(inverse.places(self.first, self.second), point.entries)
        assert solved is not None
        return [solved[1].real[inverse.places(*pair)] for pair in pairs]

    def _dense(self, entries: np.ndarray) -> Point | None:
        try:
            factor = linalg.cho_factor(self.matrix(entries).toarray())
        except linalg.LinAlgError:
            return None
        covariance = np.ascontiguousarray(linalg.cho_solve(factor, np.eye(self.size)))

        def fall(change: np.ndarray) -> np.ndarray:
            half = np.ascontiguousarray((self.matrix(change) @ covariance).T)
            parts = np.array_split(np.arange(len(change)), len(change) // 128 + 1)
            return np.concatenate(
                [np.vecdot(half[self.first[part]], covariance[self.second[part]]) for part in parts]
            )

        log_determinant = 2 * np.log(np.diag(factor[0])).sum()
        fitted = covariance[self.first, self.second]
        return Point(entries, log_determinant, fitted, fall, covariance)

    def _sparse(self, entries: np.ndarray) -> Point | None:
        def fall(change: np.ndarray) -> np.ndarray:
            solved = self._inverse(self._places, entries + 1j * _TINY * change)
            assert solved is not None
            return -solved[1][self._places].imag / _TINY

        here = self._inverse(self._places, entries)
        return None if here is None else Point(entries, here[0], here[1][self._places].real, fall)


def maximise_likelihood(correlations: scipy.sparse.csr_array) -> scipy.sparse.csr_array | None:
    """Return the precision that fits these correlations on the edges, or None if none does."""
    graph = Component(correlations)
    best = _on_strongest_tree(correlations)[graph.first, graph.second]
    point, least = graph.evaluate(best), np.inf
    for _ in range(150):
        if point is None:
            break
        if point.entries.max() > _LARGEST_ENTRY:
            return None
        error = np.abs(point.fitted - graph.sample).max()
        stalled = least <= _ENOUGH and error > least / 2
        if error < least / 2:
            graph.unfinished_steps = 0
        if error < least:
            best, least = point.entries, error
        # The last digits of a large graph would take a third of the time.
        aim = _AIM if graph.size <= LARGE_GRAPH else _ENOUGH
        if error <= aim or stalled or graph.unfinished_steps > 5:
            break
        point = _advance(graph, point)
    # Where there is no maximum the gap closes too, but only as the precision grows without bound.
    return graph.matrix(best) if least <= _ENOUGH and best.max() * least < 0.03 else None


def _advance(graph: Component, point: Point) -> Point | None:
    """Go as far along the Newton step as raises the likelihood."""
    step = graph.newton_step(point)
    promise = (graph.weights * (point.fitted - graph.sample)) @ step
    now = point.log_determinant - (graph.weights * graph.sample) @ point.entries
    for length in 0.5 ** np.arange(30):
        reached = graph.likelihood(trial := point.entries + length * step)
        # Near the maximum the full step is safe, and its gain is lost in rounding.
        if promise < 0.1 and reached > -np.inf:
            return graph.evaluate(trial)
        if len(trial) > _MOST_DIRECT_UNKNOWNS:
            trial, reached = _with_raised_diagonal(graph, trial, reached)
        if reached >= now + 0.1 * length * promise:
            return graph.evaluate(trial)
    return None


def _with_raised_diagonal(
    graph: Component, entries: np.ndarray, reached: float
) -> tuple[np.ndarray, float]:
    """Raise the diagonal by the share that does most for the likelihood, and return that too.

    The precision of a smooth field is nearly singular, and a straight step soon makes it
    indefinite. Bent in this way, a step can be many times as long.
    """
    best = entries
    for share in 4.0 ** np.arange(-12, -1):
        trial = entries.copy()
        trial[: graph.size] *= 1 + share
        if (value := graph.likelihood(trial)) > reached:
            best, reached = trial, value
        elif reached > -np.inf:
            break
    return best, reached


def forest_precision(correlations: scipy.sparse.sparray) -> scipy.sparse.csr_array:
    """Return the maximum on a graph with no cycle, whose edges are each given once."""
    edges, size = correlations.tocoo(), correlations.shape[0]
    i, j, r = edges.row, edges.col, edges.data
    across = -r / ((1 - r) * (1 + r))
    diagonal = 1 - np.bincount(np.r_[i, j], np.tile(r * across, 2), size)
    places = np.r_[i, j, np.arange(size)], np.r_[j, i, np.arange(size)]
    return scipy.sparse.csr_array((np.r_[across, across, diagonal], places))


def _on_strongest_tree(correlations: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    """Where the search starts: the maximum on the spanning tree of the strongest edges."""
    upper = scipy.sparse.triu(correlations, 1, format="csr")
    tree = minimum_spanning_tree(-abs(upper))
    return forest_precision(upper.multiply((tree + tree.T) != 0))
