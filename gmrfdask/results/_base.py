"""What every result can do: describe itself, become a dict, and be saved."""

from __future__ import annotations

import html
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr

from gmrfdask._errors import InputError
from gmrfdask.results._figures import Canvas, printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN_ROWS = 30


class Storable:
    """Base of the frozen dataclasses that can be saved. Their field names are the format."""

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Save as a Zarr store that ``gmrfdask.load`` and plain xarray open.

        Parameters
        ----------
        path : str or path
            A path, or a URL in an object store. Nothing there loads until the store is whole.
        overwrite : bool
            Replace what is there.
        storage_options : mapping, optional
            Passed to fsspec for a URL: an endpoint, credentials.
        """
        from gmrfdask.results._store import write_store

        write_store(self, path, overwrite, storage_options)

    def to_dict(self) -> dict[str, Any]:
        """Return the contents as dicts, lists, text and numbers, ready for JSON.

        Returns
        -------
        dict
            One entry for each field, and "kind". Numbers that are not finite become None.
        """
        return {"kind": type(self).__name__, **_plain_fields(self)}


@dataclass(frozen=True)
class Summary:
    """A result in words, from which its ``repr``, its view in Jupyter and its report are made.

    Parameters
    ----------
    finding : str
        What was found, in a sentence.
    facts : mapping of str to text or a number, optional
    tables : mapping of str to pandas.DataFrame, optional
        By title. The first 30 rows are shown.

    Examples
    --------
    >>> from gmrfdask.extend import Summary
    >>> print(Summary("Wet runs are 4.2 cells long.", {"runs": 310}).text())
    Wet runs are 4.2 cells long.
    <BLANKLINE>
      runs  310
    """

    finding: str
    facts: Mapping[str, object] = field(default_factory=dict)
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)

    def text(self) -> str:
        """Return the finding, the facts and the tables as plain text."""
        width = max((len(str(name)) for name in self.facts), default=0)
        facts = [
            printable(f"  {name!s:<{width}}  {_cell(fact)}") for name, fact in self.facts.items()
        ]
        parts = [printable(self.finding), "\n".join(facts)]
        for title, table in self.tables.items():
            rows = _rows(table)
            widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
            lines = ["  " + "  ".join(map(str.rjust, row, widths)).rstrip() for row in rows]
            parts.append("\n".join([printable(_title(title, table)), *lines]))
        return "\n\n".join(part for part in parts if part)

    def details_html(self) -> str:
        """Return the facts and the tables as HTML."""
        facts = "".join(
            f"<tr><th>{html.escape(str(name))}</th><td>{html.escape(_cell(fact))}</td></tr>"
            for name, fact in self.facts.items()
        )
        parts = [f'<table class="facts">{facts}</table>']
        for title, table in self.tables.items():
            head, *body = _rows(table)
            lines = [_html_row("th", head), *(_html_row("td", row) for row in body)]
            caption = f"<caption>{html.escape(_title(title, table))}</caption>"
            parts.append(f"<table>{caption}{''.join(lines)}</table>")
        return "\n".join(parts)


def _html_row(tag: str, cells: list[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"


def _title(title: str, table: pd.DataFrame) -> str:
    return title + (f" (first {_SHOWN_ROWS} of {len(table):,})" if len(table) > _SHOWN_ROWS else "")


def _rows(table: pd.DataFrame) -> list[list[str]]:
    """Return a table's header and first rows as text. An index is shown only if it has a name."""
    shown = table.head(_SHOWN_ROWS)
    if any(name is not None for name in table.index.names):
        shown = shown.reset_index(allow_duplicates=True)
    rows = [shown.columns, *shown.itertuples(index=False, name=None)]
    return [[_cell(value) for value in row] for row in rows]


def _cell(value: object) -> str:
    if isinstance(value, float | np.floating):
        return "-" if math.isnan(value) else f"{value:.5g}"
    return printable(value)


