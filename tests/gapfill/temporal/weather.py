"""Small archives whose motion and persistence are known."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage


def smooth(rng, shape, width):
    field = ndimage.gaussian_filter(rng.standard_normal(shape), width, mode="wrap")
    return field / field.std()


def drifting(frames=18, side=40, motion=(1, 2), persistence=0.95, seed=0):
    """Hourly frames of unit variance, with rows that run south."""
    rng = np.random.default_rng(seed)

    def new():
        return 0.9 * smooth(rng, (2 * side,) * 2, 4) + 0.44 * smooth(rng, (2 * side,) * 2, 1)

    states = [new()]
    for _ in range(frames - 1):
        moved = np.roll(states[-1], motion, (0, 1))
        states.append(persistence * moved + (1 - persistence**2) ** 0.5 * new())
    dates = pd.date_range("2020-01-01", periods=frames, freq="h")
    coords = {"time": dates, "y": -np.arange(float(side)), "x": np.arange(float(side))}
    return xr.DataArray(np.array(states)[:, :side, :side], coords, name="field")


def seasonal(months=60, side=20, seed=0):
    """Each pixel has a mean and a yearly wave of its own, under passing weather of sd 0.3."""
    rng = np.random.default_rng(seed)
    mean, cosine, sine = rng.standard_normal((3, side, side))
    angles = 2 * np.pi * np.arange(months)[:, None, None] / 12
    weather = np.array([smooth(rng, (side, side), 1.5) for _ in range(months)])
    values = mean + cosine * np.cos(angles) + sine * np.sin(angles) + 0.3 * weather
    dates = pd.date_range("2000-01-01", periods=months, freq="MS")
    coords = {"time": dates, "y": np.arange(side) + 0.5, "x": np.arange(side) + 0.5}
    return xr.DataArray(values, coords, name="field")


def rmse(values, truth):
    return float(np.sqrt(np.mean((np.asarray(values) - np.asarray(truth)) ** 2)))
