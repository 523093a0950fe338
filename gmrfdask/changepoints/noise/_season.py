"""Fit a season of known period to many series."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from gmrfdask._errors import InputError
from gmrfdask.changepoints._time_axis import TimeAxis
from gmrfdask.changepoints.noise._moments import TINY
from gmrfdask.changepoints.noise._regression import gram_matrices

# A season is tested for in every series, so it should seldom be found by chance.
SEASON_LEVEL = 0.002
# Six harmonics give every month a mean of its own.
MOST_HARMONICS = 6
# One cycle cannot be told from a pair of changes.
_FEWEST_CYCLES = 2


def given_period(season: str | float, axis: TimeAxis) -> float:
    """Return the period that the caller asked for, in the unit of the axis."""
    if isinstance(season, str) and not axis.periods:
        raise InputError(
            f"A season of a {season} needs dates, in rising order. Give the dates, or the period "
            "as a number of time steps with --season (season=)."
        )
    period = axis.periods[season] if isinstance(season, str) else season * axis.step
    if not _resolved(period, axis):
        raise InputError(
            f"The season is {period / axis.step:.4g} time steps long, and the series "
            f"{axis.times[-1] / axis.step + 1:.0f}. A season needs at least two steps, and two "
            "whole cycles. Change --season (season=), or take a longer series."
        )
    return period


def calendar_periods(axis: TimeAxis) -> list[float]:
    """Return those of a day, a week and a year that these dates can show."""
    return [period for period in axis.periods.values() if _resolved(period, axis)]


def _resolved(period: float, axis: TimeAxis) -> bool:
    # A hundredth of slack admits two calendar years, which may be a day short of two mean years.
    return 1.99 * axis.step <= period <= 1.01 * (axis.times[-1] + axis.step) / _FEWEST_CYCLES


class Season(NamedTuple):
    """One entry, or one row of values, a series."""

    values: np.ndarray
    strongest: np.ndarray  # the harmonic of most variance, alone
    harmonics: np.ndarray
    significant: np.ndarray


def fit_seasons(rows: np.ndarray, axis: TimeAxis, periods: np.ndarray) -> Season:
    """Fit each row a season of its own period."""
    if (distinct := np.unique(periods)).size == 1:
        return _fit_season(rows, axis, distinct[0])
    parts = [_fit_season(rows[periods == period], axis, period) for period in distinct]
    back = np.argsort(np.argsort(periods, kind="stable"))
    return Season(*(np.concatenate(each)[back] for each in zip(*parts, strict=True)))


def _fit_season(rows: np.ndarray, axis: TimeAxis, period: float) -> Season:
    """Fit each row's season, beside a line.

    Each harmonic is judged against the residuals' AR(1) spectrum at its own frequency, and as many
    are kept as Schwarz's criterion prefers, but at least one.
    """
    orders = np.arange(1, max(1, min(MOST_HARMONICS, int(period / axis.step / 2 + 0.01))) + 1)
    angles = 2 * np.pi * np.outer(axis.times / period % 1, orders)
    waves = np.stack([np.cos(angles), np.sin(angles)], axis=2).reshape(len(angles), -1)
    design = np.column_stack([np.ones(len(angles)), axis.times / axis.times[-1] - 0.5, waves])
    observed = ~np.isnan(rows)
    filled = np.where(observed, rows, 0)
    count = np.maximum(np.count_nonzero(observed, axis=1), 1)[:, None]
    # The factor's leading blocks are those of the models with fewer harmonics.
    whitener = np.linalg.inv(np.linalg.cholesky(gram_matrices(observed, design)))
    scores = (whitener @ (filled @ design)[..., None])[..., 0]

    def coefficients(kept: np.ndarray) -> np.ndarray:
        return (kept[:, None] @ whitener)[:, 0]

    residuals = (filled - coefficients(scores) @ design.T) * observed
    squares = np.einsum("ij,ij->i", residuals, residuals)[:, None] + TINY
    phi = np.einsum("ij,ij->i", residuals[:, 1:], residuals[:, :-1])[:, None] / squares
    # The harmonics take their own share of the noise, and with it of its autocorrelation.
    phi = np.clip(phi + design.shape[1] / count * (1 - phi), 0, 0.999)
    frequencies = 2 * np.pi * orders * axis.step / period
    spectrum = (1 - phi**2) / (1 + phi**2 - 2 * phi * np.cos(frequencies))
    freedom = np.maximum(count - design.shape[1], 1)
    gains = (scores[:, 2::2] ** 2 + scores[:, 3::2] ** 2) / (squares * spectrum)
    statistics = freedom * np.log1p(np.cumsum(gains, axis=1))
    significant = (statistics > chdtri(2 * orders, SEASON_LEVEL / orders.size)).any(1)
    kept = 1 + (freedom * np.cumsum(gains, axis=1) - 2 * orders * np.log(count)).argmax(1)
    scores[np.arange(design.shape[1]) >= 2 + 2 * kept[:, None]] = 0
    season = coefficients(scores)[:, 2:] @ waves.T
    # Where part of the cycle is never observed, the harmonics could hold any constant.
    season -= (season * observed).sum(1, keepdims=True) / count
    amplitudes = coefficients(scores)[:, 2:].reshape(len(rows), -1, 2)
    largest = (scores[:, 2::2] ** 2 + scores[:, 3::2] ** 2).argmax(1)
    amplitudes[orders != 1 + largest[:, None]] = 0
    return Season(
        season,
        amplitudes.reshape(len(rows), -1) @ waves.T,
        kept,
        significant & (count[:, 0] >= 2 * waves.shape[1]),
    )
