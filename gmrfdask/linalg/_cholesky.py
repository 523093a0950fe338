"""A multifrontal Cholesky factor that can stop early, spill to disk and give parts of the inverse.

SciPy has no sparse Cholesky, and its LU offers neither Schur complements nor selected inversion.
"""

from __future__ import annotations

import tempfile
from collections import defaultdict
from collections.abc import Iterator
from typing import IO

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri
from scipy.sparse import csr_array

from gmrfdask._errors import InputError
from gmrfdask._kernels import kernel
from gmrfdask.engine._scratch import scratch_folder
from gmrfdask.linalg._dissection import dissect

_WORKING_BYTES = 4 * 2**30
# A larger factor waits in a temporary file between elimination and back-substitution.
_RESIDENT_BYTES = 256 * 2**20
# Couplings decay geometrically. Left alone they become subnormal, and slow the BLAS a hundredfold.
_UNDERFLOW = 1e-40


def check_size(needed: float) -> None:
    """Refuse gaps whose solution would not fit."""
    if needed > _WORKING_BYTES:
        raise InputError(
            f"The gaps are too large to solve: they need {needed / 2**30:.1f} GiB of memory, "
            f"and the limit is {_WORKING_BYTES / 2**30:.1f} GiB. Leave land and uncovered areas "
            "out with domain= (--domain) or max_distance= (--max-distance), or use a model of "
            "lower order."
        )


