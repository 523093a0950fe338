"""Lazy passes over the tiles of a lattice, where a pass may wait for the one before it.

Dask would keep a frame's chunks in memory from the first pass to the last, and within a pass until
all their neighbours are done. So each block of tiles, in each pass, gets its own copy of the tasks
that read its chunks. (``dask.graph_manipulation.bind`` is meant for this, but leaves the references
inside ``Task`` objects unchanged.)
"""

from __future__ import annotations

import math
import uuid
from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Callable, Collection, Container, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import pairwise, product
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.core import flatten, get, get_dependencies, istask
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

from gmrfdask.engine._blocks import Box, Piece, Span, assemble
from gmrfdask.engine._plan import edges
from gmrfdask.engine._statistic import add
from gmrfdask.engine._tasks import OnOneThread, Wave, run_waves, thread_count

Key = Any

# A frame up to this size is one tile, and several small ones share a task.
_WHOLE_FRAME_CELLS = 2**20
_BATCH_CELLS = 2**18
# Tiles that share their reading form a block, so large that a halo adds little to it.
_BLOCK_SIDE = 2048
_THREADS_PER_BLOCK = 4  # such a block has at least as many tiles
_TILES_PER_THREAD = 256  # bounds the graph of a sum


@dataclass(frozen=True)
class Window:
    """One sample's tile, with as much of its halo as lies in the lattice, from each array."""

    sample: int
    rows: Span
    columns: Span
    origin: tuple[int, int]
    arrays: dict[str, np.ndarray]

    @property
    def place(self) -> tuple[int, int, int]:
        """The tile's sample, first row and first column."""
        return self.sample, self.rows[0], self.columns[0]

    @property
    def core(self) -> tuple[slice, slice]:
        """Index the tile in the arrays."""
        (top, bottom), (left, right), (y, x) = self.rows, self.columns, self.origin
        return slice(top - y, bottom - y), slice(left - x, right - x)


