from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

import gmrfdask as gd
from gmrfdask.cli._main import main
from gmrfdask.gapfill._patches import Cutting
from gmrfdask.gapfill.temporal import _lazy
from tests.gapfill.field.dense import tiles
from tests.gapfill.temporal.conftest import QUICK
from tests.gapfill.temporal.weather import drifting, rmse, smooth


def lacking(x, *places):
    gappy = x.copy()
    for place in places:
        gappy[place] = np.nan
    return gappy


def alone(model):
    return replace(model, time=None, residual=None)


def test_the_motion_is_found_and_told(moving):
    _, model = moving
    assert_allclose(model.time.velocity, (1, 2), atol=0.15)
    assert "towards the south-east" in repr(model)
    assert "1 hour" in repr(model)


def test_holes_and_frames_of_new_weather_are_filled_from_time(moving):
    model, x = moving[1], drifting(seed=1)
    hole = np.s_[3, 10:30, 10:30]
    gappy = lacking(x, hole, 0, 6, np.s_[9:14], 17)
    found = gd.fill_with_uncertainty(gappy, model).compute()
    assert_array_equal(found.filled.where(gappy.notnull()), gappy)
    assert rmse(found.filled[hole], x[hole]) < 0.45 * rmse(
        gd.fill_gaps(gappy, alone(model))[hole], x[hole]
    )
    both = np.roll(x[5], (1, 2), (0, 1)) + np.roll(x[7], (-1, -2), (0, 1))
    under_true_model, inside = 0.95 / (1 + 0.95**2) * both, np.s_[2:-2, 2:-2]
    errors = [rmse(each[inside], x[6][inside]) for each in (found.filled[6], under_true_model)]
    assert errors[0] < 1.05 * errors[1]
    sd = found.sd.mean(("y", "x"))
    assert sd[6] < sd[9] < sd[10] < sd[11] > sd[12] > sd[13]
    assert sd[6] < min(sd[0], sd[17])
    covered = ((found.lower <= x) & (x <= found.upper)).to_numpy()[gappy.isnull()]
    assert 0.9 < covered.mean() < 0.99
    assert found.filled[11].min() < -0.5  # an empty frame is not taken for one without negatives


def test_the_saved_seasons_fill_a_long_outage(seasons, tmp_path):
    seasons[1].save(tmp_path / "model.zarr")
    x, model = seasons[0], gd.load(tmp_path / "model.zarr")
    assert model.time.cycle == "year"
    assert model.time.velocity is None
    assert rmse(gd.fill_gaps(lacking(x, np.s_[20:44]), model)[20:44], x[20:44]) < 0.33


def test_usual_values_follow_the_coordinates_or_are_left_out(seasons):
    x, model = seasons
    part = x[:9, 15:3:-1, 2:]
    assert rmse(gd.fill_gaps(lacking(part, 4), model)[4], part[4]) < 0.36
    elsewhere = lacking(x[:2], np.s_[0, 3:6]).assign_coords(x=x.x + 100)
    with pytest.warns(gd.GmrfWarning, match="another grid"):
        assert_array_equal(gd.fill_gaps(elsewhere, model), gd.fill_gaps(elsewhere, alone(model)))


def test_shuffled_samples_lose_nothing():
    x = drifting(8, 30, persistence=0.0)
    model = gd.fit_field(x, **QUICK | {"powers": [2], "calibrate": False})
    assert model.time is None
    assert "other samples did not lower" in repr(model)


def test_a_gap_that_no_date_sees_is_left_to_the_spatial_model(moving):
    x, model = moving
    model = replace(model, time=replace(model.time, velocity=None))
    gappy = lacking(x[:4], np.s_[:, 10:20, 10:20])
    xr.testing.assert_equal(*(gd.fill_with_uncertainty(gappy, m) for m in (model, alone(model))))


def test_chunks_order_and_the_size_of_tasks_change_nothing(moving, monkeypatch):
    x, model = moving
    gappy = lacking(x, np.s_[1, 5:20], np.s_[7:9], np.s_[16, :, 9:])
    expected = gd.fill_gaps(gappy, model).compute()
    monkeypatch.setattr(_lazy, "_CELLS_A_TASK", 3 * 40 * 40)
    order = np.random.default_rng(0).permutation(len(x))
    for other in gappy.chunk(time=1), gappy.chunk(y=13, x=17), gappy[::-1], gappy[order]:
        assert_allclose(gd.fill_gaps(other, model).sortby("time"), expected, atol=1e-6)


