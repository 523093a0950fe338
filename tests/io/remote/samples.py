"""One small file of each format that can be read from a server."""

import gzip
import json
import shutil

import numpy as np
import pytest
import rasterio
from rasterio.transform import Affine

import gmrfdask as gd
from tests.io.agencies import frame, grib, modis, radolan
from tests.io.files import rain, saved


def raster(path, values, mask=None, **profile):
    count, height, width = values.shape
    profile |= {"count": count, "height": height, "width": width, "dtype": values.dtype}
    place = {"crs": "EPSG:32631", "transform": Affine(10, 0, 100, 0, -10, 900)}
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False),
        rasterio.open(path, "w", **place, **profile) as file,
    ):
        file.write(values)
        if mask is not None:
            file.write_mask(mask)


def _zarr2(x, path):
    x.to_zarr(path, zarr_format=2, consolidated=True, encoding={"R": {"chunks": (1, 16, 16)}})


def _zipped(x, path):
    gd.write_lattice(x, store := path.with_suffix(""), chunks=(1, 16, 16), shards=(2, 32, 32))
    shutil.make_archive(store, "zip", store.parent, store.name)


def kerchunk_references(x, path):
    """Write a NetCDF file, and references to it by its name alone, in JSON or Parquet."""
    hdf, tables = pytest.importorskip("kerchunk.hdf"), pytest.importorskip("kerchunk.df")
    encoding = {"R": {"zlib": True, "chunksizes": (1, 16, 32)}}
    with saved(x, path.with_name(f"{path.name}.nc"), encoding=encoding).open("rb") as file:
        references = hdf.SingleHdf5ToZarr(file, f"{path.name}.nc", inline_threshold=50).translate()
    if path.suffix == ".json":
        path.write_text(json.dumps(references))
    else:
        tables.refs_to_dataframe(references, str(path), record_size=5)


def icechunk_repository(x, path):
    icechunk = pytest.importorskip("icechunk")
    repository = icechunk.Repository.create(icechunk.local_filesystem_storage(str(path)))
    session = repository.writable_session("main")
    encoding = {"R": {"chunks": (1, 16, 32), "compressors": None}}
    x.to_zarr(session.store, consolidated=False, encoding=encoding)
    session.commit("Rain")
    return repository


def _archive(x, path):
    (folder := path.parent / f"{path.name}-members").mkdir()
    for day in range(len(x)):
        saved(x[day : day + 1], folder / f"{day}.nc", format="NETCDF3_CLASSIC")
    shutil.make_archive(path.parent / "days", "zip" if path.suffix == ".zip" else "gztar", folder)


def _grads(x, path):
    x.values.astype("<f4").tofile(path.with_suffix(".bin"))
    days, rows, columns = x.shape
    path.write_text(
        f"DSET ^{path.stem}.bin\nOPTIONS little_endian\nUNDEF -999\nXDEF {columns} LINEAR 0 1\n"
        f"YDEF {rows} LINEAR 0 1\nZDEF 1 LEVELS 1\nTDEF {days} LINEAR 00Z01JAN2020 1dy\n"
        "VARS 1\nrain 0 99 rain\nENDVARS\n"
    )


def _tenths(x):
    return (10 * x.fillna(0).values[0]).astype("<u2")


WRITERS = {
    "a.grib": lambda x, path: path.write_bytes(
        b"".join(grib(frame(day), dataDate=20200101 + day) for day in range(len(x)))
    ),
    "modis.hdf": lambda x, path: modis(path, _tenths(x)),
    "radolan-bin": lambda x, path: path.write_bytes(radolan(_tenths(x))),
    "radolan-bin.gz": lambda x, path: path.write_bytes(gzip.compress(radolan(_tenths(x)))),
    "grads.ctl": _grads,
    "days.zip": _archive,
    "days.tar.gz": _archive,
    "v2.zarr": _zarr2,
    "sharded.zarr": lambda x, path: gd.write_lattice(x, path, chunks=(1, 8, 8), shards=(2, 16, 32)),
    "a.zarr.zip": _zipped,
    "refs.json": kerchunk_references,
    "refs.parq": kerchunk_references,
    "icechunk": icechunk_repository,
    "classic.nc": lambda x, path: saved(x, path, format="NETCDF3_CLASSIC"),
    "deflated.nc": lambda x, path: gd.write_lattice(x, path, chunks=(1, 16, 16)),
    "a.npy": lambda x, path: np.save(path, x.values),
    "a.csv": lambda x, path: x[:2, ::-1].astype(float).to_series().to_csv(path),
    "masked.tif": lambda x, path: raster(
        path, x.values, x.values[1] > 0, tiled=True, blockxsize=16, blockysize=16
    ),
    "tiled.jp2": lambda x, path: raster(
        path, np.tile(_tenths(x), (1, 4, 4)), driver="JP2OpenJPEG", blockxsize=32, blockysize=32
    ),
    "envi.img": lambda x, path: raster(path, x.values, driver="ENVI"),
}


def write_sample(folder, name, shape=(4, 32, 32)):
    x = rain(shape)
    x[2] = np.nan  # chunks that are never stored
    WRITERS[name](x, folder / name)
    return folder / name


def protocols(name):
    """Icechunk reads from a web server only since its version 2."""
    no_web = name == "icechunk" and not hasattr(pytest.importorskip("icechunk"), "http_storage")
    return ["s3"] if no_web else ["s3", "http"]
