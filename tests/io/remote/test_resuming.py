"""A checkpoint notices a remote change that the blocks which it reads again do not show."""

import os

import dask
import pytest

import gmrfdask as gd
from gmrfdask.extend import reduce_lattice
from tests.io.remote.samples import write_sample


def total(block):
    return float(block.core.size)


@pytest.mark.parametrize(
    ("protocol", "name", "changed"),
    [
        ("s3", "v2.zarr", "v2.zarr/R/1.0.1"),
        ("http", "v2.zarr", "v2.zarr/R/1.0.1"),
        ("http", "deflated.nc", "deflated.nc"),
        ("http", "refs.json", "refs.json.nc"),
    ],
)
def test_a_changed_chunk_refuses_the_checkpoint(
    server, tmp_path, monkeypatch, protocol, name, changed
):
    for limit in "MOST_FILES_CHECKED", "MOST_REQUESTS":  # as for a store of very many chunks
        monkeypatch.setattr(f"gmrfdask.io.stores._folder.{limit}", 1)
    write_sample(tmp_path, name)
    url, options = server.address(protocol, name)

    def stopped_run(x):
        with gd.checkpoint(tmp_path / "c", resume=True), dask.config.set(scheduler="sync"):
            reduce_lattice(x, total)
            raise TimeoutError

    for _ in "first", "resumed":
        with pytest.raises(TimeoutError):
            stopped_run(x := gd.open_lattice(url, **options))
    os.utime(tmp_path / changed, ns=(0, 10**18))  # a new ETag
    for again in x, gd.open_lattice(url, **options):
        with pytest.raises(gd.InputError, match="other data or options: data"):
            stopped_run(again)
