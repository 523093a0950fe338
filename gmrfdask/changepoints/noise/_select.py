"""Choose among candidate changes, and between steps and lines, under the series' own noise.

Slow noise can pass for many changes, and many changes for slow noise. So the candidates are
dropped in order of weakness, and the stage with the best penalised likelihood is kept. Each
change that is left must then have the evidence that ``level`` asks for.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from gmrfdask.changepoints._refine import evidence_cutoffs
from gmrfdask.changepoints._segments import Batch
from gmrfdask.changepoints.noise._checks import SLOPE_PRICE, overfit
from gmrfdask.changepoints.noise._elimination import best_cuts, drop, stages, weaker_than_neighbours
from gmrfdask.changepoints.noise._evidence import long_run_ratio, weigh
from gmrfdask.changepoints.noise._moments import Moments, residual_moments

# Kass and Raftery's "strong" evidence, on the scale of a deviance.
_STRONG_EVIDENCE = 6.0
# Below about ten effective values, a unit-root test no longer tells noise from a random walk.
_FEWEST_EFFECTIVE = 10
# A short series is worth fewer still: it keeps the long-run variance ratio of AR(1) noise at 0.8.
_PROMISED_RATIO = 9

Cuts = tuple[np.ndarray, np.ndarray, np.ndarray]  # with their evidence, and its unit


class Selected(NamedTuple):
    """The cuts of all series, with their evidence and its unit, and which series have lines."""

    cuts: np.ndarray
    evidence: np.ndarray
    variance: np.ndarray
    linear: np.ndarray


def select_changes(
    batch: Batch, candidates: np.ndarray, segments: str, level: float, dry: np.ndarray
) -> Selected:
    """Return the changes that stand, in segments that are "constant", "linear" or "auto"."""
    cutoffs = evidence_cutoffs(batch.lengths, level)
    shapes = {"constant": [False], "linear": [True], "auto": [False, True]}[segments]
    found, scores, price = [], [], cutoffs[:, 0]
    for linear in shapes:
        likeliest = _likeliest_stage(batch, candidates, linear, price)
        if not linear:
            # The likelihood takes a shift spread over several steps for slow noise, however large
            # it is. So the best single change is weighed even where none is likelier.
            likeliest = np.union1d(
                likeliest,
                best_cuts(
                    batch, (batch.count(likeliest) == 0) & (batch.count(candidates) > 0), False
                ),
            )
        found.append(_significant(batch, likeliest, linear, cutoffs, dry))
        scores.append(_score(batch, found[-1][0], linear, price))
    if len(shapes) == 2:
        scores[0] = np.minimum(scores[0], _score(batch, candidates[:0], False, price))
        # Lines are there to spare changes. To add to them, they must be clearly better.
        added = batch.count(found[1][0]) > batch.count(found[0][0])
        scores[1] += added * _STRONG_EVIDENCE
    best = np.argmin(scores, axis=0)
    chosen = [
        (cuts[own], evidence[own], variance[own])
        for shape, (cuts, evidence, variance) in enumerate(found)
        for own in [best[batch.row_of(cuts)] == shape]
    ]
    return Selected(*in_order(chosen), np.array(shapes)[best])


def _penalty(noise: Moments, linear: bool, price: np.ndarray) -> np.ndarray:
    """Charge each change the cutoff of its evidence, and each slope Schwarz's price."""
    penalty = price * (noise.segments - 1) + linear * np.log(noise.values) * noise.segments
    # The order of the changes is no choice, which makes each of many cheaper than one alone.
    penalty -= 2 * gammaln(np.maximum(noise.segments, 1))
    # Hurvich and Tsai's correction: parameters gain more where they leave few values over.
    return penalty * noise.values / np.maximum(noise.values - (2 + linear) * noise.segments, 1)


def _score(batch: Batch, cuts: np.ndarray, linear: bool, price: np.ndarray) -> np.ndarray:
    """Score a shape under AR(1) noise only: a longer memory would excuse the wrong shape."""
    noise = residual_moments(batch, cuts, linear)
    return noise.autoregressive_deviance(first_order=True) + _penalty(noise, linear, price)


def _likeliest_stage(
    batch: Batch, candidates: np.ndarray, linear: bool, price: np.ndarray
) -> np.ndarray:
    best, least = candidates[:0], np.full(price.size, np.inf)
    for cuts, active in stages(batch, candidates, linear):
        noise = residual_moments(batch, cuts, linear, active)
        score = noise.autoregressive_deviance() + _penalty(noise, linear, price)
        better = active & (score <= least)
        least[better] = score[better]
        best = np.union1d(best[~better[batch.row_of(best)]], cuts[better[batch.row_of(cuts)]])
    return best


def _significant(
    batch: Batch, cuts: np.ndarray, linear: bool, cutoffs: np.ndarray, dry: np.ndarray
) -> Cuts:
    """Drop cuts until each passes the first cutoff, and each two neighbours the second."""
    finished = [(cuts[:0], np.empty(0), np.empty(0))]
    if not cuts.size:
        return finished[0]
    # The noise is measured once. Else a true change that just fails would pass for slow noise,
    # and take the others down with it.
    noise = residual_moments(batch, cuts, linear, batch.count(cuts) > 0)
    long_run = long_run_ratio(batch, cuts, linear, noise)
    # Segments can swallow whole wet spells, and leave no trace of them in the residuals.
    spells = residual_moments(batch, cuts[:0], linear, dry).autocorrelation
    long_run = np.maximum(long_run, (1 + spells) / (1 - spells))
    while cuts.size:
        row, weighed = batch.row_of(cuts), weigh(batch, cuts, linear, noise, long_run)
        weak = (weighed.evidence < cutoffs[row, 0]) & weaker_than_neighbours(weighed.evidence, row)
        # Noise has far more short bumps than steps, so a bump has more to prove.
        bump = (weighed.with_next < cutoffs[row, 1]) & (batch.count(cuts, weak) == 0)[row]
        bump &= weaker_than_neighbours(weighed.with_next, row)
        weak |= bump | np.roll(bump, 1)
        done = (batch.count(cuts, weak) == 0)[row]
        finished.append((cuts[done], weighed.evidence[done], weighed.variance[done]))
        cuts = drop(batch, cuts, weak | done, linear)
    return in_order(finished)


def dominant_shifts(batch: Batch, among: np.ndarray, level: float) -> Cuts:
    """Return the single steps that are too large for stationary noise, and better than a line.

    A record cannot tell noise that is slow enough from a change of any size, so some bound must
    be assumed. Here each series is taken to be worth a few independent values, however slow.
    """
    cuts = best_cuts(batch, among, False)
    (low, high), row = batch.neighbours(cuts), batch.row_of(cuts)
    whole, left = batch.fit(low, high, False), residual_moments(batch, cuts, False, among)
    effective = np.minimum(_FEWEST_EFFECTIVE, (high - low) / _PROMISED_RATIO)
    variance = left.squares[row] / effective
    evidence = (whole.squares - left.squares[row]) / variance
    kept = evidence > evidence_cutoffs(high - low, level)[:, 0]
    kept &= evidence - whole.slope_gain / variance > overfit(np.ones(1)) - SLOPE_PRICE
    return cuts[kept], evidence[kept], variance[kept]


def in_order(parts: list[Cuts]) -> Cuts:
    cuts, evidence, variance = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(cuts)
    return cuts[order], evidence[order], variance[order]
