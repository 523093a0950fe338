"""Pictures of a validation of filling, and of outliers."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtr

from gmrfdask.gapfill._scores import BIN_WIDTH
from gmrfdask.results._figures import Canvas, panels


def plot_validation(
    ax: Canvas,
    example: xr.Dataset,
    holes: object,
    histogram: xr.DataArray,
    by_distance: pd.DataFrame | None,
    confidence: float,
    maps: xr.Dataset | None,
) -> Figure:
    figure, axes = panels(ax, 3, 2 + (maps is not None))
    if maps is not None:
        _draw_maps(axes[:3], maps)
    truth, hidden, filled = (example[name].to_numpy() for name in ("truth", "hidden", "filled"))
    shown = {
        f"A patch with hidden cells ({holes})": np.where(hidden, np.nan, truth),
        "Filled": filled,
        "True": truth,
    }
    for panel, (title, values) in zip(axes[-6:-3], shown.items(), strict=True):
        _draw_map(panel, values, title, np.nanpercentile(truth, [1, 99]))
    _draw_histogram(axes[-3], histogram, "Errors at hidden cells")
    if by_distance is None:
        for panel in axes[-2:]:
            panel.set_axis_off()
    else:
        _draw_distances(axes[-2], axes[-1], by_distance, confidence)
    return figure


def _draw_map(axes: Axes, values: np.ndarray, title: str, ends: np.ndarray, **style: Any) -> None:
    image = axes.imshow(values, vmin=ends[0], vmax=ends[1], interpolation="nearest", **style)
    axes.set(title=title, xticks=[], yticks=[])
    axes.figure.colorbar(image, ax=axes, shrink=0.85, location="bottom", aspect=30)


def _draw_maps(axes: list[Axes], maps: xr.Dataset) -> None:
    ends = np.nanpercentile(maps["filled"], [1, 99])
    _draw_map(axes[0], maps["data"].to_numpy(), f"The data ({maps.attrs['title']})", ends)
    _draw_map(axes[1], maps["filled"].to_numpy(), "The fill", ends)
    if "sd" not in maps:
        axes[2].set_axis_off()
        return
    sd = np.where(np.isnan(maps["data"]), maps["sd"], np.nan)
    top = np.nanpercentile(sd, 99) if np.isfinite(sd).any() else 1.0
    _draw_map(axes[2], sd, "Its standard deviation", np.array([0, top]), cmap="magma")


def _draw_distances(errors: Axes, coverage: Axes, table: pd.DataFrame, confidence: float) -> None:
    places = np.arange(len(table))
    errors.plot(places, table["rmse"], "o-", label="RMSE")
    errors.plot(places, table["width"] / 2, "s--", label="half the interval")
    errors.set(title="Error by distance", ylim=(0, None))
    coverage.bar(places, table["gap_share"], color="0.85", label="share of the real gaps")
    coverage.plot(places, table["coverage"], "o-", label="coverage")
    coverage.axhline(confidence, color="black", linestyle=":")
    coverage.set(title="Coverage by distance", ylim=(0, 1.03))
    for axes in errors, coverage:
        axes.set_xticks(places, table.index, rotation=30)
        axes.set_xlabel("cells from the nearest observation")
        axes.legend()


def plot_outliers(
    ax: Canvas,
    cells: pd.DataFrame,
    histogram: xr.DataArray,
    threshold: float,
    shape: tuple[int, ...],
) -> Figure:
    figure, (distribution, places) = panels(ax, 2)
    _draw_histogram(distribution, histogram, "Leave-one-out residuals")
    for sign in (-1, 1):
        distribution.axvline(sign * threshold, color="grey", linestyle=":")
    cells, (_, rows, columns) = cells[::-1], shape
    largest = np.abs(cells["residual"].to_numpy()).max(initial=threshold)
    dots = places.scatter(
        cells["column"],
        cells["row"],
        c=cells["residual"],
        s=18,
        cmap="coolwarm",
        vmin=-largest,
        vmax=largest,
        edgecolors="0.3",
        linewidths=0.3,
    )
    places.set(xlim=(-0.5, columns - 0.5), ylim=(rows - 0.5, -0.5), xlabel="column", ylabel="row")
    places.set_title(f"The {len(cells):,} listed cells, of all samples")
    places.figure.colorbar(dots, ax=places, label="residual")
    return figure


def _draw_histogram(axes: Axes, histogram: xr.DataArray, title: str) -> None:
    centres, counts = histogram["residual"].to_numpy(), histogram.to_numpy()
    normal = ndtr(BIN_WIDTH / 2 - np.abs(centres)) - ndtr(-BIN_WIDTH / 2 - np.abs(centres))
    axes.bar(centres, counts, BIN_WIDTH, label="data")
    axes.plot(centres, counts.sum() * normal, color="black", label="normal")
    axes.set(title=title, xlabel="standard deviations (outer bins are open)", ylabel="cells")
    axes.set(yscale="log", ylim=(0.5, 3 * counts.max()))
    axes.legend()
