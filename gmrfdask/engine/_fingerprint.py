"""A digest of code and data that is the same in every process, by which a run is recognised.

A pickle will not do: it only names a function, and so misses an edit of it.
"""

import dis
import hashlib
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import fields, is_dataclass
from itertools import pairwise
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import dask.array as da
import numpy as np

_INSTALLED = (*map(sysconfig.get_path, ("stdlib", "purelib")), f"{Path(__file__).parents[1]}/")


def fingerprint(value: Any, within: tuple[int, ...] = ()) -> str:
    """Digest a value. An object with a ``__fingerprint__`` method stands for what that returns."""
    if value is None or isinstance(value, int | float | complex | str | bytes | range):
        return repr(value)
    digest = hashlib.sha256()
    if type(value) in (np.ndarray, np.memmap) and not value.dtype.hasobject:
        digest.update(f"{value.dtype}{value.shape}".encode())
        for part in value if value.ndim > 1 and not value.flags.c_contiguous else [value]:
            digest.update(np.ascontiguousarray(part).reshape(-1).view(np.uint8).data)
    elif id(value) not in within:  # such as a function that calls itself
        for part in _parts(value):
            digest.update(f"{fingerprint(part, (*within, id(value)))},".encode())
    return f"#{digest.hexdigest()[:16]}"


def _parts(value: Any) -> Any:
    if isinstance(value, type):
        methods = vars(value).items() if _is_users(sys.modules.get(value.__module__)) else ()
        own = [part for name, part in methods if name[:2] != "__" or name == "__call__"]
        return value.__qualname__, own
    if hasattr(type(value), "__fingerprint__"):
        return [value.__fingerprint__()]
    if isinstance(value, tuple | list):
        return value
    if isinstance(value, dict):
        return value.items()
    if isinstance(value, set | frozenset):
        return sorted(map(fingerprint, value))
    if isinstance(value, ModuleType | da.Array):
        return [value.name if isinstance(value, da.Array) else value.__name__]
    if isinstance(value, CodeType):
        return value.co_code, value.co_consts, value.co_names
    if isinstance(value, FunctionType):
        return value.__code__, value.__defaults__, value.__kwdefaults__, [*_inputs(value)]
    if hasattr(value, "__wrapped__") or isinstance(value, property):  # Numba's functions too
        return [value.fget if isinstance(value, property) else value.__wrapped__]
    if is_dataclass(value):  # by its fields, which leaves out what it has cached
        return type(value), [getattr(value, each.name) for each in fields(value)]
    with suppress(TypeError):  # a lock or an open file has no state that could be compared
        recipe = value.__reduce_ex__(4)
        return [list(each) if isinstance(each, Iterator) else each for each in recipe]
    return [type(value)]


def _inputs(function: FunctionType) -> Iterator[Any]:
    """Yield the outer variables that a function reads. A list that it logs to is no input."""
    outer = dict(function.__globals__) if _is_users(sys.modules.get(function.__module__)) else {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not assigned yet
            outer[name] = cell.cell_contents
    for one, following in pairwise(_instructions(function.__code__) if outer else ()):
        if one.opname in ("LOAD_GLOBAL", "LOAD_DEREF") and one.argval in outer:
            value = outer[one.argval]
            if isinstance(value, ModuleType) and _is_users(value):
                yield getattr(value, str(following.argval), None)
            elif following.argval != "append":
                yield value


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _instructions(inner)


def _is_users(module: ModuleType | None) -> bool:
    built_in = getattr(module, "__name__", "") in sys.builtin_module_names
    return not built_in and not (getattr(module, "__file__", None) or "").startswith(_INSTALLED)
