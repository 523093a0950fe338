"""The statistics of one pass over a lattice, from which any disc up to a radius can be fitted."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from gmrfdask._checks import is_torus, number, one_of
from gmrfdask._errors import InputError, WarningLog
from gmrfdask._types import Boundary, Dims, LatticeLike, Mean, TransformName
from gmrfdask.fields._discs import MAX_RADIUS, Discs, discs_within
from gmrfdask.lattice._groups import grouping
from gmrfdask.lattice._lattice import Lattice, as_lattice
from gmrfdask.results._base import Result, Summary
from gmrfdask.results._figures import Canvas
from gmrfdask.selection._cls import CentredMoments, Family
from gmrfdask.selection._moments import add_moments, count_and_mean, node_counts
from gmrfdask.selection._pass import stack_folds, sum_lattice

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DEFAULT_RADIUS = 6


@dataclass(frozen=True, eq=False, repr=False)
class LatticeStats(Result):
    """All that fitting needs to know about a lattice. Made by ``lattice_stats``.

    ``a + b`` gives the statistics of both sets of data, so new days can be added to old ones.

    Attributes
    ----------
    radius : float
        Of the largest disc.
    boundary : {"window", "torus"}
    frame : (int, int)
        The rows and columns of a sample.
    samples : int
    transform : str or None
    centring : {"global", "sample", "pixel"}
        Which means were removed before summing; none, for "global".
    means : xarray.DataArray or None
        Those means.
    orientation : str or None
        Which way the coordinates run.

    Notes
    -----
    Sums equal those of one pass over everything. Each part brings its own folds, so held-out errors
    and standard errors can differ a little. Samples of the same date and grid would count twice,
    and ``+`` warns of them. Statistics about pixel means add only if the means are the same, so
    make later ones with ``mean=first.means``.

    Examples
    --------
    >>> import numpy as np
    >>> import gmrfdask as gd
    >>> truth = gd.GMRF([[0, 0.1, 0], [0.3, 0, 0.3], [0, 0.1, 0]])
    >>> x = gd.simulate(truth, shape=(64, 64), samples=4, seed=0)
    >>> both = gd.lattice_stats(x[:3], radius=1) + gd.lattice_stats(x[3:], radius=1)
    >>> both.samples, np.allclose(gd.fit_gmrf(both, 1).stencil, gd.fit_gmrf(x, 1).stencil)
    (4, True)
    """

    radius: float
    boundary: str
    frame: tuple[int, int]
    samples: int
    transform: str | None
    centring: str
    means: xr.DataArray | None
    orientation: str | None
    _tallies: np.ndarray
    _dates: dict[str, np.ndarray]  # the samples' dates, by a digest of their grid

    @property
    def nodes(self) -> xr.DataArray:
        """For each order, the number of cells whose disc is wholly observed."""
        counts = node_counts(self._tallies, discs_within(self.radius)).astype(np.int64)
        return xr.DataArray(counts, {"order": np.arange(len(counts))}, name="nodes")

    def __add__(self, other: LatticeStats) -> LatticeStats:
        if not isinstance(other, LatticeStats):
            return NotImplemented
        alike = ["radius", "boundary", "transform", "centring"]
        alike += ["frame"] * (self.boundary == "torus")
        alike += ["orientation"] * bool(self.orientation and other.orientation)
        for name in alike:
            if getattr(self, name) != getattr(other, name):
                raise InputError(
                    f"These statistics cannot be added: one has {name} {getattr(self, name)!r} and "
                    f"the other {getattr(other, name)!r}. Make both with the same."
                )
        warnings = WarningLog(self.warnings + other.warnings)
        if repeated := self._repeated(other):
            warnings.add(f"{repeated:,} samples are in both statistics, and now count twice.")
        discs, folds = discs_within(self.radius), zip(self._tallies, other._tallies, strict=True)
        dates = self._dates | other._dates
        for grid in self._dates.keys() & other._dates.keys():
            dates[grid] = np.union1d(self._dates[grid], other._dates[grid])
        return replace(
            self,
            samples=self.samples + other.samples,
            means=self._joint_means(other),
            orientation=self.orientation or other.orientation,
            _tallies=np.array([add_moments(pair, discs) for pair in folds]),
            _dates=dates,
            options=dict(self.options),
            warnings=warnings.messages,
        )

    def __radd__(self, other: int) -> LatticeStats:
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for sum()

    def _repeated(self, other: LatticeStats) -> int:
        """Count the samples, known by date and grid, that both hold."""
        grids = self._dates.keys() & other._dates.keys()
        return sum(len(np.intersect1d(self._dates[grid], other._dates[grid])) for grid in grids)

    def _joint_means(self, other: LatticeStats) -> xr.DataArray | None:
        if self.means is None or other.means is None:
            return None
        if self.centring == "sample":
            if self.means.dims == other.means.dims and set(self.means.coords) == set(
                other.means.coords
            ):
                return xr.concat([self.means, other.means], self.means.dims[0])
            return xr.DataArray(np.append(self.means, other.means), dims="sample")
        if not np.array_equal(self.means, other.means, equal_nan=True):
            raise InputError(
                "These statistics are about different pixel means, so they cannot be added. "
                "Make the second with mean=first.means."
            )
        return self.means

    def plot(self, ax: Canvas = None) -> Figure:
        """Draw the correlation with each neighbour, and the share of nodes that each order has.

        Parameters
        ----------
        ax : Axes, list of Axes, Figure or SubFigure, optional
            Where to draw. Axes take the panels in order, and the rest are left out.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from gmrfdask.selection._plots import plot_stats

        discs, nodes = discs_within(self.radius), self.nodes.to_numpy()
        moments = CentredMoments(self._tallies, discs, None if self.centring == "global" else 0.0)
        order = int(np.count_nonzero(nodes > nodes[0] / 100)) - 1
        products = moments.regression(order, Family(False, None, None)).total[0]
        return plot_stats(ax, discs, products[1:] / products[0] / 2, nodes)

    def to_dict(self) -> dict[str, Any]:
        """Return the description and each order's number of nodes; ``save`` keeps the sums."""
        return super().to_dict() | {"nodes": self.nodes.to_numpy().tolist()}

    def summary(self) -> Summary:
        discs, nodes = discs_within(self.radius), self.nodes.to_numpy()
        mean = count_and_mean(self._tallies, discs)[1]
        facts = {
            "boundary": self.boundary,
            "transform": self.transform or "none",
            "mean": mean if self.centring == "global" else f"each {self.centring}'s own",
        }
        table = {"radius": np.sqrt(discs.squared_radii), "nodes": nodes, "share": nodes / nodes[0]}
        return Summary(
            f"Statistics of {nodes[0]:,} observed cells in {self.samples:,} "
            f"sample{'s' * (self.samples > 1)}, for discs up to radius {self.radius:.3g}.",
            facts,
            {"Complete nodes": pd.DataFrame(table).rename_axis("order")},
        )


