import tracemalloc

import dask
import numpy as np
import pytest

import gmrfdask as gd
from gmrfdask.graphs import _criteria, _designs
from tests.graphs.tables import chain, draw, grid_precision, pairs, true_pairs

CHAIN = {(j, j + 1) for j in range(59)}


@pytest.mark.parametrize("criterion", ["mirror", "gcv", "ebic"])
def test_a_chain_is_recovered(criterion):
    graph = gd.select_graph(chain(400, 60), criterion=criterion, seed=0)
    assert pairs(graph) >= CHAIN
    assert len(graph.edges) <= 62
    assert graph.adjacency.nnz == 2 * len(graph.edges)
    assert (graph.adjacency != graph.adjacency.T).nnz == 0
    np.testing.assert_array_equal(graph.variables["degree"], graph.adjacency.sum(axis=1))
    assert graph.warnings == ()


def test_mirror_is_cp_on_the_refits_with_the_simulated_degrees():
    x = chain(300, 25)
    graph = gd.select_graph(x, seed=0)
    curve = graph.curves.isel(variable=0)
    node, degrees = int(curve["variable"]), curve["degrees_of_freedom"].to_numpy()
    assert 0 < node < 24
    correlations = np.corrcoef(x.T)
    left = 1 / np.linalg.inv(correlations[node - 1 : node + 2, node - 1 : node + 2])[1, 1]
    variance = left / (299 - 2)
    assert curve["score"][2] == pytest.approx((left + 2 * degrees[2] * variance) / 299 - variance)
    assert curve["naive_cp"][2] == pytest.approx((left + 4 * variance) / 299 - variance)


def test_naive_cp_takes_far_too_many_and_says_so():
    with pytest.warns(gd.GmrfWarning, match="expected to be false"):
        graph = gd.select_graph(chain(400, 60), criterion="cp", rule="or", seed=0)
    false = len(pairs(graph) - CHAIN)
    assert false > 100
    assert 0.7 < graph.false_edges / false < 2


@pytest.mark.filterwarnings("ignore:About")
def test_or_keeps_what_and_does_and_more():
    both, either = (gd.select_graph(chain(60, 60), rule=rule, seed=0) for rule in ("and", "or"))
    assert pairs(both) < pairs(either)


def test_partial_correlations_estimate_the_true_ones():
    precision = grid_precision(3, 3)
    precision[0, 1] = precision[1, 0] = 0.3
    x = draw(precision, 20_000) * np.arange(1, 10)
    edges = gd.select_graph(x, criterion="ebic", seed=0).edges
    i, j = edges["source"], edges["target"]
    assert set(zip(i, j, strict=True)) == true_pairs(precision)
    np.testing.assert_allclose(edges["partial_correlation"], -precision[i, j], atol=0.025)
    np.testing.assert_allclose(edges["correlation"], np.corrcoef(x.T)[i, j], atol=1e-12)
    assert edges["partial_correlation"].abs().is_monotonic_decreasing


@pytest.mark.parametrize("rule", ["and", "or"])
def test_fdr_holds_the_false_share_near_its_level(rule):
    truth, found, false = {(j, j + 1) for j in range(299)}, 0, 0
    for seed in range(3):
        x = chain(200, 300, 0.3, seed)
        graph = gd.select_graph(x, criterion="fdr", level=0.2, rule=rule, max_degree=10, seed=seed)
        assert graph.false_edges <= 0.2 * len(graph.edges)
        found, false = found + len(graph.edges), false + len(pairs(graph) - truth)
    assert found - false > 0.7 * 3 * 299
    assert 0.1 < false / found < 0.25


@pytest.mark.parametrize("rule", ["and", "or"])
def test_the_false_edges_of_another_criterion_are_estimated(rule):
    x = chain(200, 400, 0.3)
    graph = gd.select_graph(x, criterion="ebic", rule=rule, replicates=600, max_degree=10, seed=0)
    false = len(pairs(graph) - {(j, j + 1) for j in range(399)})
    assert 0.7 < graph.false_edges / false < 1.6


def test_fdr_finds_one_plain_edge_among_many_variables():
    x = np.random.default_rng(0).standard_normal((100, 400))
    x[:, 7] += 2 * x[:, 3]
    graph = gd.select_graph(x, criterion="fdr", level=0.01, replicates=100, seed=0)
    assert pairs(graph) == {(3, 7)}


