"""The shares of cells in polygons, against exactextract and against points."""

import numpy as np
import pyproj
import pytest
import shapely
from exactextract import exact_extract
from exactextract.raster import NumPyRasterSource
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from gmrfdask._errors import InputError, WarningLog
from gmrfdask.lattice.geography._areas import CellAreas
from gmrfdask.lattice.geography._grid import grid_of
from gmrfdask.lattice.geography._weights import Polygons, polygon_regions
from tests.lattice.geography import grids

WGS84 = pyproj.CRS(4326)


def blob(x, y, radius, seed=0, points=30):
    rng = np.random.default_rng(seed)
    turn = np.linspace(0, 2 * np.pi, points, endpoint=False)
    reach = radius * rng.uniform(0.5, 1, points)
    shell = shapely.Polygon(np.column_stack([x + reach * np.cos(turn), y + reach * np.sin(turn)]))
    return shell - shapely.Point(x, y).buffer(radius / 4, 2)


def laid(array, shape, crs=None):
    grid = grid_of(array)
    regions = polygon_regions(Polygons((1,), (shape,), crs), grid, WarningLog(quiet=True))
    window = tuple(slice(0, size) for size in grid.shape)
    areas = CellAreas(grid)(*window)
    weights = regions.weights(*window).toarray().reshape(grid.shape)
    return weights / np.where(areas > 0, areas, np.nan), regions


