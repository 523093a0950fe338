"""Tables and correlations on disk. The limits are lowered, so that small tables go there."""

import shutil
from types import SimpleNamespace

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest

import gmrfdask as gd
from gmrfdask.engine import _workers
from gmrfdask.engine._scratch import DiskMatrix, Scratch
from gmrfdask.graphs._nodewise import simulate_null
from gmrfdask.graphs.table import _reduction, _tall
from tests.graphs.tables import assert_same, chain, on_disk, pairs, reduce, select

pytestmark = pytest.mark.filterwarnings("ignore::gmrfdask.GmrfWarning")


@pytest.fixture(autouse=True)
def _own_scratch_folder(tmp_path):
    with dask.config.set({"temporary-directory": str(tmp_path)}):
        yield
    assert list(tmp_path.glob("gmrfdask-*")) == []


def untidy(samples, variables):
    """A chain with gaps, a constant, a copy, and an empty column."""
    x = np.exp(chain(samples, variables, 0.8))
    x[:, 3], x[:, 17], x[:, 26] = 2.0, x[:, 5], np.nan
    x[4, 2] = x[31, variables - 1] = x[12] = np.nan
    return x


@pytest.mark.parametrize(
    ("chunks", "options"),
    [
        (None, {"transform": "log"}),
        ((7, 11), {"transform": "rank", "missing": "mean"}),
        ((50, 1), {"criterion": "fdr"}),
        ((1, 90), {"transform": "log", "missing": "mean"}),
    ],
)
def test_a_wide_table_on_disk_gives_the_same_graph(chunks, options):
    x = untidy(50, 90)
    with on_disk(block=600):
        there = select(da.from_array(x, chunks) if chunks else x, **options)
    here = select(x, **options)
    assert_same(there, here)
    pd.testing.assert_frame_equal(there.variables, here.variables)
    assert there.warnings == here.warnings
    assert there.false_edges == pytest.approx(here.false_edges)


@pytest.mark.parametrize("chunks", [None, (37, 5)])
def test_the_correlations_on_disk_are_those_of_numpy(chunks):
    x = untidy(200, 30)
    with on_disk(block=300), Scratch() as scratch:
        reduced = reduce(da.from_array(x, chunks) if chunks else x, scratch)
        design = reduced.design
        assert isinstance(design.matrix, DiskMatrix)
        gram, with_noise = design.matrix[:], design.null.correlations[:]
    assert reduced.used.tolist() == sorted(set(range(30)) - {3, 17, 26})
    noise = _tall.white_noise(3, slice(0, 20), 0, 200)
    both = np.delete(np.hstack([x[:, reduced.used], noise.T]), [4, 12, 31], axis=0)
    np.testing.assert_allclose(gram, np.corrcoef(both.T)[:27, :27], atol=1e-13)
    np.testing.assert_allclose(with_noise, np.corrcoef(both.T)[27:, :27], atol=1e-13)
    np.testing.assert_allclose(design.null.totals, 197 * both[:, 27:].var(axis=0))


def test_noise_gathered_in_a_pass_has_the_degrees_of_noise_drawn_from_a_root():
    x = chain(60, 25)
    with Scratch() as scratch:
        here = simulate_null(reduce(x, scratch).design, 6, 600, seed=3)
        with on_disk(products=10**5):
            there = simulate_null(reduce(x, scratch, replicates=600).design, 6, 600, seed=3)
            few = simulate_null(reduce(x, scratch, replicates=10).design, 6, 10, seed=3)
    error = np.hypot(here.degrees_error, there.degrees_error)
    assert (np.abs(here.degrees - there.degrees)[1:] < 3 * error[1:]).all()
    np.testing.assert_allclose(few.rss, there.rss[:10], atol=1e-12)


