"""Open a table whose rows are samples and whose columns are variables."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gmrfdask._checks import number
from gmrfdask._errors import InputError, WarningLog
from gmrfdask._types import PathLike
from gmrfdask.io._axes import role
from gmrfdask.io._location import Location, locate, reading
from gmrfdask.io._open import open_lattice
from gmrfdask.io._sources import TEXT_SUFFIXES
from gmrfdask.io._versions import Source
from gmrfdask.io.tables._arrow import ARROW_SUFFIXES, read_arrow
from gmrfdask.io.tables._sparse import SPARSE_SUFFIXES, read_sparse
from gmrfdask.io.text._delimited import open_text
from gmrfdask.io.text._numbers import parse_numbers
from gmrfdask.io.text._table import is_row_name, read_table
from gmrfdask.io.text._workbook import WORKBOOK_SUFFIXES

_TEXT_SUFFIXES = TEXT_SUFFIXES | WORKBOOK_SUFFIXES | {"", ".data"}
_DATE_NAME = re.compile(r"(^|[\W_])(date|datetime|datum|fecha|day|month)($|[\W_])", re.IGNORECASE)
# Excel's days for 1927 to 2064. Years, and days of a year or of a trial, are fewer.
_SERIAL_DAYS = 10_000, 60_000


def open_table(
    source: PathLike | Iterable[PathLike],
    *,
    drop: Hashable | Iterable[Hashable] = (),
    transpose: bool = False,
    nodata: float | Sequence[float] | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    storage_options: Mapping[str, Any] | None = None,
    **lattice_options: Any,
) -> pd.DataFrame | xr.DataArray:
    """Open a table with a row for each sample and a column for each variable.

    Parameters
    ----------
    source : path or URL
        Delimited text (CSV, TSV or aligned with spaces; plain or compressed), a workbook, Parquet,
        Feather, h5ad, Matrix Market, SciPy's sparse ``.npz``, or anything that `open_lattice`
        opens: a 2-D array is a table, and a stack has a variable at each pixel.
    drop : name or list of names
        Columns to leave out. With ``transpose``, the names of rows are accepted too.
    transpose : bool
        The file has a row for each variable. Its first label column then holds their names.
        An array's axis that is called time or sample gives the rows in any case.
    nodata : float or list of floats
        Values that stand for a missing one.
    delimiter, decimal, encoding, header
        For text: replace what is detected. ``header`` says whether the first row holds names.
    storage_options : dict
        Passed to fsspec for a URL.
    **lattice_options
        ``var`` names a workbook's sheet, a layer of an h5ad file, or an array. The other options
        of `open_lattice` apply to the formats that it opens.

    Returns
    -------
    DataFrame or DataArray
        Text, workbooks, Parquet and Feather give a DataFrame of float64, with NaN where a value is
        missing. Label columns (words, dates, row numbers) form its index and are listed in
        ``attrs["labels"]``. Numbers beyond 256 MiB are kept in a temporary file, not in memory.
        Other formats give a lazy DataArray; an h5ad file's notes on its cells are coordinates.

    Examples
    --------
    >>> import tempfile
    >>> from pathlib import Path
    >>> import gmrfdask as gd
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = Path(folder, "gauges.csv").write_text("site;rain;wind\\nAsh;1,5;3\\nElm;;4,2\\n")
    ...     table = gd.open_table(f"{folder}/gauges.csv")
    >>> table["rain"].to_dict()
    {'Ash': 1.5, 'Elm': nan}
    """
    text_options = {
        "delimiter": delimiter, "decimal": decimal, "encoding": encoding, "header": header
    }  # fmt: skip
    names = as_names(drop)
    codes = [] if nodata is None else [number("nodata", v) for v in np.ravel(nodata).tolist()]
    warnings = WarningLog()
    if not is_text_table(source, storage_options):
        _refuse_options(text_options, "applies only to delimited text")
        location = None if isinstance(source, list | tuple) else locate(source, storage_options)
        if location and (array := _read_matrix(location, lattice_options)) is not None:
            array = array.where(~array.isin(codes)) if codes else array
            if location.suffix not in SPARSE_SUFFIXES:  # which workers need not see: it is read
                array.encoding["sources"] = (Source.of(location),)
            return _arrange_array(array, names, transpose)
        stack = open_lattice(
            source, nodata=nodata, storage_options=storage_options, **lattice_options
        )
        return _from_stack(stack, names, transpose)

    location = locate(source, storage_options)
    sheet = lattice_options.pop("var", None) if location.suffix in WORKBOOK_SUFFIXES else None
    _refuse_options(lattice_options, "does not apply to a table of columns")
    columns: Sequence[Hashable]
    if location.suffix in ARROW_SUFFIXES:
        _refuse_options(text_options, "applies only to delimited text")
        with reading(location):
            table, columns = read_arrow(location, names, codes)
    else:
        text = open_text(
            location, delimiter=delimiter, decimal=decimal, encoding=encoding, header=header,
            sheet=sheet,
        )  # fmt: skip
        warnings.add(*text.warnings)
        columns = list(text.header or range(text.width))
        check_names([] if transpose else names, columns)
        table = read_table(text, ~named(columns, names), codes)
        table = table if transpose else _with_serial_dates(table, warnings)
    labels, found = table.attrs["labels"], set(map(str, columns))
    if transpose:
        rows = table.index.get_level_values(0)
        check_names([name for name in names if name not in found], rows)
        table = table.set_axis(rows).T
        if (dropped := named(rows, names)).any():
            table = table.loc[:, ~dropped]
    else:
        check_names(names, columns)
    table.columns = pd.Index(distinct_names(table.columns, warnings))
    table.attrs = {"labels": labels, "warnings": warnings.messages}
    return table


def _read_matrix(location: Location, options: Mapping[str, Any]) -> xr.DataArray | None:
    """Return the table in a sparse or an AnnData file, and None for any other file."""
    with reading(location):
        if location.suffix in SPARSE_SUFFIXES:
            _refuse_options(options, "does not apply to a sparse matrix")
            return read_sparse(location)
        if location.suffix != ".h5ad" and not (location.suffix == ".zarr" and location.is_zarr()):
            return None
        from gmrfdask.io.tables._anndata import read_anndata

        if options.get("group") is not None:
            return None
        if (table := read_anndata(location, options.get("var"))) is not None:
            _refuse_options({**options, "var": None}, "does not apply to AnnData")
        return table


def _with_serial_dates(table: pd.DataFrame, warnings: WarningLog) -> pd.DataFrame:
    """Make a label of a column that is named as a date and counts days as Excel does."""
    for position, name in enumerate(table.columns):
        if not isinstance(name, str) or not _DATE_NAME.search(name) or table.shape[1] == 1:
            continue
        days = table.iloc[:, position]
        in_order = days.is_monotonic_increasing or days.is_monotonic_decreasing
        if in_order and days.between(*_SERIAL_DAYS).all():
            dates = pd.to_datetime(days.to_numpy(), unit="D", origin="1899-12-30").round("s")
            warnings.add(
                f"Column {name!r} was read as Excel's serial dates: {days.iloc[0]:g} is "
                f"{dates[0]:%Y-%m-%d}. If it holds something else, rename it."
            )
            labels = table.attrs["labels"]
            table = table.iloc[:, np.arange(table.shape[1]) != position]
            table = table.set_index(dates.astype(str).rename(name), append=bool(labels))
            table.attrs["labels"] = (*labels, name)
            break
    return table


def split_labels(table: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """Return a DataFrame's variables as numbers, and the names of its label columns."""
    is_label = np.zeros(table.shape[1], bool)
    parsed = {}
    for position, (name, dtype) in enumerate(zip(table.columns, table.dtypes, strict=True)):
        if dtype.kind == "c":
            raise InputError(f"Column {name!r} is complex; use its real part or its modulus.")
        if dtype.kind in "biuf":
            is_label[position] = position == 0 and is_row_name(name, table.iloc[:, 0].to_numpy())
        elif dtype.kind != "O" or isinstance(dtype, pd.CategoricalDtype):
            is_label[position] = True
        else:
            column = table.iloc[:, position]
            cells = np.array(["" if pd.isna(v) else str(v).strip() for v in column], object)
            values, is_text = (array[:, 0] for array in parse_numbers(cells[:, None], "."))
            is_label[position] = is_text.sum() > np.isfinite(values).sum()
            if is_text.any() and not is_label[position]:
                row = np.argmax(is_text)
                raise InputError(
                    f"Column {name!r} holds numbers, but {cells[row][:40]!r} in row "
                    f"{table.index[row]} is not one. Correct it, or drop the column."
                )
            parsed[position] = values
    labels = [str(name) for name in table.columns[is_label]]
    if parsed:
        table = table.copy(deep=False)
        for position, values in parsed.items():
            table.isetitem(position, values)
    return (table.loc[:, ~is_label] if labels else table), labels


