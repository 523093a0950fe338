"""The entries of a sparse matrix's inverse that lie on the pattern of its own factor.

They follow from the factor alone (Takahashi's recurrence), so no dense inverse is formed. The
kernels work on complex numbers: a tiny imaginary change to the matrix comes out as the derivative
of those entries, exact to rounding.
"""

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import spilu

from gmrfdask._kernels import kernel

_MOST_ENTRIES = 2**24


class SparseInverse:
    """Inverts matrices that are zero outside ``links``, and keeps the inverse on those links.

    It raises MemoryError, before taking the memory, if the factor would be too large.
    """

    def __init__(self, links: scipy.sparse.csr_array) -> None:
        self._turn = _elimination_order(links)
        order, size = np.argsort(self._turn), links.shape[0]
        # The factor goes by columns, each with its diagonal first and then its rows in order.
        self._starts, self._rows = _factor_pattern(links[order][:, order])
        self._keys = np.repeat(np.arange(size), np.diff(self._starts)) * size + self._rows
        self.work = int((np.diff(self._starts) ** 2).sum())

    def places(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Where the entries between these variables are kept."""
        i, j = self._turn[first], self._turn[second]
        return np.searchsorted(self._keys, np.minimum(i, j) * len(self._turn) + np.maximum(i, j))

    def __call__(self, places: np.ndarray, values: np.ndarray) -> tuple[float, np.ndarray] | None:
        """Return the log-determinant and the inverse, or None if it is not positive definite."""
        if (factor := self._factor(places, values)) is None:
            return None
        _invert(self._starts, self._rows, factor, inverse := np.zeros_like(factor))
        return np.log(factor[self._starts[:-1]].real).sum(), inverse

    def log_determinant(self, places: np.ndarray, values: np.ndarray) -> float:
        """Return it alone, which is quicker; minus infinity if not positive definite."""
        factor = self._factor(places, values)
        return -np.inf if factor is None else np.log(factor[self._starts[:-1]].real).sum()

    def _factor(self, places: np.ndarray, values: np.ndarray) -> np.ndarray | None:
        factor = np.zeros(len(self._rows), complex)
        factor[places] = values
        return factor if _factorise(self._starts, self._rows, factor) else None


def _elimination_order(adjacency: scipy.sparse.csr_array) -> np.ndarray:
    """Return each variable's turn in an order that keeps the factor sparse."""
    links = (adjacency != 0).astype(float)
    dominant = scipy.sparse.diags_array(links.sum(axis=1) + 1) - links
    # Only SuperLU's ordering is wanted, so its factor is allowed to be as poor as it likes.
    factor = spilu(
        dominant.tocsc(), drop_tol=1, fill_factor=1, permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0, options={"SymmetricMode": True},
    )  # fmt: skip
    return factor.perm_c.astype(np.int64)


def _factor_pattern(adjacency: scipy.sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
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
        if total > _MOST_ENTRIES:
            raise MemoryError(f"its factor would have over {_MOST_ENTRIES:,} entries")
    return np.cumsum([0, *map(len, columns)]), np.concatenate(columns)


@kernel()
def _factorise(starts: np.ndarray, rows: np.ndarray, values: np.ndarray) -> bool:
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


@kernel()
def _invert(starts: np.ndarray, rows: np.ndarray, factor: np.ndarray, out: np.ndarray) -> None:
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
