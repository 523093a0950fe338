"""Least squares over the stencils that make a valid GMRF.

Validity is one linear constraint a frequency: the symbol must stay above a small margin. The
solver is Goldfarb and Idnani's dual method, which starts from the unconstrained answer and adds
the most violated constraint until none is left, so it needs no list of the frequencies. It is
compiled because one selection solves some two hundred such problems.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from gmrfdask._kernels import kernel
from gmrfdask.fields._symbol import descend, expand, low_points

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
    upper, (rows, columns) = float(rho or 0), torus or (0, 0)
    # The inverse factor of a leading block is the leading block of the inverse factor.
    inverses = [_inverse_factor(gram) for gram in grams] if moments.size else []
    whitened = [inverse @ moment for inverse, moment in zip(inverses, moments, strict=False)]
    for j, size in enumerate(sizes):
        used = int(np.searchsorted(owners, size))
        tight = np.empty((0, 3))
        for i, inverse in enumerate(inverses if size else []):
            found[i, j, :size] = whitened[i][:size] @ inverse[:size, :size]
            tight = _constrain(
                found[i, j, :size], inverse, offsets[:used], owners, upper, rows, columns, tight
            )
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


@kernel()
def _constrain(
    theta: np.ndarray,
    inverse: np.ndarray,
    offsets: np.ndarray,
    owners: np.ndarray,
    rho: float,
    rows: int,
    columns: int,
    hints: np.ndarray,
) -> np.ndarray:
    """Move the unconstrained ``theta`` to the valid optimum; return its tight constraints.

    A constraint is (wy, wx, sign): with sign 1 the symbol is at least the margin there; with -1,
    that of the negated stencil is at least 2 - rho. ``hints`` are constraints to try first.
    """
    size, reach = len(theta), np.abs(offsets).max()
    basis, triangle = np.zeros((size, size)), np.zeros((size, size))
    active, count = np.zeros((size + 1, 4)), np.int64(0)  # constraints, then their multipliers
    watched, half = hints.copy(), np.empty(len(offsets))
    for search in range(_MOST_SEARCHES + 1):
        # Following known minima as they move is far cheaper than a search for new ones.
        for _ in range(_STEPS_PER_SEARCH):
            worst, deepest = -1, -_TOLERANCE
            for i in range(len(watched)):
                wy, wx, sign = watched[i, 0], watched[i, 1], watched[i, 2]
                _spread(theta, owners, sign, half)
                if rows:
                    value = expand(offsets, half, wy, wx, reach)[0]
                else:
                    watched[i, 0], watched[i, 1], value = descend(offsets, half, wy, wx, reach)
                gap = value - (MARGIN if sign > 0 else 2 - rho)
                if gap < deepest:
                    worst, deepest = i, gap
            if worst < 0:
                break
            count = _enforce(
                theta,
                inverse,
                offsets,
                owners,
                watched[worst],
                deepest,
                basis,
                triangle,
                active,
                count,
            )

        _spread(theta, owners, 1.0, half)
        low = low_points(offsets, half, MARGIN - _TOLERANCE, rows, columns)
        high = low_points(offsets, -half, 2 - rho - _TOLERANCE, rows, columns) if rho else low[:0]
        if len(low) + len(high) == 0:
            break
        if search == _MOST_SEARCHES:
            # Rounding has stalled the method next to the optimum: step inside.
            excess = 1.0
            for i in range(len(low)):
                excess = max(excess, (1 - low[i, 2]) / (1 - MARGIN))
            for i in range(len(high)):
                excess = max(excess, (1 - high[i, 2]) / (rho - 1))
            for k in range(size):
                theta[k] /= excess
        watched = np.empty((count + len(low) + len(high), 3))
        for i in range(len(watched)):
            if i < count:
                wy, wx, sign = active[i, 0], active[i, 1], active[i, 2]
            elif i < count + len(low):
                wy, wx, sign = low[i - count, 0], low[i - count, 1], 1.0
            else:
                wy, wx, sign = high[i - len(watched), 0], high[i - len(watched), 1], -1.0
            watched[i, 0], watched[i, 1], watched[i, 2] = wy, wx, sign
    return active[:count, :3].copy()


@kernel()
def _spread(theta: np.ndarray, owners: np.ndarray, sign: float, half: np.ndarray) -> None:
    for k in range(len(half)):
        half[k] = sign * theta[owners[k]]


@kernel(fastmath=True)
def _enforce(
    theta: np.ndarray,
    inverse: np.ndarray,
    offsets: np.ndarray,
    owners: np.ndarray,
    constraint: np.ndarray,
    gap: float,
    basis: np.ndarray,
    triangle: np.ndarray,
    active: np.ndarray,
    count: int,
) -> int:
    """Close the negative ``gap`` of one constraint, dropping others; return how many are active.

    In the coordinates where the objective is a squared distance, ``basis`` and ``triangle`` are
    the QR factors of the active constraints' normals.
    """
    size = len(theta)
    gradient, normal = np.zeros(size), np.zeros(size)
    for k in range(len(offsets)):
        phase = offsets[k, 0] * constraint[0] + offsets[k, 1] * constraint[1]
        gradient[owners[k]] -= 2 * constraint[2] * np.cos(phase)
    for i in range(size):
        normal[i] = _dot(inverse[i], gradient, i + 1)
    multiplier, negligible = 0.0, 1e-24 * _dot(normal, normal, size)
    while True:
        free, along = normal.copy(), np.zeros(size)
        for j in range(2 * count):  # twice, since nearby frequencies have nearly one normal
            part = _dot(basis[j % count], free, size)
            along[j % count] += part
            _add(free, -part, basis[j % count], size)
        room = _dot(free, free, size) if count < size else 0.0
        trade, leaving, step = along.copy(), np.int64(-1), 0.0
        for j in range(count - 1, -1, -1):
            for later in range(j + 1, count):
                trade[j] -= triangle[j, later] * trade[later]
            trade[j] /= triangle[j, j]
            if trade[j] > 0 and (leaving < 0 or active[j, 3] < step * trade[j]):
                leaving, step = np.int64(j), active[j, 3] / trade[j]
        if room > negligible:
            if leaving < 0 or -gap <= step * room:
                leaving, step = np.int64(-1), -gap / room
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
        _drop(leaving, basis, triangle, active, count)

    along[count] = np.sqrt(room)
    for i in range(size):
        basis[count, i], triangle[i, count] = free[i] / along[count], along[i]
    for i in range(3):
        active[count, i] = constraint[i]
    active[count, 3] = multiplier
    return count + 1


@kernel(fastmath=True)
def _drop(
    leaving: int, basis: np.ndarray, triangle: np.ndarray, active: np.ndarray, remaining: int
) -> None:
    """Remove a constraint, and make the factors triangular again by Givens rotations."""
    for j in range(leaving, remaining):
        for i in range(4):
            active[j, i] = active[j + 1, i]
        for i in range(remaining + 1):
            triangle[i, j] = triangle[i, j + 1]
    for j in range(leaving, remaining):
        length = np.hypot(triangle[j, j], triangle[j + 1, j])
        cosine, sine = triangle[j, j] / length, triangle[j + 1, j] / length
        for matrix in (triangle, basis):
            for i in range(len(basis)):
                upper, lower = matrix[j, i], matrix[j + 1, i]
                matrix[j, i] = cosine * upper + sine * lower
                matrix[j + 1, i] = cosine * lower - sine * upper


@kernel(fastmath=True)
def _dot(first: np.ndarray, second: np.ndarray, length: int) -> float:
    total = 0.0
    for i in range(length):
        total += first[i] * second[i]
    return total


@kernel(fastmath=True)
def _add(total: np.ndarray, factor: float, other: np.ndarray, length: int) -> None:
    for i in range(length):
        total[i] += factor * other[i]
