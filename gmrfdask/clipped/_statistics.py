"""The statistics of a class map that every family is fitted to: thresholds and pair likelihoods."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from gmrfdask._checks import is_torus, one_of, whole_number
from gmrfdask._errors import InputError, WarningLog
from gmrfdask.clipped._classes import as_thresholds, empty_class_messages
from gmrfdask.clipped._counts import LONGEST_LAG
from gmrfdask.clipped._pairwise import (
    Curves,
    area_thresholds,
    likelihood_curves,
    pair_probabilities,
)
from gmrfdask.clipped._passes import PairCounts, padded, pair_counts, sample_totals
from gmrfdask.fields._families import Covariance
from gmrfdask.lattice._lattice import Lattice

_DEFAULT_LAG = 32
_MOST_SAMPLES_AVERAGED = 1000  # for the model's co-occurrence, which no estimate rests on


@dataclass(frozen=True)
class ClassStatistics:
    """``thresholds`` is (threshold) or (sample, threshold); ``cells`` counts each set's cells."""

    lattice: Lattice
    pairs: PairCounts
    curves: Curves
    thresholds: np.ndarray
    cells: np.ndarray
    options: dict[str, Any]

    def co_occurrence(self, covariance: Covariance) -> xr.Dataset:
        """Return the observed and the model's shares of each pair of classes at each lag."""
        counts = self.pairs.counts.sum(axis=0)
        used = counts.any(axis=(1, 2))
        lags, counts = self.pairs.lags[used], counts[used]
        rows = np.flatnonzero(self.cells)
        rows = rows[:: -(-len(rows) // _MOST_SAMPLES_AVERAGED)]
        thresholds, correlations = np.atleast_2d(self.thresholds), covariance(*lags.T)
        model = sum(self.cells[i] * pair_probabilities(thresholds[i], correlations) for i in rows)
        pairs, dims = counts.sum(axis=(1, 2)), ("lag", "first", "second")
        return xr.Dataset(
            {
                "observed": (dims, counts / pairs[:, None, None]),
                "model": (dims, model / self.cells[rows].sum()),
                "pairs": ("lag", pairs),
            },
            {"dy": ("lag", lags[:, 0]), "dx": ("lag", lags[:, 1])},
        )


def class_statistics(
    lattice: Lattice, thresholds: Any, max_lag: int | None, boundary: str, warnings: WarningLog
) -> ClassStatistics:
    """Read the classes once, or twice if each sample has its own thresholds."""
    wrap = is_torus(boundary)
    if max_lag is None:
        max_lag = int(np.clip(max(lattice.shape[1:]) // 4, 2, _DEFAULT_LAG))
    max_lag = whole_number("max_lag", max_lag, 1, LONGEST_LAG)
    given = None
    if isinstance(thresholds, str):
        source = one_of("thresholds", thresholds, ["global", "sample"])
    else:
        source, given = "given", as_thresholds(thresholds, lattice.shape[0])

    if source == "sample" or (given is not None and given.ndim == 2):
        totals = sample_totals(lattice, warnings)
        cuts = area_thresholds(totals) if given is None else _possible(given, totals)
        if not np.isfinite(cuts).any():
            raise InputError(
                "Every frame is of one class (all dry, say), so none shows any dependence. "
                "Choose other class edges, or another period or region."
            )
        pairs = pair_counts(lattice, max_lag, wrap, cuts, warnings)
    else:
        pairs = pair_counts(lattice, max_lag, wrap, None, warnings)
        totals = pairs.totals.sum(axis=0)
        cuts = area_thresholds(totals) if given is None else _possible(given, totals)
    if given is None:
        warnings.add(*empty_class_messages(totals))

    classes = cuts.shape[-1] + 1
    pairs = PairCounts(
        pairs.lags,
        padded(pairs.totals, (len(pairs.totals), classes)),
        padded(pairs.counts, (*pairs.counts.shape[:2], classes, classes)),
        pairs.curves,
        pairs.band,
    )
    options = {"thresholds": source, "max_lag": max_lag, "boundary": boundary}
    curves = _curves(pairs, cuts, source == "global")
    return ClassStatistics(lattice, pairs, curves, cuts, np.atleast_2d(totals).sum(axis=1), options)


def _possible(thresholds: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Return given thresholds if they leave room for every class that occurs."""
    cuts, totals = np.atleast_2d(thresholds), np.atleast_2d(totals)
    if totals.shape[1] > cuts.shape[1] + 1:
        raise InputError(
            f"There are {totals.shape[1]} classes but {cuts.shape[1]} thresholds; give "
            f"{totals.shape[1] - 1}, or leave them out to estimate them."
        )
    ends = np.pad(cuts, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
    roomy = (ends[:, 1:] > ends[:, :-1])[:, : totals.shape[1]]
    if (crowded := np.argwhere((totals > 0) & ~roomy)).size:
        raise InputError(
            f"Class {crowded[0, 1]} occurs, but the thresholds leave it no room. Correct them, "
            "or leave them out to estimate them."
        )
    return thresholds


def _curves(pairs: PairCounts, thresholds: np.ndarray, re_estimate: bool) -> Curves:
    used = pairs.counts.any(axis=(1, 2, 3))
    counts, totals = pairs.counts[used], pairs.totals[used]
    folds = likelihood_curves(counts, thresholds) if pairs.curves is None else pairs.curves[used]
    rests = folds.sum(axis=0) - folds
    if re_estimate and len(counts) > 1:
        # The jackknife then carries the thresholds' own error too.
        others = zip(counts.sum(axis=0) - counts, totals.sum(axis=0) - totals, strict=True)
        rests = np.array([likelihood_curves(c, area_thresholds(t)) for c, t in others])
    return Curves(pairs.lags, counts.sum(axis=(1, 2, 3)), folds.sum(axis=0), folds, rests)
