"""HDF5 files, of which NetCDF-4 files are one kind."""

import gc
import hashlib
import posixpath
import threading
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import h5py
import numcodecs
import numpy as np
from xarray.backends import netCDF4_

from gmrfdask.io._location import Location
from gmrfdask.io.formats._cf import Container, cf_field, plain_attributes, with_netcdf_fill
from gmrfdask.io.formats._field import Field, Region, Stored, extent, overlaps, plain_dims, whole
from gmrfdask.io.stores._hdf5 import check_sources

# HDF5 is not thread safe. The lock is xarray's, as the caller's own reads may share our threads.
# Its name is not public, so there is a substitute.
HDF5_LOCK = getattr(netCDF4_, "NETCDF4_PYTHON_LOCK", None) or threading.RLock()
_BOOKKEEPING = {"CLASS", "NAME", "DIMENSION_LIST", "DIMENSION_LABELS", "REFERENCE_LIST"}
_DEFLATE, _SHUFFLE = h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE


@contextmanager
def open_hdf5(location: Location) -> Iterator[h5py.File]:
    with ExitStack() as stack:
        source: Any = stack.enter_context(location.open()) if location.remote else location.path
        stack.enter_context(HDF5_LOCK)
        if location.remote and gc.isenabled():
            # h5py holds a lock of its own while it waits for fsspec's thread. If that thread
            # collected an old h5py object meanwhile, it would wait for the lock, for ever.
            gc.disable()
            stack.callback(gc.enable)
            source.read(1)  # a collection that had begun there is over when this returns
        with h5py.File(source, "r") as file:
            yield file


def hdf5_field(file: h5py.File, location: Location, var: str | None, group: str | None) -> Field:
    names: list[str] = []

    def note(name: str, member: Any) -> None:
        # NetCDF stores a dimension that has no coordinate as a dataset of zeros.
        mere_dimension = "not a netCDF variable" in str(member.attrs.get("NAME"))
        if isinstance(member, h5py.Dataset) and not mere_dimension:
            names.append(name)

    file.visititems(note)
    netcdf = "_NCProperties" in file.attrs or location.suffix.startswith(".nc")
    describe = cache(lambda name: describe_dataset(file[name], location))
    container = Container(
        location, "NetCDF-4" if netcdf else "HDF5", names, describe, lambda name: file[name][()]
    )
    found = cf_field(container, var, group)
    name = found.stored.name
    if stamps := check_sources(file[name], location, whole(found.stored.shape)):
        digest = hashlib.sha256(repr(stamps).encode()).hexdigest()
        found.stored = replace(found.stored, read=_Dataset(location, name, digest))
    return with_netcdf_fill(found) if netcdf else found


def describe_dataset(dataset: h5py.Dataset, location: Location) -> Stored:
    name, shape = dataset.name.lstrip("/"), dataset.shape or ()
    names = list(dataset.attrs)
    attrs = plain_attributes({key: dataset.attrs[key] for key in names if key not in _BOOKKEEPING})
    dims = list(plain_dims(len(shape)) if len(shape) != 1 else [posixpath.basename(name)])
    if "DIMENSION_LIST" in names or "DIMENSION_LABELS" in names:
        for axis, dim in enumerate(dataset.dims):
            dims[axis] = posixpath.basename(dim[0].name) if len(dim) else dim.label or dims[axis]
    elif isinstance(listed := attrs.get("DimensionNames"), str):  # as in NASA's GPM products
        dims = listed.split(",") if listed.count(",") == len(shape) - 1 else dims
    read = _Dataset(location, name)
    return Stored(name, tuple(dims), shape, dataset.dtype, dataset.chunks, attrs, read)


@dataclass(frozen=True)
class _Dataset:
    location: Location
    name: str
    sources: str = ""  # a digest of the other files that hold its values, for the array's name

    def __call__(self, region: Region) -> np.ndarray:
        with open_hdf5(self.location) as file:
            dataset = file[self.name]
            if any(span.stop > size for span, size in zip(region, dataset.shape, strict=True)):
                raise EOFError("it has shrunk since it was opened")
            properties, dtype, chunks = dataset.id.get_create_plist(), dataset.dtype, dataset.chunks
            filters = tuple(properties.get_filter(i)[0] for i in range(properties.get_nfilters()))
            decodable = self.location.remote or all(map(h5py.h5z.filter_avail, filters))
            pieces = _deflated(dataset, filters, region)
            if pieces is None and decodable:
                check_sources(dataset, self.location, region)
                return dataset[region]
        if pieces is None:
            return self._through_netcdf(region)
        # Inflating is most of the work, and needs neither HDF5 nor its lock.
        block = np.empty(extent(region), dtype)
        shuffle = numcodecs.Shuffle(dtype.itemsize) if _SHUFFLE in filters else None
        try:
            for deflated, in_chunk, in_block in pieces:
                plain = zlib.decompress(deflated)
                chunk = np.frombuffer(shuffle.decode(plain) if shuffle else plain, dtype)
                block[in_block] = chunk.reshape(chunks)[in_chunk]
        except (zlib.error, ValueError):  # damaged, or an edge chunk left unfiltered: HDF5 knows
            with open_hdf5(self.location) as file:
                return file[self.name][region]
        return block

    def _through_netcdf(self, region: Region) -> np.ndarray:
        """NetCDF's own library brings compressors, such as Zstandard, that h5py lacks."""
        import netCDF4

        with HDF5_LOCK, netCDF4.Dataset(self.location.path) as file:
            file.set_auto_maskandscale(False)
            return file[self.name][region]


def _deflated(dataset: h5py.Dataset, filters: tuple[int, ...], region: Region) -> list[Any] | None:
    """Return the region's chunks as stored, or None if only HDF5 can decode them."""
    if filters not in ((_DEFLATE,), (_SHUFFLE, _DEFLATE)):
        return None
    if dataset.id.get_type() != h5py.h5t.py_create(dataset.dtype):  # such as 12 bits in 16
        return None
    pieces, chunks = [], dataset.chunks
    for index, in_chunk, in_block in overlaps(region, chunks):
        corner = tuple(i * size for i, size in zip(index, chunks, strict=True))
        try:
            skipped_filters, deflated = dataset.id.read_direct_chunk(corner)
        except (RuntimeError, OSError):  # never written
            return None
        if skipped_filters:
            return None
        pieces.append((deflated, in_chunk, in_block))
    return pieces
