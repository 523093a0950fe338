"""Full disks, interruptions and rival runs leave the old output, and one message."""

import resource
import threading
from contextlib import contextmanager

import dask
import dask.array as da
import numpy as np
import pytest

import gmrfdask as gd
from gmrfdask._kernels import kernel
from gmrfdask._kernels._watcher import watcher
from gmrfdask.results._atomic import replacing
from tests.io.files import rain

same = np.testing.assert_array_equal


@contextmanager
def files_limited_to(size):
    """Writes beyond this size fail, as on a full disk."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("ending", [".tif", ".nc", ".zarr"])
def test_a_disk_that_fills_at_any_point(tmp_path, capfd, ending):
    x, path = rain((2, 270, 280)), tmp_path / f"a{ending}"
    gd.write_lattice(x, path)
    size = max(file.stat().st_size for file in tmp_path.rglob("*") if file.is_file())
    gd.write_lattice(rain(), path, overwrite=True)
    for room in size // 2, size - 3000, size - 1:
        with pytest.raises(gd.InputError, match="Nothing was replaced"), files_limited_to(room):
            gd.write_lattice(x, path, overwrite=True)
        assert list(tmp_path.iterdir()) == [path]
    same(gd.open_lattice(path), rain())
    assert capfd.readouterr().err == ""


def test_a_run_goes_on_when_its_kernels_cannot_be_cached(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(watcher, "told_of_cache", False)
    double = kernel()(lambda value: 2 * value)
    with files_limited_to(3000):
        assert (double(2), double(0.5)) == (4, 1.0)
    assert capsys.readouterr().err.count(f"cannot keep its compiled kernels in {tmp_path}") == 1
    assert not any(path.is_file() for path in tmp_path.rglob("*"))


def test_tasks_that_outlive_an_interrupted_write_leave_nothing(tmp_path, monkeypatch, local_client):
    encoding, interrupted, filled = threading.Event(), threading.Event(), np.ma.filled

    def slowly(*arguments):
        encoding.set()
        interrupted.wait(60)
        return filled(*arguments)

    def interrupt(_):
        encoding.wait(60)
        raise KeyboardInterrupt

    monkeypatch.setattr(np.ma, "filled", slowly)
    monkeypatch.setattr("distributed.as_completed.__next__", interrupt)
    with local_client(1) as client, dask.config.set({"gmrfdask.block-cells": 48}):
        with pytest.raises(KeyboardInterrupt):
            gd.write_lattice(da.ones((4, 6, 8), chunks=(1, 6, 8)), tmp_path / "a.zarr")
        interrupted.set()
        client.submit(int).result()  # queued behind the write on the one thread
    assert not list(tmp_path.iterdir())


def test_a_second_run_with_the_same_output_is_told(tmp_path):
    path = tmp_path / "new" / "a.zarr"
    with gd.checkpoint(f"{path}.checkpoint"), replacing(path, False) as staged:
        with pytest.raises(gd.InputError, match=r"Another run is writing .*a\.zarr\. "):
            gd.write_lattice(rain(), path, overwrite=True)
        with (
            pytest.raises(gd.InputError, match="Another run is writing"),
            gd.checkpoint(f"{path}.checkpoint", resume=True),
        ):
            pass
        staged.write_text("first")
    assert list(path.parent.iterdir()) == [path]
    (path.parent / ".a.zarr.lock").touch()  # as a killed run leaves it
    gd.write_lattice(rain(), path, overwrite=True)
    assert list(path.parent.iterdir()) == [path]
