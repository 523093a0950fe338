"""Tapers, and the trends that can be removed before one is applied."""

import numpy as np

# Coefficients of cos(0), -cos(t), cos(2t), ... over one period.
WINDOWS = {
    "hann": (0.5, 0.5),
    "hamming": (0.54, 0.46),
    "blackman": (0.42, 0.5, 0.08),
    "blackmanharris": (0.35875, 0.48829, 0.14128, 0.01168),
    "boxcar": (1.0,),
}
# How many of the terms 1, y and x each removes.
DETRENDS = {"constant": 1, "linear": 3, "none": 0}
# A squared taper that sums to less than this over the observed cells is zero but for rounding.
NO_ENERGY = 1e-20


def taper_weights(window: str, length: int) -> np.ndarray:
    """Return the periodic form of a window, which is the one suited to an FFT."""
    phase = 2 * np.pi * np.arange(length) / length
    return np.sum([(-1) ** k * a * np.cos(k * phase) for k, a in enumerate(WINDOWS[window])], 0)
