import json
import runpy
import warnings
from itertools import pairwise
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.special
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import gmrfdask as gd
from gmrfdask.changepoints._refine import evidence_cutoff
from gmrfdask.changepoints._size import _simulate

pytestmark = pytest.mark.filterwarnings("error::gmrfdask.GmrfWarning")


def steps(seed=0, sd=1.0):
    return np.random.default_rng(seed).normal(np.repeat([0.0, 8, 1], [60, 40, 50]), sd)


def find(x, **options):
    return gd.change_points(x, seed=0, **options)


@pytest.mark.parametrize("options", [{}, {"criterion": "gcv"}, {"sigma": 1}, {"balance": 1}])
def test_positions_are_the_first_index_of_each_new_segment(options):
    series = steps()
    found = find(series, **options)
    assert found.positions.tolist() == [60, 100]
    means = [part.mean() for part in np.split(series, [60, 100])]
    np.testing.assert_allclose(found.fitted, np.repeat(means, [60, 40, 50]))
    assert found.spread == pytest.approx(np.sqrt(np.sum((series - found.fitted) ** 2) / 147))


@pytest.mark.parametrize("criterion", ["mirror", "gcv"])
def test_unrefined_result_is_the_subtree_at_the_least_of_its_criterion(criterion):
    series = steps(sd=3)
    found = find(series, refine=False, criterion=criterion, sigma=3)
    curves = found.curves
    assert found.positions.size == found.size == curves[criterion].argmin("size")
    assert np.sum((series - found.fitted) ** 2) / 9 == pytest.approx(curves["residual"][found.size])
    cp = (curves["residual"] + 2 * curves["degrees_of_freedom"]) / 149 - 1
    np.testing.assert_allclose(curves["mirror"], cp)
    assert curves["naive_cp"].argmin("size") > 5 * found.size


@given(st.integers(0, 1000))
def test_refined_changes_are_likeliest_between_their_neighbours_and_pass_the_cutoff(seed):
    rng = np.random.default_rng(seed)
    counts = rng.poisson(np.repeat(rng.uniform(0, 12, 6), 25))
    with warnings.catch_warnings(action="ignore", category=gd.GmrfWarning):
        found = find(counts, noise="poisson", plain=True)

    def likelihood(*bounds):
        parts = [counts[a:b] for a, b in pairwise(bounds)]
        return sum(scipy.special.xlogy(part.sum(), part.mean()) for part in parts)

    bounds = [0, *found.positions, counts.size]
    for i, evidence in enumerate(found.evidence):
        low, split, high = bounds[i : i + 3]
        best = max(likelihood(low, t, high) for t in range(low + 1, high))
        assert likelihood(low, split, high) == pytest.approx(best)
        assert evidence == pytest.approx(2 * (best - likelihood(low, high)))
        assert evidence >= evidence_cutoff(150, 0.01, 1)


@pytest.mark.parametrize("convert", [lambda x: x + 1e9, lambda x: -1e-200 * x, lambda x: x * 1e200])
def test_offset_and_unit_do_not_matter(convert):
    with warnings.catch_warnings(
        action="ignore", category=gd.GmrfWarning
    ):  # 1e200 looks a sentinel
        found = find(convert(steps(sd=3)))
    expected = find(steps(sd=3))
    assert found.positions.tolist() == expected.positions.tolist()
    np.testing.assert_allclose(found.evidence, expected.evidence, rtol=1e-5)


@pytest.mark.parametrize("criterion", ["mirror", "gcv"])
@pytest.mark.parametrize("lengths", [[2, 2], [3, 3, 3], [1, 700, 5, 2000, 1]])
def test_steps_without_noise_are_found_exactly(lengths, criterion):
    series = np.repeat([0.1, 0.7, 0.3, 1.9, 0.2][: len(lengths)], lengths)
    assert find(series, criterion=criterion).positions.tolist() == np.cumsum(lengths)[:-1].tolist()


