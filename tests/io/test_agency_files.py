"""Files as agencies publish them, against the values that their own readers give."""

import itertools
import warnings

import numpy as np
import pytest
import xarray as xr

import gmrfdask as gd
from gmrfdask.lattice._extremes import find_extremes_in_frames, suspect_sentinels

# The count and the mean of the observed cells, from cfgrib, pysteps, wradlib and pyhdf.
READINGS = [
    ("alternate-scanning.grib", None, (1, 171, 291), 171 * 291, "296.411", "K", "2021-08-01T15"),
    ("era5-2mt-*", None, (744, 33, 49), 744 * 33 * 49, "280.774", "K", "2019-03-01T00"),
    ("PrecipRate_*", None, (1, 3500, 7000), 15_730_507, "0.1352", "mm/h", "2019-06-10T00"),
    ("MRMS_*", None, (1, 1800, 2000), 2_191_966, "0.003143", "mm", "2022-06-01T12"),
    ("*_FINUTM.tif", None, (1, 7316, 4963), 11_638_379, "-13.192", "dBZ", "2016-09-28T14:45"),
    ("*.pgm.gz", None, (1, 1226, 760), 704_916, "-13.233", "dBZ", "2016-09-28T14:45"),
    ("raa01-*", None, (1, 900, 900), 644_480, "0.114215", "mm", "2014-08-03T09:50"),
    ("MOD09GA*", "sur_refl_b01_1", (1, 2400, 2400), 14_643, "0.8343", "reflectance", "2008-10-22"),
    ("*LSTM2*", None, (1, 500, 500), 46_692, "306.504", "K", "2021-05-18T17:00"),
    ("T29UNU_*", "B04", (1, 1830, 1830), 1_996_281, "5637", None, "2022-10-05T11:54:11"),
    ("sic_*", None, (1, 961, 4320), 105_163, "0.60707", "1", "2021-01-09"),
]


def analyse(x):
    """Select, take the spectrum and fill, in the most varied window of the first frames."""
    rows, columns = (min(64, size) for size in x.shape[1:])

    def variety(corner):
        cells = x.values[0, corner[0] : corner[0] + rows, corner[1] : corner[1] + columns][::4, ::4]
        return len(np.unique(cells[~np.isnan(cells)]))

    tops, lefts = range(0, x.shape[1] - rows + 1, rows), range(0, x.shape[2] - columns + 1, columns)
    top, left = max(itertools.product(tops, lefts), key=variety)
    x = x[:2, top : top + rows, left : left + columns].copy()
    x[:, 10:12, 10:12] = np.nan
    with warnings.catch_warnings(action="ignore", category=gd.GmrfWarning):
        selection = gd.select_neighbourhood(x, 2)
        gd.power_spectrum(x, segment=16)
        filled = gd.fill_gaps(x, selection)
    np.testing.assert_array_equal(filled.where(x.notnull()), x)
    assert filled[:, 10:12, 10:12].notnull().all()


@pytest.mark.parametrize(("name", "var", "shape", "count", "mean", "units", "date"), READINGS)
def test_values_units_and_dates(real_data, name, var, shape, count, mean, units, date):
    with warnings.catch_warnings(action="error", category=gd.GmrfWarning):
        x = gd.open_lattice(real_data / "formats" / name, var=var, sel={"time": slice(date, None)})
    observed = (values := x.values)[~np.isnan(values)]
    assert (x.shape, observed.size, x.attrs.get("units")) == (shape, count, units)
    assert f"{observed.mean(dtype=float):.{len(mean.partition('.')[2])}f}" == mean
    first = next(c for c in x.coords.values() if c.dtype.kind == "M").values.flat[0]
    assert str(first).startswith(date)
    analyse(x.copy(data=values))


def test_levels_and_members(real_data):
    path = real_data / "formats/era5-levels-members.grib"
    x = gd.open_lattice(path, var="t", sel={"level": 850, "member": 7})
    with xr.open_dataset(path, engine="cfgrib", indexpath="") as peer:
        np.testing.assert_array_equal(x, peer.t.sel(isobaricInhPa=850, number=7))
        np.testing.assert_array_equal(x.time, peer.valid_time)
        assert (peer.t.size, round(peer.t.values.mean(dtype=float), 3)) == (585_600, 262.921)


def test_dates_that_are_text_or_unlisted(real_data):
    x = gd.open_lattice(real_data / "formats/wrf_cropped.nc", var="T2")
    np.testing.assert_array_equal(x.Time, np.datetime64("2008-10-26T12") + 3 * np.arange(4))
    analyse(x.compute())
    x = gd.open_lattice(real_data / "formats/2_20180616_100000.prcp-cscn.nc")
    assert x.time[0] == np.datetime64("2018-06-16T10")
    analyse(x.compute())


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("era5-levels-members.grib", "several variables.*'z'.*'t'"),
        ("reduced_gg.grib", "reduced Gaussian grid.* no lattice"),
        ("*.gif", "palette indices, not rain"),
        ("*CMIPM1*", "not samples of one: CMI, DQF"),
        ("T29UNU_*", "not samples of one: B04, SCL"),
    ],
)
def test_messages(real_data, name, message):
    with pytest.raises(gd.InputError, match=message):
        gd.open_lattice(real_data / "formats" / name)


@pytest.mark.parametrize(("name", "code"), [("MRMS_*", -3), ("*.pgm.gz", 255), ("*_B04_*", 0)])
def test_without_its_convention_a_code_is_known_by_its_shape(real_data, name, code):
    with pytest.warns(gd.GmrfWarning, match="looks like a code"):
        seen = gd.inspect_lattice(real_data / "formats" / name, conventions=False)
    assert seen.sentinels == (code,)


@pytest.mark.parametrize(
    ("name", "var"),
    [
        *(
            ("rain/" + n, None)
            for n in ("openmrg*", "knmi/*00.h5", "opera/*1800*", "CHIRPS5km.tif")
        ),
        *(("satellite/" + n, None) for n in ("RGB*", "sst.mnmean.nc", "MODIS*", "bonn_gtopo.tif")),
        ("satellite/2017*", "analysed_sst"),
        ("satellite/2017*", "sst_anomaly"),
        ("satellite/olci_north_sea.zarr", "conc_chl"),
        ("satellite/heaton_satellite.nc", "train"),
        ("satellite/alboran*", "SST"),
    ],
)
def test_ordinary_files_give_no_warning(real_data, name, var):
    seen = gd.inspect_lattice(real_data / name, var=var)
    assert (seen.warnings, seen.conventions) == ((), ())


def test_no_day_of_chirps_has_its_dry_cells_taken_for_a_code(real_data):
    days = gd.open_lattice(real_data / "rain/CHIRPS5km.tif").values[:, None]
    assert not any(suspect_sentinels(find_extremes_in_frames(day), day.size) for day in days)
