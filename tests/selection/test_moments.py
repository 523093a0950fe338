import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gmrfdask.fields._discs import discs_within
from gmrfdask.selection import _moments
from tests.selection.reference import complete, design, disc_pairs


def test_orders_count_discs():
    discs = discs_within(6.4)
    assert (2 * discs.pairs[:5]).tolist() == [0, 4, 8, 12, 20]
    dimensions = discs.dimensions(isotropic=True)
    # Verzelen, section 6.1; order 13 brings both (5, 0) and (4, 3).
    assert (dimensions[10], dimensions[20], dimensions[13] - dimensions[12]) == (10, 21, 2)
    for order in range(discs.largest + 1):
        assert set(map(tuple, discs.terms(order, False).offsets.tolist())) == set(disc_pairs(order))


@pytest.mark.parametrize("route_cost", [0, np.inf], ids=["lags", "direct"])
@settings(max_examples=40)
@given(
    radius=st.sampled_from([1, 1.5, 2, 2.9, 4, 6]),
    shape=st.tuples(st.integers(1, 3), st.integers(1, 70), st.integers(1, 40)),
    missing=st.sampled_from([0, 0.002, 0.02, 0.3]),
    gap_rows=st.integers(0, 60),
    seed=st.integers(0, 99),
)
def test_both_routes_give_every_orders_gram(route_cost, radius, shape, missing, gap_rows, seed):
    rng, discs = np.random.default_rng(seed), discs_within(radius)
    reach = discs.reach
    x = 50 + rng.standard_normal(np.add(shape, (0, 2 * reach, 2 * reach)))
    x[rng.random(x.shape) < missing] = np.nan
    x[0, 20 : 20 + gap_rows] = np.nan
    x[-1, seed % 9 : gap_rows, seed % x.shape[2]] = np.nan  # a run of rows with the same gap
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_moments, "lag_gram_cost", lambda *_: route_cost)
        vector = _moments.add_moments([_moments.block_moments(x, discs)], discs, shift=49.0)
    for order in range(discs.largest + 1):
        pairs = discs.terms(order, False).offsets
        rows = complete(design(x - 49, pairs)[:, reach:-reach, reach:-reach])
        rows = np.column_stack([np.ones(len(rows)), rows])
        found = _moments.order_grams(vector[None], discs, order)[0]
        np.testing.assert_allclose(found, rows.T @ rows, rtol=1e-11, atol=1e-9)


def test_lag_route_on_rows_longer_than_its_buffers(monkeypatch):
    monkeypatch.setattr(_moments, "lag_gram_cost", lambda *_: 0)
    discs, x = discs_within(3), np.random.default_rng(0).standard_normal((1, 200, 1300))
    x[0, 40:150], x[0, 10:14, 600:700] = np.nan, np.nan
    vector = _moments.add_moments([_moments.block_moments(x, discs)], discs, shift=0.0)
    rows = complete(design(x, discs.offsets))
    found = _moments.order_grams(vector[None], discs, discs.largest)[0]
    np.testing.assert_allclose(found[1:, 1:], rows.T @ rows, atol=1e-8)
