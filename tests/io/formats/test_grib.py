"""GRIB, against the values that went in and against cfgrib's and ecCodes' own readings."""

import itertools

import eccodes
import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr

import gmrfdask as gd
from gmrfdask.io.formats.grib import _variables
from gmrfdask.lattice._georeference import crs_of
from tests.io.agencies import LATITUDES, LONGITUDES, frame, grib, written

same, close = np.testing.assert_array_equal, np.testing.assert_allclose


def hours(*numbers):
    return np.datetime64("2020-01-01T00") + np.array(numbers, "timedelta64[h]")


@pytest.fixture(scope="module", params=[1, 2])
def ensemble(request, tmp_path_factory):
    """Two variables, levels, members and times, in no order."""
    members = {"productDefinitionTemplateNumber": 1} if request.param == 2 else {}
    messages = [
        grib(
            frame(seed),
            f"regular_ll_pl_grib{request.param}",
            **members,
            shortName=name,
            level=level,
            number=number,
            dataTime=clock,
        )
        for seed, (clock, name, level, number) in enumerate(
            itertools.product((1200, 0), "tz", (850, 500), (0, 1))
        )
    ]
    return written(tmp_path_factory.mktemp("grib") / "a.grib", *messages)


def test_a_variable_level_and_member_are_those_of_cfgrib(ensemble):
    x = gd.open_lattice(ensemble, var="t", sel={"level": 850, "member": 1})
    assert list(ensemble.parent.iterdir()) == [ensemble]
    with xr.open_dataset(ensemble, engine="cfgrib", indexpath="") as peer:
        expected = peer.t.sel(isobaricInhPa=850, number=1)
        same(x, expected)
        assert (x.name, x.dims, x.units) == ("t", expected.dims, expected.units)
    same(x, [frame(9), frame(1)])
    same(x.time, hours(0, 12))
    close(x.latitude, LATITUDES)
    close(x.longitude, LONGITUDES)
    at_noon = {"isobaricInhPa": 500, "time": "2020-01-01T12", "y": slice(54, 52)}
    same(gd.open_lattice(ensemble, var="z", sel=at_noon), [frame(6)[1:4], frame(7)[1:4]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, r"several variables.*'t' \(isobaricInhPa, 8 fields\), 'z'"),
        ({"var": "t"}, "--sel number=0 --sel isobaricInhPa=500"),
        ({"var": "t", "sel": {"number": 0, "time": "2020-01-01T00"}}, "2 entries along isobaric"),
        ({"var": "t", "sel": {"number": 0, "level": 700}}, "runs from 500 to 850"),
    ],
)
def test_unlike_fields_are_never_stacked(ensemble, options, message):
    with pytest.raises(gd.InputError, match=message):
        gd.open_lattice(ensemble, **options)


def test_a_band_is_what_gdal_reads(ensemble):
    x = gd.open_lattice(ensemble, band=5)
    with rasterio.open(ensemble) as raster:
        same(x[0], raster.read(5))
        same(gd.open_lattice(ensemble, sel={"band": slice(None)}), raster.read())
    assert x.dims == ("band", "y", "x")


def test_opening_decodes_nothing_and_a_frame_decodes_one_message(tmp_path, monkeypatch):
    path = written(tmp_path / "a", *(grib(frame(h), dataTime=100 * h) for h in range(5)))
    calls, decode = [], _variables.values
    monkeypatch.setattr(_variables, "values", lambda content: calls.append(1) or decode(content))
    x = gd.open_lattice(path, sel={"time": "2020-01-01T03"})
    assert not calls
    same(x.values[0], frame(3))
    assert len(calls) == 1


