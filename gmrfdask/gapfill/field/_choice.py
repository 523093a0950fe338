"""Fitting the candidate FieldModels to a sample of patches, and choosing among them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from gmrfdask.engine._tasks import map_tasks
from gmrfdask.fields.multiscale._model import PLANE, FieldModel
from gmrfdask.gapfill.field._likelihood import Estimate, Form, Likelihood
from gmrfdask.gapfill.field._terms import Forward
from gmrfdask.gapfill.field._trials import HeldOut

# From simple to rich. Pixels that average over a footprint are smooth at the finest scale, and
# analyses at every scale; a power of 2 suits the long scales of most raw fields.
POWERS = ((2,), (2, 2), (3, 2), (3, 3), (3, 3, 2))
# The likelihood settles ties in the held-out error. A needless parameter adds 0.5 to its log.
_PENALTY = 2.0
_FIRST_SCALES = {1: (5.0,), 2: (1.5, 20.0), 3: (1.0, 5.0, 30.0), 4: (1.0, 3.0, 10.0, 40.0)}
MOST_SCALES = max(_FIRST_SCALES)


class Candidate(NamedTuple):
    estimate: Estimate
    terms: tuple[str, ...]
    error: float
    penalised_loss: float


@dataclass(frozen=True)
class Contest:
    """``centres`` names every term on offer, in the order of the likelihood's columns. Without
    ``held_out`` cells, every comparison is a tie."""

    likelihood: Likelihood
    held_out: HeldOut | None
    centres: dict[str, float]
    transform: Forward

    def model(self, estimate: Estimate, terms: Sequence[str]) -> FieldModel:
        field = estimate.field
        slopes = dict(zip(self.centres, estimate.coefficients.tolist(), strict=True))
        return FieldModel(
            tuple(sorted(field.scales, key=lambda each: each.scale)),
            field.noise,
            transform=self.transform if isinstance(self.transform, str) else None,
            marginal=None if isinstance(self.transform, str) else self.transform,
            coefficients={name: slopes[name] for name in terms},
            centres=self.centres,
        )

    def _in_use(self, terms: Sequence[str]) -> np.ndarray:
        return np.array([name in terms for name in self.centres], bool)

    def _scored(self, estimate: Estimate, terms: tuple[str, ...]) -> Candidate:
        error = self.held_out.error(self.model(estimate, terms)) if self.held_out else math.nan
        count = len(estimate.form.free) + len(terms)
        return Candidate(
            estimate, terms, error, estimate.loss + _PENALTY * count / self.likelihood.size
        )

    def fit(self, form: Form, terms: tuple[str, ...], start: np.ndarray | None = None) -> Candidate:
        if start is None:
            whole = math.log(self.likelihood.variance)
            scales = _FIRST_SCALES[len(form.powers)]
            rows = [[whole - 1 - 1.5 * (each < 2), math.log(each), 0, 0, 0] for each in scales]
            start = np.append(whole - 6, rows)
        return self._scored(self.likelihood.maximise(form, start, self._in_use(terms)), terms)

    def _best_of(self, *candidates: Candidate) -> Candidate:
        least, tie = (
            min(each.error for each in candidates),
            self.held_out.noise if self.held_out else 0,
        )
        tied = [each for each in candidates if not each.error > (1 + tie) * least]
        return min(tied, key=lambda each: each.penalised_loss)

    def choose(
        self, powers: Sequence[tuple[int, ...]], isotropic: bool | None, optional: list[tuple]
    ) -> tuple[Candidate, pd.DataFrame]:
        """Choose the GMRFs, then whether each group of ``optional`` terms stays, then isotropy."""
        forms = [Form(each, not isotropic) for each in powers]
        tried = map_tasks(_fit_all_terms, forms, label="Fitting", shared=[self], resumable=False)
        best = self._best_of(*tried)
        for group in optional:
            terms = tuple(name for name in best.terms if name not in group)
            tried.append(self.fit(best.estimate.form, terms, best.estimate.parameters))
            if group == PLANE and self.held_out:
                # The likelihood always prefers a plane to the longest waves, which it cannot tell
                # from one. But a false plane runs away in a gap at the edge, so it loses a tie.
                if tried[-1].error <= (1 + self.held_out.noise) * best.error:
                    best = tried[-1]
            else:
                best = self._best_of(best, tried[-1])
        if isotropic is None:
            start = best.estimate.parameters.copy()
            start[1:].reshape(-1, 5)[:, 2:4] = 0
            tried.append(self.fit(Form(best.estimate.form.powers, False), best.terms, start))
            best = self._best_of(best, tried[-1])
        return best, pd.DataFrame([_row(each, best) for each in tried])


def _fit_all_terms(form: Form, contest: Contest) -> Candidate:
    return contest.fit(form, tuple(contest.centres))


def _row(candidate: Candidate, best: Candidate) -> dict[str, object]:
    form, terms = candidate.estimate.form, candidate.terms
    named = ["plane"] * (PLANE[0] in terms) + [name for name in terms if name not in PLANE]
    return {
        "powers": ", ".join(map(str, form.powers)),
        "anisotropic": form.anisotropic,
        "mean": ", ".join(named) or "constant",
        "error": candidate.error / (best.error or math.nan),
        "chosen": candidate is best,
    }
