import numpy as np
import pytest
import scipy.optimize
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st

from gmrfdask.fields._discs import discs_within
from gmrfdask.fields._symbol import symbol, symbol_range
from gmrfdask.fields._validity import MARGIN, minimise_valid


def cosines(terms, wy, wx):
    """Each parameter's share of 1 - symbol, one row a frequency."""
    phases = np.outer(wy, terms.offsets[:, 0]) + np.outer(wx, terms.offsets[:, 1])
    return 2 * np.cos(phases) @ np.eye(terms.owners[-1] + 1)[terms.owners]


def grid(rows, columns):
    return 2 * np.pi * np.indices((rows, columns)).reshape(2, -1) / [[rows], [columns]]


def problem(seed, order, isotropic):
    rng, terms = np.random.default_rng(seed), discs_within(6).terms(order, isotropic)
    size = terms.owners[-1] + 1
    root = rng.standard_normal((size + 5, size))
    gram = root.T @ root
    return gram, gram @ rng.normal(0, 0.5, size), terms


@given(st.integers(0, 999), st.integers(1, 18))
def test_extremes_are_those_of_a_fine_grid_refined(seed, order):
    terms = discs_within(6).terms(order, False)
    weights = terms.stencil(np.random.default_rng(seed).normal(0, 0.2, len(terms.owners)))
    angles = 2 * np.pi * np.arange(600) / 600
    values = symbol(weights, angles[:, None], angles)
    for sign, found in zip((1, -1), symbol_range(weights), strict=True):
        start = angles[list(np.unravel_index((sign * values).argmin(), values.shape))]
        best = scipy.optimize.minimize(lambda w, s=sign: s * float(symbol(weights, *w)), start).fun
        assert best - 1e-2 < sign * found <= best + 1e-9
    on_torus = values[::30, ::20]
    np.testing.assert_allclose(symbol_range(weights, (20, 30)), (on_torus.min(), on_torus.max()))


def test_a_ring_of_minima_closer_to_the_origin_than_the_search_grid_is_found():
    # The symbol is (u - 0.002)^2 / scale, with u = 2 - cos(wy) - cos(wx): zero at |w| = 0.06.
    u = np.array([[0, -0.5, 0], [-0.5, 2 - 0.002, -0.5], [0, -0.5, 0]])
    squared = scipy.signal.convolve2d(u, u)
    weights = -squared / squared[2, 2]
    weights[2, 2] = 0
    assert symbol(weights, 0.0, 0.0) > 7e-7
    assert abs(symbol_range(weights)[0]) < 1e-12


@given(st.integers(0, 999), st.integers(1, 7), st.booleans(), st.sampled_from([None, 1.3, 2.5]))
def test_torus_solution_equals_a_general_solvers(seed, order, isotropic, rho):
    gram, moment, terms = problem(seed, order, isotropic)
    rows = cosines(terms, *grid(9, 12)[:, :60])
    reference = scipy.optimize.minimize(
        lambda t: (t @ gram @ t - 2 * moment @ t, 2 * (gram @ t - moment)),
        0 * moment,
        jac=True,
        method="SLSQP",
        constraints=scipy.optimize.LinearConstraint(rows, 1 - (rho or np.inf), 1 - MARGIN),
        options={"ftol": 1e-13, "maxiter": 500},
    ).x
    found, binding = minimise_valid(gram, moment, terms, (9, 12), rho)
    np.testing.assert_allclose(found, reference, atol=2e-6)
    assert binding == (not np.allclose(found, np.linalg.solve(gram, moment), atol=1e-10))


@given(st.integers(0, 999), st.integers(1, 18), st.booleans(), st.sampled_from([None, 2.5]))
def test_window_solution_is_valid_everywhere_and_as_good_as_a_fine_torus_allows(
    seed, order, isotropic, rho
):
    gram, moment, terms = problem(seed, order, isotropic)
    found, _ = minimise_valid(gram, moment, terms, rho=rho)
    angles = 2 * np.pi * np.arange(701) / 701
    values = symbol(terms.stencil(found), angles[:351, None], angles)
    assert values.min() >= MARGIN - 1e-10
    assert values.max() <= (rho or np.inf) + 1e-10
    # Fewer constraints give a lower bound, and that answer shrunk until valid an upper one.
    relaxed, _ = minimise_valid(gram, moment, terms, (900, 900), rho)
    low, high = symbol_range(terms.stencil(relaxed))
    shrunk = relaxed / max(1, (1 - low) / (1 - MARGIN), (high - 1) / ((rho or np.inf) - 1))
    bounds = [t @ gram @ t - 2 * moment @ t for t in (relaxed, found, shrunk)]
    assert bounds[0] - 1e-9 <= bounds[1] <= bounds[2] + 1e-9
    assert bounds[2] - bounds[0] <= 5e-3 * abs(bounds[0])


def test_collinear_data_get_a_finite_valid_answer():
    terms = discs_within(2).terms(2, False)
    found, _ = minimise_valid(np.full((4, 4), 4.0), np.full(4, 2.0), terms)
    assert 2 * found.sum() == pytest.approx(1 - MARGIN, abs=1e-9)
    assert symbol_range(terms.stencil(found))[0] > 0
