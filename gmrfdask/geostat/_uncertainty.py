"""The precision of a likelihood fit: Fisher information, the sandwich, and scatter by folds."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft

from gmrfdask.engine._replicates import generator
from gmrfdask.fields._families import Covariance, parameter_bounds
from gmrfdask.fields._stationary import on_plane, wrap
from gmrfdask.geostat._likelihoods import Whittle, WindowLikelihood
from gmrfdask.geostat._tiles import tile_weights

FEWEST_FOLDS = 6  # with fewer, a standard error is itself uncertain by over a third
_STEP = 1e-4
_SINGULAR = 1e-11  # an eigenvalue, of a matrix with unit diagonal, that counts as zero
# Probing stops when every variance is known to this share, or its standard error to half of it.
_PROBE_ERROR = 0.06
_FEWEST_ROUNDS, _MOST_PROBES = 6, 160


class Sensitivity:
    """How the estimates respond to the periodogram, to first order.

    Their error is ``influence @ (weights * (observed / expected - 1))``. ``information`` is the
    expected curvature of the loss: on a torus, the Fisher information.
    """

    def __init__(self, criterion: Whittle, covariance: Covariance, names: Sequence[str]) -> None:
        self.criterion, self.covariance = criterion, covariance
        self.expected = criterion.response(covariance)
        slopes = [_derivative(criterion, covariance, name) / self.expected for name in names]
        jacobian = np.reshape(slopes, (len(names), len(self.expected)))
        self.information = (jacobian * criterion.weights) @ jacobian.T
        self.inverse, self.identified = regular_inverse(self.information)
        self.influence = self.inverse @ jacobian

    def errors(self, variances: np.ndarray) -> np.ndarray:
        """Return the standard errors that go with a covariance matrix of the estimates."""
        return np.where(self.identified, np.sqrt(np.abs(variances.diagonal())), np.inf)

    def by_folds(self, folds: Sequence[Whittle]) -> np.ndarray:
        """Return the covariance of the estimates by a jackknife of one step for each fold."""
        whole, moves = self.criterion, []
        for fold in folds:
            # Each fold is set against its own expectation, which depends on its own gaps.
            excess, share = np.zeros(whole.used.shape), fold.energy / whole.energy
            excess[fold.used] = fold.observed - fold.response(self.covariance)
            score = share * whole.weights * excess[whole.used] / self.expected
            moves.append(self.influence @ score / (1 - min(share, 0.9)))
        centred = moves - np.mean(moves, axis=0)
        return centred.T @ centred * (1 - 1 / len(folds))


def _derivative(criterion: Whittle, covariance: Covariance, name: str) -> np.ndarray:
    if name == "nugget":
        return criterion.white
    if name == "variance":
        return criterion.response(covariance.replace(variance=1.0, nugget=0.0))
    value = getattr(covariance, name)
    step = math.degrees(_STEP) if name == "angle" else _STEP * value
    ends = value - step, max(value, min(value + step, parameter_bounds(type(covariance))[name][1]))
    below, above = (criterion.response(covariance.replace(**{name: end})) for end in ends)
    return (above - below) / (ends[1] - ends[0])


def regular_inverse(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a symmetric matrix's pseudo-inverse, and which parameters escape its null space."""
    size = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), np.inf))
    scales = np.outer(size, size)
    values, vectors = np.linalg.eigh(matrix / scales)
    regular = values > _SINGULAR
    inverse = (vectors[:, regular] / values[regular]) @ vectors[:, regular].T / scales
    return inverse, (vectors[:, ~regular] ** 2).sum(axis=1) < 1e-6


def sandwich(
    sensitivity: Sensitivity, criterion: WindowLikelihood, masks: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """Return the covariance of the debiased Whittle estimates, if the fitted model is true.

    Edges and gaps correlate the ordinates, so the curvature alone would flatter the fit. An
    estimate's error is a sum over tiles of quadratic forms ``z' W z``, where ``z`` has covariance
    ``K``; two of them covary by ``2 trace(W1 K W2 K)``. Random probes, from a fixed stream, give
    that trace with FFTs alone. Each of the ``masks`` stands for ``counts`` independent tiles.
    """
    shape, padded = criterion.shape, criterion.padded
    symbols = np.zeros((len(sensitivity.influence), 1, 1, *criterion.used.shape))
    symbols[..., criterion.used] = (sensitivity.influence / sensitivity.expected)[:, None, None]
    symbols *= criterion.frames / 2 * math.prod(shape) / criterion.energy
    spectrum = fft.rfft2(wrap(on_plane(sensitivity.covariance), padded)).real
    transfer = np.ones((1, 1, 1))
    if criterion.increments:
        frequencies = np.broadcast_arrays(fft.fftfreq(padded[0])[:, None], fft.rfftfreq(padded[1]))
        transfer = np.expm1(2j * np.pi * np.array(frequencies))
    forward, backward = transfer * spectrum, transfer.conj()

    def times_k(z: np.ndarray, weights: np.ndarray) -> np.ndarray:
        cells = (backward * fft.rfft2(z * weights, padded)).sum(axis=-3, keepdims=True)
        return fft.irfft2(forward * cells, padded)[..., : shape[0], : shape[1]] * weights

    def times_w(z: np.ndarray) -> np.ndarray:
        return fft.irfft2(symbols * fft.rfft2(z), shape)

    part = np.s_[1:] if criterion.increments else np.s_[:1]
    tiles = [tile_weights(mask)[part] for mask in masks]
    batch = max(1, 4096 // math.prod(shape) // len(tiles))
    rng = generator(0)
    rounds: list[np.ndarray] = []
    while len(rounds) * len(tiles) < _MOST_PROBES:
        total = np.zeros((len(symbols), len(symbols)))
        for weights, count in zip(tiles, counts, strict=True):
            probes = rng.choice([-1.0, 1.0], (batch, *weights.shape)) * (weights > 0)
            left, right = times_k(times_w(probes), weights), times_w(times_k(probes, weights))
            total += count / batch * np.tensordot(left, np.moveaxis(right, 0, -1), axes=4)
        rounds.append(total + total.T)
        variances = np.diagonal(rounds, axis1=1, axis2=2)
        allowed = _PROBE_ERROR * math.sqrt(len(rounds) - 1) * variances.mean(axis=0)
        enough = len(rounds) >= (_FEWEST_ROUNDS if len(tiles) < 4 else _FEWEST_ROUNDS // 2)
        if enough and (variances.std(axis=0) <= allowed).all():
            break
    return np.mean(rounds, axis=0)
