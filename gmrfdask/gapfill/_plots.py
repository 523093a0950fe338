"""Pictures of a validation of filling, and of outliers."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtr

from gmrfdask.gapfill._scores import BIN_WIDTH
from gmrfdask.results._figures import panels


def plot_validation(example: xr.Dataset, holes: object, histogram: xr.DataArray) -> Figure:
    figure, (*maps, errors) = panels(2, 2)
    truth, hidden, filled = (example[name].to_numpy() for name in ("truth", "hidden", "filled"))
    low, high = np.nanpercentile(truth, [1, 99])
    shown = {
        f"A patch with hidden cells ({holes})": np.where(hidden, np.nan, truth),
        "Filled": filled,
        "True": truth,
    }
    for axes, (title, values) in zip(maps, shown.items(), strict=True):
        image = axes.imshow(values, vmin=low, vmax=high, interpolation="nearest")
        axes.set(title=title, xticks=[], yticks=[])
        figure.colorbar(image, ax=axes, shrink=0.85)
    _draw_histogram(errors, histogram, "Errors at hidden cells")
    return figure


def plot_outliers(
    cells: pd.DataFrame, histogram: xr.DataArray, threshold: float, shape: tuple[int, ...]
) -> Figure:
    figure, (distribution, places) = panels(2)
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
    figure.colorbar(dots, ax=places, label="residual")
    return figure


def _draw_histogram(axes: Axes, histogram: xr.DataArray, title: str) -> None:
    centres, counts = histogram["residual"].to_numpy(), histogram.to_numpy()
    normal = ndtr(BIN_WIDTH / 2 - np.abs(centres)) - ndtr(-BIN_WIDTH / 2 - np.abs(centres))
    axes.bar(centres, counts, BIN_WIDTH, label="data")
    axes.plot(centres, counts.sum() * normal, color="black", label="normal")
    axes.set(title=title, xlabel="standard deviations (outer bins are open)", ylabel="cells")
    axes.set(yscale="log", ylim=(0.5, 3 * counts.max()))
    axes.legend()
