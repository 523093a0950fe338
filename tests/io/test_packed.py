"""Compressed files and archives."""

import bz2
import gzip
import io
import lzma
import pickle
import tarfile
import tracemalloc
import zipfile

import dask
import numpy as np
import pytest
import xarray as xr

import gmrfdask as gd
from gmrfdask.io.packed import _copies
from tests.io.agencies import frame, grib, modis, radolan, written
from tests.io.files import rain, saved

same = np.testing.assert_array_equal


@pytest.fixture(autouse=True)
def scratch(tmp_path):
    (folder := tmp_path / "deep" / "scratch").mkdir(parents=True)
    with dask.config.set({"temporary-directory": str(folder)}):
        yield folder


def tarred(files):
    with tarfile.open(fileobj=(stream := io.BytesIO()), mode="w") as archive:
        for name, content in files.items():
            (info := tarfile.TarInfo(name)).size = len(content)
            archive.addfile(info, io.BytesIO(content))
    return stream.getvalue()


def zipped(files):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return stream.getvalue()


def npy(values):
    np.save(stream := io.BytesIO(), values)
    return stream.getvalue()


PACKINGS = {
    ".gz": lambda name, content: gzip.compress(content),
    ".bz2": lambda name, content: bz2.compress(content),
    ".xz": lambda name, content: lzma.compress(content),
    ".tgz": lambda name, content: gzip.compress(tarred({f"in/{name}": content, "README": b"hi"})),
    "": lambda name, content: zipped({name: content}),  # under the name of what it holds
}


@pytest.mark.parametrize("name", ["a.nc", "a.tif", "a.hdf", "a.grib2", "a.csv"])
def test_every_format_in_every_packing(tmp_path, name):
    path = tmp_path / name
    if name == "a.hdf":
        modis(path, frame())
    elif name in ("a.grib2", "a.csv"):
        written(path, grib(frame()) if name == "a.grib2" else "1,2\n3,4.5\n")
    else:
        gd.write_lattice(rain().assign_coords(area=(("lat", "lon"), frame())), path)
    expected, content = gd.open_lattice(path).compute(), path.read_bytes()
    for ending, pack in PACKINGS.items():
        packed = written(tmp_path / "packed" / (name + ending), pack(name, content))
        x = gd.open_lattice(packed)
        assert x.encoding["sources"] == (str(packed),)
        assert x.data.name == gd.open_lattice(packed).data.name
        _copies._remove_copies()  # as on a worker, which never had them
        xr.testing.assert_identical(pickle.loads(pickle.dumps(x)).compute(), expected)


def test_archives_of_archives_of_compressed_files(tmp_path, monkeypatch, scratch, local_client):
    def hour(h):
        cells = frame(h).astype("<u2")
        return gzip.compress(radolan(cells, when=f"03{h:02}50100000814", entries="PR E+00"))

    for half in 0, 1:
        days = {
            f"day{d}.tar.gz": gzip.compress(
                tarred({f"raa01-{h}---bin.gz": hour(h) for h in range(6 * d, 6 * d + 6)})
            )
            for d in (2 * half + 1, 2 * half)
        }
        written(tmp_path / f"rw/{half}.tar", tarred(days))
    monkeypatch.setattr(_copies, "_IDLE_BYTES", 0)
    unpacked, unpack = [], _copies._unpack
    monkeypatch.setattr(_copies, "_unpack", lambda file: unpacked.append(file) or unpack(file))
    expected = [frame(h) for h in range(24)]
    with dask.config.set({"gmrfdask.block-cells": 48}):
        x = gd.open_lattice(tmp_path / "rw")
        assert len(unpacked) == len(set(unpacked)) == 2 * 4 + 2 * 24  # nothing twice
        same(x.compute(scheduler="threads", num_workers=4), expected)
        assert sum(path.is_file() for path in scratch.rglob("*")) <= _copies._LATEST_KEPT
        with local_client():
            same(gd.open_lattice(tmp_path / "rw"), expected)


@pytest.mark.parametrize("pack", [tarred, zipped])
def test_no_name_leads_out_of_the_scratch_folder(tmp_path, scratch, pack):
    names = [f"{tmp_path}/0.npy", "../../../1.npy", "a/../../2.npy", "..\\..\\3.npy", "\x1b[2J.npy"]
    path = written(tmp_path / "a.bin", pack({name: npy(frame()) for name in names}))
    same(gd.open_lattice(path).sum("sample"), len(gd.open_lattice(path)) * frame())
    assert len(gd.open_lattice(path)) >= 4
    outside = [
        each for each in tmp_path.rglob("*") if each.is_file() and scratch not in each.parents
    ]
    assert outside == [path]


def test_links_in_a_tar_file_lead_only_to_its_own_members(tmp_path):
    np.save(tmp_path / "private.npy", frame(1))
    with tarfile.open(written(tmp_path / "a.tar", tarred({"0.npy": npy(frame())})), "a") as archive:
        for name, kind, target in [
            ("1.npy", tarfile.SYMTYPE, str(tmp_path / "private.npy")),
            ("2.npy", tarfile.LNKTYPE, str(tmp_path / "private.npy")),
            ("3.npy", tarfile.LNKTYPE, "0.npy"),
        ]:
            info = tarfile.TarInfo(name)
            info.type, info.linkname = kind, target
            archive.addfile(info)
    same(gd.open_lattice(tmp_path / "a.tar"), [frame(), frame()])


