"""A GRIB file's fields, sorted into variables along members, levels and times."""

import csv
import hashlib
import importlib.util
import os
from collections import Counter
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import cache
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import xarray as xr
from cfgrib.dataset import COORD_ATTRS

from gmrfdask._errors import InputError
from gmrfdask.io._location import Location
from gmrfdask.io.formats._decoding import Decoding
from gmrfdask.io.formats._field import Field, Region, Stored, choose_variable, extent
from gmrfdask.io.formats.grib._grids import Grid, grid_of
from gmrfdask.io.formats.grib._messages import Place, decoded, headers, values, whole_field

# Keys that tell one variable's fields apart, besides their level and time.
_AXES = ("number", "directionNumber", "frequencyNumber", "percentileValue")
_MRMS = (161, 209)  # the centre and the discipline of NOAA's radar mosaics
_UNKNOWN = "unknown"
_MOST_FIELDS = 10_000_000  # in the table of a variable's places, which takes 24 bytes for each
_last_grid: dict[str, Grid] = {}  # the files of an archive share it, and it is slow to work out


class _Variable(NamedTuple):
    name: str
    level_type: str
    step_type: str  # instant, accum, avg, max...
    grid: str


class _Entry(NamedTuple):
    place: Place
    labels: dict[str, Any]
    start: datetime  # of the forecast
    time: datetime  # at which it is valid, or its period ends
    period: int  # in the message's units of time


def grib_field(location: Location, var: str | None, group: str | None) -> Field:
    variables: dict[_Variable, list[_Entry]] = {}
    first_headers: dict[_Variable, bytes] = {}
    with location.open() as file:
        for place, header in headers(file):
            with decoded(header, partial=True) as message:
                variable = _variable(message)
                variables.setdefault(variable, []).append(_entry(message, place, variable))
            first_headers.setdefault(variable, header)
        variable = _choose(location, variables, var, group)
        entries = variables[variable]
        sizes, coords = _grid(file, entries[0].place, location, variable)
    with decoded(first_headers[variable], partial=True) as message:
        attrs, tags = _attributes(message, variable), _tags(message)
    places, dims, labels = _arrange(location, entries)
    digest = hashlib.sha256(places.tobytes()).hexdigest()
    stored = Stored(
        variable.name,
        (*dims, *sizes),
        (*places.shape[:-1], *sizes.values()),
        np.dtype(np.float32),
        (*(1 for _ in dims), *sizes.values()),
        attrs,
        _Fields(location, places, digest),
    )
    found = Field(f"GRIB {tags['edition']}", stored, (Decoding(),), coords | labels, tags=tags)
    found.lattice_dims = tuple(sizes)
    found.levels = tuple(name for name in (variable.level_type, "repeat") if name in labels)
    if absent := int((places[..., 1] == 0).sum()):
        found.notes.append(f"{absent:,} combinations of {', '.join(dims)} have no message.")
    if len({entry.period for entry in entries if entry.period}) > 1:
        found.warnings.append(
            f"The fields of {variable.name!r} ({variable.step_type}) cover periods of different "
            "lengths, as totals since the start of a forecast do, so they are not alike. Take "
            "their differences, or choose one with sel= (--sel step=HOURS)."
        )
    return found


def first_tags(location: Location) -> dict[str, Any]:
    """Return the tags of a file's first field."""
    with location.open() as file, decoded(next(headers(file))[1], partial=True) as message:
        return _tags(message)


@dataclass(frozen=True)
class _Fields:
    location: Location
    places: np.ndarray = field(repr=False)  # a Place along the last axis; zeros if absent
    digest: str

    def __call__(self, region: Region) -> np.ndarray:
        places, block = self.places[region[:-2]], np.empty(extent(region), np.float32)
        with self.location.open() as file:
            for index in np.ndindex(places.shape[:-1]):
                place = Place(*places[index].tolist())
                block[index] = (
                    values(whole_field(file, place))[region[-2:]] if place.stop else np.nan
                )
        return block


