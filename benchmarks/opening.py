"""Opening a folder of many small files, and a GRIB file of many messages.

The floor is each format's own library, asked for one file's variable and coordinates.
"""

import shutil
import tempfile
import time
from pathlib import Path

import cfgrib
import eccodes
import netCDF4
import numpy as np
import pandas as pd
import rasterio
import xarray as xr
from harness import row

import gmrfdask as gd

FILES, FEWER, MESSAGES = 10_000, 1_000, 5_000


def cpu_seconds(function, *arguments):
    start = time.process_time()
    function(*arguments)
    return time.process_time() - start


def write_folder(folder, suffix, count):
    """Write one frame an hour, dated by the files' names."""
    folder.mkdir()
    coords = {"lat": 50 + 0.1 * np.arange(32), "lon": 0.1 * np.arange(32)}
    frame = xr.DataArray(np.ones((32, 32), "f4"), coords, name="rain")
    gd.write_lattice(frame, template := folder.with_suffix(suffix), overwrite=True)
    for hour in pd.date_range("2020", periods=count, freq="h"):
        shutil.copyfile(template, folder / f"rain_{hour:%Y%m%d%H}{suffix}")
    return folder


def with_netcdf4(folder):
    for path in folder.iterdir():
        with netCDF4.Dataset(path) as file:
            _ = file["rain"].__dict__, file["lat"][:], file["lon"][:]


def with_rasterio(folder):
    with rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="TRUE"):
        for path in folder.iterdir():
            with rasterio.open(path) as file:
                _ = file.profile


def folders(root):
    for suffix, library in (".nc", with_netcdf4), (".tif", with_rasterio):
        few = write_folder(root / "few", suffix, FEWER)
        many = write_folder(root / "many", suffix, FILES)
        gd.open_lattice(next(few.iterdir()))  # imports
        small, first, second = (cpu_seconds(gd.open_lattice, each) for each in (few, many, many))
        each = f"{1000 * first / FILES:.2f} ms a file"
        ratio = first / FILES / (small / FEWER)
        row(f"{suffix}: time a file, of {FILES:,} / of {FEWER:,}", ratio, at_most=1.25, note=each)
        row(f"{suffix}: second opening / first", second / first, at_most=1.1)
        row(f"{suffix}: opening / {library.__name__[5:]}", small / cpu_seconds(library, few))
        shutil.rmtree(few)
        shutil.rmtree(many)


def messages(root):
    handle = eccodes.codes_grib_new_from_samples("regular_gg_sfc_grib2")
    eccodes.codes_set_values(handle, np.random.default_rng(0).normal(size=64 * 128))
    with open(path := root / "a.grib2", "wb") as file:
        for hour in pd.date_range("2020", periods=MESSAGES, freq="h"):
            eccodes.codes_set(handle, "dataDate", int(f"{hour:%Y%m%d}"))
            eccodes.codes_set(handle, "dataTime", 100 * hour.hour)
            eccodes.codes_write(handle, file)
    ours = cpu_seconds(gd.open_lattice, path)
    theirs = cpu_seconds(lambda: cfgrib.open_file(str(path), indexpath=""))
    row(f"GRIB of {MESSAGES:,} messages: opening / cfgrib", ours / theirs, note=f"{ours:.1f} s")


def main():
    with tempfile.TemporaryDirectory() as root:
        folders(Path(root))
        messages(Path(root))


if __name__ == "__main__":
    main()
