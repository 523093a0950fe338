"""Pictures of a GMRF."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gmrfdask.results._figures import Canvas, panels

_MOST_LABELLED = 7


def draw_stencil(axes: Axes, stencil: xr.DataArray, title: str = "Stencil") -> None:
    """Draw the weights, row 0 at the top. Small stencils get their numbers."""
    weights = stencil.to_numpy()
    largest = np.abs(weights).max() or 1.0
    high, wide = (side / 2 for side in weights.shape)
    image = axes.imshow(
        weights, cmap="RdBu_r", vmin=-largest, vmax=largest, extent=(-wide, wide, high, -high)
    )
    if max(weights.shape) <= _MOST_LABELLED:
        for i, j in np.argwhere(weights):
            colour = "white" if abs(weights[i, j]) > 0.6 * largest else "black"
            at = int(stencil.dx[j]), int(stencil.dy[i])
            size = 10 if max(weights.shape) < 5 else 7
            axes.text(*at, f"{weights[i, j]:.3f}", ha="center", va="center", c=colour, size=size)
    for axis in axes.xaxis, axes.yaxis:
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set(title=title, xlabel="dx (columns)", ylabel="dy (rows)")
    axes.figure.colorbar(image, ax=axes, label="weight", shrink=0.85)


def plot_gmrf(ax: Canvas, stencil: xr.DataArray, spectrum: np.ndarray) -> Figure:
    figure, (left, right) = panels(ax, 2)
    draw_stencil(left, stencil)
    density = np.ma.masked_less_equal(spectrum, 0)
    image = right.imshow(density, norm=LogNorm(), extent=(-0.5, 0.5, 0.5, -0.5))
    right.set(title="Spectrum", xlabel="cycles a column", ylabel="cycles a row")
    right.figure.colorbar(image, ax=right, label="density", shrink=0.85)
    return figure
