"""The types with which each kernel is called, so that all can be compiled ahead of their use.

``signatures.jsonl`` has a line for each: the kernel's name, then its arguments' types. The tests
fail on a call that it lacks, and ``pytest --record-kernels`` writes it.
"""

import importlib
import json
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba import types

LISTING = Path(__file__).with_name("signatures.jsonl")
_PACKAGE = "gmrfdask."


def read_line(line: str) -> tuple[Any, tuple[types.Type, ...]]:
    """Return the kernel and the types that a line of the listing names."""
    name, *arguments = json.loads(line)
    return _named(name), tuple(map(_parse, arguments))


def write_line(function: Any, signature: tuple[types.Type, ...]) -> str:
    """Return the line of the listing for a kernel's function and its arguments' types."""
    return json.dumps([_name(function), *map(_describe, signature)])


def _name(thing: Any) -> str:
    return f"{thing.__module__}.{thing.__name__}".removeprefix(_PACKAGE)


def _named(name: str) -> Any:
    module, _, attribute = name.rpartition(".")
    return getattr(importlib.import_module(_PACKAGE + module), attribute)


def _describe(kind: Any) -> Any:
    if isinstance(kind, types.Array):
        return f"{kind.dtype} {kind.ndim} {kind.layout}" + ("" if kind.mutable else " readonly")
    if hasattr(kind, "types"):  # a tuple
        members = [_describe(each) for each in kind.types]
        return {_name(kind.instance_class): members} if hasattr(kind, "fields") else members
    return "generator" if isinstance(kind, types.NumPyRandomGeneratorType) else str(kind)


def _parse(described: Any) -> Any:
    if isinstance(described, dict):
        ((name, members),) = described.items()
        return types.BaseTuple.from_types([_parse(each) for each in members], _named(name))
    if isinstance(described, list):
        return types.BaseTuple.from_types([_parse(each) for each in described])
    if described == "generator":
        return numba.typeof(np.random.default_rng(0))
    name, *array = described.split()
    scalar = types.boolean if name == "bool" else getattr(types, name)
    return types.Array(scalar, int(array[0]), array[1], "readonly" in array) if array else scalar
