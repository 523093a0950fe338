"""Lasso paths by least angle regression with drops, for a batch of responses in lockstep.

Every path of a batch goes from one knot to the next at the same time, so that the one costly part
of a step, the change in all correlations, is a single matrix product for the batch.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gmrfdask._kernels import kernel, subkernel
from gmrfdask.graphs._matrices import Matrix, dot_rows, view

# A variable whose squared distance from the span of the active ones is below this cannot join.
_COLLINEAR = 1e-10
# A residual sum of squares below this, out of a total of 1, is rounding error.
EXACT_FIT = 1e-12


class Regressions(NamedTuple):
    """Responses to be regressed on the same variables; all have mean 0 and length 1.

    ``matrix`` has a row for each variable: its samples, or its correlations with all the variables
    if ``is_gram``. ``correlations`` has a row for each response, with NaN for the variables that it
    may not use. ``labels`` are the numbers by which the caller knows the variables.
    """

    matrix: Matrix
    is_gram: bool
    correlations: np.ndarray
    labels: np.ndarray


class Paths(NamedTuple):
    """For each response and size k, the best set of k variables that its path has visited.

    ``rss[response, k]`` is that set's least-squares residual sum of squares, or infinity if the
    path stopped sooner. ``members[response, k, :k]`` is the set, and ``drop_costs`` in the same
    places what each member's removal would add to the sum.
    """

    rss: np.ndarray
    members: np.ndarray
    drop_costs: np.ndarray


class Homotopy:
    """The lasso solutions of a batch, each at its latest knot.

    Response b minimises ``|y - X beta|^2 / 2 + penalty[b] |beta|_1`` with the coefficients
    ``coefficients[b, :size[b]]`` on the variables ``active[b, :size[b]]``. The regressions'
    correlations are used up: they become those with the residuals.
    """

    def __init__(self, regressions: Regressions, max_size: int) -> None:
        self._matrix = regressions.matrix
        self._is_gram = regressions.is_gram
        self._correlations = regressions.correlations
        count = len(self._correlations)
        self.penalty = np.maximum(
            np.fmax.reduce(self._correlations, axis=1, initial=0.0),
            -np.fmin.reduce(self._correlations, axis=1, initial=0.0),
        )
        self.size = np.zeros(count, np.int64)
        self.active = np.zeros((count, max_size), np.int64)
        self.running = (self.penalty > 0) & (max_size > 0)
        self._state = np.zeros((count, 4, max_size))
        self.coefficients = self._state[:, _COEFFICIENT]
        self._cholesky = np.zeros((count, max_size, max_size))
        self._directions = np.zeros((count, self._matrix.shape[1]))
        self._slopes = self._directions if self._is_gram else np.empty(self._correlations.shape)
        self.paths = Paths(
            rss=np.full((count, max_size + 1), np.inf),
            members=np.zeros((count, max_size + 1, max_size), np.int64),
            drop_costs=np.zeros((count, max_size + 1, max_size)),
        )
        self.paths.rss[:, 0] = 1.0

    def step(self) -> None:
        """Move every running path to its next knot."""
        live = np.flatnonzero(self.running)
        if self._is_gram:
            slopes, rows = self._slopes, live
        elif self.size.any():
            slopes, rows = self._slopes[: len(live)], np.arange(len(live))
            dot_rows(self._directions[live], self._matrix, out=slopes)
        else:
            slopes, rows = np.zeros((1, len(self._matrix))), np.zeros_like(live)
        _advance(
            view(self._matrix), self._is_gram, live, slopes, rows, self._correlations,
            self.penalty, self.size, self.active, self._state, self._cholesky, self._directions,
            self.running, *self.paths,
        )  # fmt: skip


def trace(
    regressions: Regressions,
    max_size: int,
    far_enough: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Paths:
    """Follow each path to its end, to ``max_size`` variables, or until ``far_enough(rss)``."""
    homotopy = Homotopy(regressions, max_size)
    # Real paths have few drops. The bound only ends a cycle among exactly tied variables.
    for _ in range(20 * max_size):
        if not homotopy.running.any():
            break
        homotopy.step()
        if far_enough is not None:
            homotopy.running &= ~far_enough(homotopy.paths.rss)
    return homotopy.paths._replace(members=regressions.labels[homotopy.paths.members])


# The rows of a path's state, which has a column for each active variable.
_COEFFICIENT, _SIGN, _RATE, _WITH_RESPONSE = range(4)
_RUN = 64  # long enough for vector instructions, and short enough to seldom hold a contender
_Array = np.ndarray


@kernel()
def _advance(
    matrix: _Array, is_gram: bool, live: _Array, slopes: _Array, rows: _Array,
    correlations: _Array, penalties: _Array, sizes: _Array, actives: _Array, states: _Array,
    choleskys: _Array, directions: _Array, running: _Array,
    rss: _Array, members: _Array, drop_costs: _Array,
) -> None:  # fmt: skip
    for position in range(len(live)):
        b = live[position]
        correlation, slope = correlations[b], slopes[rows[position]]
        active, state, cholesky = actives[b], states[b], choleskys[b]
        size, penalty = sizes[b], penalties[b]

        fall, leaving = penalty, -1
        for i in range(size):
            shrinking = -state[_RATE, i] * state[_SIGN, i]
            distance = max(state[_COEFFICIENT, i] * state[_SIGN, i], 0.0)
            if distance < fall * shrinking:
                fall, leaving = distance / shrinking, i
        fall, joining = _next_to_join(correlation, slope, penalty, fall)

        for j in range(len(correlation)):
            correlation[j] -= fall * slope[j]
        for i in range(size):
            state[_COEFFICIENT, i] += fall * state[_RATE, i]
        penalty -= fall
        penalties[b] = penalty

        if penalty <= 1e-13:
            running[b] = False
            continue
        if joining >= 0:
            active[size] = joining
            state[_COEFFICIENT, size] = 0.0
            state[_SIGN, size] = 1.0 if correlation[joining] > 0 else -1.0
            fitted, independent = _extend(matrix, is_gram, active, state, cholesky, size)
            state[_WITH_RESPONSE, size] = correlation[joining] + fitted
            correlation[joining] = np.nan
            if not independent:
                continue
            size += 1
        else:
            correlation[active[leaving]] = penalty * state[_SIGN, leaving]
            size -= 1
            for i in range(leaving, size):
                active[i] = active[i + 1]
                for row in range(4):
                    state[row, i] = state[row, i + 1]
                _extend(matrix, is_gram, active, state, cholesky, i)
        sizes[b] = size

        _refit(active, state, cholesky, size, rss[b], members[b], drop_costs[b])
        if size == len(active) or rss[b, size] <= EXACT_FIT:
            running[b] = False
            continue
        _solve(cholesky, state[_SIGN], state[_RATE], size)
        _combine(matrix, active, state[_RATE], size, directions[b])


@subkernel(fastmath={"contract"})
def _combine(matrix: _Array, rows: _Array, weights: _Array, size: int, out: _Array) -> None:
    """Add up weighted rows, four to a sweep."""
    for j in range(len(out)):
        out[j] = 0.0
    for i in range(0, size - 3, 4):
        a, b, c, d = matrix[rows[i]], matrix[rows[i + 1]], matrix[rows[i + 2]], matrix[rows[i + 3]]
        u, v, w, x = weights[i], weights[i + 1], weights[i + 2], weights[i + 3]
        for j in range(len(out)):
            out[j] += u * a[j] + v * b[j] + w * c[j] + x * d[j]
    for i in range(size - size % 4, size):
        a, u = matrix[rows[i]], weights[i]
        for j in range(len(out)):
            out[j] += u * a[j]


@subkernel()
def _next_to_join(
    correlation: _Array, slope: _Array, penalty: float, fall: float
) -> tuple[float, int]:
    """How far the penalty falls, ``fall`` at most, until a correlation meets it, and whose."""
    joining = -1
    for start in range(0, len(correlation), _RUN):
        # Few runs hold a contender, and counting them has no branch. NaN never contends.
        now, change = correlation[start : start + _RUN], slope[start : start + _RUN]
        contenders = 0
        for j in range(len(now)):
            contenders += abs(now[j] - fall * change[j]) > penalty - fall
        for j in range(len(now) if contenders else 0):
            after = now[j] - fall * change[j]
            sign = 1.0 if after > 0 else -1.0
            closing = 1.0 - sign * change[j]
            if abs(after) > penalty - fall and closing > _COLLINEAR:
                distance = max(penalty - sign * now[j], 0.0) / closing
                if distance < fall:
                    fall, joining = distance, start + j
    return fall, joining


@subkernel(fastmath={"reassoc"})
def _extend(
    matrix: _Array, is_gram: bool, active: _Array, state: _Array, cholesky: _Array, row: int
) -> tuple[float, bool]:
    """Fill the Cholesky row of ``active[row]``.

    Return its product with the fit of those before it, and whether it lies outside their span.
    """
    new, fitted, remainder = matrix[active[row]], 0.0, 1.0
    for i in range(row):
        if is_gram:
            entry = new[active[i]]
        else:
            entry, old = 0.0, matrix[active[i]]
            for sample in range(len(new)):
                entry += new[sample] * old[sample]
        fitted += entry * state[_COEFFICIENT, i]
        for m in range(i):
            entry -= cholesky[row, m] * cholesky[i, m]
        cholesky[row, i] = entry / cholesky[i, i]
        remainder -= cholesky[row, i] * cholesky[row, i]
    cholesky[row, row] = math.sqrt(max(remainder, _COLLINEAR))
    return fitted, remainder > _COLLINEAR


@subkernel()
def _solve(cholesky: _Array, right: _Array, out: _Array, size: int) -> None:
    for i in range(size):
        value = right[i]
        for m in range(i):
            value -= cholesky[i, m] * out[m]
        out[i] = value / cholesky[i, i]
    for i in range(size - 1, -1, -1):
        value = out[i]
        for m in range(i + 1, size):
            value -= cholesky[m, i] * out[m]
        out[i] = value / cholesky[i, i]


@subkernel()
def _refit(
    active: _Array, state: _Array, cholesky: _Array, size: int,
    rss: _Array, members: _Array, drop_costs: _Array,
) -> None:  # fmt: skip
    """Fit the active set by least squares, and keep it if it is the best of its size."""
    coefficients, column = np.empty(size), np.empty(size)
    _solve(cholesky, state[_WITH_RESPONSE], coefficients, size)
    left = 1.0
    for i in range(size):
        left -= coefficients[i] * state[_WITH_RESPONSE, i]
    if left >= rss[size]:
        return
    rss[size] = max(left, EXACT_FIT)
    for i in range(size):
        inverse_diagonal = 0.0
        for row in range(i, size):
            value = 1.0 if row == i else 0.0
            for m in range(i, row):
                value -= cholesky[row, m] * column[m]
            column[row] = value / cholesky[row, row]
            inverse_diagonal += column[row] * column[row]
        members[size, i] = active[i]
        drop_costs[size, i] = coefficients[i] * coefficients[i] / inverse_diagonal