def lattice_stats(
    x: LatticeLike,
    radius: float | None = None,
    *,
    boundary: Boundary = "window",
    mean: Mean = "global",
    transform: TransformName | None = None,
    dims: Dims | None = None,
) -> LatticeStats:
    """Read a lattice once, and keep what fitting any disc up to a radius needs.

    The sums are exact with missing cells and do not depend on the chunks. They are kept in eight
    folds: runs of samples, or bands of rows where there are fewer than eight samples.

    Parameters
    ----------
    x : array_like
        A NumPy, Dask or xarray array, (y, x) or (sample, y, x), with NaN for missing cells.
    radius : float, optional
        Of the largest disc, in cells; at most 12. By default 6, or what fits the lattice.
    boundary : {"window", "torus"}
        Whether the lattice is cut from a plane or wraps around.
    mean : {"global", "sample", "pixel"}, float or array_like
        Remove each sample's mean, each pixel's, or a given (y, x) map. "global" and numbers give
        the same statistics, as one mean can be removed when fitting. "pixel" takes a second read
        of the data, and so does "sample" if a frame spans several blocks.
    transform : {None, "log1p", "sqrt", "log", "dB"}
        Applied to the values first.
    dims : pair of names, optional
        The lattice axes, y then x. By default the last two.

    Returns
    -------
    LatticeStats

    Examples
    --------
    >>> import gmrfdask as gd
    >>> truth = gd.GMRF([[0, 0.1, 0], [0.3, 0, 0.3], [0, 0.1, 0]])
    >>> x = gd.simulate(truth, shape=(64, 64), samples=4, seed=0)
    >>> stats = gd.lattice_stats(x, radius=2)  # the only pass over the data
    >>> gd.select_neighbourhood(stats).order, gd.fit_gmrf(stats, order=2).stencil.shape
    (1, (3, 3))
    """
    lattice, warnings = as_lattice(x, dims, transform), WarningLog()
    discs = discs_for(lattice, radius, warnings)
    centring, constant = parse_mean(mean, lattice)
    wrap = is_torus(boundary)
    sums, means = sum_lattice(
        lattice,
        discs,
        grouping(lattice, None),
        wrap=wrap,
        centring=centring,
        options={},
        warnings=warnings,
    )
    kind = centring if isinstance(centring, str) else "pixel"
    return LatticeStats(
        discs.radius(discs.largest),
        boundary,
        lattice.shape[1:],
        lattice.shape[0],
        transform,
        kind,
        None if means is None else labelled_means(means, lattice),
        lattice.orientation,
        stack_folds(sums[0]["folds"], discs),
        _dates(lattice),
        options={"radius": radius, "mean": kind if constant is None else constant},
        warnings=warnings.messages,
    )


