"""What the readers assume of CF and ODIM, against other programs and the files themselves."""

import h5py
import netCDF4
import numpy as np
import pyproj
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from xarray.backends import netCDF4_

import gmrfdask as gd
from gmrfdask.io.formats._hdf5 import HDF5_LOCK


@settings(max_examples=60)
@given(
    layout=st.sampled_from(["NETCDF4", "NETCDF3_64BIT_DATA"]),
    dtype=st.sampled_from(["i2", "i4", "u4", "f4", "f8"]),
    fill=st.sampled_from([None, 0, 7]),
    marks=st.dictionaries(
        st.sampled_from(["missing_value", "valid_min", "valid_max"]), st.integers(2, 20)
    ),
    valid_range=st.sampled_from([None, (3, 18)]),
    packing=st.dictionaries(
        st.sampled_from(["scale_factor", "add_offset"]), st.sampled_from([-0.5, 0.01, 273.15])
    ),
)
def test_values_are_those_that_netcdfs_own_library_gives(
    tmp_path_factory, layout, dtype, fill, marks, valid_range, packing
):
    path = tmp_path_factory.mktemp("cf") / "a.nc"
    if marks.get("valid_min", 0) > marks.get("valid_max", 99):
        del marks["valid_max"]
    marks |= {"valid_range": valid_range} if valid_range else {}
    with netCDF4.Dataset(path, "w", format=layout) as file:
        file.createDimension("y", 5), file.createDimension("x", 6)
        variable = file.createVariable("v", dtype, ("y", "x"), fill_value=fill)
        variable[:4] = np.arange(24).reshape(4, 6)  # the last row is never written
        variable.setncatts({name: np.array(mark, dtype) for name, mark in marks.items()} | packing)
    with netCDF4.Dataset(path) as file:
        expected = file["v"][:].astype(float).filled(np.nan)
    np.testing.assert_allclose(gd.open_lattice(path)[0], expected, rtol=1e-6, atol=1e-6)


def test_the_lock_on_hdf5_is_the_one_that_xarray_takes():
    assert HDF5_LOCK is netCDF4_.NETCDF4_PYTHON_LOCK


def test_an_odim_grid_has_the_four_corners_that_its_file_states(real_data):
    paths = sorted((real_data / "rain" / "opera").rglob("*.h*"))
    assert paths
    for path in paths:
        x = gd.open_lattice(path)
        with h5py.File(path) as file:
            where = dict(file["where"].attrs)
        project = pyproj.Proj(where["projdef"].decode())
        for corner, row, column in ("UL", 0, 0), ("UR", 0, -1), ("LL", -1, 0), ("LR", -1, -1):
            stated = project(where[f"{corner}_lon"], where[f"{corner}_lat"])
            east = x.x.values[column] + where["xscale"] * (0.5 if column else -0.5)
            north = x.y.values[row] + where["yscale"] * (-0.5 if row else 0.5)
            assert stated == pytest.approx((east, north), abs=0.01 * where["xscale"])
