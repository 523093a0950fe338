"""The types that public signatures share."""

import os
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Literal, Protocol, TypeAlias

import dask.array as da
import pandas as pd
import scipy.sparse
import xarray as xr
from numpy.typing import ArrayLike

LatticeLike: TypeAlias = xr.DataArray | da.Array | ArrayLike
"""An xarray, Dask or NumPy array, (y, x) or (sample, y, x), with NaN at missing cells."""

MapLike: TypeAlias = xr.DataArray | da.Array | ArrayLike
"""An array with one value for each cell of a frame, (y, x)."""

Dims: TypeAlias = Sequence[Hashable]
"""The names or positions of the lattice axes, y then x."""

PathLike: TypeAlias = str | os.PathLike[str]
"""The name of a file or folder."""

Boundary: TypeAlias = Literal["window", "torus"]
"""Whether a frame is a window on a larger field, or wraps around."""

TransformName: TypeAlias = Literal["log1p", "log", "sqrt", "dB"]
"""A function that brings skewed cells closer to Gaussian; dB is 10 log10."""

GroupBy: TypeAlias = (
    Literal["sample", "tile", "year", "season", "month", "dayofyear", "date", "hour"]
    | str
    | ArrayLike
)
"""Groups of cells: a word, "tile:N", a coordinate along the samples, or a label for each sample."""

Covariates: TypeAlias = Mapping[str, LatticeLike] | Sequence[LatticeLike] | LatticeLike
"""Maps or lattices on the grid of the data: one, a list, or a dict or Dataset of them by name."""

Mean: TypeAlias = Literal["global", "sample", "pixel"] | float | MapLike
"""One unknown mean, one for each sample or each pixel, or a known number or map."""

Chunks: TypeAlias = (
    Literal["auto"] | int | Sequence[int] | Sequence[Sequence[int]] | Mapping[str, int]
)
"""The sizes of Dask chunks, along (sample, y, x) or by those names."""

Taper: TypeAlias = Literal["hann", "hamming", "blackman", "blackmanharris", "boxcar"]
"""The weights that fade a segment out towards its edges; a boxcar does not."""

Detrend: TypeAlias = Literal["constant", "linear", "none"]
"""What is taken out of a segment: its mean, its least-squares plane, or nothing."""

Spacing: TypeAlias = float | tuple[float, float] | Literal["km"]
"""The size of a cell: one number, (dy, dx), or that of the median cell on the ground."""

MatrixLike: TypeAlias = pd.DataFrame | scipy.sparse.sparray | scipy.sparse.spmatrix | ArrayLike
"""A dense or sparse matrix."""

TableLike: TypeAlias = MatrixLike | xr.DataArray | da.Array | PathLike
"""A row for each sample and a column for each variable; a (sample, y, x) stack; or their file."""


class Geometry(Protocol):
    """A shapely geometry, a GeoDataFrame, or anything else that can describe itself as GeoJSON."""

    @property
    def __geo_interface__(self) -> Mapping[str, Any]: ...


Polygons: TypeAlias = PathLike | Geometry | Sequence[Geometry] | Mapping[str, Geometry]
"""A file of polygons (GeoJSON, GeoPackage, shapefile), a geometry, or a list or dict of them."""

RegionsLike: TypeAlias = MapLike | Polygons
"""A map of whole numbers, where 0 is no region, or polygons."""
