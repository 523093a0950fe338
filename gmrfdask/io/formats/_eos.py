"""HDF-EOS, on HDF4 or HDF5: a grid's place and date, from the texts that describe the file."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from gmrfdask.io.formats._cf import plain_attributes
from gmrfdask.io.formats._field import Field
from gmrfdask.lattice._georeference import crs_coordinate, regular_axes

_GCTP_SPHERE = 6370997.0  # the radius that the projection library takes when none is given


def add_eos_metadata(found: Field, structure: str, inventory: str) -> Field:
    """Give a field the coordinates in its file's StructMetadata and the date in CoreMetadata."""
    found.tags["product"] = _inventory_value(inventory, "SHORTNAME")
    if re.fullmatch(r"\d{4}-\d\d-\d\d", day := _inventory_value(inventory, "RANGEBEGINNINGDATE")):
        clock = re.match(r"\d\d:\d\d:\d\d", _inventory_value(inventory, "RANGEBEGINNINGTIME"))
        time = np.datetime64(f"{day}T{clock[0]}" if clock else day, "ns")
        if "time" not in found.stored.dims:
            found.coords.setdefault("time", xr.Variable((), time))
    folder, _, name = found.stored.name.rpartition("/")
    for _, grid in re.findall(r"GROUP=(GRID_\d+)\s(.*?)END_GROUP=\1\s", structure, re.DOTALL):
        listed = re.search(rf'DataFieldName="{re.escape(name)}".*?DimList=\((.*?)\)', grid, re.S)
        if listed and (not folder or f"/{_value(grid, 'GridName')}/" in folder):
            _place(found, grid, re.findall(r'"(.*?)"', listed[1]))
            break
    return found


def add_eos5_metadata(found: Field, file: Any) -> Field:
    """Do the same for an open HDF5 file, where the texts are data sets."""
    texts = file.get("HDFEOS INFORMATION", {})
    parts = [texts[name][()] for name in sorted(texts) if name.startswith("StructMetadata")]
    structure = b"".join(bytes(part) for part in parts).decode(errors="replace")
    found = add_eos_metadata(found, structure, "")
    found.tags["product"] = plain_attributes(file.attrs).get("ShortName", "")
    return found


def _place(found: Field, grid: str, dims: list[str]) -> None:
    stored = found.stored
    sizes = dict(zip(dims, stored.shape, strict=False))
    shape = tuple(int(_value(grid, dim) or 0) for dim in ("YDim", "XDim"))
    if len(dims) != len(stored.shape) or (sizes.get("YDim"), sizes.get("XDim")) != shape:
        return
    own = [stored.dims[dims.index(dim)] for dim in ("YDim", "XDim")]
    projection = _value(grid, "Projection").rpartition("_")[2]
    found.format += " (HDF-EOS grid)"
    found.lattice_dims = tuple(own)
    corners = _numbers(grid, "UpperLeftPointMtrs") + _numbers(grid, "LowerRightMtrs")
    if len(corners) != 4:
        return
    if "spatial_ref" not in found.coords:
        found.coords |= crs_coordinate(_definition(projection, grid))
    if any(dim in found.coords for dim in own):
        return
    left, top, right, bottom = map(_degrees, corners) if projection == "GEO" else corners
    origin = _value(grid, "GridOrigin").rpartition("_")[2] or "UL"
    top, bottom = (top, bottom) if origin[0] == "U" else (bottom, top)
    left, right = (left, right) if origin[1] == "L" else (right, left)
    step = (bottom - top) / shape[0], (right - left) / shape[1]
    found.coords |= regular_axes(
        shape, (top, left), step, "degrees" if projection == "GEO" else "m"
    )
    names = tuple(
        {"YDim": "y", "XDim": "x"}.get(d, s) for d, s in zip(dims, stored.dims, strict=True)
    )
    found.stored, found.lattice_dims = replace(stored, dims=names), ("y", "x")
    found.maps = ()


def _definition(projection: str, grid: str) -> str | None:
    """Return the PROJ text of the projections that MODIS, VIIRS and AMSR grids use."""
    terms = [*_numbers(grid, "ProjParams"), *[0.0] * 8]
    lon, lat, shift = _degrees(terms[4]), _degrees(terms[5]), f"+x_0={terms[6]} +y_0={terms[7]}"
    radius = terms[0] or _GCTP_SPHERE
    # The second term is the minor axis, or else the square of the eccentricity.
    earth = f"+a={radius} +{'b' if terms[1] > 1 else 'es'}={abs(terms[1])}"
    return {
        "GEO": "EPSG:4326",
        "SNSOID": f"+proj=sinu +R={radius} +lon_0={lon} {shift}",
        "LAMAZ": f"+proj=laea +R={radius} +lon_0={lon} +lat_0={lat} {shift}",
        "PS": f"+proj=stere {earth} +lon_0={lon} +lat_ts={lat} +lat_0={90 * np.sign(lat)} {shift}",
    }.get(projection)


def _degrees(packed: float) -> float:
    """Angles are written as DDDMMMSSS.SS."""
    degrees, rest = divmod(abs(packed), 1_000_000)
    return float(np.sign(packed) * (degrees + rest // 1000 / 60 + rest % 1000 / 3600))


def _value(text: str, key: str) -> str:
    return found[1].strip('"\r ') if (found := re.search(rf"\b{key}=(.*)", text)) else ""


def _numbers(text: str, key: str) -> list[float]:
    return [float(n) for n in re.findall(r"[-+]?\d[\d.]*(?:[eE][-+]?\d+)?", _value(text, key))]


def _inventory_value(text: str, key: str) -> str:
    found = re.search(rf'OBJECT\s*=\s*{key}\s.*?VALUE\s*=\s*"(.*?)"', text, re.DOTALL)
    return found[1] if found else ""
