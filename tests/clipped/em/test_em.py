import dask
import dask.array as da
import numpy as np
import pytest

import gmrfdask as gd
from gmrfdask.clipped.em import _chains, _torus
from gmrfdask.clipped.em._steps import split_rhat
from gmrfdask.clipped.em._torus import choose_torus, tapered_torus
from gmrfdask.fields._families import FAMILIES, shape_parameters
from gmrfdask.fields.fitting._parameters import Parameters
from tests.clipped.maps import THIRDS, class_maps

pytestmark = pytest.mark.filterwarnings("ignore:The EM chains have not converged")


@pytest.fixture(autouse=True)
def _one_thread():
    with dask.config.set(scheduler="sync"):
        yield


def test_the_default_on_a_small_image():
    fit = gd.fit_clipped(class_maps(gd.Spherical(5), (32, 32))[0].astype(int), gd.Spherical, seed=0)
    assert fit.method == "sem"
    assert "stochastic EM (chosen because 1,024 cells" in repr(fit)
    assert abs(fit.covariance.scale - 5) < 3 * fit.standard_errors["scale"] < 0.75
    assert fit.rhat["scale"] <= 1.1
    assert fit.trace.sizes["chain"] == 4
    assert not fit.warnings


@pytest.mark.parametrize("method", ["sem", "mcem"])
def test_em_finds_the_exact_likelihoods_peak_and_curvature(method):
    # Frames of two cells are independent pairs, whose signs agree with a known probability.
    classes = class_maps(gd.Exponential(1.5), (1, 2), [0], samples=300)
    agree = np.mean(classes[:, 0, 0] == classes[:, 0, 1])

    def scale(share):
        return -1 / np.log(np.sin(np.pi * (share - 0.5)))

    error = (scale(agree + 1e-6) - scale(agree)) / 1e-6 * np.sqrt(agree * (1 - agree) / 300)
    fit = gd.fit_clipped(
        classes, gd.Exponential, method=method, thresholds=[0], boundary="torus",
        chains=1, steps=800, sweeps=2, seed=0,
    )  # fmt: skip
    assert fit.covariance.scale == pytest.approx(scale(agree), abs=0.4 * error)
    assert fit.standard_errors["scale"] == pytest.approx(error, rel=0.25)


def test_many_classes_give_the_gaussian_estimate():
    field = gd.simulate(gd.Spherical(5), shape=(32, 32), boundary="torus", seed=3).values[0]
    lags = np.minimum(np.arange(32), 32 - np.arange(32))

    def deviance(scale):
        matrix = gd.BlockCirculant(gd.Spherical(scale)(lags[:, None], lags))
        return matrix.log_determinant() + matrix.inverse().quadratic_form(field)

    cuts = np.linspace(-2.5, 2.5, 31)
    fit = gd.fit_clipped(
        np.digitize(field, cuts), gd.Spherical, thresholds=cuts, boundary="torus", chains=1, seed=0
    )
    assert fit.covariance.scale == pytest.approx(
        min(np.arange(4.5, 5.5, 0.01), key=deviance), abs=0.04
    )


def test_two_parameter_exponential_with_missing_cells():
    classes = class_maps(gd.PoweredExponential(2.21, 1.3), (48, 48))
    classes[:, 10:20, 10:20] = np.nan
    fit = gd.fit_clipped(
        classes, gd.PoweredExponential, thresholds=THIRDS, chains=1, steps=150, seed=0
    )
    assert fit.covariance(0, 1) == pytest.approx(0.7, abs=0.04)
    assert fit.covariance.power == pytest.approx(1.3, abs=0.12)


@pytest.mark.filterwarnings("ignore:The correlation reaches too far")
@pytest.mark.parametrize("family", FAMILIES.values())
def test_every_family_runs_with_all_its_parameters(family):
    truth = family(1.5 if family is gd.Wave else 2.5, variance=0.9, nugget=0.1)
    fit = gd.fit_clipped(
        class_maps(truth, (16, 16), samples=6), family, method="sem", nugget=True, isotropic=False,
        chains=1, steps=16, seed=0,
    )  # fmt: skip
    assert len(fit.standard_errors) == 4 + len(shape_parameters(family))
    assert np.ptp(fit.trace.values, axis=1).min() > 0
    lags = np.arange(1, 4)
    np.testing.assert_allclose(fit.covariance(0, lags), truth(0, lags), atol=0.15)


