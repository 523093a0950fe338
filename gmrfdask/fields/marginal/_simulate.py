"""Fields with the distribution of the data, as a lazy array."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from gmrfdask.engine._replicates import generator
from gmrfdask.fields.marginal._marginal import FieldMarginal

_WETNESS_STREAM = 6
_ALIKE = 0.02  # a fit cannot tell a smaller variance of the frames' mean scores from 0
# Ranking a frame's cells sharpens its highest peaks. That doubled the semivariance at one cell of
# smooth rain in 48 x 48 cells, and adds under a tenth to KNMI's in 420 x 420.
_MANY_CELLS, _MOST_BETWEEN = 2**17, 0.25
# Their multiples, less their whole parts, spread most evenly.
_STEPS = np.array([(5**0.5 - 1) / 2, 2**0.5 - 1])


def has_many_storms(shape: Sequence[int], between: float) -> bool:
    """Say whether a frame is large, and its mean score has a small variance."""
    return math.prod(shape) >= _MANY_CELLS and between <= _MOST_BETWEEN


def stratified(
    first: np.ndarray,
    second: np.ndarray | None,
    *,
    marginal: FieldMarginal,
    between: float,
    seed: int,
    block_info: Any,
) -> np.ndarray:
    """Map whole frames of normal scores, and those of any ``second`` field, to the data's values.

    A few frames hold most of an archive's rain, and a few cells most of its variance, so by chance
    alone a simulated year could be far from the data. So the frames' means, whose variance is
    ``between``, are spread evenly over their distribution; and so are the cells of a large frame.
    """
    values, start = np.empty(first.shape), generator(seed, _WETNESS_STREAM).random()
    between *= between > _ALIKE or not has_many_storms(first.shape[1:], between)
    for place, number in enumerate(range(*block_info[0]["array-location"][0])):
        share, jitter = ([start, 0.5] + _STEPS * number) % 1
        mean, other = between**0.5 * special.ndtri(share), None if second is None else second[place]
        if has_many_storms(first.shape[1:], between):
            values[place] = _evenly(first[place], other, marginal, mean, between, jitter)
            continue
        scores = first[place] + mean - first[place].mean()
        values[place] = (
            marginal.from_scores(scores)
            if other is None
            else marginal.from_two_scores(scores, other)
        )
    return values


def _evenly(
    first: np.ndarray,
    second: np.ndarray | None,
    marginal: FieldMarginal,
    mean: float,
    between: float,
    jitter: float,
) -> np.ndarray:
    """Give the cells, by rank, the quantiles of a frame whose scores have this mean."""
    sd = (1 - between) ** 0.5
    scores = mean - sd * special.ndtri((_ranks(first) + jitter) / first.size)
    if second is None:
        return marginal.from_scores(scores)
    values, wet = np.full(first.shape, marginal.lowest), scores > marginal.edge
    ranks = _ranks(marginal.products(scores[wet], second[wet]))
    logs, beyond = marginal.product_tail(mean, sd)
    even = np.interp(-np.log((ranks + jitter) / first.size), -beyond, logs)
    values[wet] = marginal.from_products(even)
    return values


def _ranks(values: np.ndarray) -> np.ndarray:
    """Count from 0 at the largest."""
    ranks = np.empty(values.size)
    ranks[np.argsort(values, axis=None)] = np.arange(values.size)[::-1]
    return ranks.reshape(values.shape)
