"""The one place that decodes delimited text: compression, encoding, delimiter, title, header."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import IO, Any

import numpy as np

from gmrfdask._errors import InputError
from gmrfdask.io._location import Location, locate, reading
from gmrfdask.io._text_numbers import (
    MISSING,
    decimal_evidence,
    is_number,
    parse_number,
    parse_numbers,
)

_SAMPLE_LINES = 300
_SAMPLE_CHARACTERS = 200_000
_DELIMITERS = ("\t", ";", "|", ",", " ")  # " " stands for any run of white space
_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNDECODED = re.compile("[\udc80-\udcff]")
_Row = tuple[int, list[str]]  # the line number, from 1, and the trimmed cells


@dataclass(frozen=True)
class Rows:
    """Some rows of a table: trimmed cells as a 2-D object array, and each row's line number."""

    table: "TextTable"
    cells: np.ndarray
    lines: np.ndarray

    def parse(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the numbers (NaN where missing or text) and a mask of the cells that are text."""
        return parse_numbers(self.cells, self.table.decimal)

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        """Return the numbers in some columns, refusing text with its line and column."""
        values, is_text = parse_numbers(self.cells[:, list(columns)], self.table.decimal)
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
    """How one text file is laid out. ``doubts`` are for the caller to warn of."""

    location: Location
    encoding: str
    delimiter: str
    decimal: str
    header: tuple[str, ...] | None
    width: int
    first_line: int
    doubts: tuple[str, ...]

    def batches(self, cells: int = 1_000_000, *, keep_empty: bool = False) -> Iterator[Rows]:
        """Yield the rows below the header, about ``cells`` cells at a time.

        Blank lines and comments are skipped. So are rows of nothing but delimiters, unless
        ``keep_empty``: in a matrix, those are rows of missing values.
        """
        with reading(self.location), _lines(self.location, self.encoding) as lines:
            rows = self._body(_split(lines, self.delimiter, self.first_line), keep_empty)
            while batch := list(islice(rows, max(1, cells // self.width))):
                numbers, fields = zip(*batch, strict=True)
                yield Rows(self, np.array(fields, dtype=object), np.array(numbers))

    def _body(self, rows: Iterator[_Row], keep_empty: bool) -> Iterator[_Row]:
        header = list(self.header or ())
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
            if fields[: self.width] != header:  # files joined end to end repeat their header
                yield line, fields[: self.width]


def open_text(
    source: Any,
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> TextTable:
    """Work out a text table's layout from its first lines. Options replace what is detected."""
    location = locate(source, storage_options)
    doubts = []
    with reading(location):
        codec = encoding or _encoding(location)
        with _lines(location, codec) as lines:
            sample = _sample(lines)
    if any(map(_UNDECODED.search, sample)):
        raise InputError(f"{location} is not in {codec}; save it as UTF-8.")
    if codec == "cp1252" and encoding is None:
        doubts.append(
            f"{location} is not UTF-8 and was read as Windows-1252. Numbers are unaffected; "
            "if names look wrong, save it as UTF-8."
        )
    if sample and (declared := re.fullmatch(r'"?sep=(.)"?\s*', sample[0])):  # Excel's hint
        delimiter, sample[0] = delimiter or declared[1], "\n"
    delimiter = delimiter or _delimiter(sample, location, decimal)
    with reading(location):
        rows = list(_split(sample, delimiter))
    rows, width = _without_title(rows, location)
    filled = [fields for _, fields in rows if any(fields)]
    decimal = decimal or _decimal(filled, delimiter, location, doubts)
    if header is None:
        header = _has_header(filled, width, decimal)
    names = None
    if header:
        rows = rows[next(i for i, (_, fields) in enumerate(rows) if any(fields)) :]
        names = [""] * (width - len(rows[0][1])) + rows[0][1][:width]  # R omits the corner
        rows = rows[1:]
        if not any(any(fields) for _, fields in rows):
            raise InputError(f"{location} has a header but no rows of data.")
    else:
        names = _commented_header(sample[: rows[0][0] - 1], delimiter, width)
    named = None if names is None else tuple(names)
    return TextTable(location, codec, delimiter, decimal, named, width, rows[0][0], tuple(doubts))


@contextmanager
def _bytes(location: Location) -> Iterator[IO[bytes]]:
    with location.open() as file:
        start = file.read(6)
        file.seek(0)
        unpack = next((f for magic, f in _COMPRESSED.items() if start.startswith(magic)), None)
        yield unpack(file) if unpack else file


@contextmanager
def _lines(location: Location, encoding: str) -> Iterator[Iterator[str]]:
    with _bytes(location) as file:
        text = io.TextIOWrapper(file, encoding=encoding, errors="surrogateescape")
        # Joined files keep their byte-order marks, and DOS ends a file with Ctrl-Z.
        yield (line.lstrip("\ufeff").rstrip("\x1a") for line in text)


def _encoding(location: Location) -> str:
    with _bytes(location) as file:
        start = file.read(2**22)
    for mark, name in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return name
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{location} is a workbook or a zip archive; save the table as CSV.")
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


def _split(lines: Iterable[str], delimiter: str, first_line: int = 1) -> Iterator[_Row]:
    """Yield the rows from ``first_line`` on, without blank lines and comments."""
    lines = islice(lines, first_line - 1, None)
    lines = ("\n" if _is_comment(line, delimiter) else line for line in lines)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = first_line
    for fields in reader:
        if len(fields) > 1 or (fields and (fields[0].strip() or not fields[0])):
            yield line, list(map(str.strip, fields))
        line = first_line + reader.line_num


def _is_comment(line: str, delimiter: str) -> bool:
    # Spreadsheets write errors as #N/A or #DIV/0!, and call a column of row numbers "#".
    if not line.startswith("#") or re.match(r"#(N/A|NA\b|[A-Z/0]+[!?])", line):
        return False
    return delimiter == " " or not line.startswith("#" + delimiter)


def _delimiter(sample: list[str], location: Location, decimal: str | None) -> str:
    """Return the delimiter that makes the most lines into equally long rows with numbers."""
    shortened = [line for line in sample if line.strip() and not _is_comment(line, ",")][-40:]
    scores = {}
    for delimiter in _DELIMITERS:
        if delimiter == decimal:
            continue
        try:
            rows = [fields for _, fields in _split(shortened, delimiter) if any(fields)]
        except csv.Error:  # a long line that this delimiter does not cut
            continue
        if not rows:
            continue
        width, count = Counter(map(len, reversed(rows))).most_common(1)[0]
        if width > 1 and 2 * count >= len(rows):
            cells = [cell for fields in rows for cell in fields[:20]]
            numbers = sum(is_number(cell) or cell.lower() in MISSING for cell in cells)
            scores[delimiter] = (numbers > 0, round(count / len(rows) + numbers / len(cells), 1))
    best = max(scores, key=lambda delimiter: scores[delimiter], default=";")
    cells = [line.strip() for line in shortened]
    if best in ", " and all(is_number(cell) or cell.lower() in MISSING for cell in cells[1:]):
        # Each line is either one number, such as 3,14, or two.
        top = next(line.strip() for line in sample if line.strip() and line[0] != "#")
        if best not in top:
            return ";"
        if is_number(top):
            raise InputError(
                f"{location} is ambiguous: a line such as {top!r} may hold one number or two. "
                "Add a first line that names the columns."
            )
    return best


def _without_title(rows: list[_Row], location: Location) -> tuple[list[_Row], int]:
    """Return the rows from the table's first on, and its width."""
    filled = [fields for _, fields in rows if any(fields)]
    if not filled:
        raise InputError(f"{location} is empty; it holds no table.")
    width = Counter(map(len, reversed(filled))).most_common(1)[0][0]
    start = None
    for index, (_, fields) in enumerate(rows):
        cells = [cell for cell in fields if cell.lower() not in MISSING]
        fits = len(fields) >= width - 1 and not any(fields[width:])
        numeric = sum(map(is_number, cells[:50]))
        if numeric and (2 * numeric > len(cells[:50]) or (fits and _like_last(fields, filled))):
            start = index
            break
    if start is None:  # a table of words
        start = next(i for i, (_, fields) in enumerate(rows) if len(fields) == width)
    # Rows of missing values may come before the first number, and one row of names before them.
    while start and len(above := rows[start - 1][1]) >= width - 1 and not any(above[width:]):
        words = [cell for cell in above if cell.lower() not in MISSING]
        if len(words) == 1 < width - 1 and all(above[1:]):  # a label, then missing values
            words = []
        if words and 2 * len(words) <= len(_trimmed(filled[-1])) - (width == 2):
            break
        start -= 1
        if words:
            break
    rows = rows[start:]
    if all(len(fields) >= width and not fields[width - 1] for _, fields in rows) and width > 1:
        # A delimiter that closes every line adds no column, unless missing cells are left empty.
        used = max(len(_trimmed(fields)) for _, fields in rows)
        if all(rows[0][1][:used]) and not any(map(is_number, rows[0][1][:used])):
            width = used
        elif all(all(fields[: width - 1]) for _, fields in rows if any(fields)):
            width -= 1
    return rows, width


def _like_last(fields: list[str], filled: list[list[str]]) -> bool:
    return [is_number(c) for c in fields[:50]] == [is_number(c) for c in filled[-1][:50]]


def _trimmed(fields: list[str]) -> list[str]:
    end = len(fields)
    while end and not fields[end - 1]:
        end -= 1
    return fields[:end]


def _decimal(rows: list[list[str]], delimiter: str, location: Location, doubts: list[str]) -> str:
    body = rows[1:] or rows
    evidence = decimal_evidence(islice((cell for fields in body for cell in fields), 20_000))
    if evidence["."] or evidence[","] or not evidence["both"]:
        if not any(evidence.values()):
            evidence = decimal_evidence(rows[0])
        return "," if len(evidence[","]) > len(evidence["."]) else "."
    example = evidence["both"][0]
    mark = "," if "," in example else "."
    if delimiter != ";" and mark == ",":
        raise InputError(
            f"{location} is ambiguous: the comma in {example!r} may mark decimals or thousands. "
            "Save it with decimal points and no thousands separators."
        )
    if delimiter == ";" and mark == ".":
        doubts.append(
            f"In {location}, the point in {example!r} was read as a decimal mark. "
            "If it separates thousands, save the file without such separators."
        )
    return mark


def _has_header(rows: list[list[str]], width: int, decimal: str) -> bool:
    top, body = rows[0][:width], [fields for fields in rows[1:30] if len(fields) >= width]
    if len(top) < width:
        return not all(map(is_number, top)) or _are_labels(top, body, decimal)
    parsed = [parse_number(cell, decimal) for cell in top[:200]]
    numeric = [any(is_number(fields[i]) for fields in body) for i in range(len(parsed))]
    if not any(numeric):
        return None in parsed
    over_numbers = [value is None for value, keep in zip(parsed, numeric, strict=True) if keep]
    if 2 * sum(over_numbers) >= len(over_numbers):
        return True
    # Columns may be named by numbers: years, positions, longitudes.
    if not is_number(top[0]):
        labelled = all(fields[0].lower() not in MISSING for fields in body)
        return labelled and _are_labels(top[1:], body, decimal)
    counts = top in ([str(i + first) for i in range(width)] for first in (0, 1))
    return counts and width > 2 and _has_fractions(body, decimal)


def _are_labels(cells: list[str], body: list[list[str]], decimal: str) -> bool:
    """Say whether numbers look like names: evenly spaced, or distinct integers over fractions."""
    values = np.array([parse_number(cell, decimal) for cell in cells], dtype=float)
    if values.size < 2 or not np.isfinite(values).all() or len(set(values)) < values.size:
        return False
    if all(cell.isdigit() for cell in cells) and _has_fractions(body, decimal):
        return True
    return values.size > 2 and np.allclose(np.diff(values), values[1] - values[0], rtol=0.02)


def _has_fractions(body: list[list[str]], decimal: str) -> bool:
    cells = [cell for fields in body for cell in fields[1:50] if is_number(cell)]
    return 2 * sum(decimal in cell for cell in cells) > len(cells)


def _commented_header(above: list[str], delimiter: str, width: int) -> list[str] | None:
    """Return the names in a last comment such as ``# row,col,value``, as NumPy writes it."""
    if not above or not above[-1].startswith("#") or width == 1:
        return None
    names = next((fields for _, fields in _split([above[-1].lstrip("# ")], delimiter)), [])
    return names if len(names) == width and not any(map(is_number, names)) else None
