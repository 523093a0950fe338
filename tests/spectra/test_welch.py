import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal

import gmrfdask as gd
from tests.spectra.reference import power_law_field, welch

WINDOWS = ["hann", "hamming", "blackman", "blackmanharris", "boxcar"]
quiet = pytest.mark.filterwarnings("ignore::gmrfdask.GmrfWarning")


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


@quiet
@given(
    shape=st.tuples(st.sampled_from([5, 8, 12, 16, 32]), st.sampled_from([4, 8, 9, 16, 32])),
    extra=st.tuples(st.integers(0, 20), st.integers(0, 20)),
    chunks=st.tuples(st.integers(1, 3), st.integers(7, 40), st.integers(7, 40)),
    overlap=st.sampled_from([0, 0.25, 0.5]),
    window=st.sampled_from(WINDOWS),
    detrend=st.sampled_from(["none", "constant", "linear"]),
    missing=st.sampled_from([0, 0.002, 0.4]),
)
def test_equals_the_plain_estimate_under_any_chunks(
    shape, extra, chunks, overlap, window, detrend, missing
):
    x = noise(3, shape[0] + extra[0], shape[1] + extra[1]).cumsum(axis=2) + 3
    x[np.random.default_rng(1).random(x.shape) < missing] = np.nan
    options = {"segment": shape, "overlap": overlap, "window": window, "detrend": detrend}
    with dask.config.set({"gmrfdask.block-cells": 700, "scheduler": "sync"}):
        chunked = gd.power_spectrum(da.from_array(x, chunks=chunks), **options)
    expected = welch(x, shape, overlap, window=window, detrend=detrend)
    assert_allclose(chunked.density, expected, rtol=1e-9, atol=1e-12)
    assert_allclose(chunked.radial.corrected, gd.power_spectrum(x, **options).radial.corrected)


@pytest.mark.parametrize("window", WINDOWS)
def test_a_field_of_equal_rows_gives_scipys_welch(window):
    series = noise(256).cumsum()
    found = gd.power_spectrum(np.tile(series, (32, 1)), segment=32, window=window, spacing=0.5)
    frequency, expected = signal.welch(series, 2, window, 32, return_onesided=False)
    assert_allclose(found.density.kx, np.sort(frequency))
    along_x = found.density.sum("ky") / (32 * 0.5)
    assert_allclose(along_x, expected[np.argsort(frequency)], rtol=1e-9, atol=1e-12)


@pytest.mark.filterwarnings("ignore")
def test_equals_xrft():
    xrft = pytest.importorskip("xrft")
    x = xr.DataArray(noise(32, 48), {"y": 2.0 * np.arange(32), "x": 3.0 * np.arange(48)})
    settings = {"detrend": "linear", "window": "hann"}
    expected = xrft.power_spectrum(x, dim=["y", "x"], window_correction=True, **settings)
    found = gd.power_spectrum(x, **settings).density
    assert_allclose(found, expected, rtol=1e-8)
    assert_allclose(found.ky, expected.freq_y)


@pytest.mark.parametrize("shape", [(16, 32), (15, 21)])
def test_parseval(shape):
    x = noise(3, *shape) * 7 + 2
    x[0, 3:6] = np.nan
    found = gd.power_spectrum(x, window="boxcar", spacing=(2, 5)).density
    variance = np.nanmean((x - np.nanmean(x, axis=(1, 2), keepdims=True)) ** 2)
    assert float(found.sum()) / (shape[0] * 2 * shape[1] * 5) == pytest.approx(variance, rel=1e-12)


@pytest.mark.parametrize("slope", [0, -5 / 3, -3, -4])
def test_known_slopes_and_levels(slope):
    found = gd.power_spectrum(power_law_field(slope, (2, 512, 512)).astype("f4"))
    assert found.slope == pytest.approx(slope, abs=0.1)
    ratio = found.radial.density / found.radial.frequency**slope
    assert float(ratio[10:].mean()) == pytest.approx(1, abs=0.02)


def test_slope_range_picks_one_side_of_a_break():
    x = power_law_field(-4, (4, 256, 256)) + 100 * noise(4, 256, 256, seed=1)
    assert gd.power_spectrum(x, slope_range=(0.3, 0.5)).slope == pytest.approx(0, abs=0.1)
    assert gd.power_spectrum(x, slope_range=(0.015, 0.05)).slope == pytest.approx(-4, abs=0.3)


@quiet
@pytest.mark.parametrize("slope", [0, -3])
@pytest.mark.parametrize("gaps", ["scattered", "cloud"])
def test_the_corrected_spectrum_is_that_of_the_complete_field(slope, gaps):
    x = power_law_field(slope, (3, 256, 256))
    cover = power_law_field(-3.5 if gaps == "cloud" else 0, x.shape, seed=1)
    complete = gd.power_spectrum(x, segment=128)
    gappy = gd.power_spectrum(np.where(cover > np.quantile(cover, 0.7), np.nan, x), segment=128)
    assert gappy.slope == pytest.approx(complete.slope, abs=0.1)
    assert_allclose(gappy.radial.corrected[8:40], complete.radial.density[8:40], rtol=0.25)


def test_the_bias_of_scattered_gaps_is_a_white_floor_and_is_stated():
    x = power_law_field(-3, (4, 128, 128))
    complete = gd.power_spectrum(x, window="boxcar")
    x[np.random.default_rng(0).random(x.shape) < 0.2] = np.nan
    with pytest.warns(gd.GmrfWarning, match="Gaps change the density"):
        gappy = gd.power_spectrum(x, window="boxcar")
    expected = 0.8 * complete.radial.density + 0.2 * complete.density.mean()
    assert float((gappy.radial.density / expected)[8:].mean()) == pytest.approx(1, abs=0.03)
    assert "Gaps change" in gappy.warnings[0]


