"""The adaptive unbalanced Haar transform: an orthonormal basis of steps, fitted to one series."""

from typing import NamedTuple

import numpy as np

from gmrfdask._kernels import kernel
from gmrfdask.changepoints._knapsack import NO_NODE

# Greedy splits can peel a periodic series one value at a time, at quadratic cost. Below this depth
# they keep to the middle three quarters of their segment. Noise does not get this deep at q = 2.
FREE_DEPTH = 100


class HaarTree(NamedTuple):
    """The n - 1 splits, in preorder. Node i cuts ``start[i]:stop[i]`` at ``split[i]``."""

    start: np.ndarray
    split: np.ndarray
    stop: np.ndarray
    left: np.ndarray
    right: np.ndarray
    detail: np.ndarray


def balance_weights(length: int, balance: float) -> np.ndarray:
    """Return w such that the squared contrast is proportional to w[n1] w[n2] cusum^2."""
    return np.maximum(np.arange(length + 1.0), 1.0) ** (balance - 2.0)


@kernel()
def haar_tree(series: np.ndarray, weights: np.ndarray) -> HaarTree:
    """Split a series greedily down to single values. The details and the mean are orthonormal."""
    nodes = series.size - 1
    start, split = np.empty(nodes, np.int32), np.empty(nodes, np.int32)
    stop, depth = np.empty(nodes, np.int32), np.empty(nodes, np.int32)
    left, right = np.full(nodes, NO_NODE, np.int32), np.full(nodes, NO_NODE, np.int32)
    detail = np.empty(nodes)
    start[0], stop[0], depth[0] = 0, series.size, 0
    for node in range(nodes):
        low, high = start[node], stop[node]
        size = high - low
        margin = max(1, size // 8) if depth[node] > FREE_DEPTH else 1
        before, cusum = _best_split(series, low, size, margin, weights)
        split[node] = low + before
        detail[node] = -cusum * np.sqrt(size / (before * float(size - before)))
        # A segment of m values holds m - 1 nodes, which fixes the children's preorder numbers.
        if before > 1:
            left[node] = child = node + 1
            start[child], stop[child], depth[child] = low, low + before, depth[node] + 1
        if size - before > 1:
            right[node] = child = node + before
            start[child], stop[child], depth[child] = low + before, high, depth[node] + 1
    return HaarTree(start, split, stop, left, right, detail)


@kernel(inline="always")
def _best_split(
    series: np.ndarray, low: int, size: int, margin: int, weights: np.ndarray
) -> tuple[int, float]:
    """Return the number of values before the best split, and their summed deviation."""
    # Working about the first value keeps a constant run exactly constant, so it is halved.
    origin, mean = series[low], 0.0
    for i in range(low + 1, low + size):
        mean += series[np.uint64(i)] - origin
    mean /= size
    best, best_cusum, best_score, cusum = size // 2, 0.0, 0.0, 0.0
    for before in range(1, size - margin + 1):
        cusum += (series[np.uint64(low + before - 1)] - origin) - mean
        score = cusum * cusum * (weights[np.uint64(before)] * weights[np.uint64(size - before)])
        if score > best_score and before >= margin:
            best, best_cusum, best_score = before, cusum, score
    return best, best_cusum


@kernel()
def reconstruct(tree: HaarTree, detail: np.ndarray, mean: float) -> np.ndarray:
    """Return the series that has these details on the tree, and this mean."""
    # A segment's mean waits at its first index until the segment is split.
    series = np.empty(detail.size + 1)
    series[0] = mean
    for node in range(detail.size):
        low, split = tree.start[node], tree.split[node]
        before, after = float(split - low), float(tree.stop[node] - split)
        step = detail[node] * np.sqrt(1 / before + 1 / after)
        series[low] -= step * after / (before + after)
        series[split] = series[low] + step
    return series
