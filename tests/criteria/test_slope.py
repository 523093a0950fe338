import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from gmrfdask.criteria._slope import penalty_path


@given(st.integers(0, 999))
def test_the_path_is_the_minimiser_at_every_penalty(seed):
    rng = np.random.default_rng(seed)
    dimensions = np.append(0, np.cumsum(rng.integers(1, 4, 12)))
    contrasts = np.cumsum(rng.exponential(size=13) ** 3)[::-1]
    path = penalty_path(contrasts, dimensions, 50)
    for penalty in np.geomspace(1e-4, 1e5, 200):
        assert path.model_at(penalty) == np.argmin(contrasts + penalty * dimensions / 50)


def test_the_jump_is_at_the_slope_of_the_noise():
    dimensions = np.arange(11)
    contrasts = 1 - 0.002 * dimensions + np.array([1, 0.3, *[0] * 9])
    path = penalty_path(contrasts - 1e-9 * dimensions**2, dimensions, 1000)
    np.testing.assert_allclose(path.jump(dimensions), 2, rtol=1e-4)
    assert path.model_at(2 * path.jump(dimensions)) == 2
