"""Look for a season of unknown period."""

import numpy as np
import scipy.fft
from scipy.special import chdtri

from gmrfdask.changepoints.noise._moments import TINY
from gmrfdask.changepoints.noise._season import MOST_HARMONICS, SEASON_LEVEL

# Two cycles of unknown period are as well described by three changes.
_FEWEST_CYCLES = 3
# A peak is compared with this many ordinates on each side: enough for a steady mean, and few
# enough to follow the slope of a spectrum. The nearest, which the peak leaks into, is skipped.
_NEIGHBOURS = 10
# Frequencies tried between two ordinates. The fitted season then drifts by under 1% of a cycle.
_FINE_STEPS, _MOST_RUNS = 64, 1024
# Generous, since the screen only saves time.
_SCREEN_LEVEL = 0.05
# A strong peak is shifted by up to this share of an ordinate by its image at minus its frequency.
_IMAGE_SHIFT = 0.05
# Two ordinates beside each of the 22 other ratios of two harmonics' orders.
_HARMONIC_PLACES = 44


def uneven_spectrum(rows: np.ndarray) -> np.ndarray:
    """Screen by Fisher's test of the highest ordinate, which is quick but fooled by steps."""
    quick = rows.astype(np.float32)
    if (missing := np.isnan(quick)).any():
        means = np.nansum(quick, axis=1) / np.maximum(rows.shape[1] - missing.sum(1), 1)
        quick = np.where(missing, means[:, None].astype(np.float32), quick)
    power = np.abs(scipy.fft.rfft(quick)[:, min(_FEWEST_CYCLES, rows.shape[1] // 2) :]) ** 2
    return power.max(1) > np.log(power.shape[1] / _SCREEN_LEVEL) * power.mean(1)


def peak_periods(rows: np.ndarray) -> np.ndarray:
    """Return the period, in steps, of each row's highest significant peak, or 0 if it has none.

    Steps, trends and slow noise have smooth spectra, so a peak is judged by its neighbours.
    """
    periods, length = np.zeros(len(rows)), rows.shape[1]
    cycles = np.arange(_FEWEST_CYCLES, length // 2 + 1)
    if cycles.size < _NEIGHBOURS or not periods.size:
        return periods
    whitened = _prewhitened(rows)
    spectrum = scipy.fft.rfft(whitened)
    power = spectrum.real**2 + spectrum.imag**2
    summed = np.cumsum(power, axis=1)
    offsets = np.array([-2 - _NEIGHBOURS, -2, 1, 1 + _NEIGHBOURS])
    a, b, c, d = np.clip(cycles + offsets[:, None], 0, cycles[-1])
    below = summed.take(b, 1) - summed.take(a, 1)
    around = below + summed.take(d, 1) - summed.take(c, 1)
    # On a steeply falling spectrum, as of smoothed data, the lower neighbours must be beaten too.
    around = np.maximum(around, 2 * below)
    # An ordinate exceeds x times the sum of m others with chance (1 + x)^-m.
    neighbours = b - a + d - c
    cutoff = (cycles.size / SEASON_LEVEL) ** (1 / neighbours) - 1
    power = power[:, _FEWEST_CYCLES:]
    significant = power > cutoff * around + TINY
    if not (peaked := np.flatnonzero(significant.any(1))).size:
        return periods
    highest = cycles[(power[peaked] * significant[peaked]).argmax(1)]
    for peak in np.unique(highest):
        these, at = peaked[highest == peak], peak - _FEWEST_CYCLES
        periods[these] = _refined(whitened[these], peak, around[these, at] / neighbours[at])
    # Once one peak stands, only a few other places are looked at.
    cutoff = (_HARMONIC_PLACES / SEASON_LEVEL) ** (1 / neighbours) - 1
    raised = power[peaked] > cutoff * around[peaked] + TINY
    periods[peaked] = _fundamentals(periods[peaked], raised, length)
    return periods


def _fundamentals(periods: np.ndarray, raised: np.ndarray, length: int) -> np.ndarray:
    """Return the shortest multiple of each period whose harmonics hold the most raised ordinates.

    The highest peak of a sharp season, such as that of holidays, is often a harmonic.
    """
    orders = np.arange(1, MOST_HARMONICS + 1)
    places = length / periods[:, None, None] * (orders / orders[:, None])
    held = np.zeros(places.shape, bool)
    for nearest in np.floor(places + 0.2), np.ceil(places - 0.2):
        index = nearest.astype(int) - _FEWEST_CYCLES
        inside = (index >= 0) & (index < raised.shape[1])
        held |= inside & raised[np.arange(periods.size)[:, None, None], index * inside]
    multiple = 1 + (held.sum(2) * (places[..., 0] >= _FEWEST_CYCLES)).argmax(1)
    whole = np.round(longer := multiple * periods)
    # Several peaks make a whole number of steps likelier still.
    close = np.abs(length / periods - multiple * length / whole) < 0.25
    return np.where((multiple > 1) & close, whole, longer)


def _prewhitened(rows: np.ndarray) -> np.ndarray:
    """Flatten the spectrum, since the lowest frequencies have neighbours on one side only."""
    missing = np.isnan(rows)
    centred = np.where(missing, 0, rows)
    centred -= (centred.sum(1) / np.maximum(rows.shape[1] - missing.sum(1), 1))[:, None]
    centred[missing] = 0
    phi = np.einsum("ij,ij->i", centred[:, 1:], centred[:, :-1])
    phi /= np.einsum("ij,ij->i", centred, centred) + TINY
    centred[:, 1:] -= np.maximum(phi, 0)[:, None] * centred[:, :-1]
    centred[:, 0] = 0
    # Else gaps that recur, such as weekends, would show the slow variation as a peak.
    centred[:, 1:][missing[:, 1:] | missing[:, :-1]] = 0
    return centred


def _refined(rows: np.ndarray, cycles: int, noise: np.ndarray) -> np.ndarray:
    """Return the period of the peak near this many cycles; a whole number if that fits as well."""
    length, tried = rows.shape[1], np.linspace(cycles - 1, cycles + 1, 2 * _FINE_STEPS + 1)
    # Once shifted to the peak, the waves tried are so slow that sums of short runs will do.
    shifted = rows * np.exp(-2j * np.pi * cycles / length * np.arange(length))
    starts = np.arange(0, length, 1 + length // _MOST_RUNS)
    waves = np.exp(-2j * np.pi / length * np.outer(starts, tried - cycles))
    power = np.abs(np.add.reduceat(shifted, starts, axis=1) @ waves) ** 2
    best = tried[power.argmax(1)]
    period = np.maximum(length / best, 2)
    whole = length / np.round(period)
    distance = np.abs(whole[:, None] - tried)
    loss = power.max(1) - power[np.arange(len(rows)), distance.argmin(1)]
    as_well = (distance.min(1) < 1 / _FINE_STEPS) & (2 * loss < chdtri(1, 0.05) * noise)
    return np.where(as_well | (np.abs(whole - best) < _IMAGE_SHIFT), np.round(period), period)
