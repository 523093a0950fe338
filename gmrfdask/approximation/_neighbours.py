"""Square and disc neighbourhoods, and which of their weights are tied."""

import numpy as np

from gmrfdask.fields._discs import Discs
from gmrfdask.fields._validity import Terms

MAX_REACH = 7
# The squared radius of the disc of each order.
DISCS = Discs((MAX_REACH + 1) ** 2 - 1).squared_radii


def neighbourhood(*, size: int | None, order: int | None, isotropic: bool) -> Terms:
    """Return the square of side ``size`` or the disc of this ``order``, nearest offsets first.

    An isotropic one ties the offsets that the lattice's rotations and reflections exchange.
    """
    dy, dx = np.mgrid[: MAX_REACH + 1, -MAX_REACH : MAX_REACH + 1].reshape(2, -1)
    squared, longer = dy**2 + dx**2, np.maximum(dy, np.abs(dx))
    inside = longer <= size // 2 if size is not None else squared <= DISCS[order]
    keep = inside & ((dy > 0) | (dx > 0))
    keys = np.column_stack([squared, longer] if isotropic else [squared, dy, dx])[keep]
    owners = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    ranked = np.argsort(owners, kind="stable")
    return Terms(np.column_stack([dy, dx])[keep][ranked], owners[ranked])


def with_centre(terms: Terms) -> tuple[np.ndarray, np.ndarray]:
    """Return every offset in row-major order, and its class: 0 for the centre, else owner + 1."""
    offsets = np.vstack([[[0, 0]], terms.offsets, -terms.offsets])
    classes = np.concatenate([[0], terms.owners + 1, terms.owners + 1])
    ranked = np.lexsort(offsets.T[::-1])
    return offsets[ranked], classes[ranked]
