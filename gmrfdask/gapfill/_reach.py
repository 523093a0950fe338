"""Errors by distance from the data, and how far from the data the real gaps reach."""

from __future__ import annotations

import numpy as np
import pandas as pd

_CLASS_ENDS = np.array([1, 2, 4, 8, 16, 32, 64, np.inf])
_CLASS_NAMES = ["1", "1 to 2", "2 to 4", "4 to 8", "8 to 16", "16 to 32", "32 to 64", "over 64"]
# Errors at a distance d from the data are alike over about d x d cells. A distance counts as
# tested if the hidden cells beyond it make up this many such areas.
_INDEPENDENT_AREAS = 2
_NOTABLE_SHARE = 0.01


def by_distance(outcome: pd.DataFrame, real: np.ndarray) -> pd.DataFrame:
    """Tabulate the hidden cells, beside the distances of the ``real`` gaps' cells."""
    classes = np.searchsorted(_CLASS_ENDS, outcome["distance"])
    groups = outcome.assign(square=outcome["error"] ** 2).groupby(classes)
    means = groups[["square", "error", "covered", "width"]].mean()
    counts = np.bincount(np.searchsorted(_CLASS_ENDS, real), minlength=len(_CLASS_ENDS))
    table = pd.DataFrame(
        {
            "cells": groups.size(),
            "rmse": means["square"] ** 0.5,
            "bias": means["error"],
            "coverage": means["covered"],
            "width": means["width"],
            "gap_share": pd.Series(counts / max(1, len(real))),
        }
    ).fillna({"cells": 0})
    table.index = pd.Index(_CLASS_NAMES, name="distance")
    return table[(table["cells"] > 0) | (counts > 0)].astype({"cells": int})


def tested_distance(hidden: np.ndarray) -> int:
    """Return how far from the data the hidden cells at these distances give evidence."""
    ordered = np.sort(hidden)[::-1]
    enough = np.arange(1, len(ordered) + 1) >= _INDEPENDENT_AREAS * ordered**2
    return int(np.ceil(ordered[enough].max(initial=1)))


def untested_messages(hidden: np.ndarray, real: np.ndarray, share: float) -> list[str]:
    """Warn of real gaps beyond the tested distance, given theirs in a ``share`` of the lattice."""
    tested = tested_distance(hidden)
    if (far := np.count_nonzero(real > max(tested, 2))) <= _NOTABLE_SHARE * len(real):
        return []
    rounded = float(f"{far / share:.2g}")
    return [
        f"About {rounded:,.0f} cells to be filled ({100 * far / len(real):.0f}%) "
        f"lie over {tested} cells from any observation, farther than validation could test. If "
        "they are land or outside the coverage, leave them out with --domain (domain=), or use "
        f"--max-distance {tested} (max_distance=)."
    ]
