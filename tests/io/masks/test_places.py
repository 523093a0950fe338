"""Cuts across the seam, by a box of degrees, and by polygons."""

import json
import warnings

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import gmrfdask as gd
from tests.io.files import saved
from tests.lattice.geography import grids


@pytest.fixture(scope="module")
def globes(tmp_path_factory):
    """Each cell holds its own longitude, from 0 to 360."""
    axes = {
        "east": np.arange(0, 360, 10),
        "centred": np.arange(-175, 180, 10, dtype="float32"),
        "repeated": np.arange(0.0, 361, 10),
        "falling": np.arange(350.0, -1, -10),
    }
    folder = tmp_path_factory.mktemp("globes")
    return {
        name: saved(grids.lonlat([-10, 0, 10], lon, values=lon % 360.0), folder / f"{name}.nc")
        for name, lon in axes.items()
    }


@given(
    st.sampled_from(["east", "centred", "repeated", "falling"]),
    st.integers(-360, 360),
    st.integers(10, 349),
)
def test_any_range_of_longitudes_gives_its_cells_in_order(globes, name, west, width):
    x = gd.open_lattice(globes[name], sel={"lon": slice(west, west + width)})
    expected = [lon for lon in range(west, west + width + 1) if lon % 10 == 5 * (name == "centred")]
    assert x.lon.values.tolist() == (expected[::-1] if name == "falling" else expected)
    assert_array_equal(x[0, 0], x.lon % 360)


def test_the_long_way_round_keeps_its_meaning_and_offers_the_short(globes):
    with pytest.warns(gd.GmrfWarning, match=r"write lon=-20\.\.20"):
        x = gd.open_lattice(globes["east"], sel={"lon": slice(340, 20)})
    assert x.lon.values.tolist() == list(range(20, 341, 10))
    with pytest.warns(gd.GmrfWarning, match=r"write lon=170\.\.190"):
        gd.open_lattice(globes["centred"], sel={"lon": slice(170, -170)})
    with warnings.catch_warnings(action="error"):
        assert gd.open_lattice(globes["east"], sel={"lon": slice(60, 20)}).shape[2] == 5
        assert gd.open_lattice(globes["east"], sel={"lon": -40}).values[0, 0, 0] == 320
        assert gd.open_lattice(globes["east"], sel={"lon": slice(-180, 180)}).shape[2] == 36


def test_both_ends_of_a_regional_grid_are_no_lattice(tmp_path):
    path = saved(grids.lonlat([0, 1], np.arange(10, 340, 10)), tmp_path / "a.nc")
    with pytest.raises(gd.InputError, match="a gap between"):
        gd.open_lattice(path, sel={"lon": slice(-40, 20)})


def radar_file(folder, curved=False):
    x = grids.radar(values=np.random.default_rng(0).random((2, 40, 50)))
    lon, lat = grids.centres(x)
    stored = grids.curvilinear(x) if curved else x.assign_attrs(grid_mapping="spatial_ref")
    return saved(stored, folder / "a.nc"), x, lon, lat


@pytest.mark.parametrize("curved", [False, True])
def test_a_box_of_degrees_on_other_axes(tmp_path, curved):
    path, x, lon, lat = radar_file(tmp_path, curved)
    inside = (lon >= 4.6) & (lon <= 5.2) & (lat >= 52.2) & (lat <= 52.5)
    cut = gd.open_lattice(path, sel={"lon": slice(4.6, 5.2), "lat": slice(52.5, 52.2)})
    expected = x.where(inside).dropna("y", how="all").dropna("x", how="all")
    assert 100 < inside.sum() < expected[0].size < x[0].size
    assert_array_equal(cut, expected)
    assert gd.open_lattice(path, sel={"lat": slice(52.4, None)})[0].count() == (lat >= 52.4).sum()
    with pytest.raises(gd.InputError, match="lattice spans longitudes 4"):
        gd.open_lattice(path, sel={"lon": slice(20, 21)})
    with pytest.raises(gd.InputError, match="needs a range"):
        gd.open_lattice(path, sel={"lat": 52})


def test_a_polygon_keeps_the_cells_that_it_touches(tmp_path):
    path, x, lon, lat = radar_file(tmp_path)
    shape = shapely.Point(5, 52.4).buffer(0.2)
    (tmp_path / "a.geojson").write_text(json.dumps(shape.__geo_interface__))
    cut = gd.open_lattice(path, polygon=tmp_path / "a.geojson")
    kept = cut[0].reindex_like(x[0]).notnull().to_numpy()
    assert kept[shapely.contains_xy(shape, lon, lat)].all()
    assert not kept[~shapely.contains_xy(shape.buffer(0.022), lon, lat)].any()
    assert cut[0].notnull().any("x").all()
    assert_array_equal(cut, x.reindex_like(cut).where(cut.notnull()))


def test_a_polygon_across_the_seam(globes):
    x = gd.open_lattice(globes["east"], polygon=shapely.box(-22, -2, 12, 2))
    assert x.lon.values.tolist() == [-20, -10, 0, 10]
    assert x.values.tolist() == [[[340, 350, 0, 10]]]
    x = gd.open_lattice(globes["centred"], polygon=shapely.box(171, -2, 189, 2))
    assert x.lon.values.tolist() == [175, 185]


def test_real_selections_across_the_seam(real_data):
    path = next((real_data / "satellite").glob("*OSTIA*"))
    whole = gd.open_lattice(path, var="analysed_sst").compute()
    cut = gd.open_lattice(path, var="analysed_sst", sel={"lon": slice(-20, 20)})
    assert_array_equal(cut, whole.roll(lon=80)[..., :160])
    cut = gd.open_lattice(path, var="analysed_sst", sel={"lon": slice(-80, -40)})
    assert_array_equal(cut, whole.sel(lon=slice(280, 320)))
