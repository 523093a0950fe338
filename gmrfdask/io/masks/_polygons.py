"""Polygons from GeoJSON, a GeoPackage or a shapefile, or from objects that describe some."""

import json
import os
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gmrfdask._errors import InputError
from gmrfdask.io._extras import import_extra
from gmrfdask.io._location import Location, locate, reading
from gmrfdask.lattice.geography._weights import Polygons

_JSON_SUFFIXES = (".geojson", ".json")
_SUFFIXES = (*_JSON_SUFFIXES, ".gpkg", ".shp", ".fgb", ".zip")
_STARTS = {".gpkg": b"SQLite format 3", ".shp": b"\0\0\x27\x0a", ".fgb": b"fgb", ".zip": b"PK"}
_LARGEST_FILE = 2**30  # bytes; polygons are held in memory
_EXTRA = "regions"

Table = dict[str, list[Any]]


def are_polygons(given: Any) -> bool:
    """Tell polygons, and files of them, from a map of labels."""
    if isinstance(given, str | os.PathLike):
        return locate(_path_and_layer(given)[0], None).suffix in _SUFFIXES
    if isinstance(given, Sequence | np.ndarray) and len(given):
        given = given[0]
    return isinstance(given, Mapping) or hasattr(given, "__geo_interface__")


def read_polygons(
    given: Any, name_by: str | None = None, storage_options: Mapping[str, Any] | None = None
) -> Polygons:
    """Return the polygons of a file or an object. Those that share a name become one."""
    shapely = import_extra("shapely", _EXTRA, "The regions are polygons")
    usual = None
    if not are_polygons(given):
        raise InputError(
            f"{given if isinstance(given, str | os.PathLike) else type(given).__name__} holds no "
            f"polygons. Give a file that ends in {', '.join(_SUFFIXES)}, or shapely geometries."
        )
    where: object = "The polygons"
    if isinstance(given, str | os.PathLike):
        path, layer = _path_and_layer(given)
        where = location = locate(path, storage_options)
        with reading(location):
            _require_readable(location)
            if location.suffix in _JSON_SUFFIXES:
                given = _parsed(location)
            else:
                shapes, table, crs = _with_ogr(location, layer)
    if not isinstance(given, str | os.PathLike):
        shapes, table, crs = _from_objects(given, where)
        # GeoJSON is in longitude and latitude by its standard, which not all programs follow.
        usual = _crs("OGC:CRS84", where) if isinstance(given, Mapping) and "type" in given else None
    if not shapes:
        raise InputError(f"{where}: there is no feature. Give at least one polygon.")

    names = _names(table, name_by, len(shapes), where)
    parts: dict[Any, list[Any]] = {}
    for name, shape in zip(names, shapes, strict=True):
        if shape is not None and not shape.is_empty and shapely.get_dimensions(shape) < 2:
            raise InputError(
                f"{where}: {name!r} is a {shape.geom_type}, with no area. Give polygons."
            )
        if shape is not None and not np.isfinite(shapely.get_coordinates(shape)).all():
            raise InputError(f"{where}: {name!r} has coordinates that are not numbers. Mend it.")
        parts.setdefault(name, []).append(shapely.force_2d(shape) or shapely.Polygon())
    joined = (p[0] if len(p) == 1 else shapely.GeometryCollection(p) for p in parts.values())
    return Polygons(tuple(parts), tuple(joined), _crs(crs, where), usual)


def _path_and_layer(given: str | os.PathLike[str]) -> tuple[str, str | None]:
    path, mark, layer = os.fspath(given).rpartition(".gpkg::")
    return (path + ".gpkg", layer) if mark else (layer, None)


def _require_readable(location: Location) -> None:
    if not location.exists():
        raise InputError(f"{location} does not exist. Check the path.")
    if location.status().size > _LARGEST_FILE:
        raise InputError(f"{location} is over 1 GiB, the limit for polygons. Simplify or split it.")
    # GDAL goes by the contents, and some of its formats point at other files and servers.
    if not location.read(0, 16).startswith(_STARTS.get(location.suffix, b"")):
        raise InputError(f"{location} is not what its name says, or is damaged. Fetch it again.")


def _parsed(location: Location) -> Any:
    try:
        found = json.loads(location.read())
    except (ValueError, RecursionError) as error:
        raise InputError(f"{location} is not valid JSON ({error}). Export it again.") from error
    if not isinstance(found, dict) or "type" not in found:
        raise InputError(f"{location} is JSON but not GeoJSON. Export it as GeoJSON.")
    return found


