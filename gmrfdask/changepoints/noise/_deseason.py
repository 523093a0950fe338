"""Decide which series have a season, and find their changes again without it."""

from functools import cached_property

import numpy as np

from gmrfdask.changepoints._segments import Batch
from gmrfdask.changepoints.noise._arma import likeliest_noise
from gmrfdask.changepoints.noise._checks import UNRIVALLED
from gmrfdask.changepoints.noise._correct import Corrector
from gmrfdask.changepoints.noise._fit import Dated, Fit
from gmrfdask.changepoints.noise._outliers import fenced
from gmrfdask.changepoints.noise._periodogram import peak_periods, uneven_spectrum
from gmrfdask.changepoints.noise._season import calendar_periods, fit_seasons

# A series may have two seasons, such as a day and a week.
_MOST_PEAKS = 2


class SeasonRemover:
    """Updates a fit in place, and keeps each series' season and its longest period, or 0."""

    def __init__(self, corrector: Corrector, rows: np.ndarray, fit: Fit) -> None:
        self.corrector, self.axis, self.rows, self.fit = corrector, corrector.axis, rows, fit
        self.season, self.period = np.zeros(rows.shape), np.zeros(len(rows))

    def _adjusted(self, among: np.ndarray) -> np.ndarray:
        """Return a copy of these rows without the seasons found so far, or their wild values."""
        rows, seasonal = self.rows[among], self.period[among] > 0
        rows[seasonal] -= self.season[among[seasonal]]
        if (wild := self.fit.failures.tails[among]).any():
            rows[wild] = fenced(rows[wild])
        return rows

    @cached_property
    def _screened(self) -> np.ndarray:
        """The rows that are worth testing. Most that passed their checks are plainly white."""
        return np.flatnonzero(self.fit.failures.any | uneven_spectrum(self.rows))

    def remove_given(self, period: float) -> None:
        self._try(np.arange(len(self.rows)), np.full(len(self.rows), period), "option")

    def remove_calendar(self) -> None:
        """Try a day, a week and a year."""
        for period in calendar_periods(self.axis):
            self._try_significant(self._screened, np.full(self._screened.size, period), "calendar")

    def remove_peaks(self) -> None:
        """Try the peaks of the periodogram. To be a fair rival, the fit must be corrected."""
        among = self._screened
        for _ in range(_MOST_PEAKS):
            if not among.size:
                return
            periods = peak_periods(self._adjusted(among)) * self.axis.step
            among = self._try_significant(among[periods > 0], periods[periods > 0], "periodogram")

    def _try_significant(self, among: np.ndarray, periods: np.ndarray, source: str) -> np.ndarray:
        """Test for a season beside the changes, unless they may have followed it."""
        if not among.size:
            return among
        rows, changes = self._adjusted(among), self.fit.changes.of_rows(among)
        count = np.bincount(changes.row, minlength=among.size)
        strong = np.bincount(changes.row, changes.evidence > UNRIVALLED, among.size) > count / 2
        sound = strong & ~self.fit.failures.any[among]
        few = np.flatnonzero((count > 0) & ((count < self.axis.times[-1] / periods) | sound))
        rows[few] -= self._fitted(
            rows[few], changes.of_rows(few), self.fit.model.linear[among[few]]
        )
        significant = fit_seasons(rows, self.axis, periods).significant
        return self._try(among[significant], periods[significant], source)

    def _try(self, among: np.ndarray, periods: np.ndarray, source: str) -> np.ndarray:
        """Fit these series again without a season; return those for which that is better."""
        if not among.size:
            return among
        tame, rows = self._adjusted(among), self.rows[among] - self.season[among]
        season = fit_seasons(tame, self.axis, periods)
        fit = self.corrector.fit(rows - season.values)
        if (changed := np.unique(fit.changes.row)).size:
            # Steps leak into a season of few cycles, so fit it again beside them.
            own, linear = fit.changes.of_rows(changed), fit.model.linear[changed]
            left = tame[changed] - self._fitted(tame[changed] - season.values[changed], own, linear)
            again = fit_seasons(left, self.axis, periods[changed])
            for mine, better in zip(season, again, strict=True):
                mine[changed] = better
            fit.update(changed, self.corrector.fit(rows[changed] - season.values[changed]))

        rival, discount = self.fit.changes.of_rows(among), np.zeros(among.size)
        if source == "periodogram":
            # Regular steps make a peak too, and enough harmonics fit them. So only a sine competes,
            # and steps that passed every check are half price.
            after = self._schwarz(tame - season.strongest, fit.changes, fit.model.linear, 0)
            passed = ~self.fit.failures.any[among]
            discount = passed * np.bincount(rival.row, minlength=among.size) / 2
        else:
            overtones = 2 * (season.harmonics - 1)  # the first harmonic has passed its own test
            after = self._schwarz(tame - season.values, fit.changes, fit.model.linear, overtones)
        before = self._schwarz(tame, rival, self.fit.model.linear[among], -discount)
        better = season.significant & (self.fit.pending[among] | (after < before))
        kept = better | (source == "option")

        self.fit.update(among, fit, kept)
        self.season[among[kept]] += season.values[kept]
        self.period[among[kept]] = np.maximum(self.period[among[kept]], periods[kept])
        return among[kept]

    def _fitted(self, rows: np.ndarray, changes: Dated, linear: np.ndarray) -> np.ndarray:
        batch = Batch.of(rows, self.axis.times)
        return batch.fitted(changes.cuts_in(batch), linear)

    def _schwarz(
        self, rows: np.ndarray, changes: Dated, linear: np.ndarray, extra: np.ndarray | int
    ) -> np.ndarray:
        """Return Schwarz's criterion, for the segments' parameters and some ``extra``."""
        batch = Batch.of(rows, self.axis.times)
        noise, deviance = likeliest_noise(batch, changes.cuts_in(batch), linear)
        parameters = (1 + linear) * noise.segments + extra
        return deviance + np.log(noise.values) * parameters