class Elimination:
    """The Gaussian with precision ``matrix`` and mean ``matrix^-1 load``, with the cells that are
    not ``kept`` integrated out.

    That adds ``coupling`` to the precision of the kept cells, and ``passed_load`` to their load.
    Use it in a ``with`` block. With ``store=False`` only those two are available.
    """

    def __init__(
        self,
        matrix: csr_array,
        load: np.ndarray,
        cells: np.ndarray,
        kept: np.ndarray,
        *,
        store: bool = True,
    ) -> None:
        self._plan = dissect(matrix, cells, kept)
        stored, working = self._plan.sizes()
        check_size(working + 12 * matrix.nnz)
        self._panels: list[np.ndarray] = []
        self._spill: IO[bytes] | None = None
        if store and stored > _RESIDENT_BYTES:
            folder = scratch_folder(stored, "the factor of the gaps' precision")
            self._spill = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115 - closed in __exit__
        self._load = load[self._plan.order]
        self._first_kept = int(self._plan.starts[-2])
        self._slots = np.empty(len(load), np.int32)
        try:
            self.coupling = self._eliminate(matrix, store)
        except BaseException:
            self.__exit__()
            raise
        self.passed_load = self._load[self._first_kept :] - load[kept]

    def __enter__(self) -> Elimination:
        return self

    def __exit__(self, *_: object) -> None:
        if self._spill is not None:
            self._spill.close()

    def _open_front(self, front: int) -> tuple[int, int, np.ndarray]:
        """Number the front's rows in ``_slots``; return its range of pivots and its border."""
        start, stop = self._plan.starts[front : front + 2].tolist()
        border = self._plan.border(front)
        _number_slots(self._slots, start, stop, border)
        return start, stop, border

    def _eliminate(self, matrix: csr_array, store: bool) -> np.ndarray:
        plan, load, slots = self._plan, self._load, self._slots
        entries = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False)
        updates: dict[int, list[tuple[np.ndarray, np.ndarray]]] = defaultdict(list)
        for front, parent in enumerate(plan.parents.tolist()):
            start, stop, border = self._open_front(front)
            pivots = stop - start
            dense = np.zeros((pivots + len(border),) * 2)
            waiting = updates.pop(front, [])
            while waiting:
                _add_update(dense, slots, *waiting.pop())
            if front == len(plan.parents) - 1:
                break
            _add_rows(dense, slots, plan.order, plan.position, start, stop, *entries, matrix.data)
            panel = _factor_panel(dense, pivots)
            whitened = load[start:stop] = panel[:, :pivots] @ load[start:stop]
            if parent >= 0:
                reach = panel[:, pivots:]
                load[border] -= whitened @ reach
                update = reach.T @ reach
                np.subtract(dense[pivots:, pivots:], update, out=update)
                updates[parent].append((border, update))
            if self._spill is not None:
                self._spill.write(panel.data)
            elif store:
                self._panels.append(panel)
        return dense

    def _backwards(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Yield each front from the last, with L^-1 of its pivots and L^-1 times their border."""
        plan = self._plan
        offset = 0 if self._spill is None else self._spill.seek(0, 2)
        for front in reversed(range(len(plan.parents) - 1)):
            pivots = int(plan.starts[front + 1] - plan.starts[front])
            if self._spill is None:
                panel = self._panels[front]
            else:
                shape = pivots, pivots + len(plan.border(front))
                size = 8 * shape[0] * shape[1]
                offset = self._spill.seek(offset - size)
                panel = np.frombuffer(self._spill.read(size)).reshape(shape)
            yield front, panel[:, :pivots], panel[:, pivots:]

    def solve(self, kept_values: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Return all cells (n, columns), given the kept ones.

        A column of zero ``noise`` gives the conditional mean; standard normals give a draw.
        """
        plan = self._plan
        values = self._load[:, None] + noise[plan.order]
        values[self._first_kept :] = kept_values
        for front, inverse, reach in self._backwards():
            own = values[plan.starts[front] : plan.starts[front + 1]]
            own[:] = inverse.T @ (own - reach @ values[plan.border(front)])
        return values[plan.position]

    def covariances(self, kept_covariance: np.ndarray, pairs: np.ndarray) -> np.ndarray:
        """Return the covariance of ``pairs`` (2, m) of cells, given that of the kept cells.

        Each pair must be a cell with itself, or an entry of the matrix (Takahashi's recursion).
        """
        plan, slots = self._plan, self._slots
        pairs = plan.position[pairs]
        earlier = pairs.min(axis=0)
        by_front = np.argsort(earlier)
        bounds = np.searchsorted(earlier[by_front], plan.starts)
        children = defaultdict(list)
        for child, parent in enumerate(plan.parents.tolist()):
            children[parent].append(child)
        found = np.empty(pairs.shape[1])
        on_border: dict[int, np.ndarray] = {}

        def hand_down(front: int, covariance: np.ndarray) -> None:
            self._open_front(front)
            asked = by_front[bounds[front] : bounds[front + 1]]
            found[asked] = covariance[slots[pairs[0, asked]], slots[pairs[1, asked]]]
            for child in children[front]:
                border = plan.border(child)
                on_border[child] = np.empty((len(border), len(border)))
                _take_border(covariance, slots, border, on_border[child])

        hand_down(len(plan.parents) - 1, np.ascontiguousarray(kept_covariance))
        for front, inverse, reach in self._backwards():
            pivots, size = len(reach), sum(reach.shape)
            covariance = np.empty((size, size))
            outer = covariance[pivots:, pivots:] = on_border.pop(front, np.empty((0, 0)))
            weights = -inverse.T @ reach
            cross = covariance[:pivots, pivots:] = weights @ outer
            covariance[pivots:, :pivots] = cross.T
            covariance[:pivots, :pivots] = inverse.T @ inverse + cross @ weights.T
            hand_down(front, covariance)
        return found


def _factor_panel(dense: np.ndarray, pivots: int) -> np.ndarray:
    """Return L^-1 [I, B] for the front [[L L', B], [B', C]]."""
    factor, failed = dpotrf(dense[:pivots, :pivots].T, lower=1)
    if failed:
        raise InputError(
            "The gaps have no conditional distribution: their precision is singular. Use a model "
            "whose least eigenvalue is above 0, as every fitted one's is."
        )
    inverse = dtrtri(factor, lower=1, overwrite_c=1)[0]
    panel = np.empty((pivots, len(dense)))
    panel[:, :pivots] = inverse
    np.matmul(inverse, dense[:pivots, pivots:], out=panel[:, pivots:])
    return panel


@kernel()
def _number_slots(slots: np.ndarray, start: int, stop: int, border: np.ndarray) -> None:
    for slot in range(stop - start):
        slots[start + slot] = slot
    for slot in range(len(border)):
        slots[border[slot]] = stop - start + slot


@kernel()
def _add_rows(
    dense: np.ndarray,
    slots: np.ndarray,
    order: np.ndarray,
    position: np.ndarray,
    start: int,
    stop: int,
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
) -> None:
    for slot in range(stop - start):
        row = order[start + slot]
        for entry in range(indptr[row], indptr[row + 1]):
            other = position[indices[entry]]
            if other >= start:
                dense[slot, slots[other]] += data[entry]


@kernel()
def _add_update(
    dense: np.ndarray, slots: np.ndarray, border: np.ndarray, update: np.ndarray
) -> None:
    for i in range(len(border)):
        target = dense[slots[border[i]]]
        for j in range(len(border)):
            if abs(update[i, j]) > _UNDERFLOW:
                target[slots[border[j]]] += update[i, j]


@kernel()
def _take_border(
    dense: np.ndarray, slots: np.ndarray, border: np.ndarray, part: np.ndarray
) -> None:
    for i in range(len(border)):
        source = dense[slots[border[i]]]
        for j in range(len(border)):
            value = source[slots[border[j]]]
            part[i, j] = value if abs(value) > _UNDERFLOW else 0.0
