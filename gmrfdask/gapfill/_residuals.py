"""Standardised leave-one-out residuals, and the cells that they single out."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage, special

from gmrfdask._checks import number, whole_number
from gmrfdask._errors import InputError, WarningLog
from gmrfdask.engine._tasks import run
from gmrfdask.engine._tiles import Key, TileGraph, Window
from gmrfdask.fields._gmrf import GMRF
from gmrfdask.gapfill._frames import Centring, Frame, as_gmrf, prepare, wraps_around
from gmrfdask.gapfill._leave_one_out import Predictor
from gmrfdask.gapfill._scores import Scores, add_scores
from gmrfdask.gapfill.stencil._reach import square_stencil
from gmrfdask.lattice._georeference import projection_attributes
from gmrfdask.lattice._lattice import Lattice
from gmrfdask.results._base import Result, Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TILE_SIDE = 1024
_FAN_IN = 16
_COLUMNS = ["sample", "row", "column", "value", "expected", "residual"]


def residuals(x: Any, model: GMRF, *, dims: Sequence[Hashable] | None = None) -> xr.DataArray:
    """Return each cell less its prediction from the others, in standard deviations.

    Under the model every residual is standard normal, so large ones mark spikes and bad pixels.
    A cell with a neighbour that is missing, or beyond the edge, is predicted by ordinary kriging
    from the observed cells of its 7 x 7 square.

    Parameters
    ----------
    x : array_like
        A NumPy, Dask or xarray lattice, (y, x) or (sample, y, x), with NaN at missing cells.
    model : GMRF
        Or a result that holds one. Residuals are on the scale of its transform.
    dims : sequence, optional
        The lattice axes, y then x. By default the last two.

    Returns
    -------
    xarray.DataArray
        Lazy, with the shape and coordinates of ``x``. NaN at missing cells, and at those with no
        observed cell to be predicted from.

    See Also
    --------
    find_outliers
    """
    lattice, graph, job = _plan(x, model, dims, WarningLog())
    keys = job.add(graph, "residuals", job.standardised)
    result = lattice.like(graph.array([keys], [1], lattice.raw.dtype)[0])
    mapping = projection_attributes(result.attrs)
    result.attrs = {"long_name": "standardised leave-one-out residual", "units": "1", **mapping}
    return result


@dataclass(frozen=True, eq=False, repr=False)
class Outliers(Result):
    """The cells that disagree most with their neighbours.

    Attributes
    ----------
    cells : pandas.DataFrame
        The worst first: "sample", "row" and "column" (counted from 0), the "value", the value
        "expected" from its neighbours, the "residual", and the cell's coordinates. A spike also
        gives its neighbours large residuals; only the largest in each neighbourhood is listed.
    count : int
        How many such cells there are, listed or not.
    beyond : int
        How many residuals exceed the threshold, those neighbours included.
    checked : int
        How many cells have a residual.
    threshold : float
        In standard deviations.
    spread : float
        The root mean square of the residuals: 1 under the model.
    histogram : xarray.DataArray
        Counts of the residuals, by the centre of their bin. The outer bins are open.
    """

    cells: pd.DataFrame
    count: int
    beyond: int
    checked: int
    threshold: float
    spread: float
    histogram: xr.DataArray

    def plot(self) -> Figure:
        """Draw the residuals' distribution, and where the listed cells lie.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from gmrfdask.gapfill._plots import plot_outliers

        return plot_outliers(self)

    def _summary(self) -> Summary:
        by_chance = 2 * special.ndtr(-self.threshold) * self.checked
        return Summary(
            f"{self.count:,} of {self.checked:,} cells stand out from their neighbours by more "
            f"than {self.threshold:g} standard deviations.",
            {
                "with their neighbours": f"{self.beyond:,}",
                "expected of a Gaussian field": f"{by_chance:.2g}",
                "root mean square residual": f"{self.spread:.3g}",
            },
            {"Worst cells": self.cells} if len(self.cells) else {},
        )


def find_outliers(
    x: Any,
    model: GMRF,
    *,
    threshold: float = 5.0,
    max_listed: int = 1000,
    dims: Sequence[Hashable] | None = None,
) -> Outliers:
    """List the cells with the largest ``residuals``, in one pass.

    Parameters
    ----------
    x, model, dims
        As for ``residuals``.
    threshold : float
        The least size of a listed residual, in standard deviations.
    max_listed : int
        The most cells to list. All are counted.

    Returns
    -------
    Outliers
    """
    threshold = number("threshold", threshold, above=0)
    max_listed = whole_number("max_listed", max_listed, 1, 1_000_000)
    warnings = WarningLog()
    lattice, graph, job = _plan(x, model, dims, warnings)
    merge = partial(_merge, max_listed)
    keys = job.add(graph, "outliers", partial(job.findings, threshold, max_listed))
    level = [graph.add("merge", merge, key) for tiles in keys for key in tiles]
    while len(level) > _FAN_IN**2:
        starts = range(0, len(level), _FAN_IN)
        level = [graph.add("merge", merge, level[i : i + _FAN_IN]) for i in starts]
    found = merge(run(graph.delayed(level), "Residuals"))
    if not found.scores.count:
        raise InputError("No cell has a residual: all are missing or alone. Check --nodata.")
    if not 0.5 < found.scores.spread < 2:
        warnings.add(
            f"The residuals' root mean square is {found.scores.spread:.3g}, not 1: the model does "
            "not describe these data. Check their units and --nodata, or fit a model to them."
        )
    return Outliers(
        _table(found.worst, lattice),
        found.peaks,
        found.beyond,
        found.scores.count,
        threshold,
        found.scores.spread,
        found.scores.histogram(),
        options={"threshold": threshold, "max_listed": max_listed, "shape": lattice.shape},
        warnings=warnings.messages,
    )


