import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import gmrfdask as gd
from gmrfdask.gapfill.temporal._axis import DAY, TimeAxis, every_date
from gmrfdask.gapfill.temporal._usual import harmonics_on_offer


def at(times, dim="time"):
    values = np.arange(len(times), dtype=float)[:, None, None] * np.ones((2, 2))
    return xr.DataArray(values, {dim: times}, (dim, "y", "x"))


@pytest.mark.parametrize(
    ("calendar", "february"), [("360_day", 30), ("noleap", 28), ("standard", 29)]
)
def test_each_calendar_has_its_own_days(calendar, february):
    dates = xr.date_range("2020-01-01", periods=13, freq="MS", calendar=calendar, use_cftime=True)
    axis = TimeAxis.of(at(dates))
    assert axis.times[2] - axis.times[1] == february * DAY
    assert_allclose(axis.times[[0, 12]] / axis.year, [50, 51], atol=0.003)


def test_only_coordinates_of_time_place_the_samples():
    assert TimeAxis.of(at([133, 134, 137], "day")).times.tolist() == [133, 134, 137]
    assert TimeAxis.of(at([490, 560, 842], "band")).times.tolist() == [0, 1, 2]
    assert TimeAxis.of(at(pd.to_timedelta([0, 6], "h"), "step")).step == 6 * 3600


@pytest.mark.parametrize(
    ("dates", "clock", "message"),
    [
        (["2020-01-01", None, "2020-01-03"], "order", "1 of the 3 samples have no time"),
        (["2020-01-01"] * 3, "order", "same time"),
        (["2020-01-01", "2020-01-01", "2020-01-03"], "dates", "1 of the 3 samples repeat"),
    ],
)
def test_odd_times_are_explained(dates, clock, message):
    axis, (said,) = TimeAxis.of(at(pd.to_datetime(dates))).checked()
    assert axis.clock == clock
    assert axis.step > 0
    assert message in said


@pytest.mark.parametrize(
    ("periods", "freq", "offer"),
    [(128, "MS", ("year", 4)), (20, "MS", (None, 0)), (40, "QS", ("year", 1)),
     (400, "D", (None, 0)), (100, "h", ("day", 4)), (60, "YS", (None, 0))],
)  # fmt: skip
def test_a_cycle_needs_two_turns_and_enough_phases(periods, freq, offer):
    axis = TimeAxis.of(at(pd.date_range("1950", periods=periods, freq=freq)))
    assert harmonics_on_offer(axis, 100) == offer


@pytest.mark.parametrize(
    "dates",
    [
        *(
            pd.date_range("2019-10", periods=9, freq=f)
            for f in ("5min", "D", "MS", "ME", "QS", "YS")
        ),
        pd.date_range("2019-10", periods=9, freq="MS") + pd.Timedelta(days=14),
        xr.date_range("2020-02-26", periods=9, calendar="360_day", use_cftime=True),
        xr.date_range("2019-10", periods=9, freq="ME", calendar="noleap", use_cftime=True),
        np.arange(133, 160, 3),
    ],
)
def test_absent_dates_come_back(dates):
    x = at(dates)
    completed = every_date(x[[8, 7, 5, 2, 1, 0]])
    assert_array_equal(completed.time, x.time)
    assert_array_equal(completed[:, 0, 0], [0, 1, 2, np.nan, np.nan, 5, np.nan, 7, 8])


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (at([0, 2, 5, 7]), "no regular step"),
        (at([0, 1, 2, 10**12]), "most are absent"),
        (at([0, 1, 1, 3]), "same time"),
        (np.ones((3, 2, 2)), "gives every sample a date"),
    ],
)
def test_an_archive_without_a_step_is_refused(x, message):
    with pytest.raises(gd.InputError, match=message):
        every_date(x)


DATES = pd.to_datetime(["2020-01-30", "2020-01-31", "2020-02-01", "2020-02-04"])


@pytest.mark.parametrize(
    "written",
    [
        DATES.tz_localize("UTC").tz_convert("Asia/Tokyo"),
        DATES.to_period("D"),
        DATES.date,
        DATES.strftime("%Y-%m-%d").to_numpy(str),
        DATES.strftime("%Y%m%d").astype(int),
        DATES.strftime("%Y%j").astype(int),
    ],
)
def test_dates_are_read_however_they_are_written(written):
    axis = TimeAxis.of(at(written))
    assert axis.clock == "dates"
    assert (axis.times / DAY).tolist() == [18291, 18292, 18293, 18296]
    with pytest.raises(gd.InputError, match="plain dates"):
        every_date(at(written))


def test_numbers_that_only_resemble_dates_stay_numbers():
    for times in [20200131, 20200132], [1999, 2000], [1_600_000_000, 1_600_000_300]:
        assert TimeAxis.of(at(times)).times.tolist() == times
