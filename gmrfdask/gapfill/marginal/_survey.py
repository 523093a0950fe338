"""One pass for the histogram of the wet values and for the variogram, both of which add."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from gmrfdask._errors import WarningLog
from gmrfdask.engine._blocks import Block
from gmrfdask.engine._tasks import one_blas_thread
from gmrfdask.engine._tiles import Window
from gmrfdask.fields.marginal._marginal import FieldMarginal
from gmrfdask.fields.marginal._simulate import has_many_storms
from gmrfdask.fields.multiscale._scales import DIRECTIONS
from gmrfdask.gapfill.marginal._choice import CEILING_SHARE, ByHand, Scale, choose_scale
from gmrfdask.gapfill.marginal._latent import between_frames, fit_latent
from gmrfdask.gapfill.marginal._power import best_power
from gmrfdask.gapfill.marginal._showers import POWERS, excess_to, with_showers
from gmrfdask.lattice._lattice import Lattice, as_lattice

# Frames are chosen at random beyond these: for the histogram, and for the dearer variogram.
_MOST_CELLS, _MOST_PAIRED = 2**27, 2**23
_LAGS = np.array([1, 2, 5, 10, 20, 40, 80])
# Bins are 0.3% wide, which keeps the 255 levels of a byte apart, and span 12 powers of ten.
_BINS_AN_OCTAVE, _OCTAVES_BELOW, _OCTAVES_ABOVE = 256, 24, 16
_TAIL_SHARE = 0.01
_LEAST_PAIRS = 30
_CACHED_CELLS = 2**16


@dataclass(frozen=True)
class Histogram:
    """For each bin, the count and the least and the largest value."""

    counts: np.ndarray
    lows: np.ndarray
    highs: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, base: float, unit: float) -> Histogram:
        octaves = np.arange(-_OCTAVES_BELOW, _OCTAVES_ABOVE, 1 / _BINS_AN_OCTAVE)
        ordered = np.sort(values).astype(float)
        ends = np.r_[0, np.searchsorted(ordered, base + unit * 2**octaves), len(ordered)]
        counts, padded = np.diff(ends), np.append(ordered, np.nan)
        lows, highs = (np.where(counts, padded[at], np.nan) for at in (ends[:-1], ends[1:] - 1))
        return cls(counts, lows, highs)

    def __add__(self, other: Histogram) -> Histogram:
        lows, highs = np.fmin(self.lows, other.lows), np.fmax(self.highs, other.highs)
        return Histogram(self.counts + other.counts, lows, highs)


def find_marginal(
    lattice: Lattice, patches: Sequence[Window], form: ByHand | str, rng: np.random.Generator
) -> FieldMarginal | None:
    """Return the marginal, not yet calibrated, if these patches of a lattice show a need of one."""
    if form == "none":
        return None
    sample = np.concatenate([patch.arrays["raw"].ravel() for patch in patches]).astype(float)
    if (scale := choose_scale(sample := sample[~np.isnan(sample)], form)) is None:
        return None
    with one_blas_thread():
        if not isinstance(form, ByHand) or form.power is None:
            scale = scale._replace(power=best_power(scale, patches, rng))
        return _survey(lattice, scale, sample, rng)


def _survey(
    lattice: Lattice, scale: Scale, sample: np.ndarray, rng: np.random.Generator
) -> FieldMarginal:
    count, *frame = lattice.shape
    if (most := math.ceil(_MOST_CELLS / math.prod(frame))) < count:
        lattice, count = as_lattice(lattice.array[np.sort(rng.choice(count, most, False))]), most
    paired = rng.permutation(count) < math.ceil(_MOST_PAIRED / math.prod(frame))
    lags = _LAGS[max(1, 0.6 * max(frame)) >= _LAGS]
    wet = sample[sample > scale.base]
    unit, (down, across) = float(np.mean(wet - scale.base)), np.minimum(lags[-1], frame).tolist()
    cut = float(np.median(sample)) if scale.dry is None else scale.dry
    powers = POWERS if scale.dry is not None and has_many_storms(frame, 0) else POWERS[:1]
    sums = lattice.reduce(
        partial(_block_sums, scale, unit, cut, lags, powers, paired),
        halo=((0, down), (across, across)),
        label="Distribution",
        options={"scale": (*scale, unit, cut), "paired": np.packbits(paired).tolist()},
        warnings=WarningLog(quiet=True),
    )
    marginal = _distribution(scale, sums["wet"], int(sums["frames"][0].sum()), wet)
    cells, total, squares = sums["moments"].T
    steps, pairs = np.moveaxis(sums["pairs"], 1, 0)
    with np.errstate(all="ignore"):
        shares = steps / (2 * pairs) / (squares / cells - (total / cells) ** 2)[:, None, None]
    shares[pairs < _LEAST_PAIRS] = np.nan
    between = between_frames(*sums["frames"])
    latent = fit_latent(marginal.from_scores, lags, shares[0], frame, between)
    marginal = replace(marginal, scales=latent.scales, noise=latent.noise)
    return marginal if len(powers) == 1 else with_showers(marginal, lags, shares, frame, between)


def _block_sums(
    scale: Scale,
    unit: float,
    cut: float,
    lags: np.ndarray,
    powers: Sequence[float],
    paired: np.ndarray,
    block: Block,
) -> dict[str, Any]:
    observed = block.core[~np.isnan(block.core)]
    wet = observed if scale.dry is None else observed[observed > scale.dry]
    moments = np.zeros((len(powers), 3))
    pairs = np.zeros((len(powers), 2, len(DIRECTIONS), len(lags)))
    samples, rows, columns = block.shape
    chosen = np.flatnonzero(paired[block.origin[0] :][:samples])
    floor = -np.inf if scale.dry is None else scale.dry
    for some in np.array_split(chosen, 1 + len(chosen) // max(1, _CACHED_CELLS // rows // columns)):
        values = (np.maximum(block.values[some], floor) - scale.base) / unit
        for number, power in enumerate(powers):
            powered = excess_to(np.maximum(values, 0), power) if number else values
            part = replace(block, values=powered.astype(np.float32))
            own = part.core[~np.isnan(part.core)].astype(float)
            moments[number] += len(own), own.sum(), own @ own
            pairs[number] += _pair_sums(part, lags)
    histogram = Histogram.of(wet, scale.base, unit)
    frames = np.zeros((2, len(paired)), int)
    for row, cells in zip(frames, (~np.isnan(block.core), block.core > cut), strict=True):
        row[slice(*block.box[0])] = np.count_nonzero(cells, axis=(1, 2))
    return {"frames": frames, "wet": histogram, "moments": moments, "pairs": pairs}


def _pair_sums(block: Block, lags: np.ndarray) -> np.ndarray:
    """Return the sum of squared differences and their count, by direction and lag."""
    sums = np.zeros((2, len(DIRECTIONS), len(lags)))
    for i, (down, across) in enumerate(DIRECTIONS.values()):
        for j, lag in enumerate(lags.tolist()):
            if lag * down <= block.halo[0][1] and lag * abs(across) <= block.halo[1][1]:
                squares = block.shifted(lag * down, lag * across) - block.core
                missing = np.count_nonzero(np.isnan(squares))
                np.fmax(np.square(squares, out=squares), 0, out=squares)
                sums[:, i, j] = squares.sum(dtype=float), squares.size - missing
    return sums


def _distribution(scale: Scale, wet: Histogram, cells: int, sample: np.ndarray) -> FieldMarginal:
    used = wet.counts > 0
    counts, lows, highs = wet.counts[used], wet.lows[used], wet.highs[used]
    ends = np.cumsum(counts)
    shares = np.column_stack([ends - counts, ends]).ravel() / ends[-1]
    # The tail has half of the largest cell's share. A share of its own would count that cell twice,
    # and one spike can hold a third of a radar's variance.
    shares[-1] -= 0.5 / ends[-1]
    values = np.column_stack([lows, highs]).ravel()
    top = np.interp(np.linspace(1 - _TAIL_SHARE, 1, 1001)[:-1], shares, values)
    piled = counts[-1] > max(CEILING_SHARE * ends[-1], counts[-2:-1].sum())
    # Coarse levels may leave no excess in the wettest cells, so the last step stands for it.
    excess = np.mean(top - top[0]) or np.ptp(highs[-2:])
    return FieldMarginal(
        *scale,
        shares,
        values,
        dry_share=float(1 - ends[-1] / cells),
        tail=0.0 if piled and lows[-1] == highs[-1] else float(excess),
        quantised=len(np.unique(sample)) < len(sample) / 10,
    )
