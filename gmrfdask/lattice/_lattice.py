"""Any NumPy, Dask or xarray array as a (sample, y, x) lattice, and the checked pass over it."""

import hashlib
import os
from collections.abc import Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from gmrfdask._errors import InputError, WarningLog
from gmrfdask.engine._blocks import Block
from gmrfdask.engine._plan import block_cells, chunked, merged_chunks
from gmrfdask.engine._reduce import Combine, Step, probes, reduce_blocks
from gmrfdask.engine._statistic import Sums, add_sums
from gmrfdask.engine._workers import require_on_workers
from gmrfdask.lattice._extremes import (
    Extremes,
    find_extremes_in_frames,
    merge_extremes,
    require_variation,
    sentinel_messages,
)
from gmrfdask.lattice._transforms import Transform, find_transform

# What open_lattice notes in an encoding stays true of anything computed from the cells.
OF_OPENING = ("sources", "warnings")
_REQUESTS_AT_ONCE = 16  # asking a server for a file's version is mostly waiting
_DIRECT_CELLS = 2**19  # below this, Dask's overhead outweighs a second thread


@dataclass(frozen=True, eq=False)
class Lattice:
    """The caller's array, ``given``, and the same cells as a float (sample, y, x) ``array``."""

    given: xr.DataArray
    array: xr.DataArray
    transform: Transform | None

    @property
    def shape(self) -> tuple[int, int, int]:
        samples, rows, columns = self.array.shape
        return samples, rows, columns

    @property
    def sources(self) -> tuple[str, ...]:
        """The files that it is read from, if ``open_lattice`` opened them."""
        return tuple(self.given.encoding.get("sources", ()))

    @property
    def steps(self) -> tuple[float, ...]:
        """The signed spacing of the y and x coordinates; NaN where absent or uneven."""
        return tuple(_spacing(self.array, dim) for dim in self.array.dims[1:])

    @property
    def orientation(self) -> str | None:
        """Say which way the coordinates run along rows and columns, if there are any."""
        ways = []
        for offset, dim in zip(("dy", "dx"), self.array.dims[1:], strict=True):
            if dim in self.array.indexes and self.array.sizes[dim] > 1:
                falling = self.array.indexes[dim].is_monotonic_decreasing
                ways.append(f"{offset} > 0 is {'falling' if falling else 'rising'} {dim}")
        return ", ".join(ways) or None

    @cached_property
    def raw(self) -> da.Array:
        """The cells as a Dask array, before any transform."""
        if isinstance(self.array.data, da.Array):
            return self.array.data
        _, rows, columns = self.shape
        seeds = da.core.normalize_chunks((1, 512, 512), self.shape)
        if rows * columns <= 512**2 or rows == 1:  # the rows of a table stay whole
            seeds = da.core.normalize_chunks((2**16 // (rows * columns) or 1, -1, -1), self.shape)
        return chunked(self.array.data, merged_chunks(seeds))

    @property
    def values(self) -> da.Array:
        """The cells as a Dask array, after the transform."""
        if self.transform is None:
            return self.raw
        return self.raw.map_blocks(self.transform, meta=np.empty((0, 0, 0)))

    def like(self, values: da.Array | np.ndarray) -> xr.DataArray:
        """Give (sample, y, x) values the shape, names, coordinates and CRS of the caller's."""
        own = [dim for dim in self.array.dims if dim in self.given.dims]
        variable = xr.Variable(own, values if len(own) == 3 else values[0])
        result = self.given.copy(deep=False, data=variable.set_dims(self.given.dims).data)
        # The rest of the encoding says how the old values were packed and where they came from.
        result.encoding = {k: v for k, v in self.given.encoding.items() if k == "grid_mapping"}
        return result

    def begin(self, warnings: WarningLog) -> None:
        """Check that the workers can read the files, and keep the warnings from opening them."""
        require_on_workers(self.sources)
        warnings.keep(*self.given.encoding.get("warnings", ()))

    def reduce(
        self,
        step: Step,
        *,
        halo: int | Sequence[Any] = 0,
        wrap: bool = False,
        combine: Combine = add_sums,
        label: str,
        options: dict[str, Any],
        warnings: WarningLog,
        must_vary: bool = True,
        size: int = 1,
    ) -> Sums:
        """Make one pass over the transformed cells; see ``reduce_blocks``.

        ``options`` is all that ``step`` depends on, by which a checkpoint is recognised.
        Infinite cells are refused, and so are all-missing and constant data if they ``must_vary``.
        """
        self.begin(warnings)
        small = self.array.size <= min(_DIRECT_CELLS, block_cells())
        sums = reduce_blocks(
            self.array.data if small else self.raw,
            partial(_surveyed_step, step, self.transform),
            halo=halo,
            wrap=wrap,
            combine=partial(_surveyed_combine, combine),
            label=label,
            identity=lambda: options | self.identity(),
            size=size,
        )
        self.judge(sums["extremes"], warnings, must_vary)
        return sums["statistic"]

    def judge(self, extremes: Extremes, warnings: WarningLog, must_vary: bool = True) -> None:
        """Say what the extremes of all cells reveal about bad input."""
        if must_vary:
            require_variation(extremes)
        warnings.add(*sentinel_messages(extremes, self.array.size))

    def identity(self) -> dict[str, Any]:
        """Recognise the data by their files' sizes and versions, their recipe, and three chunks."""
        opened: list[Any] = [source for source in self.sources if hasattr(source, "version")]
        with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as threads:
            versions = list(threads.map(lambda source: source.version(), opened))
        digest = hashlib.sha256(repr(versions).encode())
        if isinstance(self.given.data, da.Array):
            digest.update(self.raw.name.encode())
            for probe in probes(self.raw):
                digest.update(np.ascontiguousarray(probe).data)
        else:
            for frame in self.given.data:
                digest.update(np.ascontiguousarray(frame).data)
        transform = self.transform and self.transform.name
        return {"transform": transform, "shape": self.shape, "data": digest.hexdigest()[:16]}

    def __fingerprint__(self) -> dict[str, Any]:
        return self.identity()


def _surveyed_step(step: Step, transform: Transform | None, block: Block) -> Sums:
    extremes = find_extremes_in_frames(block.core, block.origin)
    # An infinite cell in the halo is refused by the block that holds it.
    with np.errstate(invalid="ignore"):
        if transform is not None:
            block = replace(block, values=transform(block.values))
        return {"statistic": step(block), "extremes": extremes}


def _surveyed_combine(combine: Combine, parts: Sequence[Sums]) -> Sums:
    statistics = [part["statistic"] for part in parts if part and part["statistic"]]
    extremes = merge_extremes(part["extremes"] for part in parts if part)
    return {"statistic": combine(statistics or [{}]), "extremes": extremes}


def _spacing(array: xr.DataArray, dim: Hashable) -> float:
    if dim not in array.coords or array[dim].dtype.kind not in "fiu" or array[dim].size < 2:
        return np.nan
    positions = array[dim].to_numpy().astype(float)
    step = (positions[-1] - positions[0]) / (positions.size - 1)
    # The tolerance admits coordinates that were rounded, or stored as float32.
    return float(step) if np.abs(np.diff(positions) - step).max() < 0.05 * abs(step) else np.nan


def as_lattice(
    x: Any, dims: Sequence[Hashable] | None = None, transform: str | None = None
) -> Lattice:
    """Return an array as a lattice, without reading it.

    The lattice axes are ``dims`` (names or positions, y then x), or else the last two that are not
    time. At most one other axis, the samples, may be longer than 1.
    """
    given = _as_data_array(x)
    y_dim, x_dim = _lattice_dims(given, dims)
    others = [dim for dim in given.dims if dim not in (y_dim, x_dim)]
    long = [dim for dim in others if given.sizes[dim] > 1] or others[:1]
    if len(long) > 1:
        raise InputError(
            f"Besides the lattice axes {y_dim} and {x_dim} there are {', '.join(map(str, long))}. "
            "Only one can count samples: pick an entry of the others with --sel, or .isel()."
        )
    array = given.squeeze([dim for dim in others if dim not in long]) if len(others) > 1 else given
    if not long:
        array = array.expand_dims(
            "_sample" if "sample" in (*array.dims, *array.coords) else "sample"
        )
    if array.dims[1:] != (y_dim, x_dim):
        array = array.transpose(..., y_dim, x_dim)
    data = array.data
    exact_in_single = data.dtype.itemsize <= (4 if data.dtype.kind == "f" else 2)
    dtype = np.float32 if exact_in_single else np.float64
    if data.dtype != dtype:
        # Converting lazily keeps a large integer array, or a memory map, from being copied whole.
        lazy = Lattice(given, array, None).raw if data.size > _DIRECT_CELLS else data
        array = array.copy(deep=False, data=lazy.astype(dtype))
    return Lattice(given, array, find_transform(transform))


def _as_data_array(x: Any) -> xr.DataArray:
    if isinstance(x, str | os.PathLike):
        raise InputError(f"Expected an array, not a path: pass open_lattice({str(x)!r}) instead.")
    if isinstance(x, xr.Dataset):
        names = ", ".join(map(repr, x.data_vars))
        raise InputError(f"Expected one variable, not a Dataset: pick one of {names}.")
    labelled = isinstance(x, xr.DataArray)
    data = x.data if labelled else x
    if not isinstance(data, da.Array | np.ndarray):
        data = da.from_array(data) if hasattr(data, "chunks") else np.asarray(data)
    if data.dtype.kind not in "biuf":
        raise InputError(f"The cells are of type {data.dtype}; a lattice needs real numbers.")
    if np.isnan(data.shape).any():
        raise InputError("The array's chunk sizes are unknown; call .compute_chunk_sizes() first.")
    if data.ndim < 2 or (data.ndim > 3 and not labelled and sorted(data.shape)[-4] > 1):
        raise InputError(f"The array has shape {data.shape}; pass (y, x) or (sample, y, x).")
    if data.size == 0:
        raise InputError(f"The array has shape {data.shape}, so no cells. Check the selection.")
    if isinstance(data._meta if isinstance(data, da.Array) else data, np.ma.MaskedArray):
        masked = da.ma if isinstance(data, da.Array) else np.ma
        data = masked.filled(data.astype(np.result_type(data.dtype, np.float32)), np.nan)
    if labelled:
        return x.copy(deep=False, data=data)
    extra = [f"axis_{i}" for i in range(data.ndim - 3)]
    array = xr.DataArray(data, dims=[*extra, "sample", "y", "x"][-data.ndim :])
    array.name = None  # xarray would adopt a Dask array's internal name
    return array


def _lattice_dims(given: xr.DataArray, dims: Sequence[Hashable] | None) -> Sequence[Hashable]:
    if dims is None:
        # Time is never a lattice axis while two others remain, wherever it is stored.
        spatial = [dim for dim in given.dims if dim != "time" and given[dim].dtype.kind != "M"]
        return spatial[-2:] if len(spatial) >= 2 else given.dims[-2:]
    names = [
        given.dims[dim] if isinstance(dim, int) and -given.ndim <= dim < given.ndim else dim
        for dim in ([dims] if isinstance(dims, str | int) else dims)
    ]
    if len(names) not in (2, 3) or len(set(names) & set(given.dims)) != len(names):
        raise InputError(
            f"dims is {dims!r}; name two different axes, y then x, among "
            f"{', '.join(map(str, given.dims))}."
        )
    return names[-2:]
