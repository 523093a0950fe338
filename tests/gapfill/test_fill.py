import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import gmrfdask as gd
from gmrfdask.gapfill import _layers
from gmrfdask.gapfill.stencil._reach import damped, rings
from tests.gapfill.reference import (
    MEMBRANE,
    ROOK,
    SKEW,
    WIDE,
    field,
    gappy,
    krige,
    never,
    plate,
    tiles,
    uncertain,
)

MODEL = gd.GMRF(WIDE, 2.0, 0.5)


@pytest.fixture(autouse=True)
def _one_thread():
    with dask.config.set(scheduler="sync"):
        yield


@given(
    stencil=st.sampled_from([ROOK, SKEW, WIDE, np.array([[0.3, 0, 0.3]]), np.zeros((1, 1))]),
    shape=st.tuples(st.integers(2, 26), st.integers(2, 26)),
    share=st.sampled_from([0.05, 0.4, 0.8]),
    chunks=st.tuples(st.integers(4, 30), st.integers(4, 30)),
    side=st.sampled_from([None, 8, 16]),
    raw=st.booleans(),
    seed=st.integers(0, 99),
)
def test_equals_dense_conditioning_under_any_chunking(
    stencil, shape, share, chunks, side, raw, seed
):
    x, model = gappy(shape, share, seed), gd.GMRF(stencil, 2.0, 0.5)
    x[3:19, 2:12], x[0, 0], x[-1, -1] = np.nan, -1.0, np.nan
    with tiles(side, raw):
        found = uncertain(da.from_array(x, chunks), model)
    filled, covariance = krige(x, model)
    assert_allclose(found.filled, filled, atol=1e-9)
    assert_allclose(found.sd.values[np.isnan(x)] ** 2, np.diag(covariance), atol=1e-9)
    assert_allclose(found.upper, filled + 1.959963985 * found.sd, atol=1e-8)


@pytest.mark.parametrize("raw", [False, True])
@pytest.mark.parametrize("stencil", [plate(), MEMBRANE], ids=["plate", "membrane"])
def test_a_hole_over_many_tiles_is_exact_for_a_nearly_singular_model(stencil, raw):
    x, model = np.random.default_rng(0).normal(size=(44, 44)), gd.GMRF(stencil)
    x[5:38, 6:36] = np.nan
    gap = np.isnan(x)
    covariance = np.linalg.inv(model.precision(gap).toarray())
    with tiles(8, raw):
        found = uncertain(da.from_array(x, 10), model)
    load = ndimage.correlate(np.nan_to_num(x), stencil)[gap]
    assert_allclose(found.filled.values[gap], covariance @ load, atol=1e-8)
    assert_allclose(found.sd.values[gap] ** 2, np.diag(covariance), rtol=1e-9)


