"""Move each change to its likeliest place, and drop those that noise could have produced.

A subtree must hold every ancestor of a real change, and a balanced contrast pulls splits towards
the middle of their segment. Both leave spurious changes that no choice of size can remove.
"""

import math
from functools import lru_cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from gmrfdask._kernels import kernel, subkernel
from gmrfdask.changepoints._pilot import ROUNDING, running_sums


def exceedance(height: np.ndarray | float, length: int, changes: int) -> np.ndarray:
    """Return the chance that some two-sample z statistic along pure noise exceeds ``height``.

    With one change the statistics compare each beginning with the rest; with two, each stretch.
    These are Siegmund's approximations: a Gaussian field crosses a high threshold at a known rate,
    which is corrected for the field being seen only at whole positions.
    """
    # Sizes up to half the length, pooled geometrically where they are many; the rest mirror them.
    edges = np.unique(np.append(np.round(np.geomspace(1, length / 2, 400)[:-1]), length / 2))
    sizes = (edges[1:] + edges[:-1]) / 2
    steps = length / (sizes * (length - sizes))
    half = np.multiply.outer(height, np.sqrt(steps) / 2)
    rates = steps * (ndtr(half) - 0.5) / half / (half * ndtr(half) + _density(half))
    if changes == 1:
        crossings = 2 * height * _density(height) * (rates @ np.diff(edges))
        return 2 * ndtr(-height) + crossings
    crossings = length * height**3 / 2 * _density(height) * (rates**2 @ np.diff(edges))
    return length * ndtr(-height) + crossings


def _density(x: np.ndarray | float) -> np.ndarray:
    return np.exp(-np.square(x) / 2) / math.sqrt(2 * math.pi)


@lru_cache(maxsize=4096)
def evidence_cutoff(length: int, level: float, changes: int) -> float:
    """Return the evidence that noise's best one or two changes exceed with chance ``level``."""
    return brentq(lambda height: exceedance(height, length, changes) - level, 1.0, 40.0) ** 2


def evidence_cutoffs(lengths: np.ndarray, level: float) -> np.ndarray:
    """Return, for each length, the cutoffs for one change and for two."""
    distinct = sorted(set(lengths.tolist()))
    table = [[evidence_cutoff(max(n, 4), level, k) for k in (1, 2)] for n in distinct]
    return np.array(table).reshape(-1, 2)[np.searchsorted(distinct, lengths)]


