"""Gaussian likelihoods in the Fourier domain: exact on a torus, debiased Whittle on a window."""

import math

import numpy as np
from scipy import fft

from gmrfdask.fields._circulant import multiplicity
from gmrfdask.fields._families import Covariance
from gmrfdask.fields._stationary import Shape, on_plane, wrap
from gmrfdask.fields.fitting._scoring import Criterion
from gmrfdask.geostat._tiles import TileSums


class Whittle(Criterion):
    """Minus the log-likelihood of Fourier ordinates that are independent and Gaussian.

    ``periodogram`` is a mean over frames, in the layout of ``rfft2``, and ``frames`` says over how
    many. Ordinates of no frames are left out.
    """

    ripple = 1.1  # a coarser scan missed the best maximum of spherical likelihoods on small tori
    energy: float  # the squared weights of all cells, by which summed periodograms are divided

    def __init__(self, shape: Shape, periodogram: np.ndarray, frames: np.ndarray) -> None:
        self.shape, self.frames, self.used = shape, frames, frames > 0
        self.observed = periodogram[self.used]
        self.weights = (frames * multiplicity(shape[1]) / 2)[self.used]
        self.longest_lag = max(shape)

    def loss(self, expected: np.ndarray) -> float:
        return float(self.weights @ (np.log(2 * math.pi * expected) + self.observed / expected))

    def slopes(self, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Halfway to the observed curvature, which converges sooner when the family fits badly.
        ratio = self.observed / expected
        return self.weights * (1 - ratio), self.weights * (1 + ratio) / 2


class TorusLikelihood(Whittle):
    """The exact likelihood of frames on a torus, whose covariance matrix is block circulant.

    ``power`` is the sum of the frames' ``abs(rfft2) ** 2``. At frequency zero it has
    ``free_means`` degrees of freedom: as many as there are frames if the mean is known.
    """

    def __init__(self, shape: Shape, power: np.ndarray, samples: int, free_means: int) -> None:
        frames = np.full(power.shape, float(samples))
        frames[0, 0] = free_means
        super().__init__(shape, power / np.maximum(frames, 1) / math.prod(shape), frames)
        self.white, self.energy = np.ones(len(self.observed)), samples * math.prod(shape)

    def response(self, covariance: Covariance) -> np.ndarray:
        return fft.rfft2(wrap(on_plane(covariance), self.shape)).real[self.used]


class WindowLikelihood(Whittle):
    """The Whittle likelihood with the periodogram's exact expectation in place of the spectrum.

    That expectation is the transform of the covariance times the weighted number of observed
    pairs at each lag, so edges, taper and gaps bias nothing. With ``increments`` the periodogram
    is that of the steps between neighbours, which have no mean and a much flatter spectrum.
    """

    def __init__(self, shape: Shape, sums: TileSums, increments: bool, mean_known: bool) -> None:
        self.increments, self.cells = increments, sums.cells
        self.padded = 2 * shape[0], 2 * shape[1]
        pairs = fft.irfft2(sums.masks[1:] if increments else sums.masks[:1], self.padded)
        self.energy = float(pairs[:, 0, 0].sum())
        self._pairs = pairs / self.energy
        power = sums.power[2 if increments else 0]
        frames = np.full(power.shape, sums.cells / math.prod(shape))
        frames[0, 0] *= increments or mean_known
        super().__init__(shape, power / self.energy, frames)
        impulse = np.zeros(self.padded)
        impulse[0, 0] = 1
        self.white = self._expectation(impulse)

    def response(self, covariance: Covariance) -> np.ndarray:
        return self._expectation(wrap(on_plane(covariance), self.padded))

    def _expectation(self, by_lag: np.ndarray) -> np.ndarray:
        if self.increments:
            products = sum(
                (2 * by_lag - np.roll(by_lag, 1, axis) - np.roll(by_lag, -1, axis)) * pairs
                for axis, pairs in enumerate(self._pairs)
            )
        else:
            products = by_lag * self._pairs[0]
        folded = np.reshape(products, (2, self.shape[0], 2, self.shape[1])).sum(axis=(0, 2))
        return fft.rfft2(folded).real[self.used]
