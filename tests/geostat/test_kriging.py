import numpy as np
import pytest
from numpy.testing import assert_allclose

import gmrfdask as gd
from tests.geostat.reference import dense


@pytest.mark.parametrize(
    "model", [gd.Spherical(3), gd.Matern(2, 1.5, nugget=0.1, anisotropy=3, angle=20)], ids=repr
)
@pytest.mark.parametrize("missing", [0, 0.5])
def test_solves_the_equations_with_a_lagrange_multiplier(model, missing):
    observed = np.random.default_rng(0).random((7, 7)) >= missing
    found = gd.kriging_weights(model, size=7, observed=observed)
    used = np.setdiff1d(np.flatnonzero(observed), [24])
    matrix, ones = dense(model, (7, 7)), np.ones((len(used), 1))
    system = np.block([[matrix[np.ix_(used, used)], ones], [ones.T, 0]])
    expected = np.zeros(49)
    expected[used] = np.linalg.solve(system, np.append(matrix[used, 24], 1))[:-1]
    assert_allclose(found.to_numpy().ravel(), expected, atol=1e-11)
    error = expected - np.eye(49)[24]
    assert found.kriging_variance == pytest.approx(error @ matrix @ error)
    assert found.sel(dy=0, dx=0) == 0


def test_white_noise_gives_the_plain_mean():
    assert_allclose(gd.kriging_weights(gd.Spherical(0.5)).max(), 1 / 120)


@pytest.mark.parametrize("variance", [1e-6, 1e6])
def test_singular_equations_get_a_stated_nugget(variance):
    with pytest.warns(gd.GmrfWarning, match="singular"):
        found = gd.kriging_weights(gd.PoweredExponential(8, 2, variance=variance))
    assert float(found.sum()) == pytest.approx(1)
    assert 0 < found.added_nugget < 1e-8 * variance
    assert found.kriging_variance < 1e-8 * variance


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (gd.Matern, {}, "with its parameters"),
        (gd.Matern(3), {"size": 4}, "odd"),
        (gd.Matern(3), {"size": 1001}, "from 3 to 51"),
        (gd.Matern(3), {"observed": np.ones((3, 3), bool)}, "11 x 11"),
        (gd.Matern(3), {"observed": np.zeros((11, 11), bool)}, "no cell"),
    ],
)
def test_bad_input_is_named(model, options, message):
    with pytest.raises(gd.InputError, match=message):
        gd.kriging_weights(model, **options)
