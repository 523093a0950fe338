"""Pictures of statistics and selections."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gmrfdask.fields._discs import Discs
from gmrfdask.fields._plots import draw_stencil
from gmrfdask.results._figures import Canvas, literal, panels


def plot_selection(
    ax: Canvas,
    stencil: xr.DataArray,
    order: int,
    candidates: xr.Dataset,
    path: xr.Dataset,
    jump: float,
    penalty: float,
) -> Figure:
    figure, (left, middle, right) = panels(ax, 3)
    draw_stencil(left, stencil, f"Stencil of order {order}")
    _draw_errors(middle, candidates, order)
    _draw_jump(right, path, jump, penalty)
    return figure


def _draw_errors(axes: Axes, table: xr.Dataset, order: int) -> None:
    best = float(table["held_out_error"].fillna(table["contrast"]).min())
    for name, label, style in ("held_out_error", "held out", "o-"), ("contrast", "fitted", ".--"):
        axes.plot(table["order"], 100 * (table[name] / best - 1), style, label=label, markersize=4)
    axes.axvline(order, color="black", linewidth=1, label="chosen")
    axes.axhspan(0, 1, color="0.9", label="within 1%")
    axes.set_yscale("symlog", linthresh=1)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(title="Prediction error", xlabel="order", ylabel="% above the best held-out error")
    axes.legend()


def _draw_jump(axes: Axes, path: xr.Dataset, jump: float, penalty: float) -> None:
    penalties, dimensions = path["penalty"].to_numpy(), path["dimension"].to_numpy()
    marks = [each for each in (*penalties, penalty) if each > 0] or [1.0]
    edges = np.append(np.maximum(penalties, min(marks) / 3), 3 * max(marks))
    axes.stairs(dimensions, edges, baseline=None, linewidth=1.5)
    if jump > 0:
        axes.axvline(jump, color="tab:red", linestyle=":", label="largest jump")
        if penalty > 0:
            axes.axvline(penalty, color="black", linewidth=1, label="penalty used")
        axes.legend()
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(title="Dimension jump", xscale="log", xlabel="penalty constant", ylabel="dimension")


def plot_stats(ax: Canvas, discs: Discs, correlations: np.ndarray, nodes: np.ndarray) -> Figure:
    """Draw the correlations at the discs' first offsets, and each order's number of nodes."""
    figure, (left, right) = panels(ax, 2)
    left.plot(np.hypot(*discs.offsets[: len(correlations)].T), correlations, ".")
    left.set(
        title="Correlation with each neighbour", xlabel="distance (cells)", ylabel="correlation"
    )
    right.plot(np.sqrt(discs.squared_radii), 100 * nodes / nodes[0], "o-", markersize=4)
    right.set(title="Complete nodes", xlabel="radius (cells)", ylabel="% of cells", ylim=(0, 105))
    return figure


def plot_groups(ax: Canvas, groups: xr.Dataset) -> Figure:
    fitted = groups[["order", "explained", "conditional_variance"]].where(groups["order"] >= 0)
    titles = "Chosen order", "Variance explained", "Conditional variance"
    figure, all_axes = panels(ax, 3)
    for axes, title, (name, values) in zip(all_axes, titles, fitted.items(), strict=True):
        logarithmic = name == "conditional_variance"
        labels = [values[dim].to_numpy() for dim in values.dims]
        if values.ndim == 2:
            norm = LogNorm() if logarithmic else None
            mesh = axes.pcolormesh(labels[1], labels[0], values, norm=norm, shading="nearest")
            axes.figure.colorbar(mesh, ax=axes, shrink=0.85)
            axes.set(
                xlabel=literal(values.dims[1]), ylabel=literal(values.dims[0]), facecolor="0.85"
            )
        else:
            along = labels[0] if labels[0].dtype.kind in "fiuM" else list(map(literal, labels[0]))
            axes.plot(along, values, "o" if len(values) < 100 else ".", markersize=4)
            axes.set(xlabel=literal(values.dims[0]), yscale="log" if logarithmic else "linear")
            if name == "order":
                axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.tick_params(axis="x", labelrotation=30)
        axes.set_title(title)
    return figure