@pytest.mark.filterwarnings("ignore:About")
@pytest.mark.parametrize("criterion", ["mirror", "gcv", "fdr"])
def test_independent_columns_get_next_to_no_edges(criterion):
    x = np.random.default_rng(0).standard_normal((100, 500))
    assert len(gd.select_graph(x, criterion=criterion, replicates=200, seed=0).edges) <= 3


@pytest.mark.filterwarnings("ignore:About")
def test_a_wide_table_needs_no_matrix_of_all_pairs_and_its_pilot_holds():
    x = np.random.default_rng(0).standard_normal((60, 5000))
    x[:, 1:20:2] += 3 * x[:, 0:20:2]
    gd.select_graph(x[:, :5], seed=0)
    tracemalloc.start()
    with dask.config.set(scheduler="sync"):
        graph = gd.select_graph(x, max_degree=10, seed=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5000**2 * 8 / 5
    assert pairs(graph) >= {(j, j + 1) for j in range(0, 20, 2)}
    assert len(graph.edges) < 50


def test_neither_the_cache_nor_stopping_early_changes_the_graph(monkeypatch):
    x = draw(grid_precision(10, 15), 140)
    usual = gd.select_graph(x, seed=0)
    monkeypatch.setattr(_designs, "CACHED_VARIABLES", 0)
    monkeypatch.setattr(_criteria, "_PATIENCE", 1000)
    other = gd.select_graph(x, seed=0)
    assert len(usual.edges) > 50
    assert pairs(other) == pairs(usual)
    np.testing.assert_allclose(other.curves["score"], usual.curves["score"], atol=1e-12)


def test_a_cluster_gives_the_same_graph(local_client):
    x = draw(grid_precision(10, 15), 200)
    here = gd.select_graph(x, seed=5)
    with local_client(threads=2):
        there = gd.select_graph(x, seed=5)
        precision = there.precision
    assert there.edges.equals(here.edges)
    assert there.curves.equals(here.curves)
    np.testing.assert_allclose(precision.toarray(), here.precision.toarray(), atol=1e-9)


def test_a_fresh_seed_is_recorded():
    first = gd.select_graph(chain(50, 10))
    assert gd.select_graph(chain(50, 10), seed=first.options["seed"]).curves.equals(first.curves)
    assert not gd.select_graph(chain(50, 10)).curves.equals(first.curves)


def test_a_hub_beyond_max_degree_is_named():
    x = np.random.default_rng(0).standard_normal((500, 12))
    x[:, 1:] += x[:, :1]
    with pytest.warns(gd.GmrfWarning, match="chose 3 neighbours.*: 0"):
        assert gd.select_graph(x, max_degree=3, seed=0).variables["degree"][0] == 3


def test_a_level_without_fdr_is_not_ignored_in_silence():
    with pytest.warns(gd.GmrfWarning, match="level was ignored"):
        gd.select_graph(chain(50, 5), level=0.05, seed=0)


@pytest.mark.filterwarnings("ignore::gmrfdask.GmrfWarning")
@pytest.mark.parametrize("criterion", ["mirror", "gcv", "cp", "ebic", "fdr"])
@pytest.mark.parametrize("shape", [(5, 2), (5, 30), (6, 5), (40, 2)])
def test_the_smallest_tables(criterion, shape):
    graph = gd.select_graph(chain(*shape, 0.9), criterion=criterion, replicates=20, seed=0)
    assert 0 <= graph.false_edges <= len(graph.edges)
    assert graph.edges["partial_correlation"].between(-1, 1).all()
    assert shape != (40, 2) or pairs(graph) == {(0, 1)}


@pytest.mark.parametrize(
    "options",
    [
        {"criterion": "aic"},
        {"rule": "xor"},
        {"level": 1},
        {"gamma": -1},
        {"max_degree": 0},
        {"replicates": 1},
        {"within": 0.5},
        {"within": 2},
        {"transform": "exp"},
        {"missing": "zero"},
        {"seed": -1},
        {"factors": 3},
        {"subsamples": 1},
        {"instability": 0.5},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(gd.InputError, match=next(iter(options))):
        gd.select_graph(chain(20, 5), **options)
