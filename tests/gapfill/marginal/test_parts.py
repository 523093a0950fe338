from dataclasses import replace
from itertools import product

import dask
import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import gmrfdask as gd
from gmrfdask.engine._tiles import Window
from gmrfdask.fields.marginal._amounts import SCORES, FillAmounts, Kriged
from gmrfdask.fields.multiscale._scales import DIRECTIONS, ScaleGMRF, ScaleSum
from gmrfdask.fields.multiscale._sequence import Evolution
from gmrfdask.fields.multiscale._time import TimeModel
from gmrfdask.gapfill._layers import Product
from gmrfdask.gapfill.marginal import _showers, _sweeps
from gmrfdask.gapfill.marginal._calibration import _balanced, _error_quantiles, _logistic
from gmrfdask.gapfill.marginal._choice import Scale, checked_form, choose_scale
from gmrfdask.gapfill.marginal._latent import between_frames, fit_latent, semivariance_shares
from gmrfdask.gapfill.marginal._layers import _Calibrated, _Climate, _layers
from gmrfdask.gapfill.marginal._power import best_power
from gmrfdask.gapfill.marginal._survey import find_marginal
from gmrfdask.lattice._lattice import as_lattice
from tests.gapfill.temporal.weather import smooth

Z = np.random.default_rng(0).standard_normal(40_000)
RAIN = np.maximum(Z - 0.5, 0) ** 2


def marginal_of(frames, chunks=-1):
    patch = Window(0, (0, 1), (0, 1), (0, 0), {"raw": frames.reshape(-1, frames.shape[-1])})
    lattice = as_lattice(da.from_array(frames, chunks))
    return find_marginal(lattice, [patch], "auto", np.random.default_rng(0))


@pytest.fixture(scope="module")
def rain():
    return marginal_of(RAIN.reshape(100, 20, 20))


@pytest.mark.parametrize(
    ("values", "dry", "power"),
    [
        (RAIN, 0, 0.5),
        (RAIN.round(1), 0, 0.5),
        (np.where(Z < -2.5, -1e-9, RAIN), 0, 0.5),
        (np.where(Z > 0, (10 + 12 * np.sqrt(np.abs(Z))).round(), -32), -32, 1),
        (np.exp(0.7 * Z), None, 0.25),
        (Z**2 + np.roll(Z, 1) ** 2 / 2, None, 0.5),
    ],
    ids=["rain", "quantised", "traces", "dBZ", "lognormal", "gamma"],
)
def test_dry_cells_and_skew_are_found(values, dry, power):
    found = choose_scale(values, "auto")
    assert (found.dry, found.power) == (dry, power)


@pytest.mark.parametrize(
    "values",
    [
        Z,
        300 + 50 * Z,
        np.maximum(30 - 34 * special.ndtr(Z) ** 1.5, -1.8),
        np.minimum(20 * np.exp(1.5 * Z), 255),
        np.where(Z > 0, Z, -9999),
    ],
    ids=["Gaussian", "positive", "sea ice", "saturated", "missing code"],
)
def test_other_data_keep_the_identity(values):
    assert choose_scale(values, "auto") is None


@pytest.mark.parametrize(
    ("given", "transform", "message"),
    [
        ("wet", None, "marginal"),
        ({"zero": 0}, None, "key of marginal"),
        ({"power": 2}, None, "power"),
        ("rain", "sqrt", "transform of its own"),
    ],
)
def test_bad_marginals_are_refused(given, transform, message):
    with pytest.raises(gd.InputError, match=message):
        checked_form(given, transform, True)


def test_the_histogram_gives_the_quantiles_and_an_exponential_tail(rain):
    shares, wet = np.array([0.5, 0.7, 0.9, 0.99, 0.999]), RAIN[RAIN > 0]
    assert rain.dry_share == pytest.approx(np.mean(RAIN == 0))
    assert_allclose(rain.from_scores(special.ndtri(shares)), np.quantile(RAIN, shares), 0.01, 1e-4)
    top = np.quantile(wet, 0.99)
    assert rain.tail == pytest.approx(np.mean(wet[wet > top] - top), rel=0.05)
    beyond = rain.wet_quantile(np.exp([0.0, -2]) / (2 * len(wet)))
    assert_allclose(beyond, wet.max() + rain.tail * np.array([0, 2]))


