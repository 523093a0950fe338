"""Finding a text table's delimiter, first row, header and decimal mark from its first lines."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np

from gmrfdask._errors import InputError
from gmrfdask.io._location import Location
from gmrfdask.io.text._numbers import MISSING, decimal_evidence, is_number, is_value, parse_number

_DELIMITERS = ("\t", ";", "|", ",", " ")  # " " stands for any run of white space
_DASHES = re.compile(r"[\[(]?[-\N{EN DASH}\N{EM DASH}]+[\])]?")
Row = tuple[int, list[str]]  # the line number, from 1, and the trimmed cells


def split_rows(lines: Iterable[str], delimiter: str, first_line: int = 1) -> Iterator[Row]:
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


def find_delimiter(sample: list[str], location: Location, decimal: str | None) -> str:
    """Return the delimiter that makes the most lines into equally long rows with numbers."""
    shortened = [line for line in sample if line.strip() and not _is_comment(line, ",")][-40:]
    scores = {}
    for delimiter in _DELIMITERS:
        if delimiter == decimal:
            continue
        try:
            rows = [fields for _, fields in split_rows(shortened, delimiter) if any(fields)]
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
    cells = [line.strip() for line in sample if line.strip() and not _is_comment(line, ",")]
    words = [i for i, cell in enumerate(cells) if not (is_number(cell) or cell.lower() in MISSING)]
    if best in ", " and len(words) < len(cells) and words == list(range(len(words))):
        # Below any title and header, each line is either one number, such as 3,14, or two.
        if not words and not _is_comment(sample[0], ","):
            raise InputError(
                f"{location} is ambiguous: a line such as {cells[0]!r} may hold one number or two. "
                "Add a first line that names the columns."
            )
        if best not in (cells[words[-1]] if words else sample[0].lstrip("# ")):
            return ";"
    return best


def without_title(rows: list[Row], location: Location) -> tuple[list[Row], int]:
    """Return the rows from the table's first on, and its width."""
    filled = [fields for _, fields in rows if any(fields)]
    if not filled:
        raise InputError(f"{location} is empty; it holds no table.")
    width = Counter(map(len, reversed(filled))).most_common(1)[0][0]
    used = max(len(_trimmed(fields[:width])) for fields in filled)
    start = next((i for i in range(len(rows)) if _starts_table(rows, i, width, used)), 0)
    if not any(any(fields) for _, fields in rows[:start]):
        start = 0  # no title, so rows of mere delimiters are the table's
    rows = rows[start:]
    if used < width:
        # A delimiter that closes every line adds no column, unless missing cells are left empty.
        filled = [fields for _, fields in rows if any(fields)]
        if _is_words(filled[0]) or all(all(fields[1:used]) for fields in filled):
            width = used
    return rows, width


def _starts_table(rows: list[Row], index: int, width: int, used: int) -> bool:
    """Say whether a row is the header or data. A title is short or sparse, or stands apart."""
    line, fields = rows[index]
    cells = [cell for cell in fields if cell]
    if cells and all(is_value(cell) or cell.lower() in MISSING for cell in cells):
        return True
    if len(fields) < width - 1 or any(fields[width:]) or 2 * len(cells) < used:
        return False
    below = next((row for row in rows[index + 1 :] if any(row[1])), None)
    if below is None or not _is_words(below[1]) or not any(map(is_number, rows[-1][1][:50])):
        return len(cells) > 1 or len(fields) >= width or below is None or below[0] == line + 1
    return len(cells) > 1 and len(fields) >= len(below[1]) and below[0] == line + 1


def _is_words(fields: list[str]) -> bool:
    """Say whether a row has no number, and is more than a label with missing values."""
    words = [cell for cell in fields[len(fields) > 1 :] if cell.lower() not in MISSING]
    return bool(words) and not any(map(is_value, fields[:200]))


def _trimmed(fields: list[str]) -> list[str]:
    end = len(fields)
    while end and not fields[end - 1]:
        end -= 1
    return fields[:end]


def find_decimal(
    rows: list[list[str]], delimiter: str, location: Location, warnings: list[str]
) -> str:
    if delimiter != ";" and not any("," in "".join(fields) for fields in rows):
        return "."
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
    if delimiter == ";":
        warnings.append(
            f"In {location}, the {mark!r} in {example!r} was read as a decimal mark. "
            "If it separates thousands, save the file without such separators."
        )
    return mark


