"""What else could have made a staircase: a trend, or slow noise. Prices are deviances.

A weak step and a gentle line are too alike for any test to tell apart without fail. The prices are
set so that a true line seldom loses, which costs some weak steps.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import gammaln

from gmrfdask.changepoints._refine import evidence_cutoffs
from gmrfdask.changepoints._segments import Batch
from gmrfdask.changepoints.noise._arma import likeliest_noise
from gmrfdask.changepoints.noise._elimination import HOPELESS, stages
from gmrfdask.changepoints.noise._moments import AUTOCORRELATION_SCORE, TINY, residual_moments
from gmrfdask.changepoints.noise._regression import arched, fit_curves

# A little over Akaike's 2, since the steps that a parameter competes with were searched for.
PARAMETER_PRICE = 2.5
NOISE_PRICE = 2 * PARAMETER_PRICE
# Kass and Raftery's "strong" evidence.
STRONG_EVIDENCE = 6.0
# Which explanation is likelier does not hang on the caller's level, so changes are priced at this.
_PRICING_LEVEL = 0.01


def overfit(changes: np.ndarray) -> np.ndarray:
    """Return the deviance that so many false changes seldom exceed when they imitate a trend.

    Each gains about 7 by the choice of its place, and the sum scatters as its root.
    """
    return 7 * changes + 4 * np.sqrt(changes)


def price_of_changes(changes: np.ndarray, cutoff: np.ndarray) -> np.ndarray:
    """Charge each change a cutoff. Their order is no choice, which makes each of many cheaper."""
    return cutoff * changes - 2 * gammaln(changes + 1)


def parabola_price(parabolas: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Charge curvature Schwarz's price: it takes up most of a step that is off centre.

    An arch is seldom a trend, and looks like a pair of steps.
    """
    return PARAMETER_PRICE + np.log(lengths) + STRONG_EVIDENCE * arched(parabolas)


def usual_cutoffs(lengths: np.ndarray) -> np.ndarray:
    return evidence_cutoffs(lengths, _PRICING_LEVEL)[:, 0]


def step_margin(cutoff: np.ndarray, slope_gain: np.ndarray) -> np.ndarray:
    """Return the deviance by which the best step beats a true line under one time in twenty.

    Given the line's own gain, that does not depend on its true slope. The steeper the line, the
    worse a step follows it; the two constants are from simulation.
    """
    return np.maximum(cutoff - 2.8 - 0.075 * slope_gain, 0)


def rivals(
    batch: Batch, cuts: np.ndarray, stairs: np.ndarray, times: np.ndarray, trends: bool
) -> np.ndarray:
    """Return three penalised deviances with fewer changes than those whose deviance is ``stairs``.

    They are the best about a trend, the best in slow noise, and the same without slopes.
    """
    changes, cutoff = batch.count(cuts), usual_cutoffs(batch.lengths)
    several, changed = cuts[changes[batch.row_of(cuts)] > 1], changes > 0

    hopeful = np.ones(changes.size, bool)

    def fewer_changes(linear: bool) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield cuts, how many each series has of them, and which series have fewer than before."""
        yield cuts[:0], 0 * changes, changed
        hopeful[:] = True
        for fewer, among in stages(batch, several, linear):
            if not (among := among & hopeful).any():
                return
            left = batch.count(fewer)
            if (among := among & (left > 0) & (left < changes)).any():
                yield fewer, left, among

    lines, slow, level = np.full((3, changes.size), np.inf)
    for fewer, left, among in fewer_changes(False):
        noise, deviance = likeliest_noise(batch, fewer, False, among)
        spared = price_of_changes(changes, cutoff) - price_of_changes(left, cutoff)
        np.minimum(slow, deviance + NOISE_PRICE - spared, out=slow, where=among)
        hopeful &= ~among | (deviance - spared < stairs + HOPELESS)
        level = level if fewer.size else noise.independent_deviance()
    if not trends:
        return np.array([lines, slow, slow])

    rows, lengths = batch.as_rows(batch.values)[changed], batch.lengths[changed]
    squares = np.nansum((rows - (parabolas := fit_curves(rows, times, 2))) ** 2, axis=1) + TINY
    price = parabola_price(parabolas, lengths) - overfit(changes[changed])
    lines[changed] = lengths * np.log(squares) + price
    level_and_slow = slow.copy()
    for fewer, left, among in fewer_changes(True):
        noise = residual_moments(batch, fewer, True, among)
        # Among many slopes some will soak up small steps, so those pay Schwarz's price.
        price = np.where(left > 0, np.log(noise.values) * (left + 1), PARAMETER_PRICE)
        price -= overfit(np.maximum(changes - left, 0))
        correlated = noise.autoregressive_deviance() + price + AUTOCORRELATION_SCORE**2
        np.minimum(slow, correlated, out=slow, where=among)
        deviance = noise.independent_deviance()
        price = np.where(changes == 1, -step_margin(cutoff, level - deviance), price)
        np.minimum(lines, deviance + price, out=lines, where=among)
        hopeful &= ~among | (correlated < stairs + HOPELESS)
    return np.array([lines, slow, level_and_slow])
