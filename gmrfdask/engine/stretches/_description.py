"""A lazy array in a form from which a task can compute any part of it, with no scheduler.

An array has a description if it comes from opened files, by steps in which a chunk depends on no
other chunk of the same array: slices, masks, casts and arithmetic, a user's own as well. Whatever
has a mean over time behind it, say, would be repeated by every task, and so has none.
"""

from __future__ import annotations

import copy
import graphlib
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import dask.array as da
import numpy as np
from dask.blockwise import Blockwise
from dask.core import get
from dask.highlevelgraph import Layer
from dask.task_spec import DataNode, TaskRef

from gmrfdask.engine._blocks import Piece, Span, gathered
from gmrfdask.engine._cuts import Cuts
from gmrfdask.engine._fingerprint import fingerprint
from gmrfdask.engine.stretches._layers import ChunkLayer, Key, Slices, Source

_MOST_BYTES_HELD = 2**27  # of arrays in memory, such as a mask: every worker gets a copy
_FEWEST_GIANT_CHUNKS = 16  # the slices of fewer keep more threads at work as tasks of their own
_MOST_READ_AGAIN = 4  # times the cells, for a mask that is chunked unlike its data

Listed = dict[Key, tuple[Any, set[Key]]]  # each task, and the keys that it needs


@dataclass(frozen=True, eq=False)
class Description:
    """The ``layers`` of a graph, the array's own first. It is best read in the parts ``stored``."""

    name: str
    dtype: np.dtype
    cuts: tuple[Cuts, ...]
    stored: tuple[Cuts, ...]
    layers: list[Layer | Listed]

    def __fingerprint__(self) -> str:
        return self.name

    @property
    def has_files(self) -> bool:
        return bool(self.slabs) or any(isinstance(layer, Source) for layer in self.layers)

    @property
    def slabs(self) -> Cuts | None:
        """The runs of samples that should be computed together, if there are such."""
        return next(filter(None, (getattr(layer, "slabs", None) for layer in self.layers)), None)

    @property
    def is_plain(self) -> bool:
        """Whether it holds the files' cells as they are, so that any box can be read directly."""
        return isinstance(self.layers[0], Source | Slices)

    def chunks_in(self, box: Sequence[Span]) -> dict[Key, tuple[int, ...]]:
        """Return the origins of the chunks that meet a box, by their keys."""
        indices = product(*map(Cuts.meeting, self.cuts, box))
        return {
            (self.name, *index): tuple(c.span(i)[0] for c, i in zip(self.cuts, index, strict=True))
            for index in indices
        }

    def reader(self, box: Sequence[Span]) -> Callable[[], np.ndarray]:
        """Return a function that computes a box in its own thread, and is small to send."""
        if self.is_plain and isinstance(source := self.layers[-1], Source):
            return source.reader(box)
        origins = self.chunks_in(box)
        return partial(_computed, box, origins, tasks_for([self], origins))

    def read(self, box: Sequence[Span]) -> list[Piece]:
        return [Piece(tuple(start for start, _ in box), self.reader(box)())]

    def __getitem__(self, samples: slice) -> da.Array:
        """Return some samples as a Dask array whose graph holds nothing of the others."""
        start, stop, _ = samples.indices(self.cuts[0].length)
        name, sizes = f"samples-{start}-{stop}-{self.name}", []
        tasks: dict[Key, Any] = {}
        for number, chunk in enumerate(self.cuts[0].meeting((start, stop))):
            first, last = self.cuts[0].span(chunk)
            within = slice(max(start, first) - first, min(stop, last) - first)
            sizes.append(within.stop - within.start)
            for place in np.ndindex(*map(len, self.cuts[1:])):
                tasks[name, number, *place] = operator.getitem, (self.name, chunk, *place), within
        tasks |= tasks_for([self], [task[1] for task in tasks.values()])
        chunks = tuple(sizes), *map(tuple, self.cuts[1:])
        return da.Array(tasks, name, chunks, meta=np.empty((0,) * len(chunks), self.dtype))


def _computed(box: Any, origins: dict[Key, Any], tasks: dict[Key, Any]) -> np.ndarray:
    return gathered(box, list(map(Piece, origins.values(), get(tasks, list(origins)))))