def sampled(array, shape, crs, side=12):
    """The share of each cell, by moving points within it to the polygon's CRS."""
    offsets = (np.arange(side) + 0.5) / side - 0.5
    y, x = ((a[:, None] + (a[1] - a[0]) * offsets).ravel() for a in (array.y.data, array.x.data))
    own = pyproj.CRS(array["spatial_ref"].attrs["crs_wkt"])
    points = pyproj.Transformer.from_crs(own, crs, always_xy=True).transform(*np.meshgrid(x, y))
    inside = shapely.contains_xy(shape, *points)
    return inside.reshape(len(y) // side, side, -1, side).mean(axis=(1, 3))


@given(st.floats(0, 30), st.floats(0, 20), st.floats(0.2, 25), st.integers(0, 99))
def test_shares_equal_exactextracts(x, y, radius, seed):
    shape = blob(x, y, radius, seed)
    array = grids.on_axes(np.arange(19.5, 0, -1), np.arange(0.5, 30))
    feature = {"type": "Feature", "geometry": shape.__geo_interface__, "properties": {}}
    raster = NumPyRasterSource(np.ones((20, 30)), 0, 0, 30, 20)
    peer = exact_extract(raster, [feature], ["cell_id", "coverage"])[0]["properties"]
    expected = np.bincount(peer["cell_id"], peer["coverage"], 600).reshape(20, 30)
    shares, regions = laid(array, shape)
    assert_allclose(shares, expected, atol=1e-6)  # the peer's are float32
    assert regions.inside[0] == pytest.approx(expected.sum() / shape.area, abs=1e-5)
    assert_allclose(laid(array[:, ::-1, ::-1], shape)[0], shares[::-1, ::-1], atol=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_edges_along_the_cells_borders_and_through_their_corners(seed):
    shape = shapely.set_precision(blob(4 * seed, 4 * seed, 7, seed), 1.0)
    y, x = np.indices((12, 14))
    expected = shapely.area(shapely.box(x, y, x + 1, y + 1) & shapely.from_wkb(shape.wkb))
    shares = laid(grids.on_axes(np.arange(0.5, 12), np.arange(0.5, 14)), shape)[0]
    assert_allclose(shares, expected, atol=1e-12)


def moved(shape, crs):
    move = pyproj.Transformer.from_crs(4326, crs, always_xy=True)
    return shapely.transform(shape, move.transform, interleaved=False)


POLAR = grids.on_axes(np.arange(-15, 15) * 1e5, np.arange(-15, 15) * 1e5, grids.STEREOGRAPHIC)
DISC = grids.on_axes(np.arange(-28, 29) * 2e5, np.arange(-28, 29) * 2e5, grids.GEOSTATIONARY)
ROTATED = grids.on_axes(np.arange(-10.0, 10), np.arange(-10.0, 10), grids.ROTATED_POLE)
WORLD = grids.on_axes(np.arange(88.0, -90, -4), np.arange(-178.0, 180, 4), "EPSG:4326")
MOLLWEIDE = grids.on_axes(np.arange(-8, 9) * 1e6, np.arange(-18, 19) * 1e6, "+proj=moll +lon_0=20")
CASES = {
    "degrees on radar": (grids.radar(), blob(5, 52.4, 0.5), 4326),
    "a national grid on radar": (grids.radar(), moved(blob(5, 52.4, 0.4), 28992), 28992),
    "long edges": (grids.radar(), shapely.box(-100, -80, 100, 52.4), 4326),
    "a cap on the pole": (POLAR, shapely.box(-180, 82, 180, 90), 4326),
    "beyond the horizon": (DISC, shapely.box(-70, -20, 60, 30), 4326),
    "a rotated pole": (ROTATED, blob(10, 50, 9), 4326),
    "round the pole": (WORLD, blob(0, 0, 3e6), 3031),
    "over the date line": (WORLD, blob(3.3e6, 0, 2e6), 3832),
    "over a map's edge": (MOLLWEIDE, shapely.box(-175, -30, -120, 30), 4326),
}


@pytest.mark.parametrize("case", CASES)
def test_polygons_in_another_crs(case):
    array, shape, code = CASES[case]
    shares, expected = laid(array, shape, pyproj.CRS(code))[0], sampled(array, shape, code)
    real = np.isfinite(shares)
    assert expected[real].sum() > 10
    assert np.abs(shares - expected)[real].max() < 0.08
    assert shares[real].sum() == pytest.approx(expected[real].sum(), rel=0.01)


def test_a_curvilinear_grid_has_the_shares_of_its_projection():
    array, shape = grids.radar(), blob(5.2, 52.3, 0.7)
    (ours, regions), (theirs, projected) = (
        laid(each, shape, WGS84) for each in (grids.curvilinear(array), array)
    )
    assert_allclose(ours, theirs, atol=3e-3)
    assert regions.inside[0] == pytest.approx(projected.inside[0], abs=0.01)
    assert 0.3 < regions.inside[0] < 0.95


def test_a_polygon_across_the_seam_of_a_globe():
    shares, regions = laid(grids.globe(), shapely.box(-4, -1, 2.5, 1), WGS84)
    assert_allclose(shares[45, [-3, -2, -1, 0, 1, 2]], [0, 0.5, 1, 1, 0.75, 0])
    assert shares.sum() == pytest.approx(3.25)
    assert regions.inside[0] == pytest.approx(1)
    assert_allclose(laid(grids.globe(), shapely.box(-180, -90, 180, 90), WGS84)[0], 1)


def test_an_outline_that_jumps_at_the_date_line_is_pointed_out():
    for east, count in (-178, 1), (182, 0):
        log, shape = WarningLog(quiet=True), shapely.box(176, -19, east, -15)
        polygon_regions(Polygons(("Fiji",), (shape,), WGS84), grid_of(grids.globe()), log)
        assert sum("'Fiji' spans over" in message for message in log.messages) == count


def test_uneven_and_rotated_cells_and_crossed_outlines():
    shape = blob(12, 12, 9)
    uneven = grids.on_axes(np.arange(22) ** 1.2, np.arange(30.0))
    assert laid(uneven, shape)[1].weights(slice(0, 22), slice(0, 30)).sum() == pytest.approx(
        shape.area, rel=1e-3
    )
    tilted = grids.on_axes(np.arange(0.5, 40), np.arange(0.5, 40))
    mapping = {"spatial_ref": "", "GeoTransform": "12 0.8 -0.6 -10 0.6 0.8"}
    shares = laid(tilted.assign_coords(spatial_ref=((), 0, mapping)), shape)[0]
    assert shares.sum() == pytest.approx(shape.area)
    row, column = np.argwhere(shares == 1)[0] + 0.5
    assert shapely.contains_xy(shape, 12 + 0.8 * column - 0.6 * row, -10 + 0.6 * column + 0.8 * row)
    bow = shapely.Polygon([(1, 1), (9, 9), (9, 1), (1, 9)])
    assert laid(grids.on_axes(np.arange(12), np.arange(12)), bow)[0].sum() == pytest.approx(32)


def test_polygons_that_miss_the_lattice_say_where_both_are():
    with pytest.raises(InputError, match=r"x 51 to 53 .* longitudes 4\.\d+ to 5\.\d+"):
        laid(grids.radar(), shapely.box(51, 4, 53, 6), WGS84)
