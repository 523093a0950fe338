"""Selection against the read floor, and against a design matrix for each block under Dask."""

import tempfile
from functools import partial
from pathlib import Path

import dask
import dask.array as da
import numpy as np
from harness import best_times, read_floor, row, seconds, standard_store
from threadpoolctl import threadpool_limits

import gmrfdask as gd

RADIUS = 6
PAIRS = [
    (dy, dx)
    for dy in range(RADIUS + 1)
    for dx in range(-RADIUS, RADIUS + 1)
    if (dy, dx) > (0, 0) and dy * dy + dx * dx <= RADIUS**2
]


def select(store):
    return gd.select_neighbourhood(gd.open_lattice(store), radius=RADIUS)


def select_from_dask(store):
    """Read as the floor does, and not through ``open_lattice``, whose reader is quicker."""
    return gd.select_neighbourhood(da.from_zarr(str(store), component="field"), radius=RADIUS)


def block_gram(block):
    """Form a block's whole design matrix, and multiply it by itself."""
    frame = block[0].astype(float)
    rows, columns = (size - 2 * RADIUS for size in frame.shape)

    def moved(dy, dx):
        return frame[RADIUS + dy :, RADIUS + dx :][:rows, :columns]

    design = np.empty((len(PAIRS) + 1, rows, columns))
    design[0] = moved(0, 0)
    for k, (dy, dx) in enumerate(PAIRS, 1):
        np.add(moved(dy, dx), moved(-dy, -dx), out=design[k])
    design = design.reshape(len(design), -1)
    complete = ~np.isnan(design.sum(axis=0))
    if not complete.all():
        design = design[:, complete]
    return design @ design.T


def design_matrix_fit(store):
    """Fit only the largest disc, with no constraint, mean or held-out error."""
    x = da.from_zarr(str(store), component="field")
    blocks = da.overlap.overlap(x, {0: 0, 1: RADIUS, 2: RADIUS}, boundary="none")
    with threadpool_limits(1):
        gram = sum(dask.compute(*map(dask.delayed(block_gram), blocks.to_delayed().ravel())))
    return np.linalg.solve(gram[1:, 1:], gram[0, 1:])


def main():
    for name, masked, target in ("complete", False, 2), ("radar mask", True, 3):
        with tempfile.TemporaryDirectory() as folder:
            store = standard_store(Path(folder) / "field.zarr", masked=masked)
            jobs = (partial(job, store) for job in (read_floor, select, select_from_dask))
            floor, ours, from_dask = best_times(*jobs, repeat=7)
            note = f"{ours:.2f} s against {floor:.2f} s; order {select(store).order}"
            row(f"Selection / read floor, {name}", ours / floor, at_most=target, note=note)
            row("  the same, reading with dask.array.from_zarr", from_dask / floor)
            peer = seconds(partial(design_matrix_fit, store))
            note = f"{peer:.1f} s"
            row(f"Design matrices / selection, {name}", peer / ours, at_least=20, note=note)


if __name__ == "__main__":
    main()
