"""Arrays whose graph is large, such as a fill's, and is built only for the samples asked for."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping
from functools import cached_property, partial
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import Layer, MaterializedLayer
from dask.task_spec import Alias, Task

from gmrfdask.engine._cuts import Cuts
from gmrfdask.engine._fingerprint import fingerprint
from gmrfdask.engine._statistic import add_sums
from gmrfdask.engine.stretches._description import describe
from gmrfdask.engine.stretches._layers import ChunkLayer, Key
from gmrfdask.engine.stretches._run import FEWEST_PARTS, Parts, run_stretches

# Gets arrays that can be sliced along their samples, and the first and the last sample plus one.
Build = Callable[[Mapping[str, Any], int, int], da.Array]


def by_samples(label: str, build: Build, arrays: dict[str, da.Array]) -> da.Array:
    """Return the (layer, sample, y, x) array of ``build(arrays, 0, samples)``.

    Its name follows from ``build`` and the arrays, so that a resumed run recognises it.
    """
    name, (described, slabs) = f"{label}-{fingerprint((build, arrays))[1:]}", _in_slabs(arrays)
    if slabs is None or len(slabs) < 2:
        whole = build(arrays, 0, len(next(iter(arrays.values()))))
        return _Renamed(name, whole).array(whole.dtype, whole)
    probe = build(described, *slabs.span(0))
    layers, depths, rows, columns = map(Cuts.of, probe.chunks)
    cuts = layers, slabs.split(depths.largest), rows, columns
    return Deferred(name, cuts, build, described, slabs).array(probe.dtype)


def sum_by_samples(
    total: Callable[[dict[str, da.Array], int, Any], Any],
    arrays: dict[str, da.Array],
    label: str,
    identity: Callable[[], dict[str, Any]],
) -> Any:
    """Return the statistic ``total(arrays, first sample, identity)``; if long, in stretches."""
    described, slabs = _in_slabs(arrays)
    if slabs is None or len(slabs) < FEWEST_PARTS:
        return total(arrays, 0, identity)
    parts = Parts(len(slabs), next(iter(arrays.values())).size / len(slabs))
    job = partial(_sum_of_slabs, total, described, slabs)
    return run_stretches(job, parts, add_sums, label, lambda: identity() | {"slabs": slabs})


def _sum_of_slabs(total: Any, arrays: dict[str, Any], slabs: Cuts, numbers: Iterator[int]) -> Any:
    return add_sums(
        total({name: array[start:stop] for name, array in arrays.items()}, start, dict)
        for start, stop in map(slabs.span, numbers)
    )


def _in_slabs(arrays: dict[str, da.Array]) -> tuple[dict[str, Any], Cuts | None]:
    """Return the descriptions, and the runs of samples that the first is read in, if it has any."""
    known: dict[str, Any] = {}
    described = {name: describe(array, known) for name, array in arrays.items()}
    first = next(iter(described.values()))
    if first is None or not first.has_files or None in described.values():
        return described, None
    return described, Cuts((size, count) for size, count in first.stored[0].runs if size)


class _Renamed(ChunkLayer):
    portable = False

    def __init__(self, name: str, array: da.Array) -> None:
        super().__init__(name, list(map(Cuts.of, array.chunks)))
        self._old_name = array.name

    def task(self, key: Key) -> Task:
        return Alias(key, (self._old_name, *key[1:]))  # type: ignore[return-value]


class Deferred(ChunkLayer):
    """The chunks of a (layer, sample, y, x) array, and all the tasks behind them."""

    _last: tuple[range, da.Array | None] = range(0), None

    def __init__(
        self, name: str, cuts: tuple[Cuts, ...], build: Build, arrays: dict[str, Any], slabs: Cuts
    ) -> None:
        super().__init__(name, cuts)
        self._build, self._arrays, self.slabs = build, arrays, slabs

    def cull(self, keys: set[Key], all_hlg_keys: Collection[Key]) -> tuple[Layer, dict]:
        wanted = [key for key in keys if self.has_chunk(key)]
        tasks = self._tasks_for(wanted) if wanted else {}
        return MaterializedLayer(tasks, self.annotations), {key: set() for key in wanted}

    def _tasks_for(self, keys: list[Key]) -> dict[Key, Any]:
        tasks: dict[Key, Any] = {}
        groups = np.unique([key[2] for key in keys])
        for run in np.split(groups, np.flatnonzero(np.diff(groups) > 1) + 1):
            first = int(run[0])
            built = self._built(range(first, int(run[-1]) + 1))
            sources = {
                key: (built.name, key[1], key[2] - first, *key[3:])
                for key in keys
                if first <= key[2] <= run[-1]
            }
            tasks.update(built.dask.cull(set(sources.values())))
            tasks.update({key: Alias(key, source) for key, source in sources.items()})
        return tasks

    def _built(self, groups: range) -> da.Array:
        """Build some groups of samples, unless they were the last built.

        Each build has new keys, and a scheduler warns if a chunk that it knows gets other inputs.
        """
        last, built = self._last
        if built is None or last != groups:
            spans = [self.cuts[1].span(group) for group in groups]
            chunks = [tuple(self.cuts[0]), tuple(stop - start for start, stop in spans)]
            built = self._build(self._arrays, spans[0][0], spans[-1][1])
            built = built.rechunk((*chunks, *map(tuple, self.cuts[2:])), method="tasks")
            self._last = groups, built
        return built

    @cached_property
    def _all(self) -> dict[Key, Any]:
        return self._tasks_for(list(super().__iter__()))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_all", "_last")}

    def __contains__(self, key: object) -> bool:
        return self.has_chunk(key) or key in vars(self).get("_all", ())

    def __getitem__(self, key: Key) -> Any:
        if key not in self:
            raise KeyError(key)
        return self._all[key]

    def __iter__(self) -> Iterator[Key]:
        return iter(self._all)

    def __len__(self) -> int:
        return len(self._all)

    def __bool__(self) -> bool:
        return True
