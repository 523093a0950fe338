"""What must be the same in every command."""

import shutil
import warnings
from collections import defaultdict
from types import SimpleNamespace

import dask
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import gmrfdask as gd
from gmrfdask.cli._main import main
from tests.selection.reference import markov_field

pytestmark = pytest.mark.filterwarnings("ignore::gmrfdask.GmrfWarning")


def run(line):
    return CliRunner().invoke(main, line, catch_exceptions=False)


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_flag_has_one_argument_name_and_one_kind_of_value_in_all_commands():
    kinds = defaultdict(set)
    for name in main.list_commands(None):
        for option in main.get_command(None, name).params:
            kind = option.type.name.removesuffix(" range")
            kinds[option.opts[0]].add((option.name, "text" if kind == "choice" else kind))
    # A nugget is a value where a covariance is described, and a switch where one is fitted.
    assert {flag for flag, found in kinds.items() if len(found) > 1} == {"--nugget"}


@pytest.mark.parametrize(
    "analyse",
    [
        lambda x: gd.select_neighbourhood(x, 1),
        lambda x: gd.change_points(x, seed=0),
        lambda x: gd.select_graph(x, within=1, replicates=10, seed=0),
        lambda x: gd.find_outliers(x, gd.GMRF([[0.3, 0, 0.3]])),
        lambda x: gd.fit_clipped(gd.classify(x, [0]), gd.Exponential, method="pairwise"),
    ],
)
def test_a_result_keeps_what_was_doubted_in_opening_its_files(analyse):
    array = xr.DataArray(markov_field((8, 12, 12)), dims=("time", "y", "x"), name="rain")
    array.to_zarr("rain.zarr", zarr_format=2, encoding={"rain": {"_FillValue": 0}})
    with pytest.warns(gd.GmrfWarning, match="fill_value=0") as caught:
        x = gd.open_lattice("rain.zarr")
    assert str(caught[0].message) in analyse(x).warnings


def test_a_report_has_every_warning_that_the_command_gave(tmp_path):
    rain = np.exp(markov_field((4, 30, 30)))
    rain[:, :5] = -9999
    np.save("rain.npy", rain)
    done = run("clipped rain.npy --classes 1 --method pairwise --out fit.zarr --report fit.html")
    (said,) = (line for line in done.stderr.splitlines() if "-9999" in line)
    assert said.removeprefix("Warning: ") in gd.load("fit.zarr").warnings
    assert "--nodata -9999" in (tmp_path / "fit.html").read_text("utf-8")


def test_scratch_says_where_large_work_goes(tmp_path, monkeypatch):
    np.save("frames.npy", markov_field((40, 6, 6)))
    gd.write_lattice(np.load("frames.npy"), "frames.zarr", chunks=(1, 6, 6))
    (tmp_path / "spare").mkdir()
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=100))
    with dask.config.set({"gmrfdask.block-cells": 100}):
        done = run("changepoints frames.zarr --scratch spare")
    assert done.exit_code == 2
    assert f"in {tmp_path / 'spare'}, which has" in done.stderr
    assert "does not exist" in run("changepoints frames.zarr --scratch absent").stderr


def test_a_librarys_deprecations_are_not_shown(monkeypatch):
    class OutdatedWarning(UserWarning, DeprecationWarning):
        pass

    def inspect(*_, **__):
        warnings.warn("outdated", OutdatedWarning, stacklevel=1)
        warnings.warn("overflow", RuntimeWarning, stacklevel=1)
        raise gd.InputError("stop")

    monkeypatch.setattr(gd, "inspect_lattice", inspect)
    assert run("inspect any.nc").stderr == "Warning: overflow\nError: stop\n"
