"""Fitting a GMRF of a given order."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, Literal

import numpy as np

from gmrfdask._checks import flag, is_torus, number, one_of
from gmrfdask._errors import InputError, WarningLog
from gmrfdask._types import Boundary, Dims, LatticeLike, Mean, TransformName
from gmrfdask.engine._tasks import one_blas_thread
from gmrfdask.fields._discs import discs_within, radius_of
from gmrfdask.fields._gmrf import GMRF, as_stencil
from gmrfdask.lattice._lattice import as_lattice
from gmrfdask.selection._choice import check_likelihood, estimate
from gmrfdask.selection._cls import CentredMoments, Family
from gmrfdask.selection._stats import LatticeStats, lattice_stats


def fit_gmrf(
    x: LatticeLike | LatticeStats,
    order: int,
    *,
    isotropic: bool = False,
    boundary: Boundary | None = None,
    mean: Mean | None = None,
    transform: TransformName | None = None,
    rho: float | None = None,
    method: Literal["cls", "likelihood"] = "cls",
    dims: Dims | None = None,
) -> GMRF:
    """Fit a GMRF whose neighbourhood is a given disc.

    Conditional least squares regresses each cell on its neighbours, over all cells whose disc is
    observed, among the stencils that make a valid model: those whose precision has eigenvalues of
    at least 1e-6, on the Fourier grid of a torus or at every frequency for a window.

    Parameters
    ----------
    x : array_like or LatticeStats
        A NumPy, Dask or xarray lattice with NaN for missing cells, or its statistics.
    order : int
        The disc: 0 is empty, 1 has 4 neighbours, 2 has 8, 3 has 12, 4 has 20.
    isotropic : bool
        Give one weight to offsets that a reflection or a quarter turn exchanges.
    boundary : {"window", "torus"}, optional
        By default "window", or that of the statistics.
    mean : {"global", "sample", "pixel"}, float or array_like, optional
        The mean of all observed cells (the default), each sample's own, each pixel's own, a known
        number, or a known (y, x) map. Statistics keep the choice that they were made with.
    transform : {None, "log1p", "sqrt", "log", "dB"}
        Applied to the values first.
    rho : float, optional
        A bound, above 1, on the precision's largest eigenvalue times the conditional variance.
    method : {"cls", "likelihood"}
        Maximum likelihood needs a torus without missing cells.
    dims : pair of names, optional
        The lattice axes, y then x. By default the last two.

    Returns
    -------
    GMRF
        With standard errors: by the jackknife over folds, or from Fisher's information.

    Examples
    --------
    >>> import gmrfdask as gd
    >>> truth = gd.GMRF([[0, 0.1, 0], [0.3, 0, 0.3], [0, 0.1, 0]])
    >>> x = gd.simulate(truth, shape=(64, 64), samples=4, seed=0)
    >>> gd.fit_gmrf(x, order=1).stencil.values.round(1)
    array([[0. , 0.1, 0. ],
           [0.3, 0. , 0.3],
           [0. , 0.1, 0. ]])
    """
    by_likelihood = one_of("method", method, ("cls", "likelihood")) == "likelihood"
    radius = radius_of(order)
    family = family_for(x, dims, isotropic, boundary, rho, by_likelihood)
    stats, moments, warnings = moments_for(x, radius, boundary, mean, transform, dims)
    return fitted_model(stats, moments, int(order), family, by_likelihood, warnings)


def family_for(
    x: Any,
    dims: Sequence[Hashable] | None,
    isotropic: bool,
    boundary: str | None,
    rho: float | None,
    by_likelihood: bool,
) -> Family:
    """Check the options that describe the stencils, before any data are read."""
    if isinstance(x, LatticeStats):
        boundary, frame = boundary or x.boundary, x.frame
    else:
        frame = as_lattice(x, dims).shape[1:]
    wraps = boundary is not None and is_torus(boundary)
    rho = None if rho is None else number("rho", rho, above=1)
    family = Family(flag("isotropic", isotropic), frame if wraps else None, rho)
    if by_likelihood:
        check_likelihood(family)
    return family


def moments_for(
    x: Any,
    radius: float | None,
    boundary: Boundary | None,
    mean: Any,
    transform: TransformName | None,
    dims: Sequence[Hashable] | None,
) -> tuple[LatticeStats, CentredMoments, WarningLog]:
    """Make the pass over the data, or check that given statistics answer the question."""
    if isinstance(x, LatticeStats):
        stats, warnings = x, WarningLog()
        warnings.add(*stats.warnings)
        _require_match(stats, radius, boundary, mean, transform)
    else:
        boundary, wanted = boundary or "window", "global" if mean is None else mean
        stats = lattice_stats(
            x, radius, boundary=boundary, mean=wanted, transform=transform, dims=dims
        )
        warnings = WarningLog(stats.warnings)
    mean = stats.options["mean"] if mean is None else mean
    centre = 0.0 if stats.centring != "global" else None if isinstance(mean, str) else float(mean)
    return stats, CentredMoments(stats._tallies, discs_within(stats.radius), centre), warnings


def _require_match(
    stats: LatticeStats,
    radius: float | None,
    boundary: str | None,
    mean: Any,
    transform: str | None,
) -> None:
    remedy = "Leave that out, or make the statistics again."
    if radius is not None and discs_within(radius).largest > discs_within(stats.radius).largest:
        raise InputError(
            f"The statistics reach radius {stats.radius:.3g}, not {radius:.3g}. Ask for less, or "
            "make them again."
        )
    if mean is not None and not isinstance(mean, str):
        if np.ndim(mean):
            raise InputError(f"A map of means must be removed as the data are read. {remedy}")
        number("mean", np.asarray(mean).item())
        mean = "global"
    made = {"boundary": stats.boundary, "mean": stats.centring, "transform": stats.transform}
    for (name, had), asked in zip(made.items(), (boundary, mean, transform), strict=True):
        if asked is not None and asked != had:
            raise InputError(f"The statistics have {name} {had!r}, not {asked!r}. {remedy}")


def fitted_model(
    stats: LatticeStats,
    moments: CentredMoments,
    order: int,
    family: Family,
    by_likelihood: bool,
    warnings: WarningLog,
) -> GMRF:
    with one_blas_thread():
        found = estimate(moments, order, family, by_likelihood, warnings)
    attrs = {"orientation": stats.orientation} if stats.orientation else {}
    return GMRF(
        as_stencil(found.weights, **attrs),
        found.conditional_variance,
        moments.mean if stats.means is None else stats.means,
        stats.transform,
        standard_errors=as_stencil(found.standard_errors),
        torus=family.torus,
        nodes=found.nodes,
        data_variance=moments.variance,
        options={
            "order": order,
            "isotropic": family.isotropic,
            "boundary": stats.boundary,
            "rho": family.rho,
            "method": "likelihood" if by_likelihood else "cls",
        },
        warnings=warnings.messages,
    )
