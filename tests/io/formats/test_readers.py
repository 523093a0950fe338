"""Each format against what its own library wrote."""

import shutil
import warnings

import dask
import h5py
import netCDF4
import numcodecs
import numpy as np
import pytest
import rasterio
import rioxarray  # noqa: F401
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from rasterio.transform import Affine

import gmrfdask as gd
from tests.io.files import rain, saved

same = np.testing.assert_array_equal
CHUNKS = (3, 4, 5)


@pytest.mark.parametrize(
    ("name", "options", "encoding"),
    [
        ("a.zarr", {"zarr_format": 2}, {"chunks": CHUNKS}),
        ("a.zarr", {"zarr_format": 3}, {"chunks": CHUNKS}),
        ("a.zarr", {"zarr_format": 3}, {"chunks": CHUNKS, "_FillValue": -5.0}),
        ("a.zarr", {"zarr_format": 3}, {"chunks": (1, 2, 2), "shards": (2, 4, 4)}),
        ("a.nc", {"format": "NETCDF3_CLASSIC"}, {}),
        ("a.nc", {"format": "NETCDF3_64BIT", "unlimited_dims": ["time"]}, {}),
        ("a.nc", {"format": "NETCDF3_64BIT_DATA", "engine": "netcdf4"}, {}),
        ("a.nc", {"format": "NETCDF4_CLASSIC"}, {"_FillValue": 1e20}),
        ("a.nc", {}, {"zlib": True, "chunksizes": CHUNKS}),
        ("a.nc", {}, {"zlib": True, "shuffle": False, "chunksizes": CHUNKS}),
        ("a.nc", {}, {"zlib": True, "fletcher32": True}),
        ("misnamed.dat", {"engine": "netcdf4", "group": "a/b"}, {}),
    ],
)
def test_xarray_files_come_back_as_they_went_in(tmp_path, name, options, encoding):
    x = rain()
    path = saved(x, tmp_path / name, encoding={"R": encoding}, **options)
    with dask.config.set({"gmrfdask.block-cells": 30}):
        got = gd.open_lattice(path)
    xr.testing.assert_identical(got, x)
    assert (got.dtype, got.encoding["sources"]) == (np.float32, (str(path),))


def test_netcdf_with_a_compressor_that_h5py_lacks(tmp_path):
    with netCDF4.Dataset(tmp_path / "probe.nc", "w") as probe:
        if not probe.has_zstd_filter():
            pytest.skip("this NetCDF library has no Zstandard")
    path = saved(rain(), tmp_path / "a.nc", encoding={"R": {"compression": "zstd"}})
    same(gd.open_lattice(path), rain())


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"compressors": None},
        {"compressors": zarr.codecs.GzipCodec()},
        {
            "compressors": zarr.codecs.BloscCodec(),
            "serializer": {"name": "bytes", "configuration": {"endian": "big"}},
        },
        {"compressors": [zarr.codecs.ZstdCodec(), zarr.codecs.Crc32cCodec()]},
        {"filters": zarr.codecs.TransposeCodec(order=(2, 1, 0))},
        {"chunk_key_encoding": {"name": "v2", "separator": "."}},
        {"zarr_format": 2, "order": "F"},
        {"zarr_format": 2, "dtype": ">f4", "compressors": numcodecs.Blosc()},
        {"zarr_format": 2, "chunk_key_encoding": {"name": "v2", "separator": "/"}},
    ],
)
def test_bare_zarr_arrays_of_every_layout(tmp_path, options):
    values = rain().values
    values[:3, :4, :5] = np.nan  # an absent chunk
    options = {"dtype": "f4", "fill_value": np.nan, "chunks": CHUNKS} | options
    zarr.create_array(tmp_path / "a", shape=values.shape, **options)[...] = values
    same(gd.open_lattice(tmp_path / "a"), values)


def test_zipped_zarr(tmp_path):
    store = saved(rain(), tmp_path / "a.zarr")
    same(gd.open_lattice(shutil.make_archive(store, "zip", store)), rain())


@pytest.mark.parametrize("codec", [zarr.codecs.BloscCodec(), zarr.codecs.ZstdCodec(), None])
@pytest.mark.parametrize("damage", ["cut", "smaller"])
def test_a_damaged_chunk_is_named(tmp_path, codec, damage):
    for name, values in ("a", rain().values), ("b", rain().values[:2]):
        zarr.create_array(tmp_path / name, data=values, compressors=codec)
    chunk = tmp_path / "a/c/0/0/0"
    other = (tmp_path / "b/c/0/0/0").read_bytes()
    chunk.write_bytes(chunk.read_bytes()[:-9] if damage == "cut" else other)
    with pytest.raises(gd.InputError, match="chunk c/0/0/0 is damaged"):
        gd.open_lattice(tmp_path / "a").compute()


@pytest.mark.parametrize("shards", [None, (4, 6, 8)])
def test_a_store_that_vanishes_does_not_read_as_fill(tmp_path, shards):
    zarr.create_array(tmp_path / "a", data=rain().values, chunks=(1, 6, 8), shards=shards)
    x = gd.open_lattice(tmp_path / "a")
    shutil.rmtree(tmp_path / "a")
    with pytest.raises(gd.InputError, match="does not exist"):
        x.compute()


