"""The correlations among the variables, kept in whichever form is small.

A design poses the regression of any variable on its candidates, and the same regression with pure
noise in place of that variable.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from gmrfdask.engine._replicates import generator
from gmrfdask.engine._scratch import DiskMatrix
from gmrfdask.graphs._lasso import Regressions
from gmrfdask.graphs._matrices import Matrix, dot_rows

# Correlations this close to 1 or -1 mark a copy: sums of many products are no more exact.
_COPY = 1 - 1e-11
# Up to this many variables, all correlations (32 MiB) are kept in memory, for speed.
CACHED_VARIABLES = 2048
_TILE = 8  # pixels on the side of a batch, which share most of their candidates


class Noise(NamedTuple):
    """The correlations of some series of white noise with the variables, and their squares."""

    correlations: Matrix
    totals: np.ndarray


@dataclass(frozen=True, eq=False)
class DenseDesign:
    """Every variable is a candidate for every other.

    The lasso reads ``matrix``: the correlations if ``is_gram``, or else a root of them. ``null``
    is a root too (the correlations are ``root @ root.T``), or noise already correlated with the
    variables. ``freedom`` is the number of samples less one.
    """

    matrix: Matrix
    is_gram: bool
    null: Matrix | Noise
    freedom: int

    @classmethod
    def from_root(cls, root: Matrix) -> "DenseDesign":
        """From a unit vector for each variable, with a coordinate for each degree of freedom."""
        if len(root) > CACHED_VARIABLES:
            return cls(root, False, root, root.shape[1])
        whole = root[:]
        return cls(whole @ whole.T, True, whole, root.shape[1])

    @classmethod
    def from_gram(cls, gram: np.ndarray, samples: int) -> "DenseDesign":
        return cls(gram, True, _root(gram, samples - 1), samples - 1)

    @property
    def candidates(self) -> np.ndarray:
        """How many variables each may choose from."""
        return np.full(len(self.matrix), len(self.matrix) - 1)

    @property
    def batch_size(self) -> int:
        count = len(self.matrix)
        if isinstance(self.matrix, np.ndarray):
            return int(np.clip(2**21 // count, 8, 128))
        # On disk, a path maps a row of correlations for each neighbour, but all share a root.
        return int(np.clip((2**19 if self.is_gram else 2**22) // count, 1, 128))

    def batches(self) -> list[np.ndarray]:
        nodes = np.arange(len(self.matrix))
        return np.split(nodes, nodes[self.batch_size :: self.batch_size])

    def random_pairs(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Random variables, and a random candidate of each."""
        size = len(self.matrix)
        first = rng.integers(size, size=count)
        return first, (first + rng.integers(1, size, size=count)) % size

    def among(self, sets: np.ndarray) -> np.ndarray:
        """The correlation matrix of each row of variables."""
        if isinstance(self.matrix, DiskMatrix) and len(sets) > 1:
            return np.concatenate([self.among(each[None]) for each in sets])
        if self.is_gram:
            return self.matrix[sets[:, :, None], sets[:, None, :]]
        rows = self.matrix[sets]
        return rows @ rows.transpose(0, 2, 1)

    def regressions(self, nodes: np.ndarray) -> Regressions:
        rows = self.matrix[nodes]
        return self._pose(nodes, rows if self.is_gram else dot_rows(rows, self.matrix))

    def null_regressions(self, seed: int, numbers: range) -> tuple[Regressions, np.ndarray]:
        """Noise in place of a random variable, once for each number; and its sums of squares."""
        generators = [generator(seed, 0, number) for number in numbers]
        nodes = np.array([rng.integers(len(self.matrix)) for rng in generators])
        if isinstance(self.null, Noise):
            which = np.array(numbers)
            return self._pose(nodes, self.null.correlations[which]), self.null.totals[which]
        noise, totals = zip(
            *(_noise(rng, self.null.shape[1], self.freedom) for rng in generators), strict=True
        )
        return self._pose(nodes, dot_rows(np.array(noise), self.null)), np.array(totals)

    def _pose(self, nodes: np.ndarray, products: np.ndarray) -> Regressions:
        products[np.arange(len(nodes)), nodes] = np.nan
        return Regressions(self.matrix, self.is_gram, products, np.arange(len(self.matrix)))


