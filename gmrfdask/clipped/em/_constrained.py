"""Draws of a Gaussian field with an interval or an exact value for each cell."""

from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator, cg

from gmrfdask.clipped.em._gibbs import GibbsSampler, free_draw, warm_up
from gmrfdask.clipped.em._steps import padded_bounds, split_rhat

_MOST_WARM_UP_SWEEPS = 80
_KRIGING_STEPS, _KRIGING_TOLERANCE = 3000, 1e-7
_PROBES = 64


@dataclass(frozen=True)
class Draw:
    """A field, the paths (sweep, probe) of some of its cells, and whether kriging converged."""

    field: np.ndarray
    probes: np.ndarray
    solved: bool


def draw_constrained(
    rng: np.random.Generator,
    eigenvalues: np.ndarray,
    torus: tuple[int, int],
    bounds: np.ndarray,
    sweeps: int,
) -> Draw:
    """Draw a zero-mean field within ``bounds`` (2, y, x), the corner of a torus.

    Exact values are met by kriging, which is the whole answer unless there are intervals too.
    """
    _, rows, columns = bounds.shape
    lower, upper = padded_bounds(bounds[:, None], torus, 1)
    field = free_draw(rng, eigenvalues, torus, 1)
    exact = lower[0] == upper[0]
    solved = not exact.any() or _krige(field[0], exact, lower[0][exact], eigenvalues)
    window = field[0, :rows, :columns]
    movable = np.flatnonzero(bounds[0] < bounds[1])
    if not np.isfinite(bounds.reshape(2, -1)[:, movable]).any():
        return Draw(np.clip(window, *bounds), np.empty((0, 0)), solved)

    chosen = movable[np.linspace(0, len(movable) - 1, min(_PROBES, len(movable))).astype(int)]
    where = np.unravel_index(chosen, (rows, columns))
    warming = min(sweeps // 3, _MOST_WARM_UP_SWEEPS)
    warm_up(rng, eigenvalues, field, lower, upper, warming)
    sampler, probes = GibbsSampler(eigenvalues, torus), np.empty((sweeps - warming, len(chosen)))
    for probe in probes:
        sampler.sweep(rng, field, lower, upper)
        probe[:] = window[where]
    return Draw(window.copy(), probes[len(probes) // 4 :], True)


def _krige(
    field: np.ndarray, exact: np.ndarray, values: np.ndarray, eigenvalues: np.ndarray
) -> bool:
    """Add to a free draw the kriged difference from the exact values. Say if that converged."""

    def filtered(weights: np.ndarray, gain: np.ndarray) -> np.ndarray:
        spread = np.zeros(field.shape)
        spread[exact] = weights
        return fft.irfft2(gain * fft.rfft2(spread), field.shape)

    # The torus's precision is near the inverse where values are dense. Where they are sparse they
    # do not see the short waves, whose eigenvalues are therefore raised by a ridge.
    ridge = np.quantile(eigenvalues, 1 - exact.mean())
    matrix, preconditioner = (
        LinearOperator((len(values),) * 2, lambda v, g=gain: filtered(v, g)[exact], dtype=float)
        for gain in (eigenvalues, 1 / (eigenvalues + ridge))
    )
    weights, unfinished = cg(
        matrix,
        values - field[exact],
        rtol=_KRIGING_TOLERANCE,
        maxiter=_KRIGING_STEPS,
        M=preconditioner,
    )
    field += filtered(weights, eigenvalues)
    return not unfinished


def mixing(probes: np.ndarray) -> float:
    """Return a high split R-hat among the cells of paths (chain, sweep, probe)."""
    return float(np.quantile(split_rhat(probes), 0.9))
