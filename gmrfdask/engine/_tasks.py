"""Running tasks on whichever Dask scheduler is active, with one BLAS thread each."""

from __future__ import annotations

import math
import operator
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from functools import cache, partial
from itertools import islice, zip_longest
from typing import TYPE_CHECKING, Any

import dask
import dask.array as da
import numpy as np
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.delayed import Delayed
from dask.system import CPU_COUNT
from dask.utils import funcname
from threadpoolctl import ThreadpoolController

from gmrfdask._errors import GmrfWarning
from gmrfdask.engine._allocator import keep_freed_memory
from gmrfdask.engine._checkpoint import SavedStep, active_recording
from gmrfdask.engine._cuts import Cuts
from gmrfdask.engine._progress import progress

if TYPE_CHECKING:
    from distributed import Client

Wave = Sequence[tuple[Any, Delayed]]  # tasks, each with the index of the parts that it does


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded to be found)

    return ThreadpoolController().select(user_api="blas")


class _ProcessLimit:
    """Keeps a process-wide BLAS at one thread from the first task in to the last one out.

    Only the thread that set such a limit may lift it, so a thread of its own does both.
    """

    def __init__(self) -> None:
        self._lock, self._holders = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if self._holders == 0:
                keep_freed_memory(True)
                self._keeper = ThreadPoolExecutor(1)
                self._limit = self._keeper.submit(_blas().limit, limits=1).result()
            self._holders += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders -= 1
            if self._holders == 0:
                self._keeper.submit(self._limit.restore_original_limits)
                self._keeper.shutdown()
                keep_freed_memory(False)


_process_limit = _ProcessLimit()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread, whether its setting is the process's or each thread's."""
    with _process_limit, _blas().limit(limits=1):
        yield


_in_task: ContextVar[bool] = ContextVar("in_task", default=False)


class OnOneThread:
    """A function as one of our tasks: BLAS has one thread, and nested work stays in the task."""

    def __init__(self, function: Callable[..., Any], name: str = "") -> None:
        self.function = function
        self.__name__ = name or funcname(function).strip("_")

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        in_task, files = _in_task.set(True), active_recording.set(None)
        try:
            with one_blas_thread():
                return self.function(*args, **kwargs)
        finally:
            active_recording.reset(files)
            _in_task.reset(in_task)


def task(function: Callable[..., Any], name: str = "") -> Callable[..., Delayed]:
    """Return ``dask.delayed(function)`` with BLAS held to one thread while it runs."""
    return dask.delayed(OnOneThread(function, name), pure=False)


def active_client() -> Client | None:
    """Return the distributed client that Dask would compute on, if there is one."""
    if _in_task.get() or "distributed" not in sys.modules:
        return None
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if isinstance(owner, sys.modules["distributed"].Client) else None


def thread_count() -> int:
    """Return how many tasks the active scheduler runs at once."""
    client = active_client()
    if client is None:
        return int(dask.config.get("num_workers", None) or CPU_COUNT)
    return max(1, sum(client.nthreads().values()))


def local_memory() -> int:
    """Return the bytes that this process may use: the machine's, its container's or ulimit's."""
    from distributed.system import MEMORY_LIMIT

    with suppress(ImportError):  # Windows
        import resource

        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
            return min(cap, MEMORY_LIMIT)
    return MEMORY_LIMIT


def memory_limit() -> float:
    """Return this machine's memory in bytes, or infinity if the work runs on a cluster."""
    return local_memory() if active_client() is None else math.inf


def warn_from_task(message: str) -> None:
    """Issue a warning that reaches the client from a worker too."""
    from distributed import warn

    warn(message, GmrfWarning)


def in_this_thread() -> AbstractContextManager[Any]:
    """Keep the computing of a library that has no option for it away from the active scheduler."""
    return dask.config.set(scheduler="sync")


def compute(*collections: Any) -> tuple[Any, ...]:
    """Return ``dask.compute(*collections)``.

    Inside one of our tasks the work stays in that task: waiting there for the scheduler could
    occupy every worker and never end.
    """
    with one_blas_thread():
        return dask.compute(*collections, scheduler="sync" if _in_task.get() else None)


def _run_on_cluster(
    client: Client, waves: Iterable[Wave], finished: Callable[[Any, Any], None], overlap: int
) -> None:
    """Compute waves. The next is sent when no more than ``overlap`` tasks are unfinished."""
    from distributed import as_completed

    running = as_completed(loop=client.loop, with_results=True)
    waiting: dict[Any, Any] = {}

    def collect(until: int) -> None:
        while len(waiting) > until:
            future, result = next(running)
            finished(waiting.pop(future.key), future.result() if future.cancelled() else result)

    for number, wave in enumerate(waves):
        futures = client.compute([each for _, each in wave], priority=-number)
        waiting.update((f.key, index) for f, (index, _) in zip(futures, wave, strict=True))
        running.update(futures)
        del futures  # a result stays on its worker for as long as its future is held
        collect(overlap)
    collect(0)


def _run_locally(wave: Wave, finished: Callable[[Any, Any], None]) -> None:
    """Compute tasks together, and call ``finished(index, result)`` as each one ends."""
    tasks, waiting = [each for _, each in wave], {each.key: index for index, each in wave}

    def deliver(key: Any, result: Any, *_: Any) -> None:
        if key in waiting:
            finished(waiting.pop(key), result)

    # Callbacks are shared by the whole process, so a task sets none; and any may be missed.
    with nullcontext() if _in_task.get() else Callback(posttask=deliver):
        results = compute(*tasks)
    for each, result in zip(tasks, results, strict=True):
        deliver(each.key, result)