@pytest.mark.parametrize("transform", ["log", "rank"])
def test_a_tall_table_on_disk_gives_the_same_edges(transform):
    x = untidy(200, 30)
    # The extended BIC does not depend on the noise, which is drawn in another way on disk.
    options = {"criterion": "ebic", "transform": transform}
    with on_disk():
        there = select(da.from_array(x, (64, 7)), **options)
    here = select(x, **options)
    assert len(here.edges) > 20
    pd.testing.assert_frame_equal(there.edges, here.edges)
    pd.testing.assert_frame_equal(there.variables, here.variables)
    assert there.warnings == here.warnings


@pytest.mark.parametrize("within", [None, 2])
def test_chunks_that_are_long_in_time_are_read_once(within, monkeypatch):
    stack, reads = chain(150, 48).reshape(-1, 6, 8), []

    def counted(chunk):
        reads.append(chunk.size)
        return chunk

    lazy = da.from_array(stack, (150, 2, 3)).map_blocks(counted, meta=np.empty((0, 0, 0)))
    monkeypatch.setattr(_reduction, "_MOST_CELLS_IN_A_ROW_OF_CHUNKS", 2000)
    with on_disk(cached=2048):
        there = select(lazy, within=within)
    assert sum(reads) == stack.size
    assert_same(there, select(stack, within=within))


@pytest.mark.parametrize("shape", [(40, 60), (120, 30)])
def test_a_cluster_reads_the_scratch_folder(shape, local_client):
    x = np.exp(chain(*shape, 0.8))
    x[3, 4] = np.nan
    with on_disk():
        here = select(x, subsamples=2)
        with local_client():
            there = select(da.from_array(x, 25), subsamples=2)
    assert_same(there, here)
    assert "skew" in there.corrections
    assert there.edges["stability"].equals(here.edges["stability"])


def test_a_scratch_folder_that_workers_cannot_see_is_refused(local_client, monkeypatch):
    async def unseen(sizes):
        return [(name, False) for name in sizes]

    monkeypatch.setattr(_workers, "_unlike_on_worker", unseen)
    with (
        on_disk(),
        local_client(1),
        pytest.raises(gd.InputError, match=r"cannot all see.*--scratch"),
    ):
        select(chain(20, 40))


def test_what_the_disk_cannot_hold_is_refused_before_reading(monkeypatch, tmp_path):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=2**30))
    unreadable = da.zeros((10**4, 10**5), chunks=10**4).map_blocks(lambda x: 1 / 0, dtype=float)
    with pytest.raises(gd.InputError, match=r"needs 7\.45 GiB.* 1 GiB free.*--scratch"):
        select(unreadable)
    absent = dask.config.set({"temporary-directory": str(tmp_path / "absent")})
    with absent, pytest.raises(gd.InputError, match="does not exist"):
        select(unreadable)
    with pytest.raises(gd.InputError, match=r"ranks.* for at most"):
        select(da.zeros((2**25 + 1, 2)), transform="rank")


def test_a_bad_value_on_disk_is_named_and_leaves_nothing_behind():
    x = chain(50, 90)
    x[7, 81] = np.inf
    with on_disk(), pytest.raises(gd.InputError, match="Variable 81 is infinite in sample 7"):
        select(x)


@pytest.mark.parametrize("transform", [None, "rank"])
def test_a_stopped_run_on_a_table_in_memory_resumes(transform, tmp_path, monkeypatch):
    x, folder = chain(30_000, 12), tmp_path / "checkpoint"
    with on_disk(block=60_000, cached=2048), dask.config.set({"gmrfdask.wave-blocks": 2}):
        with monkeypatch.context() as patch:
            patch.setattr(_tall, "correlate", lambda *_: 1 / 0)
            with pytest.raises(ZeroDivisionError), gd.checkpoint(folder):
                select(x, transform=transform)
        with pytest.raises(gd.InputError, match="other data"), gd.checkpoint(folder, resume=True):
            select(x[::-1], transform=transform)
        with gd.checkpoint(folder, resume=True):
            resumed = select(x, transform=transform)
    assert pairs(resumed) == pairs(select(x, transform=transform))
