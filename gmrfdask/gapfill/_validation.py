"""Score gap filling on the data themselves: hide observed cells, fill them, and compare."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage
from scipy.interpolate import griddata
from scipy.spatial import QhullError

from gmrfdask._checks import number, one_of, renamed, whole_number
from gmrfdask._errors import InputError
from gmrfdask._types import Covariates, Dims, LatticeLike, MapLike
from gmrfdask.engine._replicates import generator, resolve_seed
from gmrfdask.engine._tasks import map_tasks
from gmrfdask.engine._tiles import Window
from gmrfdask.fields._gmrf import GMRF
from gmrfdask.fields.multiscale._model import FieldModel
from gmrfdask.gapfill._frames import aligned
from gmrfdask.gapfill._hiding import for_calibration, like_gaps, rounds_for, squares
from gmrfdask.gapfill._patches import Cutting, PatchSample, sample_patches, without
from gmrfdask.gapfill._plan import FillPlan, interval, plan_fill
from gmrfdask.gapfill._reach import by_distance, untested_messages
from gmrfdask.gapfill._result import FillValidation, as_maps, runs_upwards
from gmrfdask.gapfill._scores import Scores
from gmrfdask.gapfill.field._passes import FieldFilling
from gmrfdask.gapfill.marginal._validation import by_intensity
from gmrfdask.gapfill.stencil._passes import Filling
from gmrfdask.gapfill.temporal import _validation as in_time
from gmrfdask.gapfill.temporal._archive import Dates
from gmrfdask.gapfill.temporal._filling import TimeFilling
from gmrfdask.gapfill.temporal._lasting import lasting_as_real, lasting_shares
from gmrfdask.lattice._transforms import Transform
from gmrfdask.results._base import Result

_STENCIL_PATCHES = Cutting(side=256, context=32, least=8000)
_USUAL_HOLES = (1, 3, 12)
_EXAMPLE_SIDE = 64
# Kinds of gap are the sides of squares, and these two.
_MASK, _REAL = 0, 1000


class NothingToHideError(InputError):
    """The data can be filled, but not scored."""


def validate_fill(
    x: LatticeLike,
    model: FieldModel | GMRF | Result,
    *,
    holes: int | Sequence[int] | Literal["real"] | None = None,
    share: float = 0.05,
    hide: MapLike | None = None,
    confidence: float = 0.95,
    cells: int = 250_000,
    seed: int | None = None,
    domain: MapLike | None = None,
    max_distance: float | None = None,
    minimum: float | Literal["auto"] | None = "auto",
    damp: bool = True,
    covariates: Covariates | None = None,
    other_dates: LatticeLike | None = None,
    dims: Dims | None = None,
    mask: MapLike | None = None,
) -> FillValidation:
    """Hide observed cells, fill them, and score the result beside linear interpolation.

    Only a random choice of patches is read, so the cost does not grow with the data. Under a
    calibrated FieldModel, the half of the cells that may have calibrated it is not scored.
    Under one with time, hidden gaps last as long as the real ones do, and frames are hidden too.

    Parameters
    ----------
    x, model, minimum, damp, covariates, other_dates, dims
        As for ``fill_gaps``.
    holes : "real", int or sequence of int
        "real" moves the data's own gaps onto observed cells. Numbers are the sides of square
        holes, up to 128, each a trial of its own. The default is "real" for a FieldModel, and
        (1, 3, 12) for a GMRF and for data with hardly any gaps.
    share : float
        About this share of the observed cells is hidden in each trial of squares.
    hide : array_like, optional
        Instead, hide the cells where this map is true, such as another day's clouds, and score
        them all.
    confidence : float
        The probability of the intervals whose coverage is counted.
    cells : int
        Patches are read until they hold this many observed cells, up to 20 million.
    seed : int, optional
        Fixes the patches and the holes.
    domain, max_distance
        As for ``fill_gaps``: they say which missing cells are gaps.
    mask : array_like, optional
        The older name of ``hide``.

    Returns
    -------
    FillValidation

    Warns
    -----
    GmrfWarning
        If the gaps reach farther from the data than the hidden cells do.

    Examples
    --------
    >>> import gmrfdask as gd
    >>> model = gd.GMRF([[0, 0.2, 0], [0.2, 0, 0.2], [0, 0.2, 0]])
    >>> x = gd.simulate(model, shape=(64, 64), seed=0)
    >>> scores = gd.validate_fill(x, model, holes=1, seed=0).scores
    >>> round(float(scores["rmse"].iloc[0])), bool(scores["ratio"].iloc[0] < 1)
    (1, True)
    """
    mask = renamed("hide", hide, "mask", mask)
    is_field = isinstance(model, FieldModel)
    sides = _sides(("real" if is_field else _USUAL_HOLES) if holes is None else holes)
    share = number("share", share, above=0, most=0.9)
    cells, seed = whole_number("cells", cells, 1, 20_000_000), resolve_seed(seed)
    plan = plan_fill(x, model, domain, max_distance, minimum, damp, covariates, dims, other_dates)
    filling = replace(plan.filling, product=interval(confidence))
    if mask is not None:
        plan.arrays["mask"], sides = aligned(mask, plan.lattice, "The mask"), [_MASK]
    sample = _read_patches(plan, cells, seed)
    if isinstance(filling, TimeFilling):
        filling, patches = filling.for_patches(sample.patches)
        sample = replace(sample, patches=patches)
    usable = [filling.usable(patch) for patch in sample.patches]
    gaps = [filling.wanted(patch) for patch in sample.patches]
    shapes = [each for each in gaps if each.any()]
    rounds = rounds_for(usable, cells) if is_field and mask is None else 1
    halved = isinstance(model, FieldModel) and model.spread is not None and mask is None
    hiding = _Hiding(filling, plan.lattice.transform, shapes, share, seed, halved)
    if isinstance(filling, TimeFilling):
        real_gaps = zip(sample.patches, map(Dates.of, sample.patches), gaps, strict=True)
        hiding = replace(hiding, lasting=lasting_shares(real_gaps))
    trials = hiding.run(sample.patches, sides, rounds)
    if not trials and sides == [_REAL]:
        trials = hiding.run(sample.patches, sides := list(_USUAL_HOLES), rounds)
    if not trials:
        raise NothingToHideError(
            "No observed cell could be hidden: all are missing, hide= covers none, or the "
            "holes cover whole frames. Check --nodata and hide=, or use smaller holes=."
        )

    outcomes = {gap: pd.concat([each.outcome for each in found]) for gap, found in trials.items()}
    scores = pd.DataFrame({gap: _score(outcome) for gap, outcome in outcomes.items()}).T
    scores, pooled = scores.astype({"cells": int}).rename_axis("gap"), pd.concat(outcomes.values())
    if skipped := set(map(_name, sides)) - outcomes.keys():
        plan.warnings.add(f"The frames are too small for holes of {', '.join(sorted(skipped))}.")
    plan.warnings.add(
        *_doubts(scores, confidence, "a covariate, or --max-distance" if is_field else "fit_field")
    )
    real = _gap_distances(sample, usable, gaps, max_distance)
    if holes is None and mask is None:
        doubted = real
        if isinstance(filling, TimeFilling):
            rest, unseen = in_time.beyond_other_dates(filling, sample, gaps, domain is not None)
            doubted = _gap_distances(rest, usable, unseen, max_distance)
            doubted = np.pad(doubted, (0, len(real) - len(doubted)))  # the others count as near
        plan.warnings.add(*untested_messages(pooled["distance"].to_numpy(), doubted, sample.share))
    example = max(list(trials.values())[-1], key=lambda one: one.interest)
    options = {"holes": "real" if sides == [_REAL] else tuple(sides) if mask is None else None}
    return FillValidation(
        scores,
        float(confidence),
        Scores.of(pooled["standardised"].to_numpy()).histogram(),
        xr.Dataset({name: (("row", "column"), each) for name, each in example.maps.items()}),
        by_distance(pooled, real),
        _filled_patch(plan, filling, sample.patches, usable, gaps) if is_field else None,
        in_time.scores_in_time(filling, sample.patches, outcomes)
        if isinstance(filling, TimeFilling)
        else None,
        by_intensity=by_intensity(pooled, getattr(model, "marginal", None)),
        options=options
        | {"share": share, "cells": cells, "seed": seed, "minimum": minimum, "damp": damp}
        | {"model": plan.described},
        warnings=plan.warnings.messages,
    )


def _sides(holes: int | Sequence[int] | str) -> list[int]:
    if isinstance(holes, str):
        one_of("holes", holes, ["real"])
        return [_REAL]
    longest = _STENCIL_PATCHES.side // 2
    sides = [whole_number("holes", side, 1, longest) for side in np.ravel(holes).tolist()]
    if not sides:
        raise InputError("holes is empty; give at least one side, such as holes=3.")
    return list(dict.fromkeys(sides))


def _name(side: int) -> str:
    return {_MASK: "mask", 1: "scattered", _REAL: "like the real"}.get(side, f"{side} x {side}")


def _read_patches(plan: FillPlan, cells: int, seed: int) -> PatchSample:
    cutting = Cutting.for_field(plan.lattice.shape)
    if isinstance(plan.filling, Filling):
        side = max(plan.lattice.shape[1:]) if plan.filling.wraps else _STENCIL_PATCHES.side
        cutting = _STENCIL_PATCHES._replace(side=side)

    def can_hide(patch: Window) -> bool:
        observed = ~np.isnan(patch.arrays["raw"][patch.core])
        return "mask" not in patch.arrays or bool((observed & _marked(patch)).any())

    return sample_patches(plan.arrays, cutting, cells, generator(seed), can_hide)


def _marked(patch: Window) -> np.ndarray:
    return np.abs(patch.arrays["mask"][patch.core]) > 0


def _gap_distances(
    sample: PatchSample, usable: list[np.ndarray], gaps: list[np.ndarray], most: float | None
) -> np.ndarray:
    """Return how far each cell that is to be filled, in the sample, is from an observed one."""
    distances = [np.full(sample.empty if most is None else 0, np.inf, np.float32)]
    for patch, observed, wanted in zip(sample.patches, usable, gaps, strict=True):
        if observed.any() and wanted.any():
            distance = ndimage.distance_transform_edt(~observed)[patch.core]
            distances.append(distance[wanted[patch.core]].astype(np.float32))
    return np.concatenate(distances)


def _filled_patch(
    plan: FillPlan,
    filling: Filling | FieldFilling,
    patches: list[Window],
    usable: list[np.ndarray],
    gaps: list[np.ndarray],
) -> xr.Dataset | None:
    """Fill the real gaps of the patch that has most of both data and gaps, for the maps."""
    counts = [min(map(np.count_nonzero, pair)) for pair in zip(usable, gaps, strict=True)]
    if not max(counts):
        return None
    patch = patches[int(np.argmax(counts))]
    filled, sd, *_ = filling.fill_patch(patch)
    title = f"sample {patch.sample}"
    if filled.shape != plan.lattice.shape[1:]:
        title += f", from row {patch.rows[0]}, column {patch.columns[0]}"
    frames = {"data": patch.arrays["raw"], "filled": filled, "sd": sd}
    return as_maps(frames, title, runs_upwards(plan.lattice.array))


def _doubts(scores: pd.DataFrame, confidence: float, remedy: str) -> list[str]:
    messages = []
    if (scores["ratio"] > 1.05).any():
        messages.append(
            f'Linear interpolation did better on the gaps "{scores["ratio"].idxmax()}". Try '
            f"{remedy}."
        )
    if scores["coverage"].min() < confidence - 0.1:
        messages.append(
            f'The intervals are too narrow for the gaps "{scores["coverage"].idxmin()}": they '
            f"held {100 * scores['coverage'].min():.0f}% of the true values."
        )
    return messages


@dataclass(frozen=True)
class _Trial:
    outcome: pd.DataFrame
    maps: dict[str, np.ndarray]
    interest: float


@dataclass(frozen=True)
class _Hiding:
    """``shapes`` are maps of real gaps. With ``halved``, cells for calibration are not scored."""

    filling: Filling | FieldFilling
    transform: Transform | None
    shapes: list[np.ndarray]
    share: float
    seed: int
    halved: bool
    lasting: np.ndarray | None = None

    def run(self, patches: list[Window], sides: list[int], rounds: int) -> dict[str, list[_Trial]]:
        """Return the trials of each kind of gap that could be tried."""
        items = [(each, side, turn) for side in sides for turn in range(rounds) for each in patches]
        found = map_tasks(_try, items, label="Validating", shared=[self], resumable=False)
        trials: dict[str, list[_Trial]] = {}
        for (_, side, _), trial in zip(items, found, strict=True):
            if trial is not None:
                trials.setdefault(_name(side), []).append(trial)
        return trials

    def hide(self, patch: Window, observed: np.ndarray, side: int, turn: int) -> np.ndarray:
        rng = generator(self.seed, side, *patch.place, *[turn] * (turn > 0))
        hidden = np.zeros(observed.shape, bool)
        core = hidden[patch.core]
        if side == _REAL:
            core[:] = like_gaps(observed[patch.core], self.shapes, rng)
        else:
            core[:] = (
                _marked(patch) if side == _MASK else squares(core.shape, side, self.share, rng)
            )
        return hidden & observed


def _try(item: tuple[Window, int, int], hiding: _Hiding) -> _Trial | None:
    patch, side, turn = item
    observed = hiding.filling.usable(patch)
    hidden = scored = hiding.hide(patch, observed, side, turn)
    if hiding.halved:
        scored = hidden & ~for_calibration(hidden.shape, patch.sample, patch.origin)
    if not scored.any() or not (visible := observed & ~hidden).any():
        return None
    if isinstance(hiding.filling, TimeFilling) and hiding.lasting is not None and side == _REAL:
        rng = generator(hiding.seed, side, patch.sample, *patch.origin, turn, 1)
        model, time = hiding.filling.model, hiding.filling.time
        dates = lasting_as_real(Dates.of(patch), hidden, hiding.lasting, model, time, rng)
        patch = dates.around(patch)
    truth = patch.arrays["raw"].astype(float)
    gappy = without(replace(patch, arrays=patch.arrays | {"raw": truth}), hidden)
    filled, sd, lower, upper, *_ = replace(hiding.filling, max_distance=None).fill_patch(gappy)
    distance = ndimage.distance_transform_edt(~visible)
    if hiding.filling.max_distance is not None:
        scored = scored & (distance <= max(1, hiding.filling.max_distance))
    true, scale = truth[scored], hiding.transform or np.asarray
    outcome = {
        "true": true,
        "error": filled[scored] - true,
        "linear": linear_fill(gappy.arrays["raw"], scored) - true,
        "covered": (lower[scored] <= true) & (true <= upper[scored]),
        "standardised": (scale(true) - scale(filled[scored])) / sd[scored],
        "width": (upper - lower)[scored],
        "distance": distance[scored],
    }
    if isinstance(hiding.filling, TimeFilling):
        outcome["in time"] = in_time.linear_in_time(gappy, scored) - true
    if not len(true):
        return None
    return _Trial(pd.DataFrame(outcome), *_example(truth, hidden, filled))


def _example(
    truth: np.ndarray, hidden: np.ndarray, filled: np.ndarray
) -> tuple[dict[str, np.ndarray], float]:
    """Return the place where the hidden cells vary most, and how much they do."""
    spread = np.where(hidden, np.abs(truth - np.median(truth[hidden])), 0.0)
    interest = ndimage.uniform_filter(spread, _EXAMPLE_SIDE // 2, mode="constant")
    centre = np.unravel_index(np.argmax(np.where(hidden, interest, -1)), truth.shape)
    corner = np.clip(np.subtract(centre, _EXAMPLE_SIDE // 2), 0, None)
    corner = np.maximum(0, np.minimum(corner, np.subtract(truth.shape, _EXAMPLE_SIDE)))
    view = tuple(slice(first, first + _EXAMPLE_SIDE) for first in corner)
    maps = {"truth": truth, "hidden": hidden, "filled": filled}
    return {name: each[view].copy() for name, each in maps.items()}, float(interest[centre])


def linear_fill(gappy: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Interpolate the wanted cells on Delaunay triangles; NaN outside the observed cells' hull.

    Only cells beside a gap or an edge can be corners of a triangle that covers a missing cell.
    """
    missing = np.isnan(gappy)
    corners = ndimage.maximum_filter(missing, 3, mode="constant", cval=True) & ~missing
    try:
        return griddata(np.argwhere(corners), gappy[corners], np.argwhere(wanted))
    except QhullError:  # they lie on one line
        return np.full(np.count_nonzero(wanted), np.nan)


def _score(outcome: pd.DataFrame) -> dict[str, float]:
    ours, linear = (outcome.dropna()[["error", "linear"]] ** 2).mean() ** 0.5
    return {
        "cells": len(outcome),
        "rmse": (outcome["error"] ** 2).mean() ** 0.5,
        "bias": outcome["error"].mean(),
        "linear_rmse": linear,
        "ratio": ours / linear if linear > 0 else np.nan,
        "coverage": outcome["covered"].mean(),
    }
