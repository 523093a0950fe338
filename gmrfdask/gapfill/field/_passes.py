"""The passes that fill a lattice under a FieldModel.

A frame that is one tile is solved whole. A larger one is read twice: for the means of its blocks,
which give its long part, and then tile by tile with a halo.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import dask.array as da
import numpy as np

from gmrfdask.engine._blocks import Span
from gmrfdask.engine._tiles import Key, TileGraph, Window
from gmrfdask.fields.multiscale._model import FieldModel
from gmrfdask.gapfill._layers import (
    Marginal,
    Minimum,
    Product,
    normal_half_width,
    observed_layers,
    wanted_cells,
)
from gmrfdask.gapfill._seam import PeriodicFields, across_seam
from gmrfdask.gapfill.field._coarse import Layout, LongPart, block_sums, solve_long_part
from gmrfdask.gapfill.field._prediction import FreeDraw, free_draw, predict
from gmrfdask.gapfill.field._terms import LOWEST_NEARBY, mean_and_anomalies
from gmrfdask.gapfill.marginal._layers import marginal_layers, raised
from gmrfdask.lattice._transforms import find_transform


class _Survey(NamedTuple):
    """A tile's rows; by block, its count of cells and its sums of each field; its least value."""

    rows: Span
    totals: np.ndarray
    lowest: float


class _Frame(NamedTuple):
    """``long`` is None for a frame that is one tile, or has no observed cell."""

    long: LongPart | None
    lowest: float


@dataclass(frozen=True)
class FieldFilling:
    """One model and one set of options, applied to windows of a lattice."""

    model: FieldModel
    layout: Layout
    max_distance: float | None
    minimum: Minimum
    product: Product = field(default_factory=Product)
    free: FreeDraw = field(default=free_draw, kw_only=True)
    seam: int = field(default=0, kw_only=True)  # columns to borrow, on a global grid
    start: int = field(default=0, kw_only=True)  # the number of the arrays' first sample

    @property
    def layers(self) -> list[str]:
        return self.product.layers(find_transform(self.model.transform))

    @property
    def _halo(self) -> int:
        # Whole blocks, so that neighbouring tiles order their shared cells alike.
        block = self.layout.block
        return max(self.layout.halo, block * math.ceil((self.max_distance or 0) / block))

    def lazy(self, arrays: dict[str, da.Array]) -> da.Array:
        """Return the layers as a (layer, sample, y, x) array."""
        if self.seam:
            return across_seam(self._widened().lazy, arrays, self.seam)
        # A guess from other dates lies behind the domain too, and is too dear to make in each pass.
        guessed = arrays.keys() - {"raw"} if LOWEST_NEARBY in arrays else ()
        graph = TileGraph(arrays, self.layout.tile, self.start, once=guessed)
        coarse_cells = math.prod(self.layout.shape) // self.layout.block**2
        depth = max(stop - start for start, stop in graph.groups)
        parts = self.product.batches(max(graph.task_cells, depth * coarse_cells))
        batches = [replace(self, product=part) for part in parts]
        keys = [[batch._add_passes(graph, group) for group in graph.groups] for batch in batches]
        return graph.array(keys, [len(batch.layers) for batch in batches], arrays["raw"].dtype)

    def _widened(self) -> FieldFilling:
        rows, columns = self.layout.shape
        # A globe has no slope from west to east.
        slopes = {k: 0.0 if k == "column" else v for k, v in self.model.coefficients.items()}
        return replace(
            self,
            model=replace(self.model, coefficients=slopes),
            layout=Layout.of((rows, columns + 2 * self.seam)),
            free=PeriodicFields(self.free, columns, self.seam),
            seam=0,
        )

    def _add_passes(self, graph: TileGraph, group: Span) -> list[Key]:
        if graph.whole:
            return graph.each_tile("fill", self.fill_patch, group, 0)
        frames = graph.add(
            "coarse", self._frames, graph.each_tile("survey", self._survey, group, 0)
        )
        shares = [graph.add("share", partial(_share, t, self._halo), frames) for t in graph.tiles]
        return graph.each_tile("fill", self._fill_tile, group, self._halo, shares, frames)

    def _survey(self, window: Window) -> _Survey:
        anomalies = mean_and_anomalies(self.model, window)[1]
        observed, block = ~np.isnan(anomalies), self.layout.block
        totals = [block_sums(observed, block), block_sums(np.where(observed, anomalies, 0), block)]
        for draw in self.product.draws or ():
            free = self.free(self.model, window, self.product.seed, draw)
            totals.append(block_sums(free * observed, block))
        return _Survey(window.rows, np.array(totals), _lowest(window))

    def _frames(self, surveys: list[list[_Survey]]) -> list[_Frame]:
        return [self._frame(tiles) for tiles in zip(*surveys, strict=True)]

    def _frame(self, tiles: Sequence[_Survey]) -> _Frame:
        bands: dict[Span, list[np.ndarray]] = {}
        for tile in tiles:
            bands.setdefault(tile.rows, []).append(tile.totals)
        counts, *sums = np.block(list(bands.values()))
        long, variance = None, self.product.confidence is not None or bool(self.model.marginal)
        if counts.any():
            long = solve_long_part(self.model._field, self.layout, counts, sums, variance)
        return _Frame(long, min(tile.lowest for tile in tiles))

    def fill_patch(self, window: Window) -> np.ndarray:
        """Return the layers of a window that counts as a whole frame."""
        return self._fill_tile(window, _Frame(None, _lowest(window)))

    def usable(self, window: Window) -> np.ndarray:
        """Mark the cells that count as data."""
        return ~np.isnan(mean_and_anomalies(self.model, window)[1])

    def wanted(self, window: Window) -> np.ndarray:
        """Mark the cells of a window's tile that are to be filled."""
        mean, anomalies = mean_and_anomalies(self.model, window)
        inside = np.zeros(mean.shape, bool)
        inside[window.core] = True
        return (
            inside & ~np.isnan(mean) & wanted_cells(window, ~np.isnan(anomalies), self.max_distance)
        )

    def _fill_tile(self, window: Window, frame: _Frame) -> np.ndarray:
        layers = observed_layers(window.arrays["raw"][window.core], self.layers)
        if not (wanted := self.wanted(window)).any():
            return layers
        model, confidence, draws = self.model, self.product.confidence, self.product.draws or ()
        if model.marginal is not None:
            values = marginal_layers(model, window, wanted, self.product, frame.long, self.free)
            layers[:, wanted[window.core]] = raised(values, self.layers, self.minimum)
            return layers
        options = {"draws": draws, "seed": self.product.seed, "long": frame.long}
        found = predict(model, window, wanted, sd=confidence is not None, free=self.free, **options)  # type: ignore[arg-type]
        transform = find_transform(model.transform)
        nonnegative = frame.lowest >= 0 and (transform is not None or model.mean > 0)
        marginal = Marginal.of(transform, self.minimum, nonnegative)
        if confidence is None:
            values = marginal(found.draws if draws else found.mean)
        else:
            half_width = normal_half_width if model.spread is None else model.spread.half_width
            values = marginal.with_interval(found.mean, found.sd, half_width, self.product)
        layers[:, wanted[window.core]] = values
        return layers


def _lowest(window: Window) -> float:
    known = (window.arrays[name] for name in ("raw", LOWEST_NEARBY) if name in window.arrays)
    return min(float(np.fmin.reduce(each, axis=None, initial=np.inf)) for each in known)


def _share(tile: Sequence[Span], halo: int, frames: list[_Frame]) -> list[_Frame]:
    return [_Frame(long and long.around(tile[0], tile[1], halo), lowest) for long, lowest in frames]
