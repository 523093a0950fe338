"""Selection against plain decoding: the same chunks through numcodecs on two threads, then a sum.

Also from Dask's own reader against its sum of squares and, with --full, against a design matrix
for each block under Dask.
"""

import argparse
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import dask
import dask.array as da
import h5py
import numcodecs
import numpy as np
import scipy.fft
import xarray as xr
import zarr
from harness import best_times, radar_coverage, read_floor, row, seconds
from threadpoolctl import threadpool_limits

import gmrfdask as gd

OPERA = Path(__file__).resolve().parents[2] / "shared/data/rain/opera"
THREADS = 2
LARGE, QUARTERS = (8, 2048, 2048), (1, 1024, 1024)
RADIUS = 6
PAIRS = [
    (dy, dx)
    for dy in range(RADIUS + 1)
    for dx in range(-RADIUS, RADIUS + 1)
    if (dy, dx) > (0, 0) and dy * dy + dx * dx <= RADIUS**2
]


def filtered_noise(shape, gain, seed):
    """Return float32 frames with the amplitude spectrum ``gain(wy, wx)``, and variance 1."""
    wy, wx = 2 * np.pi * np.fft.fftfreq(shape[1])[:, None], 2 * np.pi * np.fft.rfftfreq(shape[2])
    noise = np.random.default_rng(seed).standard_normal(shape, np.float32)
    values = scipy.fft.irfft2(scipy.fft.rfft2(noise) * gain(wy, wx).astype(np.float32))
    return values / values.std()


def markov_field(shape):
    def gain(wy, wx):
        return (1 - 0.3 * np.cos(wy) - 0.56 * np.cos(wx) - 0.13 * np.cos(wy + wx)) ** -0.5

    return filtered_noise(shape, gain, seed=0)


def cloud(shape):
    """Cover 40%: noise smoothed over 10 cells, plus a quarter of noise smoothed over 2.5."""
    wide, fine = (
        filtered_noise(shape, lambda wy, wx, s=s: np.exp(-(wy**2 + wx**2) * s**2 / 2), seed)
        for seed, s in ((1, 10), (2, 2.5))
    )
    depth = wide + fine / 4
    return depth > np.quantile(depth, 0.6)


def scattered(shape):
    return np.random.default_rng(3).random(shape, np.float32) < 0.005


def beyond_radars(shape):
    return ~radar_coverage(shape[1])


# Each case has a shape, chunks, gaps, and the most time allowed over plain decoding.
ZARR_CASES = {
    "complete": (LARGE, QUARTERS, None, 4),
    "40% under cloud": (LARGE, QUARTERS, cloud, 14),
    "0.5% scattered gaps": (LARGE, QUARTERS, scattered, None),
    "radar mask": (LARGE, QUARTERS, beyond_radars, None),
    "frames of 64 x 64": ((8192, 64, 64), (256, 64, 64), None, 20),
    "chunks long in time": ((512, 256, 256), (512, 32, 32), None, 14),
}


def write_zarr(path, shape, chunks, gaps):
    values = markov_field(shape)
    zarr.open_group(path, mode="w").create_array(
        "field",
        data=values if gaps is None else np.where(gaps(shape), np.nan, values),
        chunks=chunks,
        compressors=zarr.codecs.ZstdCodec(),
        fill_value=np.nan,
        dimension_names=("sample", "y", "x"),
    )
    return path


def write_netcdf(path):
    field = xr.DataArray(markov_field(LARGE), dims=("sample", "y", "x"), name="field")
    packing = {"zlib": True, "complevel": 1, "shuffle": True, "chunksizes": QUARTERS}
    field.to_netcdf(path, encoding={"field": packing})
    return path


def zarr_chunks(store):
    """List (file, offset, size, codecs, type) for each stored chunk."""
    files = [path for path in (store / "field/c").rglob("*") if path.is_file()]
    return [(path, 0, -1, [numcodecs.Zstd()], "f4") for path in files]


def hdf5_chunks(path, name):
    with h5py.File(path) as file:
        data = file[name]
        codecs = [numcodecs.Zlib(), *[numcodecs.Shuffle(data.dtype.itemsize)] * data.shuffle]
        places = map(data.id.get_chunk_info, range(data.id.get_num_chunks()))
        return [(path, at.byte_offset, at.size, codecs, data.dtype) for at in places]


def plain_decoding(chunks):
    """Do the least that any reader must. Finding the chunks is not counted."""

    def total(path, offset, size, codecs, dtype):
        with open(path, "rb") as file:
            file.seek(offset)
            data = file.read(size)
        for codec in codecs:
            data = codec.decode(data)
        return np.frombuffer(data, dtype).sum()

    with ThreadPoolExecutor(THREADS) as threads:
        return sum(threads.map(total, *zip(*chunks, strict=True)))


def select(source):
    return gd.select_neighbourhood(gd.open_lattice(source), radius=RADIUS)


def select_from_dask(store):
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


def against_decoding(name, source, chunks, at_most=None):
    floor, ours = best_times(partial(plain_decoding, chunks), partial(select, source))
    note = f"{ours:.2f} s against {floor:.3f} s"
    row(f"Selection / plain decoding, {name}", ours / floor, at_most=at_most, note=note)
    return ours


def against_dask(store):
    floor, ours = best_times(partial(read_floor, store), partial(select_from_dask, store))
    note = f"{ours:.2f} s against {floor:.3f} s"
    row("  from dask.array.from_zarr / Dask's sum of squares", ours / floor, at_most=2, note=note)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="time the design matrices too")
    parser.add_argument("--opera", type=Path, default=OPERA, help="a folder of OPERA composites")
    options = parser.parse_args()
    warnings.simplefilter("ignore", gd.GmrfWarning)
    with tempfile.TemporaryDirectory() as folder, dask.config.set(num_workers=THREADS):
        for name, (shape, chunks, gaps, at_most) in ZARR_CASES.items():
            store = write_zarr(Path(folder, "field.zarr"), shape, chunks, gaps)
            ours = against_decoding(name, store, zarr_chunks(store), at_most)
            if name == "complete":
                against_dask(store)
            if options.full and name in ("complete", "40% under cloud"):
                peer = seconds(partial(design_matrix_fit, store))
                row("  design matrices / selection", peer / ours, note=f"{peer:.1f} s")
        path = write_netcdf(Path(folder, "field.nc"))
        against_decoding("deflated NetCDF", path, hdf5_chunks(path, "field"))
        if files := sorted(options.opera.glob("*.hdf")):
            chunks = [chunk for path in files for chunk in hdf5_chunks(path, "dataset1/data1/data")]
            against_decoding(f"{len(files)} OPERA composites", options.opera, chunks)


if __name__ == "__main__":
    main()
