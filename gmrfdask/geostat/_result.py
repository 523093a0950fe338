"""The empirical variogram, and a fitted covariance."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd
import xarray as xr

from gmrfdask._errors import InputError, WarningLog
from gmrfdask.engine._tasks import one_blas_thread
from gmrfdask.fields._families import Covariance, FamilyLike
from gmrfdask.fields.fitting._parameters import fit_options, free_parameters
from gmrfdask.fields.fitting._scoring import best_covariance
from gmrfdask.geostat._bins import classify_lags, semivariance
from gmrfdask.geostat._cressie import WeightedSquares
from gmrfdask.geostat._plots import plot_fit, plot_variogram
from gmrfdask.lattice.geography._sizes import remembered_size, scale_facts
from gmrfdask.results._base import Result, Summary
from gmrfdask.results._figures import Canvas

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FOUR_DIRECTIONS = (0.0, 45.0, 90.0, 135.0)


@dataclass(frozen=True, eq=False, repr=False)
class Variogram(Result):
    """An empirical variogram. Distances are in cells.

    Attributes
    ----------
    bins : xarray.Dataset
        Along "lag", and "direction" if directions were asked for.
        Each class's ``semivariance`` (NaN without pairs), ``pairs`` and mean ``distance``; and
        ``distance_km`` where the coordinates give the size of a cell.
    lags : xarray.Dataset
        The same for each lag (dy, dx) of a half plane: the variogram map. ``total`` is the sum,
        over the pairs, of the squared difference (Matheron) or its fourth root (Cressie-Hawkins).
    variable : str
        The name of the data.
    mean, data_variance : float
        Of the cells, after any transform.

    Examples
    --------
    >>> import gmrfdask as gd
    >>> x = gd.simulate(gd.Spherical(scale=4), shape=(64, 64), samples=4, seed=0)
    >>> round(gd.variogram(x, max_lag=8).fit(gd.Spherical).covariance.scale, 1)
    4.0
    """

    bins: xr.Dataset
    lags: xr.Dataset
    variable: str
    mean: float | None = None
    data_variance: float | None = None

    @property
    def in_km(self) -> xr.Dataset | None:
        """The same pairs in classes of distance on the ground, along "km", in all directions.

        It ends where ``max_lag`` no longer reaches in every direction. None without a cell size.
        """
        if (size := remembered_size(self.options)) is None:
            return None
        shortest = size.semi_axes(1, 1, 0)[1]
        pairs, total = (self.lags[name].to_numpy() for name in ("pairs", "total"))
        km = size.km(self.lags["dy"].to_numpy()[:, None], self.lags["dx"].to_numpy())
        kept, width = (
            km <= (self.options["max_lag"] + 0.5) * shortest,
            self.options["bin_width"] * shortest,
        )
        member = np.floor(km[kept] / width + 0.5).astype(int).clip(1)
        count, sums, lengths = (
            np.bincount(member, each[kept]) for each in (pairs, total, pairs * km)
        )
        (filled,) = np.nonzero(count)
        table = {
            "semivariance": semivariance(self.options["estimator"], count, sums)[filled],
            "pairs": count[filled].astype(np.int64),
        }
        return xr.Dataset(
            {k: ("km", v) for k, v in table.items()}, {"km": (lengths / count.clip(1))[filled]}
        )

    def fit(
        self,
        family: FamilyLike,
        *,
        fixed: Mapping[str, float] | None = None,
        nugget: bool = True,
        isotropic: bool = True,
    ) -> CovarianceFit:
        """Fit a family by the weighted least squares of Cressie (1985).

        It minimises the sum over classes of ``pairs * (estimate / model - 1) ** 2``. The classes
        are strongly correlated, so this gives no standard errors; `fit_covariance` does.

        Parameters
        ----------
        family : class or name
            Such as ``Matern`` or "matern". The scale, variance, nugget and the family's own
            parameter are estimated.
        fixed : dict, optional
            Parameters to hold, such as ``{"smoothness": 1}``.
        nugget : bool
            If False, the nugget is 0, or what ``fixed`` says.
        isotropic : bool
            If False, the anisotropy and angle are estimated too. A variogram of fewer than three
            directions is then pooled afresh into four.

        Returns
        -------
        CovarianceFit

        Notes
        -----
        The criterion is the sum over classes of ``pairs * (estimate / model - 1) ** 2``. The model
        is averaged over each class's own lags, so wide classes bias nothing. The classes are
        strongly correlated, so there are no standard errors; `fit_covariance` has them, and
        describes the search.
        """
        template, names = free_parameters(family, fixed, nugget, isotropic)
        max_lag, angles, tolerance = (
            self.options[k] for k in ("max_lag", "directions", "tolerance")
        )
        if len(angles or ()) < 3 and {"anisotropy", "angle"} & set(names):
            angles, tolerance = _FOUR_DIRECTIONS, 22.5
        pairs, total = (self.lags.variables[name].to_numpy() for name in ("pairs", "total"))
        classes = classify_lags(pairs, total, max_lag, self.options["bin_width"], angles, tolerance)
        criterion = WeightedSquares(classes, self.options["estimator"])
        if not criterion.observed.any():
            raise InputError(
                "The semivariance is 0 at every lag: each sample is constant, so there is nothing "
                "to fit. Choose another variable, period or region."
            )
        if len(criterion.observed) < len(names):
            raise InputError(
                f"{len(names)} parameters cannot be fitted to {len(criterion.observed)} classes of "
                "distance. Raise max_lag, or fix some parameters."
            )
        with one_blas_thread():
            best = best_covariance(criterion, template, names)
        fitted = criterion.expected(criterion.response(best.covariance))

        warnings = WarningLog(self.warnings)
        warnings.add(*best.warnings)
        if fitted.max() < (best.covariance.variance / 2 + best.covariance.nugget):
            warnings.add(
                f"At {max_lag} cells the fitted variogram is not yet halfway to its sill, so the "
                "scale and variance are extrapolated. Raise max_lag, or remove a trend."
            )
        lengths = classes.add_up(classes.pairs * np.hypot(classes.dy, classes.dx))
        table = {"distance": lengths[criterion.filled] / criterion.weights}
        if angles is not None:
            table = {"direction": np.repeat(angles, classes.shape[1])[criterion.filled]} | table
        table |= {"pairs": criterion.weights.astype(np.int64), "observed": criterion.observed}
        return CovarianceFit(
            covariance=best.covariance,
            method="weighted least squares",
            estimated=names,
            loss=best.loss,
            comparison=pd.DataFrame(table | {"fitted": fitted}),
            variable=self.variable,
            mean=self.mean,
            data_variance=self.data_variance,
            options=self.options | fit_options(family, fixed, nugget, isotropic),
            warnings=warnings.messages,
        )

    def plot(self, ax: Canvas = None) -> Figure:
        """Draw the semivariance against distance, and its map over lags.

        Parameters
        ----------
        ax : Axes, list of Axes, Figure or SubFigure, optional
            Where to draw. Axes take the panels in order, and the rest are left out.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plot_variogram(ax, self.bins, self.lags, self.in_km, self.variable)

    def summary(self) -> Summary:
        pooled = self.bins.semivariance.fillna(0) * self.bins.pairs
        pooled = pooled.sum(set(pooled.dims) - {"lag"})
        curve = (pooled / self.bins.pairs.sum(set(self.bins.dims) - {"lag"})).dropna("lag")
        near, far = curve[0], curve[-1]
        finding = (
            f"The semivariance of {self.variable or 'the field'} goes from {float(near):.4g} at "
            f"lag {float(near.lag):g} to {float(far):.4g} at lag {float(far.lag):g}, in cells."
        )
        facts = {
            "estimator": self.options["estimator"],
            "transform": self.options["transform"] or "none",
            "pairs of cells": f"{int(self.lags.pairs.sum()):,}",
        }
        if "direction" not in self.bins.dims:
            shown = [
                n for n in ("distance", "distance_km", "pairs", "semivariance") if n in self.bins
            ]
            tables = {"Classes of distance": self.bins[shown].to_dataframe()}
        else:
            table = self.bins.semivariance.T.to_pandas().rename(columns="{:g} deg".format)
            tables = {"Semivariance by direction": pd.DataFrame(table)}
        if (size := remembered_size(self.options)) is not None:
            facts["cell"] = str(size)
            if not size.is_square or "direction" in self.bins.dims:
                tables["Classes of distance on the ground"] = cast(
                    xr.Dataset, self.in_km
                ).to_dataframe()
        return Summary(finding, facts, tables)


