"""Adding time to a fitted FieldModel, where that lowers the held-out error."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from gmrfdask._errors import InputError, WarningLog
from gmrfdask.engine._blocks import Block
from gmrfdask.engine._replicates import generator
from gmrfdask.engine._tasks import map_tasks, one_blas_thread
from gmrfdask.engine._tiles import Window
from gmrfdask.fields.multiscale._model import FieldModel
from gmrfdask.fields.multiscale._time import TimeModel
from gmrfdask.gapfill.field._terms import transformed
from gmrfdask.gapfill.field._trials import HeldOut, Trial, make_trials
from gmrfdask.gapfill.temporal import _usual
from gmrfdask.gapfill.temporal._archive import Archive, standardised
from gmrfdask.gapfill.temporal._axis import TimeAxis
from gmrfdask.gapfill.temporal._choice import RUNS, Candidate, Case, Trials, cases_of
from gmrfdask.gapfill.temporal._guess import MEAN, MEASURES, Guess
from gmrfdask.gapfill.temporal._lasting import lasting_as_real, lasting_shares, passing_gaps
from gmrfdask.gapfill.temporal._neighbours import REACH
from gmrfdask.gapfill.temporal._pyramid import BANDS
from gmrfdask.gapfill.temporal._spread import band_variances, coherence, with_empty_frames
from gmrfdask.lattice._lattice import Lattice

_TIME_STREAM = 4
_MOST_PATCHES, _MOST_CELLS = 96, 2**25 // (2 * REACH)  # the dates around them take under 400 MiB
_CELLS_TO_CHOOSE_ON = 250_000
# Shares by which the held-out error must fall. Motion costs time and blurs a little; a guess must
# beat a constant clearly to be worth a second fit. In gaps the error is known to about 1%, and
# flatters a guess that was fitted on the same frames.
_MOTION_MARGIN, _TERM_MARGIN, _GUESS_MARGIN, _GAP_MARGIN = 0.02, 0.005, 0.02, 0.03
_SOME_LAST = 0.2  # of the holes reach the next date in any case, since later files may have such
_CLEARLY_MOVING = 0.8  # of the error without motion: a usual value is then not worth its pass


def with_time(
    model: FieldModel,
    lattice: Lattice,
    patches: Sequence[Window],
    fit_patches: Callable[[list[Window], Callable[[Trial], Trial]], FieldModel],
    forced: bool,
    seed: int,
    warnings: WarningLog,
) -> FieldModel:
    """Return a model that was fitted on these patches, with time if that helps or is ``forced``."""
    if lattice.shape[0] < 2:
        if forced:
            raise InputError("time=True (--use-time) needs several samples; the data have one.")
        return model
    axis, remarks = TimeAxis.of(lattice.array).checked()
    rng, patches = generator(seed, _TIME_STREAM), _bounded(patches)
    with one_blas_thread():
        best = _choose_terms(model, lattice, axis, patches, rng)
        if best.error > 1 - _GUESS_MARGIN and not forced:
            return model
        time, single, runs = _with_guesses(best, model)
        # Some patches lack their nearest dates, so that the calibration learns what that costs.
        mixed = [runs[i] if i % 4 == 3 else single[i] for i in range(len(single))]
        try:
            residual = fit_patches(mixed, _lasting(best.cases, single, model, time, seed))
        except InputError:  # the guess leaves nothing, as of one frame repeated
            return model
        gain = _held_out_error(residual, single, seed) / _held_out_error(model, patches, seed)
        residual = with_empty_frames(replace(residual, mean=time.centre), single + runs, rng)
        shared = coherence(_first_cases(best.cases), model, time)
    warnings.add(*remarks)
    time = replace(time, coherence=shared, frames_only=not forced and not gain < 1 - _GAP_MARGIN)
    return replace(model, time=time, residual=residual)


def _varies(patch: Window) -> bool:
    raw = patch.arrays["raw"]
    return bool(np.fmin.reduce(raw, axis=None) < np.fmax.reduce(raw, axis=None))


def _bounded(patches: Sequence[Window]) -> list[Window]:
    """Keep the first that vary, and as large a share of the dry ones as there is room for."""
    varied, dry = ([p for p in patches if _varies(p) == kind] for kind in (True, False))
    room = min(_MOST_PATCHES, max(1, _MOST_CELLS // patches[0].arrays["raw"].size))
    count = min(len(varied), room)
    return varied[:count] + dry[: min(len(dry) * count // len(varied), room // 2)]


def _first_cases(cases: list[Case]) -> list[Case]:
    varied = [case for case in cases if _varies(case.patch)]
    sizes = np.cumsum([np.count_nonzero(~np.isnan(case.truth)) for case in varied])
    return varied[: 1 + int(np.searchsorted(sizes, _CELLS_TO_CHOOSE_ON))]


def _choose_terms(
    model: FieldModel,
    lattice: Lattice,
    axis: TimeAxis,
    patches: list[Window],
    rng: np.random.Generator,
) -> Candidate:
    """Try nearby dates as they are and moved, and then the usual value, plain and with a cycle."""
    values = np.concatenate([transformed(patch, model._forward).ravel() for patch in patches])
    centre, scale = float(np.nanmean(values)), float(np.nanstd(values))
    still = TimeModel(axis.clock, axis.step, centre, scale, np.ones((BANDS, 4)))
    negatives = any((patch.arrays["raw"] < 0).any() for patch in patches)
    still = replace(still, northwards=_northwards(lattice.array), has_negatives=negatives)
    count, pixels = lattice.shape[0], math.prod(lattice.shape[1:])
    cycle, harmonics = _usual.harmonics_on_offer(axis, pixels)
    phases = axis.times / axis.period(cycle)
    steps = (axis.times - axis.times.min()) / axis.step
    archive = Archive.of(lattice.raw, count, steps, phases, np.ones(count, bool))
    cases = cases_of(patches, archive.dates_around(patches), model, still)
    trials = Trials.of(_first_cases(cases), model._for_tasks(), rng)

    def fitted(offers: list[tuple[TimeModel, list[Case]]]) -> list[Candidate]:
        items = [(time, _first_cases(each)) for time, each in offers]
        found = map_tasks(_fitted, items, label="Fitting time", shared=[trials], resumable=False)
        return [Candidate(t, each, e) for (t, e), (_, each) in zip(found, offers, strict=True)]

    tried = fitted([(still, cases), (replace(still, velocity=(0.0, 0.0)), cases)])
    moving = tried[1].error / tried[0].error
    best = tried[moving < 1 - _MOTION_MARGIN]
    if (
        count >= _usual.LEAST_SAMPLES
        and 2 * pixels <= _usual.MOST_SUMS
        and moving > _CLEARLY_MOVING
    ):
        sums = _usual_sums(lattice, model, still, phases, harmonics)
        offers = []
        for each in sorted({0, min(2, harmonics), harmonics}):
            part = _usual.fewer(sums, each)
            dates = [case.dates.with_usual(case.patch, part, model, still) for case in cases]
            with_usual = [c._replace(dates=d) for c, d in zip(cases, dates, strict=True)]
            offers.append((replace(best.time, cycle=cycle if each else None), with_usual))
        tried += fitted(offers)
        for richer in tried[2:]:
            best = richer if richer.error < (1 - _TERM_MARGIN) * best.error else best
    time = replace(best.time, candidates=pd.DataFrame([_row(each, best) for each in tried]))
    if len(kept := best.cases[0].dates.sums):
        usual = _labelled(_usual.fewer(sums, _usual.harmonics_of(kept)), lattice.array)
        time = replace(time, _sums=usual, _times=axis.times)
    return best._replace(time=time)


def _fitted(offer: tuple[TimeModel, list[Case]], trials: Trials) -> tuple[TimeModel, float]:
    time, _, error = trials.fitted(*offer)
    return time, error


def _row(candidate: Candidate, best: Candidate) -> dict[str, object]:
    sums, cycle = candidate.cases[0].dates.sums, candidate.time.cycle
    usual = f"{_usual.harmonics_of(sums)} harmonics of the {cycle}" if cycle else "mean"
    return {
        "usual value": usual if len(sums) else "none",
        "moved": candidate.time.velocity is not None,
        "error": candidate.error / best.error,
        "chosen": candidate is best,
    }


def _usual_sums(
    lattice: Lattice, model: FieldModel, time: TimeModel, phases: np.ndarray, harmonics: int
) -> np.ndarray:
    step = partial(_block_sums, model._for_tasks(), time, phases, harmonics)
    options = {"scale": (model.transform, time.centre, time.scale), "harmonics": harmonics}
    raw, given_already = replace(lattice, transform=None), WarningLog(quiet=True)
    parts = raw.reduce(step, label="Usual values", options=options, warnings=given_already)
    sums = np.zeros((6 * harmonics + 2, *lattice.shape[1:]))
    for (top, bottom, left, right), part in parts.items():
        sums[:, top:bottom, left:right] += part
    return sums


def _block_sums(
    model: FieldModel, time: TimeModel, phases: np.ndarray, harmonics: int, block: Block
) -> dict[tuple[int, ...], np.ndarray]:
    samples, rows, columns = block.box
    frames = standardised(block.core, model, time)
    return {(*rows, *columns): _usual.sums_of(frames, phases[slice(*samples)], harmonics)}


def _labelled(sums: np.ndarray, array: xr.DataArray) -> xr.DataArray:
    own = dict(zip(("row", "column"), array.dims[1:], strict=True))
    coords = {name: array[dim].to_numpy() for name, dim in own.items() if dim in array.coords}
    return xr.DataArray(sums, coords, ("sum", *own))


def _northwards(array: xr.DataArray) -> int:
    """Return which way rows run, if the coordinates are a map's and the columns run east."""
    y, x = (array.indexes.get(dim) for dim in array.dims[1:])
    names = [str(dim).lower() for dim in array.dims[1:]]
    named = names[0].startswith(("y", "lat", "north")) and names[1].startswith(("x", "lon", "east"))
    if (
        y is None
        or x is None
        or not named
        or not x.is_monotonic_increasing
        or min(y.size, x.size) < 2
    ):
        return 0
    counted = y[0] == 0 and y[1] == 1
    return 0 if counted else int(y.is_monotonic_increasing) - int(y.is_monotonic_decreasing)


