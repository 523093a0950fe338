import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gmrfdask as gd
from tests.gapfill.field.dense import (
    TWO_SCALES,
    covariance_matrix,
    drawn,
    ordinary_kriging,
    tiles,
    with_gaps,
)

MODELS = {
    "two scales": TWO_SCALES,
    "rough and noisy": gd.FieldModel([{"variance": 1, "scale": 10, "power": 1}], noise=1),
    "smooth": gd.FieldModel([{"variance": 9, "scale": 8, "power": 3}], noise=1e-4),
    "streaks": gd.FieldModel([{"variance": 1, "scale": 12, "anisotropy": 4, "angle": 60}]),
}


def uncertain(x, model, **options):
    return gd.fill_with_uncertainty(x, model, minimum=None, **options).compute()


@pytest.mark.parametrize("name", MODELS)
def test_equals_dense_kriging(name):
    model = MODELS[name]
    x = with_gaps(50 + drawn(model, (28, 33))[0])
    gap, (mean, covariance) = np.isnan(x), ordinary_kriging(x, covariance_matrix(model, x.shape))
    found, sd = uncertain(x, model), np.diag(covariance) ** 0.5
    assert np.abs((found.filled.values[gap] - mean) / sd).max() < 0.01
    assert_allclose(found.sd.values[gap], sd, rtol=0.05)
    assert_allclose(found.upper - found.filled, 1.959964 * found.sd, atol=1e-6)
    assert_array_equal(found.filled.values[~gap], x[~gap])


@pytest.mark.parametrize("shape", [(1, 40), (40, 1), (2, 2), (9, 70)])
def test_thin_frames_and_lone_observations_equal_dense_kriging(shape):
    x = np.full(shape, np.nan)
    x.flat[[0, x.size // 2]] = 1.0, -2.0
    mean, covariance = ordinary_kriging(x, covariance_matrix(TWO_SCALES, shape))
    found, gap = uncertain(x, TWO_SCALES), np.isnan(x)
    assert_allclose(found.filled.values[gap], mean, atol=0.005)
    assert_allclose(found.sd.values[gap], np.diag(covariance) ** 0.5, rtol=0.02)


def test_draws_have_the_conditional_covariance():
    x = with_gaps(drawn(TWO_SCALES, (10, 12))[0])
    gap, (mean, covariance) = (
        np.isnan(x),
        ordinary_kriging(x, covariance_matrix(TWO_SCALES, x.shape)),
    )
    draws = gd.draw_gaps(x, TWO_SCALES, draws=150, seed=1, minimum=None).values
    assert_array_equal(draws[:, ~gap], np.tile(x[~gap], (150, 1)))
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws[:, gap] - mean).T)
    assert white.var() == pytest.approx(1, abs=0.06)
    assert draws[:, gap].sum(axis=1).var() == pytest.approx(covariance.sum(), rel=0.3)
    assert_array_equal(gd.draw_gaps(x, TWO_SCALES, draws=2, seed=1, minimum=None), draws[:2])


def test_the_mean_has_its_plane_and_covariates_and_an_empty_sample_gets_just_that():
    height = np.random.default_rng(0).normal(size=(12, 14))
    slopes = {"row": 0.5, "column": -0.25, "height": 3.0}
    model = gd.FieldModel(TWO_SCALES.scales, 0.05, 7.0, coefficients=slopes, offset_variance=2.0)
    trend = 7 + 0.5 * np.arange(12)[:, None] - 0.25 * np.arange(14) + 3 * height
    anomalies = with_gaps(drawn(TWO_SCALES, (12, 14))[0])
    x = np.stack([trend + anomalies, np.full((12, 14), np.nan)])
    found = uncertain(x, model, covariates={"height": height})
    assert_allclose(found.filled[0], trend + uncertain(anomalies, TWO_SCALES).filled)
    assert_allclose(found.filled[1], trend)
    assert_allclose(found.sd[1] ** 2, 4.05 + 2.0)
    height[4, 5] = np.nan
    assert np.argwhere(
        uncertain(x[0], model, covariates={"height": height}).filled.isnull().values
    ).tolist() == [[4, 5]]
    with pytest.raises(gd.InputError, match="needs the covariate height"):
        gd.fill_gaps(x, model)
    with pytest.raises(gd.InputError, match="no covariate hight"):
        gd.fill_gaps(x, model, covariates={"hight": height})


def test_transform_domain_and_distance():
    logs = with_gaps(drawn(TWO_SCALES, (20, 24))[0])
    model, plain = gd.FieldModel(TWO_SCALES.scales, 0.05, 0, "log"), uncertain(logs, TWO_SCALES)
    found = uncertain(np.exp(logs), model, domain=np.indices(logs.shape)[1] < 20, max_distance=2)
    shown = found.filled.notnull().values
    assert not shown[8, 11]
    assert not shown[-1, -1]
    assert shown[4, 6:16].all()
    assert_allclose(np.log(found.lower.values[shown]), plain.lower.values[shown], atol=1e-4)
    assert_allclose(found.bias, found.filled * (1 - np.exp(found.sd**2 / 2)), atol=1e-6)


@pytest.fixture(scope="module")
def wide_hole():
    """A hole that is wider than a tile with its halo, and its fill from one solve."""
    x = drawn(TWO_SCALES, (60, 384))[0]
    x[:, 60:300] = x[20:50, 310:330] = np.nan
    return x, uncertain(x, TWO_SCALES)


def test_tiles_follow_one_solve_without_seams(wide_hole):
    (x, whole), gap = wide_hole, np.isnan(wide_hole[0])
    with tiles(64):
        tiled = uncertain(x, TWO_SCALES)
    off = ((tiled.filled - whole.filled) / whole.sd.where(gap)).values
    assert np.sqrt(np.nanmean(off**2)) < 0.05
    assert_allclose(tiled.sd, whole.sd, rtol=0.05)
    # What differs changes no faster where tiles meet than just beside that.
    steps = np.nanmax(
        np.abs(np.diff(off[20:50], axis=1, prepend=0)[:, [64, 128, 192, 256, 320]]), axis=0
    )
    assert steps.max() < 0.02


def test_tiles_do_not_depend_on_chunks_or_scheduler(wide_hole, local_client):
    x = wide_hole[0][:24, 20:160]
    with tiles(64):
        expected = uncertain(x, TWO_SCALES), gd.draw_gaps(x, TWO_SCALES, seed=3).values
        lazy = da.from_array(x, (13, 37))
        with local_client():
            assert uncertain(lazy, TWO_SCALES).equals(expected[0])
        assert_array_equal(gd.draw_gaps(lazy, TWO_SCALES, seed=3), expected[1])
    # A draw's texture is that of the same draw from one solve.
    whole = gd.draw_gaps(x, TWO_SCALES, seed=3).values
    assert np.std(np.diff(whole - expected[1])) < 0.05 * np.std(np.diff(whole))


def test_a_frame_beyond_the_limit_is_refused_at_once():
    with pytest.raises(gd.InputError, match="over the limit"):
        gd.fill_gaps(da.zeros((70_000, 70_000), chunks=35_000), TWO_SCALES)
