"""Finish the search of a batch of series: correct for their noise, and describe the fit."""

from typing import NamedTuple

import numpy as np

from gmrfdask.changepoints._refine import p_values
from gmrfdask.changepoints._search import Findings
from gmrfdask.changepoints._segments import Batch, Fits, unit_range
from gmrfdask.changepoints.noise._checks import heavy_tailed, pearson
from gmrfdask.changepoints.noise._correct import Corrector
from gmrfdask.changepoints.noise._deseason import SeasonRemover
from gmrfdask.changepoints.noise._fit import Fit
from gmrfdask.changepoints.noise._moments import TINY, Moments
from gmrfdask.changepoints.noise._season import given_period

# Without corrections, noise this far from the assumed at least triples the false changes.
_SERIOUS_AUTOCORRELATION, _SERIOUS_DISPERSION = 0.2, 1.5


class Segments(NamedTuple):
    """One entry a segment, in the data's units. Pixels with nothing to report are left out."""

    row: np.ndarray
    mean: np.ndarray
    centre: np.ndarray
    slope: np.ndarray

    def at(self, which: np.ndarray, times: np.ndarray) -> np.ndarray:
        return self.mean[which] + self.slope[which] * (times - self.centre[which])


class Analysis(NamedTuple):
    """The fit of a batch. Other arrays, and those in the dicts, have one entry a series."""

    fit: Fit
    segments: Segments
    season: np.ndarray
    period: np.ndarray  # in time steps, or 0
    spread: np.ndarray
    autocorrelation: np.ndarray
    corrections: dict[str, np.ndarray]
    uncorrected: dict[str, np.ndarray]

    def change_columns(self, times: np.ndarray) -> dict[str, np.ndarray]:
        """Return the fit on each side of each change, at the time of the change."""
        changes, segments = self.fit.changes, self.segments
        after = 1 + np.flatnonzero(segments.row[1:] == segments.row[:-1])
        return changes._asdict() | {
            "before": segments.at(after - 1, times[changes.position]),
            "after": segments.at(after, times[changes.position]),
            "slope_before": segments.slope[after - 1],
            "slope_after": segments.slope[after],
        }

    def p_values(self, lengths: np.ndarray) -> np.ndarray:
        """Return the chance that noise gives a series as strong a change; 1 if it shows none."""
        changes, strongest = self.fit.changes, np.zeros(lengths.size)
        np.maximum.at(strongest, changes.row, changes.evidence)
        return p_values(strongest, lengths, np.bincount(changes.row, minlength=lengths.size))


def analyse(rows: np.ndarray, found: Findings, corrector: Corrector) -> Analysis:
    """Return the changes that stand in each row, given those that the plain search found."""
    settings, axis, poisson = corrector.settings, corrector.axis, corrector.settings.poisson
    if poisson:
        origin, unit = np.zeros(len(rows)), np.ones(len(rows))
    else:
        rows, origin, unit = unit_range(rows)
    fit = corrector.check(rows, found, poisson)
    seasons = SeasonRemover(corrector, rows, fit)
    if automatic := settings.season == "auto" and settings.checked:
        seasons.remove_calendar()
    elif settings.season is not None and settings.season != "auto":
        seasons.remove_given(given_period(settings.season, axis))
    corrector.correct(rows, fit)
    if automatic:
        seasons.remove_peaks()

    if settings.max_changes is not None:
        fit.crowded |= found.crowded  # changes beyond the caller's limit may have passed for noise

    season, seasonal = seasons.season, seasons.period > 0
    batch = Batch.of(rows - season if seasonal.any() else rows, axis.times)
    season[seasonal] *= unit[seasonal, None]
    cuts = fit.changes.cuts_in(batch)
    eventful = (batch.count(cuts) > 0) | fit.failures.any | seasonal
    low, high = batch.segments(cuts, eventful | (len(rows) == 1))
    row, model = batch.row_of(low), fit.model
    fits = batch.fit(low, high, model.linear[row])
    slope = np.where(model.linear[row], unit[row] * fits.slope, 0)
    segments = Segments(row, origin[row] + unit[row] * fits.mean, fits.centre, slope)
    spread = _spread(batch, low, high, fits, poisson)
    noise = Moments.of(batch, low, fits)

    chance = 3 / np.sqrt(noise.values + 1)  # three standard errors of an autocorrelation
    overdispersed = poisson & (spread**2 > 1 + 2**0.5 * chance)
    corrections = {
        "season": seasonal,
        "trend": model.linear,
        "autocorrelation": model.autocorrelation > 0,
        "dry spells": model.ranked,
        "outliers": fit.failures.tails & ~model.ranked & (model.degree == 0) & heavy_tailed(noise),
        "ties": fit.failures.ties & ~model.ranked,
        "overdispersion": overdispersed & (fit.failures.any | seasonal),
    }
    # A wrong noise model matters only where it may have produced changes.
    exposed = (noise.segments > 1) & (not settings.checked)
    uncorrected = {
        "wandering": model.wandering,
        "doubt": model.doubtful,
        "autocorrelation": exposed
        & (noise.autocorrelation > np.maximum(_SERIOUS_AUTOCORRELATION, chance)),
        "overdispersion": exposed & overdispersed & (spread**2 > _SERIOUS_DISPERSION),
    }
    autocorrelation = model.autocorrelation + uncorrected["autocorrelation"] * noise.autocorrelation
    period = seasons.period / axis.step if seasonal.any() else seasons.period
    return Analysis(
        fit, segments, season, period, spread * unit, autocorrelation, corrections, uncorrected
    )


def _spread(
    batch: Batch, low: np.ndarray, high: np.ndarray, fits: Fits, poisson: bool
) -> np.ndarray:
    """Return the residuals' standard deviation; for counts, relative to Poisson's."""
    counted = fits.mean > 0 if poisson else 1
    squares = batch.count(low, (pearson(fits) if poisson else fits).squares * counted)
    freedom = np.maximum(batch.count(low, (high - low - 1) * counted), 1)
    return np.where(squares > TINY, np.sqrt(squares / freedom), 0)
