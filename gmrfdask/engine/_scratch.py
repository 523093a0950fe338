"""Where work that is too large for memory goes: Dask's temporary directory, or the system's."""

import os
import shutil
import tempfile
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
import numpy as np

from gmrfdask._errors import InputError
from gmrfdask.engine._tasks import active_client
from gmrfdask.engine._workers import require_on_workers

REMEDY = "Name another folder with --scratch (Dask's setting temporary-directory)"


def scratch_at(folder: str | None) -> AbstractContextManager[Any]:
    """Name the scratch folder for a ``with`` block; None leaves it as it is."""
    return dask.config.set({} if folder is None else {"temporary-directory": folder})


def scratch_path() -> str:
    return os.path.abspath(dask.config.get("temporary-directory", None) or tempfile.gettempdir())


def scratch_folder(size: float, what: str) -> Path:
    """Return the folder, if it has room for ``what``, which takes ``size`` bytes."""
    folder = Path(scratch_path())
    if not folder.is_dir():
        raise InputError(f"The scratch folder {folder} does not exist. {REMEDY}.")
    if size > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"Keeping {what} needs {size / 2**30:,.3g} GiB in {folder}, which has "
            f"{free / 2**30:,.3g} GiB free. {REMEDY}, or analyse less at a time."
        )
    return folder


@dataclass(frozen=True)
class DiskMatrix:
    """A matrix that lies row after row in a file, from the value at ``start`` on.

    Only the calling process writes, because hosts that share a file overwrite each other's pages.
    Every access maps the file afresh, so that the pages it touched stop counting as memory in use.
    """

    path: Path
    shape: tuple[int, int]
    start: int = 0
    dtype: Any = np.float64

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> np.ndarray:
        return np.array(self.mapped()[key])

    def __setitem__(self, key: Any, values: np.ndarray) -> None:
        self.mapped("r+")[key] = values

    def __fingerprint__(self) -> Any:
        # The path differs from run to run, and the steps that filled it have checked the data.
        return self.shape, self[:: 1 + len(self) // 16]

    def mapped(self, mode: Any = "r") -> np.ndarray:
        """Return the whole matrix; a part is read when it is touched."""
        offset = self.start * np.dtype(self.dtype).itemsize
        return np.asarray(np.memmap(str(self.path), self.dtype, mode, offset, self.shape))

    def write(self, top: int, left: int, values: np.ndarray) -> None:
        if values.shape[1] < self.shape[1]:
            self[top : top + len(values), left : left + values.shape[1]] = values
            return
        with self.path.open("r+b") as file:  # for whole rows, this spares a fault for each page
            file.seek((self.start + top * self.shape[1]) * np.dtype(self.dtype).itemsize)
            file.write(np.ascontiguousarray(values, self.dtype).data)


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

    def matrix(self, shape: tuple[int, int], what: str, dtype: Any = np.float64) -> DiskMatrix:
        """Reserve room for ``what``, where every worker can see it."""
        size = np.dtype(dtype).itemsize * shape[0] * shape[1]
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
        return DiskMatrix(path, shape, 0, dtype)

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
