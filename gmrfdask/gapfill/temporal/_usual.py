"""Each pixel's usual value and its cycle: harmonic regression from sums that add over dates.

The sums of H harmonics are those of 2H harmonics over the observed dates, which give the normal
equations, and then those of H harmonics times the values. Cells can be taken out of them again.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from gmrfdask.gapfill.temporal._axis import DAY, TimeAxis
from gmrfdask.gapfill.temporal._pyramid import completed, enlarged, shrunk

# With fewer, the nearby dates are the whole record, and give the same without edges.
LEAST_SAMPLES = 20
MOST_SUMS = 2**25  # 256 MiB
_MOST_HARMONICS = 4  # enough for the flat winter under sea ice
_SAMPLES_A_TERM = 6
# A pixel leans on those around it as on this many observations, and they on a cycle of nothing.
_LEANING_OF_MEAN, _LEANING_OF_CYCLE = 0.25, 1.0
_PIXELS_AT_ONCE = 2**11


def harmonics_on_offer(axis: TimeAxis, pixels: int) -> tuple[str | None, int]:
    """Return the cycle that the record covers twice, and how many harmonics it can bear."""
    cycle, step = "day" if axis.step <= DAY / 3 else "year", axis.step
    period = axis.period(cycle)
    if axis.clock != "dates" or not np.ptp(axis.times) + 1.5 * step >= 2 * period:
        return None, 0
    terms = min(len(axis.times) / _SAMPLES_A_TERM, 1.05 * period / step)
    count = int(min(_MOST_HARMONICS, (terms - 1) // 2, (MOST_SUMS // pixels - 2) // 6))
    return (cycle, count) if count > 0 else (None, 0)


def harmonics_of(sums: np.ndarray) -> int:
    return (len(sums) - 2) // 6


def waves(phases: np.ndarray, harmonics: int) -> np.ndarray:
    """Return (term, date): 1, and then the cosine and sine of each harmonic."""
    angles = 2 * np.pi * np.arange(1, harmonics + 1)[:, None] * (phases % 1)
    pairs = np.stack([np.cos(angles), np.sin(angles)], axis=1).reshape(2 * harmonics, len(phases))
    return np.vstack([np.ones(len(phases)), pairs])


def sums_of(frames: np.ndarray, phases: np.ndarray, harmonics: int) -> np.ndarray:
    """Return the sums (sum, y, x) of frames with NaN in gaps, at these shares of the cycle."""
    observed, terms = ~np.isnan(frames), waves(phases, 2 * harmonics)
    of_values = np.tensordot(terms[: 2 * harmonics + 1], np.where(observed, frames, 0), 1)
    return np.concatenate([np.tensordot(terms, observed, 1), of_values])


def fewer(sums: np.ndarray, harmonics: int) -> np.ndarray:
    """Return the sums of only so many harmonics."""
    values = sums[4 * harmonics_of(sums) + 1 :]
    return np.concatenate([sums[: 4 * harmonics + 1], values[: 2 * harmonics + 1]])


def coefficients_of(sums: np.ndarray) -> np.ndarray:
    """Return (1 + term, y, x): 1 where a pixel was ever observed, and then its coefficients."""
    known, harmonics = sums[0] > 0.5, harmonics_of(sums)
    sums, weights = sums * known, shrunk(known.astype(np.float32))
    leaning = np.array([_LEANING_OF_MEAN, *[_LEANING_OF_CYCLE] * (2 * harmonics)])
    pooled = shrunk(sums) / np.maximum(weights, 1e-6)
    around = _solved(pooled, np.append(1e-6, leaning[1:]), np.zeros((len(leaning), *weights.shape)))
    prior = enlarged(completed(around, np.minimum(1, 4 * weights)), known.shape)
    return np.concatenate([known[None], _solved(sums, leaning, prior)], dtype=np.float32)


def usual_values(coefficients: np.ndarray, phases: np.ndarray) -> np.ndarray:
    """Return the usual frames at these shares of the cycle."""
    terms = waves(phases, len(coefficients) // 2 - 1).astype(np.float32)
    return np.tensordot(terms.T, coefficients[1:], 1)


@lru_cache
def _products(harmonics: int) -> np.ndarray:
    """Return (wave, term, term): the products of two terms, in waves of twice as many harmonics."""
    phases = np.arange(4 * harmonics + 1) / (4 * harmonics + 1)
    terms, size = waves(phases, harmonics), 2 * harmonics + 1
    products = np.einsum("in,jn->nij", terms, terms).reshape(len(phases), -1)
    return np.linalg.solve(waves(phases, 2 * harmonics).T, products).reshape(-1, size, size)


def _solved(sums: np.ndarray, leaning: np.ndarray, prior: np.ndarray) -> np.ndarray:
    products, size = _products(harmonics_of(sums)), len(prior)
    counts, values = np.split(sums.reshape(len(sums), -1), [len(products)])
    found = values + leaning[:, None] * prior.reshape(size, -1)
    # No pivot is below its leaning, unless cells were taken out that the fit had lacked.
    unsound = np.zeros(found.shape[1], bool)
    for start in range(0, found.shape[1], _PIXELS_AT_ONCE):
        part = slice(start, start + _PIXELS_AT_ONCE)
        normal, right = np.tensordot(products, counts[:, part], (0, 0)), found[:, part]
        normal[range(size), range(size)] += leaning[:, None]
        # Gaussian elimination in all pixels at once is several times as fast as LAPACK in each.
        for k in range(size):
            unsound[part] |= normal[k, k] < 0.99 * leaning[k]
            normal[k, k] = np.where(unsound[part], np.inf, normal[k, k])
            for i, factor in enumerate(normal[k, k + 1 :] / normal[k, k], k + 1):
                normal[i, i:] -= factor * normal[k, i:]
                right[i] -= factor * right[k]
        for k in reversed(range(size)):
            right[k] = (right[k] - (normal[k, k + 1 :] * right[k + 1 :]).sum(axis=0)) / normal[k, k]
    return np.where(unsound.reshape(prior.shape[1:]), prior, found.reshape(prior.shape))
