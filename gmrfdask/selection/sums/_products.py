"""Sums of products of a cell's surroundings, over cells that are told apart by labels.

A term is x(s + a) + sign x(s + b) for two offsets a and b; term 0 is the constant 1. Products are
summed in tiles of 3 terms by 4, which is what a processor's vector registers hold. Cells wait
until a batch with one recipe is full, so the lattice is read once, in order, and from the cache.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gmrfdask._kernels import kernel
from gmrfdask.engine._workspace import workspace
from gmrfdask.selection.sums._layout import Layout
from gmrfdask.selection.sums._vectors import (
    LABELS,
    LANES,
    add_product,
    add_totals,
    aligned,
    alike,
    gather,
    item,
    labels_of,
    load,
    prefetch,
    quad_of,
    store,
)

TILE_ROWS, TILE_COLUMNS = 3, LANES
TILE_SIZE = TILE_ROWS * TILE_COLUMNS
_BATCH = 128  # cells: a tile's seven terms then fit the first cache with room to spare
_PANEL = 768  # columns; the rows around waiting cells then stay in the second cache
_CHOICES = 2 * 256  # of a label and a mark
_PITCH = _BATCH + 8  # not a power of two, so that terms do not compete for the cache


class Recipe(NamedTuple):
    """What to sum over the cells with some label."""

    terms: np.ndarray  # rows of (ay, ax, by, bx, sign); the first stands for the constant
    tiles: np.ndarray  # rows of 3 + 4 numbers of terms


class Sorting(NamedTuple):
    """Gives each cell a recipe, by a label and a mark of 0 or 1 from the maps of a layout."""

    labels: int  # where they start, among the maps laid end to end
    marks: int
    recipes: np.ndarray  # by label and mark; -1 for cells to skip


def cover(rows: np.ndarray, columns: np.ndarray, terms: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the tiles of a grid that hold some products, and where each is among their sums."""
    across = terms // TILE_COLUMNS + 1
    used, numbers = np.unique(
        rows // TILE_ROWS * across + columns // TILE_COLUMNS, return_inverse=True
    )
    tiles = np.hstack(
        [
            used[:, None] // across * TILE_ROWS + np.arange(TILE_ROWS),
            used[:, None] % across * TILE_COLUMNS + np.arange(TILE_COLUMNS),
        ]
    )
    places = numbers * TILE_SIZE + rows % TILE_ROWS * TILE_COLUMNS + columns % TILE_COLUMNS
    return np.minimum(tiles, terms - 1), places


class Products:
    """Several recipes. Their sums lie in one vector, each recipe's from ``starts[recipe]`` on."""

    def __init__(self, recipes: Sequence[Recipe]) -> None:
        self._terms = np.vstack([recipe.terms for recipe in recipes])
        self._signs = self._terms[:, 4].astype(float)
        self._tiles = np.vstack([recipe.tiles for recipe in recipes]) * _PITCH
        sizes = np.array([(0, 0), *((len(terms), len(tiles)) for terms, tiles in recipes)])
        self._bounds, self._most_terms = sizes.cumsum(axis=0), int(sizes[:, 0].max())
        self.starts = self._bounds[:, 1] * TILE_SIZE

    def sum(self, layout: Layout, sortings: Sequence[Sorting]) -> np.ndarray:
        """Sum over the cells of a layout, each of which every sorting may give a recipe."""
        queues = 2 * (len(self._bounds) - 1)
        sums = np.zeros(self.starts[-1])
        _sum_products(
            layout.x,
            layout.maps.ravel(),
            _segments(layout),
            np.array([(each.labels, each.marks) for each in sortings]),
            np.array([each.recipes for each in sortings]),
            self._bounds,
            self._terms[:, :4].reshape(-1, 2) @ [layout.stride, 1],
            self._signs,
            self._tiles,
            workspace("queued cells", queues * _BATCH, np.intp),
            np.zeros(queues, np.intp),
            aligned("terms of a batch", self._most_terms * _PITCH),
            sums,
            layout.blank,
            (layout.reach + 2) * layout.stride,  # the row to fetch, just below the disc
        )
        return sums