def test_tiles_agree_with_one_solve_at_edges_coasts_and_in_a_percolating_mask():
    x, model = gappy((70, 75), 0.45) + np.linspace(-9, 9, 75), gd.GMRF(plate())
    sea = np.hypot(*np.ogrid[-20:50, -60:15]) > 38
    x[~sea] = np.nan
    whole = uncertain(x, model, domain=sea, max_distance=1.5)
    with tiles(16):
        tiled = uncertain(da.from_array(x, 33), model, domain=sea, max_distance=1.5)
    xr.testing.assert_allclose(tiled, whole, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("stencil", [MEMBRANE * (1 - 1e-9), damped(plate(0.1))])
def test_edges_and_coasts_are_not_dragged_to_the_mean(stencil):
    x, sea = np.full((60, 60), 100.0), np.ones((60, 60), bool)
    sea[40:] = False
    x[~sea] = x[:8, :8] = x[32:40, 20:30] = np.nan
    filled = gd.fill_gaps(x, gd.GMRF(stencil), domain=sea).values
    assert_allclose(filled[sea], 100, atol=1.0)


def test_a_long_ranged_model_is_near_its_stationary_conditional_at_edges():
    model = gd.GMRF(MEMBRANE * 0.9995)
    x = field(model.stencil.values, (192, 192))[:30, :30]
    x[:6, :6] = x[12:18, -6:] = np.nan
    filled, covariance = krige(x, model, torus=(512, 512))
    found, gap, sd = uncertain(x, model), np.isnan(x), np.diag(covariance) ** 0.5
    assert np.abs((found.filled.values - filled)[gap] / sd).max() < 0.05
    assert_allclose(found.sd.values[gap], sd, rtol=0.02)


def test_a_model_fitted_on_this_torus_wraps_around():
    x, model = gappy((9, 14), 0.5), gd.GMRF(WIDE, 2.0, 0.5, torus=(9, 14))
    filled, covariance = krige(x, model, torus=(9, 14))
    found = uncertain(x, model)
    assert_allclose(found.filled, filled, atol=1e-12)
    assert_allclose(found.sd.values[np.isnan(x)] ** 2, np.diag(covariance))


def test_intervals_cover_as_they_should_on_a_gaussian_field():
    stencil = MEMBRANE * 0.99
    truth = np.stack([field(stencil, (192, 192), seed)[:96, :96] for seed in range(6)])
    hidden = np.random.default_rng(0).random(truth.shape) < 0.3
    hidden[:, :5, ::2] = hidden[:, 40:52, 40:52] = True
    found = uncertain(np.where(hidden, np.nan, truth), gd.GMRF(stencil))
    covered = ((found.lower <= truth) & (truth <= found.upper)).values
    assert covered[hidden].mean() == pytest.approx(0.95, abs=0.006)
    assert covered[:, 0][hidden[:, 0]].mean() == pytest.approx(0.95, abs=0.03)


@pytest.mark.parametrize("side", [None, 8])
def test_draws_have_the_conditional_mean_and_covariance(side):
    x = gappy((12, 13), 0.5)
    with tiles(side):
        draws = gd.draw_gaps(x, MODEL, draws=1500, seed=0).values
    filled, covariance = krige(x, MODEL)
    gap = np.isnan(x)
    assert (draws[:, ~gap] == x[~gap]).all()
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - filled)[:, gap].T)
    assert np.abs(white.mean(axis=1)).max() < 4.5 / 1500**0.5
    assert np.abs(np.cov(white) - np.eye(gap.sum())).max() < 5.5 / 1500**0.5
    assert white.var() == pytest.approx(1, abs=0.015)


def test_one_seed_gives_the_same_draws_under_any_chunking_batching_and_threads(monkeypatch):
    x = gappy((2, 20, 19), 0.3)
    with tiles(16):
        first = gd.draw_gaps(x, MODEL, draws=3, seed=5).values
        monkeypatch.setattr(_layers, "_DRAWN_CELLS_PER_TASK", 1024)
        for chunks, workers in ((1, 7, 9), 1), ((2, 20, 5), 4):
            more = gd.draw_gaps(da.from_array(x, chunks), MODEL, draws=5, seed=5)
            more = more.compute(scheduler="threads", num_workers=workers)
            assert_allclose(more[:3], first, atol=1e-12)
        assert not np.allclose(gd.draw_gaps(x, MODEL, seed=6)[0], first[0])
    same = gd.draw_gaps(np.stack([x[0], x[0]]), MODEL, seed=5).values
    assert not np.allclose(same[0, 0], same[0, 1])


@pytest.mark.parametrize("side", [None, 8])
def test_is_lazy_and_keeps_axes_coordinates_and_bits(side):
    values = np.exp(gappy((11, 1, 12, 3))).astype(np.float32)
    x = xr.DataArray(
        da.from_array(values, 5),
        {"lat": np.linspace(50, 40, 12, dtype="f4"), "lon": np.arange(11), "spatial_ref": 0},
        ("lon", "height", "lat", "time"),
        name="rain",
        attrs={"units": "mm", "valid_max": 3},
    )
    model, options = gd.GMRF(ROOK, 1.0, 0.1, "log"), {"dims": ("lat", "lon")}
    with tiles(side), dask.config.set(scheduler=never):
        filled = gd.fill_gaps(x, model, domain=x.isnull(), **options)
        both, drawn = (
            gd.fill_with_uncertainty(x, model, **options),
            gd.draw_gaps(x, model, **options),
        )
    assert (filled.dims, filled.name, filled.dtype) == (x.dims, "rain", np.float32)
    assert drawn.dims == ("draw", *x.dims)
    assert filled.coords.identical(x.coords)
    assert (filled.attrs["units"], "valid_max" in filled.attrs) == ("mm", False)
    assert ("units" in both.sd.attrs, both.lower.attrs["units"]) == (False, "mm")
    seen = ~np.isnan(values)
    for each in filled, both.filled, both.lower, drawn[0]:
        assert each.values[seen].tobytes() == values[seen].tobytes()
    expected = np.exp(krige(np.log(values[:, 0, :, 2].T), model)[0])
    assert_allclose(filled.values[:, 0, :, 2].T, expected, rtol=1e-5)


