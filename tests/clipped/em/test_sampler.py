import dask
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import gmrfdask as gd
from gmrfdask.clipped.em._gibbs import GibbsSampler, free_draw
from gmrfdask.clipped.em._truncated import move_cells
from gmrfdask.fields._stationary import on_torus

INF = np.inf


def truncated(low, high, count=4000):
    field = np.zeros((1, 1, count))
    move_cells(np.random.default_rng(0), field, field + low, field + high, field.copy(), 1.0)
    return field.ravel()


def dense(covariance, shape):
    y, x = np.indices(shape).reshape(2, -1)
    return covariance(y[:, None] - y, x[:, None] - x)


@pytest.mark.parametrize(
    ("low", "high"),
    [(10, 11), (-11, -10), (38, INF), (-INF, -38), (-INF, INF), (0, INF), (-0.1, 2.5), (-0.9, 1),
     (0.2, 2.1), (0.3, INF), (1, 1.5), (1, 2), (20, 20.001), (-3, 0.1)],
)  # fmt: skip
def test_truncated_normals_have_the_right_law(low, high):
    draws = truncated(low, high)
    assert np.isfinite(draws).all()
    assert low <= draws.min() <= draws.max() <= high
    assert stats.kstest(draws, stats.truncnorm(low, high).cdf).pvalue > 1e-3


@pytest.mark.parametrize(("low", "high"), [(10, 11), (38, INF), (1e8, INF), (1e200, INF)])
def test_far_tails_are_finite_mirror_images(low, high):
    draws = truncated(low, high, 50)
    assert np.isfinite(draws).all()
    assert (draws >= low).all()
    np.testing.assert_array_equal(draws, -truncated(-high, -low, 50))


def test_conditional_draws_match_rejection_sampling():
    covariance = gd.Exponential(2, anisotropy=2, angle=30)
    lower = np.array([[0.3, -INF, -0.5], [-INF, -INF, 0.0]])
    upper = np.array([[INF, INF, 0.7], [0.2, INF, INF]])
    free = np.random.default_rng(0).multivariate_normal(
        np.zeros(6), dense(covariance, (2, 3)), 300000
    )
    kept = free[((lower.ravel() <= free) & (free <= upper.ravel())).all(axis=1)]
    draws = gd.simulate_conditional(covariance, lower, upper, samples=100, sweeps=12, seed=0)
    draws = draws.values.reshape(-1, 6)
    for ours, reference in zip(draws.T, kept.T, strict=True):
        assert stats.ks_2samp(ours, reference).pvalue > 2e-3


@pytest.mark.parametrize(
    ("covariance", "shape"), [(gd.Spherical(4), (8, 9)), (gd.Matern(0.6, 2.5), (16, 16))]
)
def test_every_grid_keeps_the_law_of_rejection_sampling(covariance, shape):
    rng, circulant = np.random.default_rng(1), on_torus(covariance, shape)
    lower, upper = np.full((2, 500, *shape), INF) * np.reshape([-1, 1], (2, 1, 1, 1))
    lower[:, 0, 0], upper[:, 0, 2], lower[:, 2, 1], upper[:, 2, 1] = 0.3, 0.2, -0.5, 1
    root = np.sqrt(circulant.eigenvalues)
    free = np.fft.ifft2(root * np.fft.fft2(rng.standard_normal((10000, *shape)))).real
    kept = free[((lower[0] <= free) & (free <= upper[0])).all(axis=(1, 2))]
    field = np.clip(np.zeros(lower.shape), lower, upper)
    sampler = GibbsSampler(circulant._half, shape, pace=1)
    for _ in range(25):
        sampler.sweep(rng, field, lower, upper)
    assert ((lower <= field) & (field <= upper)).all()
    for statistic in (
        lambda f: f[:, 0, 0],
        lambda f: f[:, 0, 1],
        lambda f: f[:, 2, 1],
        lambda f: f[:, 0, 0] - f[:, 0, 2],
        lambda f: f.mean(axis=(1, 2)),
        lambda f: circulant.inverse().quadratic_form(f),
    ):
        assert stats.ks_2samp(statistic(field), statistic(kept)).pvalue > 1e-3


