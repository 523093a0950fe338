"""Missing marks, packing, axes and selections."""

import warnings

import numpy as np
import pytest
import xarray as xr
import zarr

import gmrfdask as gd
from tests.io.files import rain, saved

same, close = np.testing.assert_array_equal, np.testing.assert_allclose
NAN = np.nan


def row(tmp_path, stored, attrs, name="a.nc", **options):
    """Store one row as it is, under the given attributes, and read it."""
    saved(xr.DataArray(stored[None], name="v", attrs=attrs), tmp_path / name)
    return gd.open_lattice(tmp_path / name, **options).values[0, 0]


def test_zarr_v2_zeros_stay_zeros(tmp_path):
    x = rain().fillna(0)
    x[1] = 0
    encoding = {"R": {"_FillValue": 0.0, "chunks": (1, 6, 8)}}
    path = saved(x, tmp_path / "a.zarr", zarr_format=2, encoding=encoding)
    with pytest.warns(gd.GmrfWarning, match="kept as zeros; give nodata=0"):
        same(gd.open_lattice(path), x)
    with warnings.catch_warnings(action="error"):
        same(gd.open_lattice(path, nodata=0), x.where(x != 0))


@pytest.mark.parametrize(
    ("version", "fill", "missing"), [(2, -1, True), (3, -9999, True), (3, 1, False), (2, 0, False)]
)
def test_what_a_zarr_fill_value_means(tmp_path, version, fill, missing):
    values = np.array([[fill, 5]], "i2")
    zarr.create_array(tmp_path / "a", data=values, fill_value=fill, zarr_format=version)
    same(gd.open_lattice(tmp_path / "a")[0, 0], [NAN if missing else fill, 5])


@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
@pytest.mark.parametrize(
    "bounds",
    [
        {"valid_range": np.int16([0, 1000])},
        {"valid_min": np.int16(0), "valid_max": np.int16(1000)},
        {"valid_range": np.float32([100, 110])},
    ],
)
def test_packed_cells_outside_the_valid_range_are_missing(tmp_path, name, bounds):
    attrs = {"scale_factor": 0.01, "add_offset": 100.0, **bounds}
    got = row(tmp_path, np.int16([-1, 0, 500, 1000, 1001]), attrs, name)
    close(got, [NAN, 100, 105, 110, NAN], rtol=1e-15)


@pytest.mark.parametrize(
    ("stored", "attrs", "expected"),
    [
        (np.int8([-1, -2, 3]), {"_Unsigned": "true", "_FillValue": np.int8(-1)}, [NAN, 254, 3]),
        (np.int16([1, 2, 3]), {"missing_value": np.int16([1, 3])}, [NAN, 2, NAN]),
        (np.float64([1e20, 2]), {"missing_value": np.float32(1e20)}, [NAN, 2]),
        (np.float32([-1.8, -2]), {"valid_min": -1.8}, [np.float32(-1.8), NAN]),
        (np.float32([300, 310]), {"valid_range": np.uint16([7500, 65535])}, [300, 310]),
        (np.int16([10]), {"scale_factor": np.float32(0.01)}, [0.1]),
        (
            np.int16([1]),
            {"scale_factor": np.float32(0.001), "add_offset": np.float32(1e6)},
            [1e6 + 0.001],
        ),
        (np.int32([2**24 + 1]), {}, [2**24 + 1]),
    ],
)
def test_declared_decodings(tmp_path, stored, attrs, expected):
    same(row(tmp_path, stored, attrs), expected)


@pytest.mark.parametrize(
    ("stored", "attrs", "options", "expected"),
    [
        (np.int16([-9, -8, 3]), {}, {"nodata": [-9, -8]}, [NAN, NAN, 3]),
        (np.uint8([255, 3]), {}, {"nodata": -1}, [255, 3]),
        (np.float32([np.inf, -999.9, 3]), {}, {"nodata": [np.inf, -999.9]}, [NAN, NAN, 3]),
        (np.float32([np.finfo("f4").min, 3]), {}, {"nodata": -3.40282e38}, [NAN, 3]),
        (np.uint8([0, 64]), {}, {"nodata": 0, "scale_factor": 0.5, "add_offset": -32}, [NAN, 0]),
        (np.uint16([65535, 100]), {"scale_factor": 0.01}, {"nodata": 65535}, [NAN, 1]),
        (np.uint16([65535, 100]), {"scale_factor": 0.01}, {"nodata": 655.35}, [NAN, 1]),
        (np.int16([0, -5]), {"add_offset": 5.0}, {"nodata": 0}, [5, NAN]),
    ],
)
def test_options_cover_what_is_not_declared(tmp_path, stored, attrs, options, expected):
    same(row(tmp_path, stored, attrs, **options), expected)


def test_a_scale_replaces_the_files_own_and_says_so(tmp_path):
    with pytest.warns(gd.GmrfWarning, match="replaced"):
        same(row(tmp_path, np.int16([4]), {"scale_factor": 0.5}, scale_factor=3), [12])


