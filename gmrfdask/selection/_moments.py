"""The sufficient statistics of one block for every disc at once.

A cell's own order is that of the largest disc around it that is wholly observed. For each order
there is a Gram matrix, the sum of z z' over the cells whose own order it is, with

    z = (1, x(s) - shift, x(s + k) + x(s - k) - 2 shift for each pair k of that disc).

The complete nodes of order m are the cells of own order m and above. A moment vector holds the
shift, which lies near the data so that no precision is lost, and then the matrices in turn.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from gmrfdask.fields._discs import Discs


@cache
def matrix_starts(discs: Discs) -> np.ndarray:
    """Return where each order's matrix starts in a moment vector, and the vector's length."""
    return 1 + np.append(0, np.cumsum((discs.pairs + 2) ** 2))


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
    shift = count_and_mean(vectors, discs)[1] if shift is None else shift
    firsts, counts, gains, rows, columns = _entries(discs)
    total, moved = np.zeros(len(vectors[0])), np.zeros(len(firsts))
    for part in vectors:
        total += part
        # z gains (0, 1, 2, 2, ...) times the change, which adds two outer products to its Gram.
        change = part[0] - shift
        moved += change * (part[firsts] + change / 2 * part[counts] * gains)
    total[0] = shift
    if moved.any():
        total[1:] += gains[rows] * moved[columns] + moved[rows] * gains[columns]
    return total


@cache
def _entries(discs: Discs) -> tuple[np.ndarray, ...]:
    """Number the terms of z, one order after another.

    For each term, return the places of its sum and its order's count, and its gain from a shift of
    -1. For each entry of the matrices, return its two terms.
    """
    sizes, starts = discs.pairs + 2, matrix_starts(discs)[:-1]
    terms = np.hstack([np.arange(size) for size in sizes])
    counts = np.repeat(starts, sizes)
    pairs = [
        end - size + np.indices((size, size)).reshape(2, -1)
        for size, end in zip(sizes, sizes.cumsum(), strict=True)
    ]
    return counts + terms, counts, np.minimum(terms, 2.0), *np.hstack(pairs)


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
