import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gmrfdask.fields._discs import MAX_RADIUS, discs_within
from gmrfdask.selection.sums import _block
from tests.selection.reference import assert_moments

ROUTES = ["direct", "outline", "lags"]


def by_route(route, x, discs, halo=None):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_block, "_cheapest_route", lambda *_: route)
        return _block.block_moments(x, discs, discs.reach if halo is None else halo)


@settings(max_examples=40)
@given(
    radius=st.sampled_from([2, 2.9, 4, 6]),
    shape=st.tuples(st.integers(1, 3), st.integers(1, 70), st.integers(1, 40)),
    missing=st.sampled_from([0, 0.002, 0.02, 0.3]),
    gap_rows=st.integers(0, 60),
    seed=st.integers(0, 99),
)
def test_every_route_gives_every_orders_gram(radius, shape, missing, gap_rows, seed):
    rng, discs = np.random.default_rng(seed), discs_within(radius)
    x = 50 + rng.standard_normal(np.add(shape, (0, 2 * discs.reach, 2 * discs.reach)))
    x[rng.random(x.shape) < missing] = np.nan
    x[0, 20 : 20 + gap_rows] = np.nan
    x[-1, seed % 9 : gap_rows, seed % x.shape[2]] = np.nan
    for route in ROUTES:
        assert_moments(by_route(route, x, discs), x, discs)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("shape", [(3, 20, 36), (4, 9, 9), (2, 3, 30)])
@pytest.mark.parametrize("cell", [1, np.nan])
def test_whole_frames_need_no_halo(route, shape, cell):
    discs, x = discs_within(4), np.random.default_rng(0).standard_normal(shape)
    x[0, 2, 5] = cell
    padded = np.pad(x, [(0, 0), (4, 4), (4, 4)], constant_values=np.nan)
    assert_moments(by_route(route, x, discs, halo=0), padded, discs)


def test_the_outline_settles_every_entry_of_discs_of_any_shape():
    """Which pairs of cells are stuck at the rim differs from one disc to the next."""
    squares = discs_within(MAX_RADIUS).squared_radii
    for square in [*squares[(squares >= 4) & (squares <= 41)], 50, MAX_RADIUS**2]:
        discs = discs_within(square**0.5)
        x = np.random.default_rng(0).standard_normal((1, 2 * discs.reach + 5, 2 * discs.reach + 6))
        x[0, 1, discs.reach] = np.nan
        assert_moments(by_route("lags", x, discs), x, discs)


@pytest.mark.parametrize("radius", [0, 1, 1.5])
def test_the_smallest_discs_on_many_cells(radius):
    x = np.random.default_rng(0).standard_normal((2, 300, 400))
    x[0, 7, 9] = np.nan
    assert_moments(
        _block.block_moments(x, discs_within(radius), int(radius)), x, discs_within(radius)
    )


@pytest.mark.parametrize("shape", [(1, 330, 300), (2, 1130, 17)])
def test_lags_reach_across_bands_and_panels(shape):
    discs, x = discs_within(3), np.random.default_rng(0).standard_normal(shape)
    x[0, :9], x[0, 100:150], x[0, 10:14, 6:9] = np.nan, np.nan, np.nan
    assert_moments(by_route("lags", x, discs), x, discs)


def test_many_samples_are_laid_out_in_parts_and_sparse_ones_keep_their_precision(monkeypatch):
    monkeypatch.setattr(_block, "_MOST_CELLS", 2000)
    discs, x = discs_within(2), 1e9 + np.random.default_rng(0).standard_normal((5, 40, 20))
    x[:2], x[2, ::3] = np.nan, np.nan  # the rows in which a typical value is sought first
    assert_moments(_block.block_moments(x, discs, 2), x, discs)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "view",
    [
        lambda x: x[::2, 3:25, 4:27],
        lambda x: x[::-1, ::-1],
        lambda x: x[:, :, ::2],
        lambda x: x.swapaxes(1, 2),
        lambda x: np.broadcast_to(x[0], x.shape),
    ],
    ids=["part", "reversed", "thinned", "transposed", "repeated"],
)
def test_values_may_lie_anyhow_in_memory(view, dtype):
    x = view(np.random.default_rng(0).standard_normal((3, 30, 32)).astype(dtype))
    assert_moments(_block.block_moments(x, discs_within(2), 2), x, discs_within(2))


def test_a_block_is_not_disturbed_by_what_an_earlier_one_left_in_the_buffers():
    discs, x = discs_within(4), np.random.default_rng(0).standard_normal((2, 40, 45))
    for route in ROUTES:
        by_route(route, np.where(x > 2.5, np.nan, x * 1e150).swapaxes(1, 2), discs)
        assert_moments(by_route(route, x[:, :31], discs), x[:, :31], discs)


def test_the_route_suits_the_gaps(monkeypatch):
    routes, choose = [], _block._cheapest_route
    monkeypatch.setattr(_block, "_cheapest_route", lambda *a: routes.append(choose(*a)) or "direct")
    x = np.ones((1, 600, 600))
    gappy = np.where(np.arange(600) % 60 < 20, np.nan, x)
    for values in x[:, :40, :40], gappy, x:
        _block.block_moments(values, discs_within(6), 6)
    assert routes == ROUTES
