"""Means of 1,000 regions: weights and speed beside exactextract, and memory over more dates."""

import multiprocessing
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from exactextract import exact_extract
from exactextract.raster import NumPyRasterSource
from harness import best_times, peak_memory, row

import gmrfdask as gd

REGIONS = 1000
STENCIL = gd.GMRF([[0, 0.24, 0], [0.24, 0, 0.24], [0, 0.24, 0]])


def catchments(side):
    """Voronoi polygons with a wavy outline, which has a point every half cell."""
    frame = shapely.box(0, 0, side, side)
    seeds = shapely.multipoints(np.random.default_rng(0).uniform(0, side, (REGIONS, 2)))
    cells = shapely.intersection(shapely.get_parts(shapely.voronoi_polygons(seeds)), frame)
    wavy = shapely.transform(
        shapely.segmentize(cells, 0.5), lambda at: at + 0.3 * np.sin(at[:, ::-1])
    )
    return shapely.intersection(wavy, frame).tolist()


def as_archive(values):
    samples, side, _ = values.shape
    centres, times = np.arange(side) + 0.5, pd.date_range("2000-01-01", periods=samples, freq="h")
    return xr.DataArray(values, {"time": times, "y": centres[::-1], "x": centres}, name="R")


def speed(samples, side=1024):
    values, shapes = np.random.default_rng(0).random((samples, side, side), "f4"), catchments(side)
    features = [
        {"type": "Feature", "geometry": s.__geo_interface__, "properties": {}} for s in shapes
    ]
    rasters = [NumPyRasterSource(v, 0, 0, side, side, name=f"t{i}") for i, v in enumerate(values)]
    found = {}
    ours, peer = best_times(
        lambda: found.update(ours=gd.region_means(as_archive(values), shapes)),
        lambda: found.update(peer=exact_extract(rasters, features, "mean")),
        repeat=1,
    )
    names = [f"t{i}_mean" for i in range(samples)] if samples > 1 else ["mean"]
    theirs = [[each["properties"][name] for each in found["peer"]] for name in names]
    difference = np.abs(found["ours"].means["estimate"].values / theirs - 1).max()
    row(
        f"exactextract / region_means, {samples} x {side} x {side}",
        peer / ours,
        note=f"{ours:.2f} s",
    )
    row("  largest relative difference of a mean", difference, at_most=1e-6)


def peak_of(path, period):
    x = gd.open_lattice(path)
    with peak_memory() as peak, warnings.catch_warnings(action="ignore"):
        gd.region_means(x, catchments(x.shape[1]), STENCIL, period=period, draws=39)
    return peak.bytes


def memory(side=256, counts=(720, 7200)):
    """Hourly frames, of which one in 240 has a gap."""
    frames = np.random.default_rng(0).integers(0, 4, (240, side, side)).astype("f4")
    frames[100, 64:96, 64:96] = np.nan
    peaks = {}
    with tempfile.TemporaryDirectory() as folder:
        for count in counts:
            path, lazy = Path(folder, f"{count}.zarr"), xr.DataArray(frames).chunk(dim_0=16).data
            gd.write_lattice(as_archive(np.concatenate([lazy] * (count // 240))), path)
            for period in "day", None:
                # A new process for each, so that none inherits another's heap.
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                    peaks[count, period] = pool.submit(peak_of, path, period).result() / 2**20
    few, many = counts
    row(f"peak memory, daily means, {few:,} frames: MiB", peaks[few, "day"])
    row(f"  {many:,} frames / that", peaks[many, "day"] / peaks[few, "day"], at_most=1.25)
    row(f"peak memory, a mean for each of {few:,} frames: MiB", peaks[few, None])
    row(f"  {many:,} frames / that", peaks[many, None] / peaks[few, None], at_most=1.25)


if __name__ == "__main__":
    speed(1)
    speed(24)
    memory()
