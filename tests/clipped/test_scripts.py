import runpy
import shutil
from pathlib import Path

import dask
import numpy as np
import pytest

import gmrfdask as gd

PIPELINES = Path(__file__).parents[2] / "pipelines"
pytestmark = pytest.mark.filterwarnings("ignore::gmrfdask.GmrfWarning")


def script(name, arguments):
    with dask.config.set(scheduler="sync"):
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
    np.save("basins.npy", np.kron([[1, 2]], np.ones((24, 12))))
    arguments = "rain.npy --replicates 20 --regions basins.npy --out results"
    first = script("rainfall_archive.py", arguments)
    series = np.loadtxt("results/catchments.csv", delimiter=",", skiprows=1, usecols=2)
    np.testing.assert_allclose(series, rain.reshape(10, 24, 2, 12).mean(axis=(1, 3)).ravel())
    assert float(first.average["estimate"]) == pytest.approx(rain.mean())
    shutil.rmtree("results/period.zarr")
    monkeypatch.setattr(gd, "compare_clipped", None)  # a finished stage must not run again
    assert script("rainfall_archive.py", arguments).to_dict() == first.to_dict()
    with pytest.raises(SystemExit):
        script("rainfall_archive.py", f"{arguments} --classes 1,2")
    assert "other classes" in capsys.readouterr().err


def test_tables_study(monkeypatch):
    fields, estimates, digitize, replicate = [], [], np.digitize, gd.replicate
    monkeypatch.setattr(np, "digitize", lambda x, cuts: fields.append(x) or digitize(x, cuts))
    monkeypatch.setitem(
        vars(gd), "replicate", lambda *a, **k: estimates.extend(replicate(*a, **k)) or estimates
    )
    arguments = "--tables 5.1 --sides 32 --runs 6 --classes 2 6 --steps 40"
    table = script("studies/kozintsev_tables.py", arguments)
    gaussian, two, six = np.transpose(estimates)
    # The script's yardstick is the package's exact likelihood of the fields before clipping.
    options = {"boundary": "torus", "mean": 0, "nugget": False, "fixed": {"variance": 1}}
    exact = [gd.fit_covariance(x, gd.Spherical, **options).covariance.scale for x in fields[::2]]
    np.testing.assert_allclose(np.sort(gaussian), np.sort(exact), rtol=2e-3)
    np.testing.assert_allclose(
        table["ratio"], [two.var() / gaussian.var(), six.var() / gaussian.var()]
    )
    np.testing.assert_allclose(table["bias %"], [20 * two.mean() - 100, 20 * six.mean() - 100])
    # Six classes lose little of what the field says about the scale, and two lose most of it.
    assert np.abs(six - gaussian).max() < 0.25
    assert table["ratio"][1] < 5 < table["ratio"][0]


def test_recovery_study():
    columns, fits = script("studies/kozintsev_recovery.py", "--draws 2 --runs 1 --steps 20")
    assert columns["least"][0] >= 0 > columns["least"][1]
    assert fits["theta1"].values == pytest.approx(0.7, abs=0.1)


@pytest.mark.parametrize(("case", "runs", "least"), [("boxes", 30, 87), ("time-mean", 30, 82)])
def test_coverage_study(case, runs, least):
    # The bounds lie 2.5 to 3 binomial standard errors below the 94% of the whole study.
    arguments = f"--cases {case} --runs {runs} --replicates 40"
    row = script("studies/kozintsev_coverage.py", arguments).iloc[0]
    assert min(row["average covered %"], row["dry fraction covered %"]) >= least
    # Intervals that are too wide would cover as well.
    assert 0.7 < row["rms standard error"] / row["spread of estimates"] < 1.5


def test_radar_study(rain):
    table = script("studies/kozintsev_radar.py", "rain.npy --steps 1 3")
    assert np.ptp(table["0 stays"].values.reshape(2, 3), axis=1).max() < 0.06


def test_real_radar_keeps_its_classes(real_data):
    rain = gd.open_lattice(real_data / "rain" / "knmi")[:2]
    fit = gd.fit_clipped(gd.classify(rain, [0.01, 0.05]), gd.Exponential)
    values = rain.values[~np.isnan(rain.values)]
    assert fit.fractions[0] == pytest.approx(np.mean(values == 0))
    assert fit.covariance(0, 1) > 0.9
