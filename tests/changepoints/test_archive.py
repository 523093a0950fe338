import shutil
from collections import Counter
from types import SimpleNamespace

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import false_discovery_control

import gmrfdask as gd
from gmrfdask.changepoints import _archive

pytestmark = pytest.mark.filterwarnings("error::gmrfdask.GmrfWarning")

DAYS = pd.date_range("2020-01-01", periods=48).to_numpy()


@pytest.fixture(scope="module")
def archive():
    """Column j rises at 8 + 3 j; row 0 falls back a little at 40; row 4 has no change."""
    time, y, x = np.ogrid[:48, :5, :7]
    mean = 30.0 * ((time >= 8 + 3 * x) & (y < 4)) - 15.0 * ((time >= 40) & (y == 0))
    values = np.random.default_rng(0).normal(mean).astype(np.float32)
    values[:, 1, 1] = values[3:, 1, 2] = values[15:19, 2, 3] = np.nan
    coords = {"time": DAYS, "lat": 50.0 - np.arange(5), "lon": np.arange(7.0), "crs": 0}
    return xr.DataArray(values, coords, ("time", "lat", "lon"), attrs={"grid_mapping": "crs"})


@pytest.fixture(scope="module")
def whole(archive):
    return find(archive)


def find(x, **options):
    return gd.change_points(x, **{"seed": 0, "level": 1e-4} | options)


def assert_same(found, expected):
    xr.testing.assert_identical(found.maps, expected.maps)
    pd.testing.assert_frame_equal(found.changes, expected.changes, check_exact=True)


def test_maps_give_the_number_and_dates_of_changes(archive, whole):
    maps = whole.maps
    counts = np.repeat([[2.0], [1], [1], [1], [0]], 7, axis=1)
    counts[1, 1:3] = np.nan
    np.testing.assert_array_equal(maps["count"], counts)
    for name in ("first", "strongest"):
        np.testing.assert_array_equal(maps[name][0], DAYS[8:27:3])
    assert (maps["last"][0] == DAYS[40]).all()
    np.testing.assert_allclose(maps["step"][0], 30, atol=1.5)
    assert maps["first"][2, 3] == DAYS[19]  # the change at 17 fell in a gap
    assert (maps["earliest"][2, 3], maps["latest"][2, 3]) == (DAYS[15], DAYS[19])
    assert maps["first"][4].isnull().all()
    assert maps["observed"][1, :3].values.tolist() == [48, 0, 3]
    xr.testing.assert_identical(maps["lat"], archive["lat"])
    assert maps["count"].attrs == {"grid_mapping": "crs"}
    assert repr(whole).startswith("26 of 33 pixels (78.8%) change, most often at 2020-02-10.")


@pytest.mark.filterwarnings("ignore:.*slow noise")
@pytest.mark.parametrize("noise", ["gaussian", "poisson"])
def test_each_complete_pixel_equals_its_own_series(noise):
    counts = np.random.default_rng(1).poisson(np.repeat([3, 9, 5], 30)[:, None, None], (90, 2, 4))
    found = find(counts, noise=noise, level=0.01).changes
    assert len(found) > 4
    for row, column in np.ndindex(2, 4):
        own = find(counts[:, row, column], noise=noise, level=0.01).changes
        pixel = found.query(f"row == {row} and column == {column}").reset_index()
        pd.testing.assert_frame_equal(pixel[own.columns], own)


@settings(max_examples=15)
@given(
    chunks=st.tuples(st.sampled_from([1, 7, 48]), st.integers(2, 5), st.integers(3, 7)),
    block_cells=st.sampled_from([30, 200, 10**6]),
)
def test_chunking_and_staging_do_not_matter(archive, whole, chunks, block_cells):
    with dask.config.set({"gmrfdask.block-cells": block_cells}):
        assert_same(find(archive.chunk(dict(zip(archive.dims, chunks, strict=True)))), whole)


def test_time_may_be_the_last_axis(archive, whole):
    with dask.config.set({"gmrfdask.block-cells": 200}):
        assert_same(find(archive.transpose("lat", "lon", "time"), dims=("lat", "lon")), whole)


def test_a_cluster_shuffles_frames_into_series(archive, whole, local_client):
    with local_client():
        with dask.config.set({"gmrfdask.block-cells": 100}):
            assert_same(find(archive.chunk(time=1, lat=3)), whole)
        assert_same(find(archive.chunk(time=5)), whole)


def test_frames_are_read_once_and_the_stage_is_removed(archive, whole, tmp_path):
    reads = Counter()

    def counted(block, block_id=None):
        reads[block_id] += 1
        return block

    frames = archive.chunk(time=1).data.map_blocks(counted, meta=np.empty((0, 0, 0), np.float32))
    with dask.config.set({"gmrfdask.block-cells": 100, "temporary-directory": str(tmp_path)}):
        assert_same(find(archive.copy(data=frames)), whole)
    assert list(reads.values()) == [1] * 48
    assert not list(tmp_path.iterdir())


def test_a_full_disk_is_refused_before_staging(archive, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=100))
    with (
        dask.config.set({"gmrfdask.block-cells": 100}),
        pytest.raises(gd.InputError, match="--scratch"),
    ):
        find(archive.chunk(time=1))


