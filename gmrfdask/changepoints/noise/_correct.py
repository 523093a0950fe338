"""From the plain search's changes to those that stand: check the fit, and correct what fails."""

from dataclasses import dataclass, replace

import numpy as np

from gmrfdask.changepoints._search import Findings, Settings, search
from gmrfdask.changepoints._segments import Batch, unit_range
from gmrfdask.changepoints._size import Freedom
from gmrfdask.changepoints._time_axis import TimeAxis
from gmrfdask.changepoints.noise._arma import likeliest_noise
from gmrfdask.changepoints.noise._checks import Failures, check_fit
from gmrfdask.changepoints.noise._fit import Dated, Fit, Model
from gmrfdask.changepoints.noise._moments import Moments, residual_moments
from gmrfdask.changepoints.noise._outliers import intermittent, midranks, winsorise
from gmrfdask.changepoints.noise._regression import fit_curves
from gmrfdask.changepoints.noise._rivals import (
    NOISE_PRICE,
    PARAMETER_PRICE,
    STRONG_EVIDENCE,
    overfit,
    parabola_price,
    price_of_changes,
    usual_cutoffs,
)
from gmrfdask.changepoints.noise._select import (
    Cuts,
    dominant_shifts,
    in_order,
    of_series,
    select_changes,
)
from gmrfdask.changepoints.noise._turns import (
    find_turns,
    has_slight_bends,
    wanders,
    without_smooth_trends,
)

