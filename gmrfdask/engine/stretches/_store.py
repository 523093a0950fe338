"""Computing arrays in blocks of whole stored objects, and handing each block to a writer."""

from __future__ import annotations

import math
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed

from gmrfdask.engine._blocks import Piece, Span, gathered
from gmrfdask.engine._cuts import Cuts
from gmrfdask.engine._plan import merged_cuts
from gmrfdask.engine._tasks import OnOneThread, Wave, run_waves, thread_count, visit_chunks
from gmrfdask.engine.stretches._description import Description, describe, tasks_for
from gmrfdask.engine.stretches._run import Parts, run_stretches

Write = Callable[[np.ndarray, str, tuple[slice, ...]], None]  # a block, its array and its region

_BLOCKS_AT_ONCE = 2048  # bounds the graph of arrays that have no description
_SLABS_PER_THREAD = 4  # with fewer, threads would idle unless they share each slab's tiles
_COST_OF_FILLING = 16  # a cell's work against that of reading and summing it, at the least


def block_cuts(chunks: Sequence[Cuts]) -> tuple[Cuts, ...]:
    """Return an array's chunks, merged where they are needlessly small."""
    if len(chunks) > 3:
        return tuple(chunks)
    return merged_cuts([Cuts([(1, 1)]), *chunks][-3:])[-len(chunks) :]


def store_blocks(
    arrays: dict[str, da.Array], units: dict[str, Sequence[int]], write: Write
) -> None:
    """Write each array in blocks made of its ``units``: tasks that shared one would lose data.

    Work that the arrays share is done once, and a resumed run leaves out the blocks that are done.
    """
    known: dict[str, Any] = {}
    jobs: list[_Job] = []
    others = {}
    for name, array in arrays.items():
        found = describe(array, known) if array.ndim == 3 and not _is_masked(array) else None
        if found and (not found.has_files or (found.slabs and found.slabs.length != len(array))):
            found = None
        chunks = found.stored if found else list(map(Cuts.of, array.chunks))
        cuts = [*block_cuts(chunks)]
        if found and found.slabs:
            cuts[0] = found.slabs
        cuts = list(map(Cuts.rounded, cuts, units[name]))
        if found is None:
            others[name] = array.rechunk(tuple(map(tuple, cuts)), method="tasks")
        elif alike := [job for job in jobs if job.cuts == cuts]:
            alike[0].arrays[name] = found
        else:
            jobs.append(_Job({name: found}, cuts, write))
    for job in jobs:
        job.run()
    if others:
        blocks = {"blocks": [array.chunks for array in others.values()]}
        visit_chunks(others, write, None, "Writing", _BLOCKS_AT_ONCE, identity=blocks.copy)


def _is_masked(array: da.Array) -> bool:
    return isinstance(array._meta, np.ma.MaskedArray)


@dataclass(frozen=True)
class _Job:
    """Arrays that are cut alike. A part is one block; or all of a slab, if those share work."""

    arrays: dict[str, Description]
    cuts: list[Cuts]
    write: Write

    @property
    def _by_slab(self) -> bool:
        return any(array.slabs for array in self.arrays.values())

    def run(self) -> None:
        count = math.prod(map(len, self.cuts[: 1 if self._by_slab else 3]))
        cells, identity = math.prod(c.length for c in self.cuts), {"blocks": self.cuts}.copy
        if self._by_slab and count < _SLABS_PER_THREAD * thread_count():
            run_waves(count, self._spread, lambda total, _: total, {}, "Writing", identity)
        else:
            parts = Parts(count, cells / count * (_COST_OF_FILLING if self._by_slab else 1))
            run_stretches(self._stretch, parts, lambda _: None, "Writing", identity)

    def _spread(self, done: np.ndarray) -> Iterator[Wave]:
        yield [(part, Delayed(*self._graph(part))) for part in np.flatnonzero(~done).tolist()]

    def _stretch(self, parts: Iterator[int]) -> None:
        plain = all(array.is_plain for array in self.arrays.values())
        for part in parts:
            if not plain:
                key, graph = self._graph(part)
                dask.get(graph, key, callbacks=[])  # the process's own are for the outer run
                continue
            for (name, array), box in product(self.arrays.items(), self._boxes(part)):
                _write_chunks(self.write, name, box, *zip(*array.read(box), strict=True))

    def _boxes(self, part: int) -> list[tuple[Span, ...]]:
        counts = list(map(len, self.cuts))
        indices: Any = [np.unravel_index(part, counts)]
        if self._by_slab:
            indices = product([part], *map(range, counts[1:]))
        return [tuple(map(Cuts.span, self.cuts, index)) for index in indices]

    def _graph(self, part: int) -> tuple[str, dict[Any, Any]]:
        end, writes = f"written-{uuid.uuid4().hex}", {}
        for number, (name, box) in enumerate(product(self.arrays, self._boxes(part))):
            origins = self.arrays[name].chunks_in(box)
            write = partial(_write_chunks, self.write, name, box, list(origins.values()))
            writes[end, number] = OnOneThread(write), list(origins)
        keys = [key for _, needs in writes.values() for key in needs]
        return end, tasks_for(self.arrays.values(), keys) | writes | {end: (len, list(writes))}


def _write_chunks(
    write: Write, name: str, box: Any, origins: Sequence[Any], chunks: Sequence[np.ndarray]
) -> None:
    values = gathered(box, list(map(Piece, origins, chunks)))
    write(values, name, tuple(slice(*span) for span in box))
