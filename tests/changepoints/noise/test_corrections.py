"""What the corrections find and report in single series, and that pixels get the same."""

import warnings

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.linalg import toeplitz
from scipy.signal import lfilter

import gmrfdask as gd
from gmrfdask.changepoints._segments import Batch
from gmrfdask.changepoints.noise._arma import arma_grid, likeliest_noise
from gmrfdask.changepoints.noise._moments import residual_moments
from gmrfdask.changepoints.noise._outliers import winsorise
from gmrfdask.changepoints.noise._turns import find_turns

pytestmark = pytest.mark.filterwarnings("error::gmrfdask.GmrfWarning")

T = np.arange(240)
WHITE = np.random.default_rng(5).normal(size=240)
SLOW = lfilter([1], [1, -0.6], WHITE)
MONTHS = pd.date_range("2000", periods=240, freq="MS")


def find(x, **options):
    return gd.change_points(x, seed=0, **options)


def test_a_step_beside_a_season_a_trend_and_slow_noise(tmp_path):
    season, trend = 4 * np.sin(T * np.pi / 6) + np.cos(T * np.pi / 3), T / 20 - 9 * (T >= 150)
    found = find(pd.Series(SLOW + season + trend, MONTHS))
    assert found.positions.tolist() == [150]
    assert found.noise["corrections"] == ("season", "trend", "autocorrelation")
    assert found.noise["autocorrelation"] == pytest.approx(0.6, abs=0.1)
    np.testing.assert_allclose(found.season, season, atol=0.6)
    np.testing.assert_allclose(found.fitted, season + trend, atol=1.5)
    (change,) = found.changes.itertuples()
    assert change.after - change.before == pytest.approx(-9, abs=1.5)
    assert change.slope_before == pytest.approx(12 / 20 / 365.25, rel=0.2)
    assert "season (period 12 steps), trend (slopes per day), autocorrelation (0." in repr(found)
    found.save(tmp_path / "found.zarr")
    loaded = gd.load(tmp_path / "found.zarr")
    assert repr(loaded) == repr(found)
    loaded.plot().draw_without_rendering()


def test_lines_follow_uneven_dates():
    times = np.cumsum(np.where(T < 120, 1.0, 5.0))
    found = find(pd.Series(WHITE + times / 10, times))
    assert "no change, only a steady trend of 0.1 per unit of time" in repr(found)
    np.testing.assert_allclose(found.trend, np.polyval(np.polyfit(times, found.series, 1), times))
    assert find(WHITE + times / 10).positions == pytest.approx([120], abs=8)  # by position it bends


def test_a_smooth_curve_has_no_changes_unless_lines_are_asked_for():
    growth = WHITE + 3 * np.exp(T / 80)
    assert "no change, only a smoothly curving trend" in repr(found := find(growth))
    assert found.spread == pytest.approx(WHITE.std(), rel=0.05)
    assert find(growth, segments="linear").positions.size > 1
    assert find(growth, segments="constant").trend is None


@pytest.mark.parametrize(
    ("times", "period"),
    [
        (pd.date_range("2020", periods=240, freq="h"), 24),
        (pd.date_range("2020", periods=240), 7),
        (xr.date_range("2000", periods=240, freq="10D", calendar="360_day"), 36),
        (T, 17),
        (T, 21.4),
    ],
)
def test_a_season_is_found_by_its_dates_or_its_peak(times, period):
    values = WHITE + 3 * np.sin(2 * np.pi * T / period) + 4 * (T >= 100)
    values[np.random.default_rng(0).random(240) < 0.1] = np.nan
    found = find(xr.DataArray(values, {"time": times}, "time"))
    assert found.noise["period"] == pytest.approx(period, rel=0.005)
    assert found.positions == pytest.approx([100], abs=1)


def test_a_season_of_two_cycles_needs_its_dates_or_its_period():
    values = WHITE + 3 * np.sin(2 * np.pi * T / 120)
    assert find(values).season is None
    assert find(values, season=120).positions.size == 0
    days = pd.Timestamp("2001") + pd.to_timedelta(T * 365.2425 / 120, "D")
    assert find(pd.Series(values, days)).positions.size == 0
    assert find(pd.Series(values, days), season=None).season is None


