"""Cutting values into classes, and thresholds from the classes' area fractions."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from gmrfdask._checks import one_of
from gmrfdask._errors import InputError, WarningLog
from gmrfdask._kernels import kernel, read_only
from gmrfdask._types import Dims, LatticeLike
from gmrfdask.clipped._counts import MOST_CLASSES
from gmrfdask.clipped._pairwise import area_thresholds
from gmrfdask.clipped._passes import sample_totals
from gmrfdask.engine._tasks import warn_from_task
from gmrfdask.lattice._extremes import find_extremes, suspect_sentinels
from gmrfdask.lattice._georeference import projection_attributes
from gmrfdask.lattice._lattice import OF_OPENING, Lattice, as_lattice

# A packed 0.1 may decode to a hair below 0.1. It still belongs above an edge of 0.1.
_EDGE_TOLERANCE = 2e-7


def classify(x: LatticeLike, edges: ArrayLike, *, dims: Dims | None = None) -> xr.DataArray:
    """Cut measurements, such as rain rates, into classes.

    Parameters
    ----------
    x : array_like
        A lattice; missing cells are NaN.
    edges : sequence of float
        Rising values, in the units of ``x``, at which classes 1, 2, ... begin. A value equal to an
        edge, to single precision, belongs to the class above it.
    dims : pair of names, optional
        The lattice axes, if not the last two.

    Returns
    -------
    xarray.DataArray
        Lazy float32 classes ``0 .. len(edges)``, NaN where ``x`` is, with its coordinates.

    Examples
    --------
    >>> import numpy as np
    >>> import gmrfdask as gd
    >>> gd.classify([[0.0, 0.1, 0.7], [2.0, 9.0, np.nan]], edges=[0.1, 1, 5]).values
    array([[ 0.,  1.,  1.],
           [ 2.,  3., nan]], dtype=float32)
    """
    cuts = _as_cuts("edges", edges)
    if cuts.ndim != 1 or not np.isfinite(cuts).all() or (np.diff(cuts) <= 0).any():
        raise InputError(f"edges is {cuts.tolist()}; give finite, rising values, such as 0.1,1,5.")
    classes = _cut_lattice(as_lattice(x, dims), (cuts - _EDGE_TOLERANCE * np.abs(cuts))[None])
    classes.attrs["class_edges"] = cuts.tolist()
    return classes


def clip_field(
    field: LatticeLike, thresholds: ArrayLike, *, dims: Dims | None = None
) -> xr.DataArray:
    """Clip a Gaussian field: class ``j`` where ``thresholds[j - 1] <= field < thresholds[j]``.

    Parameters
    ----------
    field : array_like
        A lattice; missing cells are NaN.
    thresholds : array_like
        (threshold) or (sample, threshold), as a fit or `estimate_thresholds` gives them. They may
        be equal or infinite, for classes that never occur. A sample whose thresholds are NaN comes
        out missing.
    dims : pair of names, optional
        The lattice axes, if not the last two.

    Returns
    -------
    xarray.DataArray
        Lazy float32 classes, NaN where ``field`` is, with its coordinates.

    Examples
    --------
    >>> import gmrfdask as gd
    >>> gd.clip_field([[-1.0, 0.2], [0.9, 1.5]], thresholds=[0, 1]).values
    array([[0., 1.],
           [1., 2.]], dtype=float32)
    """
    lattice = as_lattice(field, dims)
    return _cut_lattice(lattice, np.atleast_2d(as_thresholds(thresholds, lattice.shape[0])))


def estimate_thresholds(
    classes: LatticeLike, *, by: Literal["sample"] | None = None, dims: Dims | None = None
) -> xr.DataArray:
    """Return the standard normal quantiles that give the classes their area fractions.

    Parameters
    ----------
    classes : array_like
        A lattice of whole numbers from 0; missing cells are NaN.
    by : {None, "sample"}
        One set for the archive, or one for each sample.
    dims : pair of names, optional
        The lattice axes, if not the last two.

    Returns
    -------
    xarray.DataArray
        (threshold) or (sample, threshold). A class that never occurs has an empty interval, so a
        dry frame's thresholds are infinite; an all-missing frame's are NaN. Each of these warns.

    Examples
    --------
    >>> import gmrfdask as gd
    >>> gd.estimate_thresholds([[0, 0], [1, 2]]).values.round(3)
    array([0.   , 0.674])
    """
    if by is not None:
        one_of("by", by, ["sample"])
    lattice, warnings = as_lattice(classes, dims), WarningLog()
    totals = sample_totals(lattice, warnings)
    totals = totals if by else totals.sum(axis=0)
    warnings.add(*empty_class_messages(totals))
    return labelled_thresholds(lattice, area_thresholds(totals))


def empty_class_messages(totals: np.ndarray) -> list[str]:
    """Name the classes that never occur and, for totals (sample, class), the odd frames."""
    messages = []
    never = np.flatnonzero(np.atleast_2d(totals).sum(axis=0) == 0)
    if never.size:
        subject = "Class {} never occurs" if never.size == 1 else "Classes {} never occur"
        messages.append(
            f"{subject.format(', '.join(map(str, never)))}: the model gives no area to such a "
            "class. Merge it with a neighbour to silence this."
        )
    if totals.ndim == 2:
        present = np.count_nonzero(totals, axis=1)
        for count, what, outcome in (
            (0, "all missing", "NaN"),
            (1, "of one class (dry)", "infinite"),
        ):
            if (frames := np.flatnonzero(present == count)).size:
                messages.append(
                    f"{frames.size} of {len(totals)} frames are {what}, the first at position "
                    f"{frames[0]}. Their thresholds are {outcome}, and they say nothing about "
                    "the covariance."
                )
    return messages


def labelled_thresholds(lattice: Lattice, thresholds: np.ndarray) -> xr.DataArray:
    """Label thresholds by the class that each one begins, and by sample if they have that axis."""
    coords: dict[Hashable, Any] = {"threshold": np.arange(1, thresholds.shape[-1] + 1)}
    if thresholds.ndim == 2:
        dim = lattice.array.dims[0]
        coords = {dim: lattice.array[dim].to_numpy(), **coords}
    return xr.DataArray(thresholds, coords, tuple(coords), name="thresholds")


def as_thresholds(thresholds: ArrayLike, samples: int) -> np.ndarray:
    """Return users' thresholds as (threshold) or (sample, threshold)."""
    cuts = _as_cuts("thresholds", thresholds)
    if cuts.ndim == 2 and len(cuts) != samples:
        raise InputError(
            f"thresholds has {len(cuts)} rows; give one for each of {samples} samples."
        )
    known = cuts[~np.isnan(cuts).all(axis=1)] if cuts.ndim == 2 else cuts
    if np.isnan(known).any() or (known[..., 1:] < known[..., :-1]).any():
        raise InputError("thresholds must be numbers in rising order; sort them and drop any NaN.")
    return cuts


