"""Writing lattices as Zarr, NetCDF or GeoTIFF, out of core and atomically."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from gmrfdask._errors import InputError
from gmrfdask._types import LatticeLike
from gmrfdask.engine._checkpoint import resuming
from gmrfdask.engine._scratch import scratch_path
from gmrfdask.engine._workers import require_on_workers
from gmrfdask.io.formats._field import plain_dims
from gmrfdask.io.write._chunks import ChunkFolder, brought_near, store_chunks
from gmrfdask.io.write._netcdf import write_netcdf
from gmrfdask.io.write._unfinished import Unfinished, write_output
from gmrfdask.io.write._zarr import lazy_cells, plan_storage, write_zarr
from gmrfdask.lattice._georeference import grid_mapping_name
from gmrfdask.results._atomic import check_target
from gmrfdask.storage._destination import Destination, local_name
from gmrfdask.storage._outputs import require_writable
from gmrfdask.storage._secrets import redact

_FORMATS = {
    ".zarr": "Zarr",
    ".nc": "NetCDF",
    ".nc4": "NetCDF",
    ".tif": "GeoTIFF",
    ".tiff": "GeoTIFF",
}


def write_lattice(
    x: LatticeLike | xr.Dataset,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    chunks: Sequence[int] | None = None,
    shards: Sequence[int] | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Compute a lattice block by block and write it, with its coordinates and CRS.

    Values are written as they are, never packed. Nothing at ``path`` is harmed, and nothing there
    reads as data, until the output is whole. Inside a ``checkpoint``, a stopped write resumes.

    Parameters
    ----------
    x : array or xarray.Dataset
        The cells. A Dataset's variables are computed together, so that they share their work.
    path : str or path
        Its ending picks the format: .zarr (version 3), .nc (NetCDF-4) or .tif (GeoTIFF, a band
        for each sample). It may be a URL in an object store. On a cluster, the workers must see
        it.
    overwrite : bool
        Replace what is there.
    chunks : sequence of int, optional
        The shape of the stored chunks, for Zarr and NetCDF. By default, about a million cells.
    shards : sequence of int, optional
        For Zarr, the shape of the files that hold the chunks: a multiple of ``chunks``.
    storage_options : mapping, optional
        Passed to fsspec for a URL: an endpoint, credentials.

    Examples
    --------
    >>> import tempfile
    >>> import gmrfdask as gd
    >>> fields = gd.simulate(gd.Matern(scale=3), shape=(32, 48), samples=2, seed=0)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     gd.write_lattice(fields, f"{folder}/fields.zarr")
    ...     print(gd.open_lattice(f"{folder}/fields.zarr").shape)
    (2, 32, 48)
    """
    kind, target = _format(path), Destination.of(path, storage_options)
    if not resuming():  # the stopped run may have finished this output
        require_writable(target, overwrite)
    if (shards is not None and kind != "Zarr") or (chunks is not None and kind == "GeoTIFF"):
        raise InputError(f"{kind} takes no {'shards' if shards else 'chunks'}; write Zarr instead.")
    dataset = _as_dataset(x)
    for variable in dataset.variables.values():
        if kind == "NetCDF" and variable.dtype.type is np.float16:  # which it cannot hold
            variable.data = variable.data.astype(np.float32)
    require_on_workers(getattr(x, "encoding", {}).get("sources", ()))
    storage = plan_storage(dataset, chunks, shards)
    if kind == "GeoTIFF":
        from gmrfdask.io.write._geotiff import plan_geotiff, write_geotiff

        layout = plan_geotiff(dataset)

    def write(output: Unfinished) -> Destination:
        require_on_workers([output.mark.path])
        arrays = {
            str(name): brought_near(lazy_cells(dataset.variables[name]), plan.unit, output, str(i))
            for i, (name, plan) in enumerate(storage.items())
        }
        if kind == "Zarr":
            write_zarr(_skeleton(dataset, arrays), arrays, storage, output)
            return output.store
        # These formats take one writer, but the workers can compute all that goes into them.
        file = Path(stack.enter_context(_local_folder(output)), target.name)
        sizes = {name: plan.chunks for name, plan in storage.items()}
        if kind == "NetCDF":
            write_netcdf(_skeleton(dataset, arrays), arrays, sizes, output, file)
        else:
            write_geotiff(_staged(dataset, arrays, sizes, output), file, layout)
        return Destination(str(file))

    def identity() -> dict[str, Any]:
        return {"data": {name: dataset[name].data for name in storage}, "chunking": storage}

    with ExitStack() as stack:
        write_output(target, overwrite, kind == "Zarr", identity, write)
    if kind == "GeoTIFF":  # GDAL would lay the old file's mask, place and overviews on the new
        named = Destination(os.path.abspath(os.path.expanduser(local_name(path))))
        for ending in ".aux.xml", ".msk", ".ovr":
            (target if target.remote else named).beside(Path(path).name + ending).remove()


