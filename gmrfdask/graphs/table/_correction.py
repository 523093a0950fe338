"""Make the planned corrections on a copy of the table, a panel at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gmrfdask._errors import InputError
from gmrfdask.engine._plan import panels
from gmrfdask.engine._replicates import generator
from gmrfdask.engine._scratch import Scratch
from gmrfdask.engine._tasks import map_tasks, one_blas_thread, stream
from gmrfdask.graphs._designs import disc
from gmrfdask.graphs._matrices import Matrix, overwrite
from gmrfdask.graphs.corrections import _imputation, _regression, _serial, _spread, _surrogates
from gmrfdask.graphs.corrections._plan import Corrector, Plan, Samples
from gmrfdask.graphs.table._columns import AT_ONCE, Columns
from gmrfdask.graphs.table._input import Table
from gmrfdask.graphs.table._sums import Scaling

_IMPUTATION_STREAM, _FACTOR_STREAM = 4, 5
# The equations for gaps are fitted in memory. With 4,096 rows their errors are negligible beside
# the noise of the draws; a very wide table affords fewer.
_FIT_ROWS, _FIT_CELLS = (128, 4096), 2**24
# With ten spare directions, eight passes settle any factor that stands clear of the noise.
_SPARE_FACTORS, _FACTOR_PASSES = 10, 8


@dataclass(frozen=True, eq=False)
class Corrected:
    """A complete table of mean 0, with a row fewer for each term that was taken out of it.

    A column's values times its ``units`` are on the result's scale.
    """

    columns: Columns
    units: np.ndarray
    plan: Plan


def correct(
    copy: Columns,
    table: Table,
    scaling: Scaling,
    rows: np.ndarray,
    plan: Plan,
    seed: int,
    scratch: Scratch,
) -> Corrected:
    """Correct the wanted columns, and keep the ``rows`` marked true. The copy is used up."""
    samples = Samples(table.covariates, table.days, np.arange(len(rows)))
    terms = samples.terms(plan.cycles)[rows]
    rank = _regression.orthonormal(terms).shape[1]
    if rows.sum() - rank - plan.factors < 4:
        raise InputError(
            f"Taking {rank - 1 + plan.factors:,} covariates, batches and factors out of "
            f"{rows.sum():,} samples leaves too few for a graph. Take out fewer."
        )
    step = partial(_correct_variables, Corrector(plan, samples, seed), scaling, rows)
    copy, units = _rewrite(copy, step, "Correcting variables", scratch)
    used = np.flatnonzero(units > 0)
    if not (plan.scores_before or plan.scores_after):
        units[scaling.columns] *= scaling.width
    with one_blas_thread():
        if plan.impute:
            _impute(copy, used, table.frame if plan.impute == "nearby" else None, seed)
            scratch.publish()
        spreads, gain = np.ones(len(terms)), None
        if len(used) > 1 and plan.checked:
            found = _spreads(copy, used)
            plan = replace(plan, unequal_spread=plan.unequal_spread or found.unequal)
            spreads = found.spreads if plan.unequal_spread else spreads
        if len(used) > 1 and plan.order:
            gain = _serial.common_gain(_some_series(copy, used, spreads))
        basis = _regression.orthonormal(_serial.filtered(terms.T / spreads, gain).T)
        if len(used) > 1 and plan.cycles:
            most = max(2, _surrogates.MOST_CELLS // len(spreads))
            series = _serial.filtered(np.vstack([*_some_series(copy, used, spreads, most)]), gain)
            series, freedom = series - series @ basis @ basis.T, len(basis) - basis.shape[1]
            periods = map(samples.period, plan.cycles)
            inflation = max(_surrogates.null_inflation(series, each, freedom) for each in periods)
            plan = replace(plan, inflation=inflation)
        step = partial(_correct_samples, spreads, gain, basis)
        copy, _ = _rewrite(copy, step, "Correcting samples", scratch)
        if plan.factors:
            step = partial(_correct_samples, 1.0, None, _factor_basis(copy, plan.factors, seed))
            copy, _ = _rewrite(copy, step, "Taking out factors", scratch)
    return Corrected(copy, units, plan)


_Step = Callable[[np.ndarray, slice], tuple[np.ndarray, np.ndarray]]


def _rewrite(
    copy: Columns, step: _Step, label: str, scratch: Scratch
) -> tuple[Columns, np.ndarray]:
    """Replace each part by what a task makes of it, and gather the step's other results."""
    items = list(zip(copy.parts, copy.runs, strict=True))
    parts, others = [], []
    for old, (values, other) in zip(
        copy.parts, stream(partial(_on_part, step), items, label, AT_ONCE), strict=True
    ):
        parts.append(overwrite(old, values.shape, [values]))
        others.append(other)
    scratch.publish()
    return replace(copy, parts=parts), np.concatenate(others)


def _on_part(step: _Step, item: tuple[Matrix, slice]) -> tuple[np.ndarray, np.ndarray]:
    return step(item[0][:], item[1])


