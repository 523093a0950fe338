"""Kriging in time, cell by cell: the weights of other dates, by their real distance and their gaps.

A band of a cell is a lasting part, plus a part that fades exponentially, plus noise. That is a
Markov process, so an information filter runs in from each side.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Persistence(NamedTuple):
    """A band's ``memory`` in steps, and three variances over that of its fading part: of the
    ``lasting`` part, of the ``noise``, and the ``gap`` noise of a value that is half guessed."""

    memory: float
    lasting: float
    noise: float
    gap: float


def krige_in_time(
    band: Persistence, lags: np.ndarray, values: np.ndarray, seen: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and variance at lag 0, from ``values`` (frame, ...) at rising ``lags``.

    ``seen``, from 0 to 1, is how much of each value was observed. ``lags`` may differ by cell,
    if each frame stays on one side.
    """
    memory, lasting, noise, gap = np.asarray(band, values.dtype)
    precisions = seen / (noise * seen + gap * (1 - seen))
    lags = np.asarray(lags, values.dtype)
    before = sum(lag.min() < 0 for lag in lags)
    sides = (
        _filtered(np.abs(lags[order]) / memory, values[order], precisions[order])
        for order in (slice(before), slice(None, before - 1 if before else None, -1))
    )
    cc, cu, uu, c, u = map(np.add, *sides)
    cc, uu = cc + 1 / lasting, uu + 1
    # Eliminating the fading part first keeps the digits where the lasting one is huge.
    share = cu / uu
    lasts = np.maximum(cc - share * cu, 1 / lasting)
    mean = u / uu + (1 - share) * (c - share * u) / lasts
    blank = np.zeros(values.shape[1:], values.dtype)
    return blank + mean, blank + noise + 1 / uu + (1 - share) ** 2 / lasts


def _filtered(distances: np.ndarray, values: np.ndarray, precisions: np.ndarray) -> tuple:
    """Return what frames, from far to near, tell of the lasting part c and the fading part u at
    distance 0: the entries of the information matrix, and of the information vector."""
    cc = cu = uu = c = u = values.dtype.type(0)
    steps = -np.diff(distances, axis=0, append=np.zeros_like(distances[:1]))
    for step, value, precision in zip(steps, values, precisions, strict=True):
        weighted, kept, fresh = precision * value, np.exp(-step), -np.expm1(-2 * step)
        cu, uu, u = cu + precision, uu + precision, u + weighted
        left = 1 / (1 + fresh * uu)
        lost = fresh * left * cu
        cc, c, left = cc + precision - lost * cu, c + weighted - lost * u, left * kept
        cu, uu, u = left * cu, left * kept * uu, left * u
    return cc, cu, uu, c, u
