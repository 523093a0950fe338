"""Score gap filling on the data themselves: hide observed cells, fill them, and compare."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise, product
from typing import TYPE_CHECKING, Any, Literal

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage
from scipy.interpolate import griddata
from scipy.spatial import QhullError

from gmrfdask._checks import number, whole_number
from gmrfdask._errors import InputError
from gmrfdask.engine._replicates import generator, resolve_seed
from gmrfdask.engine._tasks import compute, map_tasks
from gmrfdask.engine._tiles import Window
from gmrfdask.fields._gmrf import GMRF
from gmrfdask.gapfill._fill import interval, plan_fill
from gmrfdask.gapfill._frames import aligned
from gmrfdask.gapfill._scores import Scores
from gmrfdask.gapfill.stencil._passes import Filling
from gmrfdask.results._base import Result, Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PATCH_SIDE = 256
_CONTEXT = 32
_LEAST_PATCH_CELLS = 8000  # a small frame's edges cost as much as this many cells
_PATCHES_AT_ONCE = 256
_EXAMPLE_SIDE = 64


class NothingToHideError(InputError):
    """The data can be filled, but not scored."""


@dataclass(frozen=True, eq=False, repr=False)
class FillValidation(Result):
    """How well hidden cells were filled.

    Attributes
    ----------
    scores : pandas.DataFrame
        A row for each kind of "gap": the hidden "cells"; their "rmse" and "bias" (filled less
        true), in the data's units; the "linear_rmse" of linear interpolation and the "ratio" of
        the two RMSEs, both on the cells which that can reach; and the intervals' "coverage".
    confidence : float
        The coverage that the intervals should have.
    histogram : xarray.DataArray
        Counts of the errors, in their own standard deviations, by the centre of their bin.
    example : xarray.Dataset
        A patch with the last kind of gap: "truth", "hidden" and "filled".
    """

    scores: pd.DataFrame
    confidence: float
    histogram: xr.DataArray
    example: xr.Dataset

    def plot(self) -> Figure:
        """Draw a patch with its gaps, filled and true, and the errors' distribution.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from gmrfdask.gapfill._plots import plot_validation

        return plot_validation(self.example, self.scores.index[-1], self.histogram)

    def _summary(self) -> Summary:
        scores = self.scores
        ratio = scores["ratio"].mean()
        size = f"{ratio:.2f} times that of linear interpolation"
        if np.isnan(ratio):
            size = f"{np.average(scores['rmse'] ** 2, weights=scores['cells']) ** 0.5:.3g}"
        covered = np.average(scores["coverage"], weights=scores["cells"])
        return Summary(
            f"On {scores['cells'].sum():,} hidden cells the error of filling was {size}, and "
            f"{100 * covered:.1f}% of the {100 * self.confidence:g}% intervals held the true "
            "value.",
            {"model": self.options["model"]},
            {"By kind of gap": scores},
        )


