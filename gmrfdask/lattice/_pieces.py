"""An array that a pass fills piece by piece, as a statistic: pieces at one place add."""

from collections.abc import Sequence

import numpy as np

Pieces = dict[tuple[int, ...], np.ndarray]


def piece(corner: Sequence[int], values: np.ndarray) -> Pieces:
    """Return values whose first entry belongs at ``corner``, on their leading axes."""
    return {(*corner, *[0] * (values.ndim - len(corner)), *values.shape): values}


def assembled(pieces: Pieces) -> np.ndarray:
    """Return the sum of the pieces, in the smallest array that holds them all."""
    corners, shapes = np.hsplit(np.array(list(pieces)), 2)
    whole = np.zeros((corners + shapes).max(axis=0), next(iter(pieces.values())).dtype)
    for corner, values in zip(corners, pieces.values(), strict=True):
        whole[tuple(map(slice, corner, corner + values.shape))] += values
    return whole