def test_a_task_reads_a_bounded_window(moving, monkeypatch):
    x, model = moving
    monkeypatch.setattr(_lazy, "_CELLS_A_TASK", 1)
    values, read = np.tile(lacking(x, 4).to_numpy(), (50, 1, 1)), set()

    def noted(block, block_id=None):
        read.add(block_id[0])
        return block

    lazy = xr.DataArray(values).chunk(dim_0=1).data.map_blocks(noted, meta=values[:0])
    with pytest.warns(gd.GmrfWarning, match="by their order"):
        gd.fill_gaps(lazy, model)[400].compute()
    assert 17 <= len(read) <= 200


def test_tiles_show_no_seam(moving, monkeypatch):
    x, model = drifting(5, 150, seed=2), moving[1]
    whole = gd.fill_gaps(lacking(x, 2), model)[2].to_numpy()
    for name, value in {"_LONGEST_SIDE": 130, "_HALO": 32, "_MARGIN": 8}.items():
        monkeypatch.setattr(_lazy, name, value)
    difference = gd.fill_gaps(lacking(x, 2), model)[2].to_numpy() - whole
    assert 0 < rmse(difference, 0) < 0.03
    for axis in 0, 1:
        steps = np.sqrt(np.mean(np.diff(difference, axis=axis) ** 2, axis=1 - axis))
        assert steps[[49, 99]].max() < 2 * np.median(steps)


def test_a_frame_that_is_solved_in_tiles_is_guessed_once(moving, monkeypatch):
    (x, model), guesses, guess = moving, [], _lazy.Guess
    gappy = lacking(x[:4], 1, np.s_[2, 10:30, 10:30]).chunk(time=1)
    whole = gd.fill_gaps(gappy, model).compute()
    monkeypatch.setattr(_lazy, "_CELLS_A_TASK", 1)
    monkeypatch.setattr(_lazy, "Guess", lambda *given: guesses.append(1) or guess(*given))
    with tiles(32):
        assert_allclose(gd.fill_gaps(gappy, model), whole, atol=0.1)
    assert len(guesses) == 2


def test_workers_fill_and_draw_as_threads_do(moving, local_client):
    x, model = moving
    gappy = lacking(x[:5], 1, np.s_[3, 10:30, 10:30]).chunk(time=1)
    both = gd.fill_with_uncertainty(gappy, model).assign(drawn=gd.draw_gaps(gappy, model, seed=0))
    expected = both.compute()
    with local_client():
        xr.testing.assert_allclose(both.compute(), expected)


def test_uneven_and_repeated_times_count_by_their_distance(moving):
    x, model = moving
    uneven = gd.fill_gaps(lacking(x, 8)[[2, 5, 8, 9, 13]], model)[2]
    assert_allclose(
        uneven,
        gd.fill_gaps(lacking(x, [0, 1, 3, 4, 6, 7, 8, 10, 11, 12])[:14], model)[8],
        atol=1e-5,
    )
    with pytest.warns(gd.GmrfWarning, match="repeat the time"):
        twice = gd.fill_gaps(lacking(x[[3, 4, 4, 5]], 1), model)
    assert rmse(twice[1], x[4]) < 0.15


@pytest.mark.filterwarnings("ignore::gmrfdask.GmrfWarning")
def test_validation_hides_frames_and_lets_lasting_gaps_last(moving):
    x, model = moving
    still = replace(model, time=replace(model.time, velocity=None))
    gappy = lacking(drifting(7, motion=(0, 0)), np.s_[:, 5:17, 5:17])
    table = gd.validate_fill(gappy, still, seed=0, cells=2500).in_time
    assert np.isnan(table.loc["like the real", "linear_rmse"])  # no date sees those cells
    table = gd.validate_fill(x, model, holes=8, seed=0, cells=10_000).in_time
    assert (table["ratio"] < 0.6).all()
    assert table.loc["one frame", "width"] < table.loc["three frames in a row", "width"]
    assert table["coverage"].between(0.88, 0.995).all()


