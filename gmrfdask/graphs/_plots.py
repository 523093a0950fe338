"""The picture of a selected graph."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.sparse import csr_array

from gmrfdask.graphs._layout import layout
from gmrfdask.results._figures import Canvas, literal, panels

_MOST_EDGES = 20_000  # more are slow to draw, and only blacken the picture
_MOST_NAMES = 40  # more overlap
_SCORES = {"mirror": "mirror Cp", "gcv": "GCV", "cp": "naive Cp", "ebic": "extended BIC"}


def plot_graph(
    ax: Canvas,
    variables: pd.DataFrame,
    edges: pd.DataFrame,
    adjacency: csr_array,
    noise: pd.DataFrame,
    curves: xr.Dataset,
    criterion: str,
) -> Figure:
    figure, axes = panels(ax, 2, 2, inches=(11, 9.5))
    _draw_network(variables, edges, adjacency, axes[0])
    _draw_sizes(edges, noise, axes[1])
    if criterion == "stars":
        _draw_instability(curves, axes[2])
    else:
        _draw_criterion(variables, curves, criterion, axes[2])
    _draw_degrees(curves, axes[3])
    return figure


def _draw_network(
    variables: pd.DataFrame, every: pd.DataFrame, adjacency: csr_array, axes: Axes
) -> None:
    edges = every.head(_MOST_EDGES)
    ends = edges[["source_index", "target_index"]].to_numpy()
    few = len(variables) <= _MOST_NAMES
    shown = np.arange(len(variables)) if few else np.unique(ends)
    which = f"The strongest {_MOST_EDGES:,} edges" if len(edges) < len(every) else "Edges"
    axes.set_title(f"{which}: blue positive, red negative" if len(edges) else "No edges")
    places = np.zeros((len(variables), 2))
    if "y" in variables:
        places = variables[["x", "y"]].to_numpy(float)
        axes.set(xlabel="column", ylabel="row", aspect="equal")
        axes.invert_yaxis()
    else:
        axes.set_axis_off()
        if shown.size:
            places[shown] = layout(adjacency[shown][:, shown])

    partial = edges["partial_correlation"].to_numpy()
    scale = np.clip(12 / np.sqrt(len(shown) + 1), 0.35, 3)
    lines = LineCollection(
        list(places[ends]),
        colors=np.where(partial > 0, "C0", "C3").tolist(),
        linewidths=scale * (0.1 + 1.5 * np.abs(partial) / np.abs(partial).max(initial=1e-9)),
        zorder=1,
    )
    axes.add_collection(lines)
    axes.scatter(
        places[shown, 0], places[shown, 1], s=6 * scale**2, c="0.2", linewidths=0, zorder=2
    )
    if "y" not in variables:
        hubs = shown if few else variables["degree"].iloc[shown].nlargest(5).index
        box = {"boxstyle": "round,pad=0.15", "fc": "white", "ec": "none", "alpha": 0.8}
        for node in hubs:
            name = literal(variables["name"].iloc[node])[:24]
            axes.annotate(
                name, tuple(places[node]), (3, 3), textcoords="offset points", fontsize=8, bbox=box
            )


def _draw_sizes(edges: pd.DataFrame, noise: pd.DataFrame, axes: Axes) -> None:
    sizes = edges["partial_correlation"].abs().to_numpy()
    ranks = np.arange(1, len(sizes) + 1)
    axes.plot(ranks, sizes, ".-" if len(sizes) < 100 else "-", label="selected edges")
    axes.plot(noise["rank"], noise["partial_correlation"], color="0.5", label="pure noise")
    axes.set(title="Edge sizes against noise", xlabel="rank", ylabel="|partial correlation|")
    axes.set(xlim=(0, max(10, 1.2 * len(sizes))), ylim=(0, None))
    axes.legend()


def _draw_criterion(
    variables: pd.DataFrame, curves: xr.Dataset, criterion: str, axes: Axes
) -> None:
    for colour, node in zip(("C0", "C1"), curves["variable"].data, strict=False):
        curve = curves.sel(variable=node)
        name, chosen = literal(variables["name"].iloc[node])[:24], int(curve["chosen"])
        axes.plot(curve["size"], curve["score"], color=colour, label=f"variable {name}")
        if criterion == "mirror":
            axes.plot(curve["size"], curve["naive_cp"], ":", color=colour)
        if chosen < curve.sizes["size"]:
            axes.plot(chosen, curve["score"][chosen], "o", color=colour)
    dotted = " (dotted: naive Cp)" if criterion == "mirror" else ""
    axes.set(title=f"The criterion along a path{dotted}", xlabel="neighbours")
    axes.set_ylabel(_SCORES.get(criterion, "penalty less deviance"))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend()


def _draw_instability(curves: xr.Dataset, axes: Axes) -> None:
    axes.semilogx(curves["penalty"], curves["instability"])
    axes.axvline(float(curves["chosen_penalty"]), color="0.5", linestyle=":", label="chosen")
    axes.set(title="Disagreement of subsamples", xlabel="penalty", ylabel="instability")
    axes.legend()


def _draw_degrees(curves: xr.Dataset, axes: Axes) -> None:
    sizes, degrees = curves["size"], curves["degrees_of_freedom"]
    error = curves["monte_carlo_error"]
    axes.plot(sizes, degrees, label="simulated, ± 2 Monte Carlo errors")
    axes.fill_between(sizes, degrees - 2 * error, degrees + 2 * error, alpha=0.3)
    axes.plot(sizes, sizes, ":", color="0.5", label="without a search")
    axes.set(title="What the search costs", xlabel="neighbours", ylabel="degrees of freedom")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend()
