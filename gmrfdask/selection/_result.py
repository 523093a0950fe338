"""The result of choosing a neighbourhood."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from gmrfdask.fields._gmrf import GMRF
from gmrfdask.results._base import Result, Summary
from gmrfdask.results._figures import Canvas

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Selection(Result):
    """A chosen neighbourhood, its fit, and the candidates. Made by ``select_neighbourhood``.

    Attributes
    ----------
    order : int
        The chosen disc.
    model : GMRF
        Its fit on all of its own complete nodes, with ``model.standard_errors``.
    candidates : xarray.Dataset
        Along "order": ``radius``, ``neighbours``, ``dimension``, ``contrast`` (the mean squared
        residual), ``held_out_error``, ``constrained`` (whether validity or rho binds), and ``aic``
        or ``bic`` if that was the criterion.
    path : xarray.Dataset
        Along "step": from each ``penalty`` N upward, the ``order`` and ``dimension`` that minimise
        contrast + N * dimension / nodes.
    jump : float
        The N at which the dimension falls most.
    penalty : float
        The N that "auto" or "slope" used; NaN for other criteria.
    adequate_order : int
        The smallest order within 1% of the best held-out error.
    nodes : int
        The number of cells that the candidates were compared on.
    node_share : float
        Their share of the observed cells.

    Examples
    --------
    >>> import gmrfdask as gd
    >>> truth = gd.GMRF([[0, 0.1, 0], [0.3, 0, 0.3], [0, 0.1, 0]])
    >>> x = gd.simulate(truth, shape=(64, 64), samples=4, seed=0)
    >>> chosen = gd.select_neighbourhood(x, radius=2)
    >>> chosen.candidates["neighbours"].values, chosen.model.stencil.shape
    (array([ 0,  4,  8, 12]), (3, 3))
    """

    order: int
    model: GMRF
    candidates: xr.Dataset
    path: xr.Dataset
    jump: float
    penalty: float
    adequate_order: int
    nodes: int
    node_share: float

    def plot(self, ax: Canvas = None) -> Figure:
        """Draw the stencil, the errors against the order, and the dimension jump.

        Parameters
        ----------
        ax : Axes, list of Axes, Figure or SubFigure, optional
            Where to draw. Axes take the panels in order, and the rest are left out.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from gmrfdask.selection._plots import plot_selection

        return plot_selection(
            ax, self.model.stencil, self.order, self.candidates, self.path, self.jump, self.penalty
        )

    def summary(self) -> Summary:
        table = self.candidates.to_dataframe()[list(self.candidates)]
        chosen, errors = table.loc[self.order], table["held_out_error"]
        finding = (
            f"Order {self.order} is chosen: a cell depends on its {chosen.neighbours} neighbours "
            f"within radius {chosen.radius:.3g}, which explain "
            f"{100 * (1 - chosen.contrast / table.contrast[0]):.4g}% of its variance."
            if self.order
            else "Order 0 is chosen: the neighbours say nothing about a cell."
        )
        kind = "isotropic" if self.options["isotropic"] else "anisotropic"
        model = self.model.summary()
        facts = {
            "criterion": f"{self.options['criterion']}, {kind}, {self.options['boundary']}",
            "compared on": f"{self.nodes:,} nodes, {self.node_share:.1%} of the observed cells",
            "within 1% of the best": f"order {self.adequate_order}, with "
            f"{table.neighbours[self.adequate_order]} neighbours",
        }
        table["radius"] = table["radius"].round(2)
        table["constrained"] = np.where(table["constrained"], "yes", "")
        table["above best"] = [f"{excess:.2%}" for excess in errors / errors.min() - 1]
        table[""] = np.where(table.index == self.order, "<- chosen", "")
        table = table.rename(columns={"held_out_error": "held-out error"})
        return Summary(finding, {**facts, **model.facts}, {"Candidates": table, **model.tables})
