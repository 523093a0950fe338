"""The linear system of one tile's gaps, and its exact coupling to the other tiles.

The first ``radius`` rows and columns of each tile are seams: they cut the tiles' insides off from
one another. Each tile integrates its inside out (`condense`), the seams of the whole frame are
solved together (`solve_seams`), and each tile then finishes alone (`finish`).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components

from gmrfdask._kernels import kernel
from gmrfdask.fields._gmrf import GMRF
from gmrfdask.linalg._cholesky import Elimination, check_size

# Relative to the unit diagonal, a smaller coupling is below rounding.
_NEGLIGIBLE = 1e-15
# Beyond these, a tile's condensed coupling would be larger than the list of its cells.
_MOST_SOLID_SEAM = 192
_MOST_SEAM_CELLS = 4000

# Gives, for a number of cells, one column for each solution wanted: zeros, or standard normals.
Noise = Callable[[int], np.ndarray]


@dataclass(frozen=True)
class TileSystem:
    """The unknown cells of a tile and of the seams after it, in reading order.

    ``load`` is zero at the cells of other tiles. Cells that are ``kept`` are solved with the
    seams. A frame that wraps around brings its own ``matrix``.
    """

    cells: np.ndarray
    load: np.ndarray
    kept: np.ndarray
    matrix: csr_array | None = None

    @classmethod
    def build(
        cls,
        unknown: np.ndarray,
        known: np.ndarray,
        stencil: np.ndarray,
        origin: tuple[int, int],
        seams: tuple[bool, bool],
    ) -> TileSystem:
        """Take a tile with a halo of the stencil's radius; ``known`` is 0 at unknown cells.

        ``origin`` is the tile's first cell; ``seams`` says if a tile lies above, and to the left.
        """
        radius = len(stencil) // 2
        # The tiles above and to the left answer for their own coupling to this one's seams.
        cells = np.stack(np.nonzero(unknown[radius:, radius:]))
        flat = (cells[0] + radius) * known.shape[1] + cells[1] + radius
        extent = np.array(unknown.shape)[:, None] - 2 * radius
        owned = (cells < extent).all(axis=0)
        kept = ~owned | (cells < radius * np.array(seams)[:, None]).any(axis=0)
        load, centres = np.zeros(len(flat)), flat[owned]
        load[owned] = sum(
            stencil[dy + radius, dx + radius] * known.take(centres + (dy * known.shape[1] + dx))
            for dy, dx in np.argwhere(stencil) - radius
        )
        if kept.sum() > _MOST_SEAM_CELLS or _solid_length(unknown, seams) > _MOST_SOLID_SEAM:
            kept[:] = True
        cells = (cells + np.array(origin)[:, None]).astype(np.int32)
        return cls(cells, load, kept)

    @classmethod
    def on_torus(cls, values: np.ndarray, stencil: np.ndarray) -> TileSystem:
        """Take a whole frame that wraps around, with NaN at its unknown cells."""
        unknown, radius = np.isnan(values), len(stencil) // 2
        known = np.pad(np.nan_to_num(values), radius, mode="wrap")
        load = ndimage.correlate(known, stencil)[radius:-radius, radius:-radius][unknown]
        matrix = GMRF(stencil, torus=unknown.shape).precision(unknown)
        return cls(np.stack(np.nonzero(unknown)), load, np.zeros(len(load), bool), matrix)

    def find(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return where some of the cells stand in the list."""
        keys, width = _keys(self.cells, 0)
        return np.searchsorted(keys, rows * width + columns)

    def eliminate(self, stencil: np.ndarray, *, store: bool = True) -> Elimination:
        matrix = stencil_matrix(self.cells, stencil) if self.matrix is None else self.matrix
        return Elimination(matrix, self.load, self.cells, self.kept, store=store)


