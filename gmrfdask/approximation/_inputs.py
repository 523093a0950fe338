"""Checks of the masks, covariance matrices and graphs that ``approximate`` takes."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr

from gmrfdask._errors import InputError
from gmrfdask.engine._tasks import compute

_MOST_MASK_CELLS = 2**24
_MOST_NODES = 4096  # a dense matrix of 128 MiB


def as_mask(mask: Any) -> xr.DataArray:
    """Return a 2-D boolean mask, with the names and coordinates that it came with."""
    shape = np.shape(mask)
    if len(shape) < 2 or any(n != 1 for n in shape[:-2]):
        raise InputError(f"domain has shape {shape}; give one 2-D array that is True inside.")
    if shape[-2] * shape[-1] > _MOST_MASK_CELLS:
        raise InputError(
            f"The domain's {shape[-2]:,} x {shape[-1]:,} cells are over the limit of "
            f"{_MOST_MASK_CELLS:,}. Crop it, or fit on a torus (shape=) and use that model."
        )
    if isinstance(mask, xr.DataArray):
        (mask,) = compute(mask[(0,) * (mask.ndim - 2)])
    else:
        mask = xr.DataArray(np.reshape(np.ma.filled(mask, 0), shape[-2:]), dims=("y", "x"))
    if mask.dtype.kind not in "biuf" or not ((mask == 0) | (mask == 1) | mask.isnull()).all():
        raise InputError(
            "domain must hold only True and False, or 1 and 0. For the observed cells of a field, "
            "give numpy.isfinite(field)."
        )
    if not (mask == 1).any():
        raise InputError("The domain is empty; it must be True inside.")
    return (mask == 1).drop_attrs(deep=False)


def as_matrix(covariance: Any) -> np.ndarray:
    """Return a symmetric matrix of floats."""
    shape = np.shape(covariance)
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise InputError(
            "With graph=, give the covariance as a square matrix. For a family on a lattice, use "
            "shape= or domain=."
        )
    if shape[0] > _MOST_NODES:
        raise InputError(
            f"The covariance has {shape[0]:,} rows, over the limit of {_MOST_NODES:,}. For a "
            "stationary field on a lattice, give its family and domain=."
        )
    matrix = covariance.toarray() if scipy.sparse.issparse(covariance) else np.asarray(covariance)
    if matrix.dtype.kind not in "iuf" or not np.isfinite(matrix).all():
        raise InputError("The covariance matrix must hold only finite numbers.")
    matrix = matrix.astype(float)
    spread = np.sqrt(np.abs(np.diag(matrix)))
    if (np.abs(matrix - matrix.T) > 1e-5 * spread * spread[:, None]).any():
        raise InputError("The covariance matrix is not symmetric; check that it is a covariance.")
    return (matrix + matrix.T) / 2


def as_adjacency(graph: Any, covariance: Any) -> scipy.sparse.csr_array:
    """Return 1 at every edge, in both directions, whichever one the caller's matrix marks."""
    graph = getattr(graph, "adjacency", graph)
    if np.shape(graph) != np.shape(covariance):
        raise InputError(
            f"graph has shape {np.shape(graph)} and the covariance {np.shape(covariance)}; give an "
            "adjacency matrix with a row and a column for each variable."
        )
    labelled = isinstance(graph, pd.DataFrame) and isinstance(covariance, pd.DataFrame)
    if labelled and not graph.columns.equals(covariance.columns):
        raise InputError("graph and the covariance name different columns; put them in one order.")
    marks = graph if scipy.sparse.issparse(graph) else np.asarray(graph)
    if marks.dtype.kind not in "biuf":
        raise InputError("graph must hold numbers or booleans: nonzero where there is an edge.")
    marks = scipy.sparse.csr_array(marks, dtype=float)
    if not np.isfinite(marks.data).all():
        raise InputError("graph has missing or infinite entries; put 0 where there is no edge.")
    return scipy.sparse.csr_array((abs(marks) + abs(marks.T)) > 0, dtype=float)
