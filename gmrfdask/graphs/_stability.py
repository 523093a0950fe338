"""How often subsamples find each edge, and the penalty at which they agree (StARS)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from gmrfdask._errors import WarningLog
from gmrfdask.engine._replicates import generator
from gmrfdask.engine._tasks import map_tasks, one_blas_thread
from gmrfdask.graphs._search import Search
from gmrfdask.graphs.table._subsamples import Subsamples, subsample_size

_STREAM = 6
_CURVE_POINTS = 100  # enough to draw a smooth curve


@dataclass(frozen=True, eq=False)
class Tally:
    """The edges of all ``subsamples``, as sorted ``keys``. For StARS, those at ``penalty``.

    ``instability`` then has a row of penalties and a row of the instabilities at them.
    """

    keys: np.ndarray
    subsamples: int
    freedom: int
    penalty: float = 0.0
    instability: np.ndarray | None = None

    def shares(self, keys: Any) -> np.ndarray:
        found = np.searchsorted(self.keys, keys, side="right") - np.searchsorted(self.keys, keys)
        return found / self.subsamples

    def penalty_for(self, freedom: int) -> float:
        """Return the penalty that asks as large a partial correlation of more samples."""
        return self.penalty * freedom / self.freedom

    def curve(self, freedom: int) -> xr.Dataset:
        if self.instability is None:
            return xr.Dataset()
        penalties, instability = self.instability
        found = {
            "instability": ("penalty", instability),
            "chosen_penalty": self.penalty_for(freedom),
        }
        return xr.Dataset(found, {"penalty": penalties * freedom / self.freedom})


def resample(
    table: Subsamples, whole: Search, options: dict[str, Any], warnings: WarningLog
) -> Tally:
    """Repeat the search on subsamples, a task for each."""
    size, count = subsample_size(len(table.rows), options["criterion"]), options["subsamples"]
    with one_blas_thread():
        first = table.draw(generator(options["seed"], _STREAM, 0), size)
    # All subsamples are of one size, and of the same variables, so they share one null.
    search = Search.simulate(first, options, whole.plan)
    # Both ends must pass, in subsamples that overlap; so it takes a penalty that noise passes
    # several times as often as pairs may be unstable.
    least = float(special.chdtri(1, min(6 * options["instability"], 0.9)))
    shared = [table, search, size, least]
    found = map_tasks(_edges_of_subsample, range(count), label="Subsamples", shared=shared)
    keys, scores = map(np.concatenate, zip(*found, strict=True))
    if options["criterion"] != "stars":
        return Tally(np.sort(keys), count, size - 1)

    penalties, instability = instabilities(keys, scores, count, first.candidates.sum() / 2)
    is_stable = np.maximum.accumulate(instability) <= options["instability"]
    if is_stable.all():
        warnings.add(
            f"The subsamples never disagree on {options['instability']:g} of the pairs, so StARS "
            "took the densest graph. Lower --instability, or raise --max-degree."
        )
    elif (instability[~is_stable] <= options["instability"]).any():
        warnings.add(
            "StARS stopped while strong edges were still entering, as it does with few pairs or a "
            "dense graph. Raise --instability, or use the criterion fdr."
        )
    penalty = penalties[is_stable][-1] if is_stable.any() else scores.max(initial=least) * 1.001
    shown = np.unique(np.geomspace(1, max(len(penalties), 1), _CURVE_POINTS).astype(int) - 1)
    curve = np.array([penalties, instability])[:, shown[: len(penalties)]]
    return Tally(np.sort(keys[scores >= penalty]), count, size - 1, float(penalty), curve)


def instabilities(
    keys: np.ndarray, scores: np.ndarray, subsamples: int, pairs: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the scores as falling penalties, and at each the mean over pairs of 2 s (1 - s).

    There s is the share of subsamples in which the pair, known by its key, scores that high.
    """
    by_pair = np.lexsort((-scores, keys))
    keys, scores = keys[by_pair], scores[by_pair]
    before = np.arange(len(keys)) - np.searchsorted(keys, keys)
    steps = 2 * (subsamples - 2 * before - 1) / subsamples**2 / pairs
    order = np.argsort(-scores, kind="stable")
    is_last = np.diff(scores[order], append=-np.inf) < 0
    return scores[order][is_last], np.cumsum(steps[order])[is_last]


def _edges_of_subsample(
    number: int, table: Subsamples, search: Search, size: int, least: float
) -> tuple[np.ndarray, np.ndarray]:
    options = search.options
    rng = generator(options["seed"], _STREAM, number)
    design = table.draw(rng, size)
    if options["criterion"] == "stars":
        selections = search.above(design, least)
    else:
        selections = search.run(design, rng).selections
    return selections.edges(len(design.candidates), options["rule"])
