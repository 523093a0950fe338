"""A sheet of a workbook as CSV, so that its title, header and labels are found as in text."""

import csv
import io
import zipfile
from typing import Any

from gmrfdask._errors import InputError
from gmrfdask.io._extras import import_extra
from gmrfdask.io._location import Location

WORKBOOK_SUFFIXES = {".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"}
# A sheet is read whole, at about 100 bytes a cell; this much XML is some 25 million cells.
_MOST_UNPACKED_BYTES = 2**30


def is_workbook(location: Location) -> bool:
    """Judge by the content too: many a ".xls" is text with tabs."""
    if location.suffix not in WORKBOOK_SUFFIXES:
        return False
    with location.open() as file:
        return file.read(4) in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def sheet_as_csv(location: Location, sheet: str | None) -> str:
    """Return the named sheet, or the only one that is not empty, with a line for each row."""
    calamine = import_extra("python_calamine", "tables", f"{location} is a workbook")
    with location.open() as file:
        content = io.BytesIO(file.read())
    if zipfile.is_zipfile(content):
        size = sum(member.file_size for member in zipfile.ZipFile(content).infolist())
        if size > _MOST_UNPACKED_BYTES:
            raise InputError(
                f"{location} unpacks to {size / 2**30:.1f} GiB, and the limit for a workbook is "
                f"{_MOST_UNPACKED_BYTES / 2**30:g} GiB. Save the table as CSV or Parquet."
            )
    content.seek(0)
    book = calamine.CalamineWorkbook.from_filelike(content)
    if sheet in book.sheet_names:
        chosen = book.get_sheet_by_name(sheet)
    else:
        sheets = [each for name in book.sheet_names if (each := book.get_sheet_by_name(name)).start]
        if not sheets:
            raise InputError(f"{location} is empty; it holds no table.")
        if sheet is not None or len(sheets) > 1:
            cause = "several sheets" if sheet is None else f"no sheet {sheet!r}"
            names = ", ".join(repr(each.name) for each in sheets)
            raise InputError(f"{location} has {cause}; choose among {names} with --var (var=).")
        chosen = sheets[0]
    top, _ = chosen.start or (0, 0)
    text = io.StringIO()
    text.write("\n" * top)  # so that messages give the sheet's own row numbers
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows([_spelled(cell) for cell in row] for row in chosen.to_python())
    return text.getvalue()


def _spelled(cell: Any) -> Any:
    if isinstance(cell, str):
        return " ".join(cell.splitlines())
    return int(cell) if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e15 else cell
