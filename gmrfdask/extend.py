"""The parts from which an analysis is made, for analyses written outside the package.

With them it runs out of core and on a cluster, shows progress, resumes from a checkpoint, and has
a result that can be saved, loaded and reported.
"""

from __future__ import annotations

import uuid
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeVar

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from gmrfdask._checks import is_torus, whole_number
from gmrfdask._errors import InputError, WarningLog
from gmrfdask._types import Boundary, Dims, LatticeLike, TransformName
from gmrfdask.engine._blocks import Block, Piece, assemble
from gmrfdask.engine._checkpoint import recording
from gmrfdask.engine._statistic import Sums, add_alike, as_numbers, checked
from gmrfdask.engine._tiles import TileGraph, Window
from gmrfdask.engine.stretches._deferred import by_samples
from gmrfdask.engine.stretches._layers import entry
from gmrfdask.lattice._georeference import projection_attributes
from gmrfdask.lattice._lattice import as_lattice
from gmrfdask.results._base import Result, Summary

__all__ = ["Block", "Result", "Summary", "map_tiles", "reduce_lattice"]

Statistic = TypeVar("Statistic")

_TILE_SIDE = 1024  # a million cells: long beside the cost of a task, and 8 MiB of doubles


def reduce_lattice(
    x: LatticeLike,
    step: Callable[[Block], Statistic],
    *,
    halo: int = 0,
    boundary: Boundary = "window",
    transform: TransformName | None = None,
    dims: Dims | None = None,
    label: str = "Reducing",
) -> Statistic:
    """Add up a statistic over blocks that hold every cell of a lattice once.

    Parameters
    ----------
    x : array_like
        A NumPy, Dask or xarray lattice, (y, x) or (sample, y, x), with NaN at missing cells.
    step : callable
        ``step(block)`` returns sums over the cells of ``block.core``: a number, an array, or
        nested dicts of them. A key that a block lacks counts as zero.
    halo : int
        How many cells around the core the step needs, at most the frame's longer side.
    boundary : {"window", "torus"}
        Whether the halo beyond the frame's edge is NaN, or wraps around.
    transform : {"log1p", "log", "sqrt", "dB"}, optional
        Applied to the cells first.
    dims : sequence, optional
        The lattice axes, y then x. By default the last two.
    label : str
        Shown beside the progress bar.

    Returns
    -------
    number, numpy.ndarray or dict
        The total, in 64 bits.

    Raises
    ------
    InputError
        If a cell is infinite, or the step returns something that does not add.

    Notes
    -----
    Blocks follow the chunks, so a step must not depend on their size. Steps run in threads or on
    workers, in any order, and should change nothing outside themselves.

    A checkpoint recognises a step by its compiled code, and by the values and your own functions
    that it reads. After an edit the checkpoint is refused; comments and layout may change. A file
    that the step opens itself is not watched.

    Examples
    --------
    >>> import numpy as np
    >>> from gmrfdask.extend import reduce_lattice
    >>> reduce_lattice(np.eye(3), lambda block: {"sum": np.nansum(block.core)})
    {'sum': 3.0}
    """
    lattice, wrap = as_lattice(x, dims, transform), is_torus(boundary)
    sums = lattice.reduce(
        partial(_statistic, _function(step)),
        halo=whole_number("halo", halo, 0, max(lattice.shape[1:])),
        wrap=wrap,
        combine=add_alike,
        label=label,
        options={"the step": step, "halo": halo, "boundary": boundary},
        warnings=WarningLog(),
        must_vary=False,
    )
    return as_numbers(sums["total"])


def map_tiles(
    x: LatticeLike,
    step: Callable[[Block], np.ndarray],
    *,
    halo: int = 0,
    boundary: Boundary = "window",
    dtype: DTypeLike = np.float64,
    dims: Dims | None = None,
) -> xr.DataArray:
    """Make a lazy lattice from another, tile by tile. The tiles depend on its shape alone.

    Parameters
    ----------
    x, halo, boundary, dims
        As for ``reduce_lattice``. A torus is one tile, so a frame of it must fit in memory.
    step : callable
        ``step(block)`` returns an array of the shape of ``block.core``, which has one sample.
    dtype : data-type
        Of the result.

    Returns
    -------
    xarray.DataArray
        With the shape and coordinates of ``x``. Compute it, or pass it to ``write_lattice``.

    Examples
    --------
    >>> import numpy as np
    >>> from gmrfdask.extend import map_tiles
    >>> map_tiles(np.eye(2), lambda block: block.shifted(0, 1) - block.core, halo=1).values
    array([[-1., nan],
           [ 1., nan]])
    """
    lattice, wrap, dtype = as_lattice(x, dims), is_torus(boundary), np.dtype(dtype)
    frame = lattice.shape[1:]
    halo = whole_number("halo", halo, 0, max(frame))
    lattice.begin(WarningLog())
    work = partial(_tile, _function(step), halo, frame, wrap, dtype)
    build = partial(_tiles, work, max(frame) if wrap else _TILE_SIDE, halo, dtype)
    # A step may depend on more than shows in it, so two maps share a name only to be resumed.
    label = "map" if recording() else f"map-{uuid.uuid4().hex}"
    result = lattice.like(entry(by_samples(label, build, {"values": lattice.raw}), 0))
    result.attrs = projection_attributes(result.attrs)
    return result


def _tiles(
    work: Any, side: int, halo: int, dtype: Any, arrays: Mapping[str, Any], start: int, stop: int
) -> da.Array:
    graph = TileGraph({"values": arrays["values"][start:stop]}, side, start)
    keys = [graph.each_tile("map", work, group, halo) for group in graph.groups]
    return graph.array([keys], [1], dtype)


def _function(step: Any) -> Callable[[Block], Any]:
    if not callable(step):
        raise InputError(f"The step is of type {type(step).__name__}; pass a function of a Block.")
    return partial(_on_doubles, step)


def _on_doubles(step: Callable[[Block], Any], block: Block) -> Any:
    """Sums of singles would depend on the blocks, and writing would reach the caller's array."""
    values = block.values.astype(np.float64, copy=False).view()
    values.flags.writeable = False
    return step(Block(values, block.origin, block.halo))


def _statistic(step: Callable[[Block], Any], block: Block) -> Sums:
    return {"total": checked(step(block))}


def _tile(
    step: Callable[[Block], Any], halo: int, frame: Any, wrap: bool, dtype: Any, window: Window
) -> np.ndarray:
    box = (window.sample, window.sample + 1), window.rows, window.columns
    piece = Piece((window.sample, *window.origin), window.arrays["values"][None])
    block = assemble(box, [piece], ((halo, halo), (halo, halo)), frame, wrap)
    values = step(block)
    if not isinstance(values, np.ndarray) or values.shape not in (block.shape, block.shape[1:]):
        what = f"the shape {values.shape}" if isinstance(values, np.ndarray) else repr(type(values))
        raise InputError(
            f"The step returned {what}. Return an array of the shape of block.core, here "
            f"{block.shape}: without the halo. For sums, use reduce_lattice."
        )
    if not np.can_cast(values.dtype, dtype, "same_kind"):
        raise InputError(f"The step returned {values.dtype}, not {dtype}. Pass that as dtype.")
    return np.ma.filled(values.astype(dtype), np.nan).reshape(block.shape)
