"""The scientific data sets of HDF4 files, such as those of MODIS and TRMM."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from pyhdf.error import HDF4Error
from pyhdf.SD import SD, SDC

from gmrfdask.io._location import Location
from gmrfdask.io.formats._cf import Container, cf_field, plain_attributes
from gmrfdask.io.formats._eos import add_eos_metadata
from gmrfdask.io.formats._field import Field, Region, Stored, extent, plain_dims, whole

_LOCK = threading.RLock()  # HDF4 is not thread safe
_TYPES = {
    SDC.UCHAR8: "u1",
    SDC.INT8: "i1",
    SDC.UINT8: "u1",
    SDC.INT16: "i2",
    SDC.UINT16: "u2",
    SDC.INT32: "i4",
    SDC.UINT32: "u4",
    SDC.FLOAT32: "f4",
    SDC.FLOAT64: "f8",
}
_CALIBRATION = ("calibrated_nt", "scale_factor_err", "add_offset_err")


def hdf4_field(location: Location, var: str | None, group: str | None) -> Field:
    """Describe a local file: the library opens nothing else."""
    with _open(location) as file:
        names = list(file.datasets())
        describe = cache(lambda name: _describe(file, name, location))
        container = Container(
            location, "HDF4", names, describe, lambda n: describe(n).read(whole(describe(n).shape))
        )
        found = cf_field(container, var, group)
        texts = file.attributes()
    # HDF4 defines value = scale * (stored - offset), where CF adds the offset last.
    decoding = found.decodings[0]
    found.tags["add_offset"] = decoding.offset
    found.decodings = (replace(decoding, offset=-decoding.scale * decoding.offset + 0.0),)

    def joined(stem: str) -> str:  # a long text is split over attributes ending in .0, .1...
        return "".join(str(texts[n]) for n in sorted(texts) if n.lower().startswith(f"{stem}."))

    return add_eos_metadata(found, joined("structmetadata"), joined("coremetadata"))


@contextmanager
def _open(location: Location) -> Iterator[SD]:
    location.stamp()  # the library does not say that a file is absent
    with _LOCK:
        file = SD(location.path)
        try:
            yield file
        finally:
            file.end()


@contextmanager
def _selected(file: SD, name: str) -> Iterator[Any]:
    dataset = file.select(name)
    try:
        yield dataset
    finally:
        dataset.endaccess()


def _describe(file: SD, name: str, location: Location) -> Stored:
    with _selected(file, name) as dataset:
        _, rank, sizes, kind, _ = dataset.info()
        shape = tuple(np.ravel(sizes).tolist())
        dims = tuple(dataset.dim(axis).info()[0].partition(":")[0] for axis in range(rank))
        attrs = {
            key: np.array(value, _TYPES[code]) if code in _TYPES else str(value).rstrip("\0")
            for key, (value, _, code, _) in dataset.attributes(full=1).items()
            if key not in _CALIBRATION
        }
        try:
            compressed = dataset.getcompress()[0] != SDC.COMP_NONE
        except HDF4Error:  # as it says of some data sets that are not
            compressed = False
    if all(dim.startswith("fakeDim") for dim in dims) and rank > 1:
        dims = plain_dims(rank)
    dtype = np.dtype(_TYPES.get(kind, "S1"))
    read = _DataSet(location, name)
    return Stored(
        name, dims, shape, dtype, shape if compressed else None, plain_attributes(attrs), read
    )


@dataclass(frozen=True)
class _DataSet:
    location: Location
    name: str

    def __call__(self, region: Region) -> np.ndarray:
        with _open(self.location) as file, _selected(file, self.name) as dataset:
            starts, counts = [int(span.start) for span in region], list(map(int, extent(region)))
            return dataset.get(starts, counts)
