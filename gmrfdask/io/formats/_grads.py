"""GrADS control files, which describe grids of bare numbers such as GSMaP's and CMORPH's."""

import re
import sys
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np
import xarray as xr

from gmrfdask._errors import InputError
from gmrfdask.io._location import Location
from gmrfdask.io.formats._binary import looks_swapped
from gmrfdask.io.formats._decoding import Decoding
from gmrfdask.io.formats._field import Field, Stored, choose_variable
from gmrfdask.io.formats._flat import FlatArray

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_START = re.compile(rf"(?:(\d\d?)(?::(\d\d))?z)?(\d\d?)?({'|'.join(_MONTHS)})(\d{{4}}|\d\d?)")
_STEPS = {"mn": (1, "m"), "hr": (60, "m"), "dy": (1440, "m"), "mo": (1, "M"), "yr": (12, "M")}
_INTEGERS = {"1": "u1", "1,-1": "u1", "2": "u2", "2,-1": "i2", "4": "i4"}  # after "-1,40,"
# What a template may put in a file's name: the part of the date, and how it is written.
_TEMPLATES = {
    "y4": ("year", r"\d{4}"),
    "y2": ("year", r"\d\d"),
    "m2": ("month", r"\d\d"),
    "m1": ("month", r"\d\d?"),
    "mc": ("month", "[A-Za-z]{3}"),
    "j3": ("ordinal", r"\d{3}"),
    "d2": ("day", r"\d\d"),
    "d1": ("day", r"\d\d?"),
    "h2": ("hour", r"\d\d"),
    "h1": ("hour", r"\d\d?"),
    "n2": ("minute", r"\d\d"),
}
_PERIODS = {"minute": "m", "hour": "h", "day": "D", "ordinal": "D", "month": "M", "year": "Y"}
_MOST_LABELS = 10_000_000  # along one axis; producers write 999999 for "until further notice"


def is_control(start: bytes) -> bool:
    return bool(re.search(rb"^\s*dset\s", start, re.I | re.M)) and b"\0" not in start


class _Variable(NamedTuple):
    levels: int
    dtype: np.dtype
    about: str


