"""A stopped write goes on from where it was, and opened files are written in stretches."""

from collections import Counter
from unittest.mock import Mock

import dask
import numpy as np
import pytest
import xarray as xr
import zarr
from click.testing import CliRunner
from dask.callbacks import Callback

import gmrfdask as gd
from gmrfdask.cli._main import main
from gmrfdask.engine import _checkpoint
from gmrfdask.io.write._unfinished import Unfinished

same = np.testing.assert_array_equal
VALUES = np.random.default_rng(0).normal(size=(32, 8, 12)).astype("f4")


@pytest.fixture(autouse=True)
def _small_blocks(monkeypatch):
    monkeypatch.setattr(_checkpoint, "_MOST_TIME_SAVING", np.inf)
    with dask.config.set({"gmrfdask.block-cells": 96, "scheduler": "sync", "num_workers": 1}):
        yield


@pytest.fixture
def disk(monkeypatch):
    """Counts the files stored, and is interrupted before the one numbered ``stop``."""
    add, stored = Unfinished.add, Counter()

    def counting(output, folder, files):
        if stored.total() >= (counting.stop or np.inf):
            counting.stop = None
            raise KeyboardInterrupt
        add(output, folder, files)
        stored.update((folder.name, name) for name in files)

    counting.stop, counting.stored = None, stored
    monkeypatch.setattr(Unfinished, "add", counting)
    return counting


def source(folder, chunks=(1, 8, 12)):
    zarr.create_array(folder / "source.zarr", data=VALUES, chunks=chunks)
    return gd.open_lattice(folder / "source.zarr").assign_coords(y=range(8), x=range(12))


def stop(disk, after, x, out, **options):
    disk.stop = after
    with pytest.raises(KeyboardInterrupt), gd.checkpoint(out.with_name("c")):
        gd.write_lattice(x, out, **options)


@pytest.mark.parametrize(
    ("ending", "chunks", "described"),
    [
        (".zarr", (1, 8, 12), True),
        (".zarr", (1, 8, 12), False),
        (".zarr", (32, 1, 3), True),  # through two stores on the way
        (".nc", (1, 8, 12), True),
    ],
)
def test_only_what_is_missing_is_written(tmp_path, disk, ending, chunks, described):
    x, out = source(tmp_path, chunks), tmp_path / f"out{ending}"
    x = x if described else x + 0 * x.max()
    stop(disk, 20, x, out, chunks=(1, 8, 12))
    assert not out.exists()
    with gd.checkpoint(tmp_path / "c", resume=True):
        gd.write_lattice(x, out, chunks=(1, 8, 12))
    same(xr.open_dataarray(out), VALUES)
    assert disk.stored.total() - len(disk.stored) <= 4  # those of one stretch
    assert {each.name for each in tmp_path.iterdir()} == {"source.zarr", out.name}


def test_other_cells_or_chunks_are_refused_and_lose_nothing(tmp_path, disk):
    x, out = source(tmp_path), tmp_path / "out.zarr"
    stop(disk, 20, x, out, chunks=(1, 8, 12))
    for other, chunks, named in (2 * x, (1, 8, 12), "data"), (x, (2, 8, 12), "chunking"):
        refusal = pytest.raises(gd.InputError, match=f"{named} differs")
        with refusal, gd.checkpoint(tmp_path / "c", resume=True):
            gd.write_lattice(other, out, chunks=chunks)
    with gd.checkpoint(tmp_path / "c", resume=True):
        gd.write_lattice(x, out, chunks=(1, 8, 12))
    assert max(disk.stored.values()) == 1


def test_work_that_was_cleared_away_is_done_again(tmp_path, disk):
    x, out = source(tmp_path), tmp_path / "out.zarr"
    stop(disk, 20, x, out, chunks=(1, 8, 12))
    gd.write_lattice(2 * x, out)
    with gd.checkpoint(tmp_path / "c", resume=True):
        gd.write_lattice(x, out, chunks=(1, 8, 12), overwrite=True)
    same(gd.open_lattice(out), VALUES)