@dataclass(frozen=True, eq=False)
class BandDesign:
    """The variables are pixels, and the candidates are those ``within`` a distance.

    ``cells`` are the variables' places in the flattened frame, and ``band[lag, cell]`` is the
    correlation of a cell with the one ``band_offsets(shape, within)[lag]`` places after it.
    """

    band: np.ndarray
    cells: np.ndarray
    shape: tuple[int, int]
    within: float
    freedom: int

    @cached_property
    def candidates(self) -> np.ndarray:
        """How many variables each may choose from."""
        counts = np.zeros(len(self.cells), np.int64)
        for nodes in np.array_split(np.arange(len(counts)), len(counts) // 4096 + 1):
            counts[nodes] = (self._near(nodes) >= 0).sum(axis=1)
        return counts

    @property
    def batch_size(self) -> int:
        """For scattered nodes, which share no candidates."""
        return int(np.clip(1024 // len(self._disc), 1, 64))

    def batches(self) -> list[np.ndarray]:
        y, x = np.divmod(self.cells, self.shape[1])
        tiles = y // _TILE * self.shape[1] + x // _TILE
        order = np.argsort(tiles, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(tiles[order])) + 1)

    def random_pairs(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Random variables, and a random candidate of each."""
        first = rng.choice(np.flatnonzero(self.candidates), count)
        near = self._near(first)
        return first, near[np.arange(count), (rng.random(near.shape) + (near >= 0)).argmax(axis=1)]

    def among(self, sets: np.ndarray) -> np.ndarray:
        """The correlation matrix of each row of variables; 0 for pairs that never meet."""
        first, second = self.cells[sets][:, :, None], self.cells[sets][:, None, :]
        lags = self._lag_of_offset.take(np.abs(first - second), mode="clip")
        return np.where(lags >= 0, self.band[lags, np.minimum(first, second)], 0.0)

    def regressions(self, nodes: np.ndarray) -> Regressions:
        labels, gram, allowed = self._patch(nodes)
        products = np.where(allowed, gram[np.searchsorted(labels, nodes)], np.nan)
        return Regressions(gram, True, products, labels)

    def null_regressions(self, seed: int, numbers: range) -> tuple[Regressions, np.ndarray]:
        """Noise in place of a random variable, once for each number; and its sums of squares."""
        generators = [generator(seed, 0, number) for number in numbers]
        pool = np.flatnonzero(self.candidates)
        labels, gram, allowed = self._patch(np.array([rng.choice(pool) for rng in generators]))
        products, totals = np.full(allowed.shape, np.nan), np.empty(len(generators))
        for row, rng in enumerate(generators):
            near = np.flatnonzero(allowed[row])
            root = _root(gram[np.ix_(near, near)], rank=self.freedom)
            noise, totals[row] = _noise(rng, root.shape[1], self.freedom)
            products[row, near] = root @ noise
        return Regressions(gram, True, products, labels), totals

    def _patch(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The nodes and their candidates, the correlations of those, and who may use which."""
        near = self._near(nodes)
        labels = np.union1d(near[near >= 0], nodes)
        allowed = np.zeros((len(nodes), len(labels)), bool)
        allowed[np.nonzero(near >= 0)[0], np.searchsorted(labels, near[near >= 0])] = True
        return labels, self.among(labels[None])[0], allowed

    def _near(self, nodes: np.ndarray) -> np.ndarray:
        """The variable at each place of the disc around each node, or -1."""
        height, width = self.shape
        y, x = np.divmod(self.cells[nodes, None], width)
        y, x = y + self._disc[:, 0], x + self._disc[:, 1]
        inside = (y >= 0) & (y < height) & (x >= 0) & (x < width)
        return np.where(inside, self._variable_of_cell.take(y * width + x, mode="clip"), -1)

    @cached_property
    def _disc(self) -> np.ndarray:
        return disc(self.shape, self.within)

    @cached_property
    def _variable_of_cell(self) -> np.ndarray:
        variables = np.full(self.band.shape[1], -1)
        variables[self.cells] = np.arange(len(self.cells))
        return variables

    @cached_property
    def _lag_of_offset(self) -> np.ndarray:
        offsets = band_offsets(self.shape, self.within)
        lags = np.full(offsets[-1] + 2, -1)
        lags[offsets] = np.arange(len(offsets))
        return lags


Design = DenseDesign | BandDesign


def band_offsets(shape: tuple[int, int], within: float) -> np.ndarray:
    """How far apart, in the flattened frame, two pixels of one regression can be."""
    return np.union1d(0, np.abs(disc(shape, 2 * within) @ (shape[1], 1)))


def copies_in_root(rows: Matrix) -> np.ndarray:
    """For each row of length 1, the first that it equals up to sign (itself, if there is none)."""
    probe = np.random.default_rng(0).standard_normal((rows.shape[1], 4))
    marks = np.abs(dot_rows((probe / np.linalg.norm(probe, axis=0)).T, rows)).T
    tolerance = np.sqrt(2 * (1 - _COPY))
    order = np.argsort(marks[:, 0])
    ordered = marks[order, 0]
    starts = np.searchsorted(ordered, ordered - tolerance)
    stops = np.searchsorted(ordered, ordered + tolerance, side="right")
    originals = np.arange(len(rows))
    crowded = np.flatnonzero((stops - starts > 1) & (ordered > 0))
    for place in crowded[np.argsort(order[crowded])]:
        row, near = order[place], order[starts[place] : stops[place]]
        if originals[row] == row:
            near = near[(near > row) & (np.abs(marks[near] - marks[row]) <= tolerance).all(axis=1)]
            originals[near[np.abs(rows[near] @ rows[row]) >= _COPY]] = row
    return originals


def copies_in_gram(gram: np.ndarray) -> np.ndarray:
    """For each row of correlations, the first variable at which it is 1 or -1."""
    return np.argmax((gram >= _COPY) | (gram <= -_COPY), axis=1)


def copies_in_band(band: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """For each cell, the first within the band with which its correlation is 1 or -1."""
    originals = np.arange(band.shape[1])
    for correlations, offset in zip(band[1:], offsets[1:], strict=True):
        cells = np.flatnonzero(np.abs(correlations) >= _COPY)
        originals[cells + offset] = cells
    while (originals != originals[originals]).any():
        originals = originals[originals]
    return originals


def disc(shape: tuple[int, int], radius: float) -> np.ndarray:
    """The lags (dy, dx) other than 0 that are within the radius and fit in the frame."""
    tall, wide = (min(int(radius), side - 1) for side in shape)
    lags = np.mgrid[-tall : tall + 1, -wide : wide + 1].reshape(2, -1).T
    squares = (lags**2).sum(axis=1)
    return lags[(squares > 0) & (squares <= radius**2 + 1e-9)]


def _root(gram: np.ndarray, rank: int) -> np.ndarray:
    """A matrix of at most ``rank`` columns whose rows have these inner products.

    It changes smoothly with them, so that rounding does not change the simulated noise.
    """
    size = len(gram)
    if size <= rank:
        padded = gram.copy()
        padded.flat[:: size + 1] += 1e-10
        return linalg.cholesky(padded.T, overwrite_a=True, check_finite=False).T
    values, vectors = linalg.eigh(gram, subset_by_index=(size - rank, size - 1))
    signs = np.where(np.cos(np.arange(size)) @ vectors < 0, -1.0, 1.0)
    return vectors * signs * np.sqrt(np.maximum(values, 0))


def _noise(rng: np.random.Generator, kept: int, freedom: int) -> tuple[np.ndarray, float]:
    """``kept`` coordinates of white noise scaled to length 1, and its squared length before."""
    noise = rng.standard_normal(kept)
    total = float(noise @ noise) + (rng.chisquare(freedom - kept) if freedom > kept else 0.0)
    return noise / np.sqrt(total), total
