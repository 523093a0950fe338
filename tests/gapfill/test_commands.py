import json
import runpy
from pathlib import Path

import numpy as np
import pytest
import rioxarray  # noqa: F401  (adds .rio)
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

import gmrfdask as gd
from gmrfdask.cli._main import main
from tests.gapfill.reference import ROOK, field, krige

PIPELINES = Path(__file__).parents[2] / "pipelines"
MODEL = gd.GMRF(ROOK)


def run(line):
    return CliRunner().invoke(main, line.split(), catch_exceptions=False)


def script(name):
    return runpy.run_path(str(PIPELINES / name))


@pytest.fixture
def scene(tmp_path, monkeypatch):
    """Two samples with a hole each and land on the right, in scene.nc; and model.zarr."""
    monkeypatch.chdir(tmp_path)
    values = np.stack([field(ROOK, (24, 26), seed) for seed in range(2)]).astype("f4")
    values[0, 5:9, 5:9] = values[1, 12:15, 10:16] = values[:, :, -3:] = np.nan
    coords = {"time": [1, 2], "y": 5000.0 - 30 * np.arange(24), "x": 700.0 + 30 * np.arange(26)}
    x = xr.DataArray(values, coords, ("time", "y", "x"), name="sst").rio.write_crs(32631)
    gd.write_lattice(x, "scene.nc")
    MODEL.save("model.zarr")
    return x


@pytest.mark.parametrize("out", ["out.zarr", "out.nc", "out.tif"])
def test_fill_writes_each_format_with_coordinates_and_crs(scene, out):
    done = run(f"fill scene.nc --model model.zarr --out {out} --uncertainty --draws 2 --json")
    assert done.exit_code == 0, done.stderr
    assert json.loads(done.stdout)["kind"] == "FillValidation"
    assert "Filled 178 of 178 missing cells" in done.stderr
    filled, seen = gd.open_lattice(out, var="sst"), scene.notnull().values
    assert filled.rio.crs == scene.rio.crs
    assert_allclose(filled.y, scene.y)
    assert_array_equal(filled.values[seen], scene.values[seen])
    expected, covariance = krige(scene.values[1], MODEL)
    assert_allclose(filled[1], expected, atol=1e-6)
    sd = gd.open_lattice(out, var="sst_sd").values[1][~seen[1]]
    assert_allclose(sd**2, np.diag(covariance), rtol=1e-5)
    drawn = gd.draw_gaps(scene, MODEL, draws=2, seed=0)[1]
    assert_allclose(gd.open_lattice(out, var="sst_draw_2"), drawn)


@pytest.mark.parametrize("domain", ["observed", "sea.tif"])
def test_fill_fits_a_model_and_keeps_land_empty(scene, domain):
    gd.write_lattice(scene.notnull().any("time").astype("u1"), "sea.tif")
    done = run(f"fill scene.nc --out out.nc --domain {domain} --stencil")
    assert "Filled 34 of 178" in done.stderr
    assert "intervals held the true value" in done.stdout
    assert_array_equal(gd.open_lattice("out.nc").isnull().sum("y")[0], [0] * 23 + [24] * 3)


def test_a_domain_follows_the_cut_of_the_data(scene):
    gd.write_lattice(scene.notnull().any("time").astype("u1"), "sea.nc")
    run(
        f"fill scene.nc --model model.zarr --out out.nc --domain sea.nc --sel x={scene.x.item(5)}.."
    )
    assert_array_equal(gd.open_lattice("out.nc").isnull().sum("y")[0], [0] * 18 + [24] * 3)


@pytest.mark.usefixtures("scene")
def test_fill_names_blank_samples_and_needs_nothing_to_hide():
    gd.write_lattice(np.full((2, 6, 6), np.nan), "blank.nc")
    done = run("fill blank.nc --model model.zarr --out out.nc")
    assert done.exit_code == 0
    assert "There is no score" in done.stderr
    assert "hold the model's mean: 2" in done.stderr


def test_residuals_lists_a_spike_and_writes_every_cell(scene):
    scene[1, 3, 4] = 30
    gd.write_lattice(scene, "spiked.nc")
    done = run("residuals spiked.nc --model model.zarr --out r.tif --json --report r.html")
    (cell,) = json.loads(done.stdout)["cells"]
    assert (cell["time"], cell["y"], cell["x"], cell["value"]) == (2, 4910, 820, 30)
    assert_allclose(gd.open_lattice("r.tif"), gd.residuals(scene, MODEL))
    assert "stand out" in Path("r.html").read_text()


@pytest.mark.usefixtures("scene")
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fill scene.nc --out out.png", "names no format"),
        ("fill scene.nc --out scene.nc --overwrite", "is an input"),
        ("fill scene.nc --uncertainty", "need --out"),
        ("fill scene.nc --minimum low", "auto, none or a number"),
        ("residuals scene.nc --model model.zarr --order 0", "leave out --order"),
    ],
)
def test_bad_options_exit_with_one_message(line, message):
    done = run(line)
    assert done.exit_code == 2
    assert message in done.stderr


@pytest.mark.usefixtures("scene")
@pytest.mark.filterwarnings("ignore::gmrfdask.GmrfWarning")
def test_the_scene_pipeline():
    score = script("satellite_scene.py")["main"](["scene.nc", "--out", "results"])
    assert gd.load("results/validation.zarr").to_dict() == score.to_dict()
    assert (gd.open_lattice("results/filled.zarr", var="sd") > 0).sum() == 34
    assert Path("results/scene.png").stat().st_size > 0


def test_the_study_without_files():
    _, gaussian = script("studies/gap_filling.py")["main"](["--runs", "1"])
    assert_allclose(gaussian, 0.95, atol=0.04)


def test_the_study_on_a_real_raster(real_data):
    options = ["--data", str(real_data), "--rasters", "MODIS", "--gaps", "clouds", "--runs", "1"]
    (row,) = script("studies/gap_filling.py")["main"]([*options, "--scenes"])[0].to_dict("records")
    assert max(row["field"], row["stencil"]) < min(0.9, row["gdal"])
    assert row["field / stencil"] < 1.03
    assert 0.92 < row["field coverage"] < 0.98


@pytest.mark.filterwarnings("ignore::gmrfdask.GmrfWarning")
def test_knmi_rings_in_holes_of_12_cells_unless_damped(real_data):
    x = gd.open_lattice(real_data / "rain/knmi/RAD_NL25_RAP_5min_201008260555.h5")
    x = x[0, 220:640, 160:580].compute()
    model, options = gd.fit_gmrf(x, 6, isotropic=True), {"holes": 12, "seed": 0, "minimum": None}
    assert gd.validate_fill(x, model, damp=False, **options).scores["ratio"].item() > 1.5
    assert gd.validate_fill(x, model, **options).scores["ratio"].item() < 1
