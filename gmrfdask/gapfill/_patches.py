"""A bounded, seeded sample of a lattice's patches, so that fits and trials run on any archive."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise, product
from typing import NamedTuple

import dask.array as da
import numpy as np

from gmrfdask.engine._tasks import compute
from gmrfdask.engine._tiles import Window

_PATCHES_AT_ONCE = 256
_CELLS_AT_ONCE = 2**22
_SMALL_LATTICE = 640_000


class Cutting(NamedTuple):
    """Patches have at most this ``side``, and ``context`` cells around them. Each counts for
    ``least`` cells however few it has, since work on it costs as much."""

    side: int
    context: int
    least: int

    @classmethod
    def for_field(cls, shape: tuple[int, ...]) -> Cutting:
        """Large patches show the long scales, but a large lattice needs many for its variety."""
        side = 512 if math.prod(shape) <= _SMALL_LATTICE else 256
        return cls(side, 0, max(2500, min(side, shape[1]) * min(side, shape[2]) // 8))


@dataclass(frozen=True)
class PatchSample:
    """The ``patches`` that were kept, the ``share`` of the lattice that was read to find them, and
    how many cells there wait to be filled in patches that are ``empty`` parts of a frame."""

    patches: list[Window]
    share: float
    empty: int


def sample_patches(
    arrays: dict[str, da.Array],
    cutting: Cutting,
    cells: int,
    rng: np.random.Generator,
    keep: Callable[[Window], bool],
) -> PatchSample:
    """Read patches in random order until those kept hold this many observed cells."""
    patches, share, empty = [], 0.0, 0
    for patch, part in _random_patches(arrays, cutting, cells, rng):
        missing, share = np.isnan(patch.arrays["raw"][patch.core]), share + part
        if missing.all():
            if missing.shape != arrays["raw"].shape[1:]:
                domain = patch.arrays["domain"][patch.core] if "domain" in arrays else missing
                empty += int(np.count_nonzero(np.abs(domain) > 0))
        elif keep(patch):
            patches.append(patch)
            if (cells := cells - max(int(np.count_nonzero(~missing)), cutting.least)) <= 0:
                break
    return PatchSample(patches, share, empty)


def _random_patches(
    arrays: dict[str, da.Array], cutting: Cutting, cells: int, rng: np.random.Generator
) -> Iterator[tuple[Window, float]]:
    """Yield each patch with its share of the lattice. They are read in growing batches."""
    (samples, *frame), (side, context, least) = arrays["raw"].shape, cutting
    cuts = [np.linspace(0, n, math.ceil(n / side) + 1).astype(int).tolist() for n in frame]
    tiles = list(product(*(pairwise(each) for each in cuts)))
    queue, size = rng.permutation(samples * len(tiles)), math.prod(frame) / len(tiles)
    batch, share = math.ceil(cells / max(size, least)), 1 / len(queue)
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


def without(patch: Window, hidden: np.ndarray) -> Window:
    """Return a patch in which these cells are missing, and are the only ones to be filled."""
    arrays = patch.arrays | {"raw": np.where(hidden, np.nan, patch.arrays["raw"]), "domain": hidden}
    spans = [(start, start + size) for start, size in zip(patch.origin, hidden.shape, strict=True)]
    return Window(patch.sample, spans[0], spans[1], patch.origin, arrays)
