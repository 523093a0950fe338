"""Small files for the tests of opening and writing."""

import numpy as np
import pandas as pd
import xarray as xr


def rain(shape=(4, 6, 8), *, seed=0, start="2020-01-01", dtype="float32"):
    """Return a field with zeros and a gap, on float32 coordinates with falling latitude."""
    values = np.maximum(np.random.default_rng(seed).normal(size=shape), 0).astype(dtype)
    values[0, 1, 2] = np.nan
    coords = {
        "time": pd.date_range(start, periods=shape[0], freq="D"),
        "lat": ("lat", np.float32(55 - 0.1 * np.arange(shape[1])), {"units": "degrees_north"}),
        "lon": ("lon", np.float32(3 + 0.1 * np.arange(shape[2])), {"units": "degrees_east"}),
    }
    return xr.DataArray(values, coords, ("time", "lat", "lon"), "R", {"units": "mm"})


def saved(x, path, **options):
    """Write with xarray, in the format that the ending names."""
    if path.suffix == ".zarr":
        x.to_zarr(path, consolidated=False, **options)
    else:
        x.to_netcdf(path, **options)
    return path
