"""The corrections that a table needs, and those of them that each variable gets alone."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gmrfdask.graphs.corrections import _regression, _scores, _serial

Cycle = str | float  # a name in CALENDAR, or a period in samples
CALENDAR = {"annual": 365.2425, "daily": 1.0}  # in days
# A seasonal spread is fitted by few terms, and would reach 0 where ice keeps a pixel constant.
_LEAST_SEASONAL_SPREAD = 0.3


@dataclass(frozen=True)
class Plan:
    """The corrections, in the order in which they are made.

    Normal scores can come before the linear steps (for "all" variables, if their values are skewed,
    or only for the "tied" ones), after them (for wild innovations), or both. ``order`` is that of
    each variable's autoregression. Gaps are imputed from "all" variables or from those "nearby".
    ``checked`` says that assumptions are tested. ``tied`` is the share of values tied at an end.
    ``inflation`` is how many times the evidence of Gaussian noise unrelated series still have.
    """

    scores_before: str | None = None
    cycles: tuple[Cycle, ...] = ()
    order: int = 0
    scores_after: bool = False
    impute: str | None = None
    unequal_spread: bool = False
    factors: int = 0
    checked: bool = False
    tied: float = 0.0
    inflation: float = 1.0

    @property
    def remedies(self) -> dict[str, str]:
        """Each assumption that failed, and what is done about it."""
        cycles = [c if isinstance(c, str) else f"period of {c:.4g} samples" for c in self.cycles]
        found = {
            "skew": "normal scores" if self.scores_before or self.scores_after else "",
            "ties": "spread at random" if self.tied else "",
            "season": " and ".join(cycles),
            "serial dependence": f"autoregressions of order {self.order}" if self.order else "",
            "unequal spread": "samples rescaled" if self.unequal_spread else "",
            "seasonal noise": f"evidence divided by {self.inflation:g}" * (self.inflation > 1),
        }
        return {name: remedy for name, remedy in found.items() if remedy}


@dataclass(frozen=True, eq=False)
class Samples:
    """The samples' ``covariates`` as columns, their dates in ``days``, and their row numbers."""

    covariates: np.ndarray | None
    days: np.ndarray | None
    rows: np.ndarray

    def take(self, rows: np.ndarray) -> "Samples":
        covariates, days = (None if a is None else a[rows] for a in (self.covariates, self.days))
        return Samples(covariates, days, self.rows[rows])

    def terms(self, cycles: tuple[Cycle, ...] = ()) -> np.ndarray:
        """Return the constant, the covariates and the cycles' harmonics as columns."""
        given = [] if self.covariates is None else [self.covariates]
        return np.column_stack([np.ones(len(self.rows)), *given, self.waves(cycles)])

    def period(self, cycle: Cycle) -> int:
        """Return a cycle's length in samples."""
        if not isinstance(cycle, str) or self.days is None:
            return round(float(cycle))
        return max(1, round(CALENDAR[cycle] / np.median(np.diff(np.unique(self.days)))))

    def waves(self, cycles: tuple[Cycle, ...], most: int = _serial.HARMONICS) -> np.ndarray:
        waves = [np.empty((len(self.rows), 0))]
        for cycle in cycles:
            if not isinstance(cycle, str):
                waves.append(_serial.harmonics(self.rows, cycle, most))
            elif self.days is not None:
                waves.append(_serial.harmonics(self.days, CALENDAR[cycle], most))
        return np.hstack(waves)


@dataclass(frozen=True, eq=False)
class Corrector:
    """Makes those of a plan's corrections that need only the variable itself."""

    plan: Plan
    samples: Samples
    seed: int

    def __call__(self, series: np.ndarray, variables: np.ndarray) -> np.ndarray:
        """Return the series, a row for each of the numbered variables, corrected and centred."""
        return self.after_scores(self.first_scores(series, variables), variables)

    def first_scores(self, series: np.ndarray, variables: np.ndarray) -> np.ndarray:
        plan = self.plan
        if plan.scores_before:
            which = _scores.tied_shares(series) > 0 if plan.scores_before == "tied" else slice(None)
            # Ties that a regression has pulled apart would later be ranked alike in every variable.
            break_all_ties, series = plan.scores_after, series.copy()
            series[which] = _scores.normal_scores(
                series[which], variables[which], self.seed, break_all_ties
            )
        return series

    def after_scores(self, series: np.ndarray, variables: np.ndarray) -> np.ndarray:
        plan = self.plan
        series = _regression.residuals(series, self._basis)
        if plan.order:
            series = _serial.innovations(series, plan.order)
        if plan.cycles:
            series = self._level_seasonal_spread(series)
        if plan.scores_after:
            series = _scores.normal_scores(series, variables, self.seed)
        return series

    def _level_seasonal_spread(self, series: np.ndarray) -> np.ndarray:
        """Pixels that vary in the same season would otherwise correlate by chance in it."""
        spread = _regression.fitted(np.abs(series), self._spread_basis)
        mean = np.maximum(spread.mean(axis=1, keepdims=True), 1e-300)
        return series / np.maximum(spread / mean, _LEAST_SEASONAL_SPREAD)

    @cached_property
    def _basis(self) -> np.ndarray:
        return _regression.orthonormal(self.samples.terms(self.plan.cycles))

    @cached_property
    def _spread_basis(self) -> np.ndarray:
        waves = self.samples.waves(self.plan.cycles, most=2)
        return _regression.orthonormal(np.column_stack([np.ones(len(waves)), waves]))
