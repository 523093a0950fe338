"""A lattice as a model sees it: transformed, centred, and surveyed sample by sample."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from gmrfdask._errors import InputError, WarningLog
from gmrfdask.engine._blocks import Block, Span
from gmrfdask.engine._reduce import reduce_blocks
from gmrfdask.engine._tiles import Key, TileGraph, Window
from gmrfdask.fields._gmrf import GMRF
from gmrfdask.fields._stationary import UNKNOWN_MEAN, data_units
from gmrfdask.fields._symbol import symbol_range
from gmrfdask.gapfill.stencil._local_mean import LocalMean, block_side, block_totals
from gmrfdask.lattice._extremes import find_extremes
from gmrfdask.lattice._lattice import Lattice, as_lattice
from gmrfdask.lattice._transforms import Transform


def as_gmrf(model: Any) -> GMRF:
    """Return a GMRF, given one or a result that holds one."""
    found = getattr(model, "model", model)
    if not isinstance(found, GMRF):
        raise InputError(
            f"The model is a {type(model).__name__}, not a GMRF. Get one from fit_gmrf, "
            "select_neighbourhood or, for a covariance, approximate."
        )
    if data_units(model)[0] is None:
        return replace(found, options={"mean": UNKNOWN_MEAN})
    return found


@dataclass(frozen=True)
class Frame:
    """What a first pass learns of one sample.

    ``mean`` is subtracted from its cells, after each pixel's mean if the model has those.
    ``local_mean`` is that of the cells before ``mean`` is subtracted.
    """

    mean: float
    local_mean: LocalMean
    empty: bool
    nonnegative: bool


@dataclass(frozen=True)
class Centring:
    """How a model's ``transform`` and ``mean`` apply to windows. With ``own_means``, ``mean``
    serves only samples with no observed cell."""

    transform: Transform | None
    mean: float
    own_means: bool
    positive_mean: bool
    block: int

    def values(self, window: Window) -> np.ndarray:
        """Return the cells on the model's scale, less each pixel's mean if it has those."""
        raw = window.arrays["raw"]
        if np.isinf(raw).any():
            find_extremes(raw[None], (window.sample, *window.origin))
        values = raw.astype(np.float64) if self.transform is None else self.transform(raw)
        return values - window.arrays["means"] if "means" in window.arrays else values

    def restore(self, anomalies: np.ndarray, means: np.ndarray | float) -> np.ndarray:
        """Return values on the data's scale."""
        values = anomalies + means
        return values if self.transform is None else self.transform.inverse(values)

    def survey(self, window: Window) -> tuple[Span, np.ndarray, float]:
        """Return a tile's rows, its block totals and its lowest value."""
        lowest = np.fmin.reduce(window.arrays["raw"][window.core], axis=None, initial=np.inf)
        return window.rows, block_totals(self.values(window)[window.core], self.block), lowest

    def frame(self, surveys: Sequence[tuple[Span, np.ndarray, float]]) -> Frame:
        """Join the surveys of one sample's tiles, which come in reading order."""
        bands: dict[Span, list[np.ndarray]] = {}
        for rows, part, _ in surveys:
            bands.setdefault(rows, []).append(part)
        totals = np.block(list(bands.values()))
        total, count = totals.sum(axis=(1, 2))
        mean = total / count if self.own_means and count else self.mean
        flat = LocalMean(np.full((1, 1), mean), 1)
        local_mean = LocalMean.from_totals(totals, self.block) if count else flat
        nonnegative = self.positive_mean and all(lowest >= 0 for *_, lowest in surveys)
        return Frame(mean, local_mean, not count, nonnegative)

    def frames(self, surveys: list[list]) -> list[Frame]:
        """Turn each tile's list of surveys into one frame for each sample."""
        return [self.frame(tiles) for tiles in zip(*surveys, strict=True)]

    def add_survey(self, graph: TileGraph, group: Span) -> Key:
        """Add the first pass over a group of samples; return the key of their frames."""
        return graph.add("frames", self.frames, graph.each_tile("survey", self.survey, group, 0))


