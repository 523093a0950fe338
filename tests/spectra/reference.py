"""Slow, plain versions of the spectral estimates, and fields with a known slope."""

import numpy as np
from scipy import signal


def one_periodogram(segment, window="hann", detrend="constant"):
    """Return abs(DFT) ** 2 with zero in the middle, and the squared taper over observed cells."""
    seen = ~np.isnan(segment)
    y, x = np.nonzero(seen)
    design = np.column_stack([np.ones(len(y)), y, x])
    design = design[:, : {"none": 0, "constant": 1, "linear": 3}[detrend]]
    residual = np.zeros(segment.shape)
    residual[seen] = segment[seen] - design @ np.linalg.lstsq(design, segment[seen])[0]
    taper = np.outer(*(signal.get_window(window, side) for side in segment.shape))
    return np.fft.fftshift(np.abs(np.fft.fft2(residual * taper)) ** 2), (taper[seen] ** 2).sum()


def welch(x, shape, overlap, **how):
    def starts(size, side):
        count = int(np.ceil((size - side) / (side - round(overlap * side)))) + 1
        return np.rint(np.linspace(0, size - side, count)).astype(int)

    segments = [
        frame[top : top + shape[0], left : left + shape[1]]
        for frame in x
        for top in starts(x.shape[1], shape[0])
        for left in starts(x.shape[2], shape[1])
    ]
    parts = [one_periodogram(each, **how) for each in segments if not np.isnan(each).all()]
    return sum(power for power, _ in parts) / sum(energy for _, energy in parts)


def power_law_field(slope, shape, seed=0):
    """Return (sample, y, x) fields whose spectral density is frequency ** slope."""
    frequency = np.hypot(np.fft.fftfreq(shape[1])[:, None], np.fft.rfftfreq(shape[2]))
    frequency[0, 0] = 1
    noise = np.random.default_rng(seed).standard_normal(shape)
    return np.fft.irfft2(np.fft.rfft2(noise) * frequency ** (slope / 2), shape[1:])
