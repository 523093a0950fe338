"""Queries, secrets, listings, and servers of limited means."""

import base64
import sys

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from click.testing import CliRunner

import gmrfdask as gd
from gmrfdask.cli._main import main
from gmrfdask.storage._secrets import redact
from tests.io.files import rain, saved
from tests.io.remote.samples import raster, write_sample

same = np.testing.assert_array_equal


@pytest.mark.parametrize("name", ["deflated.nc", "masked.tif", "a.csv", "sharded.zarr"])
def test_a_query_and_a_server_that_ignores_ranges(server, tmp_path, name):
    local, server.ranges = gd.open_lattice(write_sample(tmp_path, name)), False
    same(gd.open_lattice(server.address("http", name)[0] + "?download=1&a=%2F"), local)
    assert all(path.endswith("?download=1&a=%2F") for path, _ in server.requests)


def test_a_large_file_is_downloaded_once_where_ranges_are_ignored(server, tmp_path, monkeypatch):
    from gmrfdask.io.remote import _http

    np.save(tmp_path / "a.npy", values := np.arange(2**21, dtype="f4").reshape(2, 1024, -1))
    server.ranges, made, make = False, [], _http._Download
    monkeypatch.setattr(_http, "_Download", lambda file: made.append(file) or make(file))
    same(gd.open_lattice(server.address("http", "a.npy")[0]), values)
    assert len(made) == 1


def test_files_that_differ_only_in_their_query(server, tmp_path):
    np.save(tmp_path / "get", rain().values)
    url = server.address("http", "get.npy")[0]
    one, other, again = (
        gd.open_lattice(f"{url}?id={number}000000000&token={token}")
        for number, token in ((1, "a"), (2, "a"), (1, "b"))
    )
    assert again.data.name == one.data.name != other.data.name
    assert len(gd.open_lattice([f"{url}?id=1", f"{url}?id=2"])) == 8


def test_zarr_without_consolidated_metadata_on_a_web_server(server, tmp_path):
    saved(rain(), tmp_path / "store.zarr").rename(tmp_path / "store")
    url = server.address("http", "store")[0]
    with pytest.raises(gd.InputError, match=r"does not list it\. Name one of its variables"):
        gd.open_lattice(url)
    assert gd.open_lattice(url, var="R").identical(rain())
    server.index_pages = True
    assert gd.open_lattice(url).identical(rain())


def test_files_added_to_a_prefix_are_found(server, tmp_path):
    (tmp_path / "days").mkdir()
    for count in 1, 2:
        np.save(tmp_path / f"days/{count}.npy", np.full((2, 2), count))
        for source in "days/", "days/*.npy":
            url, options = server.address("s3", source)
            same(gd.open_lattice(url, **options)[:, 0, 0], range(1, count + 1))


def test_secrets_reach_the_server_and_no_output(server, tmp_path):
    saved(rain(), tmp_path / "a.nc")
    url = server.address("http", "a.nc")[0].replace("://", "://me:hush1@") + "?sig=hush2&v=1"
    outputs = ["--out", str(tmp_path / "seen.zarr"), "--json"]
    run = CliRunner().invoke(main, ["inspect", url, *outputs])
    assert run.exit_code == 0
    path, headers = server.requests[0]
    assert path.endswith("?sig=hush2&v=1")
    assert headers["Authorization"] == "Basic " + base64.b64encode(b"me:hush1").decode()
    x = gd.open_lattice(url)
    texts = [run.output, gd.load(tmp_path / "seen.zarr").to_dict(), x.encoding, dict(x.data.dask)]
    assert "://***@127.0.0.1" in run.output
    for status in 404, 500:
        server.fault = lambda path, status=status: status
        with pytest.raises(gd.InputError) as caught:
            gd.open_lattice(url)
        texts += [caught.value, caught.value.__cause__]
    server.fault = lambda path: None
    url, options = server.address("s3", "a.nc")
    texts += [dict((x := gd.open_lattice(url, **options)).data.dask), x.encoding]
    texts += [gd.inspect_lattice(url, **options).to_dict()]
    assert not [text for text in map(str, texts) if "hush" in text or "dummy-secret" in text]


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("ftp://me:p@ss@host/a@b.nc", "ftp://***@host/a@b.nc"),
        ("https://h/a?download=1&rlkey=a&x=0123456789", "https://h/a?download=1&rlkey=***&x=***"),
        ("zip://a::http://t@h/a?X-Amz-Date=1 odd", "zip://a::http://***@h/a?X-Amz-Date=*** odd"),
        ("a?.nc --sel key=1", "a?.nc --sel key=1"),
    ],
)
def test_redaction(text, shown):
    assert redact(text) == shown


def test_a_missing_extra_is_named(server, monkeypatch):
    from fsspec.registry import _registry

    monkeypatch.delitem(_registry, "s3", raising=False)
    monkeypatch.setitem(sys.modules, "s3fs", None)
    url, options = server.address("s3", "a.nc")
    with pytest.raises(gd.InputError, match=r"pip install 'gmrfdask\[s3\]'"):
        gd.open_lattice(url, **options)


@pytest.mark.parametrize("name", ["masked.tif", "v2.zarr"])
def test_a_chain_of_file_systems(server, tmp_path, name):
    local, url = gd.open_lattice(write_sample(tmp_path, name)), server.address("http", name)[0]
    options = {"simplecache": {"cache_storage": str(tmp_path / "cache")}}
    same(gd.open_lattice(f"simplecache::{url}", storage_options=options), local)


@pytest.mark.parametrize(("driver", "name"), [("EHdr", "a b&c+d.bil"), ("PNG", "a.png")])
def test_a_place_given_by_a_prj_or_a_world_file(server, tmp_path, driver, name):
    options = {"worldfile": "YES"} if driver == "PNG" else {}
    raster(tmp_path / "source.tif", np.ones((1, 3, 4), "u1"))
    with rasterio.Env(GDAL_PAM_ENABLED="NO"):
        rasterio.shutil.copy(tmp_path / "source.tif", tmp_path / name, driver=driver, **options)
    url, keywords = server.address("s3", name)
    x = gd.open_lattice(url, **keywords)
    assert x.identical(gd.open_lattice(tmp_path / name))
    assert (x.x[0], "spatial_ref" in x.coords) == (105, driver == "EHdr")