def has_header(rows: list[list[str]], width: int, decimal: str) -> bool:
    top, body = rows[0][:width], [fields for fields in rows[1:30] if len(fields) >= width]
    if len(top) < width:
        return not all(map(is_number, top)) or _are_labels(top, body, decimal)
    parsed = [parse_number(cell, decimal) for cell in top[:200]]
    if all(value is not None or is_value(cell) for value, cell in zip(parsed, top, strict=False)):
        # Bounds such as <0.5 are data, to be refused with their line; but not beside other names.
        parsed = [0.0 if value is None else value for value in parsed]
    numeric = [any(is_number(fields[i]) for fields in body) for i in range(len(parsed))]
    if not any(numeric):
        return None in parsed
    is_label = _looks_like(top[0], body[0][0]) and not numeric[0]
    over_numbers = [
        value is None and not (is_label and is_value(cell))
        for value, cell, keep in zip(parsed, top, numeric, strict=False)
        if keep
    ]
    if 2 * sum(over_numbers) >= len(over_numbers):
        return True
    # Columns may be named by numbers: years, positions, longitudes.
    if not is_number(top[0]):
        labelled = all(fields[0].lower() not in MISSING for fields in body)
        return labelled and _are_labels(top[1:], body, decimal)
    counts = top in ([str(i + first) for i in range(width)] for first in (0, 1))
    return (counts and width > 2 and _has_fractions(body, decimal)) or _are_codes(
        top, body, decimal
    )


def _looks_like(cell: str, other: str) -> bool:
    """Say whether two cells differ only in their digits, as two dates do."""
    return re.sub(r"\d+", "0", cell) == re.sub(r"\d+", "0", other) != other


def _are_codes(cells: list[str], body: list[list[str]], decimal: str) -> bool:
    """Say whether these are distinct integers, most of them far above the decimals below."""
    if not 1 < len(set(cells)) == len(cells) or not all(cell.isdecimal() for cell in cells):
        return False
    below = [[parse_number(cell, decimal) for cell in fields[:200]] for fields in body]
    largest = np.fmax.reduce(np.abs(np.array([row[: len(cells)] for row in below], float)))
    above = np.array(cells[:200], float) > 5 * largest
    return len(body) > 1 and _has_fractions(body, decimal) and 2 * above.sum() > len(above)


def is_units(fields: list[str], below: list[list[str]]) -> bool:
    """Say whether the row under the header holds units, where a dash stands for none."""
    if any(map(is_value, fields)):
        return False
    pairs = list(zip(fields, below[0], strict=False))
    over_numbers = [cell for cell, lower in pairs if is_number(lower)]
    labels = [(cell, lower) for cell, lower in pairs if lower and not is_number(lower)]
    if any(_looks_like(cell, lower) for cell, lower in labels):
        return False
    words = [cell for cell in over_numbers if cell.lower() not in MISSING and cell[0] != "#"]
    if words and (len(fields) > 1 or all(map(_DASHES.fullmatch, words))):
        return True
    if not any(map(_DASHES.fullmatch, over_numbers)):
        return False
    # Dashes also mark missing values: in a row with a label, or in a table that has more of them.
    named = [(cell, lower) for cell, lower in labels if cell and not _DASHES.fullmatch(cell)]
    if any(re.search(r"\d", cell) or not re.search(r"\d", lower) for cell, lower in named):
        return False
    has_more = any(_DASHES.fullmatch(cell) for row in below for cell in row[:200])
    return (bool(labels) or not has_more) and all(
        not cell or _DASHES.fullmatch(cell) for cell in over_numbers
    )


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


def commented_header(above: list[str], delimiter: str, width: int) -> list[str] | None:
    """Return the names in a last comment such as ``# row,col,value``, as NumPy writes it."""
    if not above or not above[-1].startswith("#") or width == 1:
        return None
    names = next((fields for _, fields in split_rows([above[-1].lstrip("# ")], delimiter)), [])
    return names if len(names) == width and not any(map(is_number, names)) else None
