"""Every format over HTTP and S3, from a server that fails."""

import gc
import pickle

import dask
import h5py
import numpy as np
import pytest
import rasterio.env
import xarray as xr

import gmrfdask as gd
from gmrfdask.storage._retries import ATTEMPTS
from tests.io.files import rain, saved
from tests.io.remote.samples import WRITERS, protocols, raster, write_sample
from tests.io.remote.server import FAULTS

same = np.testing.assert_array_equal
COPIED = (".csv", ".gz", "days.zip", ".hdf")
both_protocols = pytest.mark.parametrize("protocol", ["http", "s3"])


@pytest.fixture
def set_for_gdal(monkeypatch):
    """Sets a variable. Rasterio copies it into GDAL's configuration, where it would stay."""
    yield monkeypatch.setenv
    rasterio.env.set_gdal_config("GDAL_DISABLE_READDIR_ON_OPEN", "FALSE")
    rasterio.env.set_gdal_config("GDAL_NUM_THREADS", "1")


def fetched(server, protocol, name, **options):
    url, keywords = server.address(protocol, name)
    with dask.config.set({"gmrfdask.block-cells": 2048}, num_workers=4):
        return pickle.loads(pickle.dumps(gd.open_lattice(url, **keywords, **options))).compute()


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_local_answer_or_one_message(server, tmp_path, monkeypatch, name):
    local = gd.open_lattice(write_sample(tmp_path, name)).compute()
    for protocol in protocols(name):
        server.fail_one_in(20, seed=name + protocol)
        xr.testing.assert_identical(fetched(server, protocol, name), local)
    url, keywords = server.address(protocol, name)
    x = gd.open_lattice(url, **keywords)
    server.fault = lambda path: 403
    monkeypatch.setattr("gmrfdask.storage._retries.ATTEMPTS_IF_REFUSED", 2)
    with pytest.raises(gd.InputError, match=r"cannot be fetched \(.*, \d times"):
        # Text is read on opening, and what was unpacked is kept.
        gd.open_lattice(url, **keywords) if name.endswith(COPIED) else x.compute()
    assert all(path.startswith("/bucket") for path, _ in server.requests)


@pytest.mark.parametrize("name", ["v2.zarr", "masked.tif", "deflated.nc"])
def test_every_request_may_fail_once_in_any_way(server, tmp_path, name):
    local, faults = gd.open_lattice(write_sample(tmp_path, name)), {}
    server.fault = lambda path: next(faults.setdefault(path, iter(FAULTS[len(faults) % 5 :])), None)
    same(fetched(server, "http", name), local)
    assert server.failures >= 5


@both_protocols
@pytest.mark.parametrize(
    ("name", "part", "status"),
    [
        ("v2.zarr", "R/1.0.1", 403),
        ("v2.zarr", "R/.zarray", 500),
        ("masked.tif", ".msk", 403),
        ("masked.tif", ".aux.xml", 403),
    ],
)
def test_only_not_found_means_absent(server, tmp_path, protocol, name, part, status):
    write_sample(tmp_path, name)
    server.fault = lambda path: status if path.endswith(part) else None
    with pytest.raises(gd.InputError, match="cannot be fetched"):
        fetched(server, protocol, name)


@both_protocols
def test_attempts_are_bounded(server, protocol):
    with pytest.raises(gd.InputError, match=r"none\.zarr does not exist"):
        fetched(server, protocol, "none.zarr")
    server.requests.clear()
    server.fault = lambda path: 500
    with pytest.raises(gd.InputError, match=r"a\.nc cannot be fetched"):
        fetched(server, protocol, "a.nc")
    assert len(server.requests) == ATTEMPTS


def test_a_raster_alone_on_a_server_that_refuses_other_names(server, tmp_path, set_for_gdal):
    raster(tmp_path / "a.tif", rain().values)
    server.fault = lambda path: None if path.partition("?")[0].endswith("a.tif") else 403
    same(fetched(server, "http", "a.tif?X-Amz-Signature=abc"), rain())
    with pytest.raises(gd.InputError, match="GDAL_DISABLE_READDIR_ON_OPEN=EMPTY_DIR"):
        fetched(server, "http", "a.tif")
    set_for_gdal("GDAL_DISABLE_READDIR_ON_OPEN", "EMPTY_DIR")
    same(fetched(server, "http", "a.tif"), rain())


def test_jpeg_2000_of_many_tiles_in_one_block(server, tmp_path, set_for_gdal):
    set_for_gdal("GDAL_NUM_THREADS", "4")
    local = gd.open_lattice(write_sample(tmp_path, "tiled.jp2"))
    same(gd.open_lattice(server.address("http", "tiled.jp2")[0]), local)


@both_protocols
def test_threads_read_one_tiled_raster(server, tmp_path, protocol):
    values = np.random.default_rng(0).integers(200, size=(1, 1280, 1280), dtype="u1")
    raster(tmp_path / "a.tif", values, tiled=True)
    same(fetched(server, protocol, "a.tif"), values)


def test_no_garbage_is_collected_while_hdf5_waits_for_a_server(server, tmp_path):
    """The collector would need h5py's lock in the thread that h5py is waiting for."""
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["v"] = values = np.random.default_rng(0).normal(size=(1, 300, 300))
    x, collecting = gd.open_lattice(server.address("http", "a.h5")[0]), []
    server.fault = lambda path: collecting.append(gc.isenabled())
    same(x, values)
    assert (collecting, gc.isenabled()) == ([True, False, False], True)  # size, header, values


@both_protocols
def test_a_folder_that_cannot_be_listed_is_not_left_out(server, tmp_path, protocol):
    x, server.index_pages = rain(), True
    for number in 0, 1:
        (tmp_path / f"days/part{number}").mkdir(parents=True)
        saved(x[number::2], tmp_path / f"days/part{number}/a b.nc", format="NETCDF3_CLASSIC")
    for pattern in "days/*/*.nc", "days/**/*.nc", "days/part[01]/a*":
        same(fetched(server, protocol, pattern), x)
    server.fault = lambda path: 403 if "part1" in path else None
    with pytest.raises(gd.InputError, match="cannot be fetched"):
        fetched(server, protocol, "days/*/*.nc")
