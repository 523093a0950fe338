import numpy as np
import pytest
import xarray as xr

import gmrfdask as gd
from tests.selection.reference import complete, design, disc_pairs, markov_field

WEAK = {(0, 1): 0.1, (1, 0): 0.05}


@pytest.mark.parametrize("criterion", ["auto", "slope", "cv"])
@pytest.mark.parametrize("isotropic", [False, True])
def test_the_true_order_is_found(criterion, isotropic):
    weights = {(0, 1): 0.15, (1, 0): 0.15, (1, 1): 0.05, (1, -1): 0.05}
    stats = [gd.lattice_stats(markov_field((120, 120), weights, seed), 5) for seed in range(9)]
    orders = [
        gd.select_neighbourhood(s, isotropic=isotropic, criterion=criterion).order for s in stats
    ]
    assert min(orders) == 2
    assert np.median(orders) <= (3 if criterion == "cv" else 2)  # held-out error is a weak penalty


def test_white_noise_needs_no_neighbours():
    chosen = gd.select_neighbourhood(np.random.default_rng(0).standard_normal((4, 80, 80)))
    assert (chosen.order, chosen.adequate_order, chosen.warnings) == (0, 0, ())
    assert len(chosen.plot().axes) == 4


@pytest.mark.parametrize("shape", [(16, 20, 22), (2, 64, 40)], ids=["runs", "bands"])
def test_candidates_equal_explicit_cross_validation_on_common_nodes(shape):
    x = markov_field(shape, WEAK)
    x[1, 7, 9] = np.nan
    chosen = gd.select_neighbourhood(x, 2, mean=0, criterion="cv")
    common = ~np.isnan(design(x, disc_pairs(3))).any(axis=-1)
    sample, row, _ = np.nonzero(common)
    folds = sample // 2 if shape[0] == 16 else row // 8
    for order in range(4):
        rows = design(x, disc_pairs(order))[common]

        def residuals(fit_on, rows=rows):
            return rows[:, 0] - rows[:, 1:] @ np.linalg.lstsq(rows[fit_on, 1:], rows[fit_on, 0])[0]

        held_out = np.concatenate([residuals(folds != k)[folds == k] for k in range(8)])
        candidate = chosen.candidates.sel(order=order)
        assert candidate["contrast"] == pytest.approx(
            np.mean(residuals(folds >= 0) ** 2), rel=1e-10
        )
        assert candidate["held_out_error"] == pytest.approx(np.mean(held_out**2), rel=1e-10)
    assert chosen.order == chosen.candidates["held_out_error"].argmin("order")
    assert chosen.node_share == pytest.approx(common.sum() / (x.size - 1))
    # The winner is fitted again on its own, more numerous, nodes.
    assert chosen.model.nodes == len(complete(design(x, disc_pairs(chosen.order))))
    xr.testing.assert_allclose(chosen.model.stencil, gd.fit_gmrf(x, chosen.order, mean=0).stencil)


def test_slope_takes_twice_the_penalty_of_the_largest_jump():
    chosen = gd.select_neighbourhood(
        markov_field((20, 20)), 6.4, isotropic=True, boundary="torus", criterion="slope"
    )
    table = chosen.candidates

    def dimension(penalty):
        return int(
            table.dimension[(table.contrast + penalty * table.dimension / 400).argmin("order")]
        )

    falls = [
        dimension(p * 0.99999) - dimension(p * 1.00001) for p in chosen.path.penalty.values[1:]
    ]
    assert dimension(chosen.jump * 0.99999) - dimension(chosen.jump * 1.00001) == max(falls)
    assert table.dimension[chosen.order] == dimension(2 * chosen.jump)


def test_auto_keeps_the_large_discs_that_the_jump_wrongly_drops():
    truth = gd.Spherical(3)
    stats = gd.lattice_stats(gd.simulate(truth, shape=(300, 300), seed=0), 6)
    auto, slope = (
        gd.select_neighbourhood(stats, isotropic=True, criterion=c) for c in ("auto", "slope")
    )
    assert gd.prediction_loss(auto.model, truth) < gd.prediction_loss(slope.model, truth) / 5


def test_a_radius_too_small_is_pointed_out():
    x = markov_field((100, 100), {(0, 1): 0.15, (3, 0): 0.25})
    with pytest.warns(gd.GmrfWarning, match="radius 3 may be too small"):
        gd.select_neighbourhood(x, 3)
    assert gd.select_neighbourhood(x, 5).warnings == ()


def test_scattered_gaps_shrink_the_default_radius_and_warn_of_a_given_one():
    x = markov_field((300, 300))
    x[np.random.default_rng(1).random(x.shape) < 0.05] = np.nan
    with pytest.warns(gd.GmrfWarning, match="reduced from 6 to 3"):
        shrunk = gd.select_neighbourhood(x)
    assert (shrunk.order, shrunk.node_share) == (2, pytest.approx(0.95**28, abs=0.03))
    with pytest.warns(gd.GmrfWarning, match=r"0\.\d+% of the observed") as caught:
        kept = gd.select_neighbourhood(x, 6)
    assert kept.candidates.radius[-1] == 6
    assert kept.warnings == tuple(str(each.message) for each in caught)
    assert caught[0].filename == __file__


