"""The layers of a result, by period and region: in memory if they are small, and else on disk."""

from __future__ import annotations

import weakref
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np

from gmrfdask._errors import InputError
from gmrfdask.engine._scratch import DiskMatrix, Scratch

_MEANS_AT_ONCE, _MEANS_IN_MEMORY = 2**19, 2**20  # 16 and 32 MiB
_NAMES = ("estimate", "lower", "upper", "observed")


class Tables:
    """``layers`` are read and written in ``batches`` of periods. Their files last as long as this
    object does, or any array that ``finished`` gave."""

    def __init__(self, periods: int, regions: int) -> None:
        self._step = max(1, _MEANS_AT_ONCE // regions)
        starts = range(0, periods, self._step)
        self.batches = [slice(start, min(periods, start + self._step)) for start in starts]
        self._scratch, shape = Scratch(), (periods, regions)
        weakref.finalize(self, self._scratch.__exit__)
        self.layers: dict[str, Any] = self._on_disk(shape) or {n: np.empty(shape) for n in _NAMES}

    def _on_disk(self, shape: tuple[int, int]) -> dict[str, DiskMatrix]:
        if shape[0] * shape[1] <= _MEANS_IN_MEMORY:
            return {}
        try:
            return {name: self._scratch.matrix(shape, "the means") for name in _NAMES}
        except InputError:  # there is no room, or the workers cannot see it
            self._scratch.__exit__()
            self._scratch = Scratch()
            return {}

    def finished(self) -> dict[str, np.ndarray | da.Array]:
        """Return the layers; those on disk are lazy."""
        if isinstance(self.layers["estimate"], np.ndarray):
            return self.layers
        self._scratch.publish()
        options = {"chunks": (self._step, -1), "name": False, "meta": np.empty((0, 0))}
        return {
            name: da.from_array(_Layer(self, name, layer.shape), **options)
            for name, layer in self.layers.items()
        }


@dataclass(frozen=True, eq=False)
class _Layer:
    tables: Tables
    name: str
    shape: tuple[int, int]
    ndim = 2
    dtype = np.dtype(float)

    def __getitem__(self, key: Any) -> np.ndarray:
        return np.asarray(self.tables.layers[self.name][key])
