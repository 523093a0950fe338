"""How long the real gaps last, and hidden cells that last as long."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy import ndimage

from gmrfdask.engine._tiles import Window
from gmrfdask.fields.multiscale._model import FieldModel
from gmrfdask.fields.multiscale._time import TimeModel
from gmrfdask.gapfill.temporal._archive import Dates
from gmrfdask.gapfill.temporal._neighbours import REACH


def lasting_shares(gaps: Iterable[tuple[Window, Dates, np.ndarray]]) -> np.ndarray:
    """Return how often a cell of the patches' gaps is missing at each of the places from -REACH to
    REACH too, beyond chance; and last, how often it has never been observed."""
    counts = np.zeros((4, 2 * REACH + 2))
    for patch, dates, wanted in gaps:
        missing, places = np.isnan(dates.raw), dates.places + REACH
        if len(dates.sums):
            missing, places = np.vstack([missing, dates.sums[:1] < 0.5]), np.append(places, -1)
        for row, cells in enumerate([wanted, ~np.isnan(patch.arrays["raw"])]):
            counts[2 * row, places] += missing[:, cells].sum(axis=1)
            counts[2 * row + 1, places] += np.count_nonzero(cells)
    in_gaps, by_chance = counts[::2] / np.maximum(counts[1::2], 1)
    return np.maximum(in_gaps - by_chance, 0) / np.maximum(1 - by_chance, 1e-9)


def passing_gaps(patch: Window, dates: Dates) -> np.ndarray:
    """Mark the missing cells that some other date has, as those on land never are."""
    return np.isnan(patch.arrays["raw"]) & ~np.isnan(dates.raw).all(axis=0)


def lasting_as_real(
    dates: Dates,
    hidden: np.ndarray,
    shares: np.ndarray,
    model: FieldModel,
    time: TimeModel,
    rng: np.random.Generator,
) -> Dates:
    """Hide each hole on other dates too, as often as the real gaps last that long. If none is,
    return the same ``dates``."""
    labels, count = ndimage.label(hidden)
    # Squares cut a large hole into parts, so that one draw does not decide the trial.
    squares = rng.random([-(-size // 64) for size in hidden.shape]).repeat(64, 0).repeat(64, 1)
    chances = (rng.random(count + 1)[labels] + squares[: len(hidden), : hidden.shape[1]]) % 1
    lost = hidden & (chances < shares[dates.places + REACH, None, None])
    if not lost.any() and not shares[-1]:
        return dates
    dates = dates.hiding(lost, model, time)
    return replace(dates, sums=dates.sums * ~(hidden & (chances < shares[-1])))
