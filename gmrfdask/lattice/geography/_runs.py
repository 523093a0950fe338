"""The cells of regions as runs along rows, which take the room of the outlines, not the areas."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from gmrfdask._errors import InputError

MOST_RUNS = 2**25  # 768 MiB
_NEGLIGIBLE = 1e-9  # of a cell: what rounding leaves where an edge follows the cell's border


@dataclass(frozen=True, eq=False)
class Runs:
    """Each run has a ``region`` cover one ``share`` of the cells ``start:stop`` of a ``row``."""

    region: np.ndarray
    row: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    share: np.ndarray

    @classmethod
    def joined(cls, parts: Iterable["Runs"]) -> "Runs":
        kept, count = [cls.of_map(np.zeros((1, 1), int))], 0
        for part in parts:
            require_few(count := count + len(part.row))
            kept.append(part)
        whole = [np.concatenate([vars(part)[name] for part in kept]) for name in vars(kept[0])]
        region, row, start, stop = (each.astype(np.int32) for each in whole[:4])
        return cls(region, row, start, stop, whole[4])

    @classmethod
    def of_map(cls, labels: np.ndarray, top: int = 0, left: int = 0) -> "Runs":
        """Return the runs of a map of labels, where 0 is none. ``region`` holds the labels."""
        changes = np.ones((len(labels), labels.shape[1] + 1), bool)
        changes[:, 1:-1] = labels[:, 1:] != labels[:, :-1]
        row, edge = np.nonzero(changes)
        (at,) = np.nonzero(edge < labels.shape[1])
        at = at[labels[row[at], edge[at]] != 0]
        region = labels[row[at], edge[at]].astype(np.int64)
        return cls(region, row[at] + top, edge[at] + left, edge[at + 1] + left, np.ones(len(at)))

    def by_region(self) -> "Runs":
        order = np.argsort(self.region, kind="stable")
        return Runs(*(each[order] for each in vars(self).values()))

    def within(self, rows: slice, columns: slice) -> "Runs":
        """Return the parts in a window, counted from its corner."""
        start, stop = np.maximum(self.start, columns.start), np.minimum(self.stop, columns.stop)
        kept = (self.row >= rows.start) & (self.row < rows.stop) & (start < stop)
        ends = start[kept] - columns.start, stop[kept] - columns.start
        return Runs(self.region[kept], self.row[kept] - rows.start, *ends, self.share[kept])

    def thinned(self, kept: np.ndarray, top: int, left: int, step: int) -> "Runs":
        """Return some runs on the grid of every ``step``-th cell from a corner."""
        start, stop = (-((left - each[kept]) // step) for each in (self.start, self.stop))
        return Runs(
            self.region[kept], (self.row[kept] - top) // step, start, stop, self.share[kept]
        )

    def cells(self, width: int) -> np.ndarray:
        """Return the number of every cell, run after run, in a frame of this width."""
        lengths = self.stop - self.start
        firsts = self.row.astype(np.int64) * width + self.start - (np.cumsum(lengths) - lengths)
        return np.repeat(firsts, lengths) + np.arange(lengths.sum())

    def mask(self, rows: slice, columns: slice) -> np.ndarray:
        """Mark the cells of a window that any run touches."""
        part, width = self.within(rows, columns), columns.stop - columns.start
        steps = np.zeros((rows.stop - rows.start, width + 1), np.int32)
        np.add.at(steps, (part.row, part.start), 1)
        np.add.at(steps, (part.row, part.stop), -1)
        return np.cumsum(steps, axis=1, out=steps)[:, :-1] > 0

    @property
    def window(self) -> tuple[slice, slice]:
        """The fewest rows and columns that hold all the runs."""
        rows = slice(int(self.row.min()), int(self.row.max()) + 1)
        return rows, slice(int(self.start.min()), int(self.stop.max()))


def require_few(count: float) -> None:
    if count > MOST_RUNS:
        raise InputError(
            f"The regions' outlines cross more than {MOST_RUNS:,} cells, which is the limit. "
            "Take fewer regions at a time."
        )


def covered(points: np.ndarray, rings: np.ndarray, width: int, region: int) -> Runs:
    """Return the exact share of each cell inside some closed rings of (column, row) points.

    ``rings`` numbers each point's ring. Holes turn against their shells, and all lie in the frame.
    By Green's theorem a piece of an edge, within one cell, adds its rise to all cells on its right
    and a trapezium to its own. So the shares are running sums along the rows.
    """
    joined = rings[1:] == rings[:-1]
    first, last = points[:-1][joined], points[1:][joined]
    low, high = np.floor(np.minimum(first, last)), np.ceil(np.maximum(first, last))
    crossings = np.maximum(high - low - 1, 0).astype(np.int64)
    require_few(crossings.sum())
    edges, times = [np.arange(len(first))] * 2, [np.zeros(len(first)), np.ones(len(first))]
    for axis, counts in enumerate(crossings.T):
        edge = np.repeat(edges[0], counts)
        line = low[edge, axis] + 1 + np.arange(len(edge)) - (np.cumsum(counts) - counts)[edge]
        edges.append(edge)
        times.append((line - first[edge, axis]) / (last - first)[edge, axis])
    edge, time = np.concatenate(edges), np.concatenate(times)
    order = np.lexsort((time, edge))
    edge, time = edge[order], time[order, None]
    cuts = first[edge] * (1 - time) + last[edge] * time
    piece = edge[1:] == edge[:-1]
    middle, rise = (cuts[1:] + cuts[:-1])[piece] / 2, np.diff(cuts[:, 1])[piece]
    middle, rise = middle[rise != 0], rise[rise != 0]

    column, row = np.floor(middle).astype(np.int64).clip(0).T
    left, key = middle[:, 0] - column, row * (width + 2) + column
    keys, which = np.unique(np.concatenate([key, key + 1]), return_inverse=True)
    sums = np.cumsum(np.bincount(which, np.concatenate([rise * (1 - left), rise * left])))
    share, (row, column) = np.abs(sums[:-1]), np.divmod(keys, width + 2)
    (at,) = np.nonzero((share > _NEGLIGIBLE) & (row[1:] == row[:-1]) & (column[:-1] < width))
    share = np.where(share[at] > 1 - _NEGLIGIBLE, 1.0, share[at])
    stop = np.minimum(column[at + 1], width)
    return Runs(np.full(len(at), region), row[at], column[at], stop, share)
