import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import gmrfdask as gd
from tests.gapfill.reference import (
    MEMBRANE,
    ROOK,
    WIDE,
    dense_covariance,
    field,
    gappy,
    never,
    tiles,
)

MODEL = gd.GMRF(WIDE, 2.0, 0.5)


def left_out(x, model, torus=(192, 192)):
    precision = np.linalg.inv(dense_covariance(model, x.shape, torus))
    return (precision @ (x - model.mean).ravel() / np.diag(precision) ** 0.5).reshape(x.shape)


@pytest.mark.parametrize(("side", "chunks"), [(None, -1), (8, 5), (16, (1, 30))])
def test_equals_dense_leave_one_out_under_any_chunking(side, chunks):
    x = gappy((19, 18), 0)
    with tiles(side), dask.config.set(scheduler=never):
        lazy = gd.residuals(da.from_array(x, chunks), MODEL)
    assert_allclose(lazy[2:-2, 2:-2], left_out(x, MODEL)[2:-2, 2:-2], atol=1e-10)
    assert_allclose(lazy, gd.residuals(x, MODEL), atol=1e-12)


def test_wraps_around_the_torus_of_the_model():
    x, model = gappy((9, 11), 0), gd.GMRF(WIDE, 2.0, 0.5, torus=(9, 11))
    assert_allclose(gd.residuals(x, model), left_out(x, model, (9, 11)), atol=1e-10)


def test_beside_gaps_it_is_ordinary_kriging_from_the_square():
    x = gappy((4, 4), 0.3, seed=1)
    found, seen = gd.residuals(x, MODEL).values, np.flatnonzero(~np.isnan(x))
    covariance = dense_covariance(MODEL, x.shape)
    for cell in seen:
        rest = seen[seen != cell]
        system = np.pad(covariance[rest][:, rest], (0, 1), constant_values=1)
        system[-1, -1] = 0
        target = np.append(covariance[rest, cell], 1)
        weights = np.linalg.solve(system, target)
        error = x.flat[cell] - weights[:-1] @ x.flat[rest]
        variance = covariance[cell, cell] - weights @ target
        assert found.flat[cell] == pytest.approx(error / variance**0.5)
    assert_array_equal(np.isnan(found), np.isnan(x))


def test_is_standard_normal_among_gaps_and_far_from_the_mean():
    stencil = MEMBRANE * (1 - 1e-6)
    x = field(stencil, (192, 192)) + 300 + 0 * gappy((192, 192), 0.3)
    found = gd.residuals(x, gd.GMRF(stencil)).values
    assert np.nanstd(found) == pytest.approx(1, abs=0.02)
    assert np.nanmax(np.abs(found)) < 5


def test_a_lone_cell_has_no_residual():
    x = np.full((9, 9), np.nan)
    x[4, 4] = 1.0
    assert gd.residuals(x, MODEL).isnull().all()
    with pytest.raises(gd.InputError, match="No cell has a residual"):
        gd.find_outliers(x, MODEL)


@pytest.mark.parametrize("side", [None, 8])
def test_follows_the_models_transform_and_means(side):
    x, means = gappy((2, 12, 13), 0.05), gappy((12, 13), 0, seed=1)
    x -= np.nanmean(x, axis=(1, 2), keepdims=True)
    expected = gd.residuals(x, gd.GMRF(ROOK))
    own = gd.GMRF(ROOK, mean=xr.DataArray([1.0], dims="time"), transform="log")
    with tiles(side):
        assert_allclose(
            gd.residuals(np.exp(x + np.array([[[3]], [[-2]]])), own), expected, atol=1e-10
        )
        assert_allclose(gd.residuals(x + means, gd.GMRF(ROOK, mean=means)), expected, atol=1e-10)


@pytest.fixture
def spiked():
    values = np.stack([field(ROOK, (40, 48), seed) for seed in range(2)])
    values[1, 15, 16] += 60  # on the corner of a tile
    values[0, 0, 30] -= 20
    coords = {"time": pd.date_range("2020-01-01", periods=2), "x": 10.0 * np.arange(48)}
    return xr.DataArray(values, coords, ("time", "y", "x"))


@pytest.mark.parametrize("side", [None, 16])
@pytest.mark.filterwarnings("error")
def test_spikes_are_listed_without_their_neighbours(spiked, side):
    with tiles(side):
        found = gd.find_outliers(spiked.chunk(x=20), gd.GMRF(ROOK))
    assert found.cells[["sample", "row", "column"]].values.tolist() == [[1, 15, 16], [0, 0, 30]]
    worst, all_ = found.cells.iloc[0], gd.residuals(spiked, gd.GMRF(ROOK)).values
    assert (worst["time"], worst["x"]) == (pd.Timestamp("2020-01-02"), 160)
    assert worst["expected"] == pytest.approx((spiked.values[1, 14:17, 15:18] * ROOK).sum())
    assert (found.count, found.checked, found.histogram.sum()) == (2, all_.size, all_.size)
    assert found.beyond == (np.abs(all_) > 5).sum() > 2
    assert found.spread == pytest.approx((all_**2).mean() ** 0.5)


@pytest.mark.parametrize("threshold", [5, 500])
def test_outliers_are_limited_saved_and_drawn(spiked, tmp_path, threshold):
    found = gd.find_outliers(spiked, gd.GMRF(ROOK), threshold=threshold, max_listed=1)
    assert (len(found.cells), found.count) == ((1, 2) if threshold == 5 else (0, 0))
    found.save(tmp_path / "found.zarr")
    loaded = gd.load(tmp_path / "found.zarr")
    assert loaded.to_dict() == found.to_dict()
    assert "of 3,840 cells" in repr(loaded)
    assert len(loaded.plot().axes) == 3


def test_a_model_in_other_units_is_doubted(spiked):
    with pytest.warns(gd.GmrfWarning, match="does not describe these data"):
        assert gd.find_outliers(100 * spiked, gd.GMRF(ROOK)).warnings
