"""Folds: parts of a lattice so nearly independent that held-out errors and jackknives can use them.

Runs of consecutive samples absorb dependence in time. Where samples are too few for that, the
frames are cut instead, into bands of rows or runs of tiles.
"""

from collections.abc import Iterator

import numpy as np

from gmrfdask.engine._blocks import Block
from gmrfdask.lattice._groups import Grouping


class Folds:
    """Cuts each group into up to ``most`` runs of samples, if it has ``fewest_samples``.

    Otherwise it is cut into ``bands``, by default ``most``. Runs differ in length by one at most;
    ``short_first`` says which kind comes first.
    """

    def __init__(
        self,
        groups: Grouping,
        most: int,
        fewest_samples: int,
        bands: int | None = None,
        short_first: bool = False,
    ) -> None:
        self._rows, self._bands = groups.edges[1], bands or most
        # Each run of a group's samples is cut where its fold changes, so none is listed.
        group, lengths = groups.numbers[:, 0, 0], np.diff(groups.edges[0])
        sizes, order = np.bincount(group, lengths).astype(int), np.argsort(group, kind="stable")
        rank = np.empty_like(lengths)  # of a run's first sample in its group
        rank[order] = (np.cumsum(lengths[order]) - lengths[order]) - (np.cumsum(sizes) - sizes)[
            group[order]
        ]
        size = sizes[group]
        count = np.minimum(size, most)
        shift = short_first * (count - 1)
        starts = [groups.edges[0][:-1]]
        for fold in range(1, most):
            within = -((shift - fold * size) // count) - rank
            starts.append((starts[0] + within)[(within > 0) & (within < lengths)])
        self._starts = np.unique(np.concatenate(starts))
        run = np.searchsorted(starts[0], self._starts, side="right") - 1
        folds = ((rank[run] + self._starts - starts[0][run]) * count[run] + shift[run]) // size[run]
        self._folds = np.where(size[run] >= fewest_samples, folds, -1).astype(np.int8)

    def of_samples(self, samples: np.ndarray | int) -> np.ndarray:
        """Return the folds of samples, or -1 where frames are cut into bands."""
        return self._folds[np.searchsorted(self._starts, samples, side="right") - 1]

    def split(self, part: Block) -> Iterator[tuple[int, Block]]:
        """Yield the pieces of a block that lies within one group, each with its fold."""
        (first, last), (top, _), _ = part.box
        folds = self.of_samples(np.arange(first, last))
        if folds[0] >= 0:
            return part.split(0, first + np.searchsorted(folds, np.arange(folds[-1] + 2)))
        top, bottom = self._rows[np.searchsorted(self._rows, top, side="right") - 1 :][:2]
        return part.split(1, top + np.arange(self._bands + 1) * (bottom - top) // self._bands)

    def of_tile(self, sample: int, tile: int, tiles: int) -> int:
        """Return the fold of one of a frame's ``tiles``, which are numbered in reading order."""
        fold = int(self.of_samples(sample))
        return fold if fold >= 0 else tile * self._bands // tiles
