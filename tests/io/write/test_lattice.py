"""Writing lattices: exact, bounded, and never half done."""

import shutil

import dask
import dask.array as da
import numpy as np
import pytest
import rasterio
import rioxarray
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import gmrfdask as gd
from gmrfdask.io.write import _chunks, _zarr
from tests.io.files import rain, saved

same = np.testing.assert_array_equal
pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ENDINGS = [".zarr", ".nc", ".tif"]


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize("lazy", [False, True])
def test_values_coordinates_and_crs_survive(tmp_path, ending, lazy):
    x, path = rain().rio.write_crs(4326), tmp_path / f"a{ending}"
    gd.write_lattice(x.chunk(time=3, lat=4, lon=3) if lazy else x, path)
    if ending == ".tif":
        other = rioxarray.open_rasterio(path)
    else:
        other = xr.open_dataset(path, decode_coords="all")["R"]
    ours = gd.open_lattice(path)
    for got in other, ours:
        same(got, x)
        np.testing.assert_allclose(got[got.dims[1]], x.lat, atol=1e-5)
        np.testing.assert_allclose(got[got.dims[2]], x.lon, atol=1e-5)
        assert (got.rio.crs, got.dtype) == ("EPSG:4326", np.float32)
    other.close()
    same(ours.time, x.time)
    assert (ours.dims[0], ours.units) == ("time", "mm")
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize(
    "values", [np.uint8([[0, 255]]), np.int16([[0, -1]]), np.array([[True, False]])]
)
def test_bare_arrays_of_classes_and_flags(tmp_path, ending, values):
    gd.write_lattice(da.from_array(values), tmp_path / f"a{ending}")
    same(gd.open_lattice(tmp_path / f"a{ending}")[0], values)


@pytest.mark.parametrize("ending", ENDINGS)
def test_half_precision(tmp_path, ending):
    x = xr.DataArray(np.float16([[0.1, np.nan, 7]]), dims=("y", "x"))
    gd.write_lattice(x, tmp_path / f"a{ending}")
    same(gd.open_lattice(tmp_path / f"a{ending}")[0], x)
    assert x.dtype == np.float16


def test_two_dimensional_coordinates_with_the_names_of_the_axes(tmp_path):
    dims, (down, across) = ("y", "x"), np.mgrid[1.0:4, 5:9]
    x = xr.DataArray(down * across, {"y": (dims, down), "x": (dims, across)}, dims, "v")
    gd.write_lattice(x, tmp_path / "a.nc")
    xr.testing.assert_equal(xr.load_dataarray(tmp_path / "a.nc"), x)
    with pytest.warns(gd.GmrfWarning, match="no place on the Earth"):
        gd.write_lattice(x, tmp_path / "a.tif")
    same(gd.open_lattice(tmp_path / "a.tif")[0], x)


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_datasets_variables_share_their_work(tmp_path, ending):
    calls = []

    def costly(block):
        calls.append(block.shape)
        return block

    x = rain().chunk(time=1)
    x.data = x.data.map_blocks(costly, meta=x.data._meta)
    x.attrs |= {"flag": True, "nothing": None, "nested": {"a": 1}}
    dataset = xr.Dataset({"a": x + 1, "b": 2 * x}, {"label": ("time", list("wxyz"))}, x.attrs)
    gd.write_lattice(dataset, path := tmp_path / f"a{ending}")
    assert len(calls) == 4
    same(gd.open_lattice(path, var="a"), rain() + 1)
    same(gd.open_lattice(path, var="b"), 2 * rain())


def test_chunks_of_25_into_shards_of_50_from_four_workers(tmp_path):
    values = np.random.default_rng(0).normal(size=(2, 200, 175))
    with dask.config.set({"gmrfdask.block-cells": 625, "num_workers": 4}):
        x = da.from_array(values, (1, 25, 25))
        gd.write_lattice(x, tmp_path / "a.zarr", chunks=(1, 25, 25), shards=(1, 50, 50))
    stored = zarr.open_array(tmp_path / "a.zarr/value")
    assert (stored.chunks, stored.shards) == ((1, 25, 25), (1, 50, 50))
    same(stored[...], values)


@settings(max_examples=12)
@given(st.data())
def test_any_chunking_into_any_other(tmp_path_factory, data):
    values = np.arange(5 * 9 * 7.0).reshape(5, 9, 7)
    cuts = [data.draw(st.sets(st.integers(1, size - 1), max_size=3)) for size in values.shape]
    ragged = [
        tuple(np.diff([0, *sorted(c), n]).tolist()) for c, n in zip(cuts, values.shape, strict=True)
    ]
    chunks = data.draw(st.none() | st.tuples(*[st.integers(2, 10)] * 3))
    path = tmp_path_factory.mktemp("any") / "a.zarr"
    with dask.config.set({"gmrfdask.block-cells": 40}):
        gd.write_lattice(da.from_array(values, tuple(ragged)), path, chunks=chunks)
    same(gd.open_lattice(path), values)


