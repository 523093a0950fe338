"""Samples gathered into hours, days, months or years."""

from __future__ import annotations

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from gmrfdask._checks import one_of
from gmrfdask._errors import InputError, WarningLog
from gmrfdask.io._axes import is_time, label_text

_UNITS = {"hour": "h", "day": "D", "month": "M", "year": "Y"}
_FIRSTS = {"month": 1, "day": 1, "hour": 0, "minute": 0, "second": 0, "microsecond": 0}


@dataclass(frozen=True)
class Periods:
    """``numbers`` gives each sample's period; ``coords`` label the periods along ``dim``."""

    dim: Any
    numbers: np.ndarray
    coords: dict[Any, Any]

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.numbers)


def periods_of(array: xr.DataArray, period: str | None, warnings: WarningLog) -> Periods:
    """Return the calendar's periods, or one for "all"; with None, each sample is its own."""
    dim, count = array.dims[0], len(array)
    along = {name: c.variable.compute() for name, c in array.coords.items() if c.dims == (dim,)}
    if taken := {"region", "area", "inside", "observed"} & {*along, dim}:
        raise InputError(f"The samples have a coordinate named {taken.pop()!r}. Rename it.")
    if period is None:
        return Periods(dim, np.arange(count), along)
    if one_of("period", period, [*_UNITS, "all"]) == "all":
        first = {dim: along[dim][:1]} if dim in along else {}
        return Periods(dim, np.zeros(count, int), first | {"samples": (dim, [count])})
    # A forecast's own "time" is when it was issued.
    dated = [name for name in (dim, "valid_time", *along) if name in along and is_time(along[name])]
    if not dated or along[dated[0]].isnull().any():
        raise InputError(
            f"period={period!r} needs a date for every sample. Leave it out, or use 'all'."
        )
    dates = along[dated[0]].to_numpy()
    starts, numbers = np.unique(_starts(dates, period), return_inverse=True)
    sizes = np.bincount(numbers)
    if len(steps := np.diff(np.unique(dates))):
        step = np.sort(steps)[(len(steps) - 1) // 2]
        # The slack allows for months of unequal length, and for times that are a little off.
        whole = np.floor(((_next_starts(starts, period) - starts) / step).astype(float) + 0.05)
        if (short := np.flatnonzero(sizes < whole)).size:
            warnings.add(
                f"{len(short):,} of the {len(sizes):,} {period}s lack samples, first "
                f"{label_text(starts[short[0]])} with {sizes[short[0]]:,} of "
                f"{whole[short[0]]:,.0f}. Means and intervals are for the dates that are there."
            )
    return Periods(dim, numbers, {dim: (dim, starts), "samples": (dim, sizes)})


def _starts(dates: np.ndarray, period: str) -> np.ndarray:
    if dates.dtype.kind == "M":
        return dates.astype(f"M8[{_UNITS[period]}]").astype(dates.dtype)
    finer = list(_FIRSTS)[["year", *_FIRSTS].index(period) :]
    return np.array([date.replace(**{name: _FIRSTS[name] for name in finer}) for date in dates])


def _next_starts(starts: np.ndarray, period: str) -> np.ndarray:
    longest = datetime.timedelta(hours={"hour": 1, "day": 24, "month": 744, "year": 8784}[period])
    return _starts(
        starts + (np.timedelta64(longest) if starts.dtype.kind == "M" else longest), period
    )