def _solid_length(unknown: np.ndarray, seams: tuple[bool, bool]) -> int:
    """Count the cells of the tile's outline that lie in runs of 8 unknown cells."""
    sides = [unknown[-1], unknown[:, -1]]
    sides += [side for side, seam in zip((unknown[0], unknown[:, 0]), seams, strict=True) if seam]
    runs = (side[: len(side) // 8 * 8].reshape(-1, 8).all(axis=1) for side in sides)
    return 8 * sum(int(run.sum()) for run in runs)


@dataclass(frozen=True)
class Condensed:
    """What a tile adds to the seams' system: ``load`` at ``cells``, ``coupling`` at ``pairs``.

    Each pair of cells is listed once, and every cell is paired with itself.
    """

    cells: np.ndarray
    load: np.ndarray
    pairs: np.ndarray
    coupling: np.ndarray


@dataclass(frozen=True)
class SeamSolution:
    """One tile's kept cells: their ``values`` (cells, columns) and ``covariance`` at ``pairs``."""

    values: np.ndarray
    pairs: np.ndarray
    covariance: np.ndarray | None


def condense(system: TileSystem, stencil: np.ndarray) -> Condensed:
    """Integrate out the inside of a tile."""
    cells, load = system.cells[:, system.kept], system.load[system.kept]
    if system.kept.all() or not system.kept.any():
        return Condensed(cells, load, _own_pairs(len(load)), np.zeros(len(load)))
    # A gap that touches no seam passes nothing on. "strong" spares transposing the matrix.
    _, gaps = connected_components(stencil_matrix(system.cells, stencil), connection="strong")
    touching = np.isin(gaps, gaps[system.kept])
    system = TileSystem(system.cells[:, touching], system.load[touching], system.kept[touching])
    with system.eliminate(stencil, store=False) as inside:
        felt = _felt_pairs(inside.coupling, np.ascontiguousarray(cells), len(stencil) - 1)
        pairs = np.array(np.nonzero(felt), np.int32)
        return Condensed(cells, load + inside.passed_load, pairs, inside.coupling[felt])


def solve_seams(
    tiles: Sequence[Condensed], stencil: np.ndarray, noise: Noise, *, variance: bool
) -> list[SeamSolution]:
    """Solve the kept cells of all tiles together, and hand each tile its share."""
    listed = np.concatenate([tile.cells for tile in tiles], axis=1)
    if not listed.size:
        return [SeamSolution(noise(0), tile.pairs, np.empty(0)) for tile in tiles]
    _, first, index = np.unique(_keys(listed, 0)[0], return_index=True, return_inverse=True)
    cells, count = listed[:, first], len(first)
    places = np.split(index.astype(np.int32), np.cumsum([len(tile.load) for tile in tiles])[:-1])
    pairs = np.concatenate([at[tile.pairs] for at, tile in zip(places, tiles, strict=True)], axis=1)
    load = np.bincount(index, np.concatenate([tile.load for tile in tiles]))
    matrix = stencil_matrix(cells, stencil, _mirrored(pairs, [t.coupling for t in tiles], count))
    with Elimination(matrix, load, cells, np.zeros(count, bool)) as seams:
        del matrix
        drawn = noise(count)
        values = seams.solve(drawn[:0], drawn)
        covariances: list = [None] * len(tiles)
        if variance:
            bounds = np.cumsum([len(tile.coupling) for tile in tiles])[:-1]
            covariances = np.split(seams.covariances(np.empty((0, 0)), pairs), bounds)
    return [
        SeamSolution(values[at], tile.pairs, covariance)
        for at, tile, covariance in zip(places, tiles, covariances, strict=True)
    ]


def finish(
    system: TileSystem,
    stencil: np.ndarray,
    seams: SeamSolution | None,
    noise: Noise,
    *,
    variance: bool,
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the values (cells, columns) of a tile's cells and, if asked, their variances.

    Variances are in units of the conditional variance. A frame of one tile has no ``seams``.
    """
    seams = seams or SeamSolution(noise(0), _own_pairs(0), np.empty(0))
    if system.kept.all():
        return seams.values, seams.covariance
    count = len(system.load)
    with system.eliminate(stencil) as inside:
        values = inside.solve(seams.values, noise(count))
        if not variance:
            return values, None
        kept = np.zeros((len(seams.values),) * 2)
        kept[tuple(seams.pairs)] = kept[tuple(seams.pairs[::-1])] = seams.covariance
        return values, inside.covariances(kept, _own_pairs(count))


def stencil_matrix(
    cells: np.ndarray, stencil: np.ndarray, extra: csr_array | None = None
) -> csr_array:
    """Return I - stencil among ``cells`` (in reading order), plus ``extra``; entries may repeat."""
    radius, count = len(stencil) // 2, cells.shape[1]
    weights = -stencil
    weights[radius, radius] = 1.0
    keys, width = _keys(cells, radius)
    extra = csr_array((count, count)) if extra is None else extra
    given = extra.indptr.astype(np.int64), extra.indices.astype(np.int32, copy=False), extra.data
    indptr, leftmost = np.zeros(count + 1, np.int32), np.zeros((2, len(weights)), np.int64)
    entries = _stencil_rows(
        keys, width, weights, leftmost[0], *given, indptr, indptr[:0], np.empty(0)
    )
    check_size(12 * entries)
    indices, data = np.empty(entries, np.int32), np.empty(entries)
    _stencil_rows(keys, width, weights, leftmost[1], *given, indptr, indices, data)
    return csr_array((data, indices, indptr), shape=(count, count))


def _keys(cells: np.ndarray, spare: int) -> tuple[np.ndarray, int]:
    """Number cells in reading order, on rows with ``spare`` unused columns at their end."""
    width = int(np.ptp(cells[1])) + 1 + spare
    return cells[0].astype(np.int64) * width + cells[1], width


def _own_pairs(count: int) -> np.ndarray:
    return np.tile(np.arange(count, dtype=np.int32), (2, 1))


def _mirrored(pairs: np.ndarray, couplings: list[np.ndarray], count: int) -> csr_array:
    """Return the symmetric matrix that holds every listed pair, even where its coupling is 0."""
    coupling = np.concatenate(couplings)
    apart = pairs[0] != pairs[1]
    places = np.concatenate([pairs, pairs[::-1, apart]], axis=1)
    entries = np.concatenate([coupling, coupling[apart]])
    return coo_array((entries, tuple(places)), shape=(count, count)).tocsr()


@kernel()
def _stencil_rows(
    keys: np.ndarray,
    width: int,
    weights: np.ndarray,
    leftmost: np.ndarray,
    extra_indptr: np.ndarray,
    extra_indices: np.ndarray,
    extra_data: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
) -> int:
    """Count the entries, and write them if ``data`` has room. ``leftmost`` starts as zeros."""
    radius, writing, end = len(weights) // 2, len(data) > 0, 0
    for row in range(len(keys)):
        for entry in range(extra_indptr[row], extra_indptr[row + 1]):
            if writing:
                indices[end], data[end] = extra_indices[entry], extra_data[entry]
            end += 1
        for line in range(len(weights)):
            corner = keys[row] + (line - radius) * width - radius
            other = leftmost[line]
            while other < len(keys) and keys[other] < corner:
                other += 1
            leftmost[line] = other
            while other < len(keys) and keys[other] - corner < len(weights):
                weight = weights[line, keys[other] - corner]
                if weight != 0.0:
                    if writing:
                        indices[end], data[end] = other, weight
                    end += 1
                other += 1
        indptr[row + 1] = end
    return end


@kernel()
def _felt_pairs(coupling: np.ndarray, cells: np.ndarray, least: int) -> np.ndarray:
    """Mark, in the lower triangle, the pairs that lie within the range of each other's coupling.

    Going by range keeps a pair whose coupling cancels exactly: its covariance is still needed.
    """
    count = len(coupling)
    reach = np.full(count, least)
    felt = np.zeros((count, count), np.bool_)
    for marking in (False, True):
        for i in range(count):
            for j in range(i + 1):
                apart = max(abs(cells[0, i] - cells[0, j]), abs(cells[1, i] - cells[1, j]))
                if marking:
                    felt[i, j] = apart <= min(reach[i], reach[j])
                elif abs(coupling[i, j]) > _NEGLIGIBLE:
                    reach[i], reach[j] = max(reach[i], apart), max(reach[j], apart)
    return felt
