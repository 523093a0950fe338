"""The model of a whole field."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from gmrfdask._checks import number, whole_number
from gmrfdask._errors import InputError
from gmrfdask.fields.marginal._marginal import FieldMarginal
from gmrfdask.fields.multiscale._scales import ScaleGMRF, ScaleSum
from gmrfdask.fields.multiscale._spread import FieldSpread
from gmrfdask.fields.multiscale._time import TimeModel
from gmrfdask.lattice._transforms import find_transform
from gmrfdask.lattice.geography._sizes import remembered_size
from gmrfdask.results._base import Result, Summary
from gmrfdask.results._figures import Canvas

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PLANE = ("row", "column")
_LONGEST_SCALE = 10_000
_MOST_LAG_CELLS = 2**26


@dataclass(frozen=True, eq=False, repr=False)
class FieldModel(Result):
    """A field as ``mean + the sample's offset + GMRFs at several scales + noise``.

    ``fit_field`` makes one from data. The filling functions and ``simulate`` take it.

    Parameters
    ----------
    scales : sequence of dict
        Independent GMRFs. Each has a ``variance``, and a precision proportional to
        ``(1 + L) ** power``, where L is the lattice's Laplacian times ``scale ** 2``. ``power``
        is 1, 2 (the default) or 3. ``anisotropy`` and ``angle`` are as for a covariance family,
        and ``corners``, from -4 to 0.9, moves L's weight to the diagonal neighbours.
    noise : float
        The variance of the white noise.
    mean : float
        The mean where every term is at its centre.
    transform : {None, "log1p", "sqrt", "log", "dB"}
        The model describes the data after this transform.
    coefficients, centres : dict
        The mean gains ``coefficient * (term - centre)`` for each term: "row" and "column", which
        make a plane, and each covariate by its name.
    offset_variance : float
        Of the samples' offsets. A sample with observed cells has its offset estimated from them.
    centring : float
        The share of a fitted frame's own mean that ``simulate`` takes out, where the GMRFs would
        make the frames' means differ more than the data's do.
    spread : optional
        The calibration of standard deviations and intervals. None leaves the model's own.
    shape : (int, int), optional
        Of the frames that it was fitted on.
    variogram : xarray.DataArray, optional
        The data's, after the mean is taken out, by "direction" and "lag".
    candidates : pandas.DataFrame, optional
        The models that were tried, with their held-out error over that of the one chosen.
    time : optional
        How a frame is guessed from other dates: their ``persistence``, the ``velocity`` of any
        motion, and the usual value. The parts above describe a frame on its own.
    residual : FieldModel, optional
        With ``time``, the model of what that guess leaves.
    marginal : optional
        For rain and other skewed data: their ``dry_share`` and distribution, and the ``power`` of
        them that the parts above describe.

    Examples
    --------
    >>> import gmrfdask as gd
    >>> scales = [{"variance": 1, "scale": 2}, {"variance": 3, "scale": 40}]
    >>> model = gd.FieldModel(scales, noise=0.1)
    >>> round(float(model.covariance(0, 0)), 3)
    4.1
    """

    scales: tuple[ScaleGMRF, ...]
    noise: float = 0.0
    mean: float = 0.0
    transform: str | None = None
    _: KW_ONLY
    coefficients: dict[str, float] = field(default_factory=dict)
    centres: dict[str, float] = field(default_factory=dict)
    offset_variance: float = 0.0
    centring: float = 0.0
    spread: FieldSpread | None = None
    shape: tuple[int, int] | None = None
    variogram: xr.DataArray | None = None
    candidates: pd.DataFrame | None = None
    time: TimeModel | None = None
    residual: FieldModel | None = None
    marginal: FieldMarginal | None = None
    # Covariates that are maps are saved. Those that differ by sample may be as large as the data.
    _maps: dict[str, xr.DataArray] = field(default_factory=dict)
    _lattices: dict[str, xr.DataArray] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        if not isinstance(self.scales, list | tuple) or not self.scales:
            raise InputError("scales must list GMRFs, such as [{'variance': 1, 'scale': 3}].")
        find_transform(self.transform)
        slopes = {name: number(name, value) for name, value in self.coefficients.items()}
        checked = {
            "scales": tuple(map(_checked_scale, self.scales)),
            "noise": number("noise", self.noise, least=0),
            "mean": number("mean", self.mean),
            "offset_variance": number("offset_variance", self.offset_variance, least=0),
            "centring": number("centring", self.centring, least=0, most=1),
            "coefficients": slopes,
            "centres": {name: number(name, self.centres.get(name, 0.0)) for name in slopes},
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def covariates(self) -> tuple[str, ...]:
        """The names of the covariates in the mean."""
        return tuple(name for name in self.coefficients if name not in PLANE)

    @property
    def scales_km(self) -> tuple[tuple[float, float], ...] | None:
        """Each GMRF's longest and shortest scale on the ground, for the median cell; None if the
        data's coordinates did not give the size of a cell."""
        if (size := remembered_size(self.options)) is None:
            return None
        return tuple(size.semi_axes(s.scale, s.scale / s.anisotropy, s.angle) for s in self.scales)

    @property
    def _field(self) -> ScaleSum:
        return ScaleSum(self.scales, self.noise)

    @property
    def _forward(self) -> str | FieldMarginal | None:
        """What takes the data to the model's scale."""
        return self.marginal or self.transform

    def _for_tasks(self) -> FieldModel:
        """Return the model without the arrays that no task needs."""
        light = replace(self, time=None, residual=None)
        return replace(light, variogram=None, candidates=None, _maps={}, options={}, warnings=())

    def _mean_of(self, terms: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return the mean, given arrays of its terms that broadcast."""
        total: Any = np.asarray(self.mean)
        for name, coefficient in self.coefficients.items():
            total = total + coefficient * (terms[name].astype(float) - self.centres[name])
        return total

    def covariance(self, dy: int | np.ndarray, dx: int | np.ndarray) -> np.ndarray:
        """Return the covariance of the GMRFs and the noise between two cells.

        Parameters
        ----------
        dy, dx : int or array of int
            The rows and columns between them.

        Returns
        -------
        numpy.ndarray
        """
        down, across = np.broadcast_arrays(dy, dx)
        if down.dtype.kind not in "iu" or across.dtype.kind not in "iu":
            raise InputError("dy and dx count cells; give whole numbers.")
        down, across = down.astype(np.int64), across.astype(np.int64)
        shape = [int(np.abs(lags).max(initial=0)) + 1 for lags in (down, across)]
        if math.prod(shape) > _MOST_LAG_CELLS:
            raise InputError(f"The lags span over {_MOST_LAG_CELLS:,} cells; ask for shorter ones.")
        table = self._field.table(tuple(shape))
        return table[np.abs(down), shape[1] - 1 + np.where(down < 0, -across, across)]

    def plot(self, ax: Canvas = None) -> Figure:
        """Draw the variogram over the data's, along rows, columns and both diagonals.

        Parameters
        ----------
        ax : Axes, list of Axes, Figure or SubFigure, optional
            Where to draw. Axes take the panels in order, and the rest are left out.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from gmrfdask.fields.multiscale._plots import plot_variograms

        return plot_variograms(ax, self._field, self.variogram)

    def _described(self) -> str:
        count = len(self.scales)
        lengths = ", ".join(f"{each.scale:.3g}" for each in self.scales)
        kind = "anisotropic " * any(each.anisotropy > 1 for each in self.scales)
        terms = ["a plane"] * any(name in self.coefficients for name in PLANE)
        parts = [*terms, *self.covariates, f"{count} {kind}GMRF{'s' * (count > 1)}"]
        of = f", of {self.transform}" if self.transform else ""
        of += f", of {self.marginal.described()}" if self.marginal else ""
        of += f"; in time, {self.time.described()}" if self.time else ""
        return f"{' + '.join(parts)} (scale{'s' * (count > 1)} {lengths} cells) + noise{of}"

    def summary(self) -> Summary:
        facts = {
            "mean": self.mean,
            "noise variance": self.noise,
            "variance of the samples' offsets": self.offset_variance,
            "intervals": "not calibrated",
        }
        if self.spread is not None:
            facts["intervals"] = f"calibrated on {self.spread.cells:,} hidden cells"
        tables = {"GMRFs": pd.DataFrame([_columns(each) for each in self.scales])}
        if (in_km := self.scales_km) is not None:
            facts["median cell"] = str(remembered_size(self.options))
            tables["GMRFs"][["longest (km)", "shortest (km)"]] = in_km
        if self.coefficients:
            terms = pd.DataFrame({"coefficient": self.coefficients, "centre": self.centres})
            tables["Terms of the mean"] = terms.rename_axis("term")
        if self.candidates is not None:
            tables["Models tried"] = self.candidates
        if self.marginal is not None:
            facts |= self.marginal.facts()
        if self.time is None and self.options.get("time", False) is None:
            facts["from time"] = "nothing, as other samples did not lower the held-out error"
        if self.time is not None:
            facts |= self.time.facts()
            if self.time.candidates is not None:
                tables["Terms of time tried, on hidden frames"] = self.time.candidates
        return Summary(f"The field is {self._described()}.", facts, tables)


def _columns(scale: ScaleGMRF) -> dict[str, float]:
    return {
        "variance": scale.variance,
        "scale (cells)": scale.scale,
        "power": scale.power,
        "anisotropy": scale.anisotropy,
        "angle": scale.angle,
    }


def _checked_scale(given: object) -> ScaleGMRF:
    try:
        scale = given if isinstance(given, ScaleGMRF) else ScaleGMRF(**given)  # type: ignore[arg-type]
    except TypeError as error:
        raise InputError(
            f"A scale is {given!r}; give a dict of variance and scale, and optionally power, "
            "anisotropy, angle and corners."
        ) from error
    return ScaleGMRF(
        number("variance", scale.variance, above=0),
        number("scale", scale.scale, above=0, most=_LONGEST_SCALE),
        whole_number("power", scale.power, 1, 3),
        number("anisotropy", scale.anisotropy, least=1, most=100),
        number("angle", scale.angle),
        number("corners", scale.corners, least=-4, most=0.9),
    )
