"""The result of graph selection."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr

from gmrfdask.graphs._export import write_graph
from gmrfdask.results._base import Result, Summary
from gmrfdask.results._figures import Canvas

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLLINEAR = 1e-9  # of a variance: less is left only by rounding in the table's own digits


@dataclass(frozen=True, eq=False, repr=False)
class Graph(Result):
    """A Gaussian graphical model: variables with no edge are independent given all the rest.

    Attributes
    ----------
    edges : DataFrame
        A row for each edge, strongest first: the names ``source`` and ``target``, their
        ``partial_correlation`` (from the least-squares refits) and plain ``correlation``, and
        their places in the matrices, ``source_index`` and ``target_index``. With ``subsamples``,
        ``stability`` is the share of them in which the edge was found.
    variables : DataFrame
        A row for each variable, in the order of the matrices: ``name``; ``status`` ("used", or set
        aside as "constant", "copy" or "missing"); ``degree``; the share of its variance
        ``explained`` by the neighbours it chose; ``mean`` and ``variance`` on the `scale`;
        and for pixels, their row ``y`` and column ``x``.
    false_edges : float
        How many of the edges noise alone is expected to have made.
    samples : int
        The number of samples used.
    label_columns : tuple of str
        The columns that were taken for labels, not variables.
    curves : Dataset
        Along ``size``: the simulated ``degrees_of_freedom`` and their ``monte_carlo_error``, and
        for up to two variables the criterion's ``score`` beside the ``naive_cp``. For "stars",
        also the ``instability`` along ``penalty``.
    noise_edges : DataFrame
        The size of ``partial_correlation`` that pure noise gives to the edge of each ``rank``.
    corrections : dict
        Each assumption that the table failed, and what was done about it.
    fdr_edges : int or None
        Under "mirror" and "gcv", about how many edges "fdr" would find at level 0.1.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import gmrfdask as gd
    >>> walks = np.random.default_rng(0).standard_normal((300, 4)).cumsum(axis=1)
    >>> table = pd.DataFrame(walks, columns=list("abcd"))  # each column adds to the last
    >>> gd.select_graph(table, seed=0).variables["degree"].tolist()
    [1, 2, 2, 1]
    """

    edges: pd.DataFrame
    variables: pd.DataFrame
    false_edges: float
    samples: int
    label_columns: tuple[str, ...]
    curves: xr.Dataset
    noise_edges: pd.DataFrame
    corrections: dict[str, str] = field(default_factory=dict)
    fdr_edges: int | None = None

    @property
    def scale(self) -> str:
        """What the correlations, the variances and the precision are of."""
        transform, done = self.options["transform"], self.corrections
        words = f"the {transform} of the data" if transform else "the data"
        if transform == "rank" or "skew" in done:
            words = "normal scores"
        taken = [*self.options.get("covariates", ()), *self.options.get("batches", ())]
        if factors := self.options.get("factors"):
            taken.append(f"{factors} factor{'s' * (factors > 1)}")
        taken += ["the season"] * ("season" in done)
        words += f" less {', '.join(taken)}" if taken else ""
        words = f"innovations of {words}" if "serial dependence" in done else words
        return words + (", over each sample's spread" if "unequal spread" in done else "")

    @cached_property
    def adjacency(self) -> scipy.sparse.csr_array:
        """The symmetric sparse matrix with 1 at each edge."""
        return self._symmetric(np.ones(len(self.edges), np.int64))

    @cached_property
    def precision(self) -> scipy.sparse.csr_array:
        """The maximum-likelihood precision matrix on this graph, computed on first use.

        It is sparse and positive definite. Its inverse equals the sample covariance (divided by
        the number of samples) on the edges and the diagonal. A variable that is constant or mostly
        missing has no precision to estimate, and gets a 1 on the diagonal.

        It is on the graph's `scale`, which the matrix has as an attribute too.

        Raises
        ------
        InputError
            If the graph is too dense for the samples, so that no maximum exists.
        """
        from gmrfdask.graphs.precision._assemble import fit_precision

        known = self.variables["status"].isin(["used", "copy"])
        matrix = fit_precision(
            self._symmetric(self.edges["correlation"].to_numpy()),
            self.variables["variance"].where(known, 1.0).to_numpy(),
            self.variables["name"].to_numpy(),
            self.variables["explained"].to_numpy() > 1 - COLLINEAR,
        )
        matrix.scale = self.scale
        return matrix

    def export(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the graph for other programs.

        Parameters
        ----------
        path : str or path
            Its ending picks the format: ``.csv`` or ``.tsv`` for the edge table, ``.graphml``,
            or ``.npz`` for the adjacency matrix (``scipy.sparse.load_npz``).
        overwrite : bool
            Replace what is there.
        """
        write_graph(self.variables, self.edges, self.adjacency, path, overwrite)

    def plot(self, ax: Canvas = None) -> Figure:
        """Draw the graph, the criterion, the degrees of freedom, and the edges against noise.

        Parameters
        ----------
        ax : Axes, list of Axes, Figure or SubFigure, optional
            Where to draw. Axes take the panels in order, and the rest are left out.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from gmrfdask.graphs._plots import plot_graph

        network = self.variables, self.edges, self.adjacency
        return plot_graph(ax, *network, self.noise_edges, self.curves, self.options["criterion"])

    def _symmetric(self, values: np.ndarray) -> scipy.sparse.csr_array:
        source, target = self.edges["source_index"], self.edges["target_index"]
        places = np.r_[source, target].astype(np.int32), np.r_[target, source].astype(np.int32)
        shape = (len(self.variables),) * 2
        return scipy.sparse.csr_array((np.r_[values, values], places), shape=shape)

    def summary(self) -> Summary:
        count, degree, options = len(self.edges), self.variables["degree"], self.options
        among = f"among {len(self.variables):,} variables in {self.samples:,} samples"
        finding = f"No edges were found {among}."
        if count:
            false = f"{self.false_edges:,.0f}" if self.false_edges >= 9.5 else None
            finding = (
                f"{count:,} edge{'s were' if count > 1 else ' was'} found {among}; noise alone "
                f"is expected to have made {false or format(self.false_edges, '.1f')}."
            )
        # A third more, and more than the few by which two counts differ by chance.
        if (self.fdr_edges or 0) >= 4 / 3 * count + 10:
            finding += (
                f' The samples are few for this criterion: "fdr" would find about '
                f"{self.fdr_edges:,} edges, a tenth of them false."
            )
        setting = {
            "stars": f", instability {options.get('instability')}",
            "fdr": f" at level {options['level']:g}",
            "ebic": f", gamma {options['gamma']:g}",
        }
        first = self.curves.isel(size=slice(1, 4))
        degrees = zip(
            first["degrees_of_freedom"].data, first["monte_carlo_error"].data, strict=True
        )
        facts = {
            "criterion": options["criterion"] + setting.get(options["criterion"], ""),
            "rule": {"and": "and (both ends)", "or": "or (either end)"}[options["rule"]],
            "neighbours": f"mean {degree.mean():.3g}, most {degree.max()}, "
            f"none for {(degree == 0).sum():,} variables",
            "degrees of freedom": ", ".join(f"{d:.1f} ± {e:.1f}" for d, e in degrees)
            + f" for the first sizes ({options['replicates']:,} paths of noise)",
        }
        if options["within"]:
            facts["candidates"] = f"pixels within {options['within']:g} cells"
        if options.get("plain") is False:
            done = (f"{name} ({remedy})" for name, remedy in self.corrections.items())
            facts["corrected for"] = ", ".join(done) or "nothing"
        facts["scale"] = self.scale
        if "stability" in self.edges:
            stable = (self.edges["stability"] >= 0.8).sum()
            facts["stability"] = (
                f"{stable:,} edges are in 80% or more of {options['subsamples']:,} subsamples"
            )
        if self.label_columns:
            facts["label columns"] = ", ".join(self.label_columns)
        aside = self.variables["status"].value_counts().drop("used")
        if len(aside):
            facts["set aside"] = ", ".join(f"{n:,} {kind}" for kind, n in aside.items())
        strongest = self.edges.drop(columns=["source_index", "target_index"])
        return Summary(finding, facts, {"Edges, strongest first": strongest} if count else {})