@pytest.mark.filterwarnings("ignore::gmrfdask.GmrfWarning")
def test_only_gaps_that_no_date_sees_are_called_untested(moving, monkeypatch):
    def doubted(gappy):
        found = gd.validate_fill(gappy, moving[1], domain=np.ones(x.shape[1:]), seed=0)
        return any("farther than validation" in each for each in found.warnings)

    x = drifting(4, 80)
    monkeypatch.setattr(Cutting, "for_field", lambda shape: Cutting(40, 0, 1600))
    assert not doubted(lacking(x, 1, np.s_[2, :38]))
    assert doubted(lacking(x, np.s_[:, :38]))


@pytest.mark.filterwarnings("ignore::gmrfdask.GmrfWarning")
def test_a_saved_model_fills_tomorrow_and_absent_dates(moving, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x, model = drifting(7, seed=4), moving[1]
    model.save("model.zarr")
    gappy = lacking(x, 2, np.s_[6, 5:35, 5:35])
    x[[0, 1, 3, 4, 5]].to_netcdf("days.nc")
    gappy[6:].to_netcdf("tomorrow.nc")

    def filled(line):
        done = CliRunner().invoke(main, f"fill {line} --model model.zarr --out out.nc --overwrite")
        assert done.exit_code == 0, done.output
        return gd.open_lattice("out.nc").compute()

    assert_allclose(
        filled("tomorrow.nc --other-dates days.nc"), gd.fill_gaps(gappy, model)[6:], atol=1e-5
    )
    assert_allclose(
        filled("tomorrow.nc --no-time"), gd.fill_gaps(gappy[6:], alone(model)), atol=1e-5
    )
    expected = gd.fill_gaps(gappy[:6], model).compute()
    assert_allclose(filled("days.nc --absent-dates"), expected, atol=1e-5)
    assert_allclose(gd.fill_gaps(x[[0, 1, 3, 4, 5]], model, absent_dates=True), expected)


def test_bad_requests_are_refused(moving):
    x, model = moving
    with pytest.raises(gd.InputError, match="several samples"):
        gd.fit_field(x[0, :8, :8], time=True, **QUICK)
    with pytest.raises(gd.InputError, match="one calendar"):
        gd.fill_gaps(x[5:], model, other_dates=x[:5].to_numpy())
    with pytest.raises(gd.InputError, match="one grid"):
        gd.fill_gaps(x[5:], model, other_dates=x[:5, 1:])


def test_one_earlier_moment_is_moved_along_the_mean_motion(moving):
    model, x = moving[1], drifting(7, seed=5)
    for others in x[5], x[[5, 5]], x[[4, 5, 5]]:
        found = gd.fill_with_uncertainty(lacking(x, 6)[6], model, other_dates=others).compute()
        assert rmse(found.filled, x[6]) < 0.4  # 0.62 if it is not moved
        assert ((found.lower <= x[6]) & (x[6] <= found.upper)).mean() > 0.9


def test_rain_is_filled_from_time_with_or_without_its_intervals():
    x = np.maximum(drifting(8, 40), 0) ** 2
    gappy = lacking(x, 3, np.s_[5, 10:30, 10:30])
    model = gd.fit_field(gappy, marginal="rain", **QUICK | {"cells": 10_000})
    filled = gd.fill_gaps(gappy, model).compute()
    assert_array_equal(filled, gd.fill_with_uncertainty(gappy, model).filled)
    assert filled.min() >= 0
    assert rmse(filled[3], x[3]) < 0.6 * rmse((x[2] + x[4]) / 2, x[3])


def test_intervals_hold_in_clouds_that_pass_and_in_those_that_stay():
    rng, x = np.random.default_rng(0), drifting(12, 40, motion=(0, 0), persistence=0.98)
    clouds = np.array([smooth(rng, (40, 40), 3) > 1 for _ in range(15)])
    staying, passing = np.repeat(clouds[:3], 4, axis=0), clouds[3:]
    model = gd.fit_field(x.where(~passing), **QUICK)
    found = gd.fill_with_uncertainty(x.where(~(staying | passing)), model).compute()
    covered = ((found.lower <= x) & (x <= found.upper)).to_numpy()
    assert covered[staying].mean() == pytest.approx(0.95, abs=0.03)
    assert covered[passing & ~staying].mean() == pytest.approx(0.95, abs=0.03)
