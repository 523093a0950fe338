"""The passes that fill a lattice: survey each frame, condense its tiles, solve seams, finish."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import partial

import dask.array as da
import numpy as np

from gmrfdask.engine._blocks import Span
from gmrfdask.engine._replicates import generator
from gmrfdask.engine._tiles import Key, TileGraph, Window
from gmrfdask.gapfill._frames import Centring, Frame
from gmrfdask.gapfill._layers import (
    Marginal,
    Minimum,
    Product,
    normal_half_width,
    observed_layers,
    wanted_cells,
)
from gmrfdask.gapfill._seam import across_seam
from gmrfdask.gapfill.stencil._reach import Reach
from gmrfdask.gapfill.stencil._system import (
    Condensed,
    SeamSolution,
    TileSystem,
    condense,
    finish,
    solve_seams,
)

_TILE_SIDES = 512, 256  # for stencils up to radius 3, and beyond


def tile_side(stencil: np.ndarray) -> int:
    """Return the side of the tiles. Work for each cell grows with it, and with the radius cubed."""
    return _TILE_SIDES[len(stencil) > 7]


@dataclass(frozen=True)
class Filling:
    """One model and one set of options, applied to windows of a lattice of shape ``frame``."""

    frame: tuple[int, int]
    wraps: bool
    centring: Centring
    stencil: np.ndarray
    deviation: float
    reach: Reach
    max_distance: float | None
    minimum: Minimum
    product: Product = field(default_factory=Product)
    seam: int = 0  # columns to borrow, on a global grid
    start: int = 0  # the number of the arrays' first sample

    @property
    def layers(self) -> list[str]:
        return self.product.layers(self.centring.transform)

    def lazy(self, arrays: dict[str, da.Array]) -> da.Array:
        """Return the layers as a (layer, sample, y, x) array."""
        if self.seam and not self.wraps:
            wider = replace(self, frame=(self.frame[0], self.frame[1] + 2 * self.seam), seam=0)
            return across_seam(wider.lazy, arrays, self.seam)
        graph = TileGraph(
            arrays, max(self.frame) if self.wraps else tile_side(self.stencil), self.start
        )
        batches = [replace(self, product=part) for part in self.product.batches(graph.task_cells)]
        halo = len(self.stencil) - 1 + self.reach.margin + math.ceil(self.max_distance or 0)
        keys: list[list[list[Key]]] = [[] for _ in batches]
        for group in graph.groups:
            if graph.whole:
                finished = [graph.each_tile("fill", b.fill_frame, group, 0) for b in batches]
            else:
                frames = self.centring.add_survey(graph, group)
                given = [frames] * len(graph.tiles)
                tiles = graph.each_tile("condense", self._condense, group, halo, given, frames)
                finished = [b._add_finish(graph, group, halo, frames, tiles) for b in batches]
            for batch, part in zip(keys, finished, strict=True):
                batch.append(part)
        return graph.array(keys, [len(b.layers) for b in batches], arrays["raw"].dtype)

    def _add_finish(
        self, graph: TileGraph, group: Span, halo: int, frames: Key, tiles: list[Key]
    ) -> list[Key]:
        seams = graph.add("seams", partial(self._solve_seams, group), tiles)
        shares = [graph.add("share", partial(_share, i), frames, seams) for i in range(len(tiles))]
        return graph.each_tile("fill", self._fill_tile, group, halo, shares, seams)

    def _condense(self, window: Window, frame: Frame) -> Condensed:
        return condense(self._system(window, frame)[0], self.stencil)

    def _solve_seams(self, group: Span, tiles: list[list[Condensed]]) -> list[list[SeamSolution]]:
        variance = self.product.confidence is not None
        return [
            solve_seams(parts, self.stencil, partial(self._noise, (sample,)), variance=variance)
            for sample, *parts in zip(range(*group), *tiles, strict=True)
        ]

    def _noise(self, key: tuple[int, ...], cells: int) -> np.ndarray:
        if (draws := self.product.draws) is None:
            return np.zeros((cells, 1))
        columns = [generator(self.product.seed, d, *key).standard_normal(cells) for d in draws]
        return self.deviation * np.stack(columns, axis=1)

    def fill_patch(self, patch: Window) -> np.ndarray:
        """Return the layers of a patch that counts as a lattice of its own."""
        rows, columns = patch.arrays["raw"].shape
        window = Window(patch.sample, (0, rows), (0, columns), (0, 0), patch.arrays)
        return replace(self, frame=(rows, columns)).fill_frame(window)

    def usable(self, window: Window) -> np.ndarray:
        """Mark the cells that count as data."""
        return ~np.isnan(self.centring.values(window))

    def fill_frame(self, window: Window) -> np.ndarray:
        """Return the layers of a frame that is one tile."""
        return self._fill_tile(window, (self.centring.frame([self.centring.survey(window)]), None))

    def _fill_tile(self, window: Window, given: tuple[Frame, SeamSolution | None]) -> np.ndarray:
        frame, seams = given
        layers = observed_layers(window.arrays["raw"][window.core], self.layers)
        system, wanted = self._system(window, frame)
        at = np.nonzero(wanted)
        if not len(at[0]):
            return layers
        values, sd = np.zeros((1, len(at[0]))), None
        if len(system.load):
            corner = window.rows[0], window.columns[0]
            noise = partial(self._noise, (window.sample, *corner))
            variance = self.product.confidence is not None
            solved, variances = finish(system, self.stencil, seams, noise, variance=variance)
            shown = system.find(at[0] + corner[0], at[1] + corner[1])
            values = solved[shown].T
            sd = None if variances is None else self.deviation * np.sqrt(variances[shown])
        means = window.arrays["means"][window.core][at] if "means" in window.arrays else frame.mean
        layers[:, at[0], at[1]] = self._present(values, sd, means, frame)
        return layers

    def _present(
        self, values: np.ndarray, sd: np.ndarray | None, means: np.ndarray | float, frame: Frame
    ) -> np.ndarray:
        """Turn anomalies on the model's scale into the layers' values at the filled cells."""
        marginal = Marginal.of(self.centring.transform, self.minimum, frame.nonnegative)
        if sd is None:
            return marginal(values + means)
        return marginal.with_interval(values[0] + means, sd, normal_half_width, self.product)

    def wanted(self, window: Window) -> np.ndarray:
        """Mark the missing cells that are to be filled."""
        wanted = wanted_cells(window, self.usable(window), self.max_distance)
        return wanted & ~np.isnan(window.arrays["means"]) if "means" in window.arrays else wanted

    def _system(self, window: Window, frame: Frame) -> tuple[TileSystem, np.ndarray]:
        """Return a tile's system, and which of the tile's cells are to be filled."""
        radius, margin = len(self.stencil) // 2, self.reach.margin
        values = self.centring.values(window) - frame.mean
        wanted = self.wanted(window)
        if (frame.empty and self.product == Product()) or not wanted.any():
            # The answer is the mean, or is not asked for: spare solving for a whole frame.
            nothing = TileSystem(np.empty((2, 0), np.int32), np.empty(0), np.empty(0, bool))
            return nothing, wanted[window.core]
        if self.wraps:
            return TileSystem.on_torus(values, self.stencil), wanted
        # Tiles at the lattice's edge also own the margin beyond it.
        (top, bottom), (left, right) = (
            (start or -margin, stop + margin * (stop == size))
            for (start, stop), size in zip((window.rows, window.columns), self.frame, strict=True)
        )
        wide = margin + radius
        rows = np.arange(top - radius - wide, bottom + radius + wide)
        columns = np.arange(left - radius - wide, right + radius + wide)
        known = _reframed(values, window.origin, rows, columns, np.nan)
        gaps = _reframed(wanted, window.origin, rows, columns, False)
        # Only a gap that touches an unobserved cell which stays empty needs the margin.
        exposed = gaps[radius:-radius, radius:-radius] & _spread(np.isnan(known) & ~gaps, radius)
        inner = slice(wide, -wide)
        known = np.ascontiguousarray(known[inner, inner])
        unknown = gaps[inner, inner] | (np.isnan(known) & _spread(exposed, margin))
        known[unknown] = 0.0
        if unknown.any() and (beyond := np.isnan(known)).any():
            local = frame.local_mean.at(rows[inner], columns[inner])[beyond]
            known[beyond] = self.reach.carried * (local - frame.mean)
        system = TileSystem.build(unknown, known, self.stencil, (top, left), (top > 0, left > 0))
        return system, wanted[window.core]


def _share(
    tile: int, frames: list[Frame], seams: list[list[SeamSolution]]
) -> list[tuple[Frame, SeamSolution]]:
    return [(frame, tiles[tile]) for frame, tiles in zip(frames, seams, strict=True)]


def _reframed(
    values: np.ndarray, origin: tuple[int, int], rows: np.ndarray, columns: np.ndarray, empty: float
) -> np.ndarray:
    """Return the values, whose first cell is at ``origin``, on other runs of rows and columns."""
    result = np.full((len(rows), len(columns)), empty, values.dtype)
    into, out_of = [], []
    for cells, first, size in zip((rows, columns), origin, values.shape, strict=True):
        low, high = max(cells[0], first), min(cells[-1] + 1, first + size)
        into.append(slice(low - cells[0], high - cells[0]))
        out_of.append(slice(low - first, high - first))
    result[tuple(into)] = values[tuple(out_of)]
    return result


def _spread(marked: np.ndarray, distance: int) -> np.ndarray:
    """Mark the cells within a square of a marked one; the result loses ``distance`` each side."""
    for _ in range(2):
        covered = 1
        while covered <= 2 * distance:
            step = min(covered, 2 * distance + 1 - covered)
            marked, covered = marked[:-step] | marked[step:], covered + step
        marked = marked.T
    return marked
