"""Stochastic and Monte Carlo EM for tiles of classes.

The E-step draws the hidden field on the whole torus, where its likelihood is diagonal in Fourier
space. The M-step is one Fisher scoring step, and the path's mean is the estimate.

For standard errors the chains run on with each step perturbed by the complete data's standard
error. The path then spreads as the likelihood of the *classes* implies, however slowly the sampler
mixes: its variance, times the number of hidden copies, is the estimate's. Its mean is not used,
because a skewed likelihood biases it.
"""

import math
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft

from gmrfdask.clipped.em._gibbs import GibbsSampler, free_draw, warm_up
from gmrfdask.clipped.em._torus import Torus
from gmrfdask.fields._circulant import multiplicity

# Weak normal priors, as standard deviations, so that a path stays finite where the classes say
# nothing: on the vector about its start, and on the hidden field's mean and log spread.
_VECTOR_PRIOR, _MEAN_PRIOR, _SPREAD_PRIOR = 3.0, 1.0, 0.5
_LONGEST_STEP = 0.5  # in logarithms, so a factor of 1.65
_COARSEST_SPACING, _KEPT_CELLS = 0.05, 2**20
# Most of the likelihood lives in the short waves, so the long ones need not move at every step.
_COARSE_EVERY = 3


@dataclass(frozen=True)
class Scheme:
    """What all chains of one fit share.

    Thresholds taken from area fractions are noisy, and the scale is sensitive to their spacing.
    ``free_mean`` and ``free_spread`` let the hidden field absorb that noise.
    """

    torus: Torus
    centre: np.ndarray
    copies: int
    sweeps: int
    free_mean: bool
    free_spread: bool
    perturbed: bool = False


@dataclass(frozen=True)
class Chain:
    """A chain's state. The field is standardised; ``mean`` and ``log_spread`` undo that."""

    rng: np.random.Generator
    vector: np.ndarray
    field: np.ndarray | None = None
    mean: float = 0.0
    log_spread: float = 0.0


class _Point:
    """All that a step needs and that depends on the parameters alone."""

    def __init__(self, scheme: Scheme, vector: np.ndarray, fields: int) -> None:
        torus, self._scheme, self.vector = scheme.torus, scheme, vector
        self.eigenvalues = torus.eigenvalues(vector)
        self.cell_sampler = GibbsSampler(self.eigenvalues, torus.shape, pace=0)
        rows = [
            np.log(torus.eigenvalues(vector + step) / self.eigenvalues) / step.sum()
            for step in torus.parameters.steps(vector, 1e-5)
        ]
        priors = [_VECTOR_PRIOR] * len(vector)
        if scheme.free_spread:
            rows.append(np.full(self.eigenvalues.shape, 2.0))
            priors.append(_SPREAD_PRIOR)
        slopes = np.array(rows)
        self._weighted = (slopes * fields / 2 * multiplicity(torus.shape[1])).reshape(len(rows), -1)
        self._prior_precision = scheme.copies / np.square(priors)
        self.information = self._weighted @ slopes.reshape(len(rows), -1).T
        self.information += np.diag(self._prior_precision)
        self._root = np.linalg.inv(np.linalg.cholesky(self.information))

    @cached_property
    def sampler(self) -> GibbsSampler:
        return GibbsSampler(self.eigenvalues, self._scheme.torus.shape)

    def scoring_step(
        self, rng: np.random.Generator, field: np.ndarray, log_spread: float
    ) -> np.ndarray:
        """Draw the change of the vector, followed by that of the log spread if it is free."""
        power = np.square(np.abs(fft.rfft2(field))).sum(axis=0) / field.size
        offset = np.append(self.vector - self._scheme.centre, log_spread)[: len(self._root)]
        score = (
            self._weighted @ (power / self.eigenvalues - 1).ravel() - self._prior_precision * offset
        )
        noise = rng.standard_normal(len(score)) * self._scheme.perturbed
        change = self._root.T @ (self._root @ score + noise)
        return change / max(1.0, np.abs(change).max() / _LONGEST_STEP)


