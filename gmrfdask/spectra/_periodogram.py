"""The exact periodogram of whole frames, by an FFT that is spread over their chunks."""

from __future__ import annotations

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from scipy import fft

from gmrfdask._checks import one_of, renamed
from gmrfdask._errors import InputError, WarningLog
from gmrfdask._types import Detrend, Dims, LatticeLike, Spacing, Taper, TransformName
from gmrfdask.engine._plan import block_cells
from gmrfdask.engine._tasks import memory_limit
from gmrfdask.lattice._extremes import find_extremes
from gmrfdask.lattice._lattice import as_lattice
from gmrfdask.spectra._units import frequencies_of
from gmrfdask.spectra._windows import DETRENDS, NO_ENERGY, WINDOWS, taper_weights

# Half of the complex transform is held while it is transposed, beside the rows still to be done.
_BYTES_PER_CELL = 20


def periodogram(
    x: LatticeLike,
    *,
    taper: Taper = "boxcar",
    detrend: Detrend = "constant",
    spacing: Spacing | None = None,
    transform: TransformName | None = None,
    dims: Dims | None = None,
    window: Taper | None = None,
) -> xr.DataArray:
    """Return the periodogram of each whole frame, at every Fourier frequency, lazily.

    Rows are transformed in strips, the strips are exchanged, and then columns are transformed, so
    no task holds a large frame. The exchange needs up to 20 bytes for each cell of a frame, in
    this machine's memory or across a cluster; `power_spectrum` has no such limit.

    Parameters
    ----------
    x : array_like
        A NumPy, Dask or xarray lattice, (y, x) or (sample, y, x), with NaN at missing cells.
        Those count as lying on the frame's trend, with the bias that `power_spectrum` describes,
        and here it is not corrected. A frame with no observed cell gives NaN.
    taper, detrend, spacing, transform, dims, window
        As for `power_spectrum`, with the whole frame as the only segment.

    Returns
    -------
    xarray.DataArray
        Lazy, (ky, kx) after the samples' axis if ``x`` has one: variance per unit area of
        frequency. Each ordinate of one frame has a standard deviation about equal to its mean.

    Examples
    --------
    >>> import numpy as np
    >>> import gmrfdask as gd
    >>> stripes = np.tile(np.cos(2 * np.pi * np.arange(16) / 4), (16, 1))  # 4 cells apart
    >>> along_x = gd.periodogram(stripes).sum("ky").compute()
    >>> abs(float(along_x.idxmax()))
    0.25
    """
    taper = renamed("taper", taper, "window", window, "boxcar")
    lattice = as_lattice(x, dims, transform)
    terms = DETRENDS[one_of("detrend", detrend, DETRENDS)]
    _, rows, columns = lattice.shape
    if min(rows, columns) < 2:
        raise InputError(
            f"A frame of {rows} x {columns} cells has no 2-D periodogram. Check that the last two "
            "axes are the lattice (dims)."
        )
    if _BYTES_PER_CELL * rows * columns > memory_limit():
        raise InputError(
            f"The periodogram of {rows:,} x {columns:,} cells needs "
            f"{_BYTES_PER_CELL * rows * columns / 2**30:.3g} GiB, and this machine has "
            f"{memory_limit() / 2**30:.3g} GiB. Use power_spectrum, or a Dask cluster."
        )
    grid = frequencies_of(lattice, (rows, columns), spacing, WarningLog())
    down, across = (
        taper_weights(one_of("taper", taper, WINDOWS), size) for size in (rows, columns)
    )

    depth = min(max(lattice.raw.chunks[0]), max(1, block_cells() // (rows * columns)))
    strips = lattice.values.rechunk((depth, max(1, block_cells() // columns), -1))
    counts = strips.chunks[0], (1,) * strips.numblocks[1]
    # Each frame's moments ride along as one row of numbers, which broadcasts over its strips.
    moments = strips.map_blocks(
        _moments, down, across, chunks=(*counts, (13,)), meta=np.empty((0, 0, 0))
    ).sum(axis=1, keepdims=True)
    half = columns // 2 + 1
    by_rows = da.map_blocks(
        _transform_rows,
        strips,
        moments,
        down,
        across,
        terms,
        chunks=(*strips.chunks[:2], (half,)),
        meta=np.empty((0, 0, 0), complex),
    )
    by_columns = by_rows.rechunk((depth, -1, max(1, block_cells() // (2 * rows))))
    power = by_columns.map_blocks(_column_power, grid.cell_area, meta=np.empty((0, 0, 0)))
    whole = grid.two_sided(power).rechunk((depth, -1, max(1, block_cells() // rows)))

    sample = lattice.array.dims[0]
    along = {name: c for name, c in lattice.array.coords.items() if c.dims == (sample,)}
    result = xr.DataArray(whole, along | grid.coords, (sample, "ky", "kx"), name="periodogram")
    return result if sample in lattice.given.dims else result.squeeze(sample, drop=True)


def _trend_terms(location: Any, shape: tuple[int, int]) -> list[tuple[np.ndarray, np.ndarray]]:
    """The terms 1, y and x on a strip, each as a factor down the rows and one across."""
    y, x = np.linspace(-1, 1, shape[0])[slice(*location[1])], np.linspace(-1, 1, shape[1])
    return [(np.ones_like(y), np.ones_like(x)), (y, np.ones_like(x)), (np.ones_like(y), x)]


def _moments(
    strip: np.ndarray, down: np.ndarray, across: np.ndarray, block_info: Any = None
) -> np.ndarray:
    """The trend's normal equations (9 and 3 numbers), and the squared taper over observed cells."""
    location = block_info[0]["array-location"]
    find_extremes(strip, tuple(start for start, _ in location))
    terms = _trend_terms(location, (len(down), len(across)))
    seen = (~np.isnan(strip)).astype(float)
    values = np.nan_to_num(strip.astype(float), copy=False)
    sums = [seen @ (x * other_x) @ (y * other_y) for y, x in terms for other_y, other_x in terms]
    sums += [values @ x @ y for y, x in terms]
    sums.append(seen @ across**2 @ down[slice(*location[1])] ** 2)
    return np.stack(sums, axis=-1)[:, None, :]


def _transform_rows(
    strip: np.ndarray,
    moments: np.ndarray,
    down: np.ndarray,
    across: np.ndarray,
    terms: int,
    block_info: Any = None,
) -> np.ndarray:
    location, values = block_info[0]["array-location"], strip.astype(float)
    if terms:
        normal = moments[:, 0, :9].reshape(-1, 3, 3)[:, :terms, :terms]
        weights = np.linalg.pinv(normal, 1e-13) @ moments[:, 0, 9 : 9 + terms, None]
        for k, (y, x) in enumerate(_trend_terms(location, (len(down), len(across)))[:terms]):
            values -= weights[:, k, None] * np.outer(y, x)
    np.nan_to_num(values, copy=False)
    energy = moments[:, :, 12:]
    values *= down[slice(*location[1]), None] / np.sqrt(
        np.where(energy > NO_ENERGY, energy, np.nan)
    )
    return fft.rfft(values * across)


def _column_power(strip: np.ndarray, cell_area: float) -> np.ndarray:
    return np.abs(fft.fft(strip, axis=1)) ** 2 * cell_area
