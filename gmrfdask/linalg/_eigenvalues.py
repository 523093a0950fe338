"""The bottom of a symmetric matrix's spectrum: exactly if it is small, else by Lanczos."""

import math
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.linalg.blas import daxpy

_LANCZOS_PRECISION = 0.01  # as a share of alpha
_LANCZOS_VECTORS = 6


class Lowest(NamedTuple):
    """The least eigenvalue, known to ``precision`` if ``settled``, and some low eigenvectors."""

    value: float
    vectors: np.ndarray
    precision: float
    settled: bool = True


def lowest_dense(matrix: np.ndarray, alpha: float, count: int) -> Lowest:
    """Return the ``count`` lowest eigenvectors."""
    values, vectors = linalg.eigh(matrix, subset_by_index=(0, min(count, len(matrix)) - 1))
    return Lowest(float(values[0]), vectors, 1e-7 * alpha)


def lowest_lanczos(
    apply: Callable[[np.ndarray], np.ndarray], size: int, alpha: float, hint: np.ndarray | None
) -> Lowest:
    """Find how the least eigenvalue stands to alpha, holding only a few vectors.

    The recurrence runs twice: once for the values, and again to assemble their vectors.
    """
    start = np.random.default_rng(0).standard_normal(size) / math.sqrt(size)
    if hint is not None and hint.any():
        start += 3 * hint / np.linalg.norm(hint)
    most = min(max(3 * 10**9 // size, 2000), 50_000)
    recurrence = _recurrence(apply, start)
    coefficients: list[tuple[float, float]] = []
    previous, steps = math.inf, 40
    while True:
        coefficients += [step[1:] for step in islice(recurrence, steps - len(coefficients))]
        diagonal, beside = np.transpose(coefficients)
        count = min(_LANCZOS_VECTORS, len(diagonal))
        values, mixes = linalg.eigh_tridiagonal(
            diagonal, beside[:-1], select="i", select_range=(0, count - 1)
        )
        # The error falls at least as 1 / steps**2, so the last change exceeds what is left.
        change = 0.0 if len(diagonal) < steps else max(previous - values[0], 0)
        shortfall, room = alpha - values[0], max(values[0] - alpha, 0)
        # It takes this long to find a lone eigenvalue 10% below alpha from a random start.
        spread = (diagonal.max() + 2 * beside.max()) / (0.1 * alpha + room)
        searched = len(diagonal) < steps or steps >= math.log(36 * size) * math.sqrt(spread) / 4
        settled = searched and change <= max(_LANCZOS_PRECISION * alpha, room) / 2
        clearly_below = shortfall > max(2 * _LANCZOS_PRECISION * alpha, 5 * change)
        if settled or clearly_below or steps >= most:
            break
        # The steps grow by the root of 2, so that the error at least halves.
        previous, steps = values[0], min(math.ceil(1.42 * steps), most)
    wanted = mixes[:, values < alpha * (1 + _LANCZOS_PRECISION)].T
    if settled and shortfall + change <= _LANCZOS_PRECISION * alpha:
        wanted = wanted[:0]
    vectors = np.zeros((len(wanted), size))
    for weights, (vector, _, _) in zip(wanted.T, _recurrence(apply, start), strict=False):
        if not weights.size:
            break
        for row, weight in zip(vectors, weights, strict=True):
            daxpy(vector, row, a=weight)
    return Lowest(float(values[0] - change), vectors.T, _LANCZOS_PRECISION * alpha, settled)


def _recurrence(
    apply: Callable[[np.ndarray], np.ndarray], start: np.ndarray
) -> Iterator[tuple[np.ndarray, float, float]]:
    """Yield each Lanczos vector with its diagonal and next off-diagonal entry."""
    vector, before, beside = start / np.linalg.norm(start), np.zeros_like(start), 0.0
    while True:
        following = daxpy(before, apply(vector), a=-beside)
        diagonal = float(vector @ following)
        following = daxpy(vector, following, a=-diagonal)
        beside = math.sqrt(following @ following)
        yield vector, diagonal, beside
        if beside <= 1e-13 * abs(diagonal):
            return
        following /= beside
        before, vector = vector, following
