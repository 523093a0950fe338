"""The made-up files that the tutorials start from. Each set comes with its truth."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
import rioxarray  # noqa: F401  (gives arrays their CRS)
import xarray as xr

import gmrfdask as gd

Files = Iterator[tuple[str, xr.DataArray | xr.Dataset | pd.DataFrame]]


def rain(seed: int) -> Files:
    """Twelve hours of a storm on radar, part of which is blind for three, and three catchments."""
    hours, rows, columns = 12, 32, 40
    hour, y, x = np.ogrid[:hours, :rows, :columns]
    weather = _weather(gd.Matern(4, 1), (hours, rows, columns), memory=0.9, drift=2, seed=seed)
    from_core = np.hypot(y - 24, 0.6 * (x - 14 - 2 * hour))
    storm = 4.5 * np.exp(-((from_core / 13) ** 2) - ((hour - 6) / 3.2) ** 2) - 0.4
    grid = {"y": 5_600_000 - 2000.0 * np.arange(rows), "x": 340_000 + 2000.0 * np.arange(columns)}
    truth = xr.DataArray(
        (1.3 * np.maximum(weather + storm, 0) ** 2).round(2).astype("float32"),
        {"time": pd.date_range("2024-07-14 06:00", periods=hours, freq="h"), **grid},
        name="rain",
        attrs={"units": "mm"},
    ).rio.write_crs("EPSG:32632")
    radar = truth.where(~((abs(hour - 6) <= 1) & (np.hypot(y - 22, x - 27) < 8)))
    for time in radar.indexes["time"]:
        yield f"radar/{time:%Y%m%d%H%M}.nc", radar.sel(time=[time])

    outlets = np.array([[9, 11], [22, 25], [9, 29]])
    distance = np.hypot(y - outlets[:, :1, None], 0.8 * (x - outlets[:, 1:, None]))
    labels = np.where(distance.min(axis=0) < 7.5, distance.argmin(axis=0) + 1, 0).astype("uint8")
    yield "catchments.tif", xr.DataArray(labels, grid).rio.write_crs("EPSG:32632")
    yield "true-rain.nc", truth


def clouds(seed: int) -> Files:
    """Ten days of sea temperature off a coast, with a flag for cloud. One day's file is lost."""
    shape = days, rows, columns = 10, 36, 48
    day, y, x = np.ogrid[:days, :rows, :columns]
    eddies = _weather(gd.Matern(4, 1.5), shape, memory=0.97, drift=0, seed=seed)
    land = np.broadcast_to(x > 40 + 4 * np.sin(y / 6) - y / 8, shape)
    coords = {
        "time": pd.date_range("2024-08-01", periods=days),
        "lat": 38 - 0.05 * np.arange(rows),
        "lon": -12 + 0.05 * np.arange(columns),
    }
    ripples = 0.1 * np.random.default_rng(seed).standard_normal(shape)
    values = np.where(land, np.nan, 22 - x / 25 + day / 12 + eddies + ripples).astype("float32")
    truth = xr.DataArray(values, coords, name="sst", attrs={"units": "degC"})
    cloudy = _weather(gd.Matern(5, 1), shape, memory=0.2, drift=0, seed=seed + 1) > 0.3
    flags = {"flag_values": np.arange(3, dtype="int8"), "flag_meanings": "clear cloud land"}
    quality = xr.DataArray(np.where(land, 2, cloudy).astype("int8"), coords, attrs=flags)
    # The sensor sees the cold top of a cloud, and only the flag says so.
    scenes = xr.Dataset({"sst": truth.where(~cloudy, truth - 12), "quality": quality})
    for date, scene in scenes.drop_isel(time=6).groupby("time.date"):
        yield f"sst/{date}.nc", scene
    yield "true-sst.nc", truth


def table(seed: int) -> Files:
    """Skewed levels of 300 genes in 200 samples from four laboratories. The genes form trees."""
    samples, genes, pathway = 200, 300, 15
    rng = np.random.default_rng(seed)
    levels, names = rng.standard_normal((samples, genes)), [f"g{n:03}" for n in range(genes)]
    links = [(n - n % pathway + (n % pathway - 1) // 3, n) for n in range(genes) if n % pathway]
    for parent, child in links:
        levels[:, child] = 0.7 * levels[:, parent] + np.sqrt(1 - 0.7**2) * levels[:, child]
    laboratory = np.arange(samples) % 4
    levels += 0.5 * rng.standard_normal((4, genes))[laboratory]
    expression = pd.DataFrame(np.exp(5 + 0.6 * levels).round(1), columns=names)
    expression.insert(0, "lab", np.array(list("ABCD"))[laboratory])
    yield "genes.csv", expression
    yield "true-links.csv", pd.DataFrame(np.array(names)[links], columns=["source", "target"])


def _weather(
    covariance: gd.Covariance, shape: tuple[int, int, int], memory: float, drift: int, seed: int
) -> np.ndarray:
    """Return Gaussian frames that move ``drift`` columns a step, and slowly forget their past."""
    steps, rows, columns = shape
    wide = rows, columns + drift * steps
    frames = gd.simulate(covariance, shape=wide, samples=steps, seed=seed).to_numpy()
    for step in range(1, steps):
        frames[step] = memory * frames[step - 1] + np.sqrt(1 - memory**2) * frames[step]
    return np.stack([frames[t, :, drift * (steps - t) :][:, :columns] for t in range(steps)])
