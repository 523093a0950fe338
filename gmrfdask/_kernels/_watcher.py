"""What goes on around compiling: a word to the user, and a rest for the garbage collector."""

import gc
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from numba.core import event

from gmrfdask._errors import InputError

_QUIET_SECONDS = 1.0  # a shorter wait goes unnoticed


class _Watcher(event.Listener):
    """Follows the compiling of our kernels, which Numba does on one thread at a time."""

    def __init__(self) -> None:
        self.spoken = self.told_of_cache = False
        self._depth, self._since, self._seconds = 0, 0.0, 0.0
        self._was_collecting = self._requested = False

    @contextmanager
    def on_request(self) -> Iterator[None]:
        """While compiling is what was asked for, it needs no notice, and its loss is an error."""
        self._requested = True
        try:
            yield
        finally:
            self._requested = False

    def on_start(self, happening: event.Event) -> None:
        if self._depth:
            self._depth += 1
        elif str(happening.data["dispatcher"].py_func.__module__).startswith("gmrfdask."):
            self._depth, self._since = 1, time.monotonic()
            # Compiling makes millions of objects that live until it ends. Searching them for
            # garbage would take a tenth of the time.
            self._was_collecting = gc.isenabled()
            gc.disable()
        self._tick()

    def on_end(self, happening: event.Event) -> None:
        if self._depth == 1 and self._was_collecting:
            gc.enable()
        self._tick()
        self._depth = max(0, self._depth - 1)

    def cache_failed(self, folder: Path, error: OSError) -> None:
        if self._requested:
            raise InputError(
                f"The compiled kernels cannot be kept in {folder} ({error.strerror}). Set "
                "NUMBA_CACHE_DIR to a writable folder, now and in later runs."
            )
        if not self.told_of_cache:
            self.told_of_cache = True
            print(
                f"gmrfdask cannot keep its compiled kernels in {folder} ({error.strerror}). The "
                "run goes on; set NUMBA_CACHE_DIR to a writable folder to compile only once.",
                file=sys.stderr,
            )

    def _tick(self) -> None:
        if self._depth:
            now = time.monotonic()
            self._seconds, self._since = self._seconds + now - self._since, now
            if self._seconds > _QUIET_SECONDS and not (self.spoken or self._requested):
                self.spoken = True
                print(
                    "gmrfdask is compiling its kernels (later runs skip this) ...", file=sys.stderr
                )


watcher = _Watcher()
event.register("numba:compile", watcher)
