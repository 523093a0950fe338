"""``approximate``: the sparse GMRF nearest to a given covariance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np

from gmrfdask._checks import flag, number, one_of, renamed, whole_number
from gmrfdask._errors import InputError, WarningLog
from gmrfdask._types import MapLike, MatrixLike
from gmrfdask.approximation._fits import fit_on_graph, fit_on_mask, fit_on_torus
from gmrfdask.approximation._inputs import as_adjacency, as_mask, as_matrix
from gmrfdask.approximation._measures import sampled_measures
from gmrfdask.approximation._neighbours import DISCS, MAX_REACH, neighbourhood
from gmrfdask.approximation._result import Approximation
from gmrfdask.engine._tasks import active_client, map_tasks, one_blas_thread
from gmrfdask.fields._gmrf import GMRF
from gmrfdask.fields._stationary import (
    UNKNOWN_MEAN,
    Model,
    ModelLike,
    Shape,
    as_model,
    as_shape,
    data_units,
)
from gmrfdask.results._base import Result

_MOST_CATEGORIES = 8
_Fit = Callable[[WarningLog], dict[str, Any]]


def approximate(
    covariance: ModelLike | MatrixLike,
    *,
    shape: Shape | None = None,
    domain: MapLike | None = None,
    graph: MatrixLike | Result | None = None,
    size: int | None = None,
    order: int | None = None,
    criterion: Literal["cmls", "kl", "correlation"] = "cmls",
    isotropic: bool | None = None,
    categories: int | None = None,
    alpha: float | None = None,
    mask: MapLike | None = None,
) -> Approximation:
    """Fit a sparse GMRF to a given covariance, after Cressie and Verzelen (2008).

    Give one of ``shape``, ``domain`` and ``graph``. No data are needed.

    Parameters
    ----------
    covariance : Covariance, GMRF, a result that holds one, or array_like
        What to approximate. It is a matrix with ``graph``, and only then.
    shape : (int, int), optional
        Fit a stationary GMRF on a torus of so many rows and columns, 4,194,304 cells at most.
    domain : array_like of bool, optional
        Fit a GMRF on the True cells of this map, with entries that change near the boundary. The
        map has 16,777,216 cells at most.
    graph : array_like, sparse matrix or Graph, optional
        Fit a free entry of the precision wherever this is nonzero, and on the diagonal. At most
        4,096 nodes, 30,000 nodes and edges, and squared degrees that sum to 10 million.
    size : int, optional
        The odd side, up to 15, of a square neighbourhood. The default is 5.
    order : int, optional
        Or a disc: 1 has 4 neighbours, 2 has 8, 3 has 12, 4 has 20.
    criterion : {"cmls", "kl", "correlation"}
        Conditional-mean least squares; or, on a torus only, Kullback-Leibler divergence or Rue and
        Tjelmeland's matched correlation.
    isotropic : bool, optional
        Tie the weights that rotations and reflections of the lattice exchange. By default, if the
        covariance has that symmetry.
    categories : int, optional
        How many kinds of cell a domain has, by distance from its boundary: up to 8; 4 by default.
    alpha : float, optional
        The least eigenvalue allowed to the precision under "cmls". On a domain or graph the default
        is half the least of the target's own precision; on a torus, just above zero.
    mask : array_like of bool, optional
        The older name of ``domain``.

    Returns
    -------
    Approximation

    Warns
    -----
    GmrfWarning
        If the best predictor on a torus is no valid GMRF, or a search does not converge.

    Notes
    -----
    "correlation" weights a lag of length d by ``(1 + r / d) / d``, where r is the longest lag with
    a correlation of exp(-3) or more. It is a local search that starts from the "kl" fit, and takes
    a torus of up to 16,777,216 cells divided by the number of parameters.

    On a domain or graph, "cmls" minimises the paper's variant ``v(R) = tr(R S R) - 2 tr(R)``, where
    S is the covariance, over the precisions R whose eigenvalues are at least ``alpha``.

    On a domain, an entry of R depends on the lag and on the higher of the two cells' categories. A
    cell has category 1 if it lacks one of its 4 nearest neighbours, else 2 if it lacks one of 8,
    else 3 if it lacks one of 12, and so on; the last holds the rest. Cells near an edge, times
    their neighbours, may not exceed 134 million.

    Up to 2,000 cells, the floor and the measures are exact. Beyond that nothing of the size of S is
    formed. Lanczos iteration from a random start holds the floor to about 1%, which is a check and
    not a proof. The measures come from windows of 25 x 25 cells, one for the deep interior and 200
    near the edge: allow for errors of a quarter or so.

    On a cluster, those windows are spread over the workers. Each step of the fit itself needs the
    last, so it is one task on one worker.

    Examples
    --------
    >>> import numpy as np
    >>> import gmrfdask as gd
    >>> fit = gd.approximate(gd.Exponential(scale=2), shape=(32, 32), size=5)
    >>> fit.measures["zeta"] < 0.0001  # it predicts a cell within 0.01% of the best
    True
    >>> island = np.hypot(*np.mgrid[-5:6, -5:6]) < 5
    >>> gd.approximate(gd.Exponential(scale=2), domain=island, size=3).precision.shape
    (69, 69)
    """
    domain = renamed("domain", domain, "mask", mask)
    if sum(each is not None for each in (shape, domain, graph)) != 1:
        raise InputError("Give one domain: shape= for a torus, domain= for a map, or graph=.")
    one_of("criterion", criterion, ("cmls", "kl", "correlation"))
    if criterion != "cmls" and (shape is None or alpha is not None):
        raise InputError(
            f"The criterion {criterion!r} works only on a torus (shape=), without alpha. "
            "Use 'cmls' otherwise."
        )
    if categories is not None and domain is None:
        raise InputError("categories are of cells near a boundary; give domain= or leave it out.")
    alpha = None if alpha is None else number("alpha", alpha, above=0)
    options: dict[str, Any] = {"criterion": criterion, "alpha": alpha}
    warnings = WarningLog()
    if graph is not None:
        if (size, order, isotropic) != (None, None, None):
            raise InputError("A graph names the neighbours; leave out size, order and isotropic.")
        matrices = as_matrix(covariance), as_adjacency(graph, covariance)
        parts = _run(partial(fit_on_graph, *matrices, alpha), warnings)
        return Approximation(**parts, options=options, warnings=warnings.messages)
    target = as_model(covariance, "covariance")
    chosen = _neighbourhood_options(target, size, order, isotropic)
    terms = neighbourhood(**chosen)
    if shape is not None:
        options["shape"] = shape = as_shape(shape)
        parts = _run(partial(fit_on_torus, target, shape, terms, criterion, alpha), warnings)
    else:
        count = 4 if categories is None else categories
        options["categories"] = whole_number("categories", count, 1, _MOST_CATEGORIES)
        parts = _run(partial(fit_on_mask, target, as_mask(domain), terms, count, alpha), warnings)
        if not parts["measures_exact"]:
            fitted = parts["categories"].to_numpy(), parts["stencils"].to_numpy()
            parts["measures"] = sampled_measures(parts.pop("window"), *fitted)
    parts["model"] = _in_units_of(covariance, parts["model"])
    return Approximation(
        **parts, target=target, options=options | chosen, warnings=warnings.messages
    )


def _run(fit: _Fit, warnings: WarningLog) -> dict[str, Any]:
    """Run a fit on a worker if there is a cluster. Here, it shows its rounds and obeys Ctrl-C."""
    if active_client() is None:
        with one_blas_thread():
            return fit(warnings)
    ((parts, messages),) = map_tasks(_quietly, [fit], label="Approximating", resumable=False)
    warnings.add(*messages)
    return parts


def _quietly(fit: _Fit) -> tuple[dict[str, Any], tuple[str, ...]]:
    warnings = WarningLog(quiet=True)
    return fit(warnings), warnings.messages


def _neighbourhood_options(
    target: Model, size: int | None, order: int | None, isotropic: bool | None
) -> dict[str, Any]:
    if order is not None:
        if size is not None:
            raise InputError("Give size, for a square, or order, for a disc; not both.")
        order = whole_number("order", order, 1, len(DISCS) - 1)
    else:
        size = whole_number("size", 5 if size is None else size, 3, 2 * MAX_REACH + 1)
        if size % 2 == 0:
            raise InputError(f"size is {size}; a square centred on a cell has an odd side.")
    if isotropic is None and isinstance(target, GMRF):
        weights = target.stencil.to_numpy()
        isotropic = np.array_equal(weights, weights.T) and np.array_equal(weights, weights[::-1])
    elif isotropic is None:
        isotropic = getattr(target, "anisotropy", 1) == 1
    return {"size": size, "order": order, "isotropic": flag("isotropic", isotropic)}


def _in_units_of(source: Any, model: GMRF) -> GMRF:
    """Give a GMRF the mean and transform of what it approximates, or mark it as having no mean."""
    mean, transform, _ = data_units(source)
    if mean is None:
        return replace(model, transform=transform, options={"mean": UNKNOWN_MEAN})
    return replace(model, mean=mean, transform=transform)
