import runpy
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import gmrfdask as gd
from gmrfdask.geostat._tiles import tile_weights
from tests.geostat.reference import dense, exact_frames

pytestmark = pytest.mark.filterwarnings("ignore::gmrfdask.GmrfWarning")


def draw(model, shape, samples=1, boundary="window", missing=0.0):
    x = gd.simulate(model, shape=shape, samples=samples, boundary=boundary, seed=0).to_numpy()
    return np.where(np.random.default_rng(0).random(x.shape) < missing, np.nan, x)


def estimates(fit):
    return np.array([getattr(fit.covariance, name) for name in fit.estimated])


def dense_slopes(fit, shape, torus=False):
    for name, value in zip(fit.estimated, estimates(fit), strict=True):
        ends = [fit.covariance.replace(**{name: value + step}) for step in (0, 1e-7)]
        yield (dense(ends[1], shape, torus) - dense(ends[0], shape, torus)) / 1e-7


@pytest.mark.parametrize("shape", [(9, 11), (10, 8)])
def test_the_torus_fit_maximises_the_dense_likelihood_and_has_its_information(shape):
    x = draw(gd.Exponential(1.5, nugget=0.3), shape, 5, "torus") + 2
    fit = gd.fit_covariance(x, gd.Exponential, boundary="torus", mean=2)

    def loss(p):
        matrix = dense(gd.Exponential(p[0], variance=p[1], nugget=p[2]), shape, torus=True)
        law = stats.Covariance.from_cholesky(np.linalg.cholesky(matrix))
        return -stats.multivariate_normal(cov=law).logpdf(x.reshape(5, -1) - 2).sum()

    best = optimize.minimize(loss, [1.5, 1, 0.3], bounds=[(0.5, 2.5), (0.1, 3), (0, 2)])
    assert fit.loss == pytest.approx(loss(estimates(fit)), rel=1e-12)
    assert_allclose(estimates(fit), best.x, rtol=2e-3)
    inverse = np.linalg.inv(dense(fit.covariance, shape, torus=True))
    products = [inverse @ slope for slope in dense_slopes(fit, shape, torus=True)]
    fisher = np.array([[5 * np.trace(a @ b) / 2 for a in products] for b in products])
    assert_allclose(fit.information, fisher, rtol=1e-5)
    assert_allclose(
        list(fit.standard_errors.values()), np.linalg.inv(fisher).diagonal() ** 0.5, 1e-4
    )


def test_the_best_of_a_spherical_likelihoods_several_maxima_is_found():
    lags = np.minimum(np.arange(16), 16 - np.arange(16))
    scales = np.arange(1.5, 12, 0.02)
    spectra = np.array([np.fft.fft2(gd.Spherical(s)(lags[:, None], lags)).real for s in scales])
    spectra = spectra[(spectra > 0).all(axis=(1, 2))]
    known = {"mean": 0, "nugget": False, "fixed": {"variance": 1}}
    frames = gd.simulate(gd.Spherical(5), shape=(16, 16), samples=600, boundary="torus", seed=1)
    # The last two have their best maximum beyond 6, and a rival near 4.5.
    for x in frames.to_numpy()[[0, 1, 2, 476, 542]]:
        power = np.abs(np.fft.fft2(x)) ** 2 / x.size
        losses = (np.log(2 * np.pi * spectra) + power / spectra).sum(axis=(1, 2)) / 2
        fit = gd.fit_covariance(x, gd.Spherical, boundary="torus", **known)
        assert fit.loss <= losses.min() + 1e-6


@pytest.mark.parametrize(("mean", "lost"), [("global", 1), ("sample", 4)])
def test_an_unknown_mean_costs_its_degrees_of_freedom(mean, lost):
    x = np.random.default_rng(0).standard_normal((4, 6, 6)) + 1e6
    white = {"fixed": {"scale": 0.5}, "nugget": False}
    fit = gd.fit_covariance(x, "spherical", boundary="torus", mean=mean, **white)
    residuals = x - (x.mean() if mean == "global" else x.mean(axis=(1, 2), keepdims=True))
    assert fit.covariance.variance == pytest.approx((residuals**2).sum() / (x.size - lost), 1e-5)


