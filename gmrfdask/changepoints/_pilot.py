"""Pilot variances of the Haar details, from a soft-threshold fit that ignores the tree."""

import numpy as np

from gmrfdask._kernels import kernel
from gmrfdask.changepoints._haar import HaarTrees, reconstruct

# A residual sum of squares below this share of the total is rounding error.
ROUNDING = 1e-13


def soft_threshold_path(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's thresholds that keep 0, 1, ... scores, and their residual squares."""
    squares = np.sort(scores * scores, axis=1)
    residuals = np.cumsum(squares, axis=1)[:, ::-1] + np.arange(scores.shape[1]) * squares[:, ::-1]
    return np.sqrt(squares[:, ::-1]), residuals


def soft_threshold_fit(trees: HaarTrees, scores: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """Return the series whose details shrink as their scores do under a soft threshold."""
    row, node = np.nonzero(np.abs(scores) > thresholds[:, None])
    shrunk = np.zeros(scores.shape)
    shrunk[row, node] = trees.detail[row, node] * (1 - thresholds[row] / np.abs(scores[row, node]))
    return reconstruct(trees, shrunk)


def gaussian_variances(squares: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return SSE / (n - k) of each row's soft-threshold fit whose GCV is least.

    A row holds ``counts`` squared details, and zeros.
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


def poisson_scores(trees: HaarTrees) -> np.ndarray:
    """Return the details in standard deviations, under the soft-threshold intensity of least Cp.

    No variance is put below its segment's mean count, which is its value if the segment has no
    change. Without that floor a run of zeros gets almost no variance and passes for a change.
    """
    counts = running_sums(trees.series)

    def scores_under(intensity: np.ndarray, floor: np.ndarray) -> np.ndarray:
        scores, links = np.zeros(trees.detail.shape), (trees.start, trees.split, trees.stop)
        _standardise(trees.nodes, *links, trees.detail, intensity, floor, scores)
        return scores

    scores = scores_under(counts, np.zeros(counts.shape))
    thresholds, residuals = soft_threshold_path(scores)
    best = (residuals + 2 * np.arange(scores.shape[1])).argmin(1).clip(0, trees.nodes - 1)
    intensity = soft_threshold_fit(trees, scores, thresholds[np.arange(best.size), best])
    return scores_under(running_sums(np.maximum(intensity, 0)), counts)


def running_sums(rows: np.ndarray) -> np.ndarray:
    """Return the sums of each row's first 0, 1, ... n values."""
    summed = np.zeros((len(rows), rows.shape[1] + 1))
    np.cumsum(rows, axis=1, out=summed[:, 1:])
    return summed


@kernel(error_model="numpy")
def _standardise(
    nodes: np.ndarray,
    start: np.ndarray,
    split: np.ndarray,
    stop: np.ndarray,
    detail: np.ndarray,
    summed: np.ndarray,
    floor: np.ndarray,
    scores: np.ndarray,
) -> None:
    """Scale details, given running sums of the values' variances and of the least allowed."""
    for r in range(nodes.size):
        for node in range(nodes[r]):
            low, middle, high = start[r, node], split[r, node], stop[r, node]
            before, after = float(middle - low), float(high - middle)
            first, second = summed[r, middle] - summed[r, low], summed[r, high] - summed[r, middle]
            total = first * after / before + second * before / after
            total = max(total, floor[r, high] - floor[r, low])
            if total > 0:  # a constant run may have neither a detail nor a variance
                scores[r, node] = detail[r, node] / np.sqrt(total / (before + after))
