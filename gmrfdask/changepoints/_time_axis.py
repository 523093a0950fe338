"""The labels of a series or an archive, as numbers to fit lines and seasons against."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gmrfdask._errors import WarningLog

_GREGORIAN_YEAR = 365.2425
_YEARS = {"360_day": 360.0, "noleap": 365.0, "all_leap": 366.0, "julian": 365.25}
_SHORTEST_MONTH = 28


@dataclass(frozen=True)
class TimeAxis:
    """Rising times from 0, their unit, and for dates the calendar's periods in that unit."""

    times: np.ndarray
    unit: str
    periods: dict[str, float]

    @cached_property
    def step(self) -> float:
        """The usual time from one value to the next."""
        steps = np.diff(self.times)
        return float(np.median(steps[steps > 0]))


def time_axis(labels: np.ndarray, warnings: WarningLog) -> TimeAxis:
    """Read dates as days and numbers as they are. Any other labels give way to positions."""
    positions = TimeAxis(np.arange(labels.size, dtype=np.float64), "step", {})
    year, months = _GREGORIAN_YEAR, None
    if labels.dtype.kind in "iuf":
        times = labels.astype(np.float64) - float(labels[0])
    elif labels.dtype.kind in "mM":
        if labels.dtype.kind == "M":
            months = labels.astype("M8[M]").astype(np.int64)
            labels = labels.astype(np.promote_types(labels.dtype, "M8[D]"))
        times = (labels - labels[0]) / np.timedelta64(1, "D")
    elif all(hasattr(label, "calendar") for label in labels):  # a climate model's dates
        times = np.array([(label - labels[0]).total_seconds() for label in labels]) / 86400
        months = np.array([12 * label.year + label.month for label in labels])
        year = _YEARS.get(labels[0].calendar, year)
    else:
        return positions
    if not (np.diff(times) >= 0).all():
        warnings.add(
            "The time labels fall or are missing in places, and the values were taken in the "
            "order given. Sort them by time if that order is not the one you mean."
        )
        return positions
    if not 0 < times[-1] < np.inf:
        return positions
    if labels.dtype.kind in "iuf":
        return TimeAxis(times, "unit of time", {})
    if months is not None and np.diff(times).min() >= _SHORTEST_MONTH:
        days = (months - months[0]) * year / 12
        # Months count as equally long, if no date is more than a few days from where that puts it.
        times = days if np.abs(days - times).max() < 4 else times
    return TimeAxis(times, "day", {"day": 1.0, "week": 7.0, "year": year})