@pytest.mark.parametrize("increments", [False, True])
@pytest.mark.parametrize(
    "truth",
    [
        gd.Matern(2, 1.3, nugget=0.05, anisotropy=2, angle=30),
        gd.Spherical(6.5, variance=1e6),
        gd.PoweredExponential(3, 1.5, variance=1e-6),
        gd.Circular(4.5, nugget=0.1),
        gd.RationalQuadratic(2, 0.7),
        gd.Wave(0.8, nugget=0.2),
    ],
    ids=lambda truth: type(truth).__name__,
)
def test_edges_gaps_and_tiles_bias_nothing(truth, increments):
    x = exact_frames(truth, (10, 15))
    x[:, np.random.default_rng(0).random((10, 15)) < 0.2] = np.nan
    options = {"isotropic": truth.anisotropy == 1, "increments": increments}
    fit = gd.fit_covariance(x, type(truth), mean=0, tile=10, **options)
    expected = [getattr(truth, name) for name in fit.estimated]
    slack = [1e-4 * truth.variance * (name == "nugget") for name in fit.estimated]
    assert (np.abs(estimates(fit) - expected) <= 1e-3 * np.array(expected) + slack).all()


@pytest.mark.parametrize("increments", [False, True])
def test_model_errors_equal_the_dense_sandwich(increments):
    shape, cells = (12, 13), 156
    x = draw(gd.Exponential(2, nugget=0.3), shape, 3, missing=0.15)
    fit = gd.fit_covariance(x, gd.Exponential, mean=0, increments=increments)
    unit = np.eye(cells).reshape(cells, *shape)
    filtered = [unit, np.diff(unit, axis=1, append=0), np.diff(unit, axis=2, append=0)]
    # For each frame and filter, the matrix from a frame's cells to its Fourier ordinates.
    maps = np.array([np.fft.fft2(filtered * tile_weights(~np.isnan(f))[:, None]) for f in x])
    maps = (maps[:, 1:] if increments else maps[:, :1]).reshape(3, -1, cells, cells)

    def expectation(matrix):
        return (maps.conj() * (matrix @ maps)).real.sum(axis=(0, 1, 2))

    covariance = dense(fit.covariance, shape)
    expected = expectation(covariance)
    slopes = np.array([expectation(slope) for slope in dense_slopes(fit, shape)]) / expected
    variances = []
    for influence in np.linalg.solve(slopes @ slopes.T, slopes) / expected:
        forms = ((maps * influence) @ maps.conj().swapaxes(2, 3)).real.sum(axis=1) @ covariance
        variances.append(2 * (forms * forms.swapaxes(1, 2)).sum())
    assert_allclose(list(fit.model_errors.values()), np.sqrt(variances), rtol=0.1)


def test_folds_agree_with_the_model_until_samples_repeat():
    x = draw(gd.Exponential(2), (16, 16), 64, missing=0.1)
    fit = gd.fit_covariance(x, gd.Exponential, nugget=False)
    assert 0.6 < fit.fold_errors["scale"] / fit.model_errors["scale"] < 1.5
    # Nine copies of each frame hold no more information, though the model thinks they do.
    stale = gd.fit_covariance(x.repeat(9, axis=0), gd.Exponential, nugget=False)
    assert stale.model_errors["scale"] == pytest.approx(fit.model_errors["scale"] / 3, rel=0.2)
    assert stale.standard_errors["scale"] == pytest.approx(fit.fold_errors["scale"], rel=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"increments": False, "tile": 12},
        {"increments": True, "tile": 12},
        {"boundary": "torus"},
    ],
)
def test_chunks_and_a_large_mean_change_nothing(options):
    torus = "boundary" in options
    x = draw(gd.Exponential(2), (33, 29), 7, "torus", missing=0 if torus else 0.1)
    expected = gd.fit_covariance(x, gd.Exponential, nugget=False, **options)
    with dask.config.set({"gmrfdask.block-cells": 500}):
        lazy = da.from_array(x + 1e6, (2, 16, 9))
        found = gd.fit_covariance(lazy, gd.Exponential, nugget=False, **options)
    assert_allclose(estimates(found), estimates(expected), rtol=1e-7)
    assert found.model_errors == pytest.approx(expected.model_errors, rel=1e-6)
    assert found.fold_errors == pytest.approx(expected.fold_errors, rel=1e-6)
    assert len(found.fold_errors) == 2


