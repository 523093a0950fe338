"""Change points of one series."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gmrfdask._errors import InputError, WarningLog
from gmrfdask.changepoints._analyse import Analysis, analyse
from gmrfdask.changepoints._haar import FEWEST_VALUES
from gmrfdask.changepoints._knapsack import pruned_size
from gmrfdask.changepoints._pilot import soft_threshold_fit, soft_threshold_path
from gmrfdask.changepoints._result import ChangePoints
from gmrfdask.changepoints._search import (
    AUTOCORRELATED,
    CROWDED,
    DOUBTFUL,
    OVERDISPERSED,
    USUAL_LARGEST,
    WANDERING,
    Findings,
    Settings,
    check_noise,
    score,
    search_trees,
)
from gmrfdask.changepoints._size import Freedom, criterion_curves, most_changes, simulate_freedom
from gmrfdask.changepoints._time_axis import TimeAxis, time_axis
from gmrfdask.changepoints.noise._checks import FEWEST_CHECKED, OUTLIER_RUN
from gmrfdask.changepoints.noise._correct import Corrector
from gmrfdask.changepoints.noise._regression import fit_curves
from gmrfdask.criteria._mallows import gcv
from gmrfdask.engine._tasks import compute
from gmrfdask.lattice._extremes import find_extremes, sentinel_messages
from gmrfdask.lattice._transforms import find_transform

# Beyond these, the tree outgrows a laptop's memory and the subtrees' search takes hours.
MOST_VALUES = 20_000_000
MOST_CHANGES = 20_000
# A little under what Cp charges for a split while changes are sparse, so it errs towards room.
_ROUGH_PRICE = 10.0
_SHORT = 5000  # values
# In correlated noise the plain search only proposes candidates, and so many that its null is dear.
_REPLICATES_FOR_CANDIDATES = 2


def series_change_points(given: Any, settings: Settings, warnings: WarningLog) -> ChangePoints:
    """Analyse a one-dimensional array, Series or DataArray."""
    series, axis = _as_series(given, warnings)
    values = series.to_numpy()
    warnings.add(*sentinel_messages(find_extremes(values[:, None, None]), values.size))
    if transform := find_transform(settings.transform):
        series = series.copy(data=transform(values))
    check_noise(series.to_numpy(), settings)
    if np.nanmin(values) == np.nanmax(values):
        warnings.add(f"Every value is {np.nanmin(values):g}: a constant series has no changes.")
    if settings.criterion == "soft":
        return _soft_threshold(series, settings, warnings)
    return _best_subtree(series, axis, settings, warnings)


def _as_series(given: Any, warnings: WarningLog) -> tuple[xr.DataArray, TimeAxis]:
    """Return the values in float64 along "time", with the caller's labels or 0, 1, ..."""
    if given.size > MOST_VALUES:
        raise InputError(
            f"The series has {given.size:,} values; the limit is {MOST_VALUES:,}. "
            "Cut it into parts, or average it over longer steps."
        )
    if given.dtype.kind not in "biuf":
        raise InputError(f"The series is of type {given.dtype}; it needs real numbers.")
    name, times = None, None
    if isinstance(given, pd.Series):
        index = given.index.to_flat_index()
        if isinstance(index, pd.PeriodIndex):
            index = index.to_timestamp()
        elif isinstance(index, pd.DatetimeIndex):
            index = index if index.tz is None else index.tz_convert(None)
        name, times = given.name, index.to_numpy()
        given = given.to_numpy(np.float64, na_value=np.nan)
    elif isinstance(given, xr.DataArray):
        name, times = given.name, given[given.dims[0]].to_numpy()
        given = given.data
    if not isinstance(given, np.ndarray):
        (given,) = compute(given)  # NumPy's own conversion would drop a Dask array's mask
    values = np.array(np.ma.filled(np.ma.asanyarray(given).astype(np.float64), np.nan))
    if np.isinf(values).any():
        raise InputError(
            f"The value at index {np.isinf(values).argmax()} is infinite. Set it to NaN, which "
            "means missing, or declare it with --nodata inf."
        )
    observed = np.count_nonzero(~np.isnan(values))
    if observed < FEWEST_VALUES:
        raise InputError(
            f"The series has {observed} observed values among {values.size}; finding a change "
            f"needs at least {FEWEST_VALUES}. Check the column and --nodata."
        )
    if times is None:
        axis = TimeAxis(np.arange(values.size, dtype=np.float64), "step", {})
        blank = _blank_series if values.size <= _SHORT else _blank_series.__wrapped__
        return blank(values.size).copy(data=values), axis
    axis = time_axis(times, warnings)
    times = times.astype(str) if times.dtype.kind == "O" else times
    return xr.DataArray(values, {"time": times}, "time", None if name is None else str(name)), axis