def test_an_offset_of_a_million_changes_nothing():
    x = gappy((15, 16))
    shifted = gd.fill_gaps(x + 1e6, gd.GMRF(WIDE, 2.0, 1e6 + 0.5))
    assert_allclose(shifted - 1e6, gd.fill_gaps(x, MODEL), atol=1e-8)


@pytest.mark.parametrize("side", [None, 8])
def test_means_of_samples_and_of_pixels(side):
    x = gappy((3, 13, 12)) + np.array([-5, 0, -40.0])[:, None, None]
    own = gd.GMRF(ROOK, mean=xr.DataArray([7.0, 8.0], dims="time"))
    means = np.random.default_rng(1).normal(size=(13, 12))
    with tiles(side):
        by_sample = gd.fill_gaps(da.from_array(x, (2, 5, 5)), own).values
        by_pixel = gd.fill_gaps(x, gd.GMRF(ROOK, mean=means), minimum=None).values
    for i, frame in enumerate(x):
        assert_allclose(by_sample[i], krige(frame, own, np.nanmean(frame))[0], atol=1e-9)
        assert_allclose(by_pixel[i], krige(frame, own, means)[0], atol=1e-9)


def test_a_pixel_without_a_mean_stays_as_it_is():
    x, means = gappy((8, 8), 0), np.zeros((8, 8))
    x[2, 2] = x[5, 5] = means[2, 2] = means[6, 1] = np.nan
    filled = gd.fill_gaps(x, gd.GMRF(ROOK, mean=means)).values
    assert np.argwhere(np.isnan(filled)).tolist() == [[2, 2]]
    assert filled[6, 1] == x[6, 1]


@pytest.mark.parametrize("side", [None, 8])
def test_domain_and_distance_leave_cells_empty_and_change_no_other(side):
    x, domain = gappy((26, 25)), np.ones((26, 25))
    x[4:22, 3:20], domain[:, 17:], domain[0] = np.nan, 0, np.nan
    with tiles(side):
        found = uncertain(da.from_array(x, 9), MODEL, domain=domain, max_distance=2.3)
    far = ndimage.distance_transform_edt(np.isnan(x)) > 2.3
    empty = np.isnan(x) & (far | (domain != 1))
    assert_allclose(found.filled, np.where(empty, np.nan, krige(x, MODEL)[0]), atol=1e-9)
    assert_array_equal(np.isnan(found.sd), empty)


@pytest.mark.parametrize("side", [None, 8])
def test_blank_dry_and_complete_frames(side):
    x = np.stack([np.full((9, 10), np.nan), 0 * gappy((9, 10)), gappy((9, 10), 0)])
    with tiles(side):
        filled, sd = gd.fill_gaps(x, MODEL).values, uncertain(x, MODEL).sd.values
        assert np.isnan(gd.fill_gaps(x, MODEL, max_distance=50)[0]).all()
    assert (filled[0] == 0.5).all()
    assert_allclose(sd[0] ** 2, np.diag(krige(x[0], MODEL)[1]).reshape(9, 10))
    assert_allclose(filled[1], np.maximum(0, krige(x[1], MODEL)[0]), atol=1e-9)
    assert_array_equal(filled[2], x[2])


@pytest.mark.parametrize("transform", [None, "sqrt", "log1p"])
def test_rain_is_never_negative(transform):
    rain = np.maximum(gappy((24, 24), 0.3), 0) ** 3
    model = gd.GMRF(plate(), 1.0, 0.2, transform)
    found = uncertain(rain, model)
    assert min(found.filled.min(), found.lower.min(), gd.draw_gaps(rain, model).min()) == 0
    assert gd.fill_gaps(rain, model, minimum=0.25).values[np.isnan(rain)].min() == 0.25
    if transform != "sqrt":
        assert gd.fill_gaps(rain, model, minimum=None).min() < 0


def test_the_bias_of_undoing_a_logarithm_is_the_lognormal_one():
    found = uncertain(np.exp(gappy((12, 12))), gd.GMRF(ROOK, 0.5, 0.0, "log"))
    assert_allclose(found.bias, found.filled * (1 - np.exp(found.sd**2 / 2)), atol=1e-10)
    assert "median" in found.filled.attrs["gap_filling"]


