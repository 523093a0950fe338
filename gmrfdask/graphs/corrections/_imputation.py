"""Draw missing values by chained equations (van Buuren and Groothuis-Oudshoorn 2011).

Each gappy variable is regressed on the few others that surely predict it. A mean in the gap would
join its neighbours to each other, and a prediction without noise would strengthen its own edges.
Values have a row for each sample, and their variables have mean 0 and variance 1.
"""

from dataclasses import dataclass

import numpy as np

CANDIDATES = 12  # as many as there are pixels within two cells
# A fit sees the errors of the last one's draws, in the share of its cells that are missing.
_FITS = 3
# Gaps side by side inform each other only through repeated draws.
_SWEEPS = 4
# Variables are drawn in this many turns, so that two neighbours are seldom drawn at once.
_TURNS = 8
# Regressions of gaps on gaps need not be stable; no draw goes beyond this many deviations.
_FARTHEST = 6.0


@dataclass(frozen=True, eq=False)
class Equations:
    """For each variable: its ``predictors``, their ``coefficients``, and the ``deviation`` left."""

    predictors: np.ndarray
    coefficients: np.ndarray
    deviation: np.ndarray

    def fill(self, values: np.ndarray, gaps: np.ndarray, rng: np.random.Generator) -> None:
        """Draw the gaps anew, in place. Slabs taken in order get the draws of the whole table."""
        rows, columns = np.nonzero(gaps)
        noise = rng.standard_normal((len(rows), _SWEEPS))
        turn = (columns * 0.6180339887498949 % 1 * _TURNS).astype(int)  # no lattice's period
        turns = [np.flatnonzero(turn == each) for each in range(_TURNS)]
        for sweep in range(_SWEEPS):
            for cells in turns:
                row, column = rows[cells], columns[cells]
                known = values[row[:, None], self.predictors[column]]
                drawn = np.vecdot(known, self.coefficients[column])
                drawn += self.deviation[column] * noise[cells, sweep]
                values[row, column] = np.clip(drawn, -_FARTHEST, _FARTHEST)


def most_correlated(variables: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the candidates of some variables, given values with 0 in their gaps."""
    products = np.abs(values[:, variables].T @ values)
    products[np.arange(len(variables)), variables] = -1
    count = min(CANDIDATES, values.shape[1] - 1)
    return np.sort(np.argpartition(-products, count - 1, axis=1)[:, :count], axis=1)


def fit_equations(
    values: np.ndarray,
    gaps: np.ndarray,
    variables: np.ndarray,
    candidates: np.ndarray,
    searched: int,
    rng: np.random.Generator,
) -> Equations:
    """Fit the ``variables``, each on a row of candidates that were picked from ``searched``.

    The values have 0 in their gaps, and are filled in as the fit goes on.
    """
    samples, count = values.shape
    shape = count, candidates.shape[1]
    equations = Equations(np.zeros(shape, np.int64), np.zeros(shape), np.ones(count))
    equations.predictors[variables] = candidates
    sets = np.column_stack([variables, candidates])
    # That of the strict extended BIC: a predictor chosen by chance would be made more convincing.
    penalty = np.log(samples) + 2 * np.log(searched)
    for fit in range(_FITS):
        if fit:
            equations.fill(values, gaps, rng)
        series = np.ascontiguousarray(values.T)
        for some in np.array_split(sets, sets.size * samples // 2**20 + 1):
            observed = ~gaps[:, some[:, 0]].T
            terms = series[some] * observed[:, None, :]
            found = _forward(terms @ terms.transpose(0, 2, 1), observed.sum(axis=1), penalty)
            equations.coefficients[some[:, 0]], equations.deviation[some[:, 0]] = found
    return equations


def _forward(
    products: np.ndarray, samples: np.ndarray, penalty: float
) -> tuple[np.ndarray, np.ndarray]:
    """Regress the first term of each matrix on those others that earn the penalty, best first."""
    terms = len(products[0])
    left, rows = products.copy(), np.arange(len(products))
    chosen = np.zeros(products.shape[:2], bool)
    floor = 1e-10 * np.maximum(samples, 1)[:, None]
    for step in range(1, terms):
        lengths = np.einsum("bii->bi", left)
        gains = np.where(lengths > floor, left[:, 0] ** 2 / np.maximum(lengths, floor), 0)
        best = gains[:, 1:].argmax(axis=1) + 1
        needed = -np.expm1(-penalty / np.maximum(samples - step, 1)) * lengths[:, 0]
        earns = (gains[rows, best] > needed) & (lengths[:, 0] > floor[:, 0]) & (samples > 2 * step)
        if not earns.any():
            break
        b, j = rows[earns], best[earns]
        chosen[b, j] = True
        left[b] -= left[b, j][:, :, None] * (left[b, j] / left[b, j, j][:, None])[:, None, :]
    chosen = chosen[:, 1:]
    both = chosen[:, :, None] & chosen[:, None, :]
    among = np.where(both, products[:, 1:, 1:], np.eye(terms - 1))
    coefficients = np.linalg.solve(among, products[:, 1:, :1] * chosen[:, :, None])[:, :, 0]
    freedom = np.maximum(samples - chosen.sum(axis=1), 1)
    return coefficients, np.sqrt(np.maximum(left[:, 0, 0], 0) / freedom)
