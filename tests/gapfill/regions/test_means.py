"""Means of regions: exact where observed, and against dense kriging where not."""

import gc
import warnings

import dask
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import gmrfdask as gd
from gmrfdask.gapfill.regions import _draws, _tables
from tests.lattice.geography import grids

RNG = np.random.default_rng(0)
LABELS = np.kron([[3, 7], [0, 10**12]], np.ones((6, 8), int))
ROOK = gd.GMRF([[0, 0.24, 0], [0.24, 0, 0.24], [0, 0.24, 0]])
FIELD = gd.FieldModel([{"variance": 4, "scale": 3}], noise=0.1)


def archive(samples=6, missing=0.0, step="12h"):
    values = np.random.default_rng(1).normal(size=(samples, 12, 16))
    values[np.random.default_rng(2).random(values.shape) < missing] = np.nan
    times = pd.date_range("2020-01-31", periods=samples, freq=step)
    return xr.DataArray(values, {"time": times}, ("time", "y", "x"), "R", {"units": "mm"})


def by_label(values):
    return np.stack([values[..., k == LABELS].mean(axis=-1) for k in (3, 7, 10**12)], axis=-1)


def test_observed_regions_are_exact_and_need_no_model():
    x = archive()
    x[:, 6:, :8] = np.nan  # in no region
    found = gd.region_means(x, LABELS)
    means = found.means
    assert means["estimate"].dims == ("time", "region")
    assert means["region"].values.tolist() == [3, 7, 10**12]
    assert_allclose(means["estimate"], by_label(x.values))
    assert_array_equal(means["lower"], means["estimate"])
    assert_array_equal(means["upper"], means["estimate"])
    assert (means["observed"] == 1).all()
    assert (found.model, means["estimate"].units) == (None, "mm")


def test_cells_count_by_their_area_and_their_share_in_overlapping_polygons():
    lat, lon = np.arange(5, 80, 10.0), np.arange(0, 360, 10.0)
    x = grids.lonlat(lat, lon, values=RNG.random((8, 36)))
    shapes = {"wide": shapely.box(-10, 10, 15, 70), "narrow": shapely.box(-5, 60, 5, 80)}
    means = gd.region_means(x, shapes).means
    weights = np.outer(np.cos(np.radians(lat[1:7])), [0.5, 1, 1])
    wide = np.average(x[0, 1:7, [-1, 0, 1]], weights=weights)
    narrow = np.average(x[0, 6:, 0], weights=np.cos(np.radians(lat[6:])))
    assert_allclose(means["estimate"].sel(region=["wide", "narrow"]), [[wide, narrow]])
    zone = np.sin(np.radians(70)) - np.sin(np.radians(10))
    assert means["area"][0] == pytest.approx(6371.0088**2 * np.radians(25) * zone)


@pytest.mark.filterwarnings("ignore:.*never observed")
def test_the_interval_is_that_of_dense_kriging():
    x = archive(1)[0].drop_vars("time")
    x[2:9, 3:12] = np.nan
    means = gd.region_means(x, LABELS, FIELD, draws=400, confidence=0.8).means.squeeze()
    rows, columns = np.indices(x.shape).reshape(2, -1)
    # The offset is free, as in ordinary kriging.
    full = FIELD.covariance(rows[:, None] - rows, columns[:, None] - columns) + 1e6
    seen, weights = x.notnull().values.ravel(), by_label(np.eye(192).reshape(-1, 12, 16))
    gain = np.linalg.solve(full[np.ix_(seen, seen)], full[seen])
    centre = x.values.ravel()[seen] @ gain @ weights
    sd = np.sqrt(np.diag(weights.T @ (full - full[:, seen] @ gain) @ weights))
    assert_allclose((means["estimate"] - centre) / sd, 0, atol=0.02)
    assert_allclose((means["upper"] - centre) / sd, 1.2816, atol=0.25)
    assert_allclose((means["lower"] - centre) / sd, -1.2816, atol=0.25)
    assert_allclose(means["observed"], by_label(seen.reshape(12, 16)))


