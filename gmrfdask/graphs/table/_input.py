"""Whatever the user passes, as an array of samples by variables with the variables' names."""

import os
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr

from gmrfdask._errors import InputError, WarningLog
from gmrfdask.engine._tasks import compute
from gmrfdask.graphs.table._covariates import covariate_matrix, days_of
from gmrfdask.io._axes import role_of_name
from gmrfdask.io._tables import (
    as_names,
    check_names,
    column_names,
    distinct_names,
    listing,
    named,
    open_table,
    split_labels,
)
from gmrfdask.io.tables._sparse import from_sparse
from gmrfdask.lattice._lattice import as_lattice


@dataclass(frozen=True, eq=False)
class Table:
    """Samples by variables. Those of a lattice stack are the pixels of a ``frame``, row by row.

    ``covariates`` has a column for each term to take out, and ``days`` are the samples' dates.
    """

    values: np.ndarray | da.Array
    columns: Sequence[Hashable] | None
    frame: tuple[int, int] | None = None
    labels: tuple[str, ...] = ()
    sources: tuple[str, ...] = ()
    covariates: np.ndarray | None = None
    days: np.ndarray | None = None

    def names(self, variables: Iterable[int]) -> list[Hashable]:
        if self.frame is not None:
            return [f"y{i // self.frame[1]}_x{i % self.frame[1]}" for i in variables]
        return [int(i) if self.columns is None else self.columns[i] for i in variables]


def as_table(
    x: Any,
    drop: Hashable | Iterable[Hashable],
    dims: Sequence[Hashable] | None,
    warnings: WarningLog,
    covariates: Sequence[str] = (),
    batches: Sequence[str] = (),
) -> Table:
    """Return an array, DataFrame, stack of lattices or file as a table, without reading it."""
    dropped = as_names(drop)
    if isinstance(x, str | os.PathLike):
        x, dropped = open_table(x, drop=dropped, dims=dims), []
    terms = [*covariates, *batches]
    if isinstance(x, pd.DataFrame):
        notes = _notes_of_frame(x, terms)
        table = _from_frame(x, dropped, terms, warnings)
    else:
        table, notes = _from_array(x, dropped, terms, dims, warnings)
    if not terms:
        return replace(table, days=days_of(notes.values()))
    if absent := [name for name in terms if name not in notes]:
        known = listing([*notes, *(table.columns or ())]) or "none"
        raise InputError(
            f"There is no column or coordinate {absent[0]!r} to take out; there are {known}."
        )
    matrix = covariate_matrix({name: notes[name] for name in terms}, batches, len(table.values))
    return replace(table, covariates=matrix, days=days_of(notes.values()))


def _notes_of_frame(frame: pd.DataFrame, terms: list[str]) -> dict[str, Any]:
    """Return by name the levels of the index, the columns of labels, and the ``terms``."""
    notes = {
        str(name or "(unnamed)"): frame.index.get_level_values(level)
        for level, name in enumerate(frame.index.names)
    }
    is_label = np.array([dtype.kind in "MO" for dtype in frame.dtypes], bool)
    for position in np.flatnonzero(is_label | named(frame.columns, terms)):
        notes[str(frame.columns[position])] = frame.iloc[:, position].array
    return notes


def _from_array(
    x: Any,
    dropped: list[str],
    terms: list[str],
    dims: Sequence[Hashable] | None,
    warnings: WarningLog,
) -> tuple[Table, dict[str, Any]]:
    """Return the table, and by name the coordinates of its samples and the columns ``terms``."""
    if scipy.sparse.issparse(x):
        x = from_sparse(x)
    if not isinstance(x, xr.Dataset) and np.ndim(x) < 2:
        raise InputError(
            f"The table has shape {np.shape(x)}; pass a row for each sample and a column for each "
            "variable, or a stack of lattices."
        )
    lattice = as_lattice(x, dims)
    lattice.begin(warnings)
    array, sources = lattice.array, lattice.sources
    samples, height, width = lattice.shape
    along = (array.dims[0 if samples > 1 else 1],)
    coords = lattice.given.coords
    notes = {str(name): each.to_numpy() for name, each in coords.items() if each.dims == along}
    if samples > 1:
        if dropped:
            raise InputError("drop applies to columns; to leave out pixels, set them to NaN.")
        frames = array.data
        if isinstance(frames, da.Array):
            frames = frames.rechunk({2: -1})
        return Table(frames.reshape(samples, -1), None, (height, width), sources=sources), notes
    values, columns = array.data[0], column_names(array[0])
    check_names(dropped, columns)
    if (taken := np.flatnonzero(named(columns, terms))).size:
        (found,) = compute(values[:, taken])
        notes |= {str(columns[i]): each for i, each in zip(taken, found.T, strict=True)}
    if dropped or taken.size:
        kept = np.flatnonzero(~named(columns, dropped + terms))
        values, columns = values[:, kept], [columns[i] for i in kept]
    return Table(values, _plain_names(columns, warnings), sources=sources), notes


def _from_frame(
    frame: pd.DataFrame, dropped: list[str], terms: list[str], warnings: WarningLog
) -> Table:
    # Whoever opened the file has seen these already, but the result should keep them.
    warnings.keep(*frame.attrs.get("warnings", ()))
    in_index = tuple(frame.attrs.get("labels", ()))
    if dropped or terms:
        check_names(dropped, [*in_index, *frame.columns])
        frame = frame.loc[:, ~named(frame.columns, dropped + terms)]
    frame, labels = split_labels(frame)
    if (is_time := _time_columns(frame)).any():
        frame, labels = frame.loc[:, ~is_time], [*labels, *frame.columns[is_time]]
    plain = all(dtype == np.float64 for dtype in frame.dtypes)
    values = frame.to_numpy() if plain else frame.to_numpy(np.float64, na_value=np.nan)
    return Table(values, _plain_names(frame.columns, warnings), labels=(*in_index, *labels))


def _time_columns(frame: pd.DataFrame) -> np.ndarray:
    """Which columns are called year, date or the like, and run in order."""
    is_time = np.array([role_of_name(name) == "time" for name in frame.columns], bool)
    for position in np.flatnonzero(is_time):
        column = frame.iloc[:, position]
        is_time[position] = column.is_monotonic_increasing or column.is_monotonic_decreasing
    return is_time


def _plain_names(columns: Iterable[Hashable], warnings: WarningLog) -> list[Hashable]:
    """Names that can be saved: all whole numbers, or all text."""
    names = list(columns)
    is_whole = all(issubclass(kind, Integral) for kind in set(map(type, names)))
    if is_whole and len(set(names)) == len(names):
        return [int(name) for name in names]  # type: ignore[call-overload]
    return distinct_names(map(str, names), warnings)
