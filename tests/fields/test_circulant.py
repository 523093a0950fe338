import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gmrfdask as gd
from gmrfdask.fields._circulant import opposite


def dense(base):
    y, x = np.indices(base.shape).reshape(2, -1)
    return base[y[:, None] - y, x[:, None] - x]


def test_eigenvalues_of_the_thesis_example():
    base = [
        [1.00, 0.30, 0.05, 0.00, 0.05, 0.30],
        [0.20, 0.10, 0.00, 0.00, 0.01, 0.15],
        [0.00, 0.00, 0.00, 0.00, 0.00, 0.00],
        [0.20, 0.15, 0.01, 0.00, 0.00, 0.10],
    ]
    # Kozintsev (1999), section 2.6, which misprints row 2, column 4 as 0.15.
    published = [
        [2.62, 1.890000, 0.790000, 0.42, 0.790000, 1.890000],
        [1.70, 1.353923, 0.719282, 0.50, 0.580718, 1.146077],
        [0.78, 0.610000, 0.510000, 0.58, 0.510000, 0.610000],
        [1.70, 1.146077, 0.580718, 0.50, 0.719282, 1.353923],
    ]
    np.testing.assert_allclose(gd.BlockCirculant(base).eigenvalues, published, atol=1e-6)


@given(st.integers(1, 6), st.integers(1, 7), st.integers(0, 99))
def test_algebra_equals_dense_matrices(rows, columns, seed):
    rng = np.random.default_rng(seed)
    base = rng.normal(size=(rows, columns))
    base += opposite(base)
    base[0, 0] = np.abs(base).sum() + 1
    circulant, matrix = gd.BlockCirculant(base), dense(base)
    fields = rng.normal(size=(3, rows, columns))
    flat = fields.reshape(3, -1)
    close = np.testing.assert_allclose
    close(np.sort(circulant.eigenvalues, axis=None), np.linalg.eigvalsh(matrix))
    close(circulant.eigenvalues, np.fft.fft2(base).real)
    close((circulant @ fields).reshape(3, -1), flat @ matrix)
    close(circulant.solve(fields).reshape(3, -1), np.linalg.solve(matrix, flat.T).T)
    close(dense(circulant.inverse().base), np.linalg.inv(matrix), atol=1e-14)
    close(circulant.log_determinant(), np.linalg.slogdet(matrix)[1])
    close(circulant.quadratic_form(fields), np.diag(flat @ matrix @ flat.T))


@pytest.mark.parametrize(
    ("use", "word"),
    [
        (lambda: gd.BlockCirculant([[0, 0, 0], [0, 1, 0], [0, 0, 0]]), "ifftshift"),
        (lambda: gd.BlockCirculant([1, 0]), "2-D"),
        (lambda: gd.BlockCirculant(np.ones((3, 3))).inverse(), "singular"),
        (lambda: gd.BlockCirculant([[1, 2]]).log_determinant(), "not positive"),
        (lambda: gd.BlockCirculant([[2, 1]]) @ np.ones((2, 1)), "last two axes"),
        (lambda: gd.BlockCirculant([[2, 1]]).solve([[1, np.nan]]), "missing"),
    ],
)
def test_bad_input(use, word):
    with pytest.raises(gd.InputError, match=word):
        use()
