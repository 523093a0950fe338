"""What the gaps add to each region in each period: its expected value, and joint draws of it."""

from __future__ import annotations

import uuid
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from gmrfdask._errors import GmrfWarning, WarningLog
from gmrfdask.engine._checkpoint import SavedStep
from gmrfdask.engine._plan import edges
from gmrfdask.engine._progress import progress
from gmrfdask.engine._replicates import generator
from gmrfdask.engine._tasks import compute, thread_count
from gmrfdask.fields._gmrf import GMRF
from gmrfdask.gapfill._fill import draw_gaps, fill_gaps
from gmrfdask.lattice._lattice import Lattice
from gmrfdask.lattice.geography._weights import Regions

# An archive is drawn in stretches of this many samples, which bounds the task graph. Each sees
# more dates on either side than a model with time draws on.
_STRETCH, _CONTEXT = 512, 32
# One computation draws about so many cells a thread, and returns at most so many numbers.
_CELLS_A_THREAD, _MOST_NUMBERS = 2**27, 2**22
_STRETCH_STREAM = 15
_ROUNDING = 1e-6  # of a total whose dry cells are not 0, as in dBZ


@dataclass(frozen=True)
class Drawing:
    """How the ``wanted`` cells of a lattice are drawn. Covariates are maps or (sample, y, x)."""

    lattice: Lattice
    model: Any
    covariates: dict[str, xr.DataArray]
    regions: Regions
    wanted: np.ndarray
    draws: int
    seed: int

    def sums(self, samples: np.ndarray, log: WarningLog) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield some of the samples at a time, with their (1 + draw, sample, region) totals."""
        cells = self.draws * self.wanted.size
        most = _MOST_NUMBERS // (self.draws * len(self.regions.names))
        most = max(1, min(most, _CELLS_A_THREAD * thread_count() // cells))
        for stretch in np.unique(samples // _STRETCH).tolist():
            first, (filled, drawn) = self._lazy(stretch, log)
            starts = first + edges(drawn.chunks[1])
            own = samples[samples // _STRETCH == stretch]
            blocks = np.searchsorted(starts, own, "right") - 1
            needed, step = np.unique(blocks), max(1, most // max(drawn.chunks[1]))
            for chosen in (needed[at : at + step] for at in range(0, len(needed), step)):
                held = np.concatenate([np.arange(starts[k], starts[k + 1]) for k in chosen])
                kept = np.isin(held, own)
                parts = compute(*(each.blocks[:, chosen.tolist()] for each in (filled, drawn)))
                yield held[kept], np.concatenate(parts)[:, kept]

    def _lazy(self, stretch: int, log: WarningLog) -> tuple[int, list[da.Array]]:
        span = slice(max(0, stretch * _STRETCH - _CONTEXT), (stretch + 1) * _STRETCH + _CONTEXT)
        x = self.lattice.array.copy(deep=False, data=self.lattice.raw)[span]
        covariates = {name: c[span] if c.ndim == 3 else c for name, c in self.covariates.items()}
        options: dict[str, Any] = {"domain": self.wanted, "dims": x.dims[1:]}
        options["covariates"] = covariates or None
        # Samples are numbered afresh in each stretch, so each has a seed of its own.
        later = int(generator(self.seed, _STRETCH_STREAM, stretch).integers(2**32))
        with warnings.catch_warnings(record=True, action="always", category=GmrfWarning) as caught:
            seed = later if stretch else self.seed
            drawn = draw_gaps(x, self.model, draws=self.draws, seed=seed, **options).data
            filled = fill_gaps(x, self.model, **options).data[None]
        log.add(*(str(each.message) for each in caught if each.category is GmrfWarning))
        filled = filled.rechunk((1, *drawn.chunks[1:]))
        gaps = da.isnan(x.data).rechunk(drawn.chunks[1:])
        gaps &= da.from_array(self.wanted, drawn.chunks[2:], name=False)
        return span.start, [self._weighed(each, gaps) for each in (filled, drawn)]

    def _weighed(self, layers: da.Array, gaps: da.Array) -> da.Array:
        tiles = [(1,) * count for count in layers.numblocks[2:]]
        by_tile = da.map_blocks(
            partial(_weigh, self.regions),
            layers,
            gaps,
            name=f"weigh-{uuid.uuid4().hex}",
            chunks=(*layers.chunks[:2], tiles[0], (len(self.regions.names),) * len(tiles[1])),
            meta=np.empty((0, 0, 0, 0)),
        )
        return by_tile.reshape(*by_tile.shape[:2], -1, len(self.regions.names)).sum(axis=2)


def _weigh(
    regions: Regions, layers: np.ndarray, gaps: np.ndarray, block_info: Any = None
) -> np.ndarray:
    weights = regions.weights(*(slice(*span) for span in block_info[0]["array-location"][2:]))
    sums = np.zeros((*layers.shape[:2], 1, weights.shape[0]))
    for sample in np.flatnonzero(gaps.any(axis=(1, 2))):
        for layer, out in zip(layers[:, sample], sums[:, sample, 0], strict=True):
            out[:] = weights @ np.where(gaps[sample], layer, 0).ravel()
    return sums


@dataclass
class _Progress:
    """``layers`` are (centre, lower, upper) by period and region. A period's draws are held only
    until its last sample with gaps is done."""

    layers: np.ndarray
    done: int = 0
    open_periods: dict[int, np.ndarray] = field(default_factory=dict)


def add_gaps(
    layers: np.ndarray,
    drawing: Drawing,
    samples: np.ndarray,
    periods: np.ndarray,
    areas: np.ndarray,
    confidence: float,
    identity: dict[str, Any],
    log: WarningLog,
) -> None:
    """Add the gaps of some samples to the (centre, lower, upper) totals by period and region.

    ``areas`` has each region's area times the samples of each period.
    """
    numbers, own = np.unique(periods[samples], return_inverse=True)
    last = np.zeros(len(numbers), int)
    np.maximum.at(last, own, samples)
    if isinstance(drawing.model, GMRF) and len(numbers) < len(samples):
        log.add(
            "A GMRF draws each sample alone, so a period's interval is too narrow if errors last "
            "from one to the next. Leave out the model, and one with time is fitted."
        )
    identity = identity | {"confidence": confidence, "draws": drawing.draws, "seed": drawing.seed}
    saved = SavedStep("Drawing the gaps", identity.copy)
    state = saved.restore() or _Progress(np.empty((3, len(numbers), len(drawing.regions.names))))
    # Under a transform the fill is a median, and medians do not add up to the mean of a region.
    median = drawing.model.transform is not None
    dry = getattr(getattr(drawing.model, "marginal", None), "dry", None)
    tails = (1 - confidence) / 2, (1 + confidence) / 2
    with progress("Drawing the gaps", len(samples)) as advance:
        advance(state.done)
        for some, sums in drawing.sums(samples[state.done :], log):
            for place, sample in enumerate(some):
                period = int(own[state.done + place])
                totals = state.open_periods.pop(period, 0) + sums[:, place]
                if sample < last[period]:
                    state.open_periods[period] = totals
                    continue
                centre = totals[1:].mean(axis=0) if median else totals[0]
                # At rank p (n + 1), the truth falls below a quantile of n draws with chance p.
                low, high = np.quantile(totals[1:], tails, axis=0, method="weibull")
                if dry is not None:
                    observed = layers[0][numbers[period]]
                    driest = dry * areas[numbers[period]] - observed
                    high = np.maximum(high, _if_wet(totals, driest, 1 - confidence))
                state.layers[:, period] = centre, np.minimum(low, centre), np.maximum(high, centre)
            state.done += len(some)
            saved.save(state, last=state.done == len(samples))
            advance(len(some))
    layers[:, numbers] += state.layers


def _if_wet(totals: np.ndarray, driest: np.ndarray, rate: float) -> np.ndarray:
    """Return an upper end that holds even if it rained, for regions that probably stayed dry.

    ``totals`` are the expected one and the draws, and are ``driest`` if the whole region is dry.
    Too few draws are wet to give a quantile, so a wet total is taken to be exponential.
    """
    chance = np.mean(totals[1:] > driest + _ROUNDING * np.abs(driest), axis=0)
    mean_if_wet = (totals[0] - driest) / np.maximum(chance, rate / 2)
    return np.where(chance < 0.5, driest - np.log(rate) * mean_if_wet, -np.inf)
