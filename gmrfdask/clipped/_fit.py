"""Fitting and comparing covariance families on class maps."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from gmrfdask._checks import number, one_of, whole_number
from gmrfdask._errors import InputError, WarningLog
from gmrfdask._types import Boundary, Dims, LatticeLike
from gmrfdask.clipped._classes import labelled_thresholds
from gmrfdask.clipped._pairwise import PairwiseFit, fit_pairwise
from gmrfdask.clipped._result import ClippedComparison, ClippedFit
from gmrfdask.clipped._statistics import ClassStatistics, class_statistics
from gmrfdask.clipped.em._chains import LARGEST_TILE, EmFit, EmSettings, fit_em
from gmrfdask.clipped.em._torus import choose_torus
from gmrfdask.engine._replicates import resolve_seed
from gmrfdask.fields._families import FAMILIES, FamilyLike, correlation_length
from gmrfdask.fields.fitting._parameters import Parameters, fit_options, free_parameters
from gmrfdask.lattice._lattice import as_lattice
from gmrfdask.lattice.geography._sizes import cell_options

_MOST_CELLS_FOR_EM = 128**2  # one frame that EM takes whole
# Below this smallest eigenvalue the hidden field says far more than its classes, and EM crawls.
_LEAST_EIGENVALUE_FOR_EM = 0.02
_MONTE_CARLO_COPIES = 4


def fit_clipped(
    classes: LatticeLike,
    family: FamilyLike,
    *,
    method: Literal["auto", "pairwise", "sem", "mcem"] = "auto",
    thresholds: Literal["global", "sample"] | ArrayLike = "global",
    fixed: Mapping[str, float] | None = None,
    nugget: bool = False,
    isotropic: bool = True,
    boundary: Boundary = "window",
    max_lag: int | None = None,
    chains: int = 4,
    steps: int | None = None,
    sweeps: int = 3,
    tile: int | None = None,
    tiles: int | None = None,
    seed: int | None = None,
    dims: Dims | None = None,
) -> ClippedFit:
    """Fit the covariance of a hidden standard Gaussian field whose clipping gives the classes.

    Parameters
    ----------
    classes : array_like
        A lattice of whole numbers from 0 to at most 31, in the order of the hidden values;
        missing cells are NaN. `classify` makes one from measurements.
    family : Covariance subclass or its name
        Its scale, and its own parameter if it has one, are estimated.
    method : {"auto", "pairwise", "sem", "mcem"}
        The pairwise likelihood, from one pass over data of any size; or, starting from that,
        stochastic EM, or Monte Carlo EM with four hidden fields a step. "auto" takes "sem" for up
        to 16,384 cells, unless the field is too smooth for it, and else "pairwise".
    thresholds : {"global", "sample"} or array_like
        From the area fractions of all samples or of each; or known, as (threshold) or
        (sample, threshold). Global ones put the changes of wetness from frame to frame into the
        covariance, which suits means over time. Those for each sample describe the pattern within
        a frame, take a second pass, and shorten a scale that is not small beside the frame.
    fixed : dict, optional
        Parameters to hold, such as ``{"smoothness": 1}``.
    nugget : bool
        Also estimate the share of the variance that is white noise.
    isotropic : bool
        If false, also estimate the anisotropy and its angle.
    boundary : {"window", "torus"}
        Whether the frames are cut from a plane or wrap around.
    max_lag : int, optional
        The longest step between paired cells, up to 128. By default a quarter of the frame, at
        most 32.
    chains : int
        EM chains, from different starts.
    steps : int, optional
        EM steps in each chain. By default 200, doubled up to 1600 until the chains agree.
    sweeps : int
        Gibbs sweeps in each EM step.
    tile : int, optional
        The side of the tiles that EM treats as independent. By default whole frames up to
        128 x 128, and else 64.
    tiles : int, optional
        The most tiles that EM uses, drawn at random. By default those that hold 131,072 cells.
    seed : int, optional
        Fixes EM's draws.
    dims : pair of names, optional
        The lattice axes, if not the last two.

    Returns
    -------
    ClippedFit

    Raises
    ------
    InputError
        If all cells are of one class, or a value is no class.

    Warns
    -----
    GmrfWarning
        If a class never occurs, a sample has no thresholds of its own, a parameter ends at a limit,
        the correlation is still above 0.5 at ``max_lag``, or EM's chains disagree.

    See Also
    --------
    compare_clipped, look_alikes, area_average

    Notes
    -----
    The pairwise likelihood rests on counts at steps of 1, 2, 3, 4, 6, 8, ... up to ``max_lag``, in
    four directions. Its standard errors are from a jackknife over up to 16 runs of samples, or
    bands of rows if there are under 8 samples.

    Each EM step draws the hidden field on a torus round the data and takes one Fisher scoring step.
    The estimate is the path's mean, on the log scale, after the first quarter. The chains agree
    when split R-hat is at most 1.1. For standard errors they run on, with each step perturbed by
    the hidden field's own standard error; they then spread as widely as the classes leave the
    parameters uncertain. With estimated thresholds, EM also frees the hidden field's mean and
    spread, so that the thresholds' noise enters the standard errors. Tiles are dealt into batches
    that run in parallel and are averaged, with at most 2**25 hidden cells in all.

    EM is slow for smooth fields, and all but stands still for `Wave` or a Gaussian correlation. A
    small nugget helps.

    References
    ----------
    Kozintsev (1999), Computations with Gaussian random fields, chapter 4.

    Examples
    --------
    >>> import gmrfdask as gd
    >>> field = gd.simulate(gd.Exponential(scale=2), shape=(48, 48), samples=8, seed=0)
    >>> classes = gd.clip_field(field, [0.5]).compute()  # dry and wet
    >>> fit = gd.fit_clipped(classes, gd.Exponential, method="pairwise", max_lag=4)
    >>> round(fit.covariance.scale, 1)
    1.9
    """
    one_of("method", method, ["auto", "pairwise", "sem", "mcem"])
    parameters = _free_parameters(family, fixed, nugget, isotropic)
    settings = EmSettings(
        whole_number("chains", chains, 1, 1000),
        None if steps is None else whole_number("steps", steps, 8, 10**6),
        whole_number("sweeps", sweeps, 1),
        _MONTE_CARLO_COPIES if method == "mcem" else 1,
        None if tile is None else whole_number("tile", tile, 4, LARGEST_TILE),
        None if tiles is None else whole_number("tiles", tiles, 1),
        resolve_seed(seed),
    )
    warnings = WarningLog()
    statistics = class_statistics(
        as_lattice(classes, dims), thresholds, max_lag, boundary, warnings
    )
    start = fit_pairwise(statistics.curves, parameters)
    options = {"method": method, "seed": settings.seed} | fit_options(
        family, fixed, nugget, isotropic
    )
    reason = "as asked"
    if method == "auto":
        method, reason = _choose_method(statistics, parameters, start)
    if method == "pairwise" or not parameters.names:
        return _result(statistics, parameters, start, "pairwise", reason, options, warnings)
    em = fit_em(statistics, parameters, start, settings, warnings)
    options |= {"chains": chains, "steps": steps, "sweeps": sweeps}
    options |= {"tile": list(em.tile), "tiles": em.tiles}
    return _result(statistics, parameters, em, method, reason, options, warnings)


def compare_clipped(
    classes: LatticeLike,
    families: Sequence[FamilyLike] | None = None,
    *,
    thresholds: Literal["global", "sample"] | ArrayLike = "global",
    nugget: bool = False,
    isotropic: bool = True,
    boundary: Boundary = "window",
    max_lag: int | None = None,
    dims: Dims | None = None,
) -> ClippedComparison:
    """Fit several families to the same pair counts, and rank them by held-out likelihood.

    Parameters
    ----------
    classes : array_like
        As for `fit_clipped`. It is read no more often than for one family.
    families : sequence of Covariance subclasses or their names, optional
        By default all.
    thresholds, nugget, isotropic, boundary, max_lag, dims
        As for `fit_clipped`.

    Returns
    -------
    ClippedComparison
        Best first. A gap of under two standard errors decides nothing.

    Examples
    --------
    >>> import gmrfdask as gd
    >>> field = gd.simulate(gd.Exponential(scale=2), shape=(48, 48), samples=8, seed=0)
    >>> classes = gd.clip_field(field, [0.5]).compute()  # dry and wet
    >>> best = gd.compare_clipped(classes, [gd.Spherical, gd.Exponential], max_lag=6).best
    >>> type(best.covariance).__name__
    'Exponential'
    """
    families = list(FAMILIES.values()) if families is None else families
    if not isinstance(families, list | tuple) or not families:
        raise InputError(f"families is {families!r}; give a list, such as ['matern', 'spherical'].")
    candidates = [_free_parameters(family, None, nugget, isotropic) for family in families]
    warnings = WarningLog()
    statistics = class_statistics(
        as_lattice(classes, dims), thresholds, max_lag, boundary, warnings
    )
    fitted = [(each, fit_pairwise(statistics.curves, each)) for each in dict.fromkeys(candidates)]
    fitted.sort(key=lambda pair: -pair[1].held_out.sum())
    options = {"method": "pairwise"} | fit_options(families[0], None, nugget, isotropic)
    pairs, fits, rows = statistics.curves.pairs, [], []
    for parameters, estimate in fitted:
        own = WarningLog(warnings.messages, quiet=True)
        fits.append(_result(statistics, parameters, estimate, "pairwise", "as asked", options, own))
        gaps = fitted[0][1].held_out - estimate.held_out
        residuals = gaps - pairs * gaps.sum() / pairs.sum()
        error = math.sqrt(len(gaps)) * residuals.std(ddof=1) if len(gaps) > 1 else math.nan
        rows.append(
            {
                "covariance": repr(fits[-1].covariance),
                "held_out_gain": estimate.held_out.sum() / pairs.sum(),
                "behind_best": gaps.sum() / pairs.sum(),
                "standard_error": error / pairs.sum(),
                "misplaced": fits[-1].misplaced,
            }
        )
    warnings.add(*fits[0].warnings)
    return ClippedComparison(
        tuple(fits),
        pd.DataFrame(rows),
        options=statistics.options | options | cell_options(statistics.lattice.array),
        warnings=warnings.messages,
    )


def _free_parameters(family: Any, fixed: Any, nugget: bool, isotropic: bool) -> Parameters:
    held = fit_options(family, fixed, nugget, isotropic)["fixed"]
    if "variance" in held:
        raise InputError("The hidden field has variance 1, so it cannot be fixed; leave it out.")
    share = number("nugget", held.get("nugget", 0), least=0, below=1)
    if not isotropic and "anisotropy" in held and "angle" not in held:
        raise InputError(
            "The angle cannot be estimated with the anisotropy fixed; fix both or none."
        )
    template, names = free_parameters(family, held | {"variance": 1 - share}, nugget, isotropic)
    return Parameters(template, names)


def _choose_method(
    statistics: ClassStatistics, parameters: Parameters, start: PairwiseFit
) -> tuple[Literal["pairwise", "sem"], str]:
    cells = math.prod(statistics.lattice.shape)
    if cells > _MOST_CELLS_FOR_EM:
        return "pairwise", f"chosen because {cells:,} cells are more than {_MOST_CELLS_FOR_EM:,}"
    if not parameters.names:
        return "pairwise", "every parameter is fixed"
    torus = choose_torus(parameters, start.vector, statistics.lattice.shape[1:], "window")
    if torus.eigenvalues(start.vector).min() < _LEAST_EIGENVALUE_FOR_EM:
        return "pairwise", "chosen because EM is slow on so smooth a field"
    return "sem", f"chosen because {cells:,} cells are few enough"


def _result(
    statistics: ClassStatistics,
    parameters: Parameters,
    estimate: PairwiseFit | EmFit,
    method: str,
    reason: str,
    options: dict[str, Any],
    warnings: WarningLog,
) -> ClippedFit:
    covariance = parameters.covariance(estimate.vector)
    errors = dict(parameters.standard_errors(estimate.vector, estimate.scatter))
    totals = statistics.pairs.totals.sum(axis=0)
    trace, rhat, cells = None, {}, int(totals.sum())
    if isinstance(estimate, EmFit):
        values = [[parameters.values(step, covariance) for step in path] for path in estimate.paths]
        coords = {"parameter": list(parameters.names)}
        trace = xr.DataArray(np.array(values), coords, ("chain", "step", "parameter"))
        rhat, cells = (
            dict(zip(parameters.names, estimate.rhat.tolist(), strict=True)),
            estimate.cells,
        )
    else:
        _warn_of_pairwise(statistics, parameters, estimate, warnings)
        stuck = np.array(parameters.names)[parameters.at_bounds(estimate.vector)]
        errors |= dict.fromkeys(stuck.tolist(), math.nan)
    if covariance((0, 1), (1, 0)).max() < 0.02:
        warnings.add(
            "The classes show next to no dependence, so the scale is only known to be short."
        )
    return ClippedFit(
        covariance=covariance,
        standard_errors=errors,
        thresholds=labelled_thresholds(statistics.lattice, statistics.thresholds),
        fractions=totals / totals.sum(),
        method=method,
        reason=reason,
        shape=statistics.lattice.shape,
        cells_used=cells,
        co_occurrence=statistics.co_occurrence(covariance),
        search_covariance=estimate.scatter,
        trace=trace,
        rhat=rhat,
        options=statistics.options | options,
        warnings=warnings.messages,
    )


def _warn_of_pairwise(
    statistics: ClassStatistics, parameters: Parameters, estimate: PairwiseFit, warnings: WarningLog
) -> None:
    covariance = parameters.covariance(estimate.vector)
    for name, stuck in zip(parameters.names, parameters.at_bounds(estimate.vector), strict=True):
        if stuck:
            warnings.add(
                f"The {name} ended at {getattr(covariance, name):.3g}, a limit of the search, so "
                "it has no standard error. Fix it, or try another family."
            )
    if not parameters.names:
        return
    length, band = correlation_length(covariance, 0.2), statistics.pairs.band
    if len(statistics.curves.pairs) < 2:
        warnings.add("The observed cells lie in one fold, so there are no standard errors. Try EM.")
    elif band is not None and length > band:
        warnings.add(
            f"The standard errors come from bands of {band} rows, but the correlation stays above "
            f"0.2 for {length:.3g} cells, so they are too small. Add samples, or use EM."
        )
    longest = np.abs(statistics.pairs.lags).max()
    if (left := covariance((0, longest), (longest, 0)).max()) > 0.5:
        warnings.add(
            f"The fitted correlation is still {left:.2f} at the longest step, {longest} cells. "
            "Beyond that it is extrapolated, and so are the error bars of wider areas. Raise "
            "--max-lag (max_lag=) if the frames allow."
        )
