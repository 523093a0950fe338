import numpy as np
import pytest
from click.testing import CliRunner

import gmrfdask as gd
from gmrfdask.cli._main import main


@pytest.fixture(scope="module")
def field():
    return gd.simulate(gd.Exponential(3, nugget=0.1), shape=(32, 32), samples=6, seed=0).to_numpy()


def run(field, folder, arguments):
    np.save(folder / "x.npy", field)
    given = ["variogram", str(folder / "x.npy"), "--out", str(folder / "out.zarr")]
    return CliRunner().invoke(main, given + arguments.split())


@pytest.mark.parametrize(
    ("arguments", "call", "printed"),
    [
        ("", gd.variogram, "Classes of distance"),
        ("--directions 0,90", lambda x: gd.variogram(x, directions=2), "90 deg"),
        (
            "--family matern --fixed smoothness=0.5 --anisotropic",
            lambda x: gd.variogram(x).fit("matern", fixed={"smoothness": 0.5}, isotropic=False),
            "weighted least squares",
        ),
        (
            "--family exponential --method likelihood --mean 0 --no-nugget",
            lambda x: gd.fit_covariance(x, "exponential", mean=0, nugget=False),
            "standard error",
        ),
    ],
)
def test_the_command_saves_what_python_returns(field, tmp_path, arguments, call, printed):
    result = run(field, tmp_path, arguments)
    assert result.exit_code == 0, result.output
    assert printed in result.stdout
    saved, expected = gd.load(tmp_path / "out.zarr"), call(field)
    ignored = {"options": None, "variable": None}
    assert saved.to_dict() | ignored == expected.to_dict() | ignored
    saved.plot().canvas.draw()
    if isinstance(saved, gd.Variogram):
        assert saved.fit("exponential").covariance == expected.fit("exponential").covariance


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--method likelihood", "--family"),
        ("--family wave --boundary torus", "--method likelihood"),
        ("--family wave --method likelihood --max-lag 3", "--max-lag"),
        ("--family wave --fixed power=1", "no parameter 'power'"),
        ("--family wave --fixed scale", "NAME=VALUE"),
        ("--directions 0,north", "north"),
    ],
)
def test_options_that_cannot_apply_are_refused(field, tmp_path, arguments, message):
    result = run(field, tmp_path, arguments)
    assert result.exit_code == 2
    assert message in result.stderr
    assert not (tmp_path / "out.zarr").exists()
