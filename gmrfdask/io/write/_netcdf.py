"""Writing NetCDF-4. The workers compress the chunks, and the file's one writer only joins them."""

from collections.abc import Hashable
from pathlib import Path

import dask.array as da
import h5py
import numcodecs
import numpy as np
import xarray as xr

from gmrfdask.engine._progress import progress
from gmrfdask.engine._tasks import in_this_thread
from gmrfdask.io.write._chunks import ChunkFolder, store_chunks
from gmrfdask.io.write._unfinished import Unfinished

_LEVEL = 1  # higher ones take much longer, and gain little on floats


def write_netcdf(
    skeleton: xr.Dataset,
    arrays: dict[str, da.Array],
    chunks: dict[Hashable, tuple[int, ...]],
    output: Unfinished,
    path: Path,
) -> None:
    """Write a dataset whose variables named in ``arrays`` take their cells from those."""
    folders, encoding = {}, {}
    for number, (name, array) in enumerate(arrays.items()):
        shape = tuple(map(int, array.shape))
        sizes = tuple(map(min, chunks[name], shape))
        dtype = np.dtype(np.int8 if array.dtype.kind == "b" else array.dtype.type)
        filters = numcodecs.Shuffle(dtype.itemsize), numcodecs.Zlib(_LEVEL)  # HDF5's, to the byte
        folders[name] = ChunkFolder(output.folder(f"netcdf-{number}"), shape, sizes, dtype, filters)
        encoding[name] = {"zlib": True, "shuffle": True, "complevel": _LEVEL, "chunksizes": sizes}
    try:
        with in_this_thread():
            skeleton.to_netcdf(path, engine="netcdf4", encoding=encoding, compute=False)
        store_chunks(arrays, folders, output)
        with h5py.File(path, "r+") as file:
            for name, folder in folders.items():
                renamed = f"_nc4_non_coord_{name}"  # where a dimension has the variable's name
                _join(folder, file[renamed if renamed in file else name])
    except RuntimeError as error:  # all that the library says of a full disk is "HDF error"
        raise OSError(str(error)) from error


def _join(folder: ChunkFolder, variable: h5py.Dataset) -> None:
    with progress("Joining chunks", sum(1 for _ in folder.indices())) as advance:
        for index in folder.indices():
            origin = np.multiply(index, folder.chunks).tolist()
            variable.id.write_direct_chunk(origin, folder.stored(index))
            advance(1)
