import numpy as np
import pytest
import xarray as xr

import gmrfdask as gd

WEIGHTS = np.array([[0.05, 0.1, -0.03], [0.25, 0, 0.25], [-0.03, 0.1, 0.05]])


def dense_precision(rows, columns, wrap):
    matrix = np.eye(rows * columns)
    for (y, x), (i, j) in (
        (cell, k) for cell in np.ndindex(rows, columns) for k in np.ndindex(3, 3)
    ):
        v, u = y + i - 1, x + j - 1
        if wrap or (0 <= v < rows and 0 <= u < columns):
            matrix[y * columns + x, v % rows * columns + u % columns] -= WEIGHTS[i, j]
    return matrix / 2


def test_precision_on_a_mask_is_that_part_of_the_whole():
    mask = np.random.default_rng(0).random((5, 7)) < 0.7
    model, whole = gd.GMRF(WEIGHTS, 2.0), dense_precision(5, 7, wrap=False)
    np.testing.assert_allclose(model.precision((5, 7)).toarray(), whole)
    np.testing.assert_allclose(
        model.precision(mask).toarray(), whole[mask.ravel()][:, mask.ravel()]
    )


def test_on_its_torus_precision_covariance_and_spectrum_agree_with_dense_algebra():
    model, dense = gd.GMRF(WEIGHTS, 2.0, torus=(5, 6)), dense_precision(5, 6, wrap=True)
    np.testing.assert_allclose(model.precision((5, 6)).toarray(), dense)
    np.testing.assert_allclose(
        model.covariance(*np.indices((5, 6))).ravel(), np.linalg.inv(dense)[0]
    )
    eigenvalues = np.linalg.eigvalsh(dense)
    density = model.spectrum(np.fft.fftfreq(5)[:, None], np.fft.fftfreq(6))
    np.testing.assert_allclose(np.sort(1 / density.ravel()), eigenvalues)
    np.testing.assert_allclose(model.eigenvalue_range, 2 * eigenvalues[[0, -1]])


def test_covariance_on_the_plane_is_an_autoregressions():
    phi = 0.6
    model = gd.GMRF(np.array([[1, 0, 1]]) * phi / (1 + phi**2), 1 / (1 + phi**2))
    np.testing.assert_allclose(
        model.covariance(0, np.arange(5)), phi ** np.arange(5) / (1 - phi**2)
    )
    assert model.covariance(1, 0) == pytest.approx(0, abs=1e-12)


def test_a_labelled_stencil_is_read_by_its_labels():
    stencil = gd.GMRF(WEIGHTS).stencil
    turned = stencil.transpose().isel(dy=slice(None, None, -1))
    xr.testing.assert_identical(gd.GMRF(turned).stencil, stencil)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([np.zeros((2, 3))], "odd"),
        ([np.triu(WEIGHTS)], "opposite"),
        ([np.ones((3, 3))], "centre"),
        ([WEIGHTS, 0], "conditional_variance"),
        ([WEIGHTS, 1, np.nan], "mean"),
        ([WEIGHTS, 1, 0, "ln"], "transform"),
    ],
)
def test_bad_models_are_refused(arguments, cause):
    with pytest.raises(gd.InputError, match=cause):
        gd.GMRF(*arguments)


def test_a_huge_precision_is_refused_before_it_is_made():
    with pytest.raises(gd.InputError, match="smaller region"):
        gd.GMRF(WEIGHTS).precision((100_000, 100_000))
