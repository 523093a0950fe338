"""Fitting how long each band lasts, by least squares on frames that are guessed from the others."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize

from gmrfdask.gapfill.temporal._neighbours import MOST_A_SIDE, Neighbours
from gmrfdask.gapfill.temporal._pyramid import BANDS, enlarged
from gmrfdask.gapfill.temporal._smoother import Persistence, krige_in_time

_START = np.log([Persistence(2.0 * 1.5**band, 0.3 * 2**band, 0.1, 1.0) for band in range(BANDS)])
_LOWEST, _HIGHEST = np.log([[0.2, 1e-3, 2e-3, 1e-2], [300, 1e4, 300, 300]])
# A change of the logs by 1 from band to band must lower the squared error by this share. The
# longest bands have few independent values, and would follow their noise.
_STIFFNESS, _SHRINKAGE = 3e-4, 2e-5
_STEP, _MOST_EVALUATIONS = 1e-4, 10
# Of the mean error in a patch. A frame's own cells mend that, and scenes that differ in brightness
# may still share their pattern.
_FORGIVEN = 0.5


class Cells(NamedTuple):
    """Sampled cells, along the last axis: their ``truth``, their neighbours' ``lags`` (frame),
    ``values`` and ``seen`` (band, frame), and the ``weights`` of their errors."""

    truth: np.ndarray
    lags: np.ndarray
    values: np.ndarray
    seen: np.ndarray
    weights: np.ndarray

    def weighted(self, errors: np.ndarray) -> np.ndarray:
        """Weigh errors (..., cell), of which the part that all cells share counts for less."""
        shared = errors @ self.weights**2 / np.sum(self.weights**2)
        return self.weights * (errors - _FORGIVEN * shared[..., None])


def cells_of(
    around: Neighbours, truth: np.ndarray, cells: np.ndarray, weights: np.ndarray
) -> Cells:
    """Take the cells at these flat indices, with the same number of frames on each side."""
    first = MOST_A_SIDE - np.count_nonzero(around.lags < 0)
    slots = slice(first, first + len(around.lags))
    lags = np.repeat([around.lags.min(initial=0) - 1, around.lags.max(initial=0) + 1], MOST_A_SIDE)
    lags[slots] = around.lags
    both = np.zeros((2, BANDS, 2 * MOST_A_SIDE, len(cells)))
    for band, pair in enumerate(zip(around.values, around.seen, strict=True)):
        whole = enlarged(np.stack(pair), truth.shape, band)
        both[:, band, slots] = whole.reshape(2, -1, truth.size)[..., cells]
    lags = np.repeat(lags[:, None], len(cells), axis=1)
    return Cells(truth.ravel()[cells], lags, both[0], both[1].clip(0, 1), weights)


def fit_persistence(parts: Sequence[Cells]) -> tuple[np.ndarray, float]:
    """Return the fields of Persistence for each band, and the weighted sum of squared errors."""
    truth, lags, values, seen, _ = (np.concatenate(p, -1) for p in zip(*parts, strict=True))
    used = seen.any(axis=(0, 2))
    lags, values, seen = lags[used], values[:, used], seen[:, used]
    bends = np.kron(np.diff(np.eye(BANDS), axis=0), np.eye(_START.shape[1]))
    penalty = np.vstack([_STIFFNESS**0.5 * bends, _SHRINKAGE**0.5 * np.eye(_START.size)])

    ends = np.cumsum([len(part.truth) for part in parts])[:-1]

    def weighted(errors: np.ndarray) -> np.ndarray:
        return np.concatenate(list(map(Cells.weighted, parts, np.split(errors, ends, -1))), -1)

    def guess(band: int, logs: np.ndarray) -> np.ndarray:
        return krige_in_time(Persistence(*np.exp(logs)), lags, values[band], seen[band])[0]

    def errors(logs: np.ndarray) -> np.ndarray:
        return weighted(sum(map(guess, range(BANDS), logs.reshape(BANDS, -1))) - truth)

    def slopes(logs: np.ndarray) -> np.ndarray:
        columns = []
        for band, own in enumerate(logs.reshape(BANDS, -1)):
            base = guess(band, own)
            columns += [guess(band, own + step) - base for step in _STEP * np.eye(len(own))]
        return np.vstack([weighted(np.array(columns)).T / (_STEP * size), penalty])

    start = _START.ravel()
    size = np.linalg.norm(errors(start)) + 1e-12
    best = optimize.least_squares(
        lambda logs: np.append(errors(logs) / size, penalty @ (logs - start)),
        start,
        slopes,
        (np.tile(_LOWEST, BANDS), np.tile(_HIGHEST, BANDS)),
        ftol=1e-3,
        max_nfev=_MOST_EVALUATIONS,
    )
    return np.exp(best.x).reshape(BANDS, -1), float(size**2 * np.sum(best.fun[: len(truth)] ** 2))