def test_a_stopped_run_resumes_with_the_missing_pixels(archive, whole, tmp_path, monkeypatch):
    search, calls = _archive.search, []

    def stopping(*args):
        calls.append(1)
        if len(calls) == 20:
            raise RuntimeError("stopped")
        return search(*args)

    monkeypatch.setattr(_archive, "search", stopping)
    frames, folder = archive.chunk(time=1), tmp_path / "checkpoint"
    with dask.config.set({"gmrfdask.block-cells": 100, "scheduler": "sync", "num_workers": 1}):
        with pytest.raises(RuntimeError, match="stopped"), gd.checkpoint(folder):
            find(frames)
        with pytest.raises(gd.InputError, match="level was"), gd.checkpoint(folder, resume=True):
            find(frames, level=0.1)
        with gd.checkpoint(folder, resume=True):
            assert_same(find(frames), whole)
    assert len(calls) - 20 < 35  # there are 35 tiles


@pytest.mark.parametrize(("rate", "missing"), [(None, 0), (None, 0.5), (0.05, 0), (4, 0.3)])
def test_pure_noise_gives_next_to_no_changes(rate, missing):
    rng, shape = np.random.default_rng(2), (200, 30, 40)
    noise = rng.poisson(rate, shape) if rate else rng.normal(size=shape)
    noise = np.where(rng.random(shape) < missing, np.nan, noise)
    found = gd.change_points(noise, noise="poisson" if rate else "gaussian", seed=0)
    assert (found.maps["count"] > 0).mean() < 0.025


@pytest.mark.parametrize(
    "times", [DAYS, DAYS - DAYS[0], np.arange(48) / 2, [f"day {i}" for i in range(48)]]
)
@pytest.mark.parametrize("rows", [slice(None), slice(4, 5)])
def test_maps_plot_and_save_with_any_labels_and_with_no_change(archive, times, rows, tmp_path):
    found = find(archive.assign_coords(time=times)[:, rows])
    found.save(tmp_path / "maps.zarr")
    loaded = gd.load(tmp_path / "maps.zarr")
    assert repr(loaded) == repr(found)
    xr.testing.assert_equal(loaded.maps, found.maps)
    np.testing.assert_array_equal(loaded.plot().axes[0].images[0].get_array(), found.maps["count"])


def test_warnings_count_their_pixels():
    waves = np.sin(np.arange(300) / 9)[:, None, None] + np.zeros((2, 3))
    with pytest.warns(gd.GmrfWarning):
        found = find(waves, max_changes=5, plain=True)
    assert "In 6 of 6 pixels the search stopped at 5 splits" in found.warnings[0]
    assert "In 6 of 6 pixels successive residuals are correlated" in found.warnings[1]


def test_the_false_discovery_rule_drops_chance_pixels_and_keeps_a_patch():
    values = np.random.default_rng(3).normal(size=(60, 40, 40))
    values[30:, :2] += 3
    every, kept = (
        gd.change_points(values, seed=0, level=0.02, fdr=fdr).maps for fdr in (None, 0.05)
    )
    assert (every["count"][2:] > 0).sum() > 10
    assert (kept["count"][2:] > 0).sum() <= 6
    assert (kept["count"][:2] > 0).sum() >= 78
    np.testing.assert_array_equal(kept["count"] > 0, every["q_value"] <= 0.05)


def test_q_values_are_benjamini_and_hochbergs():
    p_values = np.minimum(np.random.default_rng(0).random(50) ** 4 * 3, 1)
    np.testing.assert_allclose(_archive._q_values(p_values), false_discovery_control(p_values))


def test_a_sentinel_is_named(archive):
    with pytest.warns(gd.GmrfWarning, match="--nodata -9999"):
        find(archive.where(archive["lat"] < 50, -9999))


def test_an_infinite_cell_is_placed(archive):
    spoilt = archive.copy()
    spoilt[9, 3, 5] = np.inf
    with (
        dask.config.set({"gmrfdask.block-cells": 100}),
        pytest.raises(gd.InputError, match="sample 9, row 3, column 5"),
    ):
        find(spoilt.chunk(time=1, lat=2, lon=4))


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (np.ones((3, 4, 4)), {}, "3 time steps"),
        (np.zeros((9, 2, 2)), {}, "All frames are dry"),
        (np.full((9, 2, 2), np.nan), {}, "All cells are missing"),
        (np.array([1, 2, np.nan, np.nan]).reshape(4, 1, 1), {}, "No pixel has the 4"),
        (np.full((9, 2, 2), 0.5), {"noise": "poisson"}, "needs counts"),
        (np.ones((9, 2, 2)), {"criterion": "soft"}, "for one series"),
        (np.ones((9, 2, 2)), {"season": 6}, "two whole cycles"),
        (np.ones((9, 2, 2)), {"fdr": 0.1, "refine": False}, "needs the p-values"),
        (da.zeros((9, 10_000, 10_000)), {}, "one region at a time"),
    ],
)
def test_bad_archives_are_named(x, options, message):
    with pytest.raises(gd.InputError, match=message):
        find(x, **options)
