import numpy as np
import pytest
import xarray as xr

import gmrfdask as gd

TRUTH = gd.GMRF([[0.1, 0.05, 0], [0.25, 0, 0.25], [0, 0.05, 0.1]], 2.0)
WEIGHTS = np.array([[0, 0.1, 0.2, 0, 0], [0.05, 0.3, 0, 0.1, 0], [0, 0, 0.15, -0.1, 0]])


def by_dense_conditioning(covariance, shape):
    """The variance of the difference between the two predictors of the central cell."""
    y, x = np.indices(shape).reshape(2, -1)
    matrix = covariance(y[:, None] - y, x[:, None] - x)
    row, column = shape[0] // 2, shape[1] // 2
    centre = row * shape[1] + column
    best = np.linalg.solve(matrix, np.arange(y.size) == centre)
    best /= -best[centre]
    best[centre] = 0
    ours = np.zeros(shape)
    ours[row - 1 : row + 2, column - 2 : column + 3] = WEIGHTS
    return (ours.ravel() - best) @ matrix @ (ours.ravel() - best)


@pytest.mark.parametrize("truth", [gd.Matern(2, 1, anisotropy=2, angle=20), gd.Wave(0.25), TRUTH])
def test_on_a_window(truth):
    expected = by_dense_conditioning(getattr(truth, "covariance", truth), (8, 9))
    assert gd.prediction_loss(WEIGHTS, truth, shape=(8, 9)) == pytest.approx(expected)


def test_on_a_torus():
    wrapped = gd.GMRF(TRUTH.stencil, 2.0, torus=(6, 7)).covariance
    loss = gd.prediction_loss(WEIGHTS, TRUTH, shape=(6, 7), boundary="torus")
    assert loss == pytest.approx(by_dense_conditioning(wrapped, (6, 7)))
    family = gd.Exponential(1)
    expected = by_dense_conditioning(lambda i, j: family((i + 3) % 6 - 3, (j + 3) % 7 - 3), (6, 7))
    loss = gd.prediction_loss(WEIGHTS, family, shape=(6, 7), boundary="torus")
    assert loss == pytest.approx(expected)


@pytest.mark.parametrize("truth", [gd.Exponential(3), gd.Exponential(500), TRUTH])
def test_the_plane_is_the_limit_of_windows(truth):
    expected = by_dense_conditioning(getattr(truth, "covariance", truth), (25, 25))
    assert gd.prediction_loss(WEIGHTS, truth) == pytest.approx(expected, rel=1e-5)


def test_the_truth_loses_nothing():
    assert gd.prediction_loss(TRUTH, TRUTH) == pytest.approx(0, abs=1e-12)


def test_verzelens_conditional_variance_of_the_wave():
    loss = gd.prediction_loss(np.zeros((1, 1)), gd.Wave(0.25), shape=(11, 11))
    assert 1 - loss == pytest.approx(0.658, abs=5e-4)


def test_a_best_predictor_that_keeps_improving_is_reported():
    with pytest.warns(gd.GmrfWarning, match="understated"):
        gd.prediction_loss(WEIGHTS, gd.Wave(0.2, nugget=0.01))


def test_stacks_and_labelled_axes():
    one = gd.prediction_loss(WEIGHTS, TRUTH)
    stack = gd.prediction_loss([WEIGHTS, 0 * WEIGHTS], TRUTH)
    np.testing.assert_allclose(stack, [one, TRUTH.covariance(0, 0) - 2])
    assert gd.prediction_loss(xr.DataArray(WEIGHTS.T, dims=("dx", "dy")), TRUTH) == pytest.approx(
        one
    )


@pytest.mark.parametrize(
    ("weights", "options", "word"),
    [
        (np.zeros((2, 3)), {}, "odd"),
        (gd.Exponential(1), {}, "odd"),
        (np.ones((3, 3)), {}, "centre"),
        (WEIGHTS, {"boundary": "torus"}, "needs shape"),
        (WEIGHTS, {"shape": (9, 3)}, "does not fit"),
        (WEIGHTS, {"shape": (9, 9), "boundary": "torus"}, "no valid covariance"),
    ],
)
def test_bad_input(weights, options, word):
    with pytest.raises(gd.InputError, match=word):
        gd.prediction_loss(weights, gd.Matern(4, 2), **options)
