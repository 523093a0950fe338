"""Circulant embedding: a torus whose corner has the covariance wanted on a window."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, special

from gmrfdask._errors import InputError
from gmrfdask.fields._circulant import BlockCirculant, from_half_spectrum, multiplicity
from gmrfdask.fields._families import Covariance
from gmrfdask.fields._stationary import OfLags, Plane, Shape, on_torus, wrap

MAX_TORUS_CELLS = 20_000_000  # 160 MB an array
NEGLIGIBLE = 1e-9  # an error, as a share of the variance, that still counts as exact


@dataclass(frozen=True)
class Misfit:
    """How far an achieved covariance is from the wanted one."""

    covariance: float = 0.0  # the largest difference at any lag, as a share of the variance
    roughness: float = 0.0  # the relative error in the variance of neighbours' differences

    def __float__(self) -> float:
        return self.covariance + self.roughness

    @property
    def negligible(self) -> bool:
        return self.covariance <= NEGLIGIBLE

    def __str__(self) -> str:
        return (
            f"its covariance is off by up to {_percent(self.covariance)} of the variance, and the "
            f"variance of differences between adjacent cells by {_percent(self.roughness)}"
        )


def _percent(share: float) -> str:
    return np.format_float_positional(round(100 * share, 4), 2, fractional=False, trim="-") + "%"


@dataclass(frozen=True, eq=False)
class Embedding:
    """A torus covariance with no negative eigenvalue, whose first cells are the window."""

    circulant: BlockCirculant
    shape: Shape
    misfit: Misfit

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Return one field on the window."""
        root = self._root
        noise = rng.standard_normal((root.shape[0], 2 * root.shape[1])).view(complex)
        noise *= root
        rows = fft.ifft(noise, axis=0, norm="ortho", overwrite_x=True)[: self.shape[0]]
        return fft.irfft(rows, self.circulant.shape[1], norm="ortho")[:, : self.shape[1]]

    @cached_property
    def _root(self) -> np.ndarray:
        # irfft uses both parts of a column that stands for two, and the real part of the others.
        return np.sqrt(self.circulant._half / multiplicity(self.circulant.shape[1]))


def embed(plane: Plane, shape: Shape, *, max_cells: int | None = None) -> Embedding:
    """Return the smallest exact embedding found, or else the closest, with its ``misfit``.

    Negative eigenvalues are set to zero. While that moves the covariance by more than a
    negligible share of the variance, the torus grows, up to ``max_cells``. The caller must report
    a misfit that is not negligible.
    """
    smallest = smallest_torus(plane, shape)
    if math.prod(smallest) > MAX_TORUS_CELLS:
        raise InputError(
            f"A {shape[0]} x {shape[1]} window needs a torus of {smallest[0]} x {smallest[1]} "
            f"cells, over the limit of {MAX_TORUS_CELLS:,}. Work on smaller tiles."
        )
    if max_cells is None:
        max_cells = min(max(2048**2, 16 * math.prod(smallest)), MAX_TORUS_CELLS)
    wanted = wrap(plane, smallest)
    best = None
    for circulant in _candidates(plane, shape, wanted, max_cells):
        circulant = without_negatives(circulant)
        trial = Embedding(circulant, shape, misfit(circulant.base, wanted, shape))
        if trial.misfit.negligible:
            return trial
        if best is None or float(trial.misfit) < float(best.misfit):
            best = trial
    assert best is not None
    return best


def whole_torus(circulant: BlockCirculant) -> Embedding:
    """Return the embedding of a torus in itself. It cannot grow, so check its ``misfit``."""
    kept = without_negatives(circulant)
    return Embedding(kept, kept.shape, misfit(kept.base, circulant.base, kept.shape))


def smallest_torus(plane: Plane, shape: Shape) -> Shape:
    """Return the smallest fast torus on which no cell of the window feels another wrap round."""
    rows, columns = (min(2 * n - 1, n + far) for n, far in zip(shape, plane.reach, strict=True))
    return fast_shape(rows, columns)


def without_negatives(circulant: BlockCirculant) -> BlockCirculant:
    """Return the nearest matrix with no negative eigenvalue."""
    if circulant._half.min() >= 0:
        return circulant
    return from_half_spectrum(np.maximum(circulant._half, 0), circulant.shape)


