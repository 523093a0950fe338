"""Files whose arrays lie uncompressed at known offsets: NumPy's .npy and NetCDF-3.

NetCDF-3's header is parsed here because the C library reads a file that is cut short as zeros,
cannot read a file behind a URL, and serves one thread at a time.
"""

import math
from dataclasses import dataclass, replace
from typing import IO, Any

import numpy as np

from gmrfdask._errors import InputError
from gmrfdask.io._location import Location, require_length
from gmrfdask.io.formats._cf import Container, cf_field, plain_attributes, with_netcdf_fill
from gmrfdask.io.formats._decoding import Decoding
from gmrfdask.io.formats._field import (
    Field,
    Region,
    Stored,
    choose_variable,
    extent,
    plain_dims,
    whole,
)

_NETCDF_TYPES = "i1 S1 >i2 >i4 >f4 >f8 u1 >u2 >u4 >i8 >u8".split()  # noqa: SIM905
# Wanted cells are read together with what lies between them, if that is at most three times as
# much or a few pages, which cost less than a seek; and if the buffer for it stays small.
_MOST_WASTE, _SEEK_BYTES, _READ_BYTES = 4, 2**14, 2**23


@dataclass(frozen=True)
class FlatArray:
    location: Location
    start: int
    strides: tuple[int, ...]  # in bytes
    dtype: np.dtype

    def __call__(self, region: Region) -> np.ndarray:
        order = np.argsort([-stride for stride in self.strides], kind="stable")
        block = np.empty([extent(region)[axis] for axis in order], self.dtype)
        start = self.start + sum(s.start * n for s, n in zip(region, self.strides, strict=True))
        if block.size:
            with self.location.open() as file:
                self._fill(file, block, start, [self.strides[axis] for axis in order])
        return block.transpose(np.argsort(order))

    def _fill(self, file: IO[bytes], out: np.ndarray, start: int, strides: list[int]) -> None:
        """Read in one go what lies close together; halve anything else along its slowest axis."""
        span = out.itemsize + sum((n - 1) * s for n, s in zip(out.shape, strides, strict=True))
        if span > out.nbytes and span > min(_READ_BYTES, _MOST_WASTE * out.nbytes + _SEEK_BYTES):
            axis = next(axis for axis, size in enumerate(out.shape) if size > 1)
            half, before = out.shape[axis] // 2, (slice(None),) * axis
            self._fill(file, out[(*before, slice(half))], start, strides)
            self._fill(
                file, out[(*before, slice(half, None))], start + half * strides[axis], strides
            )
            return
        in_place = span == out.nbytes and out.flags.c_contiguous
        buffer = out.reshape(-1).view(np.uint8) if in_place else np.empty(span, np.uint8)
        file.seek(start)
        if file.readinto(buffer.data) != span:  # type: ignore[attr-defined]
            raise EOFError("it ends before its data do")
        if not in_place:
            out[...] = np.ndarray(out.shape, out.dtype, buffer, strides=strides)


def npy_field(location: Location, var: str | None) -> Field:
    with location.open() as file:
        formats = np.lib.format
        old = formats.read_magic(file) == (1, 0)
        read_header = formats.read_array_header_1_0 if old else formats.read_array_header_2_0
        shape, fortran, dtype = read_header(file)
        start = file.tell()
    if dtype.kind not in "biuf" or len(shape) < 2:
        raise InputError(
            f"{location} holds {dtype} of shape {shape}; a lattice needs real numbers on two axes."
        )
    choose_variable(location, {"value": ""}, var)
    require_length(location, start + math.prod(shape) * dtype.itemsize)
    strides = _strides(shape[::-1], dtype)[::-1] if fortran else _strides(shape, dtype)
    read = FlatArray(location, start, strides, dtype)
    stored = Stored("value", plain_dims(len(shape)), shape, dtype, None, {}, read)
    return Field("NumPy", stored, (Decoding(),))


def netcdf3_field(location: Location, var: str | None, group: str | None) -> Field:
    with location.open() as file:
        arrays, length = _Header(file, location).arrays()
    require_length(location, length)

    def load(name: str) -> np.ndarray:
        return arrays[name].read(whole(arrays[name].shape))

    container = Container(location, "NetCDF-3", list(arrays), arrays.__getitem__, load)
    return with_netcdf_fill(cf_field(container, var, group))


class _Header:
    """A cursor over the header of the classic, 64-bit offset and 64-bit data formats."""

    def __init__(self, file: IO[bytes], location: Location) -> None:
        self._file, self._location, self._length = file, location, location.stamp()[0]
        version = self._take(4)[3]
        self._count_bytes = 8 if version == 5 else 4
        self._offset_bytes = 4 if version == 1 else 8

    def arrays(self) -> tuple[dict[str, Stored], int]:
        """Return the variables, and the length of a file that holds all their data."""
        records = self._count()
        dims = [(self._name(), self._count()) for _ in self._list()]
        self._attributes()
        entries = []
        for _ in self._list():
            name = self._name()
            own = [dims[self._count()] for _ in range(self._count())]
            attrs, dtype = self._attributes(), self._type()
            self._count()  # its size, which overflows for large variables
            entries.append(
                (name, own, attrs, dtype, int.from_bytes(self._take(self._offset_bytes)))
            )
        # Variables on the unlimited dimension, of length 0 here, take turns record by record.
        slabs = [
            math.prod(size for _, size in own[1:]) * dtype.itemsize
            for _, own, _, dtype, _ in entries
            if own and own[0][1] == 0
        ]
        record = slabs[0] if len(slabs) == 1 else sum(slab + -slab % 4 for slab in slabs)
        arrays, length = {}, 0
        for name, own, attrs, dtype, start in entries:
            shape = tuple(size or records for _, size in own)
            read = FlatArray(self._location, start, _strides(shape, dtype), dtype)
            if own and own[0][1] == 0:
                read = replace(read, strides=(record, *read.strides[1:]))
            if all(shape):
                last = sum((n - 1) * s for n, s in zip(shape, read.strides, strict=True))
                length = max(length, start + last + dtype.itemsize)
            arrays[name] = Stored(name, tuple(d for d, _ in own), shape, dtype, None, attrs, read)
        return arrays, length

    def _take(self, count: int) -> bytes:
        padded = count + -count % 4
        if self._file.tell() + padded > self._length:
            raise EOFError("it ends inside its header")
        return self._file.read(padded)[:count]

    def _count(self) -> int:
        return int.from_bytes(self._take(self._count_bytes))

    def _list(self) -> range:
        self._take(4)
        return range(self._count())

    def _name(self) -> str:
        return self._take(self._count()).decode(errors="replace")

    def _type(self) -> np.dtype:
        return np.dtype(_NETCDF_TYPES[int.from_bytes(self._take(4)) - 1])

    def _attributes(self) -> dict[str, Any]:
        attrs = {}
        for _ in self._list():
            name, dtype = self._name(), self._type()
            raw = self._take(self._count() * dtype.itemsize)
            native = dtype.str[1:]
            attrs[name] = raw if dtype.kind == "S" else np.frombuffer(raw, dtype).astype(native)
        return plain_attributes(attrs)


def _strides(shape: tuple[int, ...], dtype: np.dtype) -> tuple[int, ...]:
    return tuple(dtype.itemsize * math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
