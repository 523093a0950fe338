"""A stationary Gaussian Markov random field on a lattice."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr
from numpy.typing import ArrayLike

from gmrfdask._checks import number
from gmrfdask._errors import InputError, WarningLog
from gmrfdask._types import MapLike
from gmrfdask.fields._implied import implied_on_plane, implied_on_torus, warn_of_truncation
from gmrfdask.fields._symbol import half_stencil, symbol, symbol_range
from gmrfdask.fields._validity import MARGIN
from gmrfdask.lattice._transforms import find_transform
from gmrfdask.results._base import Result, Summary
from gmrfdask.results._figures import Canvas

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_NONZEROS = 2**28  # 3 GiB of values and indices


def as_stencil(weights: np.ndarray, **attrs: Any) -> xr.DataArray:
    """Label a centred array with its offsets."""
    dy, dx = (np.arange(side) - side // 2 for side in weights.shape)
    return xr.DataArray(weights, {"dy": dy, "dx": dx}, ("dy", "dx"), attrs=attrs)


@dataclass(frozen=True, eq=False, repr=False)
class GMRF(Result):
    """A field whose cells depend on the rest only through a fixed pattern of neighbours.

    ``E[x(s) | rest] = mean + sum over k of stencil(k) * (x(s + k) - mean)``

    Parameters
    ----------
    stencil : array_like
        The weights, with odd sides, 0 at the centre, and equal at opposite offsets. It becomes a
        DataArray (dy, dx). Offsets count rows and columns of the array, whichever way its
        coordinates run; a fit states that way in ``stencil.attrs["orientation"]``.
    conditional_variance : float
        ``Var[x(s) | rest]``.
    mean : float or xarray.DataArray
        One number; a map (y, x) of each pixel's mean; or, for a fit about each sample's own
        mean, those means.
    transform : {None, "log1p", "sqrt", "log", "dB"}
        The model describes the data after this transform.
    standard_errors : xarray.DataArray, optional
        Of a fitted stencil's weights. Least squares takes them from a jackknife over eight folds.
        They ignore the choice of order, and are not reliable where a constraint binds.
    torus : (int, int), optional
        The torus that the model was fitted on. It need be valid only there.
    nodes : int, optional
        The number of cells that it was fitted on.
    data_variance : float, optional
        Of those data about the mean, on the model's scale.

    Examples
    --------
    >>> import gmrfdask as gd
    >>> model = gd.GMRF([[0, 0.1, 0], [0.3, 0, 0.3], [0, 0.1, 0]])
    >>> round(model.eigenvalue_range[0], 6)
    0.2
    """

    stencil: xr.DataArray
    conditional_variance: float = 1.0
    mean: float | xr.DataArray = 0.0
    transform: str | None = None
    _: KW_ONLY
    standard_errors: xr.DataArray | None = None
    torus: tuple[int, int] | None = None
    nodes: int | None = None
    data_variance: float | None = None

    if TYPE_CHECKING:  # the constructor takes any array, and the attribute is always labelled

        def __init__(
            self,
            stencil: ArrayLike,
            conditional_variance: float = 1.0,
            mean: float | MapLike = 0.0,
            transform: str | None = None,
            **others: Any,
        ) -> None: ...

    def __post_init__(self) -> None:
        given = self.stencil
        if isinstance(given, xr.DataArray) and set(given.dims) == {"dy", "dx"}:
            given = given.transpose("dy", "dx")
            for dim, index in given.indexes.items():
                given = given if index.is_monotonic_increasing else given.sortby(dim)
        weights = np.array(given, float)
        if weights.ndim != 2 or not all(side % 2 for side in weights.shape):
            raise InputError(f"The stencil has shape {weights.shape}; it needs two odd sides.")
        mirrored = weights[::-1, ::-1]
        if not np.isfinite(weights).all() or not np.allclose(weights, mirrored, 1e-9, 1e-12):
            raise InputError("The stencil's weights must be finite and equal at opposite offsets.")
        if weights.flat[weights.size // 2] != 0:
            raise InputError("The stencil's centre must be 0: a cell does not predict itself.")
        find_transform(self.transform)
        mean: Any = self.mean
        if np.ndim(mean) == 0:
            mean = number("mean", np.asarray(mean).item())
        elif not isinstance(mean, xr.DataArray):
            if np.ndim(mean) != 2:
                raise InputError("mean must be a number, or a (y, x) map of each pixel's mean.")
            mean = xr.DataArray(np.asarray(mean, float), dims=("y", "x"))
        checked = {
            "stencil": as_stencil((weights + mirrored) / 2, **getattr(given, "attrs", {})),
            "conditional_variance": number(
                "conditional_variance", self.conditional_variance, above=0
            ),
            "mean": mean,
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def eigenvalue_range(self) -> tuple[float, float]:
        """The least and greatest eigenvalue of the precision times the conditional variance.

        The model is valid if the least is positive.
        """
        return symbol_range(self.stencil.to_numpy(), self.torus)

    @property
    def on_boundary(self) -> bool:
        """Whether the least eigenvalue is at the margin, 1e-6, that fits keep from invalidity.

        That is common on real data. Such a model predicts well, but says little about the variance
        at large scales.
        """
        return self.eigenvalue_range[0] < 1.01 * MARGIN

    def spectrum(self, fy: ArrayLike, fx: ArrayLike) -> np.ndarray:
        """Return the spectral density.

        Parameters
        ----------
        fy, fx : array_like
            Frequencies in cycles a cell, along rows and columns. They broadcast.

        Returns
        -------
        numpy.ndarray
            Its mean over all frequencies from -0.5 to 0.5 is the variance.
        """
        wy, wx = 2 * np.pi * np.asarray(fy, float), 2 * np.pi * np.asarray(fx, float)
        return self.conditional_variance / symbol(self.stencil.to_numpy(), wy, wx)

    def covariance(self, dy: ArrayLike, dx: ArrayLike) -> np.ndarray:
        """Return the covariance that the model implies, on its torus or else on the plane.

        Parameters
        ----------
        dy, dx : array_like of int
            Lags in rows and columns. They broadcast.

        Returns
        -------
        numpy.ndarray
        """
        lags = np.array(np.broadcast_arrays(dy, dx))
        if lags.dtype.kind not in "iuf" or not (np.isfinite(lags) & (lags == lags.round())).all():
            raise InputError("A GMRF has a covariance only at lags of whole cells; round them.")
        (down, across), weights = lags.astype(np.int64), self.stencil.to_numpy()
        if self.torus is not None:
            rows, columns = self.torus
            torus = implied_on_torus(weights, self.conditional_variance, (rows, columns))
            return torus.base[down % rows, across % columns]
        table = implied_on_plane(weights, self.conditional_variance)
        warn_of_truncation(table.error, WarningLog())
        return table.at(down, across)

    def precision(self, mask: MapLike | tuple[int, int]) -> scipy.sparse.csr_array:
        """Return the precision matrix of some cells, given all the others.

        Parameters
        ----------
        mask : array_like of bool, or (int, int)
            True at the cells wanted, or the shape of a whole lattice. If the model was fitted on a
            torus of this shape, neighbours wrap around.

        Returns
        -------
        scipy.sparse.csr_array
            Cells in row-major order. At most 2**28 entries.
        """
        whole = isinstance(mask, tuple) and np.shape(mask) == (2,)
        wanted = np.broadcast_to(True, np.asarray(mask)) if whole else np.asarray(mask)
        if wanted.ndim != 2 or wanted.dtype != bool:
            raise InputError("mask must be a 2-D array of booleans, or a shape (rows, columns).")
        weights = -self.stencil.to_numpy() / self.conditional_variance
        weights.flat[weights.size // 2] = 1 / self.conditional_variance
        cells = wanted.size if whole else np.count_nonzero(wanted)
        if cells * np.count_nonzero(weights) > _MOST_NONZEROS:
            raise InputError(
                f"The precision of {cells:,} cells would exceed {_MOST_NONZEROS:,} entries. "
                "Ask for a smaller region."
            )
        numbers = np.full(wanted.shape, -1, np.int32)
        numbers[wanted] = np.arange(cells)
        reach = [(side // 2, side // 2) for side in weights.shape]
        if wanted.shape == self.torus:
            numbers = np.pad(numbers, reach, mode="wrap")
        else:
            numbers = np.pad(numbers, reach, constant_values=-1)
        (y, x), (dy, dx) = np.nonzero(wanted), np.nonzero(weights)
        columns = np.column_stack([numbers[y + i, x + j] for i, j in zip(dy, dx, strict=True)])
        inside = columns >= 0
        values = np.broadcast_to(weights[dy, dx], columns.shape)[inside]
        starts = np.append(0, np.cumsum(inside.sum(axis=1))).astype(np.int32)
        matrix = scipy.sparse.csr_array((values, columns[inside], starts), shape=(cells, cells))
        matrix.sum_duplicates()
        return matrix

    def plot(self, ax: Canvas = None) -> Figure:
        """Draw the stencil and the spectrum that it implies.

        Parameters
        ----------
        ax : Axes, list of Axes, Figure or SubFigure, optional
            Where to draw. Axes take the panels in order, and the rest are left out.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from gmrfdask.fields._plots import plot_gmrf

        sides = self.torus or (201, 201)
        fy, fx = (np.fft.fftshift(np.fft.fftfreq(min(side, 512))) for side in sides)
        return plot_gmrf(ax, self.stencil, self.spectrum(fy[:, None], fx))

    def summary(self) -> Summary:
        offsets, weights = half_stencil(self.stencil.to_numpy())
        table = pd.DataFrame({"dy": offsets[:, 0], "dx": offsets[:, 1], "weight": weights})
        if self.standard_errors is not None:
            table["standard error"] = half_stencil(self.standard_errors.to_numpy())[1]
        nearest_first = np.argsort((offsets**2).sum(axis=1), kind="stable")
        table = table.iloc[nearest_first].query("weight != 0")
        least = self.eigenvalue_range[0]
        state = " (not valid)" if least <= 0 else " (on the boundary)" if self.on_boundary else ""
        facts = {
            "mean": {1: "each sample's own", 2: "each pixel's own"}.get(
                np.ndim(self.mean), self.mean
            ),
            "transform": self.transform,
            "conditional variance": self.conditional_variance,
            "least eigenvalue": f"{least:.3g}{state}",
            "fitted on": self.nodes and f"{self.nodes:,} nodes",
            "orientation": self.stencil.attrs.get("orientation"),
        }
        return Summary(
            f"A GMRF in which each cell depends on {2 * len(table)} neighbours.",
            {name: fact for name, fact in facts.items() if fact is not None},
            {"Weights, the same at (-dy, -dx)": table} if len(table) else {},
        )
