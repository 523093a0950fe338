"""The moment vector of one block.

The cells near gaps, whose own order is not the largest, are summed one by one. The others are
usually most, and the cheapest of three routes sums them:

- "direct": one by one too;
- "outline": only the anchors one by one, and the other entries from the set's outline;
- "lags": likewise, but the anchors from the block's lag products, less those of all other centres.
"""

from functools import cache

import numpy as np

from gmrfdask.fields._discs import Discs
from gmrfdask.lattice._plateaus import strips
from gmrfdask.selection._moments import add_moments, matrix_starts
from gmrfdask.selection.sums._lags import lag_products
from gmrfdask.selection.sums._layout import INSIDE, NEAR_OBSERVED, NEAREST_GAP, OBSERVED, Layout
from gmrfdask.selection.sums._outline import MOVES, Outline
from gmrfdask.selection.sums._products import Products, Recipe, Sorting, cover

# Measured nanoseconds: of a product, of loading a term, and for each cell of an FFT and its lags.
_PRODUCT, _TERM, _FFT, _LAG = 0.045, 0.25, 2.5, 0.25
_SETTING_UP = 1e6  # the outline's tables and algebra
_WORTH_COMPILING = 3e6  # the FFT takes a second to compile, which small lattices never win back
_FEWEST_TERMS = 8  # radius 2; in smaller discs, nearly every entry would be an anchor
_MOST_CELLS = 2**21  # of several samples laid out together, with their margins
_PROBED_CELLS, _FEWEST_PROBES = 2**15, 32  # enough rows to tell routes that differ much


class _Plan:
    """The recipes: one for each order; then, by outline, the anchors, ends and beginnings."""

    def __init__(self, discs: Discs, by_outline: bool) -> None:
        offsets = discs.offsets
        terms = np.zeros((len(offsets) + 2, 5), int)
        terms[2:] = np.column_stack([offsets, -offsets, np.ones(len(offsets))])
        recipes, places = [], []
        for size in discs.pairs + 2:
            rows, columns = np.indices((size, size)).reshape(2, -1)
            tiles, own = cover(np.maximum(rows, columns), np.minimum(rows, columns), size)
            recipes.append(Recipe(terms[:size], tiles))
            places.append(own)
        if by_outline:
            self.outline = Outline(offsets)
            recipes += [Recipe(terms, self.outline.anchors.tiles), *self.outline.recipes * 2]
        self.products = Products(recipes)
        starts = self.products.starts
        self.places = np.hstack([starts[order] + own for order, own in enumerate(places)])


_plan = cache(_Plan)


def block_moments(values: np.ndarray, discs: Discs, halo: int) -> np.ndarray:
    """Return the moment vector of (sample, y, x) values; all beyond their ``halo`` is missing."""
    samples, _, columns = values.shape
    cells = values.size // columns * (columns + 2 * discs.reach)
    parts = np.array_split(values, min(samples, -(-cells // _MOST_CELLS)))
    moments = [_moments(part, discs, halo) for part in parts]
    return moments[0] if len(moments) == 1 else add_moments(moments, discs)


def _moments(values: np.ndarray, discs: Discs, halo: int) -> np.ndarray:
    starts, shift = matrix_starts(discs), _typical_value(values)
    moments = np.zeros(starts[-1])
    if np.isnan(shift):
        return moments
    layout, far = Layout(values, shift, discs.reach), int(discs.squared_radii[-1]) + 1
    layout.map_gaps(far, halo)
    route = _cheapest_route(layout, len(discs.offsets) + 2)
    if route == "lags":
        layout.map_surroundings(far)
    plan = _plan(discs, route != "direct")
    sums = plan.products.sum(layout, _sortings(layout, discs, route))
    moments[0], moments[1:] = shift, sums[plan.places]
    if route == "direct":
        return moments

    first, last = plan.products.starts[discs.largest + 1 :][:2]
    anchors = plan.outline.anchors.from_tiles(sums[first:last])
    ends, beginnings = sums[last:].reshape(2, -1)
    if route == "lags":
        centres = int(np.count_nonzero(layout.maps[INSIDE]))
        anchors = plan.outline.anchors.from_lags(*lag_products(layout), anchors, centres)
    moments[starts[-2] :] = plan.outline.gram(anchors, ends - beginnings).ravel()
    return moments


def _sortings(layout: Layout, discs: Discs, route: str) -> list[Sorting]:
    """Say which cells get which of the plan's recipes."""
    inside, anchors = INSIDE * layout.size, discs.largest + 1
    recipes = np.full((4, 256, 2), -1)
    recipes[0, :, 0] = np.searchsorted(discs.squared_radii, np.arange(256)) - 1
    recipes[0, :, 1] = {"direct": discs.largest, "outline": anchors, "lags": -1}[route]
    sortings = [Sorting(NEAREST_GAP * layout.size, inside, recipes[0])]
    for i, (dy, dx) in enumerate(MOVES if route != "direct" else [], 1):
        recipes[i, 1, 0], recipes[i, 0, 1] = anchors + i, anchors + len(MOVES) + i
        sortings.append(Sorting(inside, inside + dy * layout.stride + dx, recipes[i]))
    if route == "lags":
        recipes[3, 1, 0] = anchors
        sortings.append(Sorting(NEAR_OBSERVED * layout.size, inside, recipes[3]))
    return sortings


def _cheapest_route(layout: Layout, terms: int) -> str:
    """Estimate each route's time from some of the rows. The choice changes only the rounding."""
    whole = terms * (terms + 10) / 2 * _PRODUCT + terms * _TERM
    if terms < _FEWEST_TERMS or layout.size * whole < _SETTING_UP:
        return "direct"
    maps = layout.maps.reshape(len(layout.maps), -1, layout.stride)
    # The golden ratio spreads the rows evenly, whatever the height of a frame.
    probes = max(_FEWEST_PROBES, _PROBED_CELLS // layout.stride)
    rows = (np.arange(probes) * 0.618034 % 1 * (maps.shape[1] - 1)).astype(int)
    inside, scale = maps[INSIDE, rows], maps.shape[1] / probes
    centres, observed, *ends = (
        scale * np.count_nonzero(each)
        for each in (inside, maps[OBSERVED, rows], np.diff(inside), maps[INSIDE, rows + 1] - inside)
    )
    anchors = terms * (4.5 * _PRODUCT + _TERM)
    outline = sum(ends) * (0.8 * whole + 3 * terms * _TERM) + _SETTING_UP
    # Beside an open gap, the other centres reach as far into it as into the data.
    others = min(layout.size - centres, 2 * (observed - centres))
    transforms = _WORTH_COMPILING + layout.size * (_FFT + layout.reach * _LAG)
    costs = {
        "direct": centres * whole,
        "outline": outline + centres * anchors,
        "lags": outline + others * anchors + transforms,
    }
    return min(costs, key=costs.__getitem__)


def _typical_value(values: np.ndarray) -> float:
    """Return the mean of a spread of observed cells; NaN if there are none."""
    for some in values[:: 1 + len(values) // 16, :: 1 + values.shape[1] // 16], *strips(values):
        seen = some[~np.isnan(some)]
        if seen.size:
            return float(seen.mean(dtype=float))
    return np.nan
