import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import gmrfdask as gd


def test_classify_keeps_coordinates_and_missing_cells():
    rain = xr.DataArray(
        [[0, 0.1, 0.99], [1, np.nan, 70]], {"lat": [5, 4], "lon": [1, 2, 3]}, attrs={"units": "mm"}
    )
    classes = gd.classify(rain, [0.1, 1, 5])
    np.testing.assert_array_equal(classes, [[0, 1, 1], [2, np.nan, 3]])
    assert classes["lat"].values.tolist() == [5, 4]
    assert "units" not in classes.attrs


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_packed_value_on_an_edge_is_above_it(dtype):
    packed = np.arange(1, 32)[None]
    rain = (packed * np.float32(0.01)).astype(dtype)
    np.testing.assert_array_equal(gd.classify(rain, packed[0] / 100), packed)


def test_clipping_is_exact_and_takes_thresholds_for_each_sample():
    field = np.random.default_rng(0).standard_normal((5, 6, 7)).astype("float32")
    cuts = np.sort(field[:, 0, :2].astype(float) + np.array([1e-12, 0]), axis=1)
    cuts[1], cuts[2] = np.inf, np.nan
    expected = np.array(
        [np.digitize(f.astype(float), c) for f, c in zip(field, cuts, strict=True)], float
    )
    expected[2] = np.nan
    np.testing.assert_array_equal(gd.clip_field(da.from_array(field, (2, 4, 3)), cuts), expected)


def test_thresholds_are_quantiles_of_the_observed_fractions():
    classes = np.repeat([0, 1, 2, np.nan], [9990, 9, 1, 500]).reshape(100, 105)
    expected = stats.norm.ppf([0.999, 0.9999])
    np.testing.assert_allclose(gd.estimate_thresholds(classes), expected)
    np.testing.assert_allclose(gd.estimate_thresholds(da.from_array(classes, 17)), expected)


def test_dry_and_missing_frames_are_named():
    classes = np.array([[[0, 1], [1, 2]], [[0, 0], [0, 0]], [[np.nan] * 2] * 2])
    with pytest.warns(gd.GmrfWarning) as caught:
        thresholds = gd.estimate_thresholds(classes, by="sample")
    np.testing.assert_allclose(
        thresholds, [stats.norm.ppf([0.25, 0.75]), [np.inf] * 2, [np.nan] * 2]
    )
    assert "1 of 3 frames are all missing, the first at position 2" in str(caught[0].message)
    assert "1 of 3 frames are of one class (dry), the first at position 1" in str(caught[1].message)


def test_a_top_class_that_never_occurs_is_kept():
    with pytest.warns(gd.GmrfWarning, match="Class 2 never occurs"):
        thresholds = gd.estimate_thresholds(gd.classify(np.eye(2), [0.5, 9]))
    assert thresholds.values.tolist() == [0, np.inf]


@pytest.mark.parametrize("edges", [[], [1, 1], [2, 1], [np.nan], [np.inf], "a", [[1]], range(40)])
def test_bad_edges(edges):
    with pytest.raises(gd.InputError, match="edges"):
        gd.classify(np.eye(3), edges)


def test_an_infinite_cell_is_not_heavy_rain():
    with pytest.raises(gd.InputError, match="infinite"):
        gd.classify(np.array([[0, np.inf]]), [1]).compute()


def test_a_sentinel_is_not_silently_a_class():
    rain = np.random.default_rng(0).exponential(size=(20, 20))
    rain[:8] = -9999
    with pytest.warns(gd.GmrfWarning, match="-9999.*--nodata"):
        gd.classify(rain, [1]).compute()
