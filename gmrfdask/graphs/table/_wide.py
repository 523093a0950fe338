"""Reduce a table of more variables than samples to a unit vector for each variable."""

from collections.abc import Iterator

import numpy as np

from gmrfdask.engine._scratch import Scratch
from gmrfdask.graphs._matrices import Matrix, overwrite
from gmrfdask.graphs.table import _sums
from gmrfdask.graphs.table._columns import Columns
from gmrfdask.graphs.table._sums import Moments, Scaling, Sums


def survey(copy: Columns) -> Sums:
    """Return ``_sums.survey`` of the whole table."""
    observed, parts = np.zeros(copy.shape[0], bool), []
    for _, values in copy:
        observed |= ~np.isnan(values).all(axis=1)
        parts.append(_sums.survey(values))
    return _side_by_side(parts) | {"rows": np.asarray(observed.sum())}


def gaps_by_row(copy: Columns, scaling: Scaling) -> np.ndarray:
    """Count the missing values of each sample, among the wanted columns."""
    gaps = np.zeros(copy.shape[0], np.int64)
    for part, values in _wanted(copy, scaling):
        gaps += np.isnan(values)[:, part.columns].sum(axis=1)
    return gaps


def unit_vectors(
    copy: Columns, scaling: Scaling, rows: np.ndarray, scratch: Scratch | None
) -> tuple[Sums, Matrix]:
    """Return the moments, and vectors whose inner products are the correlations.

    On disk they take the place of the copy, unless ``scratch`` is given for them.
    """
    moments = []

    def vectors() -> Iterator[np.ndarray]:
        for part, values in _wanted(copy, scaling):
            scaled, _ = part.fill(values if rows.all() else values[rows])
            moments.append(_sums.moments(scaled))
            yield _sums.without_mean(Moments.of(moments[-1]).unit_rows(scaled))

    shape, place = (len(scaling.columns), int(rows.sum()) - 1), copy.parts[0]
    if scratch and not isinstance(place, np.ndarray):
        place = scratch.matrix(shape, "the standardised table")
    root = overwrite(place, shape, vectors())
    return _side_by_side(moments), root


def _wanted(copy: Columns, scaling: Scaling) -> Iterator[tuple[Scaling, np.ndarray]]:
    """Yield each part that has wanted columns, with the scaling of those."""
    for run, values in copy:
        if len((own := scaling.within(run)).columns):
            yield own, values


def _side_by_side(parts: list[Sums]) -> Sums:
    return {
        key: np.concatenate([part[key] for part in parts]) if value.ndim else value
        for key, value in parts[0].items()
    }