@pytest.mark.parametrize(
    ("truth", "missing", "basis"),
    [
        (gd.Exponential(3), 0, "increments"),
        (gd.Matern(3, 1.5), 0.3, "increments"),
        (gd.Matern(3, 0.1), 0.2, "values"),
        (gd.Exponential(3), 0.92, "values"),
    ],
)
def test_the_default_takes_the_more_precise_basis(truth, missing, basis):
    x = draw(truth, (48, 48), 4, missing=missing)
    fixed = {"smoothness": truth.smoothness} if isinstance(truth, gd.Matern) else None
    fit = gd.fit_covariance(x, type(truth), fixed=fixed, nugget=False)
    assert fit.method == f"debiased Whittle on {basis}"
    assert abs(fit.covariance.scale - 3) < 3 * fit.standard_errors["scale"]


def test_what_the_data_cannot_tell_has_an_infinite_error():
    white = np.random.default_rng(0).standard_normal((20, 20))
    with pytest.warns(gd.GmrfWarning, match="do not identify the variance and nugget"):
        fit = gd.fit_covariance(white, gd.Spherical, fixed={"scale": 0.5})
    assert fit.standard_errors == {"variance": np.inf, "nugget": np.inf}


def test_the_wrong_family_warns():
    x = draw(gd.Matern(1.5, 3), (40, 40), 4)
    with pytest.warns(gd.GmrfWarning, match="Exponential fits poorly"):
        gd.fit_covariance(x, gd.Exponential)


def test_a_torus_beyond_the_limit_is_fitted_in_tiles(monkeypatch):
    monkeypatch.setattr("gmrfdask.geostat._fit._LARGEST_TORUS", 100)
    x = draw(gd.Exponential(2), (24, 24), boundary="torus")
    with pytest.warns(gd.GmrfWarning, match="fitted as a window"):
        fit = gd.fit_covariance(x, gd.Exponential, boundary="torus")
    assert fit.covariance == gd.fit_covariance(x, gd.Exponential).covariance


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (np.arange(10.0).reshape(2, 5), {}, "too small"),
        (np.full((8, 8), np.nan), {}, "All cells are missing"),
        (np.zeros((3, 8, 8)), {}, "dry"),
        (np.where(np.eye(8), np.inf, 1), {}, "infinite"),
        (np.where(np.eye(5), np.arange(5), np.nan), {}, "too few"),
        (np.where(np.eye(8), np.nan, np.arange(8)), {"boundary": "torus"}, "boundary='window'"),
        (np.eye(8), {"mean": "pixel"}, "'global', 'sample'"),
        (np.eye(8), {"mean": "sample", "increments": False}, "needs increments"),
        (np.eye(8), {"tile": 10**5}, "from 4 to 512"),
        (
            np.eye(8),
            {"boundary": "torus", "fixed": {"scale": 50, "nugget": 0}},
            "positive definite",
        ),
    ],
)
def test_bad_input_is_named(x, options, message):
    with pytest.raises(gd.InputError, match=message):
        gd.fit_covariance(x, gd.Exponential, **options)


def test_the_study_runs_and_its_bound_is_the_fits_information(tmp_path):
    study = runpy.run_path(str(Path(__file__).parents[2] / "pipelines/studies/fisher_bound.py"))
    sizes = ["--runs", "30", "--sides", "32", "--window-runs", "2", "--window-side", "24"]
    with dask.config.set(scheduler="sync"):
        study["main"]([*sizes, "--out", str(tmp_path)])
    assert 0.5 < pd.read_csv(tmp_path / "torus.csv").ratio[0] < 2
    assert len(pd.read_csv(tmp_path / "window.csv")) == 4
    x = exact_frames(gd.Spherical(5), (12, 12), torus=True)
    known = {"mean": 0, "nugget": False, "fixed": {"variance": 1}}
    fit = gd.fit_covariance(x, gd.Spherical, boundary="torus", **known)
    assert len(x) / fit.information.item() == pytest.approx(study["fisher_bound"](12), rel=1e-3)
