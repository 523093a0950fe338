from dataclasses import replace

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import gmrfdask as gd
from gmrfdask.clipped._areas import estimate_persistence
from tests.clipped.maps import class_maps


def known(classes, covariance, **options):
    """Return a fit that holds the true covariance."""
    return gd.fit_clipped(classes, type(covariance), fixed={"scale": covariance.scale}, **options)


def halves(shape):
    return np.indices(shape).sum(axis=0) % 2.0


def exact_error(covariance, seen, persistence=0.0):
    """The standard deviation of the share above zero among the cells ``seen``, by Sheppard."""
    t, y, x = np.nonzero(seen)
    rho = covariance(y[:, None] - y, x[:, None] - x) * persistence ** np.abs(t[:, None] - t)
    return np.sqrt(np.arcsin(rho).mean() / (2 * np.pi))


@pytest.mark.parametrize(("scale", "thinned"), [(1, False), (15, True)])
def test_standard_error_equals_the_formula_on_a_mask(scale, thinned):
    classes = halves((1, 36, 36))
    classes[:, :18, :20] = np.nan
    covariance = gd.Exponential(scale)
    fit = known(classes, covariance)
    result = gd.area_average(classes, fit, values=[0, 10], replicates=1200, seed=0)
    expected = 10 * exact_error(covariance, ~np.isnan(classes))
    assert (result.options["stride"] > 1) == thinned
    assert result.average["estimate"] == 5
    assert result.average["cells"] == 36 * 36 - 18 * 20
    assert float(result.average["standard_error"]) == pytest.approx(expected, rel=0.06)
    assert result.fractions["standard_error"].values == pytest.approx(expected / 10, rel=0.06)


@pytest.mark.parametrize("persistence", [0, 0.8, 1])
def test_means_over_time_follow_the_persistence(persistence):
    classes, covariance = halves((10, 6, 6)), gd.Exponential(2)
    fit = known(classes, covariance)
    result = gd.area_average(classes, fit, persistence=persistence, replicates=1000, seed=0)
    expected = exact_error(covariance, np.ones(classes.shape), persistence)
    assert float(result.average["standard_error"]) == pytest.approx(expected, rel=0.07)


def test_persistence_is_estimated_from_the_frames():
    rng, wetness = np.random.default_rng(0), [0.0]
    for _ in range(3000):
        wetness.append(0.7 * wetness[-1] + 0.3 * rng.standard_normal())
    wet = np.round(1000 * stats.norm.cdf(wetness))
    totals = np.column_stack([1000 - wet, wet])
    totals[::50] = 0
    assert estimate_persistence(totals)[0] == pytest.approx(0.7, abs=0.03)
    assert estimate_persistence(totals[:5]) is None
    slow = np.round(500 + 400 * np.sin(np.arange(3000) / 100))
    assert estimate_persistence(np.column_stack([1000 - slow, slow]))[0] > 0.999


def test_independent_cells_give_jeffreys_interval():
    classes = (np.arange(400).reshape(20, 20) < 12).astype(float)
    fit = known(classes, gd.Spherical(0.5))
    found = gd.area_average(classes, fit, replicates=2000, seed=0).average
    expected = stats.beta(12.5, 388.5).ppf([0.025, 0.975])
    assert [found["lower"], found["upper"]] == pytest.approx(expected, rel=0.07)


def test_intervals_cover():
    covariance, cuts, values = gd.Exponential(3), [0.5, 1.5], np.array([0, 1, 5])
    classes = class_maps(covariance, (16, 16), cuts, samples=800)
    fit = gd.fit_clipped(classes, gd.Exponential)
    found = gd.area_average(
        classes, fit, values=values, by="sample", replicates=600, seed=0
    ).average
    mean = np.diff(values) @ stats.norm.sf(cuts)
    assert 0.92 <= ((found["lower"] <= mean) & (mean <= found["upper"])).mean() <= 0.98


def test_an_uncertain_fit_changes_the_errors():
    classes = halves((12, 12))
    sure = replace(
        known(classes, gd.Exponential(1)),
        standard_errors={"scale": 0},
        search_covariance=np.zeros((1, 1)),
    )
    unsure = replace(sure, search_covariance=np.eye(1))
    errors = [
        gd.area_average(classes, f, replicates=400, seed=0).average["standard_error"]
        for f in (sure, unsure)
    ]
    assert errors[1] > 1.2 * errors[0]