def test_a_finished_output_is_not_written_again(tmp_path, disk):
    x, outs = source(tmp_path), [tmp_path / "a.zarr", tmp_path / "b.tif"]

    def write_both(resume):
        with gd.checkpoint(tmp_path / "c", resume=resume):
            gd.write_lattice(x, outs[0], chunks=(1, 8, 12))
            disk.stop = None if resume else disk.stored.total() + 10
            gd.write_lattice(x, outs[1])

    with pytest.raises(KeyboardInterrupt):
        write_both(False)
    write_both(True)
    assert {times for (folder, _), times in disk.stored.items() if folder == "a.zarr"} == {1}
    for out in outs:
        same(gd.open_lattice(out), VALUES)


@pytest.mark.parametrize(("flags", "times"), [(["--resume"], 1), ([], 2)])
def test_the_command_resumes_if_told_and_else_starts_again(tmp_path, disk, flags, times):
    source(tmp_path)
    command = ["convert", f"{tmp_path}/source.zarr", f"--out={tmp_path}/o.zarr", "--chunks=1,8,12"]
    disk.stop = 20
    assert CliRunner().invoke(main, command).exit_code != 0
    assert CliRunner().invoke(main, command + flags).exit_code == 0
    assert max(disk.stored.values()) == times
    same(gd.open_lattice(tmp_path / "o.zarr"), VALUES)
    assert len(list(tmp_path.iterdir())) == 2


def convert(source, out, *flags):
    return CliRunner().invoke(main, ["convert", str(source), f"--out={out}", *flags])


def test_a_command_stopped_after_its_write_resumes(tmp_path, disk, monkeypatch):
    source(tmp_path)
    paths = tmp_path / "source.zarr", tmp_path / "o.zarr"
    with monkeypatch.context() as stopping:
        stopping.setattr(gd, "inspect_lattice", Mock(side_effect=KeyboardInterrupt))
        assert convert(*paths).exit_code == 1
    assert convert(*paths, "--resume").exit_code == 0
    assert max(disk.stored.values()) == 1
    assert "exists" in convert(*paths, "--resume").output  # that run is over


def test_a_resumed_command_spares_an_output_that_is_not_its_own(tmp_path, disk):
    source(tmp_path)
    paths, disk.stop = (tmp_path / "source.zarr", tmp_path / "o.nc"), 5
    assert convert(*paths, "--chunks=1,8,12").exit_code == 1
    paths[1].write_text("another's")
    assert "exists" in convert(*paths, "--chunks=1,8,12", "--resume").output
    assert paths[1].read_text() == "another's"


def test_a_checkpoint_in_the_folder_of_sources_is_no_source(tmp_path, disk):
    for number, frame in enumerate(VALUES[:8]):
        with (tmp_path / f"frame{number}").open("wb") as file:
            np.save(file, frame)
    out, disk.stop = tmp_path / "o.zarr", 3
    assert convert(tmp_path, out, "--chunks=1,8,12").exit_code == 1
    assert convert(tmp_path, out, "--chunks=1,8,12", "--resume").exit_code == 0
    same(gd.open_lattice(out), VALUES[:8])


@pytest.mark.parametrize("folder", ["~", "file://{}"])
def test_an_input_is_not_replaced_however_it_is_named(tmp_path, monkeypatch, folder):
    monkeypatch.setenv("HOME", str(tmp_path))
    source(tmp_path)
    done = convert(
        f"{folder.format(tmp_path)}/source.zarr", tmp_path / "source.zarr", "--overwrite"
    )
    assert "is an input" in done.output


@pytest.mark.parametrize("ending", [".zarr", ".nc"])
def test_opened_files_are_written_by_few_tasks(tmp_path, ending):
    zarr.create_array(tmp_path / "x.zarr", data=VALUES, chunks=(1, 8, 12))
    x, keys = gd.open_lattice(tmp_path / "x.zarr"), []
    both = xr.Dataset({"plain": x, "class": (x > 0).astype("i1"), "flag": x > 1})
    with Callback(pretask=lambda key, *_: keys.append(key)):
        gd.write_lattice(both, tmp_path / f"out{ending}", chunks=(1, 5, 12))
    assert len(keys) < 25
    xr.testing.assert_equal(xr.load_dataset(tmp_path / f"out{ending}"), both)
