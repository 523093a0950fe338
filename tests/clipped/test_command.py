import json

import numpy as np
import pytest
from click.testing import CliRunner

import gmrfdask as gd
from gmrfdask.cli._main import main


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    hidden = gd.simulate(gd.Spherical(5), shape=(24, 24), samples=10, seed=0).values
    np.save("rain.npy", np.maximum(hidden, 0) ** 2)

    def invoke(arguments, code=0):
        result = CliRunner().invoke(main, ["clipped", "rain.npy", *arguments.split()])
        assert result.exit_code == code, (result.output, result.exception)
        return result

    return invoke


def test_fit_then_average_from_the_saved_fit(run):
    said = run(
        "--classes 0.1,1 --family spherical --method pairwise --out fit.zarr "
        "--look-alikes like.zarr"
    )
    assert "pairwise likelihood" in said.stdout
    assert gd.load("fit.zarr").covariance.scale == pytest.approx(5, rel=0.15)
    assert np.unique(gd.open_lattice("like.zarr")).tolist() == [0, 1, 2]
    said = run("--classes 0.1,1 --model fit.zarr --average --replicates 20 --json")
    average = json.loads(said.stdout)["average"]
    assert average["estimate"] == pytest.approx(np.load("rain.npy").mean())
    assert average["lower"] < average["estimate"] < average["upper"]


@pytest.mark.parametrize(
    "arguments",
    [
        "--method sem --steps 8 --chains 2 --family matern --fixed smoothness=0.5 --tiles 2",
        "--compare spherical,exponential --anisotropic --thresholds sample",
        "--method pairwise --average --replicates 20 --by sample",
        "--method pairwise --average --replicates 20 --by sample --box 12",
    ],
)
def test_every_result_is_saved_whole_and_drawn(run, arguments):
    said = run(f"--classes 0.1,1 {arguments} --out result.zarr --json")
    loaded = gd.load("result.zarr")
    assert loaded.to_dict() == json.loads(said.stdout)
    assert len(loaded.plot().axes) >= 2
    assert "<table" in loaded._repr_html_()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "--classes"),
        ("--classes 1,x", "numbers with commas"),
        ("--classes 5,1", "rising"),
        ("--classes 500", "All frames are dry"),
        ("--classes 1 --box 8", "--box has no effect without --average"),
        ("--classes 1 --compare all --method sem", "--method has no effect"),
        ("--classes 1 --fixed scale", "NAME=VALUE"),
        ("--classes 1 --compare gauss", "not a covariance family"),
    ],
)
def test_bad_input_is_one_message(run, arguments, message):
    assert message in run(arguments, code=2).stderr
