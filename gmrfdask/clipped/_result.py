"""The results of fits to class maps, and of their bootstrap."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from gmrfdask.clipped import _plots
from gmrfdask.fields._families import Covariance
from gmrfdask.lattice.geography._sizes import scale_facts
from gmrfdask.results._base import Result, Summary
from gmrfdask.results._figures import Canvas

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_METHODS = {"pairwise": "pairwise likelihood", "sem": "stochastic EM", "mcem": "Monte Carlo EM"}


@dataclass(frozen=True, eq=False, repr=False)
class ClippedFit(Result):
    """A clipped Gaussian field fitted to class maps.

    Attributes
    ----------
    covariance : Covariance
        Of the hidden field, whose variance and nugget add up to 1.
    standard_errors : dict
        Of each estimated parameter.
    thresholds : xarray.DataArray
        (threshold) or (sample, threshold); threshold ``j`` is where class ``j`` begins.
    fractions : numpy.ndarray
        The observed share of each class.
    method, reason : str
        "pairwise", "sem" or "mcem", and why that one ran.
    shape : tuple of int
        The data's (samples, rows, columns).
    cells_used : int
        The observed cells that the estimate rests on.
    co_occurrence : xarray.Dataset
        The ``observed`` and the ``model``'s share of each pair of classes at each lag.
    search_covariance : numpy.ndarray
        The estimate's covariance matrix in the logarithmic coordinates of the search, from which
        `area_average` draws parameters.
    trace : xarray.DataArray or None
        EM's paths, (chain, step, parameter). The estimate leaves out their first quarter.
    rhat : dict
        EM's split R-hat of each parameter; above 1.1 the chains disagree.

    Examples
    --------
    >>> import gmrfdask as gd
    >>> field = gd.simulate(gd.Exponential(scale=2), shape=(48, 48), samples=8, seed=0)
    >>> classes = gd.clip_field(field, [0.5]).compute()  # dry and wet
    >>> fit = gd.fit_clipped(classes, gd.Exponential, method="pairwise", max_lag=4)
    >>> fit.thresholds.values.round(1), fit.fractions.round(1)
    (array([0.5]), array([0.7, 0.3]))
    """

    covariance: Covariance
    standard_errors: dict[str, float]
    thresholds: xr.DataArray
    fractions: np.ndarray
    method: str
    reason: str
    shape: tuple[int, int, int]
    cells_used: int
    co_occurrence: xr.Dataset
    search_covariance: np.ndarray
    trace: xr.DataArray | None
    rhat: dict[str, float]

    @property
    def misplaced(self) -> float:
        """The share of pairs that the model puts in the wrong classes, at its worst lag."""
        gaps = np.abs(self.co_occurrence["observed"].values - self.co_occurrence["model"].values)
        return float(gaps.sum(axis=(1, 2)).max() / 2)

    def plot(self, ax: Canvas = None) -> Figure:
        """Draw the observed and the model's co-occurrence, and EM's paths.

        The first panel has each class's chance of recurring at a distance, the second every
        observed share of a pair against the model's. EM's chains should overlap.

        Parameters
        ----------
        ax : Axes, list of Axes, Figure or SubFigure, optional
            Where to draw. Axes take the panels in order, and the rest are left out.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return _plots.plot_fit(
            ax, self.co_occurrence, self.fractions, self.covariance, self.trace, self.rhat
        )

    def summary(self) -> Summary:
        facts: dict[str, object] = {"method": f"{_METHODS[self.method]} ({self.reason})"}
        facts["cells used"] = f"{self.cells_used:,}"
        if self.trace is not None:
            chains, steps, _ = self.trace.shape
            rows, columns = self.options["tile"]
            facts["chains"] = f"{chains} of {steps} steps"
            facts["tiles"] = f"{self.options['tiles']} of {rows} x {columns}"
        facts |= scale_facts(self.options, *self.covariance._ellipse)
        facts["pairs misplaced"] = f"{self.misplaced:.1%} at the worst lag"
        parameters = pd.DataFrame(
            {
                "parameter": list(self.standard_errors),
                "estimate": [getattr(self.covariance, name) for name in self.standard_errors],
                "standard error": list(self.standard_errors.values()),
            }
        )
        if self.rhat:
            parameters["R-hat"] = list(self.rhat.values())
        classes = pd.DataFrame({"class": range(len(self.fractions)), "share": self.fractions})
        if self.thresholds.ndim == 1:
            classes["begins at"] = [-np.inf, *self.thresholds.values]
        else:
            facts["thresholds"] = "one set for each sample"
        return Summary(
            f"The {len(self.fractions)} classes are fitted as a clipped Gaussian field with "
            f"covariance {self.covariance!r}, by {_METHODS[self.method]}.",
            facts,
            {"Parameters": parameters, "Classes": classes},
        )


