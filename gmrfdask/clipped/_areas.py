"""Bootstrap replicates of the class fractions of regions: boxes over groups of samples.

A replicate is one draw of the hidden field. Clipped at the thresholds of a region's observed
fractions, it is a look-alike, and the spread of look-alikes gives the standard error. The
interval inverts the test: which thresholds would clip this draw into exactly the
observed fractions? The shares that those thresholds imply are a draw of the true fractions. Unlike
percentiles of look-alikes, this allows for a rare class's variance depending on its share.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy import special

from gmrfdask._kernels import kernel, subkernel
from gmrfdask.fields._convolution import Convolution
from gmrfdask.fields._embedding import Misfit
from gmrfdask.fields._families import Covariance
from gmrfdask.fields._sampler import choose_sampler
from gmrfdask.fields._stationary import covariance_matrix, on_plane

# Hidden values are counted in bins of 0.023 standard deviations, out to six.
_BINS, _BIN_REACH = 512, 6.0
_BIN_EDGES = special.ndtr(np.linspace(-_BIN_REACH, _BIN_REACH, _BINS + 1))
_BIN_EDGES[[0, -1]] = 0, 1
FEWEST_CELLS_A_SIDE = 12
_THINNING_ERROR = 0.03  # in a variance, so 1.5% in a standard error
_MOST_DENSE_CELLS = 256


def choose_stride(covariance: Covariance, frame: tuple[int, int], box: tuple[int, int]) -> int:
    """Return how far apart the simulated cells can be.

    A field that varies slowly need not be drawn at every cell. The stride is the longest at which
    the variance of a box's wet fraction is within 3% of that at half the stride.
    """
    cut = [side for side, size in zip(box, frame, strict=True) if side < size]
    longest = min(box) // FEWEST_CELLS_A_SIDE
    strides = [s for s in range(longest, 0, -1) if all(side % s == 0 for side in cut)]
    stride = strides[0] if strides else 1
    while stride > 1:
        finer = next(s for s in strides if 2 * s <= stride)
        coarse, fine = (_box_variance(covariance, box, s) for s in (stride, finer))
        if abs(coarse / fine - 1) <= _THINNING_ERROR:
            break
        stride = finer
    return stride


def _box_variance(covariance: Covariance, box: tuple[int, int], stride: int) -> float:
    """Return, up to a factor, the variance of the share above zero on a grid over a box."""
    rows, columns = (round(side / stride) for side in box)
    far_rows, far_columns = (far // stride + 2 for far in on_plane(covariance).reach)
    dy = np.arange(min(rows, far_rows))[:, None]
    dx = np.arange(1 - min(columns, far_columns), min(columns, far_columns))
    pairs = (rows - dy) * (columns - np.abs(dx)) * np.where(dy > 0, 2, 1)
    correlation = np.minimum(covariance(dy * box[0] / rows, dx * box[1] / columns), 1)
    return float((pairs * np.arcsin(correlation)).sum()) / (rows * columns) ** 2


@dataclass(frozen=True)
class Thinned:
    """The regions, on the thinned grid.

    ``weights`` (sample, cell) counts the observed cells that each simulated cell stands for.
    ``members`` (box, cell) is the weight that each of those has in a box, which is any region.
    Group ``g`` is the samples ``order[starts[g]:starts[g + 1]]``.
    ``cumulative`` (group, box, threshold) is the observed share below each threshold.
    """

    shape: tuple[int, int]
    stride: int
    weights: np.ndarray
    members: scipy.sparse.coo_array
    order: np.ndarray
    starts: np.ndarray
    cumulative: np.ndarray


def _field_sampler(
    covariance: Covariance, shape: tuple[int, int]
) -> tuple[Callable[[np.random.Generator, int], np.ndarray], Misfit]:
    """Return a function that draws independent fields (count, cell), and its error."""
    if math.prod(shape) <= _MOST_DENSE_CELLS:
        matrix = covariance_matrix(on_plane(covariance), *np.indices(shape).reshape(2, -1))
        factor = np.linalg.cholesky(matrix + 1e-9 * np.eye(len(matrix))).T
        return lambda rng, count: rng.standard_normal((count, len(factor))) @ factor, Misfit()
    sampler = choose_sampler(covariance, shape, "window")
    assert not isinstance(sampler, Convolution)  # frames that large are refused
    draw = sampler.draw
    return lambda rng, count: np.array([draw(rng).ravel() for _ in range(count)]), sampler.misfit


def replicates(
    regions: Thinned, covariance: Covariance, persistence: float, rngs: list[np.random.Generator]
) -> tuple[np.ndarray, Misfit]:
    """Return cumulative shares (replicate, 2, group, box, threshold): look-alike, then true."""
    draw, misfit = _field_sampler(
        covariance.replace(scale=covariance.scale / regions.stride), regions.shape
    )
    length, cells = int(np.diff(regions.starts).max()), regions.weights.shape[1]
    bins = np.empty((length, cells), np.int16)
    shares = np.empty((len(rngs), 2, *regions.cumulative.shape), np.float32)
    slab = max(1, 2**20 // cells)
    for rng, out in zip(rngs, shares, strict=True):
        state = np.empty(cells)
        for start in range(0, length, slab):
            fresh = draw(rng, min(slab, length - start))
            _persist(fresh, persistence, start == 0, state, bins[start : start + slab])
        # Where, between two neighbouring hidden values, each threshold falls.
        within = np.sort(rng.random(regions.cumulative.shape[2]))
        _shares(
            bins, regions.weights, *regions.members.coords, regions.members.data, regions.order,
            regions.starts, regions.cumulative, within, _BIN_EDGES, out,
        )  # fmt: skip
    return shares, misfit


@kernel()
def _persist(
    fresh: np.ndarray, persistence: float, first: bool, state: np.ndarray, bins: np.ndarray
) -> None:
    """Run an autoregression of unit variance over independent fields, and bin its values."""
    for sample in range(len(fresh)):
        renewal = math.sqrt(1 - persistence * persistence)
        for cell in range(len(state)):
            if first and sample == 0:
                state[cell] = fresh[0, cell]
            else:
                state[cell] = persistence * state[cell] + renewal * fresh[sample, cell]
            position = (state[cell] + _BIN_REACH) * (_BINS / (2 * _BIN_REACH))
            bins[sample, cell] = min(max(int(position), 0), _BINS - 1)


@kernel()
def _shares(
    bins: np.ndarray,
    weights: np.ndarray,
    boxes: np.ndarray,
    cells: np.ndarray,
    factors: np.ndarray,
    order: np.ndarray,
    starts: np.ndarray,
    cumulative: np.ndarray,
    within: np.ndarray,
    edges: np.ndarray,
    out: np.ndarray,
) -> None:
    _, count, thresholds = cumulative.shape
    histograms, sizes, totals = np.empty((count, _BINS)), np.empty(count), np.empty(count)
    for group in range(len(starts) - 1):
        histograms.fill(0)
        sizes.fill(0)
        totals.fill(0)
        for position in range(starts[group + 1] - starts[group]):
            sample = order[starts[group] + position]
            for member in range(len(boxes)):
                box, cell = boxes[member], cells[member]
                weight = weights[sample, cell] * factors[member]
                if weight > 0:
                    histograms[box, bins[position, cell]] += weight
                    sizes[box] += 1
                    totals[box] += weight
        for box in range(count):
            for j in range(thresholds):
                if sizes[box] == 0:
                    out[0, group, box, j] = out[1, group, box, j] = np.nan
                    continue
                share, histogram = cumulative[group, box, j], histograms[box]
                out[0, group, box, j] = _below(histogram, edges, share) / totals[box]
                rank = share * sizes[box] + within[j]
                out[1, group, box, j] = _share_at_rank(
                    histogram, edges, sizes[box], totals[box], rank
                )


@subkernel()
def _below(histogram: np.ndarray, edges: np.ndarray, cut: float) -> float:
    """Return the weight of the cells whose normal probability is below ``cut``."""
    total = 0.0
    for i in range(_BINS):
        if edges[i + 1] > cut:
            return total + histogram[i] * (cut - edges[i]) / (edges[i + 1] - edges[i])
        total += histogram[i]
    return total


@subkernel()
def _share_at_rank(
    histogram: np.ndarray, edges: np.ndarray, size: float, total: float, rank: float
) -> float:
    """Return the normal probability of the cell of a rank: 0 at rank 0 and 1 at ``size + 1``."""
    last_rank, last_share, passed = 0.0, 0.0, 0.0
    next_rank, next_share = size + 1, 1.0
    for i in range(_BINS):
        if histogram[i] > 0:
            cells = histogram[i] * size / total
            middle, share = passed + (cells + 1) / 2, (edges[i] + edges[i + 1]) / 2
            if middle >= rank:
                next_rank, next_share = middle, share
                break
            last_rank, last_share, passed = middle, share, passed + cells
    return last_share + (next_share - last_share) * (rank - last_rank) / (next_rank - last_rank)


def estimate_persistence(totals: np.ndarray) -> tuple[float, float] | None:
    """Return the lag-one correlation of the frames' wetness and its standard error.

    Wetness is the normal score of the mean class of ``totals`` (sample, class). None means too
    few frames, or none that differ.
    """
    cells, labels = totals.sum(axis=1), np.arange(totals.shape[1])
    scores = special.ndtri((totals @ labels / max(labels[-1], 1) + 0.5) / (cells + 1))
    seen = cells > 0
    paired, frames = seen[1:] & seen[:-1], int(seen.sum())
    if paired.sum() < 7 or np.ptp(scores[seen]) == 0:
        return None
    scores = scores - scores[seen].mean()
    raw = (scores[1:] * scores[:-1])[paired].mean() / (scores[seen] ** 2).mean()
    # Centring a short series pulls its autocorrelation down by about (1 + 3 rho) / n.
    corrected = float(np.clip((raw * frames + 1) / (frames - 3), 0, 1))
    return corrected, math.sqrt(max(1 - max(raw, 0) ** 2, 1 / frames) / frames)
