"""Writing lattices as Zarr, NetCDF or GeoTIFF, out of core and atomically."""

from __future__ import annotations

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from gmrfdask._errors import InputError
from gmrfdask._types import LatticeLike
from gmrfdask.engine._cluster import require_on_workers
from gmrfdask.engine._tasks import in_this_thread
from gmrfdask.io.formats._field import plain_dims
from gmrfdask.io.write._zarr import plan_storage, write_zarr
from gmrfdask.lattice._georeference import grid_mapping_name
from gmrfdask.results._atomic import check_target, replacing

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
) -> None:
    """Compute a lattice block by block and write it, with its coordinates and CRS.

    Values are written as they are, never packed. Nothing appears at ``path``, and nothing there
    is harmed, until the output is whole.

    Parameters
    ----------
    x : array or xarray.Dataset
        The cells. A Dataset's variables are computed together, so that they share their work.
    path : str or path
        Its ending picks the format: .zarr (version 3), .nc (NetCDF-4) or .tif (GeoTIFF, a band
        for each sample). On a cluster, the workers must see its folder.
    overwrite : bool
        Replace what is there.
    chunks : sequence of int, optional
        The shape of the stored chunks, for Zarr and NetCDF. By default, about a million cells.
    shards : sequence of int, optional
        For Zarr, the shape of the files that hold the chunks: a multiple of ``chunks``.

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
    kind = check_output(path, overwrite)
    if (shards is not None and kind != "Zarr") or (chunks is not None and kind == "GeoTIFF"):
        raise InputError(f"{kind} takes no {'shards' if shards else 'chunks'}; write Zarr instead.")
    dataset = _as_dataset(x)
    require_on_workers(getattr(x, "encoding", {}).get("sources", ()))
    storage = plan_storage(dataset, chunks, shards)
    if kind == "GeoTIFF":
        from gmrfdask.io.write._geotiff import plan_geotiff, write_geotiff

        layout = plan_geotiff(dataset)
    with replacing(path, overwrite) as target:
        if kind == "Zarr":
            write_zarr(dataset, target, storage)
            return
        # These formats take one writer. Passing through Zarr lets all workers compute at once.
        if any(isinstance(v.data, da.Array) for v in dataset.variables.values()):
            dataset = _staged(dataset, target.with_name(f"{target.name}.staged"), storage)
        if kind == "NetCDF":
            _write_netcdf(dataset, target, storage)
        else:
            write_geotiff(dataset, target, layout)
    if kind == "GeoTIFF":  # GDAL would lay the old file's mask, place and overviews on the new
        for ending in ".aux.xml", ".msk", ".ovr":
            Path(f"{os.path.expanduser(path)}{ending}").unlink(missing_ok=True)


def check_output(path: str | os.PathLike[str], overwrite: bool) -> str:
    """Return the format that a path asks for, refusing a path that cannot be written."""
    kind = _FORMATS.get(Path(path).suffix.lower())
    if kind is None:
        raise InputError(f"{path} names no format; end it in .zarr, .nc or .tif.")
    check_target(path, overwrite)
    return kind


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


def _staged(dataset: xr.Dataset, store: Path, storage: dict[Any, Any]) -> xr.Dataset:
    """Compute the lazy variables into a store, and return the dataset as read from there."""
    write_zarr(dataset, store, storage)
    staged = dataset.copy()
    for name in storage:
        variable = staged.variables[name]
        native = np.dtype(variable.dtype.type)  # NetCDF complains of zarr's explicit byte order
        stored = da.from_zarr(str(store), component=name)
        variable.data = stored.map_blocks(np.asarray, native, meta=np.empty(0, native))
    return staged


def _write_netcdf(dataset: xr.Dataset, path: Path, storage: dict[Any, Any]) -> None:
    encoding = {
        name: {
            "zlib": True,
            "complevel": 1,
            "chunksizes": tuple(map(min, plan.chunks, dataset[name].shape)),
        }
        for name, plan in storage.items()
    }
    try:
        with in_this_thread():
            dataset.to_netcdf(path, engine="netcdf4", encoding=encoding)
    except RuntimeError as error:  # all that the library says of a full disk is "HDF error"
        raise OSError(str(error)) from error
