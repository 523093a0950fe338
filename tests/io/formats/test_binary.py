"""RADOLAN, HDF4, GrADS and bare numbers."""

import bz2
import gzip
import zipfile

import h5py
import numpy as np
import pyproj
import pytest

import gmrfdask as gd
from gmrfdask.lattice._georeference import crs_of
from tests.io.agencies import eos_structure, frame, modis, radolan, written

same, close = np.testing.assert_array_equal, np.testing.assert_allclose


def test_radolan_flags(tmp_path):
    cells = np.array([[0, 12, 0x1000 + 7], [0x2000 + 2500, 0x8000 + 2490, 0x4000 + 3]], "<u2")
    path = written(tmp_path / "raa01-rw---bin", radolan(cells))
    x = gd.open_lattice(path)
    close(x[0], [[0, 1.2, 0.7], [np.nan, np.nan, -0.3]])
    assert (x.name, x.units, x.time[0]) == ("RW", "mm", np.datetime64("2014-08-03T09:50"))
    close(gd.open_lattice(path, sel={"y": 1, "x": 2}), [[[-0.3]]])
    with pytest.raises(gd.InputError, match="cut short"):
        gd.open_lattice(written(path, radolan(cells)[:-2]))


def test_radolan_reflectivity_and_nowcasts(tmp_path):
    cells = np.array([[0, 100], [249, 250]], "u1")
    x = gd.open_lattice(written(tmp_path / "a", radolan(cells, "RX", entries="VS 3PR E+00")))
    same(x[0], [[-32.5, 17.5], [np.nan, np.nan]])
    nowcast = radolan(np.full((2, 2), 1005, "<u2"), "WN", entries="VS 5PR E-01INT   5VV 015")
    x = gd.open_lattice(written(tmp_path / "b", nowcast))
    close(x, 17.75)
    assert (x.units, x.time[0]) == ("dBZ", np.datetime64("2014-08-03T10:05"))


@pytest.mark.parametrize(
    ("shape", "version", "corner"),
    [((900, 900), 3, (3.5889, 46.9526)), ((1100, 900), 3, (4.6750, 46.1929)),
     ((1200, 1100), 5, (3.5670, 45.6964))],
)  # fmt: skip
def test_radolan_grids_have_their_published_south_west_corners(tmp_path, shape, version, corner):
    content = radolan(np.zeros(shape, "<u2"), entries=f"VS {version}PR E-01")
    x = gd.open_lattice(written(tmp_path / "a", content))
    found = pyproj.Proj(crs_of(x.coords))(x.x[0] - 500, x.y[0] - 500, inverse=True)
    close(found, corner, atol=1e-3)


@pytest.mark.parametrize(
    ("product", "attrs", "meant"),
    [
        ("MOD09GA", {"scale_factor": 10000.0}, lambda stored: stored / 10000),
        ("MOD09A1", {"scale_factor": 0.0001}, lambda stored: stored / 10000),
        ("MOD09GA", {"scale_factor": 25.0}, lambda stored: stored * 25),
        ("MOD11A1", {"scale_factor": 0.002, "add_offset": 0.49}, lambda s: 0.002 * s + 0.49),
        ("MOD08_D3", {"scale_factor": 0.01, "add_offset": -15000.0}, lambda s: 0.01 * s + 150),
    ],
)
def test_modis_packings(tmp_path, product, attrs, meant):
    stored = frame()
    stored[2, 3] = -28672
    x = gd.open_lattice(
        modis(tmp_path / "a.hdf", stored, product, **attrs), sel={"x": slice(600, None)}
    )
    close(x[0], meant(np.where(stored < 0, np.nan, stored))[:, 1:], rtol=1e-12)
    assert x.time[0] == np.datetime64("2008-10-22")
    same(x.y, 2750 - 500 * np.arange(6))
    assert crs_of(x.coords).coordinate_operation.method_name == "Sinusoidal"


def test_hdf4_of_unknown_make_or_cut_short(tmp_path):
    path = modis(tmp_path / "a.hdf", frame(), "OTHER", scale_factor=100.0)
    with pytest.warns(gd.GmrfWarning, match=r"scale_factor=0\.01"):
        same(gd.open_lattice(path)[0], 100 * frame())
    with pytest.raises(gd.InputError, match=f"{path} cannot be read"):
        gd.open_lattice(written(path, path.read_bytes()[:-900])).compute()