def column_names(table: xr.DataArray) -> list[Hashable]:
    """Return the coordinate along a 2-D array's columns, or their numbers."""
    values = table[table.dims[1]].to_numpy()
    return (values.astype(str) if values.dtype.kind in "SMm" else values).tolist()


def as_names(names: Hashable | Iterable[Hashable]) -> list[str]:
    """Return one name or several as a list of text."""
    if names is None:
        return []
    several = isinstance(names, Iterable) and not isinstance(names, str)
    return [str(name) for name in (names if several else [names])]  # type: ignore[union-attr]


def named(columns: Iterable[Hashable], names: Sequence[str]) -> np.ndarray:
    """Return which columns are among the names."""
    wanted = set(names)
    return np.array([str(column) in wanted for column in columns], bool)


def check_names(names: Sequence[str], columns: Iterable[Hashable]) -> None:
    """Refuse to drop a column that is not there."""
    known = list(map(str, columns))
    if absent := [name for name in names if name not in known]:
        raise InputError(
            f"There is no column {absent[0]!r} to drop; the columns are {listing(known)}."
        )


def listing(names: Sequence[Hashable], most: int = 8) -> str:
    """Return the first few names, for a message."""
    shown = ", ".join(repr(name) for name in names[:most])
    return shown + (f" and {len(names) - most:,} more" if len(names) > most else "")


