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
from gmrfdask.gapfill.field._trials import HeldOut

# From simple to rich. Pixels that average over a footprint are smooth at the finest scale, and
# analyses at every scale; a power of 2 suits the long scales of most raw fields.
POWERS = ((2,), (2, 2), (3, 2), (3, 3), (3, 3, 2))
# A richer model must lower the held-out error by this share, about that error's own noise.
_MARGIN = 0.002
_FIRST_SCALES = {1: (5.0,), 2: (1.5, 20.0), 3: (1.0, 5.0, 30.0), 4: (1.0, 3.0, 10.0, 40.0)}
MOST_SCALES = max(_FIRST_SCALES)


class Candidate(NamedTuple):
    estimate: Estimate
    terms: tuple[str, ...]
    error: float


@dataclass(frozen=True)
class Contest:
    """``centres`` names every term on offer, in the order of the likelihood's columns. Without
    ``held_out`` cells, the likelihood with a penalty for each parameter decides."""

    likelihood: Likelihood
    held_out: HeldOut | None
    centres: dict[str, float]
    transform: str | None

    def model(self, estimate: Estimate, terms: Sequence[str]) -> FieldModel:
        field = estimate.field
        slopes = dict(zip(self.centres, estimate.coefficients.tolist(), strict=True))
        return FieldModel(
            tuple(sorted(field.scales, key=lambda each: each.scale)),
            field.noise,
            transform=self.transform,
            coefficients={name: slopes[name] for name in terms},
            centres=self.centres,
        )

    def _in_use(self, terms: Sequence[str]) -> np.ndarray:
        return np.array([name in terms for name in self.centres], bool)

    def _scored(self, estimate: Estimate, terms: tuple[str, ...]) -> Candidate:
        if self.held_out is not None:
            return Candidate(estimate, terms, self.held_out.error(self.model(estimate, terms)))
        penalty = (len(estimate.form.free) + len(terms)) / self.likelihood.size
        return Candidate(estimate, terms, math.exp(estimate.loss + penalty))

    def fit(self, form: Form, terms: tuple[str, ...], start: np.ndarray | None = None) -> Candidate:
        if start is None:
            whole = math.log(self.likelihood.variance)
            scales = _FIRST_SCALES[len(form.powers)]
            rows = [[whole - 1 - 1.5 * (each < 2), math.log(each), 0, 0, 0] for each in scales]
            start = np.append(whole - 6, rows)
        return self._scored(self.likelihood.maximise(form, start, self._in_use(terms)), terms)

    def choose(
        self, powers: Sequence[tuple[int, ...]], isotropic: bool | None, optional: list[tuple]
    ) -> tuple[Candidate, pd.DataFrame]:
        """Choose the GMRFs, then whether each group of ``optional`` terms stays, then isotropy."""
        forms = [Form(each, not isotropic) for each in powers]
        tried = map_tasks(_fit_all_terms, forms, label="Fitting", shared=[self], resumable=False)
        best = tried[0]
        for richer in tried[1:]:
            best = _favouring(best, richer)
        for group in optional:
            terms = tuple(name for name in best.terms if name not in group)
            tried.append(self.fit(best.estimate.form, terms, best.estimate.parameters))
            # A plane pays off beyond the distances that hidden cells reach, so it wins a tie.
            best = _favouring(best, tried[-1]) if group == PLANE else _favouring(tried[-1], best)
        if isotropic is None:
            start = best.estimate.parameters.copy()
            start[1:].reshape(-1, 5)[:, 2:4] = 0
            tried.append(self.fit(Form(best.estimate.form.powers, False), best.terms, start))
            best = _favouring(tried[-1], best)
        return best, pd.DataFrame([_row(each, best) for each in tried])


def _fit_all_terms(form: Form, contest: Contest) -> Candidate:
    return contest.fit(form, tuple(contest.centres))


def _favouring(favourite: Candidate, other: Candidate) -> Candidate:
    return other if other.error < (1 - _MARGIN) * favourite.error else favourite


def _row(candidate: Candidate, best: Candidate) -> dict[str, object]:
    form, terms = candidate.estimate.form, candidate.terms
    named = ["plane"] * (PLANE[0] in terms) + [name for name in terms if name not in PLANE]
    return {
        "powers": ", ".join(map(str, form.powers)),
        "anisotropic": form.anisotropic,
        "mean": ", ".join(named) or "constant",
        "error": candidate.error / best.error,
        "chosen": candidate is best,
    }
