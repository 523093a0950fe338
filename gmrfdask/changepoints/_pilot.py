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


def gaussian_variances(squares: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return SSE / (n - k) of each row's soft-threshold fit whose GCV is least.

    A row holds ``counts`` squared details, and zeros. NumPy sorts far faster than Numba does.
    """
    # A fitted tree leaves many tiny details, so keeping more would let the variance collapse.
    most = np.minimum((counts + 3) // 4, counts - 1)
    kept, squares = np.arange(max(most.max(), 0) + 1), np.sort(squares, axis=1)
    top, rest = squares[:, -kept.size :], squares[:, : -kept.size].sum(1, keepdims=True)
    residuals = (rest + np.cumsum(top, axis=1))[:, ::-1] + kept * top[:, ::-1]
    left = np.maximum(counts[:, None] - kept, 1)
    best = np.where(kept <= most[:, None], residuals / left**2, np.inf).argmin(1)[:, None]
    least = np.maximum(np.take_along_axis(residuals, best, 1), ROUNDING * residuals[:, :1])
    return (least / np.take_along_axis(left, best, 1))[:, 0]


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
