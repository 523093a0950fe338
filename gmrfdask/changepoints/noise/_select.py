"""Choose among candidate changes, and between steps and lines, under the series' own noise.

Slow noise can pass for many changes, and many changes for slow noise. So the candidates are
dropped in order of weakness, and the stage with the best penalised likelihood is kept. Each
change that is left must then have the evidence that ``level`` asks for.
"""

import numpy as np

from gmrfdask.changepoints._refine import evidence_cutoffs
from gmrfdask.changepoints._segments import Batch
from gmrfdask.changepoints.noise._arma import likeliest_noise
from gmrfdask.changepoints.noise._elimination import (
    best_cuts,
    best_stage,
    drop,
    weaker_than_neighbours,
)
from gmrfdask.changepoints.noise._evidence import long_run_ratio, weigh
from gmrfdask.changepoints.noise._moments import Moments, residual_moments
from gmrfdask.changepoints.noise._rivals import (
    NOISE_PRICE,
    PARAMETER_PRICE,
    STRONG_EVIDENCE,
    overfit,
    price_of_changes,
    step_margin,
    usual_cutoffs,
)

# Beside fitted changes noise seems quicker than it is, so there each change pays this much more.
# It halves the false changes in slow noise that is seen through independent errors.
_SLOW_NOISE_SURCHARGE = 3.0
# Below about ten effective values, a unit-root test no longer tells noise from a random walk.
FEWEST_EFFECTIVE = 10
# A short series is worth fewer still: it keeps the long-run variance ratio of AR(1) noise at 0.8.
_PROMISED_RATIO = 9

Cuts = tuple[np.ndarray, np.ndarray, np.ndarray]  # with their evidence, and its unit


def select_changes(
    batch: Batch, candidates: np.ndarray, segments: str, level: float, dry: np.ndarray
) -> tuple[Cuts, np.ndarray]:
    """Return the changes that stand, and which series have lines between them."""
    cutoffs = evidence_cutoffs(batch.lengths, level)
    shapes = {"constant": [False], "linear": [True], "auto": [False, True]}[segments]
    price = cutoffs[:, 0]
    found = [
        _significant(
            batch, _likeliest_stage(batch, candidates, linear, price), linear, cutoffs, dry
        )
        for linear in shapes
    ]
    if len(shapes) == 1:
        return found[0], np.full(price.size, shapes[0])
    linear = _lines_are_better(batch, found[0][0], found[1][0], price)
    return in_order(
        [of_series(batch, found[0], ~linear), of_series(batch, found[1], linear)]
    ), linear


def _lines_are_better(
    batch: Batch, steps: np.ndarray, bends: np.ndarray, price: np.ndarray
) -> np.ndarray:
    """Say for each series whether lines with these bends beat constants with these steps."""
    fits = [
        likeliest_noise(batch, *each)
        for each in [(steps[:0], False), (steps, False), (bends, True)]
    ]
    stairs, lines, slope = fits[1].moments, fits[2].moments, np.log(fits[0].moments.values)
    # Where only the shape is in question, noise with a long memory would excuse the wrong one.
    alike = (stairs.segments <= 2) & (lines.segments == 1)
    none, constant, linear = (
        np.where(alike, noise.autoregressive_deviance(), deviance) + _penalty(noise, sloped, price)
        for (noise, deviance), sloped in zip(fits, (False, False, True), strict=True)
    )
    margin = step_margin(usual_cutoffs(batch.lengths), none - linear + slope)
    constant += (alike & (stairs.segments == 2)) * (margin - price + slope)
    # Lines are there to spare changes. To add to them, they must be clearly better.
    linear += (lines.segments > stairs.segments) * STRONG_EVIDENCE
    return linear < np.minimum(constant, none)


def _penalty(noise: Moments, linear: bool, price: np.ndarray) -> np.ndarray:
    """Charge each change the cutoff of its evidence, and each slope Schwarz's price."""
    penalty = price_of_changes(np.maximum(noise.segments - 1, 0), price)
    penalty += linear * np.log(noise.values) * noise.segments
    # Hurvich and Tsai's correction: parameters gain more where they leave few values over.
    return penalty * noise.values / np.maximum(noise.values - (2 + linear) * noise.segments, 1)


def _likeliest_stage(
    batch: Batch, candidates: np.ndarray, linear: bool, price: np.ndarray
) -> np.ndarray:
    def score(cuts: np.ndarray, active: np.ndarray) -> np.ndarray:
        noise, deviance = likeliest_noise(batch, cuts, linear, active)
        slow = deviance < noise.independent_deviance() - NOISE_PRICE
        surcharge = _SLOW_NOISE_SURCHARGE * slow * (noise.segments - 1)
        return deviance + _penalty(noise, linear, price) + surcharge

    return best_stage(batch, candidates, linear, score)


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
    effective = np.minimum(FEWEST_EFFECTIVE, (high - low) / _PROMISED_RATIO)
    variance = left.squares[row] / effective
    evidence = (whole.squares - left.squares[row]) / variance
    kept = evidence > evidence_cutoffs(high - low, level)[:, 0]
    kept &= evidence - whole.slope_gain / variance > overfit(np.ones(1)) - PARAMETER_PRICE
    return cuts[kept], evidence[kept], variance[kept]


def of_series(batch: Batch, found: Cuts, wanted: np.ndarray) -> Cuts:
    """Keep the cuts of the series in a mask."""
    cuts, evidence, variance = found
    kept = wanted[batch.row_of(cuts)]
    return cuts[kept], evidence[kept], variance[kept]


def in_order(parts: list[Cuts]) -> Cuts:
    cuts, evidence, variance = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(cuts)
    return cuts[order], evidence[order], variance[order]
