"""``approximate``: the sparse GMRF nearest to a given covariance."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from scipy import fft, linalg, ndimage

from gmrfdask._checks import flag, number, one_of, whole_number
from gmrfdask._errors import InputError, WarningLog
from gmrfdask._types import MapLike, MatrixLike
from gmrfdask.approximation._floor import MOST_ROUNDS, Solution, Structure, minimise_above
from gmrfdask.approximation._graph import GraphStructure
from gmrfdask.approximation._inputs import as_adjacency, as_mask, as_matrix
from gmrfdask.approximation._masked import EXACT_CELLS, MaskedStructure
from gmrfdask.approximation._measures import SINGULAR, cholesky, exact_measures, sampled_measures
from gmrfdask.approximation._neighbours import DISCS, MAX_REACH, neighbourhood
from gmrfdask.approximation._result import Approximation
from gmrfdask.approximation._rows import categorise, to_sparse
from gmrfdask.approximation._torus import TorusProblem
from gmrfdask.engine._progress import progress
from gmrfdask.engine._tasks import one_blas_thread
from gmrfdask.fields._gmrf import GMRF, as_stencil
from gmrfdask.fields._stationary import (
    UNKNOWN_MEAN,
    Model,
    ModelLike,
    Shape,
    as_model,
    as_shape,
    checked_plane,
    covariance_matrix,
    data_units,
    on_torus,
)
from gmrfdask.fields._validity import Terms
from gmrfdask.results._base import Result

_MOST_TORUS_CELLS = 2048**2
_MOST_CATEGORIES = 8
_LONGEST_LAG = 64


def approximate(
    covariance: ModelLike | MatrixLike,
    *,
    shape: Shape | None = None,
    mask: MapLike | None = None,
    graph: MatrixLike | Result | None = None,
    size: int | None = None,
    order: int | None = None,
    criterion: Literal["cmls", "kl", "correlation"] = "cmls",
    isotropic: bool | None = None,
    categories: int | None = None,
    alpha: float | None = None,
) -> Approximation:
    """Fit a sparse GMRF to a given covariance, after Cressie and Verzelen (2008).

    Give one of ``shape``, ``mask`` and ``graph``.

    Parameters
    ----------
    covariance : Covariance, GMRF, a result that holds one, or with ``graph`` a matrix
    shape : (rows, columns), optional
        Fit a stationary GMRF on this torus.
    mask : 2-D array of bool, optional
        Fit a GMRF on the True cells, with entries that change near the boundary.
    graph : square array, sparse matrix or Graph, optional
        Fit a free entry of the precision wherever this is nonzero, and on the diagonal.
    size : int, optional
        The odd side, up to 15, of a square neighbourhood. The default is 5.
    order : int, optional
        Or a disc: 1 has 4 neighbours, 2 has 8, 3 has 12, 4 has 20.
    criterion : {"cmls", "kl", "correlation"}
        Conditional-mean least squares, which on a mask or graph is the paper's variant v; or, on
        a torus only, Kullback-Leibler divergence or Rue and Tjelmeland's matched correlation.
    isotropic : bool, optional
        Tie the weights that rotations and reflections of the lattice exchange. By default, if the
        covariance has that symmetry.
    categories : int, optional
        How many kinds of cell a mask has, by distance from its boundary: up to 8; 4 by default.
    alpha : float, optional
        The least eigenvalue allowed to the precision under "cmls". On a mask or graph the default
        is half the least of the target's own precision; on a torus, just above zero.

    Returns
    -------
    Approximation
    """
    if sum(domain is not None for domain in (shape, mask, graph)) != 1:
        raise InputError("Give one domain: shape= for a torus, mask= or graph=.")
    one_of("criterion", criterion, ("cmls", "kl", "correlation"))
    if criterion != "cmls" and (shape is None or alpha is not None):
        raise InputError(
            f"The criterion {criterion!r} works only on a torus (shape=), without alpha. "
            "Use 'cmls' otherwise."
        )
    if categories is not None and mask is None:
        raise InputError(
            "categories are of cells near a mask's boundary; give mask= or leave it out."
        )
    alpha = None if alpha is None else number("alpha", alpha, above=0)
    options: dict[str, Any] = {"criterion": criterion, "alpha": alpha}
    warnings = WarningLog()
    with one_blas_thread():
        if graph is not None:
            if (size, order, isotropic) != (None, None, None):
                raise InputError(
                    "A graph names the neighbours; leave out size, order and isotropic."
                )
            parts = _on_graph(covariance, graph, alpha, warnings)
            return Approximation(**parts, options=options, warnings=warnings.messages)
        target = as_model(covariance, "covariance")
        chosen = _neighbourhood_options(target, size, order, isotropic)
        terms = neighbourhood(**chosen)
        if shape is not None:
            options["shape"] = shape = as_shape(shape)
            parts = _on_torus(target, shape, terms, criterion, alpha, warnings)
        else:
            count = 4 if categories is None else categories
            options["categories"] = whole_number("categories", count, 1, _MOST_CATEGORIES)
            parts = _on_mask(target, as_mask(mask), terms, count, alpha, warnings)
    parts["model"] = _in_units_of(covariance, parts["model"])
    return Approximation(
        **parts, target=target, options=options | chosen, warnings=warnings.messages
    )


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


def _on_torus(
    target: Model,
    shape: Shape,
    terms: Terms,
    criterion: str,
    alpha: float | None,
    warnings: WarningLog,
) -> dict[str, Any]:
    side = 2 * int(terms.offsets.max()) + 1
    if min(shape) < side or math.prod(shape) > _MOST_TORUS_CELLS:
        raise InputError(
            f"shape is {shape}; the torus needs sides of at least {side} for this neighbourhood, "
            f"and at most {_MOST_TORUS_CELLS:,} cells. One a few ranges wide serves any lattice."
        )
    circulant = on_torus(target, shape)
    least = circulant._half.min() / circulant._half.max()
    if least < -1e-13:
        raise InputError(
            f"{target!r} has negative eigenvalues on a {shape[0]} x {shape[1]} torus, which is too "
            "small for its range. Use a larger shape, or a mask."
        )
    if least < 1e-14:
        raise InputError(SINGULAR)
    problem, unconstrained = TorusProblem(circulant, terms), {}
    if criterion == "cmls":
        entries, free, binds = problem.least_squares(alpha)
        if binds:
            least = float(problem.symbol(free).min())
            unconstrained = {"least_eigenvalue": least, "zeta": problem.zeta(free)}
        if binds and alpha is None:
            warnings.add(
                "The best predictor on this neighbourhood is no valid GMRF, so the fit lies on the "
                "boundary of validity: it predicts well, but its variance and correlations are far "
                f"too large. To simulate from it, set alpha near {1 / circulant._half.max():.2g}, "
                "widen the neighbourhood, or use another criterion."
            )
    elif criterion == "kl":
        entries = problem.kullback_leibler(warnings)
    else:
        entries = problem.matched_correlation(warnings)
    fitted = fft.irfft2(1 / problem.symbol(entries), shape)
    lags = _axis_lags(shape[0] // 2, shape[1] // 2)
    return {
        "model": _model(terms.stencil(-entries[1:] / entries[0]), 1 / entries[0], shape),
        "measures": problem.measures(entries),
        "alpha": alpha,
        "unconstrained": unconstrained,
        "correlations": _correlations(lags, circulant.base[lags], fitted[lags]),
    }


def _on_mask(
    target: Model,
    mask: xr.DataArray,
    terms: Terms,
    count: int,
    alpha: float | None,
    warnings: WarningLog,
) -> dict[str, Any]:
    inside = mask.to_numpy()
    plane, categories = checked_plane(target, warnings), categorise(inside, count)
    structure = MaskedStructure(plane, categories, terms)
    exact = structure.cells <= EXACT_CELLS
    factor = cholesky(covariance_matrix(plane, *np.nonzero(inside))) if exact else None
    alpha = alpha or 0.5 / structure.largest_covariance_eigenvalue()
    solution = _minimise(structure, alpha, warnings)
    stencils = structure.stencils(solution.x)
    if factor is None:
        measures = sampled_measures(plane, categories, stencils)
    else:
        measures = exact_measures(factor, to_sparse(structure.runs, structure.entries(solution.x)))

    depth = ndimage.distance_transform_cdt(np.pad(inside, 1))[1:-1, 1:-1]
    y, x = np.unravel_index(np.argmax(depth), inside.shape)
    dy, dx = _axis_lags(inside.shape[0] - 1 - y, inside.shape[1] - 1 - x)
    lags = dy[inside[y + dy, x + dx]], dx[inside[y + dy, x + dx]]
    numbers = np.cumsum(inside).reshape(inside.shape) - 1
    fitted = structure.covariances_with(solution.x, numbers[y, x])[
        numbers[y + lags[0], x + lags[1]]
    ]

    reach = stencils.shape[1] // 2
    diagonal = stencils[-1, reach, reach]
    weights = -stencils[-1] / diagonal
    weights[reach, reach] = 0
    labelled = xr.concat([as_stencil(each) for each in stencils], "category")
    return {
        "model": _model(weights, 1 / diagonal, None),
        "measures": measures,
        "measures_exact": exact,
        "alpha": alpha,
        "unconstrained": _unconstrained(solution, alpha),
        "correlations": _correlations(lags, plane.at(*lags), fitted),
        "stencils": labelled.assign_coords(category=np.arange(1, len(stencils) + 1)),
        "categories": mask.copy(data=categories).rename("category"),
    }


def _on_graph(
    covariance: Any, graph: Any, alpha: float | None, warnings: WarningLog
) -> dict[str, Any]:
    matrix = as_matrix(covariance)
    adjacency, factor = as_adjacency(graph, covariance), cholesky(matrix)
    structure = GraphStructure(matrix, adjacency)
    alpha = alpha or 0.5 / float(linalg.eigvalsh(matrix, subset_by_index=[len(matrix) - 1] * 2)[0])
    solution = _minimise(structure, alpha, warnings)
    precision = structure.precision(solution.x)
    hub = int(np.argmax(np.diff(precision.indptr)))
    fitted = linalg.cho_solve(linalg.cho_factor(precision.toarray()), np.eye(len(matrix)))
    table = {"node": np.arange(len(matrix))}
    for name, each in ("target", matrix), ("fitted", fitted):
        table[name] = each[hub] / np.sqrt(each[hub, hub] * np.diag(each))
    return {
        "measures": exact_measures(factor, precision),
        "alpha": alpha,
        "unconstrained": _unconstrained(solution, alpha),
        "correlations": pd.DataFrame(table),
        "_graph_precision": precision,
    }


def _minimise(structure: Structure, alpha: float, warnings: WarningLog) -> Solution:
    with progress("Keeping the precision valid", MOST_ROUNDS) as advance:
        return minimise_above(structure, alpha, warnings, advance)


def _model(weights: np.ndarray, variance: float, torus: Shape | None) -> GMRF:
    return GMRF(as_stencil(weights), variance, torus=torus)


def _in_units_of(source: Any, model: GMRF) -> GMRF:
    """Give a GMRF the mean and transform of what it approximates, or mark it as having no mean."""
    mean, transform, _ = data_units(source)
    if mean is None:
        return replace(model, transform=transform, options={"mean": UNKNOWN_MEAN})
    return replace(model, mean=mean, transform=transform)


def _unconstrained(solution: Solution, alpha: float) -> dict[str, float]:
    least = solution.free_eigenvalue
    return {"least_eigenvalue": least} if least < alpha else {}


def _axis_lags(rows: Any, columns: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return lags along a row, from zero, and then down a column."""
    dx, dy = np.arange(min(columns, _LONGEST_LAG) + 1), np.arange(1, min(rows, _LONGEST_LAG) + 1)
    return np.r_[0 * dx, dy], np.r_[dx, 0 * dy]


def _correlations(lags: Any, target: np.ndarray, fitted: np.ndarray) -> pd.DataFrame:
    columns = {"target": target / target[0], "fitted": fitted / fitted[0]}
    return pd.DataFrame({"dy": lags[0], "dx": lags[1]} | columns)