@dataclass(frozen=True)
class _Findings:
    worst: np.ndarray
    peaks: int
    beyond: int
    scores: Scores


def _merge(max_listed: int, parts: list[_Findings]) -> _Findings:
    return _Findings(
        _worst(np.concatenate([part.worst for part in parts]), max_listed),
        sum(part.peaks for part in parts),
        sum(part.beyond for part in parts),
        add_scores(part.scores for part in parts),
    )


def _worst(rows: np.ndarray, max_listed: int) -> np.ndarray:
    """Keep the rows with the largest residuals; ties go by position."""
    return rows[np.lexsort((*rows.T[2::-1], -np.abs(rows[:, -1])))[:max_listed]]


def _table(rows: np.ndarray, lattice: Lattice) -> pd.DataFrame:
    table = pd.DataFrame(rows, columns=_COLUMNS).astype(dict.fromkeys(_COLUMNS[:3], int))
    for index, dim in zip(_COLUMNS, lattice.array.dims, strict=False):
        if dim in lattice.array.coords:
            name = f"{dim} label" if dim in _COLUMNS else str(dim)
            labels = lattice.array[dim].to_numpy()[table[index]]
            table[name] = labels.astype(str) if labels.dtype == object else labels
    return table


@dataclass(frozen=True)
class _Job:
    centring: Centring
    predictor: Predictor
    deviation: float
    wraps: bool

    def add(self, graph: TileGraph, label: str, function: Callable[..., Any]) -> list[list[Key]]:
        """Add a pass of ``function(window, frame=None)``; return its keys by group and tile."""
        keys, halo = [], 2 * self.predictor.halo
        for group in graph.groups:
            if self.centring.own_means:
                frames = self.centring.add_survey(graph, group)
                given = [frames] * len(graph.tiles)
                keys.append(graph.each_tile(label, function, group, halo, given, frames))
            else:
                keys.append(graph.each_tile(label, function, group, halo))
        return keys

    def _errors(self, window: Window, frame: Frame | None) -> tuple[np.ndarray, ...]:
        """Return a window's values, their errors of prediction, and those standardised."""
        values, halo = self.centring.values(window), self.predictor.halo
        anomalies = values - (self.centring.mean if frame is None else frame.mean)
        if self.wraps:
            padded = np.pad(anomalies, halo, mode="wrap")
        else:
            padded = np.pad(anomalies, halo, constant_values=np.nan)
        errors, deviations = self.predictor.errors(padded)
        return values, errors, errors / (self.deviation * deviations)

    def standardised(self, window: Window, frame: Frame | None = None) -> np.ndarray:
        return self._errors(window, frame)[2][window.core][None].astype(window.arrays["raw"].dtype)

    def findings(
        self, threshold: float, max_listed: int, window: Window, frame: Frame | None = None
    ) -> _Findings:
        values, errors, scores = self._errors(window, frame)
        sizes, core = np.nan_to_num(np.abs(scores)), window.core
        peaks = large = sizes[core] > threshold
        if large.any():
            side, mode = len(self.predictor.stencil), "wrap" if self.wraps else "constant"
            peaks = large & (sizes == ndimage.maximum_filter(sizes, side, mode=mode))[core]
        rows, columns = at = np.nonzero(peaks)
        means = window.arrays["means"][core][at] if "means" in window.arrays else 0.0
        found = [
            np.full(len(rows), window.sample),
            rows + window.rows[0],
            columns + window.columns[0],
            window.arrays["raw"][core][at],
            self.centring.restore(values[core][at] - errors[core][at], means),
            scores[core][at],
        ]
        worst = _worst(np.column_stack(found), max_listed)
        return _Findings(worst, len(rows), int(large.sum()), Scores.of(scores[core]))


def _plan(
    x: Any, model: GMRF, dims: Sequence[Hashable] | None, warnings: WarningLog
) -> tuple[Lattice, TileGraph, _Job]:
    model = as_gmrf(model)
    lattice, centring, arrays = prepare(x, model, dims, _TILE_SIDE, warnings)
    wraps = wraps_around(model, lattice)
    predictor = Predictor.of(square_stencil(model.stencil.to_numpy()))
    graph = TileGraph(arrays, max(lattice.shape[1:]) if wraps else _TILE_SIDE)
    return lattice, graph, _Job(centring, predictor, model.conditional_variance**0.5, wraps)
