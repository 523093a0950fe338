"""Gaussian fields as lazy Dask arrays."""

from __future__ import annotations

import math
from functools import lru_cache, partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from gmrfdask._checks import flag, is_torus, one_of, whole_number
from gmrfdask._errors import InputError, WarningLog
from gmrfdask._types import Boundary, Chunks
from gmrfdask.engine._replicates import generator, resolve_seed
from gmrfdask.engine._tasks import one_blas_thread
from gmrfdask.engine._tiles import generate
from gmrfdask.fields._convolution import Convolution
from gmrfdask.fields._embedding import Embedding
from gmrfdask.fields._families import REPORTED, Covariance
from gmrfdask.fields._gmrf import GMRF
from gmrfdask.fields._sampler import Cholesky, Sampler, choose_sampler
from gmrfdask.fields._stationary import (
    Model,
    ModelKey,
    ModelLike,
    Shape,
    as_model,
    as_shape,
    data_units,
    model_key,
)
from gmrfdask.fields._symbol import symbol_range
from gmrfdask.fields.multiscale._model import FieldModel
from gmrfdask.fields.multiscale._simulate import simulated_values
from gmrfdask.fields.multiscale._synthesis import covariance_error
from gmrfdask.lattice._transforms import find_transform

_TASK_CELLS = 2**20  # long beside the cost of a task
_MOST_TASK_CELLS = 2**24  # 128 MiB of doubles
_MOST_CHUNKS = 2**21  # Dask keeps a task for each in memory
_LONGEST = 2**24  # coordinates are held in memory
_REFUSED = 0.1  # an error in the covariance, as a share of the variance
_VARIANCE_FACTOR = 2.0  # a fit to a stationary field comes well within this of the data's
_METHODS = {Embedding: "circulant embedding", Cholesky: "Cholesky", Convolution: "convolution"}


def simulate(
    model: FieldModel | ModelLike,
    *,
    shape: Shape | None = None,
    samples: int = 1,
    seed: int | None = None,
    boundary: Boundary = "window",
    chunks: Chunks | None = None,
    sequence: bool = False,
) -> xr.DataArray:
    """Draw fields, lazily and at any size.

    A seed and a shape fix each sample, whatever the chunks, the scheduler or the number of
    samples.

    Parameters
    ----------
    model : FieldModel, Covariance, GMRF, or a result that holds one
        A fit's mean is added and its transform undone, so that the fields are in the data's units.
        They are Gaussian and independent, unless a FieldModel has a marginal, as for rain: they
        then have the data's distribution, and wet and dry frames come in the data's proportions.
    shape : (rows, columns), optional
        May be left out for a fitted FieldModel, and for a GMRF that was fitted on a torus or has a
        mean for each pixel.
    samples : int
        How many fields. At most 2.2e12 cells in all, and 16,777,216 along an axis.
    seed : int, optional
        By default a fresh one, which ``attrs["seed"]`` records.
    boundary : {"window", "torus"}
        Whether the field is cut from the plane or wraps round. A FieldModel does not wrap.
    chunks : int, tuple or dict, optional
        Dask chunks for (sample, y, x). The default suits the method.
    sequence : bool
        Make the samples follow each other at the step of a FieldModel that has ``time``, with its
        persistence and mean motion.

    Returns
    -------
    xarray.DataArray
        (sample, y, x). ``attrs["method"]`` says how it is drawn, and
        ``attrs["covariance_error"]`` is the largest difference between its covariance and the
        model's, as a share of the variance.

    Warns
    -----
    GmrfWarning
        If that error is above 1e-6 for a family or a GMRF. A family whose error is above 0.1 is
        refused. Also if a fit's variance is not within a factor of 2 of its data's.

    See Also
    --------
    fit_field, look_alikes, simulate_conditional

    Notes
    -----
    The model and the shape alone decide the method, and its error is computed, not sampled.

    - Circulant embedding, if the window and its margin fit in a torus of 20 million cells. Negative
      eigenvalues become zero if that costs under 1e-9. Otherwise the torus grows, and the
      covariance is flattened at lags that the window does not contain.
    - Cholesky, if the window has at most 4,096 cells and no small torus embeds it.
    - Convolution, for larger fields. White noise, fixed by position, is convolved tile by tile with
      the covariance's square root, so there are no seams and memory does not grow with the field.
      The kernel grows until the error is under 1e-9 or its radius is 1,024 cells.
    - Convolution in bands, for a FieldModel, with the long waves on coarser lattices. The error is
      about 0.001, and up to 0.04 at an anisotropy of 10.

    Expect errors from `Wave` on more than 4,096 cells, from smooth families whose scale rivals the
    window, from scales of hundreds of cells under convolution, and on a torus too small for the
    range. Searching the largest tori or kernels takes seconds, and up to 2 GiB, during this call.

    A fit's mean for each pixel brings its coordinates and its missing cells; means for each sample
    are averaged. A FieldModel's plane is stretched over a frame larger than the fitted one, a
    covariate that has no map of the right shape is held at its mean, and the frames' means vary as
    the data's do.

    A GMRF that is ``on_boundary`` has the fitted law given its neighbours, but its variance and its
    largest features come from the margin of 1e-6 and not from the data; if its spectrum peaks away
    from frequency zero, they are stripes. Its ``covariance_error`` is an estimate.

    Examples
    --------
    >>> import gmrfdask as gd
    >>> covariance = gd.Matern(scale=2, variance=4)
    >>> fields = gd.simulate(covariance, shape=(64, 64), samples=20, seed=0)
    >>> fields.shape, round(float(fields.std()), 1), fields.attrs["method"]
    ((20, 64, 64), 2.0, 'circulant embedding')
    """
    source, model = model, model if isinstance(model, FieldModel) else as_model(model)
    shape = _frame_shape(model, shape)
    samples, seed = whole_number("samples", samples, 1), resolve_seed(seed)
    is_torus(boundary)
    if flag("sequence", sequence) and not isinstance(model, FieldModel):
        raise InputError("A sequence needs a model with time, from fit_field (gmrfdask fit).")
    if samples * math.prod(shape) > _MOST_CHUNKS * _TASK_CELLS or max(samples, *shape) > _LONGEST:
        raise InputError(
            f"{samples:,} x {shape[0]:,} x {shape[1]:,} cells are over the limit of "
            f"{_MOST_CHUNKS * _TASK_CELLS:.1e} in all and {_LONGEST:,} along an axis. Draw less at "
            "a time, with several seeds."
        )
    wanted = _as_chunks(chunks, (samples, *shape))
    warnings = WarningLog()
    if isinstance(model, FieldModel):
        if boundary == "torus":
            raise InputError("A FieldModel lives on the plane; leave out boundary='torus'.")
        values = simulated_values(model, shape, samples, seed, sequence, warnings)
        named, method = model._described(), "convolution in bands"
        error = covariance_error(model.marginal.latent if model.marginal else model._field)
        mean, transform = None, model.transform
    else:
        mean, transform, data_variance = data_units(source)
        warnings.add(*_variance_messages(model, data_variance))
        drawn_shape, drawn_boundary = _domain(model, shape, boundary, warnings)
        sampler = sampler_for(model, drawn_shape, drawn_boundary)
        _report(sampler, model, drawn_boundary, warnings)
        batch = None if wanted is None else max(wanted[0])
        values = _lazy_fields(model, drawn_shape, drawn_boundary, samples, seed, batch)
        values = values[:, : shape[0], : shape[1]]
        named = repr(model) if isinstance(model, Covariance) else "GMRF"
        method, error = _METHODS[type(sampler)], sampler.misfit.covariance
    values = values if wanted is None else values.rechunk(wanted)
    fields = _in_data_units(values, mean, transform, warnings)
    fields.attrs = {
        "model": named,
        "seed": seed,
        "boundary": boundary,
        "method": method,
        "covariance_error": error,
    }
    if warnings.messages:
        fields.attrs["warnings"] = "\n".join(warnings.messages)
    return fields


