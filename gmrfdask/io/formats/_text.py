"""Lattices in delimited text: a matrix, or a long table of row, column and value."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gmrfdask._errors import InputError
from gmrfdask.io._axes import role_of_name
from gmrfdask.io._location import Location
from gmrfdask.io.formats._decoding import Decoding
from gmrfdask.io.formats._field import Field, Region, Stored, choose_variable
from gmrfdask.io.text._delimited import TextTable, open_text
from gmrfdask.io.text._numbers import MISSING, is_number, parse_number

MOST_CELLS = 100_000_000  # text has no index, so a file is parsed whole: 800 MB of numbers
_PROBED_CELLS = 20_000  # enough to tell words from numbers, and read in milliseconds
_DATE_FORMATS = ("ISO8601", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y", "%d %b %Y")


@dataclass(frozen=True)
class _InMemory:
    values: np.ndarray = field(repr=False)

    def __call__(self, region: Region) -> np.ndarray:
        return self.values[region].copy()


@dataclass(frozen=True)
class _ParsedAgain:
    location: Location
    var: str | None
    dims: tuple[str, ...] | None

    def __call__(self, region: Region) -> np.ndarray:
        return text_field(self.location, self.var, self.dims, alone=True).stored.read(region)


def text_field(
    location: Location, var: str | None, dims: tuple[str, ...] | None, alone: bool
) -> Field:
    """Return a text file's field. Its values are kept in memory only if it comes ``alone``."""
    table = open_text(location)
    dims = None if dims is None else tuple(map(str, dims))
    axes = _axis_columns(table, dims, var)
    found = _long(table, axes, var) if axes else _matrix(table, var)
    found.warnings += table.warnings
    if not alone:
        read = _ParsedAgain(location, var, dims)
        found.stored = replace(found.stored, read=read, chunks=found.stored.shape)
    return found


def _field(kind: str, name: str, dims: tuple[str, ...], values: np.ndarray, coords: Any) -> Field:
    stored = Stored(name, dims, values.shape, values.dtype, None, {}, _InMemory(values))
    return Field(kind, stored, (Decoding(),), coords)


def _check_size(table: TextTable, cells: int, remedy: str) -> None:
    if cells > MOST_CELLS:
        raise InputError(
            f"{table.location} makes a lattice of more than {MOST_CELLS:,} cells, "
            f"the limit for text. {remedy}"
        )


def _loosely(name: str) -> str:
    return re.sub(r"\W+|_", "", re.sub(r"[(\[].*", "", name)).lower()


def _axis_columns(table: TextTable, dims: tuple[str, ...] | None, var: str | None) -> list[int]:
    """Return the columns that hold (sample,) y and x; none if the table is a matrix."""
    header = table.header or ()
    loose = [_loosely(name) for name in header]
    roles = [role_of_name(name) for name in loose]
    if dims is not None and all(_loosely(dim) in loose for dim in dims):
        axes = [header.index(d) if d in header else loose.index(_loosely(d)) for d in dims]
    elif dims is not None and header and not set(dims) <= {"y", "x"}:
        raise InputError(
            f"{table.location} has no columns {', '.join(map(repr, dims))}; "
            f"its columns are {', '.join(map(repr, header[:30]))}."
        )
    elif roles.count("y") == roles.count("x") == 1:
        axes = [roles.index("y"), roles.index("x")]
    elif "y" in roles and "x" in roles:
        raise InputError(
            f"{table.location} has several columns that could be the axes, among "
            f"{', '.join(map(repr, header[:30]))}. Name them with dims= (--dims ROW,COLUMN)."
        )
    else:
        return []
    samples = [i for i, role in enumerate(roles) if role in ("time", "sample") and i not in axes]
    samples = [i for i in samples if header[i] != var]
    return [*samples, *axes] if len(axes) == 2 and len(samples) == 1 else axes


