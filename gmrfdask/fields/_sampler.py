"""Choice of the way to draw a model's fields. It depends on the model and the shape alone."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from gmrfdask.fields import _embedding
from gmrfdask.fields._convolution import Convolution, square_root
from gmrfdask.fields._embedding import Embedding, Misfit, embed, smallest_torus, whole_torus
from gmrfdask.fields._families import Covariance
from gmrfdask.fields._stationary import Model, Plane, Shape, covariance_matrix, on_plane, on_torus

MAX_DENSE_CELLS = 4096  # a matrix of 128 MiB


@dataclass(frozen=True, eq=False)
class Cholesky:
    """A factor of the dense covariance matrix: exact for any model, on small windows."""

    factor: np.ndarray
    shape: Shape
    misfit: Misfit

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Return one field on the window."""
        return (self.factor @ rng.standard_normal(self.factor.shape[1])).reshape(self.shape)


Sampler = Embedding | Cholesky | Convolution


def choose_sampler(model: Model, shape: Shape, boundary: str) -> Sampler:
    """Return an exact sampler where one is affordable, else the closest. Report its ``misfit``."""
    limit = _embedding.MAX_TORUS_CELLS
    if boundary == "torus" and math.prod(shape) <= limit:
        return whole_torus(on_torus(model, shape))
    plane = on_plane(model)
    sampler: Sampler
    if boundary == "torus":
        sampler = square_root(plane, shape)
        if isinstance(model, Covariance):
            sampler = replace(sampler, misfit=_with_wrapping(sampler, plane, shape))
    elif math.prod(smallest_torus(plane, shape)) > limit:
        sampler = square_root(plane, shape)
    elif math.prod(shape) > MAX_DENSE_CELLS:
        sampler = embed(plane, shape)
    else:
        sampler = embed(plane, shape, max_cells=64 * math.prod(shape))
        if not sampler.misfit.negligible:
            sampler = _factorise(plane, shape)
    error = sampler.misfit.covariance + plane.error
    return replace(sampler, misfit=replace(sampler.misfit, covariance=error))


def _factorise(plane: Plane, shape: Shape) -> Cholesky:
    matrix = covariance_matrix(plane, *np.indices(shape).reshape(2, -1))
    # Pivoting copes with the smooth covariances, whose matrices are singular to rounding.
    lower, pivots, rank, _ = lapack.dpstrf(matrix, lower=1)
    factor = np.tril(lower[:, :rank])[np.argsort(pivots)]
    lost = np.abs(np.diag(matrix) - np.einsum("ij,ij->i", factor, factor)).max()
    return Cholesky(factor, shape, Misfit(float(lost / plane.variance)))


def _with_wrapping(sampler: Convolution, plane: Plane, shape: Shape) -> Misfit:
    """Return the misfit on a torus so narrow that a kernel may meet itself round the back."""
    span = sampler.kernel.shape[0]
    error = sampler.misfit.covariance
    for axis, n in enumerate(shape):
        if n < 2 * span:
            beyond = np.arange(n - n // 2, span)[:, None], np.arange(-span, span + 1)
            wrapped = np.abs(plane.at(*(beyond[::-1] if axis else beyond))).max(axis=1)
            error += 2 * float(wrapped[::n].sum()) / plane.variance
    return replace(sampler.misfit, covariance=error)
