"""The entry to change-point analysis: check the options, then take a series or an archive."""

from __future__ import annotations

import os
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from gmrfdask._checks import flag, number, one_of, whole_number
from gmrfdask._errors import InputError, WarningLog
from gmrfdask._types import Dims, LatticeLike, TransformName
from gmrfdask.changepoints._archive import archive_change_points
from gmrfdask.changepoints._result import ChangeMaps, ChangePoints
from gmrfdask.changepoints._search import Settings
from gmrfdask.changepoints._series import MOST_CHANGES, series_change_points
from gmrfdask.engine._replicates import resolve_seed
from gmrfdask.lattice._lattice import as_lattice


def change_points(
    x: pd.Series | LatticeLike,
    *,
    noise: Literal["gaussian", "poisson"] = "gaussian",
    criterion: Literal["mirror", "gcv", "soft"] = "mirror",
    balance: float = 2.0,
    sigma: float | None = None,
    refine: bool = True,
    level: float = 0.01,
    max_changes: int | None = None,
    replicates: int | None = None,
    transform: TransformName | None = None,
    dims: Dims | None = None,
    seed: int | None = None,
    season: Literal["auto", "year", "week", "day"] | float | None = "auto",
    segments: Literal["auto", "constant", "linear"] = "auto",
    confidence: float = 0.95,
    fdr: float | None = None,
    plain: bool = False,
) -> ChangePoints | ChangeMaps:
    """Find where the mean of a series, or of each pixel of an archive, jumps.

    The series is split greedily into an unbalanced Haar tree. Of the best subtrees of every size,
    the one with the least estimated prediction error is kept (Jansen 2023, section 3). The fit is
    then checked for autocorrelation, a season, a trend, outliers, ties, dry spells and
    overdispersion. Where a check fails, the changes are chosen again under noise like the series'.

    Parameters
    ----------
    x : array, Series or DataArray
        One series, or a (time, y, x) archive, which may be lazy. Missing values (NaN) are left
        out and the rest closed up; positions still count along the series as given.
    noise : {"gaussian", "poisson"}
        What the noise is taken to be until a check fails: of one variance, or counts.
    criterion : {"mirror", "gcv", "soft"}
        Mallows's Cp or generalised cross-validation, with degrees of freedom simulated on pure
        noise. "soft" is the baseline that soft-thresholds the details and ignores the tree: it
        gives many small steps, is never refined, and takes one series only.
    balance : float
        The exponent q, from 0 to 4, of the contrast (mean2 - mean1) / (1/n1 + 1/n2)^(q/2) that a
        split maximises. 1 is least squares; higher values favour even splits.
    sigma : float, optional
        Standard deviation of Gaussian noise, after the transform. By default it is estimated.
        Giving it turns the checks off.
    refine : bool
        Move each change to its likeliest place between its neighbours, and drop those whose
        evidence is too weak for ``level``. Without it the result is the subtree as chosen,
        unchecked.
    level : float
        Approximate chance that a series with no change still yields one after refining.
    max_changes : int, optional
        Largest subtree to consider. By default it grows as needed for a series (up to 20,000)
        and is 64 for an archive.
    replicates : int, optional
        Noise series simulated. By default 100, falling to 8 for very long series.
    transform : {"log1p", "sqrt", "log", "dB"}, optional
        Applied first. Means are reported on the transformed scale.
    dims : pair of names or positions, optional
        The y and x axes of an archive, if they are not the last two.
    seed : int, optional
        Fixes the simulation. By default a fresh seed is drawn and recorded.
    season : {"auto", "year", "week", "day"}, float or None
        A cycle to remove: by name if there are dates, or its period in time steps. "auto" tests
        those that the dates can show, then the peaks of the periodogram. None removes nothing.
    segments : {"auto", "constant", "linear"}
        What lies between changes. With lines, a change is a jump or a bend. "auto" takes lines
        where they fit better, and one smooth curve where that fits as well as they do.
    confidence : float
        The probability that the interval for a change's date holds it.
    fdr : float, optional
        For an archive: keep the changes only of the pixels that pass Benjamini and Hochberg's
        rule at this false discovery rate. The map ``q_value`` is there either way.
    plain : bool
        Take the noise to be independent and the segments constant, without checking.

    Returns
    -------
    ChangePoints or ChangeMaps
        For a series, ``positions`` holds the first index of each new segment. For an archive,
        ``maps`` holds the number and the dates of each pixel's changes.

    Examples
    --------
    >>> import numpy as np
    >>> import gmrfdask as gd
    >>> rng = np.random.default_rng(0)
    >>> series = np.repeat([0.0, 5.0, 2.0], [40, 30, 50]) + 0.5 * rng.standard_normal(120)
    >>> gd.change_points(series, seed=0).positions
    array([40, 70])
    """
    if max_changes is not None:
        max_changes = whole_number("max_changes", max_changes, 1, MOST_CHANGES)
    settings = Settings(
        noise=one_of("noise", noise, ("gaussian", "poisson")),
        criterion=one_of("criterion", criterion, ("mirror", "gcv", "soft")),
        balance=number("balance", balance, least=0, most=4),
        sigma=None if sigma is None else number("sigma", sigma, above=0),
        refine=flag("refine", refine),
        level=number("level", level, least=1e-100, most=0.25),
        max_changes=max_changes,
        replicates=None if replicates is None else whole_number("replicates", replicates, 2, 10**5),
        transform=transform,
        seed=resolve_seed(seed),
        plain=flag("plain", plain),
        season=_checked_season(season),
        segments=one_of("segments", segments, ("auto", "constant", "linear")),
        confidence=number("confidence", confidence, above=0, below=1),
        fdr=None if fdr is None else number("fdr", fdr, above=0, below=1),
    )
    _refuse_conflicts(settings)
    x = _series_or_archive(x)
    if x.ndim > 1:
        return archive_change_points(as_lattice(x, dims, transform), settings, WarningLog())
    if dims is not None:
        raise InputError("dims names the y and x axes of an archive; leave it out for a series.")
    if fdr is not None:
        raise InputError(
            "--fdr (fdr=) is a rate among pixels; for one series use --level (level=)."
        )
    return series_change_points(x, settings, WarningLog())