def _matrix(table: TextTable, var: str | None) -> Field:
    header, location = table.header, table.location
    first = next(table.batches(_PROBED_CELLS)).cells[:, 0]
    words = [cell for cell in first if cell.lower() not in MISSING and not is_number(cell)]
    labelled = 2 * len(words) > len(first) or bool(header and _is_corner(header))
    names = list(header[labelled:]) if header else []
    # Columns that differ only by a number are the lattice's. Others are variables of a table.
    varied = len({_stem(name) for name in names}) > 1 and any(len(name) > 2 for name in names)
    if varied or "" in names:
        raise InputError(
            f"{location} has the columns {', '.join(map(repr, (header or ())[:30]))}. If it is a "
            "long table, name the columns of its row and column with dims= (--dims ROW,COLUMN); "
            "if it is a matrix, remove the names."
        )
    if var not in (None, "value"):
        raise InputError(f"{location} is a matrix, with no variable {var!r}; leave var out.")
    blocks, blanks, cells = [], [], 0
    labels: list[str] = []
    for rows in table.batches(keep_empty=not labelled):
        _check_size(table, cells := cells + rows.cells.size, "Save it as .npy or Zarr.")
        blocks.append(rows.numbers(range(labelled, table.width)))
        blanks.append((rows.cells == "").sum(axis=1))
        labels += rows.cells[:, 0].tolist() if labelled else []
    values, blank = np.concatenate(blocks), np.concatenate(blanks)
    filled = np.flatnonzero(blank < table.width)
    if not blank[filled].any():  # spreadsheets pad with empty rows; here, missing is not empty
        values = values[filled[0] : filled[-1] + 1]
    if labels and labels[0].lower() in MISSING and np.isnan(values[0]).all():  # a row of dashes
        values, labels = values[1:], labels[1:]
    if labels and _loosely(labels[-1]) in ("total", "totals", "sum", "mean", "average"):
        raise InputError(f"{location} ends with the row {labels[-1]!r}, which is no data; drop it.")
    if values.shape[1] == 3 and len(values) > 8 and not names and _looks_long(values):
        raise InputError(
            f"{location} has no header, and looks like a long table rather than a matrix of three "
            "columns. Add a first line such as row,col,value."
        )
    coords = {}
    for dim, texts in (("y", labels), ("x", names)):
        positions = np.array([parse_number(text, table.decimal) for text in texts], dtype=float)
        steps = np.diff(positions)
        if steps.size and ((steps > 0).all() or (steps < 0).all()):
            coords[dim] = xr.Variable(dim, _tidy(positions))
    found = _field("text matrix", "value", ("y", "x"), values, coords)
    found.notes += ["The first line was taken as the columns' labels."] * bool(names)
    found.notes += ["The first column was taken as the rows' labels."] * labelled
    return found


def _stem(name: str) -> str:
    return re.sub(r"[-+\d.,]+", "", name)


def _is_corner(header: tuple[str, ...]) -> bool:
    """Say whether the first name heads row labels: it is blank, or unlike the other names."""
    stems = [_stem(name) for name in header]
    return not header[0] or (len(header) > 2 and len(set(stems[1:])) == 1 and stems[0] != stems[1])


def _looks_long(values: np.ndarray) -> bool:
    counts = [len(np.unique(column)) for column in values[:, :2].T]
    distinct = len(np.unique(values[:, :2], axis=0)) == len(values)
    return distinct and min(counts) > 1 and math.prod(counts) <= 2 * len(values)


def _long(table: TextTable, axes: list[int], var: str | None) -> Field:
    header = table.header or ()
    numbers, is_text = next(table.batches(_PROBED_CELLS)).parse()
    numeric = is_text.sum(axis=0) <= np.isfinite(numbers).sum(axis=0)
    choices = {name: "" for i, name in enumerate(header) if name and numeric[i] and i not in axes}
    if not choices:
        raise InputError(f"{table.location} has axes but no column of numbers to put on them.")
    spelled = [name for name in choices if var is not None and _loosely(name) == _loosely(var)]
    var = spelled[0] if len(spelled) == 1 else var
    name = choose_variable(table.location, choices, var)
    if header.count(name) > 1:
        raise InputError(f"{table.location} has two columns named {name!r}; rename one.")
    blocks, lines, samples, cells = [], [], [], 0
    for rows in table.batches():
        _check_size(table, cells := cells + len(rows.lines), "Save it as .npy or Zarr.")
        blocks.append(rows.numbers([*axes[-2:], header.index(name)]))
        lines.append(rows.lines)
        samples += [pd.Categorical(rows.cells[:, axes[0]])] if len(axes) == 3 else []
    y, x, observed = np.concatenate(blocks).T
    line = np.concatenate(lines)
    placed = [_place(table, header[i], p, line) for i, p in zip(axes[-2:], (y, x), strict=True)]
    warnings: list[str] = []
    if samples:
        placed.insert(
            0, _place_samples(table, pd.api.types.union_categoricals(samples), line, warnings)
        )
        seen_twice = pd.MultiIndex.from_arrays([y, x]).has_duplicates
        if len(placed[0][0]) > 1 and not seen_twice:  # say, the day on which each plot was cut
            axes, placed = axes[1:], placed[1:]
    shape = tuple(len(labels) for labels, _ in placed)
    _check_size(table, math.prod(shape), "Check that its points lie on a regular grid.")
    cell = np.ravel_multi_index([index for _, index in placed], shape)
    if (again := np.flatnonzero(pd.Index(cell).duplicated())).size:
        raise InputError(
            f"{table.location} gives one cell twice, on lines {line[cell == cell[again[0]]][0]} "
            f"and {line[again[0]]}. Remove one; or, if a column tells samples apart, name it "
            "first in dims= (--dims SAMPLE,ROW,COLUMN)."
        )
    values = np.full(shape, np.nan)
    values.flat[cell] = observed
    dims = tuple(header[i] for i in axes)
    coords = {dim: xr.Variable(dim, labels) for dim, (labels, _) in zip(dims, placed, strict=True)}
    found = _field("long text table", name, dims, values, coords)
    found.lattice_dims, found.warnings = dims[-2:], warnings
    if values.size > len(cell):
        found.notes.append(f"{values.size - len(cell):,} cells have no line, and are missing.")
    return found


