"""Pictures of a variogram and of a fitted covariance."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from gmrfdask.fields._families import Covariance
from gmrfdask.results._figures import Canvas, literal, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_variogram(
    ax: Canvas, bins: xr.Dataset, lags: xr.Dataset, in_km: xr.Dataset | None, variable: str
) -> Figure:
    figure, (curves, plane, *more) = panels(ax, 2 if in_km is None else 3)
    if in_km is not None:
        more[0].plot(in_km["km"], in_km["semivariance"], ".-")
        more[0].set(xlabel="distance (km)", title="By distance on the ground")
        _from_origin(more[0])
    if "direction" in bins.dims:
        for angle in bins.direction.to_numpy():
            sector = bins.sel(direction=angle).dropna("lag")
            curves.plot(sector.distance, sector.semivariance, ".-", label=f"{angle:g} degrees")
        curves.legend(ncols=1 + bins.sizes["direction"] // 9, fontsize="small")
    else:
        curves.plot(bins.distance, bins.semivariance, ".-")
    curves.set(xlabel="distance (cells)", ylabel="semivariance")
    _from_origin(curves)
    curves.set_title(literal(f"Variogram of {variable}" if variable else "Variogram"))

    half = lags.semivariance.to_numpy()
    whole = np.vstack([half[:0:-1, ::-1], np.fmax(half[:1], half[:1, ::-1]), half[1:]])
    down, across = (side / 2 for side in whole.shape)
    image = plane.imshow(whole, extent=(-across, across, down, -down), vmin=0)
    plane.set(xlabel="dx (columns)", ylabel="dy (rows)", title="Semivariance at each lag")
    plane.figure.colorbar(image, ax=plane)
    return figure


def plot_fit(ax: Canvas, comparison: pd.DataFrame, covariance: Covariance, method: str) -> Figure:
    figure, (curves, ratios) = panels(ax, 2)
    along = "distance" if "distance" in comparison else "frequency"
    sectors = comparison.groupby("direction") if "direction" in comparison else [(None, comparison)]
    for k, (angle, part) in enumerate(sectors):
        name = "data" if angle is None else f"{angle:g} degrees"
        curves.plot(part[along], part.observed, ".", color=f"C{k}", label=name)
        curves.plot(part[along], part.fitted, color="black" if angle is None else f"C{k}")
        ratios.plot(part[along], part.observed / part.fitted, ".-", color=f"C{k}")
    ratios.axhline(1, color="black", linewidth=0.8)
    ratios.set(ylabel="data / fit", title=method[0].upper() + method[1:])
    if along == "distance":
        curves.set(xlabel="distance (cells)", ylabel="semivariance")
        _from_origin(curves)
        ratios.set(xlabel="distance (cells)", xlim=curves.get_xlim())
    else:
        curves.set(ylabel="mean periodogram", yscale="log")
        ticks = [tick for tick in (0.01, 0.03, 0.1, 0.3) if tick >= comparison.frequency.min()]
        for axes in (curves, ratios):
            axes.set(xlabel="frequency (cycles per cell)", xscale="log")
            axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
            axes.tick_params(axis="x", which="minor", labelbottom=False)
    curves.set_title(f"{type(covariance).__name__} fit (line)")
    curves.legend(fontsize="small")
    return figure


def _from_origin(axes: Axes) -> None:
    """Start both axes at 0, and let them still grow for a curve that is drawn over this one."""
    axes.set_xlim(0, auto=None)
    axes.set_ylim(0, auto=None)