def test_geographic_eos_grids_in_hdf4_and_hdf5(tmp_path):
    corners = -10_030_000, 6_000_000, -2_030_000, 0  # 10 degrees 30 minutes west
    with h5py.File(tmp_path / "a.he5", "w") as file:
        file["HDFEOS/GRIDS/Grid/Data Fields/field"] = frame()
        text = eos_structure((6, 8), "GEO", corners)
        file["HDFEOS INFORMATION/StructMetadata.0"] = np.bytes_(text)
    for path in tmp_path / "a.he5", modis(tmp_path / "a.hdf", frame(), "MOD", "GEO", corners):
        x = gd.open_lattice(path, sel={"lat": slice(0, 2)})
        same(x[0], frame()[4:])
        same(x.x, np.arange(-10, -2))


_GRID = "XDEF 8 LINEAR 0.05 0.1\nYDEF 6 LINEAR -59.95 0.1\n"
_HOURLY = f"""* Negative values are missing
DSET ^gsmap_mvk.%y4%m2%d2.%h200.v8.dat
OPTIONS YREV LITTLE_ENDIAN TEMPLATE
UNDEF -99.0
{_GRID}ZDEF 1 LEVELS 1013
TDEF 87600 LINEAR 00Z1dec2021 1hr
VARS 1
precip 0 99 hourly averaged rain rate [mm/hr]
ENDVARS
"""


def test_gsmap_as_it_is_downloaded(tmp_path):
    stored = np.array([frame(hour) for hour in range(3)], "<f4")
    stored[:, 0, :3] = -4, -8, -99
    control = written(tmp_path / "data/GSMaP.ctl", _HOURLY)
    files = [
        written(tmp_path / f"data/gsmap_mvk.20220103.{hour:02}00.v8.dat.gz", gzip.compress(cells))
        for hour, cells in zip((0, 1, 5), map(np.ndarray.tobytes, stored), strict=True)
    ]
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        for path in control, *files:
            archive.write(path, path.name)
    for source in control, control.parent, files, control.parent / "*", tmp_path / "all.zip":
        x = gd.open_lattice(source)
        same(x, np.where(stored < 0, np.nan, stored))
        same(x.time, np.datetime64("2022-01-03T00") + np.array([0, 1, 5]))
    assert (x.name, x.units) == ("precip", "mm/hr")
    close(x.lat[[0, -1]], [-59.45, -59.95])
    written(files[2], gzip.compress(stored[2].tobytes()[:100]))
    with pytest.raises(gd.InputError, match=r"0500\.v8\.dat\.gz has 100 bytes"):
        gd.open_lattice(control).compute()


def test_cmorph_days_of_eight_frames_away_from_where_dset_says(tmp_path):
    text = f"""DSET ../CRT/%y4/%y4%m2/CMORPH_3HLY_%y4%m2%d2
    OPTIONS template little_endian
    UNDEF -999.0
    {_GRID}TDEF 999999 LINEAR 00z01jan1998 3hr
    VARS 1
    cmorph 1 99 estimates [mm/3hr]
    ENDVARS"""
    control = written(tmp_path / "cmorph.ctl", text)
    with pytest.raises(gd.InputError, match="no such file was found"):
        gd.open_lattice(control)
    stored = np.array([frame(seed) for seed in range(16)], "<f4")
    for day, frames in (28, stored[:8]), (29, stored[8:]):
        written(tmp_path / f"2004/CMORPH_3HLY_200402{day}.bz2", bz2.compress(frames.tobytes()))
    x = gd.open_lattice(control)
    same(x, stored)
    same(x.time, np.datetime64("2004-02-28T00") + 3 * np.arange(16))


def test_a_fortran_file_of_levels_and_variables(tmp_path):
    def record(cells, dtype):
        return (
            (length := (cells := cells.astype(dtype)).nbytes.to_bytes(4)) + cells.tobytes() + length
        )

    steps = [
        b"TT"
        + record(frame(t), ">i2")
        + record(frame(10 + t), ">f4")
        + record(frame(20 + t), ">f4")
        for t in range(3)
    ]
    data = written(tmp_path / "model.grd", "header", *steps)
    text = f"""dset /home/producer/model.grd
    options big_endian sequential
    fileheader 6
    theader 2
    undef 1e20
    {_GRID}zdef 2 levels
     850, 500
    tdef 3 linear 15nov99 1mo
    vars 2
    flag 0 -1,40,2,-1 a class
    t 2 99 temperature (K)
    endvars"""
    control = written(tmp_path / "model.ctl", text)
    same(gd.open_lattice(data, var="flag"), [frame(t) for t in range(3)])
    x = gd.open_lattice(control, var="t", sel={"level": 500})
    same(x, [frame(20 + t) for t in range(3)])
    same(x.time, np.array(["1999-11-15", "1999-12-15", "2000-01-15"], "datetime64[D]"))
    written(data, "header", *steps[:2])
    with pytest.warns(gd.GmrfWarning, match="2 time step"):
        assert len(gd.open_lattice(control, var="flag")) == 2
    written(data, "header", steps[0], steps[1][:50])
    with pytest.raises(gd.InputError, match="cut short"):
        gd.open_lattice(control, var="flag")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("UNDEF", "DTYPE grib\nUNDEF", "Give the data files"),
        ("%h2", "%f3", "uses %f3"),
        ("0 99", "0 -1,30", "special order"),
        ("TDEF", "*", "lacks TDEF"),
        ("87600", "1" + "0" * 12, "the limit is"),
        ("1dec2021", "1dec2023", "outside the TDEF"),
    ],
)
def test_control_files_that_cannot_be_followed(tmp_path, old, new, message):
    written(tmp_path / "gsmap_mvk.20220103.0000.v8.dat", frame().astype("<f4").tobytes())
    with pytest.raises(gd.InputError, match=message):
        gd.open_lattice(written(tmp_path / "a.ctl", _HOURLY.replace(old, new)))


