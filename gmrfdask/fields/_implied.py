"""The covariance that a stencil and a conditional variance imply, on a torus and on the plane."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from gmrfdask._errors import InputError, WarningLog
from gmrfdask.fields._circulant import BlockCirculant, from_half_spectrum, torus_lags, wrap_stencil
from gmrfdask.fields._families import REPORTED, VANISHED
from gmrfdask.fields._symbol import symbol_range


class LagTable(NamedTuple):
    """A covariance for dy >= 0, zero beyond ``reach``; ``error`` is a share of the variance."""

    values: np.ndarray
    reach: tuple[int, int]
    error: float

    def at(self, dy: np.ndarray, dx: np.ndarray) -> np.ndarray:
        (rows, columns), i, j = self.reach, np.abs(dy), np.where(dy < 0, -dx, dx)
        inside = (i <= rows) & (np.abs(j) <= columns)
        return self.values[np.minimum(i, rows), np.clip(j, -columns, columns) + columns] * inside


def implied_on_torus(
    weights: np.ndarray, variance: float, shape: tuple[int, int]
) -> BlockCirculant:
    symbol = 1 - fft.rfft2(wrap_stencil(weights, shape)).real
    _require_valid(symbol.min(), f"a {shape[0]} x {shape[1]} torus")
    return from_half_spectrum(variance / symbol, shape)


def implied_on_plane(weights: np.ndarray, variance: float) -> LagTable:
    """Read the covariance off a torus so large that it has died out halfway round."""
    return _lag_table(weights.tobytes(), len(weights), variance)


@lru_cache(maxsize=2)
def _lag_table(stencil: bytes, height: int, variance: float) -> LagTable:
    weights = np.frombuffer(stencil).reshape(height, -1)
    _require_valid(symbol_range(weights)[0], "the plane")
    for side in (64, 256, 1024, 4096):
        base = implied_on_torus(weights, variance, (side, side)).base
        size = np.abs(base[: side // 2 + 1]) / base[0, 0]
        unresolved = max(size[-2:].max(), size[:, side // 2 - 1 : side // 2 + 1].max())
        if unresolved < VANISHED and side > 2 * max(weights.shape):
            break
    felt = size >= VANISHED
    rows = min(int(np.flatnonzero(felt.any(axis=1))[-1]), side // 2 - 1)
    columns = min(int(np.abs(torus_lags(side))[felt.any(axis=0)].max()), side // 2 - 1)
    values = base[: rows + 1, np.arange(-columns, columns + 1)]
    return LagTable(values, (rows, columns), float(unresolved))


def warn_of_truncation(error: float, warnings: WarningLog) -> None:
    if error > REPORTED:
        warnings.add(
            "The GMRF is so close to invalid that its correlation reaches thousands of cells; its "
            f"covariance may be off by about {100 * error:.2g}% of the variance."
        )


def _require_valid(least: float, where: str) -> None:
    if least <= 0:
        raise InputError(
            f"The stencil is no valid GMRF on {where}: its precision has the eigenvalue "
            f"{least:.3g}. Shrink its weights, or, if it was fitted on a torus, keep to a torus of "
            "that shape."
        )
