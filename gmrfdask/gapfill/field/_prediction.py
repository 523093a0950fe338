"""The mean, standard deviation and draws of chosen cells of one window in memory."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from gmrfdask.engine._replicates import generator
from gmrfdask.engine._tiles import Window
from gmrfdask.fields.multiscale._model import FieldModel
from gmrfdask.fields.multiscale._synthesis import draw_field
from gmrfdask.gapfill.field._coarse import LongPart, TileConditioning
from gmrfdask.gapfill.field._conditioning import ROUGHNESS_MEASURES, Conditioning
from gmrfdask.gapfill.field._terms import KNOWN_ROUGHNESS, mean_and_anomalies
from gmrfdask.gapfill.field._ties import SMOOTH, SMOOTH_DRAWS, tied

# Keeps draws apart from the fields that ``simulate`` gives for the same seed.
_DRAW_STREAM = 1

FreeDraw = Callable[[FieldModel, Window, int, int], np.ndarray]


@dataclass(frozen=True)
class Prediction:
    """Values on the model's scale, for the wanted cells in reading order.

    ``sd`` and ``draws`` (draw, cell) are calibrated if the model has a spread. ``distance`` is to
    the nearest observation, infinite if there is none, and ``roughness`` is (cell, measure).
    All but the mean are empty unless asked for.
    """

    mean: np.ndarray
    sd: np.ndarray
    draws: np.ndarray
    distance: np.ndarray
    roughness: np.ndarray


def free_draw(model: FieldModel, window: Window, seed: int, draw: int) -> np.ndarray:
    """Return the unconditional field behind a draw, over a window's arrays."""
    spans = [(o, o + n) for o, n in zip(window.origin, window.arrays["raw"].shape, strict=True)]
    key = _DRAW_STREAM, draw, window.sample
    offset = model.offset_variance**0.5 * generator(seed, *key).standard_normal()
    return offset + draw_field(model._field, spans[0], spans[1], seed, *key)


def smooth_scores(
    free: FreeDraw, window: Window, wanted: np.ndarray, seed: int, draws: Sequence[int]
) -> np.ndarray:
    """Return (draw, cell) normal scores that are alike over a storm's width."""
    return np.array([free(SMOOTH, window, seed, SMOOTH_DRAWS + draw)[wanted] for draw in draws])


def predict(
    model: FieldModel,
    window: Window,
    wanted: np.ndarray,
    *,
    sd: bool = False,
    draws: Sequence[int] = (),
    seed: int = 0,
    long: LongPart | None = None,
    free: FreeDraw = free_draw,
) -> Prediction:
    """Predict the ``wanted`` cells, which are NaN in ``window.arrays["raw"]``.

    The window also holds each of the model's covariates, under ``covariate_key(name)``. It counts
    as a whole frame, unless the ``long`` part of a larger one is given.
    """
    field, cells, nothing = model._field, np.flatnonzero(wanted), np.empty(0)
    mean, anomalies = mean_and_anomalies(model, window)
    observed = ~np.isnan(anomalies)
    if long is None and not observed.any():
        return _from_model_alone(model, window, mean[wanted], wanted, draws, seed, free)
    given = Conditioning(field, observed)
    if long is not None:
        given = TileConditioning(field, observed, window.origin, long)
    centre = (mean + given.mean(anomalies))[wanted]
    if not sd and not len(draws):
        return Prediction(centre, nothing, nothing, nothing, nothing)
    distance, roughness = given.distance(cells), given.roughness(anomalies, cells)
    roughness = np.column_stack([roughness, *_known_roughness(window, wanted, given)])
    factor = 1.0 if model.spread is None else model.spread.factor(distance, roughness)
    drawn = np.empty((len(draws), len(cells)))
    for which, draw in enumerate(draws):
        # The error of kriging a free field has the distribution of the error of kriging the data.
        values = free(model, window, seed, draw)
        drawn[which] = centre + factor * (values - given.mean(values, 1 + which))[wanted]
    deviation = factor * np.sqrt(given.variance(cells)) if sd else nothing
    return Prediction(centre, deviation, drawn, distance, roughness)


def _known_roughness(
    window: Window, wanted: np.ndarray, given: Conditioning | None
) -> list[np.ndarray]:
    """Return the measures of a known mean's error; and last, by how much the first exceeds its
    value at the nearest observed cell. A gap that lasts has errors that its rim does not show."""
    maps = [window.arrays[n] for n in sorted(window.arrays) if n.startswith(KNOWN_ROUGHNESS)]
    if not (measures := [each[wanted] for each in maps]):
        return []
    at_rim = measures[0]
    if given is not None and given.observed.any():
        at_rim = given.surroundings.nearest(maps[0], np.flatnonzero(wanted))
    return [*measures, np.maximum(measures[0] - at_rim, 0)]


def _from_model_alone(
    model: FieldModel,
    window: Window,
    mean: np.ndarray,
    wanted: np.ndarray,
    draws: Sequence[int],
    seed: int,
    free: FreeDraw,
) -> Prediction:
    known, factor = _known_roughness(window, wanted, None), np.ones(len(mean))
    far = np.full(len(mean), np.inf)
    roughness = np.column_stack([np.ones((len(mean), ROUGHNESS_MEASURES)), *known])
    own_sd, coherence = (model._field.variance + model.offset_variance) ** 0.5, 0.0
    if known and model.spread is not None:  # only then was it calibrated on empty frames
        factor, coherence = model.spread.factor(far, roughness), model.spread.frame_coherence
    drawn = np.empty((len(draws), len(mean)))
    for which, draw in enumerate(draws):
        drawn[which] = free(model, window, seed, draw)[wanted]
    if coherence and len(draws):
        drawn = tied(drawn, own_sd * smooth_scores(free, window, wanted, seed, draws), coherence)
    return Prediction(mean, factor * own_sd, mean + factor * drawn, far, roughness)
