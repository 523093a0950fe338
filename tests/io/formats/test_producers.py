"""Producers' conventions, and what names and odd attributes tell."""

import warnings

import h5py
import numpy as np
import pytest
import rasterio
import xarray as xr
from click.testing import CliRunner

import gmrfdask as gd
from gmrfdask.cli._main import main
from gmrfdask.io._names import dates_in_names
from tests.io.agencies import frame, mrms, written
from tests.io.files import rain, saved

same, close = np.testing.assert_array_equal, np.testing.assert_allclose


def raster(path, values, dtype="uint16", palette=None, **tags):
    place = {"transform": rasterio.Affine(60, 0, 0, 0, -60, 0), "crs": "EPSG:32629"}
    shape = {"count": 1, "height": values.shape[0], "width": values.shape[1]}
    with rasterio.open(path, "w", "GTiff", dtype=dtype, **shape, **place) as file:
        file.write(values.astype(dtype), 1)
        file.update_tags(**tags)
        if palette:
            file.write_colormap(1, palette)
    return path


def with_codes(*codes):
    """Return a frame that starts with the codes, and the same with gaps in their place."""
    stored, meant = frame(), frame()
    stored[0, : len(codes)], meant[0, : len(codes)] = codes, np.nan
    return stored, meant


def test_mrms_codes_depend_on_the_product(tmp_path):
    stored, meant = with_codes(-3, -1)
    path = written(tmp_path / "a.grib2", mrms(stored))
    same((x := gd.open_lattice(path))[0], meant)
    assert (x.name, x.units) == ("PrecipRate", "mm/h")
    same(gd.open_lattice(path, var="unknown")[0], meant)  # as cfgrib calls it
    same(gd.open_lattice(path, band=1)[0], meant)
    same(gd.open_lattice(path, conventions=False)[0], stored)
    stored, meant = with_codes(-999, -99)
    stored[1, 0] = meant[1, 0] = -3
    same(gd.open_lattice(written(tmp_path / "b.grib2", mrms(stored, 10, 0)))[0], meant)
    with pytest.raises(gd.InputError, match="does not match"):
        gd.open_lattice(tmp_path)


def test_inspect_names_the_convention_and_a_flag_turns_it_off(tmp_path):
    path = raster(tmp_path / "T29UNU_20221005T115411_B04_60m.tif", with_codes(0)[0])
    on, off = (
        CliRunner().invoke(main, ["inspect", str(path), *more]).stdout
        for more in ([], ["--no-conventions"])
    )
    assert "Sentinel-2: 0 is no data" in on
    assert "2.08% missing" in on
    assert "Sentinel-2" not in off
    assert " 0% missing" in off


def test_fmi_geotiff_and_pgm(tmp_path):
    stored, meant = with_codes(255)
    items = {"Observation time": 201609281445, "Gain": 0.5, "Offset": -32, "Nodata": 255}
    listing = "".join(f'<Item name="{name}">{value}</Item>' for name, value in items.items())
    x = gd.open_lattice(raster(tmp_path / "a.tif", stored, "uint8", GDAL_METADATA=listing))
    same(x[0], meant / 2 - 32)
    assert x.time == np.datetime64("2016-09-28T14:45")
    for name, clock in ("a", 1450), ("b", 1445):
        header = f"P5\n# obstime 20160928{clock}\n# param CorrectedReflectivity\n8 6\n255\n"
        written(tmp_path / f"pgm/{name}.pgm", header, stored.astype("u1").tobytes())
    same(x := gd.open_lattice(tmp_path / "pgm"), [meant / 2 - 32] * 2)
    same(x.time.dt.minute, [45, 50])


def test_two_plain_pgm_files_are_one_archive(tmp_path):
    for seed in 0, 1:
        written(tmp_path / f"{seed}.pgm", "P5 8 6 255\n", frame(seed).astype("u1").tobytes())
    same(gd.open_lattice(tmp_path), [frame(0), frame(1)])


def hdf5(path, values, **attrs):
    with h5py.File(path, "w") as file:
        file.create_dataset("LST", data=values.astype("i2")).attrs.update(attrs)
    return path


def test_lsa_saf_is_unpacked_once(tmp_path):
    stored, meant = with_codes(-8000)
    path = hdf5(tmp_path / "HDF5_LSASAF", stored, SCALING_FACTOR=100.0, MISS_VALUE=-8000)
    close((x := gd.open_lattice(path))[0], meant / 100)
    gd.write_lattice(x, tmp_path / "a.nc")
    same(gd.open_lattice(tmp_path / "a.nc"), x)
    with pytest.warns(gd.GmrfWarning, match="SCALING_FACTOR = 100"):
        same(gd.open_lattice(path, conventions=False)[0], stored)


