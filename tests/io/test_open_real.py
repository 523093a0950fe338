"""The public files, against another reader and against their published shares."""

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pyproj
import pytest
import rioxarray
import xarray as xr

import gmrfdask as gd
from gmrfdask.lattice._georeference import crs_of

same, close = np.testing.assert_array_equal, np.testing.assert_allclose


@pytest.mark.parametrize(
    ("name", "var", "shape", "missing"),
    [
        ("rain/openmrg_rad_8d.nc", None, (2304, 48, 37), 0.0044),
        ("satellite/2017*.nc", "analysed_sst", (1, 720, 1440), 0.321),
        ("satellite/2017*.nc", "sst_anomaly", (1, 720, 1440), 0.321),
        ("satellite/sst.mnmean.nc", None, (128, 89, 180), 0.314),
        ("satellite/MODIS_ARRAY.nc", None, (1, 200, 200), 0.0003),
    ],
)
def test_netcdf(real_data, name, var, shape, missing):
    x = gd.open_lattice(real_data / name, var=var).compute()
    assert (x.shape, x.isnull().mean()) == (shape, pytest.approx(missing, abs=5e-4))
    with netCDF4.Dataset(x.encoding["sources"][0]) as file:
        close(x, file[x.name][:].astype(float).filled(np.nan).reshape(shape), rtol=2e-7)
        for dim in x.dims[1:]:
            same(x[dim], file[dim][:])


@pytest.mark.parametrize(
    ("name", "missing"),
    [
        ("rain/CHIRPS5km.tif", 0.109),
        ("satellite/RGB.byte.tif", 0.326),
        ("satellite/bonn_gtopo.tif", 0),
    ],
)
def test_geotiff(real_data, name, missing):
    x = gd.open_lattice(real_data / name).compute()
    with rioxarray.open_rasterio(real_data / name, masked=True) as expected:
        same(x, expected)
        xr.testing.assert_allclose(x.reset_coords(drop=True), expected.reset_coords(drop=True))
        assert x.rio.crs == expected.rio.crs
    assert x.isnull().mean() == pytest.approx(missing, abs=5e-4)


def test_zarr(real_data):
    path = real_data / "satellite/olci_north_sea.zarr"
    x = gd.open_lattice(path, var="conc_chl")
    xr.testing.assert_equal(x, xr.open_zarr(path)["conc_chl"])
    close(x.isnull().mean(["lat", "lon"]), [0.78, 0.96, 0.99, 0.71, 0.98], atol=0.006)


def corners(x):
    """Return the longitude and latitude of the outer corners: SW, NW, NE, SE."""
    half = (x.x[1] - x.x[0]).item() / 2
    west, east, north, south = x.x[0] - half, x.x[-1] + half, x.y[0] + half, x.y[-1] - half
    to_degrees = pyproj.Proj(crs_of(x.coords))
    xs, ys = np.array([west, west, east, east]), np.array([south, north, north, south])
    return np.transpose(to_degrees(xs, ys, inverse=True))


def test_knmi(real_data):
    x = gd.open_lattice(real_data / "rain/knmi")
    same(x.time, pd.date_range("2010-08-26 03:00", "2010-08-26 05:55", freq="5min"))
    with h5py.File(real_data / "rain/knmi/RAD_NL25_RAP_5min_201008260410.h5") as file:
        stored = file["image1/image_data"][:]
        close(corners(x).ravel(), file["geographic"].attrs["geo_product_corners"], atol=1e-3)
    same(x[14], np.where(stored == 65535, np.nan, 0.01 * stored))
    assert (x.units, x[14].isnull().mean().values) == ("mm", pytest.approx(0.744, abs=5e-4))


def test_opera(real_data):
    x = gd.open_lattice(real_data / "rain/opera")
    same(x.time, pd.date_range("2018-08-24 18:00", "2018-08-24 20:45", freq="15min"))
    with h5py.File(real_data / "rain/opera/T_PAAH21_C_EUOC_20180824181500.hdf") as file:
        stored, where = file["dataset1/data1/data"][:], file["where"].attrs
        given = [[where[f"{c}_lon"], where[f"{c}_lat"]] for c in ("LL", "UL", "UR", "LR")]
    close(corners(x), given, atol=1e-4)
    same(x[1], np.select([stored == -9999000, stored == -8888000], [np.nan, 0], stored))
    assert (x.name, x.units) == ("RATE", "mm/h")


def test_wheat(real_data):
    path = real_data / "sites/mercer_hall_wheat.csv"
    x = gd.open_lattice(path, var="grain")
    same(x[0], pd.read_csv(path).pivot(index="row", columns="col", values="grain"))
    assert x.values.mean() == pytest.approx(3.9486, abs=5e-5)
