"""Fitting a covariance family by Gaussian likelihood."""

from __future__ import annotations

import math
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from gmrfdask._checks import flag, is_torus, number, one_of, whole_number
from gmrfdask._errors import InputError, WarningLog
from gmrfdask._types import Boundary, Dims, LatticeLike, TransformName
from gmrfdask.engine._tasks import one_blas_thread
from gmrfdask.fields._families import Covariance, FamilyLike
from gmrfdask.fields.fitting._parameters import fit_options, free_parameters
from gmrfdask.fields.fitting._scoring import Estimate, best_covariance
from gmrfdask.geostat._likelihoods import TorusLikelihood, Whittle, WindowLikelihood
from gmrfdask.geostat._passes import FrameSums, WindowSums, sum_frames, sum_window
from gmrfdask.geostat._result import CovarianceFit
from gmrfdask.geostat._uncertainty import FEWEST_FOLDS, Sensitivity, regular_inverse, sandwich
from gmrfdask.geostat._variogram import oblong_cells
from gmrfdask.lattice._lattice import as_lattice
from gmrfdask.lattice.geography._sizes import cell_options

_LARGEST_TORUS = 2048 * 2048
_SHORTEST_SIDE, _LARGEST_TILE = 4, 512
# By the share of observed cells whose neighbours are observed: above the first, increments are
# used; below the second, values; between them, whichever promises the smaller errors.
_MOSTLY_JOINED, _MOSTLY_ALONE = 0.95, 0.1


def fit_covariance(
    x: LatticeLike,
    family: FamilyLike,
    *,
    fixed: Mapping[str, float] | None = None,
    nugget: bool = True,
    isotropic: bool = True,
    boundary: Boundary = "window",
    mean: Literal["global", "sample"] | float = "global",
    tile: int = 128,
    increments: bool | None = None,
    transform: TransformName | None = None,
    dims: Dims | None = None,
) -> CovarianceFit:
    """Fit a covariance family by Gaussian likelihood, with standard errors, from one pass.

    On a torus this is exact maximum likelihood. On a window it is the debiased Whittle
    likelihood, which allows exactly for edges and missing cells in the periodogram's expectation.

    Parameters
    ----------
    x : array_like
        A NumPy, Dask or xarray lattice, (y, x) or (sample, y, x), with NaN at missing cells.
        A frame has at least 4 x 4 cells. On a torus none may be missing.
    family : class or name
        Such as ``Matern`` or "matern". The scale, variance, nugget and the family's own parameter
        are estimated.
    fixed : dict, optional
        Parameters to hold, such as ``{"smoothness": 1}``.
    nugget : bool
        If False, the nugget is 0, or what ``fixed`` says.
    isotropic : bool
        If False, the anisotropy and angle are estimated too.
    boundary : {"window", "torus"}
        A torus of more than 2048 x 2048 cells is fitted as a window, with a warning.
    mean : {"global", "sample"} or float
        One unknown mean, one for each sample, or a known one. Increments ignore it. Remove a
        climatology or a trend yourself first.
    tile : int
        On a window, frames are cut into tiles of about this side, from 4 to 512. Correlation over
        longer distances is not used, and the tiles count as independent. Raise it if the
        correlation reaches across half a tile.
    increments : bool, optional
        On a window, whether to use the steps between neighbours rather than the values. Steps are
        far more efficient for smooth fields, values under scattered gaps. By default the data
        decide.
    transform : {"log1p", "sqrt", "log", "dB"}, optional
        Applied to the values first.
    dims : pair of names, optional
        The lattice axes, if they are not the last two.

    Returns
    -------
    CovarianceFit

    Warns
    -----
    GmrfWarning
        If a parameter ends at a limit of the search, or the periodogram is more than twice or less
        than half the fit's.

    See Also
    --------
    variogram, kriging_weights, simulate

    Notes
    -----
    On a window the periodogram is compared with its exact expectation, given the edges, a light
    taper and the gaps. By default it is that of the increments when nearly all observed cells have
    observed neighbours, and otherwise whichever promises smaller errors; the result's ``method``
    says which. To rank families by ``loss``, set ``increments`` so that all use the same.

    A fit can have several optima, above all a spherical, circular or wave fit. The search scans the
    scale, descends, and then checks its answer against a profile over the scale. It can still miss
    an optimum that differs only in the family's own parameter, or one between two scales of the
    scan.

    The model's standard errors come from the inverse Fisher information on a torus. On a window
    they come from a sandwich, computed to a few per cent, that allows for the correlation that
    edges and gaps put between frequencies. Near a bound, such as a nugget of 0, they are
    conservative.

    Examples
    --------
    >>> import gmrfdask as gd
    >>> x = gd.simulate(gd.Exponential(scale=3), shape=(48, 48), samples=4, seed=0)
    >>> fit = gd.fit_covariance(x, gd.Exponential, nugget=False)
    >>> round(fit.covariance.scale, 1), round(fit.standard_errors["scale"], 1)
    (2.9, 0.2)
    """
    template, names = free_parameters(family, fixed, nugget, isotropic)
    lattice = as_lattice(x, dims, transform)
    torus = is_torus(boundary)
    mean = (
        one_of("mean", mean, ("global", "sample"))
        if isinstance(mean, str)
        else number("mean", mean)
    )
    tile = whole_number("tile", tile, _SHORTEST_SIDE, _LARGEST_TILE)
    increments = None if increments is None else flag("increments", increments)
    if mean == "sample" and increments is False:
        raise InputError("On a window, mean='sample' needs increments; leave increments out.")
    _, rows, columns = lattice.shape
    if min(rows, columns) < _SHORTEST_SIDE:
        raise InputError(
            f"Frames of {rows} x {columns} cells are too small for a likelihood, which needs "
            f"{_SHORTEST_SIDE} cells each way. Check dims, or fit a variogram instead."
        )
    warnings = WarningLog()
    if torus and rows * columns > _LARGEST_TORUS:
        torus = False
        warnings.add(
            f"A torus of {rows:,} x {columns:,} cells is beyond the exact likelihood's limit of "
            f"{_LARGEST_TORUS:,} cells, so it was fitted as a window, in tiles."
        )
    if isotropic:
        warnings.add(*oblong_cells(lattice))

    if torus:
        frames = sum_frames(lattice, warnings)
        with one_blas_thread():
            fit = _fit_torus(frames, (rows, columns), mean, template, names)
    else:
        tiles = sum_window(lattice, tile, warnings)
        with one_blas_thread():
            fit = _fit_window(tiles, mean, mean == "sample" or increments, template, names)

    sensitivity = fit.sensitivity
    errors = {"model_errors": sensitivity.errors(fit.variances)}
    if len(fit.folds) >= FEWEST_FOLDS:
        errors["fold_errors"] = sensitivity.errors(sensitivity.by_folds(fit.folds))
    errors["standard_errors"] = np.max(list(errors.values()), axis=0)
    named = {key: dict(zip(names, each.tolist(), strict=True)) for key, each in errors.items()}
    comparison = _by_rings(sensitivity)
    warnings.add(*fit.best.warnings, *_warnings(sensitivity, names, comparison))
    information = sensitivity.information if torus else regular_inverse(fit.variances)[0]
    options = {"boundary": boundary, "mean": mean, "tile": tile, "increments": increments}
    options |= cell_options(lattice.array)
    return CovarianceFit(
        covariance=fit.best.covariance,
        method=fit.method,
        estimated=names,
        loss=fit.best.loss,
        mean=float(fit.mean),
        data_variance=fit.data_variance,
        comparison=comparison,
        variable=str(lattice.array.name or ""),
        standard_errors=named["standard_errors"],
        model_errors=named["model_errors"],
        fold_errors=named.get("fold_errors", {}),
        information=xr.DataArray(
            information, [(dim, np.array(names, str)) for dim in ("parameter", "other")]
        ),
        options=fit_options(family, fixed, nugget, isotropic) | options | {"transform": transform},
        warnings=warnings.messages,
    )


