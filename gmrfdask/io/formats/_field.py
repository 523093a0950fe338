"""What every file format tells about a field without reading its values."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from gmrfdask._errors import InputError
from gmrfdask.io.formats._decoding import Decoding

Region = tuple[slice, ...]  # one slice an axis, each with a start and a stop


class NoSuchVariable(InputError):
    """A file is sound, but lacks the variable that was asked for."""


@dataclass(frozen=True)
class Stored:
    """An array in a file.

    ``read`` is picklable and thread safe, holds no file open, and returns a new array.
    ``chunks`` is the shape that can only be decoded whole; None if any region is cheap.
    """

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...] | None
    attrs: dict[str, Any]
    read: Callable[[Region], np.ndarray]


@dataclass
class Field:
    """One file's share of a lattice. ``notes`` say what was assumed; ``warnings`` are issued."""

    format: str
    stored: Stored
    decodings: tuple[Decoding, ...]  # one, or one for each index of the first axis
    coords: dict[str, xr.Variable] = field(default_factory=dict)
    maps: tuple[Stored, ...] = ()  # coordinates with two axes, read only when needed
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    warning_about_zero: str | None = None  # settled if the user declares 0 missing
    stamp: object = None  # changes with the contents, where the file's own stamp does not
    lattice_dims: tuple[str, ...] | None = None  # (y, x), where the format settles them
    levels: tuple[str, ...] = ()  # axes whose entries are unlike, so that one must be chosen
    conventions: list[str] = field(default_factory=list)  # the producer's, that were applied
    tags: dict[str, Any] = field(default_factory=dict)  # metadata that may tell the producer


def plain_dims(count: int) -> tuple[str, ...]:
    """Name the axes of an array that came with no names."""
    return (*(f"dim_{i}" for i in range(count - 3)), "sample", "y", "x")[-count:] if count else ()


def choose_variable(where: object, choices: dict[str, str], var: str | None) -> str:
    """Return the one choice that ``var`` means. ``choices`` maps each name to a description."""
    listed = ", ".join(f"{name!r} {about}".strip() for name, about in list(choices.items())[:30])
    listed += f" and {len(choices) - 30} more" if len(choices) > 30 else ""
    if not choices:
        raise InputError(f"{where} holds no numeric array with two or more axes, so no lattice.")
    matches = list(choices)
    if var is not None:
        wanted = str(var).strip("/")
        matches = [name for name in choices if name in (wanted, var)]
        matches = matches or [name for name in choices if name.endswith(f"/{wanted}")]
    if not matches:
        raise NoSuchVariable(f"{where} has no lattice {var!r}. Choose with var= (--var): {listed}.")
    if len(matches) > 1:
        raise InputError(f"{where} holds several variables. Choose with var= (--var): {listed}.")
    return matches[0]


def overlaps(region: Region, chunks: Sequence[int]) -> Iterator[tuple[Any, Region, Region]]:
    """Yield each chunk that meets a region: its index, and the overlap in chunk and in region."""
    axes = []
    for span, size in zip(region, chunks, strict=True):
        pieces = []
        for index in range(span.start // size, (span.stop - 1) // size + 1):
            start, stop = max(span.start, index * size), min(span.stop, (index + 1) * size)
            in_chunk = slice(start - index * size, stop - index * size)
            pieces.append((index, in_chunk, slice(start - span.start, stop - span.start)))
        axes.append(pieces)
    for pieces in product(*axes):  # type: ignore[assignment]
        yield tuple(zip(*pieces, strict=True))


def extent(region: Region) -> tuple[int, ...]:
    return tuple(span.stop - span.start for span in region)


def whole(shape: Sequence[int]) -> Region:
    return tuple(slice(0, size) for size in shape)