def _points(scheme: Scheme, fields: int) -> Callable[[np.ndarray], _Point]:
    """Return a function from a vector to its ``_Point``.

    A path of one parameter keeps coming back to the same values. It is rounded to a third of the
    complete data's standard error, which adds 1% to a step's variance, and points are cached.
    """
    if len(scheme.centre) > 1:
        return lambda vector: _Point(scheme, vector, fields)
    spacing = _Point(scheme, scheme.centre, fields).information[0, 0] ** -0.5 / 3
    spacing, limits = min(spacing, _COARSEST_SPACING), scheme.torus.parameters.bounds

    @lru_cache(maxsize=_KEPT_CELLS // math.prod(scheme.torus.shape))
    def at_node(node: int) -> _Point:
        return _Point(scheme, np.clip(scheme.centre + node * spacing, *limits), fields)

    return lambda vector: at_node(round((vector[0] - scheme.centre[0]) / spacing))


def advance(
    scheme: Scheme, chain: Chain, bounds: np.ndarray, steps: int
) -> tuple[Chain, np.ndarray]:
    """Run a chain on, given ``bounds`` (2, tile, y, x). Return it and its path (step, entry)."""
    torus, vector, mean, log_spread = scheme.torus, chain.vector, chain.mean, chain.log_spread
    rng = deepcopy(chain.rng)  # a task that is run again must draw the same numbers
    lower, upper = (padded_bounds(bounds, torus.shape, scheme.copies) - mean) / np.exp(log_spread)
    if chain.field is None:
        eigenvalues = torus.eigenvalues(vector)
        field = free_draw(rng, eigenvalues, torus.shape, len(lower))
        warm_up(rng, eigenvalues, field, lower, upper, _warm_up_sweeps(eigenvalues))
    else:
        field = chain.field.copy()
    point_of, limits = _points(scheme, len(field)), torus.parameters.bounds
    path = np.empty((steps, len(vector)))
    for step in range(steps):
        point = point_of(vector)
        if step % _COARSE_EVERY == 0:
            point.sampler.sweep(rng, field, lower, upper)
        for _ in range(scheme.sweeps - (step % _COARSE_EVERY == 0)):
            point.cell_sampler.sweep_cells(rng, field, lower, upper)
        if scheme.free_mean:
            shift = _mean_step(rng, field, point.eigenvalues[0, 0], mean, log_spread, scheme.copies)
            mean += shift * np.exp(log_spread)
            for array in (field, lower, upper):
                array -= shift
        change = point.scoring_step(rng, field, log_spread)
        if scheme.free_spread:
            log_spread += change[-1]
            for array in (field, lower, upper):
                array *= np.exp(-change[-1])
        path[step] = vector = _reflect(point.vector + change[: len(vector)], limits)
    return Chain(rng, vector, field, mean, log_spread), path


def padded_bounds(bounds: np.ndarray, shape: tuple[int, int], copies: int) -> np.ndarray:
    """Lay copies of bounds (2, tile, y, x) in the corner of a torus whose other cells are free."""
    padded = np.full((2, copies * bounds.shape[1], *shape), np.inf)
    padded[0] = -np.inf
    padded[:, :, : bounds.shape[2], : bounds.shape[3]] = np.tile(bounds, (1, copies, 1, 1))
    return padded


def _warm_up_sweeps(eigenvalues: np.ndarray) -> int:
    return int(np.clip(-8 * np.log(eigenvalues.min()), 8, 80))


def _mean_step(
    rng: np.random.Generator,
    field: np.ndarray,
    eigenvalue: float,
    mean: float,
    log_spread: float,
    copies: int,
) -> float:
    """Draw the change of the mean, in units of the standardised field."""
    spread, precision = np.exp(log_spread), copies / _MEAN_PRIOR**2
    information = field.size / eigenvalue + precision * spread**2
    score = field.sum() / eigenvalue - precision * mean * spread
    return float(score / information + rng.standard_normal() / np.sqrt(information))


def _reflect(vector: np.ndarray, limits: np.ndarray) -> np.ndarray:
    return 2 * np.minimum(np.maximum(vector, limits[0]), limits[1]) - vector


def burn_in(steps: int) -> int:
    """Return how many first steps of a path are left out."""
    return steps // 4


def split_rhat(paths: np.ndarray) -> np.ndarray:
    """Return the potential scale reduction of paths (chain, step, ...), each cut in two.

    It is near 1 when all halves have explored the same values.
    """
    length = paths.shape[1] // 2
    halves = np.concatenate([paths[:, :length], paths[:, -length:]])
    within = halves.var(axis=1, ddof=1).mean(axis=0)
    between = halves.mean(axis=1).var(axis=0, ddof=1)
    return np.sqrt((length - 1) / length + between / np.maximum(within, 1e-300))
