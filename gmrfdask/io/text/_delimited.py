"""The one place that decodes delimited text: compression, encoding, delimiter, title, header."""

import bz2
import codecs
import gzip
import io
import lzma
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import IO, Any

import numpy as np

from gmrfdask._errors import InputError
from gmrfdask.io._location import Location, locate, reading
from gmrfdask.io.text._layout import (
    Row,
    commented_header,
    find_decimal,
    find_delimiter,
    has_header,
    is_units,
    split_rows,
    without_title,
)
from gmrfdask.io.text._numbers import is_number, parse_number, parse_numbers
from gmrfdask.io.text._plain import parse_plain
from gmrfdask.io.text._workbook import is_workbook, sheet_as_csv

# Short stretches reuse memory. But pandas has a cost for each column of each stretch, so a wide
# table gets longer ones, up to this.
_STRETCH_CHARACTERS = 2**24
_SAMPLE_LINES = 300
_SAMPLE_CHARACTERS = 200_000
_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_MARKED = re.compile(r"[0-9][.,][0-9]")


@dataclass(frozen=True)
class Rows:
    """Some rows of a table: trimmed cells as a 2-D object array, and each row's line number.

    The columns that are ``parsed`` already have their numbers in ``values``, and blank cells.
    """

    table: "TextTable"
    cells: np.ndarray
    lines: np.ndarray
    values: np.ndarray | None = None
    parsed: np.ndarray | None = None

    def parse(self, columns: Sequence[int] | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the numbers (NaN where missing or text) and a mask of the cells that are text."""
        wanted = np.arange(self.table.width) if columns is None else np.array(columns, int)
        if self.values is None or self.parsed is None:
            return parse_numbers(self.cells[:, wanted], self.table.decimal)
        values, rest = self.values.take(wanted, axis=1), ~self.parsed[wanted]
        is_text = np.zeros(values.shape, bool)
        values[:, rest], is_text[:, rest] = parse_numbers(
            self.cells[:, wanted[rest]], self.table.decimal
        )
        return values, is_text

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        """Return the numbers in some columns, refusing text with its line and column."""
        values, is_text = self.parse(columns)
        if is_text.any():
            row, position = np.argwhere(is_text)[0]
            column = columns[position]
            name = repr(self.table.header[column]) if self.table.header else column + 1
            raise InputError(
                f"{self.table.location}, line {self.lines[row]}, column {name}: "
                f"{self.cells[row, column][:40]!r} is not a number (the decimal mark is "
                f"{self.table.decimal!r}). Correct it, or write NA if it is missing."
            )
        return values


@dataclass(frozen=True)
class TextTable:
    """How one text file is laid out. ``warnings`` are for the caller to issue."""

    location: Location
    encoding: str
    delimiter: str
    decimal: str
    header: tuple[str, ...] | None
    width: int
    first_line: int
    warnings: tuple[str, ...]
    sheet: str | None = field(default=None, repr=False)  # a workbook's, as CSV

    def batches(self, cells: int = 1_000_000, *, keep_empty: bool = False) -> Iterator[Rows]:
        """Yield the rows below the header, about ``cells`` cells at a time.

        Blank lines and comments are skipped. So are rows of nothing but delimiters, unless
        ``keep_empty``: in a matrix, those are rows of missing values.
        """
        with reading(self.location), _text(self.location, self.encoding, self.sheet) as file:
            rows = split_rows(_lines(file), self.delimiter, self.first_line)
            yield from self._cell_by_cell(rows, cells, keep_empty)

    def quick_batches(self, as_text: Sequence[int] = ()) -> Iterator[Rows]:
        """Yield the same rows, with the numbers of plain stretches parsed by pandas.

        The cells are kept for the columns ``as_text``, which is looked at anew for each stretch,
        and for those that hold a word.
        """
        with reading(self.location), _text(self.location, self.encoding, self.sheet) as file:
            for _ in range(self.first_line - 1):
                file.readline()
            line = self.first_line
            stretch = min(max(2**21, 2**12 * self.width), _STRETCH_CHARACTERS)
            while text := file.read(stretch) + file.readline():
                # A quoted cell may go on past the stretch, and then only one reader can follow it.
                rest = file if text.count('"') % 2 else None
                if rest is None and (plain := self._plain(text.rstrip("\n"), line, as_text)):
                    yield plain
                else:
                    lines = _lines(chain(io.StringIO(text), rest or ()))
                    rows = ((n + line - 1, row) for n, row in split_rows(lines, self.delimiter))
                    yield from self._cell_by_cell(rows, 1_000_000, keep_empty=False)
                line += text.count("\n")

    def _plain(self, text: str, line: int, as_text: Sequence[int]) -> Rows | None:
        first = next(split_rows([text.partition("\n")[0]], self.delimiter), (0, []))[1]
        words = [i for i, cell in enumerate(first[:20]) if parse_number(cell, self.decimal) is None]
        found = parse_plain(text, self.delimiter, self.decimal, self.width, [*as_text, *words])
        if found is None:
            return None
        values, kept = found
        cells, parsed = (
            np.broadcast_to(np.array("", object), values.shape),
            np.ones(self.width, bool),
        )
        cells = cells.copy() if kept else cells
        for column, texts in kept.items():
            cells[:, column], parsed[column] = texts, False
        if self.header and kept:
            repeats = np.logical_and.reduce([kept[i] == self.header[i] for i in kept])
            if repeats.any():
                return None
        return Rows(self, cells, line + np.arange(len(values)), values, parsed)

    def _cell_by_cell(self, rows: Iterator[Row], cells: int, keep_empty: bool) -> Iterator[Rows]:
        rows = self._body(rows, keep_empty)
        while batch := list(islice(rows, max(1, cells // self.width))):
            numbers, fields = zip(*batch, strict=True)
            yield Rows(self, np.array(fields, dtype=object), np.array(numbers))

    def _body(self, rows: Iterator[Row], keep_empty: bool) -> Iterator[Row]:
        # Files joined end to end repeat their header. One of numbers alone may equal a row of data.
        header = [] if all(map(is_number, self.header or ())) else list(self.header or ())
        for line, fields in rows:
            if not any(fields) and self.width > 1:
                if keep_empty and len(fields) >= self.width:
                    yield line, [""] * self.width
                continue
            if len(fields) < self.width or any(fields[self.width :]):
                raise InputError(
                    f"{self.location}, line {line} ({' '.join(fields)[:40]!r}) has {len(fields)} "
                    f"cells where the table has {self.width}. Correct it, or put # before it."
                )
            if fields[: self.width] != header:
                yield line, fields[: self.width]


def open_text(
    source: Any,
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    sheet: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> TextTable:
    """Work out a text table's layout from its first lines. Options replace what is detected."""
    location = locate(source, storage_options)
    warnings = []
    with reading(location):
        content = sheet_as_csv(location, sheet) if is_workbook(location) else None
        if content is not None:
            delimiter, decimal, encoding = ",", decimal or ".", "utf-8"
        codec = encoding or _encoding(location)
        with _text(location, codec, content) as file:
            sample = _sample(_lines(file))
    if encoding is not None and any("\N{REPLACEMENT CHARACTER}" in line for line in sample):
        raise InputError(f"{location} is not in {codec}; give its encoding, or save it as UTF-8.")
    if codec == "cp1252" and encoding is None:
        warnings.append(
            f"{location} is not UTF-8 and was read as Windows-1252. Numbers are unaffected; "
            "if names look wrong, save it as UTF-8."
        )
    if sample and (declared := re.fullmatch(r'"?sep=(.)"?\s*', sample[0])):  # Excel's hint
        delimiter, sample[0] = delimiter or declared[1], "\n"
    delimiter = delimiter or find_delimiter(sample, location, decimal)
    with reading(location):
        rows = list(split_rows(sample, delimiter))
    rows, width = without_title(rows, location)
    filled = [fields for _, fields in rows if any(fields)]
    if decimal is None:
        marked = filled
        if delimiter != "," and not any(_MARKED.search(" ".join(fields)) for fields in filled[1:]):
            # A dry spell at the top of the file says nothing of how its decimals are written.
            with reading(location), _text(location, codec) as file:
                later = _sample(filter(_MARKED.search, islice(_lines(file), len(sample), None)))
                marked = filled + [fields for _, fields in split_rows(later, delimiter)]
        decimal = find_decimal(marked, delimiter, location, warnings)
    if header is None:
        header = has_header(filled, width, decimal)
    names = None
    if header:
        rows = rows[next(i for i, (_, fields) in enumerate(rows) if any(fields)) :]
        names = [""] * (width - len(rows[0][1])) + rows[0][1][:width]  # R omits the corner
        rows = rows[1:]
        if len(rows) > 1 and is_units(rows[0][1], [fields for _, fields in rows[1:30]]):
            warnings.append(
                f"Line {rows[0][0]} of {location} was taken to hold units, and skipped."
            )
            rows = rows[1:]
        if not any(any(fields) for _, fields in rows):
            raise InputError(f"{location} has a header but no rows of data.")
    else:
        names = commented_header(sample[: rows[0][0] - 1], delimiter, width)
    named = None if names is None else tuple(names)
    return TextTable(
        location, codec, delimiter, decimal, named, width, rows[0][0], tuple(warnings), content
    )


@contextmanager
def _bytes(location: Location) -> Iterator[IO[bytes]]:
    with location.open() as file:
        start = file.read(6)
        file.seek(0)
        unpack = next((f for magic, f in _COMPRESSED.items() if start.startswith(magic)), None)
        yield unpack(file) if unpack else file


@contextmanager
def _text(location: Location, encoding: str, sheet: str | None = None) -> Iterator[IO[str]]:
    if sheet is not None:
        yield io.StringIO(sheet)
        return
    with _bytes(location) as file:
        yield io.TextIOWrapper(file, encoding=encoding, errors="replace")


def _lines(file: Iterable[str]) -> Iterator[str]:
    # Joined files keep their byte-order marks, and DOS ends a file with Ctrl-Z.
    return (line.lstrip("\ufeff").rstrip("\x1a") for line in file)


def _encoding(location: Location) -> str:
    with _bytes(location) as file:
        # In pieces, because fsspec may refuse to read more than a block beyond the end.
        start = b"".join(file.read(2**20) for _ in range(4))
    for mark, name in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return name
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(
            f"{location} is a workbook or a zip archive; name it .xlsx or .xls, or unpack it."
        )
    if b"\0" in start:
        even, odd = start[0::2].count(0), start[1::2].count(0)
        if max(even, odd) > len(start) / 4 > 20 * min(even, odd):
            return "utf-16-be" if even > odd else "utf-16-le"
        raise InputError(f"{location} is not text; give a CSV or TSV file.")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def _sample(lines: Iterator[str]) -> list[str]:
    sample, characters, filled = [], 0, 0
    for line in lines:
        sample.append(line)
        characters += len(line)
        filled += bool(line.strip(",;| \t\n")) and not line.startswith("#")
        if filled >= _SAMPLE_LINES or (characters > _SAMPLE_CHARACTERS and filled >= 12):
            break
    return sample
