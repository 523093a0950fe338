"""The means of regions, as a result."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from gmrfdask._errors import InputError
from gmrfdask.io._axes import label_text
from gmrfdask.lattice.geography._grid import has_axes
from gmrfdask.lattice.geography._sizes import cell_size
from gmrfdask.lattice.geography._weights import Regions
from gmrfdask.results._atomic import replacing
from gmrfdask.results._base import Result, Summary
from gmrfdask.results._figures import Canvas, spreadsheet_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAP_SIDE = 500  # about the pixels of a panel
_ROWS_AT_ONCE = 2**16


@dataclass(frozen=True, eq=False, repr=False)
class RegionMeans(Result):
    """The area-weighted mean of each region in each sample or period.

    Attributes
    ----------
    means : xarray.Dataset
        Along the data's sample axis and "region": the "estimate", and the "lower" and "upper" ends
        of its interval, in the data's units; and the share of the area that was "observed". Each
        region has the "area" that was averaged, and that part's share of it, "inside". Periods are
        labelled by their start, and have their number of "samples". Beyond a million means the
        variables are lazy, and lie in the scratch folder for as long as they are in use.
    confidence : float
        The probability that an interval holds the mean of the complete field.
    variable : str
    model : str or None
        What drew the gaps; None if there were none.

    Examples
    --------
    >>> import numpy as np
    >>> import gmrfdask as gd
    >>> x = np.arange(8.0).reshape(2, 1, 4)  # two samples of one row
    >>> gd.region_means(x, [[1, 1, 2, 2]]).means["estimate"].values
    array([[0.5, 2.5],
           [4.5, 6.5]])
    """

    means: xr.Dataset
    confidence: float
    variable: str
    model: str | None
    _map: xr.DataArray

    def export(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a CSV file with a row for each sample or period, and region.

        Parameters
        ----------
        path : str or path
            It must end in .csv.
        overwrite : bool
            Replace what is there.
        """
        require_csv(path)
        dim, names = self.means["estimate"].dims[0], self.means["region"].to_numpy()
        regions, step = list(map(spreadsheet_text, names.tolist())), 1 + _ROWS_AT_ONCE // len(names)
        labels = _labels(self.means[dim].to_numpy())
        with (
            replacing(path, overwrite) as target,
            target.open("w", encoding="utf-8", newline="") as file,
        ):
            for start in range(0, len(labels), step):
                part, some = (
                    self.means.isel({dim: slice(start, start + step)}),
                    labels[start : start + step],
                )
                table = {
                    spreadsheet_text(str(dim)): np.repeat(some, len(names)),
                    "region": regions * len(some),
                }
                table |= {name: layer.to_numpy().ravel() for name, layer in part.items()}
                if "samples" in part.coords:
                    table["samples"] = np.repeat(part["samples"].to_numpy(), len(names))
                table["units"] = spreadsheet_text(self._units)
                pd.DataFrame(table).to_csv(file, header=not start, index=False, float_format="%.9g")

    def plot(self, ax: Canvas = None) -> Figure:
        """Draw the series of the first regions with their intervals, and a map of all.

        Parameters
        ----------
        ax : Axes, list of Axes, Figure or SubFigure, optional
            Where to draw. Axes take the panels in order, and the rest are left out.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from gmrfdask.gapfill.regions._plots import plot_regions

        label = self.variable + (self._units and f" ({self._units})")
        return plot_regions(ax, self.means, self._map, label, self.confidence)

    @property
    def _units(self) -> str:
        return str(self.means["estimate"].attrs.get("units", ""))

    def summary(self) -> Summary:
        means, period = self.means, self.options.get("period")
        (count, regions), dim = means["estimate"].shape, means["estimate"].dims[0]
        each = {None: "sample", "all": "period"}.get(period, period)
        finding = f"Means of {self.variable}{self._units and f' ({self._units})'} in "
        finding += (
            f"{regions:,} region{'s' * (regions > 1)} and {count:,} {each}{'s' * (count > 1)}."
        )
        if count * regions == 1:
            value, low, high = (means[name].item() for name in ("estimate", "lower", "upper"))
            finding = (
                f"The mean of {self.variable} is {value:.5g}{self._units and ' '}{self._units}"
            )
            finding += f" ({low:.5g} to {high:.5g})." if low < high else "."
        exact, known = int((means["observed"] == 1).sum()), int(means["observed"].count())
        measured = "units" in means["area"].attrs
        facts: dict[str, object] = {
            "weights": "each cell's area in the region" + ("" if measured else ", by the axes"),
            "cells": {
                "all": "all of each region that lies on the lattice",
                "observed": "only those observed in some sample; --domain all fills the rest",
                "map": "those in the domain",
            }[self.options["domain"]],
            "exact": f"{exact:,} of {known:,} means have no gap",
        }
        if self.model is not None:
            facts["intervals"] = (
                f"{100 * self.confidence:g}%, for the mean had there been no gaps, from "
                f"{self.options['draws']:,} joint draws; without the sensor's own error"
            )
            facts["model"] = self.model
        columns = {"area (km2)" if measured else "area": means["area"], "inside": means["inside"]}
        columns["observed"] = means["observed"].mean([dim])
        if count == 1:
            columns |= {name: means[name][0] for name in ("estimate", "lower", "upper")}
        else:
            columns |= {
                "mean": means["estimate"].mean([dim]),
                "highest": means["estimate"].max([dim]),
            }
            columns["widest interval"] = (means["upper"] - means["lower"]).max([dim])
        table = pd.DataFrame({n: c.to_numpy() for n, c in columns.items()}, means.indexes["region"])
        return Summary(finding, facts, {"Regions": table})


def require_csv(path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() != ".csv":
        raise InputError(f"{path}: end the name in .csv.")


def _labels(labels: np.ndarray) -> np.ndarray:
    if labels.dtype.kind == "M":
        days = (labels.astype("M8[D]") == labels).all()
        return np.datetime_as_string(labels, "D" if days else "s")
    if labels.dtype.kind in "iuf":
        return labels.astype(str)
    return np.array([spreadsheet_text(label_text(label)) for label in labels])


def region_map(regions: Regions, array: xr.DataArray, cells: np.ndarray) -> xr.DataArray:
    """Return a small map of the regions' positions in the result, or -1. Small ones lie on top."""
    runs, (rows, columns) = regions.runs, regions.runs.window
    step = -(-max(rows.stop - rows.start, columns.stop - columns.start) // _MAP_SIDE)
    down, across = (np.arange(span.start, span.stop, step) for span in (rows, columns))
    sizes = np.bincount(runs.region, (runs.stop - runs.start) * runs.share, len(regions.names))
    order = np.argsort(-sizes, kind="stable")
    # A cell goes to a region that has half of it, or else to any that touches it.
    rank = np.argsort(order)[runs.region] + len(order) * (runs.share >= 0.5)
    ranks = np.full((len(down), len(across)), -1)
    shown = (runs.row - rows.start) % step == 0
    thinned = runs.thinned(shown, rows.start, columns.start, step)
    cell = thinned.cells(len(across))
    np.maximum.at(ranks.ravel(), cell, np.repeat(rank[shown], thinned.stop - thinned.start))
    picture = np.where((ranks >= 0) & cells[np.ix_(down, across)], order[ranks % len(order)], -1)
    dims, grid = array.dims[1:], regions.areas.grid
    axes = (array[d].to_numpy()[at] for d, at in zip(dims, (down, across), strict=True))
    coords = dict(zip(dims, axes if has_axes(array) else (down, across), strict=True))
    size = cell_size(grid) if grid.angular else None
    attrs = {"aspect": size.height / size.width if size and size.is_uniform else 1.0}
    attrs["rows_down"] = int(not has_axes(array) and not _runs_north(regions))
    return xr.DataArray(picture.astype(np.int32), coords, dims, attrs=attrs)


def _runs_north(regions: Regions) -> bool:
    centres = regions.areas.grid.centres
    return centres is not None and bool(np.nansum(np.diff(centres[0], axis=0)) > 0)