def test_the_marginal_does_not_depend_on_the_chunks():
    frames = RAIN.reshape(25, 40, 40).cumsum(axis=2) * (RAIN.reshape(25, 40, 40) > 0)
    with dask.config.set({"gmrfdask.block-cells": 8000}):
        whole, cut = marginal_of(frames), marginal_of(frames, (13, 25, 25))
    assert_array_equal(whole.values, cut.values)
    assert_array_equal(whole.shares, cut.shares)
    assert_allclose(whole.latent.table((9, 9)), cut.latent.table((9, 9)), atol=1e-4)


def test_levels_and_a_ceiling_are_kept():
    found = marginal_of(np.minimum(np.ceil(4 * RAIN), 8).reshape(100, 20, 20))
    assert found.tail == 0
    assert_array_equal(np.unique(found.from_scores(np.linspace(-8, 8, 999))), range(9))
    assert_array_equal(found.on_levels(np.array([0, 1.4, 1.6, 8])), [0, 1, 2, 8])
    assert found.between_levels(2) == 2.5
    drizzle = np.digitize(Z, [0, 1, 2]).astype(float)
    assert marginal_of(drizzle.reshape(100, 20, 20)).tail == 1


def test_semivariances_agree_with_closed_forms():
    distances = np.array([0.02, 0.1, 0.5, 1])
    lognormal = 1 - np.expm1(1 - distances) / np.expm1(1)
    assert_allclose(semivariance_shares(np.exp, distances), lognormal, rtol=1e-4)
    clipped = 2 / np.pi * np.arccos(1 - distances)
    assert_allclose(semivariance_shares(np.sign, distances), clipped, rtol=0.01)


def test_the_field_behind_lognormal_data_is_recovered():
    truth = ScaleSum((ScaleGMRF(0.6, 3, 2, 2, 45), ScaleGMRF(0.3, 12)), 0.1)
    lags = np.array([1, 2, 5, 10, 20])

    def correlations(field):
        table = field.table((21, 21))
        return np.array([table[dy * lags, 20 + dx * lags] for dy, dx in DIRECTIONS.values()])

    found = fit_latent(np.exp, lags, 1 - np.expm1(correlations(truth)) / np.expm1(1), (16, 16), 1)
    assert found.variance == pytest.approx(1)
    assert_allclose(correlations(found), correlations(truth), atol=0.025)


def test_frames_differ_in_wetness_as_much_as_the_data_s_do():
    above = 1000 * special.ndtr((0.3**0.5 * Z - 0.5) / 0.7**0.5)
    assert between_frames(np.full(len(Z), 1000), above) == pytest.approx(0.3, abs=0.015)
    lags = np.array([1, 2, 5, 10, 20])
    plateau = np.tile(0.7 * -np.expm1(-lags / 2), (4, 1))
    alike, unlike = (fit_latent(np.array, lags, plateau, (200, 200), v) for v in (0, 0.3))
    assert alike.variance_of_mean((200, 200)) < 0.1
    assert unlike.variance_of_mean((200, 200)) == pytest.approx(0.3, abs=0.07)


@pytest.fixture(scope="module")
def showery():
    """Wide sheets of rain whose amounts are rough, and their marginal."""
    rng, shape = np.random.default_rng(0), (364, 364)
    frames = np.maximum(smooth(rng, shape, 5) - 0.3, 0) * np.exp(0.8 * smooth(rng, shape, 0.7))
    return frames[None], marginal_of(frames[None])


