"""Keeping or dropping cells by the values or flags of another variable."""

import difflib
import operator
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from gmrfdask._errors import InputError
from gmrfdask.engine._fingerprint import fingerprint
from gmrfdask.engine.stretches._description import rechunked
from gmrfdask.io._axes import is_time, label_text
from gmrfdask.io.masks._flags import NOT_APPLIED, Flag, flags_note, flags_of, may_be_flags
from gmrfdask.lattice.geography._cuts import Read
from gmrfdask.lattice.geography._grid import has_axes
from gmrfdask.lattice.geography._matching import on_cells_of
from gmrfdask.storage._secrets import redact

# The last comparison, since an address may hold "=" too.
_RULE = re.compile(r"(.*?)\s*(>=|<=|!=|==|>|<|=)\s*([^=<>/&]*)")
_ORDERS = {">": operator.gt, ">=": operator.ge, "<": operator.lt, "<=": operator.le}
_PRECISION = 1e-6  # a packed or float32 0.8 lies a little off the 0.8 that the user types

# It opens other files, or with None the data's own, under the given options.
Opener = Callable[..., xr.DataArray]


@dataclass(frozen=True)
class Condition:
    """A comparison with any of some ranges or flags. It never holds at a missing value."""

    comparison: str
    ranges: tuple[tuple[float, float], ...]
    flags: tuple[Flag, ...]

    def holds(self, values: np.ndarray) -> np.ndarray:
        found = np.zeros(values.shape, bool)
        for low, high in self.ranges:
            # Whole numbers may be bits, of which the last counts as much as the first.
            slack = [min(_PRECISION * abs(end), 0.01) for end in (low, high)]
            values = values.astype(np.float64, copy=False)
            found |= (values >= low - slack[0]) & (values <= high + slack[1])
        for flag in self.flags:
            found |= flag.holds(values)
        if order := _ORDERS.get(self.comparison):
            return np.where(found, "=" in self.comparison, order(values, self.ranges[0][0]))
        return ~found & ~np.isnan(values) if self.comparison == "!=" else found


@dataclass(frozen=True)
class Rule:
    """Keep, or drop, the cells where a condition holds of a (sample, y, x) variable."""

    name: str
    text: str
    variable: xr.DataArray
    condition: Condition
    keep: bool


def open_rules(
    keep_where: Any, drop_where: Any, opener: Opener, cuts: Mapping[str, Any]
) -> list[Rule]:
    """Open the variables that rules name. ``cuts`` are those of the data along other than y, x."""
    rules, opened = [], {}
    for option, given in ("keep_where", keep_where), ("drop_where", drop_where):
        texts = [given] if isinstance(given, str) else () if given is None else given
        if not isinstance(texts, Sequence) or not all(isinstance(t, str) and t for t in texts):
            raise InputError(
                f"{option} is {given!r}; give text such as 'DQF=0,1', or a list of it."
            )
        for text in texts:
            parts = _RULE.fullmatch(text.strip())
            name, comparison, wanted = parts.groups() if parts else (text.strip(), "!=", "0")
            if not name or not wanted:
                raise InputError(f"{redact(text)!r}: write NAME=VALUES or NAME>VALUE, as DQF=0,1.")
            shown = redact(name)
            if name not in opened:
                opened[name] = _open(name, opener, cuts)
            condition = _condition(shown, comparison, wanted, opened[name])
            rules.append(Rule(shown, redact(text), opened[name], condition, option == "keep_where"))
    return rules


def _open(name: str, opener: Opener, cuts: Mapping[str, Any]) -> xr.DataArray:
    path, mark, var = name.rpartition("::")
    attempts: list[tuple[str | None, dict[str, Any]]] = [(path, {"var": var})] if mark else []
    if not mark and not (os.path.isfile(name) or "://" in name):
        attempts += [(None, {"var": name}), (None, {"band": name})]
    if not mark and (os.path.exists(name) or set(name) & set("./\\*")):
        attempts.insert(len(attempts) * (not os.path.exists(name)), (name, {}))
    errors: list[tuple[bool, bool, int, InputError]] = []
    for source, options in attempts:
        # A mask of land has none of the data's dates or levels to cut.
        for sel in (cuts, {}) if cuts and "band" not in options else ({},):
            try:
                return opener(source, sel=sel, **options)
            except InputError as error:
                errors.append((source is None and "." in name, len(sel) > 0, len(errors), error))
    # The most telling: of a file if the name looks like one, and without the cuts.
    cause = min(errors)[-1]
    raise InputError(f"Cells cannot be chosen by {redact(name)!r}. {cause}") from cause


