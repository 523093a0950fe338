"""Opened files are read in stretches: the same answer, few tasks, and nothing held for a chunk."""

import pickle
import threading
import tracemalloc
from collections import Counter
from itertools import pairwise

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from dask.callbacks import Callback
from hypothesis import given, settings
from hypothesis import strategies as st

import gmrfdask as gd
from gmrfdask.engine import _checkpoint, _reduce, _series
from gmrfdask.engine._cuts import Cuts
from gmrfdask.engine._reduce import reduce_blocks
from gmrfdask.engine.stretches import _description, _run, _walk
from gmrfdask.engine.stretches._description import describe
from gmrfdask.engine.stretches._layers import source_array
from gmrfdask.engine.stretches._run import Parts, cut
from gmrfdask.extend import map_tiles, reduce_lattice
from tests.engine.chunkings import ragged

reach = st.tuples(st.integers(0, 4), st.integers(0, 4))
sizes = st.lists(st.sampled_from([1, 2, 2, 2, 3, 7]), min_size=1, max_size=12)


def source(x, chunks, on_read=lambda box: None):
    def reader(box):
        return lambda: (on_read(box), x[tuple(slice(*span) for span in box)])[1]

    cuts = map(Cuts.of, da.core.normalize_chunks(chunks, x.shape))
    return source_array(f"source-{id(reader)}", list(cuts), reader, x.dtype)


def total(block):
    return {"sum": np.nansum(block.core)}


@given(sizes=sizes, most=st.integers(1, 9))
def test_cuts_do_what_a_list_of_sizes_would(sizes, most):
    cuts, ends = Cuts.of(tuple(sizes)), np.cumsum([0, *sizes])
    assert list(cuts) == sizes
    assert [cuts.span(i) for i in range(len(cuts))] == list(pairwise(ends))
    assert [*map(cuts.part_of, range(ends[-1]))] == np.repeat(range(len(sizes)), sizes).tolist()
    merged = [0]
    for size in sizes:
        merged += [0] * (0 < merged[-1] > most - size)
        merged[-1] += size
    assert list(cuts.merged(most)) == merged
    assert list(cuts.split(most)) == [min(most, s - at) for s in sizes for at in range(0, s, most)]
    nearest = {min(ends[-1], most * round(end / most)) for end in ends[:-1]} | {ends[-1]}
    assert list(cuts.rounded(most)) == np.diff(sorted(nearest)).tolist()


@pytest.mark.parametrize(("halo", "shape"), [(0, (512, 64, 64)), (6, (512, 128, 128))])
def test_chunks_long_in_time_are_read_in_wider_blocks_for_a_halo(halo, shape):
    boxes, x = [], np.broadcast_to(np.uint8(1), (512, 256, 256))
    with dask.config.set(scheduler="sync"), pytest.MonkeyPatch.context() as patch:
        patch.setattr(_reduce._Work, "reduce", lambda *_: {})
        reduce_blocks(source(x, (512, 32, 32), boxes.append), total, halo=halo, label="")
    assert tuple(np.diff(boxes).max(axis=0).ravel()) == shape


@settings(max_examples=60)
@given(
    data=st.data(),
    shape=st.tuples(st.integers(1, 3), st.integers(1, 17), st.integers(1, 17)),
    halo=st.tuples(reach, reach),
    wrap=st.booleans(),
    cells=st.sampled_from([6, 30, 100, 10_000]),
    threads=st.integers(1, 5),
    kept=st.sampled_from([20, 10_000]),
    computed=st.booleans(),
)
def test_every_cell_is_seen_once_inside_the_right_halo(
    data, shape, halo, wrap, cells, threads, kept, computed
):
    x = np.arange(np.prod(shape), dtype=float).reshape(shape)
    margins = ((0, 0), *halo)
    padded = np.pad(x, margins, "wrap") if wrap else np.pad(x, margins, constant_values=np.nan)

    def step(block):
        ends = np.add(block.origin, block.values.shape)
        np.testing.assert_array_equal(block.values, padded[*map(slice, block.origin, ends)])
        return {"seen": np.bincount(block.core.astype(int).ravel(), minlength=x.size)}

    options = {"gmrfdask.block-cells": cells, "num_workers": threads, "scheduler": "sync"}
    with dask.config.set(options), pytest.MonkeyPatch.context() as patch:
        patch.setattr(_walk, "_KEPT_CELLS", kept)
        patch.setattr(_description, "_FEWEST_GIANT_CHUNKS", 1)
        lazy = source(-x if computed else x, data.draw(ragged(shape)))
        lazy = -lazy if computed else lazy
        assert describe(lazy).has_files
        assert (reduce_blocks(lazy, step, halo=halo, wrap=wrap, label="")["seen"] == 1).all()


@given(
    done=st.lists(st.booleans(), min_size=1, max_size=40),
    repeat=st.sampled_from([1, 50]),
    threads=st.integers(1, 9),
    together=st.sampled_from([1, 4, 25]),
    on_cluster=st.booleans(),
)
def test_stretches_hold_each_missing_part_once(done, repeat, threads, together, on_cluster):
    done = np.repeat(done, repeat)
    stretches = cut(done, Parts(done.size, 2**21, together), threads, on_cluster)
    assert [part for each in stretches for part in each] == np.flatnonzero(~done).tolist()