def test_very_many_changes_get_room():
    truth = np.arange(40, 6000, 40)
    series = np.random.default_rng(0).normal(np.arange(6000) // 40 % 2 * 10.0)
    assert set(truth) <= set(found := find(series, replicates=4).positions)
    assert found.size <= truth.size + 2
    with pytest.warns(gd.GmrfWarning) as caught:
        assert find(series, max_changes=20, replicates=4).positions.size <= 20
    assert "stopped at 20 splits" in str(caught[0].message)


def test_missing_values_are_closed_up_and_positions_count_them():
    series = steps()
    series[[0, 5, 59, 60, 61, 149]] = np.nan
    closed = find(series[~np.isnan(series)])
    masked = np.ma.masked_array(np.nan_to_num(series, nan=1e6), np.isnan(series))
    for given_as in series, masked, pd.Series(series, dtype="Float64"), da.from_array(masked, 70):
        found = find(given_as)
        assert found.positions.tolist() == [62, 100]
        np.testing.assert_allclose(found.evidence, closed.evidence)
    assert "6 missing" in repr(found)


def test_soft_threshold_baseline_shrinks_and_keeps_false_steps():
    series, truth = steps(), steps(sd=0)
    found = find(series, criterion="soft")
    assert {60, 100} < set(found.positions)
    assert np.sum((series - found.fitted) ** 2) / found.curves["residual"][found.size] == (
        pytest.approx(1, abs=0.5)
    )
    assert found.fitted.mean() == pytest.approx(series.mean())
    errors = [np.mean((fit - truth) ** 2) for fit in (find(series).fitted, found.fitted, series)]
    assert errors == sorted(errors)
    assert len(found.plot().axes) == 2


DAYS = pd.date_range("2020-01-01", periods=150)


@pytest.mark.parametrize(
    ("labelled", "times"),
    [
        (pd.Series(steps(), DAYS), "2020-03-01, 2020-04-10"),
        (pd.Series(steps(), DAYS.tz_localize("UTC")), "2020-03-01, 2020-04-10"),
        (pd.Series(steps(), DAYS.to_period()).to_frame(), "2020-03-01, 2020-04-10"),
        (xr.DataArray(steps(), {"year": 1800.0 + np.arange(150)}), "1860, 1900"),
        (pd.Series(steps(), [f"${i}$" for i in range(150)], name="$\\x$"), "$60$, $100$"),
        (steps()[:, None], "60, 100"),
        (steps().tolist(), "60, 100"),
    ],
)
def test_labels_reach_the_finding_the_plot_and_the_store(labelled, times, tmp_path):
    found = find(labelled)
    assert f"changes twice, at {times}." in repr(found)
    found.save(tmp_path / "found.zarr")
    loaded = gd.load(tmp_path / "found.zarr")
    assert repr(loaded) == repr(found)
    assert json.loads(json.dumps(loaded.to_dict()))["positions"] == [60, 100]
    loaded.plot().draw_without_rendering()


def test_one_seed_gives_one_null_on_any_scheduler_and_a_fresh_seed_is_recorded():
    found = gd.change_points(steps())
    _simulate.cache_clear()
    with dask.config.set(scheduler="sync", num_workers=5):
        again = gd.change_points(steps(), seed=found.options["seed"])
    xr.testing.assert_identical(found.curves, again.curves)


def test_a_transform_comes_first():
    np.testing.assert_allclose(find(np.exp(steps()), transform="log").levels, find(steps()).levels)


def spiked(value):
    return np.where(np.arange(150) == 30, value, steps())


@pytest.mark.parametrize(
    ("series", "options", "message"),
    [
        (np.full(20, 0.1), {}, "constant series"),
        (np.zeros(20), {"noise": "poisson"}, "constant series"),
        (spiked(40), {}, "may be outliers"),
        (spiked(-9999), {}, "--nodata -9999"),
        (
            np.sin(np.arange(300) / 9) + steps().repeat(2) / 20,
            {"plain": True},
            "residuals are correlated",
        ),
        (
            9 * np.random.default_rng(0).poisson(np.repeat([9, 30], 50)),
            {"noise": "poisson", "plain": True},
            "vary",
        ),
        (pd.Series(steps(), DAYS[::-1]), {}, "time labels fall"),
    ],
)
def test_warnings_are_raised_and_kept(series, options, message):
    with pytest.warns(gd.GmrfWarning):
        found = find(series, **options)
    assert any(message in text for text in found.warnings)


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        ([], {}, "0 observed values"),
        ([1, np.nan, 2, 3], {}, "3 observed values among 4"),
        ([1, 2, np.inf, 3, 4], {}, "index 2 is infinite"),
        (["a", "b"], {}, "real numbers"),
        (np.ones(5, complex), {}, "real numbers"),
        (3.0, {}, "pass one series"),
        (np.ones((5, 5)), {}, "pass one series"),
        ("nile.csv", {}, "not a path"),
        (pd.DataFrame({"a": [1], "b": [2]}), {}, "pick one of 'a', 'b'"),
        (np.broadcast_to(0.0, 10**9), {}, "the limit is 20,000,000"),
        ([1, 2, 3, 4.5], {"noise": "poisson"}, "hold 4.5"),
        ([1, 2, 3, -1], {"noise": "poisson"}, "hold -1"),
        ([1, 2, 3, 4], {"noise": "poisson", "sigma": 1}, "neither sigma"),
        ([1, 2, 3, 0], {"transform": "log"}, "values above 0"),
        ([1, 2, 3, 4], {"noise": "normal"}, "'gaussian', 'poisson'"),
        ([1, 2, 3, 4], {"level": 5}, "level is 5"),
        ([1, 2, 3, 4], {"refine": "no"}, "True or False"),
        ([1, 2, 3, 4], {"replicates": 1}, "replicates is 1"),
        ([1, 2, 3, 4], {"dims": (0, 1)}, "leave it out"),
        (steps(), {"sigma": 1e-200}, "sigma"),
        (steps(), {"season": "year"}, "needs dates"),
        (steps(), {"season": 100}, "two whole cycles"),
        (steps(), {"season": 1}, "season is 1"),
        (steps(), {"season": True}, "season is True"),
        (steps(), {"season": 12, "plain": True}, "no part of the plain method"),
        (steps(), {"segments": "linear", "sigma": 1}, "no part of the plain method"),
        (steps(), {"segments": "cubic"}, "'constant', 'linear'"),
        (steps(), {"confidence": 95}, "confidence is 95"),
        (steps(), {"fdr": 0.05}, "a rate among pixels"),
    ],
)
def test_bad_input_is_named(x, options, message):
    with pytest.raises(gd.InputError, match=message):
        find(x, **options)


