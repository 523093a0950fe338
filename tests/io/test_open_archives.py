"""Many files, many frames, many threads, and object stores."""

import pickle
import shutil
import subprocess
import sys

import dask
import numpy as np
import pytest
import xarray as xr
import zarr

import gmrfdask as gd
from gmrfdask.io._lazy import _File
from tests.io.files import rain, saved

same = np.testing.assert_array_equal


@pytest.fixture(scope="module")
def many(tmp_path_factory):
    """300 files without times, in which every cell holds the file's number."""
    folder = tmp_path_factory.mktemp("many")
    frame = xr.full_like(rain()[0].drop_vars("time"), 0.125)
    template = frame.to_netcdf(engine="scipy")
    for number in range(300):
        cells = np.full(48, number, ">f4").tobytes()
        content = bytes(template).replace(frame.values.astype(">f4").tobytes(), cells)
        (folder / f"{number}.nc").write_bytes(content)
    (folder / "README.txt").write_text("About these files")
    return folder


def test_files_come_in_natural_order_and_in_few_tasks(many, monkeypatch):
    with monkeypatch.context() as patch:
        patch.delattr(_File, "frames")  # opening must read no field
        x = gd.open_lattice(many)
    same(x[:, 0, 0], np.arange(300))
    assert len(x.data.dask) == 2
    assert gd.open_lattice(many / "*.nc").data.name == x.data.name
    same(gd.open_lattice([many / "9.nc", many / "1.nc"])[:, 0, 0], [9, 1])
    assert gd.open_lattice(many, sel={"sample": 7}).encoding["sources"] == (str(many / "7.nc"),)


def test_a_cluster_opens_reads_and_writes_the_same(many, tmp_path, local_client):
    name = gd.open_lattice(many).data.name
    with local_client():
        x = gd.open_lattice(many)
        gd.write_lattice(x, tmp_path / "a.nc")
    assert x.data.name == name
    same(gd.open_lattice(tmp_path / "a.nc")[:, 0, 0], np.arange(300))


@pytest.mark.parametrize("name", ["0.nc", "150.nc"])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.assign_coords(lon=x.lon + 0.05), "lon from 3.05"),
        (lambda x: x[::-1], "lat from 54.5 to 55"),
        (lambda x: x[1:], "5 x 8 cells"),
        (lambda x: x.assign_attrs(units="m"), "units 'm'"),
        (lambda x: x.rename("S"), "variable 'S'"),
        (lambda x: x.assign_attrs(crs="EPSG:4326"), "CRS EPSG:4326"),
        (None, "cut short"),
    ],
)
def test_the_odd_file_is_named(many, tmp_path, name, change, message):
    odd = tmp_path / name
    if change is None:
        odd.write_bytes((many / name).read_bytes()[:-8])
    else:
        saved(change(rain()[0].drop_vars("time")), odd)
    names = sorted(f"{number}.nc" for number in range(0, 300, 30))
    with pytest.raises(gd.InputError, match=f"^{odd} .*{message}"):
        gd.open_lattice([odd if each == name else many / each for each in names])


def test_times_order_the_files_whatever_their_names(tmp_path):
    x = rain((6, 6, 8))
    for name, part in {"a": x[[3, 5]], "b": x[4], "c": x[:3]}.items():
        (tmp_path / name).mkdir()
        saved(part, tmp_path / name / "rain.nc")
    xr.testing.assert_identical(gd.open_lattice(tmp_path), x)
    xr.testing.assert_identical(
        gd.open_lattice(tmp_path / "**/*.nc", sel={"time": slice("2020-01-03", "2020-01-05")}),
        x[2:5],
    )
    shutil.copy(tmp_path / "b/rain.nc", tmp_path / "copy.nc")
    with pytest.warns(gd.GmrfWarning, match="2020-01-05 in rain.nc and copy.nc"):
        gd.open_lattice(tmp_path)
    saved(x[0].drop_vars("time"), tmp_path / "copy.nc")
    with pytest.raises(gd.InputError, match=r"copy\.nc has no time"):
        gd.open_lattice(tmp_path)
    with pytest.raises(gd.InputError, match="given twice"):
        gd.open_lattice([tmp_path / "a", tmp_path / "a/rain.nc"])


def test_frames_with_one_time_each_or_a_date_in_their_name(tmp_path):
    x = rain()
    for number, frame in enumerate(x):
        saved(frame, tmp_path / f"{9 - number}.nc")
        gd.write_lattice(frame, tmp_path / f"{'zyxw'[number]}_v2.0.2020.01.0{number + 1}.tif")
    xr.testing.assert_identical(gd.open_lattice(tmp_path / "*.nc"), x)
    rasters = gd.open_lattice(tmp_path / "*.tif")
    same(rasters, x)
    same(rasters.time, x.time)


def test_twenty_netcdf_files_from_four_threads_twenty_times(tmp_path):
    x = rain((20, 6, 8))
    for number in range(20):
        encoding = {"R": {"zlib": number % 2 == 0}}
        saved(x[number : number + 1], tmp_path / f"{number}.nc", encoding=encoding)
    with dask.config.set({"gmrfdask.block-cells": 48}):
        got = gd.open_lattice(tmp_path)
    assert got.data.npartitions == 20
    for _ in range(20):
        same(got.compute(scheduler="threads", num_workers=4), x)
    same(pickle.loads(pickle.dumps(got)), x)


def test_names_agree_across_processes_and_follow_the_data(tmp_path):
    paths = [saved(rain(), tmp_path / "a.nc"), saved(rain(start="2021"), tmp_path / "b.zarr")]
    code = "import sys, gmrfdask; print(gmrfdask.open_lattice(sys.argv[1:]).data.name)"
    other = subprocess.run([sys.executable, "-c", code, *paths], capture_output=True, text=True)
    name = gd.open_lattice(paths).data.name
    assert other.stdout.strip() == name
    assert gd.open_lattice(paths, nodata=0).data.name != name
    saved(rain(seed=1), paths[0])
    assert gd.open_lattice(paths).data.name != name


@pytest.mark.parametrize(
    ("shape", "chunks"),
    [
        ((100_000, 8, 8), (1, 8, 8)),
        ((1, 40_000, 40_000), (1, 500, 500)),
        ((20_000, 200, 200), (20_000, 4, 4)),
        ((1, 8000, 8000), (1, 8000, 8000)),
    ],
)
def test_blocks_are_bounded_and_few_however_a_store_is_chunked(tmp_path, shape, chunks):
    zarr.create_array(tmp_path / "a", shape=shape, chunks=chunks, dtype="f4")
    x = gd.open_lattice(tmp_path / "a").data
    assert np.prod(x.chunksize) <= 2**22
    assert len(x.dask) <= 100 + 3 * x.size / 2**22
    if np.prod(chunks) <= 2**22:
        assert not any(sizes[0] % size for sizes, size in zip(x.chunks, chunks, strict=True))
