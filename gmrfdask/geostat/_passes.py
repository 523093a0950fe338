"""The one pass that a likelihood needs: periodograms of whole frames, or of tiles, by fold."""

import math
from collections import defaultdict
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Self

import numpy as np
from scipy import fft

from gmrfdask._errors import InputError, WarningLog
from gmrfdask.engine._blocks import Block
from gmrfdask.engine._statistic import Sums
from gmrfdask.fields._stationary import Shape
from gmrfdask.geostat._tiles import TileSums, sum_tiles
from gmrfdask.lattice._folds import Folds
from gmrfdask.lattice._groups import grouping
from gmrfdask.lattice._lattice import Lattice

_FOLDS = 16
_SAMPLED_MASKS = 16  # the sandwich costs FFTs for each mask, so a sample stands for all
_BATCH_CELLS = 2**17  # 1 MiB of tiles is transformed at once


@dataclass(frozen=True)
class FrameSums:
    """Of one fold: its frames' summed ``abs(rfft2) ** 2`` about their own means, and the means."""

    power: np.ndarray
    means: np.ndarray


def sum_frames(lattice: Lattice, warnings: WarningLog) -> list[FrameSums]:
    """Return the sums of the frames of a torus, for runs of samples."""
    _, rows, columns = lattice.shape
    sums = lattice.reduce(
        partial(_frames_step, (rows, columns), Folds(grouping(lattice, None), _FOLDS, 1)),
        halo=((0, rows - 1), (0, columns - 1)),
        label="Periodograms",
        options={},
        warnings=warnings,
    )
    return [
        FrameSums(fold["power"], np.concatenate([m for _, m in sorted(fold["means"].items())]))
        for _, fold in sorted(sums.items())
    ]


def _frames_step(shape: Shape, folds: Folds, block: Block) -> Sums:
    if block.origin[1:] != (0, 0):
        return {}
    (rows, columns), sums = shape, {}
    for fold, part in folds.split(block):
        frames = part.values[:, :rows, :columns].astype(float)
        if np.isnan(frames).any():
            raise InputError(
                "The likelihood on a torus needs every cell, and some are missing. Use "
                "boundary='window', which allows for gaps."
            )
        corner = frames[:, :1, :1].copy()
        transform = fft.rfft2(frames - corner)
        means = corner.ravel() + transform[:, 0, 0].real / (rows * columns)
        transform[:, 0, 0] = 0
        power = (np.abs(transform) ** 2).sum(axis=0)
        sums[fold] = {"power": power, "means": {part.origin[0]: means}}
    return sums


@dataclass(frozen=True)
class WindowSums:
    """The tiles' sums by fold, and a sample of their masks, each standing for ``counts`` tiles."""

    shape: Shape
    folds: list[TileSums]
    masks: np.ndarray
    counts: np.ndarray


def sum_window(lattice: Lattice, tile: int, warnings: WarningLog) -> WindowSums:
    """Cut each frame into nearly equal tiles of about ``tile`` cells a side, and sum them."""
    rows, columns = (
        size if size <= tile else fft.next_fast_len(math.ceil(size / math.ceil(size / tile)))
        for size in lattice.shape[1:]
    )
    layout = math.ceil(lattice.shape[1] / rows), math.ceil(lattice.shape[2] / columns)
    scheme = Folds(grouping(lattice, None), _FOLDS, min(_FOLDS, math.prod(layout)))
    sums = lattice.reduce(
        partial(_tiles_step, layout, (rows, columns), scheme),
        halo=((0, rows - 1), (0, columns - 1)),
        label="Periodograms",
        options={"tile": (rows, columns)},
        warnings=warnings,
    )
    folds, sample = [tiles for _, tiles in sorted(sums["folds"].items())], sums["masks"]
    # The first priority that was left out sets the weights of those kept.
    cut = sample.priorities[_SAMPLED_MASKS:].sum()
    packed, which = np.unique(sample.masks[:_SAMPLED_MASKS], axis=0, return_inverse=True)
    masks = np.unpackbits(packed, axis=1, count=rows * columns).reshape(-1, rows, columns) > 0
    cells = masks.sum(axis=(1, 2))
    counts = np.bincount(which.ravel()) * np.maximum(1, cut / cells)
    counts *= sum(fold.cells for fold in folds) / (counts @ cells)
    return WindowSums((rows, columns), folds, masks, counts)


def _tiles_step(layout: Shape, tile: Shape, scheme: Folds, block: Block) -> Sums:
    down, across = layout
    spans = [
        range(math.ceil(first / side), math.ceil(stop / side))
        for (first, stop), side in zip(block.box, (1, *tile), strict=True)
    ]
    alike: dict[tuple[int, bytes], list[np.ndarray]] = defaultdict(list)
    numbers, cells, masks = [], [], []
    for sample, i, j in product(*spans):
        s, top, left = np.subtract((sample, i * tile[0], j * tile[1]), block.origin)
        values = block.values[s, top : top + tile[0], left : left + tile[1]]
        seen = ~np.isnan(values)
        if count := np.count_nonzero(seen):
            place = i * across + j
            fold = scheme.of_tile(sample, place, down * across)
            masks.append(np.packbits(seen))
            alike[fold, masks[-1].tobytes()].append(values)
            numbers.append(sample * down * across + place)
            cells.append(count)
    if not masks:
        return {}

    folds: dict[int, TileSums] = {}
    batch = max(1, _BATCH_CELLS // math.prod(tile))
    for (fold, _), tiles in alike.items():
        for first in range(0, len(tiles), batch):
            part = sum_tiles(np.array(tiles[first : first + batch]))
            folds[fold] = folds[fold] + part if fold in folds else part
    priorities = np.array(cells) / _hashed(np.array(numbers))
    return {"folds": folds, "masks": _MaskSample.of(priorities, np.array(masks))}


def _hashed(numbers: np.ndarray) -> np.ndarray:
    """Return for each number a fraction that looks random and depends on that number alone."""
    bits = numbers.astype(np.uint64) + np.uint64(1)
    for _ in range(3):
        bits *= np.uint64(0x9E3779B97F4A7C15)
        bits ^= bits >> np.uint64(31)
    return (bits + 1.0) / 2.0**64


@dataclass(frozen=True)
class _MaskSample:
    """A priority sample of packed masks, with the first that is left out. They merge by ``+``."""

    priorities: np.ndarray
    masks: np.ndarray

    @classmethod
    def of(cls, priorities: np.ndarray, masks: np.ndarray) -> Self:
        first = np.argsort(-priorities)[: _SAMPLED_MASKS + 1]
        return cls(priorities[first], masks[first])

    def __add__(self, other: Self) -> Self:
        priorities = np.append(self.priorities, other.priorities)
        return self.of(priorities, np.vstack([self.masks, other.masks]))
