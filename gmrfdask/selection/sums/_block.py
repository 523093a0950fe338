"""The moment vector of one block.

The cells near gaps, whose own order is not the largest, are summed one by one. The others are
usually most, and the cheapest of three routes sums them:

- "direct": one by one too;
- "outline": only the anchors one by one, and the other entries from the set's outline;
- "lags": likewise, but the anchors from the block's lag products, less those of all other centres.
"""

from functools import cache, cached_property

import numpy as np

from gmrfdask.fields._discs import Discs
from gmrfdask.selection._moments import matrix_starts
from gmrfdask.selection.sums._lags import lag_products
from gmrfdask.selection.sums._layout import Layout
from gmrfdask.selection.sums._outline import Outline, outline_labels
from gmrfdask.selection.sums._products import Products, Recipe, cover

# Measured nanoseconds: of a product, of loading a term, and for each cell of an FFT and its lags.
_PRODUCT, _TERM, _FFT, _LAG = 0.045, 0.25, 4.0, 0.3
_SETTING_UP = 1e6  # the outline's tables and algebra
_FIRST_RECIPE = np.array([-1, 0, *[-1] * 254])


class _Plan:
    """The tables for one set of discs. Each order's recipe has the order's number."""

    def __init__(self, discs: Discs) -> None:
        self._offsets = offsets = discs.offsets
        self._terms = np.zeros((len(offsets) + 2, 5), int)
        self._terms[2:] = np.column_stack([offsets, -offsets, np.ones(len(offsets))])
        recipes, places = [], []
        for size in discs.pairs + 2:
            rows, columns = np.indices((size, size)).reshape(2, -1)
            tiles, own = cover(np.maximum(rows, columns), np.minimum(rows, columns), size)
            recipes.append(Recipe(self._terms[:size], tiles))
            places.append(own)
        self.direct = Products(recipes)
        self.places = np.hstack(
            [start + own for start, own in zip(self.direct.starts, places, strict=False)]
        )
        self.far = int(discs.squared_radii[-1]) + 1
        self.order_of = np.searchsorted(discs.squared_radii, np.arange(256)) - 1
        self.order_near_gaps = np.where(self.order_of < discs.largest, self.order_of, -1)

    @cached_property
    def outline(self) -> Outline:
        return Outline(self._offsets)

    @cached_property
    def anchors(self) -> Products:
        return Products([Recipe(self._terms, self.outline.anchor_tiles)])


_plan = cache(_Plan)


def block_moments(values: np.ndarray, discs: Discs) -> np.ndarray:
    """Return the moment vector of (sample, y, x) values, which have a halo of ``discs.reach``."""
    starts, shift = matrix_starts(discs), _typical_value(values)
    moments = np.zeros(starts[-1])
    if np.isnan(shift):
        return moments
    plan, layout = _plan(discs), Layout(values, shift, discs.reach)
    nearest = layout.nearest_gap(plan.far)
    inside = np.equal(nearest, plan.far, out=layout.buffer("inside").view(bool)).view(np.uint8)
    labels = outline_labels(layout, inside)
    route = _cheapest_route(layout, inside, labels, len(discs.offsets) + 2)
    orders = plan.order_of if route == "direct" else plan.order_near_gaps
    moments[0], moments[1:] = shift, plan.direct.sum(layout, nearest, orders)[plan.places]
    if route == "direct":
        return moments

    if route == "outline":
        anchors = plan.outline.anchors(plan.anchors.sum(layout, inside, _FIRST_RECIPE))
    else:
        others = layout.near_observed(plan.far)
        rest = plan.anchors.sum(layout, np.subtract(others, inside, out=others), _FIRST_RECIPE)
        centres = np.count_nonzero(inside)
        anchors = plan.outline.anchors_from_lags(*lag_products(layout), rest, centres)
    gram = plan.outline.gram(anchors, plan.outline.sum_along(layout, labels))
    moments[starts[-2] :] = gram.ravel()
    return moments


def _cheapest_route(
    layout: Layout, inside: np.ndarray, labels: list[np.ndarray], terms: int
) -> str:
    """Estimate each route's time, in about nanoseconds. The choice changes only the rounding."""
    centres, observed = np.count_nonzero(inside), np.count_nonzero(layout.observed)
    whole = terms * (terms + 10) / 2 * _PRODUCT + terms * _TERM
    anchors = terms * (4.5 * _PRODUCT + _TERM)
    outline = sum(map(np.count_nonzero, labels)) * (0.8 * whole + 3 * terms * _TERM) + _SETTING_UP
    # Beside an open gap, the other centres reach as far into it as into the data.
    others = min(layout.size - centres, 2 * (observed - centres))
    costs = {
        "direct": centres * whole,
        "outline": outline + centres * anchors,
        "lags": outline + others * anchors + layout.size * (_FFT + layout.reach * _LAG),
    }
    return min(costs, key=costs.__getitem__)


def _typical_value(values: np.ndarray) -> float:
    """Return the mean of a spread of observed cells; NaN if there are none."""
    some = values[:: 1 + len(values) // 16, :: 1 + values.shape[1] // 16]
    seen = some[~np.isnan(some)]
    return float(seen.mean(dtype=float) if seen.size else np.fmin.reduce(values, axis=None))
