from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import gmrfdask as gd
from gmrfdask.cli._main import main
from gmrfdask.fields.multiscale._time import TimeModel
from gmrfdask.gapfill._hiding import squares
from tests.gapfill.temporal.weather import drifting, smooth

SIMPLE = {"powers": [2], "isotropic": True, "plane": False, "time": False}


def weather(frames, side=48):
    rng = np.random.default_rng(0)
    shape = side, side
    return np.array([smooth(rng, shape, 3) + 0.3 * smooth(rng, shape, 1) for _ in range(frames)])


def holes(shape):
    rng = np.random.default_rng(1)
    return np.array([squares(shape[1:], 5, 0.2, rng) for _ in range(shape[0])])


@pytest.fixture(scope="module")
def rain():
    """Showers in steps of 0.1, in frames from wholly dry to mostly wet; their holes; a model."""
    wetness = 1.5 * special.ndtri((np.arange(16) + 0.5) / 16) - 1.2
    truth = (np.maximum(weather(16) + wetness[:, None, None], 0) ** 2).round(1).astype("float32")
    hidden = holes(truth.shape)
    x = xr.DataArray(np.where(hidden, np.nan, truth), dims=("time", "y", "x"), name="rain")
    return truth, hidden, x.assign_attrs(units="mm"), gd.fit_field(x, **SIMPLE)


@pytest.fixture(scope="module")
def layers(rain):
    return gd.fill_with_uncertainty(rain[2], rain[3], exceed=[0, 1]).compute()


def test_the_fill_has_the_right_total_and_intervals_that_follow_intensity(rain, layers):
    truth, hidden, x, model = rain
    true = truth[hidden]
    filled, sd, lower, upper, *_ = (each.to_numpy()[hidden] for each in layers.values())
    assert filled.sum() == pytest.approx(true.sum(), rel=0.04)
    assert ((lower >= 0) & (lower <= filled) & (filled <= upper)).all()
    covered, heavy = (lower <= true) & (true <= upper), filled > np.quantile(true[true > 0], 0.9)
    assert 0.9 < covered[true > 0].mean() < 0.99
    assert covered[heavy].mean() > 0.9
    assert np.mean((upper - lower)[heavy]) > 10 * np.mean((upper - lower)[filled < 0.02])
    assert np.mean(sd**2) == pytest.approx(np.mean((filled - true) ** 2), rel=0.4)
    assert truth[0].max() == 0
    assert layers["filled"][0].max() < 0.01 * true.mean()
    assert_array_equal(gd.fill_gaps(x[-1], model), layers["filled"][-1])
    assert gd.fill_gaps(x[8], model, minimum=0.5).to_numpy()[hidden[8]].min() == 0.5


@pytest.mark.parametrize("threshold", [0, 1])
def test_chances_of_exceeding_are_reliable(rain, layers, threshold):
    truth, hidden, *_ = rain
    chance, above = layers[f"exceeds_{threshold}"], truth > threshold
    assert chance.attrs["long_name"] == f"probability of a value above {threshold} mm"
    assert_array_equal(chance.to_numpy()[~hidden], above[~hidden])
    for low, high in (0, 0.1), (0.1, 0.5), (0.5, 0.9), (0.9, 1):
        cells = hidden & (low <= chance.to_numpy()) & (chance.to_numpy() <= high)
        assert above[cells].mean() == pytest.approx(chance.to_numpy()[cells].mean(), abs=0.08)


def test_draws_look_like_the_data_and_give_honest_totals(rain, layers):
    truth, hidden, x, model = rain
    truth, hidden = truth[10:], hidden[10:]
    drawn = gd.draw_gaps(x[10:], model, draws=12, seed=0).to_numpy()
    cells = drawn[:, hidden]
    assert np.mean(cells > 0) == pytest.approx(np.mean(truth[hidden] > 0), abs=0.03)
    assert cells.mean() == pytest.approx(layers["filled"][10:].to_numpy()[hidden].mean(), rel=0.03)
    assert np.isin(cells, truth).mean() > 0.98
    totals, true = (a.reshape(-1, 6, 4, 12, 4, 12).sum(axis=(3, 5)) for a in (drawn, truth))
    errors = np.mean((totals.mean(axis=0) - true) ** 2) / (1 + 1 / 12)
    assert 0.5 < errors / totals.var(axis=0, ddof=1).mean() < 2


def test_coherence_widens_the_totals_of_draws_and_leaves_their_cells(rain):
    _, hidden, x, model = rain

    def drawn(coherence):
        gaps = replace(model.marginal.gaps, coherence=coherence)
        tied = replace(model, marginal=replace(model.marginal, gaps=gaps))
        return gd.draw_gaps(x[-1], tied, draws=24, seed=0).to_numpy()[:, hidden[-1]]

    loose, tied = drawn(0), drawn(0.3)
    assert tied.sum(axis=1).std() > 1.3 * loose.sum(axis=1).std()
    assert tied.var(axis=0).mean() == pytest.approx(loose.var(axis=0).mean(), rel=0.2)


def test_a_lost_frame_has_the_mean_of_the_data(rain):
    *_, x, model = rain
    assert_allclose(gd.fill_gaps(x[0] * np.nan, model), float(x.mean()), rtol=0.02)
    assert gd.draw_gaps(x[0] * np.nan, model, draws=2, seed=0).min() == 0


def statistics(frames):
    steps = [np.mean((frames[:, lag:] - frames[:, :-lag]) ** 2) for lag in (1, 5, 20)]
    return np.array([np.mean(frames > 0), frames.var(), np.quantile(frames, 0.99), *steps])


