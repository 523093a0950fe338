"""How far along its path each node goes, and how many of the choices noise alone would make.

All sums of squares are of responses of length 1, and ``freedom`` is the number of samples less 1.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from gmrfdask.criteria._mallows import cp, gcv
from gmrfdask.graphs._lasso import EXACT_FIT, Paths

CRITERIA = ("mirror", "gcv", "cp", "ebic", "fdr", "stars")

# A path stops once it is this many variables past the best size so far: a lasso can take a few
# useless variables before a useful one, but seldom more.
_PATIENCE = 5
# With fewer simulated scores above a threshold, their count is off by a third or more.
_FEW = 10


class Selections(NamedTuple):
    """Each ``node`` has chosen a ``neighbour``; a ``score`` is on the scale of a chi-square."""

    node: np.ndarray
    neighbour: np.ndarray
    score: np.ndarray

    def take(self, which: np.ndarray) -> "Selections":
        return Selections(*(column[which] for column in self))

    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the higher number of each selection's two nodes."""
        return np.minimum(self.node, self.neighbour), np.maximum(self.node, self.neighbour)

    def edges(self, nodes: int, rule: str) -> tuple[np.ndarray, np.ndarray]:
        """Each edge as ``lower * nodes + higher``, and the highest penalty that would keep it."""
        low, high = self.ends()
        keys = low * nodes + high
        order = np.lexsort((self.score, keys))
        keys, scores = keys[order], self.score[order]
        is_first_of_two = np.append(keys[:-1] == keys[1:], False)[: len(keys)]
        wanted = is_first_of_two if rule == "and" else ~is_first_of_two
        return keys[wanted], scores[wanted]


@dataclass(frozen=True, eq=False)
class Null:
    """What the paths of pure noise did: degrees of freedom and ``rss`` by size, and all scores.

    Noise like the data's has ``inflation`` times the evidence of this Gaussian noise.
    """

    degrees: np.ndarray
    degrees_error: np.ndarray
    rss: np.ndarray
    scores: np.ndarray
    candidates: float
    freedom: int
    inflation: float = 1.0

    def deflated(self, rss: np.ndarray) -> np.ndarray:
        """Bring the data's paths to the scale of the simulated ones."""
        return rss if self.inflation == 1 else rss ** (1 / self.inflation)

    @property
    def replicates(self) -> int:
        return len(self.rss)

    def passing(self, threshold: np.ndarray | float) -> np.ndarray:
        """The expected number of variables that a node of pure noise scores this high."""
        counts = len(self.scores) - np.searchsorted(self.scores, threshold)
        # Beyond the simulation's reach, add up the exact tails of the single correlations.
        left = np.exp(-np.maximum(threshold, 0) / self.freedom)
        bound = self.candidates * special.betainc((self.freedom - 1) / 2, 0.5, left)
        tail = np.minimum(bound, _FEW / self.replicates)
        return np.where(counts >= _FEW, counts / self.replicates, tail)

    def threshold(self, passing: float) -> float:
        """The score that about this many variables reach in a node of pure noise."""
        count = max(1, round(passing * self.replicates))
        return float(self.scores[-count]) if count <= len(self.scores) else 0.0


@dataclass(frozen=True, eq=False)
class Criterion:
    """A score for each size of a path. "fdr" charges ``threshold`` for each variable."""

    name: str
    null: Null
    gamma: float
    threshold: float = 0.0

    def scores(
        self, rss: np.ndarray, candidates: np.ndarray, pilot: np.ndarray | None = None
    ) -> np.ndarray:
        """The scores of paths (rows) at each size (columns); the least wins.

        ``pilot`` has the sizes of the fits that give Cp its variance, if they are known already.
        """
        freedom, sizes = self.null.freedom, np.arange(rss.shape[1])
        if self.name == "fdr":
            return self.threshold * sizes - deviance(rss, freedom)
        if self.name == "ebic":
            return (freedom + 1) * np.log(rss) + self._ebic_penalty(candidates)[:, None] * sizes
        if self.name == "gcv":
            return gcv(rss, self._degrees[sizes], freedom)
        pilot = _pilot_size(rss, candidates, freedom) if pilot is None else pilot
        variance = rss[np.arange(len(rss)), pilot] / (freedom - pilot)
        return cp(rss, self._degrees[sizes], variance[:, None], freedom)

    def far_enough(self, candidates: np.ndarray, rss: np.ndarray) -> np.ndarray:
        """Which paths are well past the best size, both of this criterion and of the pilot."""
        reached = np.isfinite(rss).sum(axis=1) - 1
        if reached.max() < _PATIENCE:
            return np.zeros(len(rss), bool)
        rss = self.null.deflated(rss[:, : reached.max() + 1])
        pilot = _pilot_size(rss, candidates, self.null.freedom)
        best = np.maximum(self.scores(rss, candidates, pilot).argmin(axis=1), pilot)
        return reached >= best + np.maximum(_PATIENCE, best)

    def penalty(self, sizes: np.ndarray, candidates: np.ndarray) -> np.ndarray:
        """The score that one more variable needs, for nodes that have chosen these many."""
        freedom, degrees = self.null.freedom, self._degrees
        sizes = np.minimum(sizes, len(degrees) - 2)
        left, step = freedom - sizes, np.diff(degrees)[sizes]
        if self.name == "ebic":
            return left * self._ebic_penalty(candidates) / (freedom + 1)
        if self.name == "gcv":
            return 2 * left * np.log1p(step / np.maximum(freedom - degrees[sizes + 1], 1e-9))
        return left * np.log1p(2 * step / left)

    def false_choices(self, sizes: np.ndarray, candidates: np.ndarray) -> np.ndarray:
        """How many useless variables a node is expected to take, after choosing these many.

        Each path of noise is judged as if it went on from there. Where few of them would, the
        tail of their scores says more than their count.
        """
        null, steps = self.null, np.diff(self._degrees)
        taken = np.zeros(len(steps) + 1)
        for size in np.unique(sizes):
            later = steps.take(np.arange(len(steps)) + size, mode="clip")
            onward = replace(self, null=replace(null, degrees=np.cumsum(np.r_[0, later])))
            scores = onward.scores(null.rss, np.full(null.replicates, null.candidates))
            taken[size] = max(scores.argmin(axis=1).sum(), _FEW) / null.replicates
        return np.minimum(taken[sizes], null.passing(self.penalty(sizes, candidates)))

    @cached_property
    def _degrees(self) -> np.ndarray:
        if self.name == "cp":
            return np.arange(len(self.null.degrees), dtype=float)
        # The last few candidates explain next to none of the noise, but are not free.
        return np.cumsum(np.r_[0, np.maximum(np.diff(self.null.degrees), 1)])

    def _ebic_penalty(self, candidates: np.ndarray) -> np.ndarray:
        return np.log(self.null.freedom + 1) + 2 * self.gamma * np.log(np.maximum(candidates, 1))


