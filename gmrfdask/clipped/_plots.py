"""Pictures of clipped fits and of area averages."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from gmrfdask.clipped.em._steps import burn_in
from gmrfdask.fields._families import Covariance
from gmrfdask.results._figures import Canvas, literal, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_LABELS = 10


def plot_fit(
    ax: Canvas,
    table: xr.Dataset,
    fractions: np.ndarray,
    covariance: Covariance,
    trace: xr.DataArray | None,
    rhat: dict[str, float],
) -> Figure:
    """Draw a ``table`` of co-occurrence, and the path of each parameter that has an R-hat."""
    count = 2 + len(rhat)
    columns = 2 if count == 4 else min(count, 3)
    figure, axes = panels(ax, columns, -(-count // columns))
    _agreement(axes[0], table, fractions)
    _pair_shares(axes[1], table)
    for panel, name in zip(axes[2:], rhat, strict=False):
        assert trace is not None
        paths = trace.sel(parameter=name).values
        panel.plot(paths.T, linewidth=0.7)
        panel.axhline(getattr(covariance, name), color="black")
        panel.axvspan(0, burn_in(paths.shape[1]), color="0.92", zorder=0)
        panel.set(title=f"EM chains, R-hat {rhat[name]:.2f}", xlabel="step", ylabel=name)
    for unused in axes[count:]:
        unused.set_axis_off()
    return figure


def _agreement(axes: Axes, table: xr.Dataset, fractions: np.ndarray) -> None:
    """Draw each class's chance of recurring, by distance; a line for each direction."""
    dy, dx = table["dy"].values, table["dx"].values
    distance, direction = np.hypot(dy, dx), 3 * np.sign(dy) + np.sign(dx)
    for label in np.flatnonzero(fractions):
        observed, model = (
            shares[:, label, label] / np.maximum(shares[:, label].sum(axis=1), 1e-300)
            for shares in (table["observed"].values, table["model"].values)
        )
        colour = f"C{label % 10}"
        axes.plot(distance, observed, ".", color=colour, label=f"class {label}")
        for each in np.unique(direction):
            axes.plot(distance[direction == each], model[direction == each], color=colour, lw=0.8)
    _log_distance(axes)
    axes.set(title="Observed (dots) and model (lines)", ylabel="chance of the same class")
    if np.count_nonzero(fractions) <= _MOST_LABELS:
        axes.legend(fontsize="small")


def _log_distance(axes: Axes) -> None:
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set_xlabel("distance (cells)")


def _pair_shares(axes: Axes, table: xr.Dataset) -> None:
    observed, model = (table[name].values for name in ("observed", "model"))
    labels = np.arange(observed.shape[1])
    jump = np.minimum(np.abs(labels[:, None] - labels), 2)
    least = 0.5 / table["pairs"].values.max()
    for size, name in enumerate(["same class", "next class", "further apart"][: len(labels)]):
        x, y = (np.maximum(shares[:, jump == size].ravel(), least) for shares in (model, observed))
        axes.loglog(x, y, ".", markersize=4, color=("black", "C9", "C6")[size], label=name)
    axes.axline((0.1, 0.1), (1, 1), color="0.6", linewidth=0.8)
    axes.set(title="Share of each pair at each lag", xlabel="model", ylabel="observed")
    axes.legend(fontsize="small")


def plot_comparison(
    ax: Canvas,
    table: pd.DataFrame,
    covariances: list[Covariance],
    max_lag: int,
    co_occurrence: xr.Dataset,
    fractions: np.ndarray,
) -> Figure:
    """Draw a ranking of covariances, and the co-occurrence under the first."""
    figure, (ranking, curves, best) = panels(ax, 3)
    names = [type(covariance).__name__ for covariance in covariances]
    colours = [f"C{i % 10}" for i in range(len(names))]
    ranking.barh(names, table["behind_best"], xerr=2 * table["standard_error"], color=colours)
    ranking.invert_yaxis()
    ranking.set(title="Behind the best", xlabel="held-out log-likelihood per pair")
    distance = np.geomspace(1, 2 * max_lag, 200)
    for covariance, colour in zip(covariances, colours, strict=True):
        curves.plot(distance, covariance(0, distance), color=colour)
    _log_distance(curves)
    curves.set(title="Hidden correlation along x", ylabel="correlation")
    _agreement(best, co_occurrence, fractions)
    best.set_title(f"{names[0]} (lines) and data (dots)")
    return figure


