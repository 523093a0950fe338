"""The picture of an approximation."""

import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr
from matplotlib import colormaps
from matplotlib.figure import Figure

from gmrfdask.fields._plots import draw_stencil
from gmrfdask.results._figures import Canvas, panels


def plot_approximation(
    ax: Canvas,
    table: pd.DataFrame,
    fitted: xr.DataArray | scipy.sparse.csr_array,
    categories: xr.DataArray | None,
    isotropic: bool,
) -> Figure:
    """Draw a ``table`` of correlations, beside a lattice's stencil or a graph's precision."""
    figure, axes = panels(ax, 3) if categories is None else panels(ax, 2, 2)
    both, difference, structure = axes[:3]
    if not isinstance(fitted, xr.DataArray):
        both.axline((0, 0), slope=1, color="0.6", linewidth=1)
        both.plot(table.target, table.fitted, ".")
        both.set(title="Correlations with the best-connected node", xlabel="target", ylabel="GMRF")
        difference.plot(table.target, table.fitted - table.target, ".")
        difference.set_xlabel("target")
        structure.spy(fitted, markersize=max(150 / len(table), 0.3))
        structure.xaxis.tick_bottom()
        structure.set_title("Entries of the precision")
    else:
        for along, across, name, colour in (
            ("dx", "dy", "a row", "C0"),
            ("dy", "dx", "a column", "C1"),
        ):
            line = table[table[across] == 0]
            both.plot(line[along], line.target, color=colour, label=f"target, along {name}")
            both.plot(line[along], line.fitted, ".", color=colour, label=f"GMRF, along {name}")
            difference.plot(line[along], line.fitted - line.target, ".-", color=colour)
            if isotropic and categories is None:
                break
        both.set(title="Correlation", xlabel="lag (cells)")
        both.legend()
        difference.set_xlabel("lag (cells)")
        title = "Stencil" if categories is None else "Stencil of the innermost category"
        draw_stencil(structure, fitted, title)
    difference.axhline(0, color="0.6", linewidth=1)
    difference.set_title("GMRF less target")
    if categories is not None:
        top = int(categories.max())
        image = axes[3].imshow(
            np.ma.masked_equal(categories.to_numpy(), 0),
            cmap=colormaps["viridis"].resampled(top),
            clim=(0.5, top + 0.5),
            interpolation="nearest",
        )
        axes[3].set(title="Boundary categories", xlabel="column", ylabel="row")
        axes[3].figure.colorbar(image, ax=axes[3], ticks=range(1, top + 1), shrink=0.85)
    return figure