def test_only_models_with_a_cheap_wave_ring():
    assert rings(plate(0.04))
    stretched = np.array([[0, 1e-4, 0], [0.4999, 0, 0.4999], [0, 1e-4, 0]])
    for stencil in ROOK, SKEW, WIDE, plate(), MEMBRANE, -0.999 * MEMBRANE, stretched:
        assert not rings(stencil)
    repaired = damped(plate(0.04))
    assert not rings(repaired)
    assert gd.GMRF(repaired).eigenvalue_range[0] == pytest.approx(1e-9, rel=1e-3)


def test_a_ringing_model_is_damped_with_a_warning_unless_told_not_to():
    truth = np.add.outer(np.linspace(4, 6, 40), np.linspace(0, 1, 40))
    x, model = truth.copy(), gd.GMRF(plate(0.04))
    x[12:28, 12:28] = np.nan
    with pytest.warns(gd.GmrfWarning, match="ring inside holes"):
        assert_allclose(gd.fill_gaps(x, model), truth, atol=0.01)
    gap = np.isnan(x)
    load = ndimage.correlate(np.nan_to_num(x), model.stencil.values)[gap]
    exact = np.linalg.solve(model.precision(gap).toarray(), load)
    assert_allclose(gd.fill_gaps(x, model, damp=False, minimum=None).values[gap], exact, atol=1e-6)
    assert np.abs(exact - truth[gap]).max() > 3


def test_each_pass_reads_anew_but_work_that_frames_share_is_done_once():
    reads, shared = [], []

    def counted(log, block):
        log.append(1)
        return block

    x = gappy((2, 16, 16))
    meta = np.empty((0, 0, 0))
    lazy = da.from_array(x, (1, 16, 16)).map_blocks(lambda b: counted(reads, b), meta=meta)
    lazy += da.zeros((1, 1, 1)).map_blocks(lambda b: counted(shared, b), meta=meta)
    with tiles(8):
        filled = gd.fill_gaps(lazy, MODEL).values
    assert (len(reads), len(shared)) == (6, 1)
    assert_allclose(filled, gd.fill_gaps(x, MODEL), atol=1e-12)


def test_only_a_few_blocks_of_a_large_frame_are_in_memory_at_once():
    def count(key, result, graph, state, worker):
        held.append(sum(str(name[0]).startswith(("read", "cut")) for name in state["cache"]))

    held, x = [], da.ones((160, 160), chunks=16)
    with tiles(16), dask.config.set(num_workers=2), Callback(posttask=count):
        gd.fill_gaps(x, gd.GMRF([[0.0]])).sum().compute()
    assert 0 < max(held) <= 2 * 16  # two blocks and their neighbours, of 100 chunks


def test_a_cluster_gives_the_same_answer_also_for_persisted_data(local_client):
    x = gappy((20, 20), 0.4)
    expected = gd.fill_gaps(x, MODEL).values
    with local_client(workers=1, threads=2) as client, tiles(16):
        lazy = da.from_array(x, 12) + 0
        for source in lazy, client.persist(lazy) + 0:
            assert_allclose(client.compute(gd.fill_gaps(source, MODEL).data).result(), expected)


GRID = xr.DataArray(gappy((6, 7)), {"y": np.arange(6.0)}, ("y", "x"))


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (gd.Exponential(3), {}, "not a GMRF.*approximate"),
        (gd.GMRF(1.2 * MEMBRANE), {}, "no valid GMRF.*-0.2"),
        (gd.GMRF(ROOK, mean=np.zeros((7, 6))), {}, "mean of each pixel has the shape"),
        (gd.GMRF(ROOK, transform="log"), {}, "log needs values above 0"),
        (MODEL, {"domain": np.ones((6, 6))}, "domain has the shape"),
        (MODEL, {"domain": GRID[::-1]}, "from 5 to 0.*one direction"),
        (MODEL, {"max_distance": -1}, "max_distance"),
        (MODEL, {"minimum": "zero"}, "minimum"),
        (MODEL, {"confidence": 95}, "confidence"),
    ],
)
def test_bad_input_is_named(model, options, message):
    with pytest.raises(gd.InputError, match=message):
        uncertain(GRID, model, **options)


def test_an_infinite_cell_is_named():
    x = gappy((2, 20, 20))
    x[1, 17, 3] = np.inf
    with tiles(8), pytest.raises(gd.InputError, match="sample 1, row 17, column 3 is infinite"):
        gd.fill_gaps(x, MODEL).compute()