def rechunked(array: da.Array, chunks: Sequence[Any]) -> da.Array:
    """Return ``array.rechunk(chunks)``, still with a description if that repeats little reading."""
    chunks = da.core.normalize_chunks(tuple(chunks), array.shape)
    cuts = tuple(map(Cuts.of, chunks))
    if (found := describe(array)) and found.has_files and not found.slabs and found.cuts != cuts:
        read = (
            max(a.largest, b.largest) / a.largest for a, b in zip(cuts, found.stored, strict=True)
        )
        source = Source(f"rechunked-{fingerprint((array, cuts))[1:]}", cuts, found.reader)
        if math.prod(read) <= _MOST_READ_AGAIN and source.cuts == cuts:
            return source.array(array.dtype)
    return array.rechunk(chunks)


def tasks_for(arrays: Iterable[Description], keys: Iterable[Key]) -> dict[Key, Any]:
    """Return the tasks behind some chunks. Work that the arrays share is there once."""
    tasks: dict[Key, Any] = {}
    wanted = set(keys)
    # Arrays that share a layer must ask it together, so it comes after all that need it.
    layers = [layer for array in arrays for layer in array.layers]
    for layer in reversed({id(each): each for each in reversed(layers)}.values()):
        if not isinstance(layer, dict):
            culled, needs = layer.cull(wanted, ())
            tasks.update(culled if needs else {})
            wanted.update(*needs.values())
            continue
        pending = [key for key in wanted if key in layer]
        while pending:
            tasks[key], needed = layer[key := pending.pop()]
            wanted |= needed
            pending += [each for each in needed if each in layer and each not in tasks]
    return tasks


def describe(array: da.Array, known: dict[str, Any] | None = None) -> Description | None:
    """Return an array's description, if it has one. Arrays share the layers in ``known``."""
    graph, known = array.dask, {} if known is None else known
    names = list(graphlib.TopologicalSorter(graph.dependencies).static_order())[::-1]
    if names[0] != array.name:
        return None
    for name in names:
        if name not in known:
            inputs = [graph.layers[each] for each in graph.dependencies[name]]
            known[name] = _portable(graph.layers[name], inputs)
        if known[name] is None:
            return None
    layers, stored = [known[name] for name in names], tuple(map(Cuts.of, array.chunks))
    cuts = stored
    if isinstance(layers[0], Source):
        stored = layers[0].blocks
    for sliced in (layer for layer in layers if isinstance(layer, Slices)):
        stored = sliced.whole
        if sliced.cuts != cuts or np.prod(list(map(len, stored))) < _FEWEST_GIANT_CHUNKS:
            return None
    return Description(array.name, array.dtype, cuts, stored, layers)


def _portable(layer: Layer, inputs: list[Layer]) -> Layer | Listed | None:
    """Return a layer as it is sent, or None if its chunks cannot be computed one by one."""
    if isinstance(layer, ChunkLayer) or (isinstance(layer, Blockwise) and _chunk_by_chunk(layer)):
        # A blockwise layer with no inputs is another library's reader.
        if not (layer.portable if isinstance(layer, ChunkLayer) else inputs):
            return None
        layer = copy.copy(layer)
        layer.collection_annotations = None  # it lists the size of every chunk
        return layer
    if not layer.is_materialized():
        return None
    listed: Listed = {}
    keys, held = _Keys([layer, *inputs]), 0
    for key, task in layer.items():
        value = task.value if isinstance(task, DataNode) else task
        if isinstance(value, np.ndarray):
            needs, held = set(), held + value.nbytes
        elif len(needs := set(layer.get_dependencies(key, keys))) != 1 or not keys.hold(needs):
            return None
        if held > _MOST_BYTES_HELD or key in needs:  # a future stands for itself
            return None
        listed[key] = task, needs
    return listed


def _chunk_by_chunk(layer: Blockwise) -> bool:
    for name, axes in layer.indices:
        if isinstance(name, TaskRef):
            return False
        counts = zip(axes, layer.numblocks[name], strict=True) if axes is not None else ()
        if any(count > 1 and axis not in layer.output_indices for axis, count in counts):
            return False
    return True


@dataclass(frozen=True)
class _Keys:
    """The keys of some layers, without listing them."""

    layers: list[Any]

    def hold(self, keys: set[Key]) -> bool:
        return all(key in self for key in keys)

    def __contains__(self, key: object) -> bool:
        name = key[0] if isinstance(key, tuple) and key else None
        return any(
            isinstance(name, str) and name == layer.output
            if isinstance(layer, Blockwise)
            else key in layer
            for layer in self.layers
        )

    def __iter__(self) -> Any:
        raise NotImplementedError

    def __len__(self) -> int:
        raise NotImplementedError