@pytest.mark.parametrize(("gib", "threads", "most"), [(1 / 8, 2, 16), (2, 2, 16), (64, 2, 0.5)])
def test_a_cluster_gets_few_tasks_and_all_its_threads_end_together(gib, threads, most):
    blocks = int(64 * gib)
    lengths = list(map(len, cut(np.zeros(blocks, bool), Parts(blocks, 2**22), threads, True)))
    assert len(lengths) <= most * gib
    busy = np.zeros(threads)
    for length in lengths:
        busy[busy.argmin()] += length
    assert np.ptp(busy) <= 1


def test_no_cell_is_read_twice_where_a_thread_has_whole_frames():
    x, reads = np.ones((4, 24, 24)), np.zeros((4, 24, 24), int)

    def count(box):
        reads[tuple(slice(*span) for span in box)] += 1

    with dask.config.set({"gmrfdask.block-cells": 64, "num_workers": 2}):
        assert reduce_blocks(source(x, (1, 8, 8), count), total, halo=3, label="")["sum"] == x.size
    assert (reads == 1).all()


@pytest.fixture
def store(tmp_path):
    values = np.random.default_rng(0).gamma(2, size=(96, 12, 20)).astype("f4")
    zarr.create_array(tmp_path / "x.zarr", data=values, chunks=(1, 12, 20))
    with dask.config.set({"gmrfdask.block-cells": 240, "num_workers": 1}):
        yield gd.open_lattice(tmp_path / "x.zarr")


def tasks_and_sum(x):
    keys = []
    with Callback(pretask=lambda key, *_: keys.append(key)):
        found = reduce_blocks(x.data, total, halo=1, label="")["sum"]
    return len(keys), found


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x,
        lambda x: x[3:-3:2, 1:, ::-1],
        lambda x: np.log1p(x.astype(float)) * 12,
        lambda x: x.where(x > 1),
        lambda x: x.where(np.arange(240).reshape(12, 20) % 3 > 0),
        lambda x: x - x[0],
        lambda x: x.transpose("sample", "x", "y"),
    ],
)
def test_selections_and_arithmetic_travel_with_the_description(store, change):
    tasks, found = tasks_and_sum(change(store))
    assert tasks < 25
    assert found == pytest.approx(float(change(store.compute()).sum()), rel=1e-5)
    copy = pickle.loads(pickle.dumps(change(store)))
    np.testing.assert_array_equal(copy, change(store.compute()))


def test_a_map_of_files_with_empty_chunks(store):
    x = store[:3].chunk(sample=(0, 1, 1, 0, 1))
    np.testing.assert_array_equal(map_tiles(x, lambda block: -block.core), -x)


def test_a_map_computed_again_has_the_same_tasks(store):
    mapped = map_tiles(store[:3], lambda block: -block.core).data
    first, second = (set(mapped.dask.cull({(mapped.name, 1, 0, 0)})) for _ in range(2))
    assert first == second


def test_masks_and_cuts_by_place_travel_too(tmp_path):
    shapely = pytest.importorskip("shapely")
    rng, dims = np.random.default_rng(0), ("time", "lat", "lon")
    cells = {
        "v": (dims, rng.normal(size=(8, 12, 36))),
        "q": (dims, rng.integers(2, size=(8, 12, 36))),
    }
    given = xr.Dataset(cells, {"lat": np.arange(-55.0, 60, 10), "lon": np.arange(5.0, 360, 10)})
    encoding = {"v": {"chunks": (2, 6, 12)}, "q": {"chunks": (1, 4, 18)}}
    given.to_zarr(tmp_path / "a.zarr", encoding=encoding, consolidated=False)
    with dask.config.set({"gmrfdask.block-cells": 144}):
        options = {"sel": {"lon": slice(-60, 140)}, "polygon": shapely.box(-29, -19, 129, 39)}
        x = gd.open_lattice(tmp_path / "a.zarr", var="v", keep_where="q=1", **options)
        assert describe(x.data).has_files
        kept = given["v"].where(given["q"] == 1).sel(lat=slice(-20, 40))
        kept = kept.where((kept.lon < 130) | (kept.lon > 330))
        assert tasks_and_sum(x)[1] == pytest.approx(float(kept.sum()))


def test_what_every_task_would_repeat_is_left_to_dask(store):
    foreign = da.from_zarr(store.encoding["sources"][0])
    for x in store - store.mean("sample"), store.cumsum("sample"), store + foreign:
        assert describe(x.data) is None
        assert tasks_and_sum(x)[1] == pytest.approx(float(x.sum()), rel=1e-4, abs=1e-2)


