"""Gap filling: speed beside SciPy's griddata, and peak memory at ten times the size."""

import argparse
import math
import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import zarr
from harness import best_times, peak_memory, row, seconds
from scipy import ndimage
from scipy.interpolate import griddata

import gmrfdask as gd

SIDE, MISSING, CHUNK = 2048, 0.1, 1024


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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="also plain griddata, and ten frames")
    parser.add_argument("--only", choices=["speed", "memory"])
    args = parser.parse_args()
    x = gappy_field(SIDE)
    model = gd.fit_gmrf(x, 6, isotropic=True)
    for part in speed, memory:
        if args.only in (None, part.__name__):
            part(x, model, args.full)


if __name__ == "__main__":
    main()
