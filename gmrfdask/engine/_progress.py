"""A progress bar on standard error, shown only when work turns out to be long."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import dask

_DELAY_SECONDS = 1.5  # a bar for shorter work only flickers
_showing = threading.Lock()


@contextmanager
def progress(label: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yield a function that reports more units of work done.

    The bar appears on a terminal; Dask's setting ``gmrfdask.progress`` forces it on or off.
    """
    wanted = dask.config.get("gmrfdask.progress", None)
    if wanted is None:
        wanted = sys.stderr is not None and sys.stderr.isatty()
    # Work nested in other work stays behind the outer bar.
    if not wanted or not _showing.acquire(blocking=False):
        yield lambda units: None
        return

    from rich.console import Console
    from rich.progress import Progress

    bar = Progress(console=Console(stderr=True), transient=sys.stderr.isatty())
    job = bar.add_task(label, total=total)
    timer = threading.Timer(_DELAY_SECONDS, bar.start)
    timer.start()
    try:
        yield lambda units: bar.advance(job, units)
    finally:
        timer.cancel()
        timer.join()
        if bar.live.is_started:
            bar.stop()
        _showing.release()
