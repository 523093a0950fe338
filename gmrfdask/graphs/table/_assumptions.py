"""Read an excerpt of a table, and find from it which corrections the table needs."""

import numpy as np

from gmrfdask._errors import WarningLog
from gmrfdask.engine._tasks import compute, one_blas_thread
from gmrfdask.graphs.corrections import _diagnosis
from gmrfdask.graphs.corrections._plan import Plan, Samples
from gmrfdask.graphs.corrections._regression import deviations
from gmrfdask.graphs.corrections._spread import GROUP
from gmrfdask.graphs.table._columns import Columns
from gmrfdask.graphs.table._input import Table
from gmrfdask.graphs.table._sums import Scaling, Sums
from gmrfdask.io._tables import listing
from gmrfdask.lattice._transforms import find_transform

# So many rows show an autocorrelation of 0.1 in one variable, which adds 2% to a variance. They
# are taken in runs from all over the table, since its later rows may be of another kind.
_RUNS, _RUN = 8, 256
_MOST_CELLS = 2**22


class Excerpt:
    """Some rows of some usable variables, as ``series``; NaN stands between two runs of rows.

    Which they are depends only on the table's shape, and so not on its chunks.
    """

    def __init__(
        self, table: Table, copy: Columns | None, transform: str | None, scaling: Scaling
    ) -> None:
        total, count = len(table.values), len(scaling.columns)
        self.rows, joints = np.arange(total), np.zeros(total, bool)
        if total > _RUNS * _RUN:
            starts = np.linspace(0, total - _RUN, _RUNS).astype(int)
            self.rows = (starts[:, None] + np.arange(_RUN)).ravel()
            joints = np.arange(len(self.rows)) % _RUN == 0
        self.places = np.arange(count)
        if count > (most := _MOST_CELLS // len(self.rows)):
            starts = np.linspace(0, count - GROUP, most // GROUP).astype(int)
            self.places = (starts[:, None] + np.arange(GROUP)).ravel()
        self.variables = scaling.columns[self.places]
        if copy is None:
            (values,) = compute(table.values[self.rows][:, self.variables])
            if function := find_transform(transform):
                values = function(values)
        else:
            values = copy.take(self.rows, self.variables)
        self.series = np.subtract(values.T, scaling.centre[self.places, None], order="C")
        self.series /= scaling.width[self.places, None]
        self.series[:, joints] = np.nan
        self._table, self._scaling = table, scaling

    def plan(self, seen: Sums, seed: int) -> Plan:
        """Return the corrections that are needed, given the survey of the whole table."""
        table, scaling = self._table, self._scaling
        total, has_outliers = len(table.values), False
        if len(self.rows) < total:
            centre, width = scaling.centre[self.places], scaling.width[self.places]
            ends = np.array([seen["low"], seen["high"]])[:, self.variables]
            farthest = np.abs(ends - centre).max(axis=0) / width
            # A value z deviations out in two variables adds z^2 / sqrt(n) standard errors to their
            # correlation; and of 10^11 Gaussian values, none is 7 deviations out.
            has_outliers = bool((farthest > max(7, total**0.25) * deviations(self.series)).any())
        samples = Samples(table.covariates, table.days, np.arange(total)).take(self.rows)
        with one_blas_thread():
            return _diagnosis.make_plan(self.series, samples, seed, has_outliers)

    def warn_of_counters(self, warnings: WarningLog) -> None:
        steps = np.diff(self.series[:, :_RUN], axis=1)
        steps = steps[:, ~np.isnan(steps).all(axis=0)]
        if steps.shape[1] < 8:  # fewer equal steps can be chance
            return
        alike = np.flatnonzero((np.abs(steps[:, 1] - steps[:, 0]) < 1e-9) & (steps[:, 0] != 0))
        even = np.isclose(steps[alike], steps[alike, :1], rtol=1e-6, atol=0).all(axis=1)
        if even.any():
            warnings.add(
                f"{listing(self._table.names(self.variables[alike[even]]))} changes in equal "
                "steps, like a year or a row number. If it is not a variable, leave it out with "
                "--drop (drop=)."
            )