def plot_average(
    ax: Canvas, average: xr.Dataset, fractions: xr.Dataset, confidence: str, boxes: bool
) -> Figure:
    figure, (left, right) = panels(ax, 2)
    if boxes:
        title = ""
        if average["estimate"].ndim == 3:
            dim = average["estimate"].dims[0]
            average = average.isel({dim: np.nansum(average["estimate"].values, (1, 2)).argmax()})
            title = f"\nlargest {literal(dim)}: {literal(_labels(average[dim].values[None])[0])}"
        _map(left, average["estimate"], f"Area average{title}")
        _map(right, average["standard_error"], "Standard error")
    elif "region" in average.dims:
        average = average.isel(region=slice(_MOST_LABELS))
        names = list(map(literal, average["region"].values))
        if average["estimate"].ndim == 1:
            _bars(left, average, names, f"Area average, {confidence} interval")
        else:
            for number, name in enumerate(names):
                _series(left, average.isel(region=number), name)
            left.legend(left.lines, names, fontsize="small")
            left.set_title(f"Area average, {confidence} interval")
        shown = fractions["estimate"].isel(region=slice(_MOST_LABELS))
        shares = shown.mean(shown.dims[:-2]).values
        for label, (share, top) in enumerate(zip(shares.T, shares.cumsum(axis=1).T, strict=True)):
            right.bar(names, share, bottom=top - share, label=f"class {label}")
        right.set_title("Class fractions")
        right.legend(fontsize="small")
        for axes in left, right:
            axes.tick_params("x", labelrotation=30)
    elif average["estimate"].ndim == 1:
        _series(left, average, "average")
        for label in fractions["class"].values:
            _series(right, fractions.sel({"class": label}), f"class {label}")
        left.set_title(f"Area average, {confidence} interval")
        right.set_title("Class fractions")
        if fractions.sizes["class"] <= _MOST_LABELS:
            right.legend(fontsize="small")
    else:
        _bars(
            left, average.expand_dims("all"), ["all cells"], f"Area average, {confidence} interval"
        )
        _bars(right, fractions, list(map(str, fractions["class"].values)), "Class fractions")
        right.set_xlabel("class")
    return figure


def _labels(values: np.ndarray) -> list[str]:
    dated = values.dtype.kind == "M"
    return list(map(str, np.datetime_as_string(values, "m") if dated else values))


def _bars(axes: Axes, table: xr.Dataset, names: list[str], title: str) -> None:
    estimate, lower, upper = (table[name].values for name in ("estimate", "lower", "upper"))
    axes.errorbar(names, estimate, [estimate - lower, upper - estimate], fmt="o", capsize=4)
    axes.set_title(title)


def _series(axes: Axes, table: xr.Dataset, name: str) -> None:
    (dim,) = table["estimate"].dims
    at = table[dim].values
    if at.dtype.kind not in "iufM":
        ticks = np.arange(0, len(at), -(-len(at) // _MOST_LABELS))
        axes.set_xticks(ticks, list(map(literal, at[ticks])))
        at = np.arange(len(at))
    elif at.dtype.kind in "iu":
        axes.locator_params("x", integer=True)
    (line,) = axes.plot(at, table["estimate"], marker="." if len(at) < 60 else "", label=name)
    axes.fill_between(at, table["lower"], table["upper"], color=line.get_color(), alpha=0.25, lw=0)
    axes.set_xlabel(literal(dim))
    axes.tick_params("x", labelrotation=30)


def _map(axes: Axes, values: xr.DataArray, title: str) -> None:
    y, x = values.dims
    rows, columns = values[y].values, values[x].values
    image = axes.imshow(values.values)
    for set_ticks, labels in (axes.set_yticks, rows), (axes.set_xticks, columns):
        ticks = np.arange(0, len(labels), -(-len(labels) // 5))
        numeric = labels.dtype.kind in "iuf"
        set_ticks(ticks, [f"{v:.6g}" if numeric else literal(v) for v in labels[ticks]])
    axes.set(title=title, xlabel=literal(x), ylabel=literal(y))
    axes.tick_params("x", labelrotation=30)
    axes.figure.colorbar(image, ax=axes)
