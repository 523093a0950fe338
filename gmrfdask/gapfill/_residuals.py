"""Standardised leave-one-out residuals, and the cells that they single out."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage, special

from gmrfdask._checks import number, whole_number
from gmrfdask._errors import InputError, WarningLog
from gmrfdask._types import Dims, LatticeLike
from gmrfdask.engine._blocks import Span
from gmrfdask.engine._tiles import Key, TileGraph, Window
from gmrfdask.engine.stretches._deferred import by_samples, sum_by_samples
from gmrfdask.engine.stretches._layers import entry
from gmrfdask.fields._gmrf import GMRF
from gmrfdask.gapfill._frames import Centring, Frame, as_gmrf, prepare, wraps_around
from gmrfdask.gapfill._leave_one_out import Predictor
from gmrfdask.gapfill._scores import Scores
from gmrfdask.gapfill.stencil._reach import square_stencil
from gmrfdask.lattice._georeference import projection_attributes
from gmrfdask.lattice._lattice import Lattice
from gmrfdask.results._base import Result, Summary
from gmrfdask.results._figures import Canvas

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TILE_SIDE = 1024  # a million cells: long beside the cost of a task
_COLUMNS = ["sample", "row", "column", "value", "expected", "residual"]


def residuals(x: LatticeLike, model: GMRF | Result, *, dims: Dims | None = None) -> xr.DataArray:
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

    Examples
    --------
    >>> import numpy as np
    >>> import gmrfdask as gd
    >>> model = gd.GMRF([[0, 0.2, 0], [0.2, 0, 0.2], [0, 0.2, 0]])
    >>> x = np.zeros((9, 9))
    >>> x[4, 4] = 10
    >>> gd.residuals(x, model).values[4, 3:6].round(2)
    array([-2., 10., -2.])
    """
    lattice, arrays, job = _plan(x, model, dims, WarningLog())
    result = lattice.like(entry(by_samples("residuals", job.lazy, arrays), 0))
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

    Examples
    --------
    >>> import gmrfdask as gd
    >>> model = gd.GMRF([[0, 0.2, 0], [0.2, 0, 0.2], [0, 0.2, 0]])
    >>> x = gd.simulate(model, shape=(32, 32), seed=0).values[0]
    >>> x[10, 20] = 12
    >>> found = gd.find_outliers(x, model)
    >>> found.count, found.checked
    (1, 1024)
    """

    cells: pd.DataFrame
    count: int
    beyond: int
    checked: int
    threshold: float
    spread: float
    histogram: xr.DataArray

    def plot(self, ax: Canvas = None) -> Figure:
        """Draw the residuals' distribution, and where the listed cells lie.

        Parameters
        ----------
        ax : Axes, list of Axes, Figure or SubFigure, optional
            Where to draw. Axes take the panels in order, and the rest are left out.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from gmrfdask.gapfill._plots import plot_outliers

        return plot_outliers(ax, self.cells, self.histogram, self.threshold, self.options["shape"])

    def summary(self) -> Summary:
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
    x: LatticeLike,
    model: GMRF | Result,
    *,
    threshold: float = 5.0,
    max_listed: int = 1000,
    dims: Dims | None = None,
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

    Examples
    --------
    >>> import gmrfdask as gd
    >>> model = gd.GMRF([[0, 0.2, 0], [0.2, 0, 0.2], [0, 0.2, 0]])
    >>> x = gd.simulate(model, shape=(32, 32), seed=0).values[0]
    >>> x[10, 20] = 12
    >>> gd.find_outliers(x, model).cells[["row", "column", "value"]]
       row  column  value
    0   10      20   12.0
    """
    threshold = number("threshold", threshold, above=0)
    max_listed = whole_number("max_listed", max_listed, 1, 1_000_000)
    warnings = WarningLog()
    lattice, arrays, job = _plan(x, model, dims, warnings)
    findings = partial(job.findings, threshold, max_listed)
    named = {"threshold": threshold, "model": as_gmrf(model), "max_listed": max_listed}
    found = sum_by_samples(
        partial(job.total, findings), arrays, "Residuals", lambda: named | lattice.identity()
    )
    scores = found["scores"]
    if not scores.count:
        raise InputError("No cell has a residual: all are missing or alone. Check --nodata.")
    if not 0.5 < scores.spread < 2:
        warnings.add(_misfit_message(scores.spread, found["surrounded"]))
    return Outliers(
        _table(found["worst"].rows, lattice),
        found["peaks"],
        found["beyond"],
        scores.count,
        threshold,
        scores.spread,
        scores.histogram(),
        options={"threshold": threshold, "max_listed": max_listed, "shape": lattice.shape},
        warnings=warnings.messages,
    )


def _misfit_message(spread: float, surrounded: Scores) -> str:
    start = f"The residuals' root mean square is {spread:.3g}, not 1"
    if surrounded.count and 0.5 < surrounded.spread < 2:
        return (
            f"{start}, but {surrounded.spread:.3g} away from gaps and edges: the model fits, and "
            "the field is rougher beside those, as along coasts. A smaller stencil, --order 1, "
            "lists fewer such cells."
        )
    return (
        f"{start}: the model does not describe these data. Check their units and --nodata, or fit "
        "a model to them (leave out --model)."
    )


@dataclass(frozen=True)
class _Worst:
    """The rows with the largest residuals. Ties go by position, whatever the order of adding."""

    rows: np.ndarray
    most: int

    def __add__(self, other: _Worst) -> _Worst:
        rows = np.concatenate([self.rows, other.rows])
        order = np.lexsort((*rows.T[2::-1], -np.abs(rows[:, -1])))
        return _Worst(rows[order[: self.most]], self.most)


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

    def graph(self, arrays: dict[str, da.Array], start: int = 0) -> TileGraph:
        return TileGraph(arrays, max(arrays["raw"].shape[1:]) if self.wraps else _TILE_SIDE, start)

    def lazy(self, arrays: Mapping[str, Any], start: int, stop: int) -> da.Array:
        graph = self.graph({name: each[start:stop] for name, each in arrays.items()}, start)
        keys = [self.add(graph, self.standardised, group) for group in graph.groups]
        return graph.array([keys], [1], arrays["raw"].dtype)

    def total(self, step: Any, arrays: dict[str, da.Array], start: int, identity: Any) -> Any:
        graph = self.graph(arrays, start)
        return graph.total(partial(self.add, graph, step), "Residuals", identity)

    def add(
        self, graph: TileGraph, step: Callable[..., Any], group: Span, only: set[int] | None = None
    ) -> list[Key]:
        """Add a pass of ``step(window, frame=None)`` over a group; return its keys by tile."""
        frames = self.centring.add_survey(graph, group) if self.centring.own_means else None
        given, halo = frames and [frames] * len(graph.tiles), 2 * self.predictor.halo
        return graph.each_tile("residuals", step, group, halo, given, frames, only)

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
    ) -> dict[str, Any]:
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
        every = np.column_stack(found)
        worst = _Worst(every[:0], max_listed) + _Worst(every, max_listed)
        counts: dict[str, Any] = {"peaks": len(rows), "beyond": int(large.sum())}
        side = len(self.predictor.stencil)
        beside_gap = ndimage.maximum_filter(np.isnan(values), side, mode="constant", cval=True)
        counts["surrounded"] = Scores.of(scores[core][~beside_gap[core]])
        return {"worst": worst, "scores": Scores.of(scores[core]), **counts}


def _plan(
    x: Any, model: Result, dims: Sequence[Hashable] | None, warnings: WarningLog
) -> tuple[Lattice, dict[str, da.Array], _Job]:
    model = as_gmrf(model)
    lattice, centring, arrays = prepare(x, model, dims, _TILE_SIDE, warnings)
    wraps = wraps_around(model, lattice)
    predictor = Predictor.of(square_stencil(model.stencil.to_numpy()))
    return lattice, arrays, _Job(centring, predictor, model.conditional_variance**0.5, wraps)
