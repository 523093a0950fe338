"""Cutting numbered parts into stretches, and running a task for each."""

from __future__ import annotations

import pickle
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import count, islice
from typing import Any

import cloudpickle
import numpy as np
from dask.delayed import Delayed
from dask.task_spec import Task, TaskRef

from gmrfdask.engine._plan import block_cells
from gmrfdask.engine._tasks import OnOneThread, Wave, active_client, run_waves, thread_count

Job = Callable[[Iterator[int]], Any]

# In full blocks, of under a tenth of a second each. A task costs a client and its scheduler some
# milliseconds, and more threads end more tasks; but a death loses a whole stretch.
_SHORTEST, _LONGEST, _LONGEST_ON_THREADS = 4, (256, 512), 64
_TASKS_IN_A_BLOCK = 8  # that a scheduler deals out while a worker does one block
_SHORTEST_IN_A_FRAME = 16  # such a stretch reads the chunks along its first edges again
_ROUNDS = 8  # a run's progress is shown and saved at least so often
_TASKS_PER_THREAD = 32  # handed to Dask at once
_MOST_BYTES_INLINE = 2**18  # a larger job is sent once, and workers fetch it from each other

FEWEST_PARTS = 1024  # that each take many tasks: fewer keep more threads at work as a graph

_abandoned: set[str] = set()


@dataclass(frozen=True)
class Parts:
    """So many parts, each with the work of ``cells``. Runs of ``together`` share some of it."""

    count: int
    cells: float
    together: int = 1


def cut(done: np.ndarray, parts: Parts, threads: int, on_cluster: bool) -> Iterator[range]:
    """Yield stretches of the parts not done. They get shorter, so that all threads end together."""
    block, left = block_cells() / parts.cells, done.size - np.count_nonzero(done)
    longest = block * (np.clip(threads, *_LONGEST) if on_cluster else _LONGEST_ON_THREADS)
    step = parts.together if parts.together <= min(longest, left / threads) else 1
    shortest = max(step, block * max(_SHORTEST, threads / _TASKS_IN_A_BLOCK) * on_cluster)
    if step < parts.together:
        shortest = max(shortest, block * _SHORTEST_IN_A_FRAME)
    longest = max(1, shortest, min(longest, left / threads / _ROUNDS))
    sizes: list[int] = []
    for start, stop in np.flatnonzero(np.diff(done, prepend=True, append=True)).reshape(-1, 2):
        while start < stop:
            if not sizes:
                share = left / threads
                size = share if share < 2 * shortest else min(longest, max(shortest, share / 2))
                sizes = np.diff(np.ceil(np.arange(threads + 1) * size / step - 1e-9)).tolist()[::-1]
            end = min(stop, (start // step + max(1, int(sizes.pop()))) * step)
            yield range(start, end)
            left, start = left - (end - start), end


def run_stretches(
    job: Job,
    parts: Parts,
    combine: Callable[[Sequence[Any]], Any],
    label: str,
    identity: Callable[[], dict[str, Any]],
    most_at_once: int = 2**31,
) -> Any:
    """Return the combined results of ``job(numbers)``, over stretches that hold each part once.

    Neither the order in which they end nor a death changes a digit of it.
    """
    client, token = active_client(), uuid.uuid4().hex
    threads = thread_count()
    at_once = max(threads, min(most_at_once, _TASKS_PER_THREAD * threads))
    name = f"{label.lower().replace(' ', '-')}-{token}"
    call, shared = partial(_work, job), []
    if client is not None:
        # Tasks with no input go to whichever worker is free, so a small job travels in each.
        packed = cloudpickle.dumps(job)
        call = partial(_unpack_and_work, packed)
        if len(packed) > _MOST_BYTES_INLINE:
            call, shared = (
                partial(_work),
                [client.submit(partial(pickle.loads, packed), pure=False)],
            )

    def waves(done: np.ndarray) -> Iterator[Wave]:
        run = int(np.count_nonzero(done))
        stretches = zip(count(), cut(done, parts, threads, client is not None))
        # Dask orders tasks that have an input as it likes, but keeps the order of waves.
        while some := list(islice(stretches, threads if shared else at_once)):
            yield [(slice(s.start, s.stop), task((run, 0, i), s)) for i, s in some]

    def task(place: tuple[int, int, int], stretch: range) -> Delayed:
        key = (
            name,
            f"{parts.count - stretch.start:010}",
        )  # Dask starts with the last in the alphabet
        inputs = [TaskRef(future.key) for future in shared]
        function = OnOneThread(partial(call, token=token, place=place, stretch=stretch), name)
        return Delayed(key, {key: Task(key, function, *inputs)} | {f.key: f for f in shared})

    try:
        tree = run_waves(parts.count, waves, partial(_grown, combine), {}, label, identity, at_once)
    except BaseException:
        _abandoned.add(token)
        raise
    finally:
        for future in shared:
            with suppress(Exception):  # the scheduler may be what failed
                future.release()
    return combine([tree[place] for place in sorted(tree)])


def _work(job: Job, token: str, place: Any, stretch: range) -> tuple[Any, Any]:
    def numbers() -> Iterator[int]:
        for number in stretch:
            if token in _abandoned:  # Dask lets a thread finish its task, and Python waits for it
                raise InterruptedError("the run was abandoned")
            yield number

    return place, job(numbers())


def _unpack_and_work(packed: bytes, **stretch: Any) -> tuple[Any, Any]:
    return _work(pickle.loads(packed), **stretch)


def _grown(combine: Callable[[Sequence[Any]], Any], tree: dict, found: tuple[Any, Any]) -> dict:
    """Add a result to a binary tree, of which only the nodes that lack their sibling are kept."""
    (run, height, number), result = found
    while (sibling := (run, height, number ^ 1)) in tree:
        pair = [result, tree.pop(sibling)]
        result, height, number = combine(pair[:: -1 if number & 1 else 1]), height + 1, number // 2
    tree[run, height, number] = result
    return tree