def test_min_coverage_leaves_gappy_segments_out():
    x = noise(32, 64)
    x[5, 40] = np.nan
    found = gd.power_spectrum(x, segment=32, overlap=0, min_coverage=1)
    assert_allclose(found.density, gd.power_spectrum(x[:, :32]).density)
    with pytest.raises(gd.InputError, match="Lower min_coverage"):
        gd.power_spectrum(x, min_coverage=1)


def test_a_wave_peaks_at_its_physical_frequency_whichever_way_the_axes_run():
    y, x = np.arange(64.0)[::-1] * 2, np.arange(64.0) * 2
    wave = np.cos(2 * np.pi * (y[:, None] * 8 / 128 + x * 20 / 128)) + 0.01 * noise(64, 64)
    coords = {"y": ("y", y.astype("f4"), {"units": "km"}), "x": ("x", x, {"units": "kilometres"})}
    field = xr.DataArray(wave, coords, ("y", "x"))
    for stored, dims in [(field, None), (field.sortby("y").T, ("y", "x"))]:
        found = gd.power_spectrum(stored, dims=dims)
        assert found.density.sel(ky=8 / 128, kx=20 / 128) == found.density.max()
        assert found.radial.frequency.units == "cycles per km"
        peak = found.radial.density.idxmax()
        assert float(peak) == pytest.approx(np.hypot(8, 20) / 128, abs=1 / 128)


def test_uneven_coordinates_fall_back_on_cells_and_say_so():
    field = xr.DataArray(noise(16, 16), {"y": np.arange(16.0) ** 2, "x": np.arange(16.0)})
    with pytest.warns(gd.GmrfWarning, match="cycles per cell"):
        assert gd.power_spectrum(field).spacing == (1, 1)


@pytest.mark.parametrize("detrend", ["constant", "linear"])
def test_a_large_mean_and_low_precision_change_nothing(detrend):
    x = np.rint(8 * power_law_field(-2, (2, 64, 64)))
    x[1, 10:20, 5:30] = np.nan
    expected = gd.power_spectrum(x, segment=32, detrend=detrend).radial.corrected
    for same in (
        x + 1e6,
        (x + 1e6).astype("f4"),
        np.ma.masked_equal(np.nan_to_num(x, nan=-9e3).astype("i2"), -9000),
    ):
        found = gd.power_spectrum(same, segment=32, detrend=detrend).radial.corrected
        assert_allclose(found, expected, rtol=1e-5)


def test_groups_equal_separate_runs():
    time = pd.date_range("2020-01-29", periods=6)
    x = xr.DataArray(noise(6, 40, 70), {"time": time}, ("time", "y", "x"))
    with dask.config.set({"gmrfdask.block-cells": 2000}):
        monthly = gd.power_spectrum(x.chunk(time=2, y=13), segment=16, by="month")
        tiled = gd.power_spectrum(x.chunk(time=2, x=25), segment=16, by="tile:32")
    february = gd.power_spectrum(x[3:], segment=16)
    assert_allclose(monthly.density.sel(month=2), february.density)
    assert float(monthly.slope.sel(month=2)) == pytest.approx(february.slope)
    assert tiled.slope.shape == (2, 3)
    assert_allclose(tiled.density[0, 1], gd.power_spectrum(x[:, :32, 32:64], segment=16).density)
    # A tile narrower than a segment reaches back into its neighbour.
    assert_allclose(tiled.density[1, 2], gd.power_spectrum(x[:, -16:, -16:]).density)


def test_dry_and_missing_frames_get_named_outcomes():
    x = noise(4, 24, 24)
    x[1], x[2], x[3] = 0, np.nan, 0.1
    with pytest.warns(gd.GmrfWarning) as caught:
        found = gd.power_spectrum(x, by="sample")
    assert list(found.power_law.outcome) == ["fitted", "constant", "no data", "constant"]
    assert "2 of 4 groups: every segment is constant" in str(caught[-1].message)
    assert_allclose(gd.power_spectrum(x).density, found.density[0] / 3)


def test_an_undeclared_sentinel_is_named():
    x = noise(32, 32)
    x[:10] = -9999
    with pytest.warns(gd.GmrfWarning, match="--nodata -9999"):
        gd.power_spectrum(x)


@quiet
@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (noise(2, 5), {}, "too small"),
        (np.full((8, 8), np.nan), {}, "All cells are missing"),
        (np.zeros((2, 8, 8)), {}, "dry"),
        (np.where(np.eye(8), np.inf, 1), {}, "infinite"),
        (np.where(np.tri(8), -3.4e38, 1).astype("f4"), {}, "overflows"),
        (noise(8, 8), {"segment": 16}, "does not fit"),
        (noise(64, 64), {"segment": 32, "by": "tile:16"}, "tile of 16 x 16"),
        (noise(8, 8), {"segment": (4, 4, 4)}, "one for y"),
        (noise(8, 8), {"overlap": 50}, "overlap"),
        (noise(8, 8), {"window": "hanning"}, "'hann'"),
        (noise(8, 8), {"spacing": 0}, "spacing"),
        (noise(8, 8), {"slope_range": (2, 9)}, "holds 0 rings"),
        (da.ones((2000, 256, 256)), {"by": "sample"}, "exceed the limit"),
    ],
)
def test_bad_input_is_named(x, options, message):
    with pytest.raises(gd.InputError, match=message):
        gd.power_spectrum(x, **options)
