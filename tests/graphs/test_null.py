import numpy as np
import pytest
from scipy import linalg, stats

from gmrfdask.graphs._designs import DenseDesign
from gmrfdask.graphs._false_edges import _both_above
from gmrfdask.graphs._nodewise import simulate_null
from gmrfdask.graphs.table._sums import without_mean
from tests.graphs.tables import chain, unit_rows


def from_samples(rows):
    return DenseDesign.from_root(without_mean(rows))


@pytest.mark.parametrize("form", ["samples", "gram"])
def test_on_orthogonal_variables_the_degrees_are_the_largest_chi_squares(form):
    rows = unit_rows(linalg.hadamard(64)[:, 1:22].astype(float))
    design = from_samples(rows)
    if form == "gram":
        design = DenseDesign.from_gram(rows @ rows.T, 64)
    null = simulate_null(design, 20, 600, seed=0)
    squares = np.sort(np.random.default_rng(0).chisquare(1, (50_000, 20)))[:, ::-1].cumsum(axis=1)
    assert np.all(np.abs(null.degrees[1:] - squares.mean(axis=0)) < 3.5 * null.degrees_error[1:])
    np.testing.assert_allclose(null.degrees_error[1:], squares.std(axis=0) / 600**0.5, rtol=0.15)
    # Far out, each of the 20 candidates passes as often as one correlation does.
    statistic = np.sqrt(62 * np.expm1(30 / 63))
    assert null.passing(30.0) == pytest.approx(20 * 2 * stats.t.sf(statistic, 62))
    assert null.passing(6.63) == pytest.approx(20 * 0.01, rel=0.3)


def test_noise_has_the_samples_freedom_when_dropped_rows_leave_fewer_than_the_variables():
    rows = unit_rows(chain(12, 30))
    designs = from_samples(rows), DenseDesign.from_gram(rows @ rows.T, 12)
    first, second = (simulate_null(design, 5, 400, seed=0).degrees for design in designs)
    np.testing.assert_allclose(first, second, rtol=0.08)
    assert designs[1].null.shape == (30, 11)


def test_the_first_replicates_do_not_depend_on_how_many_follow():
    design = from_samples(unit_rows(chain(30, 50)))
    few, many = (simulate_null(design, 5, count, seed=3).rss for count in (10, 100))
    np.testing.assert_allclose(few, many[:10], atol=1e-12)


def test_a_design_keeps_the_correlations():
    x = chain(12, 30)
    root = without_mean(unit_rows(x))
    np.testing.assert_allclose(root @ root.T, np.corrcoef(x.T), atol=1e-14)


@pytest.mark.parametrize(("h", "k", "r"), [(1, 1, 0.5), (2.5, 1.2, 0.9), (0.3, 2, -0.4)])
def test_the_joint_tail_of_two_normals(h, k, r):
    expected = stats.multivariate_normal(cov=[[1, r], [r, 1]]).cdf([-h, -k])
    assert _both_above(h, k, r) == pytest.approx(expected, abs=2e-5)
