"""Verzelen's three criteria on a 20 x 20 torus, from the periodogram and general solvers."""

import numpy as np
from scipy import linalg, optimize

SIDE, CELLS = 20, 400
DY, DX = np.mgrid[-6:7, -6:7].reshape(2, -1)
ORBITS = sorted({(y * y + x * x, max(abs(y), abs(x))) for y, x in zip(DY, DX, strict=True)})
ORBITS = [orbit for orbit in ORBITS if 0 < orbit[0] <= 40]
SQUARES = np.array([square for square, _ in ORBITS])
DIMENSIONS = np.append(0, np.searchsorted(SQUARES, np.unique(SQUARES), side="right"))


def cosines():
    """Return each isotropic parameter's part in the symbol, as (frequency, parameter)."""
    frequencies = 2 * np.pi / SIDE * np.indices((SIDE, SIDE)).reshape(2, -1).T
    members = [(s == DY**2 + DX**2) & (np.maximum(abs(DY), abs(DX)) == m) for s, m in ORBITS]
    return np.cos(frequencies @ [DY, DX]) @ np.transpose(members)


def least_squares(basis, power):
    """Return the contrast and the symbol of the best valid stencil, by the dual programme."""
    symbol = np.ones(CELLS)
    if basis.size:
        root = linalg.cholesky(basis.T * power @ basis, lower=True)
        whitened = linalg.solve_triangular(root, basis.T, lower=True)
        symbol -= power @ whitened.T @ whitened
        # Lawson and Hanson's least distance programme: the shortest move that makes it valid.
        system = np.vstack([whitened, 1e-6 - symbol])
        target = np.eye(len(system))[-1]
        residual = system @ optimize.nnls(system, target)[0] - target
        symbol -= residual[:-1] / residual[-1] @ whitened
    return np.mean(symbol**2 * power), symbol


def likelihood(basis, power):
    """Return the least deviance, up to a constant, and its symbol."""
    design = np.column_stack([np.ones(CELLS), basis])

    def deviance(entries):
        values = design @ entries
        return values @ power - np.log(values).sum() if values.min() > 0 else np.inf

    found = optimize.minimize(
        deviance,
        np.eye(design.shape[1])[0] / power.mean(),
        jac=lambda entries: (power - 1 / (design @ entries)) @ design,
        hess=lambda entries: design.T / (design @ entries) ** 2 @ design,
        method="trust-exact",
    )
    return found.fun, design @ found.x / found.x[0]


def table_1_losses(field, weight):
    basis, power = cosines(), np.abs(np.fft.fft2(field)).ravel() ** 2 / CELLS
    deviances, by_likelihood = zip(
        *(likelihood(basis[:, :d], power) for d in DIMENSIONS), strict=True
    )
    contrasts, by_contrast = zip(
        *(least_squares(basis[:, :d], power) for d in DIMENSIONS), strict=True
    )
    constants = np.linspace(0, 20, 100_001)
    orders = np.argmin(contrasts + np.outer(constants, DIMENSIONS) / CELLS, axis=1)
    falls = -np.diff(DIMENSIONS[orders])
    jump = constants[np.flatnonzero(falls == falls.max())[-1]]
    symbols = {
        "AIC": by_likelihood[np.argmin(deviances + 2 * DIMENSIONS)],
        "BIC": by_likelihood[np.argmin(deviances + np.log(CELLS) * DIMENSIONS)],
        "slope": by_contrast[np.argmin(contrasts + 2 * jump * DIMENSIONS / CELLS)],
    }
    truth = 1 - weight * basis[:, SQUARES <= 17].sum(axis=1)
    return {name: np.mean((symbol - truth) ** 2 / truth) for name, symbol in symbols.items()}
