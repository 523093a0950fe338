"""How many edges noise alone has made, and the threshold that holds their share to a level.

The simulated null says how often a node chooses a useless variable. Whether that makes an edge
depends on the other end: the two ends test one pair given different neighbours, so their
statistics are correlated, but seldom equal.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from gmrfdask.graphs._criteria import Arcs, Criterion, Null
from gmrfdask.graphs._designs import Design
from gmrfdask.graphs._refits import regress

_PAIRS = 500
_GRID = np.linspace(0.01, 8, 24) ** 2


@dataclass(frozen=True, eq=False)
class Strangers:
    """Random pairs of unconnected nodes, and the correlation of the statistics at their ends."""

    first: np.ndarray
    second: np.ndarray
    correlation: np.ndarray

    @classmethod
    def draw(cls, design: Design, arcs: Arcs, rng: np.random.Generator) -> "Strangers":
        count = len(design.candidates)
        first, second = design.random_pairs(rng, _PAIRS)
        low, high = arcs.ends()
        keys = np.minimum(first, second) * count + np.maximum(first, second)
        apart = ~np.isin(keys, low * count + high)
        if not apart.any():
            return cls(first, second, np.ones(_PAIRS))
        first, second = first[apart], second[apart]
        # Of what the other end's neighbours leave of a node, the share that its own leave too.
        shares = [
            regress(design, arcs, node, node).left / regress(design, arcs, node, other).left
            for node, other in ((first, second), (second, first))
        ]
        return cls(first, second, np.sqrt(np.prod(np.minimum(shares, 1), axis=0)))

    def edges_per_choice(self, prices: np.ndarray, rule: str) -> float:
        """How many edges one false choice makes, when each node charges its price."""
        h, k = (np.sqrt(np.clip(prices[end], 1e-6, 100)) for end in (self.first, self.second))
        correlation = np.minimum(self.correlation, 1 - 1e-12)
        both = _both_above(h, k, correlation) + _both_above(h, k, -correlation)
        mutual = float(np.clip(both.sum() / (special.ndtr(-h) + special.ndtr(-k)).sum(), 0, 0.5))
        return mutual if rule == "and" else 1 - mutual


def expected_false_edges(
    design: Design, arcs: Arcs, criterion: Criterion, rule: str, rng: np.random.Generator
) -> float:
    """The expected number of edges that noise has made among a criterion's choices."""
    sizes = np.bincount(arcs.node, minlength=len(design.candidates))
    choices = float(criterion.false_choices(sizes, design.candidates).sum())
    prices = criterion.price(sizes, design.candidates)
    return choices * Strangers.draw(design, arcs, rng).edges_per_choice(prices, rule)


def control_false_share(
    design: Design, arcs: Arcs, null: Null, rule: str, level: float, rng: np.random.Generator
) -> tuple[float, float]:
    """The lowest price at which the expected false share is within the level, and that share."""
    nodes = len(design.candidates)
    pairs = pd.Series(arcs.score).groupby(list(arcs.ends()))
    prices = np.sort(pairs.min()[pairs.size() == 2] if rule == "and" else pairs.max())
    edges = len(prices) - np.searchsorted(prices, prices)
    false_choices = nodes * null.passing(prices)

    def lowest(edges_per_choice: np.ndarray | float) -> tuple[float, float]:
        shares = false_choices * edges_per_choice / edges
        allowed = np.flatnonzero(shares <= level)
        return (prices[allowed[0]], shares[allowed[0]]) if len(allowed) else (np.inf, 0.0)

    # The most that a choice can make gives cautious neighbourhoods, which give the correlations.
    cautious, _ = lowest(0.5 if rule == "and" else 1.0)
    strangers = Strangers.draw(design, arcs.take(arcs.score >= cautious), rng)
    rates = [strangers.edges_per_choice(np.broadcast_to(price, nodes), rule) for price in _GRID]
    return lowest(np.interp(prices, _GRID, rates))


def _both_above(h: np.ndarray, k: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """The chance that two correlated standard normals exceed the positive h and k (Owen 1956)."""
    spread = np.sqrt(1 - correlation**2)
    first, second = (
        special.ndtr(-a) / 2 - special.owens_t(a, (b - correlation * a) / (a * spread))
        for a, b in ((h, k), (k, h))
    )
    return first + second
