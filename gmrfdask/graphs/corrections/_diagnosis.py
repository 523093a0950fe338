"""Test a table's assumptions on an excerpt of it, and plan the corrections that it needs."""

from dataclasses import replace

import numpy as np
from scipy import special

from gmrfdask.graphs.corrections import _regression, _scores, _serial, _spread
from gmrfdask.graphs.corrections._plan import CALENDAR, Corrector, Cycle, Plan, Samples

# Each test's chance of a false alarm on independent Gaussian samples, whose graph must not change.
_FALSE_ALARM = 2e-5
# The approximations to the tests' tails need this many samples.
_FEWEST_SAMPLES = 12
# Two years of months, or a day of hours.
_MOST_LAGS = 24
# Enough variables to tell how alike they all are, or which order of autoregression they need.
_SOME = 256


def make_plan(series: np.ndarray, samples: Samples, seed: int, has_outliers: bool) -> Plan:
    """Choose the fewest corrections that leave these series like independent Gaussian noise."""
    counts = _regression.without_gaps(series)[1]
    if counts.min() < _FEWEST_SAMPLES:
        series = series[counts >= _FEWEST_SAMPLES]
    if len(series) < 2:
        return Plan()
    plan, left = _fit_linear_steps(Plan(), series, samples, seed)
    plan, scaled = _fit_spread(plan, left)
    # Rescaling can hide ties at a floor, but does not cure them.
    hides_ties = plan.unequal_spread and _scores.tied_shares(series).any() and _is_skewed(left)
    if not (has_outliers or hides_ties or _is_skewed(scaled)):
        return plan

    def is_linear(plan: Plan) -> bool:
        return bool(plan.order or plan.cycles) or samples.covariates is not None

    tied = _scores.tied_shares(series)
    ranked, ranked_left = _fit_linear_steps(
        Plan("all", tied=float(tied.mean())), series, samples, seed
    )
    free = tied == 0
    if is_linear(plan) and free.any() and _skew(left[free]) <= _skew(ranked_left[free]):
        plan = Plan(None if free.all() else "tied", tied=float(tied.mean()))
    else:
        plan, scaled = _fit_spread(ranked, ranked_left)
        # Two variables with heavy tails can make a false edge; one cannot.
        is_risky = (~_scores.correlates_like_gaussian(scaled)).sum() > 1
        if not (is_linear(plan) and is_risky and _is_skewed(scaled)):
            return plan
    plan, left = _fit_linear_steps(replace(plan, scores_after=True), series, samples, seed)
    return _fit_spread(plan, left)[0]


def _fit_linear_steps(
    plan: Plan, series: np.ndarray, samples: Samples, seed: int
) -> tuple[Plan, np.ndarray]:
    """Add the cycles and the autoregression that are needed; return the series then left."""
    variables, original = np.arange(len(series)), series
    series = Corrector(plan, samples, seed).first_scores(series, variables)

    def without(cycles: tuple[Cycle, ...]) -> np.ndarray:
        basis = _regression.orthonormal(samples.terms(cycles))
        return _regression.standardised(_regression.residuals(series, basis))

    left = without(())
    cycles: tuple[Cycle, ...] = tuple(c for c in CALENDAR if _has_cycle(left, samples.waves((c,))))
    left = without(cycles) if cycles else left
    order = _order(left)
    if order and _is_sorted(original, left):
        order = 0
    is_whole = samples.rows[-1] < len(samples.rows)  # a period cannot be carried beyond an excerpt
    wants_period = order and is_whole and not cycles
    if wants_period and (period := _serial.common_period(left[_evenly(len(left))], _FALSE_ALARM)):
        cycles = (period,)
        order = _order(without(cycles))
    plan = replace(plan, cycles=cycles, order=order)
    if cycles or order or plan.scores_after:
        left = Corrector(plan, samples, seed).after_scores(series, variables)
        left = _regression.standardised(left)
    return plan, left


def _is_sorted(series: np.ndarray, left: np.ndarray) -> bool:
    """Say whether the rows only seem a time series, because they are sorted by a variable."""
    steps = np.diff(series, axis=1)
    is_key = (steps > 0).any(axis=1) != (steps < 0).any(axis=1)
    if not 0 < is_key.sum() <= min(2, len(series) - 1):  # more are running totals
        return False
    terms = np.column_stack([np.ones(left.shape[1]), np.nan_to_num(left[is_key]).T])
    return not _order(_regression.residuals(left[~is_key], _regression.orthonormal(terms)))


def _fit_spread(plan: Plan, series: np.ndarray) -> tuple[Plan, np.ndarray]:
    """Add the scaling of samples if it is needed; return the series then left."""
    gaps = np.isnan(series)
    # A sample with many gaps would pass for a quiet one.
    rows = np.flatnonzero(gaps.mean(axis=0) <= 0.05) if gaps.any() else np.arange(gaps.shape[1])
    if len(rows) < _FEWEST_SAMPLES:
        return plan, series
    values = series[_spread.groups_of(np.arange(len(series)), len(rows))]
    if gaps.any():
        values = np.nan_to_num(values[..., rows])
    spreads, unequal = _spread.sample_spreads(lambda: [values])
    if not unequal:
        return replace(plan, unequal_spread=False), series
    basis = _regression.orthonormal(1 / spreads[:, None])
    scaled = _regression.residuals(series[:, rows] / spreads, basis)
    return replace(plan, unequal_spread=True), scaled


