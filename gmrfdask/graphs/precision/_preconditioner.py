"""A guess at the Newton step of the likelihood: the sum of exact steps on small sets of variables.

The unknowns are the precision's entries between ``first`` and ``second``. Single edges are sets
enough for most graphs; where neighbours are nearly equal, it takes whole neighbourhoods.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import scipy.sparse

_MOST_NEIGHBOURS = 32  # a set's cost can grow with the sixth power of its size


class Patches(NamedTuple):
    """Sets of one shape, a row each: variables, the unknowns among them, and those unknowns' ends.

    The ends count within the row's variables.
    """

    variables: np.ndarray
    unknowns: np.ndarray
    first: np.ndarray
    second: np.ndarray


def edge_patches(first: np.ndarray, second: np.ndarray, size: int) -> list[Patches]:
    """One set for each edge. The first ``size`` unknowns are the diagonal."""
    ends = np.column_stack([first[size:], second[size:]])
    unknowns = np.column_stack([ends, np.arange(size, len(first))])
    return [Patches(ends, unknowns, np.array([[0, 1, 0]]), np.array([[0, 1, 1]]))]


def neighbourhoods(correlations: scipy.sparse.csr_array) -> Iterable[np.ndarray]:
    """Each variable with its neighbours; those of a hub go in groups, strongest first."""
    for node in range(correlations.shape[0]):
        own = slice(*correlations.indptr[node : node + 2])
        near = correlations.indices[own][np.argsort(-np.abs(correlations.data[own]))]
        near = near[near != node]
        for start in range(0, len(near), _MOST_NEIGHBOURS):
            yield np.r_[node, near[start : start + _MOST_NEIGHBOURS]]


def patches(sets: Iterable[np.ndarray], first: np.ndarray, second: np.ndarray) -> list[Patches]:
    """Find the unknowns within each set of variables, and sort the sets by shape."""
    size = int(second.max()) + 1
    order = np.argsort(first * size + second)
    keys = (first * size + second)[order]
    shapes = defaultdict(list)
    for variables in sets:
        wanted = variables[:, None].astype(np.int64) * size + variables
        places = np.searchsorted(keys, wanted)
        i, j = np.nonzero(keys.take(places, mode="clip") == wanted)
        shapes[len(variables), len(i)].append((variables, order[places[i, j]], i, j))
    return [Patches(*map(np.array, zip(*alike, strict=True))) for alike in shapes.values()]


def step_guesser(
    groups: list[Patches], covariances: Iterable[np.ndarray]
) -> Callable[[np.ndarray], np.ndarray]:
    """Return the map from a gradient to a step, given the fitted covariance within each set."""
    roots = [_inverse_root(*pair) for pair in zip(groups, covariances, strict=True)]
    unknowns = np.concatenate([group.unknowns.ravel() for group in groups])

    def guess(gradient: np.ndarray) -> np.ndarray:
        steps = [
            ((root @ gradient[group.unknowns][:, :, None]).transpose(0, 2, 1) @ root).ravel()
            for group, root in zip(groups, roots, strict=True)
        ]
        return np.bincount(unknowns, np.concatenate(steps), len(gradient))

    return guess


def _inverse_root(group: Patches, covariance: np.ndarray) -> np.ndarray:
    """The inverse Cholesky factor of the likelihood's curvature within each set."""
    rows = np.arange(len(covariance))[:, None, None]
    i, j = group.first[:, :, None], group.second[:, :, None]
    k, m = group.first[:, None, :], group.second[:, None, :]
    curvature = covariance[rows, i, k] * covariance[rows, j, m]
    curvature += covariance[rows, i, m] * covariance[rows, j, k]
    curvature *= (1 + (i != j)) * (1 + (k != m)) / 2
    diagonal = curvature * np.eye(curvature.shape[1])
    for padding in 1e-15, 1e-13, 1e-10, 1e-5:
        try:
            return np.linalg.inv(np.linalg.cholesky(curvature + padding * diagonal))
        except np.linalg.LinAlgError:
            continue
    return np.linalg.inv(np.sqrt(diagonal))
