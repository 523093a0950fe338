"""Areas and sizes of cells, against geodesics."""

from functools import cache

import numpy as np
import pyproj
import pytest
from numpy.testing import assert_allclose

import gmrfdask as gd
from gmrfdask.lattice.geography._areas import CellAreas
from gmrfdask.lattice.geography._grid import grid_of, wraps_in_longitude
from gmrfdask.lattice.geography._sizes import cell_size
from tests.lattice.geography import grids

SPHERE = 4 * np.pi * 6371.0088**2


def areas(array):
    return CellAreas(grid_of(array))(slice(None), slice(None))


@cache
def to_degrees(wkt):
    return pyproj.Transformer.from_crs(wkt, 4326, always_xy=True), pyproj.CRS(wkt).get_geod()


def geodesic_area(array, i, j):
    move, geod = to_degrees(array["spatial_ref"].attrs["crs_wkt"])
    (y, dy), (x, dx) = ((a[k], a[1] - a[0]) for a, k in ((array.y.data, i), (array.x.data, j)))
    corners = x + dx * np.array([-1, 1, 1, -1]) / 2, y + dy * np.array([-1, -1, 1, 1]) / 2
    return abs(geod.polygon_area_perimeter(*move.transform(*corners))[0]) / 1e6


def test_the_cells_of_a_globe_add_up_to_the_earth():
    assert areas(grids.globe()).sum() == pytest.approx(SPHERE)
    assert areas(grids.globe(crs="EPSG:4326")).sum() == pytest.approx(510_065_621.7)
    repeated = areas(grids.lonlat(np.arange(-88, 90, 4), np.arange(0, 361, 4)))
    assert repeated.sum() == pytest.approx(SPHERE)
    assert not repeated[:, -1].any()


@pytest.mark.parametrize(
    "array",
    [
        grids.radar(),
        grids.radar((300, 200), 9000.0),
        grids.on_axes(np.arange(-10, 10) * 2e4, np.arange(-10, 11) * 2e4, grids.STEREOGRAPHIC),
        grids.on_axes(np.arange(0, 6e6, 2e4), np.arange(0, 6e6, 2e4), grids.GEOSTATIONARY),
        grids.on_axes(np.arange(-20, 20, 0.5), np.arange(-20, 20, 0.5), grids.ROTATED_POLE),
    ],
    ids=["small", "interpolated", "over the pole", "to the horizon", "rotated pole"],
)
def test_areas_equal_those_of_geodesic_polygons(array):
    found = areas(array)
    cells = np.random.default_rng(0).integers(0, found.shape, (40, 2))
    cells = [*cells, (0, 0), (10, 10), (0, np.flatnonzero(found[0])[-1])]
    expected = np.nan_to_num([geodesic_area(array, i, j) for i, j in cells])
    assert_allclose([found[i, j] for i, j in cells], expected, rtol=1e-3)
    window = slice(3, 17), slice(5, 11)
    assert_allclose(CellAreas(grid_of(array))(*window), found[window], rtol=1e-12)


def test_a_curvilinear_grid_and_axes_in_km_have_the_same_cells():
    array = grids.radar()
    in_km = array.assign_coords({d: (d, array[d].data / 1e3, {"units": "km"}) for d in "yx"})
    assert_allclose(areas(in_km), areas(array))
    assert_allclose(areas(grids.curvilinear(array)), areas(array), rtol=5e-3)  # on a sphere
    assert cell_size(grids.curvilinear(array)).side == pytest.approx(cell_size(array).side, 3e-3)


def test_sizes_and_their_warnings():
    north_sea = cell_size(grids.lonlat(np.arange(52.5, 50, -0.01), np.arange(0, 5, 0.01)))
    assert str(north_sea) == "1.11 x 0.696 km"
    assert "far from square" in north_sea.warnings("")[0]
    assert "vary in size" in cell_size(grids.globe()).warnings("")[0]
    assert cell_size(grids.radar()).warnings("") == []
    assert str(cell_size(grids.on_axes(np.arange(9) * 250, np.arange(9) * 500, units="m"))) == (
        "0.25 x 0.5 km"
    )
    assert cell_size(grids.on_axes(np.arange(9), np.arange(9))) is None


def test_a_step_on_a_slanted_grid_has_its_geodesic_length():
    array = grids.on_axes(5e6 - 232 * np.arange(21), -7e6 + 232 * np.arange(21), "+proj=sinu")
    size, (lon, lat) = cell_size(array), grids.centres(array)
    for dy, dx in (4, 4), (4, -4), (5, 0), (0, 5):
        ends = [(lon[at], lat[at]) for at in ((10, 10), (10 + dy, 10 + dx))]
        metres = pyproj.Geod(ellps="WGS84").inv(*ends[0], *ends[1])[2]
        assert size.km(dy, dx) == pytest.approx(metres / 1e3, rel=1e-3)
    assert not size.is_square


def test_other_planets_and_projections_that_cannot_be_undone():
    axis = np.arange(4) * 500.0
    for crs in "+proj=eqc +R=3396190", "+proj=airy +R=6371000":
        size = cell_size(grids.on_axes(axis, axis, crs, "m"))
        assert size is None or size.side == pytest.approx(0.5, rel=1e-3)
    assert cell_size(grids.on_axes(axis, axis, "+proj=eqc +R=3396190")).is_square


def test_only_a_whole_turn_wraps():
    assert wraps_in_longitude(grids.globe())
    assert wraps_in_longitude(grids.lonlat([0, 1], np.float32(np.arange(-179.95, 180, 0.1))))
    assert wraps_in_longitude(grids.globe().roll(lon=90, roll_coords=True))
    assert not wraps_in_longitude(grids.globe()[..., 1:])
    assert not wraps_in_longitude(grids.lonlat([0, 1], np.arange(361)))
    assert not wraps_in_longitude(grids.on_axes(np.arange(2), np.arange(360)))


@pytest.mark.parametrize(
    ("name", "var", "cell"),
    [
        ("satellite/olci_north_sea.zarr", "conc_chl", "1.11 x 0.696 km"),
        ("formats/2_20180616_100000.prcp-cscn.nc", None, "0.503 x 0.497 km"),
    ],
)
def test_inspect_gives_the_size_of_real_cells(real_data, name, var, cell):
    assert gd.inspect_lattice(real_data / name, var=var).cell == cell
