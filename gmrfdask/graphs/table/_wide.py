"""Reduce a table of more variables than samples to a unit vector for each variable."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gmrfdask.graphs._matrices import Matrix, overwrite
from gmrfdask.graphs.table import _sums
from gmrfdask.graphs.table._columns import Columns
from gmrfdask.graphs.table._sums import Scaling, Spread, Sums


def survey(held: Columns) -> Sums:
    """Return ``_sums.survey`` of the whole table."""
    observed, parts = np.zeros(held.shape[0], bool), []
    for _, values in held:
        observed |= ~np.isnan(values).all(axis=1)
        parts.append(_sums.survey(values))
    return _side_by_side(parts) | {"rows": np.asarray(observed.sum())}


def usable_rows(held: Columns, scaling: Scaling) -> np.ndarray:
    """Return which samples the policy for missing values keeps."""
    gaps = np.zeros(held.shape[0], np.int64)
    for part, values in _wanted(held, scaling):
        gaps += np.isnan(values)[:, part.columns].sum(axis=1)
    return scaling.keeps(gaps)


def unit_vectors(held: Columns, scaling: Scaling, rows: np.ndarray) -> tuple[Sums, Matrix]:
    """Return the moments, and vectors whose inner products are the correlations.

    The held table is used up.
    """
    moments = []

    def vectors() -> Iterator[np.ndarray]:
        for part, values in _wanted(held, scaling):
            scaled, _ = part.fill(values if rows.all() else values[rows])
            moments.append(_sums.moments(scaled))
            yield _sums.without_mean(Spread.of(moments[-1]).unit_rows(scaled))

    root = overwrite(held.parts[0], (len(scaling.columns), int(rows.sum()) - 1), vectors())
    return _side_by_side(moments), root


def _wanted(held: Columns, scaling: Scaling) -> Iterator[tuple[Scaling, np.ndarray]]:
    """Yield each part that has wanted columns, with the scaling of those."""
    for run, values in held:
        own = slice(*np.searchsorted(scaling.columns, [run.start, run.stop]))
        if own.start < own.stop:
            columns = scaling.columns[own] - run.start
            centre, width = scaling.centre[own], scaling.width[own]
            yield replace(scaling, columns=columns, centre=centre, width=width), values


def _side_by_side(parts: list[Sums]) -> Sums:
    return {
        key: np.concatenate([part[key] for part in parts]) if value.ndim else value
        for key, value in parts[0].items()
    }
