"""The likelihood of a fit under slow noise that is seen through independent errors.

That sum is an ARMA(1, 1) process, x[t] = phi x[t - 1] + e[t] + theta e[t - 1]. Its first lag says
little about its memory, and its slow part looks like a staircase. So the likelihood is exact, by
the innovations algorithm (Brockwell and Davis 1991, section 5.3), and maximised over a grid.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from gmrfdask._kernels import kernel
from gmrfdask.changepoints._segments import Batch
from gmrfdask.changepoints.noise._moments import TINY, Moments

# The values of 1 - phi and 1 + theta: memories from 2 to 275 steps, too close to tell apart.
_RATES = 0.6 ** np.arange(1, 12)
_SETTLED = 512  # values after which the slowest predictor's weights no longer change


class Likeliest(NamedTuple):
    """The residuals' sums, and their penalised deviance under the noise that suits them best."""

    moments: Moments
    deviance: np.ndarray


def likeliest_noise(
    batch: Batch, cuts: np.ndarray, linear: np.ndarray | bool, among: np.ndarray | None = None
) -> Likeliest:
    """Fit AR(1) and ARMA(1, 1) noise that starts afresh in each segment, and take the better."""
    low, high = batch.segments(cuts, among)
    row = batch.row_of(low)
    sloped = np.full(batch.lengths.size, linear)[row]
    fits = batch.fit(low, high, sloped)
    moments = Moments.of(batch, low, fits)
    fitted = np.flatnonzero(moments.segments)
    table, line = _predictors(), np.array([fits.mean, fits.centre, fits.slope * sloped])
    sums = np.zeros((fitted.size, 3, table.shape[2]))
    _filter(batch.values, batch.times, low, high, fitted.searchsorted(row), line, table, sums)
    scores = moments.values[fitted, None] * np.log(sums[:, 0] + TINY) + sums[:, 1]
    deviance = moments.autoregressive_deviance()
    deviance[fitted] = np.minimum(deviance[fitted], scores.min(1, initial=np.inf))
    return Likeliest(moments, deviance)


def arma_grid() -> tuple[np.ndarray, np.ndarray]:
    """Return phi and theta of each process tried."""
    quick, slow = np.triu_indices(_RATES.size, 1)
    return 1 - _RATES[slow], _RATES[quick] - 1


@cache
def _predictors() -> np.ndarray:
    """Tabulate, by values seen and by process, the predictor's two weights and its error.

    The error comes as its precision, and as the sum of its log variances so far.
    """
    phi, theta = arma_grid()
    variance = np.empty((_SETTLED, phi.size))
    variance[0] = (1 + 2 * phi * theta + theta**2) / (1 - phi**2)
    for seen in range(1, _SETTLED):
        variance[seen] = 1 + theta**2 * (1 - 1 / variance[seen - 1])
    rows = np.broadcast_arrays(phi, theta / variance, 1 / variance, np.log(variance).cumsum(0))
    return np.stack(rows, axis=1)


@kernel()
def _filter(
    values: np.ndarray,
    times: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    which: np.ndarray,
    line: np.ndarray,
    table: np.ndarray,
    sums: np.ndarray,
) -> None:
    for j in range(low.size):
        squares, logs, forecast = sums[which[j], 0], sums[which[j], 1], sums[which[j], 2]
        seen = -1
        for i in range(low[j], high[j]):
            residual = values[i] - line[0, j] - line[2, j] * (times[i] - line[1, j])
            seen += seen < _SETTLED - 1
            phi, weight, precision = table[seen, 0], table[seen, 1], table[seen, 2]
            for k in range(squares.size):
                error = residual - forecast[k]
                squares[k] += precision[k] * error * error
                forecast[k] = phi[k] * residual + weight[k] * error
        for k in range(squares.size):
            logs[k], forecast[k] = logs[k] + table[seen, 3, k], 0.0
