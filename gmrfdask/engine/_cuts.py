"""Where an axis is cut into chunks, in memory that does not grow with the number of equal ones."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, chain, groupby, repeat

import numpy as np

from gmrfdask.engine._blocks import Span


class Cuts:
    """Consecutive parts of an axis, as ``runs`` of (size, count)."""

    def __init__(self, runs: Iterable[tuple[int, int]]) -> None:
        alike = groupby((run for run in runs if run[1]), lambda run: run[0])
        self.runs = [(int(size), int(sum(count for _, count in some))) for size, some in alike]
        self._parts = [0, *accumulate(count for _, count in self.runs)]
        self._cells = [0, *accumulate(size * count for size, count in self.runs)]

    @classmethod
    def of(cls, sizes: Sequence[int] | np.ndarray) -> Cuts:
        if isinstance(sizes, tuple) and sizes.count(sizes[0]) + (sizes[-1] != sizes[0]) == len(
            sizes
        ):
            return cls([(sizes[0], len(sizes) - 1), (sizes[-1], 1)])  # with no copy of millions
        sizes = np.asarray(sizes)
        starts = np.append(0, np.flatnonzero(sizes[1:] != sizes[:-1]) + 1)
        return cls(zip(sizes[starts], np.diff(starts, append=len(sizes)), strict=True))

    @classmethod
    def at_multiples(cls, step: int, start: int, stop: int) -> Cuts:
        """Cut the cells from ``start`` to ``stop`` at each multiple of ``step``."""
        head = min(stop - start, -start % step)
        whole, tail = divmod(stop - start - head, step)
        return cls([(head, head > 0), (step, whole), (tail, tail > 0)])

    def __len__(self) -> int:
        return self._parts[-1]

    def __iter__(self) -> Iterator[int]:
        return chain.from_iterable(repeat(*run) for run in self.runs)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Cuts) and other.runs == self.runs

    def __repr__(self) -> str:
        return f"Cuts({self.runs})"

    @property
    def length(self) -> int:
        return self._cells[-1]

    @property
    def largest(self) -> int:
        return max(1, *(size for size, _ in self.runs))

    def span(self, part: int) -> Span:
        run = bisect_right(self._parts, part) - 1
        size = self.runs[run][0]
        start = self._cells[run] + size * (int(part) - self._parts[run])
        return start, start + size

    def part_of(self, cell: int) -> int:
        run = bisect_right(self._cells, cell) - 1
        return self._parts[run] + (int(cell) - self._cells[run]) // self.runs[run][0]

    def meeting(self, span: Span) -> range:
        """Return the numbers of the parts that hold the cells of a span."""
        return range(self.part_of(span[0]), self.part_of(span[1] - 1) + 1)

    def merged(self, most: int) -> Cuts:
        """Join each part to the one before while they stay within ``most`` cells."""
        runs, held = [], 0
        for size, count in self.runs:
            if not size:
                continue
            joining = min(count, max(0, most - held) // size) if held else 0
            held, count = held + joining * size, count - joining
            if count:
                each = max(1, most // size)
                full = (count - 1) // each
                runs += [(held, int(held > 0)), (each * size, full)]
                held = (count - full * each) * size
        return Cuts([*runs, (held, 1)])

    def split(self, most: int) -> Cuts:
        """Cut each part into pieces of ``most`` cells, and a rest."""
        runs = []
        for size, count in self.runs:
            whole, rest = divmod(size, most)
            if whole and rest:
                runs += [(most, whole), (rest, 1)] * count
            else:
                runs.append((most, whole * count) if whole else (size, count))
        return Cuts(runs)

    def rounded(self, step: int) -> Cuts:
        """Move each cut to the nearest multiple of ``step``."""
        inner = [*self.runs[:-1], *self.runs[-1:] * (self.runs[-1][1] > 1)]
        if all(size % step == 0 for size, _ in inner):
            return self
        cuts = np.rint(np.fromiter(self, int).cumsum() / step).astype(int) * step
        return Cuts.of(np.diff(np.unique(np.r_[0, cuts[:-1].clip(0, self.length), self.length])))
