"""Empty lattices on the kinds of grid that archives have."""

import numpy as np
import pyproj
import xarray as xr

from gmrfdask.lattice._georeference import crs_coordinate

STEREOGRAPHIC = "+proj=stere +lat_0=90 +lat_ts=60 +lon_0=0 +ellps=WGS84"
GEOSTATIONARY = "+proj=geos +lon_0=-75 +h=35786023 +sweep=x +ellps=GRS80"
ROTATED_POLE = "+proj=ob_tran +o_proj=longlat +o_lat_p=40 +o_lon_p=0 +lon_0=10 +R=6371000"


def on_axes(y, x, crs=None, units=None, names=("y", "x"), values=0.0):
    attrs = {"units": units} if units else {}
    coords = {name: (name, axis, attrs) for name, axis in zip(names, (y, x), strict=True)}
    values = np.broadcast_to(values, (*(np.shape(values)[:-2] or (1,)), len(y), len(x)))
    return xr.DataArray(values, coords | crs_coordinate(crs), ("time", *names), "R")


def lonlat(lat, lon, **options):
    return on_axes(np.asarray(lat), np.asarray(lon), names=("lat", "lon"), **options)


def globe(step=2.0, **options):
    """0 to 360 east, with rows on the poles."""
    return lonlat(np.arange(90, -90.1, -step), np.arange(0, 360, step), **options)


def radar(shape=(40, 50), step=2000.0, **options):
    """Polar stereographic, around 52.4 N, 5 E."""
    y, x = -4.0e6 - step * np.arange(shape[0]), 3e5 + step * np.arange(shape[1])
    return on_axes(y, x, STEREOGRAPHIC, "m", **options)


def centres(array):
    """The longitudes and latitudes of a projected lattice, by PROJ alone."""
    crs = pyproj.CRS(array["spatial_ref"].attrs["crs_wkt"])
    move = pyproj.Transformer.from_crs(crs, 4326, always_xy=True)
    return move.transform(*np.meshgrid(array["x"], array["y"]))


def curvilinear(array):
    """The same cells, with only maps of latitude and longitude to place them."""
    lon, lat = centres(array)
    bare = array.drop_vars(["y", "x", "spatial_ref"])
    return bare.assign_coords(lat=(("y", "x"), lat), lon=(("y", "x"), lon))