def test_two_fields_are_mapped_to_the_distribution_of_the_data(showery):
    frames, found = showery
    values, shares = found.from_two_scores(Z, np.roll(Z, 1)), [0.7, 0.9, 0.99]
    assert_allclose(np.quantile(values, shares), np.quantile(frames, shares), rtol=0.06)


def test_the_semivariance_of_two_fields_agrees_with_a_closed_form():
    first, second = np.meshgrid(*_showers._SCORES, indexing="ij")
    found = _showers.semivariance_curves(np.exp(0.8 * first + 0.6 * second), np.array([0.1]))
    expected = 1 - np.expm1(0.64 * 0.9 + 0.36 * (1 - _showers._GRID)) / np.expm1(1)
    assert_allclose(found[0], expected, rtol=1e-3)


def test_rough_amounts_are_simulated_inside_smooth_edges(showery):
    frames, found = showery
    model = gd.FieldModel(found.scales, marginal=found)
    fields = gd.simulate(model, shape=frames.shape[1:], seed=0).to_numpy().reshape(frames.shape)
    for form in np.sign, np.array:
        simulated, real = (np.mean(np.diff(form(each)) ** 2) for each in (fields, frames))
        assert simulated == pytest.approx(real, rel=0.25)
    assert fields.var() == pytest.approx(frames.var(), rel=0.05)


@pytest.mark.parametrize(("power", "first", "best"), [(1, 0.25, {1}), (0.25, 1, {0.25, 0.5})])
def test_a_power_that_leaves_the_data_skewed_is_overturned(power, first, best):
    rng = np.random.default_rng(0)
    values = np.maximum(2 + smooth(rng, (96, 96), 2), 0) ** (1 / power)
    patch = Window(0, (0, 96), (0, 96), (0, 0), {"raw": values})
    assert best_power(Scale(None, 0, first), [patch], rng) in best


def test_a_sweep_stands_for_every_cell_once_for_each_size_of_square(rain, monkeypatch):
    monkeypatch.setattr(_sweeps, "_SCORED_A_SIDE", 4000)
    frames = RAIN.reshape(4, 100, 100) ** 2
    patches = [Window(i, (0, 100), (0, 100), (0, 0), {"raw": f}) for i, f in enumerate(frames)]
    model = gd.FieldModel([{"variance": 1, "scale": 2}], marginal=rain)
    swept = _sweeps.sweep(model, patches, np.random.default_rng(0))
    assert (sum(trial.hidden.astype(int) for trial in swept.trials) == 3 * 4).all()
    true = np.concatenate([trial.patch.arrays["raw"][trial.scored] for trial in swept.trials])
    totals = [swept.weights.sum(), swept.weights @ true]
    assert_allclose(totals, [3 * frames.size, 3 * frames.sum()], rtol=0.03)


def test_totals_are_balanced_whether_or_not_the_nearest_dates_were_lost(rain):
    one, stale = np.ones(4000), np.arange(4000) % 2
    kriged = Kriged(2 * one, one / 2, one, one, one, stale)
    true = np.where(stale, 2.3**2, 1.9**2)
    amounts = _balanced(FillAmounts(None, np.zeros((6, 4, 25)), 1.0), rain, kriged, one, true)
    assert_allclose(amounts.quantiles(kriged)[:2, 0], [1.9, 2.3], atol=0.07)


def test_the_odds_and_the_errors_are_recovered():
    rng = np.random.default_rng(1)
    terms = np.column_stack([np.ones(len(Z)), Z])
    wet = rng.random(len(Z)) < special.expit(2 * Z - 1)
    assert_allclose(_logistic(terms, wet, 1.0), [-1, 2], atol=0.06)
    assert_allclose(_logistic(terms, wet, np.where(wet, 1, np.e)), [-2, 2], atol=0.08)
    mean, one = rng.uniform(0, 9, len(Z)), np.ones(len(Z))
    kriged = Kriged(mean, one, one, one, one, 0 * one)
    found = _error_quantiles(kriged, mean + Z * np.where(mean > 2, 2, 1), one)
    assert_allclose(found[[1, -1], 0, 4:-4], np.outer([1, 2], SCORES[4:-4]), atol=0.15)


