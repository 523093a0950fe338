"""Backward elimination of candidate changes, between constants or between lines."""

from collections.abc import Callable, Iterator

import numpy as np

from gmrfdask._kernels import kernel
from gmrfdask.changepoints._segments import Batch, write_split_gains
from gmrfdask.changepoints.noise._outliers import SHORTEST_SEGMENT

# Dropping a share of the cuts at a time makes the number of stages logarithmic.
_DROPPED_SHARE = 0.15
# A deviance this far above an earlier stage's means that true changes are being dropped.
HOPELESS = 500.0


def stages(batch: Batch, cuts: np.ndarray, linear: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield ever fewer settled cuts, with a mask of the series that had some left to drop."""
    if not cuts.size:
        return
    active = batch.count(cuts) > 0
    cuts, gains = _settled(batch, cuts.copy(), np.full(cuts.size, np.nan), linear)
    while active.any():
        yield cuts, active
        row, count = batch.row_of(cuts), batch.count(cuts)
        active, rank = count > 0, np.empty(cuts.size, np.int64)
        rank[np.lexsort((gains, row))] = np.arange(cuts.size) - np.searchsorted(row, row)
        weak = (rank < _DROPPED_SHARE * count[row]) & weaker_than_neighbours(gains, row)
        cuts, gains = _settled(batch, *_without(cuts, gains, weak, row), linear)


def best_stage(
    batch: Batch,
    candidates: np.ndarray,
    linear: bool,
    score: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> np.ndarray:
    """Return each series' cuts at the stage where ``score(cuts, active)`` is least."""
    best, least = candidates[:0], np.full(batch.lengths.size, np.inf)
    hopeful = np.ones(least.size, bool)
    for cuts, active in stages(batch, candidates, linear):
        if not (active := active & hopeful).any():
            break
        better = active & ((scores := score(cuts, active)) <= least)
        hopeful &= ~active | (scores < least + HOPELESS)
        least[better] = scores[better]
        best = np.union1d(best[~better[batch.row_of(best)]], cuts[better[batch.row_of(cuts)]])
    return best


def best_cuts(batch: Batch, among: np.ndarray, linear: bool) -> np.ndarray:
    """Return the best single cut of each series in a mask that has room for one."""
    middles = (batch.edges[:-1] + batch.lengths // 2)[among]
    return _settled(batch, middles, np.full(middles.size, np.nan), linear)[0]


def drop(batch: Batch, cuts: np.ndarray, dropped: np.ndarray, linear: bool) -> np.ndarray:
    """Drop some settled cuts, and settle the rest again."""
    left = _without(cuts, np.zeros(cuts.size), dropped, batch.row_of(cuts))
    return _settled(batch, *left, linear)[0]


def _settled(
    batch: Batch, cuts: np.ndarray, gains: np.ndarray, linear: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Settle the cuts, and thin them until every segment has room."""
    while True:
        _settle_cuts(batch, cuts, gains, linear)
        if not (cramped := gains < 0).any():
            return cuts, gains
        row = batch.row_of(cuts)
        # Every other one of a series' cramped cuts goes, whatever series come before it.
        earlier: np.ndarray = np.cumsum(cramped) - cramped
        alternate = (earlier - earlier[np.searchsorted(row, row)]) % 2 == 0
        cuts, gains = _without(cuts, gains, cramped & alternate, row)


def weaker_than_neighbours(strength: np.ndarray, row: np.ndarray) -> np.ndarray:
    """Mark the local minima in each series: dropping a cut strengthens the two beside it."""
    apart, weaker = row[1:] != row[:-1], np.ones(row.size, bool)
    weaker[1:] &= apart | (strength[1:] < strength[:-1])
    weaker[:-1] &= apart | (strength[:-1] <= strength[1:])
    return weaker


def _without(
    cuts: np.ndarray, gains: np.ndarray, dropped: np.ndarray, row: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Drop cuts, and mark their neighbours to be settled again."""
    together, gains = row[1:] == row[:-1], gains.copy()
    gains[1:][together & dropped[:-1]] = gains[:-1][together & dropped[1:]] = np.nan
    return cuts[~dropped], gains[~dropped]


@kernel()
def _settle(
    values: np.ndarray,
    times: np.ndarray,
    first: np.ndarray,
    last: np.ndarray,
    cuts: np.ndarray,
    gains: np.ndarray,
    linear: bool,
    options: np.ndarray,
) -> None:
    j = 0
    while j < cuts.size:
        if not np.isnan(gains[j]):
            j += 1
            continue
        low = max(first[j], cuts[j - 1]) if j else first[j]
        high = min(last[j], cuts[j + 1]) if j + 1 < cuts.size else last[j]
        write_split_gains(values[low:high], times[low:high], linear, False, options)
        old = cuts[j]
        allowed = low + SHORTEST_SEGMENT <= old <= high - SHORTEST_SEGMENT
        gains[j] = max(options[old - low], 0.0) if allowed else -1.0
        # Demanding more than rounding error of a move is what makes the loop end.
        to_beat = gains[j] + 1e-9 * (abs(gains[j]) + 1e-6 * (high - low))
        for split in range(SHORTEST_SEGMENT, high - low - SHORTEST_SEGMENT + 1):
            if options[split] > to_beat:
                cuts[j], gains[j], to_beat = low + split, options[split], options[split]
        if cuts[j] != old:
            if high < last[j]:
                gains[j + 1] = np.nan
            if low > first[j]:
                j -= 1
                gains[j] = np.nan


def _settle_cuts(batch: Batch, cuts: np.ndarray, gains: np.ndarray, linear: bool) -> None:
    """Move the cuts whose gain is NaN, in place, until each is best between its neighbours.

    A cut with no room for a segment on either side gets a negative gain.
    """
    row = batch.row_of(cuts)
    ends, options = (batch.edges[row], batch.edges[row + 1]), np.empty(batch.width + 1)
    _settle(batch.values, batch.times, *ends, cuts, gains, linear, options)