@dataclass(frozen=True, eq=False, repr=False)
class CovarianceFit(Result):
    """A covariance family fitted to data.

    Attributes
    ----------
    covariance : Covariance
        The fitted model, of the transformed values if there was a transform. Lags are in cells.
    method : str
        "weighted least squares", "torus likelihood", "debiased Whittle on values" or "debiased
        Whittle on increments".
    estimated : tuple of str
        The parameters that were not fixed.
    loss : float
        What was minimised: the weighted sum of squares, or minus the log-likelihood. It compares
        families fitted to the same data by the same ``method``.
    comparison : pandas.DataFrame
        The ``observed`` and ``fitted`` semivariance by distance, or periodogram by frequency.
    variable : str
        The name of the data.
    standard_errors : dict
        For each estimated parameter, the larger of ``model_errors`` and ``fold_errors``. It is
        infinite where the data do not identify the parameter. Empty for weighted least squares.
    model_errors : dict
        Those that hold if the samples are independent Gaussian fields of the fitted covariance.
    fold_errors : dict
        Those from a jackknife over up to 16 runs of samples, or of tiles where samples are few.
        They hold if the runs are nearly independent. Empty if there are fewer than 6.
    information : xarray.DataArray or None
        On a torus, the Fisher information. On a window, its counterpart for a likelihood that is
        not exact, the Godambe information. Its inverse gives ``model_errors``.
    mean, data_variance : float
        Of the cells, after any transform. ``simulate`` adds the first, and checks the second.

    Examples
    --------
    >>> import gmrfdask as gd
    >>> x = gd.simulate(gd.Exponential(scale=3), shape=(48, 48), samples=4, seed=0)
    >>> fit = gd.variogram(x, max_lag=8).fit(gd.Exponential, fixed={"nugget": 0})
    >>> fit.method, fit.estimated
    ('weighted least squares', ('scale', 'variance'))
    """

    covariance: Covariance
    method: str
    estimated: tuple[str, ...]
    loss: float
    comparison: pd.DataFrame
    variable: str
    standard_errors: dict[str, float] = field(default_factory=dict)
    model_errors: dict[str, float] = field(default_factory=dict)
    fold_errors: dict[str, float] = field(default_factory=dict)
    information: xr.DataArray | None = None
    mean: float | None = None
    data_variance: float | None = None

    @property
    def scale_km(self) -> tuple[float, float] | None:
        """The scale on the ground where it is longest and shortest; None without a cell size."""
        size = remembered_size(self.options)
        return None if size is None else size.semi_axes(*self.covariance._ellipse)

    def plot(self, ax: Canvas = None) -> Figure:
        """Draw the fit over the data's variogram or periodogram, and their ratio.

        Parameters
        ----------
        ax : Axes, list of Axes, Figure or SubFigure, optional
            Where to draw. Axes take the panels in order, and the rest are left out.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plot_fit(ax, self.comparison, self.covariance, self.method)

    def summary(self) -> Summary:
        finding = (
            f"The covariance of {self.variable or 'the field'} is fitted by {self.covariance!r}, "
            "with lags in cells."
        )
        by_variogram = "distance" in self.comparison
        facts = {
            "method": self.method,
            "transform": self.options["transform"] or "none",
            "weighted sum of squares"
            if by_variogram
            else "minus log-likelihood": f"{self.loss:.8g}",
        } | scale_facts(self.options, *self.covariance._ellipse)
        errors = {
            "standard error": self.standard_errors,
            "by the model": self.fold_errors and self.model_errors,
            "by folds": self.fold_errors,
        }
        columns = {"estimate": {name: getattr(self.covariance, name) for name in self.estimated}}
        columns |= {title: values for title, values in errors.items() if values}
        tables = {"Parameters": pd.DataFrame(columns).rename_axis("parameter")}
        if by_variogram:
            tables["Semivariance"] = self.comparison
        return Summary(finding, facts, {k: table for k, table in tables.items() if len(table)})
