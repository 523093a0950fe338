"""Zarr versions 2 and 3, in any kind of store."""

import base64
import errno
import math
import os
import struct
import warnings
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numcodecs
import numpy as np
import zarr

from gmrfdask._errors import InputError
from gmrfdask.engine._workspace import workspace
from gmrfdask.io._location import ICECHUNK_MARKS, ZARR_MARKS, Location
from gmrfdask.io.formats._cf import Container, cf_field
from gmrfdask.io.formats._decoding import is_usual_code
from gmrfdask.io.formats._field import Field, Region, Stored, extent, overlaps, plain_dims
from gmrfdask.io.stores._base import Store
from gmrfdask.io.stores._folder import ChunkFiles, Folder, Inventory
from gmrfdask.io.stores._icechunk import Icechunk
from gmrfdask.io.stores._references import JsonReferences, ParquetReferences
from gmrfdask.io.stores._zip import Zip
from gmrfdask.storage._outputs import WRITE_STATE
from gmrfdask.storage._retries import RequestError

_MOST_CHUNKS_COUNTED = 1_000_000  # a few seconds on a disk
_CODECS = {"blosc": numcodecs.Blosc, "zstd": numcodecs.Zstd, "gzip": numcodecs.GZip}


def zarr_field(location: Location, var: str | None, group: str | None) -> Field:
    store = _store(location)
    root = _open(store)
    state = root.attrs.get(WRITE_STATE)
    if state == "incomplete":
        raise InputError(
            f"{location} is incomplete: its writing has not finished. Wait for that run, or if it "
            "has stopped, repeat it with --resume."
        )
    arrays = _arrays(store, root, var, group)
    version = root.metadata.zarr_format
    describe = cache(lambda name: _describe(store, name, arrays[name]))
    kind = f"Zarr v{version}{store.kind}"
    file = Container(location, kind, list(arrays), describe, lambda name: arrays[name][...])
    found = cf_field(file, var, group)
    array = arrays[found.stored.name]
    if array.shards:
        found.format += f", in shards of {' x '.join(map(str, array.shards))}"
    if state is None:
        _interpret_fill(found, array, location)
    # Dask keeps results by name, so the name must follow the chunks and not only the metadata.
    versions: Any = store.versions(array, complete=False)
    found.stamp = versions, array.shape
    if isinstance(store, Folder) and not location.remote:
        store = replace(store, inventory=Inventory(ChunkFiles.of(location, array), versions[0]))
    found.stored = replace(found.stored, read=_reader(store, array))
    return found


def chunks_read_as_zero(location: Location, name: str) -> tuple[int, int]:
    """Return how many of an array's chunks are not stored and so read as 0, and of how many."""
    if location.web or not isinstance(store := _store(location), Folder):
        return 0, 0
    root = _open(store)
    array = root if isinstance(root, zarr.Array) else root[name]
    files = ChunkFiles.of(location, array)
    if array.fill_value or files.total > _MOST_CHUNKS_COUNTED:
        return 0, files.total
    return files.total - files.survey(complete=True)[0], files.total


def _store(location: Location) -> Store:
    if not location.is_zarr():
        zipped = location.read(0, 2) == b"PK"
        return (Zip if zipped else JsonReferences)(location, location.stamp())
    if any(location.child(mark).exists() for mark in ("zarr.json", ".zgroup", ".zarray")):
        return Folder(location)
    if any(location.child(mark).exists() for mark in ICECHUNK_MARKS):
        return Icechunk.at_head(location)
    if b'"record_size"' in (metadata := location.child(".zmetadata")).read():
        return ParquetReferences(location, metadata.stamp())
    return Folder(location)


def _open(store: Store) -> Any:
    return zarr.open(store=store.for_zarr(), mode="r")


def _arrays(store: Store, root: Any, var: str | None, group: str | None) -> dict[str, Any]:
    if isinstance(root, zarr.Array):
        return {store.location.name.removesuffix(".zip").removesuffix(".zarr"): root}
    members: list[tuple[str, Any]] = []
    unlisted = store.location.web and isinstance(store, Folder)
    unlisted = unlisted and not root.metadata.consolidated_metadata
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # of stray folders
            members = list(root.members(max_depth=None))
    except (FileNotFoundError, RequestError) as error:
        if not unlisted or not getattr(error, "refused", True):
            raise
    if unlisted and not members:
        members = _by_name(store.location, root, var, group)
    return dict(sorted((name, each) for name, each in members if isinstance(each, zarr.Array)))


