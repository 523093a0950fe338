"""A smooth field that is mixed into draws, where real cells err together more than the model's."""

from __future__ import annotations

import numpy as np

from gmrfdask.fields.multiscale._model import FieldModel
from gmrfdask.fields.multiscale._scales import ScaleGMRF

SQUARE = 16  # cells: the side of the catchments whose totals are tried
# Its correlation falls to a tenth in 16 cells. Longer scales would take twice as long to draw.
SMOOTH = FieldModel((ScaleGMRF(1.0, 4.0, 3),))
SMOOTH_DRAWS = 2**20  # its fields are numbered beyond those of any draw
MOST_IN_FRAMES = 0.5  # of a draw's variance; beyond it the draws lose the data's texture


def tied(scores: np.ndarray, smooth: np.ndarray, coherence: float) -> np.ndarray:
    """Mix two sets of normal scores into one."""
    return (1 - coherence) ** 0.5 * scores + coherence**0.5 * smooth


def squares_of(shape: tuple[int, ...]) -> np.ndarray:
    """Number the catchments of a frame."""
    rows, columns = (np.arange(size) // SQUARE for size in shape)
    return rows[:, None] * (columns[-1] + 1) + columns


def frame_coherence(model: FieldModel, errors: list[np.ndarray]) -> float:
    """Return the share of the smooth field at which the mean of a square varies as much, beside its
    cells, as in these frames of errors. Squares that are mostly NaN are left out."""
    side = tuple(np.minimum(SQUARE, np.min([each.shape for each in errors], axis=0)).tolist())
    means = cells = 0.0
    for frame in errors:
        seen = ~np.isnan(frame)
        labels, values = squares_of(frame.shape)[seen], frame[seen]
        counts, sums, squares = (np.bincount(labels, each) for each in (None, values, values**2))
        full = counts >= 0.75 * np.prod(side)
        means += np.sum((sums[full] / counts[full]) ** 2)
        cells += np.sum(squares[full] / counts[full])
    field, offset = model._field, model.offset_variance
    own = (field.variance_of_mean(side) + offset) / (field.variance + offset)
    smooth = SMOOTH._field.variance_of_mean(side)
    if not cells or smooth <= own:
        return 0.0
    return float(np.clip((means / cells - own) / (smooth - own), 0, MOST_IN_FRAMES))