def test_expansion_is_limited_and_takes_little_memory(tmp_path, monkeypatch, scratch):
    content = npy(np.zeros((4, 1000, 1000)))
    path = written(tmp_path / "a.npy.gz", gzip.compress(content))
    gd.open_lattice(written(tmp_path / "warm.npy", npy(frame())))
    tracemalloc.start()
    assert gd.open_lattice(path).shape == (4, 1000, 1000)
    assert tracemalloc.get_traced_memory()[1] < len(content) / 4
    tracemalloc.stop()
    _copies._remove_copies()
    monkeypatch.setattr(_copies, "_ALWAYS_ALLOWED", 2**20)
    for each in path, written(tmp_path / "a.zip", zipped({"a.npy": content})):
        with pytest.raises(gd.InputError, match=r"unpacks to more than .* or 200 times"):
            gd.open_lattice(each)
    assert not [each for each in scratch.rglob("*") if each.is_file()]
    nested = npy(frame())
    for _ in range(7):
        nested = gzip.compress(nested)
    with pytest.raises(gd.InputError, match="more than 6 layers"):
        gd.open_lattice(written(path, nested))


def test_damage_is_named_by_the_file_that_was_given(tmp_path):
    files = {f"{i}.npy": npy(frame(i)) for i in range(3)}
    flipped = bytearray(zipped(files))
    flipped[100] ^= 1
    for name, content, message in [
        ("a.npy.gz", gzip.compress(files["0.npy"])[:-20], "a.npy.gz cannot be read"),
        ("a.tar", tarred(files)[:2048], "a.tar cannot be read.*cut short"),
        ("b.tar", tarred(files)[:2900], "b.tar cannot be read.*cut short"),
        ("a.zip", zipped(files)[:-30], "a.zip cannot be read"),
        ("b.zip", bytes(flipped), "b.zip cannot be read"),
        ("c.zip", zipped(files | {"1.npy": files["1.npy"][:-8]}), "c.zip/1.npy is cut short"),
        ("d.zip", zipped(files | {"1.npy": npy(frame()[1:])}), "d.zip/1.npy does not match"),
        ("e.zip", zipped({"about.pdf": b"%PDF"}), "e.zip holds no grids, only 'about.pdf'"),
        ("a.Z", b"\x1f\x9d\x90rest", "a.Z is packed .* 'gzip -d'"),
    ]:
        with pytest.raises(gd.InputError, match=f"^{tmp_path}/{message}"):
            gd.open_lattice(written(tmp_path / name, content)).compute()


def test_members_are_chosen_by_group_and_arrays_by_var(tmp_path):
    netcdf = saved(rain(), tmp_path / "a.nc").read_bytes()
    path = written(tmp_path / "a.zip", zipped({"x/day/1.npy": npy(frame()), "x/all.nc": netcdf}))
    with pytest.raises(gd.InputError, match=r"several kinds .*'\*\.nc'"):
        gd.open_lattice(path)
    same(gd.open_lattice(path, group="*.nc"), rain())
    same(gd.open_lattice(path, group="day")[0], frame())
    np.savez(tmp_path / "a.npz", rain=frame(1), height=frame(2))
    with pytest.raises(gd.InputError, match="'rain', 'height'"):
        gd.open_lattice(tmp_path / "a.npz")
    same(gd.open_lattice(tmp_path / "a.npz", var="height")[0], frame(2))


def test_a_raster_keeps_its_header(tmp_path):
    header = b"nrows 6\nncols 8\nnbits 16\nbyteorder I\nulxmap 100\nulymap 50\nxdim 2\nydim 2\n"
    cells = frame().astype("<u2").tobytes()
    written(tmp_path / "b/ppt.hdr", header)
    for path in (
        written(tmp_path / "a.zip", zipped({"ppt 1.bil": cells, "ppt 1.hdr": header})),
        written(tmp_path / "b/ppt.bil.gz", gzip.compress(cells)),
    ):
        same((x := gd.open_lattice(path))[0], frame())
        same(x.x, 100 + 2 * np.arange(8))


def test_a_folder_with_its_downloads_left_in_it(tmp_path):
    files = {f"{i}.npy": npy(frame(i)) for i in range(2)}
    written(tmp_path / "in/all.zip", zipped(files))
    written(tmp_path / "in/0.npy", files["0.npy"])
    for name, content in files.items():
        written(tmp_path / f"in/{name}.gz", gzip.compress(content))
    same(gd.open_lattice(tmp_path / "in"), [frame(0), frame(1)])


def test_a_download_whose_variables_are_in_different_files(tmp_path):
    files = {
        f"{kind}.nc": saved(rain(seed=seed).rename(name), tmp_path / "a.nc").read_bytes()
        for seed, (kind, name) in enumerate({"instant": "t2m", "accum": "tp"}.items())
    }
    path = written(tmp_path / "era5.nc", zipped(files))
    same(gd.open_lattice(path, var="tp"), rain(seed=1))
    for var in None, "sst":
        with pytest.raises(gd.InputError, match=r"'t2m'.*'tp'|'tp'.*'t2m'"):
            gd.open_lattice(path, var=var)