def _segments(layout: Layout) -> np.ndarray:
    """Return (start, stop) of the cells to read in turn: down one panel of columns, then on."""
    panels = -(-layout.stride // _PANEL)
    step = layout.stride * max(1, _PANEL // layout.stride)
    edges = np.arange(panels + 1) * step // panels
    spans = np.column_stack([edges[:-1], edges[1:]])[:, None]
    firsts = np.arange(layout.blank, layout.end, step)[:, None]
    return np.minimum(spans + firsts, layout.end).reshape(-1, 2)


@kernel(_nrt=False)
def _sum_products(
    x: np.ndarray,
    maps: np.ndarray,
    segments: np.ndarray,
    offsets: np.ndarray,
    recipes: np.ndarray,
    bounds: np.ndarray,
    moves: np.ndarray,
    signs: np.ndarray,
    tiles: np.ndarray,
    cells: np.ndarray,
    counts: np.ndarray,
    terms: np.ndarray,
    sums: np.ndarray,
    blank: int,
    ahead: int,
) -> None:
    """Queue cells until a queue is full, or at the end is left over; then sum its batch.

    Each recipe has two queues: of single cells, and of fours side by side, which load faster. It
    is all one kernel because a callee would be compiled twice.
    """
    segment, sorting, cell, stop, unfinished = 0, -1, 0, 0, len(counts)
    one = other = 0
    while unfinished:
        if cell < stop:
            label, mark = item(maps, one + cell), item(maps, other + cell)
            recipe, run = item(recipes, _CHOICES * sorting + 2 * label + mark), cell + 1
            # Beside a gap, the labels change from cell to cell: measuring their runs would not pay.
            while run < stop and (recipe < 0 or item(maps, one + cell + LANES - 1) == label):
                length = min(
                    alike(load(maps, one + run), labels_of(label)),
                    alike(load(maps, other + run), labels_of(mark)),
                )
                if length < LABELS:
                    run = min(run + length, stop)
                    break
                run = min(run + LABELS, stop)
            if recipe < 0:
                cell = run
                continue
            step = LANES if run - cell >= LANES else 1
            queue = 2 * recipe + (step == LANES)
            count = item(counts, queue)
            while cell + step <= run and count < _BATCH:
                cells[queue * _BATCH + count] = cell
                prefetch(x, cell + ahead)
                count, cell = count + step, cell + step
            counts[queue] = count
            if count < _BATCH:
                continue
        elif segment < len(segments):
            sorting = sorting + 1 if sorting + 1 < len(offsets) else 0
            one, other = item(offsets, 2 * sorting), item(offsets, 2 * sorting + 1)
            cell, stop = item(segments, 2 * segment), item(segments, 2 * segment + 1)
            segment += sorting + 1 == len(offsets)
            continue
        else:
            queue = unfinished = unfinished - 1
        count, recipe = counts[queue], queue // 2
        if count == 0:
            continue
        counts[queue] = 0

        # Load the terms, with zeros to fill the last quad.
        first, last, queued = bounds[recipe, 0], bounds[recipe + 1, 0], queue * _BATCH
        for i in range(count + LANES - 1):
            terms[i] = i < count
        if queue % 2:
            for term in range(first + 1, last):
                sign, row = quad_of(item(signs, term)), (term - first) * _PITCH
                a, b = item(moves, 2 * term), item(moves, 2 * term + 1)
                for i in range(0, count, LANES):
                    own = item(cells, queued + i)
                    both = add_product(load(x, own + a), sign, load(x, own + b))
                    store(terms, row + i, both)
        else:
            for i in range(0, count, LANES):
                four = (
                    item(cells, queued + i),
                    item(cells, queued + i + 1) if i + 1 < count else blank,
                    item(cells, queued + i + 2) if i + 2 < count else blank,
                    item(cells, queued + i + 3) if i + 3 < count else blank,
                )
                for term in range(first + 1, last):
                    sign = quad_of(item(signs, term))
                    a, b = item(moves, 2 * term), item(moves, 2 * term + 1)
                    both = add_product(gather(x, a, four), sign, gather(x, b, four))
                    store(terms, (term - first) * _PITCH + i, both)

        # Multiply them.
        for tile in range(bounds[recipe, 1], bounds[recipe + 1, 1]):
            u0 = u1 = u2 = u3 = v0 = v1 = v2 = v3 = w0 = w1 = w2 = w3 = quad_of(0.0)
            for i in range(0, count, LANES):
                u = load(terms, tiles[tile, 0] + i)
                v = load(terms, tiles[tile, 1] + i)
                w = load(terms, tiles[tile, 2] + i)
                z = load(terms, tiles[tile, 3] + i)
                u0, v0, w0 = add_product(u0, u, z), add_product(v0, v, z), add_product(w0, w, z)
                z = load(terms, tiles[tile, 4] + i)
                u1, v1, w1 = add_product(u1, u, z), add_product(v1, v, z), add_product(w1, w, z)
                z = load(terms, tiles[tile, 5] + i)
                u2, v2, w2 = add_product(u2, u, z), add_product(v2, v, z), add_product(w2, w, z)
                z = load(terms, tiles[tile, 6] + i)
                u3, v3, w3 = add_product(u3, u, z), add_product(v3, v, z), add_product(w3, w, z)
            add_totals(sums, tile * TILE_SIZE, u0, u1, u2, u3)
            add_totals(sums, tile * TILE_SIZE + LANES, v0, v1, v2, v3)
            add_totals(sums, tile * TILE_SIZE + 2 * LANES, w0, w1, w2, w3)
