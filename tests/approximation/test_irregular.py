"""Masks and graphs, against the criterion v written out with dense matrices."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial import distance_matrix

import gmrfdask as gd


def dense_problem(covariance, mask, size, count, isotropic):
    """Return the covariance matrix and a basis of the precisions, by the paper's definitions."""
    y, x = np.nonzero(mask)
    dy, dx = y[:, None] - y, x[:, None] - x
    category = np.full(y.size, count)
    for k, (squared, full) in reversed(list(enumerate([(1, 4), (2, 8), (4, 12)][: count - 1], 1))):
        category[(dy**2 + dx**2 <= squared).sum(axis=1) - 1 < full] = k
    kind = dy**2 + dx**2 if isotropic else np.abs(100 * dy + dx)
    labels = 10 * kind + np.maximum.outer(category, category)
    near = np.maximum(np.abs(dy), np.abs(dx)) <= size // 2
    return covariance(dy, dx), np.array(
        [near & (labels == k) for k in np.unique(labels[near])], float
    )


def by_admm(target, basis, alpha):
    flat = basis.reshape(len(basis), -1)
    gram, traces = (basis @ target).reshape(flat.shape) @ flat.T, np.trace(basis, 0, 1, 2)
    step = np.trace(target) / len(target)
    solver = np.linalg.inv(gram + step * flat @ flat.T)
    feasible = dual = np.zeros_like(target)
    for _ in range(20_000):
        precision = np.tensordot(
            solver @ (traces + step * flat @ (feasible - dual).ravel()), basis, 1
        )
        values, vectors = np.linalg.eigh(precision + dual)
        feasible, before = (vectors * np.maximum(values, alpha)) @ vectors.T, feasible
        dual = dual + precision - feasible
        if max(np.abs(feasible - before).max(), np.abs(feasible - precision).max()) < 1e-7:
            return precision
    raise AssertionError("the reference did not converge")


def v(precision, target):
    return np.trace(precision @ target @ precision) - 2 * np.trace(precision)


def assert_optimal(fit, target, basis):
    precision, expected = fit.precision.toarray(), by_admm(target, basis, fit.alpha)
    assert np.linalg.eigvalsh(precision)[0] >= fit.alpha * (1 - 1e-9)
    assert v(precision, target) == pytest.approx(v(expected, target), rel=1e-5)
    np.testing.assert_allclose(precision, expected, atol=2e-3 * expected.max())


def blob(side, seed=0):
    return ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(side, side)), 2) > -0.1


@settings(max_examples=8)
@given(st.integers(0, 99), st.sampled_from([3, 5]), st.integers(1, 4), st.booleans())
def test_any_mask_reaches_the_optimum(seed, size, count, isotropic):
    mask = np.random.default_rng(seed).random((6, 8)) < 0.9
    covariance = gd.Exponential(2, anisotropy=1 if isotropic else 2, angle=30)
    fit = gd.approximate(covariance, mask=mask, size=size, categories=count)
    target, basis = dense_problem(covariance, mask, size, count, isotropic)
    assert fit.alpha == pytest.approx(np.linalg.eigvalsh(np.linalg.inv(target))[0] / 2)
    assert_optimal(fit, target, basis)


@pytest.mark.parametrize("alpha", [None, 0.3])
def test_a_binding_floor_reaches_the_optimum(alpha):
    mask, covariance = np.ones((7, 9), bool), gd.Matern(2, nugget=0.05)
    fit = gd.approximate(covariance, mask=mask, size=3, alpha=alpha)
    assert fit.unconstrained["least_eigenvalue"] < fit.alpha
    assert_optimal(fit, *dense_problem(covariance, mask, 3, 4, True))