def test_other_names_for_a_code_are_applied_and_for_a_scale_are_named(tmp_path):
    stored, meant = with_codes(-77)
    path = hdf5(tmp_path / "a.h5", stored, FillValue=-77, Slope=0.5, Intercept=3)
    with pytest.warns(gd.GmrfWarning, match=r"Intercept = 3 and Slope = 0\.5"):
        same(gd.open_lattice(path)[0], meant)
    assert gd.open_lattice(path, scale_factor=0.5, add_offset=3).encoding["warnings"] == ()


def test_palette_indices_are_not_taken_for_rain(tmp_path):
    path = raster(tmp_path / "a.tif", frame(), "uint8", {i: (255 - i, 0, i) for i in range(256)})
    with pytest.warns(gd.GmrfWarning, match="palette indices"):
        same(gd.open_lattice(path)[0], frame())


@pytest.mark.parametrize(
    "packing", [{}, {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -32767}]
)
def test_era5s_final_and_preliminary_data_are_merged(tmp_path, packing):
    x = np.rint(4 * rain())
    final = x.time < x.time[3]
    both = xr.concat([x.where(final), x.where(~final)], "expver").assign_coords(expver=[1, 5])
    path = saved(both.transpose("time", ...), tmp_path / "a.nc", encoding={"R": packing})
    same(gd.open_lattice(path), x)
    same(gd.open_lattice(path, sel={"time": "2020-01-04"}), x[3:])
    same(gd.open_lattice(path, sel={"expver": 5}), x.where(~final))


def test_flags_beside_a_variable_need_no_choice(tmp_path):
    flags = xr.zeros_like(rain(), "u1").assign_attrs(flag_meanings="good bad")
    both = xr.Dataset({"DQF": flags, "R": rain().assign_attrs(ancillary_variables="DQF")})
    same(gd.open_lattice(saved(both, tmp_path / "a.nc")), rain())
    assert "DQF holds quality flags" in gd.inspect_lattice(tmp_path / "a.nc").notes[0]
    same(gd.open_lattice(tmp_path / "a.nc", var="DQF"), flags)


@pytest.mark.parametrize(
    ("names", "listed"),
    [
        ("B02 B03 B8A", "B02, B03, B8A"),
        ("s_20200101_B4 s_20200101_QA_PIXEL s_20200117_B4", "B4, QA"),
        ("goes_CMI goes_DQF", "CMI, DQF"),
        ("scene scene_mask", "data, mask"),
        ("tmin_2020-01-01 tmax_2020-01-01 tmin_2020-01-02", "tmax, tmin"),
    ],
)
def test_the_layers_of_a_scene_are_not_samples(tmp_path, names, listed):
    for seed, name in enumerate(names.split()):
        raster(tmp_path / f"{name}.tif", frame(seed))
    with pytest.raises(gd.InputError, match=f"not samples of one: {listed}\\."):
        gd.open_lattice(tmp_path)
    assert len(gd.open_lattice(tmp_path, conventions=False)) == len(names.split())
    chosen = [gd.open_lattice(tmp_path, var=layer) for layer in listed.split(", ")]
    same(sum(x.values.sum(axis=0) for x in chosen), sum(map(frame, range(len(names.split())))))


@pytest.mark.parametrize(
    "names",
    [
        "a b",
        "b1 b2",
        "mask_1 mask_2",
        "S2A_20200101_B04 S2B_20200106_B04",
        "20200101_m1 20200101_m2",
    ],
)
def test_samples_are_not_taken_for_layers(tmp_path, names):
    for name in names.split():
        np.save(tmp_path / name, frame())
    assert gd.open_lattice(tmp_path).shape == (2, 6, 8)


def test_bands_listed_one_by_one_are_stacked_with_a_warning(tmp_path):
    paths = [raster(tmp_path / f"{name}.tif", frame()) for name in ("B02", "B03", "SCL")]
    with pytest.warns(gd.GmrfWarning, match="B02, B03"):
        assert len(gd.open_lattice(paths[:2])) == 2
    with pytest.raises(gd.InputError, match="B03, SCL"):
        gd.open_lattice(paths[1:])


