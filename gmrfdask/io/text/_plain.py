"""Parse a stretch of plain delimited text with pandas, or say that it is not plain.

pandas pads short rows and guesses types, so its answer stands only where it is sure to be that
of the cell-by-cell reader.
"""

import io
import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from gmrfdask.io.text._numbers import MISSING

_MISSING = sorted({"NaN"} | {case(m) for m in MISSING for case in (str, str.upper, str.title)})
# Before version 3.1, the default parser can be wrong in the last digit.
_VERSION = tuple(map(int, re.findall(r"\d+", pd.__version__)[:2]))
_EXACT: dict[str, Any] = {"float_precision": "round_trip"} if _VERSION < (3, 1) else {}


def parse_plain(
    text: str, delimiter: str, decimal: str, width: int, as_text: Sequence[int]
) -> tuple[np.ndarray, dict[int, np.ndarray]] | None:
    """Return a row of numbers for each line, and the trimmed cells of the other columns.

    Those are the columns ``as_text`` and any that hold a word; their numbers are NaN.
    """
    has_marks = not text.isascii() and re.search("[\ufeff\x85\u2028\u2029]", text)
    if has_marks or "\0" in text or "\x1a" in text or len(delimiter.encode()) > 1:
        return None
    if "#" in text and (text.startswith("#") or "\n#" in text):
        return None
    content = text.replace("\t", " ").encode() if delimiter == " " else text.encode()
    frame = _read(content, delimiter, decimal, as_text)
    if frame is None or frame.shape != (content.count(b"\n") + 1, width):
        return None
    words = [i for i, dtype in enumerate(frame.dtypes) if dtype.kind not in "iuf"]
    if len(words) == width:
        return None
    if not set(words) <= set(as_text):
        return parse_plain(text, delimiter, decimal, width, [*as_text, *words])
    cells = {
        i: np.array([cell.decode().strip() for cell in frame[i].tolist()], object) for i in words
    }
    for i in words:
        frame[i] = np.nan
    values = frame.to_numpy(np.float64)

    gaps = np.isnan(values)
    if (cells[width - 1] == "" if width - 1 in cells else gaps[:, -1]).any():
        quoted = sum("".join(column).count(delimiter) for column in cells.values())
        if delimiter == " " or text.count(delimiter) - quoted != len(values) * (width - 1):
            return None  # some row is short
    if gaps.all(axis=1).any() and re.search(rf'^[\s"{re.escape(delimiter)}]*$', text, re.MULTILINE):
        return None
    return values, cells


def _read(
    content: bytes, delimiter: str, decimal: str, as_text: Sequence[int]
) -> pd.DataFrame | None:
    # As bytes, a cell of text is neither taken for missing nor copied into an array of strings.
    try:
        with warnings.catch_warnings(action="ignore"):
            return pd.read_csv(
                io.BytesIO(content), sep=r"\s+" if delimiter == " " else delimiter, header=None,
                decimal=decimal, skipinitialspace=True, na_values=_MISSING, keep_default_na=False,
                converters=dict.fromkeys(as_text, str.encode), low_memory=False, engine="c",
                **_EXACT,
            )  # fmt: skip
    except (ValueError, IndexError, OverflowError):
        return None
