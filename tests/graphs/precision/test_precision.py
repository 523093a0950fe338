import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import gmrfdask as gd
from gmrfdask.graphs.precision import _assemble, _likelihood
from gmrfdask.graphs.precision._assemble import fit_precision
from gmrfdask.linalg import _sparse_inverse
from tests.graphs.tables import chain, draw, grid_precision


def fit(x, links):
    links = links & ~np.eye(len(links), dtype=bool)
    correlations = scipy.sparse.csr_array(np.corrcoef(x.T) * links)
    return fit_precision(
        correlations, x.var(axis=0), np.arange(len(links)), np.zeros(len(links), bool)
    )


def assert_maximum(precision, x, links, atol=1e-8):
    """These three properties define the constrained maximum."""
    dense, free = precision.toarray(), links | np.eye(len(links), dtype=bool)
    assert not dense[~free].any()
    np.testing.assert_array_equal(dense, dense.T)
    scaled = dense * np.outer(x.std(axis=0), x.std(axis=0))
    assert np.linalg.eigvalsh(scaled).min() > 0
    np.testing.assert_allclose(np.linalg.inv(scaled)[free], np.corrcoef(x.T)[free], atol=atol)


@given(seed=st.integers(0, 10_000), size=st.integers(2, 25), density=st.floats(0, 0.4))
def test_any_graph_matches_the_sample_on_its_edges(seed, size, density):
    links = np.triu(np.random.default_rng(seed).random((size, size)) < density, 1)
    x = chain(40, size, 0.8, seed) * np.logspace(-8, 8, size)
    assert_maximum(fit(x, links | links.T), x, links | links.T)


@pytest.mark.parametrize("samples", [100, 26])
def test_a_complete_graph_gives_the_inverse_covariance(samples):
    x = chain(samples, 25, 0.9)
    expected = np.linalg.inv(np.cov(x.T, bias=True))
    found = fit(x, np.ones((25, 25), bool)).toarray()
    np.testing.assert_allclose(found, expected, atol=1e-10 * expected.max() ** 2)


@pytest.mark.parametrize("near_copies", [False, True])
def test_a_large_component_is_fitted_without_its_dense_inverse(monkeypatch, near_copies):
    monkeypatch.setattr(_likelihood.Component, "_dense", None)
    monkeypatch.setattr(_likelihood, "_MOST_DENSE_VARIABLES", 0)
    monkeypatch.setattr(_likelihood, "_MOST_DIRECT_UNKNOWNS", 0)
    truth = grid_precision(13, 13, 0.25)
    x = draw(truth, 200)
    if near_copies:
        x[:, 1::4] = x[:, :-1:4] + 1e-2 * x[:, 1::4]
    assert_maximum(fit(x, truth != 0), x, truth != 0)


@pytest.mark.filterwarnings("ignore::gmrfdask.GmrfWarning")
@pytest.mark.parametrize("options", [{}, {"rule": "or"}, {"criterion": "cp", "rule": "or"}])
@pytest.mark.parametrize("kind", ["common", "chain"])
def test_31_samples_of_200_variables_correlated_099(kind, options):
    x = chain(31, 200, 0.99)
    if kind == "common":
        x = 0.1 * chain(31, 200, 0) + 0.99**0.5 * chain(31, 1, seed=1)
    graph = gd.select_graph(x, replicates=100, seed=0, **options)
    assert len(graph.edges) > 20
    assert_maximum(graph.precision, x, graph.adjacency.toarray() > 0, atol=1e-6)


@pytest.mark.parametrize(("samples", "variables"), [(4, 4), (6, 10), (15, 21)])
def test_a_clique_larger_than_the_samples_has_no_maximum(samples, variables):
    with pytest.raises(gd.InputError, match="No maximum-likelihood precision exists"):
        fit(chain(samples, variables), np.ones((variables, variables), bool))


@pytest.mark.parametrize(("last", "exists"), [(0.5, True), (-0.9, False)])
def test_a_cycle_has_a_maximum_only_if_its_angles_close(last, exists):
    upper = np.diag([0.9, 0.9, 0.9], 1)
    upper[0, 3] = last
    found = _likelihood.maximise_likelihood(scipy.sparse.csr_array(upper + upper.T))
    assert (found is not None) == exists


@pytest.mark.filterwarnings("ignore::gmrfdask.GmrfWarning")
def test_a_large_graph_with_collinear_variables_is_refused_before_any_fitting(monkeypatch):
    monkeypatch.setattr(_likelihood, "Component", None)
    monkeypatch.setattr(_assemble, "LARGE_GRAPH", 20)
    x = draw(grid_precision(6, 6), 500)
    x[:, 15] = x[:, 14] - x[:, 21]
    with pytest.raises(gd.InputError, match="compute: 14, 15, 21 are joined"):
        _ = gd.select_graph(x, replicates=20, seed=0).precision


def test_a_smooth_field_is_fitted_in_few_steps(monkeypatch):
    monkeypatch.setattr(_likelihood, "_MOST_DIRECT_UNKNOWNS", 0)
    steps, advance = [], _likelihood._advance
    monkeypatch.setattr(_likelihood, "_advance", lambda *a: steps.append(1) or advance(*a))
    noise = np.random.default_rng(0).standard_normal((100, 16, 16))
    x = ndimage.gaussian_filter(noise, (0, 4, 4)).reshape(100, -1)
    links = grid_precision(16, 16) != 0
    assert_maximum(fit(x, links), x, links)
    assert len(steps) <= 20


def test_limits_are_stated(monkeypatch):
    with pytest.raises(gd.InputError, match="change the units"):
        _ = gd.select_graph(chain(50, 3) * 1e-200, seed=0).precision
    monkeypatch.setattr(_sparse_inverse, "_MOST_ENTRIES", 500)
    with pytest.raises(gd.InputError, match="over 500 entries"):
        fit(chain(50, 169), grid_precision(13, 13) != 0)
