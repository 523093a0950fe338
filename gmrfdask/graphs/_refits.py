"""Least squares on the chosen neighbours: partial correlations, free of the lasso's shrinkage."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from gmrfdask.graphs._criteria import Selections
from gmrfdask.graphs._designs import Design
from gmrfdask.graphs._lasso import EXACT_FIT

_AT_ONCE = 256  # regressions in one solve: at most 80 MiB, with 200 neighbours each


class Fits(NamedTuple):
    """Each regression's share of variance left, and then values for their terms, end to end."""

    left: np.ndarray
    coefficients: np.ndarray
    correlations: np.ndarray


def regress(
    design: Design, selections: Selections, responses: np.ndarray, owners: np.ndarray
) -> Fits:
    """Regress each response on the neighbours that its owner has chosen; selections go by node."""
    chosen = np.bincount(selections.node, minlength=len(design.candidates))
    sources, sizes = (np.cumsum(chosen) - chosen)[owners], chosen[owners]
    targets = np.cumsum(sizes) - sizes
    coefficients, correlations = np.zeros((2, sizes.sum()))
    left = np.ones(len(sizes))
    for size in np.unique(sizes[sizes > 0]):
        alike, terms = np.flatnonzero(sizes == size), np.arange(size)
        for rows in np.array_split(alike, len(alike) // _AT_ONCE + 1):
            neighbours = selections.neighbour[sources[rows, None] + terms]
            gram = design.among(np.column_stack([responses[rows], neighbours]))
            # The ridge matters only where "fdr" has joined sets that are collinear together.
            ridged = gram[:, 1:, 1:] + 1e-14 * size * np.eye(size)
            solved = np.linalg.solve(ridged, gram[:, 1:, :1])[:, :, 0]
            coefficients[targets[rows, None] + terms] = solved
            correlations[targets[rows, None] + terms] = gram[:, 0, 1:]
            left[rows] = 1 - (solved * gram[:, 0, 1:]).sum(axis=1)
    return Fits(np.maximum(left, EXACT_FIT), coefficients, correlations)


def refit(design: Design, selections: Selections) -> Fits:
    """Regress every node on its own choice."""
    nodes = np.arange(len(design.candidates))
    return regress(design, selections, nodes, nodes)


def pair_table(selections: Selections, fits: Fits) -> pd.DataFrame:
    """Return a row for each pair chosen from either end; ``ends`` says from how many."""
    # A coefficient is the partial correlation times the ratio of the two residual deviations.
    partial = fits.coefficients * np.sqrt(
        fits.left[selections.neighbour] / fits.left[selections.node]
    )
    first, second = selections.ends()
    _, one, pair, ends = np.unique(
        first * len(fits.left) + second, return_index=True, return_inverse=True, return_counts=True
    )
    product = np.ones(len(ends))
    np.multiply.at(product, pair, np.abs(partial))
    size = np.minimum(product ** (1 / ends), 1)
    columns = {
        "first": first[one],
        "second": second[one],
        "ends": ends,
        "partial_correlation": np.copysign(size, np.bincount(pair, partial, len(ends))),
        "correlation": fits.correlations[one],
    }
    return pd.DataFrame(columns)