@dataclass(frozen=True, eq=False, repr=False)
class Result(Storable):
    """Base of the results of analyses.

    A subclass is a ``@dataclass(frozen=True)`` of numbers, text, arrays, tables and other results.
    It may define ``summary`` and ``plot``.

    Attributes
    ----------
    options : dict
        The options that the analysis ran with, and its seed if it drew random numbers.
    warnings : tuple of str
        The warnings raised on the way.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> from gmrfdask.extend import Result
    >>> @dataclass(frozen=True)
    ... class Wetness(Result):
    ...     share: float
    >>> Wetness(0.25).to_dict()
    {'kind': 'Wetness', 'options': {}, 'warnings': [], 'share': 0.25}
    """

    options: dict[str, Any] = field(default_factory=dict, kw_only=True)
    warnings: tuple[str, ...] = field(default=(), kw_only=True)

    def __init_subclass__(cls) -> None:
        # The dataclass decorator would write its own, unless the class itself has one.
        cls.__repr__ = cls.__repr__  # type: ignore[method-assign]

    def plot(self, ax: Canvas = None) -> Figure | None:
        """Draw the result.

        Parameters
        ----------
        ax : Axes, list of Axes, Figure or SubFigure, optional
            Where to draw; by default in a new figure. An empty figure or subfigure gets all the
            panels. Axes take the panels in reading order, and the rest are left out: one Axes gets
            the first panel, and ``[None, axes]`` the second.

        Returns
        -------
        matplotlib.figure.Figure or None
            The whole figure, or None if the result has no picture.
        """
        return None

    def summary(self) -> Summary:
        """Describe the result; by default, list its fields.

        Returns
        -------
        Summary
        """
        own = [each.name for each in fields(self) if each.name not in ("options", "warnings")]
        return Summary(f"{type(self).__name__}.", {name: getattr(self, name) for name in own})

    def __repr__(self) -> str:
        warnings = "".join(f"\nWarning: {printable(message)}" for message in self.warnings)
        return summary_of(self).text() + (warnings and "\n" + warnings)

    def _repr_html_(self) -> str:
        summary = summary_of(self)
        warnings = "".join(f"<p><b>Warning:</b> {html.escape(text)}</p>" for text in self.warnings)
        finding = f"<p><b>{html.escape(summary.finding)}</b></p>"
        # The classes keep Jupyter from typesetting dollar signs in users' names.
        opening = '<div class="tex2jax_ignore mathjax_ignore">'
        return f"{opening}{finding}{warnings}{summary.details_html()}</div>"


def summary_of(result: Result) -> Summary:
    if not isinstance(summary := result.summary(), Summary):
        raise InputError(f"{type(result).__name__}.summary() must return an extend.Summary.")
    return summary


def _plain_fields(value: Any) -> dict[str, Any]:
    names = [each.name for each in fields(value) if not each.name.startswith("_")]
    return {name: as_plain(getattr(value, name)) for name in names}


def as_plain(value: Any) -> Any:
    """Return a value as dicts, lists, text and numbers."""
    if isinstance(value, Storable):
        return value.to_dict()
    if is_dataclass(value):
        return _plain_fields(value)
    if isinstance(value, xr.DataArray):
        coords = {dim: value[dim].to_numpy() for dim in value.dims if dim in value.coords}
        return as_plain({"dims": value.dims, "coords": coords, "values": value.to_numpy()})
    if isinstance(value, xr.Dataset):
        return as_plain({name: each.to_numpy() for name, each in value.variables.items()})
    if isinstance(value, pd.DataFrame):
        named = any(name is not None for name in value.index.names)
        return as_plain((value.reset_index() if named else value).to_dict("records"))
    if scipy.sparse.issparse(value):
        coo = value.tocoo()
        return as_plain({"shape": coo.shape, "row": coo.row, "column": coo.col, "values": coo.data})
    if isinstance(value, np.ndarray | np.generic):
        return as_plain((value.astype(str) if value.dtype.kind in "mM" else value).tolist())
    if isinstance(value, Mapping):
        return {str(key): as_plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [as_plain(each) for each in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)
