"""Least squares over the stencils that make a valid GMRF.

Validity is one linear constraint a frequency: the symbol must stay above a small margin. The
solver is Goldfarb and Idnani's dual method, which starts from the unconstrained answer and adds
the most violated constraint until none is left, so it needs no list of the frequencies. It is
compiled because one selection solves some two hundred such problems.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from gmrfdask._kernels import kernel, subkernel
from gmrfdask.fields._symbol import SymbolSearch, descend

MARGIN = 1e-6
"""The least value that a fitted symbol may take. Above zero, so that the fit can be simulated."""

_TOLERANCE = 1e-11  # of the symbol: far below the margin, and above rounding
_MOST_SEARCHES, _STEPS_PER_SEARCH = 100, 60  # only there to end a run that rounding has stalled
_RIDGE = 1e-13  # of the largest diagonal entry; a smaller pivot is mostly rounding


class Terms(NamedTuple):
    """How parameters make a stencil.

    ``offsets`` holds one (dy, dx) of each opposite pair, with dy >= 0. Both offsets of a pair get
    the value of the parameter that ``owners`` names. Owners do not decrease.
    """

    offsets: np.ndarray
    owners: np.ndarray

    def stencil(self, parameters: np.ndarray) -> np.ndarray:
        """Return the centred stencil that the leading parameters make."""
        used = self.owners < len(parameters)
        dy, dx = self.offsets[used].T
        reach = int(np.abs(self.offsets[used]).max(initial=0))
        weights = np.zeros((2 * reach + 1, 2 * reach + 1))
        weights[reach + dy, reach + dx] = parameters[self.owners[used]]
        return weights + weights[::-1, ::-1]


def minimise_valid(
    gram: np.ndarray,
    moment: np.ndarray,
    terms: Terms,
    torus: tuple[int, int] | None = None,
    rho: float | None = None,
) -> tuple[np.ndarray, bool]:
    """Minimise t' gram t - 2 moment' t over valid t; also say whether a constraint binds.

    The symbol is kept between ``MARGIN`` and ``rho``, on the Fourier grid of a ``torus`` of that
    shape or else at every frequency.
    """
    found, binding = minimise_nested(gram[None], moment[None], [len(moment)], terms, torus, rho)
    return found[0, 0], bool(binding[0, 0])


def minimise_nested(
    grams: np.ndarray,
    moments: np.ndarray,
    sizes: list[int] | np.ndarray,
    terms: Terms,
    torus: tuple[int, int] | None,
    rho: float | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Do ``minimise_valid`` for several like problems, each with its leading ``sizes`` parameters.

    Returns the parameters (problem, size, parameter), padded with zeros, and where it binds.
    """
    found = np.zeros((len(grams), len(sizes), moments.shape[1]))
    binding = np.zeros(found.shape[:2], bool)
    offsets, owners = (np.ascontiguousarray(each, np.int64) for each in terms)
    # The inverse factor of a leading block is the leading block of the inverse factor.
    inverses = [_inverse_factor(gram) for gram in grams] if moments.size else []
    whitened = [inverse @ moment for inverse, moment in zip(inverses, moments, strict=False)]
    for j, size in enumerate(sizes):
        search = SymbolSearch(offsets[: np.searchsorted(owners, size)], torus)
        tight = np.empty((0, 3))
        for i, inverse in enumerate(inverses if size else []):
            found[i, j, :size] = whitened[i][:size] @ inverse[:size, :size]
            tight = _constrain(found[i, j, :size], inverse, search, owners, float(rho or 0), tight)
            binding[i, j] = len(tight) > 0
    return found, binding


def _inverse_factor(gram: np.ndarray) -> np.ndarray:
    """Invert the Cholesky factor. Collinear data get the least ridge that makes it sound."""
    scale = np.abs(np.diag(gram)).max() or 1.0
    ridge = 0.0
    while True:
        factor, failed = lapack.dpotrf(gram + ridge * scale * np.eye(len(gram)), lower=True)
        if not failed and np.diag(factor).min() ** 2 > _RIDGE * scale / 2:
            return np.ascontiguousarray(lapack.dtrtri(factor, lower=True)[0])
        if ridge > len(gram):
            raise FloatingPointError("the Gram matrix is not finite")
        ridge = max(_RIDGE, 10 * ridge)


def _constrain(
    theta: np.ndarray,
    inverse: np.ndarray,
    search: SymbolSearch,
    owners: np.ndarray,
    rho: float,
    hints: np.ndarray,
) -> np.ndarray:
    """Move the unconstrained ``theta`` to the valid optimum; return its tight constraints.

    A constraint is (wy, wx, sign): with sign 1 the symbol is at least the margin there; with -1,
    that of the negated stencil is at least 2 - rho. ``hints`` are constraints to try first.
    """
    size, owners = len(theta), owners[: len(search.offsets)]
    factors, work = np.zeros((2, size, size)), np.empty((4, size))
    active, count = np.zeros((size + 1, 4)), 0  # constraints, then their multipliers
    watched, half = hints.copy(), np.empty(len(owners))
    problem = theta, inverse, search.offsets, owners, rho, search.continuous
    for _ in range(_MOST_SEARCHES + 1):
        # Following known minima as they move is far cheaper than a search for new ones.
        if len(watched):
            count = _follow(*problem, watched, active, count, factors, half, search.turns, work)
        half = theta[owners]
        low = search.below(half, MARGIN - _TOLERANCE)
        high = search.below(-half, 2 - rho - _TOLERANCE) if rho else low[:0]
        if len(low) + len(high) == 0:
            break
        watched = np.concatenate([active[:count, :3], low, high])
        watched[count:, 2] = 1.0
        watched[count + len(low) :, 2] = -1.0
    else:
        # Rounding has stalled the method next to the optimum: step inside.
        theta /= max(1.0, *(1 - low[:, 2]) / (1 - MARGIN), *(1 - high[:, 2]) / (rho - 1))
    return active[:count, :3]


