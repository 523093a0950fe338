"""AnnData, in h5ad or Zarr: a matrix of cells by genes, dense or sparse, and notes on the cells."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import xarray as xr

from gmrfdask._errors import InputError
from gmrfdask.io._location import Location, reading
from gmrfdask.io.tables._sparse import DIMS, lazy_blocks


def read_anndata(location: Location, var: str | None) -> xr.DataArray | None:
    """Return ``X`` or a layer, lazily; None if the file is no AnnData, or ``var`` is neither."""
    with _opened(location) as file:
        if _is_array(file) or "obs" not in file or "var" not in file:
            return None
        if location.suffix == ".zarr" and file.attrs.get("encoding-type") != "anndata":
            return None
        layers = [f"layers/{name}" for name in file.get("layers", ())]
        choices = [name for name in ("X", "raw/X", *layers) if name in file]
        name = next((each for each in choices if each in (var or "X", f"layers/{var}")), None)
        if name is None and var is not None and _is_array(file.get(var)):
            return None
        if name is None:
            raise InputError(
                f"{location} has no matrix {var or 'X'!r}; choose among "
                f"{', '.join(map(repr, choices)) or 'none'} with --var (var=)."
            )
        matrix = file[name]
        if _is_array(matrix):
            shape, layout = matrix.shape, "dense"
        else:  # the second names are those from before anndata 0.7
            shape = tuple(map(int, matrix.attrs.get("shape", matrix.attrs.get("h5sparse_shape"))))
            layout = _text(matrix.attrs.get("encoding-type", matrix.attrs.get("h5sparse_format")))
        cells, notes = _frame(file["obs"])
        genes, _ = _frame(file["raw/var" if name == "raw/X" else "var"])
    read = _Matrix(location, location.stamp(), name, layout[:3], shape)
    coords = {key: ("sample", values) for key, values in notes.items() if key not in DIMS}
    values = lazy_blocks(read, shape, axis=int(read.layout == "csc"))
    table = xr.DataArray(values, {"sample": cells, "variable": genes} | coords, DIMS)
    if "sample" in notes:  # a common name for a cell's batch
        table = table.assign_coords(cell=("sample", cells), sample=notes["sample"])
    return table


def _opened(location: Location) -> AbstractContextManager[Any]:
    # Both libraries are slow to load.
    if location.suffix == ".zarr":
        from gmrfdask.io.formats._zarr import _open, _store

        return nullcontext(_open(_store(location)))
    from gmrfdask.io.formats._hdf5 import open_hdf5

    return open_hdf5(location)


def _is_array(node: Any) -> bool:
    return hasattr(node, "dtype")


@dataclass(frozen=True)
class _Matrix:
    location: Location
    stamp: Any  # so that Dask tells a rewritten file from the old one
    name: str
    layout: str
    shape: tuple[int, int]

    def __call__(self, run: slice) -> np.ndarray:
        with reading(self.location), _opened(self.location) as file:
            matrix = file[self.name]
            if _is_array(matrix):
                return matrix[run]
            starts = matrix["indptr"][run.start : run.stop + 1]
            entries = slice(starts[0], starts[-1])
            parts = matrix["data"][entries], matrix["indices"][entries], starts - starts[0]
            by_columns = self.layout == "csc"
            lines = scipy.sparse.csr_array(parts, (len(starts) - 1, self.shape[1 - by_columns]))
            lines.check_format()  # a damaged index would be followed out of the array
        return lines.toarray().T if by_columns else lines.toarray()


def _frame(stored: Any) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the index and the columns of a stored data frame."""
    if _is_array(stored):
        records = stored[()]
        index, *names = records.dtype.names
        return _decoded(records[index]), {name: _decoded(records[name]) for name in names}
    names = [_text(name) for name in stored.attrs.get("column-order", ())]
    index = _column(stored[_text(stored.attrs["_index"])])
    return index, {name: _column(stored[name]) for name in names}


def _column(stored: Any) -> np.ndarray:
    if _is_array(stored):
        if "categories" not in stored.attrs:
            return _decoded(stored[()])
        categories, codes = stored.file[stored.attrs["categories"]], stored
    elif "codes" in stored:
        categories, codes = stored["categories"], stored["codes"]
    else:
        values = _decoded(stored["values"][()])
        return np.where(stored["mask"][()], "" if values.dtype.kind == "U" else np.nan, values)
    return np.append(_column(categories).astype(str), "")[codes[()]]  # -1 is the code for none


def _decoded(values: np.ndarray) -> np.ndarray:
    return np.array([_text(v) for v in values], str) if values.dtype.kind in "OST" else values


def _text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)
