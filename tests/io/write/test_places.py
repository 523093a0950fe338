"""What is written has its source's values, dates and place, as GDAL and xarray read them."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr

import gmrfdask as gd
from tests.io.files import rain, saved

same = np.testing.assert_array_equal
pytestmark = pytest.mark.filterwarnings("error::gmrfdask.GmrfWarning")
ELLIPSOID = {"semi_major_axis": 6378137.0, "semi_minor_axis": 6356752.31414}
ALBERS = ELLIPSOID | {
    "grid_mapping_name": "albers_conical_equal_area",
    "standard_parallel": [-18.0, -36.0],
    "longitude_of_central_meridian": 144.0,
    "latitude_of_projection_origin": -37.0,
    "false_easting": 0.0,
    "false_northing": 0.0,
}
GOES = ELLIPSOID | {
    "grid_mapping_name": "geostationary",
    "perspective_point_height": 35786023.0,
    "longitude_of_projection_origin": -75.0,
    "latitude_of_projection_origin": 0.0,
    "sweep_angle_axis": "x",
}


def projected(mapping, units, step):
    x = rain().rename(lat="y", lon="x").assign_attrs(grid_mapping="crs")
    for dim, sign in ("y", -1), ("x", 1):
        attrs = {"units": units, "standard_name": f"projection_{dim}_coordinate"}
        x[dim] = dim, step * (900 + sign * np.arange(x.sizes[dim])), attrs
    return x.assign_coords(crs=((), 0, mapping))


def corners(path, var=None):
    """Return the longitudes and latitudes at which GDAL puts the first and last cells."""
    with rasterio.open(f'NETCDF:"{path}":{var}' if path.suffix == ".nc" else path) as file:
        rows, columns = [0, file.height - 1], [0, file.width - 1]
        to_degrees = pyproj.Transformer.from_crs(file.crs.to_wkt(), 4326, always_xy=True)
        return np.array(to_degrees.transform(*file.xy(rows, columns)))


@pytest.mark.parametrize(
    ("mapping", "units", "step"),
    [
        (ALBERS, "m", 500.0),
        (ALBERS, "km", 0.5),
        (ALBERS | {"false_easting": 4e5, "false_northing": -1e5}, "km", 0.5),
        (GOES, "rad", 56e-6),
        (GOES, "microradian", 56.0),
    ],
)
def test_the_place_is_the_one_that_gdal_gives_the_source(tmp_path, mapping, units, step):
    source = saved(projected(mapping, units, step), tmp_path / "source.nc")
    gd.write_lattice(gd.open_lattice(source), tmp_path / "a.zarr")
    for name in "a.tif", "a.nc":
        gd.write_lattice(gd.open_lattice(tmp_path / "a.zarr"), tmp_path / name)
        np.testing.assert_allclose(corners(tmp_path / name, "R"), corners(source, "R"), atol=1e-6)


@pytest.mark.parametrize(
    ("crs", "units", "step"),
    [
        ("+proj=utm +zone=31 +datum=WGS84", "kilometres", 1.0),
        ("+proj=utm +zone=31 +datum=WGS84", "100 m", 10.0),
        ("+proj=utm +zone=31 +datum=WGS84 +units=km", "km", 1.0),
        ("+proj=utm +zone=31 +datum=WGS84 +units=km", "m", 1000.0),
        ("+proj=utm +zone=31 +datum=WGS84 +units=us-ft", "US survey foot", 3937 / 1.2),
    ],
)
def test_axes_and_crs_in_any_units(tmp_path, crs, units, step):
    gd.write_lattice(
        projected({"crs_wkt": pyproj.CRS(crs).to_wkt()}, units, step), tmp_path / "a.tif"
    )
    expected = pyproj.Proj(32631)([900e3, 907e3], [900e3, 895e3], inverse=True)
    np.testing.assert_allclose(corners(tmp_path / "a.tif"), expected, atol=1e-6)


def test_a_false_origin_that_may_be_in_km(tmp_path):
    with pytest.warns(gd.GmrfWarning, match="taken as metres, as GDAL takes them"):
        gd.write_lattice(projected(ALBERS | {"false_easting": 400.0}, "km", 1), tmp_path / "a.tif")


def test_latitudes_and_longitudes_need_no_grid_mapping(tmp_path):
    gd.write_lattice(rain()[:, ::-1], tmp_path / "a.tif")
    np.testing.assert_allclose(corners(tmp_path / "a.tif"), [[3, 3.7], [54.5, 55]], atol=1e-5)


def test_a_place_that_geotiff_cannot_hold_is_not_made_up(tmp_path):
    pole = {"grid_north_pole_latitude": 40.0, "grid_north_pole_longitude": -170.0}
    rotated = projected({"grid_mapping_name": "rotated_latitude_longitude"} | pole, "degrees", 0.01)
    curved = xr.DataArray(np.ones((2, 3)), {"lat": (("y", "x"), np.ones((2, 3)))}, ("y", "x"))
    unknown = projected({"grid_mapping_name": "unheard_of"}, "m", 1.0)
    for x in rotated, curved, unknown:
        with pytest.warns(gd.GmrfWarning, match=r"Write \.zarr or \.nc to keep it"):
            gd.write_lattice(x, tmp_path / "a.tif", overwrite=True)
        assert "spatial_ref" not in gd.open_lattice(tmp_path / "a.tif").coords


@pytest.mark.parametrize("ending", [".zarr", ".nc", ".tif"])
@pytest.mark.parametrize(
    "x",
    [
        rain().assign_coords(time=pd.date_range("2020", periods=4, freq="1500ms")),
        rain().rename(time="step").assign_coords(step=range(4), valid=("step", rain().time.data)),
        rain()[1],
    ],
    ids=["fractions of a second", "beside the axis", "one frame"],
)
def test_dates(tmp_path, x, ending):
    gd.write_lattice(x, path := tmp_path / f"a{ending}")
    name = "valid" if "valid" in x.coords else "time"
    if ending == ".tif":
        with rasterio.open(path) as file:
            dates = np.array(file.descriptions, "datetime64[ns]")
        same(gd.open_lattice(path).time, dates)
    else:
        dates = xr.load_dataset(path)[name]
    same(np.ravel(dates), np.ravel(x[name]))


@pytest.mark.parametrize("prefix", ["", "file://"])
def test_the_sidecars_of_a_replaced_geotiff_go_with_it(tmp_path, prefix):
    gd.write_lattice(rain(), path := tmp_path / "a.tif")
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False), rasterio.open(path, "r+") as file:
        file.write_mask(np.eye(6, 8, dtype=bool))
    gd.write_lattice(rain(seed=1), f"{prefix}{path}", overwrite=True)
    same(gd.open_lattice(path), rain(seed=1))


@pytest.mark.parametrize(
    ("pattern", "var", "step"),
    [("OR_ABI-L2-LSTM2*.nc", "LST", 2004.017), ("2_20180616*.nc", "precipitation", 500)],
)
def test_real_files_in_radians_and_km(tmp_path, real_data, pattern, var, step):
    source = next((real_data / "formats").glob(pattern))
    gd.write_lattice(x := gd.open_lattice(source, var=var), tmp_path / "a.tif")
    np.testing.assert_allclose(corners(tmp_path / "a.tif"), corners(source, var), atol=1e-4)
    with rasterio.open(tmp_path / "a.tif") as file:
        same(file.read(), x)
        assert file.res == pytest.approx((step, step), abs=0.01)
