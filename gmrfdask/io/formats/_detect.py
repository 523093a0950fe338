"""Recognising a file's format by its contents, and describing its field."""

import importlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from gmrfdask._errors import InputError
from gmrfdask.engine._tasks import active_client, map_tasks, thread_count
from gmrfdask.io._location import Location, reading
from gmrfdask.io._sources import TEXT_SUFFIXES
from gmrfdask.io.formats._field import Field

_FILES_PER_TASK = 200
_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"


def describe_files(
    locations: Sequence[Location], var: str | None, group: str | None, dims: tuple[Any, ...] | None
) -> Iterator[Field]:
    """Yield the field in each file. A cluster shares the work; threads would queue for HDF5."""
    describe = partial(_describe_file, var=var, group=group, dims=dims, alone=len(locations) == 1)
    if len(locations) <= _FILES_PER_TASK or active_client() is None:
        yield from map(describe, locations)
        return
    step = _FILES_PER_TASK * thread_count()
    for first in range(0, len(locations), step):
        some = locations[first : first + step]
        yield from map_tasks(
            describe, some, label="Opening files", batch=_FILES_PER_TASK, resumable=False
        )


def _describe_file(
    location: Location,
    var: str | None,
    group: str | None,
    dims: tuple[Any, ...] | None,
    alone: bool,
) -> Field:
    """Return the field in one file or store, without reading its values unless it is text."""
    with reading(location):
        if location.is_zarr() or location.name.endswith(".zarr.zip"):
            return _reader("zarr").zarr_field(location, var, group)
        if location.is_folder() and not location.path.startswith("http"):
            raise InputError(f"{location} has no Zarr metadata: it is incomplete. Write it again.")
        with location.open() as file:
            start = file.read(4104)
        found = _describe_by_start(location, start, var, group, dims, alone)
        return replace(found, stamp=location.stamp())


def _reader(name: str) -> Any:
    """Import a format's module when it is met: GDAL, HDF5 and Zarr are each slow to load."""
    return importlib.import_module(f"gmrfdask.io.formats._{name}")


def _describe_by_start(
    location: Location, start: bytes, var: str | None, group: str | None, dims: Any, alone: bool
) -> Field:
    if not start:
        raise InputError(f"{location} is empty. Fetch it again or leave it out.")
    if any(start.startswith(_HDF5_MAGIC, offset) for offset in (0, 512, 1024, 2048, 4096)):
        hdf5, radar = _reader("hdf5"), _reader("radar")
        with hdf5.open_hdf5(location) as file:
            if radar.is_odim(file):
                return radar.odim_field(file, location, var, group)
            if radar.is_knmi(file):
                return radar.knmi_field(file, location, var, group)
            return hdf5.hdf5_field(file, location, var, group)
    if start[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
        return _reader("flat").netcdf3_field(location, var, group)
    if group is not None:
        raise InputError(f"{location} has no groups; leave group out.")
    if start.startswith(b"\x93NUMPY"):
        return _reader("flat").npy_field(location, var)
    if location.suffix in TEXT_SUFFIXES and not start.lstrip().lower().startswith(b"ncols"):
        return _reader("text").text_field(location, var, dims, alone)
    return _reader("gdal").gdal_field(location, var)