class Control:
    """A control file's entries. The numbers run along x, then y, level, variable, time, member."""

    def __init__(self, where: object, text: str) -> None:
        self._where = str(where)
        lines = [line.strip() for line in text.splitlines()]
        lines = [line for line in lines if line and line[0] not in "*@"]
        self._entries: dict[str, list[str]] = {}
        rows: list[str] = []
        key = ""
        for line in lines:
            first, *rest = line.split()
            if key == "vars" and first.lower() != "endvars":
                rows.append(line)
            elif first[0].isalpha():
                self._entries.setdefault(key := first.lower(), []).extend(rest)
            elif key.endswith("def"):  # a list of levels goes on
                self._entries[key] += [first, *rest]
        if absent := [
            k.upper() for k in ("dset", "xdef", "ydef", "tdef", "vars") if not self._entries.get(k)
        ]:
            raise InputError(f"{where} is no whole GrADS control file: it lacks {absent[0]}.")
        self._options = {word.lower() for word in self._entries.get("options", [])}
        self.dset = " ".join(self._entries["dset"]).removeprefix("^")
        self.templated = "template" in self._options and "%" in self.dset
        self._refuse_unread()
        self._variables = dict(map(self._variable, rows))
        self._times = self._time_axis()

    def pattern(self) -> str:
        """Return the data files' path, with stars for the parts of a date."""
        return re.sub(r"(%\w\w)+", "*", self.dset) if self.templated else self.dset

    def steps_in(self, path: str) -> range | None:
        """Return the time steps in the file at ``path``; None if it is no file of this data set."""
        folder, _, name = self.dset.rpartition("/")
        if not self.templated:
            return range(len(self._times)) if path.rpartition("/")[2] == name else None
        # The dated folders count only if the name alone does not tell the date.
        own, dated = (
            {_TEMPLATES[code][0] for code in re.findall(r"%(\w\w)", text)}
            for text in (name, folder)
        )
        template = name if dated <= own else re.sub(r"^[^%]*/", "", self.dset)
        texts, codes = (pieces := re.split(r"%(\w\w)", template))[::2], pieces[1::2]
        groups = [f"({_TEMPLATES[code][1]})" for code in codes]
        spelling = "".join(re.escape(t) + g for t, g in zip(texts, [*groups, "$"], strict=True))
        if (found := re.search(f"(?:^|/){spelling}", path)) is None:
            return None
        parts = {
            _TEMPLATES[code][0]: text for code, text in zip(codes, found.groups(), strict=True)
        }
        try:
            start = self._file_date(parts)
        except ValueError:
            return None
        stop = start + 1
        steps = range(*np.searchsorted(self._times, np.array([start, stop], "datetime64[s]")))
        if not steps:
            raise InputError(
                f"{path} is dated outside the TDEF of {self._where}, which starts at "
                f"{self._times[0]}. Change TDEF, or leave the file out."
            )
        return steps

    def layout(self, var: str | None, steps: range) -> "Layout":
        """Return where a variable lies in a file that holds these time steps."""
        choices = {name: f"({each.about})" for name, each in self._variables.items()}
        name = choose_variable(self._where, choices, var)
        rows, columns = self._counts()
        marker = 4 if "sequential" in self._options else 0  # Fortran's, around each record
        before, after = marker + self._bytes("xyheader"), marker + self._bytes("xytrailer")
        position = self._bytes("theader") + self._bytes("headerbytes")
        for each, variable in self._variables.items():
            frame = before + rows * columns * variable.dtype.itemsize + after
            if each == name:
                start, own_frame = position + before + self._bytes("fileheader"), frame
            position += frame * max(1, variable.levels)
        step, variable = position + self._bytes("trailerbytes"), self._variables[name]
        members, size = self._bytes("edef") or 1, variable.dtype.itemsize
        return Layout(
            self._where,
            name,
            variable,
            (members, len(steps), max(1, variable.levels), rows, columns),
            (step * len(steps), step, own_frame, columns * size, size),
            start,
            self._bytes("fileheader"),
            tuple(
                float(word.lower().replace("d", "e")) for word in self._entries.get("undef", [])[:1]
            ),
            self.templated or members > 1,
        )

    def coords(self, layout: "Layout", steps: range) -> dict[str, xr.Variable]:
        coords = {"time": xr.Variable("time", self._times[steps.start : steps.stop])}
        if layout.shape[2] > 1:
            levels = self._labels("zdef")[: layout.shape[2]]
            coords["lev"] = xr.Variable("lev", levels[:: -1 if "zrev" in self._options else 1])
        if "pdef" not in self._entries:  # with PDEF, XDEF and YDEF are a grid to interpolate to
            latitudes = self._labels("ydef")[:: -1 if "yrev" in self._options else 1]
            coords["lat"] = xr.Variable("lat", latitudes, {"units": "degrees_north"})
            coords["lon"] = xr.Variable("lon", self._labels("xdef"), {"units": "degrees_east"})
        return coords

    def _refuse_unread(self) -> None:
        if kind := self._entries.get("dtype"):
            raise InputError(
                f"{self._where} describes {kind[0]} data, not bare numbers. Give the data files "
                f"themselves: {self.dset}."
            )
        codes = re.findall(r"%(\w\w?)", self.dset) if self.templated else []
        unread = [f"%{code}" for code in codes if code not in _TEMPLATES]
        unread += sorted(self._options & {"365_day_calendar", "cray_32bit_ieee"})
        if unread:
            raise InputError(
                f"{self._where} uses {unread[0]}, which is not read. Give the data files with "
                "raw_shape (--raw-shape), or convert them with 'cdo -f nc import_binary'."
            )

    def _variable(self, row: str) -> tuple[str, _Variable]:
        name, levels, code, *about = row.split()
        kind = _INTEGERS.get(code.removeprefix("-1,40,")) if code.startswith("-1,") else "f4"
        if kind is None:
            raise InputError(
                f"{self._where}: {name!r} is stored in the special order {code}, which is not "
                "read. Convert it with 'cdo -f nc import_binary'."
            )
        big = "big_endian" in self._options or (
            "little_endian" not in self._options
            and (sys.byteorder == "big") != ("byteswapped" in self._options)
        )
        dtype = np.dtype(kind).newbyteorder(">" if big else "<")
        return name.rpartition("=>")[2], _Variable(
            int(levels.split(",")[0]), dtype, " ".join(about)
        )

    def _bytes(self, key: str) -> int:
        return int(self._entries.get(key, ["0"])[0])

    def _count(self, key: str, position: int = 0) -> int:
        if not 0 < (count := int(self._entries[key][position])) <= _MOST_LABELS:
            raise InputError(
                f"{self._where}: {key.upper()} has {count:,} entries; the limit is "
                f"{_MOST_LABELS:,}. Correct it."
            )
        return count

    def _counts(self) -> tuple[int, int]:
        if "pdef" in self._entries:
            return self._count("pdef", 1), self._count("pdef")
        return self._count("ydef"), self._count("xdef")

    def _labels(self, key: str) -> np.ndarray:
        count, (_, way, *words) = self._count(key), self._entries[key]
        numbers = " ".join(words).replace(",", " ").split()
        if way.lower() == "linear":
            return float(numbers[0]) + float(numbers[1]) * np.arange(count)
        if way.lower() != "levels" or len(numbers) < count:
            raise InputError(
                f"{self._where}: write {key.upper()} as LINEAR, or with all its LEVELS."
            )
        return np.array(numbers[:count], float)

    def _time_axis(self) -> np.ndarray:
        words = [word.lower() for word in self._entries["tdef"]] + ["", "", ""]
        start, step = _START.fullmatch(words[2]), re.fullmatch(r"(\d+)([a-z]{2})\w*", words[3])
        if not start or not step or step[2] not in _STEPS:
            raise InputError(f"{self._where}: write TDEF as in 'TDEF 24 LINEAR 00Z01JAN2020 1hr'.")
        month = np.datetime64(f"{_year(start[5]):04}-{_MONTHS.index(start[4]) + 1:02}")
        into = timedelta(
            days=int(start[3] or 1) - 1, hours=int(start[1] or 0), minutes=int(start[2] or 0)
        )
        length, unit = _STEPS[step[2]]
        steps = (int(step[1]) * length * np.arange(self._count("tdef"))).astype(f"m8[{unit}]")
        return (month + steps).astype("datetime64[s]") + np.timedelta64(into, "s")

    def _file_date(self, parts: dict[str, str]) -> np.datetime64:
        """Return the period that a name stands for, in the unit of its finest part."""
        first = self._times[0].item()
        month = parts.get("month", "1" if "year" in parts else str(first.month)).lower()
        date = datetime(
            _year(parts["year"]) if "year" in parts else first.year,
            int(month) if month.isdigit() else _MONTHS.index(month) + 1,
            int(parts.get("day", 1 if {"year", "month"} & set(parts) else first.day)),
            *(int(parts.get(key, 0)) for key in ("hour", "minute")),  # type: ignore[arg-type]
        )
        if "ordinal" in parts:
            date = date.replace(month=1, day=1) + timedelta(days=int(parts["ordinal"]) - 1)
        unit = next(unit for part, unit in _PERIODS.items() if part in parts)
        return np.datetime64(date).astype(f"datetime64[{unit}]")