def _correct_variables(
    corrector: Corrector, scaling: Scaling, rows: np.ndarray, values: np.ndarray, run: slice
) -> tuple[np.ndarray, np.ndarray]:
    """Return the part with variance 1 (0 in the columns not wanted), and its deviations before."""
    result, units = np.zeros((rows.sum(), values.shape[1])), np.zeros(values.shape[1])
    own = scaling.within(run)
    if len(own.columns):
        series = np.subtract(values.T[own.columns], own.centre[:, None], order="C")
        series /= own.width[:, None]
        series[:, ~rows] = np.nan  # they stay in place for now, as gaps in time
        series = corrector(series, own.columns + run.start)[:, rows]
        units[own.columns] = _regression.deviations(series)
        series = _regression.standardised(series)
        series[units[own.columns] == 0] = 0.0
        result[:, own.columns] = (series if corrector.plan.impute else np.nan_to_num(series)).T
    return result, units


def _correct_samples(
    spreads: np.ndarray | float,
    gain: np.ndarray | None,
    basis: np.ndarray,
    values: np.ndarray,
    _: slice,
) -> tuple[np.ndarray, np.ndarray]:
    series = _serial.filtered(np.divide(values.T, spreads, order="C"), gain)
    return _regression.without_span(series, basis).T, np.empty(0)


def _impute(copy: Columns, used: np.ndarray, frame: tuple[int, int] | None, seed: int) -> None:
    """Fill the copy's gaps, from the pixels nearby if a ``frame`` is given."""
    samples, count = copy.shape
    gappy = np.flatnonzero(np.concatenate([np.isnan(part).any(axis=0) for _, part in copy]))
    if not gappy.size:
        return
    size = min(samples, int(np.clip(_FIT_CELLS // count, *_FIT_ROWS)))
    values = copy.take(np.linspace(0, samples - 1, size).astype(int), np.arange(count))
    values = np.where(gaps := np.isnan(values), 0.0, values)
    if frame is None:
        batches = np.array_split(gappy, len(gappy) * count // 2**21 + 1)
        label, searched = "Finding predictors for gaps", len(used)
        found = map_tasks(_imputation.most_correlated, batches, label=label, shared=[values])
        candidates = np.concatenate(found)
    else:
        lags = disc(frame, 2)
        y, x = np.divmod(gappy[:, None], frame[1])
        # At an edge, the pixel on the other side stands in; one that is repeated adds nothing.
        y, x = (
            np.where((place + lag >= 0) & (place + lag < side), place + lag, place - lag) % side
            for place, lag, side in zip((y, x), lags.T, frame, strict=True)
        )
        candidates, searched = y * frame[1] + x, len(lags)
        itself = candidates == gappy[:, None]
        candidates[itself] = (candidates[itself] + 1) % count
    rng = generator(seed, _IMPUTATION_STREAM)
    equations = _imputation.fit_equations(values, gaps, gappy, candidates, searched, rng)
    for slab in panels(samples, count):
        values = copy.rows(slab)
        if (gaps := np.isnan(values)).any():
            values[gaps] = 0.0
            equations.fill(values, gaps, rng)
            for part, run in zip(copy.parts, copy.runs, strict=True):
                part[slab] = values[:, run]


def _spreads(copy: Columns, used: np.ndarray) -> _spread.Spreads:
    groups = _spread.groups_of(used, copy.shape[0])

    def slabs() -> Iterator[np.ndarray]:
        for slab in panels(copy.shape[0], groups.size):
            values = copy.take(np.arange(slab.start, slab.stop), groups.ravel())
            yield np.ascontiguousarray(values.T).reshape(*groups.shape, -1)

    return _spread.sample_spreads(slabs)


def _some_series(
    copy: Columns, used: np.ndarray, spreads: np.ndarray, most: int = 1024
) -> Iterator[np.ndarray]:
    """Yield up to 1,024 of the variables, which give a mean spectrum to 3%."""
    some = used[np.linspace(0, len(used) - 1, min(len(used), most, 1024)).astype(int)]
    for run in panels(len(some), len(spreads)):
        yield copy.take(np.arange(len(spreads)), some[run]).T / spreads


def _factor_basis(copy: Columns, factors: int, seed: int) -> np.ndarray:
    """Return the constant and the leading principal components, by subspace iteration."""
    samples = copy.shape[0]
    size = min(factors + _SPARE_FACTORS, samples)
    images = generator(seed, _FACTOR_STREAM).standard_normal((samples, size))
    for _ in range(_FACTOR_PASSES):
        basis = np.linalg.qr(images)[0]
        images = np.zeros_like(basis)
        for _, values in copy:
            images += values @ (values.T @ basis)
    leading = images @ np.linalg.eigh(basis.T @ images)[1][:, -factors:]
    return _regression.orthonormal(np.column_stack([np.ones(samples), leading]))
