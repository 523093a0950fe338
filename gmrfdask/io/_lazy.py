"""An archive as a Dask array of which any box can be read."""

import hashlib
import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import dask.array as da
import numpy as np

from gmrfdask.engine._blocks import Span
from gmrfdask.engine._cuts import Cuts
from gmrfdask.engine._plan import block_cells, edges, merged_cuts
from gmrfdask.engine.stretches._layers import source_array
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


@dataclass(frozen=True, eq=False)
class _Archive:
    """The chosen cells. Run i begins at sample ``starts[i]``, and at ``firsts[i]`` in its file."""

    files: list[_File]  # one for each run
    starts: np.ndarray
    firsts: np.ndarray
    corner: tuple[int, int]
    dtype: np.dtype

    def __call__(self, box: Sequence[Span]) -> Callable[[], np.ndarray]:
        (start, stop), *frame = box
        runs = []
        for i in range(bisect_right(self.starts, start) - 1, bisect_left(self.starts, stop)):
            span = np.clip((start, stop), *self.starts[i : i + 2]) + self.firsts[i] - self.starts[i]
            runs.append(_Run(self.files[i], *span.tolist()))
        rows, columns = (
            slice(a + at, b + at) for (a, b), at in zip(frame, self.corner, strict=True)
        )
        return partial(_read_block, runs, rows, columns, self.dtype)


def lazy_array(
    members: Sequence[Member], samples: Samples, rows: slice, columns: slice
) -> da.Array:
    """Return the chosen samples, rows and columns, decoded."""
    member, index = samples.member, samples.index
    breaks = np.flatnonzero((member[1:] != member[:-1]) | (np.diff(index) != 1)) + 1
    starts = np.r_[0, breaks, len(index)]
    owners, firsts = member[starts[:-1]].tolist(), index[starts[:-1]].astype("<i8")
    files = {number: _file(members[number]) for number in sorted(set(owners))}
    used = [members[number].field for number in files]
    dtype = np.result_type(*{d.dtype(f.stored.dtype) for f in used for d in f.decodings})
    cuts = _blocks(members, owners, firsts, np.diff(starts), rows, columns)
    recipe = [list(files.values()), [f.stamp for f in used], rows, columns, cuts]
    digest = hashlib.sha256(repr(recipe).encode())
    digest.update(np.array([owners, firsts, np.diff(starts)], "<i8").tobytes())
    corner = int(rows.start), int(columns.start)
    archive = _Archive([files[number] for number in owners], starts, firsts, corner, dtype)
    return source_array(f"open-lattice-{digest.hexdigest()[:32]}", cuts, archive, dtype)


def _file(member: Member) -> _File:
    stored, axes = member.field.stored, member.axes
    fixed = tuple(slice(at, at + 1) for at in (member.fixed.get(dim, 0) for dim in stored.dims))
    own = tuple(stored.dims.index(dim) for dim in (axes.sample, axes.y, axes.x) if dim is not None)
    return _File(outermost(member.location), stored.read, member.field.decodings, fixed, own)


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


def _blocks(
    members: Sequence[Member],
    owners: list[int],
    firsts: np.ndarray,
    lengths: np.ndarray,
    rows: slice,
    columns: slice,
) -> tuple[Cuts, Cuts, Cuts]:
    """Return blocks of whole stored chunks, given each run's file, first index and length."""
    units = {number: storage_unit(members[number]) for number in set(owners)}
    runs: list[tuple[int, int]] = []
    previous = None
    for owner, first, length in zip(owners, firsts.tolist(), lengths.tolist(), strict=True):
        depth = units[owner][0]
        (size, count), *rest = Cuts.at_multiples(depth, first, first + length).runs
        if previous == (owner, first // depth):  # a selection skipped samples inside a chunk
            last, times = runs.pop()
            runs += [(last, times - 1), (last + size, 1)]
            count -= 1
        runs += [(size, count)] * (count > 0) + rest
        previous = owner, (first + length - 1) // depth
    frame = (
        Cuts.at_multiples(size, span.start, span.stop)
        for span, size in zip((rows, columns), units[owners[0]][1:], strict=True)
    )
    slabs, tall, wide = merged_cuts([Cuts(runs), *frame])
    return _with_few_files(slabs, np.cumsum(lengths)[:-1][np.diff(owners) != 0]), tall, wide


def _with_few_files(slabs: Cuts, opened: np.ndarray) -> Cuts:
    """Opening a file costs as much as reading many cells, so small files fill a block sooner."""
    if min(slabs.largest, len(opened) + 1) <= _FILES_PER_BLOCK:
        return slabs
    ends = edges(list(slabs))
    extra = [
        opened[(opened > start) & (opened < stop)][_FILES_PER_BLOCK - 1 :: _FILES_PER_BLOCK]
        for start, stop in pairwise(ends)
    ]
    return Cuts.of(np.diff(np.unique(np.concatenate([ends, *extra]))))
