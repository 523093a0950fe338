"""What all plots share. Matplotlib is imported only when a plot is asked for."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def panels(columns: int, rows: int = 1) -> tuple[Figure, list[Axes]]:
    """Return a new figure and its panels, in reading order."""
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(
        rows, columns, figsize=(4.6 * columns, 3.9 * rows), layout="constrained", squeeze=False
    )
    return figure, list(axes.flat)


def literal(text: object) -> str:
    """Return users' text in a form that Matplotlib does not read as mathematics."""
    return printable(text).replace("$", r"\$")


def spreadsheet_text(name: object) -> object:
    """Keep a spreadsheet from running a name as a formula."""
    if not isinstance(name, str):
        return name
    text = printable(name)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def printable(text: object) -> str:
    """Return text with its control characters spelled out, so that a terminal cannot obey them."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))
