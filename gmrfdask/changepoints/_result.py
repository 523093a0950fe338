"""What ``change_points`` returns, for a series and for an archive."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from gmrfdask.results._base import Result, Summary
from gmrfdask.results._figures import Canvas

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NAMED_CHANGES = 5  # as many dates as fit on a line
_USUAL_FDR = 0.05
_CRITERIA = {"mirror": "mirror Cp", "gcv": "mirror GCV", "soft": "soft threshold by GCV"}


@dataclass(frozen=True, eq=False, repr=False)
class ChangePoints(Result):
    """The changes in the mean of one series.

    Attributes
    ----------
    positions : ndarray of int
        The first index of each new segment, rising. It is always that of an observed value.
    levels : ndarray
        The older name of ``means``.
    evidence : ndarray
        For each change, the likelihood-ratio statistic against merging its two segments,
        after any correction for the noise.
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
    intervals : ndarray or None
        One row a change: the first and the last position of its confidence interval.
    lines : DataFrame or None
        If the segments are lines, one row each: its value at its ``start`` and at its ``end``,
        which is the next one's start, and its ``slope`` (per day, if there are dates).
    trend, season : ndarray or None
        At each index: the lines or the curve, if the segments are not constant; and the season,
        if one was removed.
    noise : dict
        Whether the noise was ``checked``, the ``corrections`` made, its lag-one
        ``autocorrelation``, the season's ``period`` in time steps (or 0), the ``slope_unit``, and
        the number of ``plain_changes`` found before correcting. If a trend was preferred to a step
        that fits about as well, ``rival_step`` is that step's position.

    Examples
    --------
    >>> import numpy as np
    >>> import gmrfdask as gd
    >>> series = np.repeat([0.0, 5.0], 50) + 0.5 * np.random.default_rng(0).standard_normal(100)
    >>> found = gd.change_points(series, seed=0)
    >>> found.positions, found.means.round()
    (array([50]), array([0., 5.]))
    """

    positions: np.ndarray
    levels: np.ndarray
    evidence: np.ndarray
    size: int
    spread: float
    series: xr.DataArray
    curves: xr.Dataset
    intervals: np.ndarray | None = None
    lines: pd.DataFrame | None = None
    trend: np.ndarray | None = None
    season: np.ndarray | None = None
    noise: dict[str, Any] = field(default_factory=dict)

    @property
    def changes(self) -> pd.DataFrame:
        """One row a change: position, time, the fit before and after, and evidence.

        Then the ``earliest`` and ``latest`` time of its interval, and with lines their slopes.
        """
        times = self.series["time"].to_numpy()
        columns = {
            "position": self.positions,
            "time": times[self.positions],
            "before": self.levels[:-1],
            "after": self.levels[1:],
            "evidence": self.evidence,
        }
        if self.intervals is not None:
            columns["earliest"], columns["latest"] = times[self.intervals.T]
        if self.lines is not None:
            start, end, slope = self.lines[["start", "end", "slope"]].to_numpy().T
            columns |= {"before": end[:-1], "after": start[1:]}
            columns |= {"slope_before": slope[:-1], "slope_after": slope[1:]}
        return pd.DataFrame(columns)

    @property
    def means(self) -> np.ndarray:
        """The mean of each segment, without the season: one more than there are changes."""
        return self.levels

    @property
    def fitted(self) -> np.ndarray:
        """The fit at each index, season included. A gap between segments continues the first."""
        return self._without_season + (0 if self.season is None else self.season)

    @property
    def _without_season(self) -> np.ndarray:
        if self.trend is not None:
            return self.trend
        return np.repeat(self.levels, np.diff([0, *self.positions, self.series.size]))

    def plot(self, ax: Canvas = None) -> Figure:
        """Draw the series with its fit, and the criteria against the subtree's size.

        Parameters
        ----------
        ax : Axes, list of Axes, Figure or SubFigure, optional
            Where to draw. Axes take the panels in order, and the rest are left out.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from gmrfdask.changepoints._plots import plot_series

        fit = self._without_season, self.season, self.positions, self.intervals
        return plot_series(ax, self.series, *fit, self.options["transform"], self.curves, self.size)

    def summary(self) -> Summary:
        changes, count = self.changes, self.positions.size
        times = self.series["time"].to_numpy()
        changes["time"] = _spelled(times, self.positions)
        if self.intervals is not None:
            changes["earliest"], changes["latest"] = (_spelled(times, i) for i in self.intervals.T)
        subject = "The series" if self.series.name is None else f"The series {self.series.name}"
        if count == 0 and self.lines is not None:
            slope = f"{self.lines['slope'].iloc[0]:.3g} per {self.noise['slope_unit']}"
            finding = f"{subject} shows no change, only a steady trend of {slope}."
        elif count == 0 and self.trend is not None:
            finding = f"{subject} shows no change, only a smoothly curving trend."
        elif count == 0:
            finding = f"{subject} shows no change in its mean of {self.levels[0]:.5g}."
        else:
            where = f", at {', '.join(changes['time'])}" if count <= _NAMED_CHANGES else ""
            often = {1: "once", 2: "twice"}.get(count, f"{count:,} times")
            finding = f"{subject} changes {often}{where}."
        if "rival_step" in self.noise:
            (time,) = _spelled(times, np.array([self.noise["rival_step"]]))
            finding += f" A step at {time} fits about as well: --plain (plain=) finds it."
        missing = int(self.series.isnull().sum())
        facts = {
            "values": f"{self.series.size:,}" + (f" ({missing:,} missing)" if missing else ""),
            **_method(self.options),
            **self._noise_facts(),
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
        if count and self.intervals is not None:
            facts["earliest to latest"] = f"{100 * self.options['confidence']:g}% intervals"
        return Summary(finding, facts, {"Changes": changes} if count else {})

    def _noise_facts(self) -> dict[str, object]:
        if not (noise := self.noise):
            return {}
        if not noise["checked"] and not noise["corrections"]:
            return {"checked for": "nothing"}
        details = {
            "season": f" (period {noise['period']:.5g} steps)",
            "trend": " (a polynomial)"
            if self.lines is None
            else f" (slopes per {noise['slope_unit']})",
            "autocorrelation": f" ({noise['autocorrelation']:.2f})",
            "dry spells": " (by ranks)",
        }
        made = ", ".join(name + details.get(name, "") for name in noise["corrections"])
        facts: dict[str, object] = {
            "checked for": _checks(self.options) if noise["checked"] else "nothing",
            "corrected for": made or "nothing",
        }
        if made or noise["plain_changes"] != self.positions.size:
            facts["changes by the plain method"] = f"{noise['plain_changes']:,}"
        return facts


@dataclass(frozen=True, eq=False, repr=False)
class ChangeMaps(Result):
    """The changes in the mean of each pixel of an archive.

    Attributes
    ----------
    maps : Dataset
        On the archive's grid: ``count`` (NaN where fewer than 4 values were observed); the times
        of the ``first``, ``last`` and ``strongest`` change (NaT or NaN where there is none); the
        ``step`` of the strongest, and the ``earliest`` and ``latest`` time of its interval; the
        number of values ``observed``; the pixel's ``q_value``; and its noise's lag-one
        ``autocorrelation`` and its season's ``period`` in time steps, or 0. Where times are
        neither numbers nor NumPy dates, the maps hold positions.
    changes : DataFrame
        One row a change: row, column, position, time, the fit before and after, evidence, the
        earliest and latest time of its interval, and the slopes before and after.
    times : ndarray
        The label of each time step.
    corrections : dict or None
        The number of pixels corrected for each fault; None if the noise was not checked.

    Examples
    --------
    >>> import numpy as np
    >>> import gmrfdask as gd
    >>> archive = np.random.default_rng(0).standard_normal((60, 2, 3))  # (time, y, x)
    >>> archive[30:, 0, 1] += 8
    >>> gd.change_points(archive, seed=0).maps["strongest"].values
    array([[nan, 30., nan],
           [nan, nan, nan]])
    """

    maps: xr.Dataset
    changes: pd.DataFrame
    times: np.ndarray
    corrections: dict[str, int] | None = None

    def plot(self, ax: Canvas = None) -> Figure:
        """Map the count and the strongest change, and show when changes happen.

        Parameters
        ----------
        ax : Axes, list of Axes, Figure or SubFigure, optional
            Where to draw. Axes take the panels in order, and the rest are left out.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from gmrfdask.changepoints._plots import plot_maps

        return plot_maps(ax, self.maps, self.changes, self.times)

    def summary(self) -> Summary:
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
        if self.corrections is not None:
            made = ", ".join(f"{name} {n:,}" for name, n in self.corrections.items() if n)
            facts |= {
                "checked for": _checks(self.options),
                "pixels corrected for": made or "nothing",
            }
        elif "plain" in self.options:
            facts["checked for"] = "nothing"
        if rate := self.options.get("fdr"):
            facts["false discovery rate"] = f"{rate:g}, by Benjamini and Hochberg's rule"
        elif self.options["refine"]:
            by_chance = self.options["level"] * searched
            facts["pixels that noise alone would change"] = f"about {by_chance:,.0f}"
            if "q_value" in self.maps:
                passing = np.count_nonzero(self.maps["q_value"] <= _USUAL_FDR)
                facts[f"pixels that pass --fdr {_USUAL_FDR}"] = f"{passing:,}"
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


def _checks(options: dict[str, object]) -> str:
    checks = {
        "season": options["season"] == "auto",
        "trend": options["segments"] == "auto",
        "autocorrelation": True,
        "outliers": True,
        "overdispersion" if options["noise"] == "poisson" else "ties, dry spells": True,
    }
    return ", ".join(name for name, made in checks.items() if made)


def _spelled(times: np.ndarray, positions: np.ndarray) -> list[str]:
    """Return labels as text: whole years without a point, days without a midnight."""
    if times.dtype.kind == "f":
        return [f"{time:.12g}" for time in times[positions]]
    return list(pd.Index(times[positions]).astype(str))
