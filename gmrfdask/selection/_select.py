"""Choosing a GMRF's neighbourhood from the data."""

from __future__ import annotations

from typing import Any, Literal, overload

import numpy as np
import xarray as xr

from gmrfdask._checks import number, one_of
from gmrfdask._errors import InputError
from gmrfdask._types import Boundary, Dims, GroupBy, LatticeLike, Mean, TransformName
from gmrfdask.engine._tasks import one_blas_thread
from gmrfdask.fields._discs import MAX_RADIUS, discs_within
from gmrfdask.lattice._lattice import as_lattice
from gmrfdask.selection._choice import CRITERIA, Choice, choose
from gmrfdask.selection._cls import CentredMoments
from gmrfdask.selection._fit import family_for, fitted_model, moments_for
from gmrfdask.selection._grouped import GroupedSelection, select_by
from gmrfdask.selection._result import Selection
from gmrfdask.selection._stats import LatticeStats


@overload
def select_neighbourhood(
    x: LatticeLike | LatticeStats, radius: float | None = None, *, by: None = None, **options: Any
) -> Selection: ...
@overload
def select_neighbourhood(
    x: LatticeLike | LatticeStats, radius: float | None = None, *, by: GroupBy, **options: Any
) -> GroupedSelection: ...
def select_neighbourhood(  # type: ignore[misc]
    x: LatticeLike | LatticeStats,
    radius: float | None = None,
    *,
    isotropic: bool = False,
    boundary: Boundary | None = None,
    criterion: Literal["auto", "slope", "cv", "aic", "bic"] = "auto",
    mean: Mean | None = None,
    transform: TransformName | None = None,
    rho: float | None = None,
    by: GroupBy | None = None,
    dims: Dims | None = None,
) -> Selection | GroupedSelection:
    """Choose the disc of neighbours on which a cell depends, and fit a GMRF on it.

    Every disc up to the radius is fitted by conditional least squares on the same nodes, those
    whose largest disc is observed. The winner is then fitted again on all of its own nodes.

    Parameters
    ----------
    x : array_like or LatticeStats
        A NumPy, Dask or xarray lattice with NaN for missing cells, or its statistics.
    radius : float, optional
        Of the largest disc, in cells, from 1 to 12. By default 6, reduced with a warning until a
        fifth of the observed cells, and ten for each parameter, are nodes.
    isotropic : bool
        Give one weight to offsets that a reflection or a quarter turn exchanges.
    boundary : {"window", "torus"}, optional
        By default "window", or that of the statistics.
    criterion : {"auto", "slope", "cv", "aic", "bic"}
        "slope" is the dimension jump of [1]_. "cv" takes the least held-out error. "auto" is the
        jump with its penalty capped and, given 2000 nodes, checked against the held-out errors: it
        stays within 0.5% of the least. "aic" and "bic" fit by maximum likelihood, on a torus
        without missing cells.
    mean : {"global", "sample", "pixel"}, float or array_like, optional
        The mean of all observed cells (the default; with ``by``, of each group), each sample's
        own, each pixel's own, a known number, or a known (y, x) map.
    transform : {None, "log1p", "sqrt", "log", "dB"}
        Applied to the values first.
    rho : float, optional
        A bound, above 1, on the precision's largest eigenvalue times the conditional variance.
    by : str or array_like, optional
        Make one selection for each "sample"; each "tile:N" of N x N cells; each "year", "season",
        "month", "dayofyear", "date" or "hour"; each value of a coordinate along the samples; or
        each of the labels given, one a sample.
    dims : pair of names, optional
        The lattice axes, y then x. By default the last two.

    Returns
    -------
    Selection, or GroupedSelection if ``by`` is given

    Notes
    -----
    All candidates share their nodes. Algorithm 5.1 of [1]_ gives each its own, and the noise of the
    border then swamps the penalty.

    With n nodes, "slope" takes the least ``contrast + N * dimension / n``, where N is twice the
    value at which the chosen dimension jumps most (Algorithms 4.1 and 4.2). On large lattices even
    the largest discs still remove bias; the jump measures that, and too small a disc is chosen.

    With c the least contrast, "auto" caps N at 8 c. From 2000 nodes on, N is also at least
    ``3 * c * log(n / 50_000)``, and at least a parameter's measured cost: n times the growth, per
    parameter, of held-out less fitted error.

    With ``by``, a tile's nodes may have neighbours in the next tile. Tiles stay open until the last
    sample, so their number is limited by 1 GiB of statistics: about 750 at radius 6, and 11,000 at
    radius 3.

    References
    ----------
    .. [1] N. Verzelen (2009), Data-driven neighborhood selection of a Gaussian field, INRIA
       research report 6798.

    Examples
    --------
    >>> import gmrfdask as gd
    >>> truth = gd.GMRF([[0, 0.1, 0], [0.3, 0, 0.3], [0, 0.1, 0]])
    >>> x = gd.simulate(truth, shape=(64, 64), samples=4, seed=0)
    >>> gd.select_neighbourhood(x, radius=3).order
    1
    """
    by_likelihood = one_of("criterion", criterion, CRITERIA) in ("aic", "bic")
    if radius is not None:
        radius = number("radius", radius, least=1, most=MAX_RADIUS)
    family = family_for(x, dims, isotropic, boundary, rho, by_likelihood)
    if by is not None:
        if isinstance(x, LatticeStats):
            raise InputError("Statistics are summed over all groups, so by= needs the data.")
        lattice = as_lattice(x, dims, transform)
        return select_by(lattice, by, radius, family, criterion, "global" if mean is None else mean)

    stats, moments, warnings = moments_for(x, radius, boundary, mean, transform, dims)
    largest = discs_within(radius or stats.radius).largest
    if largest == 0:
        raise InputError(
            "These statistics reach no neighbour. Make them with a radius of 1 or more."
        )
    radius = radius or stats.options["radius"]
    with one_blas_thread():
        choice = choose(moments, largest, radius is not None, family, criterion, warnings)
    model = fitted_model(stats, moments, choice.order, family, by_likelihood, warnings)
    steps = {"penalty": choice.path.penalties, "order": choice.path.models}
    steps["dimension"] = choice.dimensions[choice.path.models]
    return Selection(
        order=choice.order,
        model=model,
        candidates=_candidates(choice, moments, criterion),
        path=xr.Dataset({name: ("step", values) for name, values in steps.items()}),
        jump=choice.jump,
        penalty=float(choice.penalty),
        adequate_order=choice.adequate_order,
        nodes=choice.nodes,
        node_share=float(choice.nodes / moments.nodes[0]),
        options={
            "radius": radius,
            "isotropic": family.isotropic,
            "boundary": stats.boundary,
            "criterion": criterion,
            "mean": stats.options["mean"] if mean is None or np.ndim(mean) else _plain(mean),
            "transform": stats.transform,
            "rho": family.rho,
        },
        warnings=warnings.messages,
    )


def _plain(mean: Any) -> str | float:
    return mean if isinstance(mean, str) else float(mean)


def _candidates(choice: Choice, moments: CentredMoments, criterion: str) -> xr.Dataset:
    count = len(choice.dimensions)
    columns = {
        "radius": np.sqrt(moments.discs.squared_radii[:count]),
        "neighbours": 2 * moments.discs.pairs[:count],
        "dimension": choice.dimensions,
        "contrast": choice.fits.contrasts,
        "held_out_error": choice.fits.held_out_errors,
        "constrained": choice.fits.binding,
    }
    if choice.information is not None:
        columns[criterion] = choice.information
    variables = {name: ("order", values) for name, values in columns.items()}
    return xr.Dataset(variables, {"order": np.arange(count)})
