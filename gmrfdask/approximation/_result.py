"""The result of ``approximate``."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr

from gmrfdask.fields._families import Covariance
from gmrfdask.fields._gmrf import GMRF
from gmrfdask.results._base import Result, Summary, as_plain
from gmrfdask.results._figures import Canvas

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CRITERIA = {
    "cmls": "conditional-mean least squares",
    "kl": "Kullback-Leibler divergence",
    "correlation": "matched correlation",
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Approximation(Result):
    """A sparse GMRF fitted to a given covariance.

    Attributes
    ----------
    model : GMRF or None
        On a domain, the conditional law of the innermost category. None on a graph.
    target : Covariance, GMRF or None
        What was approximated, unless it was a matrix.
    measures : dict
        ``zeta``: the mean squared error in predicting a cell from the others, in excess of the
        least possible, as a share of that. ``c``: the same excess in squared units. ``kl``: the
        Kullback-Leibler divergence of the whole GMRF from the target.
    measures_exact : bool
        False for a large domain, where they are estimated from windows round a sample of cells.
    alpha : float or None
        The floor under the precision's eigenvalues.
    unconstrained : dict
        Empty unless the floor changed the fit. Then the ``least_eigenvalue`` of the fit without
        a floor, and on a torus its ``zeta``.
    correlations : pandas.DataFrame
        ``target`` and ``fitted`` covariances with one central cell, over that cell's variance: by
        ``dy`` and ``dx`` along the two axes, or by ``node``.
    categories : xarray.DataArray or None
        On a domain, each cell's boundary category; 0 outside.
    stencils : xarray.DataArray or None
        On a domain, the precision's entries (category, dy, dx). A pair of cells takes the higher of
        its two categories.

    Examples
    --------
    >>> import numpy as np
    >>> import gmrfdask as gd
    >>> lags = np.abs(np.subtract.outer(np.arange(3), np.arange(3)))
    >>> chain = gd.approximate(0.5**lags, graph=lags <= 1)
    >>> chain.precision.toarray().round(2)
    array([[ 1.33, -0.67,  0.  ],
           [-0.67,  1.67, -0.67],
           [ 0.  , -0.67,  1.33]])
    """

    model: GMRF | None = None
    target: Covariance | GMRF | None = None
    measures: dict[str, float]
    measures_exact: bool = True
    alpha: float | None
    unconstrained: dict[str, float]
    correlations: pd.DataFrame
    stencils: xr.DataArray | None = None
    categories: xr.DataArray | None = None
    _graph_precision: scipy.sparse.csr_array | None = None

    @cached_property
    def precision(self) -> scipy.sparse.csr_array:
        """The fitted precision matrix. A lattice's cells are in row-major order."""
        from gmrfdask.approximation._rows import find_runs, to_sparse

        if self._graph_precision is not None:
            return self._graph_precision
        if self.categories is None or self.stencils is None:
            assert self.model is not None
            assert self.model.torus is not None
            return self.model.precision(self.model.torus)
        stencils = self.stencils.to_numpy()
        dy, dx = np.nonzero(stencils.any(axis=0))
        offsets = np.column_stack([dy, dx]) - stencils.shape[1] // 2
        runs = find_runs(self.categories.to_numpy(), offsets, np.arange(len(offsets)))
        return to_sparse(runs, stencils[:, dy, dx].ravel())

    def to_dict(self) -> dict[str, object]:
        """Return the contents as dicts, lists, text and numbers, ready for JSON.

        Returns
        -------
        dict
            One entry for each field, and "kind"; for a graph, also the ``precision``.
        """
        graph = self._graph_precision
        return super().to_dict() | ({} if graph is None else {"precision": as_plain(graph)})

    def plot(self, ax: Canvas = None) -> Figure:
        """Draw the target's and the fit's correlations, their difference, and the fit's structure.

        Parameters
        ----------
        ax : Axes, list of Axes, Figure or SubFigure, optional
            Where to draw. Axes take the panels in order, and the rest are left out.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from gmrfdask.approximation._plots import plot_approximation

        fitted = self.precision if self.model is None else self.model.stencil
        isotropic = self.options.get("isotropic", False)
        return plot_approximation(ax, self.correlations, fitted, self.categories, isotropic)

    def summary(self) -> Summary:
        about = "" if self.measures_exact else "about "
        target = repr(self.target) if isinstance(self.target, Covariance) else "the covariance"
        facts: dict[str, object] = {"criterion": _CRITERIA[self.options["criterion"]]}
        facts |= {name: f"{about}{value:.4g}" for name, value in self.measures.items()}
        fitted, wanted = self.correlations["fitted"], self.correlations["target"]
        facts["largest error in correlation"] = (fitted - wanted).abs().max()
        if self.alpha is not None:
            facts["alpha"] = f"{self.alpha:.4g} ({'binds' if self.unconstrained else 'slack'})"
        for name, value in self.unconstrained.items():
            facts[f"{name.replace('_', ' ')} without the floor"] = f"{value:.4g}"
        if self.model is not None:
            facts["conditional variance"] = self.model.conditional_variance
            if self.model.eigenvalue_range[0] <= 0:
                facts["innermost stencil"] = "valid only within this domain, not on the plane"
        return Summary(
            f"A GMRF {self._where()} predicts a cell of {target} from the others with {about}"
            f"{100 * self.measures['zeta']:.2g}% more squared error than the best predictor.",
            facts,
            self._tables(),
        )

    def _where(self) -> str:
        if self.model is None:
            nodes = self.precision.shape[0]
            return f"on a graph of {nodes:,} nodes and {(self.precision.nnz - nodes) // 2:,} edges"
        neighbours = f"with {np.count_nonzero(self.model.stencil)} neighbours"
        if self.categories is not None:
            return f"{neighbours} on a domain of {np.count_nonzero(self.categories):,} cells"
        return f"{neighbours} on a {' x '.join(map(str, self.model.torus or ()))} torus"

    def _tables(self) -> dict[str, pd.DataFrame]:
        if self.model is None:
            return {}
        if self.stencils is None:
            tables = dict(self.model.summary().tables)
        else:
            table = self.stencils.to_series().unstack("category").add_prefix("category ")
            table = table.reset_index().query("dy > 0 or (dy == 0 and dx >= 0)")
            table = table[table.filter(like="category").any(axis=1)]
            table = table.iloc[np.argsort(table.dy**2 + table.dx**2, kind="stable")]
            tables = {"Entries of the precision, the same at (-dy, -dx)": table}
        if not self.options["isotropic"]:
            return tables
        return {
            title.replace("at (-dy, -dx)", "when rotated or reflected"): table.query(
                "0 <= dy <= dx"
            )
            for title, table in tables.items()
        }