@kernel(fastmath=True)
def _follow(
    theta: np.ndarray,
    inverse: np.ndarray,
    offsets: np.ndarray,
    owners: np.ndarray,
    rho: float,
    move: bool,
    watched: np.ndarray,
    active: np.ndarray,
    count: int,
    factors: np.ndarray,
    half: np.ndarray,
    turns: np.ndarray,
    work: np.ndarray,
) -> int:
    """Enforce the worst watched constraint until all hold; return how many are active."""
    for _ in range(_STEPS_PER_SEARCH):
        worst, deepest = -1, -_TOLERANCE
        for i in range(len(watched)):
            sign = watched[i, 2]
            for k in range(len(half)):
                half[k] = sign * theta[owners[k]]
            wy, wx, value = descend(offsets, half, watched[i, 0], watched[i, 1], turns, move)
            watched[i, 0], watched[i, 1] = wy, wx
            gap = value - (MARGIN if sign > 0 else 2 - rho)
            if gap < deepest:
                worst, deepest = i, gap
        if worst < 0:
            break
        constraint = watched[worst]
        count = _enforce(
            theta, inverse, offsets, owners, constraint, deepest, factors, active, count, work
        )
    return count


@subkernel(fastmath=True)
def _enforce(
    theta: np.ndarray,
    inverse: np.ndarray,
    offsets: np.ndarray,
    owners: np.ndarray,
    constraint: np.ndarray,
    gap: float,
    factors: np.ndarray,
    active: np.ndarray,
    count: int,
    work: np.ndarray,
) -> int:
    """Close the negative ``gap`` of one constraint, dropping others; return how many are active.

    In the coordinates where the objective is a squared distance, ``factors`` are the QR factors
    of the active constraints' normals: a basis, and a triangle.
    """
    size, basis, triangle = len(theta), factors[0], factors[1]
    normal, free, along, trade = work[0], work[1], work[2], work[3]
    for i in range(size):
        free[i] = 0.0
    for k in range(len(offsets)):  # the constraint's gradient, for now
        phase = offsets[k, 0] * constraint[0] + offsets[k, 1] * constraint[1]
        free[owners[k]] -= 2 * constraint[2] * math.cos(phase)
    for i in range(size):
        normal[i] = _dot(inverse[i], free, i + 1)
    multiplier, negligible = 0.0, 1e-24 * _dot(normal, normal, size)
    while True:
        for i in range(size):
            free[i], along[i] = normal[i], 0.0
        for j in range(2 * count):  # twice, since nearby frequencies have nearly one normal
            row = j if j < count else j - count
            part = _dot(basis[row], free, size)
            along[row] += part
            _add(free, -part, basis[row], size)
        room = _dot(free, free, size) if count < size else 0.0
        leaving, step = -1, 0.0
        for j in range(count - 1, -1, -1):
            rest = along[j]
            for later in range(j + 1, count):
                rest -= triangle[j, later] * trade[later]
            trade[j] = rest / triangle[j, j]
            if trade[j] > 0 and (leaving < 0 or active[j, 3] < step * trade[j]):
                leaving, step = j, active[j, 3] / trade[j]
        if room > negligible:
            if leaving < 0 or -gap <= step * room:
                leaving, step = -1, -gap / room
            for i in range(size):
                _add(theta, step * free[i], inverse[i], i + 1)
            gap += step * room
        elif leaving < 0:
            return count
        for j in range(count):
            active[j, 3] -= step * trade[j]
        multiplier += step
        if leaving < 0:
            break
        count -= 1
        _drop(leaving, factors, active, count)

    along[count] = math.sqrt(room)
    for i in range(size):
        basis[count, i], triangle[i, count] = free[i] / along[count], along[i]
    for i in range(3):
        active[count, i] = constraint[i]
    active[count, 3] = multiplier
    return count + 1


@subkernel(fastmath=True)
def _drop(leaving: int, factors: np.ndarray, active: np.ndarray, remaining: int) -> None:
    """Remove a constraint, and make the factors triangular again by Givens rotations."""
    for j in range(leaving, remaining):
        for i in range(4):
            active[j, i] = active[j + 1, i]
        for i in range(remaining + 1):
            factors[1, i, j] = factors[1, i, j + 1]
    for j in range(leaving, remaining):
        length = math.hypot(factors[1, j, j], factors[1, j + 1, j])
        cosine, sine = factors[1, j, j] / length, factors[1, j + 1, j] / length
        for which in range(len(factors)):
            for i in range(factors.shape[2]):
                upper, lower = factors[which, j, i], factors[which, j + 1, i]
                factors[which, j, i] = cosine * upper + sine * lower
                factors[which, j + 1, i] = cosine * lower - sine * upper


@subkernel(fastmath=True)
def _dot(first: np.ndarray, second: np.ndarray, length: int) -> float:
    total = 0.0
    for i in range(length):
        total += first[i] * second[i]
    return total


@subkernel(fastmath=True)
def _add(total: np.ndarray, factor: float, other: np.ndarray, length: int) -> None:
    for i in range(length):
        total[i] += factor * other[i]
