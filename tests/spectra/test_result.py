import json

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose

import gmrfdask as gd
from gmrfdask.cli._main import main
from tests.spectra.reference import power_law_field


@pytest.mark.parametrize("detrend", ["none", "constant", "linear"])
def test_a_models_curve_is_the_estimators_exact_expectation(detrend):
    model = gd.Matern(2, 1.5, nugget=0.1, anisotropy=2, angle=30)
    y, x = np.indices((10, 12)).reshape(2, -1)
    root = np.linalg.cholesky(model(y[:, None] - y, x[:, None] - x))
    # These 120 frames have exactly the model's second moments.
    frames = root.T.reshape(-1, 10, 12) * np.sqrt(120)
    found = gd.power_spectrum(frames, detrend=detrend, spacing=3).with_model(model).radial
    assert_allclose(found["model"], found.density, rtol=1e-10)


def test_a_gmrfs_curve_lies_on_its_simulated_spectrum():
    model = gd.GMRF(np.array([[0, 0.1, 0], [0.35, 0, 0.35], [0, 0.1, 0]]), 2.0)
    spectrum = gd.power_spectrum(gd.simulate(model, shape=(64, 64), samples=40, seed=0))
    found = spectrum.with_model(model)
    assert_allclose(found.radial["model"][4:], found.radial.density[4:], rtol=0.15)
    assert "model" in [line.get_label() for line in found.plot().axes[0].lines]
    with pytest.raises(gd.InputError, match="same transform"):
        spectrum.with_model(gd.GMRF(model.stencil, transform="sqrt"))


@pytest.mark.parametrize("by", [None, ["$a", "b", "$a"], "tile:16"])
def test_saves_describes_and_draws_itself(by, tmp_path):
    x = xr.DataArray(power_law_field(-2, (3, 32, 32)), name="<b>$rain")
    found = gd.power_spectrum(x, by=by)
    found.save(tmp_path / "spectrum.zarr")
    loaded = gd.load(tmp_path / "spectrum.zarr")
    assert loaded.to_dict() == found.to_dict()
    assert "The spectrum of <b>$rain has slope" in repr(loaded)
    assert "<b>$rain" not in loaded._repr_html_()
    loaded.with_model(gd.Exponential(3)).plot().canvas.draw()


def test_the_command(tmp_path):
    x = power_law_field(-2, (2, 48, 40))
    np.save(tmp_path / "x.npy", x)
    gd.Exponential(3).save(tmp_path / "model.zarr")
    arguments = ["spectrum", str(tmp_path / "x.npy"), "--segment", "32x16", "--spacing", "2,4"]
    files = ["--model", str(tmp_path / "model.zarr"), "--periodogram", str(tmp_path / "p.zarr")]
    run = CliRunner().invoke(main, [*arguments, *files, "--json"])
    assert run.exit_code == 0, run.output
    printed = json.loads(run.stdout)
    expected = gd.power_spectrum(x, segment=(32, 16), spacing=(2, 4)).with_model(gd.Exponential(3))
    assert printed["power_law"]["slope"] == pytest.approx(expected.slope)
    assert_allclose(printed["radial"]["model"], expected.radial["model"])
    written = xr.open_zarr(tmp_path / "p.zarr", consolidated=False).periodogram
    assert_allclose(written, gd.periodogram(x, spacing=(2, 4)), atol=1e-9)

    run = CliRunner().invoke(main, [*arguments, *files])
    assert (run.exit_code, run.stdout) == (2, "")
    assert "--overwrite" in run.stderr
