"""A fill of opened files, built for a few samples at a time, is the fill of the whole."""

import pickle

import dask
import numpy as np
import pytest
import scipy.ndimage
import xarray as xr
import zarr
from dask.callbacks import Callback

import gmrfdask as gd
from gmrfdask.engine import _tiles
from gmrfdask.engine.stretches import _deferred
from gmrfdask.engine.stretches._description import describe
from gmrfdask.extend import map_tiles
from gmrfdask.gapfill.stencil import _passes

pytestmark = pytest.mark.filterwarnings("ignore::gmrfdask.GmrfWarning")
STENCIL = gd.GMRF([[0, 0.24, 0], [0.24, 0, 0.24], [0, 0.24, 0]])


@pytest.fixture(scope="module")
def values():
    rng = np.random.default_rng(0)
    values = scipy.ndimage.gaussian_filter(rng.normal(size=(24, 20, 24)), (3, 1, 1)).astype("f4")
    values[rng.random(values.shape) < 0.05] = values[::3, 5:14, 6:15] = values[10] = np.nan
    return values


@pytest.fixture
def opened(values, tmp_path, monkeypatch):
    monkeypatch.setattr(_tiles, "_BATCH_CELLS", 960)
    zarr.create_array(tmp_path / "x.zarr", data=values, chunks=(3, 20, 24))
    with dask.config.set({"gmrfdask.block-cells": 1440, "num_workers": 2}):
        yield gd.open_lattice(tmp_path / "x.zarr")


def written(x, path):
    keys = []
    with Callback(pretask=lambda key, *_: keys.append(key)):
        gd.write_lattice(x, path, chunks=(1, 20, 24))
    return xr.load_dataset(path), len(keys)


def test_a_fill_in_time_with_its_uncertainty_and_a_draw(values, opened, tmp_path):
    model = gd.fit_field(values, time=True, marginal="none", powers=[2], isotropic=True, cells=2000)

    def products(x):
        drawn = gd.draw_gaps(x, model, seed=1, domain=np.arange(480).reshape(20, 24) > 50)
        return gd.fill_with_uncertainty(x, model).assign(drawn=drawn[0])

    lazy, expected = products(opened), products(values).compute()
    found, tasks = written(lazy, tmp_path / "out.zarr")
    assert tasks <= 8
    assert not np.isnan(expected["filled"][10]).any()
    xr.testing.assert_allclose(found, expected, atol=1e-5)
    np.testing.assert_allclose(lazy["filled"][[2, 10]], expected["filled"][[2, 10]], atol=1e-5)
    assert gd.fill_gaps(opened, model).data.name == gd.fill_gaps(opened, model).data.name
    assert gd.fill_gaps(opened, model).data.name != gd.fill_gaps(opened, model, minimum=0).data.name


@pytest.mark.parametrize("threads", [1, 4])  # with four, the threads share the tiles of each slab
def test_draws_and_residuals_of_tiled_frames(values, opened, tmp_path, monkeypatch, threads):
    monkeypatch.setattr(_tiles, "_WHOLE_FRAME_CELLS", 100)
    monkeypatch.setattr(_passes, "_TILE_SIDES", (16, 16))

    def products(x):
        drawn = gd.draw_gaps(x[:12], STENCIL, seed=2)[0]
        return xr.Dataset({"drawn": drawn, "residual": gd.residuals(x[:12], STENCIL)})

    with dask.config.set(num_workers=threads):
        found, tasks = written(products(opened), tmp_path / "out.zarr")
    assert (tasks <= 4) == (threads == 1)
    xr.testing.assert_allclose(found, products(values), atol=1e-5)


def test_outliers_and_maps_of_a_long_archive(values, opened, monkeypatch):
    monkeypatch.setattr(_deferred, "FEWEST_PARTS", 8)
    keys = []
    with Callback(pretask=lambda key, *_: keys.append(key)):
        found = gd.find_outliers(opened, STENCIL, threshold=0.05)
    expected = gd.find_outliers(values, STENCIL, threshold=0.05)
    assert len(keys) == 8
    assert found.cells["sample"].max() == 23
    np.testing.assert_allclose(found.cells, expected.cells, atol=1e-6)
    numbers = map_tiles(opened, lambda block: np.full(block.shape, block.origin[0]))
    np.testing.assert_array_equal(numbers[17:, 0, 0], range(17, 24))


def test_a_resumed_run_has_the_model_of_the_stopped_one(opened, tmp_path, monkeypatch):
    def fit(**options):
        return gd.fit_field(
            opened,
            {"c": opened[::-1].fillna(0)},
            cells=1000,
            powers=[2],
            isotropic=True,
            seed=None,
            **options,
        )

    names = []

    def stopped():
        with gd.checkpoint(tmp_path / "c"):
            names.append(gd.fill_gaps(opened, fit(time=False)).data.name)
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        stopped()
    monkeypatch.setattr("gmrfdask.gapfill.field._fit.fit_patches", None)
    with (
        pytest.raises(gd.InputError, match="time was False"),
        gd.checkpoint(tmp_path / "c", resume=True),
    ):
        fit(time=None)
    with gd.checkpoint(tmp_path / "c", resume=True):
        assert [gd.fill_gaps(opened, fit(time=False)).data.name] == names


def test_the_fill_of_a_long_archive_holds_no_graph(tmp_path):
    store = zarr.create_array(tmp_path, shape=(10**5, 64, 64), chunks=(64, 64, 64), dtype="f4")
    store[-1, 3, 4] = np.nan
    store[-1, 2, 4] = 1
    filled = gd.fill_gaps(gd.open_lattice(tmp_path), STENCIL)
    assert len(pickle.dumps(describe(filled.data))) < 50_000
    assert filled[-1, 3, 4].values == pytest.approx(0.24, abs=0.01)