@pytest.mark.filterwarnings("ignore:A GMRF draws")
@pytest.mark.parametrize("period", [None, "day", "month"])
def test_periods_average_the_same_draws_under_any_chunking(period):
    x = archive(missing=0.2)
    x[[0, 1, 4]] = x[[0, 1, 4]].fillna(0)
    with warnings.catch_warnings(action="ignore"), dask.config.set({"gmrfdask.block-cells": 100}):
        chunked = x.chunk(time=2, y=5, x=7)
        means = gd.region_means(chunked, LABELS, ROOK, 5, period=period, draws=39).means
    drawn = by_label(gd.draw_gaps(x, ROOK, draws=39, seed=5, domain=LABELS).values)
    filled = by_label(gd.fill_gaps(x, ROOK, domain=LABELS).values)
    groups = {None: np.arange(6), "day": [0, 0, 1, 1, 2, 2], "month": [0, 0, 1, 1, 1, 1]}[period]
    average = np.eye(max(groups) + 1)[groups].T / np.bincount(groups)[:, None]
    assert_allclose(means["estimate"], average @ filled, atol=1e-12)
    assert_allclose(means["lower"], (average @ drawn).min(axis=0), atol=1e-12)
    assert_allclose(means["upper"], (average @ drawn).max(axis=0), atol=1e-12)
    assert means["time"][-1] == np.datetime64(
        {None: "2020-02-02T12", "day": "2020-02-02"}.get(period, "2020-02")
    )


def test_workers_give_the_means_of_threads(local_client):
    x, shape = grids.radar((12, 16), values=archive(3, 0.1).values), shapely.box(4, 52, 4.5, 53)
    with warnings.catch_warnings(action="ignore"):
        expected = gd.region_means(x, shape, ROOK, draws=39).means
        with local_client():
            found = gd.region_means(x.chunk(time=1, x=9), shape, ROOK, draws=39).means
    xr.testing.assert_allclose(found, expected)
    assert (found["upper"] > found["lower"]).all()


def test_stretches_of_a_long_archive_have_draws_of_their_own(monkeypatch):
    monkeypatch.setattr(_draws, "_STRETCH", 2)
    monkeypatch.setattr(_draws, "_CONTEXT", 1)
    x = archive(1, missing=0.3).values.repeat(6, axis=0)
    with pytest.warns(gd.GmrfWarning, match="never observed"):
        means = gd.region_means(x, LABELS, ROOK, draws=39).means
    assert_allclose(means["estimate"], by_label(gd.fill_gaps(x, ROOK).values))
    assert len(np.unique(means["upper"][:, 0])) == 6


@pytest.mark.filterwarnings("ignore:A GMRF draws")
@pytest.mark.parametrize("period", [None, "day"])
def test_many_means_are_made_in_batches_and_kept_on_disk(tmp_path, monkeypatch, period):
    x = archive()[[0, 3, 2, 1, 4, 5]]
    x[[1, 5], 2:5, 2:5] = np.nan
    expected = gd.region_means(x, LABELS, ROOK, period=period, draws=39)
    monkeypatch.setattr(_tables, "_MEANS_AT_ONCE", 3 if period else 12)
    monkeypatch.setattr(_tables, "_MEANS_IN_MEMORY", 5)
    (scratch := tmp_path / "scratch").mkdir()
    with dask.config.set({"temporary-directory": str(scratch)}):
        found = gd.region_means(x, LABELS, ROOK, period=period, draws=39)
    assert repr(found) == repr(expected)
    found.save(tmp_path / "means.zarr")
    xr.testing.assert_allclose(gd.load(tmp_path / "means.zarr").means, expected.means)
    upper = found.means["upper"]
    del found
    gc.collect()
    assert any(scratch.iterdir())
    assert_allclose(upper, expected.means["upper"])
    del upper
    gc.collect()
    assert not any(scratch.iterdir())


def test_a_region_that_probably_stayed_dry_has_an_upper_end_for_if_it_did_not():
    totals = np.zeros((41, 3))
    totals[0], totals[1:5, 1], totals[1:, 2] = [0.1, 2, 5], 20, 5
    # Wet totals have means of 0.1 / 0.025 and 2 / 0.1, and a twentieth lie beyond 3 times that.
    found = _draws._if_wet(totals - 32, np.full(3, -32.0), 0.05)
    assert_allclose(found + 32, [4 * np.log(20), 20 * np.log(20), -np.inf])


