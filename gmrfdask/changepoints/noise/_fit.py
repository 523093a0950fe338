"""The changes found in a batch of series, in a form whose rows can be replaced."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from gmrfdask.changepoints._segments import Batch
from gmrfdask.changepoints.noise._checks import Failures


class Dated(NamedTuple):
    """One entry a change, sorted by row and position, with the interval for its position."""

    row: np.ndarray
    position: np.ndarray
    earliest: np.ndarray
    latest: np.ndarray
    evidence: np.ndarray

    def of_rows(self, rows: np.ndarray) -> "Dated":
        """Keep the changes of these rising rows, and number the rows afresh."""
        wanted = np.isin(self.row, rows)
        kept = Dated(*(each[wanted] for each in self))
        return kept._replace(row=np.searchsorted(rows, kept.row))

    def cuts_in(self, batch: Batch) -> np.ndarray:
        return batch.cuts_at(self.row, self.position)


class Model(NamedTuple):
    """One entry a series: what its changes were judged against."""

    linear: np.ndarray
    degree: np.ndarray  # of the polynomial that stands in for the lines, or 0
    ranked: np.ndarray
    wandering: np.ndarray  # its changes stand only if the noise is not slower still
    doubtful: np.ndarray  # slow noise, with fewer changes, fits nearly as well
    autocorrelation: np.ndarray  # 0 unless it is significant

    @classmethod
    def plain(cls, rows: int) -> Self:
        return cls(*(np.zeros(rows, kind) for kind in (bool, int, bool, bool, bool, float)))


@dataclass
class Fit:
    """The changes, and one entry a series on how they were found."""

    changes: Dated
    model: Model
    failures: Failures
    pending: np.ndarray  # the changes are still the plain search's, and need correcting
    crowded: np.ndarray

    def update(self, rows: np.ndarray, other: "Fit", wanted: np.ndarray | None = None) -> None:
        """Take over another fit of these rising rows, or of the ``wanted`` ones among them."""
        taken = np.arange(rows.size) if wanted is None else np.flatnonzero(wanted)
        rows, new = rows[taken], other.changes.of_rows(taken)
        kept = ~np.isin(self.changes.row, rows)
        pairs = zip(self.changes, new._replace(row=rows[new.row]), strict=True)
        joined = [np.concatenate([mine[kept], theirs]) for mine, theirs in pairs]
        order = np.argsort(joined[0], kind="stable")
        self.changes = Dated(*(each[order] for each in joined))
        for mine, theirs in zip(self._by_row(), other._by_row(), strict=True):
            mine[rows] = theirs[taken]

    def _by_row(self) -> tuple[np.ndarray, ...]:
        return *self.model, *self.failures, self.pending, self.crowded
