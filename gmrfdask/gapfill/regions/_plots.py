"""The series and the map of regions' means."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from gmrfdask.results._figures import Canvas, literal, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_SERIES, _MOST_BARS, _MOST_NAMES = 6, 30, 20  # more cannot be told apart


def plot_regions(
    ax: Canvas, means: xr.Dataset, picture: xr.DataArray, label: str, confidence: float
) -> Figure:
    figure, (left, right) = panels(ax, 2, inches=(12, 4.4), widths=(3, 2))
    dim, names = means["estimate"].dims[0], list(map(literal, means["region"].to_numpy()))
    if single := means.sizes[dim] == 1:
        _bars(left, means.isel({dim: 0}), names)
    else:
        _series(left, means, names)
    most = _MOST_BARS if single else _MOST_SERIES
    some = f"; first {most} of {len(names):,} regions" * (len(names) > most)
    left.set(ylabel=literal(label), title=f"Means and {100 * confidence:g}% intervals{some}")

    where, (y, x) = picture.to_numpy(), (picture[d].to_numpy() for d in picture.dims)
    values = np.where(where >= 0, means["estimate"].mean([dim]).to_numpy()[where], np.nan)
    mesh = right.pcolormesh(x, y, values, shading="nearest", rasterized=True)
    right.figure.colorbar(mesh, ax=right, label=literal(label))
    for number in np.unique(where[where >= 0]) if len(names) <= _MOST_NAMES else ():
        i, j = np.nonzero(where == number)
        at = np.argmin(np.hypot(i - i.mean(), j - j.mean()))
        box = {"color": "white", "alpha": 0.7, "pad": 1}
        right.text(x[j[at]], y[i[at]], names[number], ha="center", va="center", size=7, bbox=box)
    right.set(ylabel=literal(picture.dims[0]), xlabel=literal(picture.dims[1]))
    right.set(aspect=picture.attrs["aspect"], title="Mean" + " over all dates" * (not single))
    right.locator_params(nbins=4)
    if picture.attrs["rows_down"]:
        right.invert_yaxis()
    return figure


def _series(axes: Axes, means: xr.Dataset, names: list[str]) -> None:
    from matplotlib.dates import ConciseDateFormatter

    dim = means["estimate"].dims[0]
    times = means[dim].to_numpy()
    usable = times.dtype.kind in "Mfiu"
    times = times if usable else np.arange(len(times))
    order, lines = np.argsort(times, kind="stable"), []
    for number in range(min(len(names), _MOST_SERIES)):
        one = means.isel({"region": number, dim: order})
        lines += axes.plot(times[order], one["estimate"], linewidth=1)
        colour = lines[-1].get_color()
        axes.fill_between(times[order], one["lower"], one["upper"], color=colour, alpha=0.25, lw=0)
    if times.dtype.kind == "M":
        axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))
    axes.set_xlabel(literal(dim) + " (position)" * (not usable))
    axes.legend(lines, names[: len(lines)], fontsize=8)


def _bars(axes: Axes, means: xr.Dataset, names: list[str]) -> None:
    some = means.isel(region=slice(_MOST_BARS))
    places = np.arange(some.sizes["region"])
    axes.vlines(places, some["lower"], some["upper"])
    axes.plot(places, some["estimate"], "o")
    axes.set_xticks(places, names[: len(places)], rotation=45, ha="right")
