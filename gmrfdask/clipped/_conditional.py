"""Conditional simulation: one chain for each draw, over Dask."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import xarray as xr
from scipy import fft

from gmrfdask._checks import is_torus, whole_number
from gmrfdask._errors import InputError, WarningLog
from gmrfdask._types import Boundary, Dims, MapLike
from gmrfdask.clipped.em._constrained import Draw, draw_constrained, mixing
from gmrfdask.engine._replicates import replicate, resolve_seed
from gmrfdask.engine._tasks import compute
from gmrfdask.fields._embedding import Embedding, embed, whole_torus
from gmrfdask.fields._families import REPORTED, Covariance
from gmrfdask.fields._stationary import as_model, on_plane, on_torus
from gmrfdask.lattice._georeference import projection_attributes
from gmrfdask.lattice._lattice import Lattice, as_lattice
from gmrfdask.results._base import Result

_MOST_FRAME_CELLS, _MOST_CELLS = 2048**2, 2**28
# Eigenvalues are raised to this share of the variance; the smoothest families have none above 0.
_FLOOR = 1e-6
_GOOD_RHAT = 1.3  # laxer than EM's, since it bounds a high quantile over many cells
_REFUSED = 0.25


def simulate_conditional(
    model: Covariance | Result,
    lower: MapLike,
    upper: MapLike,
    *,
    samples: int = 1,
    sweeps: int = 300,
    boundary: Boundary = "window",
    seed: int | None = None,
    dims: Dims | None = None,
) -> xr.DataArray:
    """Draw zero-mean Gaussian fields in which each cell lies within its own interval.

    Each draw is the end of its own Gibbs chain on the circulant embedding, so draws are
    independent. If the only conditions are exact values, no chain is needed.

    Parameters
    ----------
    model : Covariance, or a fit that holds one
        The covariance of the fields. A fit's mean and transform are not used.
    lower, upper : array_like or float
        The bounds; at least one is a (y, x) map, of up to 2048 x 2048 cells. NaN or an infinite
        bound is no bound. Equal bounds fix the value.
    samples : int
        How many fields to draw.
    sweeps : int
        The length of each chain.
    boundary : {"window", "torus"}
        Whether the field is cut from the plane or wraps around.
    seed : int, optional
        By default a fresh one, which ``attrs["seed"]`` records.
    dims : pair of names, optional
        The lattice axes, as (y, x).

    Returns
    -------
    xarray.DataArray
        (sample, y, x), in memory, with the bounds' coordinates. ``attrs["rhat"]`` is near 1 if
        the chains have mixed.

    Warns
    -----
    GmrfWarning
        If they have not, or if the embedding is not exact.

    Notes
    -----
    A sweep moves single cells, and smooth bumps 2, 4, 8, ... cells apart, with two FFTs a grid: N
    log N in all. The bumps let smooth families mix, but `Wave` and a Gaussian correlation still mix
    slowly; a small nugget helps. The warning is for an R-hat above 1.3.

    Examples
    --------
    >>> import numpy as np
    >>> import gmrfdask as gd
    >>> lower, upper = np.zeros((6, 6)), np.full((6, 6), np.inf)  # all positive
    >>> lower[2, 2] = upper[2, 2] = 1.5  # and one known
    >>> fields = gd.simulate_conditional(gd.Exponential(1), lower, upper, samples=2, seed=0)
    >>> bool(fields.min() >= 0), fields.values[:, 2, 2].round(6)
    (True, array([1.5, 1.5]))
    """
    covariance = as_model(model)
    if not isinstance(covariance, Covariance):
        raise InputError("model is a GMRF; give a covariance family, such as Matern(scale=3).")
    samples, sweeps = whole_number("samples", samples, 1), whole_number("sweeps", sweeps, 12)
    is_torus(boundary)
    lattice, bounds = _read_bounds(lower, upper, dims, samples)
    seed, warnings = resolve_seed(seed), WarningLog()
    embedding = _embedding(covariance, lattice.shape[1:], boundary, warnings)
    torus = embedding.circulant
    eigenvalues = np.maximum(torus._half, _FLOOR * torus.base[0, 0])
    draws: list[Draw] = replicate(
        draw_constrained,
        samples,
        seed=seed,
        args=(eigenvalues, torus.shape, bounds, sweeps),
        label="Conditional draws",
    )

    rhat = mixing(np.array([draw.probes for draw in draws])) if draws[0].probes.size else 1.0
    if rhat > _GOOD_RHAT:
        warnings.add(
            f"The chains have not mixed in {sweeps} sweeps (R-hat {rhat:.2f}, above {_GOOD_RHAT}), "
            "so the draws may remember their start. Raise sweeps=, or add a small nugget."
        )
    if not all(draw.solved for draw in draws):
        warnings.add(
            "Kriging the exact values did not converge, so the draws may jump beside them. Add a "
            "small nugget, or use a rougher covariance."
        )
    frame = lattice.array.isel({lattice.array.dims[0]: 0}, drop=True)
    fields = xr.DataArray(
        np.array([draw.field for draw in draws]), frame.coords, ("sample", *frame.dims), "field"
    )
    fields.attrs = projection_attributes(frame.attrs)
    fields.attrs |= {"model": repr(covariance), "seed": seed, "sweeps": sweeps, "rhat": rhat}
    if warnings.messages:
        fields.attrs["warnings"] = "\n".join(warnings.messages)
    return fields


def _read_bounds(lower: Any, upper: Any, dims: Any, samples: int) -> tuple[Lattice, np.ndarray]:
    given = [as_lattice(bound, dims) if np.ndim(bound) else bound for bound in (lower, upper)]
    lattices = [bound for bound in given if isinstance(bound, Lattice)]
    if not lattices or any(each.shape != (1, *lattices[0].shape[1:]) for each in lattices):
        raise InputError(
            f"lower and upper have the shapes {np.shape(lower)} and {np.shape(upper)}. Give one "
            "frame (y, x) for both, or a frame for one and a number for the other."
        )
    cells = math.prod(lattices[0].shape)
    if cells > _MOST_FRAME_CELLS or samples * cells > _MOST_CELLS:
        raise InputError(
            f"{samples:,} draws of {cells:,} cells are over the limits of {_MOST_FRAME_CELLS:,} "
            f"cells in a frame and {_MOST_CELLS:,} in all. Use a smaller region or fewer samples."
        )
    if all(isinstance(bound, xr.DataArray) and bound.ndim for bound in (lower, upper)):
        first, second = (each.array for each in lattices)
        pairs = zip(first.dims[1:], second.dims[1:], strict=True)
        if any(a != b or not np.array_equal(first[a], second[b]) for a, b in pairs):
            raise InputError("lower and upper have different axes or coordinates; align them.")
    bounds = np.empty((2, *lattices[0].shape[1:]))
    for side, bound, absent in zip(bounds, given, (-np.inf, np.inf), strict=True):
        try:
            side[:] = compute(bound.array.data)[0][0] if isinstance(bound, Lattice) else bound
        except (TypeError, ValueError):
            raise InputError(f"The bound {bound!r} is no number; use NaN for none.") from None
        side[np.isnan(side)] = absent
    empty = (bounds[0] > bounds[1]) | (bounds[0] == np.inf) | (bounds[1] == -np.inf)
    if empty.any():
        row, column = np.argwhere(empty)[0]
        raise InputError(
            f"No value lies between {bounds[0, row, column]:g} and {bounds[1, row, column]:g}, the "
            f"bounds at row {row}, column {column}. Give lower first, then upper."
        )
    labelled = [each for each in lattices if len(each.given.coords)]
    return (labelled or lattices)[0], bounds


def _embedding(
    covariance: Covariance, shape: tuple[int, int], boundary: str, warnings: WarningLog
) -> Embedding:
    if boundary == "torus":
        embedding = whole_torus(on_torus(covariance, shape))
    else:
        # The sampler's coarse grids need sides with several factors of two.
        grain = 2 ** max(3, int(math.log2(max(shape))) - 3)
        most = max(256**2, 9 * math.prod(shape))
        embedding = embed(on_plane(covariance), shape, max_cells=min(most, 4 * _MOST_FRAME_CELLS))
        sides = [grain * fft.next_fast_len(-(-n // grain), True) for n in embedding.circulant.shape]
        even = whole_torus(on_torus(covariance, (sides[0], sides[1])))
        if even.misfit.covariance <= max(REPORTED, embedding.misfit.covariance):
            embedding = even
    if embedding.misfit.covariance > REPORTED:
        message = (
            f"{covariance!r} has negative eigenvalues on the torus, so the draws are approximate: "
            f"{embedding.misfit}. A shorter scale or a nugget helps."
        )
        if embedding.misfit.covariance > _REFUSED:
            raise InputError(message)
        warnings.add(message)
    return embedding