def prepare(
    x: Any, model: GMRF, dims: Sequence[Hashable] | None, tile_side: int, warnings: WarningLog
) -> tuple[Lattice, Centring, dict[str, da.Array]]:
    """Return the lattice, its centring, and the arrays that its windows are cut from."""
    lattice = as_lattice(x, dims, model.transform)
    lattice.begin(warnings)
    arrays = {"raw": lattice.raw}
    means = np.asarray(model.mean, float)
    unknown = model.options.get("mean") == UNKNOWN_MEAN
    typical = _mean_of(lattice, warnings) if unknown else float(np.nanmean(means))
    if means.ndim == 2:
        arrays["means"] = aligned(model.mean, lattice, "The model's mean of each pixel")
    transform = lattice.transform
    centring = Centring(
        transform,
        mean=0.0 if means.ndim == 2 else typical,
        own_means=means.ndim == 1,
        positive_mean=transform is not None or typical > 0,
        block=block_side(lattice.shape[1:], tile_side),
    )
    return lattice, centring, arrays


def _mean_of(lattice: Lattice, warnings: WarningLog) -> float:
    sums = lattice.reduce(_total, label="Mean", options={}, warnings=warnings, must_vary=False)
    return float(sums["total"] / max(1, sums["count"]))


def _total(block: Block) -> dict[str, Any]:
    cells = block.core[~np.isnan(block.core)]
    return {"count": cells.size, "total": cells.sum(dtype=float)}


def missing_by_sample(x: xr.DataArray) -> np.ndarray:
    """Count the missing cells in each sample of a (sample, y, x) lattice."""
    raw = as_lattice(x, x.dims[1:]).raw
    found = reduce_blocks(raw, _missing, label="Counting gaps", identity={"data": raw.shape}.copy)
    return np.array([found[sample] for sample in range(len(raw))])


def _missing(block: Block) -> dict[int, int]:
    return dict(enumerate(np.isnan(block.core).sum(axis=(1, 2)).tolist(), block.origin[0]))


def wraps_around(model: GMRF, lattice: Lattice) -> bool:
    """Say whether the lattice is the model's own torus; refuse a model that is invalid on it."""
    wraps = model.torus is not None and tuple(model.torus) == lattice.shape[1:]
    least = symbol_range(model.stencil.to_numpy(), model.torus if wraps else None)[0]
    if least < -1e-9:  # an intrinsic model, with 0, serves
        raise InputError(
            f"The model is no valid GMRF for this lattice: its precision has the eigenvalue "
            f"{least:.3g}. Fit one with fit_gmrf(..., boundary='window')."
        )
    return wraps


def aligned(given: Any, lattice: Lattice, name: str) -> da.Array:
    """Return a map, or one for each sample, as a (sample, y, x) array on the lattice's grid."""
    own = lattice.array
    if isinstance(given, xr.DataArray) and set(own.dims[1:]) <= set(given.dims):
        other = as_lattice(given, own.dims[1:])
    elif lattice.given.ndim > 2 and np.shape(given) == lattice.given.shape:
        other = as_lattice(given, lattice.given.get_axis_num(own.dims[1:]))
    else:
        other = as_lattice(given)
    if other.shape[1:] != lattice.shape[1:] or other.shape[0] not in (1, lattice.shape[0]):
        raise InputError(
            f"{name} has the shape {other.shape} as (sample, y, x), but the data have "
            f"{lattice.shape}. Put both on one grid."
        )
    for dim, theirs in zip(own.dims[1:], other.array.dims[1:], strict=True):
        if dim in own.coords and theirs in other.array.coords:
            _require_same_places(own[dim], other.array[theirs], name)
    return da.broadcast_to(other.raw, lattice.shape)


def _require_same_places(own: xr.DataArray, other: xr.DataArray, name: str) -> None:
    ours, theirs = own.to_numpy(), other.to_numpy()
    if ours.dtype.kind in "fiu" and theirs.dtype.kind in "fiu" and len(ours) > 1:
        ours = ours.astype(float)
        if np.abs(ours - theirs).max() > 0.25 * np.abs(np.diff(ours)).min():
            raise InputError(
                f"{name} runs along {other.name} from {theirs[0]:g} to {theirs[-1]:g}, but the "
                f"data from {ours[0]:g} to {ours[-1]:g}. Put both on one grid, in one direction."
            )