def validate_fill(
    x: Any,
    model: GMRF,
    *,
    holes: int | Sequence[int] = (1, 3, 12),
    share: float = 0.05,
    mask: Any = None,
    confidence: float = 0.95,
    cells: int = 250_000,
    seed: int | None = None,
    minimum: float | Literal["auto"] | None = "auto",
    damp: bool = True,
    dims: Sequence[Hashable] | None = None,
) -> FillValidation:
    """Hide observed cells, fill them, and score the result beside linear interpolation.

    Only a random choice of patches is read, so the cost does not grow with the data.

    Parameters
    ----------
    x, model, minimum, damp, dims
        As for ``fill_gaps``.
    holes : int or sequence of int
        The sides of the square holes, up to 128. Each size is a trial of its own.
    share : float
        About this share of the observed cells is hidden in each trial.
    mask : array_like, optional
        Hide the cells where this map is true, such as another day's clouds, instead of squares.
    confidence : float
        The probability of the intervals whose coverage is counted.
    cells : int
        Patches are read until they hold this many observed cells, up to 20 million. Each counts
        for 8000 at least.
    seed : int, optional
        Fixes the patches and the holes.

    Returns
    -------
    FillValidation
    """
    sides = [whole_number("holes", side, 1, _PATCH_SIDE // 2) for side in np.ravel(holes).tolist()]
    if not sides:
        raise InputError("holes is empty; give at least one side, such as holes=3.")
    share = number("share", share, above=0, most=0.9)
    cells, seed = whole_number("cells", cells, 1, 20_000_000), resolve_seed(seed)
    plan = plan_fill(x, model, None, None, minimum, damp, dims)
    filling, arrays = replace(plan.filling, product=interval(confidence)), plan.arrays
    gaps = {"scattered" if side == 1 else f"{side} x {side}": side for side in sides}
    if mask is not None:
        arrays, gaps = arrays | {"mask": aligned(mask, plan.lattice, "The mask")}, {"mask": 0}
    patches = _read_patches(arrays, cells, generator(seed), whole=filling.wraps)

    trial = partial(_try_patch, filling, list(gaps.values()), share, seed)
    trials = map_tasks(trial, patches, label="Validating")
    outcomes = {
        gap: pd.concat(parts)
        for i, gap in enumerate(gaps)
        if (parts := [each[i].outcome for each in trials if each[i] is not None])
    }
    if not outcomes:
        raise NothingToHideError(
            "No observed cell could be hidden: all are missing, the mask covers none, or the "
            "holes cover whole frames. Check --nodata and mask=, or use smaller holes=."
        )
    scores = pd.DataFrame({gap: _score(outcome) for gap, outcome in outcomes.items()}).T
    scores = scores.astype({"cells": int}).rename_axis("gap")
    if skipped := gaps.keys() - outcomes.keys():
        plan.warnings.add(f"The frames are too small for holes of {', '.join(sorted(skipped))}.")
    if (scores["ratio"] > 1.05).any():
        plan.warnings.add(
            f'Linear interpolation did better on the gaps "{scores["ratio"].idxmax()}". Try '
            "another order or a transform."
        )
    if scores["coverage"].min() < confidence - 0.1:
        plan.warnings.add(
            f'The intervals are too narrow for the gaps "{scores["coverage"].idxmin()}": they '
            f"held {100 * scores['coverage'].min():.0f}% of the true values."
        )
    last = list(gaps).index(list(outcomes)[-1])
    example = max((each[last] for each in trials if each[last]), key=lambda one: one.interest)
    errors = np.concatenate([outcome["standardised"] for outcome in outcomes.values()])
    neighbours, transform = np.count_nonzero(filling.stencil), filling.centring.transform
    described = f"{neighbours} neighbours" + (f", {transform.name}" if transform else "")
    options = {"holes": tuple(sides), "share": share, "cells": cells, "seed": seed}
    options |= {"minimum": minimum, "damp": damp, "model": described + ", damped" * plan.damped}
    return FillValidation(
        scores,
        float(confidence),
        Scores.of(errors).histogram(),
        xr.Dataset({name: (("row", "column"), each) for name, each in example.maps.items()}),
        options=options,
        warnings=plan.warnings.messages,
    )


def _read_patches(
    arrays: dict[str, da.Array], cells: int, rng: np.random.Generator, *, whole: bool
) -> list[Window]:
    """Read patches, each with some context, in random order until they hold enough cells."""
    samples, *frame = arrays["raw"].shape
    counts = [1 if whole else math.ceil(size / _PATCH_SIDE) for size in frame]
    cuts = [
        np.linspace(0, n, k + 1).astype(int).tolist() for n, k in zip(frame, counts, strict=True)
    ]
    tiles = list(product(*(pairwise(each) for each in cuts)))
    queue = rng.permutation(samples * len(tiles))
    patches, batch = [], math.ceil(cells / max(math.prod(frame) / len(tiles), _LEAST_PATCH_CELLS))
    while len(queue) and cells > 0:
        batch = min(batch, _PATCHES_AT_ONCE)
        places = [(n // len(tiles), *tiles[n % len(tiles)]) for n in queue[:batch].tolist()]
        queue, batch = queue[batch:], 2 * batch
        boxes = [
            (sample, *(slice(max(0, start - _CONTEXT), stop + _CONTEXT) for start, stop in spans))
            for sample, *spans in places
        ]
        read = compute(*({name: array[box] for name, array in arrays.items()} for box in boxes))
        for place, box, values in zip(places, boxes, read, strict=True):
            patch = Window(place[0], place[1], place[2], (box[1].start, box[2].start), values)
            observed = ~np.isnan(values["raw"][patch.core])
            if cells > 0 and (observed & (_marked(patch) if "mask" in values else True)).any():
                patches.append(patch)
                cells -= max(int(observed.sum()), _LEAST_PATCH_CELLS)
    return patches


def _marked(patch: Window) -> np.ndarray:
    return np.abs(patch.arrays["mask"][patch.core]) > 0


@dataclass(frozen=True)
class _Trial:
    outcome: pd.DataFrame
    maps: dict[str, np.ndarray]
    interest: float


def _try_patch(
    filling: Filling, sides: list[int], share: float, seed: int, patch: Window
) -> list[_Trial | None]:
    """Run one trial for each side of hole; a side of 0 stands for the mask."""
    trials = []
    for side in sides:
        rng = generator(seed, side, patch.sample, patch.rows[0], patch.columns[0])
        hidden = np.zeros(patch.arrays["raw"].shape, bool)
        core = hidden[patch.core]
        core[:] = _squares(core.shape, side, share, rng) if side else _marked(patch)
        observed = ~np.isnan(filling.centring.values(patch))
        hidden &= observed
        usable = hidden.any() and (observed & ~hidden).any()
        trials.append(_refill(filling, patch, hidden) if usable else None)
    return trials


def _squares(
    shape: tuple[int, ...], side: int, share: float, rng: np.random.Generator
) -> np.ndarray:
    hidden = np.zeros(shape, bool)
    if side <= min(shape):
        count = math.ceil(-math.log1p(-share) * hidden.size / side**2)  # squares overlap
        tops, lefts = rng.integers(np.subtract(shape, side - 1), size=(count, 2)).T
        for down, across in product(range(side), repeat=2):
            hidden[tops + down, lefts + across] = True
    return hidden


def _refill(filling: Filling, patch: Window, hidden: np.ndarray) -> _Trial:
    truth = patch.arrays["raw"].astype(float)
    gappy = np.where(hidden, np.nan, truth)
    rows, columns = truth.shape
    arrays = patch.arrays | {"raw": gappy, "domain": hidden}
    window = Window(patch.sample, (0, rows), (0, columns), (0, 0), arrays)
    filled, sd, lower, upper, *_ = replace(filling, frame=(rows, columns)).fill_frame(window)
    true, scale = truth[hidden], filling.centring.transform or np.asarray
    outcome = {
        "error": filled[hidden] - true,
        "linear": linear_fill(gappy, hidden) - true,
        "covered": (lower[hidden] <= true) & (true <= upper[hidden]),
        "standardised": (scale(true) - scale(filled[hidden])) / sd[hidden],
    }
    # The example shows the place where the hidden cells vary most.
    spread = np.where(hidden, np.abs(truth - np.median(true)), 0.0)
    interest = ndimage.uniform_filter(spread, _EXAMPLE_SIDE // 2, mode="constant")
    centre = np.unravel_index(np.argmax(np.where(hidden, interest, -1)), truth.shape)
    corner = np.clip(np.subtract(centre, _EXAMPLE_SIDE // 2), 0, None)
    corner = np.maximum(0, np.minimum(corner, np.subtract(truth.shape, _EXAMPLE_SIDE)))
    view = tuple(slice(first, first + _EXAMPLE_SIDE) for first in corner)
    maps = {"truth": truth, "hidden": hidden, "filled": filled}
    maps = {name: each[view].copy() for name, each in maps.items()}
    return _Trial(pd.DataFrame(outcome), maps, float(interest[centre]))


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
