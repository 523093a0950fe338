"""A power spectrum."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from gmrfdask._errors import InputError, WarningLog
from gmrfdask.fields._gmrf import GMRF
from gmrfdask.fields._stationary import Model, ModelLike, as_model, checked_plane
from gmrfdask.results._base import Result, Summary
from gmrfdask.results._figures import Canvas
from gmrfdask.spectra._expected import expected_periodogram
from gmrfdask.spectra._frequencies import Frequencies
from gmrfdask.spectra._plots import plot_spectrum
from gmrfdask.spectra._windows import DETRENDS, taper_weights

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def comparable_model(model: Any, transform: str | None) -> Model:
    """Return the model that a fit holds, unless it describes differently transformed values."""
    found = as_model(model)
    recorded = getattr(model, "options", {}).get("transform", transform)
    if (theirs := found.transform if isinstance(found, GMRF) else recorded) != transform:
        raise InputError(
            f"The model has the transform {theirs} and the spectrum has {transform}, so they "
            "cannot be compared. Use the same transform for both."
        )
    return found


@dataclass(frozen=True, eq=False, repr=False)
class Spectrum(Result):
    """A power spectrum. With ``by``, every array has the groups' dimensions first.

    Attributes
    ----------
    radial : xarray.Dataset
        Along "frequency", up to the Nyquist frequency.
        ``density`` is the mean of the 2-D density over each ring of ``ordinates`` frequencies.
        ``corrected`` is the same with the effect of gaps undone; their ratio is the gaps' bias.
        ``trusted`` is False where that took more than a factor of five, or there are no data.
        ``wavelength_km`` is on the ground, where the coordinates give the size of a cell.
    density : xarray.DataArray
        Variance per unit area of frequency, (ky, kx): its sum times the two frequency steps is the
        variance within segments. Frequencies follow the coordinates, not the order of storage.
    power_law : xarray.Dataset
        ``log10 corrected = intercept + slope * log10 frequency`` between the frequencies ``low``
        and ``high``, with the root mean square ``scatter`` about that line. ``outcome`` is
        "fitted", "constant", "no data" or "too few frequencies". Also the number of ``segments``
        and the share of their cells that was observed, ``coverage``.
    spacing : (float, float)
        The signed steps from one row and one column to the next.
    unit : str
        Of the spacing. Frequencies are in cycles per this unit.
    variable : str
        The name of the data.

    Examples
    --------
    >>> import gmrfdask as gd
    >>> model = gd.Exponential(scale=3)
    >>> x = gd.simulate(model, shape=(128, 128), samples=4, seed=0)
    >>> rings = gd.power_spectrum(x, segment=32).with_model(model).radial
    >>> round(float((rings["density"] / rings["model"]).mean()), 1)
    1.0
    """

    radial: xr.Dataset
    density: xr.DataArray
    power_law: xr.Dataset
    spacing: tuple[float, float]
    unit: str
    variable: str

    @property
    def slope(self) -> float | xr.DataArray:
        """The slope of the ring-averaged density; that of a transect's spectrum is higher by 1."""
        slope = self.power_law["slope"]
        return slope if slope.ndim else float(slope)

    def with_model(self, model: ModelLike) -> Spectrum:
        """Return this spectrum with a model's beside it, as ``radial["model"]``, for ``plot``.

        The model's curve is what this estimator would give, on average, for complete data drawn
        from the model. Taper, detrending and aliasing therefore affect both curves alike. If the
        data have gaps, compare it with ``corrected``.

        Parameters
        ----------
        model : Covariance, GMRF, or a fit that holds one
            Of the same values: it must have been fitted under the same transform.

        Returns
        -------
        Spectrum
        """
        found = comparable_model(model, self.options["transform"])
        rows, columns = self.options["segment"]
        tapers = (
            taper_weights(self.options["window"], rows),
            taper_weights(self.options["window"], columns),
        )
        warnings = WarningLog(self.warnings)
        plane = checked_plane(found, warnings)
        power = expected_periodogram(plane, tapers, DETRENDS[self.options["detrend"]])
        grid = Frequencies((rows, columns), self.spacing, self.unit)
        curve = "frequency", grid.ring_means(power) * grid.cell_area
        radial = self.radial.assign(model=curve)
        return replace(self, radial=radial, options=dict(self.options), warnings=warnings.messages)

    def plot(self, ax: Canvas = None) -> Figure:
        """Draw the radial spectrum with its slope, the 2-D spectrum, and the groups' slopes.

        Parameters
        ----------
        ax : Axes, list of Axes, Figure or SubFigure, optional
            Where to draw. Axes take the panels in order, and the rest are left out.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plot_spectrum(
            ax, self.radial, self.density, self.power_law, self.unit, self.variable
        )

    @property
    def _km(self) -> float | None:
        """The length of the unit on the ground."""
        first = self.radial.isel(frequency=0)
        return (
            float(first.wavelength_km * first.frequency)
            if "wavelength_km" in first.coords
            else None
        )

    def summary(self) -> Summary:
        law, name = self.power_law, self.variable or "the field"
        rows, columns = self.options["segment"]
        segments = int(law.segments.sum())
        coverage = float((law.coverage * law.segments).sum()) / segments
        facts = {
            "segments": f"{segments:,} of {rows} x {columns} cells",
            "taper": self.options["window"],
            "detrend": self.options["detrend"],
            "transform": self.options["transform"] or "none",
            "observed": f"{coverage:.2%} of their cells",
            "frequency": f"cycles per {self.unit}",
        }
        slopes = law.slope.to_numpy()[np.isfinite(law.slope.to_numpy())]
        if not slopes.size:
            finding = f"No slope could be fitted to the spectrum of {name}."
        elif law.slope.ndim:
            low, middle, high = np.quantile(slopes, [0, 0.5, 1])
            finding = (
                f"The spectrum of {name} has slopes from {low:.2f} to {high:.2f}, with median "
                f"{middle:.2f}, in {slopes.size:,} groups by {self.options['by']}."
            )
        else:
            finding = (
                f"The spectrum of {name} has slope {slopes[0]:.2f} between {float(law.low):.3g} "
                f"and {float(law.high):.3g} cycles per {self.unit}."
            )
            if (km := self._km) is not None:
                ends = km / float(law.low), km / float(law.high)
                finding = finding[:-1] + ": wavelengths of {:.4g} to {:.4g} km.".format(*ends)
        if law.slope.ndim:
            table = law[["slope", "low", "high", "segments", "coverage", "outcome"]].to_dataframe()
            return Summary(finding, facts, {"Slopes": table})

        area = abs(rows * columns * self.spacing[0] * self.spacing[1])
        facts["variance in segments"] = f"{float(self.density.sum()) / area:.5g}"
        shown = np.unique(np.geomspace(1, self.radial.sizes["frequency"], 14).round().astype(int))
        table = self.radial.isel(frequency=shown - 1).to_dataframe().drop(columns="ordinates")
        table.insert(0, "wavelength", 1 / table.index)
        if law.coverage == 1:
            table = table.drop(columns=["corrected", "trusted"])
        return Summary(finding, facts, {"Radial spectrum, some rings": table})
