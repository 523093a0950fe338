"""Which axes of a stored array are the lattice, and which cells a selection keeps."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gmrfdask._errors import InputError

_NAMES = {
    "y": "y lat lats latitude nlat rlat yc ny nj row rows line lines northing southnorth",
    "x": "x lon lons long longitude nlon rlon xc nx ni col cols column columns easting westeast",
    "time": "time times date datetime validtime day month year",
    "sample": "sample band member frame replicate realization realisation channel",
}
_ROLES = {name: role for role, names in _NAMES.items() for name in names.split()}
_STANDARD_NAMES = {
    **dict.fromkeys(("latitude", "grid_latitude", "projection_y_coordinate"), "y"),
    **dict.fromkeys(("longitude", "grid_longitude", "projection_x_coordinate"), "x"),
    "time": "time",
}


@dataclass(frozen=True)
class Axes:
    """The stored dimensions that are the samples (if any), y and x."""

    sample: str | None
    y: str
    x: str


def role_of_name(name: object) -> str | None:
    """Return "y", "x", "time", "sample" or None."""
    return _ROLES.get(str(name).lower().replace("_", ""))


def role(dim: Any, coords: Mapping[Any, Any]) -> str | None:
    """Return what a dimension is, by its coordinate's CF attributes or else by its name."""
    if dim not in coords:
        return role_of_name(dim)
    attrs = coords[dim].attrs
    if is_time(coords[dim]):
        return "time"
    if towards := re.fullmatch(r"degrees?_?(north|n|east|e)", str(attrs.get("units")).lower()):
        return "y" if towards[1][0] == "n" else "x"
    axis = {"X": "x", "Y": "y", "T": "time", "Z": "sample"}.get(str(attrs.get("axis")).upper())
    return axis or _STANDARD_NAMES.get(str(attrs.get("standard_name"))) or role_of_name(dim)


def is_time(coord: Any) -> bool:
    if coord.dtype.kind == "O" and coord.size:
        return hasattr(np.asarray(coord).flat[0], "calendar")  # cftime's dates
    return coord.dtype.kind == "M"


def lattice_dims(names: Sequence[Any], coords: Mapping[Any, Any]) -> tuple[Any, Any]:
    """Return the dimensions that are y and x: those that say so, or else the last two."""
    roles = {name: role(name, coords) for name in names}
    spatial = [name for name in names if roles[name] not in ("time", "sample")]
    spatial = spatial if len(spatial) >= 2 else list(names)
    known = {roles[name]: name for name in spatial if roles[name] in ("y", "x")}
    rest = [name for name in spatial if name not in known.values()]
    x = known["x"] if "x" in known else rest.pop()
    return known["y"] if "y" in known else rest.pop(), x


def named_dims(where: object, names: Sequence[str], dims: Sequence[Any]) -> list[str]:
    """Return the dimensions that the user gave by name or by position."""
    by_position = {str(i): names[i] for i in range(-len(names), len(names))}
    found = [dim if dim in names else by_position.get(str(dim)) for dim in dims]
    if None in found or len(set(found)) < len(found):
        raise InputError(
            f"dims is {tuple(dims)!r}, but {where} has the axes {', '.join(names)}. "
            "Name two different ones, y then x."
        )
    return found  # type: ignore[return-value]


def select(name: str, labels: np.ndarray, wanted: Any) -> np.ndarray:
    """Return the positions of a label, a list of labels, or a slice with both ends included."""
    try:
        if isinstance(wanted, slice):
            if wanted.step is not None:
                raise InputError(f"sel for {name!r} has a step; give only the two ends.")
            kept = _between(labels, wanted.start, wanted.stop)
        else:
            each = [_between(labels, label, label) for label in np.ravel(wanted)]
            kept = np.concatenate(each) if each and all(map(len, each)) else np.array([], int)
    except InputError:
        raise
    except (ValueError, TypeError, KeyError):
        kept = np.array([], int)
    if not kept.size:
        shown = wanted
        if isinstance(wanted, slice):
            shown = "..".join(
                "" if end is None else str(end) for end in (wanted.start, wanted.stop)
            )
        raise InputError(
            f"The selection {name}={shown} matches nothing: {name} runs from "
            f"{label_text(labels[0])} to {label_text(labels[-1])}. Choose from that range."
        )
    return kept[np.sort(np.unique(kept, return_index=True)[1])]


def label_text(label: Any) -> str:
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, "s")).removesuffix("T00:00:00")
    return f"{label:.7g}" if isinstance(label, float | np.floating) else str(label)


def _between(labels: np.ndarray, start: Any, stop: Any) -> np.ndarray:
    if labels.dtype.kind in "iuf":
        return _numbers_between(labels, start, stop)
    if labels.dtype.kind != "U":
        return _dates_between(labels, start, stop)
    if start is not None and start == stop:
        return np.flatnonzero(labels == str(start))
    first = 0 if start is None else labels.tolist().index(str(start))
    last = len(labels) - 1 if stop is None else labels.tolist().index(str(stop))
    return np.arange(min(first, last), max(first, last) + 1)


def _numbers_between(labels: np.ndarray, start: Any, stop: Any) -> np.ndarray:
    ends = -np.inf if start is None else float(start), np.inf if stop is None else float(stop)
    exact, slack = labels.astype(float), 0.0
    if labels.dtype.kind == "f":  # a float32 50.1 lies a little off the 50.1 that the user types
        slack = min(1e-6 * np.abs(exact).max(), 0.01 * np.abs(np.diff(exact)).min(initial=np.inf))
    return np.flatnonzero((exact >= min(ends) - slack) & (exact <= max(ends) + slack))


def _dates_between(labels: np.ndarray, start: Any, stop: Any) -> np.ndarray:
    # "2015-07" means the whole month, and the command line gives a year as a number.
    ends = [str(end) if isinstance(end, int | np.integer | str) else end for end in (start, stop)]
    if any(isinstance(end, str) and not re.match(r"\d{4}", end) for end in ends):
        raise ValueError("a date that does not start with its year has two readings")
    order = np.argsort(labels, kind="stable")
    index = (pd.DatetimeIndex if labels.dtype.kind == "M" else xr.CFTimeIndex)(labels[order])
    kept = order[index.slice_indexer(*ends)]
    return np.sort(kept if kept.size or None in ends else order[index.slice_indexer(*ends[::-1])])
