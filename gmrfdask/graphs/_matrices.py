"""Matrices too large for memory, kept in a scratch folder and visited a panel at a time."""

import os
import shutil
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from gmrfdask._errors import InputError
from gmrfdask._kernels import read_only
from gmrfdask.engine._cluster import require_on_workers
from gmrfdask.engine._plan import block_cells
from gmrfdask.engine._scratch import REMEDY, scratch_folder
from gmrfdask.engine._tasks import active_client


@dataclass(frozen=True)
class DiskMatrix:
    """A float64 matrix that lies row after row in a file, from the value at ``start`` on.

    Only the calling process writes, because hosts that share a file overwrite each other's pages.
    Every access maps the file afresh, so that the pages it touched stop counting as memory in use.
    """

    path: Path
    shape: tuple[int, int]
    start: int = 0

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> np.ndarray:
        return np.array(self.mapped()[key])

    def __setitem__(self, key: Any, values: np.ndarray) -> None:
        np.memmap(self.path, np.float64, "r+", 8 * self.start, self.shape)[key] = values

    def mapped(self) -> np.ndarray:
        """Return the whole matrix, read-only; a part is read when it is touched."""
        return np.asarray(np.memmap(self.path, np.float64, "r", 8 * self.start, self.shape))


Matrix = np.ndarray | DiskMatrix


class Scratch:
    """Hands out matrices on disk, and removes them at the end of a ``with`` block."""

    def __init__(self) -> None:
        self._folder: Path | None = None
        self._files: list[Path] = []

    def __enter__(self) -> "Scratch":
        return self

    def __exit__(self, *_: object) -> None:
        if self._folder is not None:
            shutil.rmtree(self._folder, ignore_errors=True)

    def matrix(self, shape: tuple[int, int], what: str) -> DiskMatrix:
        """Reserve room for ``what``, where every worker can see it."""
        size = 8 * shape[0] * shape[1]
        parent = scratch_folder(size, f"{what} ({shape[0]:,} x {shape[1]:,})")
        try:
            path = self._reserve(parent, size)
        except OSError as error:
            raise InputError(
                f"Cannot keep {what} in {parent}: {error.strerror}. {REMEDY}."
            ) from error
        require_on_workers(())  # other faults of the cluster keep their own message
        try:
            require_on_workers([path])
        except InputError as error:
            raise InputError(
                f"The workers cannot all see {parent}, where {what} must be kept. "
                f"{REMEDY}: one that every host mounts at the same path."
            ) from error
        return DiskMatrix(path, shape)

    def publish(self) -> None:
        """Make what has been written visible to other hosts."""
        for path in self._files if active_client() else ():
            with path.open("r+b") as file:
                os.fsync(file.fileno())

    def _reserve(self, parent: Path, size: int) -> Path:
        if self._folder is None:
            self._folder = Path(tempfile.mkdtemp(prefix="gmrfdask-", dir=parent))
        self._files.append(path := self._folder / f"matrix-{len(self._files)}")
        with path.open("wb") as file:
            file.truncate(size)
            # A disk that fills up under a mapping kills the process without a message.
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, size)
        return path


def panels(count: int, length: int, start: int = 0) -> list[slice]:
    """Divide the vectors from ``start`` to ``count``, of this length, into runs of one block."""
    step = max(1, block_cells() // length)
    return [slice(first, min(first + step, count)) for first in range(start, count, step)]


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
