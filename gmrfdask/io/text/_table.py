"""Read delimited text into a DataFrame, telling the label columns from the variables."""

import re
from collections.abc import Hashable, Iterator, Sequence
from itertools import chain

import numpy as np
import pandas as pd

from gmrfdask._errors import InputError
from gmrfdask.io.tables._spool import stack_rows
from gmrfdask.io.text._delimited import Rows, TextTable
from gmrfdask.io.text._numbers import is_value, parse_numbers

_ROW_NAME = re.compile(
    r"|#|no\.?|unnamed: 0|index|row(\.?names?)?|obs|sample|id|(sample|row|gene|subject)[ ._]?id",
    re.IGNORECASE,
)
_WITH_UNIT = re.compile(r"-?[$€£¥]\s*-?[0-9][0-9., ]*|-?[0-9][0-9., ]*\s*[%$€£¥]")
_TOTAL = re.compile(r"((grand|sub) ?)?totals?:?|sum:?|mean:?|average:?", re.IGNORECASE)


def read_table(text: TextTable, wanted: np.ndarray, nodata: Sequence[float]) -> pd.DataFrame:
    """Return the wanted columns: variables as float64, and label columns as the index."""
    names = list(text.header or range(text.width))
    as_text = [0] if isinstance(names[0], str) and _ROW_NAME.fullmatch(names[0]) else []
    batches = text.quick_batches(as_text)
    first = next(batches)
    is_label = _label_columns(first, names)
    variables = np.flatnonzero(wanted & ~is_label).tolist()
    labels = np.flatnonzero(wanted & is_label).tolist()
    as_text[:] = np.flatnonzero(is_label).tolist()
    if not variables:
        first = next(text.batches(text.width))
        raise InputError(
            f"{text.location} has no column of numbers left to read; its first row of data is "
            f"{text.delimiter.join(first.cells[0, :8])[:80]!r}. Check the delimiter and drop."
        )
    label_cells = []

    def numbers() -> Iterator[np.ndarray]:
        for rows in chain([first], batches):
            _refuse_totals(rows, labels)
            label_cells.append(rows.cells[:, labels])
            values = rows.numbers(variables)
            if nodata:
                values[np.isin(values, nodata)] = np.nan
            yield values

    table = pd.DataFrame(
        stack_rows(numbers(), len(variables)),
        index=_index(np.concatenate(label_cells), [names[column] for column in labels]),
        columns=[names[column] for column in variables],
        copy=False,
    )
    table.attrs["labels"] = tuple(str(names[column]) or "(unnamed)" for column in labels)
    return table


def is_row_name(name: Hashable, values: np.ndarray) -> bool:
    """Say whether a first column of numbers only identifies the rows."""
    if not isinstance(name, str) or not _ROW_NAME.fullmatch(name) or pd.isna(values).any():
        return False
    values = values.astype(np.float64)
    return len(np.unique(values)) == len(values) and bool((values == np.round(values)).all())


def _label_columns(rows: Rows, names: Sequence[Hashable]) -> np.ndarray:
    is_label = np.zeros(len(names), bool)
    for column in range(len(names)) if rows.parsed is None else np.flatnonzero(~rows.parsed):
        cells = rows.cells[:, column]
        cells = cells[(cells != "") & (cells != "NA")]
        cells = cells[:: len(cells) // 1000 + 1]  # enough to tell which kind are the most
        values, is_text = (each[:, 0] for each in parse_numbers(cells[:, None], rows.table.decimal))
        if is_text.sum() > np.isfinite(values).sum():
            # Numbers in another spelling must be refused as such, and not be taken for labels.
            words = cells[is_text][:50]
            is_label[column] = not all(is_value(w) or _WITH_UNIT.fullmatch(w) for w in words)
    if len(names) > 1 and not is_label[0]:
        is_label[0] = names[0] == "" or is_row_name(names[0], rows.parse([0])[0][:, 0])
    return is_label


def _refuse_totals(rows: Rows, labels: list[int]) -> None:
    if labels and _TOTAL.fullmatch(word := rows.cells[-1, labels[0]]):
        above = rows.cells[:-1, labels[0]]
        if not any(_TOTAL.fullmatch(cell) for cell in above):
            raise InputError(
                f"{rows.table.location}, line {rows.lines[-1]}: the row {word!r} looks like a "
                "summary of those above. Remove it, put # before it, or rename it if it is data."
            )


def _index(cells: np.ndarray, names: list[Hashable]) -> pd.Index | None:
    if len(names) > 1:
        return pd.MultiIndex.from_arrays(list(cells.T), names=names)
    return pd.Index(cells[:, 0], name=names[0] or None) if names else None
