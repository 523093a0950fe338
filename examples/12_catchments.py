"""
Catchment means
===============

Daily means of two catchments, with error bars where cells are missing.
"""

import numpy as np
import pandas as pd
import shapely
import xarray as xr

import gmrfdask as gd

# A stand-in for an archive of soil temperature on a grid of 0.05 degrees, with one day under cloud.
model = gd.FieldModel([{"variance": 4, "scale": 4}], noise=0.05, mean=12)
coords = {
    "time": pd.date_range("2024-05-01", periods=6),
    "lat": 51 - 0.05 * np.arange(24),
    "lon": 6 + 0.05 * np.arange(32),
}
values = gd.simulate(model, shape=(24, 32), samples=6, seed=0).to_numpy()
values[3, 4:16, 2:20] = np.nan
x = xr.DataArray(values, coords, name="temperature", attrs={"units": "degC"})

# Or the path of a GeoJSON file, a GeoPackage or a shapefile. Without a model, one is fitted.
catchments = {
    "Ahr": shapely.box(6.2, 50.3, 6.9, 50.7),
    "Wied": shapely.Point(7.1, 50.3).buffer(0.3),
}
found = gd.region_means(x, catchments, model, draws=40)
print(found)
print(found.means.sel(region="Ahr").to_pandas())

found.export("catchments.csv", overwrite=True)
found.plot().savefig("catchments.png")
