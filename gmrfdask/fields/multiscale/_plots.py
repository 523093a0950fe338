"""The picture of a FieldModel."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from gmrfdask.fields.multiscale._scales import DIRECTIONS, ScaleSum
from gmrfdask.results._figures import Canvas, panels


def plot_variograms(ax: Canvas, field: ScaleSum, data: xr.DataArray | None) -> Figure:
    figure, (whole, parts) = panels(ax, 2)
    longest = min(256, round(4 * max(each.scale for each in field.scales)) + 4)
    lags = np.arange(1, (longest if data is None else int(data["lag"].max())) + 1)

    def variogram(of: ScaleSum, step: tuple[int, int]) -> np.ndarray:
        table = of.table((len(lags) + 1,) * 2)
        return of.variance - table[step[0] * lags, len(lags) + step[1] * lags]

    for name, step in DIRECTIONS.items():
        length = np.hypot(*step)
        (line,) = whole.loglog(length * lags, variogram(field, step), label=name)
        if data is not None:
            whole.plot(length * data["lag"], data.sel(direction=name), ".", color=line.get_color())
    whole.set_title("The model (lines)" + ("" if data is None else " and the data (dots)"))

    along = DIRECTIONS["along rows"]
    total = variogram(field, along)
    shares = {f"scale {each.scale:.3g}": ScaleSum((each,), 0.0) for each in field.scales}
    for name, part in (shares | {"noise": ScaleSum((), field.noise)}).items():
        parts.semilogx(lags, variogram(part, along) / total, label=name)
    parts.set(title="Its parts, along rows", ylabel="share of the semivariance", ylim=(0, 1.02))
    whole.set_ylabel("semivariance")
    for axes in whole, parts:
        axes.set_xlabel("distance (cells)")
        axes.legend()
    return figure