@settings(max_examples=15)
@given(data=st.data(), order=st.sampled_from("CF"), dtype=st.sampled_from(["<f8", ">f4", "u1"]))
def test_any_region_of_a_npy_file(tmp_path_factory, data, order, dtype):
    shape = data.draw(st.tuples(st.integers(1, 4), st.integers(1, 90), st.integers(5, 300)))
    values = np.random.default_rng(0).integers(99, size=shape).astype(dtype, order=order)
    np.save(path := tmp_path_factory.mktemp("npy") / "a.npy", values)
    ends = [sorted(data.draw(st.tuples(*[st.integers(0, size - 1)] * 2))) for size in shape]
    sel = {dim: slice(*pair) for dim, pair in zip(("sample", "y", "x"), ends, strict=True)}
    same(gd.open_lattice(path, sel=sel), values[tuple(slice(a, b + 1) for a, b in ends)])


@pytest.mark.parametrize("others", [0, 1])
def test_netcdf3_records_of_odd_length(tmp_path, others):
    values = np.arange(45, dtype="i2").reshape(3, 3, 5)
    with netCDF4.Dataset(tmp_path / "a.nc", "w", format="NETCDF3_CLASSIC") as file:
        for name, size in ("t", None), ("y", 3), ("x", 5):
            file.createDimension(name, size)
        if others:
            file.createVariable("flag", "i1", ("t",))[:] = [1, 2, 3]
        file.createVariable("v", "i2", ("t", "y", "x"))[:] = values
    same(gd.open_lattice(tmp_path / "a.nc"), values)


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_netcdf_cells_never_written_are_missing(tmp_path, kind):
    with netCDF4.Dataset(tmp_path / "a.nc", "w", format=kind) as file:
        for name in "tyx":
            file.createDimension(name, 2)
        file.createVariable("v", "f4", tuple("tyx"), zlib=True, chunksizes=(1, 2, 2))[0] = 1
    x = gd.open_lattice(tmp_path / "a.nc")
    same(x, [np.ones((2, 2)), np.full((2, 2), np.nan)])
    assert not x.coords


