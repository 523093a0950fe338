"""Fit a model of the whole field: mean, GMRFs at several scales, noise, and calibration."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from gmrfdask._checks import flag, whole_number
from gmrfdask._errors import InputError, WarningLog
from gmrfdask._types import Covariates, Dims, LatticeLike, TransformName
from gmrfdask.engine._replicates import generator, resolve_seed
from gmrfdask.engine._tasks import one_blas_thread
from gmrfdask.engine._tiles import Window
from gmrfdask.fields.multiscale._model import PLANE, FieldModel
from gmrfdask.gapfill._patches import Cutting, sample_patches
from gmrfdask.gapfill.field._calibration import LEAST_CELLS, calibrated_spread
from gmrfdask.gapfill.field._choice import MOST_SCALES, POWERS, Contest
from gmrfdask.gapfill.field._likelihood import Likelihood
from gmrfdask.gapfill.field._moments import with_moments
from gmrfdask.gapfill.field._terms import (
    KNOWN_MEAN,
    Forward,
    covariate_arrays,
    named_covariates,
    terms_of,
    transformed,
)
from gmrfdask.gapfill.field._trials import HeldOut, Trial, make_trials
from gmrfdask.gapfill.marginal._calibration import TooFewWetError, calibrated
from gmrfdask.gapfill.marginal._choice import checked_form
from gmrfdask.gapfill.marginal._survey import find_marginal
from gmrfdask.gapfill.temporal._fit import with_time
from gmrfdask.lattice._extremes import (
    Extremes,
    find_extremes,
    merge_extremes,
    require_variation,
    sentinel_messages,
)
from gmrfdask.lattice._lattice import Lattice, as_lattice
from gmrfdask.lattice.geography._sizes import cell_options
from gmrfdask.results._kept import kept_by_checkpoints

_LEAST_OBSERVED = 30
_MOST_CELLS = 4_000_000  # about 2 GiB while the neighbours are found
_FIT_STREAM = 2


def fit_field(
    x: LatticeLike,
    covariates: Covariates | None = None,
    *,
    seed: int | None = 0,
    transform: TransformName | None = None,
    marginal: Literal["auto", "none", "rain"] | Mapping[str, float] | None = "auto",
    powers: Sequence[int] | None = None,
    isotropic: bool | None = None,
    plane: bool | None = None,
    time: bool | None = None,
    calibrate: bool = True,
    cells: int = 400_000,
    dims: Dims | None = None,
) -> FieldModel:
    """Fit ``mean + GMRFs at several scales + noise``, for filling gaps and for simulation.

    The mean is fitted by generalised least squares and the rest by Vecchia's likelihood. Cells are
    then hidden in the shapes of the real gaps: the errors there choose the parts, and calibrate
    the intervals. Only a random choice of patches is read, so the cost does not grow with the data.

    Parameters
    ----------
    x : array_like
        A NumPy, Dask or xarray lattice, (y, x) or (sample, y, x), with NaN at missing cells.
    covariates : array_like, or a list, dict or Dataset of them, optional
        Terms for the mean, such as elevation: each a map, or one for each sample. Those that do
        not lower the held-out error are left out. A cell where one is missing is neither used nor
        filled.
    seed : int, optional
        Fixes the patches and the hidden cells.
    transform : {None, "log1p", "sqrt", "log", "dB"}
        Applied to the values first.
    marginal : {"auto", "none", "rain"} or dict
        Rain, reflectivity and other skewed data are filled with their conditional mean, and
        simulated with their own distribution, which takes one pass over up to 134 million cells.
        "auto" finds out whether the data are such, unless there is a ``transform``. A dict sets
        "dry", the value of dry cells if there are any, and the "power" of the excess over it that
        is kriged; "rain" is ``{"dry": 0, "power": 0.5}``.
    powers : sequence of int, optional
        One GMRF for each, up to four, from fine to coarse. 1 is rough, 2 like a Matérn field of
        smoothness 1, and 3 smoother. By default the held-out error chooses.
    isotropic, plane : bool, optional
        Whether the GMRFs are alike in all directions, and whether the mean has a plane. By default
        the held-out error chooses.
    time : bool, optional
        Whether the mean has a guess from other samples: the nearby dates, moved with the weather,
        and each pixel's usual value and seasons, which take one pass over the data. By default the
        held-out error chooses.
    calibrate : bool
        False leaves the standard deviations as the stationary Gaussian model has them.
    cells : int
        Patches are read until they hold this many observed cells, up to 4 million.
    dims : sequence, optional
        The lattice axes, y then x. By default the last two.

    Returns
    -------
    FieldModel

    See Also
    --------
    fill_gaps, fill_with_uncertainty, draw_gaps, validate_fill, simulate

    Notes
    -----
    The likelihood takes about 7,000 cells with 20 neighbours each, with extra weight on long lags.
    The powers on offer are (2), (2, 2), (3, 2), (3, 3) and (3, 3, 2). Held-out errors within about
    1% are a tie, which a penalised likelihood settles; a plane loses a tie, and time must win by
    3%. Only the black squares of a chessboard of 8 x 8 cells are scored, which leaves the white
    ones to ``validate_fill``. Where over 5% of the cells are at the least value, as dry ones are,
    only the others calibrate.

    A guess from other dates splits up to five frames on each side into six bands of wavelength,
    and kriges each band in time. Their motion is the peak of two frames' cross-correlation,
    refined by Lucas and Kanade's method. Seasons have up to four harmonics; their sums are saved
    with the model, and limited to 256 MiB.

    Examples
    --------
    >>> import gmrfdask as gd
    >>> truth = gd.FieldModel([{"variance": 4, "scale": 3}], noise=0.1)
    >>> x = gd.simulate(truth, shape=(96, 96), seed=0)
    >>> model = gd.fit_field(x, powers=[2], isotropic=True)
    >>> round(model.scales[0].scale)
    3
    """
    seed, cells = resolve_seed(seed), whole_number("cells", cells, 1, _MOST_CELLS)
    parts = Parts.checked(powers, isotropic, plane, calibrate)
    time = None if time is None else flag("time", time)
    form = checked_form(marginal, transform, parts.calibrate)
    lattice, named = as_lattice(x, dims, transform), named_covariates(covariates)
    model = _fit(lattice, named, parts, form, transform, time, cells, seed)
    _attach_covariates(model, named, lattice)
    return model


@kept_by_checkpoints
def _fit(
    lattice: Lattice,
    named: dict[str, Any],
    parts: Parts,
    form: Any,
    transform: str | None,
    time: bool | None,
    cells: int,
    seed: int,
) -> FieldModel:
    arrays = {"raw": lattice.raw} | covariate_arrays(named, lattice)
    rng, warnings = generator(seed, _FIT_STREAM), WarningLog()
    lattice.begin(warnings)
    patches, read = _varied_patches(arrays, cells, rng, warnings)
    forward = find_marginal(lattice, patches, form, rng) or transform
    try:
        model = fit_patches(read, list(named), forward, parts, rng)
    except TooFewWetError as error:
        if form != "auto":
            raise
        warnings.add(f"The data are skewed, but are taken as Gaussian. {error}")
        model = fit_patches(patches, list(named), forward := None, parts, rng)
    if model.marginal is not None:
        patches = read
    if time is not False:
        # The guess holds the plane. A second contest of forms gains under 1%, in twice the time.
        rest = parts._replace(plane=False, powers=parts.powers or (3, 2))

        def fit_rest(guessed: list[Window], as_real: Callable[[Trial], Trial]) -> FieldModel:
            return fit_patches(guessed, list(model.covariates), forward, rest, rng, as_real)

        model = with_time(model, lattice, patches, fit_rest, bool(time), seed, warnings)
    if parts.calibrate and model.spread is None:
        warnings.add(
            f"Under {LEAST_CELLS} cells could be hidden, too few to calibrate the intervals, so "
            "they may be too narrow. Fit on more data, and fill with that model."
        )
    options = parts._asdict() | {"seed": seed, "cells": cells, "covariates": tuple(named)}
    options |= {"time": time if lattice.shape[0] > 1 else False}
    options |= {"marginal": form if isinstance(form, str) else form._asdict()}
    options |= cell_options(lattice.array)
    return replace(model, shape=lattice.shape[1:], options=options, warnings=warnings.messages)


class Parts(NamedTuple):
    """What the caller has set by hand; None leaves it to the held-out error."""

    powers: tuple[int, ...] | None
    isotropic: bool | None
    plane: bool | None
    calibrate: bool

    @classmethod
    def checked(cls, powers: Any, isotropic: Any, plane: Any, calibrate: Any) -> Parts:
        if powers is not None and (np.ndim(powers) != 1 or not 1 <= len(powers) <= MOST_SCALES):
            raise InputError(f"powers is {powers!r}; list 1 to {MOST_SCALES}, such as (3, 2).")
        return cls(
            None if powers is None else tuple(whole_number("a power", p, 1, 3) for p in powers),
            None if isotropic is None else flag("isotropic", isotropic),
            None if plane is None else flag("plane", plane),
            flag("calibrate", calibrate),
        )


def fit_patches(
    patches: list[Window],
    covariates: list[str],
    transform: Forward,
    parts: Parts,
    rng: np.random.Generator,
    as_real: Callable[[Trial], Trial] | None = None,
) -> FieldModel:
    """Fit, choose and calibrate a model on patches in memory. The trials that calibrate it are
    first made ``as_real`` as they can be."""
    names = [*(PLANE if parts.plane is not False else ()), *covariates]
    optional = [PLANE] * (parts.plane is None) + [(name,) for name in covariates]
    every, (patches, frames) = patches, _usable(patches, transform, names)
    usable = [~np.isnan(frame[0]) for frame in frames]
    terms = np.hstack([frame[1:, used] for frame, used in zip(frames, usable, strict=True)])
    centres = dict(zip(names, terms.mean(axis=1).tolist(), strict=True))
    with one_blas_thread():
        trials = make_trials(patches, usable, rng)
        enough = sum(np.count_nonzero(trial.scored) for trial in trials) >= LEAST_CELLS
        held_out = HeldOut(trials, rng) if enough else None
        contest = Contest(Likelihood(frames, rng), held_out, centres, transform)
        powers = POWERS if parts.powers is None else [parts.powers]
        best, candidates = contest.choose(powers, parts.isotropic, optional)
        model = with_moments(contest.model(best.estimate, best.terms), patches)
        if as_real is not None and parts.calibrate:
            trials = list(map(as_real, trials))
        if model.marginal is not None:
            return replace(calibrated(model, trials, every, rng), candidates=candidates)
        spread = calibrated_spread(model, trials) if parts.calibrate else None
    return replace(model, spread=spread, candidates=candidates)


def _varied_patches(
    arrays: dict[str, da.Array], cells: int, rng: np.random.Generator, warnings: WarningLog
) -> tuple[list[Window], list[Window]]:
    """Sample patches that are not constant; return them, and them with the constant ones that were
    met on the way. Refuse infinite cells, and warn of missing codes."""
    surveyed: list[Extremes] = []
    read: list[Window] = []

    def varies(patch: Window) -> bool:
        surveyed.append(find_extremes(patch.arrays["raw"][None], (patch.sample, *patch.origin)))
        varied = surveyed[-1].low < surveyed[-1].high
        if varied or len(read) * patch.arrays["raw"].size < _MOST_CELLS:
            read.append(patch)
        return varied

    sample = sample_patches(arrays, Cutting.for_field(arrays["raw"].shape), cells, rng, varies)
    require_variation(extremes := merge_extremes(surveyed))
    if not sample.patches:
        raise InputError(
            "Each frame is constant, so there is no dependence between cells to learn. Choose "
            "another variable, period or region."
        )
    warnings.add(*sentinel_messages(extremes, round(sample.share * arrays["raw"].size)))
    return sample.patches, read


def _usable(
    patches: list[Window], transform: Forward, names: list[str]
) -> tuple[list[Window], list[np.ndarray]]:
    """Return the patches that can be fitted, and for each its values and terms, stacked. The
    values are NaN where a covariate is."""
    kept, frames = [], []
    for patch in patches:
        terms = terms_of(patch, [name for name in names if name not in PLANE])
        values = transformed(patch, transform) - patch.arrays.get(KNOWN_MEAN, 0.0)
        frame = np.stack(np.broadcast_arrays(values, *(terms[name] for name in names)))
        frame[0, np.isnan(frame).any(axis=0)] = np.nan
        if np.fmin.reduce(frame[0], axis=None) < np.fmax.reduce(frame[0], axis=None):
            kept.append(patch)
            frames.append(frame)
    count = sum(np.count_nonzero(~np.isnan(frame[0])) - 1 for frame in frames) + 1
    if count < _LEAST_OBSERVED:
        where = " where every covariate is" * any(name not in PLANE for name in names)
        raise InputError(
            f"Under {_LEAST_OBSERVED} cells are observed{where}, too few to fit a field. Fit on "
            "more data, and fill with that model (--model)."
        )
    return kept, frames


def _attach_covariates(model: FieldModel, named: dict[str, Any], lattice: Lattice) -> None:
    """Let the model fill these data without being given its covariates again."""
    for name in model.covariates:
        given, own = named[name], lattice.array.dims[1:]
        if np.size(given) > np.prod(lattice.shape[1:]):
            model._lattices[name] = given
        else:
            labelled = isinstance(given, xr.DataArray) and set(own) <= set(given.dims)
            found = as_lattice(given, own if labelled else None).array[0]
            model._maps[name] = found.reset_coords(drop=True).drop_attrs()
