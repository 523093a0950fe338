import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

import gmrfdask as gd

PIPELINES = Path(__file__).parents[2] / "pipelines"
pytestmark = pytest.mark.filterwarnings("ignore::gmrfdask.GmrfWarning")


def script(name, arguments):
    return runpy.run_path(str(PIPELINES / name))["main"](arguments.split())


@pytest.fixture
def rain(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    hidden = gd.simulate(gd.Exponential(3), shape=(24, 24), samples=10, seed=0).values
    np.save("rain.npy", 3 * np.maximum(hidden, 0) ** 2)
    return np.load("rain.npy")


def test_the_pipeline_resumes_and_refuses_other_options(rain, monkeypatch, capsys):
    # Drawing five reports would take longer than all the rest.
    monkeypatch.setitem(vars(gd), "write_report", lambda result, path: path.touch())
    arguments = "rain.npy --replicates 20 --out results"
    first = script("rainfall_archive.py", arguments)
    assert float(first.average["estimate"]) == pytest.approx(rain.mean())
    shutil.rmtree("results/period.zarr")
    monkeypatch.setattr(gd, "compare_clipped", None)  # a finished stage must not run again
    assert script("rainfall_archive.py", arguments).to_dict() == first.to_dict()
    with pytest.raises(SystemExit):
        script("rainfall_archive.py", f"{arguments} --classes 1,2")
    assert "other classes" in capsys.readouterr().err


def test_tables_study():
    table = script(
        "studies/kozintsev_tables.py", "--tables 5.1 --sides 20 --other-runs 2 --steps 8"
    )
    assert table["published"].tolist() == [37.2, 13.6, 8.0, 6.1]
    assert table["bias %"].abs().max() < 25


def test_recovery_study():
    columns, fits = script("studies/kozintsev_recovery.py", "--draws 2 --runs 1 --steps 20")
    assert columns["least"][0] >= 0 > columns["least"][1]
    assert fits["theta1"].values == pytest.approx(0.7, abs=0.1)


def test_coverage_study():
    arguments = "--cases boxes time-mean --runs 2 --replicates 20"
    assert (script("studies/kozintsev_coverage.py", arguments)["average covered %"] > 40).all()


def test_radar_study(rain):
    table = script("studies/kozintsev_radar.py", "rain.npy --steps 1 3")
    assert np.ptp(table["0 stays"].values.reshape(2, 3), axis=1).max() < 0.06


def test_real_radar_keeps_its_classes(real_data):
    rain = gd.open_lattice(real_data / "rain" / "knmi")[:2]
    fit = gd.fit_clipped(gd.classify(rain, [0.01, 0.05]), gd.Exponential)
    values = rain.values[~np.isnan(rain.values)]
    assert fit.fractions[0] == pytest.approx(np.mean(values == 0))
    assert fit.covariance(0, 1) > 0.9
