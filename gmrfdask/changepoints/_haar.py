"""The adaptive unbalanced Haar transform: an orthonormal basis of steps, fitted to each series.

The kernels of this package take a whole batch, allocate nothing and seldom call each other. Numba
compiles a callee again inside each caller, so that takes a third of the time to compile.
"""

from typing import NamedTuple

import numpy as np

from gmrfdask._kernels import kernel
from gmrfdask.changepoints._knapsack import NO_NODE

FEWEST_VALUES = 4
# Greedy splits can peel a periodic series one value at a time, at quadratic cost. Below this depth
# they keep to the middle three quarters of their segment. Noise does not get this deep at q = 2.
FREE_DEPTH = 100


class HaarTrees(NamedTuple):
    """One row a series, padded with zeros. Node i cuts ``start[i]:stop[i]`` at ``split[i]``.

    ``series`` holds the observed values, brought to a ``centre`` and a ``unit``. A series of n
    values has n - 1 ``nodes``, in preorder, or none if it is too short.
    """

    series: np.ndarray
    centre: np.ndarray
    unit: np.ndarray
    nodes: np.ndarray
    start: np.ndarray
    split: np.ndarray
    stop: np.ndarray
    left: np.ndarray
    right: np.ndarray
    detail: np.ndarray


def balance_weights(length: int, balance: float) -> np.ndarray:
    """Return w such that the squared contrast is proportional to w[n1] w[n2] cusum^2."""
    return np.maximum(np.arange(length + 1.0), 1.0) ** (balance - 2.0)


def haar_trees(rows: np.ndarray, weights: np.ndarray, scaled: bool) -> HaarTrees:
    """Split each row greedily down to single values. The details and the mean are orthonormal."""
    count, width = rows.shape
    series, nodes = np.zeros(rows.shape), np.zeros(count, np.int64)
    centre, unit = np.zeros(count), np.ones(count)
    _close_up(rows, scaled, series, nodes, centre, unit)
    links, detail = np.zeros((5, count, width - 1), np.int32), np.zeros((count, width - 1))
    _grow(series, nodes, weights, links, detail, np.zeros(width, np.int32))
    return HaarTrees(series, centre, unit, nodes, *links, detail)  # type: ignore[call-arg]


@kernel(error_model="numpy")
def _close_up(
    rows: np.ndarray,
    scaled: bool,
    series: np.ndarray,
    nodes: np.ndarray,
    centre: np.ndarray,
    unit: np.ndarray,
) -> None:
    for r in range(rows.shape[0]):
        count, lowest, highest = 0, np.inf, -np.inf
        for i in range(rows.shape[1]):
            value = rows[r, i]
            if not np.isnan(value):
                series[r, count] = value
                lowest = value if value < lowest else lowest
                highest = value if value > highest else highest
                count += 1
        nodes[r] = count - 1 if count >= FEWEST_VALUES else 0
        if scaled and count:
            span, mean = highest - lowest if highest > lowest else 1.0, 0.0
            for i in range(count):
                series[r, i] = (series[r, i] - lowest) / span
                mean += series[r, i]
            mean /= count
            for i in range(count):
                series[r, i] -= mean
            centre[r], unit[r] = lowest + mean * span, span


@kernel(error_model="numpy")
def _grow(
    rows: np.ndarray,
    nodes: np.ndarray,
    weights: np.ndarray,
    links: np.ndarray,
    detail: np.ndarray,
    depth: np.ndarray,
) -> None:
    for r in range(rows.shape[0]):
        series, start, stop = rows[r], links[0, r], links[2, r]
        stop[0] = nodes[r] + 1
        for node in range(nodes[r]):
            low, high = start[node], stop[node]
            size = high - low
            margin = size // 8 if depth[node] > FREE_DEPTH and size > 8 else 1
            # Working about the first value keeps a constant run exactly constant, so it is halved.
            origin, mean = series[low], 0.0
            for i in range(low + 1, high):
                mean += series[np.uint64(i)] - origin
            mean /= size
            before, best_cusum, best_score, cusum = size // 2, 0.0, 0.0, 0.0
            for i in range(1, size - margin + 1):
                cusum += (series[np.uint64(low + i - 1)] - origin) - mean
                score = cusum * cusum * (weights[np.uint64(i)] * weights[np.uint64(size - i)])
                if score > best_score and i >= margin:
                    before, best_cusum, best_score = i, cusum, score
            detail[r, node] = -best_cusum * np.sqrt(size / (before * float(size - before)))
            # A segment of m values holds m - 1 nodes, which fixes the children's preorder numbers.
            left = right = NO_NODE
            if before > 1:
                left = node + 1
                start[left], stop[left], depth[left] = low, low + before, depth[node] + 1
            if size - before > 1:
                right = node + before
                start[right], stop[right], depth[right] = low + before, high, depth[node] + 1
            links[1, r, node], links[3, r, node], links[4, r, node] = low + before, left, right


def reconstruct(trees: HaarTrees, detail: np.ndarray) -> np.ndarray:
    """Return the series that have these details on the trees, and the means of the trees' own."""
    series = np.zeros(trees.series.shape)
    series[:, 0] = trees.series.sum(1) / (trees.nodes + 1)
    _reconstruct(trees.nodes, trees.start, trees.split, trees.stop, detail, series)
    return series


@kernel(error_model="numpy")
def _reconstruct(
    nodes: np.ndarray,
    start: np.ndarray,
    split: np.ndarray,
    stop: np.ndarray,
    detail: np.ndarray,
    series: np.ndarray,
) -> None:
    # A segment's mean waits at its first index until the segment is split.
    for r in range(nodes.size):
        for node in range(nodes[r]):
            low, middle = start[r, node], split[r, node]
            before, after = float(middle - low), float(stop[r, node] - middle)
            step = detail[r, node] * np.sqrt(1 / before + 1 / after)
            series[r, low] -= step * after / (before + after)
            series[r, middle] = series[r, low] + step
