"""Checks of the arguments that users pass."""

import math
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any, TypeVar

from gmrfdask._errors import InputError

T = TypeVar("T")


def one_of(name: str, value: T, choices: Iterable[str]) -> T:
    """Return ``value`` if it is among ``choices``."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} is {value!r}; use one of {', '.join(map(repr, choices))}.")
    return value


def renamed(name: str, value: T, old_name: str, old_value: T | None, default: object = None) -> T:
    """Return the value of an argument that has an older name too."""
    if old_value is None:
        return value
    if value is not default and (default is None or value != default):
        raise InputError(f"{old_name} is the older name of {name}; give only {name}.")
    return old_value


def is_torus(boundary: Any) -> bool:
    """Return whether a boundary, which must be "window" or "torus", is the second."""
    return one_of("boundary", boundary, ("window", "torus")) == "torus"


def flag(name: str, value: Any) -> bool:
    """Return ``value`` if it is True or False. A number or a word would be misread as True."""
    if type(value).__name__ != "bool":  # NumPy's has that name too, and NumPy is slow to import
        raise InputError(f"{name} is {value!r}; use True or False.")
    return bool(value)


def whole_number(name: str, value: Any, least: int = 0, most: float = math.inf) -> int:
    """Return ``value`` as an int if it is a whole number from ``least`` to ``most``."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise InputError(f"{name} is {value!r}; use a whole number {span}.")
    return int(value)


def number(
    name: str,
    value: Any,
    *,
    above: float = -math.inf,
    least: float = -math.inf,
    below: float = math.inf,
    most: float = math.inf,
) -> float:
    """Return ``value`` as a float if it is a finite number within the given bounds."""
    usable = isinstance(value, Real) and not isinstance(value, bool)
    if not usable or not (above < float(value) < below and least <= float(value) <= most):
        bounds = {"above": above, "at least": least, "below": below, "at most": most}
        span = " and ".join(f"{word} {at:g}" for word, at in bounds.items() if math.isfinite(at))
        raise InputError(f"{name} is {value!r}; use a finite number {span}".rstrip() + ".")
    return float(value)
