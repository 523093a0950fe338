"""Grids of bare numbers, whose shape and type the user gives."""

import math
from typing import Any

import numpy as np

from gmrfdask._errors import InputError
from gmrfdask.io._location import Location
from gmrfdask.io.formats._decoding import Decoding
from gmrfdask.io.formats._field import Field, Stored, choose_variable, plain_dims
from gmrfdask.io.formats._flat import FlatArray

_PROBE_BYTES = 2**16


def raw_layout(shape: Any, dtype: Any) -> tuple[tuple[int, ...], str] | None:
    """Check the options that describe a headerless file, and return them in a plain form."""
    if shape is None:
        if dtype is not None:
            raise InputError("raw_dtype needs raw_shape (--raw-shape ROWSxCOLUMNS) beside it.")
        return None
    sizes = np.ravel(shape)
    if sizes.dtype.kind not in "iu" or len(sizes) not in (2, 3) or sizes.min() < 1:
        raise InputError(f"raw_shape is {shape!r}; give (rows, columns), both positive.")
    try:
        kind = np.dtype("<f4" if dtype is None else dtype)
    except TypeError:
        kind = np.dtype(object)
    if kind.kind not in "iuf":
        raise InputError(
            f"raw_dtype is {dtype!r}; give a NumPy type of real numbers, such as float32, or "
            "'>i2' for big-endian integers of two bytes."
        )
    return tuple(sizes.tolist()), kind.str


def binary_field(location: Location, var: str | None, shape: tuple[int, ...], kind: str) -> Field:
    """Describe a file of whole frames, row after row."""
    choose_variable(location, {"value": ""}, var)
    dtype, size = np.dtype(kind), location.stamp()[0]
    needed = math.prod(shape) * dtype.itemsize
    if size % needed or (len(shape) == 3 and size != needed):
        raise InputError(
            f"{location} has {size:,} bytes, which is no whole number of grids of "
            f"{' x '.join(map(str, shape))} {dtype.name} ({needed:,} bytes each). Check raw_shape "
            "and raw_dtype, or fetch it again if it is cut short."
        )
    shape = shape if len(shape) == 3 or size == needed else (size // needed, *shape)
    strides = tuple(dtype.itemsize * math.prod(shape[i + 1 :]) for i in range(len(shape)))
    read = FlatArray(location, 0, strides, dtype)
    stored = Stored("value", plain_dims(len(shape)), shape, dtype, None, {}, read)
    found = Field("headerless binary", stored, (Decoding(),))
    found.lattice_dims = ("y", "x")
    if looks_swapped(location, 0, dtype):
        found.warnings.append(
            f"The numbers in {location} look as if their bytes were in the other order. If so, "
            f"give raw_dtype='{dtype.newbyteorder().str}' (--raw-dtype)."
        )
    return found


def looks_swapped(location: Location, start: int, dtype: np.dtype) -> bool:
    """Say whether floats are of absurd sizes as they are read, and of sane ones if swapped."""
    if dtype.kind != "f":
        return False
    size = location.stamp()[0]
    middle = start + (size - start) // 2 // dtype.itemsize * dtype.itemsize  # edges may be blank
    content = location.read(middle, min(size, middle + _PROBE_BYTES))
    cells = np.frombuffer(content, dtype, len(content) // dtype.itemsize)

    def absurd(numbers: np.ndarray) -> int:
        with np.errstate(invalid="ignore"):
            sizes = np.abs(np.unique(numbers[np.isfinite(numbers) & (numbers != 0)]))
            return int(((sizes < 1e-20) | (sizes > 1e20)).sum())

    return absurd(cells) > 1 + 10 * absurd(cells.byteswap())  # the one may be a missing code
