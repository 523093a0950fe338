"""The types that public signatures share."""

import os
from collections.abc import Hashable, Mapping, Sequence
from typing import Literal, TypeAlias

import dask.array as da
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
