"""False and missed changes, over a few hundred simulated series each."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gmrfdask as gd

pytestmark = pytest.mark.filterwarnings("ignore::gmrfdask.GmrfWarning")

STUDY = runpy.run_path(Path(__file__).parents[3] / "pipelines/studies/change_points.py")
MONTHS = pd.date_range("2000", periods=240, freq="MS")
NOISE = {name: case for name, *case in STUDY["noise_cases"](np.random.default_rng(1), 240, 200)}
STEPS = {name: case for name, *case in STUDY["step_cases"](np.random.default_rng(1), 240, 200)}


def find(values, options, **more):
    archive = xr.DataArray(values[:, None], {"time": MONTHS}, ("time", "y", "x"))
    return gd.change_points(archive, seed=0, **options, **more)


@pytest.mark.parametrize(
    ("name", "correction"),
    [
        ("AR(1), 0.5", "autocorrelation"),
        ("AR(1), 0.8", "autocorrelation"),
        ("AR(1), 0.8, 30% missing", "autocorrelation"),
        ("AR(1), 1", "autocorrelation"),
        ("AR(1), 0.9, plus white noise", "autocorrelation"),
        ("trend, rising 1 in all", "trend"),
        ("quadratic trend", "trend"),
        ("season", "season"),
        ("season of 37.3 steps", "season"),
        ("trend, rising 5 in all", "trend"),
        ("season, trend and AR(1), 0.6", "trend"),
        ("rain, 85% dry", "dry spells"),
        ("rain, 85% dry, in spells", "dry spells"),
        ("0 or 1, 5% ones", "dry spells"),
        ("rounded to 3 deviations", "ties"),
        ("a long run of zeros", "ties"),
        ("t, 3 degrees", "outliers"),
        ("negative binomial", "overdispersion"),
    ],
)
def test_noise_is_recognised_and_seldom_changes(name, correction):
    found = find(*NOISE[name])
    assert (found.maps["count"] > 0).mean() <= 0.05
    assert found.corrections[correction] >= 170


@pytest.mark.parametrize(
    "name", ["3 in AR(1), 0.6", "1.5 beside a season", "3 on a trend", "1.5 in independent noise"]
)
def test_a_step_is_found_and_its_interval_holds_it(name):
    changes = find(*STEPS[name]).changes
    assert changes.loc[(changes["position"] - 120).abs() <= 10, "column"].nunique() >= 180
    assert len(changes) <= 220
    once = changes.drop_duplicates("column", keep=False)
    assert ((once["earliest"] <= MONTHS[120]) & (MONTHS[120] <= once["latest"])).mean() >= 0.93
    assert (once["latest"] - once["earliest"]).median() < pd.Timedelta(days=600)


def test_steps_in_independent_gaussian_noise_keep_the_plain_answer():
    rng = np.random.default_rng(2)
    values = rng.normal(np.repeat(4 * rng.normal(size=(6, 200)), 40, axis=0))
    values[:, :100] = rng.normal(size=(240, 100))
    default, plain = find(values, {}), find(values, {}, plain=True)
    rows = pd.concat([default.changes, plain.changes])[["column", "position", "evidence"]]
    assert rows.drop_duplicates(keep=False)["column"].nunique() <= 8
    assert sum(default.corrections.values()) <= 14
    assert plain.corrections is None


def test_chirps_shuffled_in_time_does_not_change(real_data):
    rain = gd.open_lattice(real_data / "rain/CHIRPS5km.tif").to_numpy()[:, ::2, ::2]
    count = gd.change_points(np.random.default_rng(0).permutation(rain), seed=0).maps["count"]
    assert (count > 0).sum() <= 0.05 * count.count()


def test_the_turing_series_score_above_every_published_default(real_data):
    means = STUDY["turing"](real_data / "series/tcpd_part.json", 0, ["default"]).loc["mean"]
    assert means["default"][["F1", "covering"]].min() >= 0.75


def test_the_benchmarks_scores_on_a_worked_example():
    # 0 and 10 match; 50 does not. The annotators recall 2 of 3 and 1 of 1.
    precision, recall = 2 / 3, (2 / 3 + 1) / 2
    f1 = STUDY["f1_score"]([12, 50], [[10, 30], []])
    assert f1 == pytest.approx(2 * precision * recall / (precision + recall))
    assert STUDY["covering"]([5], [[4]], 10) == pytest.approx((4 * 4 / 5 + 6 * 5 / 6) / 10)
