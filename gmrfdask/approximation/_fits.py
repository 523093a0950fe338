"""The fit on a torus, a mask and a graph. Each returns the fields of an ``Approximation``."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import fft, linalg, ndimage
from scipy.sparse import csr_array

from gmrfdask._errors import InputError, WarningLog
from gmrfdask.approximation._floor import MOST_ROUNDS, Solution, Structure, minimise_above
from gmrfdask.approximation._graph import GraphStructure
from gmrfdask.approximation._masked import EXACT_CELLS, MaskedStructure
from gmrfdask.approximation._measures import SINGULAR, cholesky, exact_measures, window_covariance
from gmrfdask.approximation._rows import categorise, to_sparse
from gmrfdask.approximation._torus import TorusProblem
from gmrfdask.engine._progress import progress
from gmrfdask.fields._gmrf import GMRF, as_stencil
from gmrfdask.fields._stationary import (
    Model,
    Shape,
    checked_plane,
    covariance_matrix,
    on_torus,
)
from gmrfdask.fields._validity import Terms

_MOST_TORUS_CELLS = 2048**2
_LONGEST_LAG = 64


def fit_on_torus(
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
            "small for its range. Use a larger shape, or domain=."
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


def fit_on_mask(
    target: Model,
    mask: xr.DataArray,
    terms: Terms,
    count: int,
    alpha: float | None,
    warnings: WarningLog,
) -> dict[str, Any]:
    """A large mask has no "measures" yet, but the "window" that ``sampled_measures`` needs."""
    inside = mask.to_numpy()
    plane, categories = checked_plane(target, warnings), categorise(inside, count)
    structure = MaskedStructure(plane, categories, terms)
    exact = structure.cells <= EXACT_CELLS
    factor = cholesky(covariance_matrix(plane, *np.nonzero(inside))) if exact else None
    alpha = alpha or 0.5 / structure.largest_covariance_eigenvalue()
    solution = _minimise(structure, alpha, warnings)
    stencils = structure.stencils(solution.x)
    measured: dict[str, Any]
    if factor is None:
        measured = {"window": window_covariance(plane)}
    else:
        precision = to_sparse(structure.runs, structure.entries(solution.x))
        measured = {"measures": exact_measures(factor, precision)}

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
        **measured,
        "measures_exact": exact,
        "alpha": alpha,
        "unconstrained": _unconstrained(solution, alpha),
        "correlations": _correlations(lags, plane.at(*lags), fitted),
        "stencils": labelled.assign_coords(category=np.arange(1, len(stencils) + 1)),
        "categories": mask.copy(data=categories).rename("category"),
    }


def fit_on_graph(
    matrix: np.ndarray, adjacency: csr_array, alpha: float | None, warnings: WarningLog
) -> dict[str, Any]:
    factor, structure = cholesky(matrix), GraphStructure(matrix, adjacency)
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
