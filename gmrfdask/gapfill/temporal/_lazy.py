"""The guess for every frame of an archive, as lazy maps. A task sees a bounded window of dates."""

from __future__ import annotations

import math
from dataclasses import dataclass

import dask.array as da
import numpy as np

from gmrfdask.engine._tasks import OnOneThread
from gmrfdask.fields.multiscale._model import FieldModel
from gmrfdask.fields.multiscale._time import TimeModel
from gmrfdask.gapfill.temporal._archive import Archive, standardised, taken
from gmrfdask.gapfill.temporal._guess import LOWEST, Guess
from gmrfdask.gapfill.temporal._neighbours import REACH
from gmrfdask.gapfill.temporal._usual import coefficients_of, harmonics_of, sums_of

# A longer side is cut into tiles. Each has a halo for the motion and the long waves, and fades
# into the next over twice the margin, so that their small differences show no seam.
_LONGEST_SIDE, _HALO, _MARGIN = 768, 96, 24
_CELLS_A_TASK, _MOST_FRAMES_A_TASK = 2**18, 128


def lazy_guesses(
    archive: Archive,
    needed: da.Array,
    model: FieldModel,
    time: TimeModel,
    sums: np.ndarray | None,
    names: list[str],
) -> dict[str, da.Array]:
    """Return the named maps for the lattice's samples; 0 for a sample that is not ``needed``."""
    count, *frame = archive.raw.shape
    tiles = [_tile_sizes(size) for size in frame]
    halo = {axis: _HALO * (len(sizes) > 1) for axis, sizes in enumerate(tiles, 1)}
    depth = int(np.clip(_CELLS_A_TASK // (tiles[0][0] * tiles[1][0]), 1, _MOST_FRAMES_A_TASK))
    # Several tasks share a window, so that each frame is copied into only a few.
    tasks_a_window = math.ceil(REACH / depth)
    length = depth * tasks_a_window
    lengths = [length] * (max(1, count // length) - 1)
    lengths.append(count - sum(lengths))
    reach = {0: REACH * (len(lengths) > 1)}
    windows = da.overlap.overlap(
        archive.raw.rechunk((tuple(lengths), *tiles)), reach | halo, "none"
    )
    starts = np.arange(0, count, depth)
    of_task = np.minimum(starts // length, len(lengths) - 1)
    depths = tuple(np.diff(starts, append=count).tolist())

    flags = da.concatenate([needed, da.zeros(count - len(needed), dtype=bool)])
    others = np.setdiff1d(np.arange(count), archive.places)
    flags = taken(flags, np.argsort(np.append(archive.places, others))).rechunk((depths,))
    firsts = np.maximum(0, of_task * length - REACH)
    clock = np.column_stack([archive.steps, archive.phases, archive.summed])
    # Each task gets its own window's times, not the whole record's.
    clocks = [
        clock[first:][:n]
        for first, n in zip(firsts, np.take(windows.chunks[0], of_task), strict=True)
    ]
    inputs = [
        windows.blocks[of_task.tolist()],
        "tyx",
        da.from_array(np.concatenate(clocks), (tuple(map(len, clocks)), 3)),
        "tc",
        da.from_array(starts - firsts, 1),
        "t",
        flags,
        "t",
    ]
    if sums is not None:
        parts = da.overlap.overlap(da.from_array(sums, (-1, *tiles)), {0: 0} | halo, "none")
        inputs += [parts, "kyx"]
    guesses = da.blockwise(
        OnOneThread(_Task(model, time, names), "guess"),
        "ltyx",
        *inputs,
        new_axes={"l": len(names)},
        adjust_chunks={"t": depths},
        align_arrays=False,
        concatenate=True,
        meta=np.empty((0, 0, 0, 0), np.float32),
    )
    for axis, sizes in enumerate(tiles, 2):
        guesses = _faded_together(guesses, axis, sizes) if len(sizes) > 1 else guesses
    return {name: taken(guesses[i], archive.places) for i, name in enumerate(names)}


def _tile_sizes(size: int) -> tuple[int, ...]:
    count = 1 if size <= _LONGEST_SIDE else math.ceil(size / (_LONGEST_SIDE - 2 * _HALO))
    return tuple(np.diff(np.linspace(0, size, count + 1).astype(int)).tolist())


@dataclass(frozen=True)
class _Task:
    model: FieldModel
    time: TimeModel
    names: list[str]

    def __call__(
        self,
        raw: np.ndarray,
        clock: np.ndarray,
        first: np.ndarray,
        needed: np.ndarray,
        sums: np.ndarray | None = None,
    ) -> np.ndarray:
        """Guess the ``needed`` frames of a window, counting from its ``first``."""
        maps = np.zeros((len(self.names), len(needed), *raw.shape[1:]), np.float32)
        if not needed.any():
            return maps
        start = max(0, int(first[0]) - REACH)
        near = slice(start, int(first[0]) + len(needed) + REACH)
        raw, (steps, phases, summed) = raw[near], clock[near].T
        frames = standardised(raw, self.model, self.time)
        negative = np.array([(frame < 0).any() for frame in raw])
        coefficients = None if sums is None or summed.all() else coefficients_of(sums)
        for number in np.flatnonzero(needed):
            at = first[0] - start + number
            others = np.r_[max(0, at - REACH) : at, at + 1 : min(len(raw), at + REACH + 1)]
            lags, cycle = steps[others] - steps[at], phases[np.append(at, others)]
            usual = coefficients
            if sums is not None and summed[at]:
                # With the frame's own cells in it, they would seem better guessed than its gaps.
                usual = coefficients_of(sums - sums_of(frames[[at]], cycle[:1], harmonics_of(sums)))
            guess = Guess(self.time, frames[others], lags, usual, cycle)
            found = guess.arrays(self.time, ~np.isnan(frames[at]), self.names)
            found[LOWEST] = np.array(-1.0 * (self.time.has_negatives or negative[others].any()))
            for layer, name in zip(maps, self.names, strict=True):
                layer[number] = found[name]
        return maps


def _faded_together(tiles: da.Array, axis: int, sizes: tuple[int, ...]) -> da.Array:
    """Join tiles that have halos along an axis, fading each into the next."""
    depth = dict.fromkeys(range(tiles.ndim), 0)
    trimmed = da.overlap.trim_internal(tiles, depth | {axis: _HALO - _MARGIN}, "none")
    shared = da.overlap.overlap(trimmed, depth | {axis: _MARGIN}, "none")
    chunks = (*tiles.chunks[:axis], sizes, *tiles.chunks[axis + 1 :])
    meta = np.empty((0,) * tiles.ndim, np.float32)
    return shared.map_blocks(_fade, axis, len(sizes), chunks=chunks, meta=meta)


def _fade(block: np.ndarray, axis: int, count: int, block_id: tuple[int, ...] = ()) -> np.ndarray:
    """A block begins with the last tile's margin, then its own; and ends the other way round."""
    cells, m = np.moveaxis(block, axis, -1), _MARGIN
    theirs = (m - 0.5 - np.arange(m, dtype=np.float32)) / (2 * m)
    after, before = block_id[axis] > 0, block_id[axis] < count - 1
    core = cells[..., 2 * m * after : cells.shape[-1] - 2 * m * before].copy()
    if after:
        core[..., :m] += theirs * (cells[..., :m] - core[..., :m])
    if before:
        core[..., -m:] += theirs[::-1] * (cells[..., -m:] - core[..., -m:])
    return np.moveaxis(core, -1, axis)