def test_coarse_grids_make_a_smooth_field_mix():
    rng, circulant = np.random.default_rng(0), on_torus(gd.Matern(1.5, 2.5), (64, 64))
    start = free_draw(rng, circulant._half, (64, 64), 1)
    bounds = np.where(start > 0, 0, -INF), np.where(start > 0, INF, 0)

    def wander(sampler):
        field, later = start.copy(), []
        for _ in range(2):
            for _ in range(30):
                sampler.sweep(rng, field, *bounds)
            later.append(field.copy())
        return np.mean((later[0] - later[1]) ** 2)

    # Independent draws given these signs differ by a mean square of about 0.33.
    assert wander(GibbsSampler(circulant._half, (64, 64))) > 0.2
    assert wander(GibbsSampler(circulant._half, (64, 64), pace=0)) < 0.05


@pytest.mark.parametrize("interval", [False, True])
def test_exact_values_give_the_kriging_law(interval):
    covariance, values = gd.Matern(1, 1.5), np.full((5, 6), np.nan)
    values[1, 1], values[3, 4], values[1, 2] = 2, -1, 1.5
    lower = values.copy()
    if interval:
        lower[0, 0] = -50  # no condition at all, but the chains must run
    draws = gd.simulate_conditional(covariance, lower, values, samples=60, sweeps=36, seed=0)
    draws, known = draws.values.reshape(60, -1), ~np.isnan(values).ravel()
    matrix = dense(covariance, (5, 6))
    weights = np.linalg.solve(matrix[known][:, known], matrix[known]).T
    spread = np.sqrt(np.diag(matrix - weights @ matrix[known])[~known])
    scores = (draws - weights @ values.ravel()[known])[:, ~known] / spread
    assert (draws[:, known] == values.ravel()[known]).all()
    assert np.abs(scores.mean(axis=0)).max() < 3 / np.sqrt(60)
    assert scores.std() == pytest.approx(1, abs=0.1)


def test_even_columns_experiment():
    held = np.broadcast_to(np.arange(32) % 2 == 1, (32, 32))
    bounds = np.where(held, 0, np.nan), np.where(held, 1, np.nan)
    fields = gd.simulate_conditional(gd.Exponential(1 / 0.3), *bounds, samples=3, sweeps=60, seed=0)
    inside, free = fields.values[:, held], fields.values[:, ~held]
    assert 0 <= inside.min() < inside.max() <= 1
    assert 0.35 < free.mean() < 0.55
    assert 0.25 < free.var() < 0.45
    assert abs(stats.skew(free.ravel())) < 0.2
    assert "warnings" not in fields.attrs


def test_a_field_held_far_in_the_tail_stays_finite():
    lower = np.full((6, 6), np.nan)
    lower[2, 2] = 38
    fields = gd.simulate_conditional(gd.Exponential(2), lower, INF, samples=4, sweeps=90, seed=0)
    assert (fields[:, 2, 2] >= 38).all()
    assert (fields[:, 2, 2] < 38.3).all()
    assert float(fields[:, 2, 3].mean()) == pytest.approx(38 * np.exp(-0.5), abs=1.5)


def test_seeds_and_coordinates():
    lower = xr.DataArray(np.eye(4), {"lat": [4, 3, 2, 1], "lon": [1, 2, 3, 4]})

    def draw(samples, **config):
        with dask.config.set(config):
            return gd.simulate_conditional(
                gd.Spherical(3), lower, INF, samples=samples, sweeps=40, seed=5
            )

    few, many = draw(2, scheduler="sync"), draw(5, num_workers=4)
    np.testing.assert_array_equal(few, many[:2])
    assert few.dims == ("sample", "lat", "lon")
    assert few["lat"].values.tolist() == [4, 3, 2, 1]


def test_unmixed_chains_warn():
    signs = gd.simulate(gd.Matern(3, 4), shape=(16, 16), seed=0).values[0] > 0
    bounds = np.where(signs, 0, -INF), np.where(signs, INF, 0)
    with pytest.warns(gd.GmrfWarning, match="have not mixed"):
        gd.simulate_conditional(gd.Matern(3, 4), *bounds, samples=3, sweeps=12, seed=0)


@pytest.mark.parametrize(
    ("lower", "upper", "message"),
    [
        (np.ones((3, 3)), 0, "No value lies between 1 and 0"),
        (np.full((3, 3), INF), INF, "No value lies between"),
        (0, 1, "Give one frame"),
        (np.zeros((3, 3)), np.ones((3, 4)), "Give one frame"),
        (np.zeros((3, 3)), "high", "no number"),
        (np.broadcast_to(0.0, (4000, 4000)), 1, "over the limits"),
    ],
)
def test_bad_bounds(lower, upper, message):
    with pytest.raises(gd.InputError, match=message):
        gd.simulate_conditional(gd.Exponential(2), lower, upper)
