"""The empirical variogram of a lattice, from one pass."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from numbers import Integral
from typing import Literal

import numpy as np
import xarray as xr

from gmrfdask._checks import number, one_of, whole_number
from gmrfdask._errors import InputError, WarningLog
from gmrfdask._types import Dims, LatticeLike, TransformName
from gmrfdask.engine._blocks import Block
from gmrfdask.engine._statistic import Sums
from gmrfdask.geostat._bins import ESTIMATORS, classify_lags, semivariance
from gmrfdask.geostat._pairs import half_disc, root_differences, squared_differences
from gmrfdask.geostat._result import Variogram
from gmrfdask.lattice._lattice import Lattice, as_lattice
from gmrfdask.lattice.geography._sizes import cell_options, cell_size, remembered_size

_DEFAULT_LAG = 32
_LONGEST_LAG = 512
_MOST_DIRECTIONS = 36


def variogram(
    x: LatticeLike,
    *,
    max_lag: int | None = None,
    bin_width: float = 1.0,
    estimator: Literal["matheron", "cressie-hawkins"] = "matheron",
    directions: int | Sequence[float] | None = None,
    tolerance: float | None = None,
    transform: TransformName | None = None,
    dims: Dims | None = None,
) -> Variogram:
    """Estimate the semivariance, half the mean squared difference of two cells, by distance.

    Every pair of observed cells of one sample counts, and the samples are pooled.

    Parameters
    ----------
    x : array_like
        A NumPy, Dask or xarray lattice, (y, x) or (sample, y, x), with NaN at missing cells.
    max_lag : int, optional
        The longest distance, rounded to a cell; at most 512. The default is half the shorter
        side, from 5 to 32.
    bin_width : float
        Distances are rounded to a multiple of this, at least 0.1, to form classes. At 1 the first
        class holds the diagonal neighbours too, so plot against ``bins["distance"]``.
    estimator : {"matheron", "cressie-hawkins"}
        The second averages square roots of absolute differences, and so resists outliers. Its
        cost grows with the square of ``max_lag``.
    directions : int or sequence of float, optional
        Angles in degrees, from rising column index towards rising row index, or a number of
        evenly spread angles. By default all directions are pooled.
    tolerance : float, optional
        A pair counts for a direction within this many degrees. The default is 90 over the number
        of directions, and 22.5 for fewer than four.
    transform : {"log1p", "sqrt", "log", "dB"}, optional
        Applied to the values first.
    dims : pair of names, optional
        The lattice axes, if they are not the last two.

    Returns
    -------
    Variogram
        Its ``fit`` method fits a covariance family.

    Notes
    -----
    For a class of N pairs with differences d, the semivariance is::

        matheron          mean(d ** 2) / 2
        cressie-hawkins   mean(abs(d) ** 0.5) ** 4 / (0.457 + 0.494 / N + 0.045 / N ** 2) / 2

    The first is computed by FFT, at a cost that hardly grows with ``max_lag``. The constants of the
    second assume Gaussian differences, so on skewed data such as rain it is far below the first.

    Examples
    --------
    >>> import gmrfdask as gd
    >>> x = gd.simulate(gd.Spherical(scale=4), shape=(64, 64), samples=4, seed=0)
    >>> gd.variogram(x, max_lag=5).bins["semivariance"].values.round(1)
    array([0.4, 0.7, 0.9, 1. , 1. ])
    """
    lattice = as_lattice(x, dims, transform)
    estimator = one_of("estimator", estimator, ESTIMATORS)
    bin_width = number("bin_width", bin_width, least=0.1)
    angles, tolerance = _sectors(directions, tolerance)
    _, rows, columns = lattice.shape
    if max_lag is None:
        max_lag = min(_DEFAULT_LAG, max(min(rows, columns) // 2, 5))
    max_lag = whole_number("max_lag", max_lag, 1, _LONGEST_LAG)
    max_lag = min(max_lag, max(1, round(math.hypot(rows - 1, columns - 1))))
    reach = min(max_lag, rows - 1), min(max_lag, columns - 1)

    warnings = WarningLog()
    sums = lattice.reduce(
        partial(_sum_pairs, estimator, half_disc(max_lag, reach)),
        halo=((0, reach[0]), reach[1]),
        label="Variogram",
        options={"max_lag": max_lag, "estimator": estimator},
        warnings=warnings,
    )
    pairs, total = sums["pairs"], sums["total"]
    mean, square = (sums["powers"][1:] / sums["powers"][0]).tolist()
    classes = classify_lags(pairs, total, max_lag, bin_width, angles, tolerance)
    if not classes.pairs.any():
        raise InputError(
            f"No two observed cells of one sample lie within {max_lag} cells of each other"
            + (". Raise max_lag" if angles is None else " in these directions. Raise tolerance")
            + ", or check that the last two axes are the lattice (dims)."
        )
    warnings.add(*oblong_cells(lattice))

    count = classes.add_up(classes.pairs)
    lengths = classes.add_up(classes.pairs * np.hypot(classes.dy, classes.dx))
    table = {
        "semivariance": semivariance(estimator, count, classes.add_up(classes.total)),
        "pairs": count.astype(np.int64),
        "distance": lengths / np.where(count > 0, count, np.nan),
    }
    coords = {} if angles is None else {"direction": np.array(angles)}
    coords["lag"] = np.arange(1, classes.shape[1] + 1) * bin_width
    shape = classes.shape[-len(coords) :]
    by_lag = {"semivariance": semivariance(estimator, pairs, total), "pairs": pairs, "total": total}
    cell = cell_options(lattice.array)
    if (size := remembered_size(cell)) is not None:
        km = classes.add_up(classes.pairs * size.km(classes.dy, classes.dx))
        table["distance_km"] = km / np.where(count > 0, count, np.nan)
    return Variogram(
        bins=xr.Dataset({k: (tuple(coords), v.reshape(shape)) for k, v in table.items()}, coords),
        lags=xr.Dataset(
            {name: (("dy", "dx"), values) for name, values in by_lag.items()},
            {"dy": np.arange(reach[0] + 1), "dx": np.arange(-reach[1], reach[1] + 1)},
        ),
        variable=str(lattice.array.name or ""),
        mean=mean,
        data_variance=max(0.0, square - mean**2),
        options={
            "max_lag": max_lag,
            "bin_width": bin_width,
            "estimator": estimator,
            "directions": angles,
            "tolerance": tolerance,
            "transform": transform,
        }
        | cell,
        warnings=warnings.messages,
    )


def oblong_cells(lattice: Lattice) -> list[str]:
    """Return a warning if the coordinates say that a step along y is not a step along x."""
    consequence = (
        "Lags are counted in cells, so a field that is isotropic on the ground is not so here. Use "
        "an anisotropic fit, and a variogram's directions or its classes in km."
    )
    if (size := cell_size(lattice.array)) is not None:
        return size.warnings(consequence)
    height, width = np.abs(lattice.steps)
    if not abs(height / width - 1) > 0.05:
        return []
    return [f"The cells measure {height:.4g} by {width:.4g}. {consequence}"]


def _sectors(
    directions: int | Sequence[float] | None, tolerance: float | None
) -> tuple[tuple[float, ...] | None, float]:
    if directions is None:
        if tolerance is not None:
            raise InputError("tolerance applies to directions; give those too, or leave it out.")
        return None, 90.0
    if isinstance(directions, Integral):
        count = whole_number("The number of directions", directions, 1, _MOST_DIRECTIONS)
        angles = tuple(180 * k / count for k in range(count))
    else:
        given = np.array(directions, dtype=object)
        angles = tuple(number("A direction", angle) % 180 for angle in given.ravel())
        if given.ndim != 1 or not 0 < len(set(angles)) == len(angles) <= _MOST_DIRECTIONS:
            raise InputError(
                f"directions is {directions!r}; give a count, or a list of 1 to "
                f"{_MOST_DIRECTIONS} different angles (a and a + 180 are the same)."
            )
    if tolerance is None:
        return angles, 90 / max(4, len(angles))
    return angles, number("tolerance", tolerance, least=0, most=90)


def _sum_pairs(estimator: str, wanted: np.ndarray, block: Block) -> Sums:
    differences = squared_differences if estimator == "matheron" else root_differences
    pairs, total = differences(block.values, block.shape[1:], wanted)
    cells = block.core[~np.isnan(block.core)].astype(float)
    return {
        "pairs": pairs,
        "total": total,
        "powers": np.array([cells.size, cells.sum(), cells @ cells]),
    }
