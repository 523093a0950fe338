"""From the plain search's changes to those that stand: check the fit, and correct what fails."""

from dataclasses import dataclass, replace

import numpy as np

from gmrfdask.changepoints._search import Findings, Settings, search
from gmrfdask.changepoints._segments import Batch, unit_range
from gmrfdask.changepoints._size import Freedom
from gmrfdask.changepoints._time_axis import TimeAxis
from gmrfdask.changepoints.noise._checks import SLOPE_PRICE, Failures, check_fit, overfit
from gmrfdask.changepoints.noise._fit import Dated, Fit, Model
from gmrfdask.changepoints.noise._moments import Moments, residual_moments
from gmrfdask.changepoints.noise._outliers import intermittent, midranks, winsorise
from gmrfdask.changepoints.noise._regression import fit_curves
from gmrfdask.changepoints.noise._select import dominant_shifts, in_order, select_changes

# A cubic can speed up or flatten out; degree 9 follows steep growth, or two swings. Beyond that
# polynomials start to imitate sharp bends.
_CURVE_DEGREES = (3, 5, 7, 9)


@dataclass(frozen=True)
class Corrector:
    """Takes rows of series, scaled to a range of about 1 unless they are counts."""

    settings: Settings
    freedom: Freedom
    axis: TimeAxis

    def check(self, rows: np.ndarray, found: Findings, poisson: bool) -> Fit:
        """Return the plain search's changes, with the series that need correcting marked."""
        batch, settings = Batch.of(rows, self.axis.times), self.settings
        cuts, model = batch.cuts_at(found.row, found.position), Model.plain(len(rows))
        failures = Failures(*np.zeros((len(Failures._fields), len(rows)), bool))
        if settings.checked:
            failures = check_fit(batch, cuts, poisson, settings.segments != "constant")
        variance = np.ones(cuts.size)
        if not poisson:
            noise = residual_moments(batch, cuts, False, batch.count(cuts) > 0)
            variance = (noise.squares / np.maximum(noise.values - noise.segments, 1))[found.row]
        changes = self._dated(batch, cuts, found.evidence, variance, model.linear, poisson)
        pending = failures.any | (settings.segments == "linear")
        return Fit(changes, model, failures, pending, found.crowded.copy())

    def correct(self, rows: np.ndarray, fit: Fit) -> None:
        """Choose the changes of the pending series again, under noise like their own."""
        if not (among := np.flatnonzero(fit.pending)).size:
            return
        failures, settings = Failures(*(each[among] for each in fit.failures)), self.settings
        rows, ranked, places = self._robust(rows[among], failures, fit.changes.of_rows(among))
        batch = Batch.of(rows, self.axis.times)
        candidates = batch.cuts_at(*np.divmod(places, rows.shape[1]))
        *chosen, linear = select_changes(
            batch, candidates, settings.segments, settings.level, ranked
        )
        noise = residual_moments(batch, chosen[0], linear)
        autocorrelation = noise.autocorrelation * noise.autocorrelated(linear)

        degree = np.zeros(among.size, int)
        bent = np.flatnonzero(linear & (noise.segments > 1))
        if bent.size and settings.segments == "auto":
            lines = Moments(*(each[bent] for each in noise))
            degree[bent], about_curves = self._best_curves(rows[bent], lines)
            autocorrelation[degree > 0] = about_curves[degree[bent] > 0]
        cuts, evidence, variance = (each[degree[batch.row_of(chosen[0])] == 0] for each in chosen)

        slow = (batch.count(cuts) == 0) & (autocorrelation > 0) & ~ranked
        shifts = dominant_shifts(batch, slow & (settings.segments != "linear"), settings.level)
        wandering = batch.count(shifts[0]) > 0
        linear, degree[wandering] = linear & ~wandering, 0
        cuts, evidence, variance = in_order([(cuts, evidence, variance), shifts])

        changes = self._dated(batch, cuts, evidence, variance, linear, False)
        # Where most splits proved false, more room would only have found more false ones.
        crowded = fit.crowded[among] & (4 * batch.count(cuts) > self.freedom.mean.shape[1])
        fit.pending[among] = False
        model = Model(linear, degree, ranked, wandering, autocorrelation)
        # Where neither a slope nor autocorrelation is borne out, the plain search was right.
        faulty = linear | (autocorrelation > 0) | failures.tails | failures.ties
        corrected = Fit(changes, model, failures, fit.pending[among], crowded)
        fit.update(among, corrected, faulty | failures.overdispersion)

    def fit(self, rows: np.ndarray) -> Fit:
        """Search, check and correct series whose season has been removed."""
        fit = self.check(rows, self._search(rows), False)
        # Noise beside a season is seldom independent, so passing the checks earns no credit.
        fit.pending[fit.changes.row] = True
        self.correct(rows, fit)
        return fit

    def _search(self, rows: np.ndarray) -> Findings:
        return search(rows, replace(self.settings, noise="gaussian"), self.freedom)

    def _robust(
        self, rows: np.ndarray, failures: Failures, plain: Dated
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the rows with their extremes tamed, which are ranks, and where they may change."""
        ranked = failures.tails | failures.ties
        ranked[ranked] = intermittent(rows[ranked])
        spiky = failures.tails & ~ranked
        places = (plain.row * rows.shape[1] + plain.position)[~(ranked | spiky)[plain.row]]
        if (tamed := np.flatnonzero(ranked | spiky)).size:
            for kind, tame in (ranked, midranks), (spiky, winsorise):
                if kind.any():
                    rows[kind] = tame(rows[kind])
            again = self._search(rows[tamed])
            places = np.union1d(places, tamed[again.row] * rows.shape[1] + again.position)
        return unit_range(rows)[0], ranked, places

    def _best_curves(self, rows: np.ndarray, lines: Moments) -> tuple[np.ndarray, np.ndarray]:
        """Return the degree of a polynomial that beats the lines, or 0, and its autocorrelation."""
        least = lines.autoregressive_deviance() + overfit(lines.segments - 1)
        least += SLOPE_PRICE * (lines.segments - _CURVE_DEGREES[0])
        best, autocorrelation = np.zeros(len(rows), int), np.zeros(len(rows))
        for degree in _CURVE_DEGREES:
            batch = Batch.of(rows - fit_curves(rows, self.axis.times, degree), self.axis.times)
            noise = residual_moments(batch, batch.edges[:0], False)
            price = np.log(noise.values) * (degree - _CURVE_DEGREES[0])
            better = (score := noise.autoregressive_deviance() + price) < least
            least[better], best[better] = score[better], degree
            autocorrelation[better] = (noise.autocorrelation * noise.autocorrelated(True))[better]
        return best, autocorrelation

    def _dated(
        self,
        batch: Batch,
        cuts: np.ndarray,
        evidence: np.ndarray,
        variance: np.ndarray,
        linear: np.ndarray,
        poisson: bool,
    ) -> Dated:
        """Give each change the positions that a likelihood-ratio test would not reject."""
        # At the true position the statistic tends to the larger of two chi-squares on 2 degrees.
        slack = -2 * np.log1p(-np.sqrt(self.settings.confidence)) * variance
        row = batch.row_of(cuts)
        first, last = batch.date_intervals(cuts, linear[row], poisson, slack)
        # A change in a gap may have come at any time after the value before the gap.
        earliest = batch.positions(first - 1) + 1
        return Dated(row, batch.positions(cuts), earliest, batch.positions(last), evidence)
