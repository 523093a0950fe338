"""Serial dependence and seasons. A series is a row of an array, with NaN in its gaps."""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy import fft, special

from gmrfdask.graphs.corrections._regression import without_gaps

# Four harmonics follow a monsoon or a season of ice, and cost eight samples.
HARMONICS = 4


def burg(series: np.ndarray, order: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield, lag by lag, the partial autocorrelations and the errors of prediction (Burg).

    The series have mean 0. The errors at lag k start at sample k, and are NaN within k of a gap.
    """
    forward = backward = series
    has_gaps = np.isnan(series).any()
    for _ in range(order):
        ahead, behind = forward, backward = forward[:, 1:], backward[:, :-1]
        if has_gaps:
            gap = np.isnan(ahead + behind)
            ahead, behind = np.where(gap, 0.0, ahead), np.where(gap, 0.0, behind)
        energy = np.vecdot(ahead, ahead) + np.vecdot(behind, behind)
        partial = 2 * np.vecdot(ahead, behind) / np.maximum(energy, 1e-300)
        forward, backward = (
            forward - partial[:, None] * backward,
            backward - partial[:, None] * forward,
        )
        yield partial, forward


def first_partials(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the partial autocorrelations at lags 1 and 2, much more quickly than `burg`."""
    values, _ = without_gaps(series)
    energy = np.maximum(np.vecdot(values, values), 1e-300)
    first, second = (np.vecdot(values[:, lag:], values[:, :-lag]) / energy for lag in (1, 2))
    return first, (second - first**2) / (1 - first**2)


def innovations(series: np.ndarray, order: int) -> np.ndarray:
    """Return what each series' own autoregression does not predict.

    A value with fewer predecessors, at the start or after a gap, is predicted from those that it
    has. Its error is scaled to the variance of the others, so no sample is lost.
    """
    result = series.copy()
    for lag, (partial, errors) in enumerate(burg(series, order), 1):
        result *= np.sqrt(np.maximum(1 - partial**2, 0))[:, None]
        np.copyto(result[:, lag:], errors, where=~np.isnan(errors))
    return result


def harmonics(times: np.ndarray, period: float, most: int) -> np.ndarray:
    """Return the cosines and sines of a cycle as columns; none if the times cannot show it."""
    steps = np.diff(np.unique(times))
    if not steps.size or np.ptp(times) < 1.5 * period:  # in less, a cycle looks like a trend
        return np.empty((len(times), 0))
    # Each harmonic needs over two samples in its period, and leaves most samples to the graph.
    count = int(min(most, period / np.median(steps) / 2.05, len(times) / 12))
    angles = 2 * np.pi / period * np.outer(times, np.arange(1, count + 1))
    return np.stack([np.cos(angles), np.sin(angles)], axis=2).reshape(len(times), 2 * count)


def common_period(series: np.ndarray, false_alarm: float) -> float | None:
    """Return the period, in samples, of a line that stands out of the series' mean spectrum."""
    samples, finer = series.shape[1], 16
    if samples < 24:
        return None
    values = np.nan_to_num(series)
    tapered = np.square(np.abs(fft.rfft(values * np.hanning(samples)))).mean(axis=0)
    # The taper spreads a line over two frequencies on each side. A red spectrum is no line, so
    # the side that is higher counts.
    bins = np.arange(4, len(tapered) - 1)
    padded = np.pad(tapered, 6, mode="reflect")
    sides = [padded[6 + bins[:, None] + sign * np.arange(2, 6)].mean(axis=1) for sign in (-1, 1)]
    heights = tapered[bins] / np.maximum(np.maximum(*sides), 1e-300)
    freedom = 2 / mean_square_correlation(values)
    if heights.max() < max(4, special.fdtri(freedom, 4 * freedom, 1 - false_alarm / len(bins))):
        return None
    lines = bins[heights > max(4, heights.max() / 10)]
    peak = lines[tapered[lines].argmax()]
    near = (peak + np.arange(-finer, finer + 1) / finer) / samples
    waves = np.exp(2j * np.pi * np.outer(np.arange(samples), near))
    best = near[np.square(np.abs(values @ waves)).sum(axis=0).argmax()]
    # A whole number of samples is likelier than any period that the record cannot tell from it.
    whole = round(1 / best)
    return float(whole if abs(1 / whole - best) < 0.15 / samples else 1 / best)


def mean_square_correlation(series: np.ndarray) -> float:
    """Return the relative variance of a mean over the series of a Gaussian's square."""
    some = series[:: len(series) // 128 + 1, :1024]  # enough for a mean
    some = some / np.maximum(np.linalg.norm(some, axis=1, keepdims=True), 1e-300)
    pairs = (some @ some.T)[np.triu_indices(len(some), 1)]
    among = np.mean(pairs**2) - 1 / some.shape[1] if pairs.size else 0.0
    return max(float(among), 0.0) + 1 / len(series)


def common_gain(batches: Iterable[np.ndarray]) -> np.ndarray:
    """Return the filter, by frequency, that flattens the mean spectrum of complete series.

    Autoregressions leave small ripples, which are alike in all series and so add up in their
    correlations. One filter for all of them changes no edge.
    """
    power, starts = np.zeros(1), []
    for series in batches:
        power = power + np.square(np.abs(fft.rfft(series))).sum(axis=0)
        starts.append(series[:, :1024].copy())
    ripples = power[1:] / power[1:].mean() - 1
    # James and Stein's shrinkage: among few or similar series, most ripples are noise.
    real = max(0.0, 1 - mean_square_correlation(np.vstack(starts)) / np.mean(ripples**2 + 1e-300))
    # A frequency that the season's regression has emptied is left nearly empty.
    return np.r_[1.0, 1 / np.sqrt(np.maximum(1 + real * ripples, 0.25))]


def filtered(series: np.ndarray, gain: np.ndarray | None) -> np.ndarray:
    return series if gain is None else fft.irfft(fft.rfft(series) * gain, series.shape[1])
