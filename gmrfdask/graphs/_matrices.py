"""Matrices in memory or on disk, visited a panel at a time."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from gmrfdask._kernels import read_only
from gmrfdask.engine._plan import panels
from gmrfdask.engine._scratch import DiskMatrix

Matrix = np.ndarray | DiskMatrix


def view(matrix: Matrix) -> np.ndarray:
    """Return a matrix as a read-only array, without reading or copying it."""
    return matrix.mapped() if isinstance(matrix, DiskMatrix) else read_only(matrix)


def dot_rows(vectors: np.ndarray, matrix: Matrix, out: np.ndarray | None = None) -> np.ndarray:
    """Return ``vectors @ matrix.T``."""
    if isinstance(matrix, np.ndarray):
        return np.matmul(vectors, matrix.T, out=out)
    out = np.empty((len(vectors), len(matrix))) if out is None else out
    for rows in panels(*matrix.shape):
        np.matmul(vectors, matrix.mapped()[rows].T, out=out[:, rows])
    return out


def overwrite(old: Matrix, shape: tuple[int, int], parts: Iterable[np.ndarray]) -> Matrix:
    """Stack runs of rows into a matrix that is kept where ``old`` is, and replaces it on disk.

    A run may be made from ``old``, if it is no larger than what it was made from.
    """
    new = replace(old, shape=shape) if isinstance(old, DiskMatrix) else np.empty(shape)
    done = 0
    for part in parts:
        new[done : done + len(part)] = part
        done += len(part)
    return new


def keep(matrix: Matrix, rows: np.ndarray, columns: np.ndarray | None = None) -> Matrix:
    """Return a matrix with only the rows and columns marked true; the old one is used up."""
    if rows.all():
        return matrix
    wanted = np.ones(matrix.shape[1], bool) if columns is None else columns
    parts = (matrix[run][np.ix_(rows[run], wanted)] for run in panels(*matrix.shape))
    return overwrite(matrix, (int(rows.sum()), int(wanted.sum())), parts)
