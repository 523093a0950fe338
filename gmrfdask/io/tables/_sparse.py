"""Sparse tables, made dense a block at a time. An entry that is not stored is 0."""

import csv
import gzip
import io
import re
from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import scipy.io
import scipy.sparse
import xarray as xr

from gmrfdask._errors import InputError
from gmrfdask.engine._plan import block_cells
from gmrfdask.io._location import Location

SPARSE_SUFFIXES = {".mtx", ".npz"}
DIMS = ("sample", "variable")
# A file of these formats is parsed whole, at about 32 bytes an entry.
_MOST_ENTRIES = 2**28


def lazy_blocks(
    read: Callable[[slice], np.ndarray], shape: tuple[int, int], axis: int = 0
) -> da.Array:
    """Return the float64 table of which ``read`` gives a run of rows (or, on axis 1, columns)."""
    chunks = list(shape)
    chunks[axis] = max(1, block_cells() // max(shape[1 - axis], 1))
    return da.map_blocks(
        partial(_block, read, axis),
        chunks=da.core.normalize_chunks(tuple(chunks), shape),
        meta=np.empty((0, 0)),
    )


def _block(read: Callable[[slice], np.ndarray], axis: int, block_info: Any) -> np.ndarray:
    return read(slice(*block_info[None]["array-location"][axis])).astype(np.float64, copy=False)


def from_sparse(matrix: Any) -> da.Array:
    """Return a SciPy sparse matrix as a lazy dense array."""
    if matrix.ndim != 2 or matrix.dtype.kind not in "biuf" or 0 in matrix.shape:
        raise InputError(
            f"The sparse matrix has shape {matrix.shape} and type {matrix.dtype}; "
            "a table has rows and columns of real numbers."
        )
    rows = scipy.sparse.csr_array(matrix)
    step = max(1, block_cells() // rows.shape[1])
    # Each block carries its own rows, so that a worker is not sent the whole matrix.
    runs = [rows[start : start + step] for start in range(0, rows.shape[0], step)]
    return da.concatenate([lazy_blocks(partial(_dense, run), run.shape) for run in runs])


def _dense(matrix: scipy.sparse.csr_array, rows: slice) -> np.ndarray:
    return matrix[rows].toarray()


def read_sparse(location: Location) -> xr.DataArray:
    """Read Matrix Market or SciPy's ``.npz``; with Cell Ranger's lists beside it, name the axes."""
    if location.suffix == ".npz":
        with location.open() as file:
            if "format" not in np.load(file):
                raise InputError(
                    f"{location} holds no SciPy sparse matrix; save a dense table as .npy."
                )
            file.seek(0)
            return xr.DataArray(from_sparse(scipy.sparse.load_npz(file)), dims=DIMS)

    with location.open() as file:
        lines = (line for line in _unzipped(file) if line.strip() and not line.startswith(b"%"))
        sizes = [int(size) for size in next(lines).split()]
        entries = max(*sizes, sizes[0] * sizes[1] if len(sizes) == 2 else 0)
        if entries > _MOST_ENTRIES:
            raise InputError(
                f"{location} has {entries:,} entries, rows or columns; the limit for Matrix Market "
                f"is {_MOST_ENTRIES:,}. Convert it to h5ad or Zarr, which are read in blocks."
            )
        file.seek(0)
        # From memory, because the parser's threads may outlive a file that fails.
        matrix = scipy.sparse.coo_array(scipy.io.mmread(io.BytesIO(_unzipped(file).read())))
    genes, cells = _beside(location, "features", "genes"), _beside(location, "barcodes")
    if genes is None or cells is None:
        return xr.DataArray(from_sparse(matrix), dims=("row", "column"))
    if matrix.shape != (len(genes), len(cells)):
        raise InputError(
            f"{location} is {matrix.shape[0]:,} x {matrix.shape[1]:,}, but the lists by it name "
            f"{len(genes):,} genes and {len(cells):,} cells. Fetch them again, or move them away."
        )
    # A gene's line has its identifier, and then its symbol.
    coords = {"sample": [row[0] for row in cells], "variable": [row[:2][-1] for row in genes]}
    return xr.DataArray(from_sparse(matrix.T), coords, DIMS)


def _beside(location: Location, *stems: str) -> list[list[str]] | None:
    prefix = re.fullmatch(r"(.*)matrix\.mtx(\.gz)?", location.name)
    for name in (f"{stem}.tsv{ending}" for stem in stems for ending in ("", ".gz")):
        if prefix and (listed := location.sibling(prefix[1] + name)).exists():
            with listed.open() as file:
                lines = _unzipped(file).read().decode().splitlines()
            return [row for row in csv.reader(lines, delimiter="\t") if row]
    return None


def _unzipped(file: Any) -> Any:
    is_packed = file.read(2) == b"\x1f\x8b"
    file.seek(0)
    return gzip.open(file) if is_packed else file