def test_hdf5_groups(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w", userblock_size=512) as file:
        file["one/v"], file["two/v"], file["two/w"] = (np.full((2, 3), i) for i in (1, 2, 3))
        file["two/w"].attrs["scale_factor"] = [0.5]
    picks = [{"group": "/one"}, {"var": "two/v"}, {"group": "two", "var": "v"}, {"var": "w"}]
    assert [gd.open_lattice(path, **pick).values.max() for pick in picks] == [1, 2, 2, 1.5]
    with pytest.raises(gd.InputError, match=r"'one/v' \(y 2, x 3\), 'two/v'"):
        gd.open_lattice(path, var="v")
    with pytest.raises(gd.InputError, match="no group 'three'; choose from 'one', 'two'"):
        gd.open_lattice(path, group="three")


def odim(path, quantities, kind="COMP"):
    with h5py.File(path, "w") as file:
        file.create_group("what").attrs.update(object=kind, date="20200102", time="030405")
        file.create_group("dataset1/what").attrs.update(gain=9.0, nodata=255.0, undetect=0.0)
        for number, quantity in enumerate(quantities, 1):
            file[f"dataset1/data{number}/data"] = np.array([[0, 255], [100, 1]], "u1")
            what = file.create_group(f"dataset1/data{number}/what")
            what.attrs.update(quantity=np.bytes_(quantity), gain=0.5, offset=-32.0)
    return path


@pytest.mark.parametrize(("quantity", "dry"), [("RATE", 0), ("DBZH", -32), ("VRADH", np.nan)])
def test_odim_undetect_is_dry_and_nodata_is_missing(tmp_path, quantity, dry):
    x = gd.open_lattice(odim(tmp_path / "a.h5", [quantity, "QIND"]))
    same(x, [[[dry, np.nan], [18, -31.5]]])
    assert (x.name, x.time.values[0]) == (quantity, np.datetime64("2020-01-02T03:04:05"))


def test_odim_choices(tmp_path):
    path = odim(tmp_path / "a.h5", ["RATE", "DBZH"])
    with pytest.raises(gd.InputError, match=r"'dataset1/data1' \(RATE\), 'dataset1/data2'"):
        gd.open_lattice(path)
    for pick in {"var": "dbzh"}, {"group": "dataset1/data2", "var": "data"}:
        assert gd.open_lattice(path, **pick).name == "DBZH"
    with pytest.raises(gd.InputError, match="no lattice 'ACRR'"):
        gd.open_lattice(path, var="ACRR")
    with pytest.raises(gd.InputError, match="polar"):
        gd.open_lattice(odim(tmp_path / "b.h5", ["DBZH"], "PVOL"))


def test_knmi_calibration(tmp_path):
    def knmi(formula):
        with h5py.File(tmp_path / "a.h5", "w") as file:
            file["image1/image_data"] = np.array([[0, 254], [255, 100]], "u1")
            file.create_group("overview")
            file.create_group("image1/calibration").attrs.update(
                calibration_formulas=formula,
                calibration_missing_data=254,
                calibration_out_of_image=255,
            )
        return gd.open_lattice(tmp_path / "a.h5")

    for formula in "GEO=0.500000*PV+-32.000000", "GEO = 5e-1 * PV - 32":
        same(knmi(formula), [[[-32, np.nan], [np.nan, 18]]])
    with pytest.raises(gd.InputError, match="not of the form"):
        knmi("GEO=10**(PV/32)")


def raster(path, values, transform=Affine(10, 0, 100, 0, -10, 900), **profile):  # noqa: B008
    count, height, width = values.shape
    profile |= {"count": count, "height": height, "width": width, "dtype": values.dtype}
    file = rasterio.open(path, "w", crs="EPSG:32631", transform=transform, **profile)
    file.write(values)
    return file


def test_geotiff_bands_with_their_own_scales(tmp_path):
    values = np.arange(24, dtype="i2").reshape(2, 3, 4)
    with raster(path := tmp_path / "a.tif", values, nodata=5) as file:
        file.scales, file.offsets, file.descriptions = (2, 0.5), (0, 1), ("red", "green")
    x = gd.open_lattice(path)
    same(x, [np.where(values[0] == 5, np.nan, 2 * values[0]), values[1] / 2 + 1])
    assert (x.rio.crs, x.rio.transform()) == ("EPSG:32631", Affine(10, 0, 100, 0, -10, 900))
    same(gd.open_lattice(path, band=2), x[1:])
    same(gd.open_lattice(path, band="green"), x[1:])
    with pytest.raises(gd.InputError, match="band runs from 1 to 2"):
        gd.open_lattice(path, band=0)


def test_geotiff_masks_and_alpha_mean_missing(tmp_path):
    values = np.full((4, 2, 2), 255, "u1")
    values[3, 0, 0] = 0
    raster(tmp_path / "alpha.tif", values, photometric="RGB", alpha="YES").close()
    with raster(tmp_path / "mask.tif", values[:3]) as file:
        file.write_mask(values[3])
    for name in "alpha.tif", "mask.tif":
        same(gd.open_lattice(tmp_path / name), [[[np.nan, 255], [255, 255]]] * 3)


def test_a_rotated_raster_keeps_its_place_through_a_cut_and_zarr(tmp_path):
    tilted = Affine(8, 6, 100, 6, -8, 900)
    raster(tmp_path / "a.tif", np.ones((1, 5, 6), "f4"), tilted).close()
    gd.write_lattice(gd.open_lattice(tmp_path / "a.tif")[:, 2:, 1:], tmp_path / "b.zarr")
    gd.write_lattice(gd.open_lattice(tmp_path / "b.zarr"), tmp_path / "c.tif")
    with rasterio.open(tmp_path / "c.tif") as file:
        assert file.transform.almost_equals(Affine(8, 6, 120, 6, -8, 890))


def test_other_gdal_grids(tmp_path):
    head = "ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 1\nNODATA_value -9\n"
    for name in "a.asc", "a.txt":
        (tmp_path / name).write_text(head + "1000000.01 -9\n3 4\n")
        same(gd.open_lattice(tmp_path / name), [[[1000000.01, np.nan], [3, 4]]])
    raster(tmp_path / "b.bil", rain().values, driver="ENVI").close()
    same(gd.open_lattice(tmp_path / "b.*l"), rain())


@pytest.mark.parametrize("name", ["3.nc", "4.nc", "a.npy", "a.tif"])
@pytest.mark.parametrize("kept", [slice(0), slice(20), slice(-40)])
def test_a_file_cut_short_is_named(tmp_path, name, kept):
    path, x = tmp_path / name, rain()
    if name.endswith(".nc"):
        saved(x, path, format="NETCDF4" if name == "4.nc" else "NETCDF3_CLASSIC")
    elif name.endswith(".npy"):
        np.save(path, x.values)
    else:
        raster(path, x.values).close()
    path.write_bytes(path.read_bytes()[kept])
    with pytest.raises(gd.InputError, match=name), warnings.catch_warnings(action="ignore"):
        gd.open_lattice(path).compute()


def test_what_is_not_a_lattice_is_refused(tmp_path):
    (tmp_path / "a.bin").write_bytes(b"\x07" * 99)
    np.save(tmp_path / "b.npy", np.array([[{}]]), allow_pickle=True)
    saved(rain()[:, 0, 0], tmp_path / "c.nc")
    expected = {
        "a.bin": "no known format",
        "b.npy": "needs real numbers",
        "c.nc": "no numeric array with two",
        "d.nc": "does not exist",
        "*.h5": "No file matches",
        "": r"several kinds \(.nc, .npy\)",
    }
    for name, message in expected.items():
        with pytest.raises(gd.InputError, match=message):
            gd.open_lattice(tmp_path / name)
    for source in np.ones((2, 2)), [], "", None:
        with pytest.raises(gd.InputError, match="give a"):
            gd.open_lattice(source)