def _skew(series: np.ndarray) -> float:
    """How far from Gaussian the series are; the logarithm keeps a few from deciding."""
    return float(np.log1p(np.square(_shape_statistics(series))).mean())


def _is_skewed(series: np.ndarray) -> bool:
    likeness = _likeness(series)
    return any(_beyond_chance(each, likeness) for each in _shape_statistics(series))


def _shape_statistics(series: np.ndarray) -> np.ndarray:
    """Return normal deviates of skewness (D'Agostino 1970) and of heavy tails.

    The second is that of Anscombe and Glynn (1983). Light tails make no false edges, and count 0.
    """
    skewness, kurtosis, counts = _scores.skewness_and_kurtosis(series)
    n = np.maximum(counts, _FEWEST_SAMPLES).astype(float)
    beta = 3 * (n**2 + 27 * n - 70) * (n + 1) * (n + 3) / ((n - 2) * (n + 5) * (n + 7) * (n + 9))
    w2 = np.sqrt(2 * (beta - 1)) - 1
    skewed = np.arcsinh(skewness * np.sqrt((n + 1) * (n + 3) * (w2 - 1) / (12 * (n - 2))))
    variance = 24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5))
    x = np.maximum(kurtosis + 6 / (n + 1), 0) / np.sqrt(variance)
    third = 6 * (n**2 - 5 * n + 2) / ((n + 7) * (n + 9))
    third *= np.sqrt(6 * (n + 3) * (n + 5) / (n * (n - 2) * (n - 3)))
    a = 6 + 8 / third * (2 / third + np.sqrt(1 + 4 / third**2))
    heavy = 1 - 2 / (9 * a) - np.cbrt((1 - 2 / a) / (1 + x * np.sqrt(2 / (a - 4))))
    deviates = np.array([skewed / np.sqrt(np.log(w2) / 2), heavy * np.sqrt(4.5 * a)])
    return deviates * (counts >= _FEWEST_SAMPLES)


def _has_cycle(series: np.ndarray, waves: np.ndarray) -> bool:
    if not waves.size:
        return False
    values = np.nan_to_num(series)
    likeness = _serial.mean_square_correlation(values)
    statistics = values @ _regression.orthonormal(waves[:, :4] - waves[:, :4].mean(axis=0))
    return any(_beyond_chance(each, likeness) for each in statistics.T)


def _order(series: np.ndarray) -> int:
    """Return the last lag whose partial autocorrelations are beyond chance; 0 if there is none."""
    counts = _regression.without_gaps(series)[1]
    most, likeness = min(_MOST_LAGS, int(np.median(counts)) // 5), _likeness(series)

    def beyond_chance(partial: np.ndarray, counts: np.ndarray, lag: int) -> bool:
        # Centring biases an autocorrelation by -1/n.
        deviates = np.arctanh(np.clip(partial + 1 / counts, -0.999, 0.999))
        return _beyond_chance(deviates * np.sqrt(np.maximum(counts - lag - 4, 0)), likeness)

    # Dependence at a later lag with none at the first two is too rare to search every table for.
    first = enumerate(_serial.first_partials(series), 1)
    if not any(beyond_chance(partial, counts, lag) for lag, partial in first):
        return 0
    some, order = _evenly(len(series)), 1
    for lag, (partial, errors) in enumerate(_serial.burg(series[some], most), 1):
        if beyond_chance(partial, np.maximum((~np.isnan(errors)).sum(axis=1), 1), lag):
            order = lag
    return order


def _evenly(count: int, most: int = _SOME) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, most)).astype(int)


def _likeness(series: np.ndarray) -> float:
    """Bound the mean correlation between the squares of a statistic of two of the series.

    For Gaussian series of correlation r, it is r^4 for autocorrelations and less for moments.
    """
    values, _ = _regression.without_gaps(series[_evenly(len(series), _SOME // 2), :512])
    values = _regression.standardised(values)
    squares = np.square(values @ values.T / values.shape[1])
    among = (np.vdot(squares, squares) - len(values)) / max(len(values) * (len(values) - 1), 1)
    return max(float(among), 0) + 1 / len(series)


def _beyond_chance(deviates: np.ndarray, likeness: float) -> bool:
    """Say whether one of these normal deviates is too large for chance, or all of them together."""
    if np.abs(deviates).max() > -special.ndtri(_FALSE_ALARM / 2 / len(deviates)):
        return True
    # Satterthwaite's chi-square. The fifth more covers the error of the deviates' own variance.
    return bool(np.mean(deviates**2) > 1.2 * likeness * special.chdtri(1 / likeness, _FALSE_ALARM))
