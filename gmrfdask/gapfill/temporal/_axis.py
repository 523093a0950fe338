"""Where a lattice's samples lie in time, and putting back the dates that it lacks."""

from __future__ import annotations

import datetime
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gmrfdask._errors import InputError
from gmrfdask.lattice._lattice import as_lattice

DAY = 86400.0
_YEAR_DAYS = {"360_day": 360, "noleap": 365, "365_day": 365, "all_leap": 366, "366_day": 366}
_YEAR_DAYS |= {"julian": 365.25}  # type: ignore[dict-item]
_GREGORIAN_DAYS = 365.2425
_TIME_NAME = re.compile(r"t|(.*_)?(time|date|day|doy|hour|week|month|year|step)s?", re.IGNORECASE)
_ISO_DATE = re.compile(r"\d{4}-\d\d.*")
# Dates that are written as one number, by its length. As numbers, they jump at each month's end.
_DIGITS = {6: "%Y%m", 7: "%Y%j", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_DIGIT_DATE = re.compile(r"(18|19|20|21)\d+")
_JITTER = 0.25  # of a step: an overpass is not at the same minute each day
_MOST_GROWTH = 20  # more absent dates than this many for each present one mean a wrong date


@dataclass(frozen=True)
class TimeAxis:
    """Each sample's time by a ``clock``: "dates" in seconds since 1970, in a calendar with this
    ``year``; the "numbers" of a coordinate; or their "order"."""

    clock: str
    times: np.ndarray
    year: float = np.nan
    name: Hashable = None

    @classmethod
    def in_order(cls, count: int) -> TimeAxis:
        return cls("order", np.arange(count, dtype=float))

    @classmethod
    def of(cls, array: xr.DataArray) -> TimeAxis:
        """Read the times of a (sample, y, x) array; NaN where a date is blank."""
        dim = array.dims[0]
        along = {n: c for n, c in array.coords.items() if c.dims == (dim,)}
        if len(array) == 1:
            along |= {n: c.expand_dims(dim) for n, c in array.coords.items() if not c.dims}
        # A forecast's own "time" is when it was issued.
        names = sorted(along, key=lambda name: (name != dim, name != "valid_time"))
        for name in names:
            values = _as_dates(along[name])
            if values.dtype.kind == "M":
                seconds = (values - np.datetime64("1970-01-01")) / np.timedelta64(1, "s")
                return cls("dates", seconds, _GREGORIAN_DAYS * DAY, name)
            if all(hasattr(each, "calendar") for each in values):
                epoch = values[0].replace(year=1970, month=1, day=1, hour=0, minute=0, second=0)
                seconds = np.array([(each - epoch).total_seconds() for each in values])
                days = _YEAR_DAYS.get(values[0].calendar, _GREGORIAN_DAYS)
                return cls("dates", seconds, days * DAY, name)
        for name in names:
            values, units = along[name].to_numpy(), str(along[name].attrs.get("units"))
            if values.dtype.kind == "m":
                return cls("dates", values / np.timedelta64(1, "s"), name=name)
            if values.dtype.kind in "fiu" and (_TIME_NAME.fullmatch(str(name)) or "since" in units):
                return cls("numbers", values.astype(float), name=name)
        return cls.in_order(len(array))

    @property
    def step(self) -> float:
        """The typical spacing of different times; NaN if there is none."""
        steps = np.diff(np.unique(self.times))
        return float(np.sort(steps)[(len(steps) - 1) // 2]) if len(steps) else np.nan

    def checked(self) -> tuple[TimeAxis, list[str]]:
        """Return an axis that can be used, and what the user should know about it."""
        count = len(self.times)
        if blank := np.count_nonzero(~np.isfinite(self.times)):
            problem = f"{blank:,} of the {count:,} samples have no {self.name}"
        elif count > 1 and np.ptp(self.times) == 0:
            problem = f"All samples have the same {self.name}"
        elif repeated := count - len(np.unique(self.times)):
            return self, [
                f"{repeated:,} of the {count:,} samples repeat the {self.name} of another. They "
                "count as further looks at that moment; if they are levels or members, pick one "
                "with --sel."
            ]
        else:
            return self, []
        return self.in_order(count), [f"{problem}, so they count as evenly spaced, in their order."]

    def period(self, cycle: str | None) -> float:
        return {None: np.inf, "day": DAY, "year": self.year}[cycle]


def _as_dates(coordinate: xr.DataArray) -> np.ndarray:
    """Return a coordinate's values: as datetime64 if they are dates with a zone, periods, or dates
    in text or digits; otherwise as they are."""
    values, form = coordinate.to_numpy(), None
    if values.dtype.kind not in "OUiu" or "since" in str(coordinate.attrs.get("units")):
        return values
    texts = [str(each.start_time if isinstance(each, pd.Period) else each) for each in values]
    if all(map(_ISO_DATE.fullmatch, texts)) and not hasattr(values[0], "calendar"):
        form = "ISO8601"
    elif _TIME_NAME.fullmatch(str(coordinate.name)) and all(map(_DIGIT_DATE.fullmatch, texts)):
        form = _DIGITS.get(len(texts[0])) if len(set(map(len, texts))) == 1 else None
    dates = None if form is None else pd.to_datetime(texts, "coerce", utc=True, format=form)
    return values if dates is None or dates.hasnans else dates.tz_localize(None).to_numpy()


def every_date(x: Any, dims: Sequence[Hashable] | None = None) -> xr.DataArray:
    """Return a lattice in order of time, with an empty frame for each absent date."""
    lattice = as_lattice(x, dims)
    array = lattice.array
    axis, dim = TimeAxis.of(array), array.dims[0]
    if axis.clock == "order" or axis.name != dim or not np.isfinite(axis.times).all():
        raise InputError(
            "Absent dates can be put back only if the sample axis gives every sample a date. Leave "
            "out absent_dates (--absent-dates), or give the axis its dates."
        )
    if _as_dates(array[dim]).dtype != array[dim].to_numpy().dtype:
        raise InputError(
            f"Absent dates cannot be written like {str(array[dim].to_numpy()[0])!r}. Make {dim} "
            "plain dates with no time zone, or leave out absent_dates (--absent-dates)."
        )
    if len(np.unique(axis.times)) < len(axis.times):
        raise InputError(
            f"Some samples have the same {dim}, so the archive has no regular step. Drop the "
            "repeats, or leave out absent_dates (--absent-dates)."
        )
    present = array[dim].to_numpy()[np.argsort(axis.times)]
    every = np.sort(np.concatenate([present, _absent(present, np.sort(axis.times), axis)]))
    if np.array_equal(every, array[dim]):
        return lattice.given
    completed = lattice.like(lattice.raw).reindex({dim: every})
    completed.encoding = lattice.given.encoding
    return completed


def _absent(present: np.ndarray, times: np.ndarray, axis: TimeAxis) -> np.ndarray:
    spans = np.diff(times)
    if not len(spans):
        return present[:0]
    months = _months(present) if axis.year > 0 and spans.min() >= 27 * DAY else None
    if months is not None:
        spans = np.diff(months)
    # The shortest spacing, but robust to jitter.
    counts = spans / np.median(spans[spans < 1.5 * spans.min()])
    steps = np.rint(counts).astype(int)
    uneven = np.abs(counts - steps) > _JITTER
    if uneven.any() or steps.sum() > _MOST_GROWTH * len(present):
        at = int(np.argmax(uneven if uneven.any() else steps))
        raise InputError(
            f"The dates have no regular step, or most are absent: {present[at + 1]} follows "
            f"{present[at]} after {counts[at]:.4g} times the shortest. Leave out absent_dates "
            "(--absent-dates), or add the dates that you want with xarray's reindex."
        )
    found = [
        _between(present[i], present[i + 1], k, steps[i], None if months is None else spans[i])
        for i in np.flatnonzero(steps > 1)
        for k in range(1, steps[i])
    ]
    return np.array(found, present.dtype)


def _months(dates: np.ndarray) -> np.ndarray | None:
    """Number the months, if the dates keep their place in the month, as monthly means do."""
    parts = xr.DataArray(dates).dt
    days, left = parts.day.to_numpy(), (parts.days_in_month - parts.day).to_numpy()
    months = 12 * parts.year.to_numpy() + parts.month.to_numpy()
    return months if min(np.ptp(days), np.ptp(left)) <= 2 and np.diff(months).all() else None


def _between(first: Any, last: Any, part: int, parts: int, months: int | None) -> Any:
    if months is None:
        return first + (last - first) * int(part) / int(parts)
    plain = isinstance(first, np.datetime64)
    date = first.astype("M8[us]").item() if plain else first

    def start(more: int) -> datetime.datetime:
        years, month = divmod(date.month - 1 + more, 12)
        return date.replace(year=date.year + years, month=month + 1, day=1)

    ahead = int(months * part // parts)
    length, own = ((start(n + 1) - start(n)).days for n in (ahead, 0))
    return start(ahead).replace(day=length if date.day == own else min(date.day, length))
