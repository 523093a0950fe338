"""Whether data need a marginal, and on which scale to krige them, from a sample of their values."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gmrfdask._checks import number, one_of
from gmrfdask._errors import InputError

# The least value is dry if it holds the first share of the cells and the rest are skewed or lie
# apart from it, or else the second. Sea ice holds up to 15% of global SST at its floor.
_SOME_DRY, _MUCH_DRY = 0.02, 0.3
_SKEWED = 1.0  # wet rain has 2 to 15, and reflectivity in dBZ under 1
# Positive data with no dry cells: elevation and land temperature stay well below both of these.
_VERY_SKEWED, _WIDE_RATIO = 2.0, 100.0
# A value that lies this many times the others' range below them is a code for missing data.
_CODE_GAP = 3.0
_EDGE = 0.25  # the step from dry to the least wet value is at most this many of the wet cells' sd
CEILING_SHARE = 0.01  # of the wet cells, at the largest value


class ByHand(NamedTuple):
    """What the caller has set by hand."""

    dry: float | None
    power: float | None


class Scale(NamedTuple):
    dry: float | None
    base: float
    power: float


def checked_form(marginal: Any, transform: str | None, calibrate: bool) -> ByHand | str:
    """Return the option ``marginal`` as "auto", "none" or a ByHand."""
    if isinstance(marginal, Mapping):
        for key in marginal:
            one_of("a key of marginal", key, ByHand._fields)
        dry, power = marginal.get("dry"), marginal.get("power")
        form = ByHand(
            None if dry is None else number("dry", dry),
            None if power is None else number("power", power, least=0.1, most=1),
        )
    elif marginal is None or one_of("marginal", marginal, ["auto", "none", "rain"]) != "rain":
        return "auto" if marginal == "auto" and transform is None and calibrate else "none"
    else:
        form = ByHand(0.0, 0.5)
    if transform is not None or not calibrate:
        raise InputError(
            "A marginal has a transform of its own, and is calibrated on hidden cells. Leave out "
            "marginal (--marginal), or else transform and calibrate."
        )
    return form


def choose_scale(values: np.ndarray, form: ByHand | str) -> Scale | None:
    """Return how to krige data like these observed ``values``, or None to take them as they are."""
    if isinstance(form, ByHand):
        return _scale(values, form.dry, form.power)
    lowest, highest = float(values.min()), float(values.max())
    # Resampling and packing leave traces of negative rain.
    traces = -0.01 * highest <= lowest < 0 and np.mean(values == 0) > np.mean(values < 0)
    dry = 0.0 if traces else lowest
    wet, share = values[values > dry], np.mean(values <= dry)
    gap, span = wet.min() - dry, np.ptp(wet)
    if share >= _SOME_DRY:
        if dry < 0 and gap > _CODE_GAP * span:
            return None
        if share >= _MUCH_DRY or _skewness(wet) > _SKEWED or gap > _EDGE * wet.std():
            return _scale(values, dry, None)
    if lowest < 0 or np.mean(values == highest) >= CEILING_SHARE:
        return None
    low, high = np.quantile(wet, [0.05, 0.95])
    if _skewness(values) > _VERY_SKEWED or high > _WIDE_RATIO * low:
        return _scale(values, None, None)
    return None


def _scale(values: np.ndarray, dry: float | None, power: float | None) -> Scale:
    if dry is None:
        wet, base = values, min(0.0, float(values.min()))
    elif len(wet := values[values > dry]):
        base = max(dry, float(wet.min() - _EDGE * (wet.std() or np.inf)))
    else:
        raise InputError(f"No cell is above the dry value {dry:g}. Give a lower one.")
    if power is None:
        # A first choice, which the held-out error may overturn.
        offers = (1.0,) if dry is not None else (1.0, 0.5)
        mild = (each for each in offers if _skewness((wet - base) ** each) <= _SKEWED)
        power = next(mild, offers[-1] / 2)
    return Scale(dry, base, power)


def _skewness(values: np.ndarray) -> float:
    deviations = values - values.mean()
    squares = deviations * deviations
    return float(np.mean(squares * deviations) / (squares.mean() ** 1.5 or np.inf))