def distinct_names(columns: Iterable[Hashable], warnings: WarningLog) -> list[Hashable]:
    """Return the names with a number after each repeat, and warn of the repeats."""
    names = list(columns)
    counts = Counter(names)
    repeated = [name for name, count in counts.items() if count > 1]
    if not repeated:
        return names
    warnings.add(
        f"Several variables share a name ({listing(repeated)}); the later ones are numbered, "
        f"as in {f'{repeated[0]} (2)'!r}."
    )
    seen: Counter[Hashable] = Counter()
    for position, name in enumerate(names):
        seen[name] += 1
        while seen[name] > 1 and f"{name} ({seen[name]})" in counts:
            seen[name] += 1
        names[position] = name if seen[name] == 1 else f"{name} ({seen[name]})"
    return names


def is_text_table(source: Any, storage_options: Mapping[str, Any] | None) -> bool:
    """Say whether `open_table` gives a DataFrame: for text, a workbook, Parquet or Feather."""
    if isinstance(source, list | tuple):
        return False
    location = locate(source, storage_options)
    with reading(location):
        if location.suffix in ARROW_SUFFIXES:
            return not location.is_zarr()  # Kerchunk keeps its references in Parquet
        is_pattern = "*" in location.path and not location.exists()
        return location.suffix in _TEXT_SUFFIXES and not is_pattern and not location.is_folder()


def _refuse_options(options: Mapping[str, Any], reason: str) -> None:
    for name, value in options.items():
        if value is not None:
            raise InputError(f"The option {name} {reason}; leave it out.")


def _from_stack(stack: xr.DataArray, drop: list[str], transpose: bool) -> xr.DataArray:
    if stack.shape[0] > 1:
        if drop or transpose:
            raise InputError(
                "drop and transpose apply to a table, and this is a stack of lattices; "
                "cut it with sel, or name its axes with dims."
            )
        return stack
    return _arrange_array(stack.isel({stack.dims[0]: 0}, drop=True), drop, transpose)


def _arrange_array(table: xr.DataArray, drop: list[str], transpose: bool) -> xr.DataArray:
    first, second = (role(dim, table.coords) in ("time", "sample") for dim in table.dims)
    table = table.T if transpose or (second and not first) else table
    if not drop:
        return table
    columns = column_names(table)
    check_names(drop, columns)
    return table.assign_coords({table.dims[1]: columns})[:, ~named(columns, drop)]