@dataclass(frozen=True)
class _Fit:
    method: str
    best: Estimate
    sensitivity: Sensitivity
    variances: np.ndarray  # of the estimates, if the model is true
    folds: Sequence[Whittle]
    mean: float
    data_variance: float


def _maximise(likelihood: Whittle, template: Covariance, names: tuple[str, ...]) -> Estimate:
    if not likelihood.observed.any():
        raise InputError(
            "Each sample is constant, so there is no dependence to fit. Choose another variable, "
            "period or region."
        )
    return best_covariance(likelihood, template, names)


def _fit_torus(
    folds: list[FrameSums],
    shape: tuple[int, int],
    mean: str | float,
    template: Covariance,
    names: tuple[str, ...],
) -> _Fit:
    means = np.concatenate([fold.means for fold in folds])
    centre = float(means.mean()) if isinstance(mean, str) else mean

    def likelihood(sums: FrameSums, free_means: int) -> TorusLikelihood:
        power = sums.power.copy()
        power[0, 0] = (((sums.means - centre) * math.prod(shape)) ** 2).sum()
        return TorusLikelihood(shape, power, len(sums.means), free_means * (mean != "sample"))

    pooled = FrameSums(reduce(operator.add, (fold.power for fold in folds)), means)
    whole = likelihood(pooled, len(means) - (mean == "global"))
    best = _maximise(whole, template, names)
    sensitivity = Sensitivity(whole, best.covariance, names)
    parts = [likelihood(fold, len(fold.means)) for fold in folds if len(folds) >= FEWEST_FOLDS]
    within = np.fft.irfft2(pooled.power, shape)[0, 0] / (len(means) * math.prod(shape))
    spread = float(within + np.mean((means - centre) ** 2))
    return _Fit("torus likelihood", best, sensitivity, sensitivity.inverse, parts, centre, spread)


