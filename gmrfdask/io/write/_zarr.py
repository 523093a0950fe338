"""Writing Zarr so that no two tasks share a stored object, and no stop leaves a false store."""

import math
import shutil
import warnings
from collections.abc import Hashable, Sequence
from functools import partial
from itertools import count
from pathlib import Path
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
from gmrfdask.engine._cluster import require_on_workers
from gmrfdask.engine._plan import block_cells, chunked, merged_chunks
from gmrfdask.engine._tasks import visit_chunks
from gmrfdask.io.formats._zarr import WRITE_STATE

_CHUNK_SIDE = 1024  # chunks of a few megabytes suit both disks and object stores
_MOST_SHARD_CELLS = 2**28  # a task holds a whole shard
_BLOCKS_AT_ONCE = 2048  # bounds the graph


class Storage(NamedTuple):
    chunks: tuple[int, ...]
    shards: tuple[int, ...] | None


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
                shard or _blocks(variable).chunksize, variable.shape, bool(shard)
            )
        if shard and any(outer % inner for outer, inner in zip(shard, chunk, strict=True)):
            raise InputError(
                f"shards is {shard}; make each size a multiple of the chunks', {chunk}."
            )
        plans[name] = Storage(chunk, shard)
    return plans


def write_zarr(dataset: xr.Dataset, store: Path, storage: dict[Hashable, Storage]) -> None:
    skeleton, encoding = dataset.copy(), {}
    for name, variable in dataset.variables.items():
        if name in storage:
            skeleton.variables[name].data = da.empty(
                variable.shape, dtype=variable.dtype, chunks=-1
            )
            encoding[name] = storage[name]._asdict() | {
                "compressors": BloscCodec(cname="zstd", clevel=1, shuffle="shuffle"),
                "fill_value": _fill_value(variable.dtype),
            }
        elif variable.dtype.kind == "U":  # Zarr specifies only strings of any length
            skeleton[name] = xr.Variable(
                variable.dims, variable.values.astype(object), variable.attrs
            )
        else:
            skeleton.variables[name].load()
    skeleton.attrs[WRITE_STATE] = "incomplete"
    options: dict[str, Any] = {"zarr_format": 3, "consolidated": False, "safe_chunks": False}
    skeleton.to_zarr(store, mode="w-", encoding=encoding, compute=False, **options)

    arrays = {}
    for number, (name, plan) in enumerate(storage.items()):
        scratch = store.with_name(f"{store.name}.rechunked-{number}")
        unit = plan.shards or plan.chunks
        arrays[str(name)] = _aligned(
            _rechunked_on_disk(_blocks(dataset.variables[name]), unit, scratch), unit
        )
    _store(arrays, store)
    zarr.open_group(store, mode="r+").attrs[WRITE_STATE] = "complete"
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # "not in the v3 spec"
        zarr.consolidate_metadata(store)


def _store(arrays: dict[str, da.Array], store: Path) -> None:
    """Compute arrays into those of the same names in a store."""
    require_on_workers([store])
    visit_chunks(arrays, partial(_write_block, store), None, "Writing", _BLOCKS_AT_ONCE)


def _rechunked_on_disk(array: da.Array, unit: tuple[int, ...], scratch: Path) -> da.Array:
    """Bring the blocks near the shape of ``unit``, through stores on disk if they are far from it.

    Turning chunks long in time into whole frames in one step would hold the archive in memory.
    """
    wanted = np.minimum(unit, array.shape)
    for hop in count():
        block = np.array(array.chunksize)
        most = max(8 * block_cells(), 2 * math.prod(block), 2 * math.prod(wanted))
        if math.prod(np.maximum(block, wanted)) <= most:
            break
        grown = block.copy()
        while (grown < wanted).any() and 2 * math.prod(grown) <= most:
            axis = np.argmin(grown / wanted)
            grown[axis] = min(2 * grown[axis], wanted[axis])
        while (grown > wanted).any() and math.prod(grown) > block_cells():
            axis = np.argmax(grown / wanted)
            grown[axis] = max(-(-grown[axis] // 2), wanted[axis])
        chunks, name = tuple(grown.tolist()), str(hop)
        zarr.create_array(scratch / name, shape=array.shape, dtype=array.dtype, chunks=chunks)
        _store({name: _aligned(array, chunks)}, scratch)
        shutil.rmtree(scratch / str(hop - 1), ignore_errors=True)
        array = da.from_zarr(str(scratch / name))
    return array


def _fitted(sizes: Sequence[int], ndim: int) -> tuple[int, ...]:
    return ((1,) * ndim + tuple(map(int, sizes)))[-ndim:]


def _blocks(variable: xr.Variable) -> da.Array:
    """Return a variable as a Dask array whose chunks are not needlessly small."""
    data = variable.data
    if not isinstance(data, da.Array):
        seed = _fitted((_CHUNK_SIDE, _CHUNK_SIDE), data.ndim)
        data = chunked(data, seed)
    if data.ndim > 3:
        return data
    merged = merged_chunks(((1,), *data.chunks)[-3:])
    return data.rechunk(merged[-data.ndim :], method="tasks")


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


def _aligned(blocks: da.Array, unit: tuple[int, ...]) -> da.Array:
    """Return the array in blocks made of whole shards: tasks that share one would lose data."""
    sizes = []
    for own, step, length in zip(blocks.chunks, unit, blocks.shape, strict=True):
        cuts = np.rint(np.cumsum(own[:-1]) / step).astype(int) * step
        sizes.append(tuple(np.diff(np.unique([0, *cuts[cuts < length], length])).tolist()))
    return blocks.rechunk(tuple(sizes), method="tasks")


def _fill_value(dtype: np.dtype) -> Any:
    """Return what unwritten cells read as: never 0, which would pass for dry."""
    if dtype.kind == "f":
        return np.nan
    limits = np.iinfo(np.int8 if dtype.kind == "b" else dtype)  # xarray stores flags as int8
    return limits.min or limits.max


def _write_block(store: Path, block: np.ndarray, name: str, region: tuple[slice, ...]) -> None:
    """Store whole chunks. Zarr's own store would bring back the folder of a stopped write."""
    folder = store / name
    if not (metadata := folder / "zarr.json").exists():
        raise InputError(f"A worker cannot see {store}. Write to a shared folder.")
    files = {"zarr.json": default_buffer_prototype().buffer.from_bytes(metadata.read_bytes())}
    array = zarr.open_array(MemoryStore(files), mode="r+", zarr_format=3)
    array[region] = np.ma.filled(block, array.fill_value)
    del files["zarr.json"]
    for key, encoded in files.items():
        for parent in reversed(Path(key).parents[:-1]):
            (folder / parent).mkdir(exist_ok=True)
        (folder / key).write_bytes(encoded.as_numpy_array().data)
