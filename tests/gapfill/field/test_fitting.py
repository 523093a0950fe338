from types import SimpleNamespace

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import gmrfdask as gd
from gmrfdask.cli._main import main
from gmrfdask.fields.multiscale._model import PLANE
from gmrfdask.gapfill._hiding import for_calibration, like_gaps
from gmrfdask.gapfill.field._choice import Contest
from gmrfdask.gapfill.field._likelihood import Form, Likelihood
from tests.gapfill.field.dense import TWO_SCALES, covariance_matrix, drawn, with_gaps

ONE_SCALE = gd.FieldModel([{"variance": 2, "scale": 3}], noise=0.2)
SIMPLE = {"powers": [2], "isotropic": True, "plane": False}


def test_the_likelihood_is_exact_when_all_earlier_cells_are_neighbours(monkeypatch):
    monkeypatch.setattr("gmrfdask.gapfill.field._likelihood._TIER_POWER", 1.0)
    x, form = drawn(TWO_SCALES, (4, 5)), Form((3, 2), anisotropic=True)
    likelihood, none = Likelihood([x], np.random.default_rng(0)), np.zeros(0, bool)
    at = np.array([-2, 0, 0.3, 0.2, -0.1, 0.4, 0.5, 0.9, -0.3, 0.1, 0.0])
    found, state = likelihood._evaluate(form, at, none)
    model = gd.FieldModel(found.field.scales, found.field.noise)
    covariance, centred = covariance_matrix(model, (4, 5)) + 100 * x.var(), (x - x.mean()).ravel()
    given_first = multivariate_normal(cov=covariance).logpdf(centred)
    given_first -= multivariate_normal(cov=covariance[0, 0]).logpdf(centred[0])
    assert found.loss + np.log(2 * np.pi) / 2 == pytest.approx(-given_first / 19, rel=1e-5)
    steps = 1e-5 * np.eye(len(at))[form.free]
    slopes = [(likelihood._evaluate(form, at + s, none)[0].loss - found.loss) / 1e-5 for s in steps]
    assert_allclose(likelihood._scoring(found, *state)[0], slopes, atol=1e-4)


def test_known_parameters_are_recovered():
    rng = np.random.default_rng(1)
    height, rows = rng.normal(size=(160, 160)).cumsum(axis=1) / 5, np.arange(160)[:, None]
    x = drawn(TWO_SCALES, (160, 160), 4) + 10 + 0.1 * rows - 2 * height
    x = np.stack([with_gaps(each + offset) for each, offset in zip(x, [0, 9, -9, 0], strict=True)])
    covariates = {"height": height, "useless": rng.normal(size=(160, 160))}
    model = gd.fit_field(
        x, covariates, powers=(3, 2), isotropic=False, plane=True, calibrate=False, time=False
    )
    fine, coarse = model.scales
    assert_allclose([fine.variance, fine.scale, fine.anisotropy], [1, 2, 2], rtol=0.2)
    assert_allclose([fine.angle, 30 * fine.corners], [30, 12], atol=5)
    assert_allclose([coarse.variance, coarse.scale / coarse.anisotropy**0.5], [3, 15], rtol=0.35)
    assert model.noise == pytest.approx(0.05, rel=0.15)
    assert model.covariates == ("height",)
    assert model.coefficients["height"] == pytest.approx(-2, abs=0.05)
    assert model.coefficients["row"] == pytest.approx(0.1, abs=0.015)
    assert 30 < model.offset_variance < 80


@pytest.fixture(scope="module")
def uneven():
    """A field that is six times as rough on the right, its gappy copy, and a model of that."""
    truth = drawn(ONE_SCALE, (96, 160))[0] * np.where(np.arange(160) < 80, 1, 6)
    clouds = drawn(gd.FieldModel([{"variance": 1, "scale": 2}]), truth.shape, seed=1)[0] > 0.7
    x = np.where(clouds, np.nan, truth)
    return truth, x, gd.fit_field(x, **SIMPLE)


def test_intervals_follow_the_local_roughness(uneven):
    truth, x, model = uneven
    for confidence, slack in (0.95, 0.025), (0.5, 0.06):
        found = gd.fill_with_uncertainty(x, model, confidence=confidence, minimum=None).compute()
        covered = ((found.lower <= truth) & (truth <= found.upper)).where(np.isnan(x))
        assert_allclose([covered[:, :70].mean(), covered[:, 90:].mean()], confidence, atol=slack)
    errors = (
        (gd.draw_gaps(x, model, seed=0, minimum=None)[0] - found.filled)
        / found.sd.where(np.isnan(x))
    ).values
    assert_allclose([np.nanstd(errors[:, :70]), np.nanstd(errors[:, 90:])], 1, atol=0.15)


def test_validation_resembles_the_real_gaps_and_scores_no_calibration_cell(uneven, tmp_path):
    truth, x, model = uneven
    found = gd.validate_fill(x, model, seed=0, cells=20_000)
    table, (score,) = found.by_distance, found.scores.to_dict("records")
    assert_allclose(table["cells"] / score["cells"], table["gap_share"], atol=0.12)
    assert table["rmse"].iloc[0] < table["rmse"].iloc[2]
    real = np.sqrt(np.mean((gd.fill_gaps(x, model).values - truth)[np.isnan(x)] ** 2))
    assert score["rmse"] == pytest.approx(real, rel=0.2)
    assert score["coverage"] == pytest.approx(0.95, abs=0.02)
    # With only the calibration's half observed, there is nothing to score.
    half = np.where(for_calibration(x.shape, 0, (0, 0)), x, np.nan)
    with pytest.raises(gd.InputError, match="No observed cell could be hidden"):
        gd.validate_fill(half, model, seed=0)
    found.save(tmp_path / "score.zarr")
    titles = [axes.get_title() for axes in gd.load(tmp_path / "score.zarr").plot().axes]
    assert titles[:3] == ["The data (sample 0)", "The fill", "Its standard deviation"]


