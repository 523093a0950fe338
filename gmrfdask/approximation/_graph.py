"""The criterion v for any covariance matrix, with a free entry at each node and edge of a graph."""

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from gmrfdask._errors import InputError
from gmrfdask.approximation._floor import Map
from gmrfdask.linalg._eigenvalues import Lowest, lowest_dense

_MOST_PARAMETERS = 30_000
_MOST_GRAM_ENTRIES = 10**7


class GraphStructure:
    """The parameters are the precision's upper triangle, in the order of ``rows``, ``columns``."""

    subspace_limit = 128

    def __init__(self, covariance: np.ndarray, adjacency: scipy.sparse.csr_array) -> None:
        nodes = len(covariance)
        upper = scipy.sparse.triu(adjacency + scipy.sparse.eye_array(nodes), format="coo")
        self.rows, self.columns = upper.row, upper.col
        self.traces = (self.rows == self.columns).astype(float)
        numbered = scipy.sparse.csr_array((np.arange(1, upper.nnz + 1), upper.coords), upper.shape)
        self._pattern = scipy.sparse.csr_array(numbered.maximum(numbered.T))
        self._owners = self._pattern.data - 1
        sizes = np.diff(self._pattern.indptr).astype(np.int64)
        if upper.nnz > _MOST_PARAMETERS or (sizes**2).sum() > _MOST_GRAM_ENTRIES:
            raise InputError(
                f"The graph is too dense: the limits are {_MOST_PARAMETERS:,} nodes and edges "
                f"together (it has {upper.nnz:,}) and squared degrees that sum to "
                f"{_MOST_GRAM_ENTRIES:,}. Thin it, or for a lattice give a family and domain=."
            )
        # Row by row, tr(R S R) is a quadratic form in the covariance among the row's cells.
        groups = np.split(self._pattern.indices, self._pattern.indptr[1:-1])
        blocks = scipy.sparse.block_diag([covariance[np.ix_(g, g)] for g in groups], format="csr")
        count = self._owners.size
        spread = scipy.sparse.csr_array((np.ones(count), (np.arange(count), self._owners)))
        self._gram = scipy.sparse.csc_array(spread.T @ blocks @ spread)
        self._factor = splu(
            self._gram, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )

    def precision(self, x: np.ndarray) -> scipy.sparse.csr_array:
        pattern = self._pattern
        return scipy.sparse.csr_array(
            (x[self._owners], pattern.indices, pattern.indptr), pattern.shape
        )

    def times_gram(self, x: np.ndarray) -> np.ndarray:
        return self._gram @ x

    def solve_gram(self, b: np.ndarray) -> np.ndarray:
        return self._factor.solve(b)

    def lowest(self, x: np.ndarray, alpha: float, hint: np.ndarray | None) -> Lowest:
        return lowest_dense(self.precision(x).toarray(), alpha, 48)

    def restrict(self, basis: np.ndarray) -> tuple[Map, Map]:
        def adjoint(factor: np.ndarray) -> np.ndarray:
            full = basis @ factor
            return (2 - self.traces) * np.einsum("ij,ij->i", full[self.rows], full[self.columns])

        return lambda x: basis.T @ (self.precision(x) @ basis), adjoint