def with_cell(value):
    x = markov_field((2, 20, 20))
    x[1, 4, 7] = value
    return x


@pytest.mark.parametrize(
    ("x", "options", "cause"),
    [
        (np.arange(10.0).reshape(2, 5), {"radius": 3}, "2 x 5 is too small for radius 3"),
        (np.full((20, 20), np.nan), {}, "All cells are missing"),
        (np.full((20, 20), 0.1), {}, "constant"),
        (np.zeros((3, 20, 20)), {}, "dry"),
        (with_cell(np.inf), {}, "sample 1, row 4, column 7 is infinite"),
        (with_cell(0) ** 2, {"transform": "log"}, "log1p"),
        (with_cell(0), {"transform": "sqrt"}, "at least 0"),
        (
            np.where(np.indices((20, 20)).sum(0) % 2, np.nan, markov_field((20, 20))),
            {},
            "fewer gaps",
        ),
        (np.pad(np.zeros((18, 18)), 1, constant_values=1), {"mean": 0}, "constant on the cells"),
        (with_cell(0)[0], {"mean": "pixel"}, "one sample"),
        (with_cell(0), {"radius": 50}, "at most 12"),
        (with_cell(0), {"criterion": "best"}, "'auto'"),
        (with_cell(0), {"criterion": "aic"}, "torus"),
        (with_cell(np.nan), {"criterion": "aic", "boundary": "torus"}, "without gaps"),
        (with_cell(0), {"rho": 1}, "above 1"),
        (with_cell(0), {"dims": ("y", "z")}, "sample, y, x"),
        (np.arange(9.0), {}, "shape"),
        (with_cell(0) * 1j, {}, "real numbers"),
        ("rain.nc", {}, "open_lattice"),
    ],
)
@pytest.mark.filterwarnings("ignore::gmrfdask.GmrfWarning")
def test_bad_input_names_its_cause(x, options, cause):
    with pytest.raises(gd.InputError, match=cause):
        gd.select_neighbourhood(x, **options)


@pytest.mark.parametrize("mean", ["global", "sample", "pixel"])
@pytest.mark.filterwarnings("ignore::gmrfdask.GmrfWarning")
def test_dry_and_missing_frames_among_wet_ones_leave_no_nan(mean):
    x = np.maximum(markov_field((8, 30, 30)), 0)
    x[2], x[5] = 0, np.nan
    chosen = gd.select_neighbourhood(x, 3, mean=mean)
    assert np.isfinite(chosen.candidates.to_dataarray()).all()
    assert np.isfinite(chosen.model.standard_errors).all()
    assert any("1 of 8 samples are wholly missing" in w for w in chosen.warnings) == (
        mean == "sample"
    )


def test_data_in_one_fold_have_a_named_outcome():
    x = np.full((8, 40, 40), np.nan)
    x[3] = markov_field((40, 40))
    with pytest.warns(gd.GmrfWarning, match="one fold"):
        assert gd.select_neighbourhood(x, 3).order >= 1
    with pytest.raises(gd.InputError, match="one fold"):
        gd.select_neighbourhood(x, 3, criterion="cv")


@pytest.mark.parametrize(("sentinel", "dtype"), [(-9999, "f4"), (65535, "u2"), (9.96921e36, "f4")])
@pytest.mark.filterwarnings("ignore::gmrfdask.GmrfWarning")
def test_an_undeclared_sentinel_is_named(sentinel, dtype):
    x = (100 + 10 * markov_field((40, 40))).astype(dtype)
    x[:, :15] = sentinel
    text = gd.select_neighbourhood(x, 3).warnings[0]
    assert "37.5%" in text
    assert np.array(text.split("--nodata ")[1].split()[0], float).astype(dtype) == x[0, 0]


def test_a_saturated_byte_is_no_sentinel():
    x = np.clip(200 + 30 * markov_field((60, 60)), 0, 255).astype("u1")
    assert gd.select_neighbourhood(x, 3).warnings == ()


@pytest.mark.parametrize(
    ("path", "options"),
    [
        ("rain/openmrg_rad_8d.nc", {}),
        ("rain/CHIRPS5km.tif", {}),
        ("satellite/bonn_gtopo.tif", {}),
        ("satellite/MODIS_ARRAY.nc", {}),
        ("satellite/olci_north_sea.zarr", {"var": "conc_chl"}),
    ],
)
@pytest.mark.filterwarnings("ignore::gmrfdask.GmrfWarning")
def test_real_rasters_get_a_valid_model_near_the_best_held_out_error(real_data, path, options):
    chosen = gd.select_neighbourhood(gd.open_lattice(real_data / path, **options))
    errors = chosen.candidates["held_out_error"]
    assert errors[chosen.order] <= 1.005 * errors.min() < 0.6 * errors[0]
    angles = np.linspace(-0.5, 0.5, 801)
    assert chosen.model.spectrum(angles[:, None], angles).min() > 0
