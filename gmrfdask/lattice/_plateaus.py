"""Telling a code for missing data from dry weather, by the shape of the cells that hold it.

Both are a plateau: one value, at an end of the range, over large parts of a frame. But rain
tapers off towards its dry cells, and a sea towards its freezing point, whereas the edge of a
radar's range or of a swath cuts through values of every size.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

_PROBED_CELLS = 2**15  # along rows, and as many along columns: a hundredth of a full block
_STRIP_CELLS = 2**17
_LEAST_SHARE = 0.02  # a clipped sensor saturates fewer cells, and a margin has more
# An outline's length is counted in cell sides, for each cell on its smaller side: cells scattered
# at random have 2 or more, and a square 8 cells wide has 0.5. The "cut" is where the cells along
# it lie, from the nearest other value (0) to the mean of all the others (1). A plateau is suspect
# if its outline is no longer, and its cut no lower, than in one of these pairs.
_CUT = (0.5, 0.75)  # radar reflectivity above its floor has cuts of up to 0.7
_CUT_AT_ZERO = (0.1, 0.75)  # CHIRPS has cuts of 1 beside dry cells, with outlines from 0.12
_STRAIGHT_CUT = (0.01, 0.1)  # a swath may end over dark water; no weather has so plain an outline
_FEWEST_VALUES = 20  # fewer are classes, which may lie side by side in any order
_NO_ECHO = (-32, -32.5)  # in dBZ: dry, though far below the weakest echo


class Plateau(NamedTuple):
    """The cells that hold one end of the range, and the others. Most figures are estimates."""

    value: float = math.nan
    cells: float = 0
    others: float = 0
    total: float = 0  # of the others' distances from the value
    nearest: float = math.inf  # the least of those distances
    outline: float = 0  # pairs of neighbours with the value and another
    outline_total: float = 0  # of the distances in those pairs
    variety: int = 0  # the most values that differ in any one block


def find_plateaus(values: np.ndarray, low: float, high: float) -> tuple[Plateau, Plateau]:
    """Measure both ends of a (sample, y, x) block's range, along some rows and columns."""
    skip = math.ceil(values.size / _PROBED_CELLS)
    step = max(1, min(skip, min(values.shape[1:]) // 16))
    frames = values[:: math.ceil(skip / step)]
    first = step // 2
    rows, columns = frames[:, first::step], frames[:, :, first::step].swapaxes(1, 2)
    lines = [np.array(each, order="C") for each in (rows, columns)]
    some = lines[0].ravel()[:: max(1, lines[0].size // 2048)]
    variety = len(np.unique(some[~np.isnan(some)]))
    seen = [line[~np.isnan(line)] for line in lines]
    with np.errstate(over="ignore"):
        return _measure(values, lines, seen, low, variety), _measure(
            values, lines, seen, high, variety
        )


def strips(values: np.ndarray) -> Iterator[np.ndarray]:
    """Yield an array in parts that stay in the cache, from one pass over them to the next."""
    if values.size <= _STRIP_CELLS:
        yield values
    elif values.size > _STRIP_CELLS * len(values):
        for part in values:
            yield from strips(part)
    else:
        step = _STRIP_CELLS * len(values) // values.size
        yield from (values[first : first + step] for first in range(0, len(values), step))


def _measure(
    values: np.ndarray,
    lines: Sequence[np.ndarray],
    seen: Sequence[np.ndarray],
    value: float,
    variety: int,
) -> Plateau:
    cells = others = total = outline = outline_total = 0.0
    nearest = math.inf
    for line, observed in zip(lines, seen, strict=True):
        count, weight = np.count_nonzero(observed == value), values.size / line.size
        apart = observed[observed != value] if count else observed
        cells += weight * count / 2
        if apart.size == 0:
            continue
        others += weight * apart.size / 2
        # All lie on one side of the value.
        total += weight * abs(float(apart.sum(dtype=float)) - apart.size * value) / 2
        nearest = min(nearest, *(abs(float(end) - value) for end in (apart.min(), apart.max())))
        if count:
            inside = line == value
            outside = ~(inside | np.isnan(line))
            for a, b in (np.s_[..., 1:], np.s_[..., :-1]), (np.s_[..., :-1], np.s_[..., 1:]):
                across = np.abs(line[a][outside[a] & inside[b]].astype(float) - value)
                outline += weight * across.size
                outline_total += weight * float(across.sum())
    if cells > _LEAST_SHARE / 2 * values.size:  # it may be reported, so count it
        cells = sum(int(np.count_nonzero(strip == value)) for strip in strips(values))
    return Plateau(value, cells, others, total, nearest, outline, outline_total, variety)


def merge_plateaus(parts: Sequence[Plateau], value: float) -> Plateau:
    """Return the plateau at ``value``, which is the furthest of the parts' own."""
    moved = [_moved(part, value) for part in parts if not math.isnan(part.value)]
    if not moved:
        return Plateau()
    _, cells, others, total, nearest, outline, outline_total, variety = zip(*moved, strict=True)
    return Plateau(
        value,
        sum(cells),
        sum(others),
        sum(total),
        min(nearest),
        sum(outline),
        sum(outline_total),
        max(variety),
    )


def _moved(part: Plateau, value: float) -> Plateau:
    if part.value == value:
        return part
    gap, cells = abs(part.value - value), part.cells + part.others
    return Plateau(value, 0, cells, part.total + gap * cells, gap, 0, 0, part.variety)


def suspect_plateau(low: Plateau, high: Plateau, cells: int) -> Plateau | None:
    """Return the end of the range that looks like a code, if one does."""
    ends = [a for a, b in ((low, high), (high, low)) if _looks_like_a_code(a, b.value, cells)]
    # A code at one end also makes a cliff beside the other. Its own outline is the plainer.
    return min(ends, key=lambda end: end.outline / end.cells, default=None)


def _looks_like_a_code(plateau: Plateau, far_end: float, cells: int) -> bool:
    """Say whether a plateau is large, in one piece or few, and unlike the end of a real range."""
    value, nearest = plateau.value, plateau.nearest
    spread = abs(far_end - value) - nearest
    if plateau.cells < _LEAST_SHARE * cells or not (plateau.others and spread > 0):
        return False
    outline = plateau.outline / min(plateau.cells, plateau.others)
    if outline > _CUT[0] or value in _NO_ECHO:
        return False
    if value < 0 < far_end and nearest == -value != far_end:  # but -1, 0 and 1 are classes
        return True  # a negative number below a quantity that starts at exactly 0
    if plateau.variety < _FEWEST_VALUES:
        return value != 0 and nearest > 2 * spread
    if nearest > spread:
        return True
    # Few pairs, as where a plateau fills whole frames, say little of its edge.
    if plateau.outline < math.sqrt(plateau.cells) / 16:
        return False
    at_outline, overall = plateau.outline_total / plateau.outline, plateau.total / plateau.others
    return any(
        outline <= longest and at_outline - nearest > lowest * (overall - nearest)
        for longest, lowest in (_CUT if value else _CUT_AT_ZERO, _STRAIGHT_CUT)
    )