@pytest.fixture(scope="module")
def archive():
    rain = np.maximum(gd.simulate(gd.Exponential(2), shape=(20, 25), samples=6, seed=0).values, 0)
    rain[1], rain[4] = 0, np.nan
    coords = {"time": pd.date_range("2020-01-29", periods=6), "y": -np.arange(20), "x": range(25)}
    rain = xr.DataArray(rain, coords)
    classes = gd.classify(rain, [0.1, 1])
    return rain, classes, gd.fit_clipped(classes, gd.Exponential, method="pairwise")


def test_boxes_and_groups_are_labelled_means(archive):
    rain, classes, fit = archive
    options = {"persistence": 0, "replicates": 20, "seed": 0}
    result = gd.area_average(classes, fit, by="month", box=10, **options)
    assert result.fractions["estimate"].dims == ("month", "y", "x", "class")
    corner = result.average["estimate"].sel(month=2)[1, 2]
    assert float(corner) == pytest.approx(np.nanmean(classes[3:, 10:, 20:]))
    whole = gd.area_average(classes, fit, values=rain, **options)
    assert float(whole.average["estimate"]) == pytest.approx(float(rain.mean()))


def test_dry_and_missing_frames_have_named_outcomes(archive):
    _, classes, fit = archive
    with pytest.warns(gd.GmrfWarning, match="1 of 6 regions have no observed cell"):
        found = gd.area_average(classes, fit, by="sample", replicates=100, seed=0).average
    dry, missing = found.isel(time=1), found.isel(time=4)
    assert dry["estimate"] == dry["standard_error"] == dry["lower"] == 0 < dry["upper"] < 0.1
    assert missing["cells"] == 0
    assert missing["estimate"].isnull()


def test_an_empty_margin_changes_nothing(archive):
    _, classes, fit = archive
    options = {"box": 10, "persistence": 0, "replicates": 20, "seed": 0}
    framed = np.pad(classes.values, ((0, 0), (10, 0), (10, 0)), constant_values=np.nan)
    with pytest.warns(gd.GmrfWarning, match="6 of 12 regions"):
        wide = gd.area_average(framed, fit, **options).average["upper"]
    np.testing.assert_array_equal(
        wide[1:, 1:], gd.area_average(classes, fit, **options).average["upper"]
    )


def test_few_frames_warn_that_they_are_taken_as_independent(archive):
    with pytest.warns(gd.GmrfWarning, match="taken as independent"):
        gd.area_average(archive[1], archive[2], replicates=20)


def test_one_seed_gives_one_answer(archive):
    _, classes, fit = archive
    options = {"box": 7, "persistence": 0.5, "replicates": 40, "seed": 3}
    plain = gd.area_average(classes.values, fit, **options)
    for chunks, workers in ((1, 9, 11), 1), ((4, 20, 5), 4):
        with dask.config.set({"gmrfdask.block-cells": 200, "num_workers": workers}):
            other = gd.area_average(da.from_array(classes.values, chunks), fit, **options)
        xr.testing.assert_identical(other.average, plain.average)


def test_look_alikes_have_the_fits_statistics(archive):
    _, classes, fit = archive
    images = gd.look_alikes(fit, samples=300, seed=0)
    again = gd.fit_clipped(images, gd.Exponential)
    np.testing.assert_allclose(
        again.co_occurrence["observed"], fit.co_occurrence["model"], atol=0.015
    )
    np.testing.assert_array_equal(gd.look_alikes(fit, samples=10, seed=0), images[:10])
    masked = gd.look_alikes(fit, like=classes, seed=0)
    xr.testing.assert_equal(masked.isnull(), classes.isnull())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"values": [1, 2]}, "3 classes"),
        ({"values": [1, 2, np.nan]}, "finite"),
        ({"values": np.ones((4, 4))}, "must be the classes'"),
        ({"values": np.full((6, 20, 25), np.nan)}, "mask both alike"),
        ({"by": "tile:4"}, "--box"),
        ({"persistence": 2}, "persistence"),
        ({"confidence": 95}, "confidence"),
        ({"replicates": 10**9}, "over the limit"),
    ],
)
def test_bad_options(archive, options, message):
    with pytest.raises(gd.InputError, match=message):
        gd.area_average(archive[1], archive[2], **options)