def test_under_a_transform_the_estimate_is_a_mean_not_a_median():
    x, model = np.exp(archive(2, missing=0.3)), gd.GMRF(ROOK.stencil, transform="log")
    with warnings.catch_warnings(action="ignore"):
        estimate = gd.region_means(x, LABELS, model, draws=400).means["estimate"]
    layers = gd.fill_with_uncertainty(x, model)
    assert_allclose(estimate, by_label((layers["filled"] - layers["bias"]).values), rtol=0.04)


def test_cells_that_are_never_observed():
    x = archive(2)
    x[:, :3] = np.nan
    whole = gd.region_means(x)
    assert_allclose(whole.means["estimate"][:, 0], x.mean(["y", "x"]))
    assert whole.means["inside"].item() == pytest.approx(0.75)
    assert "only those observed" in repr(whole)
    with pytest.warns(gd.GmrfWarning, match=r"2 regions \(3, 7\): up to 50% .* --domain observed"):
        filled = gd.region_means(x, LABELS, ROOK).means
    assert ((filled["upper"] > filled["lower"]) == [True, True, False]).all()
    assert_allclose(filled["observed"][0], [0.5, 0.5, 1])
    land = np.indices((12, 16))[0] >= 7
    with pytest.warns(gd.GmrfWarning, match="no cell lies in the domain"):
        means = gd.region_means(x, LABELS, domain=land).means
    assert_allclose(means["estimate"][0], [np.nan, np.nan, x[0, 7:, 8:].mean()])


def test_periods_that_lack_dates_and_other_calendars():
    x = archive(5, step="6h")
    with pytest.warns(
        gd.GmrfWarning, match="1 of the 2 days lack samples, first 2020-02-01 with 1 of 4"
    ):
        assert gd.region_means(x, period="day").means["samples"].values.tolist() == [4, 1]
    x = archive(60).assign_coords(time=xr.date_range("2001-02-01", periods=60, calendar="360_day"))
    with warnings.catch_warnings(action="error"):
        means = gd.region_means(x[::-1], period="month").means
    assert_allclose(means["estimate"][:, 0], x.values.reshape(2, -1).mean(axis=1))
    assert gd.region_means(x.values, period="all").means["estimate"].item() == pytest.approx(
        x.values.mean()
    )


def test_a_stopped_run_goes_on_from_its_last_draws(tmp_path, monkeypatch):
    x, calls, stop = archive(missing=0.2), [], [2]
    monkeypatch.setattr(_draws, "_STRETCH", 2)

    def counted(*args, **options):
        if len(calls) in stop:
            raise KeyboardInterrupt
        calls.append(1)
        return gd.draw_gaps(*args, **options)

    def run():
        return gd.region_means(x, LABELS, ROOK, period="month", draws=39).means

    with warnings.catch_warnings(action="ignore"):
        expected = run()
        monkeypatch.setattr(_draws, "draw_gaps", counted)
        with pytest.raises(KeyboardInterrupt), gd.checkpoint(tmp_path / "c"):
            run()
        stop.clear(), calls.clear()
        with gd.checkpoint(tmp_path / "c", resume=True):
            xr.testing.assert_identical(run(), expected)
    assert len(calls) < 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"regions": LABELS / 2}, "holds 1.5"),
        ({"regions": 0 * LABELS}, "only 0"),
        ({"regions": LABELS[1:]}, "11 x 16 cells and the data 12 x 16"),
        ({"regions": np.stack([LABELS] * 2)}, "2 layers"),
        ({"regions": LABELS, "name_by": "id"}, "there are none"),
        ({"regions": shapely.Point(1, 1)}, "no area"),
        ({"draws": 38}, "from 39"),
        ({"period": "week"}, "'hour', 'day'"),
        ({"model": gd.Exponential(2)}, "not a GMRF"),
        ({"domain": 0 * LABELS}, "ever observed"),
    ],
)
def test_bad_input_is_explained(options, message):
    with pytest.raises(gd.InputError, match=message):
        gd.region_means(archive(), **options)


def test_the_global_mean_of_sea_temperature(real_data):
    sst = gd.open_lattice(next((real_data / "satellite").glob("*OSTIA*")), var="analysed_sst")
    found = gd.region_means(sst)
    assert found.means["estimate"].item() == pytest.approx(291.5, abs=0.05)
    weighted = sst.weighted(np.cos(np.radians(sst.lat.astype(float)))).mean()
    assert found.means["estimate"].item() == pytest.approx(float(weighted), abs=1e-6)