def _variable(message: Any) -> _Variable:
    name = message.get("cfVarName", _UNKNOWN)
    if name in (_UNKNOWN, "undef", "~"):
        name = message.get("shortName", _UNKNOWN)
    if name in (_UNKNOWN, "undef", "~"):
        # cfgrib calls all such parameters "unknown", which would join unlike ones.
        name = _mrms_row(message).get("short_name") or "_".join(
            map(str, [_UNKNOWN, *_parameter(message)])
        )
    keys = ("typeOfLevel", "stepType", "md5GridSection")
    return _Variable(name, *(str(message.get(key, _UNKNOWN)) for key in keys))


def _parameter(message: Any) -> tuple[int, ...]:
    if message["edition"] == 1:
        return message["table2Version"], message["indicatorOfParameter:int"]
    return tuple(
        message[f"{key}:int"] for key in ("discipline", "parameterCategory", "parameterNumber")
    )


def _mrms_row(message: Any) -> dict[str, str]:
    parameter = _parameter(message)
    return (
        _mrms_table().get(parameter, {}) if (message["centre:int"], parameter[0]) == _MRMS else {}
    )


@cache
def _mrms_table() -> dict[tuple[int, ...], dict[str, str]]:
    """ecCodes lacks the names and units of MRMS products. GDAL ships them."""
    rasterio = Path(str(getattr(importlib.util.find_spec("rasterio"), "origin", ""))).parent
    for folder in rasterio / "gdal_data", Path(os.environ.get("GDAL_DATA", rasterio)):
        if (path := folder / "grib2_table_4_2_local_MRMS.csv").is_file():
            rows = csv.DictReader(path.read_text(errors="replace").splitlines())
            return {
                (int(row["prod"]), int(row["cat"]), int(row["subcat"])): row
                | {"short_name": row["short_name"].partition(",")[0]}
                for row in rows
            }
    return {}


def _entry(message: Any, place: Place, variable: _Variable) -> _Entry:
    labels = {key: message.get(f"{key}:int") for key in _AXES}
    labels[variable.level_type] = message.get("level:float")
    seconds = timedelta(seconds=message.get("second:int", 0) % 60)
    start, time = (
        _date(message[f"{kind}Date:int"], message[f"{kind}Time:int"]) + seconds
        for kind in ("data", "validity")
    )
    period = message.get("endStep:int", 0) - message.get("startStep:int", 0)
    return _Entry(place, labels, start, time, period)