class TileGraph:
    """A task graph under construction, over (sample, y, x) arrays of one shape.

    The tiles depend only on that shape. A task takes one tile of each sample in a group; the
    groups follow the chunks of the first array. Samples are numbered from ``start``. The arrays
    named in ``once`` cost too much to compute for each pass, so their chunks are held.
    """

    def __init__(
        self, arrays: dict[str, da.Array], side: int, start: int = 0, once: Collection[str] = ()
    ) -> None:
        self._arrays = arrays
        first = next(iter(arrays.values()))
        self._frame = rows, columns = first.shape[1:]
        self.whole = rows * columns <= _WHOLE_FRAME_CELLS or max(rows, columns) <= side
        self._tile_edges = [
            [*range(0, size, size if self.whole else side), size] for size in self._frame
        ]
        self.tiles = list(product(*map(pairwise, self._tile_edges)))
        cuts = edges(first.chunks[0]).tolist()
        if self.whole:
            cuts = [*range(0, cuts[-1], max(1, _BATCH_CELLS // (rows * columns))), cuts[-1]]
        self.groups = list(pairwise(start + cut for cut in sorted(set(cuts))))
        self._edges = {
            name: [
                (at + edges(sizes)).tolist()
                for at, sizes in zip((start, 0, 0), array.chunks, strict=True)
            ]
            for name, array in arrays.items()
        }
        self._block_sides = [max(_BLOCK_SIDE, 2 * size) for size in first.chunksize[1:]]
        self._blocks: dict[tuple[int, int], list[int]] = {}
        for number, tile in enumerate(self.tiles):
            self._blocks.setdefault(self._block_of(*tile), []).append(number)
        self._lanes = 1 + math.ceil(thread_count() / _THREADS_PER_BLOCK)
        self._token = uuid.uuid4().hex
        self._tasks: dict[Key, Any] = {}
        self._sources: dict[Key, Any] = {}
        if not self.whole:
            for array in arrays.values():
                self._sources.update(array.__dask_graph__())
            self._shared = self._find_shared()
            for name in self._arrays.keys() & once:
                self._shared.update(flatten(arrays[name].__dask_keys__()))
            self._tasks.update(self._sources)

    @property
    def task_cells(self) -> int:
        """The most cells in the tiles of one task."""
        depth = max(stop - start for start, stop in self.groups)
        return depth * self._tile_edges[0][1] * self._tile_edges[1][1]

    def add(self, label: str, function: Callable[..., Any], *inputs: Key | list[Key]) -> Key:
        """Add a task that gets the results of other tasks."""
        key = (f"{label}-{self._token}", len(self._tasks))
        self._tasks[key] = (OnOneThread(function), *inputs)
        return key

    def each_tile(
        self,
        label: str,
        function: Callable[..., Any],
        group: Span,
        halo: int,
        given: Sequence[Key] | None = None,
        after: Key | None = None,
        only: Container[int] | None = None,
    ) -> list[Key]:
        """Add for each tile a task that returns ``function(window)`` for each sample, as a list.

        ``given`` has for each tile a key whose result is a list of second arguments, one for each
        sample. No chunk is read until ``after`` is done. ``only`` names tiles to keep.
        """
        keys: dict[int, Key] = {}
        # Left to itself, Dask opens most blocks at once. So each also waits for an earlier one.
        gates = deque([after] * self._lanes)
        for members in self._blocks.values():
            if not (tiles := [number for number in members if only is None or number in only]):
                continue
            gate = gates.popleft()
            (top, _), (left, _) = self.tiles[members[0]]
            (_, bottom), (_, right) = self.tiles[members[-1]]
            block = self._region(group, ((top, bottom), (left, right)), halo)
            copies: dict[Key, Key] = {}
            pieces = {
                key: self.add("cut", partial(_cut, box, block), self._copy(key, copies, gate))
                for name in self._arrays
                for key, box in self._chunks_in(name, block).items()
            }
            for number in tiles:
                region = self._region(group, self.tiles[number], halo)
                chunks = [
                    [pieces[k] for k in self._chunks_in(name, region)] for name in self._arrays
                ]
                call = partial(
                    _on_windows, function, self.tiles[number], region, list(self._arrays)
                )
                keys[number] = self.add(label, call, chunks, *([given[number]] if given else []))
            # Through a token for each tile, so that the gate holds on to no result.
            gates.append(self.add("gate", len, [self.add("done", len, keys[n]) for n in tiles]))
        return [keys[number] for number in sorted(keys)]

    def array(self, keys: list[list[list[Key]]], layers: list[int], dtype: np.dtype) -> da.Array:
        """Return the (layer, sample, y, x) array whose tiles are at ``keys[batch][group][tile]``.

        Each sample's result is (layer, y, x), with ``layers[batch]`` layers.
        """
        name = f"tiles-{self._token}"
        across = len(self._tile_edges[1]) - 1
        for batch, group, tile in np.ndindex(len(keys), len(self.groups), len(self.tiles)):
            chunk = (name, batch, group, *divmod(tile, across))
            self._tasks[chunk] = (_stack_samples, keys[batch][group][tile])
        depths = [stop - start for start, stop in self.groups]
        sizes = (layers, depths, *(np.diff(each).tolist() for each in self._tile_edges))
        meta = np.empty((0, 0, 0, 0), dtype)
        return da.Array(self._graph(name), name, tuple(map(tuple, sizes)), meta=meta)

    def total(
        self,
        add_pass: Callable[[Span, set[int]], list[Key]],
        label: str,
        identity: Callable[[], dict[str, Any]],
    ) -> Any:
        """Add up the statistics of ``add_pass(group, tiles)``, a call of ``each_tile``."""
        name, shape = f"tiles-{self._token}", (len(self.groups), len(self.tiles))
        step = math.ceil(_TILES_PER_THREAD * thread_count() / len(self.tiles))

        def waves(done: np.ndarray) -> Iterator[Wave]:
            missing = np.flatnonzero(~done.all(axis=1)).tolist()
            for start in range(0, len(missing), step):
                keys = {}
                for group in missing[start : start + step]:
                    tiles = np.flatnonzero(~done[group]).tolist()
                    added = add_pass(self.groups[group], set(tiles))
                    for tile, key in zip(tiles, added, strict=True):
                        keys[group, tile] = self.add("add", partial(reduce, add), key)
                graph = self._graph(name)
                yield [(index, Delayed(key, graph, layer=name)) for index, key in keys.items()]

        return run_waves(shape, waves, add, {}, label, lambda: identity() | {"tiles": self.groups})

    def _graph(self, name: str) -> HighLevelGraph:
        inputs: list[Any] = list(self._arrays.values()) if self.whole else []
        return HighLevelGraph.from_collections(name, self._tasks, dependencies=inputs)

    def _region(self, group: Span, tile: tuple[Span, ...], halo: int) -> Box:
        rows, columns = (
            (max(0, start - halo), min(size, stop + halo))
            for (start, stop), size in zip(tile, self._frame, strict=True)
        )
        return group, rows, columns

    def _chunks_in(self, name: str, region: Box) -> dict[Key, Any]:
        """Return the boxes of an array's chunks that meet a region, by the chunks' keys."""
        cuts = self._edges[name]
        ranges = [
            range(bisect_right(each, start) - 1, bisect_left(each, stop))
            for each, (start, stop) in zip(cuts, region, strict=True)
        ]
        return {
            (self._arrays[name].name, *index): tuple(
                (each[i], each[i + 1]) for each, i in zip(cuts, index, strict=True)
            )
            for index in product(*ranges)
        }

    def _block_of(self, rows: Span, columns: Span) -> tuple[int, int]:
        return int(rows[0] // self._block_sides[0]), int(columns[0] // self._block_sides[1])

    def _find_shared(self) -> set[Key]:
        """Return the source tasks behind chunks of several blocks: copies would repeat them."""
        owners: dict[Key, Any] = {}
        shared = set()
        everywhere = ((0, self._frame[0]), (0, self._frame[1]))
        chunks = (
            (key, (group, self._block_of(*box[1:])))
            for group, name in product(self.groups, self._arrays)
            for key, box in self._chunks_in(name, (group, *everywhere)).items()
        )
        for chunk, owner in chunks:
            pending = [chunk]
            while pending:
                key = pending.pop()
                if key in shared or key not in self._sources or owners.get(key) == owner:
                    continue
                if owners.setdefault(key, owner) != owner:
                    shared.add(key)
                pending.extend(get_dependencies(self._sources, key))
        return shared

    def _copy(self, key: Key, copies: dict[Key, Key], after: Key | None) -> Key:
        """Return the key of a block's copy of a source task. Plain data are not copied."""
        pending = [key]
        while pending:
            top = pending.pop()
            if top in copies:
                continue
            needs = list(get_dependencies(self._sources, top)) if top in self._sources else None
            if (
                needs is None
                or top in self._shared
                or not (needs or istask(self._sources[top]))
                or any(need == top or need not in self._sources for need in needs)  # a future
            ):
                copies[top] = top
            elif waiting := [need for need in needs if need not in copies]:
                pending += [top, *waiting]
            else:
                first = after is not None and all(copies[need] == need for need in needs)
                replay = partial(_replay, {top: self._sources[top]}, needs)
                inputs = [copies[need] for need in needs]
                copies[top] = self.add("read", replay, *inputs, *([after] if first else []))
        return copies[key]


def generate(
    block: Callable[..., np.ndarray], make: Any, identity: Any, chunks: Any, **options: Any
) -> da.Array:
    """Return the array of ``block(made, block_info=..., **options)``; ``make()`` runs once."""
    token = tokenize(identity)
    made = dask.delayed(make, name=f"plan-{token}")(dask_key_name=f"made-{token}")
    name = f"simulate-{tokenize(token, options, chunks)}"
    return da.map_blocks(block, made, chunks=chunks, meta=np.empty((0, 0, 0)), name=name, **options)


def _replay(source: dict[Key, Any], needs: list[Key], *inputs: Any) -> Any:
    return get(source, list(source), cache=dict(zip(needs, inputs, strict=False)))[0]


def _cut(box: Box, region: Box, chunk: np.ndarray) -> Piece:
    """Return the part of a chunk that lies in a region. A copy lets the rest be freed."""
    starts, stops = np.transpose(box)
    first, last = (
        np.maximum(starts, np.transpose(region)[0]),
        np.minimum(stops, np.transpose(region)[1]),
    )
    part = chunk[tuple(map(slice, first - starts, last - starts))]
    return Piece(tuple(first.tolist()), part.copy() if part.size < chunk.size else part)


def _stack_samples(results: list[np.ndarray]) -> np.ndarray:
    return np.stack(results, axis=1)


def _on_windows(
    function: Callable[..., Any],
    tile: tuple[Span, ...],
    region: Box,
    names: list[str],
    pieces: list[list[Piece]],
    *given: list[Any],
) -> list[Any]:
    group, rows, columns = region
    values = {
        name: assemble(region, parts, ((0, 0), (0, 0)), (rows[1], columns[1]), False).values
        for name, parts in zip(names, pieces, strict=True)
    }
    windows = (
        Window(
            sample,
            tile[0],
            tile[1],
            (rows[0], columns[0]),
            {name: v[i] for name, v in values.items()},
        )
        for i, sample in enumerate(range(*group))
    )
    return list(map(function, windows, *given))
