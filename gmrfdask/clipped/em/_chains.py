"""EM over Dask: tiles are dealt into batches, and each batch and chain is one task."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from gmrfdask._errors import InputError, WarningLog
from gmrfdask.clipped._pairwise import PairwiseFit
from gmrfdask.clipped._statistics import ClassStatistics
from gmrfdask.clipped.em._steps import Chain, Scheme, advance, burn_in, split_rhat
from gmrfdask.clipped.em._torus import Torus, choose_torus, tapered_torus
from gmrfdask.engine._replicates import generator
from gmrfdask.engine._tasks import compute, map_tasks
from gmrfdask.fields.fitting._parameters import Parameters

LARGEST_TILE = 1024
_WHOLE_FRAME_SIDE, _DEFAULT_TILE = 128, 64
_DEFAULT_CELLS, _BATCH_CELLS = 2**17, 2**15
# Over all chains and copies. The hidden fields of these cells are held at once.
_MOST_CELLS = 2**25
_FIRST_STEPS, _MOST_STEPS = 200, 1600
_GOOD_RHAT = 1.1  # the customary bound for split R-hat
_TOLERABLE_ERROR = 0.03


@dataclass(frozen=True)
class EmSettings:
    """The EM options of ``fit_clipped``."""

    chains: int
    steps: int | None
    sweeps: int
    copies: int
    tile: int | None
    tiles: int | None
    seed: int


@dataclass(frozen=True)
class EmFit:
    """An estimate, its covariance, and the paths (chain, step, entry) averaged over batches."""

    vector: np.ndarray
    scatter: np.ndarray
    paths: np.ndarray
    rhat: np.ndarray
    tile: tuple[int, int]
    tiles: int
    cells: int


def fit_em(
    statistics: ClassStatistics,
    parameters: Parameters,
    start: PairwiseFit,
    settings: EmSettings,
    warnings: WarningLog,
) -> EmFit:
    """Run chains from around the pairwise estimate until they agree, or for the steps asked."""
    bounds = _tile_bounds(statistics, settings)
    tile = bounds.shape[2], bounds.shape[3]
    whole = tile == statistics.lattice.shape[1:]
    boundary = statistics.options["boundary"] if whole else "window"
    estimated = statistics.options["thresholds"] != "given"
    present = int(np.count_nonzero(statistics.pairs.totals.sum(axis=0)))
    count = min(bounds.shape[1], math.ceil(bounds[0].size / _BATCH_CELLS))
    batches = [bounds[:, batch::count] for batch in range(count)]
    cells = np.array([np.isfinite(batch).any(axis=0).sum() for batch in batches])
    weights = cells / cells.sum()
    torus = choose_torus(parameters, start.vector, tile, boundary)
    scheme = Scheme(
        torus, start.vector, settings.copies, settings.sweeps, estimated, estimated and present > 2
    )
    starts = _starts(parameters, start, settings)
    paths, perturbed, rhat = _run_chains(scheme, batches, weights, starts, settings)
    if not _stayed_valid(torus, paths):
        torus = tapered_torus(parameters, tile, boundary)
        paths, perturbed, rhat = _run_chains(
            replace(scheme, torus=torus), batches, weights, starts, settings
        )

    steps = paths.shape[2]
    vector, scatter = _combine(paths[:, :, burn_in(steps) :], perturbed, weights, settings.copies)
    if rhat.max() > _GOOD_RHAT:
        warnings.add(
            f"The EM chains have not converged after {steps} steps: R-hat of "
            f"{parameters.names[rhat.argmax()]} is {rhat.max():.2f}, above {_GOOD_RHAT}, so the "
            "standard errors are too small. Raise --steps (steps=), fix a small nugget if the "
            "family is smooth, or use the pairwise method."
        )
    if (error := torus.error(vector, tile)) > _TOLERABLE_ERROR:
        warnings.add(
            f"The correlation reaches too far for EM on {tile[0]} x {tile[1]} cells: on its torus "
            f"it is off by up to {error:.2g}. Use a larger --tile (tile=) or the pairwise method."
        )
    pooled = np.tensordot(weights, paths, 1)
    return EmFit(vector, scatter, pooled, rhat, tile, bounds.shape[1], int(cells.sum()))


def _run_chains(
    scheme: Scheme,
    batches: list[np.ndarray],
    weights: np.ndarray,
    starts: np.ndarray,
    settings: EmSettings,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return paths (batch, chain, step, entry), their perturbed sequels, and the paths' R-hat."""
    states = [
        (Chain(generator(settings.seed, 1, number, index), vector), batch)
        for index, batch in enumerate(batches)
        for number, vector in enumerate(starts)
    ]
    paths = np.empty((len(batches), len(starts), 0, starts.shape[1]))
    steps = settings.steps or _FIRST_STEPS
    while True:
        ran = map_tasks(_advance, states, label="EM chains", shared=[scheme, steps])
        states = [(chain, batch) for (chain, _), (_, batch) in zip(ran, states, strict=True)]
        latest = np.reshape([path for _, path in ran], (*paths.shape[:2], steps, -1))
        paths = np.concatenate([paths, latest], axis=2)
        steps = paths.shape[2]
        rhat = split_rhat(np.tensordot(weights, paths[:, :, burn_in(steps) :], 1))
        if settings.steps or rhat.max() <= _GOOD_RHAT or steps >= _MOST_STEPS:
            break
    scheme = replace(scheme, perturbed=True)
    shared = [scheme, steps - burn_in(steps)]
    ran = map_tasks(_advance, states, label="Standard errors", shared=shared)
    return (
        paths,
        np.reshape([path for _, path in ran], (*paths.shape[:2], -1, starts.shape[1])),
        rhat,
    )