def test_coal_disasters_fall_after_1891(real_data):
    counts = pd.read_csv(real_data / "series/coal_yearly.csv", index_col="year")["count"]
    found = find(counts, noise="poisson")
    assert found.changes["time"].tolist() == [1892]
    np.testing.assert_allclose(found.levels, [3.10, 0.90], atol=0.005)


def test_the_nile_falls_in_1899(real_data):
    found = find(pd.read_csv(real_data / "series/nile.csv", index_col="year"))
    assert found.changes["time"].tolist() == [1899]


def test_the_well_log_holds_every_annotated_change(real_data):
    with pytest.warns(gd.GmrfWarning, match="outliers"):
        found = find(np.loadtxt(real_data / "series/well_log.txt")[::6])
    assert {179, 255, 281, 311, 343, 402, 412, 422, 432} <= set(found.positions)
    assert found.positions.size <= 11


def test_the_study_runs_at_a_small_size(tmp_path, capsys):
    script = Path(__file__).parents[2] / "pipelines/studies/change_points.py"
    options = [
        "--runs=6",
        "--peer-runs=0",
        "--length=2000",
        "--noise-series=10",
        "--real-noise-series=0",
    ]
    runpy.run_path(script)["main"]([*options, f"--out={tmp_path / 'runs.csv'}"])
    means = pd.read_csv(tmp_path / "runs.csv").groupby("method").mean()
    assert means.loc["default (refined)", ["missed", "false"]].max() <= 1
    assert means.loc["subtree, mirror Cp", "error"] < means.loc["soft threshold", "error"]
    assert "published" in capsys.readouterr().out