@pytest.mark.parametrize("chance", [0.3, 0.99])
def test_layers_are_those_of_a_squared_normal_that_may_be_dry(rain, chance):
    given = _Calibrated(rain, np.array([chance]), 2 + 0.4 * SCORES[None])
    marginal = replace(
        rain, values=np.array([0, 1e-9]), shares=np.array([0, 1])
    )  # so the fill counts as heavy
    given, wet = replace(given, marginal=marginal), stats.norm(2, 0.4)
    mean, sd, lower, upper, *above = _layers(given, None, Product(0.9, exceed=(-1, 0, 5)))[:, 0]
    assert mean == pytest.approx(chance * wet.moment(2), rel=1e-3)
    assert sd**2 == pytest.approx(chance * wet.moment(4) - mean**2, rel=0.01)
    assert_allclose(above, [1, chance, chance * wet.sf(5**0.5)], rtol=1e-5)
    assert wet.cdf(upper**0.5) - wet.cdf(lower**0.5) == pytest.approx(0.95, abs=1e-4)
    many = replace(
        given, chance=np.full(len(Z), chance), quantiles=given.quantiles[0] + 0 * Z[:, None]
    )
    drawn = _layers(many, Z[None], Product(draws=range(1)))
    assert_allclose([drawn.mean(), np.mean(drawn > 5)], [mean, above[2]], rtol=0.05)


def test_a_cell_of_which_nothing_is_known_has_the_data_s_distribution(rain):
    mean, sd, lower, upper, above = _layers(_Climate(rain), None, Product(0.9, exceed=(1,)))[:, 0]
    assert_allclose([mean, sd, above], [RAIN.mean(), RAIN.std(), np.mean(RAIN > 1)], rtol=0.02)
    assert lower == 0
    assert 0.8999 <= np.mean(RAIN[RAIN > 0] <= upper) < 0.92  # to within one cell


def test_chances_under_a_gaussian_model_are_normal_tails():
    x = np.abs(Z[:144]).reshape(12, 12) + 1
    x[4:7, 4:7] = np.nan
    model = gd.FieldModel([{"variance": 0.2, "scale": 2}], noise=0.05, mean=0.5, transform="log")
    found = gd.fill_with_uncertainty(x, model, exceed=[-1, 0, 1.5]).compute()
    gap = np.isnan(x)
    tail = stats.norm.sf(np.log(1.5), np.log(found.filled.values[gap]), found.sd.values[gap])
    assert_allclose(found["exceeds_1.5"].values[gap], tail, rtol=1e-6)
    assert_array_equal(found["exceeds_1.5"].values[~gap], x[~gap] > 1.5)
    assert_allclose([found["exceeds_-1"], found["exceeds_0"]], 1)


def test_a_sequence_persists_and_moves_as_its_model_says():
    time = TimeModel("order", 1, 0, 1, np.tile([4.0, 0, 0.1, 1], (6, 1)), velocity=(1.0, -2.0))
    field = ScaleSum((ScaleGMRF(0.8, 1.0),), 0.2)
    evolution = Evolution.of(field, 0.0, time)
    frames = evolution.draw((0, 24), (0, 64), (0, 64), 0)
    assert frames.var() == pytest.approx(1, rel=0.1)
    for steps, moved in product((1, 3), (True, False)):
        dy, dx = moved * steps, moved * 2 * steps
        found = np.mean(frames[:-steps, : 64 - dy, dx:] * frames[steps:, dy:, : 64 - dx])
        still = 1 if moved else field.table((9, 9))[steps, 8 - 2 * steps]
        assert found == pytest.approx(time.correlations(steps)[0] * still, abs=0.08)
    assert_allclose(evolution.draw((7, 9), (20, 30), (5, 9), 0), frames[7:9, 20:30, 5:9], atol=1e-9)
