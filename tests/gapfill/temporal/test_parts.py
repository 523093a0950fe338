"""The mathematics of a guess, against dense algebra and known truths."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import ndimage

from gmrfdask.gapfill.temporal import _usual
from gmrfdask.gapfill.temporal._choice import Case
from gmrfdask.gapfill.temporal._motion import estimate_motion, moved
from gmrfdask.gapfill.temporal._neighbours import gather, nearest_useful
from gmrfdask.gapfill.temporal._pyramid import completed, joined, split
from gmrfdask.gapfill.temporal._smoother import Persistence, krige_in_time
from gmrfdask.gapfill.temporal._spread import band_variances
from tests.gapfill.temporal.weather import smooth


@given(st.integers(0, 6), st.integers(0, 2**16))
def test_the_filter_is_kriging(count, seed):
    rng = np.random.default_rng(seed)
    band, lags = Persistence(*np.exp(rng.normal(size=4))), np.sort(rng.normal(0, 3, count).round())
    values, seen = rng.normal(size=(count, 1)), rng.uniform(0.01, 1, (count, 1))
    noise = band.noise + band.gap * (1 - seen[:, 0]) / seen[:, 0]
    among = band.lasting + np.exp(-np.abs(lags[:, None] - lags) / band.memory) + np.diag(noise)
    towards = band.lasting + np.exp(-np.abs(lags) / band.memory)
    weights = np.linalg.solve(among, towards)
    mean, variance = krige_in_time(band, lags, values, seen)
    assert_allclose(mean, weights @ values, atol=1e-9)
    assert_allclose(variance, band.lasting + 1 + band.noise - weights @ towards)


def test_a_long_memory_interpolates_by_real_distance_in_single_precision():
    values, seen = np.float32([[10], [14]]), np.ones((2, 1), np.float32)
    mean, _ = krige_in_time(Persistence(30, 1e4, 2e-3, 1), np.array([-1.0, 3.0]), values, seen)
    assert_allclose(mean, 11, atol=0.02)


@given(st.integers(1, 70), st.integers(1, 70))
def test_bands_add_up_and_completion_keeps_the_data(rows, columns):
    rng = np.random.default_rng(rows)
    frame = np.float32(rng.uniform(3, 4, (rows, columns)))
    assert_allclose(joined(split(frame)), frame, atol=1e-5)
    seen = rng.random(frame.shape) < 0.2
    seen[0, 0] = True
    whole = completed(frame * seen, np.float32(seen))
    assert_allclose(whole[seen], frame[seen], atol=1e-5)
    assert 2.999 < whole.min() <= whole.max() < 4.001


def test_moving_is_bilinear_and_knows_the_edge():
    rng = np.random.default_rng(0)
    frames, shifts = np.float32(rng.normal(size=(1, 9, 7))), rng.normal(0, 2, (1, 2, 9, 7))
    values, weights = moved(frames, np.ones_like(frames), np.float32(shifts))
    places = np.indices((9, 7)) + shifts[0]
    expected = ndimage.map_coordinates(frames[0], places, order=1, cval=np.nan)
    inside = ~np.isnan(expected)
    assert_allclose(values[0][inside], expected[inside], atol=1e-5)
    assert (weights[0][~inside] < 1).all()
    assert not weights[0][places.min(axis=0) < -1].any()


@pytest.mark.parametrize("lags", [(-1.0, 1.0), (-3.0, -2.0)])
def test_motion_that_shears_is_found_under_gaps(lags):
    rng = np.random.default_rng(1)
    scene = smooth(rng, (260, 260), 2.5)
    y, x = np.indices((160, 160))
    down, across = -2.5, 5 + y / 80
    places = ([50 + y - lag * down, 50 + x - lag * across] for lag in lags)
    frames = np.float32([ndimage.map_coordinates(scene, each) for each in places])
    weights = np.float32([smooth(rng, (160, 160), 5) < 0.8 for _ in lags])
    velocity, _ = estimate_motion(frames * weights, weights, np.array(lags))
    assert_allclose(velocity[0, 4:-4, 4:-4], down, atol=0.3)
    # A feature changes rows, and with them its speed, between lag 0 and the frames.
    followed = across + sum(lags) * down / 80
    assert_allclose(velocity[1, 4:-4, 4:-4], followed[36:-32:8, 36:-32:8], atol=0.3)


def test_blank_frames_have_no_motion():
    blank = np.zeros((2, 30, 30), np.float32)
    assert not estimate_motion(blank, blank + 1, np.array([-1.0, 1.0]))[0].any()


def test_neighbours_are_sought_beyond_empty_frames():
    observed = np.ones((8, 4, 4), bool)
    observed[[2, 3]] = False
    assert nearest_useful(observed, np.array([-4, -3, -2, -1, 1, 2, 3, 4])) == [0, 1, 4, 5]


def test_a_neighbours_gap_leaves_no_edge():
    """Two days differ by 2. A cell-by-cell mean would jump by 1 at the rim of one's cloud."""
    frames = np.float32([np.full((64, 64), -1), np.ones((64, 64))]) + np.float32(np.arange(64) / 8)
    frames[1, 20:44, 20:44] = np.nan
    around, band = gather(frames, np.array([-1.0, 1.0]), None), Persistence(9, 1e3, 0.01, 1)
    bands = zip(around.values, around.seen, strict=True)
    guess = joined([krige_in_time(band, around.lags, *each)[0] for each in bands])
    assert np.abs(np.diff(guess, axis=0)).max() < 0.05
    assert_allclose(np.diff(guess, axis=1), 1 / 8, atol=0.05)


def test_the_usual_value_is_each_pixels_regression():
    rng = np.random.default_rng(2)
    phases = rng.uniform(0, 5, 2000)
    angles = 2 * np.pi * phases[:, None] * [1, 2]
    design = np.column_stack([np.ones(2000), np.cos(angles), np.sin(angles)])
    frames = (design @ rng.normal(size=(5, 6)) + rng.normal(size=(2000, 6))).reshape(-1, 2, 3)
    frames[rng.random(frames.shape) < 0.3] = frames[:, 0, 0] = np.nan
    sums = _usual.sums_of(frames[:700], phases[:700], 3) + _usual.sums_of(
        frames[700:], phases[700:], 3
    )
    coefficients = _usual.coefficients_of(_usual.fewer(sums, 2))
    usual, seen = _usual.usual_values(coefficients, phases), ~np.isnan(frames[:, 1, 2])
    fitted = design @ np.linalg.lstsq(design[seen], frames[seen, 1, 2])[0]
    assert_allclose(usual[:, 1, 2], fitted, atol=0.01)
    assert coefficients[0].tolist() == [[0, 1, 1], [1, 1, 1]]
    assert np.isfinite(usual).all()


@pytest.mark.parametrize("growth", [1.0, 2.0])
def test_errors_that_outgrow_the_smoothers_variance_are_noticed(growth):
    truth, error = np.random.default_rng(0).standard_normal((2, 64, 64)).astype(np.float32)

    def guess(variance):
        mean = truth + 0.1 * variance ** (growth / 2) * error
        bands = [(each, np.full(each.shape, variance)) for each in split(mean)]
        return SimpleNamespace(usual=0 * truth, mean=lambda: mean, bands=bands)

    (energies, units), found = band_variances([Case(None, None, truth)], [guess(1)], [guess(3)])
    assert found == growth
    assert_allclose(units[:2] / energies[:2], 0.01, rtol=0.15)
