"""Groups of a lattice's cells, for ``by=``: samples, labelled sets of samples, or tiles."""

import re
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gmrfdask._errors import InputError
from gmrfdask.engine._blocks import Block
from gmrfdask.lattice._lattice import Lattice

_CALENDAR = ("year", "season", "month", "dayofyear", "date", "hour")
_DEFAULT_TILE = 128  # 16,384 cells a sample: plenty for a stencil of a few dozen weights


@dataclass(frozen=True, eq=False)
class Grouping:
    """Numbered groups of cells.

    The lattice is cut at ``edges`` along (sample, y, x), and ``numbers`` gives the group of each
    box. ``coords`` labels the groups, in C order, along one dimension or, for tiles, two.
    """

    name: str
    edges: tuple[np.ndarray, np.ndarray, np.ndarray]
    numbers: np.ndarray
    coords: dict[Hashable, np.ndarray]

    @property
    def count(self) -> int:
        return int(self.numbers.max()) + 1

    @property
    def cells(self) -> np.ndarray:
        """How many cells, observed or not, each group has."""
        volumes = np.einsum("i,j,k->ijk", *map(np.diff, self.edges))
        return np.bincount(self.numbers.ravel(), volumes.ravel()).astype(np.int64)

    def split(self, block: Block) -> Iterator[tuple[int, Block]]:
        """Yield the parts of a block, with their halos, each with the number of its group."""
        for i, slab in block.split(0, self.edges[0]):
            for j, band in slab.split(1, self.edges[1]):
                for k, part in band.split(2, self.edges[2]):
                    yield int(self.numbers[i, j, k]), part

    def label(self, values: np.ndarray, *dims: Hashable) -> xr.DataArray:
        """Label an array whose first axis counts groups; ``dims`` names its other axes."""
        shape = [len(labels) for labels in self.coords.values()]
        return xr.DataArray(
            values.reshape((*shape, *values.shape[1:])), self.coords, (*self.coords, *dims)
        )


def grouping(lattice: Lattice, by: Any) -> Grouping:
    """Return the groups that ``by`` names.

    It is "sample"; "tile" or "tile:N" for squares of N cells; a part of the date (year, season,
    month, dayofyear, date, hour); a coordinate along the samples; or one label for each sample.
    None makes one group of everything.
    """
    array = lattice.array
    samples, rows, columns = lattice.shape
    dim = array.dims[0]
    whole = np.array([0, rows]), np.array([0, columns])
    if by is None:
        return Grouping("all", (np.array([0, samples]), *whole), np.zeros((1, 1, 1), int), {})
    if isinstance(by, str) and by in ("sample", dim):
        coords = {dim: array[dim].to_numpy()}
        numbers = np.arange(samples).reshape(-1, 1, 1)
        return Grouping("sample", (np.arange(samples + 1), *whole), numbers, coords)
    if isinstance(by, str) and (match := re.fullmatch(r"tile(?::([1-9]\d*))?", by)):
        return _tiles(lattice, int(match[1] or _DEFAULT_TILE))

    name, labels = _sample_labels(array, by)
    numbers, unique = pd.factorize(labels, sort=True)
    if (numbers < 0).any():
        raise InputError(f"Sample {np.argmin(numbers)} has no {name}; give every sample a label.")
    starts = np.flatnonzero(np.diff(numbers, prepend=-1))
    edges = np.append(starts, samples), *whole
    return Grouping(name, edges, numbers[starts].reshape(-1, 1, 1), {name: np.asarray(unique)})


def _tiles(lattice: Lattice, side: int) -> Grouping:
    rows, columns = (np.append(np.arange(0, size, side), size) for size in lattice.shape[1:])
    coords = {
        dim: lattice.array[dim].to_numpy()[(cuts[:-1] + cuts[1:]) // 2]
        for dim, cuts in zip(lattice.array.dims[1:], (rows, columns), strict=True)
    }
    numbers = np.arange((len(rows) - 1) * (len(columns) - 1)).reshape(1, len(rows) - 1, -1)
    return Grouping(
        f"tile:{side}", (np.array([0, lattice.shape[0]]), rows, columns), numbers, coords
    )


def _sample_labels(array: xr.DataArray, by: Any) -> tuple[str, np.ndarray]:
    dim, samples = array.dims[0], array.shape[0]
    if not isinstance(by, str):
        if np.shape(by) != (samples,):
            raise InputError(
                f"by has shape {np.shape(by)}; give one label each to {samples} samples."
            )
        return str(getattr(by, "name", None) or "group"), np.asarray(by)
    along = [name for name, coord in array.coords.items() if coord.dims == (dim,)]
    if by in along:
        return by, array[by].to_numpy()
    part = by.removeprefix(f"{dim}.")
    if part not in _CALENDAR:
        choices = ", ".join(map(str, dict.fromkeys(["sample", "tile:N", *_CALENDAR, *along])))
        raise InputError(f"by is {by!r}; use one of {choices}.")
    for name in along:
        if array[name].dtype.kind in "MO" and hasattr(array[name], "dt"):
            dates = array[name].dt
            return part, (dates.floor("D") if part == "date" else getattr(dates, part)).to_numpy()
    raise InputError(f"by={by!r} needs dates, and the samples have none. Use sample or tile:N.")