def _by_name(location: Location, root: Any, var: str | None, group: str | None) -> list[Any]:
    """Return a variable and what it refers to, from a server that lists nothing."""
    path = "/".join(filter(None, [(group or "").strip("/"), var]))
    if var is None or not isinstance(array := root.get(path), zarr.Array):
        raise InputError(
            f"{location} has no consolidated metadata, and the server does not list it. Name one "
            "of its variables with var= (--var)."
        )
    links = " ".join(str(array.attrs.get(link, "")) for link in ("coordinates", "grid_mapping"))
    names = [*_dims(path, array), *links.split(), "time", "lat", "lon", "spatial_ref", "crs"]
    folders = {path[: at + 1] for at, letter in enumerate(path) if letter == "/"} | {""}
    paths = {folder + name.rstrip(":") for folder in folders for name in names} | {path}
    return [(each, root.get(each)) for each in paths]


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
    elif version == 2 or is_usual_code(fill.item(), array.dtype):
        mark = fill.item() % 256**array.dtype.itemsize if decoding.unsigned else fill.item()
        found.decodings = (
            replace(decoding, missing=tuple({mark: 0} | dict.fromkeys(decoding.missing))),
        )


def _dims(name: str, array: Any) -> tuple[str, ...]:
    dims = array.attrs.get("_ARRAY_DIMENSIONS") or getattr(array.metadata, "dimension_names", None)
    if not dims or None in dims:
        return (name.rpartition("/")[2],) if array.ndim == 1 else plain_dims(array.ndim)
    return tuple(dims)


def _describe(store: Store, name: str, array: Any) -> Stored:
    attrs = {key: value for key, value in array.attrs.items() if key != "_ARRAY_DIMENSIONS"}
    if isinstance(fill := attrs.get("_FillValue"), str) and len(fill) == 12 and fill[-1] == "=":
        attrs["_FillValue"] = struct.unpack("<d", base64.b64decode(fill))[0]  # as xarray writes it
    read = _reader(store, array)
    return Stored(name, _dims(name, array), array.shape, array.dtype, array.chunks, attrs, read)


@dataclass(frozen=True)
class _ThroughZarr:
    store: Store
    path: str
    version: Any

    def __call__(self, region: Region) -> np.ndarray:
        return np.asarray(self._array()[region])

    def versions(self) -> object:
        """Return what changes when any chunk does."""
        return self.store.versions(self._array(), complete=True)

    def _array(self) -> Any:
        # Opened anew, so that a worker that cannot see the store fails instead of reading fill.
        store = self.store.for_zarr()
        return zarr.open_array(store, path=self.path, mode="r", zarr_format=self.version)


@dataclass(frozen=True)
class _PlainChunks(_ThroughZarr):
    """Reads plain local chunks in the calling thread, without zarr's event loop and copies."""

    files: ChunkFiles
    chunks: tuple[int, ...]
    dtype: np.dtype
    fill: Any
    codec: str | None
    inventory: Inventory | None = field(repr=False)

    def __call__(self, region: Region) -> np.ndarray:
        block = np.empty(extent(region), self.dtype)
        scratch = workspace("decoded chunk", math.prod(self.chunks), self.dtype)
        scratch, folder = scratch.reshape(self.chunks), self.files.folder.path
        codec = _CODECS[self.codec]() if self.codec else None
        for index, in_chunk, in_block in overlaps(region, self.chunks):
            key, target = self.files.key.format(*index), block[in_block]
            try:
                with open(f"{folder}/{key}", "rb") as file:
                    size = os.fstat(file.fileno()).st_size
                    room = workspace("encoded chunk", max(size, scratch.nbytes), np.uint8).data
                    encoded = room[: file.readinto(room[:size])]
            except FileNotFoundError:
                if not any(os.path.exists(f"{folder}/{mark}") for mark in ZARR_MARKS):
                    raise
                if self.inventory is not None:
                    self.inventory.check()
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


def _reader(store: Store, array: Any) -> _ThroughZarr:
    """Return the quick reader if the array's layout is one that it knows, and else zarr's own."""
    metadata, dtype = array.metadata, array.dtype
    general = _ThroughZarr(store, array.path, metadata.zarr_format)
    if not isinstance(store, Folder) or store.location.remote or dtype.kind not in "iuf":
        return general
    if metadata.zarr_format == 2:
        if metadata.filters or metadata.order != "C":
            return general
        codecs = [codec.codec_id for codec in array.compressors]
    else:
        first, *rest = (codec.to_dict() for codec in metadata.codecs)
        if first["name"] != "bytes" or metadata.storage_transformers:
            return general
        big = first.get("configuration", {}).get("endian") == "big"
        codecs, dtype = [codec["name"] for codec in rest], dtype.newbyteorder(">" if big else "<")
    if len(codecs) > 1 or not set(codecs) <= set(_CODECS):
        return general
    fill = 0 if array.fill_value is None else array.fill_value  # zarr stores no chunk of zeros then
    files, codec = ChunkFiles.of(store.location, array), next(iter(codecs), None)
    return _PlainChunks(
        store, array.path, general.version, files, array.chunks, dtype, fill, codec, store.inventory
    )
