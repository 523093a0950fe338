"""Designs made from random subsets of a table's rows, each within one task."""

from dataclasses import dataclass

import numpy as np

from gmrfdask._errors import InputError
from gmrfdask.engine._plan import panels
from gmrfdask.graphs._designs import BandDesign, DenseDesign, Design, band_offsets
from gmrfdask.graphs.table import _sums
from gmrfdask.graphs.table._columns import Columns
from gmrfdask.graphs.table._sums import Moments, Scaling

_MOST_CELLS = 2**25  # 256 MiB, of which a task has a few copies
_FEWEST_SAMPLES = 10  # whose half is the fewest for a graph


def subsample_size(samples: int, criterion: str) -> int:
    """Half the samples, as in stability selection; for StARS, as many as its authors take."""
    if criterion != "stars":
        return samples // 2
    return int(min(10 * np.sqrt(samples), 0.8 * samples))


def check_size(samples: int, variables: int, criterion: str) -> None:
    """Refuse a table without `within` whose subsamples would not fit in a task."""
    if (cells := min(subsample_size(samples, criterion), variables) * variables) > _MOST_CELLS:
        raise InputError(
            f"A subsample of this table needs {cells:,} values in one task; the limit is "
            f"{_MOST_CELLS:,}. Use fewer variables, or neither subsamples nor stars."
        )


@dataclass(frozen=True, eq=False)
class Subsamples:
    """A table with its usable ``rows``; ``kept`` marks the nodes among the scaling's columns.

    For pixels with near candidates, ``band`` has the frame's shape and the distance.
    """

    copy: Columns
    scaling: Scaling
    rows: np.ndarray
    kept: np.ndarray
    band: tuple[tuple[int, int], float] | None

    def __post_init__(self) -> None:
        if len(self.rows) < _FEWEST_SAMPLES:
            raise InputError(
                f"subsamples need at least {_FEWEST_SAMPLES} samples, and there are "
                f"{len(self.rows)}. Leave them out, and use another criterion than stars."
            )

    def draw(self, rng: np.random.Generator, size: int) -> Design:
        rows, count = np.sort(rng.choice(self.rows, size, replace=False)), self.copy.shape[1]
        slabs = (self.copy.take(rows[slab], np.arange(count)) for slab in panels(size, count))
        sums: _sums.Sums = {}
        if self.band is not None:
            offsets, columns = band_offsets(*self.band), self.scaling.columns
            for slab in slabs:
                sums = _sums.merge([sums, _sums.lag_products(self.scaling, offsets, slab)])
            band = Moments.of(sums).band(sums["products"], offsets, columns)
            return BandDesign(band, columns[self.kept], *self.band, size - 1)
        scaled = (self.scaling.fill(slab)[0][:, self.kept] for slab in slabs)
        if self.kept.sum() >= size:
            values = np.vstack(list(scaled))
            unit_rows = Moments.of(_sums.moments(values)).unit_rows(values)
            return DenseDesign.from_root(_sums.without_mean(unit_rows))
        for values in scaled:
            sums = _sums.merge([sums, _sums.moments(values) | {"products": values.T @ values}])
        return DenseDesign.from_gram(Moments.of(sums).gram(sums["products"], slice(None)), size)
