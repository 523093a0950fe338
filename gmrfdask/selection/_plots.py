"""Pictures of statistics and selections."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gmrfdask.fields._discs import discs_within
from gmrfdask.fields._plots import draw_stencil
from gmrfdask.results._figures import literal, panels
from gmrfdask.selection._cls import Evidence, Family

if TYPE_CHECKING:
    from gmrfdask.selection._grouped import GroupedSelection
    from gmrfdask.selection._result import Selection
    from gmrfdask.selection._stats import LatticeStats


def plot_selection(selection: Selection) -> Figure:
    figure, (stencil, errors, jump) = panels(3)
    draw_stencil(stencil, selection.model.stencil, f"Stencil of order {selection.order}")
    _draw_errors(errors, selection)
    _draw_jump(jump, selection)
    return figure


def _draw_errors(axes: Axes, selection: Selection) -> None:
    table = selection.candidates
    best = float(table["held_out_error"].fillna(table["contrast"]).min())
    for name, label, style in ("held_out_error", "held out", "o-"), ("contrast", "fitted", ".--"):
        axes.plot(table["order"], 100 * (table[name] / best - 1), style, label=label, markersize=4)
    axes.axvline(selection.order, color="black", linewidth=1, label="chosen")
    axes.axhspan(0, 1, color="0.9", label="within 1%")
    axes.set_yscale("symlog", linthresh=1)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(title="Prediction error", xlabel="order", ylabel="% above the best held-out error")
    axes.legend()


def _draw_jump(axes: Axes, selection: Selection) -> None:
    penalties, dimensions = (
        selection.path["penalty"].to_numpy(),
        selection.path["dimension"].to_numpy(),
    )
    marks = [each for each in (*penalties, selection.penalty) if each > 0] or [1.0]
    edges = np.append(np.maximum(penalties, min(marks) / 3), 3 * max(marks))
    axes.stairs(dimensions, edges, baseline=None, linewidth=1.5)
    if selection.jump > 0:
        axes.axvline(selection.jump, color="tab:red", linestyle=":", label="largest jump")
        if selection.penalty > 0:
            axes.axvline(selection.penalty, color="black", linewidth=1, label="penalty used")
        axes.legend()
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(title="Dimension jump", xscale="log", xlabel="penalty constant", ylabel="dimension")


def plot_stats(stats: LatticeStats) -> Figure:
    figure, (left, right) = panels(2)
    discs, nodes = discs_within(stats.radius), stats.nodes.to_numpy()
    evidence = Evidence(stats._tallies, discs, None if stats.centring == "global" else 0.0)
    order = int(np.count_nonzero(nodes > nodes[0] / 100)) - 1
    products = evidence.regression(order, Family(False, None, None)).total[0]
    distances = np.hypot(*discs.offsets[: len(products) - 1].T)
    left.plot(distances, products[1:] / products[0] / 2, ".")
    left.set(
        title="Correlation with each neighbour", xlabel="distance (cells)", ylabel="correlation"
    )
    right.plot(np.sqrt(discs.squared_radii), 100 * nodes / nodes[0], "o-", markersize=4)
    right.set(title="Complete nodes", xlabel="radius (cells)", ylabel="% of cells", ylim=(0, 105))
    return figure


def plot_groups(selection: GroupedSelection) -> Figure:
    fitted = selection.groups[["order", "explained", "conditional_variance"]]
    fitted = fitted.where(selection.order >= 0)
    titles = "Chosen order", "Variance explained", "Conditional variance"
    figure, all_axes = panels(3)
    for axes, title, (name, values) in zip(all_axes, titles, fitted.items(), strict=True):
        logarithmic = name == "conditional_variance"
        labels = [values[dim].to_numpy() for dim in values.dims]
        if values.ndim == 2:
            norm = LogNorm() if logarithmic else None
            mesh = axes.pcolormesh(labels[1], labels[0], values, norm=norm, shading="nearest")
            figure.colorbar(mesh, ax=axes, shrink=0.85)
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
