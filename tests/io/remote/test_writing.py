"""From S3 to S3, against moto on loopback: lattices, results and checkpoints, and deaths."""

import logging
import os
import re
import signal
import sys
import threading
from collections import Counter

import dask
import fsspec
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from moto.server import create_backend_app
from werkzeug.serving import make_server

import gmrfdask as gd
from gmrfdask.cli._main import main
from tests.engine.cluster.processes import PATIENCE, Processes
from tests.io.files import rain

same = np.testing.assert_array_equal
STENCIL = gd.GMRF([[0, 0.24, 0], [0.24, 0, 0.24], [0, 0.24, 0]])
SMALL_BLOCKS = {"gmrfdask.block-cells": 256}
_CHUNK = re.compile(r"/bucket/(\w+)\.zarr/\w+/c/(\d+)/0/0")


class Moto:
    """Counts the frames stored, and calls ``trap`` in place of storing the one numbered ``at``."""

    def __init__(self):
        self.app, self.lock = create_backend_app("s3"), threading.Lock()
        self.stored, self.at, self.trap, self.refused = Counter(), None, None, None

    def __call__(self, request, respond):
        path, is_put = request["PATH_INFO"], request["REQUEST_METHOD"] == "PUT"
        if is_put and self.refused and re.search(self.refused, path):
            respond("403 Forbidden", [("Connection", "close")])
            return [b"<Error><Code>AccessDenied</Code></Error>"]
        with self.lock:
            if is_put and (chunk := _CHUNK.fullmatch(path)):
                if self.stored.total() == self.at:
                    self.at = None
                    self.trap()
                self.stored[chunk[1], int(chunk[2])] += 1
            return self.app(request, respond)


@pytest.fixture(scope="module")
def _moto():
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, moto := Moto(), threaded=True)
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    settings = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.port}",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_EC2_METADATA_DISABLED": "true",
        "NO_PROXY": "127.0.0.1",
    }
    with pytest.MonkeyPatch.context() as patch, dask.config.set(SMALL_BLOCKS):
        for name, value in settings.items():
            patch.setenv(name, value)
        moto.files = fsspec.filesystem("s3", use_listings_cache=False)
        moto.files.mkdir("bucket")
        yield moto
    server.shutdown()


@pytest.fixture
def s3(_moto):
    yield _moto
    _moto.stored.clear()
    _moto.refused = None
    if names := _moto.files.find("bucket"):
        _moto.files.rm(names)


def top_names(s3):
    return {name.split("/")[1] for name in s3.files.find("bucket")}