@pytest.mark.parametrize("alpha", [1e-9, None, 0.5])
def test_a_graph_reaches_the_optimum(alpha):
    rng = np.random.default_rng(0)
    points, spread = 5 * rng.random((30, 2)), rng.uniform(0.7, 1.4, 30)
    distance = distance_matrix(points, points)
    target, graph = np.exp(-distance / 3) * np.outer(spread, spread), distance < 1.3
    basis = np.zeros((np.triu(graph).sum(), 30, 30))
    for k, (i, j) in enumerate(np.argwhere(np.triu(graph))):
        basis[k, i, j] = basis[k, j, i] = 1
    fit = gd.approximate(target, graph=np.tril(graph, -1), alpha=alpha)
    assert_optimal(fit, target, basis)
    assert fit.unconstrained or alpha != 0.5

    precision, inverse = fit.precision.toarray(), np.linalg.inv(target)
    c = [np.trace(r @ target @ r / np.diag(r)) / np.trace(r) for r in (precision, inverse)]
    kl = (np.vdot(target, precision) - 30 - np.linalg.slogdet(target @ precision)[1]) / 2
    assert fit.measures == pytest.approx({"c": c[0] - c[1], "zeta": c[0] / c[1] - 1, "kl": kl})


def test_a_markov_chain_is_recovered_on_its_path():
    lags = np.abs(np.subtract.outer(np.arange(20), np.arange(20)))
    fit = gd.approximate(0.8**lags, graph=lags == 1)
    np.testing.assert_allclose(fit.precision.toarray(), np.linalg.inv(0.8**lags), atol=1e-10)


@pytest.mark.parametrize(
    ("covariance", "size"),
    [(gd.Exponential(1), 3), (gd.Exponential(3), 3), (gd.Matern(2, anisotropy=2, angle=40), 5)],
    ids=repr,
)
def test_the_path_for_large_masks_agrees_with_the_exact_one(covariance, size, monkeypatch):
    mask = blob(24)
    monkeypatch.setattr("gmrfdask.approximation._measures._WINDOW_REACH", 7)
    exact = gd.approximate(covariance, mask=mask, size=size)
    for module in "_fits", "_masked":
        monkeypatch.setattr(f"gmrfdask.approximation.{module}.EXACT_CELLS", 0)
    large = gd.approximate(covariance, mask=mask, size=size)
    assert (exact.measures_exact, large.measures_exact) == (True, False)
    assert large.alpha == pytest.approx(exact.alpha, rel=0.01)
    assert np.linalg.eigvalsh(large.precision.toarray())[0] > 0.99 * large.alpha
    np.testing.assert_allclose(large.stencils, exact.stencils, atol=0.01 * exact.stencils.max())
    assert large.measures == pytest.approx(exact.measures, rel=0.2)


def test_deep_inside_a_large_mask_the_fit_is_the_toruss(monkeypatch):
    monkeypatch.setattr("gmrfdask.approximation._measures._SAMPLED_CELLS", 10)
    covariance = gd.Exponential(1)
    fit = gd.approximate(covariance, mask=np.ones((150, 150), bool), size=3, alpha=0.01)
    torus = gd.approximate(covariance, shape=(150, 150), size=3)
    np.testing.assert_allclose(fit.model.stencil, torus.model.stencil, atol=1e-3)
    assert fit.measures == pytest.approx(torus.measures, rel=0.15)
    np.testing.assert_allclose(
        fit.correlations.fitted[:9], torus.correlations.fitted[:9], atol=3e-3
    )


def test_units_do_not_matter():
    small, large = (
        gd.approximate(gd.Matern(2, variance=variance), mask=blob(12), size=3).stencils * variance
        for variance in (1e-8, 1e8)
    )
    np.testing.assert_allclose(small, large, atol=1e-3 * large.max())


def test_tiny_and_scattered_masks():
    scattered = np.zeros((40, 40), bool)
    scattered[::13, ::13] = True
    for mask, size in itertools.product([np.ones((1, 1), bool), scattered], (3, 9)):
        fit = gd.approximate(gd.Spherical(3, variance=4), mask=mask, size=size)
        np.testing.assert_allclose(fit.precision.toarray(), np.eye(mask.sum()) / 4)
        assert "predicts" in repr(fit)
