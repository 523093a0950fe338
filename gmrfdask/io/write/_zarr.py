"""Writing Zarr so that no two tasks share a stored object, and no stop leaves a false store."""

import math
import warnings
from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from zarr.buffer import default_buffer_prototype
from zarr.codecs import BloscCodec
from zarr.storage import MemoryStore

from gmrfdask._checks import whole_number
from gmrfdask._errors import InputError
from gmrfdask.engine._plan import chunked
from gmrfdask.engine.stretches._store import store_blocks
from gmrfdask.io.formats._field import Region
from gmrfdask.io.write._chunks import block_shape, fill_value
from gmrfdask.io.write._unfinished import Unfinished
from gmrfdask.storage._outputs import ROOT, WRITE_STATE, metadata_last

_CHUNK_SIDE = 1024  # chunks of a few megabytes suit both disks and object stores
_MOST_SHARD_CELLS = 2**28  # a task holds a whole shard


class Storage(NamedTuple):
    chunks: tuple[int, ...]
    shards: tuple[int, ...] | None

    @property
    def unit(self) -> tuple[int, ...]:
        """The shape of one stored object."""
        return self.shards or self.chunks


def plan_storage(
    dataset: xr.Dataset, chunks: Sequence[int] | None, shards: Sequence[int] | None
) -> dict[Hashable, Storage]:
    """Return the chunks and shards of each numeric variable with two or more axes."""
    grids = {n: v for n, v in dataset.variables.items() if v.ndim >= 2 and v.dtype.kind in "biuf"}
    most = max(variable.ndim for variable in grids.values())
    for option, sizes in ("chunks", chunks), ("shards", shards):
        if sizes is not None and (np.ndim(sizes) != 1 or not 2 <= len(sizes) <= most):
            raise InputError(f"{option} is {sizes!r}; give a size for each of the {most} axes.")
        for size in () if sizes is None else sizes:
            whole_number(f"A size in {option}", size, 1)
        if sizes is not None and math.prod(sizes) > _MOST_SHARD_CELLS:
            raise InputError(
                f"{option} is {sizes!r}; keep to {_MOST_SHARD_CELLS:,} cells or fewer."
            )
    plans = {}
    for name, variable in grids.items():
        shard = None if shards is None else _fitted(shards, variable.ndim)
        if chunks is not None:
            chunk = _fitted(chunks, variable.ndim)
        else:
            chunk = _default_chunks(
                shard or block_shape(lazy_cells(variable)), variable.shape, bool(shard)
            )
        if shard and any(outer % inner for outer, inner in zip(shard, chunk, strict=True)):
            raise InputError(
                f"shards is {shard}; make each size a multiple of the chunks', {chunk}."
            )
        plans[name] = Storage(chunk, shard)
    return plans


def write_zarr(
    skeleton: xr.Dataset,
    arrays: dict[str, da.Array],
    storage: dict[Hashable, Storage],
    output: Unfinished,
) -> None:
    """Write a dataset whose variables named in ``arrays`` take their cells from those."""
    files = _metadata_and_labels(skeleton, storage)
    metadata = {name: files[f"{name}/{ROOT}"] for name in arrays}
    units: dict[str, Any] = {name: storage[name].unit for name in arrays}
    store_blocks(arrays, units, partial(_write_block, metadata, output))
    for names in metadata_last(list(files)):
        output.add(output.store, {name: files[name] for name in names})


def _metadata_and_labels(
    skeleton: xr.Dataset, storage: dict[Hashable, Storage]
) -> dict[str, bytes]:
    skeleton, encoding = skeleton.copy(), {}
    for name, variable in list(skeleton.variables.items()):
        if name in storage:
            encoding[name] = storage[name]._asdict() | {
                "compressors": BloscCodec(cname="zstd", clevel=1, shuffle="shuffle"),
                "fill_value": fill_value(variable.dtype),
            }
        elif variable.dtype.kind == "U":  # Zarr specifies only strings of any length
            skeleton[name] = xr.Variable(
                variable.dims, variable.values.astype(object), variable.attrs
            )
    skeleton.attrs[WRITE_STATE] = "complete"
    files: dict[str, Any] = {}
    options: dict[str, Any] = {"zarr_format": 3, "consolidated": False, "safe_chunks": False}
    skeleton.to_zarr(MemoryStore(files), mode="w-", encoding=encoding, compute=False, **options)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # "not in the v3 spec"
        zarr.consolidate_metadata(MemoryStore(files))
    return {name: contents.to_bytes() for name, contents in files.items()}


def _write_block(
    metadata: dict[str, bytes], output: Unfinished, block: np.ndarray, name: str, region: Region
) -> None:
    """Encode in memory: zarr's own stores would make folders again, and never repeat a request."""
    files = {ROOT: default_buffer_prototype().buffer.from_bytes(metadata[name])}
    array = zarr.open_array(MemoryStore(files), mode="r+", zarr_format=3)
    array[region] = np.ma.filled(block, array.fill_value)
    del files[ROOT]
    chunks = {f"{name}/{key}": encoded.as_numpy_array().data for key, encoded in files.items()}
    output.add(output.store, chunks)


def _fitted(sizes: Sequence[int], ndim: int) -> tuple[int, ...]:
    return ((1,) * ndim + tuple(map(int, sizes)))[-ndim:]


def lazy_cells(variable: xr.Variable) -> da.Array:
    if isinstance(variable.data, da.Array):
        return variable.data
    return chunked(variable.data, _fitted((_CHUNK_SIDE, _CHUNK_SIDE), variable.ndim))


def _default_chunks(block: Sequence[Any], shape: Sequence[int], exact: bool) -> tuple[int, ...]:
    """Return chunks of about a million cells that divide a block, so that none must be moved."""
    narrow = any(b < min(n, _CHUNK_SIDE // 4) for b, n in zip(block[-2:], shape[-2:], strict=True))
    if narrow and not exact:  # analyses want broad frames, however the source was chunked
        block = shape
    chunks: list[int] = []
    for axis in reversed(range(len(block))):
        size = block[axis]
        most = _CHUNK_SIDE if len(chunks) < 2 else max(1, _CHUNK_SIDE**2 // math.prod(chunks))
        divisor = next(d for d in range(min(size, most), 0, -1) if size % d == 0)
        if size >= shape[axis] and not exact:
            divisor = math.ceil(size / math.ceil(size / most))
        elif 4 * divisor < min(size, most):
            divisor = size if exact or size <= 4 * most else most
        chunks.insert(0, divisor)
    return tuple(chunks)
