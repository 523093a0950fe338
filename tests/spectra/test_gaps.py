"""The correction for gaps, against sums over pairs of cells."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import gmrfdask as gd
from gmrfdask.spectra import _gaps
from gmrfdask.spectra._segments import Segmenter
from tests.spectra.reference import power_law_field

SHAPES = pytest.mark.parametrize("shape", [(8, 8), (32, 8), (16, 64), (9, 12), (16, 7)])


def by_lag(values):
    shifts = np.ndindex(values.shape)
    return np.reshape([(values * np.roll(values, s, (0, 1))).sum() for s in shifts], values.shape)


def gained(values, taper):
    """The power that a segment would gain if each lag had all its pairs."""
    seen = ~np.isnan(values)
    pairs, whole = by_lag(seen * taper), by_lag(taper)
    kept = (pairs / pairs[0, 0]) / (whole / whole[0, 0])
    kept = np.maximum(kept, 0.1 * max(kept[2:4, 2:4].mean(), 0.01))
    products = by_lag(np.nan_to_num(values - np.nanmean(values)) * taper)
    return np.fft.rfft2(products / kept - products).real


def gappy_segments(shape, count=5):
    """Segments of very different sizes and masks, and the taper and sums that go with them."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((count, *shape)).cumsum(axis=2) * 3.0 ** np.arange(count)[:, None, None]
    x[rng.random(x.shape) < 0.1] = x[0, :, : shape[1] // 2] = np.nan
    taper = np.outer(*(signal.get_window("hamming", side) for side in shape))
    corners = np.array([(k, 0, 0) for k in range(count)])
    return x, taper, Segmenter(shape, "hamming", "constant", 0).sums(x, corners)


@SHAPES
def test_each_lag_gets_back_the_pairs_that_it_lost(shape):
    x, taper, sums = gappy_segments(shape)
    expected = sum(gained(each, taper) for each in x)
    assert_allclose(sums.changes[0], expected, atol=1e-11 * np.abs(expected).max())


@SHAPES
def test_a_smooth_segment_is_rebuilt_from_its_steps(shape, monkeypatch):
    monkeypatch.setattr(_gaps, "_NOTABLE_EDGES", -1)  # every segment counts as smooth
    x, taper, sums = gappy_segments(shape)
    expected = np.zeros(sums.power.shape)
    for each in x:
        steps = np.array([np.diff(each, axis=axis, append=np.nan) for axis in (0, 1)])
        steps[:, np.isnan(steps).any(axis=0)] = np.nan
        share = (taper[~np.isnan(steps[0])] ** 2).sum() / (taper[~np.isnan(each)] ** 2).sum()
        for step in steps:
            power = np.abs(np.fft.rfft2(np.nan_to_num(step - np.nanmean(step)) * taper)) ** 2
            expected += (power + gained(step, taper)) / share
    fy, fx = np.fft.fftfreq(shape[0])[:, None], np.fft.rfftfreq(shape[1])
    gain = 4 - 2 * np.cos(2 * np.pi * fy) - 2 * np.cos(2 * np.pi * fx)
    found = (sums.power + sums.changes[2]) * gain
    assert_allclose(found.flat[1:], expected.flat[1:], atol=1e-11 * expected.max())


@pytest.mark.filterwarnings("ignore::gmrfdask.GmrfWarning")
@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_the_units_of_single_precision_data_change_nothing(unit):
    x = power_law_field(-3.5, (2, 64, 64))
    x[:, 20:45, 10:40] = np.nan
    expected = gd.power_spectrum(x).radial.corrected
    found = gd.power_spectrum((x * unit).astype(np.float32)).radial.corrected
    assert_allclose(found / unit**2, expected, rtol=1e-3)