def deviance(rss: np.ndarray, freedom: int) -> np.ndarray:
    """The evidence gathered by each size; minus infinity for sizes not reached.

    Each step is weighted by the freedom left to it, so that a useless variable adds about a
    chi-square of one degree however few the samples are.
    """
    reached = np.isfinite(rss)
    logs, gathered = np.log(np.where(reached, rss, 1.0)), np.zeros(rss.shape)
    gains = (logs[:, :-1] - logs[:, 1:]) * (freedom - np.arange(rss.shape[1] - 1))
    np.cumsum(gains, axis=1, out=gathered[:, 1:])
    return np.where(reached, gathered, -np.inf)


def _pilot_size(rss: np.ndarray, candidates: np.ndarray, freedom: int) -> np.ndarray:
    """The size of each node's fit that a strict extended BIC chooses."""
    # The best of c useless variables gains about 2 log c. A pilot that charged less would follow
    # the noise to the end of the path when samples are few, and find no variance left.
    penalty = np.log(freedom + 1) + 2 * np.log(np.maximum(candidates, 1))
    return (penalty[:, None] * np.arange(rss.shape[1]) - deviance(rss, freedom)).argmin(axis=1)


def selections_at(paths: Paths, sizes: np.ndarray, freedom: int) -> Selections:
    """The members of each path's set of the given size, scored by what their removal would cost."""
    node, place = np.nonzero(np.arange(paths.members.shape[2]) < sizes[:, None])
    size = sizes[node]
    ratio = paths.drop_costs[node, size, place] / np.maximum(paths.rss[node, size], EXACT_FIT)
    return Selections(
        node, paths.members[node, size, place], (freedom + 1 - size) * np.log1p(ratio)
    )


def scored_selections(paths: Paths, freedom: int, least: float = 0.0) -> Selections:
    """Every variable that a penalty above ``least`` would choose, with the highest that it earns.

    As the penalty falls, the chosen size moves along the upper hull of the deviance. A variable
    earns a penalty if it is in the set then chosen, and its removal would cost at least as much.
    """
    evidence = deviance(paths.rss, freedom)
    rows, sizes = np.arange(len(evidence)), np.arange(evidence.shape[1])
    current = np.zeros(len(evidence), np.int64)
    found = []
    for _ in sizes[1:]:
        ahead = sizes - current[:, None]
        gains = evidence - evidence[rows, current][:, None]
        slopes = np.where(ahead > 0, gains / np.maximum(ahead, 1), -np.inf)
        penalty, following = slopes.max(axis=1), slopes.argmax(axis=1)
        selections = selections_at(paths, np.where(penalty > least, following, 0), freedom)
        found.append(
            selections._replace(score=np.minimum(selections.score, penalty[selections.node]))
        )
        if not (penalty > least).any():
            break
        current = np.where(penalty > least, following, current)
    selections = join(found)
    selections = selections.take(np.argsort(-selections.score, kind="stable"))
    keys = selections.node * (paths.members.max() + 1) + selections.neighbour
    return selections.take(np.unique(keys, return_index=True)[1])


def join(parts: list[Selections]) -> Selections:
    return Selections(*map(np.concatenate, zip(*parts, strict=True)))
