"""Compiled sweeps over a batch of series, one a row, that leave out missing values.

The sizes are chosen between the two sweeps, for all rows at once. The second sweep rebuilds a
row's tree only if the row has changes, which is cheaper than keeping every tree.
"""

import numpy as np

from gmrfdask._kernels import kernel
from gmrfdask.changepoints._haar import HaarTree, haar_tree
from gmrfdask.changepoints._knapsack import backtrack, best_masses, choice_offsets
from gmrfdask.changepoints._pilot import (
    ROUNDING,
    gaussian_variances,
    poisson_variances,
    standardise,
)
from gmrfdask.changepoints._refine import weigh_changes

FEWEST_VALUES = 4


@kernel()
def working_series(row: np.ndarray, poisson: bool) -> tuple[np.ndarray, np.ndarray, float, float]:
    """Return the observed values, their indices, and the centre and unit they were brought to."""
    series, indices = np.empty(row.size), np.empty(row.size, np.int64)
    count, lowest, highest = 0, np.inf, -np.inf
    for i in range(row.size):
        if not np.isnan(row[i]):
            series[count], indices[count] = row[i], i
            lowest, highest = min(lowest, row[i]), max(highest, row[i])
            count += 1
    if poisson or count == 0:
        return series[:count], indices[:count], 0.0, 1.0
    unit, mean = highest - lowest if highest > lowest else 1.0, 0.0
    for i in range(count):
        series[i] = (series[i] - lowest) / unit
        mean += series[i]
    mean /= count
    for i in range(count):
        series[i] -= mean
    return series[:count], indices[:count], lowest + mean * unit, unit


@kernel()
def scored_tree(
    series: np.ndarray, weights: np.ndarray, poisson: bool
) -> tuple[HaarTree, np.ndarray]:
    """Return the Haar tree and its details: for counts, in standard deviations.

    Gaussian details share one variance, which has no bearing on which subtrees are best.
    """
    tree = haar_tree(series, weights)
    return tree, standardise(
        tree.detail, poisson_variances(tree, series)
    ) if poisson else tree.detail


def residual_curves(
    rows: np.ndarray, weights: np.ndarray, poisson: bool, sigma: float, largest: int
) -> np.ndarray:
    """Sum the squared scores outside each row's best subtrees of 0 to ``largest`` nodes.

    A NaN sigma is estimated.
    """
    curves, squares, counts, units = _sweep(rows, weights, poisson, largest)
    if poisson:
        return curves
    variances = gaussian_variances(squares, counts) if np.isnan(sigma) else (sigma / units) ** 2
    return curves / np.where(variances > 0, variances, 1)[:, None]


@kernel()
def _sweep(
    rows: np.ndarray, weights: np.ndarray, poisson: bool, largest: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the unscaled curves, the squared details, their number, and each row's unit."""
    curves, squares = np.zeros((rows.shape[0], largest + 1)), np.zeros(rows.shape)
    counts, units = np.zeros(rows.shape[0], np.int64), np.ones(rows.shape[0])
    counted, no_choices = np.ones(rows.shape[1], np.bool_), np.empty(0, np.int32)
    for r in range(rows.shape[0]):
        series, _, _, units[r] = working_series(rows[r], poisson)
        if series.size < FEWEST_VALUES:
            continue
        tree, scores = scored_tree(series, weights, poisson)
        counts[r], mass, total = scores.size, squares[r, : scores.size], 0.0
        for node in range(scores.size):
            mass[node] = scores[node] * scores[node]
            total += mass[node]
        best = best_masses(tree.left, tree.right, counted, mass, largest, no_choices)
        for k in range(largest + 1):
            curves[r, k] = max(total - best[min(k, best.size - 1)], ROUNDING * total)
    return curves, squares, counts, units


@kernel()
def _subtree_bounds(tree: HaarTree, scores: np.ndarray, size: int) -> np.ndarray:
    counted = np.ones(scores.size, np.bool_)
    offsets = choice_offsets(tree.left, tree.right, counted, size)
    choices = np.empty(offsets[-1], np.int32)
    best_masses(tree.left, tree.right, counted, scores * scores, size, choices)
    selected = backtrack(tree.left, tree.right, counted, offsets, choices, size)
    is_split = np.zeros(scores.size + 1, np.bool_)
    for node in range(scores.size):
        is_split[tree.split[node]] = selected[node]
    bounds, found = np.zeros(size + 2, np.int64), 0
    for i in range(is_split.size):
        if is_split[i]:
            found += 1
            bounds[found] = i
    bounds[-1] = is_split.size
    return bounds


@kernel()
def locate_changes(
    rows: np.ndarray,
    weights: np.ndarray,
    poisson: bool,
    sigma: float,
    sizes: np.ndarray,
    cutoffs: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the row, position and evidence of each change in the best subtrees, refined."""
    most, found = sizes.sum(), 0
    row, position, evidence = np.empty(most, np.int64), np.empty(most, np.int64), np.empty(most)
    for r in range(rows.shape[0]):
        if sizes[r] == 0:
            continue
        series, indices, _, unit = working_series(rows[r], poisson)
        tree, scores = scored_tree(series, weights, poisson)
        variance = 1.0 if poisson else (sigma / unit) ** 2
        bounds = _subtree_bounds(tree, scores, sizes[r])
        bounds, weighed = weigh_changes(series, bounds, poisson, variance, cutoffs[r])
        for j in range(weighed.size):
            row[found], position[found], evidence[found] = r, indices[bounds[j + 1]], weighed[j]
            found += 1
    return row[:found], position[:found], evidence[:found]
