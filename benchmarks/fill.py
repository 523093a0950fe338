"""Gap filling: the default model's time and memory, and a stencil's beside SciPy's griddata."""

import argparse
import math
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import zarr
from harness import best_times, peak_memory, row, seconds
from scipy import ndimage
from scipy.interpolate import griddata

import gmrfdask as gd

SIDE, MISSING, CLOUD, CHUNK = 2048, 0.1, 0.3, 1024
TRUTH = gd.FieldModel(
    [{"variance": 2.5, "scale": 2, "power": 3}, {"variance": 2, "scale": 50}], 0.02, 20
)
HEATON = Path(__file__).resolve().parents[2] / "shared/data/satellite/heaton_satellite.nc"


def gappy_field(side):
    x = gd.simulate(gd.Exponential(scale=10), shape=(side, side), seed=0).to_numpy().squeeze()
    return np.where(np.random.default_rng(0).random(x.shape) < MISSING, np.nan, x).astype("f4")


def interpolate(x, sources):
    return griddata(np.argwhere(sources), x[sources], np.argwhere(np.isnan(x)))


def speed(x, model, full):
    seen = ~np.isnan(x)
    ours, with_sd = best_times(
        lambda: gd.fill_gaps(x, model).compute(),
        lambda: gd.fill_with_uncertainty(x, model).compute(),
        repeat=1,
    )
    row("fill_gaps, 2048 x 2048, 10% missing, order 6: seconds", ours)
    row("fill_with_uncertainty: seconds", with_sd)
    # Cells that touch no gap change no interpolated value, so a careful user leaves them out.
    rims = seen & ndimage.maximum_filter(~seen, 3, mode="constant", cval=True)
    peers = {"the cells beside gaps": rims} | ({"all observed cells": seen} if full else {})
    for name, sources in peers.items():
        peer = seconds(lambda sources=sources: interpolate(x, sources))
        row(f"griddata from {name} / fill_gaps", peer / ours, at_least=5, note=f"{peer:.1f} s")


def write_store(path, patch, shape):
    """Repeat one patch, chunk by chunk."""
    array = zarr.open_group(path, mode="w").create_array(
        "field",
        shape=shape,
        chunks=(1, CHUNK, CHUNK),
        dtype="float32",
        fill_value=np.nan,
        dimension_names=("sample", "y", "x"),
    )
    for sample, down, across in np.ndindex(array.cdata_shape):
        rows, columns = shape[1] - down * CHUNK, shape[2] - across * CHUNK
        array.blocks[sample, down, across] = patch[:CHUNK, :CHUNK][None, :rows, :columns]


def fill_store(path, model):
    with peak_memory() as peak:
        gd.write_lattice(gd.fill_gaps(gd.open_lattice(path), model), f"{path}.filled.zarr")
    return peak.bytes


def memory(x, model, full):
    wide = round(SIDE * math.sqrt(10))
    shapes = {"2048 x 2048": (1, SIDE, SIDE), f"one frame of {wide} x {wide}": (1, wide, wide)}
    shapes |= {"ten frames": (10, SIDE, SIDE)} if full else {}
    gd.fill_gaps(x[:, :600], model).compute()  # compile here, or the first peak would include it
    peaks = {}
    for name, shape in shapes.items():
        # A new process for each, so that none inherits another's heap.
        pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
        with tempfile.TemporaryDirectory() as folder, pool:
            path = Path(folder, "gappy.zarr")
            write_store(path, x, shape)
            peaks[name] = pool.submit(fill_store, path, model).result()
    base = peaks.pop("2048 x 2048")
    row("peak memory, Zarr to Zarr, 2048 x 2048: MiB", base / 2**20)
    for name, peak in peaks.items():
        row(f"peak memory, {name} / that", peak / base, at_most=1.25, note=f"{peak >> 20} MiB")


def cloudy_field(side):
    """Two scales and noise, 30% of it under clouds of all sizes up to hundreds of cells."""
    x = gd.simulate(TRUTH, shape=(side, side), seed=0)
    sky = gd.FieldModel([{"variance": 1, "scale": 40}, {"variance": 0.2, "scale": 3}])
    cloud = gd.simulate(sky, shape=(side, side), seed=1)
    return x.where(cloud < np.quantile(cloud[0, ::4, ::4].to_numpy(), 1 - CLOUD)).astype("f4")


def command(*arguments):
    """Run ``gmrfdask fill`` with uncertainty; return its seconds and its peak memory in MiB."""
    with tempfile.TemporaryDirectory() as folder:
        line = ["fill", *arguments, "--uncertainty", "--out", Path(folder, "filled.zarr")]
        start = time.perf_counter()
        child = subprocess.Popen(
            [sys.executable, "-m", "gmrfdask", *line],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        _, status, usage = os.wait4(child.pid, 0)
        if status:
            raise RuntimeError(f"gmrfdask {' '.join(map(str, line))} failed")
        return time.perf_counter() - start, usage.ru_maxrss / 1024


def scene():
    """The whole command on the scene of Heaton et al., or on a simulated one of its size."""
    with tempfile.TemporaryDirectory() as folder:
        source = [HEATON, "--var", "train"]
        if not HEATON.exists():
            source = [Path(folder, "scene.zarr")]
            gd.write_lattice(cloudy_field(512)[:, :300, :500], source[0])
        runs = [[command(*source, *flags)[0] for flags in ([], ["--stencil"])] for _ in range(2)]
    ours, stencil = np.min(runs, axis=0)
    note = f"{ours:.1f} s and {stencil:.1f} s"
    row(
        "fit, validate and fill 300 x 500 / the same with --stencil",
        ours / stencil,
        at_most=4,
        note=note,
    )


def cloud():
    """The whole command on one large frame."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "cloudy.zarr")
        gd.write_lattice(cloudy_field(SIDE), path, chunks=(1, CHUNK, CHUNK))
        taken, peak = command(path)
    row(
        "fit, validate and fill 2048 x 2048, 30% cloud: MiB",
        peak,
        at_most=1536,
        note=f"{taken:.1f} s",
    )


def scaling():
    """The fill with uncertainty alone, from Zarr to Zarr, on two frames that are both tiled."""
    gd.fill_with_uncertainty(cloudy_field(64), TRUTH).compute()  # compile
    times = []
    for side in 1100, round(1100 * math.sqrt(10)):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "cloudy.zarr")
            gd.write_lattice(cloudy_field(side), path, chunks=(1, CHUNK, CHUNK))
            lazy = gd.fill_with_uncertainty(gd.open_lattice(path), TRUTH)
            times.append(seconds(partial(gd.write_lattice, lazy, Path(folder, "filled.zarr"))))
    note = f"{times[1]:.1f} s and {times[0]:.1f} s"
    row(
        "ten times the cells of 1100 x 1100 / that: time",
        times[1] / times[0],
        at_most=13,
        note=note,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="also plain griddata, and ten frames")
    parser.add_argument("--only", choices=["scene", "cloud", "scaling", "speed", "memory"])
    args = parser.parse_args()
    for whole in scene, cloud, scaling:
        if args.only in (None, whole.__name__):
            whole()
    for part in speed, memory:
        if args.only in (None, part.__name__):
            x = gappy_field(SIDE)
            part(x, gd.fit_gmrf(x, 6, isotropic=True), args.full)


if __name__ == "__main__":
    main()
