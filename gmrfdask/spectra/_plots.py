"""The picture of a spectrum."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from gmrfdask.results._figures import Canvas, literal, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_CURVES = 60
_MOST_NAMES = 24


def plot_spectrum(
    ax: Canvas, radial: xr.Dataset, density: xr.DataArray, law: xr.Dataset, unit: str, variable: str
) -> Figure:
    figure, axes = panels(ax, 3 if law.slope.ndim else 2)
    per_unit = literal(f"(cycles per {unit})")
    _draw_radial(axes[0], radial, law)
    axes[0].set(xlabel=f"frequency {per_unit}", ylabel="spectral density")
    if "wavelength_km" in radial.coords and axes[0].get_xscale() == "log":
        km = float(radial.wavelength_km[0] * radial.frequency[0])
        inverse = (lambda values: km / np.maximum(values, 1e-300),) * 2
        axes[0].secondary_xaxis("top", inverse).set_xlabel("wavelength (km)")
    axes[0].set_title(literal(f"Spectrum of {variable}" if variable else "Spectrum"))

    pooled = _pool(density, law)
    logs = np.ma.log10(pooled)
    # The ordinate at zero, which detrending empties, would otherwise set the colours.
    floor = np.quantile(logs.compressed(), 0.002) if logs.count() else None
    image = axes[1].pcolormesh(density.kx, density.ky, logs, vmin=floor, rasterized=True)
    axes[1].set(xlabel=f"kx {per_unit}", ylabel=f"ky {per_unit}", title="log10 density")
    axes[1].locator_params(nbins=5)
    axes[1].ticklabel_format(scilimits=(-2, 3))
    axes[1].figure.colorbar(image, ax=axes[1])
    if law.slope.ndim:
        _draw_slopes(axes[2], law.slope)
    return figure


def _pool(values: xr.DataArray, law: xr.Dataset) -> np.ndarray:
    """Average over the groups, by their observed cells."""
    cells = (law.segments * law.coverage).to_numpy()
    return np.tensordot(cells / cells.sum(), np.nan_to_num(values), axes=cells.ndim)


def _draw_radial(ax: Axes, radial: xr.Dataset, law: xr.Dataset) -> None:
    frequency = radial.frequency.to_numpy()
    plain, corrected = _pool(radial.density, law), _pool(radial.corrected, law)
    if not plain.any():
        ax.text(0.5, 0.5, "No variance within segments", ha="center", transform=ax.transAxes)
        return
    if law.slope.ndim:
        curves = radial.density.to_numpy().reshape(-1, len(frequency))
        curves = curves[(curves > 0).all(axis=1)]
        ax.plot(frequency, curves[:: len(curves) // _MOST_CURVES + 1].T, color="0.8", linewidth=0.6)
    ax.plot(frequency, plain, label="all groups" if law.slope.ndim else "data")
    if not np.allclose(plain, corrected, rtol=0.02, atol=0):
        trusted = np.where((_pool(radial.trusted, law) > 0.5) & (corrected > 0), corrected, np.nan)
        ax.plot(frequency, trusted, ".", markersize=3, color="C2", label="corrected for gaps")
    if "model" in radial:
        ax.plot(frequency, radial["model"], color="C3", label="model")
    if not law.slope.ndim and law.outcome == "fitted":
        ends, slope = np.array([law.low, law.high]), float(law.slope)
        line = 10 ** float(law.intercept) * ends**slope
        ax.plot(ends, line, "k--", label=f"slope {slope:.2f}")
    ax.set(xscale="log", yscale="log")
    ax.tick_params(axis="x", which="minor", labelbottom=frequency[-1] < 4 * frequency[0])
    ax.locator_params(axis="x", subs=(1, 3) if frequency[-1] < 40 * frequency[0] else (1,))
    ax.legend(fontsize="small")


def _draw_slopes(ax: Axes, slope: xr.DataArray) -> None:
    ax.set_title("Slope of each group")
    labels = [slope[dim].to_numpy() for dim in slope.dims]
    places = [each if each.dtype.kind in "iufM" else np.arange(len(each)) for each in labels]
    ax.set_xlabel(literal(slope.dims[-1]))
    if slope.ndim == 2:
        ax.figure.colorbar(ax.pcolormesh(places[1], places[0], slope, shading="nearest"), ax=ax)
        ax.set_ylabel(literal(slope.dims[0]))
        return
    ax.plot(places[0], slope, ".", markersize=6 if slope.size < 200 else 2)
    if places[0] is not labels[0]:
        every = slice(None, None, slope.size // _MOST_NAMES + 1)
        ax.set_xticks(places[0][every], [literal(label) for label in labels[0][every]])
    ax.tick_params(axis="x", labelrotation=45)
