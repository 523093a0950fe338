"""Tables that break the assumptions get the graph of the Gaussian table behind them."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from scipy import signal

import gmrfdask as gd
from gmrfdask.engine import _tasks
from gmrfdask.graphs.table import _columns
from gmrfdask.io.write._matrix import write_matrix
from tests.graphs.tables import assert_same, chain, index_pairs, on_disk, select

pytestmark = pytest.mark.filterwarnings("ignore::gmrfdask.GmrfWarning")


def links(count):
    return {(j, j + 1) for j in range(count - 1)}


def fdr(table, **options):
    return select(table, criterion="fdr", max_degree=8, replicates=200, **options)


def in_time(x, coefficient=0.8):
    return signal.lfilter([np.sqrt(1 - coefficient**2)], [1, -coefficient], x, axis=0)


def season(shape, rng):
    return 3 * np.cos(2 * np.pi * (np.arange(shape[0])[:, None] / 12 + rng.random(shape[1])))


SPOILED = {
    "skew": lambda x, rng: np.exp(1.5 * x),
    "unequal spread": lambda x, rng: x / np.sqrt(rng.chisquare(4, (len(x), 1))),
    "serial dependence": lambda x, rng: in_time(x),
    "season": lambda x, rng: in_time(x, 0.3) + season(x.shape, rng),
}


@pytest.mark.parametrize("fault", SPOILED)
def test_each_fault_is_named_and_the_false_share_holds(fault):
    x = SPOILED[fault](chain(300, 80, 0.45), np.random.default_rng(1))
    graph, plain = fdr(x), fdr(x, plain=True)
    assert set(graph.corrections) - {"serial dependence"} == {fault} - {"serial dependence"}
    assert fault in graph.corrections
    assert fault in repr(graph)
    assert len(index_pairs(graph) & links(80)) >= 77
    assert len(index_pairs(graph) - links(80)) <= 16 < 30 < len(index_pairs(plain) - links(80))
    assert (plain.corrections, plain.scale) == ({}, "the data")
    assert fault in " ".join(plain.warnings)


@pytest.mark.parametrize("shape", [(40, 90), (3000, 10)])
def test_gaussian_samples_keep_the_plain_answer_to_the_last_digit(shape):
    x = chain(*shape, 0.8)
    graph, plain = select(x), select(x, plain=True)
    assert graph.edges.equals(plain.edges)
    assert (graph.false_edges, graph.warnings) == (plain.false_edges, ())


def test_rows_sorted_by_a_variable_are_no_time_series():
    x = chain(300, 10, 0.8)
    graph = select(x[np.argsort(x[:, 4])])
    assert not graph.corrections
    assert_same(graph, select(x))


def test_sparse_counts_and_shuffled_genes_get_next_to_no_edges():
    counts = np.random.default_rng(0).poisson(0.05, (200, 300))
    with pytest.warns(gd.GmrfWarning, match="95% of the values are tied"):
        graph = select(scipy.sparse.csc_array(counts), max_degree=5)
    assert len(graph.edges) <= 2 < 20 < len(select(counts, max_degree=5, plain=True).edges)
    assert graph.scale == "normal scores"
    few = np.random.default_rng(0).standard_normal((30, 800))
    graph = select(np.exp(few), max_degree=5)
    assert len(graph.edges) <= 2 < 10 < len(select(few, max_degree=5).edges)
    assert "edges like noise" in graph.corrections


def test_the_precision_is_on_the_scale_that_it_names(tmp_path):
    x = chain(2000, 5) * [1, 10, 100, 1, 1]
    graph = select(signal.lfilter([1], [1, -0.8], x, axis=0), criterion="ebic")
    assert graph.precision.scale == graph.scale == "innovations of the data"
    expected = select(x, criterion="ebic").precision.toarray()
    np.testing.assert_allclose(graph.precision.toarray(), expected, rtol=0.02)
    write_matrix(graph.precision, tmp_path / "p.npz", overwrite=False)
    assert np.load(tmp_path / "p.npz")["scale"] == graph.scale
    assert (scipy.sparse.load_npz(tmp_path / "p.npz") != graph.precision).nnz == 0
    graph.save(tmp_path / "g.zarr")
    assert gd.load(tmp_path / "g.zarr").scale == graph.scale
    assert select(np.exp(chain(200, 5)), transform="log").scale == "the log of the data"


def test_a_few_gaps_cost_no_rows_and_make_no_edges():
    x = chain(1500, 40, 0.95)
    gappy = np.where(np.random.default_rng(1).random(x.shape) < 0.02, np.nan, x)
    graph, means = (select(gappy, criterion="ebic", missing=how) for how in (None, "mean"))
    assert graph.samples == 1500
    assert index_pairs(graph) >= links(40)
    assert len(graph.edges) <= 41 < 45 < len(means.edges)


def test_batches_and_covariates_are_regressed_out(tmp_path):
    rng = np.random.default_rng(1)
    lab, age = rng.integers(4, size=200), rng.normal(size=200)
    x = chain(200, 12) + 3 * rng.normal(size=(4, 12))[lab] + np.outer(age, rng.normal(size=12))
    table = pd.DataFrame(x).add_prefix("v").assign(lab=lab, age=age)
    graph = select(table, batches="lab", covariates="age", criterion="ebic", gamma=1)
    assert index_pairs(graph) == links(12)
    assert (graph.samples, graph.scale) == (200, "the data less age, lab")
    terms = np.c_[np.eye(4)[lab], age]
    left = np.corrcoef((x - terms @ np.linalg.lstsq(terms, x)[0]).T)
    ends = graph.edges["source_index"], graph.edges["target_index"]
    np.testing.assert_allclose(graph.edges["correlation"], left[ends], atol=1e-12)

    named = table.assign(lab=np.array(list("pqrs"))[lab])
    named.to_csv(tmp_path / "t.csv", index=False)
    array = xr.DataArray(x, {"lab": ("sample", lab), "age": ("sample", age)}, ("sample", "gene"))
    for other, covariates, batches in [
        (tmp_path / "t.csv", ["lab", "age"], ()), (array, "age", "lab"), (table.to_numpy(), 13, 12)
    ]:  # fmt: skip
        again = select(other, covariates=covariates, batches=batches, criterion="ebic", gamma=1)
        np.testing.assert_allclose(again.edges["correlation"], graph.edges["correlation"])
    for options, message in [({"batches": "age"}, "200 different"), ({"batches": "z"}, "no col")]:
        with pytest.raises(gd.InputError, match=message):
            select(table, **options)


def test_a_dominant_factor_is_pointed_out_and_can_be_taken_out():
    rng = np.random.default_rng(1)
    x = chain(300, 100, 0.5) + np.outer(rng.normal(size=300), rng.uniform(0.5, 2, 100))
    with pytest.warns(gd.GmrfWarning, match="One common factor .* --factors 1"):
        before = fdr(x)
    graph = fdr(x, factors=1)
    assert graph.warnings == ()
    assert len(index_pairs(graph) ^ links(100)) <= 20 < 35 < len(index_pairs(before) ^ links(100))


def untidy_archive(samples, shape):
    rng = np.random.default_rng(2)
    x = chain(samples, shape[0] * shape[1], 0.85) / np.sqrt(rng.chisquare(5, (samples, 1)) / 5)
    x = np.maximum(np.exp(in_time(x, 0.6) + season(x.shape, rng) / 3) - 0.4, 0)
    x[rng.random(x.shape) < 0.01], x[:, 3], x[9] = np.nan, np.nan, np.nan
    dates = pd.date_range("1990", periods=samples, freq="MS")
    return xr.DataArray(x.reshape(-1, *shape), {"time": dates}, ("time", "y", "x"))


@pytest.mark.parametrize(
    ("samples", "options", "chunks"),
    [
        (60, {"factors": 1}, (7, 3, 4)),  # wide
        (240, {}, (240, 2, 5)),
        (2400, {"within": 1.5}, (100, 8, 9)),  # beyond an excerpt
    ],
)
def test_every_route_and_chunking_makes_the_same_corrections(samples, options, chunks):
    stack = untidy_archive(samples, (8, 9))
    options |= {"criterion": "ebic", "max_degree": 6}
    here = select(stack, **options)
    with on_disk(block=samples * 25, products=10**4):
        there = select(stack.chunk(dict(zip(stack.dims, chunks, strict=True))), **options)
    assert {"skew", "ties", "serial dependence"} <= set(here.corrections)
    assert here.corrections["season"] == "annual"
    assert len(index_pairs(here) & links(72)) > 0.75 * len(here.edges) > 30
    assert (there.corrections, there.warnings) == (here.corrections, here.warnings)
    pd.testing.assert_frame_equal(there.edges, here.edges)
    pd.testing.assert_frame_equal(there.variables, here.variables)


def test_one_wild_row_beyond_the_excerpt_is_noticed():
    x = np.random.default_rng(0).standard_normal((5000, 6))
    x[400] = 60
    assert len(select(x, criterion="ebic", plain=True).edges) == 15
    assert len(select(x, criterion="ebic").edges) == 0


def test_a_table_too_long_to_copy_is_left_plain_with_a_warning(monkeypatch):
    monkeypatch.setattr(_columns, "MOST_SAMPLES", 100)
    x = np.exp(chain(400, 6))
    with on_disk(cached=2048), pytest.warns(gd.GmrfWarning, match=r"\(skew\).*need a copy"):
        graph = select(da.from_array(x, 100))
    assert not graph.corrections
    assert len(graph.edges) >= 5


def test_the_summary_says_when_fdr_would_find_many_more():
    x = chain(100, 300, 0.36)
    graph, found = select(x, max_degree=8, replicates=300), len(fdr(x).edges)
    assert graph.fdr_edges == pytest.approx(found, rel=0.25)
    assert f'"fdr" would find about {graph.fdr_edges} edges' in repr(graph)
    assert "fdr" not in repr(select(chain(400, 30)))


def test_series_made_of_a_few_common_years_are_judged_against_their_own_shifts():
    rng = np.random.default_rng(0)
    shapes = rng.normal(size=(3, 12)).cumsum(1)
    years = (rng.normal(size=(300, 10, 3)) @ shapes).reshape(300, 120).T
    x = years + rng.normal(size=years.shape) + 3 * season(years.shape, rng)
    x[:, 1] = x[:, 0] + 0.1 * rng.normal(size=120)
    months = pd.date_range("2000", periods=120, freq="MS")
    graph = select(pd.DataFrame(x, months), max_degree=8)
    assert "seasonal noise" in graph.corrections
    assert (0, 1) in index_pairs(graph)
    assert len(graph.edges) <= 6
    usual = in_time(chain(120, 300)) + season(years.shape, rng)
    assert "seasonal noise" not in select(pd.DataFrame(usual, months), max_degree=8).corrections


def test_ranks_are_taken_in_tasks(monkeypatch):
    in_task, ranks = [], _columns.normal_scores
    monkeypatch.setattr(
        _columns, "normal_scores", lambda x: in_task.append(_tasks._in_task.get()) or ranks(x)
    )
    select(chain(40, 6), transform="rank")
    assert set(in_task) == {True}
