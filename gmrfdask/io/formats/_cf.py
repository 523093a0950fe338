"""The CF conventions, shared by Zarr, NetCDF and HDF5: which array is the field, and its axes."""

import posixpath
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from gmrfdask._errors import InputError
from gmrfdask.io._axes import is_time
from gmrfdask.io._limits import check_stored
from gmrfdask.io._location import Location
from gmrfdask.io.formats._decoding import STORAGE_ATTRS, from_attributes
from gmrfdask.io.formats._field import Field, Stored, choose_variable
from gmrfdask.io.formats._times import decode_times, has_time_units, times_from_text
from gmrfdask.io.masks._flags import flags_note, may_be_flags
from gmrfdask.lattice._georeference import crs_coordinate, is_grid_mapping

_COORDINATE_NAMES = {"lat", "lon", "latitude", "longitude", "nav_lat", "nav_lon", "xlat", "xlong"}
# What NetCDF puts in cells that were never written. Those of 8 bits, and 65535, may well be data.
_NETCDF_FILLS = {
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
    "i2": -32767,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
}


@dataclass(frozen=True)
class Container:
    """An open file: the paths of its arrays, and how to describe one or to load a small one."""

    location: Location
    format: str
    names: Sequence[str]
    describe: Callable[[str], Stored]
    load: Callable[[str], np.ndarray]


def cf_field(file: Container, var: str | None, group: str | None) -> Field:
    """Return the field that ``var`` and ``group`` pick, with its coordinates."""
    stored = file.describe(_choose(file, var, (group or "").strip("/")))
    check_stored(file.location, stored)  # before its coordinates are loaded
    notes: list[str] = []
    found = Field(file.format, stored, (from_attributes(stored.attrs, stored.dtype, notes),))
    found.notes = notes
    sizes = dict(zip(stored.dims, stored.shape, strict=True))
    listed = str(stored.attrs.get("coordinates", "")).split()
    for name in dict.fromkeys([*stored.dims, *listed, "time", "lat", "lon"]):
        other = _find(file, stored, name)
        if other is None or other.name == stored.name or is_grid_mapping(other.attrs):
            continue
        label = posixpath.basename(name)
        if name == "time" and other.shape == (1,) and other.dims[0] not in sizes:
            found.coords[label] = _coordinate(file, other, notes)[0]  # a 2-D field's one time
        elif other.dims == (label,) and other.shape[0] > sizes.get(label, other.shape[0]):
            # Along an unlimited dimension, a variable may stop before its coordinate does.
            found.coords[label] = _coordinate(file, other, notes)[: sizes[label]]
        elif any(sizes.get(d) != size for d, size in zip(other.dims, other.shape, strict=True)):
            continue
        elif len(other.dims) < 2:
            found.coords[label] = _coordinate(file, other, notes)
        elif other.dtype.kind in "iuf" and (len(other.dims) == 2 or _is_repeated_map(other)):
            found.maps += (other,)
    if not any(map(is_time, found.coords.values())):
        found.coords |= _unlisted_time(file, stored, notes)
    linked = str(stored.attrs.get("ancillary_variables", "")).split()
    for name in dict.fromkeys(
        [*linked, *filter(may_be_flags, map(posixpath.basename, file.names))]
    ):
        other = _find(file, stored, name)
        if other is not None and other.name != stored.name and _is_grid(other):
            telling = _is_flags(other) or may_be_flags(name)
            notes += [flags_note(name, other.attrs)] * telling
    found.coords |= _grid_mapping(file, stored, listed)
    return found


def with_netcdf_fill(found: Field) -> Field:
    """Count cells that were never written as missing, though no ``_FillValue`` says so."""
    fill, decoding = _NETCDF_FILLS.get(found.stored.dtype.str[1:]), found.decodings[0]
    if fill is not None and "_FillValue" not in found.stored.attrs and not decoding.unsigned:
        found.decodings = (replace(decoding, missing=(*decoding.missing, fill)),)
    return found


def plain_attributes(attrs: Any) -> dict[str, Any]:
    """Return attributes with bytes as text and one-element arrays as scalars."""
    plain = {}
    for name, value in attrs.items():
        if isinstance(value, np.ndarray) and value.size == 1:
            value = value.ravel()[0]
        if isinstance(value, bytes):
            value = value.decode(errors="replace").rstrip("\0")
        if isinstance(value, np.ndarray) and value.dtype.kind in "SO":
            value = [v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in value]
        if isinstance(value, str | float | int | list | dict | np.number | np.ndarray):
            plain[name] = value
    return plain