def _stayed_valid(torus: Torus, paths: np.ndarray) -> bool:
    """Check the paths' extremes. Where an eigenvalue passes through zero, a chain gets stuck."""
    vectors = paths.reshape(-1, paths.shape[-1])
    order = np.argsort(vectors, axis=0)
    outer = order[[len(order) // 50, -1 - len(order) // 50]].ravel()
    return all(torus.valid(vector) for vector in vectors[outer])


def _advance(
    state: tuple[Chain, np.ndarray], scheme: Scheme, steps: int
) -> tuple[Chain, np.ndarray]:
    return advance(scheme, *state, steps)


def _starts(parameters: Parameters, start: PairwiseFit, settings: EmSettings) -> np.ndarray:
    """Spread the chains evenly about the pairwise estimate, by about its standard error."""
    errors = np.sqrt(np.diag(start.scatter))
    errors = np.clip(np.nan_to_num(errors, nan=0.1), 0.01, 0.3)
    scores = special.ndtri((np.arange(settings.chains) + 0.5) / settings.chains)
    offsets = np.column_stack([np.roll(scores, entry) for entry in range(len(errors))])
    return np.clip(start.vector + offsets * errors, *parameters.bounds)


def _combine(
    paths: np.ndarray, perturbed: np.ndarray, weights: np.ndarray, copies: int
) -> tuple[np.ndarray, np.ndarray]:
    """Average the batches' paths (batch, chain, step, entry), and add up their variances."""
    means = paths.mean(axis=(1, 2))
    draws = perturbed.reshape(len(paths), -1, paths.shape[-1])
    centred = draws - means[:, None]
    scatter = np.einsum("b,bni,bnj->ij", weights**2, centred, centred) * copies / draws.shape[1]
    vector = weights @ means
    if len(weights) > 1:
        # Batches of real data differ by more than the model allows, and the errors should say so.
        between = weights**2 @ (means - vector) ** 2 * len(weights) / (len(weights) - 1)
        widening = np.sqrt(np.maximum(1, between / np.diag(scatter)))
        scatter = scatter * np.outer(widening, widening)
    return vector, scatter


def _tile_bounds(statistics: ClassStatistics, settings: EmSettings) -> np.ndarray:
    """Return the hidden field's bounds (2, tile, y, x) on tiles drawn at random from the data."""
    _, rows, columns = statistics.lattice.shape
    side = settings.tile or (_WHOLE_FRAME_SIDE if max(rows, columns) <= _WHOLE_FRAME_SIDE else None)
    down, across = (math.ceil(n / (side or _DEFAULT_TILE)) for n in (rows, columns))
    height, width = math.ceil(rows / down), math.ceil(columns / across)
    thresholds = np.atleast_2d(statistics.thresholds)
    samples = np.arange(statistics.lattice.shape[0])
    thresholds = np.broadcast_to(thresholds, (len(samples), thresholds.shape[1]))
    samples = samples[np.isfinite(thresholds).any(axis=1)]
    available = len(samples) * down * across
    wanted = min(settings.tiles or max(1, _DEFAULT_CELLS // (height * width)), available)
    if (cells := wanted * height * width * settings.chains * settings.copies) > _MOST_CELLS:
        raise InputError(
            f"EM would hold {cells:,} hidden cells, over the limit of {_MOST_CELLS:,}. Use fewer "
            "or smaller tiles, fewer chains, or the pairwise method."
        )

    order = generator(settings.seed, 0).choice(
        available, min(available, 50 * wanted), replace=False
    )
    data, found = statistics.lattice.array.data, []
    for first in range(0, len(order), 2 * wanted):
        index, i, j = np.unravel_index(
            order[first : first + 2 * wanted], (len(samples), down, across)
        )
        corners = list(zip(samples[index], i * height, j * width, strict=True))
        tiles = [data[s, y : y + height, x : x + width] for s, y, x in corners]
        tiles = tiles if isinstance(data, np.ndarray) else list(compute(*tiles))
        found += [
            _bounds(tile, thresholds[corner[0]], (height, width))
            for tile, corner in zip(tiles, corners, strict=True)
            if np.count_nonzero(~np.isnan(tile)) > 1
        ]
        if len(found) >= wanted:
            break
    if not found:
        raise InputError("The tiles tried for EM are all but empty; use the pairwise method.")
    return np.stack(found[:wanted], axis=1)


def _bounds(tile: np.ndarray, thresholds: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    ends = np.concatenate([[-np.inf], thresholds, [np.inf]])
    bounds = np.array([np.full(shape, -np.inf), np.full(shape, np.inf)])
    y, x = np.nonzero(~np.isnan(tile))
    labels = tile[y, x].astype(int)
    bounds[:, y, x] = ends[labels], ends[labels + 1]
    return bounds