def test_simulations_have_the_distribution_and_variogram_of_the_data(rain):
    truth, *_, model = rain
    fields = gd.simulate(model, samples=55, seed=0).to_numpy()
    assert fields.min() == 0
    assert_allclose(np.log(statistics(fields) / statistics(truth)), 0, atol=np.log(1.3))
    assert_array_equal(gd.simulate(model, samples=2, seed=0, chunks=20), fields[:2])


def test_a_sequence_needs_time_and_then_moves(rain):
    model = rain[3]
    with pytest.raises(gd.InputError, match="--use-time"):
        gd.simulate(model, sequence=True)
    time = TimeModel("order", 1, 0, 1, np.tile([300.0, 1e3, 0, 1], (6, 1)), velocity=(0.0, 3.0))
    fields = gd.simulate(
        replace(model, time=time), shape=(200, 200), samples=2, seed=0, sequence=True
    )
    first, second = fields.to_numpy()
    assert first.min() == 0
    moved, still = (np.abs(second[:, 3:] - each).mean() for each in (first[:, :-3], first[:, 3:]))
    assert moved < 0.2 * still


def test_validation_reports_dry_light_and_heavy_fills(rain):
    score = gd.validate_fill(rain[2], rain[3], seed=0, cells=30_000)
    table = score.by_intensity
    assert [name[:3] for name in table.index] == ["dry", "lig", "hea", "all", "tru"]
    assert table["cells"].iloc[:3].sum() == table.loc["all", "cells"] == score.scores["cells"].sum()
    assert table["width"].iloc[:3].is_monotonic_increasing
    assert table.loc["all", "total"] == pytest.approx(1, abs=0.06)
    assert "By the filled value" in repr(score)


def test_the_command_fills_with_a_saved_model(rain, layers, tmp_path):
    *_, x, model = rain
    model.save(tmp_path / "model.zarr")
    assert "dry cells" in repr(gd.load(tmp_path / "model.zarr"))
    gd.write_lattice(x[-1:], tmp_path / "x.nc")
    words = ["fill", str(tmp_path / "x.nc"), "--model", str(tmp_path / "model.zarr")]
    done = CliRunner().invoke(main, [*words, "--exceed", "1,2.5", "--out", str(tmp_path / "f.nc")])
    assert done.exit_code == 0, done.output
    written = xr.load_dataset(tmp_path / "f.nc")
    assert set(written) == {"rain", "rain_exceeds_1", "rain_exceeds_2.5"}
    assert_allclose(written["rain_exceeds_1"], layers["exceeds_1"][-1:], atol=1e-6)
    assert (
        "--marginal has no effect"
        in CliRunner().invoke(main, [*words, "--marginal", "rain"]).output
    )


@pytest.mark.parametrize("kind", ["dBZ", "chlorophyll"])
def test_reflectivity_and_positive_data_stay_in_their_range(kind):
    z = weather(4)
    truth = np.exp(z) if kind == "chlorophyll" else np.where(z > 0, (20 + 24 * z).round() / 2, -32)
    hidden = holes(z.shape)
    model = gd.fit_field(x := np.where(hidden, np.nan, truth), **SIMPLE)
    found = gd.fill_with_uncertainty(x, model).compute()
    assert found["lower"].min() >= min(0, truth.min())
    covered = ((found["lower"] <= truth) & (truth <= found["upper"])).to_numpy()
    assert 0.9 < covered[hidden & (truth > -32)].mean() < 0.995
    errors = (found["filled"].to_numpy() - truth)[hidden]
    assert abs(errors.mean()) < 2 * errors.std() / (len(errors) / 25) ** 0.5  # holes have 25 cells
    fields = gd.simulate(model, samples=8, seed=0).to_numpy()
    assert not ((fields > -32) & (fields < truth[truth > -32].min())).any()


def test_the_marginal_can_be_set_or_turned_off_and_needs_wet_cells():
    x = np.maximum(weather(1, 40)[0], 0) ** 2
    assert gd.fit_field(x, marginal="none", **SIMPLE).marginal is None
    found = gd.fit_field(x, marginal={"dry": 0.01, "power": 0.4}, **SIMPLE).marginal
    assert (found.power, found.dry_share) == (0.4, pytest.approx(np.mean(x <= 0.01)))
    scarce = np.maximum(x - np.quantile(x, 0.97), 0)
    with pytest.warns(gd.GmrfWarning) as said:
        assert gd.fit_field(scarce, **SIMPLE).marginal is None
    assert "taken as Gaussian" in str(said[0].message)
    with pytest.raises(gd.InputError, match="wet cells"):
        gd.fit_field(scarce, marginal="rain", **SIMPLE)


def test_a_lost_frame_of_moving_rain_is_filled_from_its_neighbours():
    truth = np.maximum(drifting(frames=10) - 0.2, 0) ** 2
    x = truth.where(truth["time"] != truth["time"][5])
    model = gd.fit_field(x, **SIMPLE | {"time": True})
    found, true = gd.fill_with_uncertainty(x, model).isel(time=5).compute(), truth[5]
    assert model.residual.marginal.empty_frames is not None
    assert (found["filled"] - true).std() < 0.5 * true.std()
    # What is new in one small frame moves its total by an eighth.
    assert float(found["filled"].sum()) == pytest.approx(float(true.sum()), rel=0.25)
    assert ((found["lower"] <= true) & (true <= found["upper"])).where(true > 0).mean() > 0.88