def _date(day: int, clock: int) -> datetime:
    # A climatology has no year, and may have no day.
    return datetime(day // 10000 or 1, day // 100 % 100 or 1, day % 100 or 1, *divmod(clock, 100))


def _choose(
    location: Location, variables: dict[_Variable, list[_Entry]], var: str | None, group: str | None
) -> _Variable:
    """Pick by name. What shares a name goes by a path, such as isobaricInhPa/t or surface/avg/t."""
    grids = {grid: f"grid{i}" for i, grid in enumerate(dict.fromkeys(v.grid for v in variables), 1)}
    paths = {}
    for variable in variables:
        namesakes, path = [v for v in variables if v.name == variable.name], []
        for aspect in range(1, len(variable)):
            if len({other[aspect] for other in namesakes}) > 1:
                path.append(grids.get(variable[aspect], variable[aspect]))
                namesakes = [other for other in namesakes if other[aspect] == variable[aspect]]
        paths["/".join([*path, variable.name])] = variable
    if group is not None:
        level_types = ", ".join(dict.fromkeys(variable.level_type for variable in variables))
        paths = {path: each for path, each in paths.items() if each.level_type == group}
        if not paths:
            raise InputError(f"{location} has no type of level {group!r}; it has {level_types}.")
    if var == _UNKNOWN:
        local = {row["short_name"] for row in _mrms_table().values()}
        unknown = [p for p, each in paths.items() if each.name in local or _UNKNOWN in each.name]
        var = unknown[0] if len(unknown) == 1 else var
    if var is not None and (named := {p: v for p, v in paths.items() if v.name == var}):
        paths = named
    choices = {
        path: f"({variable.level_type}, {len(variables[variable])} fields)".replace(
            " 1 fields", " 1 field"
        )
        for path, variable in paths.items()
    }
    return paths[choose_variable(location, choices, var)]


def _grid(file: IO[bytes], place: Place, location: Location, variable: _Variable) -> Grid:
    if (grid := _last_grid.get(variable.grid)) is None:
        with decoded(whole_field(file, place)) as message:  # edition 1 tells its type only then
            grid = grid_of(message, f"{location}: {variable.name!r}")
        _last_grid.clear()
        _last_grid[variable.grid] = grid
    return grid


def _attributes(message: Any, variable: _Variable) -> dict[str, str]:
    attrs = {
        "units": _tags(message)["units"],
        "long_name": _mrms_row(message).get("name") or message.get("name", _UNKNOWN),
        "standard_name": message.get("cfName", _UNKNOWN),
        "GRIB_typeOfLevel": variable.level_type,
        "GRIB_stepType": variable.step_type,
    }
    return {name: text for name, text in attrs.items() if text != _UNKNOWN}


def _tags(message: Any) -> dict[str, Any]:
    units = _mrms_row(message).get("unit", "").replace("mm/hr", "mm/h")
    return {
        "edition": message["edition"],
        "MRMS": (message["centre:int"], _parameter(message)[0]) == _MRMS,
        "parameter": _parameter(message),
        "units": units or message.get("units", _UNKNOWN),
    }


def _arrange(
    location: Location, entries: list[_Entry]
) -> tuple[np.ndarray, list[str], dict[str, xr.Variable]]:
    """Return the table of places, its axes, and their coordinates."""
    labels = {
        name: np.array([-1 if e.labels[name] is None else e.labels[name] for e in entries])
        for name in entries[0].labels
        if any(entry.labels[name] is not None for entry in entries)
    }
    start, time = (np.array([e[i] for e in entries], "datetime64[s]") for i in (2, 3))
    step = (time - start) / np.timedelta64(1, "h")
    # Forecasts that follow one another make one series; those that overlap need a choice.
    one_series = len(set(zip(start, time, strict=True))) == len(set(time))
    labels |= {"time": time} if one_series else {"reference_time": start, "step": step}
    seen: Counter[Any] = Counter()
    repeats = []
    for key in zip(*(column.tolist() for column in labels.values()), strict=True):
        repeats.append(seen[key])
        seen[key] += 1
    if any(repeats):
        labels = {"repeat": np.array(repeats)} | labels

    coords, index = {}, {}
    for name, column in labels.items():
        distinct, positions = np.unique(column, return_inverse=True)
        attrs = {k: v for k, v in COORD_ATTRS.get(name, {}).items() if k in ("units", "long_name")}
        attrs = {} if name == "time" else attrs
        if len(distinct) > 1 or name == "time":
            coords[name], index[name] = xr.Variable(name, distinct, attrs), positions
        else:
            coords[name] = xr.Variable((), distinct[0], attrs)
    shape = [coords[name].size for name in index]
    if np.prod(shape, dtype=float) > _MOST_FIELDS:
        raise InputError(
            f"{location}: the fields' {', '.join(index)} make more than {_MOST_FIELDS:,} "
            "combinations. Split the file, as with grib_copy."
        )
    places = np.zeros((*shape, 3), np.int64)
    places[tuple(index.values())] = [entry.place for entry in entries]
    hours = {"units": "hours"}
    if one_series:
        first = np.unique(time, return_index=True)[1]
        coords["reference_time"] = xr.Variable("time", start[first])
        coords["step"] = xr.Variable("time", step[first], hours)
    else:
        lead = np.rint(3600 * coords["step"].values).astype("timedelta64[s]")
        valid = np.add.outer(coords["reference_time"].values, lead)
        coords["time"] = xr.Variable(coords["reference_time"].dims + coords["step"].dims, valid)
    return places, list(index), coords
