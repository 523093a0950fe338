"""A bounded, seeded sample of a lattice's patches, so that fits and trials run on any archive."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise, product

import dask.array as da
import numpy as np

from gmrfdask.engine._tasks import compute
from gmrfdask.engine._tiles import Window

_PATCHES_AT_ONCE = 256
_CELLS_AT_ONCE = 2**22
# Large patches show the long scales, but a large lattice needs many to show its variety.
_SIDES, _SMALL_LATTICE = (256, 512), 640_000
_LEAST_CELLS = 2500  # a trial on a tiny frame costs as much as on this many cells


def random_patches(
    arrays: dict[str, da.Array], side: int, context: int, cells: float, rng: np.random.Generator
) -> Iterator[tuple[Window, float]]:
    """Yield patches of at most this side in random order, each with its share of the lattice.

    They are read in growing batches, the first of about ``cells`` cells.
    """
    samples, *frame = arrays["raw"].shape
    cuts = [np.linspace(0, n, math.ceil(n / side) + 1).astype(int).tolist() for n in frame]
    tiles = list(product(*(pairwise(each) for each in cuts)))
    queue, size = rng.permutation(samples * len(tiles)), math.prod(frame) / len(tiles)
    batch, share = math.ceil(cells / max(size, _LEAST_CELLS)), 1 / len(queue)
    while len(queue):
        batch = min(batch, _PATCHES_AT_ONCE, math.ceil(_CELLS_AT_ONCE / size))
        places = [(n // len(tiles), *tiles[n % len(tiles)]) for n in queue[:batch].tolist()]
        queue, batch = queue[batch:], 2 * batch
        boxes = [
            (sample, *(slice(max(0, start - context), stop + context) for start, stop in spans))
            for sample, *spans in places
        ]
        read = compute(*({name: array[box] for name, array in arrays.items()} for box in boxes))
        for place, box, values in zip(places, boxes, read, strict=True):
            yield Window(place[0], place[1], place[2], (box[1].start, box[2].start), values), share


@dataclass(frozen=True)
class PatchSample:
    """The ``patches`` whose cells vary, and of the others their ``constants`` and the number of
    cells to fill in ``empty`` parts of frames. Together they are a ``share`` of the lattice."""

    patches: list[Window]
    constants: set[float]
    empty: int
    share: float


def sample_patches(arrays: dict[str, da.Array], cells: int, rng: np.random.Generator) -> PatchSample:
    """Read patches until those that vary hold this many observed cells."""
    side = _SIDES[arrays["raw"].size <= _SMALL_LATTICE]
    patches, constants, empty, share = [], set(), 0, 0.0
    for patch, part in random_patches(arrays, side, 0, cells, rng):
        raw, share = patch.arrays["raw"], share + part
        values = raw[~np.isnan(raw)]
        if not values.size:
            if raw.shape != arrays["raw"].shape[1:]:
                empty += np.count_nonzero(np.abs(patch.arrays.get("domain", np.isnan(raw))) > 0)
        elif np.isfinite(values[0]) and (values == values[0]).all():
            constants.add(float(values[0]))
        else:
            patches.append(patch)
            # Nearly empty patches count for something, or memory would have no bound.
            cells -= max(values.size, raw.size // 8, _LEAST_CELLS)
            if cells <= 0:
                break
    return PatchSample(patches, constants, empty, share)


def without(patch: Window, hidden: np.ndarray) -> Window:
    """Return a patch in which these cells are missing, and are the only ones to be filled."""
    arrays = patch.arrays | {"raw": np.where(hidden, np.nan, patch.arrays["raw"]), "domain": hidden}
    spans = [(start, start + size) for start, size in zip(patch.origin, hidden.shape, strict=True)]
    return Window(patch.sample, spans[0], spans[1], patch.origin, arrays)
