"""Dates that xarray does not decode: months and years since a day, digits, and WRF's text."""

import re
import warnings

import numpy as np
import xarray as xr

_COUNTED = re.compile(r"(month|year)s? since (\d{1,4})(?:-(\d\d?)(?:-(\d\d?))?)?", re.IGNORECASE)
_DIGITS = "day as %Y%m%d.%f"  # CDO's absolute time axis
_AT_ONCE = 2**18  # dates, whose decoding then takes 10 MiB


def has_time_units(units: object) -> bool:
    return " since " in str(units) or units == _DIGITS


def decode_times(counts: xr.Variable) -> xr.Variable:
    """Return the dates of a coordinate with units of time, or raise ValueError."""
    units = str(counts.attrs["units"]).strip()
    attrs = {k: v for k, v in counts.attrs.items() if k not in ("units", "calendar")}
    if units == _DIGITS:
        return xr.Variable(counts.dims, _from_digits(counts.values), attrs)
    try:
        with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
            times = _decoded(counts)
    except (ValueError, OverflowError) as error:
        if not (counted := _COUNTED.match(units)) or not np.isfinite(counts.values).all():
            raise ValueError(units) from error
        return xr.Variable(counts.dims, _from_months(counts.values, counted), attrs)
    return xr.Variable(times.dims, times.values, times.attrs)


def _decoded(counts: xr.Variable) -> xr.Variable:
    """Decode a long axis in parts, since xarray's temporaries take five times its size."""
    coder = xr.coders.CFDatetimeCoder()
    if counts.ndim != 1 or counts.size <= _AT_ONCE:
        return coder.decode(counts).load()
    first = coder.decode(counts[:_AT_ONCE]).load()
    times = np.empty(counts.size, first.dtype)
    for start in range(0, counts.size, _AT_ONCE):
        part = coder.decode(counts[start : start + _AT_ONCE]).values
        if part.dtype != times.dtype:  # some dates lie beyond NumPy's
            return coder.decode(counts).load()
        times[start : start + _AT_ONCE] = part
    return xr.Variable(counts.dims, times, first.attrs)


def times_from_text(characters: np.ndarray) -> np.ndarray:
    """Return the dates in rows of characters such as 2008-10-26_12:00:00."""
    texts = [b"".join(row).decode().replace("_", "T") for row in characters]
    return np.array(texts, "datetime64[s]")


def _from_months(counts: np.ndarray, units: re.Match[str]) -> np.ndarray:
    """Count calendar months, as those who write such units mean; 0.5 is the middle of one."""
    year, month, day = (int(part) for part in units.groups("1")[1:])
    months = counts.astype(float) * (12 if units[1].lower() == "year" else 1)
    whole = np.floor(months + 1e-4)  # a twelfth of a year in float32 may fall short of a month
    first = np.datetime64(f"{year:04}-{month:02}") + whole.astype("timedelta64[M]")
    start, stop = (np.asarray(each).astype("datetime64[h]") for each in (first, first + 1))
    hours = (stop - start).astype(float)
    into = np.minimum(24 * (day - 1), hours - 24) + np.rint((months - whole) * hours)
    return (start + into.astype("timedelta64[h]")).astype("datetime64[s]")


def _from_digits(numbers: np.ndarray) -> np.ndarray:
    days = [f"{n // 10000:04}-{n // 100 % 100:02}-{n % 100:02}" for n in numbers.astype(int).flat]
    seconds = np.rint(86400 * (numbers % 1)).astype("timedelta64[s]")
    return np.array(days, "datetime64[s]").reshape(numbers.shape) + seconds
