from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import gmrfdask as gd
from gmrfdask.fields.multiscale import _simulate
from tests.gapfill.field.dense import TWO_SCALES, covariance_by_lag


@pytest.mark.parametrize("power", [1, 2, 3])
def test_the_covariance_inverts_the_precision(power):
    scale = {"variance": 2, "scale": 9, "anisotropy": 3, "angle": -50, "corners": 0.6}
    model = gd.FieldModel([scale | {"power": power}], noise=0.3)
    dy, dx = np.mgrid[-40:41, -70:71]
    assert_allclose(model.covariance(dy, dx), covariance_by_lag(model)[dy, dx], atol=2e-4)


def test_simulated_fields_have_the_models_variogram_and_mean():
    model = replace(TWO_SCALES, mean=5.0, coefficients={"column": 0.1}, centres={"column": 63.5})
    fields = gd.simulate(model, shape=(128, 128), samples=24, seed=0)
    assert fields.attrs["covariance_error"] < 0.002
    x = fields.values - 5 - 0.1 * (np.arange(128) - 63.5)
    assert abs(x.mean()) < 0.4
    for dy, dx, slack in (0, 1, 0.02), (1, 0, 0.02), (2, 3, 0.04), (0, 20, 0.1):
        found = np.mean((x[:, dy:, dx:] - x[:, : 128 - dy, : 128 - dx]) ** 2) / 2
        assert found == pytest.approx(4.05 - model.covariance(dy, dx), rel=slack)


def test_a_seed_fixes_the_field_whatever_its_tiles(monkeypatch):
    whole = gd.simulate(TWO_SCALES, shape=(50, 70), samples=2, seed=4).values
    assert_array_equal(gd.simulate(TWO_SCALES, shape=(50, 70), seed=4, chunks=9)[0], whole[0])
    monkeypatch.setattr(_simulate, "_TILE", 32)
    assert_allclose(gd.simulate(TWO_SCALES, shape=(50, 70), samples=2, seed=4), whole, atol=1e-10)


def test_centring_keeps_a_long_scale_from_moving_whole_frames():
    model = gd.FieldModel([{"variance": 100, "scale": 60}], mean=15, shape=(40, 60))
    loose, held = (
        gd.simulate(each, samples=8, seed=0).values for each in (model, replace(model, centring=1))
    )
    assert loose.mean(axis=(1, 2)).std() > 4
    assert_allclose(held.mean(axis=(1, 2)), 15, atol=0.3)
    assert_allclose(np.diff(held), np.diff(loose), atol=1e-10)


@pytest.mark.parametrize(
    ("scales", "message"),
    [([], "must list"), ([3], "give a dict"), ([{"variance": 1, "scale": 0}], "scale is 0")],
)
def test_bad_scales_are_named(scales, message):
    with pytest.raises(gd.InputError, match=message):
        gd.FieldModel(scales)


def test_scales_are_given_in_km_where_the_cells_have_a_size():
    axes = {
        name: (name, step * np.arange(16), {"units": "km"}) for name, step in (("y", 2), ("x", 3))
    }
    values = gd.simulate(gd.FieldModel([{"variance": 1, "scale": 2}]), shape=(16, 16), seed=0)
    x = xr.DataArray(values.to_numpy().reshape(16, 16), axes, ("y", "x"))
    model = gd.fit_field(x, powers=[2], isotropic=True, plane=False, calibrate=False)
    np.testing.assert_allclose(model.scales_km, model.scales[0].scale * np.array([[3, 2]]))
    assert "longest (km)" in repr(model)
    assert gd.FieldModel(model.scales).scales_km is None
