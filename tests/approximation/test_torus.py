import numpy as np
import pytest
from scipy import optimize

import gmrfdask as gd

PAPER = gd.Exponential(7 / 3)
SKEWED = gd.Exponential(1.2, variance=3, anisotropy=2, angle=30)
SHAPE = (9, 11)


def dense_target(covariance=SKEWED):
    y, x = np.indices(SHAPE).reshape(2, -1)
    return covariance((y[:, None] - y + 4) % 9 - 4, (x[:, None] - x + 5) % 11 - 5)


def test_table_1():
    with pytest.warns(gd.GmrfWarning, match="boundary of validity"):
        small = gd.approximate(PAPER, shape=(64, 64), size=3)
    assert small.unconstrained["zeta"] == pytest.approx(1.15e-2, abs=5e-5)
    assert small.unconstrained["least_eigenvalue"] < 0 < small.model.eigenvalue_range[0]
    assert small.measures["zeta"] == pytest.approx(1.580e-2, abs=5e-6)
    for size, published in (5, "2.32e-05"), (7, "7.22e-07"):
        fit = gd.approximate(PAPER, shape=(64, 64), size=size)
        assert (f"{fit.measures['zeta']:.2e}", fit.unconstrained) == (published, {})


@pytest.mark.parametrize("alpha", [None, 0.05, 0.5])
@pytest.mark.filterwarnings("ignore:The best predictor")
def test_cmls_equals_a_general_constrained_solver(alpha):
    fit = gd.approximate(PAPER, shape=(32, 32), size=3, alpha=alpha)
    lags, w = np.fft.fftfreq(32, 1 / 32), 2 * np.pi * np.fft.fftfreq(32)
    spectrum = np.fft.fft2(PAPER(lags[:, None], lags)).real.ravel()
    cy, cx = np.cos(np.meshgrid(w, w)).reshape(2, -1)
    waves, variance = np.column_stack([2 * (cy + cx), 4 * cy * cx]), 1 / np.mean(1 / spectrum)
    found = optimize.minimize(
        lambda t: np.mean((1 - waves @ t) ** 2 * spectrum),
        [0, 0],
        constraints=optimize.LinearConstraint(waves, ub=1 - (alpha * variance if alpha else 1e-6)),
        method="SLSQP",
        tol=1e-13,
    )
    np.testing.assert_allclose(fit.model.stencil[2, 1:], found.x, atol=1e-6)
    assert fit.model.conditional_variance == pytest.approx(variance)


@pytest.mark.parametrize("criterion", ["cmls", "kl", "correlation"])
def test_measures_equal_their_dense_definitions(criterion):
    fit = gd.approximate(SKEWED, shape=SHAPE, order=2, criterion=criterion)
    target, precision = dense_target(), fit.precision.toarray()
    inverse, product = np.linalg.inv(target), target @ precision
    gap = precision[0] / precision[0, 0] - inverse[0] / inverse[0, 0]
    expected = {
        "zeta": gap @ target @ gap * inverse[0, 0],
        "c": np.trace(precision @ product) / precision[0, 0] ** 2 / 99 - 1 / inverse[0, 0],
        "kl": (np.trace(product) - 99 - np.linalg.slogdet(product)[1]) / 2,
    }
    assert fit.measures == pytest.approx(expected)


def test_kl_matches_the_covariance_on_the_neighbourhood():
    precision = gd.approximate(SKEWED, shape=SHAPE, order=3, criterion="kl").precision.toarray()
    assert np.count_nonzero(precision[0]) == 13
    edges = precision != 0
    np.testing.assert_allclose(np.linalg.inv(precision)[edges], dense_target()[edges], atol=1e-7)


def test_matched_correlation_equals_a_simplex_search():
    fit = gd.approximate(PAPER, shape=(32, 32), size=3, criterion="correlation")
    lags, cos = np.fft.fftfreq(32, 1 / 32), np.cos(2 * np.pi * np.fft.fftfreq(32))
    distance = np.maximum(np.hypot(lags[:, None], lags), 1)

    def criterion(t):
        symbol = 1 - 2 * t[0] * (cos[:, None] + cos) - 4 * t[1] * cos[:, None] * cos
        fitted = np.fft.ifft2(1 / symbol).real
        errors = (fitted / fitted[0, 0] - PAPER(lags[:, None], lags)) ** 2
        return (errors * (1 + 7 / distance) / distance).sum() if symbol.min() > 0 else 1e9

    found = optimize.fmin(criterion, [0.2, 0.01], xtol=1e-9, ftol=1e-12, maxfun=2000, disp=False)
    np.testing.assert_allclose(fit.model.stencil[2, 1:], found, atol=1e-5)
    assert fit.model.covariance(0, 0) == pytest.approx(1)


@pytest.mark.parametrize("criterion", ["cmls", "kl", "correlation"])
def test_a_gmrf_is_its_own_approximation(criterion):
    truth = gd.GMRF([[0.1, 0.05, 0], [0.25, 0, 0.25], [0, 0.05, 0.1]], 2.0, 5.0, "sqrt")
    model = gd.approximate(truth, shape=(16, 20), size=3, criterion=criterion).model
    np.testing.assert_allclose(model.stencil, truth.stencil, atol=1e-7)
    assert model.conditional_variance == pytest.approx(2)
    assert (model.mean, model.transform) == (5, "sqrt")


@pytest.mark.parametrize("criterion", ["cmls", "kl", "correlation"])
def test_units_do_not_matter(criterion):
    small, large = (
        gd.approximate(gd.Matern(1.5, variance=variance), shape=(48, 48), criterion=criterion)
        for variance in (1e-8, 1e8)
    )
    np.testing.assert_allclose(small.model.stencil, large.model.stencil, atol=1e-5)


@pytest.mark.parametrize(("order", "neighbours"), [(1, 4), (2, 8), (3, 12), (4, 20), (13, 80)])
def test_orders_count_discs(order, neighbours):
    fit = gd.approximate(PAPER, shape=(32, 32), order=order, criterion="kl")
    assert np.count_nonzero(fit.model.stencil) == neighbours
