import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import gmrfdask as gd
from gmrfdask.fields._discs import discs_within
from gmrfdask.selection._moments import add_moments
from tests.selection.reference import assert_moments, markov_field

X = xr.DataArray(
    markov_field((10, 30, 30)) + np.arange(10)[:, None, None],
    {"time": pd.date_range("2020-01-01", periods=10), "y": np.arange(30.0)},
    ("time", "y", "x"),
)


@pytest.mark.parametrize(
    "mean", ["global", "sample", X.mean("time")], ids=["global", "sample", "map"]
)
def test_saved_statistics_add_up_to_those_of_all_the_data(tmp_path, mean):
    gd.lattice_stats(X[:7], 3, mean=mean).save(tmp_path / "old.zarr")
    total = sum([gd.load(tmp_path / "old.zarr"), gd.lattice_stats(X[7:], 3, mean=mean)])
    found, whole = gd.fit_gmrf(total, 2), gd.fit_gmrf(X, 2, mean=mean)
    assert (total.samples, found.nodes, total.warnings) == (10, 10 * 28 * 28, ())
    np.testing.assert_allclose(found.stencil, whole.stencil, atol=1e-11)
    np.testing.assert_allclose(found.mean, whole.mean)


@pytest.mark.parametrize("mean", ["global", "sample"])
@pytest.mark.parametrize(
    "chunks",
    [(3, 30, 34), (1, 15, 17), (32, 8, 8), (16, 8, 32)],
    ids=["frames", "quarters", "series", "giant"],
)
def test_opened_files_give_the_sums_of_brute_force_however_they_are_stored(tmp_path, chunks, mean):
    x = markov_field((32, 30, 34))
    x[::3, 11, 16] = np.nan
    zarr.create_array(tmp_path / "x.zarr", data=x, chunks=chunks, fill_value=np.nan)
    with dask.config.set({"gmrfdask.block-cells": 1500}, scheduler="sync"):
        stats = gd.lattice_stats(gd.open_lattice(tmp_path / "x.zarr"), 2, mean=mean)
    if mean == "sample":
        x = x - np.nanmean(x, axis=(1, 2), keepdims=True)
    padded = np.pad(x, [(0, 0), (2, 2), (2, 2)], constant_values=np.nan)
    assert_moments(add_moments(stats._tallies, discs_within(2)), padded, discs_within(2))


def test_one_mean_can_be_chosen_after_the_pass():
    found = gd.fit_gmrf(gd.lattice_stats(X, 2), 2, mean=4)
    np.testing.assert_allclose(found.stencil, gd.fit_gmrf(X - 4, 2, mean=0).stencil, atol=1e-11)


@pytest.mark.parametrize(
    ("other", "options", "cause"),
    [
        (X, {"radius": 2}, "radius"),
        (X, {"boundary": "torus"}, "boundary"),
        (X + 9, {"transform": "log"}, "transform"),
        (X, {"mean": "sample"}, "centring"),
        (X[:, ::-1], {}, "orientation"),
    ],
)
def test_unlike_statistics_do_not_add(other, options, cause):
    with pytest.raises(gd.InputError, match=cause):
        gd.lattice_stats(X, 3) + gd.lattice_stats(other, **{"radius": 3} | options)


def test_statistics_about_different_pixel_means_do_not_add():
    with pytest.raises(gd.InputError, match="pixel means"):
        gd.lattice_stats(X[:5], 1, mean="pixel") + gd.lattice_stats(X[5:], 1, mean="pixel")


def test_days_that_would_count_twice_are_pointed_out_but_other_regions_are_not():
    with pytest.warns(gd.GmrfWarning, match="2 samples are in both"):
        gd.lattice_stats(X[:6], 1) + gd.lattice_stats(X[4:], 1)
    assert (gd.lattice_stats(X[:, :15], 1) + gd.lattice_stats(X[:, 15:], 1)).warnings == ()


@pytest.mark.parametrize(
    "options",
    [
        {"radius": 3},
        {"boundary": "torus"},
        {"mean": "pixel"},
        {"transform": "log"},
        {"by": "sample"},
    ],
)
def test_statistics_refuse_questions_that_they_cannot_answer(options):
    with pytest.raises(gd.InputError, match=r"[Ss]tatistics"):
        gd.select_neighbourhood(gd.lattice_stats(X, 2), **options)
