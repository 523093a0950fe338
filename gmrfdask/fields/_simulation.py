"""An account of simulated fields, for the command's output and report."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import xarray as xr

from gmrfdask.engine._tasks import compute
from gmrfdask.results._base import Result, Summary
from gmrfdask.results._figures import Canvas, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN_SIDE = 1024
_SHOWN_SAMPLES = 3


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Result):
    """What was drawn, and how. It is never saved: the fields' own attributes say the same."""

    path: str
    model: str
    shape: tuple[int, ...]
    method: str
    covariance_error: float
    _fields: xr.DataArray

    def plot(self, ax: Canvas = None) -> Figure:
        (shown,) = compute(self._fields[:_SHOWN_SAMPLES, :_SHOWN_SIDE, :_SHOWN_SIDE])
        part = "" if shown.shape[1:] == self.shape[1:] else ", first rows and columns"
        low, high = shown.quantile([0.005, 0.995]).to_numpy()
        figure, axes = panels(ax, len(shown))
        for number, panel in enumerate(axes):
            image = panel.imshow(shown[number], vmin=low, vmax=high)
            panel.set(title=f"Sample {number}{part}", xlabel="column", ylabel="row")
        panel.figure.colorbar(image, ax=panel, shrink=0.85)
        return figure

    def summary(self) -> Summary:
        samples, rows, columns = self.shape
        return Summary(
            f"Wrote {samples:,} field{'s' * (samples > 1)} of {rows:,} x {columns:,} cells to "
            f"{self.path}.",
            {
                "model": self.model,
                "method": self.method,
                "covariance error": f"{self.covariance_error:.2g} of the variance",
                **{name: self.options[name] for name in ("boundary", "seed")},
            },
        )


def describe(fields: xr.DataArray, path: str) -> Simulation:
    """Return the account of what ``simulate`` returned, once written to ``path``."""
    attrs = fields.attrs
    return Simulation(
        path,
        attrs["model"],
        fields.shape,
        attrs["method"],
        attrs["covariance_error"],
        fields,
        options={name: attrs[name] for name in ("boundary", "seed")},
        warnings=tuple(attrs.get("warnings", "").splitlines()),
    )
