"""Filling under a FieldModel that has time: with the guess where other dates know the cells, and
under the spatial model alone where they do not."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from gmrfdask._errors import InputError, WarningLog
from gmrfdask.engine._tiles import Window
from gmrfdask.fields.multiscale._model import FieldModel
from gmrfdask.fields.multiscale._time import TimeModel
from gmrfdask.gapfill._frames import aligned
from gmrfdask.gapfill.field._passes import FieldFilling
from gmrfdask.gapfill.temporal._archive import Archive, Dates
from gmrfdask.gapfill.temporal._axis import TimeAxis
from gmrfdask.gapfill.temporal._coherence import CoherentFields
from gmrfdask.gapfill.temporal._guess import GAPS, LOWEST, MEAN, MEASURES, SHARE
from gmrfdask.gapfill.temporal._lazy import lazy_guesses
from gmrfdask.lattice._lattice import Lattice, as_lattice


@dataclass(frozen=True, kw_only=True)
class TimeFilling(FieldFilling):
    """``model`` is the spatial one. ``sums`` give the usual value on the archive's grid. Patches
    must hold their ``Dates``, and then need no ``archive``."""

    residual: FieldModel
    time: TimeModel
    archive: Archive | None
    sums: np.ndarray | None

    @property
    def _names(self) -> list[str]:
        drawn = self.product.draws is not None
        # Under a marginal, even the mean depends on the spread.
        uncertain = drawn or self.product.confidence is not None or self.model.marginal is not None
        return [MEAN, SHARE, LOWEST, *MEASURES * uncertain, *GAPS * drawn]

    def _parts(
        self, arrays: dict[str, Any], maps: dict[str, Any]
    ) -> list[tuple[FieldFilling, dict]]:
        """Return the filling with the guess and that without, each with its arrays."""
        domain = abs(arrays["domain"]) > 0 if "domain" in arrays else True
        plain = FieldFilling(**{f.name: getattr(self, f.name) for f in fields(FieldFilling)})
        share = maps.pop(SHARE)
        alone = {name: maps[name] for name in (LOWEST, *GAPS) if name in maps}
        return [
            (replace(plain, model=self.residual), arrays | maps | {"domain": domain & (share > 0)}),
            (plain, arrays | alone | {"domain": domain & (share < 1)}),
        ]

    def lazy(self, arrays: dict[str, da.Array]) -> da.Array:
        assert self.archive is not None
        wanted = da.isnan(arrays["raw"])
        if "domain" in arrays:
            wanted &= abs(arrays["domain"]) > 0
        needed = wanted.any(axis=(1, 2))
        maps = lazy_guesses(self.archive, needed, self.model, self.time, self.sums, self._names)
        share = maps[SHARE]
        guessed, alone = (filling.lazy(given) for filling, given in self._parts(arrays, maps))
        share = share.rechunk(guessed.chunks[1:])
        return da.map_blocks(_blended, guessed, alone, share, meta=guessed._meta)

    def fill_patch(self, window: Window) -> np.ndarray:
        dates = Dates.of(window)
        maps = dates.guess(self.model, self.time).arrays(
            self.time, ~np.isnan(window.arrays["raw"]), self._names
        )
        negative = self.time.has_negatives or (dates.raw < 0).any()
        maps[LOWEST] = np.full(maps[MEAN].shape, -1.0 * negative)
        share = maps[SHARE]
        parts = self._parts(window.arrays, maps)
        guessed, alone = (f.fill_patch(replace(window, arrays=given)) for f, given in parts)
        return _blended(guessed, alone, share[window.core])

    def for_patches(self, patches: list[Window]) -> tuple[TimeFilling, list[Window]]:
        """Return a filling that is light enough for tasks, and patches that hold their dates."""
        assert self.archive is not None
        dates = self.archive.dates_around(patches) if patches else []
        if (sums := self.sums) is not None:
            pairs = zip(dates, patches, strict=True)
            dates = [each.with_usual(patch, sums, self.model, self.time) for each, patch in pairs]
        return replace(self, archive=None, sums=None), list(map(Dates.around, dates, patches))


def _blended(guessed: np.ndarray, alone: np.ndarray, share: np.ndarray) -> np.ndarray:
    layers = np.where(share > 0, guessed, alone)
    mixed = (share > 0) & (share < 1)
    layers[:, mixed] += (1 - share[mixed]) * (alone[:, mixed] - guessed[:, mixed])
    return layers


def in_time(
    filling: FieldFilling, model: FieldModel, lattice: Lattice, others: Any, warnings: WarningLog
) -> FieldFilling:
    """Let a filling use the model's time, on the lattice's own dates and those of ``others``."""
    if (time := model.time) is None or model.residual is None:
        if others is not None:
            warnings.add("The model does not use time, so the other dates are not read.")
        return filling
    sums = None if time._sums is None else _on_grid(time._sums, lattice.array)
    axis, remarks = TimeAxis.of(lattice.array).checked()
    problem = None
    if time._sums is not None and sums is None:
        problem = "its usual values are for another grid"
    elif time.cycle and not (axis.clock == "dates" and axis.period(time.cycle) > 0):
        problem = f"its cycle of the {time.cycle} needs dates, which the samples lack"
    if problem:
        warnings.add(f"Each frame is filled alone, since {problem}. Fit the model to these data.")
        return filling
    raw, times, count = lattice.raw, axis.times, lattice.shape[0]
    if others is not None:
        raw, times = _with_others(lattice, axis, others)
    step = time.step
    if axis.clock != time.clock:
        step = np.nan_to_num(replace(axis, times=times).step, nan=1.0)
        remarks += [
            f"The model was fitted on samples placed by their {time.clock}, and these by their "
            f"{axis.clock}. Their typical spacing is taken to be the same."
        ] * (len(times) > 1)
    warnings.add(*remarks)
    summed = np.isin(times, [] if time._times is None else time._times)
    if time._times is not None and (axis.clock != time.clock or axis.clock == "order"):
        summed[:] = len(times) == len(time._times)
    steps = (times - times.min()) / step
    own = {each.name: getattr(filling, each.name) for each in fields(filling)}
    own["free"] = CoherentFields.of(time, steps[:count])
    return TimeFilling(
        **own,
        residual=model.residual._for_tasks(),
        time=replace(time, _sums=None, _times=None, candidates=None),
        archive=Archive.of(raw, count, steps, times / axis.period(time.cycle), summed),
        sums=sums,
    )


def _on_grid(usual: xr.DataArray, array: xr.DataArray) -> np.ndarray | None:
    """Return the sums for the array's pixels, which may be a part of the model's; else None."""
    for own, dim in zip(usual.dims[1:], array.dims[1:], strict=True):
        ours, theirs = usual.indexes.get(own), array.indexes.get(dim)
        if ours is None or theirs is None or ours.equals(theirs):
            if usual.sizes[own] != array.sizes[dim]:
                return None
            continue
        if not all(index.dtype.kind in "fiu" for index in (ours, theirs)) or len(ours) < 2:
            return None
        if not (ours.is_unique and (ours.is_monotonic_increasing or ours.is_monotonic_decreasing)):
            return None
        ours, theirs = ours.astype(float), theirs.astype(float)
        places = ours.get_indexer(theirs, "nearest", tolerance=np.abs(np.diff(ours)).min() / 4)
        if (places < 0).any():
            return None
        usual = usual.isel({own: places})
    return usual.to_numpy()


def _with_others(lattice: Lattice, axis: TimeAxis, others: Any) -> tuple[da.Array, np.ndarray]:
    """Append the frames of other dates. Without times, they come just before the lattice."""
    names = lattice.array.dims[1:]
    labelled = isinstance(others, xr.DataArray) and set(names) <= set(others.dims)
    more = as_lattice(others, names if labelled else None)
    aligned(more.array[0], lattice, "other_dates")
    theirs = TimeAxis.of(more.array)
    same_year = np.array_equal(theirs.year, axis.year, equal_nan=True)
    if theirs.clock != axis.clock or not same_year or not np.isfinite(theirs.times).all():
        raise InputError(
            "other_dates and the data must both have a date for each sample, in one calendar, or "
            "both have none. Join them along time yourself, fill, and select the dates you want."
        )
    times = theirs.times - len(theirs.times) * (axis.clock == "order")
    new = np.flatnonzero(~np.isin(times, axis.times))
    raw = da.concatenate([lattice.raw, more.raw[new].astype(lattice.raw.dtype)])
    return raw, np.append(axis.times, times[new])
