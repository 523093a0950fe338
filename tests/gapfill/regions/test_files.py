"""Regions from files, and the command's outputs."""

import json
import sys
import zipfile

import numpy as np
import pandas as pd
import pyogrio
import pyproj
import pytest
import shapely
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose

import gmrfdask as gd
from gmrfdask.cli._main import main
from tests.io.files import rain, saved

X = rain((4, 20, 24)).fillna(0)
SHAPES = [shapely.box(3.15, 54.05, 3.65, 54.75), shapely.Point(4.2, 54).buffer(0.6)]
NAMES = ["=Aa", "Göta $älv$"]


def geojson(path, shapes=SHAPES, **members):
    features = [
        {"type": "Feature", "properties": {"km2": 0.5 + i, "basin": "N", "name": name}}
        | {"geometry": shape.__geo_interface__}
        for i, (name, shape) in enumerate(zip(NAMES, shapes, strict=True))
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features, **members}))
    return path


def in_utm():
    move = pyproj.Transformer.from_crs(4326, 32631, always_xy=True).transform
    return shapely.transform(shapely.segmentize(SHAPES, 0.02), move, interleaved=False)


def with_ogr(path, **options):
    columns = [np.array([11, 12]), np.array(NAMES, object)]
    options |= {"crs": "EPSG:32631", "geometry_type": "Polygon"}
    pyogrio.raw.write(path, shapely.to_wkb(in_utm()), columns, ["code", "name"], **options)
    return path


def zipped(path):
    with_ogr(path.with_name("b.shp"))
    with zipfile.ZipFile(path, "w") as archive:
        for part in path.parent.glob("b.*"):
            archive.write(part, f"folder/{part.name}")
    return path


def old_geojson(path):
    return geojson(path, in_utm(), crs={"type": "name", "properties": {"name": "EPSG:32631"}})


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.geojson", geojson),
        ("a.json", old_geojson),
        ("a.gpkg", with_ogr),
        ("a.shp", with_ogr),
        ("a.zip", zipped),
    ],
)
def test_every_format_gives_the_same_regions(tmp_path, name, write):
    means = gd.region_means(X, write(tmp_path / name)).means
    assert means["region"].values.tolist() == NAMES
    assert_allclose(means["estimate"], gd.region_means(X, SHAPES).means["estimate"], rtol=1e-4)


def test_names_layers_and_polygons_beyond_the_lattice(tmp_path):
    joined = gd.region_means(X, geojson(tmp_path / "a.geojson"), name_by="basin").means
    expected = gd.region_means(X, shapely.union_all(SHAPES)).means
    assert_allclose(joined["estimate"].sel(region="N"), expected["estimate"][:, 0])
    with pytest.raises(gd.InputError, match="there are 'km2', 'basin', 'name'"):
        gd.region_means(X, tmp_path / "a.geojson", name_by="river")
    path = with_ogr(with_ogr(tmp_path / "a.gpkg", layer="upper"), layer="lower")
    with pytest.raises(gd.InputError, match="the layers 'upper', 'lower'"):
        gd.region_means(X, path)
    found = gd.region_means(X, f"{path}::lower", name_by="code")
    assert found.means["region"].values.tolist() == [11, 12]
    with pytest.warns(gd.GmrfWarning) as caught:
        found = gd.region_means(X, [shapely.box(2.45, 54, 3.45, 54.5), shapely.box(0, 0, 1, 1)])
    assert ["no part lies" in str(caught[0].message), "50% lies" in str(caught[1].message)] == [
        1,
        1,
    ]
    assert found.means["estimate"].isnull().all("time").values.tolist() == [False, True]


def test_damaged_files_and_a_missing_extra(tmp_path, monkeypatch):
    for path in (
        geojson(tmp_path / "a.geojson"),
        *map(with_ogr, (tmp_path / "a.shp", tmp_path / "a.gpkg")),
    ):
        path.write_bytes(path.read_bytes()[: path.stat().st_size * 6 // 10])
        with pytest.raises(gd.InputError, match=path.name):
            gd.region_means(X, path)
    with pytest.raises(gd.InputError, match="not what its name says"):
        gd.region_means(X, geojson(tmp_path / "b.gpkg"))
    monkeypatch.setitem(sys.modules, "shapely", None)
    with pytest.raises(gd.InputError, match=r"pip install 'gmrfdask\[regions\]'"):
        gd.region_means(X, tmp_path / "a.geojson")


def test_a_file_of_labels_is_matched_to_a_cut_of_the_data(tmp_path):
    labels = X[0].copy(data=np.kron([[1, 2]], np.ones((20, 12)))).drop_vars("time")
    means = gd.region_means(X[:, 4:9, 10:], saved(labels[::-1], tmp_path / "labels.nc")).means
    expected = X[:, 4:9, 10:12].weighted(np.cos(np.radians(X.lat))).mean(["lat", "lon"])
    assert_allclose(means["estimate"][:, 0], expected, rtol=1e-5)


def test_the_command_fits_a_model_and_writes_its_outputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gappy = X.copy()
    gappy[2, 4:8, 2:5] = np.nan
    saved(gappy, tmp_path / "rain.nc"), geojson(tmp_path / "a.geojson")
    line = "regions rain.nc --regions a.geojson --draws 39 --out m.zarr --export m.csv"
    ran = CliRunner().invoke(main, [*line.split(), "--report=m.html"], catch_exceptions=False)
    assert "7 of 8 means have no gap" in ran.output
    assert "for the mean had there been no gaps" in ran.output
    means, table = gd.load("m.zarr").means, pd.read_csv("m.csv")
    assert table.columns.tolist() == [
        "time",
        "region",
        "estimate",
        "lower",
        "upper",
        "observed",
        "units",
    ]
    assert table.iloc[4, [0, 1, -1]].tolist() == ["2020-01-03", "'=Aa", "mm"]
    assert_allclose(table["upper"], means["upper"].values.ravel(), rtol=1e-8)
    truth = gd.region_means(X, SHAPES).means["estimate"][2, 0]
    assert means["lower"][2, 0] < truth < means["upper"][2, 0]
    assert "dry" in gd.load("m.zarr").model
    assert (
        means["lower"][2, 0]
        >= gd.region_means(gappy.fillna(0), SHAPES).means["estimate"][2, 0] - 1e-9
    )
    assert "<img" in (tmp_path / "m.html").read_text()
    xr.testing.assert_equal(xr.open_zarr("m.zarr")["estimate"], means["estimate"])