def lasting_attributes(attrs: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes that stay true of the decoded values on their own."""
    links = {"coordinates", "grid_mapping", "bounds", "ancillary_variables", "cell_measures"}
    dropped = STORAGE_ATTRS | links | {"transform", "res", "GeoTransform"}
    return {k: v for k, v in attrs.items() if k not in dropped and not k.startswith("_")}


def _choose(file: Container, var: str | None, group: str) -> str:
    names = [name for name in file.names if not group or f"{name}/".startswith(f"{group}/")]
    if group and not names:
        groups = sorted({posixpath.dirname(name) for name in file.names} - {""})
        raise InputError(
            f"{file.location} has no group {group!r}; "
            + (f"choose from {', '.join(map(repr, groups))}." if groups else "leave group out.")
        )
    if var in names and _is_grid(file.describe(var)):
        return var
    arrays = [file.describe(name) for name in names]
    grids = [array for array in arrays if _is_grid(array)]
    if var is None:
        links = ("coordinates", "bounds", "climatology", "ancillary_variables")
        auxiliary = {
            w for a in arrays for link in links for w in str(a.attrs.get(link, "")).split()
        }
        fields = [
            grid for grid in grids if not _is_auxiliary(posixpath.basename(grid.name), auxiliary)
        ]
        grids = [grid for grid in fields if not _is_flags(grid)] or fields or grids
    choices = {
        grid.name: f"({', '.join(f'{d} {n}' for d, n in zip(grid.dims, grid.shape, strict=True))})"
        for grid in grids
    }
    return choose_variable(file.location, choices, var)


def _is_grid(array: Stored) -> bool:
    return len(array.shape) >= 2 and array.dtype.kind in "biuf"


def _is_repeated_map(array: Stored) -> bool:
    """WRF writes its latitudes and longitudes at every time."""
    name = posixpath.basename(array.name).lower().partition("_")[0]
    return name in ("xlat", "xlong") and len(array.shape) == 3 and all(array.shape)


def _is_flags(array: Stored) -> bool:
    return str(array.attrs.get("standard_name")).endswith(("status_flag", "quality_flag")) or (
        "flag_meanings" in array.attrs
    )


def _is_auxiliary(name: str, auxiliary: set[str]) -> bool:
    return (
        name in auxiliary
        or name.lower() in _COORDINATE_NAMES
        or name.endswith(("_bnds", "_bounds"))
    )


def _find(file: Container, beside: Stored, name: str) -> Stored | None:
    """Look for a variable in a field's group, and then in the groups above it."""
    folder = beside.name
    while folder:
        folder = posixpath.dirname(folder)
        path = posixpath.normpath(posixpath.join(folder, name)).lstrip("/")
        if path in file.names:
            return file.describe(path)
    return None


def _coordinate(file: Container, stored: Stored, notes: list[str]) -> xr.Variable:
    values, attrs = np.asarray(file.load(stored.name)), lasting_attributes(stored.attrs)
    if values.dtype.kind in "SOT":
        texts = [v.decode(errors="replace") if isinstance(v, bytes) else v for v in values.flat]
        values = np.array(texts, dtype=str).reshape(values.shape)
    elif {"scale_factor", "add_offset"} & set(stored.attrs):
        decoding = from_attributes(stored.attrs, stored.dtype, [])
        values = values * np.float64(decoding.scale) + decoding.offset
    variable = xr.Variable(stored.dims, values.astype(values.dtype.str[1:]), attrs)
    if not has_time_units(attrs.get("units")):
        return variable
    try:
        return decode_times(variable)
    except ValueError:
        notes.append(f"{stored.name} was left as numbers: {attrs['units']!r} gives no dates.")
        return variable


def _unlisted_time(file: Container, stored: Stored, notes: list[str]) -> dict[str, xr.Variable]:
    """Return the dates that a file keeps without tying them to its fields, as WRF's do."""
    sizes = dict(zip(stored.dims, stored.shape, strict=True))
    text = _find(file, stored, "Times")
    characters = text is not None and text.dtype == "S1" and len(text.dims) == 2
    if text is not None and characters and sizes.get(text.dims[0]) == text.shape[0]:
        with suppress(ValueError):
            return {text.dims[0]: xr.Variable(text.dims[0], times_from_text(file.load(text.name)))}
    valid = _find(file, stored, "valid_time")
    if valid is not None and not valid.shape and "time" not in sizes:
        time = _coordinate(file, valid, notes)
        return {"time": time} if is_time(time) else {}
    return {}


def _grid_mapping(file: Container, stored: Stored, listed: list[str]) -> dict[str, xr.Variable]:
    declared = str(stored.attrs.get("grid_mapping", "")).split(":")[0].strip()
    for name in filter(None, [declared, *listed, "spatial_ref", "crs"]):
        other = _find(file, stored, name)
        if other is not None and is_grid_mapping(other.attrs):
            attrs = lasting_attributes(other.attrs)
            if len(terms := str(other.attrs.get("GeoTransform", "")).split()) == 6 and any(
                term.strip("-0.e+") for term in (terms[2], terms[4])
            ):
                attrs["GeoTransform"] = " ".join(terms)  # coordinates cannot tell of a rotation
            return {posixpath.basename(name): xr.Variable((), 0, attrs)}
    return crs_coordinate(stored.attrs.get("crs"))
