"""Fields from a FieldModel, as a lazy array."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from gmrfdask._errors import InputError, WarningLog
from gmrfdask.engine._replicates import generator
from gmrfdask.engine._tasks import one_blas_thread
from gmrfdask.engine._tiles import generate
from gmrfdask.fields.marginal._simulate import stratified
from gmrfdask.fields.multiscale._model import PLANE, FieldModel
from gmrfdask.fields.multiscale._sequence import Evolution, draw_block
from gmrfdask.fields.multiscale._synthesis import draw_field, drawn_mean
from gmrfdask.fields.multiscale._time import TimeModel

_TILE = 1024
_MOST_STRATIFIED = 2**23  # cells of a frame, which is sorted whole
_SIMULATION_STREAM, _SHOWER_STREAM = 0, 8


def simulated_values(
    model: FieldModel,
    shape: tuple[int, int],
    samples: int,
    seed: int,
    sequence: bool,
    warnings: WarningLog,
) -> da.Array:
    """Return (sample, y, x) fields, with any transform still to be undone. Their tiles depend on
    the shape alone."""
    tile = [min(size, _TILE) for size in shape]
    chunks = da.core.normalize_chunks(
        (max(1, _TILE**2 // math.prod(tile)), *tile), (samples, *shape)
    )
    marginal = model.marginal
    bare = model._for_tasks() if marginal is None else FieldModel(marginal.scales, marginal.noise)

    def fields(bare: FieldModel, seed: int) -> da.Array:
        if sequence:
            return _sequence(bare, model.time, chunks, seed)
        identity = repr((bare._field, bare.offset_variance, bare.centring, bare.shape))
        return generate(_draw_block, bare._for_tasks, identity, chunks, seed=seed)

    values = fields(bare, seed)
    if marginal is None:
        return values + model._mean_of(_terms(model, shape, chunks[1:], warnings))
    if model.covariates:
        warnings.add(f"The fields are alike everywhere: they do not follow {model.covariates[0]}.")
    showers = None
    if marginal.shower_strength:
        other = int(generator(seed, _SHOWER_STREAM).integers(2**32))
        showers = fields(FieldModel(marginal.shower_scales, marginal.shower_noise), other)
    if math.prod(shape) <= _MOST_STRATIFIED and not sequence:
        whole = [
            each if each is None else each.rechunk({1: -1, 2: -1}) for each in (values, showers)
        ]
        between = marginal.latent.variance_of_mean(shape)
        mapping = partial(stratified, marginal=marginal, between=between, seed=seed)
        mapped = da.map_blocks(mapping, *whole, meta=values._meta)
        return mapped.rechunk(chunks)
    if showers is None:
        return values.map_blocks(marginal.from_scores, meta=values._meta)
    return da.map_blocks(marginal.from_two_scores, values, showers, meta=values._meta)


def _sequence(bare: FieldModel, time: TimeModel | None, chunks: tuple, seed: int) -> da.Array:
    if time is None:
        raise InputError(
            "A sequence needs a model with time, and this one has none. Fit one to frames that "
            "follow each other, with time=True (--use-time)."
        )
    make = partial(Evolution.of, bare._field, bare.offset_variance, time)
    return generate(draw_block, make, repr(make()), chunks, seed=seed)


def _terms(
    model: FieldModel, shape: tuple[int, int], chunks: tuple, warnings: WarningLog
) -> dict[str, Any]:
    """Return the terms of the mean. The plane is stretched over a frame larger than the fitted
    one, so that it stays within the data's range, and a smaller one is cut from its middle."""
    terms: dict[str, Any] = {}
    for axis, (name, size) in enumerate(zip(PLANE, shape, strict=True)):
        fitted, places = (model.shape or shape)[axis], da.arange(size, chunks=(chunks[axis],))
        places = (places - (size - 1) / 2) * min(1, fitted / size) + (fitted - 1) / 2
        terms[name] = places[:, None] if axis == 0 else places
    for name in model.covariates:
        if name in model._maps and model._maps[name].shape == shape:
            terms[name] = da.asarray(model._maps[name].data).rechunk(chunks)
        else:
            terms[name] = np.array(model.centres[name])
            warnings.add(f"There is no map of {name} with this shape, so it is held at its mean.")
    return terms


def _draw_block(model: FieldModel, *, seed: int, block_info: dict[Any, Any]) -> np.ndarray:
    numbers, rows, columns = block_info[None]["array-location"]
    fields, frame = [], np.maximum(block_info[None]["shape"][1:], model.shape or 0).tolist()
    with one_blas_thread():
        for number in range(*numbers):
            offset = generator(seed, _SIMULATION_STREAM, number).standard_normal()
            field = draw_field(model._field, rows, columns, seed, _SIMULATION_STREAM, number)
            if model.centring and model.shape is not None:
                own = drawn_mean(model._field, frame, seed, _SIMULATION_STREAM, number)
                field -= model.centring * own
            fields.append(field + model.offset_variance**0.5 * offset)
    return np.stack(fields)
