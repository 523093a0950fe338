"""Zarr stores, versions 2 and 3, on disk or behind a URL."""

import base64
import errno
import math
import os
import struct
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numcodecs
import numpy as np
import zarr

from gmrfdask._errors import InputError
from gmrfdask.engine._workspace import workspace
from gmrfdask.io._location import ZARR_MARKS, Location
from gmrfdask.io.formats._cf import Container, cf_field
from gmrfdask.io.formats._decoding import is_customary_mark
from gmrfdask.io.formats._field import Field, Region, Stored, extent, overlaps, plain_dims

WRITE_STATE = "gmrfdask_write"  # a root attribute: "incomplete" until the last chunk is stored
_MOST_CHUNKS_LISTED = 1_000_000
_CODECS = {"blosc": numcodecs.Blosc, "zstd": numcodecs.Zstd, "gzip": numcodecs.GZip}


def zarr_field(location: Location, var: str | None, group: str | None) -> Field:
    root = zarr.open(store=_store(location), mode="r")
    state = root.attrs.get(WRITE_STATE)
    if state == "incomplete":
        raise InputError(f"{location} is incomplete: its writing never finished. Write it again.")
    arrays: dict[str, Any]
    if isinstance(root, zarr.Array):
        arrays = {location.name.removesuffix(".zarr"): root}
    else:
        members = root.members(max_depth=None)
        arrays = dict(sorted((n, m) for n, m in members if isinstance(m, zarr.Array)))
    version = root.metadata.zarr_format
    describe = cache(lambda name: _describe(location, name, arrays[name]))
    file = Container(location, f"Zarr v{version}", list(arrays), describe, lambda n: arrays[n][...])
    found = cf_field(file, var, group)
    array = arrays[found.stored.name]
    if array.shards:
        found.format += f", in shards of {' x '.join(map(str, array.shards))}"
    if state is None:
        _interpret_fill(found, array, location)
    marks = [location.child(array.path).child(mark) for mark in (".zarray", "zarr.json")]
    found.stamp = location.stamp() if location.suffix == ".zip" else marks[version - 2].stamp()
    return found


def chunks_read_as_zero(location: Location, name: str) -> tuple[int, int]:
    """Return how many of an array's chunks are not stored and so read as 0, and of how many."""
    root = zarr.open(store=_store(location), mode="r")
    array: Any = root if isinstance(root, zarr.Array) else root[name]
    zero = array.fill_value == 0 or (array.fill_value is None and array.dtype.kind != "f")
    sizes = zip(array.shape, array.shards or array.chunks, strict=True)
    total = math.prod(math.ceil(length / size) for length, size in sizes)
    if not zero or total > _MOST_CHUNKS_LISTED or location.suffix == ".zip":
        return 0, total
    # zarr's own count takes a time quadratic in the number of chunks.
    system, folder = location.child(array.path).filesystem()
    return max(0, total - sum(key[-1].isdigit() for key in system.find(folder))), total


def _interpret_fill(found: Field, array: Any, location: Location) -> None:
    """Decide whether ``fill_value``, which unwritten chunks read as, marks missing cells."""
    fill, version = array.fill_value, array.metadata.zarr_format
    if fill is None or array.dtype.kind == "b" or np.isnan(fill):
        return
    decoding = found.decodings[0]
    if fill == 0:
        if version == 2 and "_ARRAY_DIMENSIONS" in array.attrs and 0 not in decoding.missing:
            found.warning_about_zero = (
                f"{location} has fill_value=0, which xarray would read as missing. Its zeros were "
                "kept as zeros; give nodata=0 (--nodata 0) if they do mark missing cells."
            )
    elif version == 2 or is_customary_mark(fill, array.dtype):
        mark = fill.item() % 256**array.dtype.itemsize if decoding.unsigned else fill.item()
        found.decodings = (
            replace(decoding, missing=tuple({mark: 0} | dict.fromkeys(decoding.missing))),
        )


def _store(location: Location) -> Any:
    if location.remote:
        options = dict(location.options or {})
        return zarr.storage.FsspecStore.from_url(location.path, options, read_only=True)
    if location.suffix == ".zip":
        return zarr.storage.ZipStore(location.path, mode="r")
    return zarr.storage.LocalStore(location.path, read_only=True)


