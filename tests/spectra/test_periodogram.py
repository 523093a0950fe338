import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import gmrfdask as gd
from tests.spectra.reference import one_periodogram


@settings(max_examples=12)
@given(
    shape=st.tuples(st.integers(4, 25), st.integers(4, 25)),
    chunks=st.tuples(st.integers(1, 2), st.integers(5, 12), st.integers(5, 12)),
    window=st.sampled_from(["boxcar", "hann"]),
    detrend=st.sampled_from(["none", "constant", "linear"]),
)
def test_equals_one_fft_of_the_whole_frame(shape, chunks, window, detrend):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((2, *shape)).cumsum(axis=1) + 10
    x[1, rng.random(shape) < 0.2] = np.nan
    with dask.config.set({"gmrfdask.block-cells": 150, "scheduler": "sync"}):
        found = gd.periodogram(da.from_array(x, chunks), window=window, detrend=detrend).compute()
    for frame, ours in zip(x, found, strict=True):
        power, energy = one_periodogram(frame, window, detrend)
        assert_allclose(ours, power / energy, rtol=1e-8, atol=1e-12)


def test_is_lazy_and_no_task_holds_a_frame():
    def refuse(*args, **kwargs):
        raise AssertionError("computed early")

    with dask.config.set(scheduler=refuse):
        found = gd.periodogram(da.ones((8192, 8192), chunks=1024))
    assert found.dims == ("ky", "kx")
    assert np.prod(found.data.chunksize) <= 8192**2 // 16


def test_parseval_and_agreement_with_welch_in_physical_units():
    coords = {"time": [7, 9], "lat": 50 - 0.5 * np.arange(12), "lon": 0.25 * np.arange(15)}
    x = xr.DataArray(np.random.default_rng(0).standard_normal((2, 12, 15)) + 1e6, coords)
    found = gd.periodogram(x).compute()
    assert_allclose(found.sum(["ky", "kx"]) / (6 * 3.75), x.var(["lat", "lon"]), rtol=1e-9)
    expected = gd.power_spectrum(x, window="boxcar", by="sample").density
    xr.testing.assert_allclose(found, expected, atol=1e-9)


def test_missing_frames_infinite_cells_and_oversized_frames():
    x = np.random.default_rng(0).standard_normal((2, 8, 8))
    x[0] = np.nan
    assert list(gd.periodogram(x).isnull().all(["ky", "kx"])) == [True, False]
    x[1, 2, 3] = np.inf
    with pytest.raises(gd.InputError, match="row 2, column 3 is infinite"):
        gd.periodogram(x).compute()
    with pytest.raises(gd.InputError, match="Use power_spectrum"):
        gd.periodogram(da.ones((2**21, 2**21), chunks=2**19))