def test_tiles_give_one_answer_under_any_chunking_and_scheduler():
    classes = class_maps(gd.Spherical(4), (150, 300))
    classes[:, :, :50] = np.nan

    def fit(data, **config):
        with dask.config.set(config):
            return gd.fit_clipped(
                data, gd.Spherical, method="sem", tile=50, chains=1, steps=8, seed=1
            )

    plain = fit(classes)
    assert (plain.options["tiles"], plain.cells_used) == (15, 150 * 250)
    assert plain.covariance.scale == pytest.approx(4, rel=0.04)
    chunked = fit(da.from_array(classes, (1, 64, 77)), scheduler="threads", num_workers=4)
    np.testing.assert_array_equal(chunked.trace, plain.trace)


def test_dry_and_missing_frames_are_left_out_of_em():
    classes = class_maps(gd.Spherical(4), (24, 24), samples=4)
    classes[0], classes[2] = 0, np.nan
    with pytest.warns(gd.GmrfWarning, match="1 of 4 frames"):
        fit = gd.fit_clipped(classes, gd.Spherical, thresholds="sample", chains=1, steps=60, seed=0)
    assert fit.cells_used == 2 * 24 * 24
    assert fit.covariance.scale == pytest.approx(4, rel=0.15)


def test_a_smooth_field_goes_to_pairwise_and_em_on_it_warns():
    classes = class_maps(gd.Matern(1.5, 3), (24, 24))
    options = {"fixed": {"smoothness": 3}, "steps": 12, "seed": 0}
    assert "smooth" in gd.fit_clipped(classes, gd.Matern, **options).reason
    with pytest.warns(gd.GmrfWarning, match="have not converged"):
        gd.fit_clipped(classes, gd.Matern, method="sem", **options)


def test_rhat_sees_drift_and_disagreement():
    noise = np.random.default_rng(0).standard_normal((4, 500, 1))
    assert split_rhat(noise) < 1.01
    assert split_rhat(noise + np.arange(4)[:, None, None]) > 1.4
    assert split_rhat(noise + np.linspace(0, 4, 500)[:, None]) > 1.2


@pytest.mark.parametrize("family", FAMILIES.values())
def test_the_tapered_torus_is_valid_at_every_scale(family):
    torus = tapered_torus(Parameters(family(1.0), ("scale",)), (12, 20), "window")
    assert all(torus.valid(np.log([scale])) for scale in (0.3, 3, 30, 3000))


def test_the_torus_stays_valid_well_beyond_the_start():
    # With shortest lags it turned invalid near scale 11, where chains then stuck.
    torus = choose_torus(Parameters(gd.Exponential(1), ("scale",)), np.log([7]), (48, 48), "window")
    assert torus.valid(np.log([20]))
    assert torus.error(np.log([7]), (48, 48)) < 1e-4


def test_chains_on_an_invalid_torus_start_again_on_the_tapered_one(monkeypatch):
    classes = class_maps(gd.Exponential(6), (8, 8), samples=10)

    def fit(torus_of):
        monkeypatch.setattr(_chains, "choose_torus", lambda parameters, *_: torus_of(parameters))
        with pytest.warns(gd.GmrfWarning, match="reaches too far"):
            return gd.fit_clipped(classes, gd.Exponential, method="sem", chains=1, steps=8, seed=0)

    cramped = fit(lambda parameters: _torus.Torus(parameters, (8, 8), _torus._shortest))
    tapered = fit(lambda parameters: tapered_torus(parameters, (8, 8), "window"))
    np.testing.assert_array_equal(cramped.trace, tapered.trace)


def test_too_much_em_is_refused():
    classes = class_maps(gd.Spherical(3), (256, 256))
    with pytest.raises(gd.InputError, match="over the limit"):
        gd.fit_clipped(classes, gd.Spherical, method="mcem", chains=500)