@dataclass(frozen=True, eq=False, repr=False)
class ClippedComparison(Result):
    """Covariance families fitted to the same pair counts, best first.

    Attributes
    ----------
    fits : tuple of ClippedFit
        One for each family, by pairwise likelihood.
    table : pandas.DataFrame
        For each fit, ``held_out_gain`` is the log-likelihood per held-out pair above that of
        independent cells; ``behind_best`` is its shortfall, with a ``standard_error`` over folds;
        ``misplaced`` is as in `ClippedFit`.

    Examples
    --------
    >>> import gmrfdask as gd
    >>> field = gd.simulate(gd.Exponential(scale=2), shape=(48, 48), samples=8, seed=0)
    >>> classes = gd.clip_field(field, [0.5]).compute()  # dry and wet
    >>> ranking = gd.compare_clipped(classes, [gd.Wave, gd.Exponential], max_lag=6)
    >>> [type(fit.covariance).__name__ for fit in ranking.fits]
    ['Exponential', 'Wave']
    """

    fits: tuple[ClippedFit, ...]
    table: pd.DataFrame

    @property
    def best(self) -> ClippedFit:
        """The fit with the highest held-out likelihood."""
        return self.fits[0]

    def plot(self, ax: Canvas = None) -> Figure:
        """Draw each family's shortfall, correlation and co-occurrence.

        Parameters
        ----------
        ax : Axes, list of Axes, Figure or SubFigure, optional
            Where to draw. Axes take the panels in order, and the rest are left out.

        Returns
        -------
        matplotlib.figure.Figure
        """
        covariances, best = [fit.covariance for fit in self.fits], self.best
        return _plots.plot_comparison(
            ax, self.table, covariances, self.options["max_lag"], best.co_occurrence, best.fractions
        )

    def summary(self) -> Summary:
        finding = f"{self.best.covariance!r} fits the held-out pairs of classes best."
        rest = self.table.iloc[1:]
        if close := int((rest["behind_best"] <= 2 * rest["standard_error"]).sum()):
            finding += f" Within two standard errors of it: {close} of the other {len(rest)}."
        return Summary(finding, {}, {"Families": self.table})


@dataclass(frozen=True, eq=False, repr=False)
class AreaAverage(Result):
    """Area averages and class fractions, with bootstrap standard errors and intervals.

    Attributes
    ----------
    average : xarray.Dataset
        ``estimate``, ``standard_error``, ``lower``, ``upper`` and the observed ``cells``, along
        the groups of samples and the boxes or regions, if any. One with no cells is NaN.
    fractions : xarray.Dataset
        The first four for each class, along "class".
    values : numpy.ndarray
        What a cell of each class counts for.
    persistence : float
        The hidden field's correlation from one sample to the next, as given or estimated.

    Examples
    --------
    >>> import gmrfdask as gd
    >>> field = gd.simulate(gd.Exponential(scale=2), shape=(48, 48), samples=8, seed=0)
    >>> classes = gd.clip_field(field, [0.5]).compute()  # dry and wet
    >>> fit = gd.fit_clipped(classes, gd.Exponential, method="pairwise", max_lag=4)
    >>> found = gd.area_average(classes, fit, persistence=0, replicates=100, seed=0)
    >>> found.fractions["estimate"].values.round(2)
    array([0.69, 0.31])
    """

    average: xr.Dataset
    fractions: xr.Dataset
    values: np.ndarray
    persistence: float

    def plot(self, ax: Canvas = None) -> Figure:
        """Draw the averages and the class fractions with their intervals.

        Parameters
        ----------
        ax : Axes, list of Axes, Figure or SubFigure, optional
            Where to draw. Axes take the panels in order, and the rest are left out.

        Returns
        -------
        matplotlib.figure.Figure
        """
        boxes = self.options["box"] is not None
        return _plots.plot_average(ax, self.average, self.fractions, self._confidence, boxes)

    @property
    def _confidence(self) -> str:
        return f"{100 * self.options['confidence']:g}%"

    def summary(self) -> Summary:
        facts: dict[str, object] = {
            "intervals": "for the mean of the process: how far the average would move in other "
            "images like these. For the mean of these very images, use regions (region_means)",
            "weights": "each cell's area" if self.options.get("weights") == "area" else "equal",
            "class values": ", ".join(f"{value:.4g}" for value in self.values),
            "replicates": self.options["replicates"],
            "in time": self.options["time"],
        }
        if self.average["estimate"].ndim:
            widths = (self.average["upper"] - self.average["lower"]).values
            finding = (
                f"{np.isfinite(widths).sum():,} area averages, whose {self._confidence} intervals "
                f"for the process mean have a median width of {np.nanmedian(widths):.3g}."
            )
            return Summary(finding, facts, {"Area averages": self.average.to_dataframe()})
        row = {name: float(value) for name, value in self.average.items()}
        finding = (
            f"The area average is {row['estimate']:.4g}, with standard error "
            f"{row['standard_error']:.2g} and {self._confidence} interval {row['lower']:.4g} "
            f"to {row['upper']:.4g} for the process mean."
        )
        return Summary(finding, facts, {"Class fractions": self.fractions.to_dataframe()})
