"""References and repositories, as Kerchunk, VirtualiZarr and Icechunk write them."""

import base64
import json
import os
import pickle
import sys

import numpy as np
import pytest
import xarray as xr

import gmrfdask as gd
from tests.io.files import rain, saved
from tests.io.remote.samples import icechunk_repository, kerchunk_references
from tests.io.remote.server import Server

same = np.testing.assert_array_equal
both_kinds = pytest.mark.parametrize("name", ["refs.json", "refs.parq"])


@both_kinds
def test_kerchunk(tmp_path, name):
    x = rain((4, 32, 32))
    kerchunk_references(x, tmp_path / name)
    opened = pickle.loads(pickle.dumps(gd.open_lattice(tmp_path / name)))
    xr.testing.assert_identical(opened, x)
    assert "Kerchunk references" in gd.inspect_lattice(tmp_path / name).format
    (target := tmp_path / f"{name}.nc").touch()
    assert gd.open_lattice(tmp_path / name).data.name != opened.data.name
    os.truncate(target, target.stat().st_size - 50)
    with pytest.raises(gd.InputError, match=r"\.nc cannot be read .* ends before the bytes"):
        opened.compute()
    target.unlink()
    with pytest.raises(gd.InputError, match=r"\.nc does not exist"):
        opened.compute()


def test_a_lost_table_of_references_is_not_a_run_of_unwritten_chunks(tmp_path):
    kerchunk_references(rain((4, 32, 32)), tmp_path / "refs.parq")
    (tmp_path / "refs.parq/R/refs.1.parq").unlink()
    with pytest.raises(gd.InputError, match=r"refs\.1\.parq does not exist"):
        gd.open_lattice(tmp_path / "refs.parq").compute()


def by_hand(path, refs, **more):
    array = {"shape": [3, 1, 2], "chunks": [1, 1, 2], "dtype": "|u1", "fill_value": 255}
    array |= {"zarr_format": 2, "order": "C", "compressor": None, "filters": None}
    metadata = {".zgroup": '{"zarr_format": 2}', "v/.zarray": array}
    path.write_text(json.dumps({"version": 1, **more, "refs": metadata | refs}))
    return path


def test_inline_whole_absent_and_generated_references(tmp_path):
    (tmp_path / "raw").write_bytes(bytes(range(6)))
    (tmp_path / "two").write_bytes(b"\7\10")
    inline = "base64:" + base64.b64encode(b"\1\2").decode()
    path = by_hand(tmp_path / "a.json", {"v/0.0.0": inline, "v/2.0.0": ["two"]})
    same(gd.open_lattice(path)[:, 0], [[1, 2], [np.nan] * 2, [7, 8]])
    rule = {"key": "v/{{i}}.0.0", "url": "{{u}}", "offset": "{{2 * i}}", "length": "2"}
    more = {
        "templates": {"u": str(tmp_path / "raw")},
        "gen": [rule | {"dimensions": {"i": [1, 2]}}],
    }
    path = by_hand(tmp_path / "b.json", {"v/0.0.0": ["{{u}}", 1, 2]}, **more)
    same(gd.open_lattice(path)[:, 0], [[1, 2], [2, 3], [4, 5]])


def test_options_go_only_to_the_servers_that_they_were_given_for(tmp_path, server):
    (tmp_path / "raw").write_bytes(bytes(range(6)))
    url, options = server.address("s3", "raw")
    path = by_hand(tmp_path / "s3.json", {"v/0.0.0": [url, 2, 2]})
    for given in server.s3_options, {"remote_options": server.s3_options}:
        same(gd.open_lattice(path, storage_options=given)[0], [[2, 3]])
    same(gd.open_lattice(server.address("s3", "s3.json")[0], **options)[0], [[2, 3]])
    with Server(tmp_path) as other:
        refs = {
            f"v/{i}.0.0": [each.address("http", "raw")[0], 2, 2]
            for i, each in enumerate([server, other])
        }
        by_hand(tmp_path / "web.json", refs)
        server.requests.clear()
        secret = {"headers": {"Authorization": "Bearer dummy"}}
        x = gd.open_lattice(server.address("http", "web.json")[0], storage_options=secret)
        same(x[:2, 0], [[2, 3]] * 2)
    assert {"Authorization" in headers for _, headers in server.requests} == {True}
    assert {"Authorization" in headers for _, headers in other.requests} == {False}


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_virtualizarr_joins_files_into_references_and_into_icechunk(tmp_path):
    icechunk, virtualizarr = pytest.importorskip("icechunk"), pytest.importorskip("virtualizarr")
    from obspec_utils.registry import ObjectStoreRegistry
    from obstore.store import LocalStore

    x, folder = rain(), f"file://{tmp_path}/"
    options = {"parser": virtualizarr.parsers.HDFParser()}
    options["registry"] = ObjectStoreRegistry({folder: LocalStore()})
    paths = [
        saved(x[i : i + 2], tmp_path / f"{i}.nc", encoding={"R": {"zlib": True}}) for i in (0, 2)
    ]
    parts = [virtualizarr.open_virtual_dataset(path.as_uri(), **options) for path in paths]
    joined = xr.concat(parts, "time")
    joined.vz.to_kerchunk(str(tmp_path / "refs.json"), format="json")
    joined.vz.to_kerchunk(str(tmp_path / "refs.parq"), format="parquet", record_size=10)
    config = icechunk.RepositoryConfig.default()
    files = icechunk.local_filesystem_store(str(tmp_path))
    config.set_virtual_chunk_container(icechunk.VirtualChunkContainer(folder, files))
    storage = icechunk.local_filesystem_storage(str(tmp_path / "repo"))
    session = icechunk.Repository.create(storage, config).writable_session("main")
    joined.vz.to_icechunk(session.store)
    session.commit("Refer to two files")
    for name in "refs.json", "refs.parq", "repo":
        xr.testing.assert_equal(gd.open_lattice(tmp_path / name), x)
    paths[1].unlink()
    with pytest.raises(gd.InputError, match=r"2\.nc"):
        gd.open_lattice(tmp_path / "repo").compute()


def test_icechunk_is_read_at_the_snapshot_that_was_opened(tmp_path):
    x = rain((4, 32, 32))
    repository = icechunk_repository(x, tmp_path)
    before = gd.open_lattice(tmp_path)
    session = repository.writable_session("main")
    (2 * x).to_zarr(session.store, mode="r+", consolidated=False)
    session.commit("Double")
    xr.testing.assert_identical(pickle.loads(pickle.dumps(before)), x)
    same(gd.open_lattice(tmp_path), 2 * x)


def test_a_lost_chunk_of_icechunk_is_not_an_unwritten_one(tmp_path):
    icechunk_repository(rain((4, 32, 32)), tmp_path)
    next((tmp_path / "chunks").iterdir()).unlink()
    with pytest.raises(gd.InputError, match="cannot be"):
        gd.open_lattice(tmp_path).compute()


def test_missing_extras_are_named(tmp_path, monkeypatch):
    icechunk_repository(rain(), tmp_path / "repo")
    kerchunk_references(rain((4, 32, 32)), tmp_path / "refs.parq")
    monkeypatch.setitem(sys.modules, "icechunk", None)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    for name, extra in ("repo", "icechunk"), ("refs.parq", "kerchunk"):
        with pytest.raises(gd.InputError, match=rf"pip install 'gmrfdask\[{extra}\]'"):
            gd.open_lattice(tmp_path / name).compute()
