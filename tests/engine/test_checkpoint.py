import dask
import dask.array as da
import numpy as np
import pytest
import zarr

import gmrfdask as gd
from gmrfdask.engine import _checkpoint
from tests.selection.reference import markov_field

READS, BROKEN = [], set()


def read(chunk, block_id=None):
    if block_id[0] in BROKEN:
        raise OSError("the disk went away")
    READS.append(block_id[0])
    return chunk


def archive(seed=0):
    x = da.from_array(markov_field((12, 24, 24), seed=seed), chunks=(1, 24, 24))
    return x.map_blocks(read, meta=np.empty((0, 0, 0)))


@pytest.fixture(autouse=True)
def _small_waves(monkeypatch):
    monkeypatch.setattr(_checkpoint, "_MOST_TIME_SAVING", np.inf)
    with dask.config.set({"gmrfdask.block-cells": 576, "gmrfdask.wave-blocks": 2}):
        yield


def interrupt(folder, x, **options):
    BROKEN.add(8)
    try:
        with pytest.raises(OSError, match="disk"), gd.checkpoint(folder):
            gd.select_neighbourhood(x, 2, **options)
    finally:
        BROKEN.clear()
        READS.clear()


@pytest.mark.parametrize("options", [{}, {"mean": "sample"}, {"by": np.arange(12) % 2}])
def test_a_resumed_run_reads_only_what_is_missing(tmp_path, options):
    interrupt(tmp_path / "c", archive(), **options)
    with gd.checkpoint(tmp_path / "c", resume=True):
        resumed = gd.select_neighbourhood(archive(), 2, **options)
    probes = [0, 5, 11]
    assert sorted(READS) == sorted([*probes, 8, 9, 10, 11])
    whole = gd.select_neighbourhood(archive(), 2, **options)
    stencils = [(r.groups if "by" in options else r.model).stencil for r in (resumed, whole)]
    np.testing.assert_allclose(*stencils, atol=1e-12)
    assert not (tmp_path / "c").exists()


@pytest.mark.parametrize(
    ("seed", "options", "named"),
    [(1, {}, "data"), (0, {"radius": 3}, "radius was 2.0"), (0, {"boundary": "torus"}, "torus")],
)
def test_a_checkpoint_of_other_data_or_options_is_refused_and_kept(tmp_path, seed, options, named):
    interrupt(tmp_path, archive())
    with (
        pytest.raises(gd.InputError, match=f"options: {named}"),
        gd.checkpoint(tmp_path, resume=True),
    ):
        gd.select_neighbourhood(archive(seed), **{"radius": 2} | options)
    assert (tmp_path / "pass-0.zip").exists()


def test_one_rewritten_chunk_of_a_store_is_noticed(tmp_path):
    store = zarr.create_array(
        tmp_path / "x.zarr", data=markov_field((12, 24, 24)), chunks=(1, 24, 24)
    )

    def opened():
        x = gd.open_lattice(tmp_path / "x.zarr")
        return x.copy(data=x.data.map_blocks(read, meta=np.empty((0, 0, 0))))

    interrupt(tmp_path / "c", opened())
    store[3] = 2 * store[3]
    with (
        pytest.raises(gd.InputError, match="other data"),
        gd.checkpoint(tmp_path / "c", resume=True),
    ):
        gd.select_neighbourhood(opened(), 2)


def test_an_unfinished_or_damaged_checkpoint_is_not_lost_silently(tmp_path):
    interrupt(tmp_path, archive())
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(gd.InputError, match="--resume"), gd.checkpoint(tmp_path):
        pass
    file = tmp_path / "pass-0.zip"
    file.write_bytes(file.read_bytes()[:300])
    with pytest.raises(gd.InputError, match="damaged"), gd.checkpoint(tmp_path, resume=True):
        gd.select_neighbourhood(archive(), 2)
    with gd.checkpoint(tmp_path, overwrite=True):
        gd.select_neighbourhood(archive(), 2)
    assert [each.name for each in tmp_path.iterdir()] == ["notes.txt"]