def misfit(achieved: np.ndarray, wanted: np.ndarray, window: Shape) -> Misfit:
    """Compare two covariances, each laid on its own torus, at the lags within a window."""
    if achieved is wanted:
        return Misfit()
    rows, columns = (min(n - 1, m // 2) for n, m in zip(window, wanted.shape, strict=True))
    lags = np.ix_(np.arange(rows + 1), np.arange(-columns, columns + 1))
    wanted = wanted[lags]
    error = achieved[lags] - wanted
    centre = (0, columns)
    adjacent = [(1, columns)] * (rows > 0) + [(0, columns + 1)] * (columns > 0)
    floor = NEGLIGIBLE * wanted[centre]
    roughness = [
        abs(error[centre] - error[lag]) / max(wanted[centre] - wanted[lag], floor)
        for lag in adjacent
    ]
    return Misfit(float(np.abs(error).max() / wanted[centre]), float(max(roughness, default=0)))


def fade(u: np.ndarray) -> np.ndarray:
    """Return an infinitely smooth step from 1 at ``u <= 0`` to 0 at ``u >= 1``."""
    u = np.clip(u, 1e-6, 1 - 1e-6)
    return special.expit(1 / u - 1 / (1 - u))


def _candidates(
    plane: Plane, shape: Shape, smallest: np.ndarray, max_cells: int
) -> Iterator[BlockCirculant]:
    """Yield ever larger torus covariances that all have the wanted values within the window."""
    yield BlockCirculant(smallest)
    model = plane.model
    if not isinstance(model, Covariance):
        # A GMRF has a valid twin on every torus, which is the same field far from the seam.
        rows, columns = (n + far for n, far in zip(shape, plane.reach, strict=True))
        for growth in (2, 4):
            size = fast_shape(growth * smallest.shape[0], growth * smallest.shape[1])
            if math.prod(size) < min(rows * columns, max_cells):
                yield BlockCirculant(wrap(plane, size))
        if rows * columns <= 2 * max_cells:
            yield on_torus(model, fast_shape(rows, columns))
        return
    diagonal = float(model._distance(shape[0], [shape[1], -shape[1]]).max())
    enough = np.maximum(2 * np.array(plane.reach) + 1, smallest.shape)
    extent = model._extent()
    radius, last = diagonal, False
    while not last:
        largest = math.sqrt(max_cells / (4 * extent.prod()))
        radius, last = min(2 * radius, largest), 2 * radius >= largest
        sides = np.maximum(2 * radius * extent, smallest.shape)
        if enough.prod(dtype=float) <= min(sides.prod(), max_cells):
            yield BlockCirculant(wrap(plane, fast_shape(*enough)))
            return
        if sides.prod() > 1.5 * max_cells:
            return
        size = fast_shape(*sides)
        if radius > diagonal:
            for continuation in _continuations(model, diagonal, radius):
                yield BlockCirculant(wrap(plane, size, continuation))
        yield BlockCirculant(wrap(plane, size))


def _continuations(model: Covariance, inner: float, outer: float) -> tuple[OfLags, OfLags]:
    """Return two ways to bend a covariance, beyond the distance ``inner``, to be flat at ``outer``.

    Lags outside the window are free. A kink where the torus closes is what makes eigenvalues
    negative, so a flat end often embeds a scale far longer than the torus.
    """

    def flattened(dy: np.ndarray, dx: np.ndarray) -> np.ndarray:
        distance = model._distance(dy, dx)
        u = np.clip((distance - inner) / (outer - inner), 0, 1)
        slowed = (outer - inner) * u * (1 - u * u * (1 - u / 2))
        return model._at_distance(np.minimum(distance, inner) + slowed)

    def faded(dy: np.ndarray, dx: np.ndarray) -> np.ndarray:
        distance, far = model._distance(dy, dx), model._at_distance(np.array(outer))
        return far + (model._at_distance(distance) - far) * fade(
            (distance - inner) / (outer - inner)
        )

    return flattened, faded


def fast_shape(rows: float, columns: float) -> Shape:
    """Return the smallest shape of at least this size that the FFT handles quickly."""
    return fft.next_fast_len(math.ceil(rows), True), fft.next_fast_len(math.ceil(columns), True)
