"""The quick readers against their libraries, and every remote format under failing requests."""

import argparse
import os
import sys
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask
import h5py
import netCDF4
import numpy as np
import xarray as xr
import zarr
from harness import best_times, row

import gmrfdask as gd
from gmrfdask.io._location import Location
from gmrfdask.io.formats import _flat, _hdf5, _zarr

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.io.remote.samples import WRITERS, protocols, write_sample
from tests.io.remote.server import Server


def quick_readers(folder):
    values = np.random.default_rng(0).normal(size=(16, 1024, 1024)).round(1).astype("f4")
    regions = [(slice(k, k + 4), slice(0, 1024), slice(0, 1024)) for k in range(0, 16, 4)]

    def compare(name, ours, theirs):
        np.testing.assert_array_equal(ours(regions[0]), theirs(regions[0]))
        with ThreadPoolExecutor(2) as threads:
            runs = [lambda read=read: list(threads.map(read, regions)) for read in (ours, theirs)]
            own, library = best_times(*runs, repeat=3)
        row(f"{name}: the library's time / ours", library / own, note=f"ours {own:.3f} s")

    for side in 1024, 128:
        path = folder / f"{side}.zarr"
        array = zarr.create_array(
            path, data=values, chunks=(1, side, side), compressors=zarr.codecs.BloscCodec()
        )
        ours = _zarr.zarr_field(Location(str(path)), None, None).stored.read
        compare(f"Zarr, chunks of {side} x {side}", ours, array.__getitem__)

    with h5py.File(path := folder / "a.h5", "w") as file:
        file.create_dataset("v", data=values, chunks=(1, 512, 512), compression=1, shuffle=True)
    with h5py.File(path) as file:
        ours = _hdf5.describe_dataset(file["v"], Location(str(path))).read
        compare("HDF5, deflated", ours, file["v"].__getitem__)

    xr.DataArray(values, name="v").to_netcdf(path := folder / "a.nc", format="NETCDF3_64BIT")
    stored = _flat.netcdf3_field(Location(str(path)), None, None).stored
    with netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(False)

        def through_netcdf(region):
            with _hdf5.HDF5_LOCK:
                return file["v"][region]

        compare("NetCDF-3", lambda region: stored.read(region).astype("f4"), through_netcdf)


def failing_requests(folder, repeats):
    """One request in twenty gets a 500, 503 or 403, no answer, or half of one."""
    os.environ |= {"AWS_EC2_METADATA_DISABLED": "true", "NO_PROXY": "127.0.0.1"}
    settings = dask.config.set({"gmrfdask.block-cells": 2048}, num_workers=4)
    with Server(folder) as server, settings:
        for name in WRITERS:
            local = gd.open_lattice(write_sample(folder, name)).compute()
            for protocol in protocols(name):
                url, keywords = server.address(protocol, name)
                server.reset(folder)
                server.fail_one_in(20, seed=name + protocol)
                right = sum(
                    gd.open_lattice(url, **keywords).identical(local) for _ in range(repeats)
                )
                note = f"{server.failures} of {len(server.requests)} requests failed"
                row(f"{name} over {protocol}: local answers", right, at_least=repeats, note=note)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["readers", "failures"])
    only = parser.parse_args().only
    warnings.simplefilter("ignore", DeprecationWarning)
    with tempfile.TemporaryDirectory() as folder:
        if only != "failures":
            quick_readers(Path(folder))
    with tempfile.TemporaryDirectory() as folder:
        if only != "readers":
            failing_requests(Path(folder), 20)


if __name__ == "__main__":
    main()
