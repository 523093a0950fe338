import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from threadpoolctl import threadpool_info, threadpool_limits

from gmrfdask.engine import _reduce
from gmrfdask.engine._cuts import Cuts
from gmrfdask.engine._plan import Plan, chunked, merged_chunks
from gmrfdask.engine._reduce import reduce_blocks
from gmrfdask.engine._tasks import one_blas_thread
from gmrfdask.lattice._lattice import as_lattice
from tests.engine.chunkings import ragged

reach = st.tuples(st.integers(0, 4), st.integers(0, 4))


@settings(max_examples=80)
@given(
    data=st.data(),
    shape=st.tuples(st.integers(1, 3), st.integers(1, 17), st.integers(1, 17)),
    halo=st.tuples(reach, reach),
    wrap=st.booleans(),
    block_cells=st.sampled_from([6, 30, 100, 10_000]),
    wave_blocks=st.sampled_from([3, 100]),
)
def test_every_cell_is_seen_once_inside_the_right_halo(
    data, shape, halo, wrap, block_cells, wave_blocks
):
    x = np.arange(np.prod(shape), dtype=float).reshape(shape)
    margins = ((0, 0), *halo)
    padded = np.pad(x, margins, "wrap") if wrap else np.pad(x, margins, constant_values=np.nan)

    def step(block):
        index = tuple(
            slice(at, at + n) for at, n in zip(block.origin, block.values.shape, strict=True)
        )
        np.testing.assert_array_equal(block.values, padded[index])
        return {"seen": np.bincount(block.core.astype(int).ravel(), minlength=x.size)}

    lazy = da.from_array(x, chunks=data.draw(ragged(shape)))
    settings = {"gmrfdask.block-cells": block_cells, "gmrfdask.wave-blocks": wave_blocks}
    with dask.config.set(settings, scheduler="sync"):
        assert (reduce_blocks(lazy, step, halo=halo, wrap=wrap, label="")["seen"] == 1).all()


def total(block):
    return {"sum": block.core.sum(), "steps": np.array(1)}


def test_each_chunk_is_read_once():
    reads = []

    def read(chunk, block_id=None):
        reads.append(block_id)
        return chunk

    x = da.ones((3, 64, 64), chunks=(1, 16, 16)).map_blocks(read, meta=np.empty((0, 0, 0)))
    with dask.config.set({"gmrfdask.block-cells": 512}):
        assert reduce_blocks(x, total, halo=3, wrap=True, label="")["sum"] == x.size
    assert len(reads) == len(set(reads)) == x.npartitions


def test_tiny_chunks_are_batched_and_giant_ones_are_cut():
    tiny = reduce_blocks(da.ones((600, 8, 8), chunks=(1, 8, 8)), total, label="")
    assert (tiny["sum"], tiny["steps"]) == (600 * 64, 1)
    with dask.config.set({"gmrfdask.block-cells": 1024}):
        assert reduce_blocks(da.ones((1, 128, 128), chunks=-1), total, label="")["steps"] == 16


@pytest.mark.parametrize("shape", [(40, 4, 4), (1, 36, 36), (3, 4, 90)])
def test_huge_arrays_are_cut_into_windows(monkeypatch, shape):
    monkeypatch.setattr(_reduce, "_WINDOW_CHUNKS", 12)
    x = np.random.default_rng(0).integers(9, size=shape).astype(float)
    with dask.config.set({"gmrfdask.block-cells": 9, "gmrfdask.wave-blocks": 4}, scheduler="sync"):
        found = reduce_blocks(da.from_array(x, chunks=(1, 3, 3)), total, halo=1, label="")
    assert found["sum"] == x.sum()


def test_blocks_keep_frames_whole_and_are_not_merged_again():
    chunks = merged_chunks(da.core.normalize_chunks((1, 1024, 1024), (16, 2048, 2048)))
    assert chunks == ((1,) * 16, (2048,), (2048,)) == merged_chunks(chunks)


def test_waves_of_chunks_long_in_time_hold_few_of_them():
    chunks = Cuts([(10_000, 1)]), Cuts([(20, 40)]), Cuts([(20, 40)])
    plan = Plan(chunks, ((6, 6), (6, 6)), False)
    waves = list(plan.waves(np.zeros(plan.counts, bool), threads=2))
    assert sum(map(len, waves)) == 1600
    assert max(map(len, waves)) <= 10


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_the_blas_limit_lasts_until_the_last_of_overlapping_tasks_ends():
    before, limits = blas_threads(), [one_blas_thread(), one_blas_thread()]
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        first.submit(limits[0].__enter__).result()
        second.submit(limits[1].__enter__).result()
        first.submit(limits[0].__exit__, None, None, None).result()
        assert second.submit(blas_threads).result() == {1}
        second.submit(limits[1].__exit__, None, None, None).result()
        assert blas_threads() == before


def test_steps_run_with_one_blas_thread_which_is_then_given_back():
    seen = set()

    def step(block):
        seen.update(
            (threading.current_thread() is threading.main_thread(), n) for n in blas_threads()
        )
        return {}

    with threadpool_limits(2), dask.config.set({"gmrfdask.block-cells": 16}):
        reduce_blocks(da.ones((4, 4, 4), chunks=(1, 4, 4)), step, label="")
        assert blas_threads() == {2}
    assert seen == {(False, 1)}


def test_an_array_in_memory_or_on_a_map_is_chunked_without_a_copy(tmp_path):
    mapped = np.lib.format.open_memmap(tmp_path / "x.npy", "w+", np.float32, (3, 700, 600))
    mapped[:] = np.arange(600)
    for lazy in chunked(mapped, (2, 300, 256)), as_lattice(mapped).raw:
        assert np.shares_memory(lazy.to_delayed()[-1, -1, -1].compute(scheduler="sync"), mapped)
        np.testing.assert_array_equal(lazy.compute(), mapped)


def test_stores_of_64_and_of_640_chunks_have_as_few_in_memory_at_once():
    def most_alive(count):
        alive, seen = weakref.WeakValueDictionary(), []

        def read(block_id=None):
            alive[block_id] = chunk = np.ones((1, 8, 8))
            seen.append(len(alive))
            return chunk

        chunks = (1,) * (count // 4), (8, 8), (8, 8)
        array = da.map_blocks(read, chunks=chunks, meta=np.empty((0, 0, 0)))
        with dask.config.set({"gmrfdask.block-cells": 64, "num_workers": 2}):
            sums = reduce_blocks(array, lambda block: {"n": block.core.sum()}, halo=1, label="")
        assert sums["n"] == 64 * count == 64 * len(seen)
        return max(seen)

    # One for each of two threads at work, and one that each has read ahead.
    assert max(most_alive(64), most_alive(640)) <= 4