def _condition(name: str, comparison: str, wanted: str, variable: xr.DataArray) -> Condition:
    ranges, flags = [], []
    for word in (each.strip() for each in wanted.split(",")):
        low, dots, high = word.partition("..")
        try:
            ends = float(low or "-inf"), float((high or "inf") if dots else low)
            ranges.append((min(ends), max(ends)))
        except ValueError:
            flags.append(_flag(word, name, variable))
    one_number = not flags and len(ranges) == 1 and ranges[0][0] == ranges[0][1]
    if np.isnan(ranges).any() or (comparison in _ORDERS and not one_number):
        raise InputError(f"{name}{comparison}{wanted}: {comparison} needs a number.")
    return Condition(comparison, tuple(ranges), tuple(flags))


def _flag(word: str, name: str, variable: xr.DataArray) -> Flag:
    known = flags_of(variable.attrs, f"{os.path.basename(name)} {variable.name}".strip())
    for meaning in [word] * (word in known) + [m for m in known if m.lower() == word.lower()]:
        return known[meaning]
    if not known:
        raise InputError(f"{name} names no flags, so {word!r} means nothing. Give numbers.")
    close = "".join(f" Is it {m!r}?" for m in difflib.get_close_matches(word, known, 1))
    raise InputError(f"{name} has no flag {word!r}.{close} It has {', '.join(known)}.")


def noting_flags(
    notes: list[str], rules: list[Rule], given: Sequence[Any], used: Sequence[Any]
) -> list[str]:
    """Add to the notes on opening: the rules; or, with none, flags among the files not used."""
    if rules:
        told = [f"Cells were {'kept' if r.keep else 'dropped'} where {r.text}." for r in rules]
        return [note for note in notes if not note.endswith(NOT_APPLIED)] + told
    others = set(given) - set(used)
    beside = [file.name for file in given if file in others and may_be_flags(file.name)]
    return notes + [flags_note(name, {}) for name in beside[:1]]


def with_rules(read: Read, rules: list[Rule], frame: tuple[int, int], warnings: list[str]) -> Read:
    """Return a reader of a ``frame`` whose cells are missing where any rule says so."""

    def masked(rows: slice, columns: slice) -> xr.DataArray:
        array = read(rows, columns)
        data = array.data
        for rule in rules:
            other = _by_sample(array, rule, warnings)
            if not (has_axes(array) and has_axes(other)) and other.shape[1:] == frame:
                other = other[:, rows, columns]
            flags = on_cells_of(array, other, rule.name).data
            flags = rechunked(flags, (data.chunks[0] if len(flags) > 1 else -1, *data.chunks[1:]))
            name = f"quality-{fingerprint((data, flags, rule.condition, rule.keep))[1:]}"
            blank = partial(_blank, rule.condition, rule.keep)
            data = da.map_blocks(blank, data, flags, name=name, meta=data._meta)
        return array.copy(deep=False, data=data)

    return masked if rules else read


def _by_sample(array: xr.DataArray, rule: Rule, warnings: list[str]) -> xr.DataArray:
    """Return a rule's variable with one sample for each of the data's, or one for all."""
    other = rule.variable
    ours, theirs = _dates(array), _dates(other)
    if ours is not None and theirs is not None and not np.array_equal(ours, theirs):
        places = {date: place for place, date in enumerate(theirs)}
        if not (absent := [date for date in ours if date not in places]):
            return other[[places[date] for date in ours]]
        if len(other) > 1:
            raise InputError(
                f"{rule.name} lacks {len(absent):,} of the data's dates, first "
                f"{label_text(absent[0])}. Give it for each, or leave those out with --sel (sel=)."
            )
        remark = f"{rule.name} is of {label_text(theirs[0])}, and was applied to other dates too."
        warnings += [remark] * (remark not in warnings)
    if len(other) not in (1, len(array)):
        raise InputError(
            f"{rule.name} has {len(other):,} samples and the data {len(array):,}. Give one for "
            "each, or one for all."
        )
    return other


def _dates(array: xr.DataArray) -> np.ndarray | None:
    along = [c for c in array.coords.values() if c.dims == array.dims[:1] and is_time(c)]
    along.sort(key=lambda coord: coord.name != array.dims[0])
    return along[0].to_numpy() if along else None


def _blank(condition: Condition, keep: bool, values: np.ndarray, flags: np.ndarray) -> np.ndarray:
    return np.where(condition.holds(flags) == keep, values, np.nan)