def _as_cuts(name: str, given: ArrayLike) -> np.ndarray:
    try:
        cuts = np.array(given, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise InputError(f"{name} is {given!r}; give a list of numbers.") from None
    if cuts.ndim > 2 or not 0 < cuts.shape[-1] < MOST_CLASSES:
        raise InputError(f"{name} has shape {cuts.shape}; give 1 to {MOST_CLASSES - 1} values.")
    return cuts


def _cut_lattice(lattice: Lattice, cuts: np.ndarray) -> xr.DataArray:
    meta = np.empty((0, 0, 0), np.float32)
    data = lattice.raw.map_blocks(_cut_block, cuts, meta=meta)
    classes = lattice.like(data).rename("classes")
    # Units and valid ranges described the values; the projection still holds.
    classes.attrs = projection_attributes(classes.attrs)
    classes.encoding |= {k: v for k, v in lattice.given.encoding.items() if k in OF_OPENING}
    return classes


def _cut_block(values: np.ndarray, cuts: np.ndarray, block_info: Any = None) -> np.ndarray:
    box = block_info[0]["array-location"]
    extremes = find_extremes(values, tuple(start for start, _ in box))
    # Once cut, a sentinel looks like any dry or wet cell, so only this task can tell.
    for value in suspect_sentinels(extremes, values.size):
        warn_from_task(
            f"The value {value:.8g} looks like a code for missing data, but was put in a class. "
            f"If it is one, say so with --nodata {value:.8g} (nodata=)."
        )
    return _cut(values, cuts if len(cuts) == 1 else cuts[slice(*box[0])])


def _cut(values: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """Return float32 classes of (sample, y, x) values, for cuts (sample or 1, threshold)."""
    # Rounding the cuts up keeps the comparison exact without widening the values.
    near = cuts.astype(values.dtype)
    near = np.where(near < cuts, np.nextafter(near, np.inf), near).copy(order="C")
    classes = np.empty(values.shape, np.float32)
    flat = read_only(values).reshape(len(cuts), -1)
    _count_cuts(flat, near, classes.reshape(flat.shape))
    return classes


@kernel()
def _count_cuts(values: np.ndarray, cuts: np.ndarray, classes: np.ndarray) -> None:
    for row in range(len(values)):
        unknown = np.isnan(cuts[row, 0])
        # Short stretches stay in the cache while each cut is applied.
        for start in range(0, values.shape[1], 2048):
            part, out = values[row, start : start + 2048], classes[row, start : start + 2048]
            for i in range(len(part)):
                out[i] = np.nan if unknown or np.isnan(part[i]) else 0
            for cut in cuts[row]:
                for i in range(len(part)):
                    out[i] += np.float32(part[i] >= cut)
