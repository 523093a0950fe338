"""The torus on which EM works, and a family's eigenvalues on it.

EM needs one torus for all parameter values, and eigenvalues that vary smoothly with them.
"""

from collections.abc import Callable

import numpy as np
from scipy import fft

from gmrfdask.fields._embedding import fade, misfit
from gmrfdask.fields._families import correlation_length
from gmrfdask.fields._stationary import on_plane, wrap
from gmrfdask.fields.fitting._parameters import Parameters

# A nugget too small to show in classes, which keeps the smoothest families invertible.
_FLOOR = 1e-5


def _shortest(t: np.ndarray) -> np.ndarray:
    """Count only the shortest way round, as on a true torus."""
    return np.sign(0.5 - t) / 2 + 0.5


def _blended(t: np.ndarray) -> np.ndarray:
    """Blend the two ways round. With no kink, eigenvalues stay positive for longer scales."""
    return fade(2 * t - 0.5)


def _tapered(t: np.ndarray) -> np.ndarray:
    """Bohman's positive definite window: valid for every family, but it shortens long scales."""
    return (1 - t) * np.cos(np.pi * t) + np.sin(np.pi * t) / np.pi


class Torus:
    """A covariance wrapped round a torus; ``weight`` is of a lag as a share of the torus's side."""

    def __init__(
        self,
        parameters: Parameters,
        shape: tuple[int, int],
        weight: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        self.parameters, self.shape = parameters, shape
        weights = np.outer(*(weight(np.abs(np.arange(1 - n, n)) / n) for n in shape))
        rows, columns = np.nonzero(weights)
        dy, dx = rows + 1 - shape[0], columns + 1 - shape[1]
        self._weights = weights[rows, columns]
        self._cells = dy % shape[0] * shape[1] + dx % shape[1]
        # Bessel functions are dear, so each distinct lag is evaluated once.
        key = dy**2 + dx**2 if parameters.isotropic else np.abs(dy * 2 * shape[1] + dx)
        _, first, self._inverse = np.unique(key, return_index=True, return_inverse=True)
        self._lags = dy[first].astype(float), dx[first].astype(float)

    def _signed_eigenvalues(self, vector: np.ndarray) -> np.ndarray:
        values = self.parameters.covariance(vector)(*self._lags)[self._inverse] * self._weights
        return fft.rfft2(np.bincount(self._cells, values).reshape(self.shape)).real

    def eigenvalues(self, vector: np.ndarray) -> np.ndarray:
        """Return positive eigenvalues in ``rfft2`` layout."""
        return np.abs(self._signed_eigenvalues(vector)) + _FLOOR

    def valid(self, vector: np.ndarray) -> bool:
        return bool(self._signed_eigenvalues(vector).min() > -_FLOOR / 2)

    def error(self, vector: np.ndarray, tile: tuple[int, int]) -> float:
        """Return the largest error of the correlation at lags up to a quarter of the tile."""
        achieved = fft.irfft2(self.eigenvalues(vector), self.shape)
        wanted = wrap(on_plane(self.parameters.covariance(vector)), self.shape)
        return misfit(achieved, wanted, (tile[0] // 4 + 1, tile[1] // 4 + 1)).covariance


def choose_torus(
    parameters: Parameters, vector: np.ndarray, tile: tuple[int, int], boundary: str
) -> Torus:
    """Return a small torus round a tile that is valid at ``vector`` and at longer scales."""
    margin = 0.0 if boundary == "torus" else correlation_length(parameters.covariance(vector))
    if boundary == "torus":
        candidates = [(tile, _shortest), (tile, _blended)]
    else:
        rows, columns = (_fast(n + min(1.25 * margin, n)) for n in tile)
        candidates = [((rows, columns), _blended), (_doubled(tile), _blended)]
    longer = vector + np.log(1.5) * (np.array(parameters.names) == "scale")
    for shape, weight in candidates:
        torus = Torus(parameters, shape, weight)
        if torus.valid(vector) and (boundary == "torus" or torus.valid(longer)):
            return torus
    return tapered_torus(parameters, tile, boundary)


def tapered_torus(parameters: Parameters, tile: tuple[int, int], boundary: str) -> Torus:
    """Return the torus that is valid for all parameter values."""
    return Torus(parameters, tile if boundary == "torus" else _doubled(tile), _tapered)


def _doubled(tile: tuple[int, int]) -> tuple[int, int]:
    return _fast(2 * tile[0]), _fast(2 * tile[1])


def _fast(length: float) -> int:
    """Round up to a length that suits the FFT and the sampler's coarse grids."""
    return 8 * fft.next_fast_len(int(np.ceil(length / 8)), True)
