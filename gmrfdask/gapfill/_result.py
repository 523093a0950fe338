"""The result of validating a filling."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from gmrfdask.results._base import Result, Summary
from gmrfdask.results._figures import Canvas

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAP_SIDE = 600  # about the pixels of a panel


@dataclass(frozen=True, eq=False, repr=False)
class FillValidation(Result):
    """How well hidden cells were filled.

    Attributes
    ----------
    scores : pandas.DataFrame
        A row for each kind of "gap": the hidden "cells"; their "rmse" and "bias" (filled less
        true), in the data's units; the "linear_rmse" of linear interpolation and the "ratio" of
        the two RMSEs, both on the cells which that can reach; and the intervals' "coverage".
    confidence : float
        The coverage that the intervals should have.
    histogram : xarray.DataArray
        Counts of the errors, in their own standard deviations, by the centre of their bin.
    example : xarray.Dataset
        A patch with the last kind of gap: "truth", "hidden" and "filled".
    by_distance : pandas.DataFrame
        The hidden "cells", their "rmse", "bias" and "coverage", and the intervals' mean "width",
        by "distance" in cells from the nearest observation. "gap_share" is the share of the real
        gaps' cells that lie at that distance.
    by_intensity : pandas.DataFrame
        Under a marginal, as for rain: the same by the "fill", with the filled "total" over the true
        one. Heavy fills lie above nine tenths of the wet cells, and dry ones below a twentieth of
        their median. A last row has the cells that were truly wet.
    in_time : pandas.DataFrame or None
        Under a model with time: the same gaps, and whole frames, with the "linear_rmse" of linear
        interpolation in time.

    Examples
    --------
    >>> import numpy as np
    >>> import gmrfdask as gd
    >>> model = gd.GMRF([[0, 0.2, 0], [0.2, 0, 0.2], [0, 0.2, 0]])
    >>> x = gd.simulate(model, shape=(64, 64), seed=0)
    >>> check = gd.validate_fill(x, model, hide=np.eye(64), seed=0)
    >>> int(check.scores["cells"].iloc[0]), check.confidence
    (64, 0.95)
    """

    scores: pd.DataFrame
    confidence: float
    histogram: xr.DataArray
    example: xr.Dataset
    by_distance: pd.DataFrame | None = None
    _maps: xr.Dataset | None = None
    in_time: pd.DataFrame | None = None
    by_intensity: pd.DataFrame | None = None

    def plot(self, ax: Canvas = None) -> Figure:
        """Draw maps of the data, the fill and its uncertainty; a patch with its hidden cells,
        filled and true; and the errors by distance and in standard deviations.

        Parameters
        ----------
        ax : Axes, list of Axes, Figure or SubFigure, optional
            Where to draw. Axes take the panels in order, and the rest are left out.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from gmrfdask.gapfill._plots import plot_validation

        scored = self.histogram, self.by_distance, self.confidence
        return plot_validation(ax, self.example, self.scores.index[-1], *scored, self._maps)

    def summary(self) -> Summary:
        scores = self.scores
        ratio = scores["ratio"].mean()
        size = f"{ratio:.2f} times that of linear interpolation"
        if np.isnan(ratio):
            size = f"{np.average(scores['rmse'] ** 2, weights=scores['cells']) ** 0.5:.3g}"
        covered = np.average(scores["coverage"], weights=scores["cells"])
        tables = {"By kind of gap": scores}
        if self.in_time is not None:
            tables["Beside linear interpolation in time"] = self.in_time
        if self.by_distance is not None:
            tables["By distance from the nearest observation"] = self.by_distance
        if self.by_intensity is not None:
            tables["By the filled value"] = self.by_intensity
        return Summary(
            f"On {scores['cells'].sum():,} hidden cells the error of filling was {size}, and "
            f"{100 * covered:.1f}% of the {100 * self.confidence:g}% intervals held the true "
            "value.",
            {"model": self.options["model"]},
            tables,
        )


def as_maps(frames: dict[str, xr.DataArray], title: str, flipped: bool) -> xr.Dataset:
    """Return the (y, x) frames "data", "filled" and perhaps "sd", thinned for a picture."""
    step = -(-max(frames["data"].shape) // _MAP_SIDE)
    cut = slice(None, None, -step if flipped else step), slice(None, None, step)
    thinned = {name: np.asarray(each[cut], np.float32) for name, each in frames.items()}
    return xr.Dataset(
        {n: (("row", "column"), each) for n, each in thinned.items()}, attrs={"title": title}
    )


def runs_upwards(x: xr.DataArray) -> bool:
    """Say whether the y coordinate of a (sample, y, x) lattice rises, so row 0 is the bottom."""
    index = x.indexes.get(x.dims[1])
    return index is not None and len(index) > 1 and index.is_monotonic_increasing and index[0] != 0
