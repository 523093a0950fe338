"""Compiling hot loops: once for each installation, with a word to the user while it happens."""

import atexit
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
import numpy as np
from numba.core import event

_QUIET_SECONDS = 1.0  # a shorter wait goes unnoticed


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Return ``numba.njit`` with these options, the GIL released, and a cache on disk."""

    def decorate(function: Callable[..., Any]) -> Any:
        compiler = numba.njit(nogil=True, cache=True, **options)
        try:
            return _with_optional_cache(compiler(function))
        except RuntimeError:
            # Neither the installation nor the home folder is writable. A cache holds code, so
            # the substitute is private to this process and not at a name that others could guess.
            folder = numba.config.CACHE_DIR = tempfile.mkdtemp(prefix="gmrfdask-")  # type: ignore[attr-defined]
            atexit.register(shutil.rmtree, folder, ignore_errors=True)
            _announcer.advice = "set NUMBA_CACHE_DIR to a writable folder to do this only once"
            return _with_optional_cache(compiler(function))

    return decorate


def _with_optional_cache(dispatcher: Any) -> Any:
    """Let a run go on when the cache cannot be saved. Numba has no public setting for that."""
    if (cache := getattr(dispatcher, "_cache", None)) is None:  # compiling is switched off
        return dispatcher
    save = cache.save_overload

    def save_if_possible(signature: Any, compiled: Any) -> None:
        try:
            save(signature, compiled)
        except OSError as error:
            # The index is written first, and may now point to the code of an older release.
            with suppress(OSError, AttributeError):
                os.unlink(cache._cache_file._index_path)
            _announcer.cache_failed(cache.cache_path, error)

    cache.save_overload = save_if_possible
    return dispatcher


def read_only(array: np.ndarray) -> np.ndarray:
    """Give an array one layout and flag, so that a kernel is compiled once for each type."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


class _Announcer(event.Listener):
    """Speaks once, when compiling our kernels has taken long enough to be noticed."""

    def __init__(self) -> None:
        self.advice = "later runs skip this"
        self.spoken = self._told_of_cache = False
        self._depth, self._since, self._seconds = 0, 0.0, 0.0

    def on_start(self, happening: event.Event) -> None:
        if self._depth:
            self._depth += 1
        elif happening.data["dispatcher"].py_func.__module__.startswith("gmrfdask."):
            self._depth, self._since = 1, time.monotonic()
        self._tick()

    def on_end(self, happening: event.Event) -> None:
        self._tick()
        self._depth = max(0, self._depth - 1)

    def cache_failed(self, folder: str, error: OSError) -> None:
        if not self._told_of_cache:
            self._told_of_cache = True
            print(
                f"gmrfdask cannot keep its compiled kernels in {folder} ({error.strerror}). The "
                "run goes on; make room there, or set NUMBA_CACHE_DIR, to compile only once.",
                file=sys.stderr,
            )

    def _tick(self) -> None:
        if self._depth:
            self._seconds, self._since = (
                self._seconds + time.monotonic() - self._since,
                time.monotonic(),
            )
            if self._seconds > _QUIET_SECONDS and not self.spoken:
                self.spoken = True
                print(f"gmrfdask is compiling its kernels ({self.advice}) ...", file=sys.stderr)


_announcer = _Announcer()
event.register("numba:compile", _announcer)
