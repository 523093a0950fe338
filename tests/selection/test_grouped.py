import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gmrfdask as gd
from tests.selection.reference import markov_field

pytestmark = pytest.mark.filterwarnings("ignore::gmrfdask.GmrfWarning")

X = xr.DataArray(
    markov_field((20, 32, 40)),
    {"time": pd.date_range("2020-01-01", periods=20, freq="36h"), "y": np.arange(32.0)[::-1]},
    ("time", "y", "x"),
)


def select_in_pieces(x, **options):
    with dask.config.set({"gmrfdask.block-cells": 900, "gmrfdask.wave-blocks": 7}):
        return gd.select_neighbourhood(x.chunk(time=3, y=13, x=23), 2, **options)


def assert_same(model, chosen):
    xr.testing.assert_allclose(model.stencil, chosen.model.stencil, atol=1e-11)
    xr.testing.assert_allclose(model.standard_errors, chosen.model.standard_errors, atol=1e-11)
    assert model.conditional_variance == pytest.approx(chosen.model.conditional_variance)


def test_each_sample_gets_its_own_selection_or_a_named_outcome():
    x = X[:6].copy()
    x[1], x[2], x[3, ::2] = 0, np.nan, np.nan
    result = select_in_pieces(x, by="sample")
    statuses = ["fitted", "constant", "missing", "too few nodes", "fitted", "fitted"]
    assert result.groups["status"].values.tolist() == statuses
    assert result.order[1:4].values.tolist() == [-1] * 3
    assert "1 constant, 1 missing, 1 too few nodes" in result.warnings[0]
    assert_same(result.model_at(time=x.time[4].values), gd.select_neighbourhood(x[4], 2))
    with pytest.raises(gd.InputError, match="constant"):
        result.model_at(time=x.time[1].values)


@pytest.mark.parametrize("mean", ["global", "sample", 0.5])
def test_groups_need_not_be_runs_of_samples(mean):
    result = select_in_pieces(X, by="hour", mean=mean)
    assert result.groups["hour"].values.tolist() == [0, 12]
    assert_same(result.model_at(hour=12), gd.select_neighbourhood(X[1::2], 2, mean=mean))


def test_a_tile_uses_its_own_cells_as_nodes_and_any_as_neighbours(tmp_path):
    result = select_in_pieces(X, by="tile:16", mean=0, isotropic=True)
    assert result.order.dims == ("y", "x")
    assert result.groups["y"].values.tolist() == [23, 7]
    assert result.groups["x"].values.tolist() == [8, 24, 36]
    result.save(tmp_path / "tiles.zarr")
    model = gd.load(tmp_path / "tiles.zarr").model_at(y=30, x=20)
    reach = model.stencil.shape[0] // 2
    around = X[:, : 16 + reach, 16 - reach : 32 + reach]
    reference = gd.fit_gmrf(around, int(result.order[0, 1]), mean=0, isotropic=True)
    xr.testing.assert_allclose(model.stencil, reference.stencil, atol=1e-11)
    assert len(result.plot().axes) == 6


def test_groups_come_from_one_read():
    reads = []

    def read(chunk):
        reads.append(chunk.size)
        return chunk

    lazy = da.from_array(X.values, chunks=(1, -1, -1)).map_blocks(read, meta=np.empty((0, 0, 0)))
    result = gd.select_neighbourhood(lazy, 2, by=["wet", "dry"] * 10, mean="sample")
    assert (sum(reads), result.groups["group"].values.tolist()) == (X.size, ["dry", "wet"])


@pytest.mark.parametrize(
    ("x", "by", "cause"),
    [
        (X, "week", "month"),
        (X.values, "month", "needs dates"),
        (X, [1, 2], "one label each"),
        (X, "tile:0", "tile:N"),
        (da.zeros((1, 40_000, 40_000), chunks=4000), "tile:32", "limit is 1 GiB"),
    ],
)
def test_bad_groups_are_refused(x, by, cause):
    with pytest.raises(gd.InputError, match=cause):
        gd.select_neighbourhood(x, by=by)
