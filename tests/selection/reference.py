"""Slow, plain computations to compare the library with, and fields to try them on."""

import numpy as np
import scipy.fft


def disc_pairs(order):
    """One offset of each opposite pair in the disc of this order."""
    half = [(y, x) for y in range(13) for x in range(-12, 13) if (y, x) > (0, 0)]
    limit = sorted({0} | {y * y + x * x for y, x in half})[order]
    return [(y, x) for y, x in half if y * y + x * x <= limit]


def design(x, pairs, torus=False):
    """Each cell, then its sums over the pairs, as rows; NaN where anything is missing."""
    x = np.asarray(x, float).reshape(-1, *np.shape(x)[-2:])
    reach = 12
    margins = [(0, 0), (reach, reach), (reach, reach)]
    padded = np.pad(x, margins, "wrap") if torus else np.pad(x, margins, constant_values=np.nan)

    def moved(dy, dx):
        return padded[:, reach + dy :, reach + dx :][:, : x.shape[1], : x.shape[2]]

    return np.stack([x, *(moved(dy, dx) + moved(-dy, -dx) for dy, dx in pairs)], axis=-1)


def complete(rows):
    return rows[~np.isnan(rows).any(axis=-1)]


def assert_moments(vector, x, discs):
    """Check a moment vector of values with a halo: the shift, then each own order's Gram matrix."""
    reach, (_, height, width) = discs.reach, x.shape
    rows = design(np.float64(x) - vector[0], discs.offsets)
    rows = rows[:, reach : height - reach, reach : width - reach].reshape(-1, rows.shape[-1])
    observed_terms = np.logical_and.accumulate(~np.isnan(rows), axis=1).sum(axis=1)
    orders = np.searchsorted(discs.pairs + 1, observed_terms, side="right") - 1
    grams = []
    for order, pairs in enumerate(discs.pairs):
        own = np.insert(rows[orders == order, : pairs + 1], 0, 1, axis=1)
        grams.append((own.T @ own).ravel())
    expected = np.hstack(grams)
    np.testing.assert_allclose(vector[1:], expected, rtol=0, atol=1e-12 * (100 + expected.max()))


def sharing(pairs, isotropic):
    """The matrix that turns parameters into the pairs' weights."""
    keys = [tuple(sorted(map(abs, pair))) if isotropic else pair for pair in pairs]
    return np.array([[key == other for other in sorted(set(keys))] for key in keys], float)


def least_squares(x, order, isotropic=False, torus=False):
    """The unconstrained weights of ``disc_pairs(order)`` for centred x, and the mean square."""
    pairs = disc_pairs(order)
    rows, share = complete(design(x, pairs, torus)), sharing(pairs, isotropic)
    weights = share @ np.linalg.lstsq(rows[:, 1:] @ share, rows[:, 0], rcond=None)[0]
    return weights, np.mean((rows[:, 0] - rows[:, 1:] @ weights) ** 2)


def weights_of(stencil, order):
    return np.array([stencil.sel(dy=dy, dx=dx).item() for dy, dx in disc_pairs(order)])


def markov_field(shape, weights=None, seed=0):
    """A GMRF on a torus with these weights on pairs of offsets."""
    weights = weights or {(0, 1): 0.2, (1, 0): 0.1, (1, 1): 0.06}
    wy, wx = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(n) for n in shape[-2:]), indexing="ij")
    symbol = 1 - sum(2 * w * np.cos(dy * wy + dx * wx) for (dy, dx), w in weights.items())
    noise = np.random.default_rng(seed).standard_normal(shape)
    return scipy.fft.ifft2(scipy.fft.fft2(noise) / np.sqrt(symbol)).real
