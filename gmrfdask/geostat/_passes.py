"""The one pass that a likelihood needs: periodograms of whole frames, or of tiles, by fold."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
from scipy import fft

from gmrfdask._errors import InputError, WarningLog
from gmrfdask.engine._blocks import Block
from gmrfdask.engine._reduce import Sums
from gmrfdask.fields._stationary import Shape
from gmrfdask.geostat._tiles import TileSums, sum_tiles
from gmrfdask.lattice._lattice import Lattice

_FOLDS = 16
_SAMPLED_MASKS = 16
_BATCH_CELLS = 2**17


@dataclass(frozen=True)
class FrameSums:
    """Of one fold: its frames' summed ``abs(rfft2) ** 2`` about their own means, and the means."""

    power: np.ndarray
    means: np.ndarray


def sum_frames(lattice: Lattice, warnings: WarningLog) -> list[FrameSums]:
    """Return the sums of the frames of a torus, for runs of samples."""
    _, rows, columns = lattice.shape
    sums = lattice.reduce(
        partial(_frames_step, lattice.shape),
        halo=((0, rows - 1), (0, columns - 1)),
        label="Periodograms",
        options={},
        warnings=warnings,
    )
    runs: dict[int, dict[int, np.ndarray]] = defaultdict(dict)
    for name, *numbers in map(str.split, sums):
        if name == "means":
            runs[int(numbers[0])][int(numbers[1])] = sums[" ".join([name, *numbers])]
    return [
        FrameSums(sums[f"power {fold}"], np.concatenate([run[first] for first in sorted(run)]))
        for fold, run in sorted(runs.items())
    ]


def _frames_step(shape: tuple[int, int, int], block: Block) -> Sums:
    if block.origin[1:] != (0, 0):
        return {}
    samples, rows, columns = shape
    folds = np.arange(*block.box[0]) * _FOLDS // samples
    sums = {}
    for fold in np.unique(folds):
        frames = block.values[folds == fold, :rows, :columns].astype(float)
        if np.isnan(frames).any():
            raise InputError(
                "The likelihood on a torus needs every cell, and some are missing. Use "
                "boundary='window', which allows for gaps."
            )
        corner = frames[:, :1, :1].copy()
        transform = fft.rfft2(frames - corner)
        means = corner.ravel() + transform[:, 0, 0].real / (rows * columns)
        transform[:, 0, 0] = 0
        sums[f"power {fold}"] = (np.abs(transform) ** 2).sum(axis=0)
        sums[f"means {fold} {block.origin[0]}"] = means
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
    sums = lattice.reduce(
        partial(_tiles_step, lattice.shape, (rows, columns)),
        halo=((0, rows - 1), (0, columns - 1)),
        combine=_combine_tiles,
        label="Periodograms",
        options={"tile": (rows, columns)},
        warnings=warnings,
    )
    folds = [tiles for _, tiles in sorted(_unpacked(sums).items())]
    # Priority sampling: the first priority that was left out sets the weights of those kept.
    cut = sums["priority"][_SAMPLED_MASKS:].sum()
    packed, which = np.unique(sums["sampled"][:_SAMPLED_MASKS], axis=0, return_inverse=True)
    masks = np.unpackbits(packed, axis=1, count=rows * columns).reshape(-1, rows, columns) > 0
    cells = masks.sum(axis=(1, 2))
    counts = np.bincount(which.ravel()) * np.maximum(1, cut / cells)
    counts *= sum(fold.cells for fold in folds) / (counts @ cells)
    return WindowSums((rows, columns), folds, masks, counts)


def _tiles_step(shape: tuple[int, int, int], tile: Shape, block: Block) -> Sums:
    samples = shape[0]
    down, across = (math.ceil(size / side) for size, side in zip(shape[1:], tile, strict=True))
    spans = [
        range(math.ceil(first / side), math.ceil(stop / side))
        for (first, stop), side in zip(block.box, (1, *tile), strict=True)
    ]
    # Runs of samples absorb dependence in time. Where samples are few, runs of tiles serve.
    by_sample = samples >= min(_FOLDS, down * across)
    alike: dict[tuple[int, bytes], list[np.ndarray]] = defaultdict(list)
    numbers, cells, masks = [], [], []
    for sample, i, j in product(*spans):
        s, top, left = np.subtract((sample, i * tile[0], j * tile[1]), block.origin)
        values = block.values[s, top : top + tile[0], left : left + tile[1]]
        seen = ~np.isnan(values)
        if count := np.count_nonzero(seen):
            place = i * across + j
            fold = sample * _FOLDS // samples if by_sample else place * _FOLDS // (down * across)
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
    return _packed(folds, np.array(cells) / _scattered(np.array(numbers)), np.array(masks))


def _scattered(numbers: np.ndarray) -> np.ndarray:
    """Return for each number a fraction that looks random and depends on that number alone."""
    bits = numbers.astype(np.uint64) + np.uint64(1)
    for _ in range(3):
        bits *= np.uint64(0x9E3779B97F4A7C15)
        bits ^= bits >> np.uint64(31)
    return (bits + 1.0) / 2.0**64


def _combine_tiles(parts: Sequence[Sums]) -> Sums:
    if not (parts := [part for part in parts if part]):
        return {}
    folds: dict[int, TileSums] = {}
    for part in parts:
        for fold, tiles in _unpacked(part).items():
            folds[fold] = folds[fold] + tiles if fold in folds else tiles
    priority, masks = (np.concatenate([p[key] for p in parts]) for key in ("priority", "sampled"))
    return _packed(folds, priority, masks)


def _packed(folds: dict[int, TileSums], priority: np.ndarray, masks: np.ndarray) -> Sums:
    first = np.argsort(-priority)[: _SAMPLED_MASKS + 1]
    sums = {"priority": priority[first], "sampled": masks[first]}
    for fold, tiles in folds.items():
        sums[f"totals {fold}"] = np.array([tiles.centre, tiles.cells, tiles.steps])
        sums[f"power {fold}"], sums[f"masks {fold}"] = tiles.power, tiles.masks
    return sums


def _unpacked(sums: Sums) -> dict[int, TileSums]:
    found = {}
    for fold in range(_FOLDS):
        if f"totals {fold}" in sums:
            centre, cells, steps = sums[f"totals {fold}"].tolist()
            found[fold] = TileSums(
                centre, cells, steps, sums[f"power {fold}"], sums[f"masks {fold}"]
            )
    return found
