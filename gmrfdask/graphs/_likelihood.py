"""The maximum-likelihood precision of one connected graph, by Newton's method.

The unknowns are the precision's diagonal and then its entries on the edges. At the maximum, the
inverse's entries in the same places equal the sample's.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy import linalg
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.sparse.linalg import LinearOperator, cg

from gmrfdask._errors import InputError
from gmrfdask.graphs import _sparse_inverse

_MOST_FACTOR_ENTRIES = 2**24
_MOST_DENSE_VARIABLES = 2048
_MOST_DIRECT_UNKNOWNS = 1200
# Beyond this a conditional variance is lost in the rounding of the correlations.
_LARGEST_ENTRY = 1e9
_AIM, _ENOUGH = 1e-12, 1e-8
_TINY = 1e-40


class Point(NamedTuple):
    """At one precision K: log det K, the inverse's entries, and how they fall as K changes."""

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
        self.evaluate = self._choose_algebra()

    def matrix(self, entries: np.ndarray) -> scipy.sparse.csr_array:
        edges = slice(self.size, None)
        places = np.r_[self.first, self.second[edges]], np.r_[self.second, self.first[edges]]
        return scipy.sparse.csr_array((np.r_[entries, entries[edges]], places))

    def _choose_algebra(self) -> Callable[[np.ndarray], Point | None]:
        if len(self.sample) <= _MOST_DIRECT_UNKNOWNS:
            return self._dense
        links = self.matrix(self.weights)
        turn = _sparse_inverse.elimination_order(links)
        order = np.argsort(turn)
        pattern = _sparse_inverse.factor_pattern(links[order][:, order], _MOST_FACTOR_ENTRIES)
        if pattern is None:
            raise InputError(
                f"{self.size:,} variables are so entangled that the factor of their precision "
                f"would have over {_MOST_FACTOR_ENTRIES:,} entries. The graph stands; for a "
                "precision, use a stricter criterion or a smaller region."
            )
        sparse_work = (np.diff(pattern.starts) ** 2).sum()
        if self.size <= _MOST_DENSE_VARIABLES and self.size * len(self.sample) < sparse_work:
            return self._dense
        self._pattern, self._places = pattern, pattern.places(turn[self.first], turn[self.second])
        return self._sparse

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
        return Point(log_determinant, covariance[self.first, self.second], fall, covariance)

    def _sparse(self, entries: np.ndarray) -> Point | None:
        def solve(values: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
            factor, inverse = np.zeros((2, len(self._pattern.rows)), complex)
            factor[self._places] = values
            if not _sparse_inverse.factorise(*self._pattern, factor):
                return None
            _sparse_inverse.invert(*self._pattern, factor, inverse)
            return factor[self._pattern.starts[:-1]].real, inverse[self._places]

        def fall(change: np.ndarray) -> np.ndarray:
            solved = solve(entries + 1j * _TINY * change)
            assert solved is not None
            return -solved[1].imag / _TINY

        here = solve(entries)
        return None if here is None else Point(np.log(here[0]).sum(), here[1].real, fall)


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


def maximise_likelihood(correlations: scipy.sparse.csr_array) -> scipy.sparse.csr_array | None:
    """Return the precision that fits these correlations on the edges, or None if none does."""
    graph = Component(correlations)
    entries = _on_strongest_tree(correlations)[graph.first, graph.second]
    point = graph.evaluate(entries)
    assert point is not None
    trace = graph.weights * graph.sample
    best, least = entries, np.inf
    for _ in range(200):
        gap = point.fitted - graph.sample
        error = np.abs(gap).max()
        stalled = least <= _ENOUGH and error > least / 2
        if error < least:
            best, least = entries, error
        if error <= _AIM or stalled or entries.max() > _LARGEST_ENTRY:
            break
        step = _newton_step(graph, entries, point, gap)
        promise = (graph.weights * gap) @ step
        for length in 0.5 ** np.arange(30):
            trial = graph.evaluate(entries + length * step)
            if trial is None:
                continue
            gain = trial.log_determinant - point.log_determinant - length * (trace @ step)
            # Near the maximum the full step is safe, and its gain is lost in rounding.
            if promise < 0.1 or gain >= 0.1 * length * promise:
                entries, point = entries + length * step, trial
                break
        else:
            break
    # Where there is no maximum the gap closes too, but only as the precision grows without bound.
    found = least <= _ENOUGH and entries.max() <= _LARGEST_ENTRY and best.max() * least < 1e-3
    return graph.matrix(best) if found else None


def _newton_step(graph: Component, entries: np.ndarray, point: Point, gap: np.ndarray) -> np.ndarray:
    weights, count = graph.weights, len(gap)
    if point.covariance is not None and count <= _MOST_DIRECT_UNKNOWNS:
        i, j, covariance = graph.first, graph.second, point.covariance
        across = covariance[np.ix_(i, j)]
        hessian = covariance[np.ix_(i, i)] * covariance[np.ix_(j, j)] + across * across.T
        hessian.flat[:: count + 1] *= 1 + count * 1e-16
        try:
            return 2 * linalg.cho_solve(linalg.cho_factor(hessian), gap) / weights
        except linalg.LinAlgError:
            pass

    precision = graph.matrix(entries)

    def guess(gradient: np.ndarray) -> np.ndarray:
        """The step that would be exact on a complete graph."""
        return (precision @ graph.matrix(gradient / weights) @ precision)[graph.first, graph.second]

    import os
    if os.environ.get("PRE"):
        n=graph.size; i,j=graph.first[n:],graph.second[n:]; S=point.fitted
        det=S[i]*S[j]-S[n:]**2; a,b,c=S[j]/det,-S[n:]/det,S[i]/det
        def guess(g):
            g=g/weights; x,y,z=g[i],g[n:],g[j]
            return np.r_[np.bincount(i,a*a*x+2*a*b*y+b*b*z,n)+np.bincount(j,b*b*x+2*b*c*y+c*c*z,n), a*b*x+(a*c+b*b)*y+b*c*z]
    curvature = LinearOperator((count, count), lambda v: weights * point.fall(v), dtype=float)
    guesses = LinearOperator((count, count), guess, dtype=float)
    tolerance = min(0.03, np.sqrt(np.abs(gap).max()))
    return cg(curvature, weights * gap, rtol=tolerance, maxiter=300, M=guesses)[0]
