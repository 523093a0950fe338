"""From a design to each node's neighbours, under any criterion, with the false edges expected."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gmrfdask.engine._tasks import one_blas_thread
from gmrfdask.graphs._criteria import Criterion, Null, Selections
from gmrfdask.graphs._designs import Design
from gmrfdask.graphs._false_edges import control_false_share, expected_false_edges
from gmrfdask.graphs._nodewise import choose_neighbours, simulate_null
from gmrfdask.graphs.corrections._plan import Plan

# With few samples of many variables, Cp takes a dozen edges from any noise, and the corrections
# leave the tails a little heavier than Gaussian. So on a corrected table, where over this share
# of Cp's edges would be noise, the weakest of them go.
_MOST_FALSE_SHARE = 0.2
_USUAL_LEVEL = 0.1


@dataclass(frozen=True, eq=False)
class Choice:
    """What the nodes chose, and by which criterion. ``remedies`` are as in a plan."""

    selections: Selections
    criterion: Criterion
    false_edges: float
    fdr_edges: int | None = None
    remedies: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Search:
    """The options of `select_graph`, and the simulated null for designs of one size."""

    options: dict[str, Any]
    null: Null
    max_size: int
    plan: Plan

    @classmethod
    def simulate(cls, design: Design, options: dict[str, Any], plan: Plan) -> "Search":
        max_size = int(min(options["max_degree"], design.candidates.max(), design.freedom // 2))
        null = simulate_null(design, max_size, options["replicates"], options["seed"])
        return cls(options, replace(null, inflation=plan.inflation), max_size, plan)

    def run(self, design: Design, rng: np.random.Generator) -> Choice:
        """Choose by any criterion but "stars"."""
        name, rule = self.options["criterion"], self.options["rule"]
        is_strict = name in ("mirror", "gcv")
        # No useful level admits more than one false choice a node, so "fdr" looks no further.
        criterion = Criterion(name, self.null, self.options["gamma"], self.null.threshold(1))
        chosen, scored = choose_neighbours(design, criterion, self.max_size, is_strict)
        with one_blas_thread():
            if name == "fdr":
                return self._at_level(design, scored, criterion, self.options["level"], rng)
            choice = self._counted(design, chosen, criterion, rng)
            if not is_strict:
                return choice
            edges = self._count(design, chosen)
            if self.plan.remedies and choice.false_edges > max(_MOST_FALSE_SHARE * edges, 1):
                fewer = self._at_level(design, chosen, criterion, _MOST_FALSE_SHARE, rng)
                if lost := edges - self._count(design, fewer.selections):
                    remedy = (
                        f"the {lost:,} weakest left out" if lost > 1 else "the weakest left out"
                    )
                    choice = replace(fewer, remedies={"edges like noise": remedy})
            penalty, _ = control_false_share(design, scored, self.null, rule, _USUAL_LEVEL, None)
        return replace(choice, fdr_edges=self._count(design, scored.take(scored.score >= penalty)))

    def above(self, design: Design, penalty: float) -> Selections:
        """Return the neighbours that earn a penalty, each with the highest that it would earn."""
        scored, _ = choose_neighbours(design, self._charging(penalty), self.max_size)
        return scored.take(scored.score >= penalty)

    def at_penalty(self, design: Design, penalty: float, rng: np.random.Generator) -> Choice:
        chosen = self.above(design, penalty)
        with one_blas_thread():
            return self._counted(design, chosen, self._charging(penalty), rng)

    def _charging(self, penalty: float) -> Criterion:
        return Criterion("fdr", self.null, self.options["gamma"], penalty)

    def _counted(
        self, design: Design, chosen: Selections, criterion: Criterion, rng: np.random.Generator
    ) -> Choice:
        false = expected_false_edges(design, chosen, criterion, self.options["rule"], rng)
        return Choice(chosen, criterion, float(min(false, self._count(design, chosen))))

    def _at_level(
        self,
        design: Design,
        scored: Selections,
        criterion: Criterion,
        level: float,
        rng: np.random.Generator,
    ) -> Choice:
        rule = self.options["rule"]
        penalty, share = control_false_share(design, scored, self.null, rule, level, rng)
        chosen = scored.take(scored.score >= penalty)
        false = float(share * self._count(design, chosen))
        return Choice(chosen, replace(criterion, threshold=penalty), false)

    def _count(self, design: Design, selections: Selections) -> int:
        return len(selections.edges(len(design.candidates), self.options["rule"])[0])
