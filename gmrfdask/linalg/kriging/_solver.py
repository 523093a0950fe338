"""The kriging mean of a whole frame, by conjugate gradients.

Products with the covariance are FFTs, and Vecchia's approximation is the preconditioner. So the
approximation sets the number of iterations, and not the answer.
"""

from __future__ import annotations

import numpy as np
from scipy import fft, sparse

from gmrfdask._errors import InputError
from gmrfdask.linalg.kriging._ordering import coarse_to_fine
from gmrfdask.linalg.kriging._vecchia import by_key, keys_of, whitening_weights

_NEIGHBOURS = 16
# The whitened residual falls by this factor, which leaves under 1% of the sd in a smooth field.
_TOLERANCE = 2e-6
_MOST_ITERATIONS = 1000


class Convolver:
    """Multiplies frames by the covariance in a table. ``reach`` is a lag at which it has died."""

    def __init__(self, table: np.ndarray, reach: int | None = None) -> None:
        self.shape = rows, columns = len(table), table.shape[1] // 2 + 1
        down, across = (min(size - 1, reach or size) for size in self.shape)
        self._torus = fft.next_fast_len(rows + down), fft.next_fast_len(columns + across, real=True)
        wrapped, lags = np.zeros(self._torus), np.arange(-across, across + 1)
        part = table[: down + 1, columns - 1 - across : columns + across]
        wrapped[np.ix_(-np.arange(down + 1), -lags)] = part
        wrapped[: down + 1, lags] = part
        self._gain = fft.rfft2(wrapped).real.copy()

    def __call__(self, frame: np.ndarray) -> np.ndarray:
        waves = fft.fft(fft.rfft(frame, self._torus[1]), self._torus[0], axis=0, overwrite_x=True)
        waves *= self._gain
        waves = fft.ifft(waves, axis=0, overwrite_x=True)[: self.shape[0]]
        return fft.irfft(waves, self._torus[1])[:, : self.shape[1]]


class Kriging:
    """Conditions a field of mean zero on the ``observed`` cells of a frame.

    ``noise`` is a map of further variances of the observations.
    """

    def __init__(
        self,
        table: np.ndarray,
        observed: np.ndarray,
        noise: np.ndarray | None = None,
        reach: int | None = None,
    ) -> None:
        ordering = coarse_to_fine(observed, _NEIGHBOURS)
        self.cells, self.tiers, sets = ordering.cells, ordering.tiers, ordering.sets
        count = len(self.cells)
        self._noise = np.zeros(count) if noise is None else noise.ravel()[self.cells]
        keys = keys_of(*np.divmod(self.cells, observed.shape[1]), table.shape[1])
        weights = whitening_weights(sets, keys, by_key(table), self._noise)
        starts = np.arange(0, sets.size + 1, sets.shape[1], dtype=np.int32)
        members = np.maximum(sets, 0, out=sets).ravel()  # those lacking have no weight
        self._whiten = sparse.csr_array((weights.ravel(), members, starts), (count, count))
        self._unwhiten = self._whiten.T
        self._convolve = Convolver(table, reach)

    def innovations(self, values: np.ndarray) -> np.ndarray:
        """Return, for each of ``cells``, its standardised error of prediction from earlier ones."""
        return self._whiten @ values.ravel()[self.cells]

    def solve(self, values: np.ndarray) -> np.ndarray:
        """Return the observations times their inverse covariance, as a frame with 0 in gaps."""
        residual = values.ravel()[self.cells].astype(float)
        solution, direction = np.zeros((2, len(residual)))
        frame = np.zeros(values.shape)
        previous, enough = np.inf, None
        for _ in range(_MOST_ITERATIONS):
            white = self._whiten @ residual
            size = white @ white
            enough = _TOLERANCE**2 * size if enough is None else enough
            if size <= enough:
                frame.ravel()[self.cells] = solution
                return frame
            direction = self._unwhiten @ white + size / previous * direction
            frame.ravel()[self.cells] = direction
            product = self._convolve(frame).ravel()[self.cells] + self._noise * direction
            step, previous = size / (direction @ product), size
            solution += step * direction
            residual -= step * product
        raise InputError(
            "The kriging equations are too close to singular to be solved. Give the model more "
            "noise, or fit it to these data."
        )

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Return the conditional mean of every cell."""
        return self._convolve(self.solve(values))
