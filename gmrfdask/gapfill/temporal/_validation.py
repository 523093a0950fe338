"""Trials in time: whole frames and runs of them, beside linear interpolation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from gmrfdask.engine._tasks import map_tasks
from gmrfdask.engine._tiles import Window
from gmrfdask.gapfill._hiding import for_calibration
from gmrfdask.gapfill._patches import PatchSample, without
from gmrfdask.gapfill.temporal._archive import Dates
from gmrfdask.gapfill.temporal._filling import TimeFilling
from gmrfdask.gapfill.temporal._lasting import passing_gaps
from gmrfdask.gapfill.temporal._neighbours import REACH

# The frames that are lost before and after the one that is scored.
_LOST = {"one frame": (0, 0), "three frames in a row": (1, 1), "the last frame": (0, REACH)}


def beyond_other_dates(
    filling: TimeFilling, sample: PatchSample, gaps: list[np.ndarray], has_domain: bool
) -> tuple[PatchSample, list[np.ndarray]]:
    """Leave out the gaps that other dates fill: hiding whole frames tests them at any distance.
    Within a domain, an empty patch is no land, but a part of a lost frame."""
    if not filling.time.frames_only:
        pairs = zip(sample.patches, gaps, strict=True)
        gaps = [wanted & ~passing_gaps(patch, Dates.of(patch)) for patch, wanted in pairs]
    return replace(sample, empty=0 if has_domain else sample.empty), gaps


def linear_in_time(patch: Window, cells: np.ndarray) -> np.ndarray:
    """Interpolate cells between their nearest observations, or hold the one that there is."""
    dates, ends = Dates.of(patch), []
    for side in np.flatnonzero(dates.places < 0), np.flatnonzero(dates.places > 0)[::-1]:
        value, distance = np.full((2, np.count_nonzero(cells)), np.nan)
        for frame in side:
            seen = ~np.isnan(values := dates.raw[frame][cells])
            value[seen], distance[seen] = values[seen], abs(dates.lags[frame]) + 1e-9
        ends.append((value, distance))
    (first, before), (last, after) = ends
    between = first + before / (before + after) * (last - first)
    return np.where(np.isnan(between), np.fmin(first, last), between)


def scores_in_time(
    filling: TimeFilling, patches: Sequence[Window], outcomes: dict[str, pd.DataFrame]
) -> pd.DataFrame:
    """Score lost frames, after the ``outcomes`` of the trials in gaps."""
    items = [(patch, lost) for lost in _LOST.values() for patch in patches]
    shared = [replace(filling, max_distance=None)]
    found = map_tasks(_lose, items, label="Validating in time", shared=shared, resumable=False)
    for number, name in enumerate(_LOST):
        outcomes = outcomes | {name: pd.concat(found[number * len(patches) :][: len(patches)])}
    rows = {name: _score(outcome) for name, outcome in outcomes.items() if len(outcome)}
    return pd.DataFrame(rows).T.astype({"cells": int}).rename_axis("gap")


def _lose(item: tuple[Window, tuple[int, int]], filling: TimeFilling) -> pd.DataFrame:
    patch, lost = item
    hidden, dates = filling.usable(patch), Dates.of(patch)
    scored = hidden & ~for_calibration(hidden.shape, patch.sample, patch.origin)
    gappy = without(dates.losing(*lost, filling.model, filling.time).around(patch), hidden)
    filled, _, lower, upper, *_ = filling.fill_patch(gappy)[:, scored]
    true = patch.arrays["raw"][scored]
    linear, covered = linear_in_time(gappy, scored), (lower <= true) & (true <= upper)
    columns = {"error": filled - true, "in time": linear - true, "covered": covered}
    return pd.DataFrame(columns | {"width": upper - lower})


def _score(outcome: pd.DataFrame) -> dict[str, float]:
    ours, linear = (outcome[["error", "in time"]].dropna() ** 2).mean() ** 0.5
    return {
        "cells": len(outcome),
        "rmse": (outcome["error"] ** 2).mean() ** 0.5,
        "linear_rmse": linear,
        "ratio": ours / linear if linear > 0 else np.nan,
        "coverage": outcome["covered"].mean(),
        "width": outcome["width"].mean(),
    }
