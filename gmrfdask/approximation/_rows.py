"""The rows of a precision on a masked lattice, whose entries depend on boundary categories.

Cells are numbered in row-major order. Along a stretch of interior cells every row has the same
entries and every neighbour's number rises by one, so a stretch is stored and applied as one run.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy import ndimage

from gmrfdask._errors import InputError
from gmrfdask._kernels import kernel
from gmrfdask.approximation._neighbours import DISCS

_MOST_RUN_ENTRIES = 2**27  # 768 MiB of neighbours and slots
_MOST_NONZEROS = 2**28  # 3 GiB of values and indices


def categorise(mask: np.ndarray, count: int) -> np.ndarray:
    """Return each cell's category: the order of its first incomplete disc, at most ``count``.

    Cells outside the mask get 0.
    """
    categories = mask.astype(np.uint8)
    for squared in DISCS[1:count]:
        side = np.arange(-int(squared**0.5), int(squared**0.5) + 1)
        categories += ndimage.binary_erosion(mask, side[:, None] ** 2 + side**2 <= squared)
    return categories


class Runs(NamedTuple):
    """Consecutive rows with one pattern. An entry's slot is (category - 1) * classes + class."""

    starts: np.ndarray  # the number of each run's first cell, and last the count of cells
    neighbours: np.ndarray  # (run, offset): the number of the first cell's neighbour
    slots: np.ndarray  # (run, offset): which parameter the entry is; -1 outside the mask


def find_runs(categories: np.ndarray, offsets: np.ndarray, classes: np.ndarray) -> Runs:
    """Return the runs of a category map. A pair of cells takes the higher of its categories."""
    reach = max(int(offsets.max()), 1)
    padded = np.pad(categories, reach)
    inside = padded > 0
    footprint = np.zeros((2 * reach + 1,) * 2, bool)
    footprint[tuple((offsets + reach).T)] = True
    interior = ((padded == padded.max()) & ndimage.binary_erosion(inside, footprint)).ravel()
    cells = np.flatnonzero(inside)
    starts = np.flatnonzero(~(interior[cells] & interior[cells - 1]))
    if starts.size * len(offsets) > _MOST_RUN_ENTRIES:
        raise InputError(
            f"{starts.size:,} cells of the mask are near an edge; this neighbourhood allows "
            f"{_MOST_RUN_ENTRIES // len(offsets):,}. Use a smaller one, or fill the small holes."
        )
    numbers = np.cumsum(inside, dtype=np.int32) - 1
    heads, category = cells[starts], padded.ravel().astype(np.int16)
    neighbours = np.empty((starts.size, len(offsets)), np.int32)
    slots = np.empty(neighbours.shape, np.int16)
    own, width = category[heads], int(classes.max()) + 1
    for a, step in enumerate(offsets @ [padded.shape[1], 1]):
        other = category[heads + step]
        neighbours[:, a] = numbers[heads + step]
        slots[:, a] = np.where(other > 0, (np.maximum(own, other) - 1) * width + classes[a], -1)
    return Runs(np.append(starts, cells.size), neighbours, slots)


def to_sparse(runs: Runs, entries: np.ndarray) -> scipy.sparse.csr_array:
    """Return the precision whose slots hold these ``entries``."""
    per_row = np.repeat((runs.slots >= 0).sum(axis=1), np.diff(runs.starts))
    if per_row.sum() > _MOST_NONZEROS:
        raise InputError(
            f"The precision has {per_row.sum():,} entries, over the limit of {_MOST_NONZEROS:,}. "
            "Work from its stencils and categories, or use a smaller neighbourhood."
        )
    pointers = np.append(0, np.cumsum(per_row)).astype(np.int32)
    values, columns = np.empty(pointers[-1]), np.empty(pointers[-1], np.int32)
    _expand(*runs, entries, values, columns)
    return scipy.sparse.csr_array((values, columns, pointers), shape=(per_row.size,) * 2)


@kernel()
def _expand(
    starts: np.ndarray,
    neighbours: np.ndarray,
    slots: np.ndarray,
    entries: np.ndarray,
    values: np.ndarray,
    columns: np.ndarray,
) -> None:
    filled = 0
    for run in range(len(slots)):
        for i in range(starts[run + 1] - starts[run]):
            for a in range(slots.shape[1]):
                if slots[run, a] >= 0:
                    values[filled] = entries[slots[run, a]]
                    columns[filled] = neighbours[run, a] + i
                    filled += 1


@kernel(fastmath=True)
def multiply(
    starts: np.ndarray,
    neighbours: np.ndarray,
    slots: np.ndarray,
    entries: np.ndarray,
    x: np.ndarray,
) -> np.ndarray:
    """Return the precision times a vector."""
    product = np.zeros(len(x))
    for run in range(len(slots)):
        length = starts[run + 1] - starts[run]
        if length == 1:
            total = 0.0
            for a in range(slots.shape[1]):
                if slots[run, a] >= 0:
                    total += entries[slots[run, a]] * x[neighbours[run, a]]
            product[starts[run]] = total
            continue
        target = product[starts[run] : starts[run + 1]]
        for a in range(slots.shape[1]):
            weight, source = entries[slots[run, a]], x[neighbours[run, a] :]
            for i in range(length):
                target[i] += weight * source[i]
    return product


@kernel()
def add_gram(starts: np.ndarray, slots: np.ndarray, local: np.ndarray, gram: np.ndarray) -> None:
    """Add ``tr(A[k] S A[l])`` to ``gram``, given the covariance ``local`` between offsets."""
    for run in range(len(slots)):
        length = starts[run + 1] - starts[run]
        for a in range(slots.shape[1]):
            if slots[run, a] >= 0:
                for b in range(slots.shape[1]):
                    if slots[run, b] >= 0:
                        gram[slots[run, a], slots[run, b]] += length * local[a, b]


@kernel(fastmath=True)
def add_projections(
    starts: np.ndarray,
    neighbours: np.ndarray,
    slots: np.ndarray,
    basis: np.ndarray,
    projections: np.ndarray,
) -> None:
    """Add ``basis' A[k] basis`` to ``projections[k]``."""
    width = basis.shape[1]
    sums, used = np.zeros((len(projections), width)), np.zeros(len(projections), np.bool_)
    for run in range(len(slots)):
        for i in range(starts[run + 1] - starts[run]):
            for a in range(slots.shape[1]):
                slot, other = slots[run, a], neighbours[run, a] + i
                if slot >= 0:
                    used[slot] = True
                    for q in range(width):
                        sums[slot, q] += basis[other, q]
            for k in range(len(used)):
                if used[k]:
                    for p in range(width):
                        own = basis[starts[run] + i, p]
                        for q in range(width):
                            projections[k, p, q] += own * sums[k, q]
                    used[k] = False
                    for q in range(width):
                        sums[k, q] = 0.0
