"""Simulating and filling from fits that describe only the dependence."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gmrfdask as gd
from tests.gapfill.reference import ROOK, field

FITS = {
    "window": lambda x: gd.fit_covariance(x, gd.Exponential, nugget=False, transform="log"),
    "torus": lambda x: gd.fit_covariance(
        x, gd.Exponential, nugget=False, transform="log", boundary="torus"
    ),
    "variogram": lambda x: gd.variogram(x, max_lag=8, transform="log").fit(gd.Exponential),
}


@pytest.mark.filterwarnings("ignore::gmrfdask.GmrfWarning")
@pytest.mark.parametrize("method", FITS)
def test_a_covariance_fit_is_simulated_in_the_datas_units(method):
    logs = 5 + gd.simulate(gd.Exponential(2), shape=(32, 32), samples=3, seed=0).values
    fit = FITS[method](np.exp(logs))
    assert fit.mean == pytest.approx(logs.mean())
    assert fit.data_variance == pytest.approx(logs.var(), rel=0.05)
    plain, fields = (gd.simulate(each, shape=(8, 8), seed=1) for each in (fit.covariance, fit))
    assert_allclose(np.log(fields), plain + logs.mean())


def test_a_stencil_that_misses_the_datas_variance_says_so():
    x = field(ROOK, (48, 48))
    model = gd.fit_gmrf(x, 1)
    assert model.data_variance == pytest.approx(x.var())
    assert "warnings" not in gd.simulate(model, shape=(8, 8)).attrs
    far = gd.GMRF(model.stencil, model.conditional_variance, data_variance=139)
    with pytest.warns(gd.GmrfWarning, match=r"fitted on is 139.*fit_field"):
        gd.simulate(far, shape=(8, 8))


def test_an_approximation_fills_about_the_datas_mean():
    found = gd.approximate(gd.Exponential(1), shape=(16, 16), size=3)
    x = 280 + field(ROOK, (20, 20))
    x[4:16, 4:16] = np.nan
    known = gd.GMRF(found.model.stencil, found.model.conditional_variance, np.nanmean(x))
    for model in found, found.model:
        assert_allclose(gd.fill_gaps(x, model), gd.fill_gaps(x, known))


def test_rough_coasts_are_not_blamed_on_the_model():
    x = field(ROOK, (40, 40))
    x[:, 0] += 30 * np.random.default_rng(0).normal(size=40)
    x[:, 1] = np.nan
    with pytest.warns(gd.GmrfWarning, match="away from gaps and edges: the model fits"):
        gd.find_outliers(x, gd.GMRF(ROOK))
    with pytest.warns(gd.GmrfWarning, match="leave out --model"):
        gd.find_outliers(9 * x, gd.GMRF(ROOK))
