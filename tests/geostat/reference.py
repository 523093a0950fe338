"""Dense covariance matrices, and frames that have them exactly."""

import numpy as np


def dense(model, shape, torus=False):
    """Return the covariance matrix of a frame's cells in reading order."""
    lags = [each[:, None] - each for each in np.indices(shape).reshape(2, -1)]
    if torus:
        lags = [(lag + side // 2) % side - side // 2 for lag, side in zip(lags, shape, strict=True)]
    return model(*lags)


def exact_frames(model, shape=(9, 9), torus=False):
    """Return frames whose second moments about zero are exactly the model's."""
    values, vectors = np.linalg.eigh(dense(model, shape, torus))
    return (vectors * np.sqrt(values.clip(0) * len(values))).T.reshape(-1, *shape)
