import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import xlogy

from gmrfdask.changepoints._segments import Batch


def residuals(y, t, linear):
    return y - np.polyval(np.polyfit(t, y, 1), t) if linear and y.size > 1 else y - y.mean()


def uneven(seed, size):
    rng = np.random.default_rng(seed)
    return rng.poisson(3, size).astype(float), np.cumsum(rng.uniform(0.5, 3, size))


@given(st.integers(0, 1000), st.sampled_from(["constant", "linear", "poisson"]))
def test_gains_are_those_of_fitting_each_side(seed, model):
    y, t = uneven(seed, 12)

    def misfit(part):
        if model == "poisson":
            return -2 * xlogy(y[part].sum(), y[part].mean())
        return np.sum(residuals(y[part], t[part], model == "linear") ** 2)

    expected = [misfit(np.s_[:]) - misfit(np.s_[:i]) - misfit(np.s_[i:]) for i in range(1, 12)]
    batch = Batch.of(y[None], t)
    found, _ = batch.split_gains(*batch.edges[:, None], model == "linear", model == "poisson")
    np.testing.assert_allclose(found[1:-1], expected, atol=1e-9)


@pytest.mark.parametrize("linear", [False, True])
def test_sums_over_segments_skip_missing_values_and_empty_series(linear):
    y, t = uneven(0, 27)
    rows = np.stack([y, np.full(27, np.nan), np.where(np.arange(27) % 4, y, np.nan)])
    batch = Batch.of(rows, t)
    cuts = batch.cuts_at(np.array([0, 2]), np.array([9, 13]))
    assert batch.positions(cuts).tolist() == [9, 13]
    fits = batch.fit(*batch.segments(cuts), linear)
    parts = [np.arange(9), np.arange(9, 27), *np.split(np.flatnonzero(np.arange(27) % 4), [9])]
    for j, part in enumerate(parts):
        e = residuals(y[part], t[part], linear)
        past = np.tril((2 / 3) ** (np.subtract.outer(*[np.arange(e.size)] * 2) - 1.0), -1) @ e
        expected = {
            "slope": np.polyfit(t[part], y[part], 1)[0],
            "squares": e @ e,
            "cubes": np.sum(e**3),
            "fourths": np.sum(e**4),
            "lagged": e[1:] @ e[:-1],
            "discounted": e @ past,
        }
        assert {name: getattr(fits, name)[j] for name in expected} == pytest.approx(expected)


@given(st.integers(0, 1000))
def test_a_step_is_dated_where_the_innovations_are_least(seed):
    y = np.random.default_rng(seed).normal(size=60).cumsum()
    means = y[:30].mean(), y[30:].mean()

    def innovations(cut):
        e = y - np.repeat(means, [cut, 60 - cut])
        return np.sum((e[1:] - 0.7 * e[:-1]) ** 2)

    batch = Batch.of(np.stack([y, y]), np.arange(60.0))
    cuts = np.array([30, 90])
    found = batch.likeliest_steps(cuts, cuts - 8, cuts + 5, np.full(2, 0.7))
    assert (found % 60).tolist() == [min(range(22, 36), key=innovations)] * 2
