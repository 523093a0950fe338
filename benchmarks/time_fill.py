"""Filling in time: its cost over that of filling each frame alone, and at ten times the frames."""

import argparse
import multiprocessing
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from harness import peak_memory, row, seconds
from scipy import ndimage

import gmrfdask as gd

SIDE, FRAMES, MONTHS = 192, 24, 60
LARGE_SIDE, LARGE_FRAMES = 1060, 4  # over 2^20 cells, so solved in tiles
CLOUD, PERSISTENCE, MOTION = 0.3, 0.95, (1, 3)


def write_archive(path, frames, *, side=SIDE, long_chunks=False, land=False):
    """A field that drifts and changes slowly, under other clouds each hour."""
    rng = np.random.default_rng(0)

    def smooth(width):
        field = ndimage.gaussian_filter(rng.standard_normal((side, side)), width, mode="wrap")
        return field / field.std()

    def weather():
        return smooth(8) + 0.4 * smooth(1.5)

    values, state = np.empty((frames, side, side), np.float32), weather()
    for frame in values:
        state = (
            PERSISTENCE * np.roll(state, MOTION, (0, 1)) + (1 - PERSISTENCE**2) ** 0.5 * weather()
        )
        clouds = smooth(6)
        frame[:] = np.where(clouds > np.quantile(clouds, 1 - CLOUD), np.nan, state)
    values[:, :, : side // 4 * land] = np.nan
    dates = pd.date_range("2020-01-01", periods=frames, freq="h")
    archive = xr.Dataset({"field": (("time", "y", "x"), values)}, {"time": dates})
    chunks = (FRAMES, 48, 48) if long_chunks else (1, side, side)
    archive.to_zarr(path, encoding={"field": {"chunks": chunks}}, consolidated=False)
    return path


def fill(path, model, method=gd.fill_gaps):
    filled = method(gd.open_lattice(path), model)
    gd.write_lattice(filled, path.with_name("filled.zarr"), overwrite=True)


def measured(path, model):
    """Seconds and peak bytes of a fill, after one that loads the kernels."""
    gd.fill_gaps(gd.open_lattice(path)[:2], model).compute()
    with peak_memory() as peak:
        elapsed = seconds(lambda: fill(path, model))
    return elapsed, peak.bytes


def in_own_process(*arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measured, *arguments).result()


def speed(folder):
    path, models, fits = write_archive(folder / "short.zarr", FRAMES), [], []
    x = gd.open_lattice(path)
    gd.fill_with_uncertainty(x[0], gd.fit_field(x[0, :48, :48])).compute()
    for option in False, None:
        start = time.perf_counter()
        models.append(gd.fit_field(x, time=option))
        fits.append(time.perf_counter() - start)
    assert models[1].time.velocity is not None
    coast = write_archive(folder / "coast.zarr", FRAMES, land=True)
    jobs = {
        "fill_gaps": lambda model: fill(path, model),
        "fill_with_uncertainty": lambda model: fill(path, model, gd.fill_with_uncertainty),
        "validate_fill": lambda model: gd.validate_fill(x, model, seed=0),
        "fill_gaps, with land and no domain": lambda model: fill(coast, model),
    }
    times = {"fit_field": np.array(fits)}
    for name, job in jobs.items():
        times[name] = np.array([seconds(lambda job=job, model=m: job(model)) for m in models])
    times["fit, validation and fill"] = sum(
        times[n] for n in ("fit_field", "validate_fill", "fill_gaps")
    )
    for name, (alone, ours) in times.items():
        row(
            f"{name}: with time / each frame alone", ours / alone, at_most=2.5, note=f"{ours:.1f} s"
        )


def scaling(folder, long_chunks, frames=FRAMES):
    paths = [
        write_archive(folder / f"{n}-{long_chunks}.zarr", n, long_chunks=long_chunks)
        for n in (frames, 10 * frames)
    ]
    model = gd.fit_field(gd.open_lattice(paths[0]), powers=[2, 2], cells=50_000, time=True)
    (short, small), (long, large) = (in_own_process(path, model) for path in paths)
    name = f"{10 * frames} / {frames} frames, " + ("long chunks" if long_chunks else "in frames")
    row(f"{name}: time", long / short, at_most=11, note=f"{long:.1f} s")
    row(f"{name}: memory", large / small, at_most=1.3, note=f"{large / 2**20:.0f} MiB")


def large(folder):
    small = gd.open_lattice(write_archive(folder / "small.zarr", FRAMES))
    model = gd.fit_field(small, powers=[2, 2], cells=50_000, time=True)
    path = write_archive(folder / "large.zarr", LARGE_FRAMES, side=LARGE_SIDE)
    models = replace(model, time=None, residual=None), model
    alone, ours = (seconds(lambda each=each: fill(path, each)) for each in models)
    name = f"fill_gaps on {LARGE_SIDE} x {LARGE_SIDE}: with time / each frame alone"
    row(name, ours / alone, at_most=2.5, note=f"{ours:.1f} s")


def seasons(folder):
    """Each frame solves every pixel's harmonics again, without its own cells."""
    x = gd.open_lattice(write_archive(folder / "weather.zarr", MONTHS)).compute()
    angles = 2 * np.pi * np.arange(MONTHS)[:, None, None] / 12
    phases = np.random.default_rng(1).uniform(0, 2 * np.pi, (4, SIDE, SIDE))
    x += sum(np.cos((k + 1) * angles + phase) for k, phase in enumerate(phases))
    x["time"] = pd.date_range("2000-01-01", periods=MONTHS, freq="MS")
    gd.write_lattice(x, path := folder / "seasons.zarr", chunks=(1, SIDE, SIDE))
    model = gd.fit_field(x, powers=[2, 2], cells=100_000, time=True)
    assert model.time.cycle == "year"
    models = replace(model, time=None, residual=None), model
    alone, ours = (seconds(lambda each=each: fill(path, each)) for each in models)
    name = "fill_gaps with seasons: with time / each frame alone"
    row(name, ours / alone, at_most=2.5, note=f"{ours:.1f} s")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["speed", "frames", "chunks", "large", "seasons"])
    only = parser.parse_args().only
    warnings.simplefilter("ignore", gd.GmrfWarning)
    with tempfile.TemporaryDirectory() as folder:
        if only in (None, "speed"):
            speed(Path(folder))
        if only in (None, "frames"):
            scaling(Path(folder), long_chunks=False)
        if only in (None, "chunks"):
            scaling(Path(folder), long_chunks=True)
        if only in (None, "large"):
            large(Path(folder))
        if only in (None, "seasons"):
            seasons(Path(folder))


if __name__ == "__main__":
    main()
