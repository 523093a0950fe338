"""What all plots share. Matplotlib is imported only when a plot is asked for."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, TypeAlias

from gmrfdask._errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

Canvas: TypeAlias = "Axes | Iterable[Axes | None] | Figure | SubFigure | None"
"""Where a plot goes: see ``Result.plot``."""

_PANEL_INCHES = 4.6, 3.9


def panels(
    ax: Canvas,
    columns: int,
    rows: int = 1,
    *,
    inches: tuple[float, float] | None = None,
    widths: Sequence[float] | None = None,
) -> tuple[Figure, list[Axes]]:
    """Return the whole figure and a plot's panels, in reading order.

    Panels for which the caller gives no axes lie in a figure that is never shown. So reach a
    panel's figure by ``panel.figure``, as for a colour bar.
    """
    from matplotlib.figure import Figure, SubFigure

    if ax is None:
        import matplotlib.pyplot as plt

        size = inches or (_PANEL_INCHES[0] * columns, _PANEL_INCHES[1] * rows)
        ax = plt.figure(figsize=size, layout="constrained")
    if isinstance(ax, Figure | SubFigure):
        if ax.axes:
            raise InputError("The figure has axes already. Pass those, or an empty (sub)figure.")
        grid = ax.subplots(rows, columns, squeeze=False, width_ratios=widths)
        return _whole(ax), list(grid.flat)
    given = _as_axes(ax)
    figure = _whole(next(each for each in given if each is not None).figure)
    given = (given + [None] * (rows * columns))[: rows * columns]
    return figure, [Figure().add_subplot() if each is None else each for each in given]


def _as_axes(ax: object) -> list[Axes | None]:
    import numpy as np
    from matplotlib.axes import Axes

    given = list(np.asarray(list(ax) if isinstance(ax, Iterable) else [ax], dtype=object).flat)
    drawn = [each for each in given if each is not None]
    if not drawn or not all(isinstance(each, Axes) for each in drawn):
        raise InputError(
            f"ax is {ax!r}; pass Matplotlib axes, a list of them, or an empty figure or subfigure."
        )
    return given


def _whole(part: Figure | SubFigure) -> Figure:
    return part.figure  # of a subfigure too, however deep it lies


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
