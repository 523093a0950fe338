"""A statistic is a number, an array or nested dicts of them, and statistics add."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from gmrfdask._errors import InputError

Sums = dict[Any, Any]


def add(one: Any, other: Any) -> Any:
    """Add two statistics key by key. A key that one of them lacks counts as zero."""
    if not isinstance(one, dict):
        return one + other
    return one | {key: add(one[key], part) if key in one else part for key, part in other.items()}


def add_sums(parts: Iterable[Sums]) -> Sums:
    total: Sums = {}
    for part in parts:
        total = add(total, part)
    return total


def checked(value: Any, place: str = "") -> Any:
    """Return a copy of a user's statistic in 64 bits, so that no sum overflows or loses digits."""
    if isinstance(value, dict):
        return {key: checked(part, f"{place}[{key!r}]") for key, part in value.items()}
    if isinstance(value, int | float | complex | np.generic) or type(value) is np.ndarray:
        array = np.asarray(value)
        if array.dtype.kind in "biufc":
            return array.astype({"f": np.float64, "c": np.complex128}.get(array.dtype.kind, "i8"))
    what = f"an array of {value.dtype}" if type(value) is np.ndarray else type(value).__name__
    raise InputError(
        f"The step returned {'None' if value is None else what}{place and ' at ' + place}. "
        "Return a number, a NumPy array of numbers, or nested dicts of them: sums, which add."
    )


def as_numbers(value: Any) -> Any:
    """Return a statistic with Python's numbers in place of NumPy's."""
    if isinstance(value, dict):
        return {key: as_numbers(part) for key, part in value.items()}
    return value if value.ndim else value.item()


def add_alike(parts: Sequence[Sums]) -> Sums:
    total: Sums = {}
    for part in parts:
        for key in total.keys() & part.keys():
            _require_alike(total[key], part[key])
        total = add(total, part)
    return total


def _require_alike(one: Any, other: Any, place: str = "") -> None:
    """Refuse statistics that NumPy would broadcast against each other, or could not add."""
    if isinstance(one, dict) and isinstance(other, dict):
        for key in one.keys() & other.keys():
            _require_alike(one[key], other[key], f"{place}[{key!r}]")
        return
    forms = ["a dict" if isinstance(v, dict) else f"the shape {np.shape(v)}" for v in (one, other)]
    if forms[0] != forms[1]:
        raise InputError(
            f"The step returned {forms[0]} for one block and {forms[1]} for another"
            f"{place and ', at ' + place}. Blocks differ in size: sum over their cells, or use "
            "a dict with a key for each sample. For a value in every cell, use map_tiles."
        )