def discs_for(lattice: Lattice, radius: float | None, warnings: WarningLog) -> Discs:
    """Return the discs up to the radius given, or up to a default that fits the lattice."""
    _, rows, columns = lattice.shape
    fits = (min(rows, columns) - 1) // 2
    if radius is None:
        radius = max(1, min(DEFAULT_RADIUS, fits))
        if radius == fits < DEFAULT_RADIUS:
            warnings.add(
                f"The radius was reduced from {DEFAULT_RADIUS} to {fits}, to fit a lattice of "
                f"{rows} x {columns}."
            )
    discs = discs_within(number("radius", radius, least=0, most=MAX_RADIUS))
    if discs.reach > fits:
        side = 2 * discs.reach + 1
        raise InputError(
            f"A lattice of {rows} x {columns} is too small for radius {radius:.3g}, which needs "
            f"{side} x {side}. "
            + (f"Use a radius of at most {fits}." if fits else "Check that dims names its axes.")
        )
    return discs


def parse_mean(mean: Any, lattice: Lattice) -> tuple[str | np.ndarray, float | None]:
    """Return what to remove during the pass, and the number to remove after it, if one is given."""
    if isinstance(mean, str):
        return one_of("mean", mean, ("global", "sample", "pixel")), None
    if np.ndim(mean) == 0:
        return "global", number("mean", np.asarray(mean).item())
    if isinstance(mean, xr.DataArray) and set(mean.dims) == set(lattice.array.dims[1:]):
        try:
            mean = xr.align(mean, lattice.array, join="exact")[0].transpose(*lattice.array.dims[1:])
        except ValueError as error:
            raise InputError("The map of means is on another grid than the data.") from error
    if np.shape(mean) != lattice.shape[1:] or np.isinf(mean).any():
        raise InputError(
            f"mean has shape {np.shape(mean)}; a map of means needs {lattice.shape[1:]} cells, "
            "each finite or NaN."
        )
    return np.asarray(mean, float), None


def labelled_means(means: np.ndarray, lattice: Lattice) -> xr.DataArray:
    dims = lattice.array.dims[:1] if means.ndim == 1 else lattice.array.dims[1:]
    coords = {dim: lattice.array[dim].variable for dim in dims if dim in lattice.array.coords}
    return xr.DataArray(means, coords, dims, name="mean")


def _dates(lattice: Lattice) -> dict[str, np.ndarray]:
    sample, *plane = (lattice.array[dim].to_numpy() for dim in lattice.array.dims)
    if sample.dtype.kind != "M":
        return {}
    ends = [
        (len(axis), *(f"{end:.6g}" if axis.dtype.kind in "fiu" else end for end in axis[[0, -1]]))
        for axis in plane
    ]
    grid = hashlib.sha256(str(ends).encode()).hexdigest()[:12]
    return {f"grid_{grid}": sample[~np.isnat(sample)].astype("datetime64[ns]")}
