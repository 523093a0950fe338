"""Change points: growth with length, PELT, the corrections, and archives in any chunks."""

import itertools
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import ruptures
import xarray as xr
import zarr
from harness import GIB, best_times, peak_memory, row, seconds
from scipy.signal import lfilter

import gmrfdask as gd

SEEDS = itertools.count(1)  # a fresh seed for every call, or the simulated null would be reused


def series(length, changes):
    """Unit noise about means that alternate by 1 to 3, at uneven intervals."""
    rng = np.random.default_rng(0)
    truth = (np.arange(1, changes + 1) + rng.uniform(-0.3, 0.3, changes)) * length / (changes + 1)
    truth = truth.astype(int)
    means = rng.uniform(0.5, 1.5, changes + 1) * (-1.0) ** np.arange(changes + 1)
    return rng.normal(np.repeat(means, np.diff([0, *truth, length]))), truth


def ours(values, **options):
    return gd.change_points(values, seed=next(SEEDS), **options).positions


def accuracy(positions, truth):
    found = np.count_nonzero(np.abs(np.subtract.outer(truth, positions)).min(1) <= 50)
    return f"{found} of {truth.size} found, {len(positions) - found} false"


def growth():
    (short, _), (long, truth) = series(10**5, 20), series(10**6, 20)
    times = best_times(
        lambda: ours(short, replicates=8), lambda: ours(long, replicates=8), repeat=2
    )
    row("1,000,000 points, 20 changes: seconds", times[1], note=accuracy(ours(long), truth))
    row("  over 100,000 points, at equal replicates", times[1] / times[0], at_most=15)
    crowded, truth = series(10**6, 1000)
    found = []
    taken = seconds(lambda: found.extend(ours(crowded)))
    row("1,000,000 points, 1000 changes: seconds", taken, note=accuracy(found, truth))


def peers():
    searches = [
        ("Pelt(jump=1), Python", 2000, ruptures.Pelt("l2", min_size=1, jump=1)),
        ("KernelCPD (PELT in C)", 4000, ruptures.KernelCPD("linear", min_size=1)),
        ("KernelCPD (PELT in C)", 50_000, ruptures.KernelCPD("linear", min_size=1)),
    ]
    for name, length, search in searches:
        against(name, length, search)


def against(name, length, search):
    values, truth = series(length, 10)
    found = []
    theirs = seconds(lambda: found.extend(search.fit_predict(values, pen=2 * np.log(length))[:-1]))
    mine, again = best_times(
        lambda: ours(values), lambda: gd.change_points(values, seed=0), repeat=2
    )
    note = f"ours {accuracy(ours(values), truth)}; theirs {accuracy(found, truth)}"
    row(f"{length:,} points: ruptures {name} over ours", theirs / mine, note=note)
    row("  with the null of an earlier series reused", theirs / again)


def corrections():
    """The default over the plain method, where the checks pass and where they fail."""
    values, _ = series(4000, 10)
    default, plain = best_times(lambda: ours(values), lambda: ours(values, plain=True), repeat=3)
    row("4000 Gaussian points: default over plain", default / plain)
    rng, t = np.random.default_rng(0), np.arange(300)[:, None, None]
    white = rng.standard_normal((300, 128, 256), np.float32)
    cases = {
        "Gaussian, a step in a quarter": white + ((t >= 150) & (np.arange(256) < 64)),
        "AR(1) at 0.6": lfilter([1], [1, -0.6], white[:, :32], axis=0),
        "season and trend": white[:, :32] + 3 * np.sin(np.pi * t / 6) + t / 60,
        "85% dry rain": np.maximum(white[:, :32] - 1.04, 0) ** 2,
    }
    months = pd.date_range("2000", periods=300, freq="MS")
    for name, cells in cases.items():
        x = xr.DataArray(cells, {"time": months}, ("time", "y", "x"))
        runs = [partial(gd.change_points, x, seed=0, plain=plain) for plain in (False, True)]
        with warnings.catch_warnings(action="ignore", category=gd.GmrfWarning):
            default, plain = best_times(*runs, repeat=2)
        note = f"{x.size / default / 1e6:.1f} million cells a second"
        row(f"archive, {name}: default over plain", default / plain, note=note)


def write_archive(path, length, chunks, side=256):
    array = zarr.create_array(path, shape=(length, side, side), chunks=chunks, dtype="float32")
    rng = np.random.default_rng(0)
    for top in range(0, side, chunks[1]):
        for start in range(0, length, chunks[0]):
            times = np.arange(start, start + chunks[0])[:, None, None]
            noise = rng.standard_normal((chunks[0], chunks[1], side), np.float32)
            step = (times >= length // 2) & (np.arange(side) < side // 4)
            array[start : start + chunks[0], top : top + chunks[1]] = noise + step


def measure_archive(path):
    """Runs in a process of its own, so that peaks do not carry over."""
    x = da.from_zarr(path)
    gd.change_points(x[:, :4, :4], seed=0)
    with peak_memory() as peak:
        taken = seconds(lambda: gd.change_points(x, seed=0))
    print(x.size / taken / 1e6, peak.bytes / GIB)


def archives(full):
    cases = {"frames": (300, (1, 256, 256)), "whole series": (300, (300, 64, 64))}
    if full:
        cases["frames, 10 x longer"] = (3000, (1, 256, 256))
    for name, (length, chunks) in cases.items():
        with tempfile.TemporaryDirectory() as folder:
            write_archive(path := Path(folder, "archive.zarr"), length, chunks)
            printed = subprocess.check_output([sys.executable, __file__, "--archive", path])
        speed, memory = map(float, printed.split())
        row(f"{length} x 256 x 256 in {name}: million cells a second", speed)
        row("  peak memory, GiB", memory, at_most=1.5)


if __name__ == "__main__":
    if "--archive" in sys.argv:
        measure_archive(sys.argv[-1])
    else:
        growth()
        peers()
        corrections()
        archives("--full" in sys.argv)