def _from_objects(given: Any, where: object) -> tuple[list[Any], Table, Any]:
    from shapely.errors import ShapelyError
    from shapely.geometry import shape
    from shapely.geometry.base import BaseGeometry

    crs = getattr(given, "crs", None)  # GeoPandas leaves it out of the interface
    if not isinstance(given, BaseGeometry):
        given = getattr(given, "__geo_interface__", given)
    try:
        if isinstance(given, Mapping) and not isinstance(given.get("type"), str):
            given = [{"geometry": v, "properties": {"name": k}} for k, v in given.items()]
        elif isinstance(given, Mapping):
            named = given.get("crs")
            crs = crs or (named["properties"]["name"] if isinstance(named, Mapping) else None)
            given = given["features"] if given["type"] == "FeatureCollection" else [given]
        shapes, rows = [], []
        for each in [given] if isinstance(given, BaseGeometry) else given:
            feature = (
                each if isinstance(each, Mapping) and "geometry" in each else {"geometry": each}
            )
            found = feature["geometry"]
            shapes.append(
                found if found is None or isinstance(found, BaseGeometry) else shape(found)
            )
            rows.append({"id": feature.get("id")} | dict(feature.get("properties") or {}))
    except (ShapelyError, KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{where}: not GeoJSON polygons ({error}). Export them again.") from error
    columns = dict.fromkeys(name for row in rows for name in row if row[name] is not None)
    return shapes, {name: [row.get(name) for row in rows] for name in columns}, crs


def _with_ogr(location: Location, layer: str | None) -> tuple[list[Any], Table, Any]:
    import shapely

    pyogrio = import_extra("pyogrio", _EXTRA, f"{location} holds polygons")
    if location.remote and location.suffix == ".shp":
        raise InputError(f"{location} is one of several files. Fetch them all, or give a zip.")
    source: Any = location.read() if location.remote else location.path
    try:
        if location.suffix == ".zip":
            source = _zipped_shapefile(location)
        with warnings.catch_warnings(action="ignore"):  # GDAL's remarks on names and on rings
            layers = [name for name, kind in pyogrio.list_layers(source) if kind]
            if not (layer in layers or (layer is None and len(layers) == 1)):
                raise InputError(
                    f"{location} has the layers {', '.join(map(repr, layers)) or 'none'}. "
                    "Choose one of polygons, as in FILE.gpkg::LAYER."
                )
            meta, _, geometries, columns = pyogrio.raw.read(source, layer=layer or layers[0])
        shapes = shapely.from_wkb(geometries, on_invalid="fix").tolist()
    except (RuntimeError, shapely.errors.ShapelyError, UnicodeError) as error:
        raise InputError(f"{location} cannot be read ({error}). Export it again.") from error
    if location.suffix == ".shp" and None in shapes:  # GDAL takes what is cut off for no geometry
        expected = 2 * int.from_bytes(location.read(24, 28))
        if location.status().size < expected:
            raise InputError(f"{location} is cut short. Fetch it again.")
    table = {str(name): each.tolist() for name, each in zip(meta["fields"], columns, strict=True)}
    return shapes, table, meta["crs"]


def _zipped_shapefile(location: Location) -> bytes:
    """Return a zip that holds only the one shapefile in another, from whichever folder."""
    import io
    import zipfile

    packed = io.BytesIO()
    try:
        with location.open() as file, zipfile.ZipFile(file) as given:
            found = [
                n for n in given.namelist() if n.lower().endswith(".shp") and "__MACOSX" not in n
            ]
            if len(found) != 1:
                raise InputError(
                    f"{location} holds {len(found)} shapefiles. Unpack it, and give one."
                )
            wanted = [
                f"{found[0][:-3].lower()}{end}" for end in ("shp", "shx", "dbf", "prj", "cpg")
            ]
            members = [each for each in given.infolist() if each.filename.lower() in wanted]
            if sum(each.file_size for each in members) > _LARGEST_FILE:
                raise InputError(f"{location} holds over 1 GiB, the limit for polygons. Split it.")
            with zipfile.ZipFile(packed, "w") as plain:
                for each in members:
                    plain.writestr(f"regions.{each.filename[-3:].lower()}", given.read(each))
    except zipfile.BadZipFile as error:
        raise InputError(f"{location} is damaged ({error}). Fetch it again.") from error
    return packed.getvalue()


def _names(table: Table, name_by: str | None, count: int, where: object) -> list[Any]:
    """Name by the given attribute; or by the first that tells all apart, a name before others."""

    def is_label(value: Any) -> bool:
        whole = isinstance(value, float) and value.is_integer()
        return whole or (isinstance(value, str | int | np.integer) and value != "")

    if name_by is None:
        telling = [n for n, v in table.items() if all(map(is_label, v)) and len(set(v)) == count]
        ranked = sorted(
            telling, key=lambda name: ("name" not in name.lower(), "id" not in name.lower())
        )
        ranked = [n for n in ranked if "id" in n.lower() or not isinstance(table[n][0], float)]
        if not ranked:
            return list(range(1, count + 1))
        name_by = ranked[0]
    if name_by not in table:
        known = ", ".join(map(repr, table)) or "none"
        raise InputError(
            f"{where}: there is no attribute {name_by!r} to name by; there are {known}."
        )
    if not all(map(is_label, values := table[name_by])):
        odd = next(number for number, value in enumerate(values, 1) if not is_label(value))
        raise InputError(f"{where}: feature {odd} has no name or whole number in {name_by!r}.")
    values = [value if isinstance(value, str) else int(value) for value in values]
    return values if len(Counter(map(type, values))) == 1 else list(map(str, values))


def _crs(given: Any, where: object) -> Any:
    import pyproj

    try:
        crs = None if given is None else pyproj.CRS.from_user_input(given).to_2d()
    except pyproj.exceptions.CRSError as error:
        raise InputError(f"{where}: PROJ does not know the CRS {str(given)[:80]!r}.") from error
    # A GeoPackage with no CRS names an undefined one.
    if crs is None or crs.name.lower().startswith("undefined"):
        return None
    return crs if crs.is_geographic or crs.is_projected else None
