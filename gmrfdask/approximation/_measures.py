"""How close a precision R is to a covariance S, away from the torus.

``c`` is Cressie and Verzelen's ``c(R) - c(inverse of S)``, ``zeta`` is that over the second term,
and ``kl`` is the Kullback-Leibler divergence of the GMRF from the target.
"""

import numpy as np
import scipy.sparse
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, ndimage

from gmrfdask._errors import InputError
from gmrfdask.engine._tasks import map_tasks
from gmrfdask.fields._stationary import Plane, covariance_matrix

SINGULAR = (
    "The covariance is not positive definite, or is so smooth that it is singular to rounding: "
    "it has no precision to approximate. Add a small nugget (to the diagonal of a matrix)."
)
_WINDOW_REACH = 12  # a window of 625 cells is factored for each sampled cell
_SAMPLED_CELLS = 200
_WINDOWS_A_TASK = 16  # a tenth of a second: long beside the cost of a task


def cholesky(covariance: np.ndarray) -> np.ndarray:
    """Return the lower factor of a covariance matrix, refusing a singular one."""
    try:
        factor = linalg.cholesky(covariance, lower=True, check_finite=False)
    except linalg.LinAlgError as error:
        raise InputError(SINGULAR) from error
    if (np.diag(factor) ** 2 < 1e-13 * np.diag(covariance)).any():
        raise InputError(SINGULAR)
    return factor


def exact_measures(factor: np.ndarray, precision: scipy.sparse.csr_array) -> dict[str, float]:
    """Return the measures, given the Cholesky ``factor`` of the covariance."""
    product, diagonal = precision @ factor, precision.diagonal()
    error = np.einsum("ij,ij->i", product, product) @ (1 / diagonal) / diagonal.sum()
    least = len(factor) / (linalg.lapack.dtrtri(factor, lower=True)[0] ** 2).sum()
    pivots = np.diag(linalg.cholesky(precision.toarray())) * np.diag(factor)
    kl = (np.vdot(product, factor) - len(factor)) / 2 - np.log(pivots).sum()
    return _named(error, least, kl)


def window_covariance(plane: Plane) -> np.ndarray:
    """Return the covariance matrix of the cells of a window."""
    side = 2 * _WINDOW_REACH + 1
    return covariance_matrix(plane, *np.indices((side, side)).reshape(2, -1))


def sampled_measures(
    window: np.ndarray, categories: np.ndarray, stencils: np.ndarray
) -> dict[str, float]:
    """Estimate the measures, which are sums over cells, from a window round some of the cells.

    One cell stands for all those whose window is wholly interior; the others are sampled.
    """
    side = 2 * _WINDOW_REACH + 1
    deep = ndimage.minimum_filter(categories, side, mode="constant") == len(stencils)
    edge = np.flatnonzero((categories > 0) & ~deep)
    # In order of category, so that the rare cells nearest the edge get their due share.
    edge = np.random.default_rng(0).permutation(edge)
    edge = edge[np.argsort(categories.flat[edge], kind="stable")]
    count = min(_SAMPLED_CELLS, edge.size)
    cells = list(edge[((np.arange(count) + 0.5) * edge.size / count).astype(int)])
    weights = [edge.size / count] * count
    if deep.any():
        cells, weights = [*cells, np.argmax(deep)], [*weights, deep.sum()]
    padded = np.pad(categories, _WINDOW_REACH)
    places = zip(*np.unravel_index(cells, categories.shape), strict=True)
    terms = map_tasks(
        _cell_terms,
        [padded[y : y + side, x : x + side] for y, x in places],
        label="Measuring the fit",
        shared=(window, stencils),
        batch=_WINDOWS_A_TASK,
        resumable=False,
    )
    error, trace, true_trace, kl = np.array(weights) @ np.array(terms)
    return _named(error / trace, sum(weights) / true_trace, kl)


def _cell_terms(categories: np.ndarray, window: np.ndarray, stencils: np.ndarray) -> list[float]:
    """Return the central cell's terms of c's numerator, tr(R), tr(inverse of S) and kl."""
    inside = np.flatnonzero(categories)
    centre = int(np.searchsorted(inside, categories.size // 2))
    covariance = window[np.ix_(inside, inside)]
    precision = _precision(categories, stencils)
    factor, row = cholesky(covariance), precision[[centre]].toarray()[0]
    unit = (np.arange(len(factor)) == centre).astype(float)
    whitened = linalg.solve_triangular(factor, unit, lower=True, check_finite=False)
    # By the chain rule, kl adds up the divergences of each cell's law given the cells before it.
    later = precision[centre:]
    response = linalg.cho_solve(linalg.cho_factor(later[:, centre:].toarray()), unit[centre:])
    innovation = response @ later / np.sqrt(response[0])
    spread = innovation @ covariance @ innovation
    kl = (spread - 1) / 2 - np.log(innovation[centre] * factor[centre, centre])
    return [row @ covariance @ row / row[centre], row[centre], whitened @ whitened, kl]


def _precision(categories: np.ndarray, stencils: np.ndarray) -> scipy.sparse.csr_array:
    """Return the precision among a window's cells. A pair takes the higher of its categories."""
    inside, side = categories > 0, stencils.shape[1]
    numbers = np.cumsum(inside).reshape(inside.shape) - 1
    others, their_numbers = (
        sliding_window_view(np.pad(each, side // 2), (side, side))[inside]
        for each in (categories, numbers)
    )
    cell, dy, dx = pairs = np.nonzero(others)
    entries = stencils[np.maximum(categories[inside][cell], others[pairs]) - 1, dy, dx]
    return scipy.sparse.csr_array((entries, (cell, their_numbers[pairs])), (len(others),) * 2)


def _named(error: float, least: float, kl: float) -> dict[str, float]:
    excess = max(float(error - least), 0.0)
    return {"zeta": excess / float(least), "c": excess, "kl": max(float(kl), 0.0)}
