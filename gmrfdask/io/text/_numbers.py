"""Numbers as people spell them in text files."""

import re
from collections.abc import Iterable

import numpy as np

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "+nan", "null", "none", "missing", "<na>", "\\n"}
    | {"#n/a", "#na", ".", "..", "-", "--", "?", "\N{EN DASH}", "\N{EM DASH}"}
)
_PLAIN = re.compile(r"[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)([ed][+-]?[0-9]+)?|inf|infinity)", re.I)
_BOUND = re.compile(r"[<>≤≥~≈]=?\s*[-+]?[.,]?[0-9][0-9.,]*(e[-+]?[0-9]+)?", re.I)
_GAPS = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\N{RIGHT SINGLE QUOTATION MARK}"
_OTHER = {".": ",", ",": "."}
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9][0-9]{{0,2}}([{other}{_GAPS}][0-9]{{3}})+(\{mark}[0-9]*)?")
    for mark, other in _OTHER.items()
}
_UNGROUP = {mark: str.maketrans("", "", other + _GAPS) for mark, other in _OTHER.items()}


def parse_number(cell: str, decimal: str) -> float | None:
    """Return a cell's number, NaN if the cell marks a missing value, and None if it is text."""
    if cell.lower() in MISSING:
        return np.nan
    cell = cell.replace("\N{MINUS SIGN}", "-")
    if _GROUPED[decimal].fullmatch(cell):
        cell = cell.translate(_UNGROUP[decimal])
    elif _OTHER[decimal] in cell:
        return None
    cell = cell.replace(",", ".")
    if not _PLAIN.fullmatch(cell):
        return None
    return float(cell.lower().replace("d", "e"))  # Fortran writes 1.5D+03


def parse_numbers(cells: np.ndarray, decimal: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the numbers in a 2-D array of cells, and a mask of the cells that are text."""
    values = np.empty(cells.shape)
    is_text = np.zeros(cells.shape, bool)
    for index, column in enumerate(cells.T.tolist()):
        joined = "\0".join(column)
        # float() is quick, but it would take "1_000" and, with a decimal comma, "1.234".
        if "_" not in joined and _OTHER[decimal] not in joined:
            plain = column if decimal == "." else joined.replace(",", ".").split("\0")
            try:
                values[:, index] = [float(c) if c not in ("", "NA") else np.nan for c in plain]
                continue
            except ValueError:
                pass
        parsed = [parse_number(cell, decimal) for cell in column]
        is_text[:, index] = [number is None for number in parsed]
        values[:, index] = [np.nan if number is None else number for number in parsed]
    return values, is_text


def is_number(cell: str) -> bool:
    """Say whether a cell is a number under either decimal mark."""
    return cell.lower() not in MISSING and any(parse_number(cell, m) is not None for m in ".,")


def is_value(cell: str) -> bool:
    """Say whether a cell is meant as data: a number, or a bound on one such as ``<0.5``."""
    return is_number(cell) or _BOUND.fullmatch(cell) is not None


def decimal_evidence(cells: Iterable[str]) -> dict[str, list[str]]:
    """Sort the cells with a mark into those that need ".", need ",", or allow "both"."""
    evidence: dict[str, list[str]] = {".": [], ",": [], "both": []}
    for cell in cells:
        if ("." in cell or "," in cell) and cell.lower() not in MISSING:
            marks = [mark for mark in ".," if parse_number(cell, mark) is not None]
            if marks:
                evidence["both" if len(marks) == 2 else marks[0]].append(cell)
    return evidence
