"""One small file of each format that can be read from a server."""

import shutil

import numpy as np
import rasterio
from rasterio.transform import Affine

import gmrfdask as gd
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


WRITERS = {
    "v2.zarr": _zarr2,
    "sharded.zarr": lambda x, path: gd.write_lattice(x, path, chunks=(1, 8, 8), shards=(2, 16, 32)),
    "a.zarr.zip": _zipped,
    "classic.nc": lambda x, path: saved(x, path, format="NETCDF3_CLASSIC"),
    "deflated.nc": lambda x, path: gd.write_lattice(x, path, chunks=(1, 16, 16)),
    "a.npy": lambda x, path: np.save(path, x.values),
    "a.csv": lambda x, path: x[:2, ::-1].astype(float).to_series().to_csv(path),
    "masked.tif": lambda x, path: raster(
        path, x.values, x.values[1] > 0, tiled=True, blockxsize=16, blockysize=16
    ),
    "envi.img": lambda x, path: raster(path, x.values, driver="ENVI"),
}


def write_sample(folder, name, shape=(4, 32, 32)):
    x = rain(shape)
    x[2] = np.nan  # chunks that are never stored
    WRITERS[name](x, folder / name)
    return folder / name
