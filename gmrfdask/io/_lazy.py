"""An archive as a Dask array in which one task reads one block."""

import hashlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise, product
from typing import NamedTuple

import dask.array as da
import numpy as np

from gmrfdask.engine._plan import Chunks, block_cells, edges, merged_chunks
from gmrfdask.io._archive import Member, Samples
from gmrfdask.io._location import Location, reading
from gmrfdask.io.formats._decoding import Decoding
from gmrfdask.io.formats._field import Region
from gmrfdask.io.packed._contents import outermost

_FILES_PER_BLOCK = 256  # at about a millisecond to open each, as long as a full block takes


@dataclass(frozen=True)
class _File:
    """All that a task needs to read frames from one file."""

    location: Location
    read: Callable[[Region], np.ndarray]
    decodings: tuple[Decoding, ...]
    fixed: Region  # one entry of each stored axis, to be replaced along `axes`
    axes: tuple[int, ...]  # the stored axes that are (sample,) y and x

    def frames(self, samples: slice, rows: slice, columns: slice, dtype: np.dtype) -> np.ndarray:
        region = list(self.fixed)
        for axis, span in zip(self.axes[::-1], (columns, rows, samples), strict=False):
            region[axis] = span
        with reading(self.location):
            stored = self.read(tuple(region))
        spare = [axis for axis in range(stored.ndim) if axis not in self.axes]
        stored = stored.transpose(*spare, *self.axes)
        stored = stored.reshape(-1, *stored.shape[-2:])
        if len(self.decodings) == 1:
            return np.ascontiguousarray(self.decodings[0].apply(stored, dtype))
        bands = zip(self.decodings[samples], stored, strict=True)
        return np.stack([decoding.apply(band, dtype) for decoding, band in bands])


class _Run(NamedTuple):
    """Consecutive samples of one file."""

    file: _File
    start: int
    stop: int


def lazy_array(
    members: Sequence[Member], samples: Samples, rows: slice, columns: slice
) -> da.Array:
    """Return the chosen samples, rows and columns, decoded."""
    files = {number: _file(members[number]) for number in np.unique(samples.member).tolist()}
    used = [members[number].field for number in files]
    dtype = np.result_type(*{d.dtype(f.stored.dtype) for f in used for d in f.decodings})
    recipe = [list(files.values()), [f.stamp for f in used], rows, columns]
    chunks = _block_sizes(members, samples, rows, columns)
    digest = hashlib.sha256(repr([*recipe, chunks]).encode())
    digest.update(np.array([samples.member, samples.index], "<i8").tobytes())
    name = f"open-lattice-{digest.hexdigest()[:32]}"

    depth, tall, wide = (
        [slice(a + first, b + first) for a, b in pairwise(edges(sizes).tolist())]
        for sizes, first in zip(chunks, (0, rows.start, columns.start), strict=True)
    )
    graph = {}
    for k, span in enumerate(depth):
        runs = _runs(files, samples.member[span], samples.index[span])
        for (i, down), (j, across) in product(enumerate(tall), enumerate(wide)):
            graph[name, k, i, j] = (partial(_read_block, runs, down, across, dtype),)
    array = da.Array(graph, name, chunks, meta=np.empty((0, 0, 0), dtype))
    return _split_large_chunks(array)


def _file(member: Member) -> _File:
    stored, axes = member.field.stored, member.axes
    fixed = tuple(slice(at, at + 1) for at in (member.fixed.get(dim, 0) for dim in stored.dims))
    own = tuple(stored.dims.index(dim) for dim in (axes.sample, axes.y, axes.x) if dim is not None)
    return _File(outermost(member.location), stored.read, member.field.decodings, fixed, own)


def _runs(files: dict[int, _File], member: np.ndarray, index: np.ndarray) -> list[_Run]:
    breaks = np.flatnonzero((np.diff(member) != 0) | (np.diff(index) != 1)) + 1
    return [
        _Run(files[member[start]], int(index[start]), int(index[stop - 1]) + 1)
        for start, stop in pairwise([0, *breaks, len(index)])
    ]


def _read_block(runs: list[_Run], rows: slice, columns: slice, dtype: np.dtype) -> np.ndarray:
    parts = [run.file.frames(slice(run.start, run.stop), rows, columns, dtype) for run in runs]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def storage_unit(member: Member) -> tuple[int, int, int]:
    """Return the (sample, y, x) shape in which a file is best read."""
    stored, axes = member.field.stored, member.axes
    if stored.chunks is not None:
        sizes = dict(zip(stored.dims, stored.chunks, strict=True))
        return sizes.get(axes.sample or "", 1), sizes[axes.y], sizes[axes.x]
    # Contiguous storage can be cut anywhere, but should be read in long stretches.
    side = max(1, math.isqrt(block_cells()) // 2)
    if stored.dims[-1] == axes.sample and member.samples > 1:
        # 64 samples fill a block, with a sixteenth of the cells in each frame.
        return 64, max(1, side // 4), max(1, side // 4)
    return 1, side, side


def _block_sizes(
    members: Sequence[Member], samples: Samples, rows: slice, columns: slice
) -> Chunks:
    units = np.array([storage_unit(member) for member in members])
    chunk = samples.index // units[samples.member, 0]
    breaks = np.flatnonzero((np.diff(samples.member) != 0) | (np.diff(chunk) != 0)) + 1
    sizes = [np.diff([0, *breaks, len(chunk)])]
    for span, size in zip((rows, columns), units[samples.member[0], 1:], strict=True):
        inner = range(span.start // size * size + size, span.stop, size)
        sizes.append(np.diff([span.start, *inner, span.stop]))
    depth, tall, wide = merged_chunks(tuple(tuple(each.tolist()) for each in sizes))
    # Opening a file costs as much as reading many cells, so small files fill a block sooner.
    opened = np.flatnonzero(np.diff(samples.member)) + 1
    ends = edges(depth)
    extra = [
        opened[(opened > start) & (opened < stop)][_FILES_PER_BLOCK - 1 :: _FILES_PER_BLOCK]
        for start, stop in pairwise(ends)
        if stop - start > _FILES_PER_BLOCK
    ]
    return tuple(np.diff(np.unique(np.concatenate([ends, *extra]))).tolist()), tall, wide


def _split_large_chunks(array: da.Array) -> da.Array:
    """Slice very large chunks into blocks. Each is decoded once, as its parts would not be."""
    if math.prod(array.chunksize) <= 2 * block_cells():  # not worth a copy and more tasks
        return array
    limits = list(map(int, array.chunksize))
    while math.prod(limits) > block_cells():
        axis = 0 if limits[0] > 1 else 1 if limits[1] >= limits[2] else 2
        limits[axis] = -(-limits[axis] // 2)
    cut = tuple(
        tuple(min(limit, size - at) for size in sizes for at in range(0, size, limit))
        for sizes, limit in zip(array.chunks, limits, strict=True)
    )
    return array.rechunk(cut, method="tasks")