def run_waves(
    shape: int | tuple[int, ...],
    waves: Callable[[np.ndarray], Iterable[Wave]],
    add: Callable[[Any, Any], Any],
    total: Any,
    label: str,
    identity: Callable[[], dict[str, Any]] | None,
    overlap: int = 0,
) -> Any:
    """Run a long step, with a progress bar and a checkpoint; every other way to run uses this.

    The step has an array of parts, and ``waves(done)`` gives the tasks of those not done.
    ``add(total, result)`` returns the new total. Without an ``identity`` nothing is recorded.
    On a cluster, the next wave is sent while ``overlap`` tasks remain, so that no worker waits.
    """
    saved = identity and SavedStep(label, identity)
    done, total = (saved and saved.restore()) or (np.zeros(shape, bool), total)
    changed = False

    def finished(index: Any, result: Any) -> None:
        nonlocal total, changed
        changed = False  # an interrupt here would leave the total and the parts at odds
        total, done[index] = add(total, result), True
        changed = True
        advance(np.size(done[index]))
        if saved and not done.all():
            saved.save((done, total))

    try:
        with progress(label, done.size) as advance:
            advance(int(np.count_nonzero(done)))
            if (client := active_client()) is not None:
                _run_on_cluster(client, waves(done), finished, overlap)
            else:
                for wave in waves(done):
                    _run_locally(wave, finished)
    finally:
        # Also at the end: later steps start from digits that another order of adding would change.
        if saved and changed:
            saved.save((done, total), last=True)
    return total


def map_tasks(
    function: Callable[..., Any],
    items: Iterable[Any],
    *,
    label: str,
    shared: Sequence[Any] = (),
    batch: int = 1,
    resumable: bool = True,
) -> list[Any]:
    """Return ``[function(item, *shared) for item in items]``, with one task a ``batch`` of items.

    The shared arguments enter the graph once, however many tasks use them. Dask looks inside
    neither: a lazy array among them is still lazy in the task.
    """
    items = items if isinstance(items, range) else list(items)
    common = [dask.delayed(value, traverse=False, pure=False) for value in shared]

    def waves(done: np.ndarray) -> Iterator[Wave]:
        missing, name = np.flatnonzero(~done).tolist(), label.lower().replace(" ", "-")
        batches = (missing[start : start + batch] for start in range(0, len(missing), batch))
        calls = ((b, partial(_call_each, function, {i: items[i] for i in b})) for b in batches)
        yield [(numbers, task(call, name)(*common)) for numbers, call in calls]

    identity = {"function": function, "tasks": items, "input": shared}.copy if resumable else None
    results = run_waves(len(items), waves, operator.ior, {}, label, identity)
    return [results[number] for number in range(len(items))]


def _call_each(function: Callable[..., Any], items: dict[int, Any], *shared: Any) -> dict[int, Any]:
    return {number: function(item, *shared) for number, item in items.items()}


def stream(
    function: Callable[..., Any], items: Sequence[Any], label: str, at_once: int
) -> Iterator[Any]:
    """Yield ``function(item)`` for each item in order, holding only a few results at a time."""
    with progress(label, len(items)) as advance:
        for start in range(0, len(items), at_once):
            some = items[start : start + at_once]
            yield from map_tasks(function, some, label=label, resumable=False)
            advance(len(some))


def chunk_of(array: da.Array, index: Sequence[int]) -> Delayed:
    """Return one chunk, at a cost that does not grow with the array if its graph is lazy."""
    key = array.name, *index
    return Delayed(key, dict(array.dask.cull({key})))


def visit_chunks(
    arrays: dict[str, da.Array],
    function: Callable[[np.ndarray, str, tuple[slice, ...]], Any],
    finished: Callable[[Any], None] | None,
    label: str,
    at_once: int,
    numbers: Sequence[int] | None = None,
    identity: Callable[[], dict[str, Any]] | None = None,
) -> None:
    """Compute ``function(chunk, name, region)`` for each chunk, or those of the given numbers.

    Each result is passed to ``finished`` in this process, in no particular order. With an
    ``identity``, a resumed run leaves out the chunks that were done.
    """
    call = task(function)

    def tasks(name: str, array: da.Array) -> Iterator[Delayed]:
        cuts = list(map(Cuts.of, array.chunks))
        chunk: Callable[[Any], Delayed] = partial(chunk_of, array)
        if numbers is None or len(numbers) == array.npartitions:
            # Optimising each array alone would fuse, and so repeat, the work that they share.
            chunk = array.to_delayed(optimize_graph=len(arrays) == 1).__getitem__
        for number in range(array.npartitions) if numbers is None else numbers:
            index = tuple(map(int, np.unravel_index(number, array.numblocks)))
            region = tuple(slice(*span) for span in map(Cuts.span, cuts, index))
            yield call(chunk(index), name, region)

    # Taking the arrays in turns keeps the chunks that share their work in one wave.
    turns = zip_longest(*(tasks(name, array) for name, array in arrays.items()))
    queue = enumerate(each for turn in turns for each in turn if each is not None)
    count = sum(a.npartitions if numbers is None else len(numbers) for a in arrays.values())

    def waves(done: np.ndarray) -> Iterator[Wave]:
        missing = (each for each in queue if not done[each[0]])
        return iter(lambda: list(islice(missing, at_once)), [])

    run_waves(count, waves, lambda _, got: finished and finished(got), None, label, identity)
