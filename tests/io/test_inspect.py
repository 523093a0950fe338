"""``inspect_lattice``, and the commands inspect and convert."""

import json

import dask
import numpy as np
import pytest
import xarray as xr
import zarr
from click.testing import CliRunner

import gmrfdask as gd
from gmrfdask.cli._main import main
from tests.io.files import rain, saved


def command(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def test_the_figures_equal_numpys_under_any_blocks(tmp_path):
    x = rain((4, 30, 410))
    x[1], x[2] = np.nan, 0
    path = saved(x, tmp_path / "a.zarr", encoding={"R": {"chunks": (3, 16, 100)}})
    with dask.config.set({"gmrfdask.block-cells": 5000}):
        seen = gd.inspect_lattice(path)
    expected = [x.isnull().mean(), (x == 0).mean(), x.min(), x.max(), x.astype(float).mean()]
    got = [seen.share_missing, seen.share_zero, seen.minimum, seen.maximum, seen.mean]
    np.testing.assert_allclose(got, expected, rtol=1e-12)
    np.testing.assert_allclose(seen._mean_map, x.mean("time")[::3, ::3], rtol=1e-6)
    assert (seen.empty_samples, seen.dry_samples, seen.warnings) == (1, 1, ())
    assert (seen.stored_chunks, seen.units) == ((3, 16, 100), "mm")
    assert seen.axes.loc[1, ["name", "first", "last"]].tolist() == ["lat", "55", "52.1"]
    seen.save(tmp_path / "seen.zarr")
    again = gd.load(tmp_path / "seen.zarr")
    assert repr(again) == repr(seen)
    assert again.plot().axes[0].get_title() == "Mean of R"


@pytest.mark.parametrize(
    ("dtype", "mark", "attrs"),
    [("f4", -9999, {}), ("u2", 65535, {}), ("u2", 65535, {"scale_factor": 0.01})],
)
def test_an_undeclared_sentinel_is_named_with_its_remedy(tmp_path, dtype, mark, attrs):
    values = np.arange(100).reshape(10, 10).astype(dtype)
    values[:4] = mark
    path = saved(xr.DataArray(values, name="v", attrs=attrs), tmp_path / "a.nc")
    run = command("inspect", path, "--json")
    assert json.loads(run.stdout)["sentinels"] == [mark]
    assert "fills 40% of the cells" in run.stderr
    assert f"--nodata {mark}" in run.stderr
    run = command("inspect", path, "--json", "--nodata", mark)
    assert (json.loads(run.stdout)["share_missing"], run.stderr) == (0.4, "")


@pytest.mark.parametrize(("cell", "message"), [(np.inf, "4 cells are infinite"), (np.nan, "All")])
def test_useless_cells_are_reported_rather_than_refused(tmp_path, cell, message):
    np.save(tmp_path / "a.npy", np.full((2, 2), cell))
    with pytest.warns(gd.GmrfWarning) as caught:
        seen = gd.inspect_lattice(tmp_path / "a.npy")
    assert message in str(caught[0].message)
    assert np.isnan(seen.mean)
    seen.plot()


def test_another_programs_unfinished_store_is_suspected(tmp_path):
    zarr.create_array(tmp_path / "a", shape=(4, 5, 5), chunks=(1, 5, 5), dtype="f4")[0] = 1
    with pytest.warns(gd.GmrfWarning, match="3 of the 4 chunks .* read as 0"):
        gd.inspect_lattice(tmp_path / "a")


def test_a_large_archive_is_sampled_unless_all_is_asked_for(tmp_path):
    np.save(path := tmp_path / "a.npy", np.ones((128, 4, 5)))
    with dask.config.set({"gmrfdask.block-cells": 20}):
        quick, full = gd.inspect_lattice(path), gd.inspect_lattice(path, full=True)
    assert (quick.share_read, full.share_read) == (pytest.approx(0.5, abs=0.1), 1)
    assert (quick.empty_samples, full.empty_samples) == (None, 0)
    assert "--full" in repr(quick)


def test_two_packings_keep_their_values_through_convert(tmp_path):
    parts = [rain(), 1000 * rain(seed=1, start="2021")]
    for number, (x, scale) in enumerate(zip(parts, (0.001, 0.5), strict=True)):
        packing = {"dtype": "i2", "scale_factor": scale, "_FillValue": -1}
        saved(x.assign_attrs(units="mm"), tmp_path / f"{number}.nc", encoding={"R": packing})
    expected = xr.concat([xr.load_dataarray(tmp_path / f"{n}.nc") for n in (0, 1)], "time")
    out = tmp_path / "all.zarr"
    run = command("convert", tmp_path / "*.nc", "--out", out)
    assert "R (mm): 8 samples of 6 x 8 cells" in run.stdout
    xr.testing.assert_equal(xr.open_zarr(out)["R"], expected)

    cuts = ["--sel", "time=2021", "--sel", "lat=54.6..54.9"]
    again = ["convert", tmp_path / "*.nc", "--out", out, *cuts]
    assert command(*again).exit_code == 2
    assert command(*again, "--overwrite", "--chunks", "1,2,4", "--shards", "2,4,8").exit_code == 0
    xr.testing.assert_equal(xr.open_zarr(out)["R"], expected[4:, 1:5])
    assert zarr.open_array(out / "R").shards == (2, 4, 8)


def test_bad_input_ends_with_one_message(tmp_path):
    path = saved(xr.Dataset({"a": rain(), "b": rain()}), tmp_path / "a.nc")
    for arguments, message in (("inspect", path), "--var"), (("convert", path), "--out"):
        run = command(*arguments)
        assert (run.exit_code, run.stdout, run.stderr.count("\n")) == (2, "", 1)
        assert message in run.stderr
