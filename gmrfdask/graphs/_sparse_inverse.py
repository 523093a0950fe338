"""The entries of a sparse matrix's inverse that lie on the pattern of its own factor.

They follow from the factor alone (Takahashi's recurrence), so no dense inverse is formed. The
kernels work on complex numbers: a tiny imaginary change to the matrix comes out as the derivative
of those entries, exact to rounding.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from numba import njit
from scipy.sparse.linalg import spilu


class Pattern(NamedTuple):
    """A lower triangle by columns, each with its diagonal first and then its rows in order."""

    starts: np.ndarray
    rows: np.ndarray

    def places(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Where the entries between these variables are kept."""
        size = len(self.starts) - 1
        keys = np.repeat(np.arange(size), np.diff(self.starts)) * size + self.rows
        return np.searchsorted(keys, np.minimum(first, second) * size + np.maximum(first, second))


def elimination_order(adjacency: scipy.sparse.csr_array) -> np.ndarray:
    """Return each variable's turn in an order that keeps the factor sparse."""
    links = (adjacency != 0).astype(float)
    dominant = scipy.sparse.diags_array(links.sum(axis=1) + 1) - links
    # Only SuperLU's ordering is wanted, so its factor is allowed to be as poor as it likes.
    factor = spilu(
        dominant.tocsc(), drop_tol=1, fill_factor=1, permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0, options={"SymmetricMode": True},
    )  # fmt: skip
    return factor.perm_c.astype(np.int64)


def factor_pattern(adjacency: scipy.sparse.csr_array, most: int) -> Pattern | None:
    """Return the pattern of the factor, or None if it would have more than ``most`` entries."""
    size = adjacency.shape[0]
    upper = scipy.sparse.triu(adjacency, 1, format="csr")
    inherited: list[list[np.ndarray]] = [[] for _ in range(size)]
    columns, total = [], 0
    for j in range(size):
        own = upper.indices[upper.indptr[j] : upper.indptr[j + 1]]
        column = np.unique(np.concatenate([[j], own, *inherited[j]]))
        if len(column) > 1:
            inherited[column[1]].append(column[1:])
        columns.append(column)
        total += len(column)
        if total > most:
            return None
    return Pattern(np.cumsum([0, *map(len, columns)]), np.concatenate(columns))


@njit(nogil=True, cache=True)
def factorise(starts: np.ndarray, rows: np.ndarray, values: np.ndarray) -> bool:
    """Overwrite a matrix with D and L of L D L', and say whether it is positive definite."""
    for j in range(len(starts) - 1):
        pivot, stop = values[starts[j]], starts[j + 1]
        if not pivot.real > 0:
            return False
        inverse = 1 / pivot
        for a in range(starts[j] + 1, stop):
            ratio, place = values[a] * inverse, starts[rows[a]]
            for b in range(a, stop):
                while rows[place] != rows[b]:
                    place += 1
                values[place] -= ratio * values[b]
            values[a] = ratio
    return True


@njit(nogil=True, cache=True)
def invert(starts: np.ndarray, rows: np.ndarray, factor: np.ndarray, out: np.ndarray) -> None:
    """Put into ``out``, which holds zeros, the inverse's entries on the factor's pattern."""
    for j in range(len(starts) - 2, -1, -1):
        stop, diagonal = starts[j + 1], 1 / factor[starts[j]]
        for a in range(starts[j] + 1, stop):
            place, weight = starts[rows[a]], factor[a]
            total = out[a] - out[place] * weight
            for b in range(a + 1, stop):
                while rows[place] != rows[b]:
                    place += 1
                total -= out[place] * factor[b]
                out[b] -= out[place] * weight
            out[a] = total
            diagonal -= total * weight
        out[starts[j]] = diagonal
