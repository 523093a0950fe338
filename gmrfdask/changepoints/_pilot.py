"""Pilot variances of the Haar details, from a soft-threshold fit that ignores the tree."""

import numpy as np

from gmrfdask._kernels import kernel
from gmrfdask.changepoints._haar import HaarTree, reconstruct

# A residual sum of squares below this share of the total is rounding error.
ROUNDING = 1e-13


@kernel()
def soft_threshold_path(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the thresholds that keep 0, 1, ... scores, and their residual sums of squares."""
    squares = np.sort(scores * scores)
    thresholds, residuals, dropped = np.empty(scores.size), np.empty(scores.size), 0.0
    for i in range(scores.size):
        kept = scores.size - 1 - i
        dropped += squares[i]
        thresholds[kept], residuals[kept] = np.sqrt(squares[i]), dropped + kept * squares[i]
    return thresholds, residuals


@kernel()
def soft_threshold_fit(
    tree: HaarTree, scores: np.ndarray, threshold: float, mean: float
) -> np.ndarray:
    """Return the series whose details shrink as their scores do under a soft threshold."""
    shrunk = np.zeros(scores.size)
    for node in range(scores.size):
        if abs(scores[node]) > threshold:
            shrunk[node] = tree.detail[node] * (1 - threshold / abs(scores[node]))
    return reconstruct(tree, shrunk, mean)


@kernel()
def gaussian_variance(detail: np.ndarray) -> float:
    """Return SSE / (n - k) of the soft-threshold fit whose GCV is least."""
    _, residuals = soft_threshold_path(detail)
    best, count = 0, detail.size
    # A fitted tree leaves many tiny details, so keeping more would let the variance collapse.
    for kept in range(1, (count + 3) // 4 + 1):
        if residuals[kept] / (count - kept) ** 2 < residuals[best] / (count - best) ** 2:
            best = kept
    return max(residuals[best], ROUNDING * residuals[0]) / (count - best)


@kernel()
def poisson_variances(tree: HaarTree, counts: np.ndarray) -> np.ndarray:
    """Return each detail's variance under the soft-threshold intensity whose Cp is least.

    No variance is put below its segment's mean count, which is its value if the segment has no
    change. Without that floor a run of zeros gets almost no variance and passes for a change.
    """
    summed = running_sums(counts)
    scores = standardise(tree.detail, detail_variances(tree, summed))
    thresholds, residuals = soft_threshold_path(scores)
    best = 0
    for kept in range(1, scores.size):
        if residuals[kept] + 2 * kept < residuals[best] + 2 * best:
            best = kept
    intensity = soft_threshold_fit(tree, scores, thresholds[best], summed[-1] / counts.size)
    variances = detail_variances(tree, running_sums(np.maximum(intensity, 0.0)))
    for node in range(variances.size):
        low, high = tree.start[node], tree.stop[node]
        variances[node] = max(variances[node], (summed[high] - summed[low]) / (high - low))
    return variances


@kernel()
def running_sums(values: np.ndarray) -> np.ndarray:
    """Return the sums of the first 0, 1, ... n values."""
    summed = np.zeros(values.size + 1)
    for i in range(values.size):
        summed[i + 1] = summed[i] + values[i]
    return summed


@kernel()
def detail_variances(tree: HaarTree, summed: np.ndarray) -> np.ndarray:
    """Return the variance of each detail, from the running sums of the values' variances."""
    variances = np.empty(tree.detail.size)
    for node in range(variances.size):
        low, split, high = tree.start[node], tree.split[node], tree.stop[node]
        before, after = float(split - low), float(high - split)
        first, second = summed[split] - summed[low], summed[high] - summed[split]
        variances[node] = (first * after / before + second * before / after) / (before + after)
    return variances


@kernel()
def standardise(detail: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Divide details by their standard deviations. A constant run may have neither."""
    scores = np.zeros(detail.size)
    for node in range(detail.size):
        if variances[node] > 0:
            scores[node] = detail[node] / np.sqrt(variances[node])
    return scores