def test_regular_steps_are_no_season():
    assert find(WHITE + 5 * (T // 30 % 2)).positions.tolist() == list(range(30, 240, 30))


def test_outliers_neither_make_nor_hide_a_change():
    values = WHITE + 3 * (T >= 100)
    values[[30, 170, 171]] = 300, -200, -250
    with pytest.warns(gd.GmrfWarning, match="furthest at index 30, may be outliers"):
        assert find(values).positions == pytest.approx([100], abs=1)


def test_a_long_run_of_zeros_gives_its_two_ends():
    assert find((WHITE + 6) * ((T < 80) | (T >= 170))).positions.tolist() == [80, 170]


def test_a_sharp_season_is_found_by_its_harmonics():
    pattern = 3 * np.cos(T * np.pi * 2 / 3) + 2 * np.cos(T * np.pi / 2) + np.cos(T * np.pi / 6)
    found = find(WHITE + pattern + 3 * (T >= 100))
    assert found.noise["period"] == 12
    assert found.positions == pytest.approx([100], abs=1)


def test_the_turn_of_a_wandering_series_comes_with_a_warning():
    with pytest.warns(gd.GmrfWarning, match="the values wander"):
        found = find(np.cumsum(SLOW / 2 + 0.8 * np.sign(T - 149.5)))
    ((earliest, latest),) = found.intervals
    assert 110 < earliest <= 150 <= latest < 190


def test_a_burst_in_a_walk_is_a_turn():
    walk = np.cumsum(WHITE + 5.0 * (np.abs(T - 150) <= 2))
    cuts, _, _ = find_turns(Batch.of(walk[None], T * 1.0), np.arange(20, 240, 20), True, 0.01)
    assert cuts == pytest.approx([150], abs=2)


def test_every_split_of_a_price_is_found():
    walk = 100 + np.random.default_rng(0).normal(0.15, 1, 900).cumsum()
    price = walk / np.repeat([1, 1.5, 6], 300)
    with warnings.catch_warnings(action="ignore", category=gd.GmrfWarning):
        assert find(price).positions.tolist() == [300, 600]


def test_what_is_left_of_an_almost_exact_season_has_no_turns():
    assert find(np.sin(T / 7.2) + WHITE / 100).positions.size == 0


def test_a_long_correlated_series_spares_its_null():
    values = lfilter([1], [1, -0.6], np.random.default_rng(0).normal(size=6000))
    found = find(values + 2 * (np.arange(6000) >= 2000))
    assert found.positions == pytest.approx([2000], abs=10)
    assert found.options["replicates"] == 2


def test_a_walk_does_not_burst_across_a_gap():
    walks = np.random.default_rng(1).normal(size=(600, 1, 60)).cumsum(0)
    walks[150:450] = np.nan
    seen = xr.DataArray(walks, {"time": np.arange(600)}, ("time", "y", "x")).dropna("time")
    batch = Batch.of(seen.to_numpy()[:, 0].T, seen["time"].to_numpy().astype(float))
    assert find_turns(batch, batch.edges[:-1] + 150, True, 0.01)[0].size <= 3


def test_a_smooth_rise_has_no_turn_but_a_smooth_peak_has():
    ripple = np.cumsum(SLOW) / 500
    assert find(np.exp(T / 120) + ripple).positions.size == 0
    with pytest.warns(gd.GmrfWarning, match="the values wander"):
        assert find(ripple - np.hypot(T - 120, 30) / 10).positions == pytest.approx([120], abs=5)


@pytest.mark.filterwarnings("ignore::gmrfdask.GmrfWarning")
def test_a_step_that_loses_narrowly_to_a_line_is_named():
    series = np.random.default_rng(0).normal(0.7 * (T >= 120), size=(8, 240))
    lost = [(found, x) for x in series if "rival_step" in (found := find(x)).noise]
    assert lost
    for found, x in lost:
        (step,) = find(x, plain=True).positions
        assert f"A step at {step} fits about as well" in repr(found)


def test_most_changes_that_slow_noise_still_makes_come_with_a_warning():
    rng = np.random.default_rng(0)
    slow = lfilter([1], [1, -0.9], rng.normal(size=(240, 1, 300)), axis=0)
    with pytest.warns(gd.GmrfWarning, match="slow noise with fewer changes") as caught:
        changed = int((find(slow + 4 * rng.normal(size=slow.shape)).maps["count"] > 0).sum())
    assert changed / 2 < int(str(caught[0].message).split()[1]) <= changed < 40


def test_the_likelihood_of_slow_noise_is_that_of_its_dense_covariance():
    values, cut = np.cumsum(SLOW[:90]) / 3 + 2 * WHITE[100:190], 35
    parts, deviances = [part - part.mean() for part in np.split(values, [cut])], []
    for phi, theta in zip(*arma_grid(), strict=True):
        weights = lfilter([1, theta], [1, -phi], np.arange(5000) == 0)
        covariance = toeplitz([weights[lag:] @ weights[: 5000 - lag] for lag in range(55)])
        blocks = [(part, covariance[: part.size, : part.size]) for part in parts]
        squares = sum(part @ np.linalg.solve(block, part) for part, block in blocks)
        deviances.append(90 * np.log(squares) + sum(np.linalg.slogdet(b)[1] for _, b in blocks))
    found = likeliest_noise(Batch.of(values[None], T[:90] * 1.0), np.array([cut]), False)
    assert found.deviance == pytest.approx(min(deviances))


def test_corrected_pixels_equal_their_own_series_in_any_chunks():
    rng = np.random.default_rng(0)
    wet = rng.random(240) < 0.1 + 0.7 * (T >= 90)
    columns = [
        SLOW + 5 * (T >= 70),
        WHITE + 3 * np.sin(T * np.pi / 6) + 3 * (T >= 100),
        WHITE + T / 10 + 6 * (T >= 130),
        wet * rng.gamma(1, 5, 240),
        WHITE + 3 * np.sin(T * np.pi / 9) + 3 * (T >= 160),
        np.full(240, np.nan),
    ]
    values = np.where(rng.random((240, 6)) < 0.1, np.nan, np.column_stack(columns))
    archive = xr.DataArray(values[:, None], {"time": MONTHS}, ("time", "y", "x"))
    whole = find(archive)
    np.testing.assert_allclose(whole.maps["period"][0], [0, 12, 0, 0, 18, np.nan])
    with dask.config.set({"gmrfdask.block-cells": 1000}):
        pd.testing.assert_frame_equal(find(archive.chunk(time=50, x=2)).changes, whole.changes)
    for column in range(5):
        own = find(archive[:, 0, column]).changes
        assert len(own) == 1
        pixel = whole.changes.query(f"column == {column}").reset_index()
        pd.testing.assert_frame_equal(pixel[own.columns], own)


@pytest.mark.parametrize(("white", "ratio"), [(0, 4), (1.25, 2.5)])
def test_long_run_ratio_is_that_of_the_process(white, ratio):
    rng = np.random.default_rng(0)  # AR(1) at 0.6 has the variance 1.25^2
    rows = lfilter([1], [1, -0.6], rng.normal(size=(200, 1000))) + rng.normal(0, white, (200, 1000))
    batch = Batch.of(rows, np.arange(1000.0))
    found = residual_moments(batch, batch.edges[:0], False).long_run_ratio(False, batch.memory)
    assert np.median(found) == pytest.approx(ratio, rel=0.08)


def test_winsorising_keeps_steps_and_steep_trends_and_pulls_in_spikes():
    clean = np.stack([50.0 * (T >= 100), 30.0 * T]) + np.clip(WHITE, -1, 1)
    clean[:, 60:70] = np.nan
    spiked = clean.copy()
    spiked[:, [20, 71, 239]] += 500
    np.testing.assert_allclose(winsorise(clean), clean)
    np.testing.assert_allclose(winsorise(spiked)[0], clean[0], atol=5)