def _year(digits: str) -> int:
    """GrADS takes two digits for a year from 1950 to 2049."""
    return int(digits) if len(digits) != 2 else 1950 + (int(digits) + 50) % 100


@dataclass(frozen=True)
class Layout:
    """Where one variable lies in a data file. Calling it on a file checks that file's length."""

    control: str
    name: str
    variable: _Variable
    shape: tuple[int, ...]  # members, times, levels, rows, columns
    strides: tuple[int, ...]
    start: int
    header: int
    missing: tuple[float, ...]
    all_steps: bool  # or else the file may end after any of them

    def __call__(self, location: Location) -> Field:
        size, step = location.stamp()[0] - self.header, self.strides[1]
        steps, needed = self.shape[1], self.shape[0] * self.strides[0]
        sizes = f"{location} has {size:,} bytes of data, where {self.control} describes {needed:,}"
        if size < needed and (self.all_steps or size % step or size <= 0):
            raise InputError(f"{sizes}. Fetch it again if it is cut short, or correct the latter.")
        found = self.unchecked(location, min(steps, size // step))
        if size != needed:
            found.warnings.append(f"{sizes}. {min(steps, size // step):,} time step(s) were read.")
        if looks_swapped(location, self.start, self.variable.dtype):
            found.warnings.append(
                f"The numbers in {location} look as if their bytes were in the other order. If "
                f"so, correct OPTIONS big_endian or little_endian in {self.control}."
            )
        return found

    def unchecked(self, location: Location, steps: int) -> Field:
        shape, dtype = (self.shape[0], steps, *self.shape[2:]), self.variable.dtype
        kept = [axis for axis, size in enumerate(shape) if size > 1 or axis not in (0, 2)]
        attrs = {"long_name": self.variable.about} if self.variable.about else {}
        if units := re.search(r"[\[(]([^\[\]()]+)[\])]\s*$", self.variable.about):
            attrs["units"] = units[1]
        stored = Stored(
            self.name,
            tuple(("member", "time", "lev", "lat", "lon")[axis] for axis in kept),
            tuple(shape[axis] for axis in kept),
            dtype,
            None,
            attrs,
            FlatArray(location, self.start, tuple(self.strides[axis] for axis in kept), dtype),
        )
        found = Field("GrADS binary", stored, (Decoding(self.missing),))
        found.lattice_dims, found.levels = ("lat", "lon"), ("lev",)
        return found
