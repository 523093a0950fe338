import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import gmrfdask as gd
from gmrfdask.cli._main import main

FLOW = np.random.default_rng(0).normal(np.repeat([0.0, 9], [12, 18])).round(2)
YEARS, DAYS = np.arange(1990, 2020), pd.date_range("2020-01-01", periods=30)


def run(*arguments):
    return CliRunner().invoke(main, ["changepoints", *map(str, arguments)], catch_exceptions=False)


@pytest.fixture
def table(tmp_path):
    def write(header=True, **columns):
        pd.DataFrame(columns).to_csv(tmp_path / "table.csv", index=False, header=header)
        return tmp_path / "table.csv"

    return write


@pytest.mark.parametrize(
    ("columns", "options", "finding"),
    [
        ({"header": False, "flow": FLOW}, [], "The series changes once, at 12."),
        ({"year": YEARS, "flow": FLOW}, [], "The series flow changes once, at 2002."),
        ({"day": DAYS, "flow": FLOW}, [], "flow changes once, at 2020-01-13."),
        ({"day": DAYS.strftime("%d/%m/%Y"), "flow": FLOW}, [], "at 13/01/2020."),
        ({"site": ["a"] * 30, "year": YEARS, "flow": FLOW}, [], "at 2002."),
        ({"site": ["a"] * 30, "day": DAYS, "flow": FLOW}, [], "at 2020-01-13."),
        ({"other": -FLOW, "flow": FLOW}, ["--column=flow"], "flow changes once, at 12."),
        ({"flow": FLOW, "year": YEARS}, ["--time=year"], "at 2002."),
        ({"flow": np.where(YEARS == 2002, -99, FLOW)}, ["--nodata=-99"], "once, at 13."),
    ],
)
def test_a_table_gives_its_series_and_labels(table, columns, options, finding):
    assert finding in run(table(**columns), *options).stdout.splitlines()[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "with --column among 'a', 'b'"),
        (["--column=c"], "'c' is no column of values"),
        (["--time=c"], "no column 'c' for --time"),
        (["--var=a"], "--var is for archives"),
        (["--column=a", "--add-offset=0"], "--add-offset is for archives"),
        (["--column=a", "--noise=poisson"], "needs counts"),
    ],
)
def test_mistakes_exit_with_a_message(table, options, message):
    result = run(table(a=FLOW, b=FLOW), *options)
    assert result.exit_code == 2
    assert message in result.stderr


def test_an_archive_gives_maps_and_one_pixel_of_it_a_series(tmp_path):
    coords = {"time": DAYS, "y": [0.0, 1], "x": [0.0, 1, 2]}
    archive = xr.DataArray(FLOW[:, None, None] * np.ones((2, 3)), coords, name="flow")
    archive.to_netcdf(path := tmp_path / "flow.nc")
    result = run(path, "--out", tmp_path / "maps.zarr", "--plot", tmp_path / "maps.png")
    assert result.stdout.startswith("6 of 6 pixels (100.0%) change, most often at 2020-01-13.")
    assert (gd.load(tmp_path / "maps.zarr").maps["count"] == 1).all()
    assert (xr.open_zarr(tmp_path / "maps.zarr")["first"].values == DAYS.values[12]).all()
    pixel = json.loads(run(path, "--sel=y=1..1", "--sel=x=2..2", "--json").stdout)
    assert (pixel["kind"], pixel["positions"]) == ("ChangePoints", [12])
    assert "for an archive use --var" in run(path, "--column=flow").stderr


def test_the_corrections_have_flags(table):
    t = np.arange(96)
    flow = np.random.default_rng(0).normal(t / 4 + 5 * np.sin(t * np.pi / 4) + 9 * (t >= 60))
    path = table(flow=flow)
    printed = run(path, "--season=8", "--segments=linear", "--confidence=0.9").stdout
    assert "changes once, at 60." in printed
    assert "season (period 8 steps), trend" in printed
    assert "90% intervals" in printed
    assert len(json.loads(run(path, "--plain", "--json").stdout)["positions"]) > 3
    assert "use one of 'auto'" in run(path, "--season=monsoon").stderr
