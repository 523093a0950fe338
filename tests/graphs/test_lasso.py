import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import lars_path

from gmrfdask.graphs._lasso import Homotopy, Regressions, trace
from tests.graphs.tables import chain, unit_rows


def pose(rows, responses, is_gram):
    matrix = rows @ rows.T if is_gram else rows
    return Regressions(matrix, is_gram, responses @ rows.T, np.arange(len(rows)))


def knots(rows, response, is_gram, max_size):
    homotopy = Homotopy(pose(rows, response[None], is_gram), max_size)
    penalties, solutions = [], []
    while homotopy.running[0]:
        homotopy.step()
        size, solution = homotopy.size[0], np.zeros(len(rows))
        solution[homotopy.active[0, :size]] = homotopy.coefficients[0, :size]
        penalties.append(homotopy.penalty[0])
        solutions.append(solution)
        assert len(penalties) < 20 * max_size
    return np.array(penalties), np.array(solutions)


def assert_optimal(rows, response, penalties, solutions):
    for penalty, solution in zip(penalties, solutions, strict=True):
        correlations = rows @ (response - solution @ rows)
        used = np.abs(solution) > 1e-9
        assert np.abs(correlations).max() <= penalty + 1e-8
        np.testing.assert_allclose(correlations[used], penalty * np.sign(solution[used]), atol=1e-8)


@pytest.mark.parametrize("is_gram", [False, True])
@pytest.mark.parametrize(("samples", "variables"), [(40, 200), (60, 31)])
def test_paths_equal_scikit_learns_through_drops(samples, variables, is_gram):
    drops = 0
    for seed in range(5):
        response, *rows = unit_rows(chain(samples, variables, 0.95, seed))
        rows = np.array(rows)
        penalties, solutions = knots(rows, response, is_gram, 28)
        alphas, _, theirs = lars_path(rows.T, 1e4 * response, method="lasso")
        np.testing.assert_allclose(penalties, alphas[: len(penalties)] * samples / 1e4, atol=1e-10)
        np.testing.assert_allclose(solutions, theirs.T[: len(penalties)] / 1e4, atol=1e-8)
        drops += len(penalties) - 28
    assert drops > 5


@given(seed=st.integers(0, 10_000), samples=st.integers(4, 12), is_gram=st.booleans())
def test_paths_end_and_stay_optimal_on_small_integers(seed, samples, is_gram):
    """Tables of 0 and 1 are full of ties, copies and exact linear relations."""
    x = np.random.default_rng(seed).integers(2, size=(samples, 25)).astype(float)
    response, *rows = unit_rows(x[:, x.std(axis=0) > 0])
    rows = np.array(rows)
    assert_optimal(rows, response, *knots(rows, response, is_gram, samples))


@pytest.mark.parametrize("is_gram", [False, True])
def test_a_duplicate_and_two_exactly_tied_columns(is_gram):
    x = np.random.default_rng(0).standard_normal((30, 8))
    x[:, 0] += x[::-1, 0]
    x[:, 1] += x[:, 0]
    x[:, 2], x[:, 3] = x[::-1, 1], x[:, 4]
    response, *rows = unit_rows(x)
    rows = np.array(rows)
    penalties, solutions = knots(rows, response, is_gram, 7)
    assert penalties[0] == pytest.approx(penalties[1], abs=1e-14)
    assert penalties[-1] < 1e-13
    assert_optimal(rows, response, penalties, solutions)


@pytest.mark.parametrize("is_gram", [False, True])
def test_each_size_keeps_its_best_least_squares_fit(is_gram):
    table = unit_rows(chain(40, 60, 0.9))
    responses, rows = table[::10], np.delete(table, np.s_[::10], axis=0)
    paths = trace(pose(rows, responses, is_gram), 15)

    for b, response in enumerate(responses):

        def rss(members, response=response):
            fit = np.linalg.lstsq(rows[members].T, response)[0] @ rows[members]
            return np.sum((response - fit) ** 2)

        solutions = knots(rows, response, is_gram, 15)[1]
        between_knots = [np.flatnonzero(s) for s in solutions[1:] + solutions[:-1]]
        for size in range(1, 15):
            members = paths.members[b, size, :size]
            best = min(rss(each) for each in between_knots if len(each) == size)
            assert paths.rss[b, size] == pytest.approx(best) == rss(members)
            without = [rss(np.delete(members, i)) - best for i in range(size)]
            np.testing.assert_allclose(paths.drop_costs[b, size, :size], without, atol=1e-10)


def test_paths_stop_one_by_one_and_avoid_forbidden_variables():
    table = unit_rows(chain(50, 20))
    regressions = pose(table, table[:2], True)
    regressions.correlations[:, :2] = np.nan
    paths = trace(regressions, 8, lambda rss: np.isfinite(rss[:, 3]) & [True, False])
    assert np.isfinite(paths.rss).sum(axis=1).tolist() == [4, 9]
    assert paths.members[1, 8].min() >= 2