def _place(
    table: TextTable, name: str, positions: np.ndarray, line: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return an evenly spaced axis through the positions, and each one's index on it."""
    if not np.isfinite(positions).all():
        at = line[~np.isfinite(positions)][0]
        raise InputError(f"{table.location}, line {at}, has no {name!r}; give it or drop the line.")
    distinct, inverse = np.unique(positions, return_inverse=True)
    if len(distinct) == 1:
        return _tidy(distinct), inverse
    # Rows that are absent altogether must stay as gaps, or their neighbours would touch.
    gaps = np.diff(distinct)
    steps = np.rint(gaps / np.median(gaps[gaps < 1.5 * gaps.min()]))
    index = np.concatenate([[0], np.cumsum(steps)])
    step = (distinct[-1] - distinct[0]) / index[-1]
    off = np.abs(distinct - distinct[0] - step * index) / step
    # Rounded coordinates stray by less than a tenth of a step. Scattered points fit any step
    # that is small enough, but then leave nearly all of its rows empty.
    if off.max() > 0.1 or index[-1] > 20 * len(distinct):
        odd = distinct[np.argmax(off) if off.max() > 0.1 else np.argmax(gaps) + 1]
        raise InputError(
            f"{table.location}: {name!r} is not evenly spaced (see {odd:g} on line "
            f"{line[positions == odd][0]}), so the points are not a lattice. Grid them first."
        )
    axis = distinct[0] + step * np.arange(index[-1] + 1)
    axis[index.astype(int)] = distinct
    return _tidy(axis), index.astype(int)[inverse]


def _place_samples(
    table: TextTable, labels: Any, line: np.ndarray, warnings: list[str]
) -> tuple[Any, np.ndarray]:
    """Return the samples in order, as numbers, dates or text, and each line's index."""
    texts = list(labels.categories)
    if "" in texts:
        at = line[labels.codes == texts.index("")][0]
        raise InputError(f"{table.location}, line {at}, names no sample; give it or drop the line.")
    keys: Any = np.array([parse_number(text, table.decimal) for text in texts], dtype=float)
    if np.isfinite(keys).all():
        keys = _tidy(keys)
    elif (keys := _dates(texts)) is None:
        if all(re.match(r"\d\d?[-/]\d\d?[-/]\d\d", text) for text in texts):
            warnings.append(
                f"The dates in {table.location}, such as {texts[0]!r}, can be read in two ways, so "
                "they stay text, in the file's order. Write them year first to select by date."
            )
        order = pd.unique(labels.codes)
        return np.array(texts)[order], np.argsort(order)[labels.codes]
    distinct, inverse = np.unique(keys, return_inverse=True)
    return distinct, inverse[labels.codes]


def _dates(texts: list[str]) -> np.ndarray | None:
    """Return the dates if just one spelling fits them all."""
    readings = []
    for day in _DATE_FORMATS:
        for form in [day] if day == "ISO8601" else [day, f"{day} %H:%M", f"{day} %H:%M:%S"]:
            with suppress(ValueError):
                dates = pd.to_datetime(texts, format=form, utc=True)
                readings.append(dates.tz_localize(None).to_numpy())
    agreed = readings and all(np.array_equal(each, readings[0]) for each in readings)
    return readings[0] if agreed and not np.isnat(readings[0]).any() else None


def _tidy(positions: np.ndarray) -> np.ndarray:
    whole = (positions == np.rint(positions)).all() and np.abs(positions).max() < 2**53
    return positions.astype(np.int64) if whole else positions