@pytest.mark.parametrize(
    ("name", "date"),
    [
        ("MOD11A1.A2020060.h14v17.061.2021003092415.hdf", "2020-02-29"),
        ("MOD021KM.A2020001.1155.061.2020002020304.hdf", "2020-01-01T11:55"),
        ("MOD13Q1.061__250m_NDVI_doy2020017_aid0001.tif", "2020-01-17"),
        ("MOD11A1.061_LST_doy2020017000000_aid0001.tif", "2020-01-17"),
        ("chirps-v2.0.2004.01.tif", "2004-01-01"),
        ("chirps-v2.0.2004.01.31.tif.gz", "2004-01-31"),
        ("3B-HHR.MS.MRG.3IMERG.20000601-S003000-E005959.0030.V07B.HDF5", "2000-06-01T00:30"),
        ("gsmap_mvk.20220103.0500.v8.0000.0.dat", "2022-01-03T05:00"),
        ("OR_ABI_G16_s20211451811238_e20211451811295_c20211451811353.nc", "2021-05-25T18:11:23"),
        ("LC08_L2SP_044034_20200101_20200113_02_T1_SR_B4.TIF", "2020-01-01"),
        ("HLS.S30.T10SEG.2020001T185759.v2.0.B04.tif", "2020-01-01T18:57:59"),
        ("PRISM_ppt_stable_4kmM3_198101_bil.bil", "1981-01-01"),
        ("rain_v20170101_2019-06.nc", "2019-06-01"),
        ("A2021366.tif", None),
        ("20210230.tif", None),
        ("frame_2004.npy", None),
        ("01.02.2004.tif", None),
    ],
)
def test_dates_in_names(name, date):
    found = dates_in_names([name])
    assert found is None if date is None else found == np.datetime64(date)


def test_names_order_and_select_the_files(tmp_path):
    for seed, name in enumerate(["z.A2020001.2021100000000", "a.A2020032.2021001000000"]):
        np.save(tmp_path / f"{name}.npy", frame(seed))
    same(gd.open_lattice(tmp_path), [frame(0), frame(1)])
    for source in tmp_path, tmp_path / "a.*":
        same(gd.open_lattice(source, sel={"time": "2020-02"}), [frame(1)])


@pytest.mark.parametrize(
    ("attrs", "counts", "dates"),
    [
        (
            {"units": "months since 2000-01-01"},
            [0, 1, 2, 13],
            "2000-01-01 2000-02-01 2000-03-01 2001-02-01",
        ),
        (
            {"units": "months since 1960-1-1", "calendar": "360"},
            [3.5, 5.5],
            "1960-04-16 1960-06-16",
        ),
        ({"units": "months since 1999-12-31 00:00"}, [-1, 2], "1999-11-30 2000-02-29"),
        ({"units": "years since 1950"}, [0, 1.5], "1950-01-01 1951-07-01"),
        ({"units": "day as %Y%m%d.%f"}, [20000229.5, 20000301], "2000-02-29T12 2000-03-01"),
    ],
)
def test_times_that_xarray_leaves_as_numbers(tmp_path, attrs, counts, dates):
    x = rain()[: len(counts)].assign_coords(time=("time", counts, attrs))
    same(gd.open_lattice(saved(x, tmp_path / "a.nc")).time, np.array(dates.split(), "M8[s]"))


def test_wrfs_dates(tmp_path):
    texts = np.array([b"2008-10-26_12:00:00", b"2008-10-26_15:00:00"])
    cells = ("Time", "south_north", "west_east"), [frame(0), frame(1)]
    path = saved(xr.Dataset({"Times": ("Time", texts), "T2": cells}), tmp_path / "wrfout")
    same(gd.open_lattice(path, sel={"time": "2008-10-26T15"}), [frame(1)])


@pytest.mark.parametrize("moved", [0, 1])
def test_wrfs_maps_place_the_cells_unless_the_nest_moves(tmp_path, moved):
    dims, (rows, columns) = ("Time", "south_north", "west_east"), np.indices((4, 5))
    maps = {
        "XLAT": (dims, [59.0 + rows, 59.0 + rows + moved]),
        "XLONG": (dims, [1.0 * columns] * 2),
    }
    given = xr.Dataset({"T2": (dims, [1.0 * rows] * 2)}, maps)
    mean = 1.5 if moved else np.average(range(4), weights=np.cos(np.radians(range(59, 63))))
    for x in gd.open_lattice(saved(given, tmp_path / "wrfout")), given["T2"]:
        np.testing.assert_allclose(gd.region_means(x).means["estimate"], mean, atol=1e-3)


@pytest.mark.parametrize(("dtype", "bits"), [("f8", 0x7FF00000000007A2), (">f4", 0x7F8007A2)])
def test_a_signalling_nan_is_quietly_missing(tmp_path, dtype, bits):
    values = frame().astype(dtype)
    values.view(dtype.replace("f", "u"))[2, 3] = bits
    np.save(tmp_path / "a.npy", values)
    with warnings.catch_warnings(action="error"):
        seen = gd.inspect_lattice(tmp_path / "a.npy")
        assert np.isnan(gd.open_lattice(tmp_path / "a.npy").values + 1).sum() == 1
    assert (seen.share_missing, seen.maximum) == (1 / 48, np.delete(frame(), 19).max())