def _with_guesses(
    best: Candidate, model: FieldModel
) -> tuple[TimeModel, list[Window], list[Window]]:
    """Complete the TimeModel, and give each patch its guess: as one lost frame, and in a run."""
    time, cases = best.time, best.cases
    guesses = [case.dates.guess(model, time) for case in cases]
    lost, seen = [run for run in RUNS if any(run)], [~np.isnan(case.truth) for case in cases]

    def in_run(i: int) -> Guess:
        # Every fourth patch is fitted in its run, so the kinds of run turn at another pace.
        return cases[i].dates.losing(*lost[(i + i // 4) % 4], model, time).guess(model, time)

    # The guesses in runs are made twice, rather than held.
    variances, growth = band_variances(cases, guesses, map(in_run, range(len(cases))))
    measures = [g.measures(variances, growth)[:, s] for g, s in zip(guesses, seen, strict=True)]
    typical = np.hstack(measures).mean(axis=1, dtype=float) + 1e-12
    time = replace(time, variances=variances, growth=growth, typical=typical)

    with_maps, in_runs = partial(_with_maps, time), map(in_run, range(len(cases)))
    return time, list(map(with_maps, cases, guesses)), list(map(with_maps, cases, in_runs))


def _with_maps(time: TimeModel, case: Case, guess: Guess) -> Window:
    maps = guess.arrays(time, ~np.isnan(case.truth), [MEAN, *MEASURES])
    return replace(case.patch, arrays=case.patch.arrays | maps)


def _lasting(
    cases: list[Case], patches: list[Window], model: FieldModel, time: TimeModel, seed: int
) -> Callable[[Trial], Trial]:
    """Return what makes the holes of a trial on one of the cases' ``patches`` last as the real gaps
    do. The guess is then worse inside a hole than around it, so that the rim tells less."""
    shares = lasting_shares((c.patch, c.dates, passing_gaps(c.patch, c.dates)) for c in cases)
    shares[:-1] = np.maximum(shares[:-1], _SOME_LAST / np.abs(np.arange(-REACH, REACH + 1)).clip(1))
    rng, own = generator(seed, _TIME_STREAM, 2), dict(zip(map(id, patches), cases, strict=True))

    def as_real(trial: Trial) -> Trial:
        if (case := own.get(id(trial.patch))) is None:
            return trial
        dates = lasting_as_real(case.dates, trial.hidden, shares, model, time, rng)
        if dates is case.dates:
            return trial
        return replace(trial, patch=_with_maps(time, case, dates.guess(model, time)))

    return as_real


def _held_out_error(model: FieldModel, patches: Sequence[Window], seed: int) -> float:
    """Score a model on hidden cells that depend only on the seed and the patches' gaps."""
    rng = generator(seed, _TIME_STREAM, 1)
    usable = [~np.isnan(patch.arrays["raw"]) for patch in patches]
    for patch, observed in zip(patches, usable, strict=True):
        for values in patch.arrays.values():
            observed &= ~np.isnan(values)
    trials = make_trials(patches, usable, rng)
    return HeldOut(trials, rng).error(model) if trials else math.nan
