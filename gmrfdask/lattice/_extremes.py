"""The extremes of the data, gathered in passing, and what they reveal about bad input."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from gmrfdask._errors import InputError
from gmrfdask.lattice._plateaus import (
    Plateau,
    find_plateaus,
    merge_plateaus,
    strips,
    suspect_plateau,
)

_SENTINELS = np.concatenate(
    [
        [-9999000, -8888000, -999999, -99999, -9999.9, -9999, -8888, -999.9, -999, -99.9, -99],
        [99, 999, 999.9, 9999, 9999.9, 99999, 999999],
        [-(2**31), -32768, -32767, -28672, 255, 32767, 65534, 65535, 2**31, 2**32],
    ]
)
_HUGE = 1e19  # just below 1e20, the least of the fill values of CMIP, NetCDF and GDAL
_COMMON_SHARE = 0.01  # a measured quantity seldom has this share of its cells at one large number


class Extremes(NamedTuple):
    """The extremes of some cells. Counts are kept only for extremes that look like sentinels."""

    low: float = math.inf
    high: float = -math.inf
    low_count: float = 0
    high_count: float = 0
    ordinary_low: float = math.inf  # the extremes without those look-alikes
    ordinary_high: float = -math.inf
    plateaus: tuple[Plateau, Plateau] = (Plateau(), Plateau())  # at low and high, if measured


def _looks_like_sentinel(value: float) -> bool:
    return abs(value) >= _HUGE or bool((np.abs(value / _SENTINELS - 1) < 1e-7).any())


def _extremes(values: np.ndarray) -> tuple[float, float]:
    low, high = math.inf, -math.inf
    for strip in strips(values):
        low = np.fmin.reduce(strip, axis=None, initial=low)
        high = np.fmax.reduce(strip, axis=None, initial=high)
    return float(low), float(high)


def infinite_cell(sample: int, row: int, column: int) -> InputError:
    return InputError(
        f"The cell at sample {sample}, row {row}, column {column} is infinite. "
        "Set such cells to NaN, or declare them missing with --nodata inf (nodata=)."
    )


def find_extremes(values: np.ndarray, origin: tuple[int, ...] = (0, 0, 0)) -> Extremes:
    """Survey the float (sample, y, x) cells at ``origin``, and refuse an infinite one."""
    low, high = _extremes(values)
    if low == -math.inf or high == math.inf:
        raise infinite_cell(*np.argwhere(np.isinf(values))[0] + origin)
    odd = [value for value in (low, high) if low <= high and _looks_like_sentinel(value)]
    if not odd:
        return Extremes(low, high, 0, 0, low, high)
    at_low, at_high = (values == value if value in odd else False for value in (low, high))
    ordinary = _extremes(values[~np.logical_or(at_low, at_high)])
    return Extremes(
        low, high, int(np.count_nonzero(at_low)), int(np.count_nonzero(at_high)), *ordinary
    )


def find_extremes_in_frames(values: np.ndarray, origin: tuple[int, ...] = (0, 0, 0)) -> Extremes:
    """As ``find_extremes``, and measure the shapes that the extremes make in the frames."""
    extremes = find_extremes(values, origin)
    if extremes.low > extremes.high:
        return extremes
    return extremes._replace(plateaus=find_plateaus(values, extremes.low, extremes.high))


def merge_extremes(parts: Iterable[Extremes]) -> Extremes:
    parts = [Extremes(), *parts]
    low, high = min(part.low for part in parts), max(part.high for part in parts)
    return Extremes(
        low,
        high,
        sum(part.low_count for part in parts if part.low == low),
        sum(part.high_count for part in parts if part.high == high),
        min(part.ordinary_low for part in parts),
        max(part.ordinary_high for part in parts),
        (
            merge_plateaus([part.plateaus[0] for part in parts], low),
            merge_plateaus([part.plateaus[1] for part in parts], high),
        ),
    )


def suspect_sentinels(extremes: Extremes, cells: int) -> dict[float, float]:
    """Return the extremes that probably mean "missing", each with its share of the cells.

    A usual code is suspect if it stands apart from the other values, or is large and common.
    Any other value is suspect by the shape of its cells.
    """
    spread = max(0.0, extremes.ordinary_high - extremes.ordinary_low)
    ends = [
        (extremes.low, extremes.low_count, extremes.ordinary_low - extremes.low),
        (extremes.high, extremes.high_count, extremes.high - extremes.ordinary_high),
    ]
    plateau = suspect_plateau(*extremes.plateaus, cells)
    by_shape = {} if plateau is None else {float(plateau.value): plateau.cells / cells}
    return by_shape | {
        float(value): count / cells
        for value, count, gap in ends
        if count and (gap > spread / 2 or (abs(value) > 999 and count > _COMMON_SHARE * cells))
    }


def sentinel_messages(extremes: Extremes, cells: int) -> list[str]:
    return [
        f"The value {value:.8g} fills {100 * share:.3g}% of the cells and looks like a code for "
        f"missing data. If it is one, say so with --nodata {value:.8g} (nodata=)."
        for value, share in suspect_sentinels(extremes, cells).items()
    ]


def require_variation(extremes: Extremes) -> None:
    """Refuse data from which no dependence can be learnt."""
    if extremes.low > extremes.high:
        raise InputError("All cells are missing. Check the variable, --nodata and --sel.")
    if extremes.low == extremes.high:
        what = "All frames are dry (0)" if extremes.low == 0 else f"Every cell is {extremes.low:g}"
        raise InputError(
            f"{what}: the field is constant, so it has no dependence to learn. "
            "Choose another variable, period or region."
        )
