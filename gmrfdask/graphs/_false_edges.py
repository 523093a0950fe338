"""How many edges noise alone has made, and the threshold that holds their share to a level.

The simulated null says how often a node chooses a useless variable. Whether that makes an edge
depends on the other end: the two ends test one pair given different neighbours, so their
statistics are correlated, but seldom equal.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from gmrfdask.graphs._criteria import Criterion, Null, Selections
from gmrfdask.graphs._designs import Design
from gmrfdask.graphs._refits import regress

_PAIRS = 500  # their mean is then far surer than the simulated rate that it multiplies
# Penalties between which the edges per choice, a smooth function, are interpolated.
_GRID = np.linspace(0.01, 8, 24) ** 2


@dataclass(frozen=True, eq=False)
class NullPairs:
    """Random pairs of unconnected nodes, and the correlation of the statistics at their ends."""

    first: np.ndarray
    second: np.ndarray
    correlation: np.ndarray

    @classmethod
    def draw(cls, design: Design, selections: Selections, rng: np.random.Generator) -> "NullPairs":
        count = len(design.candidates)
        first, second = design.random_pairs(rng, _PAIRS)
        low, high = selections.ends()
        keys = np.minimum(first, second) * count + np.maximum(first, second)
        apart = ~np.isin(keys, low * count + high)
        if not apart.any():
            return cls(first, second, np.ones(_PAIRS))
        first, second = first[apart], second[apart]
        # Of what the other end's neighbours leave of a node, the share that its own leave too.
        shares = [
            regress(design, selections, node, node).left
            / regress(design, selections, node, other).left
            for node, other in ((first, second), (second, first))
        ]
        return cls(first, second, np.sqrt(np.prod(np.minimum(shares, 1), axis=0)))

    def edges_per_choice(self, penalties: np.ndarray, rule: str) -> float:
        """How many edges one false choice makes, when each node charges its penalty."""
        h, k = (np.sqrt(np.clip(penalties[end], 1e-6, 100)) for end in (self.first, self.second))
        correlation = np.minimum(self.correlation, 1 - 1e-12)
        both = _both_above(h, k, correlation) + _both_above(h, k, -correlation)
        mutual = float(np.clip(both.sum() / (special.ndtr(-h) + special.ndtr(-k)).sum(), 0, 0.5))
        return mutual if rule == "and" else 1 - mutual


def expected_false_edges(
    design: Design,
    selections: Selections,
    criterion: Criterion,
    rule: str,
    rng: np.random.Generator,
) -> float:
    """The expected number of edges that noise has made among a criterion's choices."""
    sizes = np.bincount(selections.node, minlength=len(design.candidates))
    if criterion.name == "fdr":
        penalties = np.full(len(sizes), criterion.threshold)
        choices = float(criterion.null.passing(penalties).sum())
    else:
        choices = float(criterion.false_choices(sizes, design.candidates).sum())
        penalties = criterion.penalty(sizes, design.candidates)
    return choices * NullPairs.draw(design, selections, rng).edges_per_choice(penalties, rule)


def control_false_share(
    design: Design,
    selections: Selections,
    null: Null,
    rule: str,
    level: float,
    rng: np.random.Generator | None,
) -> tuple[float, float]:
    """The lowest penalty at which the expected false share is within the level, and that share.

    Without ``rng``, each false choice counts for the most edges that it can make.
    """
    nodes = len(design.candidates)
    penalties = np.sort(selections.edges(nodes, rule)[1])
    edges = len(penalties) - np.searchsorted(penalties, penalties)
    false_choices = nodes * null.passing(penalties)

    def lowest(edges_per_choice: np.ndarray | float) -> tuple[float, float]:
        shares = false_choices * edges_per_choice / edges
        allowed = np.flatnonzero(shares <= level)
        return (penalties[allowed[0]], shares[allowed[0]]) if len(allowed) else (np.inf, 0.0)

    # The most that a choice can make gives cautious neighbourhoods, which give the correlations.
    cautious = lowest(0.5 if rule == "and" else 1.0)
    if rng is None:
        return cautious
    pairs = NullPairs.draw(design, selections.take(selections.score >= cautious[0]), rng)
    rates = [pairs.edges_per_choice(np.broadcast_to(penalty, nodes), rule) for penalty in _GRID]
    return lowest(np.interp(penalties, _GRID, rates))


def _both_above(h: np.ndarray, k: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """The chance that two correlated standard normals exceed the positive h and k (Owen 1956)."""
    spread = np.sqrt(1 - correlation**2)
    first, second = (
        special.ndtr(-a) / 2 - special.owens_t(a, (b - correlation * a) / (a * spread))
        for a, b in ((h, k), (k, h))
    )
    return first + second