def _checked_season(season: Any) -> str | float | None:
    if season is None or season is False or (isinstance(season, str) and season == "none"):
        return None
    if isinstance(season, str):
        return one_of("season", season, ("auto", "none", "year", "week", "day"))
    return number("season", season, least=2)


def _refuse_conflicts(settings: Settings) -> None:
    if settings.poisson and (settings.sigma is not None or settings.transform is not None):
        raise InputError(
            "Poisson counts take neither sigma nor a transform: their mean fixes their variance. "
            "Leave those out, or use --noise gaussian (noise=)."
        )
    if not settings.checked and (
        settings.segments == "linear" or settings.season not in ("auto", None)
    ):
        raise InputError(
            "A season and linear segments are no part of the plain method. Leave them out, or "
            "leave out --plain, --no-refine, --sigma and --criterion soft."
        )
    if settings.fdr is not None and not settings.refine:
        raise InputError(
            "--fdr (fdr=) needs the p-values that refining gives; leave out --no-refine."
        )


def _series_or_archive(x: Any) -> Any:
    """Return an array of one axis, or of three or more."""
    if isinstance(x, str | os.PathLike):
        raise InputError(
            f"Expected an array, not a path: pass a column of open_table({str(x)!r}), or "
            "open_lattice of it."
        )
    if isinstance(x, xr.Dataset) or (isinstance(x, pd.DataFrame) and x.shape[1] != 1):
        names = ", ".join(map(repr, list(x)[:20]))
        raise InputError(f"Expected one series or variable: pick one of {names}.")
    if isinstance(x, pd.DataFrame):
        return x.iloc[:, 0]
    if not hasattr(x, "ndim"):
        try:
            x = np.asarray(x, np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(f"Expected a series of real numbers: {error}") from error
    if np.isnan(x.shape).any():
        raise InputError("The array's chunk sizes are unknown; call .compute_chunk_sizes() first.")
    if x.ndim == 2 and 1 in x.shape:
        return x[:, 0] if x.shape[1] == 1 else x[0]
    if x.ndim in (0, 2):
        raise InputError(
            f"The array has shape {x.shape}; pass one series or a (time, y, x) archive. "
            "For one series a column, pass array[:, None, :]."
        )
    return x
