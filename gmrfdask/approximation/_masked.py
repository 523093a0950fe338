"""The criterion v for a stationary covariance on a masked lattice, with no dense covariance."""

import numpy as np
from scipy import fft, linalg
from scipy.sparse.linalg import LinearOperator, cg, eigsh

from gmrfdask._errors import InputError
from gmrfdask.approximation._floor import Map
from gmrfdask.approximation._measures import SINGULAR
from gmrfdask.approximation._neighbours import with_centre
from gmrfdask.approximation._rows import add_gram, add_projections, find_runs, multiply, to_sparse
from gmrfdask.fields._embedding import smallest_torus
from gmrfdask.fields._stationary import Plane, covariance_matrix, wrap
from gmrfdask.fields._validity import Terms
from gmrfdask.linalg._eigenvalues import Lowest, lowest_dense, lowest_lanczos

EXACT_CELLS = 2000  # up to here, dense matrices (32 MB) replace iterations and sampling


class MaskedStructure:
    """One parameter for each class of offsets and category of pairs that the mask contains."""

    def __init__(self, plane: Plane, categories: np.ndarray, terms: Terms) -> None:
        self.plane, self.categories = plane, categories
        self.offsets, self.classes = with_centre(terms)
        self.runs = find_runs(categories, self.offsets, self.classes)
        self.cells = int(self.runs.starts[-1])
        self.subspace_limit = 48 if self.cells <= 100_000 else 18
        self._table_shape = (int(categories.max()), int(self.classes.max()) + 1)
        gram = np.zeros((np.prod(self._table_shape),) * 2)
        local = covariance_matrix(plane, *self.offsets.T)
        add_gram(self.runs.starts, self.runs.slots, local, gram)
        self._used = np.diag(gram) > 0
        self._gram = gram[np.ix_(self._used, self._used)]
        centres = self.runs.slots[:, len(self.offsets) // 2]
        self.traces = np.bincount(centres, np.diff(self.runs.starts), len(gram))[self._used]
        scale = np.diag(self._gram) ** -0.5
        if linalg.eigvalsh(self._gram * scale * scale[:, None])[0] < 1e-14:
            raise InputError(SINGULAR)
        self._factor = linalg.cho_factor(self._gram)

    def times_gram(self, x: np.ndarray) -> np.ndarray:
        return self._gram @ x

    def solve_gram(self, b: np.ndarray) -> np.ndarray:
        return linalg.cho_solve(self._factor, b, check_finite=False)

    def lowest(self, x: np.ndarray, alpha: float, hint: np.ndarray | None) -> Lowest:
        if self.cells <= EXACT_CELLS:
            return lowest_dense(to_sparse(self.runs, self.entries(x)).toarray(), alpha, 16)
        return lowest_lanczos(self._product(x), self.cells, alpha, hint)

    def restrict(self, basis: np.ndarray) -> tuple[Map, Map]:
        width = basis.shape[1]
        projections = np.zeros((len(self._used), width, width))
        add_projections(*self.runs, np.ascontiguousarray(basis), projections)
        flat = projections[self._used].reshape(-1, width * width)
        return lambda x: (x @ flat).reshape(width, width), lambda w: flat @ (w @ w.T).ravel()

    def entries(self, x: np.ndarray) -> np.ndarray:
        """Return the value of every slot; 0 where the mask has no such pair."""
        entries = np.zeros(len(self._used))
        entries[self._used] = x
        return entries

    def stencils(self, x: np.ndarray) -> np.ndarray:
        """Return the precision's entries as (category, dy, dx)."""
        reach = int(self.offsets.max())
        stencils = np.zeros((self._table_shape[0], 2 * reach + 1, 2 * reach + 1))
        dy, dx = (self.offsets + reach).T
        stencils[:, dy, dx] = self.entries(x).reshape(self._table_shape)[:, self.classes]
        return stencils

    def covariances_with(self, x: np.ndarray, cell: int) -> np.ndarray:
        """Return one column of the fitted covariance; NaN if the iteration fails to reach it."""
        unit = np.zeros(self.cells)
        unit[cell] = 1
        precision = LinearOperator((self.cells,) * 2, self._product(x), dtype=float)
        column, failed = cg(precision, unit, rtol=1e-7, maxiter=max(2000, 10**9 // self.cells))
        return np.full(self.cells, np.nan) if failed else column

    def largest_covariance_eigenvalue(self) -> float:
        """Return it to within about 1%, or exactly for a small mask."""
        inside = self.categories > 0
        if self.cells <= EXACT_CELLS:
            matrix = covariance_matrix(self.plane, *np.nonzero(inside))
            return float(linalg.eigvalsh(matrix, subset_by_index=[self.cells - 1] * 2)[0])
        rows, columns = inside.shape
        torus = smallest_torus(self.plane, (rows, columns))
        spectrum = fft.rfft2(wrap(self.plane, torus)).real

        def product(vector: np.ndarray) -> np.ndarray:
            field = np.zeros(inside.shape)
            field[inside] = vector
            return fft.irfft2(fft.rfft2(field, torus) * spectrum, torus)[:rows, :columns][inside]

        start = 1 + np.random.default_rng(0).standard_normal(self.cells)
        operator = LinearOperator((self.cells,) * 2, product, dtype=float)
        return float(eigsh(operator, 1, which="LA", v0=start, ncv=10, tol=0.01)[0][0])

    def _product(self, x: np.ndarray) -> Map:
        entries = self.entries(x)
        return lambda vector: multiply(*self.runs, entries, vector)