def sampler_for(model: Model, shape: Shape, boundary: str) -> Sampler:
    """Return ``choose_sampler``'s answer, which is kept for the next call."""
    return _kept_sampler(model_key(model), shape, boundary)


@lru_cache(maxsize=2)
def _kept_sampler(key: ModelKey, shape: Shape, boundary: str) -> Sampler:
    with one_blas_thread():
        return choose_sampler(key.model, shape, boundary)


def _frame_shape(model: Model | FieldModel, shape: Shape | None) -> Shape:
    if isinstance(model, FieldModel):
        return as_shape(model.shape if shape is None else shape)
    mean = getattr(model, "mean", 0.0)
    mapped = np.shape(mean) if np.ndim(mean) == 2 else None
    shape = as_shape(shape if shape is not None else mapped or getattr(model, "torus", None))
    if mapped not in (None, shape):
        raise InputError(
            f"The model has a mean for each pixel of a {mapped} lattice, not of {shape}. Leave "
            "out shape, or use GMRF(model.stencil, model.conditional_variance, mean=...)."
        )
    return shape


def _as_chunks(chunks: Any, shape: tuple[int, ...]) -> tuple[tuple[int, ...], ...] | None:
    if chunks is None:
        return None
    if isinstance(chunks, dict):
        axes = {"sample": 0, "y": 1, "x": 2}
        chunks = {axes[one_of("a key of chunks", key, axes)]: size for key, size in chunks.items()}
    try:
        found = da.core.normalize_chunks(chunks, shape, dtype=float)
        if any(min(sizes) < 1 for sizes in found):
            raise ValueError("a size is below 1")
    except (ValueError, TypeError, ZeroDivisionError) as error:
        raise InputError(
            f"chunks is {chunks!r}; give sizes for (sample, y, x), such as (1, 1024, 1024)."
        ) from error
    if math.prod(map(len, found)) > _MOST_CHUNKS:
        raise InputError(f"That makes over {_MOST_CHUNKS:,} chunks; use larger ones.")
    return found


