"""Samples of unequal spread, as on wild days of a market or in cells read to different depths.

A sample's spread is its Mahalanobis distance within small groups of variables. Its plain standard
deviation would mostly measure a common factor, or the level of a smooth field.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

# A group's correlations are cheap, and 32 groups give a spread to 2%.
GROUP, _MOST_GROUPS = 32, 32
# A variance of correlations 2% too large makes about 13% more false edges, at 3.5 standard errors.
_HARMLESS = 0.02
# Samples in which next to nothing varies, such as dry frames, must not be magnified without end.
_LEAST_SPREAD = 0.2


class Spreads(NamedTuple):
    """The spread of each sample; and whether they differ enough, and surely enough, to matter."""

    spreads: np.ndarray
    unequal: bool


def groups_of(variables: np.ndarray, samples: int) -> np.ndarray:
    """Return evenly placed runs of the variables as rows, each short beside the samples."""
    size = max(1, min(GROUP, samples // 4, len(variables)))
    starts = np.linspace(0, len(variables) - size, min(_MOST_GROUPS, len(variables) // size))
    return variables[starts.astype(int)[:, None] + np.arange(size)]


def sample_spreads(slabs: Callable[[], Iterable[np.ndarray]]) -> Spreads:
    """Measure the spreads, given complete values of mean 0 as (group, variable, some samples)."""
    products = sum(slab @ slab.transpose(0, 2, 1) for slab in slabs())
    values, vectors = np.linalg.eigh(products)
    real = values > 1e-10 * values[:, -1:]  # copies and totals add no dimension
    whitening = (vectors / np.sqrt(np.where(real, values, np.inf))[:, None]).transpose(0, 2, 1)
    ranks = real.sum(axis=1)
    fourth, parts = np.zeros(len(ranks)), []
    for slab in slabs():
        white = whitening @ slab
        leverage = np.einsum("gvs,gvs->gs", white, white)
        fourth += np.vecdot(leverage, leverage)
        # The distance from the other samples: its own weight would hide a wild one.
        parts.append((leverage / np.maximum(1 - leverage, 1e-3)).sum(axis=0))
    distances = np.concatenate(parts)
    samples, size = len(distances), ranks.max()
    if size < 2:
        return Spreads(np.ones(samples), False)

    # Mardia's kurtosis over its Gaussian mean is the factor by which unequal spreads raise the
    # variance of a correlation. Its error is that of one group, as the groups may be alike.
    excess = fourth.sum() * samples * (samples + 1) / (samples - 1) / (ranks @ (ranks + 2)) - 1
    error = np.sqrt(8 / (size * (size + 2) * samples))
    # With few variables the statistic has a long upper tail, which the last term covers.
    unequal = excess > max(_HARMLESS, 4 * error + 40 / (size * samples))
    # Shrunk as under a multivariate t of this kurtosis, since a few variables say little.
    prior, dimensions = 2 + 2 / max(excess, 1e-9), ranks.sum()
    variances = (prior + dimensions * distances / distances.mean()) / (prior + dimensions)
    return Spreads(np.maximum(np.sqrt(variances), _LEAST_SPREAD), bool(unequal))