def test_forecasts_are_dated_when_they_are_valid(tmp_path):
    def forecasts(name, runs, steps):
        pairs = itertools.product(runs, steps)
        return written(
            tmp_path / name, *(grib(frame(r + 7 * s), dataTime=100 * r, step=s) for r, s in pairs)
        )

    same(gd.open_lattice(forecasts("a", (0, 12), (6, 12))).time, hours(6, 12, 18, 24))
    overlapping = forecasts("b", (0, 6), (6, 12))
    with pytest.raises(gd.InputError, match=r"reference_time \(2\), step \(2\)"):
        gd.open_lattice(overlapping)
    x = gd.open_lattice(overlapping, sel={"step": 12})
    same(x, [frame(84), frame(90)])
    same(x.time, hours(12, 18))
    x = gd.open_lattice(overlapping, sel={"reference_time": "2020-01-01T06"})
    same(x, [frame(48), frame(90)])
    same(x.time, hours(12, 18))
    for step in 3, 12, 6:
        forecasts(f"run/gfs.t00z.pgrb2.f{step:03}", [0], [step])
    same(gd.open_lattice(tmp_path / "run").time, hours(3, 6, 12))


def test_levels_in_files_of_their_own_need_a_choice(tmp_path):
    for level, hour in itertools.product((500, 850), (0, 6)):
        message = grib(frame(level + hour), level=level, dataTime=100 * hour)
        written(tmp_path / f"{level}_{hour}.grib2", message)
    with pytest.raises(gd.InputError, match="--sel isobaricInhPa=500"):
        gd.open_lattice(tmp_path)
    x = gd.open_lattice(tmp_path, sel={"level": 850})
    same(x, [frame(850), frame(856)])
    assert x.encoding["warnings"] == ()


def test_namesakes_and_repeats_need_a_choice(tmp_path):
    path = written(tmp_path / "a", grib(frame(1)), grib(frame(2), typeOfLevel="hybrid"))
    with pytest.raises(gd.InputError, match=r"'isobaricInhPa/t'.*'hybrid/t'"):
        gd.open_lattice(path, var="t")
    same(gd.open_lattice(path, var="hybrid/t")[0], frame(2))
    same(gd.open_lattice(path, group="isobaricInhPa")[0], frame(1))
    path = written(tmp_path / "b", grib(frame(1)), grib(frame(2)))
    with pytest.raises(gd.InputError, match="--sel repeat=0"):
        gd.open_lattice(path)
    same(gd.open_lattice(path, sel={"repeat": 1})[0], frame(2))


def test_totals_since_the_start_of_a_forecast_are_warned_of(tmp_path):
    messages = (grib(frame(), stepType="accum", stepRange=f"0-{end}") for end in (6, 12))
    with pytest.warns(gd.GmrfWarning, match="periods of different lengths"):
        gd.open_lattice(written(tmp_path / "a", *messages))


_LAMBERT = {"gridDefinitionTemplateNumber": 30, "Latin1": 38500000, "Latin2": 38500000}
_LAMBERT |= {"LaD": 38500000, "LoV": 262500000}
_PROJECTED = {"Nx": 8, "Ny": 6, "DxInMetres": 3000, "DyInMetres": 3000, "jScansPositively": 1}
_PROJECTED |= {"latitudeOfFirstGridPointInDegrees": 41, "longitudeOfFirstGridPointInDegrees": 250}


def _flipped(first, last, axis):
    return {f"{axis}OfFirstGridPointInDegrees": first, f"{axis}OfLastGridPointInDegrees": last}


