"""Fields with the distribution of the data, as a lazy array."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from gmrfdask.engine._replicates import generator
from gmrfdask.fields.multiscale._scales import ScaleSum

_WETNESS_STREAM = 6
_GOLDEN = (5**0.5 - 1) / 2  # its multiples, less their whole parts, spread most evenly


def stratified(fields: np.ndarray, latent: ScaleSum, seed: int, block_info: Any) -> np.ndarray:
    """Give whole frames of normal scores means that are spread evenly over their distribution.

    A few frames hold most of an archive's rain, so by chance alone a simulated year could be far
    wetter or drier than the data.
    """
    numbers = np.arange(*block_info[0]["array-location"][0])
    shares = (generator(seed, _WETNESS_STREAM).random() + _GOLDEN * numbers) % 1
    means = latent.variance_of_mean(fields.shape[1:]) ** 0.5 * special.ndtri(shares)
    return fields + (means - fields.mean(axis=(1, 2)))[:, None, None]
