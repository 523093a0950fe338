"""Clipped fields: a Gibbs sweep against the thesis's, and the pairwise pass against the read floor.

--full also checks the pass's memory on ten times the data.
"""

import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import dask.array as da
import numba
import numpy as np
from harness import GIB, best_times, peak_memory, read_floor, row, standard_store
from scipy import fft

import gmrfdask as gd
from gmrfdask.clipped.em._gibbs import GibbsSampler, free_draw
from gmrfdask.clipped.em._truncated import truncated_normal
from gmrfdask.fields._stationary import on_torus

EDGES = [0.5, 1.5, 3.0]


@numba.njit(fastmath={"reassoc", "contract"})
def single_site_sweep(rng, field, lower, upper, precision):
    """The thesis's sweep: each cell's conditional mean is a sum over all other cells.

    ``precision`` is the circulant's base, tiled 2 x 2 so that each row of the matrix is a slice.
    """
    side, spread = len(field), precision[0, 0] ** -0.5
    for y in range(side):
        for x in range(side):
            total = 0.0
            for i in range(side):
                weights, values = precision[side - y + i, side - x :], field[i]
                for j in range(side):
                    total += weights[j] * values[j]
            mean = field[y, x] - total / precision[0, 0]
            low, high = (lower[y, x] - mean) / spread, (upper[y, x] - mean) / spread
            field[y, x] = mean + spread * truncated_normal(rng, low, high)


def binary_problem(covariance, side, rng):
    circulant = on_torus(covariance, (side, side))
    field = free_draw(rng, circulant._half, circulant.shape, 1)
    bounds = np.where(field > 0, 0, -np.inf), np.where(field > 0, np.inf, 0)
    ours = partial(GibbsSampler(circulant._half, circulant.shape).sweep, rng, field, *bounds)
    precision = np.tile(circulant.inverse().base, (2, 2))
    theirs = partial(single_site_sweep, rng, field[0], bounds[0][0], bounds[1][0], precision)
    return field, ours, theirs


def sweep_costs(rng):
    for side in (32, 64, 128, 256, 512, 1024):
        _, ours, theirs = binary_problem(gd.Spherical(5), side, rng)
        times = best_times(*([ours, theirs] if side <= 256 else [ours]), repeat=3)
        note = f"{1e3 * times[0]:.3g} ms a sweep"
        row(f"sweep, {side} x {side}: ns a cell", 1e9 * times[0] / side**2, note=note)
        if len(times) == 2:
            row(
                "  the thesis's sweep over ours",
                times[1] / times[0],
                note=f"{1e3 * times[1]:.3g} ms",
            )


def sweeps_to_forget(field, sweep, count=1500):
    """Return the integrated autocorrelation time of the cells, in sweeps."""
    path = []
    for _ in range(count):
        sweep()
        path.append(field[0, ::4, ::4].flatten())
    spectrum = np.abs(fft.rfft(path - np.mean(path, axis=0), 2 * count, axis=0)) ** 2
    covariance = fft.irfft(spectrum.sum(axis=1))[:count]
    return 2 * covariance[: np.argmax(covariance < 0.05 * covariance[0])].sum() / covariance[0] - 1


def mixing(rng):
    for covariance in gd.Spherical(5), gd.Matern(1.5, 2.5):
        field, ours, theirs = binary_problem(covariance, 64, rng)
        row(f"sweeps for an independent draw, {covariance!r}", sweeps_to_forget(field, ours))
        row("  with the thesis's sweep, at least", sweeps_to_forget(field, theirs))


def pairwise(x):
    return gd.fit_clipped(gd.classify(x, EDGES), gd.Exponential, method="pairwise")


def pairwise_pass(folder):
    for masked in (False, True):
        store = standard_store(folder / f"{masked}.zarr", masked=masked)
        floor, ours = best_times(
            partial(read_floor, store), lambda s=store: pairwise(gd.open_lattice(s)), repeat=3
        )
        name = f"open, classify, count and fit over the read floor{', radar mask' * masked}"
        row(name, ours / floor, at_most=3, note=f"{ours:.2f} s, floor {floor:.2f} s")
    peaks = []
    for copies in (1, 10 if "--full" in sys.argv else 3):
        # Each copy has its own name, so that Dask reads it anew.
        read = partial(da.from_zarr, str(store), component="field")
        archive = da.concatenate([read(name=f"copy-{i}") for i in range(copies)])
        with peak_memory() as peak:
            pairwise(archive)
        peaks.append(peak.bytes)
    note = f"{peaks[1] / GIB:.2f} GiB for {archive.size / 1e6:.0f} million cells"
    row(
        f"peak memory on {copies} times the data, over that on one",
        peaks[1] / peaks[0],
        at_most=1.3,
        note=note,
    )


def main():
    warnings.simplefilter("ignore", gd.GmrfWarning)
    rng = np.random.default_rng(0)
    sweep_costs(rng)
    mixing(rng)
    with tempfile.TemporaryDirectory() as folder:
        pairwise_pass(Path(folder))


if __name__ == "__main__":
    main()
