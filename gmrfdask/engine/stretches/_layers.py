"""Dask arrays whose tasks are made only when they are asked for, so that none is held."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import product
from typing import Any, Protocol

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph, Layer, MaterializedLayer
from dask.task_spec import Task, TaskRef

from gmrfdask.engine._blocks import Span
from gmrfdask.engine._cuts import Cuts
from gmrfdask.engine._plan import block_cells

Key = Any

# Dask keeps 50 bytes for each chunk along an axis. Beyond so many, its chunks are several blocks,
# up to the 128 MiB that it would choose itself.
_MOST_CHUNKS_ALONG, _LARGEST_CHUNK = 2**18, 8


class Reader(Protocol):
    def __call__(self, box: Sequence[Span]) -> Callable[[], np.ndarray]:
        """Return a function that reads a box, and is small to send."""


class ChunkLayer(Layer):
    """The chunks of one array. A subclass makes the task of each, which needs at most one chunk."""

    has_legacy_tasks = False  # else Dask would list every key to find out
    portable = True  # a task may compute its chunks one by one
    slabs: Cuts | None = None  # of samples, whose chunks share so much work that it may not

    def __init__(self, name: str, cuts: Sequence[Cuts]) -> None:
        super().__init__()
        self.name, self.cuts = name, tuple(cuts)

    def task(self, key: Key) -> Task:
        raise NotImplementedError

    def box(self, key: Key) -> tuple[Span, ...]:
        return tuple(cuts.span(i) for cuts, i in zip(self.cuts, key[1:], strict=True))

    def array(self, dtype: np.dtype, *inputs: Any) -> da.Array:
        graph = HighLevelGraph.from_collections(self.name, self, dependencies=inputs)
        meta = np.empty((0,) * len(self.cuts), dtype)
        return da.Array(graph, self.name, tuple(map(tuple, self.cuts)), meta=meta)

    def has_chunk(self, key: object) -> bool:
        ours = isinstance(key, tuple) and len(key) == len(self.cuts) + 1 and key[0] == self.name
        return ours and all(0 <= i < len(c) for i, c in zip(key[1:], self.cuts, strict=True))  # type: ignore[index]

    def __contains__(self, key: object) -> bool:
        return self.has_chunk(key)

    def __getitem__(self, key: Key) -> Any:
        if not self.has_chunk(key):
            raise KeyError(key)
        return self.task(key)

    def __iter__(self) -> Iterator[Key]:
        return product([self.name], *(range(len(cuts)) for cuts in self.cuts))

    def __len__(self) -> int:
        return math.prod(map(len, self.cuts))

    def is_materialized(self) -> bool:
        return False

    def get_output_keys(self) -> Any:
        return self.keys()

    def cull(self, keys: set[Key], all_hlg_keys: Collection[Key]) -> tuple[Layer, dict]:
        tasks = {key: self.task(key) for key in keys if self.has_chunk(key)}
        needs = {key: set(task.dependencies) for key, task in tasks.items()}
        return MaterializedLayer(tasks, annotations=self.annotations), needs


class Source(ChunkLayer):
    """Cells in files, which are best read in ``blocks``."""

    def __init__(self, name: str, blocks: Sequence[Cuts], reader: Reader) -> None:
        first, *rest = self.blocks = tuple(blocks)
        room = _LARGEST_CHUNK * block_cells() // math.prod(cuts.largest for cuts in blocks)
        together = min(room, math.ceil(len(first) / _MOST_CHUNKS_ALONG))
        super().__init__(
            name, [first.merged(together * first.largest) if together > 1 else first, *rest]
        )
        self.reader = reader

    def task(self, key: Key) -> Task:
        return Task(key, self.reader(self.box(key)))


class Slices(ChunkLayer):
    """The chunks of a source, cut smaller."""

    def __init__(self, cuts: Sequence[Cuts], source: Source) -> None:
        super().__init__(f"sliced-{source.name}", cuts)
        self.source, self.whole = source.name, source.cuts

    def task(self, key: Key) -> Task:
        index, within = [], []
        for cuts, (start, stop) in zip(self.whole, self.box(key), strict=True):
            index.append(cuts.part_of(start))
            first = cuts.span(index[-1])[0]
            within.append(slice(start - first, stop - first))
        return Task(key, operator.getitem, TaskRef((self.source, *index)), tuple(within))


class Entry(ChunkLayer):
    """One entry along the first axis of an array."""

    def __init__(self, array: da.Array, number: int) -> None:
        first, *rest = map(Cuts.of, array.chunks)
        super().__init__(f"entry-{number}-{array.name}", rest)
        self.chunk = array.name, first.part_of(number)
        self.within = number - first.span(self.chunk[1])[0]

    def task(self, key: Key) -> Task:
        return Task(key, operator.getitem, TaskRef((*self.chunk, *key[1:])), self.within)


def entry(array: da.Array, number: int) -> da.Array:
    """Return ``array[number]``."""
    return Entry(array, number).array(array.dtype, array)


def source_array(name: str, cuts: Sequence[Cuts], reader: Reader, dtype: np.dtype) -> da.Array:
    """Return the (sample, y, x) array that is read in these blocks.

    Very large blocks are then sliced. Each is decoded once, as its parts would not be.
    """
    source, limits = Source(name, cuts, reader), [each.largest for each in cuts]
    if math.prod(limits) <= 2 * block_cells():  # not worth more tasks
        return source.array(dtype)
    while math.prod(limits) > block_cells():
        axis = 0 if limits[0] > 1 else 1 if limits[1] >= limits[2] else 2
        limits[axis] = -(-limits[axis] // 2)
    finer = [each.split(limit) for each, limit in zip(source.cuts, limits, strict=True)]
    return Slices(finer, source).array(dtype, source.array(dtype))