def test_hidden_cells_are_moved_copies_of_the_gaps():
    gaps = np.zeros((40, 50), bool)
    gaps[5:25, 10:22] = True
    hidden = like_gaps(np.ones_like(gaps), [gaps], np.random.default_rng(0))
    assert sorted({*hidden.sum(axis=0), *hidden.sum(axis=1)}) == [0, 12, 20]


def test_gaps_beyond_what_was_tested_are_counted():
    x = np.full((40, 200), np.nan)
    x[:, :40] = drawn(ONE_SCALE, (40, 40))[0]
    with pytest.warns(gd.GmrfWarning, match=r"About [56],\d00 cells .*--domain"):
        gd.validate_fill(x, ONE_SCALE, seed=0, cells=1000)
    sea = np.indices(x.shape)[1] < 41
    assert gd.validate_fill(x, ONE_SCALE, seed=0, cells=1000, domain=sea).warnings == ()


def test_a_fit_reads_a_bounded_part_whatever_the_chunking():
    x, reads = np.tile(drawn(ONE_SCALE, (20, 20), 3), (200, 1, 1)), []
    lazy = da.from_array(x, (1, 20, 20))
    lazy = lazy.map_blocks(lambda block: reads.append(1) or block, meta=np.empty((0, 0, 0)))
    options = SIMPLE | {"cells": 5000, "time": False, "calibrate": False}
    assert gd.fit_field(lazy, **options).to_dict() == gd.fit_field(x, **options).to_dict()
    assert len(reads) == 2


def test_the_commands_fit_fill_and_simulate_with_a_covariate(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    height = np.random.default_rng(0).uniform(0, 10, (24, 26))
    truth = 20 - 3 * height + drawn(ONE_SCALE, height.shape)[0]
    layers = {"heat": with_gaps(truth), "height": height}
    xr.Dataset({name: (("y", "x"), each) for name, each in layers.items()}).to_netcdf("scene.nc")

    def run(line):
        done = CliRunner().invoke(main, line.split(), catch_exceptions=False)
        assert done.exit_code == 0, done.stderr
        return done.stdout

    source = "scene.nc --var heat"
    fitted = run(f"fit {source} --covariate height --out model.zarr --report model.html")
    assert "height + 1 GMRF" in fitted  # one scale and no direction, as in the truth
    assert "By distance" in run(f"fill {source} --model model.zarr --uncertainty --out a.nc")
    run(f"fill {source} --covariate height=scene.nc::height --uncertainty --out b.nc")
    saved, direct = (xr.load_dataset(name).squeeze() for name in ("a.nc", "b.nc"))
    assert saved.equals(direct)
    assert {"heat", "heat_sd", "heat_lower", "heat_upper"} <= set(direct)
    assert np.abs(direct["heat"] - truth).max() < 5  # the height alone moves it by 30
    run("simulate --model model.zarr --out fields.nc")
    assert np.std(gd.open_lattice("fields.nc")[0] + 3 * height) < 3


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (np.full((9, 9), np.nan), {}, "All cells are missing"),
        (np.ones((9, 9)), {}, "Every cell is 1"),
        (np.arange(3.0)[:, None, None] * np.ones((9, 9)), {}, "Each frame is constant"),
        (np.eye(4), {}, "Under 30 cells"),
        (np.where(np.eye(9), np.inf, 0), {}, "row 0, column 0 is infinite"),
        (np.eye(9), {"powers": [4]}, "a power is 4"),
        (np.eye(9), {"powers": 2}, "powers is 2"),
        (np.eye(9), {"covariates": np.eye(8)}, "covariate_1 has the shape"),
        (np.eye(9), {"covariates": {"row": np.eye(9)}}, "a name of its own"),
        (np.eye(9), {"covariates": np.full((9, 9), np.nan)}, "where every covariate is"),
        (np.eye(9), {"covariates": np.full((9, 9), np.inf)}, "infinite cells"),
    ],
)
def test_bad_input_is_named(x, options, message):
    with pytest.raises(gd.InputError, match=message):
        gd.fit_field(x, **options)


def test_too_few_cells_to_calibrate_are_said():
    with pytest.warns(gd.GmrfWarning, match="too few to calibrate"):
        assert gd.fit_field(drawn(ONE_SCALE, (7, 7))[0], **SIMPLE).spread is None


@pytest.mark.parametrize(("gain", "kept"), [(0.005, False), (0.02, True)])
def test_a_plane_must_win_by_more_than_the_noise_of_the_held_out_error(gain, kept):
    x = drawn(ONE_SCALE, (12, 12))[0]
    likelihood = Likelihood([np.stack([x, *np.indices(x.shape)])], np.random.default_rng(0))
    held_out = SimpleNamespace(noise=0.01, error=lambda m: 1 - gain * len(m.coefficients) / 2)
    contest = Contest(likelihood, held_out, dict.fromkeys(PLANE, 0.0), None)
    assert contest.choose([(2,)], True, [PLANE])[0].terms == PLANE * kept


def test_a_covariate_that_explains_everything_leaves_no_parameter_to_move():
    truth = gd.simulate(gd.Matern(4, 1.5), shape=(24, 24), seed=0).to_numpy()[0]
    x = truth.copy()
    x[8:14, 8:14] = np.nan
    model = gd.fit_field(x, {"twin": truth}, powers=[2])
    assert_allclose(np.squeeze(gd.fill_gaps(x, model)), truth, atol=1e-4)
