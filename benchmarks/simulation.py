"""Simulation: one 512 x 512 field against two peers, and the memory of a field written to Zarr."""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import gstools
import numpy as np
import psutil
import scipy.fft
import zarr
from harness import GIB, best_times, peak_memory, row, seconds

import gmrfdask as gd


def circulant_embedding(side=512, scale=3):
    """The textbook method in plain NumPy. Its margin of 32 scales leaves a correlation of 1e-14."""
    torus = scipy.fft.next_fast_len(side + 32 * scale, real=True)
    lag = np.minimum(np.arange(torus), torus - np.arange(torus))
    root = np.sqrt(np.fft.rfft2(np.exp(-np.hypot(lag[:, None], lag) / scale)).real)
    noise = np.random.default_rng(0).standard_normal((torus, torus))
    return np.fft.irfft2(root * np.fft.rfft2(noise), noise.shape)[:side, :side]


def against_peers():
    scales = iter(3 + 1e-9 * np.arange(100))

    def ours():
        # A new scale each time, so that the embedding is never taken from the cache.
        return gd.simulate(gd.Exponential(next(scales)), shape=(512, 512), seed=0).to_numpy()

    def randomisation(side=512):
        generator = gstools.SRF(gstools.Exponential(dim=2, len_scale=3), seed=0)
        return generator.structured([np.arange(side)] * 2)

    own, plain = best_times(ours, circulant_embedding, repeat=9)
    note = f"{1000 * own:.1f} ms / {1000 * plain:.1f} ms"
    row("512 x 512 exponential field: time over NumPy's embedding", own / plain, note=note)
    randomisation(8)
    peer = seconds(randomisation)
    row(
        "  GSTools' default, another algorithm: its time over ours",
        peer / own,
        note=f"{peer:.1f} s",
    )


def written_to_zarr(side):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "field.zarr")
        command = [sys.executable, "-c", "from gmrfdask.cli._main import main; main()", "simulate"]
        command += f"--family matern --scale 3 --shape {side} --dtype float32".split()
        own, start = psutil.Process().memory_info().rss, time.perf_counter()
        with peak_memory() as peak:
            subprocess.run([*command, "--out", path], check=True, stdout=subprocess.DEVNULL)
        elapsed = time.perf_counter() - start
        variance = zarr.open_array(path / "field")[0, -2048:, -2048:].var()
    row(
        f"{side:,} x {side:,} float32 field to Zarr: peak memory, GiB",
        (peak.bytes - own) / GIB,
        at_most=1.5,
        note=f"{elapsed:.0f} s; variance of the last corner {variance:.3f}",
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="add 32,768 x 32,768 (4 GB of disk)")
    full = parser.parse_args().full
    against_peers()
    for side in (8192, 32768) if full else (8192,):
        written_to_zarr(side)