@pytest.mark.parametrize(
    ("sample", "keys"),
    [
        ("regular_ll_sfc_grib2", {"jScansPositively": 1} | _flipped(50, 55, "latitude")),
        ("regular_ll_sfc_grib2", {"iScansNegatively": 1} | _flipped(4, 357, "longitude")),
        ("regular_ll_sfc_grib1", _flipped(177, -176, "longitude")),
        ("regular_ll_sfc_grib2", {"jPointsAreConsecutive": 1}),
        (
            "rotated_ll_sfc_grib2",
            {"latitudeOfSouthernPole": -40000000, "longitudeOfSouthernPole": 10000000},
        ),
        ("polar_stereographic_sfc_grib2", _PROJECTED | {"orientationOfTheGridInDegrees": 255}),
        ("polar_stereographic_sfc_grib1", _PROJECTED | {"orientationOfTheGridInDegrees": 255}),
        ("polar_stereographic_sfc_grib2", _LAMBERT | _PROJECTED),
        ("regular_gg_sfc_grib2", {}),
    ],
)
def test_each_cell_is_where_eccodes_puts_it(tmp_path, sample, keys):
    count = 64 * 128 if "_gg_" in sample else 48
    message = grib(np.arange(float(count)), sample, **keys)
    x = gd.open_lattice(written(tmp_path / "a", message))[0]
    handle = eccodes.codes_new_from_message(message)
    lons, lats = (eccodes.codes_get_array(handle, key) for key in ("longitudes", "latitudes"))
    eccodes.codes_release(handle)
    crs = crs_of(x.coords)
    degrees = crs.source_crs if crs.is_derived else crs.geodetic_crs
    to_degrees = pyproj.Transformer.from_crs(crs, degrees, always_xy=True)
    lon, lat = to_degrees.transform(*np.meshgrid(x[x.dims[1]], x[x.dims[0]]))
    stored = x.values.astype(int)
    close(lat, lats[stored], atol=1e-4)
    close((lon - lons[stored] + 180) % 360, 180, atol=1e-4)


def test_rows_that_alternate_in_direction(tmp_path):
    stored = frame()
    stored[1::2] = stored[1::2, ::-1].copy()
    same(gd.open_lattice(written(tmp_path / "a", grib(stored, scanningMode=16)))[0], frame())


def test_fields_that_share_a_message_and_its_bitmap(tmp_path):
    def sections(message):
        at = 16
        while message[at:] != b"7777":
            yield message[at : (at := at + int.from_bytes(message[at : at + 4]))]

    gaps = np.where(frame(5) < 60, np.nan, 0)
    u, v = (grib(frame(seed) + gaps, shortName=name) for seed, name in enumerate("uv"))
    *_, product, packing, _, data = sections(v)
    body = b"".join([*sections(u), product, packing, b"\0\0\0\6\6\xfe", data])
    path = written(tmp_path / "a", u[:8], (len(body) + 20).to_bytes(8), body, "7777")
    same(gd.open_lattice(path, var="u")[0], frame(0) + gaps)
    same(gd.open_lattice(path, var="v")[0], frame(1) + gaps)


def test_a_message_of_edition_1_too_long_for_its_length_field(tmp_path):
    grid = {"Ni": 3000, "Nj": 2900, "ijDirectionIncrementGiven": 0}
    values = np.tile(np.arange(3000.0), (2900, 1))
    messages = grib(values, "regular_ll_sfc_grib1", **grid), grib(frame(), shortName="z")
    assert len(messages[0]) > 2**24
    same(gd.open_lattice(written(tmp_path / "a", *messages), var="z")[0], frame())


@pytest.mark.parametrize("edition", [1, 2])
def test_headings_and_padding_are_passed_over_but_a_cut_is_not(tmp_path, edition):
    one, two = (grib(frame(h), f"regular_ll_pl_grib{edition}", dataTime=100 * h) for h in (1, 2))
    path = written(tmp_path / "a", "YTRB85 KWBC 010000\r\r\n", one, bytes(4093), two, bytes(9))
    same(gd.open_lattice(path), [frame(1), frame(2)])
    for kept in 5, 40, len(two) - 2:
        with pytest.raises(gd.InputError, match="cut short"):
            gd.open_lattice(written(path, one, two[:kept]))


@pytest.mark.parametrize(
    ("sample", "words"),
    [("reduced_gg_pl_32_grib2", "reduced Gaussian"), ("sh_ml_grib1", "harmonics")],
)
def test_what_is_no_lattice_is_named(tmp_path, sample, words):
    handle = eccodes.codes_grib_new_from_samples(sample)
    with pytest.raises(gd.InputError, match=f"{words}.* no lattice"):
        gd.open_lattice(written(tmp_path / "a", eccodes.codes_get_message(handle)))