def p_values(evidence: np.ndarray, lengths: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return a p-value for each series from its strongest change, and its number of changes."""
    p = np.ones(evidence.size)
    for length in np.unique(lengths[counts > 0]).tolist():
        for changes in (1, 2):
            these = (lengths == length) & (np.minimum(counts, 2) == changes)
            p[these] = np.exp(np.interp(evidence[these], *_log_exceedances(length, changes)))
    # Noise has two chances: to show one change, or to show two.
    return np.minimum(2 * p, 1)


@lru_cache(maxsize=4096)
def _log_exceedances(length: int, changes: int) -> tuple[np.ndarray, np.ndarray]:
    """Tabulate a curve that is nearly straight, as far as float64 can hold the probability."""
    evidence = np.geomspace(1, 1400, 40)
    return evidence, np.log(exceedance(np.sqrt(evidence), length, changes))


def weigh_changes(
    series: np.ndarray,
    lengths: np.ndarray,
    splits: tuple[np.ndarray, np.ndarray],
    poisson: bool,
    variances: np.ndarray,
    cutoffs: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the row, place and evidence of the changes that these rising splits come to.

    Unless its ``cutoffs`` are 0, a row's changes are settled and the weakest dropped until each
    reaches the first cutoff and each two neighbours the second. A Gaussian series must be centred,
    and a NaN variance is estimated; the Poisson variance is 1.
    """
    row, place = splits
    counts = np.bincount(row, minlength=len(series)) + 2
    firsts = np.cumsum(counts) - counts
    bounds, evidence = np.zeros(counts.sum(), np.int64), np.full(counts.sum(), np.nan)
    bounds[np.arange(row.size) + 2 * row + 1], bounds[firsts + counts - 1] = place, lengths
    sums = running_sums(series), np.einsum("ij,ij->i", series, series)
    working = np.zeros(bounds.size), np.ones(bounds.size, bool)
    _weigh(*sums, firsts, counts, bounds, poisson, variances, cutoffs, *working, evidence)
    kept = np.flatnonzero(~np.isnan(evidence))
    return np.searchsorted(firsts, kept) - 1, bounds[kept], evidence[kept]


@subkernel(error_model="numpy")
def _gain(summed: np.ndarray, low: int, split: int, high: int, poisson: bool) -> float:
    """Return the deviance, or sum of squares, that a split of ``low:high`` removes."""
    first, second = summed[split] - summed[low], summed[high] - summed[split]
    before, after = float(split - low), float(high - split)
    if not poisson:
        step = second / after - first / before
        return step * step * before * after / (before + after)
    mean, gain = (first + second) / (before + after), 0.0
    if first > 0:
        gain += first * math.log(first / (before * mean))
    if second > 0:
        gain += second * math.log(second / (after * mean))
    return 2 * gain


@subkernel(error_model="numpy")
def _evidence(gain: float, variance: float, residual: float, freedom: int) -> float:
    """Return the likelihood-ratio statistic of a gain. A NaN variance is that of the residuals."""
    # Half a degree of freedom less makes this a chi-square in short series too.
    return (freedom - 0.5) * math.log1p(gain / residual) if np.isnan(variance) else gain / variance


@kernel(error_model="numpy")
def _weigh(
    sums: np.ndarray,
    totals: np.ndarray,
    firsts: np.ndarray,
    counts: np.ndarray,
    bounds: np.ndarray,
    poisson: bool,
    variances: np.ndarray,
    cutoffs: np.ndarray,
    gains: np.ndarray,
    stale: np.ndarray,
    evidence: np.ndarray,
) -> None:
    for r in range(firsts.size):
        summed, variance, refining = sums[r], variances[r], cutoffs[r, 0] > 0
        first, last, residual, freedom = firsts[r], firsts[r] + counts[r] - 1, 0.0, 0
        while last - first > 1:
            i = first + 1
            while i < last:  # move each stale change to the best split between its neighbours
                if not stale[i]:
                    i += 1
                    continue
                stale[i] = False
                low, old, high = bounds[i - 1], bounds[i], bounds[i + 1]
                gains[i] = _gain(summed, low, old, high, poisson)
                # Demanding more than rounding error of a move is what makes the loop end.
                rounding = 1e-14 * (summed[high] - summed[low]) if poisson else 1e-15
                to_beat = gains[i] * (1 + 1e-9) + rounding
                for split in range(low + 1, high if refining else 0):
                    gain = _gain(summed, low, split, high, poisson)
                    if gain > to_beat:
                        bounds[i], gains[i], to_beat = split, gain, gain
                if bounds[i] != old:
                    stale[i - 1] = stale[i + 1] = True
                    i = max(first + 1, i - 1)
            residual, freedom = totals[r], bounds[last] - (last - first)
            for i in range(first, last):
                part = summed[bounds[i + 1]] - summed[bounds[i]]
                residual -= part * part / (bounds[i + 1] - bounds[i])
            residual = max(residual, ROUNDING * totals[r])
            if not refining:
                break
            weakest, dropped = first + 1, 1
            for i in range(first + 2, last):
                if gains[i] < gains[weakest]:
                    weakest = i
            if _evidence(gains[weakest], variance, residual, freedom) >= cutoffs[r, 0]:
                # Noise has far more short bumps than steps, so a bump has more to prove.
                dropped, least = 2, np.inf
                for i in range(first + 1, last - 1):
                    gain = _gain(summed, bounds[i - 1], bounds[i + 1], bounds[i + 2], poisson)
                    if gains[i] + gain < least:
                        weakest, least = i, gains[i] + gain
                if _evidence(least, variance, residual, freedom) >= cutoffs[r, 1]:
                    break
            last -= dropped
            for i in range(weakest, last + 1):
                bounds[i], gains[i] = bounds[i + dropped], gains[i + dropped]
            stale[weakest - 1] = stale[weakest] = True
        for i in range(first + 1, last):
            evidence[i] = _evidence(gains[i], variance, residual, freedom)