def test_bare_numbers_of_a_given_shape_and_type(tmp_path):
    stored = np.array([frame(0), frame(1)])
    path = written(tmp_path / "a.dat", stored.astype(">i2").tobytes())
    same(gd.open_lattice(path, raw_shape=(6, 8), raw_dtype=">i2"), stored)
    for options, message in [
        ({}, "no known format.*raw_shape"),
        ({"raw_shape": (7, 8)}, "192 bytes, which is no whole number"),
        ({"raw_shape": (6, 0)}, "both positive"),
        ({"raw_shape": (6, 8), "raw_dtype": "text"}, "NumPy type"),
        ({"raw_dtype": "f4"}, "needs raw_shape"),
    ]:
        with pytest.raises(gd.InputError, match=message):
            gd.open_lattice(path, **options)
    written(path, (stored / 7).astype(">f4").tobytes())
    with pytest.warns(gd.GmrfWarning, match="raw_dtype='>f4'"):
        gd.open_lattice(path, raw_shape=(6, 8))
    assert gd.open_lattice(path, raw_shape=(6, 8), raw_dtype=">f4").encoding["warnings"] == ()


def test_each_control_file_of_an_archive_has_its_own_data(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for day in 1, 2:
            text = f"dset ^rain.dat\n{_GRID}tdef 1 linear {day}jan2020 1dy\nvars 1\nr 0 99\nendvars"
            archive.writestr(f"{day}/rain.ctl", text)
            archive.writestr(f"{day}/rain.dat", frame(day).astype("f4").tobytes())
    same(gd.open_lattice(tmp_path / "a.zip"), [frame(1), frame(2)])


def test_members_and_levels_in_reverse(tmp_path):
    stored = np.arange(2 * 3 * 2 * 48, dtype="f4").reshape(2, 3, 2, 6, 8)
    written(tmp_path / "a.dat", stored.byteswap().tobytes())
    text = f"""dset ^a.dat\noptions zrev byteswapped\n{_GRID}zdef 2 linear 100 100
    tdef 3 linear 06:30z2mar2001 30mn\nedef 2 names one two\nvars 1\nq 2 99\nendvars"""
    x = gd.open_lattice(written(tmp_path / "a.ctl", text), sel={"member": 1, "level": 100})
    same(x, stored[1, :, 1])
    assert x.time[2] == np.datetime64("2001-03-02T07:30")


@pytest.mark.parametrize(
    ("projection", "terms", "code"),
    [
        ("PS", "6378273,-0.006694,0,0,-45000000,70000000", 3411),
        ("PS", "6378273,-0.006694,0,0,0,-70000000", 3412),
        ("LAMAZ", "6371228,0,0,0,0,90000000", 3408),
    ],
)
def test_polar_eos_grids_are_the_snow_and_ice_centres(tmp_path, projection, terms, code):
    text = eos_structure((6, 8), projection, (-3e6, 2e6, 1e6, -1e6))
    with h5py.File(tmp_path / "a.he5", "w") as file:
        file["HDFEOS/GRIDS/Grid/Data Fields/field"] = frame()
        text = text.replace("6371007.181000,0,0,0,0,0", terms)
        file["HDFEOS INFORMATION/StructMetadata.0"] = np.bytes_(text)
    ours, theirs = (
        pyproj.Proj(crs_of(gd.open_lattice(tmp_path / "a.he5").coords)),
        pyproj.Proj(code),
    )
    close(ours(-3e6, 2e6, inverse=True), theirs(-3e6, 2e6, inverse=True), atol=1e-4)