def run(*words, code=0):
    result = CliRunner().invoke(main, list(words), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result.output


@pytest.fixture
def archive(s3):
    values = gd.simulate(STENCIL, shape=(16, 16), samples=16, seed=0).values.astype("f4")
    values[:, 4:9, 5:8] = np.nan
    gd.write_lattice(values, "s3://bucket/source.zarr", chunks=(1, 16, 16))
    STENCIL.save("s3://bucket/model.zarr")
    s3.stored.clear()
    return values


def command(name):
    own = "--chunks=1,16,16" if name == "convert" else "--model=s3://bucket/model.zarr"
    return [name, "s3://bucket/source.zarr", own, f"--out=s3://bucket/{name}.zarr"]


def check(s3, name, archive):
    expected = archive if name == "convert" else gd.fill_gaps(archive, STENCIL).values
    np.testing.assert_allclose(
        xr.open_zarr(f"s3://bucket/{name}.zarr")["value"], expected, atol=1e-6
    )
    assert top_names(s3) <= {"source.zarr", "model.zarr", "convert.zarr", "fill.zarr"}


@pytest.mark.parametrize("out", ["s3://bucket", "s3://bucket/"])
def test_a_whole_bucket_is_no_output(s3, archive, out):
    said = run("convert", "s3://bucket/source.zarr", "--out", out, "--overwrite", code=2)
    assert "as in s3://bucket/name.zarr" in said
    with pytest.raises(gd.InputError, match="whole bucket"):
        gd.write_lattice(archive, out.replace("bucket", "bucket.zarr"), overwrite=True)
    with pytest.raises(gd.InputError, match="whole bucket"):
        STENCIL.save(out, overwrite=True)
    assert top_names(s3) == {"source.zarr", "model.zarr"}


def test_workers_are_killed(s3, archive):
    x = gd.open_lattice("s3://bucket/source.zarr")
    outputs = {"convert": x, "fill": gd.fill_gaps(x, STENCIL)}
    with gd.connect(workers=2) as client:
        for name, victim in zip(outputs, client.run(os.getpid).values(), strict=True):
            s3.stored.clear()
            s3.at, s3.trap = 2, lambda victim=victim: os.kill(victim, signal.SIGKILL)
            gd.write_lattice(outputs[name], f"s3://bucket/{name}.zarr")
            assert victim not in client.run(os.getpid, on_error="ignore").values()
            assert len(s3.stored) == 16
    for name in outputs:
        check(s3, name, archive)


@pytest.mark.parametrize("name", ["convert", "fill"])
def test_the_client_is_killed_and_resumes(s3, archive, tmp_path, name):
    program = f"""
import dask, gmrfdask.cli._main as cli, gmrfdask.engine._checkpoint as checkpoint
checkpoint._MOST_TIME_SAVING = float("inf")
dask.config.set({SMALL_BLOCKS}, scheduler="sync", num_workers=1)
cli.main()
"""
    with Processes(tmp_path) as processes:
        client = processes.start(sys.executable, "-c", program, *command(name))
        s3.at, s3.trap = 11, client.kill
        assert client.wait(PATIENCE) == -signal.SIGKILL
    with pytest.raises(gd.InputError, match="is incomplete"):
        gd.open_lattice(f"s3://bucket/{name}.zarr")
    with pytest.warns(Warning):  # noqa: PT030  (of stray objects, and no consolidated metadata)
        assert not xr.open_zarr(f"s3://bucket/{name}.zarr").variables
    assert "--resume" in run(*command(name), code=2)
    run(*command(name), "--resume")
    check(s3, name, archive)
    assert [frame for (_, frame), times in s3.stored.items() if times > 1] in ([10], [10, 11])


@pytest.mark.parametrize("ending", [".zarr", ".nc", ".tif"])
def test_an_output_is_replaced_only_by_a_whole_one(s3, ending):
    gd.write_lattice(rain(), url := f"s3://bucket/a{ending}")
    with pytest.raises(gd.InputError, match="--overwrite"):
        gd.write_lattice(rain(), url)
    s3.refused = r"\.partial/.*/0$"
    with pytest.raises(gd.InputError, match=r"Cannot write .*credentials"):
        gd.write_lattice(rain(seed=1).chunk(), url, overwrite=True)
    s3.refused = None
    gd.write_lattice(2 * gd.open_lattice(url)[:3], url, overwrite=True)  # over its own source
    same(gd.open_lattice(url), 2 * rain()[:3])
    assert top_names(s3) == {f"a{ending}"}


@pytest.mark.filterwarnings("ignore:The radius 1 may be too small")
def test_results_and_reports(s3, archive):
    for part in "0..9", "10..15":
        out = f"--out=s3://bucket/{part[0]}.zarr"
        run("stats", "s3://bucket/source.zarr", f"--sel=sample={part}", "--radius=1", out)
    outputs = ["--out=s3://bucket/model.zarr", "--report=s3://bucket/fit.html", "--overwrite"]
    run("select", "s3://bucket/0.zarr", "s3://bucket/1.zarr", *outputs)
    expected = gd.select_neighbourhood(archive, radius=1).model.stencil
    np.testing.assert_allclose(gd.load("s3://bucket/model.zarr").model.stencil, expected, atol=1e-6)
    assert top_names(s3) == {"source.zarr", "0.zarr", "1.zarr", "model.zarr", "fit.html"}
    s3.files.rm_file(next(n for n in s3.files.find("bucket/model.zarr") if n[-1].isdigit()))
    with pytest.raises(gd.InputError, match=r"s3://bucket/model\.zarr is damaged"):
        gd.load("s3://bucket/model.zarr")


def test_what_cannot_be_written_or_loaded_is_refused(s3):
    gd.write_lattice(rain(), "s3://bucket/a.zarr")
    s3.files.pipe("bucket/notes.zarr/mine.txt", b"mine")
    for url, words in {
        "s3://bucket/notes.zarr": "not a Zarr store",
        "s3://absent/a.zarr": "the bucket's name",
        "s3://bucket.zarr": "whole bucket",
        "http://127.0.0.1/a.zarr": "web address",
        "unknown://bucket/a.zarr": "cannot be reached",
    }.items():
        with pytest.raises(gd.InputError, match=words):
            gd.write_lattice(rain(), url, overwrite=True)
    for url, words in ("s3://bucket/a.zarr", "not a saved result"), ("s3://bucket/b", "not exist"):
        with pytest.raises(gd.InputError, match=words):
            gd.load(url)
    same_place = ["convert", "s3://bucket/a.zarr", "--out=s3://bucket/a.zarr", "--overwrite"]
    assert "would be lost" in run(*same_place, code=2)
    assert top_names(s3) == {"a.zarr", "notes.zarr"}
