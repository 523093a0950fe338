"""A table stored variable by variable, for the work that needs all the samples of each."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import dask.array as da
import numpy as np

from gmrfdask._errors import InputError, WarningLog
from gmrfdask.engine._plan import chunked, panels
from gmrfdask.engine._scratch import Scratch
from gmrfdask.engine._series import series_on_disk
from gmrfdask.engine._tasks import compute, stream
from gmrfdask.graphs._matrices import Matrix, overwrite
from gmrfdask.graphs.table._input import Table
from gmrfdask.graphs.table._sums import normal_scores
from gmrfdask.io._tables import listing
from gmrfdask.lattice._extremes import Extremes, find_extremes, merge_extremes, sentinel_messages
from gmrfdask.lattice._transforms import find_transform

MOST_SAMPLES = 2**25  # one variable must fit in a task's memory, several times over
_MOST_CELLS_IN_MEMORY = 2**24  # 128 MiB
AT_ONCE = 4  # blocks that wait in this process to be written back


@dataclass(frozen=True, eq=False)
class Columns:
    """The transformed table in ``parts``: all the samples of the variables in each of ``runs``."""

    parts: list[Matrix]
    runs: list[slice]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.parts[0]), self.runs[-1].stop

    def __iter__(self) -> Iterator[tuple[slice, np.ndarray]]:
        return ((run, part[:]) for run, part in zip(self.runs, self.parts, strict=True))

    def rows(self, samples: slice) -> np.ndarray:
        return np.hstack([part[samples] for part in self.parts])

    def take(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return some rows of some columns, both in rising order. It may be no copy."""
        pieces = []
        for part, run in zip(self.parts, self.runs, strict=True):
            own = columns[slice(*np.searchsorted(columns, [run.start, run.stop]))] - run.start
            if len(own) == part.shape[1]:
                pieces.append(part[:] if len(rows) == len(part) else part[rows])
            elif len(own):
                pieces.append(part[np.ix_(rows, own)])
        return pieces[0] if len(pieces) == 1 else np.hstack(pieces)

    def by_rows(self) -> np.ndarray | da.Array:
        """Return the table in blocks of whole rows."""
        slabs = panels(*self.shape)
        if len(slabs) == 1 or isinstance(self.parts[0], np.ndarray):
            whole = self.rows(slice(None))
            return whole if len(slabs) == 1 else chunked(whole, (slabs[0].stop, -1))
        chunks = tuple(slab.stop - slab.start for slab in slabs), self.shape[1:]
        return da.map_blocks(partial(_slab, self, slabs), chunks=chunks, meta=np.empty((0, 0)))


def _slab(copy: Columns, slabs: list[slice], block_id: tuple[int, int]) -> np.ndarray:
    return copy.rows(slabs[block_id[0]])


def copy_by_columns(
    table: Table, transform: str | None, scratch: Scratch, warnings: WarningLog
) -> Columns:
    """Read a table once, check it and transform it. A large one is kept on disk."""
    samples, count = table.values.shape
    if samples > MOST_SAMPLES:
        raise InputError(
            f"The table has {samples:,} samples, and ranks, corrections and subsamples can be "
            f"had for at most {MOST_SAMPLES:,}. Use fewer samples."
        )
    runs = panels(count, samples)
    parts: list[Matrix]
    if samples * count <= _MOST_CELLS_IN_MEMORY:
        (values,) = compute(table.values)
        parts = [values[:, run] for run in runs]
    else:
        parts = [*series_on_disk(table.values, runs, scratch, "a copy of the table", np.float64)]
    prepare = partial(_prepare, transform=transform)
    # Only ranks cost more than it does to send a part that is in memory to a worker.
    if transform == "rank" or not isinstance(parts[0], np.ndarray):
        outcomes = stream(
            prepare, parts, "Ranking" if transform == "rank" else "Checking values", AT_ONCE
        )
    else:
        outcomes = map(prepare, parts)
    all_extremes = []
    for index, (infinite, extremes, changed) in enumerate(outcomes):
        if infinite is not None:
            raise InputError(
                f"Variable {listing(table.names([runs[index].start + infinite[1]]))} is infinite "
                f"in sample {infinite[0]}. Set such values to NaN, or drop the variable."
            )
        all_extremes.append(extremes)
        if changed is not None:
            parts[index] = overwrite(parts[index], changed.shape, [changed])
    scratch.publish()
    warnings.add(*sentinel_messages(merge_extremes(all_extremes), samples * count))
    return Columns(parts, runs)


_Outcome = tuple[np.ndarray | None, Extremes, np.ndarray | None]


def _prepare(part: Matrix, transform: str | None) -> _Outcome:
    """Return the place of an infinite value, the extremes, and the values if they change."""
    values = part[:]
    if np.isinf(values).any():
        return np.argwhere(np.isinf(values))[0], Extremes(), None
    function = normal_scores if transform == "rank" else find_transform(transform)
    return None, find_extremes(values), function(values) if function else None
