"""The tutorials run as they are printed, and their decisions agree with the truth."""

import runpy
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

from gmrfdask.cli._main import main

run = runpy.run_path(str(Path(__file__).parents[2] / "docs/tutorials/run.py"))["run"]


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with dask.config.set(scheduler="sync"):  # On such small frames, threads only get in the way.
        yield


def test_rain_warns_the_flooded_catchment_alone():
    made = run("rain")
    inside = made["catchments"].to_numpy() == 2
    truth = xr.load_dataset("true-rain.nc")["rain"].to_numpy()[:, inside].mean(axis=1)
    as_dry = np.nan_to_num(made["radar"].to_numpy())[:, inside].mean(axis=1)
    assert as_dry.max() < 12 < truth.max()
    assert set(made["heavy"].index.get_level_values("region")) == {2}
    assert 12 < made["heavy"]["lower"].max() < truth.max() * 1.05
    assert made["heavy"]["estimate"].max() == pytest.approx(truth.max(), rel=0.25)
    assert "moved" in made["model"].summary().finding
    assert Path("rain.png").exists()


def test_clouds_are_filled_and_the_sure_days_are_right():
    made = run("clouds")
    truth, whole = xr.load_dataarray("true-sst.nc"), made["whole"]
    gaps = truth.notnull() & (whole["sd"] > 0)
    assert whole["filled"].notnull().equals(truth.notnull())
    assert float(((whole["filled"] - truth).where(gaps) ** 2).mean()) < 0.4**2
    assert 0.88 < ((whole["lower"] < truth) & (truth < whole["upper"])).where(gaps).mean() < 0.99
    chance = made["chance"].to_numpy()
    warm = truth.sel(lat=made["farm"]["lat"], lon=made["farm"]["lon"]).to_numpy() > 22
    sure = abs(chance - 0.5) > 0.45
    np.testing.assert_array_equal(chance[sure] > 0.5, warm[sure])
    assert set(warm[sure]) == {False, True}
    assert Path("clouds.png").exists()


def test_table_gives_the_true_partners():
    made = run("table")
    links = pd.read_csv("true-links.csv").query("source == 'g001' or target == 'g001'")
    assert made["partners"] == set(links.to_numpy().flat) - {"g001"}
    assert made["partners"] == {"g000", "g004", "g005", "g006"}  # as the page says
    assert Path("table.png").exists()


def test_practice_files_replace_nothing_unasked():
    Path("true-links.csv").write_text("mine")
    done = CliRunner().invoke(main, ["demo", "--tutorial", "table", "--out", "."])
    assert (done.exit_code, "--overwrite" in done.stderr) == (2, True)
    assert {file.name: file.read_text() for file in Path().iterdir()} == {"true-links.csv": "mine"}