@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
@pytest.mark.parametrize(
    "order",
    [("time", "z", "lon", "lat"), ("lat", "lon", "time", "z"), ("lon", "time", "z", "lat")],
)
def test_any_order_of_axes_gives_sample_y_x(tmp_path, name, order):
    x = rain()
    got = gd.open_lattice(saved(x.expand_dims(z=[2.0]).transpose(*order), tmp_path / name))
    xr.testing.assert_identical(got, x.assign_coords(z=2.0))


def test_axes_are_known_by_their_attributes_or_named(tmp_path):
    x = rain().rename(time="a", lat="b", lon="c")
    path = saved(x.transpose("c", "b", "a"), tmp_path / "a.nc")
    assert gd.open_lattice(path).dims == ("a", "b", "c")
    same(gd.open_lattice(path, dims=("a", "c")), x.transpose("b", "a", "c"))
    with pytest.raises(gd.InputError, match="has the axes c, b, a"):
        gd.open_lattice(path, dims=("y", "x"))


def test_an_image_with_its_bands_last(tmp_path):
    np.save(path := tmp_path / "a.npy", image := np.arange(2700.0).reshape(30, 30, 3))
    with pytest.warns(gd.GmrfWarning, match="--dims 0,1"):
        gd.open_lattice(path)
    x = gd.open_lattice(path, dims=("0", "1"))
    assert x.dims == ("sample", "y", "x")
    same(x, image.transpose(2, 0, 1))


def test_a_fourth_axis_must_be_chosen_from(tmp_path):
    x = xr.concat([rain(), rain(seed=1)], xr.DataArray([500, 850], dims="level", name="level"))
    path = saved(x, tmp_path / "a.nc")
    with pytest.raises(gd.InputError, match="--sel level=500"):
        gd.open_lattice(path)
    xr.testing.assert_identical(gd.open_lattice(path, sel={"level": 850}), x[1])
    xr.testing.assert_identical(gd.open_lattice(path, sel={"time": "2020-01-02"}), x[:, 1])
    both = gd.open_lattice(path, sel={"time": "2020-01-02", "level": 850})
    xr.testing.assert_identical(both, x[1, 1:2])


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("sel") / "a.zarr"
    return saved(rain((40, 6, 8)), path, encoding={"R": {"chunks": (7, 4, 3)}})


@pytest.mark.parametrize(
    ("sel", "index"),
    [
        ({"time": slice("2020-01-03", "2020-01-09")}, {"time": slice(2, 9)}),
        ({"time": slice("2020-01-09", "2020-01-03")}, {"time": slice(2, 9)}),
        ({"time": "2020-02"}, {"time": slice(31, None)}),
        ({"time": slice(2020, None)}, {}),
        ({"time": np.datetime64("2020-01-02")}, {"time": [1]}),
        ({"time": ["2020-01-20", "2020-01-02"]}, {"time": [19, 1]}),
        ({"lat": slice(54.6, 54.9)}, {"lat": slice(1, 5)}),
        ({"latitude": slice(54.9, 54.6)}, {"lat": slice(1, 5)}),
        ({"lat": slice(54.8, None), "lon": 3.3}, {"lat": slice(3), "lon": [3]}),
    ],
)
def test_selections_include_both_ends(store, sel, index):
    xr.testing.assert_identical(gd.open_lattice(store, sel=sel), rain((40, 6, 8)).isel(index))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sel": {"time": "1999"}}, "runs from 2020-01-01 to 2020-02-09"),
        ({"sel": {"time": "01/02/2020"}}, "matches nothing"),
        ({"sel": {"lat": "north"}}, "runs from 55 to 54.5"),
        ({"sel": {"lat": slice(50, 60, 2)}}, "has a step"),
        ({"sel": {"lon": [3.0, 3.2]}}, "one stretch"),
        ({"sel": {"depth": 1}}, "choose from time, lat, lon"),
        ({"sel": "time=2020"}, "give a mapping"),
        ({"band": 1}, "no axis 'band'"),
        ({"var": "rain"}, r"'R' \(time 40, lat 6, lon 8\)"),
        ({"dims": ("lat",)}, "name two axes"),
        ({"nodata": "none"}, "give a number"),
        ({"scale_factor": 0}, "erase"),
        ({"add_offset": np.nan}, "finite"),
    ],
)
def test_bad_options_are_explained(store, options, message):
    with pytest.raises(gd.InputError, match=message):
        gd.open_lattice(store, **options)


def test_model_calendars_and_undecodable_times(tmp_path):
    x = rain()
    attrs = {"units": "days since 2000-02-28", "calendar": "360_day"}
    path = saved(x.assign_coords(time=("time", np.arange(4), attrs)), tmp_path / "a.nc")
    same(gd.open_lattice(path, sel={"time": "2000-02"}), x[:3])
    attrs = {"units": "moons since 2000-01-01"}
    path = saved(x.assign_coords(time=("time", np.arange(4), attrs)), tmp_path / "b.nc")
    same(gd.open_lattice(path).time, np.arange(4))
