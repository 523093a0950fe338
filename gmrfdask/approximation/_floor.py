"""The criterion v, minimised over the precisions whose eigenvalues are at least alpha.

With ``R = sum of x[k] A[k]``, ``v = tr(R S R) - 2 tr(R)`` is a quadratic in x, and the floor is a
semidefinite constraint. Few eigenvectors ever touch the floor. So the constraint is imposed on a
small subspace, which grows by the eigenvectors that still lie below, until none does.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from scipy import linalg, optimize

from gmrfdask._errors import WarningLog
from gmrfdask.linalg._eigenvalues import Lowest

MOST_ROUNDS = 60
_CLOSE_ENOUGH = 1e-4  # as a share of what the floor adds to v

Map = Callable[[np.ndarray], np.ndarray]


class Structure(Protocol):
    """A linear family of sparse precisions, with the covariance ``S`` that it is to fit."""

    traces: np.ndarray  # tr(A[k])
    subspace_limit: int

    def times_gram(self, x: np.ndarray) -> np.ndarray:
        """Multiply by the matrix of ``tr(A[k] S A[l])``."""

    def solve_gram(self, b: np.ndarray) -> np.ndarray:
        """Undo ``times_gram``."""

    def lowest(self, x: np.ndarray, alpha: float, hint: np.ndarray | None) -> Lowest:
        """Return the least eigenvalue of R and the eigenvectors near or below alpha."""

    def restrict(self, basis: np.ndarray) -> tuple[Map, Map]:
        """Return ``x -> basis' R basis``, and ``W -> tr(W' basis' A[k] basis W)`` for every k."""


class Solution(NamedTuple):
    """The parameters, and the least eigenvalue that the unconstrained fit has."""

    x: np.ndarray
    free_eigenvalue: float


def minimise_above(
    structure: Structure, alpha: float, warnings: WarningLog, advance: Callable[[int], None]
) -> Solution:
    """Return the minimiser of v whose least eigenvalue is at least ``alpha``.

    ``advance`` is called in each round, of which there are at most ``MOST_ROUNDS``.
    """
    free = structure.solve_gram(structure.traces)
    identity = (structure.traces > 0).astype(float)
    x, lowest = free, structure.lowest(free, alpha, None)
    free_eigenvalue, bound = lowest.value, 0.0
    basis, multiplier = lowest.vectors[:, :0], lowest.vectors[:, :0]
    for rounds_left in range(MOST_ROUNDS, -1, -1):
        advance(1)
        # Raising the diagonal is always feasible, and the dual says how much it can be wasting.
        shortfall = max(alpha - lowest.value, 0)
        lifted = x + shortfall * identity
        cost = (lifted - free) @ structure.times_gram(lifted - free)
        close = lowest.settled and cost - bound <= _CLOSE_ENOUGH * cost
        if close or shortfall <= lowest.precision:
            break
        if not rounds_left:
            if cost - bound > 0.01 * cost:
                warnings.add(
                    f"The fit keeps the floor alpha but is not quite the best that does: v may be "
                    f"{cost - bound:.3g} above its minimum. A small nugget helps convergence."
                )
            break
        basis = linalg.orth(np.hstack([basis, lowest.vectors]), 1e-9)
        forward, adjoint = structure.restrict(basis)
        x, factor, bound = _solve_dual(
            structure, forward, adjoint, free, alpha, basis.T @ multiplier
        )
        multiplier = basis @ factor
        hint = multiplier.sum(axis=1)
        if basis.shape[1] > max(structure.subspace_limit, 3 * factor.shape[1]):
            keep = max(structure.subspace_limit // 2, 2 * factor.shape[1])
            basis = basis @ linalg.eigh(forward(x))[1][:, :keep]
        lowest = structure.lowest(x, alpha, hint)
    if not lowest.settled:
        warnings.add(
            "The precision is too ill-conditioned to confirm that its least eigenvalue is above "
            "alpha. Add a nugget or raise alpha."
        )
    return Solution(lifted, free_eigenvalue)


def _solve_dual(
    structure: Structure,
    forward: Map,
    adjoint: Map,
    free: np.ndarray,
    alpha: float,
    start: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, float]:
    """Impose the floor on a subspace. The multiplier is ``W W'``, which leaves W unconstrained.

    Returns the parameters, W, and a lower bound on what the floor adds to v.
    """
    floor = alpha * np.eye(len(start))
    free_slack = forward(free) - floor

    def evaluate(factor: np.ndarray) -> tuple[np.ndarray, float]:
        push = adjoint(factor)
        shift = structure.solve_gram(push)
        return free + shift, float(push @ shift + 2 * np.vdot(factor, free_slack @ factor))

    # A zero column is a saddle point, so each violated direction starts at its best common size.
    values, vectors = linalg.eigh(forward(evaluate(start)[0]) - floor)
    violated = values < 0
    if violated.any():
        new = vectors[:, violated] * np.sqrt(-values[violated])
        push = adjoint(new)
        size = (values[violated] ** 2).sum() / (push @ structure.solve_gram(push))
        start = np.hstack([start, np.sqrt(size) * new])
    if not start.size:
        return free, start, 0.0
    unit, gain = np.linalg.norm(start), abs(evaluate(start)[1])

    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        factor = unit * flat.reshape(start.shape)
        x, value = evaluate(factor)
        return value / gain, (4 * unit / gain * (forward(x) - floor) @ factor).ravel()

    options = {"maxiter": 400, "maxcor": 30, "ftol": 1e-13, "gtol": 1e-9}
    found = optimize.minimize(
        objective, start.ravel() / unit, jac=True, method="L-BFGS-B", options=options
    )
    directions, sizes, _ = linalg.svd(unit * found.x.reshape(start.shape), full_matrices=False)
    factor = (directions * sizes)[:, sizes > 1e-4 * sizes[0]]
    x, value = evaluate(factor)
    return x, factor, -value
