import json
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import gmrfdask as gd
from gmrfdask.cli._main import main
from tests.selection.reference import markov_field

X = xr.DataArray(
    np.exp(markov_field((10, 40, 40))),
    {"time": pd.date_range("2020-01-27", periods=10)},
    ("time", "y", "x"),
    name="rain",
)


@pytest.fixture(autouse=True)
def _archive(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X.to_netcdf("rain.nc")


def run(line, status=0):
    done = CliRunner().invoke(main, line, catch_exceptions=False)
    assert done.exit_code == status, done.output
    return done


def stencil(line):
    return json.loads(run(f"{line} --json").stdout)["model"]["stencil"]["values"]


def test_select_prints_saves_and_draws_what_python_returns(tmp_path):
    done = run("select rain.nc --radius 3 --transform log --out fit.zarr --plot fit.png")
    chosen = gd.select_neighbourhood(X, 3, transform="log")
    assert (done.stdout.strip(), done.stderr) == (repr(chosen), "")
    assert done.stdout.startswith("Order 2 is chosen")
    assert gd.load("fit.zarr").options["command"].startswith("gmrfdask select rain.nc --radius 3")
    assert sorted(each.name for each in tmp_path.iterdir()) == ["fit.png", "fit.zarr", "rain.nc"]


def test_days_are_added_to_saved_statistics_once():
    run("stats rain.nc --radius 3 --transform log --sel time=..2020-02-02 --out all.zarr")
    add = "stats rain.nc --sel time=2020-02-03.. --add all.zarr --out all.zarr --overwrite"
    run(add)
    assert "3 of these samples are in the statistics already" in run(add, 2).stderr
    whole = stencil("select rain.nc --radius 3 --transform log")
    np.testing.assert_allclose(stencil("select all.zarr"), whole, atol=1e-12)


def test_one_order_and_groups():
    model = json.loads(run("select rain.nc --order 1 --mean 0 --isotropic --json").stdout)
    expected = gd.fit_gmrf(X, 1, mean=0, isotropic=True)
    np.testing.assert_allclose(model["stencil"]["values"], expected.stencil)
    assert json.loads(run("select rain.nc --by month --json").stdout)["groups"]["month"] == [1, 2]


def test_warnings_go_to_standard_error():
    done = run("select rain.nc --radius 1 --json")
    assert done.stderr == f"Warning: {json.loads(done.stdout)['warnings'][0]}\n"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("select absent.nc", "absent.nc"),
        ("select rain.nc --var snow", "rain"),
        ("select rain.nc --radius 0", "at least 1"),
        ("select rain.nc --mean middle", "global"),
        ("select rain.nc --sel time", "NAME=VALUE"),
        ("select rain.nc --order 2 --radius 3", "--radius"),
        ("select rain.nc --resume", "--checkpoint"),
        ("select rain.nc --out rain.nc", "--overwrite"),
        ("select rain.nc --out rain.nc --overwrite", "an input"),
        ("select rain.nc --plot a.png --report a.png", "same name"),
        ("select rain.nc --plot picture", ".png"),
        ("report rain.nc", "not a saved result"),
    ],
)
def test_bad_input_exits_with_2_and_its_cause(line, cause):
    done = run(line, 2)
    assert (cause in done.stderr, done.stdout) == (True, "")


def test_demo_finds_its_model_again(tmp_path):
    printed = run("demo").stdout
    assert "truth 2, chosen 2" in printed
    assert 94 < float(re.search(r"hold the truth at ([\d.]+)%", printed)[1]) < 96
    folder = tmp_path / "gmrfdask-demo"
    weights = gd.load(folder / "selection.zarr").model.stencil
    np.testing.assert_allclose(weights[1:], [[0.32, 0, 0.32], [-0.05, 0.12, 0.09]], atol=0.003)
    assert {"demo.png", "report.html", "archive.zarr"} < {each.name for each in folder.iterdir()}
    data = gd.open_lattice(folder / "archive.zarr")[0].compute()
    filled = gd.open_lattice(folder / "filled.zarr", var="filled")[0].compute()
    np.testing.assert_array_equal(filled.where(data.notnull()), data)
    assert data[65:335, 65:335].isnull().any()
    assert filled[65:335, 65:335].notnull().all()
    assert "--overwrite" in run("demo --out gmrfdask-demo", 2).stderr


def test_help_needs_no_heavy_import():
    script = """
import sys
from gmrfdask.cli._main import main
for name in "", *main.list_commands(None):
    main([*name.split(), "--help"], standalone_mode=False)
assert not {"numpy", "dask", "xarray", "matplotlib"} & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "--scheduler" in done.stdout
