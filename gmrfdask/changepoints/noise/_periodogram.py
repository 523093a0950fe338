"""Look for a season of unknown period."""

import numpy as np
import scipy.fft
from scipy.special import chdtri

from gmrfdask.changepoints.noise._moments import TINY
from gmrfdask.changepoints.noise._season import SEASON_LEVEL

# Two cycles of unknown period are as well described by three changes.
_FEWEST_CYCLES = 3
# A peak is compared with this many ordinates on each side: enough for a steady mean, and few
# enough to follow the slope of a spectrum. The nearest, which the peak leaks into, is skipped.
_NEIGHBOURS = 10
# Frequencies tried between two ordinates. The fitted season then drifts by under 1% of a cycle.
_FINE_STEPS = 64
# Generous, since the screen only saves time.
_SCREEN_LEVEL = 0.05
# A strong peak is shifted by up to this share of an ordinate by its image at minus its frequency.
_IMAGE_SHIFT = 0.05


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
    peaked = np.flatnonzero(significant.any(1))
    highest = cycles[(power[peaked] * significant[peaked]).argmax(1)]
    for peak in np.unique(highest):
        these, at = peaked[highest == peak], peak - _FEWEST_CYCLES
        periods[these] = _refined(whitened[these], peak, around[these, at] / neighbours[at])
    return periods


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
    from scipy.signal import zoom_fft  # slow to import, and seldom needed

    length, tried = rows.shape[1], np.linspace(cycles - 1, cycles + 1, 2 * _FINE_STEPS + 1)
    power = np.abs(zoom_fft(rows, tried[[0, -1]], tried.size, fs=length, endpoint=True)) ** 2
    best = tried[power.argmax(1)]
    period = np.maximum(length / best, 2)
    whole = length / np.round(period)
    distance = np.abs(whole[:, None] - tried)
    loss = power.max(1) - power[np.arange(len(rows)), distance.argmin(1)]
    as_well = (distance.min(1) < 1 / _FINE_STEPS) & (2 * loss < chdtri(1, 0.05) * noise)
    return np.where(as_well | (np.abs(whole - best) < _IMAGE_SHIFT), np.round(period), period)
