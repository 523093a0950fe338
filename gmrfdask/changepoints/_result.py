"""What ``change_points`` returns, for a series and for an archive."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from gmrfdask.results._base import Result, Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NAMED_CHANGES = 5
_CRITERIA = {"mirror": "mirror Cp", "gcv": "mirror GCV", "soft": "soft threshold by GCV"}


@dataclass(frozen=True, eq=False, repr=False)
class ChangePoints(Result):
    """The changes in the mean of one series.

    Attributes
    ----------
    positions : ndarray of int
        The first index of each new segment, rising. It is always that of an observed value.
    levels : ndarray
        The mean of each segment: one more than there are changes.
    evidence : ndarray
        For each change, the likelihood-ratio statistic against merging its two segments.
    size : int
        The number of splits that the criterion chose, before refining.
    spread : float
        Standard deviation of the residuals. For counts it is relative to Poisson's, so near 1.
    series : DataArray
        The values analysed, after any transform, with their labels along "time".
    curves : Dataset
        Along "size": ``residual`` (in noise variances), ``degrees_of_freedom`` and its
        ``monte_carlo_error``, and the criteria ``mirror``, ``gcv`` and ``naive_cp``.
        The soft-threshold baseline has only ``residual`` and ``gcv``, and no evidence or spread.
    """

    positions: np.ndarray
    levels: np.ndarray
    evidence: np.ndarray
    size: int
    spread: float
    series: xr.DataArray
    curves: xr.Dataset

    @property
    def changes(self) -> pd.DataFrame:
        """One row a change: position, time, the levels before and after, and evidence."""
        return pd.DataFrame(
            {
                "position": self.positions,
                "time": self.series["time"].to_numpy()[self.positions],
                "before": self.levels[:-1],
                "after": self.levels[1:],
                "evidence": self.evidence,
            }
        )

    @property
    def fitted(self) -> np.ndarray:
        """The level at each index. A gap between two segments takes the earlier level."""
        return np.repeat(self.levels, np.diff([0, *self.positions, self.series.size]))

    def plot(self) -> Figure:
        """Draw the series with its levels, and the criteria against the subtree's size.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from gmrfdask.changepoints._plots import plot_series

        fit = self.series, self.positions, self.levels, self.options["transform"]
        return plot_series(*fit, self.curves, self.size)

    def _summary(self) -> Summary:
        changes, count = self.changes, self.positions.size
        changes["time"] = _spelled(self.series["time"].to_numpy(), self.positions)
        subject = "The series" if self.series.name is None else f"The series {self.series.name}"
        if count == 0:
            finding = f"{subject} shows no change in its mean of {self.levels[0]:.5g}."
        else:
            where = f", at {', '.join(changes['time'])}" if count <= _NAMED_CHANGES else ""
            often = {1: "once", 2: "twice"}.get(count, f"{count:,} times")
            finding = f"{subject} changes {often}{where}."
        missing = int(self.series.isnull().sum())
        facts = {
            "values": f"{self.series.size:,}" + (f" ({missing:,} missing)" if missing else ""),
            **_method(self.options),
            "splits chosen": self.size,
        }
        if self.options["criterion"] != "soft":
            poisson = self.options["noise"] == "poisson"
            facts["spread over Poisson's" if poisson else "residual spread"] = self.spread
            chosen = self.curves.sel(size=self.size)
            facts["degrees of freedom"] = (
                f"{chosen['degrees_of_freedom']:.1f} "
                f"(Monte Carlo error {chosen['monte_carlo_error']:.2g})"
            )
        return Summary(finding, facts, {"Changes": changes} if count else {})


@dataclass(frozen=True, eq=False, repr=False)
class ChangeMaps(Result):
    """The changes in the mean of each pixel of an archive.

    Attributes
    ----------
    maps : Dataset
        On the archive's grid: ``count`` (NaN where fewer than 4 values were observed); the times
        of the ``first``, ``last`` and ``strongest`` change (NaT or NaN where there is none); the
        ``step`` of the strongest; and the number of values ``observed``. Where times are neither
        numbers nor NumPy dates, the maps hold positions.
    changes : DataFrame
        One row a change: row, column, position, time, the levels before and after, and evidence.
    times : ndarray
        The label of each time step.
    """

    maps: xr.Dataset
    changes: pd.DataFrame
    times: np.ndarray

    def plot(self) -> Figure:
        """Map the count and the strongest change, and show when changes happen.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from gmrfdask.changepoints._plots import plot_maps

        return plot_maps(self.maps, self.changes, self.times)

    def _summary(self) -> Summary:
        count = self.maps["count"].to_numpy()
        searched, changed = np.count_nonzero(count >= 0), np.count_nonzero(count > 0)
        finding = f"{changed:,} of {searched:,} pixels ({changed / searched:.1%}) change"
        busiest = self.changes["position"].value_counts().sort_index().nlargest(10)
        dates = pd.DataFrame(
            {
                "position": busiest.index,
                "time": _spelled(self.times, busiest.index.to_numpy()),
                "pixels": busiest.to_numpy(),
            }
        )
        facts = {
            "archive": " x ".join(f"{size:,}" for size in (self.times.size, *count.shape)),
            "pixels with too few values": f"{count.size - searched:,}",
            "changes": f"{len(self.changes):,}",
            **_method(self.options),
        }
        if self.options["refine"]:
            by_chance = self.options["level"] * searched
            facts["pixels that noise alone would change"] = f"about {by_chance:,.0f}"
        if not changed:
            return Summary(f"{finding}.", facts)
        finding += f", most often at {dates['time'].iloc[0]}."
        return Summary(finding, facts, {"Times with the most changes": dates})


def _method(options: dict[str, object]) -> dict[str, object]:
    refined = f", refined at level {options['level']:g}" if options["refine"] else ""
    transform = f", after {options['transform']}" if options["transform"] else ""
    return {
        "noise": f"{options['noise']}{transform}",
        "criterion": _CRITERIA[str(options["criterion"])] + refined,
    }


def _spelled(times: np.ndarray, positions: np.ndarray) -> list[str]:
    """Return labels as text: whole years without a point, days without a midnight."""
    if times.dtype.kind == "f":
        return [f"{time:.12g}" for time in times[positions]]
    return list(pd.Index(times[positions]).astype(str))
