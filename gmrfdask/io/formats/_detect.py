"""Recognising a file's format by its contents, and describing its field."""

import importlib
import re
from dataclasses import dataclass, replace
from typing import Any

from gmrfdask._errors import InputError
from gmrfdask.io._location import Location
from gmrfdask.io._sources import TEXT_SUFFIXES
from gmrfdask.io.formats._field import Field

START_BYTES = 4104  # HDF5's signature may follow a block of up to 4096 bytes that is the user's
_HDF5_MAGIC, _HDF4_MAGIC = b"\x89HDF\r\n\x1a\n", b"\x0e\x03\x13\x01"
_GRIB = re.compile(rb"GRIB...[\x01\x02]", re.DOTALL)  # a bulletin's heading may come first
_RADOLAN = re.compile(rb"[A-Z%][A-Z0-9]\d{15}BY")


@dataclass(frozen=True)
class Request:
    """What is wanted of each file. Calling it on one describes that file's field."""

    var: str | None = None
    group: str | None = None
    dims: tuple[Any, ...] | None = None
    raw: tuple[tuple[int, ...], str] | None = None  # the shape and type of a headerless file
    by_band: bool = False
    conventions: bool = True
    alone: bool = True  # there is no other file, so parsed text may be kept

    def __call__(self, location: Location) -> Field:
        return describe(location, location.read(0, START_BYTES), self)


def needs_local_file(start: bytes) -> bool:
    return start.startswith(_HDF4_MAGIC)


def is_store_in_a_file(location: Location, start: bytes) -> bool:
    """Say whether a file is a zipped Zarr store, or references that stand for a store."""
    if start.startswith(b"PK"):
        return bool(_module("stores._zip").is_zipped_zarr(location))
    is_json = start.lstrip()[:1] == b"{"
    return is_json and bool(_module("stores._references").looks_like_references(start))


def store_field(location: Location, request: Request) -> Field:
    return _reader("zarr").zarr_field(location, request.var, request.group)


def describe(location: Location, start: bytes, request: Request) -> Field:
    """Return the field in a file that begins with ``start``. Only text has its values read."""
    var, group = request.var, request.group
    if not start:
        raise InputError(f"{location} is empty. Fetch it again or leave it out.")
    if request.raw is not None:
        return _reader("binary").binary_field(location, var, *request.raw)
    if is_store_in_a_file(location, start):
        return store_field(location, request)
    if any(start.startswith(_HDF5_MAGIC, offset) for offset in (0, 512, 1024, 2048, 4096)):
        return _hdf5_field(location, var, group)
    if start[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
        return _reader("flat").netcdf3_field(location, var, group)
    if start.startswith(_HDF4_MAGIC):
        return _reader("hdf4").hdf4_field(location, var, group)
    if _GRIB.search(start):
        return _grib_field(location, request)
    if group is not None:
        raise InputError(f"{location} has no groups; leave group out.")
    if start.startswith(b"\x93NUMPY"):
        return _reader("flat").npy_field(location, var)
    if _RADOLAN.match(start):
        return _reader("radolan").radolan_field(location, start, var)
    if _is_table(location, start):
        return _reader("text").text_field(location, var, request.dims, request.alone)
    found = _reader("gdal").gdal_field(location, var)
    found.tags |= _comments(start)
    return found


def _module(name: str) -> Any:
    """Import a module when its format is met: GDAL, HDF5 and Zarr are each slow to load."""
    return importlib.import_module(f"gmrfdask.io.{name}")


def _reader(name: str) -> Any:
    return _module(f"formats._{name}")


def _hdf5_field(location: Location, var: str | None, group: str | None) -> Field:
    hdf5, radar = _reader("hdf5"), _reader("radar")
    with hdf5.open_hdf5(location) as file:
        if radar.is_odim(file):
            return radar.odim_field(file, location, var, group)
        if radar.is_knmi(file):
            return radar.knmi_field(file, location, var, group)
        found = hdf5.hdf5_field(file, location, var, group)
        if found.stored.name.startswith("HDFEOS/GRIDS/"):
            return _reader("eos").add_eos5_metadata(found, file)
        if "SCALING_FACTOR" in found.stored.attrs:
            found.tags |= _reader("cf").plain_attributes(file.attrs)
        return found


def _grib_field(location: Location, request: Request) -> Field:
    grib = _module("formats.grib._variables")
    if not request.by_band:
        return grib.grib_field(location, request.var, request.group)
    # Bands are GDAL's view of the messages, and programs that count them rely on the rest of it.
    found = _reader("gdal").gdal_field(location, request.var)
    found.notes.append(
        "Bands are read by GDAL, which gives temperatures in Celsius and no dates. Choose with "
        "var= (--var) instead for the file's own units."
    )
    return replace(found, tags=grib.first_tags(location))


def _is_table(location: Location, start: bytes) -> bool:
    if location.suffix not in TEXT_SUFFIXES or start.lstrip().lower().startswith(b"ncols"):
        return False
    # A .dat file is as often bare numbers. Text has few control characters, though in UTF-16
    # half of its bytes are zero.
    controls = len(re.findall(rb"[\x01-\x08\x0e-\x19]", start))
    one_line = len(start) == START_BYTES and not re.search(rb"[\r\n]", start)
    binary = controls > len(start) / 50 or bytes(4) in start or (one_line and not start.isascii())
    return location.suffix != ".dat" or not binary


def _comments(start: bytes) -> dict[str, str]:
    """Return what a picture's header says in words, which GDAL passes over."""
    if start.startswith(b"GIF8"):
        return {"comment": " ".join(re.findall(r"[ -~]{12,}", start.decode("latin-1")))}
    header = re.match(r"P[25]\s+((?:#.*\n)*)", start.decode("latin-1"))
    return dict(re.findall(r"# *(\S+) +(.*\S)", header[1])) if header else {}