def check_output(path: str | os.PathLike[str], overwrite: bool) -> None:
    """Refuse a path that names no format, or cannot be written."""
    _format(path)
    check_target(path, overwrite)


def _format(path: str | os.PathLike[str]) -> str:
    if (kind := _FORMATS.get(Path(path).suffix.lower())) is None:
        raise InputError(f"{redact(str(path))} names no format; end it in .zarr, .nc or .tif.")
    return kind


def _local_folder(output: Unfinished) -> AbstractContextManager[str]:
    if output.work.remote:
        return TemporaryDirectory(dir=scratch_path())
    return nullcontext(output.work.path)


def _as_dataset(x: Any) -> xr.Dataset:
    """Return a shallow copy that is free of the packing of whatever file it came from."""
    if not isinstance(x, xr.DataArray | xr.Dataset):
        data = x if isinstance(x, da.Array) else np.asanyarray(x)
        x = xr.DataArray(data, dims=plain_dims(data.ndim), name="value")
    if isinstance(x, xr.DataArray):
        x = x.to_dataset(name="value" if x.name is None or x.name in x.coords else str(x.name))
    grids = [name for name, v in x.data_vars.items() if v.ndim >= 2 and v.dtype.kind in "biuf"]
    if not grids or not all(x[name].size for name in grids):
        raise InputError("There is no lattice to write: give real numbers on two or more axes.")
    for name in x.variables:
        if not isinstance(name, str) or "/" in name or not name.strip(". "):
            raise InputError(f"{name!r} cannot name a variable in a file; rename it.")
    dataset = x.copy()
    mapping = grid_mapping_name(dataset.variables)
    dataset.attrs, dataset.encoding = _storable(dataset.attrs), {}
    for name, variable in dataset.variables.items():
        attrs = _storable(variable.attrs)
        if {"scale_factor", "add_offset"} & set(variable.encoding):
            for stale in "valid_range", "valid_min", "valid_max":  # xarray leaves them packed
                attrs.pop(stale, None)
        attrs.pop("grid_mapping", None)
        variable.attrs = attrs | ({"grid_mapping": mapping} if mapping and name in grids else {})
        variable.encoding = {}
    return dataset


def _storable(attrs: dict[Any, Any]) -> dict[str, Any]:
    """Return attributes that every format can hold: text, numbers and lists of numbers."""
    kept = {}
    for name, value in attrs.items():
        items = value if isinstance(value, list | tuple) else [value]
        plain = all(isinstance(item, int | float | np.number) for item in items)
        if isinstance(value, np.ndarray):
            plain = value.ndim <= 1 and value.dtype.kind in "iuf"
        if isinstance(value, str) or (plain and not any(isinstance(i, bool) for i in items)):
            kept[str(name)] = value
        elif value is not None:
            kept[str(name)] = json.dumps(value, default=str)
    return kept


def _skeleton(dataset: xr.Dataset, arrays: dict[str, da.Array]) -> xr.Dataset:
    """Return the dataset with placeholders for these arrays, and all else computed."""
    skeleton = dataset.copy()
    for name, variable in skeleton.variables.items():
        if name in arrays:
            variable.data = da.empty(variable.shape, dtype=variable.dtype.type, chunks=-1)
        else:
            variable.load()
    return skeleton


def _staged(
    dataset: xr.Dataset, arrays: dict[str, da.Array], chunks: dict[Any, Any], output: Unfinished
) -> xr.Dataset:
    """Compute the lazy variables into folders, and return the dataset as read from there."""
    lazy = {name: a for name, a in arrays.items() if isinstance(dataset[name].data, da.Array)}
    folders = {
        name: ChunkFolder(output.folder(f"staged-{i}"), array.shape, chunks[name], array.dtype)
        for i, (name, array) in enumerate(lazy.items())
    }
    store_chunks(lazy, folders, output)
    staged = dataset.copy()
    for name, folder in folders.items():
        staged.variables[name].data = folder.array()
    return staged