def _domain(model: Model, shape: Shape, boundary: str, warnings: WarningLog) -> tuple[Shape, str]:
    """Return where to draw: as asked, unless the model exists only on its own, larger torus."""
    if (
        isinstance(model, GMRF)
        and model.torus is not None
        and boundary == "window"
        and all(np.less_equal(shape, model.torus))
        and symbol_range(model.stencil.to_numpy(), None)[0] <= 0
    ):
        rows, columns = model.torus
        warnings.add(
            f"The GMRF is valid only on the {rows} x {columns} torus that it was fitted on, so the "
            "fields are cut from that torus and not from the plane."
        )
        return (rows, columns), "torus"
    return shape, boundary


def _report(sampler: Sampler, model: Model, boundary: str, warnings: WarningLog) -> None:
    misfit = sampler.misfit
    if misfit.covariance <= REPORTED:
        return
    if isinstance(model, GMRF):
        warnings.add(
            "The GMRF is so close to invalid that its correlation reaches thousands of cells, and "
            f"the longest waves of the field are approximate: {misfit}."
        )
        return
    cause, remedy = "reaches too far to be drawn exactly at this size", "a smaller scale or shape"
    if boundary == "torus" and isinstance(sampler, Embedding):
        cause, remedy = "has negative eigenvalues on this torus", "boundary='window'"
    if misfit.covariance > _REFUSED:
        raise InputError(f"{model!r} {cause}; even at best {misfit}. Use {remedy}.")
    warnings.add(f"{model!r} {cause}, so the field is approximate: {misfit}. Try {remedy}.")


def _lazy_fields(
    model: Model, shape: Shape, boundary: str, samples: int, seed: int, batch: int | None
) -> da.Array:
    """Return zero-mean fields in the sampler's own pieces, so that no chunking alters a digit."""
    key, sampler = model_key(model), sampler_for(model, shape, boundary)
    piece = sampler.tile if isinstance(sampler, Convolution) else shape
    work = math.prod(sampler.circulant.shape if isinstance(sampler, Embedding) else piece)
    batch = min(batch or _TASK_CELLS // work, _MOST_TASK_CELLS // math.prod(piece))
    chunks = da.core.normalize_chunks((max(batch, 1), *piece), (samples, *shape))
    # The sampler is made again on a worker: the model is small, where the sampler may not be.
    make = partial(_kept_sampler, key, shape, boundary)
    identity = repr(type(model)), key.identity, shape, boundary
    period = shape if boundary == "torus" else None
    return generate(_draw_block, make, identity, chunks, seed=seed, period=period)


def _draw_block(
    sampler: Sampler, *, seed: int, period: Shape | None, block_info: dict[Any, Any]
) -> np.ndarray:
    numbers, (top, bottom), (left, right) = block_info[None]["array-location"]
    shape = (bottom - top, right - left)
    block = np.empty((numbers[1] - numbers[0], *shape))
    with one_blas_thread():
        for field, number in zip(block, range(*numbers), strict=True):
            if isinstance(sampler, Convolution):
                field[:] = sampler.draw(
                    partial(generator, seed, number), (top, left), shape, period
                )
            else:
                field[:] = sampler.draw(generator(seed, number))
    return block


def _variance_messages(model: Model, data_variance: float | None) -> list[str]:
    if not data_variance:
        return []
    if isinstance(model, GMRF):
        frequencies = (np.arange(512) + 0.5) / 512
        variance = float(np.abs(model.spectrum(frequencies[:, None], frequencies)).mean())
    else:
        variance = model.variance + model.nugget
    if 1 / _VARIANCE_FACTOR < variance / data_variance < _VARIANCE_FACTOR:
        return []
    return [
        f"The model's variance is about {variance:.3g}, but that of the data it was fitted on is "
        f"{data_variance:.3g}: it describes only their short range. For fields like the data, "
        "simulate from fit_field (gmrfdask fit)."
    ]


def _in_data_units(
    values: da.Array, mean: Any, transform: str | None, warnings: WarningLog
) -> xr.DataArray:
    """Label the fields, add a mean and undo a transform."""
    dims: tuple[Any, ...] = ("sample", "y", "x")
    coords: dict[Any, Any] = {}
    if isinstance(mean, xr.DataArray) and mean.ndim == 2:
        dims, coords = ("sample", *mean.dims), dict(mean.coords)
        values = values + da.from_array(mean.to_numpy(), chunks=values.chunks[1:])
    elif isinstance(mean, xr.DataArray):
        warnings.add("The model has a mean for each sample; the fields get the average of those.")
        values = values + float(mean.mean())
    elif mean:
        values = values + mean
    if found := find_transform(transform):
        values = values.map_blocks(found.inverse, dtype=float)
    indices = {dim: np.arange(n) for dim, n in zip(dims, values.shape, strict=True)}
    return xr.DataArray(values, indices | coords, dims, name="field")
