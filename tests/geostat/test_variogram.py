import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import gmrfdask as gd
from tests.geostat.reference import exact_frames

ESTIMATORS = ["matheron", "cressie-hawkins"]
quiet = pytest.mark.filterwarnings("ignore::gmrfdask.GmrfWarning")


def gappy(shape, missing=0.2, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal(shape).cumsum(axis=-1)
    return np.where(rng.random(shape) < missing, np.nan, x)


def every_pair(x):
    """Return the lags and the differences of all pairs of observed cells within a frame."""
    found = []
    for frame in x:
        rows, columns = np.nonzero(~np.isnan(frame))
        i, j = np.triu_indices(len(rows), 1)
        values = frame[rows, columns]
        found.append([rows[j] - rows[i], columns[j] - columns[i], values[j] - values[i]])
    return np.concatenate(found, axis=1)


@given(
    shape=st.tuples(st.integers(1, 3), st.integers(1, 14), st.integers(8, 14)),
    chunks=st.tuples(st.integers(1, 3), st.integers(2, 9), st.integers(3, 9)),
    max_lag=st.integers(2, 7),
    estimator=st.sampled_from(ESTIMATORS),
    missing=st.sampled_from([0, 0.3]),
)
def test_equals_a_loop_over_pairs_under_any_chunks(shape, chunks, max_lag, estimator, missing):
    x = gappy(shape, missing)
    with dask.config.set({"gmrfdask.block-cells": 60, "scheduler": "sync"}):
        found = gd.variogram(da.from_array(x, chunks), max_lag=max_lag, estimator=estimator).bins
    dy, dx, difference = every_pair(x)
    for lag in range(1, max_lag + 1):
        members = difference[np.rint(np.hypot(dy, dx)) == lag]
        n, ours = len(members), found.sel(lag=lag)
        assert ours.pairs == n
        if n == 0:
            assert np.isnan(ours.semivariance)
        elif estimator == "matheron":
            assert_allclose(ours.semivariance, np.mean(members**2) / 2, rtol=1e-10)
        else:
            expected = np.mean(np.abs(members) ** 0.5) ** 4 / (0.914 + 0.988 / n + 0.09 / n**2)
            assert_allclose(ours.semivariance, expected, rtol=1e-10)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("directions", [None, (0, 45, 100)])
def test_equals_gstools(estimator, directions):
    gstools = pytest.importorskip("gstools")
    x = gappy((18, 22))
    options = {"directions": directions, "tolerance": directions and 20}
    found = gd.variogram(x, max_lag=8, bin_width=1.7, estimator=estimator, **options).bins
    rows, columns = np.nonzero(~np.isnan(x))
    angles = np.radians(directions or 0)
    _, expected, pairs = gstools.vario_estimate(
        (columns, rows),
        x[rows, columns],
        1.7 * np.arange(0.5, 5),
        estimator=estimator.split("-")[0],
        direction=directions and np.column_stack([np.cos(angles), np.sin(angles)]),
        angles_tol=np.radians(20),
        return_counts=True,
    )
    assert_array_equal(found.pairs[..., :4], pairs)
    assert_allclose(found.semivariance[..., :4], expected, rtol=1e-10)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_large_mean_and_low_precision_change_nothing(estimator):
    x = np.rint(10 * gappy((2, 16, 16), missing=0))
    expected = gd.variogram(x, estimator=estimator).bins.semivariance
    for same in x + 1e6, (x + 1e6).astype("f4"), x.astype("i2"):
        assert_allclose(gd.variogram(same, estimator=estimator).bins.semivariance, expected, 1e-11)


def test_dry_and_missing_frames_among_wet_ones():
    x = gappy((3, 12, 12), missing=0)
    x[1], x[2] = 0, np.nan
    assert_allclose(gd.variogram(x).bins.semivariance, gd.variogram(x[0]).bins.semivariance / 2)


def test_a_wild_cell_barely_moves_the_robust_estimator():
    x = np.random.default_rng(0).standard_normal((60, 60))
    x[30, 30] = 300
    assert gd.variogram(x, max_lag=3).bins.semivariance.min() > 20
    robust = gd.variogram(x, max_lag=3, estimator="cressie-hawkins")
    assert_allclose(robust.bins.semivariance, 1, atol=0.1)


def test_oblong_cells_are_pointed_out():
    x = xr.DataArray(gappy((12, 12)), {"y": 2.0 * np.arange(12), "x": np.arange(12.0)})
    with pytest.warns(gd.GmrfWarning, match="measure 2 by 1"):
        gd.variogram(x)


@pytest.mark.parametrize(
    "truth",
    [
        gd.Exponential(3, variance=1e-8, nugget=2e-9),
        gd.PoweredExponential(2, 1.6, variance=1e8),
        gd.Matern(1.5, 1.7, nugget=0.1),
        gd.Matern(3, 0.25),
        gd.Spherical(5.5, nugget=0.3),
        gd.Circular(4.5),
        gd.RationalQuadratic(2, 0.7),
        gd.Wave(0.5, nugget=0.1),
        gd.Wave(1.7),
        gd.Exponential(4, anisotropy=2.5, angle=120, nugget=0.1),
    ],
    ids=repr,
)
def test_the_fit_returns_the_model_from_its_own_variogram(truth):
    variogram = gd.variogram(exact_frames(truth), max_lag=8)
    fit = variogram.fit(type(truth), isotropic=truth.anisotropy == 1)
    for name in fit.estimated:
        slack = 1e-4 * truth.variance * (name == "nugget")
        assert getattr(fit.covariance, name) == pytest.approx(getattr(truth, name), 1e-3, slack)


@quiet
@pytest.mark.parametrize("family", [gd.Exponential, gd.Spherical, gd.Circular])
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_the_fit_is_the_minimum_of_cressies_criterion(family, estimator):
    x = gd.simulate(gd.Spherical(4, nugget=0.2), shape=(20, 20), seed=1).to_numpy()
    variogram = gd.variogram(x, estimator=estimator, bin_width=0.1, max_lag=4)
    bins = variogram.bins.dropna("lag")
    distance, pairs, observed = (bins[k].to_numpy() for k in ("distance", "pairs", "semivariance"))

    def criterion(p):
        return (
            pairs @ (observed / (p[1] + p[2] - family(p[0], variance=p[1])(0, distance)) - 1) ** 2
        )

    bounds = [(0.1, 30), (1e-3, 10), (0, 10)]
    best = min(optimize.minimize(criterion, [s, 1, 0.1], bounds=bounds).fun for s in (2, 3.5, 6))
    fit = variogram.fit(family)
    found = fit.covariance
    assert criterion([found.scale, found.variance, found.nugget]) == pytest.approx(fit.loss)
    assert fit.loss <= best + 1e-6


def test_fixed_parameters_are_held():
    variogram = gd.variogram(exact_frames(gd.Matern(2, 1, nugget=0.25)))
    fit = variogram.fit("matern", fixed={"smoothness": 1, "nugget": 0.25, "variance": 1})
    assert fit.estimated == ("scale",)
    assert fit.covariance.scale == pytest.approx(2, rel=1e-5)
    assert variogram.fit("exponential", nugget=False).covariance.nugget == 0
    held = {"scale": 2, "smoothness": 1, "nugget": 0.25, "variance": 1}
    assert variogram.fit("matern", fixed=held).loss == pytest.approx(0, abs=1e-12)


def test_a_variogram_without_a_sill_warns():
    slope = np.add.outer(np.arange(20.0), np.arange(20.0)) + gappy((20, 20), missing=0)
    with pytest.warns(gd.GmrfWarning) as caught:
        fit = gd.variogram(slope).fit(gd.Exponential)
    assert fit.warnings == tuple(str(each.message) for each in caught)
    assert "scale ended at a limit" in fit.warnings[0]
    assert "not yet halfway" in fit.warnings[1]


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (np.full((8, 8), np.nan), {}, "All cells are missing"),
        (np.full((8, 8), 3.0), {}, "constant"),
        (np.where(np.eye(8), np.inf, 1), {}, "infinite"),
        (np.arange(5.0).reshape(5, 1, 1), {}, "No two observed cells"),
        (gappy((1, 9)), {"directions": [90]}, "Raise tolerance"),
        (gappy((8, 8)), {"directions": [0, 180]}, "different angles"),
        (gappy((8, 8)), {"directions": "north"}, "direction"),
        (gappy((8, 8)), {"tolerance": 10}, "give those too"),
        (gappy((8, 8)), {"max_lag": 10**6}, "from 1 to 512"),
        (gappy((8, 8)), {"estimator": "robust"}, "cressie-hawkins"),
    ],
)
def test_bad_input_is_named(x, options, message):
    with pytest.raises(gd.InputError, match=message):
        gd.variogram(x, **options)


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        ("gauss", {}, "not a covariance family"),
        (gd.Exponential(3), {}, "Give the class"),
        ("spherical", {"fixed": {"smoothness": 1}}, "no parameter 'smoothness'"),
        ("spherical", {"fixed": {"scale": -1}}, "scale is -1"),
        ("spherical", {"nugget": 0.1}, "True or False"),
        ("matern", {}, "4 parameters cannot be fitted to 3 classes"),
    ],
)
def test_bad_fits_are_named(family, options, message):
    with pytest.raises(gd.InputError, match=message):
        gd.variogram(gappy((8, 8)), max_lag=3).fit(family, **options)


def test_frames_that_are_each_constant_cannot_be_fitted():
    x = np.ones((3, 9, 9)) * np.array([0.1, 0.7, 5.3])[:, None, None]
    for fit in (lambda: gd.variogram(x).fit("exponential")), (lambda: gd.fit_covariance(x, "wave")):
        with pytest.raises(gd.InputError, match=r"[Ee]ach sample is constant"):
            fit()