# A cubic can speed up or flatten out; degree 9 follows steep growth, or two swings. Beyond that
# polynomials start to imitate sharp bends.
_CURVE_DEGREES = (3, 5, 7, 9)
# What a season leaves hardly shows on a plot, if it has under this share of the range.
_FAINT_RANGE = 0.2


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
            trends = settings.segments != "constant"
            failures, model.doubtful[:] = check_fit(
                batch, cuts, found.evidence, self.axis.times, poisson, trends
            )
        variance = np.ones(cuts.size)
        if cuts.size and not poisson:
            noise = residual_moments(batch, cuts, False, batch.count(cuts) > 0)
            variance = (noise.squares / np.maximum(noise.values - noise.segments, 1))[found.row]
        changes = self._dated(batch, cuts, found.evidence, variance, model, poisson)
        pending = failures.any | (settings.segments == "linear")
        return Fit(changes, model, failures, pending, found.crowded.copy())

    def correct(self, rows: np.ndarray, fit: Fit) -> None:
        """Choose the changes of the pending series again, under noise like their own."""
        if not (among := np.flatnonzero(fit.pending)).size:
            return
        failures = Failures(*(each[among] for each in fit.failures))
        faint = np.fmax.reduce(rows, axis=1) - np.fmin.reduce(rows, axis=1) < _FAINT_RANGE
        rows, ranked, places = self._robust(rows[among], failures, fit.changes.of_rows(among))
        batch = Batch.of(rows, self.axis.times)
        candidates = batch.cuts_at(*np.divmod(places, rows.shape[1]))
        chosen, model = self._choose(batch, candidates, ranked, failures.trend)
        cuts, evidence, variance = self._add_turns(batch, candidates, chosen, model, faint[among])
        linear, autocorrelation = model.linear, model.autocorrelation

        changes = self._dated(batch, cuts, evidence, variance, model, False)
        # Where most splits proved false, more room would only have found more false ones.
        crowded = fit.crowded[among] & (4 * batch.count(cuts) > self.freedom.mean.shape[1])
        fit.pending[among] = False
        # Where neither a slope nor autocorrelation is borne out, the plain search was right.
        faulty = linear | (autocorrelation > 0) | failures.tails | failures.ties
        corrected = Fit(changes, model, failures, fit.pending[among], crowded)
        fit.update(among, corrected, faulty | failures.overdispersion)

    def _choose(
        self, batch: Batch, candidates: np.ndarray, ranked: np.ndarray, sloped: np.ndarray
    ) -> tuple[Cuts, Model]:
        """Choose among steps, lines and curves, in stationary noise."""
        settings = self.settings
        chosen, linear = select_changes(
            batch, candidates, settings.segments, settings.level, ranked
        )
        noise, deviance = likeliest_noise(batch, chosen[0], linear)
        # Slow noise can be weak at the first lag.
        slow = deviance < noise.independent_deviance() - NOISE_PRICE
        autocorrelation = noise.autocorrelation * (slow | noise.autocorrelated(linear))

        degree, changes = np.zeros(ranked.size, int), batch.count(chosen[0])
        bent = np.flatnonzero(sloped | (changes > 0))
        if bent.size and settings.segments == "auto":
            rows, lines = (
                batch.as_rows(batch.values)[bent],
                Moments(*(each[bent] for each in noise)),
            )
            degree[bent], about_curves = self._best_curves(rows, lines, linear[bent])
            autocorrelation[degree > 0] = about_curves[degree[bent] > 0]
        changed = (changes > 0) & (degree == 0)
        lead = likeliest_noise(batch, candidates[:0], linear, changed).deviance - deviance
        doubtful = changed & (
            lead < price_of_changes(changes, usual_cutoffs(batch.lengths)) + STRONG_EVIDENCE * slow
        )
        linear, wandering = linear | (degree > 0), np.zeros(ranked.size, bool)
        model = Model(linear, degree, ranked, wandering, doubtful, autocorrelation)
        return of_series(batch, chosen, changed), model

    def _add_turns(
        self, batch: Batch, candidates: np.ndarray, chosen: Cuts, model: Model, faint: np.ndarray
    ) -> Cuts:
        """Look again at the series whose noise may not be stationary, and update their model."""
        segments, level, phi = self.settings.segments, self.settings.level, model.autocorrelation
        slow = (phi > 0) & ~model.ranked
        lines = np.where(model.degree > 0, (model.degree + 1) / 2, batch.count(chosen[0]) + 1)
        walks = slow & wanders(batch.lengths, phi, lines)
        if segments == "auto" and (bends := of_series(batch, chosen, walks & model.linear)[0]).size:
            chosen = of_series(batch, chosen, ~has_slight_bends(batch, bends, level))
        changes = batch.count(chosen[0])
        # Errors about a walk make it seem quicker than it is.
        tried = (
            slow & ~faint & wanders(batch.lengths, phi, np.maximum(lines, 2 * (model.degree == 0)))
        )
        candidates = candidates[tried[batch.row_of(candidates)]]
        turns = find_turns(batch, candidates, segments != "constant", level)
        if segments == "auto":
            turns = without_smooth_trends(batch, turns, self.axis.times)
        turned = batch.count(turns[0]) > changes
        still = slow & (changes == 0) & ~(walks | turned | faint)
        shifts = dominant_shifts(batch, still & (segments != "linear"), level)
        shifted = batch.count(shifts[0]) > 0
        model.linear[turned], model.linear[shifted] = segments != "constant", False
        model.wandering[:], model.degree[turned | shifted] = turned | shifted, 0
        model.doubtful[turned | (changes == 0)] = False
        return in_order(
            [of_series(batch, chosen, ~turned), of_series(batch, turns, turned), shifts]
        )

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

    def _best_curves(
        self, rows: np.ndarray, fit: Moments, linear: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the degree of a polynomial that beats the fit, or 0, and its autocorrelation."""
        least = fit.autoregressive_deviance() + overfit(fit.segments - 1)
        least += PARAMETER_PRICE * fit.segments * linear
        best, autocorrelation = np.zeros(len(rows), int), np.zeros(len(rows))
        # Any curve but a parabola can imitate a step.
        bent = linear & (fit.segments > 1)
        for degree in (2, *_CURVE_DEGREES) if bent.any() else (2,):
            curves = fit_curves(rows, self.axis.times, degree)
            batch = Batch.of(rows - curves, self.axis.times)
            noise = residual_moments(batch, batch.edges[:0], False)
            price = PARAMETER_PRICE * min(degree, 3) + np.log(noise.values) * max(degree - 3, 0)
            if degree == 2:
                price = np.where(bent, price, parabola_price(curves, noise.values))
            score = noise.autoregressive_deviance() + price
            better = (score < least) & (bent | (degree == 2))
            least[better], best[better] = score[better], degree
            autocorrelation[better] = (noise.autocorrelation * noise.autocorrelated(True))[better]
        return best, autocorrelation

    def _dated(
        self,
        batch: Batch,
        cuts: np.ndarray,
        evidence: np.ndarray,
        variance: np.ndarray,
        model: Model,
        poisson: bool,
    ) -> Dated:
        """Give each change the positions that a likelihood-ratio test would not reject."""
        # At the true position the statistic tends to the larger of two chi-squares on 2 degrees.
        slack = -2 * np.log1p(-np.sqrt(self.settings.confidence)) * variance
        row = batch.row_of(cuts)
        first, last = batch.date_intervals(cuts, model.linear[row], poisson, slack)
        phi = (model.autocorrelation * ~(model.linear | model.ranked | model.wandering))[row]
        if phi.any():
            cuts = np.where(phi > 0, batch.likeliest_steps(cuts, first, last, phi), cuts)
        # A change in a gap may have come at any time after the value before the gap.
        earliest = batch.positions(first - 1) + 1
        return Dated(row, batch.positions(cuts), earliest, batch.positions(last), evidence)
