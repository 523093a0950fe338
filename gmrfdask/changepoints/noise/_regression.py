"""Least squares on one design for many series, each with its own missing values."""

import numpy as np

_ARCH = 0.1  # a parabola returns by this share if it turns a quarter of the way from an end


def gram_matrices(observed: np.ndarray, design: np.ndarray) -> np.ndarray:
    """Return each row's X'X over its observed times, or one for all if none is missing."""
    if observed.all():
        gram = (design.T @ design)[None]
    elif len(observed) < design.shape[1]:
        gram = np.stack([design[row].T @ design[row] for row in observed])
    else:
        weights = observed.astype(np.float64)
        gram = np.stack([weights @ (design * column[:, None]) for column in design.T], axis=1)
    # The ridge silences a column that the dates cannot see, such as a sine at half their rate.
    return gram + 1e-12 * len(design) * np.eye(design.shape[1])


def fit_curves(rows: np.ndarray, times: np.ndarray, degree: int) -> np.ndarray:
    """Return each row's least-squares polynomial, at every time."""
    design = np.polynomial.legendre.legvander(2 * times / times[-1] - 1, degree)
    observed = ~np.isnan(rows)
    products = (np.where(observed, rows, 0) @ design)[..., None]
    return np.linalg.solve(gram_matrices(observed, design), products)[..., 0] @ design.T


def arched(curves: np.ndarray) -> np.ndarray:
    """Find the curves that go both well up and well down."""
    moves = np.diff(curves)
    up, down = np.maximum(moves, 0).sum(1), np.maximum(-moves, 0).sum(1)
    return np.minimum(up, down) > _ARCH * np.maximum(up, down)
