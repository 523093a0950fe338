"""A cache of compiled kernels that any number of processes, machines and releases can share.

Numba's own numbers a function's files through an index, which it rewrites without a lock. Two
processes that save at once can take the same number, and later runs then get code for the wrong
types or the wrong CPU. It also ignores a folder that it cannot write to, and a change to a callee
in another file. Here there is no index: a file is named by all that its code depends on, and
appears whole or not at all.
"""

import hashlib
import inspect
import os
import pickle
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps
from numba.misc.appdirs import user_cache_dir

from gmrfdask._kernels._watcher import watcher

_DIGEST_BYTES = hashlib.sha256().digest_size


def cache_folders() -> list[Path]:
    """Return where compiled kernels are looked for. They are saved in the first that allows it."""
    own = Path(user_cache_dir("numba", appauthor=False), "gmrfdask")
    if not (chosen := numba.config.CACHE_DIR):  # type: ignore[attr-defined]
        return [Path(__file__).with_name("__pycache__"), own]
    folder = Path(chosen, "gmrfdask")
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.exists(path))
    return [folder] if os.access(nearest, os.W_OK) else [folder, own]


class KernelCache(NullCache):
    """The compiled forms of one function, with the methods that Numba's dispatcher calls."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        _source_digest(inspect.getfile(function))  # now, in case an upgrade replaces the file

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        name = self._file_name(signature, context)
        for folder in cache_folders():
            with suppress(OSError):
                content = (folder / name).read_bytes()
                # A machine that lost power can leave a file short, or full of zeros.
                if (
                    hashlib.sha256(code := content[_DIGEST_BYTES:]).digest()
                    == content[:_DIGEST_BYTES]
                ):
                    return CompileResult._rebuild(context, *pickle.loads(code))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:
            raise TypeError(f"{self._function.__name__} holds an address, so it cannot be cached")
        name, code = self._file_name(signature, compiled.target_context), dumps(compiled._reduce())
        failures = []
        for folder in cache_folders():
            try:
                return _write_whole(folder / name, hashlib.sha256(code).digest() + code)
            except OSError as error:
                failures.append((folder, error))
        watcher.cache_failed(*failures[0])

    def _file_name(self, signature: Any, context: Any) -> str:
        tools = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__
        checks = numba.config.BOUNDSCHECK  # type: ignore[attr-defined]
        sources = sorted({_source_digest(_OPTIONS), *_ingredients(self._function, set())})
        key = tools, context.codegen().magic_tuple(), checks, sources, list(map(str, signature))
        digest = hashlib.sha256(repr(key).encode()).hexdigest()[:32]
        return f"{self._function.__module__}.{self._function.__name__}.{digest}.nbc"


_OPTIONS = str(Path(__file__).with_name("__init__.py"))


def _ingredients(function: Any, seen: set[Any]) -> Iterator[str]:
    """Describe a function's source file, the constants that it reads and, alike, its callees."""
    seen.add(function)
    yield _source_digest(inspect.getfile(function))
    for name in function.__code__.co_names:
        value = function.__globals__.get(name)
        callee = getattr(value, "py_func", value)
        if inspect.isfunction(callee):
            if callee not in seen:
                yield from _ingredients(callee, seen)
        elif isinstance(value, int | float | tuple | np.generic | np.ndarray):
            yield f"{name}={value.tolist() if isinstance(value, np.ndarray) else value!r}"


@cache
def _source_digest(path: str) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()


def _write_whole(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    staged = path.with_name(f"{uuid.uuid4().hex}.tmp")
    try:
        staged.write_bytes(content)
        staged.replace(path)
    finally:
        staged.unlink(missing_ok=True)