def _fit_window(
    tiles: WindowSums,
    mean: str | float,
    increments: bool | None,
    template: Covariance,
    names: tuple[str, ...],
) -> _Fit:
    pooled = reduce(operator.add, tiles.folds)
    if pooled.cells <= 2 * len(names) or (increments and pooled.steps <= 2 * len(names)):
        raise InputError(
            f"{pooled.cells:,.0f} observed cells with {pooled.steps:,.0f} pairs of neighbours are "
            f"too few for {len(names)} parameters. Use more data, fix some parameters, or, if "
            "only the pairs are few, use increments=False with mean='global'."
        )
    known = not isinstance(mean, str)
    centre = pooled.centre if isinstance(mean, str) else mean
    joined = pooled.steps / pooled.cells / sum(1 - 1 / side for side in tiles.shape)

    def assess(
        on_steps: bool, at: Estimate | None = None
    ) -> tuple[Estimate, Sensitivity, np.ndarray]:
        whole = WindowLikelihood(tiles.shape, pooled.about(centre), on_steps, known)
        best = at or _maximise(whole, template, names)
        sensitivity = Sensitivity(whole, best.covariance, names)
        return best, sensitivity, sandwich(sensitivity, whole, tiles.masks, tiles.counts)

    on_steps = joined > 0.5 if increments is None else increments
    best, sensitivity, variances = assess(on_steps)
    if increments is None and names and _MOSTLY_ALONE < joined < _MOSTLY_JOINED:
        _, rival, rival_variances = assess(not on_steps, best)
        # Both are judged at the same estimate, so the choice does not favour a lucky one.
        if _log_product(rival.errors(rival_variances)) < _log_product(
            sensitivity.errors(variances)
        ):
            on_steps = not on_steps
            best, sensitivity, variances = assess(on_steps)
    parts = [
        WindowLikelihood(tiles.shape, fold.about(centre), on_steps, known)
        for fold in tiles.folds
        if fold.steps or not on_steps
    ]
    method = f"debiased Whittle on {'increments' if on_steps else 'values'}"
    # By Parseval's theorem, the tapered sum of squares and the sum of the squared taper.
    sums = pooled.about(centre).power[0], pooled.masks[0, ::2, ::2]
    squares, weight = np.fft.irfft2(sums, tiles.shape)[:, 0, 0].tolist()
    return _Fit(method, best, sensitivity, variances, parts, centre, squares / weight)


def _log_product(errors: np.ndarray) -> float:
    return float(np.log(np.clip(errors, 1e-300, 1e300)).sum())


def _by_rings(sensitivity: Sensitivity) -> pd.DataFrame:
    """Return the observed and the fitted periodogram, averaged over rings of frequency."""
    likelihood = sensitivity.criterion
    rows, columns = likelihood.shape
    radius = np.hypot(np.fft.fftfreq(rows)[:, None], np.fft.rfftfreq(columns))[likelihood.used]
    ring = np.rint(radius * min(rows, columns, 256)).astype(int)
    weights = likelihood.weights * (radius > 0)
    total = np.bincount(ring, weights)
    series = {"frequency": radius, "observed": likelihood.observed, "fitted": sensitivity.expected}
    table = {
        k: np.bincount(ring, weights * v)[total > 0] / total[total > 0] for k, v in series.items()
    }
    return pd.DataFrame(table | {"ordinates": 2 * total[total > 0]})


def _warnings(sensitivity: Sensitivity, names: Sequence[str], rings: pd.DataFrame) -> list[str]:
    messages, covariance = [], sensitivity.covariance
    if lost := [
        name for name, known in zip(names, sensitivity.identified, strict=True) if not known
    ]:
        messages.append(f"The data do not identify the {' and '.join(lost)}. Fix one, or drop it.")
    half = max(sensitivity.criterion.shape) // 2
    if covariance([0, half], [half, 0]).max() > 0.25 * covariance.variance:
        messages.append(
            f"The fitted correlation is still strong at {half} cells, half of what the fit sees. "
            "So scale and variance trade off, and their errors are rough; short distances are "
            "fitted regardless. Raise tile if frames allow, or remove a trend."
        )
    observed, fitted, ordinates = (rings[k].to_numpy() for k in ("observed", "fitted", "ordinates"))
    ratio = (observed / fitted)[ordinates >= 200]
    if ((ratio > 2) | (ratio < 0.5)).any():
        messages.append(
            f"{type(covariance).__name__} fits poorly: the data's periodogram is between "
            f"{ratio.min():.2g} and {ratio.max():.2g} times the fit's. Try another family, or a "
            "transform."
        )
    return messages
