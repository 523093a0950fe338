"""Places for a graph's nodes, such that distances on the page follow those along the edges."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components, shortest_path
from scipy.spatial.distance import cdist

_PIVOTS = 40
_MOST_REFINED = 800


def layout(adjacency: scipy.sparse.csr_array) -> np.ndarray:
    """Return (x, y) for each node. The components stand in rows, the largest first."""
    _, labels = connected_components(adjacency, directed=False)
    order = np.argsort(labels, kind="stable")
    parts = sorted(np.split(order, np.cumsum(np.bincount(labels))[:-1]), key=len, reverse=True)
    page_width = max(1.2 * np.sqrt(len(labels)), np.sqrt(len(parts[0])))
    places = np.zeros((len(labels), 2))
    left = top = row_height = 0.0
    for part in parts:
        side = np.sqrt(len(part))
        if left + side > page_width and left:
            left, top, row_height = 0.0, top - row_height, 0.0
        own = _connected(adjacency[part][:, part]) if len(part) > 2 else np.eye(len(part), 2)
        own = own - (own.min(axis=0) + own.max(axis=0)) / 2
        own *= (side - 0.7) / np.maximum(np.ptp(own, axis=0), np.ptp(own) / 2 + 1e-9)
        places[part] = own + np.array([left + side / 2, top - side / 2])
        left, row_height = left + side, max(row_height, side)
    return places


def _connected(adjacency: scipy.sparse.csr_array) -> np.ndarray:
    """Classical scaling of the distances to a few pivots; a small graph is then refined."""
    size, rng = adjacency.shape[0], np.random.default_rng(0)
    pivots = rng.permutation(size)[:_PIVOTS]
    squares = shortest_path(adjacency, unweighted=True, indices=pivots).T ** 2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1)[:, None] + squares.mean()
    vectors, values, _ = np.linalg.svd(centred, full_matrices=False)
    places = vectors[:, :2] * np.sqrt(values[:2])
    # Nodes with the same neighbours would land on each other.
    places += rng.normal(0, 0.02 * places.std(), places.shape)
    if size > _MOST_REFINED:
        return places
    wanted = shortest_path(adjacency, unweighted=True)
    weights = np.divide(1, wanted**2, out=np.zeros_like(wanted), where=wanted > 0)
    for _ in range(min(100, 2 * size)):
        push = weights * wanted / np.maximum(cdist(places, places), 1e-9)
        places = (weights - push) @ places + push.sum(axis=1)[:, None] * places
        places /= weights.sum(axis=1)[:, None]
    return places
