"""The precision on a whole graph, put together from the parts that can be fitted alone."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from gmrfdask._errors import InputError
from gmrfdask.engine._tasks import map_tasks
from gmrfdask.graphs.precision._likelihood import LARGE_GRAPH, forest_precision, maximise_likelihood
from gmrfdask.io._tables import listing


def fit_precision(
    correlations: scipy.sparse.csr_array,
    variances: np.ndarray,
    names: np.ndarray,
    collinear: np.ndarray,
) -> scipy.sparse.csr_array:
    """Return the maximum-likelihood precision, given the correlations on a graph's edges.

    Parts of a graph that share at most one variable have separate likelihoods, and their
    precisions add once the identity is taken from each. A dangling edge is such a part.
    ``collinear`` marks the variables that their chosen neighbours explain exactly.
    """
    extreme = ~((variances > 1e-290) & (variances < 1e290))
    if extreme.any():
        raise InputError(
            f"The variance of {listing(names[extreme].tolist())} is too "
            "extreme for its precision to be a float. The graph stands; change the units."
        )
    size = len(variances)
    upper = scipy.sparse.triu(correlations, 1, format="coo")
    dangling = _dangling(upper.row, upper.col, size)
    i, j, r = upper.row[dangling], upper.col[dangling], upper.data[dangling]
    forest = forest_precision(scipy.sparse.coo_array((r, (i, j)), shape=(size, size))).tocoo()
    terms = [(forest.row, forest.col, forest.data)]

    i, j, r = upper.row[~dangling], upper.col[~dangling], upper.data[~dangling]
    core = scipy.sparse.csr_array((r, (i, j)), shape=(size, size))
    _, labels = connected_components(core, directed=False)
    parts = [np.flatnonzero(labels == label) for label in np.unique(labels[i])]
    for part in parts:
        # A small part soon shows whether it has a maximum; a large one would take many minutes.
        if len(part) > LARGE_GRAPH and collinear[part].any():
            raise _no_maximum(names[part[collinear[part]]])
    blocks = [core[part][:, part] for part in parts]
    fits = map_tasks(maximise_likelihood, blocks, label="Fitting the precision")
    for part, fit in zip(parts, fits, strict=True):
        if fit is None:
            raise _no_maximum(names[part])
        entries = fit.tocoo()
        terms.append((part[entries.row], part[entries.col], entries.data))
        terms.append((part, part, np.full(len(part), -1.0)))
    rows, columns, values = map(np.concatenate, zip(*terms, strict=True))
    deviations = np.sqrt(variances)
    values = values / (deviations[rows] * deviations[columns])
    places = rows.astype(np.int32), columns.astype(np.int32)
    return scipy.sparse.csr_array((values, places), shape=(size, size))


def _no_maximum(names: np.ndarray) -> InputError:
    return InputError(
        "No maximum-likelihood precision exists on this graph, or it is too near singular to "
        f"compute: {listing(names.tolist(), 4)} are joined too densely for the samples, or are "
        "linear combinations of each other. The graph stands; for a precision, use a stricter "
        "criterion or a lower max_degree, or drop such variables."
    )


def _dangling(first: np.ndarray, second: np.ndarray, size: int) -> np.ndarray:
    """Return which edges go when leaves are removed until none is left."""
    degree = np.bincount(np.r_[first, second], minlength=size)
    # With one edge left at a node, the exclusive or of its edges' numbers is that edge.
    last = np.zeros(size, np.int64)
    np.bitwise_xor.at(last, np.r_[first, second], np.tile(np.arange(len(first)), 2))
    gone = np.zeros(len(first), bool)
    leaves = np.flatnonzero(degree == 1).tolist()
    while leaves:
        if degree[leaf := leaves.pop()] == 1:
            edge = last[leaf]
            gone[edge] = True
            for end in first[edge], second[edge]:
                degree[end] -= 1
                last[end] ^= edge
                if degree[end] == 1:
                    leaves.append(end)
    return gone