def test_chunks_long_in_time_become_frames_without_holding_the_archive(tmp_path, monkeypatch):
    values, held = np.arange(32.0**3).reshape(32, 32, 32), []
    store = _chunks.store_blocks

    def watched(arrays, units, write):
        held.extend(np.maximum(arrays[name].chunksize, units[name]).prod() for name in arrays)
        return store(arrays, units, write)

    monkeypatch.setattr(_chunks, "store_blocks", watched)
    monkeypatch.setattr(_zarr, "store_blocks", watched)
    with dask.config.set({"gmrfdask.block-cells": 1024}):
        gd.write_lattice(da.from_array(values, (32, 4, 8)), tmp_path / "a.zarr", chunks=(1, 32, 32))
    assert max(held) <= 8 * 1024
    same(gd.open_lattice(tmp_path / "a.zarr"), values)
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_failed_write_leaves_the_old_output_and_no_litter(tmp_path, ending):
    def fail(block, block_id):
        if block_id[0] == 2:
            raise ZeroDivisionError
        return block

    gd.write_lattice(rain(), path := tmp_path / f"a{ending}")
    with pytest.raises(gd.InputError, match="--overwrite"):
        gd.write_lattice(rain(seed=1), path)
    failing = da.ones((4, 6, 8), chunks=(1, 6, 8)).map_blocks(fail, dtype=float)
    with pytest.raises(ZeroDivisionError), dask.config.set({"gmrfdask.block-cells": 48}):
        gd.write_lattice(failing, path, overwrite=True)
    assert list(tmp_path.iterdir()) == [path]
    gd.write_lattice(2 * gd.open_lattice(path), path, overwrite=True)  # over its own source
    same(gd.open_lattice(path), 2 * rain())


def test_a_write_killed_halfway_says_so_and_shows_no_reader_an_array(tmp_path, monkeypatch):
    write, left = _zarr._write_block, tmp_path / "left.zarr"

    def write_and_copy(metadata, output, *block):
        write(metadata, output, *block)
        if not left.exists():  # what a killed process leaves behind
            assert not (tmp_path / "a.zarr").exists()
            shutil.copytree(output.store.path, left)

    monkeypatch.setattr(_zarr, "_write_block", write_and_copy)
    with dask.config.set({"gmrfdask.block-cells": 48, "scheduler": "sync"}):
        gd.write_lattice(da.ones((4, 6, 8), chunks=(1, 6, 8)), tmp_path / "a.zarr")
    with pytest.raises(gd.InputError, match="is incomplete"):
        gd.open_lattice(left)
    assert len([file for file in (left / "value").rglob("*") if file.is_file()]) == 1
    assert "value" not in zarr.open_group(left, mode="r")


def test_the_packing_of_the_source_is_not_reused(tmp_path):
    packing = {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -1}
    x = rain().assign_attrs(valid_range=np.int16([0, 500]))
    x = xr.load_dataarray(saved(x, tmp_path / "a.nc", encoding={"R": packing}))
    x.values *= 1000
    gd.write_lattice(x, tmp_path / "b.zarr")
    same(gd.open_lattice(tmp_path / "b.zarr"), x)


def test_a_geotiff_of_several_windows_stored_x_first(tmp_path):
    x = rain((2, 300, 520))
    with dask.config.set({"gmrfdask.block-cells": 2**16}):
        gd.write_lattice(x.transpose("lon", "time", "lat").chunk(256), tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as file:
        same(file.read(), x)


@pytest.mark.parametrize(
    ("x", "name", "options", "message"),
    [
        (rain(), "a.png", {}, "end it in .zarr"),
        (rain(), "a.nc", {"shards": (1, 2, 2)}, "no shards"),
        (rain(), "a.zarr", {"chunks": (1, 0, 2)}, "at least 1"),
        (rain(), "a.zarr", {"chunks": (1, 10**5, 10**5)}, "cells or fewer"),
        (rain(), "a.zarr", {"chunks": (1, 4, 4), "shards": (1, 6, 8)}, "multiple"),
        (rain().rename("../R"), "a.zarr", {}, "rename it"),
        (rain()[:, [0, 1, 5]], "a.tif", {}, "not evenly spaced"),
        (rain().expand_dims(z=2), "a.tif", {}, "holds only"),
        (np.ones(3), "a.zarr", {}, "no lattice"),
    ],
)
def test_what_cannot_be_written_is_refused(tmp_path, x, name, options, message):
    with pytest.raises(gd.InputError, match=message):
        gd.write_lattice(x, tmp_path / name, **options)
    assert not list(tmp_path.iterdir())
