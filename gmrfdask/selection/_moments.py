"""The sufficient statistics of one block for every disc at once.

A cell's own order is that of the largest disc around it that is wholly observed. For each order
there is a Gram matrix, the sum of z z' over the cells whose own order it is, with

    z = (1, x(s) - shift, x(s + k) + x(s - k) - 2 shift for each pair k of that disc).

The complete nodes of order m are the cells of own order m and above. A moment vector holds the
shift, which lies near the data so that no precision is lost, and then the matrices in turn.
"""

from collections.abc import Sequence

import numpy as np
import scipy.fft

from gmrfdask._kernels import kernel, read_only
from gmrfdask.engine._workspace import workspace
from gmrfdask.fields._discs import Discs
from gmrfdask.selection._lag_gram import STRIP_ROWS, lag_gram, lag_gram_cost
from gmrfdask.selection._runs import cell_count, cells_of, find_runs, nearest_gap

_BATCH = 512


def matrix_starts(discs: Discs) -> np.ndarray:
    """Return where each order's matrix starts in a moment vector, and the vector's length."""
    return 1 + np.append(0, np.cumsum((discs.pairs + 2) ** 2))


def block_moments(values: np.ndarray, discs: Discs) -> np.ndarray:
    """Return the moment vector of (sample, y, x) values, which have a halo of ``discs.reach``."""
    starts, reach = matrix_starts(discs), discs.reach
    result = np.zeros(starts[-1])
    result[0] = _typical_value(values)
    if np.isnan(result[0]):
        return np.zeros_like(result)

    # The samples are laid one below the other: their halos keep them apart.
    samples, rows, columns = values.shape
    margin = 2 * reach + 1
    stride = 8 * scipy.fft.next_fast_len(-(-(columns + margin) // 8), real=True)
    height = -(-(samples * rows + 2 * margin) // STRIP_ROWS) * STRIP_ROWS
    x = workspace("shifted cells", height * stride, np.float64)
    observed = workspace("observed cells", height * stride, np.uint8)
    _lay_out(
        read_only(values).reshape(-1, columns), result[0], margin * stride, stride, x, observed
    )

    far = discs.squared_radii[-1] + 1
    nearest = nearest_gap(observed, stride, reach, far)
    frames = nearest[margin * stride :][: samples * rows * stride].reshape(samples, rows, stride)
    frames[:, :reach] = frames[:, rows - reach :] = 0
    frames[:, :, :reach] = frames[:, :, columns - reach :] = 0
    runs = find_runs(nearest, nearest.view(np.uint64))
    orders = np.searchsorted(discs.squared_radii, np.arange(far + 1)).astype(np.uint8) - 1
    orders = orders[nearest[runs[:, 0]]]
    runs = runs[np.argsort(orders, kind="stable")]
    ends = np.cumsum(np.bincount(orders, minlength=discs.largest + 1))

    moves = discs.offsets @ [stride, 1]
    for order, centres in enumerate(np.split(runs, ends[:-1])):
        if len(centres) == 0:
            continue
        pairs = discs.pairs[order]
        by_lags = 0 < order == discs.largest and (
            lag_gram_cost(x.size, centres, stride, reach) < direct_cost(cell_count(centres), pairs)
        )
        if by_lags:
            seen = find_runs(observed, observed.view(np.uint64))
            gram = lag_gram(x, stride, seen, centres, discs.offsets)
        else:
            gram = _direct_gram(x, cells_of(centres), moves[:pairs])
        result[starts[order] : starts[order + 1]] = gram.ravel()
    return result


def direct_cost(cells: int, pairs: int) -> float:
    """Estimate the time of summing z z' cell by cell, in about nanoseconds."""
    return cells * (pairs + 4) * (1.5 + pairs / 30)


def _typical_value(values: np.ndarray) -> float:
    """Return the mean of a spread of observed cells; NaN if there are none."""
    for some in values[:: 1 + len(values) // 16, :: 1 + values.shape[1] // 16], values:
        seen = some[~np.isnan(some)]
        if seen.size:
            return float(seen.mean(dtype=float))
    return np.nan


@kernel()
def _lay_out(
    values: np.ndarray, shift: float, first: int, stride: int, x: np.ndarray, observed: np.ndarray
) -> None:
    rows, columns = values.shape
    x[:first], observed[:first] = 0.0, 0
    x[first + rows * stride :], observed[first + rows * stride :] = 0.0, 0
    for row in range(rows):
        source, into, seen = (
            values[row],
            x[first + row * stride :],
            observed[first + row * stride :],
        )
        for j in range(columns):
            into[j] = source[j] - shift if source[j] == source[j] else 0.0
        for j in range(columns):
            seen[j] = 255 if source[j] == source[j] else 0
        into[columns:stride], seen[columns:stride] = 0.0, 0


def _direct_gram(x: np.ndarray, cells: np.ndarray, moves: np.ndarray) -> np.ndarray:
    size = len(moves) + 2
    gram, design = np.zeros((size, size)), np.empty((min(len(cells), _BATCH * 64 // size), size))
    for start in range(0, len(cells), len(design)):
        batch = _design_rows(x, cells[start : start + len(design)], moves, design)
        gram += batch.T @ batch
    return gram


@kernel()
def _design_rows(
    x: np.ndarray, cells: np.ndarray, moves: np.ndarray, design: np.ndarray
) -> np.ndarray:
    for i in range(len(cells)):
        cell, row = cells[i], design[i]
        row[0], row[1] = 1.0, x[cell]
        for k in range(len(moves)):
            # Unsigned indices spare the test for a negative one.
            row[k + 2] = x[np.uint64(cell + moves[k])] + x[np.uint64(cell - moves[k])]
    return design[: len(cells)]


def count_and_mean(vectors: Sequence[np.ndarray] | np.ndarray, discs: Discs) -> tuple[float, float]:
    """Return the number of observed cells in some moment vectors, and their mean (0 if none)."""
    starts = matrix_starts(discs)[:-1]
    shifts, counts, sums = np.array(
        [(t[0], t[starts].sum(), t[starts + 1].sum()) for t in vectors]
    ).T
    count, anchor = counts.sum(), shifts[counts.argmax()]
    return count, anchor + (sums.sum() + counts @ (shifts - anchor)) / max(count, 1)


def add_moments(
    vectors: Sequence[np.ndarray] | np.ndarray, discs: Discs, shift: float | None = None
) -> np.ndarray:
    """Add moment vectors, about ``shift`` or else about their common mean."""
    total = np.zeros(len(vectors[0]))
    total[0] = count_and_mean(vectors, discs)[1] if shift is None else shift
    for part in vectors:
        _add_shifted(total, np.require(part, requirements=["C", "W"]), discs.pairs)
    return total


@kernel()
def _add_shifted(total: np.ndarray, part: np.ndarray, pairs: np.ndarray) -> None:
    start, change = 1, part[0] - total[0]
    for order in range(len(pairs)):
        size = pairs[order] + 2
        first = part[start:]
        if first[0]:
            for i in range(size):
                into, row = total[start + i * size :], part[start + i * size :]
                own = change * min(i, 2)  # z gains 0, 1, 2, 2, ... times the change
                moved = row[0] + own * first[0]
                for j in range(size):
                    into[j] += row[j] + own * first[j] + change * min(j, 2) * moved
        start += size * size


def node_counts(vectors: np.ndarray, discs: Discs) -> np.ndarray:
    """Return each order's number of complete nodes in a stack of moment vectors."""
    return np.cumsum(vectors[:, matrix_starts(discs)[-2::-1]].sum(axis=0))[::-1]


def order_grams(vectors: np.ndarray, discs: Discs, order: int) -> np.ndarray:
    """Sum z z' over an order's complete nodes, for each of some vectors with one shift."""
    starts, size = matrix_starts(discs), discs.pairs[order] + 2
    grams = np.zeros((len(vectors), size, size))
    for own in range(order, discs.largest + 1):
        side = discs.pairs[own] + 2
        matrices = vectors[:, starts[own] : starts[own + 1]].reshape(-1, side, side)
        grams += matrices[:, :size, :size]
    return grams
