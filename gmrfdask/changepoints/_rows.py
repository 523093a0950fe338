"""Compiled sweeps over a batch of series, one a row, that leave out missing values.

The sizes are chosen between the two sweeps, for all rows at once. The second sweep rebuilds a
row's tree only if the row has changes, which is cheaper than keeping every tree.
"""

from typing import NamedTuple

import numpy as np

from gmrfdask._kernels import kernel
from gmrfdask.changepoints._haar import HaarTree, haar_tree
from gmrfdask.changepoints._knapsack import backtrack, best_masses, choice_offsets
from gmrfdask.changepoints._pilot import ROUNDING, gaussian_variance, poisson_variances, standardise
from gmrfdask.changepoints._refine import weigh_changes

FEWEST_VALUES = 4


class Changes(NamedTuple):
    """The changes of all rows, end to end, and one entry a row on what they leave unexplained."""

    row: np.ndarray
    position: np.ndarray
    before: np.ndarray
    after: np.ndarray
    evidence: np.ndarray
    spread: np.ndarray
    autocorrelation: np.ndarray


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
    series: np.ndarray, weights: np.ndarray, poisson: bool, sigma: float
) -> tuple[HaarTree, np.ndarray]:
    """Return the Haar tree and its details in standard deviations. A NaN sigma is estimated."""
    tree = haar_tree(series, weights)
    if poisson:
        variances = poisson_variances(tree, series)
    else:
        variance = gaussian_variance(tree.detail) if np.isnan(sigma) else sigma * sigma
        variances = np.full(tree.detail.size, variance)
    return tree, standardise(tree.detail, variances)


@kernel()
def residual_curves(
    rows: np.ndarray, weights: np.ndarray, poisson: bool, sigma: float, largest: int
) -> np.ndarray:
    """Sum the squared scores outside each row's best subtrees of 0 to ``largest`` nodes."""
    curves = np.zeros((rows.shape[0], largest + 1))
    counted, no_choices = np.ones(rows.shape[1], np.bool_), np.empty(0, np.int32)
    for r in range(rows.shape[0]):
        series, _, _, unit = working_series(rows[r], poisson)
        if series.size < FEWEST_VALUES:
            continue
        tree, scores = scored_tree(series, weights, poisson, sigma / unit)
        mass = scores * scores
        total = mass.sum()
        best = best_masses(tree.left, tree.right, counted, mass, largest, no_choices)
        for k in range(largest + 1):
            curves[r, k] = max(total - best[min(k, best.size - 1)], ROUNDING * total)
    return curves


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
def _describe_fit(
    series: np.ndarray, bounds: np.ndarray, poisson: bool
) -> tuple[np.ndarray, float, float]:
    """Return the segments' means, and the residuals' spread and lag-one autocorrelation.

    Poisson residuals are divided by the root of their mean, so their spread should be 1.
    """
    means = np.empty(bounds.size - 1)
    squares, products, total, freedom = 0.0, 0.0, 0.0, 0
    for j in range(means.size):
        segment = series[bounds[j] : bounds[j + 1]]
        means[j] = segment.sum() / segment.size
        if poisson and means[j] == 0:
            continue
        weight, previous = 1 / means[j] if poisson else 1.0, 0.0
        for value in segment:
            residual = value - means[j]
            squares += weight * residual * residual
            products += weight * residual * previous
            total += weight * value * value
            previous = residual
        freedom += segment.size - 1
    if squares <= ROUNDING**2 * total:
        return means, 0.0, 0.0
    return means, np.sqrt(squares / freedom), products / squares


@kernel()
def locate_changes(
    rows: np.ndarray,
    weights: np.ndarray,
    poisson: bool,
    sigma: float,
    sizes: np.ndarray,
    cutoffs: np.ndarray,
) -> Changes:
    """Return the changes of each row's best subtree of its size, refined at its cutoffs."""
    most, found = sizes.sum(), 0
    row, position = np.empty(most, np.int64), np.empty(most, np.int64)
    before, after, evidence = np.empty(most), np.empty(most), np.empty(most)
    spread, autocorrelation = np.full(sizes.size, np.nan), np.full(sizes.size, np.nan)
    for r in range(rows.shape[0]):
        series, indices, centre, unit = working_series(rows[r], poisson)
        if series.size < FEWEST_VALUES:
            continue
        bounds, weighed = np.array([0, series.size], np.int64), np.empty(0)
        if sizes[r] > 0:
            tree, scores = scored_tree(series, weights, poisson, sigma / unit)
            bounds, weighed = weigh_changes(
                series,
                _subtree_bounds(tree, scores, sizes[r]),
                poisson,
                1.0 if poisson else (sigma / unit) ** 2,
                cutoffs[r],
            )
        means, relative_spread, autocorrelation[r] = _describe_fit(series, bounds, poisson)
        spread[r] = relative_spread * unit
        for j in range(weighed.size):
            row[found], position[found], evidence[found] = r, indices[bounds[j + 1]], weighed[j]
            before[found], after[found] = centre + unit * means[j], centre + unit * means[j + 1]
            found += 1
    return Changes(
        row[:found],
        position[:found],
        before[:found],
        after[:found],
        evidence[:found],
        spread,
        autocorrelation,
    )