@lru_cache(maxsize=16)  # to build xarray's objects takes as long as to search a short series
def _blank_series(size: int) -> xr.DataArray:
    return xr.DataArray(np.zeros(size), {"time": np.arange(size)}, "time")


def _search_with_room(values: np.ndarray, settings: Settings) -> tuple[Findings, Freedom]:
    """Search among sizes up to a limit that the best one stays clear of, since sizes cost time."""
    length = int(np.count_nonzero(~np.isnan(values)))
    limit = min(int(most_changes(length)), settings.max_changes or MOST_CHANGES)
    scored = score(values[None], settings)
    rough = pruned_size(scored.shape, scored.mass, _ROUGH_PRICE * scored.variance[0])
    largest = min(limit, USUAL_LARGEST * (1 + int(1.25 * rough) // USUAL_LARGEST))
    while True:
        replicates = settings.replicates_for(length)
        freedom = simulate_freedom((length,), largest, settings.balance, replicates, settings.seed)
        found = search_trees(values[None], scored, settings, freedom)
        if not found.crowded[0] or largest == limit:
            return found, freedom
        largest = min(limit, 2 * largest)


def _long_and_correlated(values: np.ndarray) -> bool:
    """Say whether values two apart differ clearly more than neighbours; steps hardly do that."""
    if values.size < _SHORT or (values := values[~np.isnan(values)]).size < _SHORT:
        return False
    near, far = (np.sqrt(np.abs(values[lag:] - values[:-lag])).mean() for lag in (1, 2))
    return bool(far > 1.05 * near)  # as under AR(1) noise from about 0.2


def _best_subtree(
    series: xr.DataArray, axis: TimeAxis, settings: Settings, warnings: WarningLog
) -> ChangePoints:
    values = series.to_numpy()
    if settings.checked and settings.replicates is None and _long_and_correlated(values):
        settings = replace(settings, replicates=_REPLICATES_FOR_CANDIDATES)
    found, freedom = _search_with_room(values, settings)
    analysis = analyse(values[None], found, Corrector(settings, freedom, axis))
    changes, model, segments = analysis.fit.changes, analysis.fit.model, analysis.segments
    season = analysis.season[0] if analysis.period[0] else None
    adjusted, lines, spread = values - analysis.season[0], None, float(analysis.spread[0])
    segment = np.repeat(np.arange(segments.row.size), np.diff([0, *changes.position, values.size]))
    trend = segments.at(segment, axis.times)
    if degree := int(model.degree[0]):
        trend = fit_curves(adjusted[None], axis.times, degree)[0]
        scaled = (adjusted - trend) / np.sqrt(np.nanmean(values) if settings.poisson else 1)
        spread = float(np.nanstd(scaled, ddof=degree + 1))
    elif model.linear[0]:
        numbers, corners = np.arange(segments.row.size), axis.times[[0, *changes.position, -1]]
        ends = {
            "start": segments.at(numbers, corners[:-1]),
            "end": segments.at(numbers, corners[1:]),
        }
        lines = pd.DataFrame({**ends, "slope": segments.slope})
    _warn_of_the_fit(analysis, found, adjusted - trend, settings, warnings)
    noise = {
        "corrections": tuple(name for name, made in analysis.corrections.items() if made[0]),
        "checked": settings.checked and bool(found.observed[0] >= FEWEST_CHECKED),
        "autocorrelation": float(analysis.autocorrelation[0]),
        "period": float(analysis.period[0]),
        "slope_unit": axis.unit,
        "plain_changes": found.position.size,
    }
    if model.linear[0] and not changes.position.size and found.position.size == 1:
        steps = sum(np.nansum((x - np.nanmean(x)) ** 2) for x in np.split(adjusted, found.position))
        if steps < np.nansum((adjusted - trend) ** 2):
            noise["rival_step"] = int(found.position[0])
    return ChangePoints(
        positions=changes.position,
        levels=segments.mean,
        evidence=changes.evidence,
        size=int(found.size[0]),
        spread=spread,
        series=series,
        curves=_curves(found, freedom),
        intervals=np.column_stack([changes.earliest, changes.latest]),
        lines=lines,
        trend=trend if model.linear[0] else None,
        season=season,
        noise=noise,
        options=vars(settings) | {"replicates": settings.replicates_for(found.observed[0])},
        warnings=warnings.messages,
    )


def _curves(found: Findings, freedom: Freedom) -> xr.Dataset:
    sizes = np.arange(freedom.mean.shape[1])

    degrees = np.array([freedom.mean[0], sizes])
    mirror, naive = criterion_curves("mirror", found.residuals, degrees, found.observed)
    curves = {
        "residual": found.residuals[0],
        "degrees_of_freedom": freedom.mean[0].copy(),
        "monte_carlo_error": freedom.error[0].copy(),
        "mirror": mirror,
        "gcv": criterion_curves("gcv", found.residuals, freedom.mean, found.observed)[0],
        "naive_cp": naive,
    }
    return _blank_curves(tuple(curves), sizes.size).copy(data=curves)


@lru_cache(maxsize=16)
def _blank_curves(names: tuple[str, ...], sizes: int) -> xr.Dataset:
    return xr.Dataset(dict.fromkeys(names, ("size", np.zeros(sizes))), {"size": np.arange(sizes)})


def _warn_of_the_fit(
    analysis: Analysis,
    found: Findings,
    residuals: np.ndarray,
    settings: Settings,
    warnings: WarningLog,
) -> None:
    if analysis.fit.crowded[0]:
        warnings.add(f"The search stopped at {found.residuals.shape[1] - 1:,} splits, {CROWDED}")
    for name, fault in ("wandering", WANDERING), ("doubt", DOUBTFUL):
        if analysis.uncorrected[name][0]:
            warnings.add(f"In this series {fault}")
    if analysis.uncorrected["autocorrelation"][0]:
        correlation = analysis.autocorrelation[0]
        warnings.add(f"Successive residuals are correlated ({correlation:.2f}), {AUTOCORRELATED}")
    if analysis.uncorrected["overdispersion"][0]:
        warnings.add(
            f"The counts vary {analysis.spread[0] ** 2:.3g} times as much as Poisson counts, "
            + OVERDISPERSED
        )
    if not found.position.size:
        return
    observed_before = np.append(0, np.cumsum(~np.isnan(residuals)))
    lengths = np.diff(observed_before[[0, *found.position, residuals.size]])
    if not (brief := np.count_nonzero(lengths <= OUTLIER_RUN)) or not analysis.spread[0]:
        return
    if analysis.corrections["outliers"][0]:
        warnings.add(
            f"Brief extremes, the furthest at index {np.nanargmax(np.abs(residuals))}, may be "
            "outliers. They were not taken for changes, but they count in the segments' means. If "
            "they are errors, set them to NaN; if they are events, --plain (plain=) finds them."
        )
    elif not settings.checked or found.observed[0] < FEWEST_CHECKED:
        warnings.add(
            f"{brief:,} of the {lengths.size:,} segments hold only one or two values, and may be "
            "outliers. If they are, set them to NaN."
        )


def _soft_threshold(series: xr.DataArray, settings: Settings, warnings: WarningLog) -> ChangePoints:
    """Fit the baseline that ignores the tree. Shrinking k details spends k degrees of freedom."""
    values = series.to_numpy()
    indices = np.flatnonzero(~np.isnan(values))
    trees, scores, _, variance = score(values[indices][None], settings)
    scores = scores / np.sqrt(variance)
    thresholds, (residuals,) = soft_threshold_path(scores)
    sizes = np.arange(
        min(int(most_changes(indices.size)), settings.max_changes or indices.size) + 1
    )
    curve = gcv(residuals[sizes], sizes, scores.size)
    size = int(curve.argmin())
    (fitted,) = soft_threshold_fit(trees, scores, thresholds[:, size])
    steps = 1 + np.flatnonzero(np.diff(fitted))
    curves = {"residual": ("size", residuals[sizes]), "gcv": ("size", curve)}
    return ChangePoints(
        positions=indices[steps],
        levels=trees.centre + trees.unit * fitted[[0, *steps]],
        evidence=np.full(steps.size, np.nan),
        size=size,
        spread=np.nan,
        series=series,
        curves=xr.Dataset(curves, {"size": sizes}),
        options=vars(settings) | {"refine": False},
        warnings=warnings.messages,
    )
