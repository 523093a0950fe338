"""Running tasks on whichever Dask scheduler is active, with one BLAS thread each."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import TYPE_CHECKING, Any

import dask
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.delayed import Delayed
from dask.system import CPU_COUNT
from dask.utils import funcname
from threadpoolctl import ThreadpoolController

from gmrfdask.engine._progress import progress

if TYPE_CHECKING:
    from distributed import Client

_AT_ONCE = 4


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
                self._keeper = ThreadPoolExecutor(1)
                self._limit = self._keeper.submit(_blas().limit, limits=1).result()
            self._holders += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders -= 1
            if self._holders == 0:
                self._keeper.submit(self._limit.restore_original_limits)
                self._keeper.shutdown()


_process_limit = _ProcessLimit()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread, whether its setting is the process's or each thread's."""
    with _process_limit, _blas().limit(limits=1):
        yield


_in_task: ContextVar[bool] = ContextVar("in_task", default=False)


class OnOneThread:
    """A function as one of our tasks: BLAS has one thread, and nested work stays in the task."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.__name__ = funcname(function).strip("_")

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        token = _in_task.set(True)
        try:
            with one_blas_thread():
                return self.function(*args, **kwargs)
        finally:
            _in_task.reset(token)


def task(function: Callable[..., Any]) -> Callable[..., Delayed]:
    """Return ``dask.delayed(function)`` with BLAS held to one thread while it runs."""
    return dask.delayed(OnOneThread(function), pure=False)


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


def compute(*collections: Any) -> tuple[Any, ...]:
    """Return ``dask.compute(*collections)``.

    Inside one of our tasks the work stays in that task: waiting there for the scheduler could
    occupy every worker and never end.
    """
    with one_blas_thread():
        return dask.compute(*collections, scheduler="sync" if _in_task.get() else None)


def run(tasks: Sequence[Delayed], label: str) -> list[Any]:
    """Compute tasks together, behind a progress bar, and return their results in order."""
    if _in_task.get():
        return list(compute(*tasks))
    client = active_client()
    with progress(label, len(tasks)) as advance:
        if client is None:
            keys = {each.key for each in tasks}
            with Callback(posttask=lambda key, *_: advance(key in keys)):
                return list(compute(*tasks))
        from distributed import as_completed

        futures = client.compute(list(tasks))
        for future in as_completed(futures):
            if future.status != "finished":
                future.result()  # raises now, without waiting for the rest
            advance(1)
        return list(client.gather(futures))


def stream(tasks: Sequence[Delayed], label: str) -> Iterator[Any]:
    """Yield the results of tasks in order, holding only a few at a time."""
    with progress(label, len(tasks)) as advance:
        for start in range(0, len(tasks), _AT_ONCE):
            for result in compute(*tasks[start : start + _AT_ONCE]):
                advance(1)
                yield result


def map_tasks(
    function: Callable[..., Any], items: Iterable[Any], *, label: str, shared: Sequence[Any] = ()
) -> list[Any]:
    """Return ``[function(item, *shared) for item in items]``, with one task an item.

    The shared arguments enter the graph once, however many tasks use them.
    """
    common = [dask.delayed(value, traverse=False, pure=False) for value in shared]
    call = task(function)
    return run([call(item, *common) for item in items], label)
