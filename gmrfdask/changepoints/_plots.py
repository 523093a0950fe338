"""Plots of change points."""

from typing import Any

import matplotlib.dates as mdates
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colorbar import Colorbar
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gmrfdask.results._figures import Canvas, literal, panels

# More points or bars than these would be narrower than a pixel.
_MOST_DRAWN = 20_000
_MOST_BARS = 200


def plot_series(
    ax: Canvas,
    series: xr.DataArray,
    trend: np.ndarray,
    season: np.ndarray | None,
    positions: np.ndarray,
    intervals: np.ndarray | None,
    transform: str | None,
    curves: xr.Dataset,
    splits: int,
) -> Figure:
    figure, (left, right) = panels(ax, 2, inches=(11.5, 3.9), widths=(2, 1))
    times, label = _time_axis(series["time"].to_numpy(), left.xaxis)
    every = 1 + series.size // _MOST_DRAWN
    size = 4 if series.size < 500 else 1.5
    left.plot(times[::every], series[::every], ".", color="0.6", markersize=size)
    if season is not None:
        left.plot(times[::every], (trend + season)[::every], "C0", linewidth=0.6, alpha=0.7)
    drawn = np.union1d(
        np.arange(0, times.size, every), [*positions - 1, *positions, times.size - 1]
    )
    # Each segment runs on to the time of the change, so that a jump is drawn upright.
    left.plot(times[drawn + np.isin(drawn + 1, positions)], trend[drawn], "C3")
    if intervals is not None and len(intervals) <= _MOST_BARS:
        for first, last in times[intervals]:
            left.axvspan(first, last, color="C3", alpha=0.15, linewidth=0.5)
    name = literal(series.name or "value")
    title = f"Changes: {positions.size:,}"
    left.set(
        xlabel=label,
        ylabel=f"{transform} of {name}" if transform else name,
        title=title + (f" (one value in {every} drawn)" if every > 1 else ""),
    )
    _plot_criteria(right, curves, splits)
    return figure


def _plot_criteria(axes: Axes, curves: xr.Dataset, chosen: int) -> None:
    shown = curves.sel(size=slice(chosen // 2 if chosen > 6 else 0, 2 * chosen + 10))
    if "mirror" in shown:
        axes.plot(shown["size"], shown["mirror"], label="mirror Cp")
        # GCV estimates the prediction error plus the noise variance, which is 1 here.
        axes.plot(shown["size"], shown["gcv"] - 1, label="mirror GCV - 1")
        axes.plot(shown["size"], shown["naive_cp"], ":", color="0.4", label="naive Cp")
    else:
        axes.plot(shown["size"], shown["gcv"] - 1, label="GCV - 1")
    axes.axvline(chosen, color="C3", linewidth=1, label="chosen")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.set(
        xlabel="splits", ylabel="error / noise variance", title="Plain search: prediction error"
    )
    axes.legend()


def plot_maps(ax: Canvas, maps: xr.Dataset, changes: pd.DataFrame, dates: np.ndarray) -> Figure:
    figure, (count, date, step, timeline) = panels(ax, 2, 2)
    most = max(1, float(maps["count"].max()))
    bar = _draw_map(count, maps["count"], "Number of changes", cmap="viridis", vmin=0, vmax=most)
    bar.locator = MaxNLocator(integer=True)

    times, label = _time_axis(dates, timeline.xaxis)
    strongest = maps["strongest"].copy(data=_as_numbers(maps["strongest"].to_numpy()))
    span = {"vmin": np.nanmin(times), "vmax": np.nanmax(times)}
    bar = _draw_map(date, strongest, f"Strongest change: {label}", cmap="plasma", **span)
    _time_axis(dates, bar.ax.yaxis)

    steps = np.abs(maps["step"].to_numpy())
    reach = np.nanquantile(steps, 0.98) if len(changes) else 1
    _draw_map(step, maps["step"], "Strongest change: step", cmap="RdBu_r", vmin=-reach, vmax=reach)

    # Whole time steps to a bar: equal spans of time would alias with months of unequal length.
    pooled = 1 + times.size // _MOST_BARS
    starts = times[::pooled]
    counts = np.bincount(changes["position"] // pooled, minlength=starts.size)
    timeline.fill_between(starts, counts, step="mid")
    per = f"changes in {pooled} time steps" if pooled > 1 else "changes"
    timeline.set(xlabel=label, ylabel=per, ylim=(0, None), title="Changes in all pixels")
    return figure


def _draw_map(axes: Axes, values: xr.DataArray, title: str, **colours: Any) -> Colorbar:
    y_dim, x_dim = values.dims
    (left, right), (first, last) = _extent(values, x_dim), _extent(values, y_dim)
    axes.set_facecolor("0.85")
    image = axes.imshow(
        values, extent=(left, right, last, first), aspect="auto", interpolation="nearest", **colours
    )
    if y_dim in values.coords and values[y_dim].dtype.kind in "iuf":
        axes.set_ylim(*sorted((first, last)))  # north is up whichever way the rows are stored
    axes.locator_params(nbins=5)
    axes.set(xlabel=literal(x_dim), ylabel=literal(y_dim), title=title)
    return axes.figure.colorbar(image, ax=axes)


def _extent(values: xr.DataArray, dim: Any) -> tuple[float, float]:
    centres = values[dim].to_numpy()
    if centres.dtype.kind not in "iuf":
        centres = np.arange(centres.size)
    first, last = float(centres[0]), float(centres[-1])
    half = (last - first) / (2 * (centres.size - 1)) if first != last else 0.5
    return first - half, last + half


def _as_numbers(times: np.ndarray) -> np.ndarray:
    if times.dtype.kind == "m":
        return times / np.timedelta64(1, "D")
    return mdates.date2num(times) if times.dtype.kind == "M" else times.astype(float)


def _time_axis(times: np.ndarray, axis: Axis) -> tuple[np.ndarray, str]:
    """Prepare an axis for these labels; return them as numbers on it, and what they are."""
    if times.dtype.kind not in "iufmM":
        return np.arange(times.size), "position"
    if times.dtype.kind == "M":
        locator = mdates.AutoDateLocator(minticks=3, maxticks=7)
        axis.set_major_locator(locator)
        axis.set_major_formatter(mdates.ConciseDateFormatter(locator))
    return _as_numbers(times), "days" if times.dtype.kind == "m" else "time"
