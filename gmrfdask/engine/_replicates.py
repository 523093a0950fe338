"""Seeds, and independent Monte Carlo replicates spread over Dask."""

import math
import secrets
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

from gmrfdask._checks import whole_number
from gmrfdask.engine._tasks import map_tasks, thread_count

T = TypeVar("T")

_BATCHES_PER_THREAD = 8


def resolve_seed(seed: int | None) -> int:
    """Return the seed to use and to record: the one given, or a fresh one."""
    return secrets.randbits(32) if seed is None else whole_number("seed", seed)


def generator(seed: int, *key: int) -> np.random.Generator:
    """Return the random stream of a seed at a key, such as a replicate's number or a position."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def replicate(
    function: Callable[..., T],
    count: int,
    *,
    seed: int | None = None,
    args: Sequence[Any] = (),
    stream: int = 0,
    label: str = "Replicates",
) -> list[T]:
    """Run a random experiment many times on the active Dask scheduler.

    Replicate ``i`` always gets the same draws, whatever the count, scheduler or number of
    workers.

    Parameters
    ----------
    function : callable
        Called as ``function(rng, *args)``, where ``rng`` is a ``numpy.random.Generator``.
    count : int
        Number of replicates.
    seed : int, optional
        Fixes the draws.
    args : sequence
        Further arguments, sent to each worker once.
    stream : int
        Experiments with one seed and different streams are independent.
    label : str
        Shown beside the progress bar.

    Returns
    -------
    list
        What each replicate returned, in order.
    """
    count = whole_number("count", count, least=1)
    size = math.ceil(count / (_BATCHES_PER_THREAD * thread_count()))
    batches = [range(start, min(start + size, count)) for start in range(0, count, size)]
    draw = partial(_draw_batch, function, resolve_seed(seed), whole_number("stream", stream))
    return [one for batch in map_tasks(draw, batches, label=label, shared=args) for one in batch]


def _draw_batch(
    function: Callable[..., T], seed: int, stream: int, numbers: range, *args: Any
) -> list[T]:
    return [function(generator(seed, stream, number), *args) for number in numbers]
