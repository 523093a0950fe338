"""Data of which a part is lacking, which their libraries would read as zeros."""

import os
import shutil

import h5py
import numpy as np
import pytest
import rasterio
import rasterio.shutil
import zarr

import gmrfdask as gd
from tests.io.remote.samples import raster

same = np.testing.assert_array_equal


@pytest.mark.parametrize(
    ("driver", "name", "side"),
    [
        ("ENVI", "a.img", 20),
        ("EHdr", "a.bil", 20),
        ("PNG", "a.png", 300),
        ("PNM", "a.pgm", 20),
        ("RRASTER", "a.gri", 20),
        ("PCIDSK", "a.pix", 300),
        ("PCRaster", "a.map", 20),
        ("GPKG", "a.gpkg", 20),
    ],
)
@pytest.mark.parametrize("kept", [0.6, 0.97])
def test_a_raster_cut_short_is_named(tmp_path, driver, name, side, kept):
    values = np.random.default_rng(0).integers(1, 200, (1, side, side), "u1")
    values = values.astype("f4") if driver == "PCRaster" else values  # its bytes are flags
    raster(tmp_path / "source.tif", values)
    opened = tmp_path / name.replace(".gri", ".grd")
    rasterio.shutil.copy(tmp_path / "source.tif", opened, driver=driver)
    same(gd.open_lattice(opened)[0], values[0])
    os.truncate(tmp_path / name, int(kept * (tmp_path / name).stat().st_size))
    with pytest.raises(gd.InputError, match=opened.name):
        gd.open_lattice(opened).compute()


@pytest.fixture
def virtual(tmp_path):
    layout = h5py.VirtualLayout((2, 3, 4), "f4")
    for number in 0, 1:
        with h5py.File(tmp_path / f"part{number}.h5", "w") as file:
            file["v"] = np.full((3, 4), number + 1, "f4")
        layout[number] = h5py.VirtualSource(f"part{number}.h5", "v", (3, 4))
    with h5py.File(tmp_path / "all.h5", "w") as file:
        file.create_virtual_dataset("v", layout)
    return tmp_path / "all.h5"


@pytest.mark.parametrize("fault", ["removed", "emptied", "cut"])
def test_a_virtual_dataset_names_the_source_that_it_lacks(virtual, fault):
    x, part = gd.open_lattice(virtual), virtual.with_name("part1.h5")
    same(x[:, 0, 0], [1, 2])
    if fault == "removed":
        part.unlink()
    elif fault == "emptied":
        h5py.File(part, "w").close()
    else:
        os.truncate(part, 900)
    for attempt in x.compute, lambda: gd.open_lattice(virtual):
        with pytest.raises(gd.InputError, match=r"part1\.h5"):
            attempt()


def test_a_virtual_dataset_follows_its_sources_but_not_behind_a_url(virtual, server):
    name = gd.open_lattice(virtual).data.name
    with h5py.File(virtual.with_name("part1.h5"), "r+") as file:
        file["v"][0, 0] = 5
    assert gd.open_lattice(virtual).data.name != name
    with pytest.raises(gd.InputError, match="cannot follow behind a URL"):
        gd.open_lattice(server.address("http", "all.h5")[0])


def test_external_storage_cut_short(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("v", data=np.ones((3, 4)), external=str(tmp_path / "raw"))
    same(gd.open_lattice(tmp_path / "a.h5"), np.ones((1, 3, 4)))
    os.truncate(tmp_path / "raw", 64)
    with pytest.raises(gd.InputError, match="raw is cut short"):
        gd.open_lattice(tmp_path / "a.h5")


@pytest.mark.parametrize("shards", [None, (1, 4, 4)])
@pytest.mark.parametrize("most_checked", [100, 5])
def test_a_copy_of_a_store_that_lacks_chunks(tmp_path, monkeypatch, shards, most_checked):
    monkeypatch.setattr("gmrfdask.io.stores._folder.MOST_FILES_CHECKED", most_checked)
    values = np.arange(8.0)[:, None, None] * np.ones((4, 4))  # the first frame is never stored
    zarr.create_array(tmp_path, data=values, chunks=(1, 4, 4), shards=shards)
    same(gd.open_lattice(tmp_path), values)
    x = gd.open_lattice(tmp_path)
    for frame in range(4, 8):
        shutil.rmtree(tmp_path / f"c/{frame}")
    with pytest.raises(gd.InputError, match="has lost chunks"):
        x.compute()
