import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gmrfdask as gd
from gmrfdask.gapfill.stencil._system import stencil_matrix
from gmrfdask.linalg import _cholesky, _dissection
from gmrfdask.linalg._cholesky import Elimination
from tests.gapfill.reference import ROOK, SKEW, WIDE, plate


def problem(stencil, shape, share, seed):
    rng = np.random.default_rng(seed)
    unknown = rng.random(shape) < share
    unknown[0, 0] = True
    cells = np.stack(np.nonzero(unknown))
    dense = gd.GMRF(stencil).precision(unknown).toarray()
    return cells, dense, rng.normal(size=len(dense))


@given(
    stencil=st.sampled_from([ROOK, SKEW, WIDE, plate()]),
    shape=st.tuples(st.integers(1, 22), st.integers(1, 22)),
    share=st.sampled_from([0.1, 0.5, 1.0]),
    keep=st.sampled_from([0.0, 0.1]),
    leaf=st.sampled_from([1, 7, 80]),
    seed=st.integers(0, 99),
)
def test_elimination_equals_dense_algebra(stencil, shape, share, keep, leaf, seed):
    cells, dense, load = problem(stencil, shape, share, seed)
    kept = np.random.default_rng(seed + 1).random(len(load)) < keep
    matrix = stencil_matrix(cells, stencil)
    np.testing.assert_allclose(matrix.toarray(), dense, atol=1e-15)
    inverse, pairs = np.linalg.inv(dense), np.array(np.nonzero(dense))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_dissection, "_LEAF", leaf)
        factor = Elimination(matrix, load, cells, kept)
    covariance = inverse[kept][:, kept]
    schur = dense[kept][:, kept] + factor.coupling
    np.testing.assert_allclose(schur @ covariance, np.eye(kept.sum()), atol=1e-9)
    mean = covariance @ (load[kept] + factor.passed_load)
    solved = factor.solve(mean[:, None], np.zeros((len(load), 1)))[:, 0]
    np.testing.assert_allclose(solved, inverse @ load, atol=1e-7)
    found = factor.covariances(covariance, pairs)
    np.testing.assert_allclose(found, inverse[tuple(pairs)], atol=1e-7)


@pytest.mark.parametrize("resident", [0, 2**28], ids=["on disk", "in memory"])
def test_noise_becomes_draws_with_the_exact_covariance(monkeypatch, resident):
    monkeypatch.setattr(_cholesky, "_RESIDENT_BYTES", resident)
    cells, dense, load = problem(WIDE, (20, 21), 0.8, 0)
    count = len(load)
    with Elimination(stencil_matrix(cells, WIDE), 0 * load, cells, np.zeros(count, bool)) as factor:
        assert bool(factor._panels) == bool(resident)
        root = factor.solve(np.empty((0, count)), np.eye(count))
        variances = factor.covariances(np.empty((0, 0)), np.tile(np.arange(count), (2, 1)))
    np.testing.assert_allclose(root @ root.T, np.linalg.inv(dense), atol=1e-12)
    np.testing.assert_allclose(variances, np.diag(np.linalg.inv(dense)))


def test_dissection_keeps_the_factor_of_a_solid_hole_near_n_log_n():
    cells = np.indices((128, 128)).reshape(2, -1)
    plan = _dissection.dissect(stencil_matrix(cells, ROOK), cells, np.zeros(128**2, bool))
    assert plan.sizes()[0] / 8 < 128**3  # the band of the reading order alone


def test_gaps_beyond_the_limit_are_refused_with_the_remedy(monkeypatch):
    monkeypatch.setattr(_cholesky, "_WORKING_BYTES", 10_000)
    x = np.ones((40, 40))
    x[5:35, 5:35] = np.nan
    with pytest.raises(gd.InputError, match=r"too large to solve.*GiB of memory.*max_distance"):
        gd.fill_gaps(x, gd.GMRF(ROOK)).compute()
