"""Seeds, and independent Monte Carlo replicates spread over Dask."""

import math
import secrets
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

from gmrfdask._checks import whole_number
from gmrfdask.engine._checkpoint import SavedStep, recording
from gmrfdask.engine._tasks import map_tasks, thread_count

T = TypeVar("T")

# Enough to even out the threads' loads; and with a checkpoint, to lose little in a stop.
_BATCHES_PER_THREAD, _RECORDED_BATCHES_PER_THREAD = 8, 64


def resolve_seed(seed: int | None) -> int:
    """Return the seed to use and to record: the one given, a stopped run's, or a fresh one."""
    if seed is not None:
        return whole_number("seed", seed)
    saved = SavedStep("choosing a seed")
    if (seed := saved.restore()) is None:
        saved.save(seed := secrets.randbits(32))
    return seed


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
    workers. Inside ``checkpoint``, a resumed run does only the missing replicates.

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

    Examples
    --------
    >>> import gmrfdask as gd
    >>> largest = gd.replicate(lambda rng, n: rng.random(n).max(), 200, seed=0, args=[9])
    >>> round(float(sum(largest)) / 200, 1)
    0.9
    """
    count = whole_number("count", count, least=1)
    batches = _RECORDED_BATCHES_PER_THREAD if recording() else _BATCHES_PER_THREAD
    size = math.ceil(count / (batches * thread_count()))
    draw = partial(_draw, function, resolve_seed(seed), whole_number("stream", stream))
    return map_tasks(draw, range(count), label=label, shared=args, batch=size)


def _draw(function: Callable[..., T], seed: int, stream: int, number: int, *args: Any) -> T:
    return function(generator(seed, stream, number), *args)
