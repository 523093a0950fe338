"""Each correction's mathematics, against SciPy or dense algebra."""

import numpy as np
import pytest
from scipy import signal, special, stats

from gmrfdask.graphs.corrections import (
    _diagnosis,
    _imputation,
    _regression,
    _scores,
    _serial,
    _spread,
)
from gmrfdask.graphs.corrections._plan import Plan, Samples
from tests.graphs.tables import chain


def test_normal_scores_are_bloms_and_only_skewing_ties_are_broken():
    rng = np.random.default_rng(0)
    series = np.array(
        [rng.lognormal(size=400), rng.normal(size=400).round(), rng.poisson(0.05, 400)]
    )
    series[0, 7] = np.nan
    smooth, rounded, sparse = scores = _scores.normal_scores(series, np.arange(3), seed=0)
    ranks = stats.rankdata(series[0], nan_policy="omit")
    np.testing.assert_allclose(smooth, special.ndtri((ranks - 0.375) / 399.25))
    assert len(set(rounded)) == len(set(series[1]))
    assert len(set(sparse)) == 400
    assert sparse[series[2] == 0].max() < sparse[series[2] > 0].min()
    assert abs(stats.skew(sparse)) < 1 < stats.skew(series[2])
    np.testing.assert_array_equal(_scores.normal_scores(series[2:], [2], seed=0), scores[2:])
    assert abs(np.corrcoef(_scores.normal_scores(series[2:], [3], 0)[0], sparse)[0, 1]) < 0.7


def test_the_tests_of_shape_are_scipys():
    series = np.random.default_rng(0).standard_t(4, (5, 60))
    series -= series.mean(axis=1, keepdims=True)
    skewed, heavy = _diagnosis._shape_statistics(series)
    np.testing.assert_allclose(skewed, stats.skewtest(series, axis=1).statistic)
    expected = stats.kurtosistest(series, axis=1).statistic
    np.testing.assert_allclose(heavy[expected > 0.5], expected[expected > 0.5])


def test_innovations_are_the_shocks_of_each_series_own_autoregression():
    shocks = np.random.default_rng(0).standard_normal((2, 3000))
    filters = [1, -0.9, 0], [1, 0.5, 0.6]
    series = np.array([signal.lfilter([1], a, x) for a, x in zip(filters, shocks, strict=True)])
    series[0, 100::10] = np.nan
    found = _serial.innovations(series, 2)
    np.testing.assert_allclose(found[1, 2:], shocks[1, 2:], atol=0.15)
    np.testing.assert_array_equal(np.isnan(found), np.isnan(series))
    assert found[0, 101::10].std() == pytest.approx(1, abs=0.15)  # after a gap


@pytest.mark.parametrize("period", [12, 7.3, None])
def test_a_period_is_found_without_dates_and_not_in_red_noise(period):
    rng = np.random.default_rng(0)
    series = signal.lfilter([1], [1, -0.9], rng.standard_normal((40, 128)))
    if period:
        series += 3 * np.cos(2 * np.pi * (np.arange(128) / period + rng.random((40, 1))))
    series -= series.mean(axis=1, keepdims=True)
    assert _serial.common_period(series, 1e-4) == pytest.approx(period, abs=0.03)


def test_covariates_go_by_least_squares_and_take_their_degrees_of_freedom():
    rng = np.random.default_rng(0)
    terms, series = np.c_[np.ones(30), rng.normal(size=(30, 3)) * 1e6], rng.normal(size=(4, 30))
    basis = _regression.orthonormal(np.c_[terms, terms[:, 1]])
    left = series - (terms @ np.linalg.lstsq(terms, series.T)[0]).T
    shorter = _regression.without_span(series, basis)
    assert shorter.shape == (4, 27)
    np.testing.assert_allclose(shorter.sum(axis=1), 0, atol=1e-12)
    np.testing.assert_allclose(shorter @ shorter.T, left @ left.T, atol=1e-9)
    series[0, :5] = np.nan
    left = series[0, 5:] - terms[5:] @ np.linalg.lstsq(terms[5:], series[0, 5:])[0]
    np.testing.assert_allclose(_regression.residuals(series, basis)[0, 5:], left, atol=1e-8)


def test_a_common_factor_is_not_taken_for_a_samples_spread():
    rng = np.random.default_rng(0)
    series = rng.standard_normal((128, 400)) + 5 * rng.standard_normal(400)
    truth = np.exp(0.3 * rng.standard_normal(400))
    equal, unequal = (
        _spread.sample_spreads(lambda x=x: np.split(x.reshape(4, 32, 400), 2, axis=2))
        for x in (series, series * truth)
    )
    assert (equal.unequal, unequal.unequal) == (False, True)
    assert np.corrcoef(unequal.spreads, truth)[0, 1] > 0.95


def test_gaps_are_drawn_from_their_conditional_distribution():
    x, rng = chain(2000, 20, 0.95), np.random.default_rng(1)
    gaps = rng.random(x.shape) < 0.05
    values, every = np.where(gaps, 0, x), np.arange(20)
    candidates = _imputation.most_correlated(every, values)
    equations = _imputation.fit_equations(values, gaps, every, candidates, 20, rng)
    equations.fill(values, gaps, rng)
    deviation = np.sqrt((1 - 0.95**2) / (1 + 0.95**2))
    np.testing.assert_allclose(equations.deviation[1:-1], deviation, rtol=0.1)
    # A draw and the truth each differ from the conditional mean by that deviation.
    assert (values - x)[gaps].std() == pytest.approx(np.sqrt(2) * deviation, rel=0.15)


@pytest.mark.parametrize("shape", [(12, 300), (30, 3), (40, 60), (300, 8)])
@pytest.mark.parametrize("correlation", [0, 0.99])
def test_independent_gaussian_samples_need_nothing(shape, correlation):
    rows = np.arange(shape[0])
    for seed in range(25):
        x = chain(*shape, correlation, seed)
        series = (x - x.mean(axis=0)).T
        assert _diagnosis.make_plan(series, Samples(None, 30.4 * rows, rows), 0, False) == Plan()