@pytest.mark.parametrize("inline", [0, 2**18])
def test_a_cluster_gives_the_same_digits_each_time(store, local_client, monkeypatch, inline):
    monkeypatch.setattr(_run, "_MOST_BYTES_INLINE", inline)
    monkeypatch.setattr(_run, "_TASKS_PER_THREAD", 2)
    with local_client(2) as client:
        sums = {reduce_blocks(store.data, total, label="")["sum"] for _ in range(2)}
        assert client.cluster.scheduler.n_tasks <= 2 * (96 // 4 + 1)
        held = [(store + 1).persist(), store - store[0].persist()]
        assert [describe(x.data) for x in held] == [None, None]
    assert len(sums) == 1
    assert sums.pop() == pytest.approx(store.values.sum(dtype=float), rel=1e-6)


def test_a_slow_stretch_holds_up_no_other(store, local_client, monkeypatch):
    monkeypatch.setattr(_run, "_TASKS_PER_THREAD", 4)
    with local_client(1, 2):
        found = reduce_blocks(store.data, _first_waits_for_last, label="")
    assert found == {"waited": 1}


LAST_SEEN = threading.Event()


def _first_waits_for_last(block):
    if block.origin[0] == 95:
        LAST_SEEN.set()
    return {"waited": int(LAST_SEEN.wait(20))} if block.origin[0] == 0 else {}


def test_a_stopped_pass_resumes_on_another_number_of_threads(tmp_path, monkeypatch):
    monkeypatch.setattr(_checkpoint, "_MOST_TIME_SAVING", np.inf)
    x, reads, broken = np.arange(64 * 16.0).reshape(64, 4, 4), Counter(), {40}

    def read(box):
        if box[0][0] in broken:
            raise OSError("the disk went away")
        reads[box[0][0]] += 1

    with dask.config.set({"gmrfdask.block-cells": 16, "scheduler": "sync", "num_workers": 1}):
        lazy = source(x, (1, 4, 4), read)
        with pytest.raises(OSError, match="disk"), gd.checkpoint(tmp_path):
            reduce_blocks(lazy, total, label="")
        broken.clear()
        assert set(reads) == set(range(40))  # the long stretches come first
        with dask.config.set(num_workers=3), gd.checkpoint(tmp_path, resume=True):
            assert reduce_blocks(lazy, total, label="")["sum"] == x.sum()
    assert reads == dict.fromkeys(range(64), 1)


def test_an_error_stops_the_stretches_of_other_threads():
    started, failed, reads = threading.Event(), threading.Event(), []

    def read(box):
        if box[0][0] == 0:
            started.wait(20)
            raise OSError("the disk went away")
        reads.append(box)
        started.set()
        failed.wait(20)

    with dask.config.set({"gmrfdask.block-cells": 16, "num_workers": 2}):
        with pytest.raises(OSError, match="disk"):
            reduce_blocks(source(np.ones((640, 4, 4)), (1, 4, 4), read), total, label="")
        failed.set()
        both = threading.Barrier(2)
        dask.compute([dask.delayed(lambda: both.wait(20), pure=False)() for _ in range(2)])
    assert len(reads) == 1


class Started(Exception):
    pass


def _stop(block):
    raise Started


def test_each_series_is_visited_once_at_its_place(monkeypatch):
    monkeypatch.setattr(_series, "FEWEST_PARTS", 4)
    monkeypatch.setattr(_series, "_waves", None)
    x, seen = np.arange(6 * 9 * 10.0).reshape(6, 9, 10), np.zeros((6, 9, 10))
    with dask.config.set({"gmrfdask.block-cells": 80}):
        found = _series.map_series(source(x, (3, 4, 3)), lambda *tile: tile, "", dict)
    for cells, rows, columns in found:
        seen[:, rows, columns] += cells
    np.testing.assert_array_equal(seen, x)


def test_a_long_axis_has_deeper_chunks_and_the_same_cells_and_dates(tmp_path, monkeypatch):
    monkeypatch.setattr("gmrfdask.engine.stretches._layers._MOST_CHUNKS_ALONG", 4)
    monkeypatch.setattr("gmrfdask.io.formats._times._AT_ONCE", 4)
    dates = np.datetime64("2020-01-01", "ns") + np.arange(11) * np.timedelta64(5, "m")
    given = xr.DataArray(np.arange(176.0).reshape(11, 4, 4), {"time": dates}, ("time", "y", "x"))
    gd.write_lattice(given, tmp_path / "x.zarr", chunks=(1, 4, 4))
    with dask.config.set({"gmrfdask.block-cells": 16}):
        x = gd.open_lattice(tmp_path / "x.zarr")
        assert x.chunks[0] == (3, 3, 3, 2)
        assert [tasks_and_sum(each)[1] for each in (x, 2 * x)] == [15400, 30800]
    xr.testing.assert_equal(x, given)


def test_a_store_of_ten_terabytes_starts_in_little_memory(tmp_path):
    shape = 600_000, 2048, 2048
    zarr.create_array(tmp_path / "x.zarr", shape=shape, chunks=(1, 1024, 1024), dtype="f4")
    tracemalloc.start()
    try:
        x = gd.open_lattice(tmp_path / "x.zarr")
        assert x.data.numblocks[0] <= 2**18
        assert len(pickle.dumps(describe(np.sqrt(x).data))) < 5000
        with pytest.raises(Started), dask.config.set(scheduler="sync"):
            reduce_lattice(x, _stop)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 100 * 2**20  # a task for each block would take 700 MiB