def _describe(location: Location, name: str, array: Any) -> Stored:
    attrs = dict(array.attrs)
    dims = attrs.pop("_ARRAY_DIMENSIONS", None) or getattr(array.metadata, "dimension_names", None)
    if not dims or None in dims:
        dims = (name.rpartition("/")[2],) if array.ndim == 1 else plain_dims(array.ndim)
    if isinstance(fill := attrs.get("_FillValue"), str) and len(fill) == 12 and fill[-1] == "=":
        attrs["_FillValue"] = struct.unpack("<d", base64.b64decode(fill))[0]  # as xarray writes it
    read = _chunk_files(location, array) or _ThroughZarr(location, array.path)
    return Stored(name, tuple(dims), array.shape, array.dtype, array.chunks, attrs, read)


@dataclass(frozen=True)
class _ThroughZarr:
    location: Location
    path: str

    def __call__(self, region: Region) -> np.ndarray:
        # Opened anew, so that a worker that cannot see the store fails instead of reading fill.
        with _store(self.location) as store:
            return np.asarray(zarr.open_array(store, path=self.path, mode="r")[region])


@dataclass(frozen=True)
class _ChunkFiles:
    """Reads plain local chunks in the calling thread, without zarr's event loop and copies."""

    folder: str
    key: str  # a format that takes the chunk's index
    chunks: tuple[int, ...]
    dtype: np.dtype
    fill: Any
    codec: str | None

    def __call__(self, region: Region) -> np.ndarray:
        block = np.empty(extent(region), self.dtype)
        scratch = workspace("decoded chunk", math.prod(self.chunks), self.dtype).reshape(
            self.chunks
        )
        codec = _CODECS[self.codec]() if self.codec else None
        for index, in_chunk, in_block in overlaps(region, self.chunks):
            key, target = self.key.format(*index), block[in_block]
            try:
                with open(f"{self.folder}/{key}", "rb") as file:
                    size = os.fstat(file.fileno()).st_size
                    room = workspace("encoded chunk", max(size, scratch.nbytes), np.uint8).data
                    encoded = room[: file.readinto(room[:size])]
            except FileNotFoundError:
                if not any(os.path.exists(f"{self.folder}/{mark}") for mark in ZARR_MARKS):
                    raise
                target[...] = self.fill
                continue
            in_place = target.shape == self.chunks and target.flags.c_contiguous
            try:
                self._decode(codec, encoded, target if in_place else scratch)
            except Exception as error:
                raise OSError(errno.EIO, f"chunk {key} is damaged: {error}") from None
            if not in_place:
                target[...] = scratch[in_chunk]
        return block

    def _decode(self, codec: Any, encoded: memoryview, out: np.ndarray) -> None:
        if self.codec == "blosc":
            # Blosc trusts its header, and would read past the end of a chunk that is cut short.
            if struct.unpack_from("<4xI4xI", encoded) != (out.nbytes, len(encoded)):
                raise ValueError("its length differs from that in its header")
            codec.decode(encoded, out)
        elif self.codec == "zstd" and _zstd_length(encoded) == out.nbytes:
            codec.decode(encoded, out)
        else:
            plain = codec.decode(encoded) if codec else encoded
            out[...] = np.frombuffer(plain, self.dtype).reshape(out.shape)


def _zstd_length(frame: memoryview) -> int:
    """Return the length that a frame declares. Numcodecs leaves a longer buffer part filled."""
    flags = frame[4]
    single_segment, width = flags >> 5 & 1, 1 << (flags >> 6)
    if width == 1 and not single_segment:
        return -1
    start = 6 - single_segment + (0, 1, 2, 4)[flags & 3]
    return int.from_bytes(frame[start : start + width], "little") + 256 * (width == 2)


def _chunk_files(location: Location, array: Any) -> _ChunkFiles | None:
    """Return the quick reader if the array's layout is one that it knows."""
    if location.remote or location.suffix == ".zip" or array.dtype.kind not in "iuf":
        return None
    metadata, dtype = array.metadata, array.dtype
    if metadata.zarr_format == 2:
        if metadata.filters or metadata.order != "C":
            return None
        codecs = [codec.codec_id for codec in array.compressors]
    else:
        first, *rest = (codec.to_dict() for codec in metadata.codecs)
        if first["name"] != "bytes":
            return None
        big = first.get("configuration", {}).get("endian") == "big"
        codecs, dtype = [codec["name"] for codec in rest], dtype.newbyteorder(">" if big else "<")
    if len(codecs) > 1 or not set(codecs) <= set(_CODECS):
        return None
    key = metadata.encode_chunk_key((7,) * array.ndim).replace("7", "{}")
    fill = array.fill_value
    if fill is None:  # version 2 leaves absent chunks undefined
        fill = np.nan if dtype.kind == "f" else 0
    folder = location.child(array.path).path
    return _ChunkFiles(folder, key, array.chunks, dtype, fill, codecs[0] if codecs else None)
