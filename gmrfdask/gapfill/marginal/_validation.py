"""Hidden cells' errors by how much was filled in."""

from __future__ import annotations

import numpy as np
import pandas as pd

from gmrfdask.fields.marginal._marginal import FieldMarginal

_HEAVY_SHARE = 0.1  # of the wet cells
_DRY_FILL = 0.05  # of the median wet cell


def by_intensity(outcome: pd.DataFrame, marginal: FieldMarginal | None) -> pd.DataFrame | None:
    """Tabulate by the filled value, which a user sees. Classes of the true value would pick out
    the surprises, where no honest interval can hold its rate."""
    if marginal is None:
        return None
    lowest, (median, heavy) = marginal.lowest, marginal.wet_quantile(np.array([0.5, _HEAVY_SHARE]))
    filled = outcome["true"] + outcome["error"]
    light = -np.inf if marginal.dry is None else lowest + _DRY_FILL * (median - lowest)
    classes = {
        f"dry, under {light:.3g}": filled < light,
        "light": (filled >= light) & (filled < heavy),
        f"heavy, from {heavy:.3g}": filled >= heavy,
        "all": filled > -np.inf,
    }
    if marginal.dry is not None:
        classes["truly wet"] = outcome["true"] > lowest
    rows = {name: _score(outcome[cells]) for name, cells in classes.items() if cells.any()}
    table = pd.DataFrame(rows).T.astype({"cells": int}).rename_axis("fill")
    # Values that can be negative have no total, and cells picked for being wet have a biased one.
    table.loc[(table.index == "truly wet") | (lowest < 0), "total"] = np.nan
    return table


def _score(outcome: pd.DataFrame) -> dict[str, float]:
    return {
        "cells": len(outcome),
        "rmse": (outcome["error"] ** 2).mean() ** 0.5,
        "bias": outcome["error"].mean(),
        "total": 1 + outcome["error"].sum() / (outcome["true"].sum() or np.nan),
        "coverage": outcome["covered"].mean(),
        "width": outcome["width"].mean(),
    }
