import dask
import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import gmrfdask as gd
from gmrfdask._errors import WarningLog
from gmrfdask.clipped._pairwise import pair_probabilities
from gmrfdask.clipped._passes import pair_counts
from gmrfdask.lattice._lattice import as_lattice
from tests.clipped.maps import THIRDS, brute_counts, class_maps


def pairwise(classes, family=gd.Exponential, **options):
    return gd.fit_clipped(classes, family, method="pairwise", **options)


@settings(max_examples=12)
@given(
    shape=st.sampled_from([(1, 9, 70), (9, 3, 4), (2, 1, 131), (1, 40, 2)]),
    chunks=st.tuples(st.integers(1, 3), st.integers(3, 20), st.integers(20, 70)),
    max_lag=st.sampled_from([1, 4, 64]),
    wrap=st.booleans(),
    seed=st.integers(0, 99),
)
def test_counts_equal_brute_force_under_any_chunking(shape, chunks, max_lag, wrap, seed):
    rng = np.random.default_rng(seed)
    classes = rng.choice([0, 1, 2, np.nan], shape, p=[0.6, 0.25, 0.02, 0.13])
    with dask.config.set({"gmrfdask.block-cells": 64, "scheduler": "sync"}):
        found = pair_counts(
            as_lattice(da.from_array(classes, chunks)), max_lag, wrap, None, WarningLog()
        )
    for lag in {0, len(found.lags) - 1, seed % len(found.lags)}:
        expected = brute_counts(classes, found.counts.shape[2], *found.lags[lag], wrap)
        np.testing.assert_array_equal(found.counts[:, lag].sum(axis=0), expected)


@pytest.mark.parametrize("rho", [-0.2, 0, 0.6, 0.999])
@pytest.mark.parametrize("cuts", [[0], [-1, 0, 2.5], [0.5, 0.5, np.inf], [-np.inf, -0.3]])
def test_pair_probabilities_equal_scipy(cuts, rho):
    ends = np.clip([-9, *cuts, 9], -9, 9)
    law = stats.multivariate_normal(cov=[[1, rho], [rho, 1]])
    below = np.array([[law.cdf([h, k]) for k in ends] for h in ends])
    found = pair_probabilities(np.array(cuts, float), np.array([rho]))[0]
    np.testing.assert_allclose(found, np.diff(np.diff(below, axis=0)), atol=1e-7)


@pytest.mark.parametrize("thresholds", ["global", "sample"])
def test_the_estimate_maximises_the_pairwise_likelihood(thresholds):
    classes = class_maps(gd.Exponential(2), (16, 16), samples=2)
    fit = pairwise(classes, max_lag=2, thresholds=thresholds)
    lags = np.column_stack([fit.co_occurrence["dy"], fit.co_occurrence["dx"]])
    counts = [[brute_counts(frame[None], 3, *lag) for lag in lags] for frame in classes]
    cuts = np.broadcast_to(fit.thresholds, (2, 2))

    def loss(scale):
        rho = np.exp(-np.hypot(*lags.T) / scale)
        return -np.sum(counts * np.log([pair_probabilities(c, rho) for c in cuts]))

    best = optimize.minimize_scalar(loss, bounds=(0.5, 9), options={"xatol": 1e-7}).x
    assert fit.covariance.scale == pytest.approx(best, rel=2e-4)


@pytest.mark.parametrize(
    "truth",
    [
        gd.Exponential(4),
        gd.PoweredExponential(2.2, 1.3),
        gd.Matern(2, 1.5),
        gd.Spherical(9),
        gd.Circular(7),
        gd.RationalQuadratic(3, 2),
        gd.Wave(1.5),
    ],
    ids=repr,
)
def test_every_family_is_recovered_from_unequal_gappy_classes(truth):
    classes = class_maps(truth, (24, 24), [0.5, 1.3, 2.3], samples=256)
    classes[np.random.default_rng(0).random(classes.shape) < 0.3] = np.nan
    fit = gd.fit_clipped(classes, type(truth))
    assert fit.method == "pairwise"
    assert "147,456 cells" in fit.reason
    assert fit.misplaced < 0.02
    for name, error in fit.standard_errors.items():
        assert abs(getattr(fit.covariance, name) - getattr(truth, name)) < 3.5 * error
        assert error < 0.15 * getattr(truth, name)


@pytest.mark.parametrize("angle", [30, 90])
def test_nugget_and_anisotropy(angle):
    truth = gd.Exponential(6, variance=0.8, nugget=0.2, anisotropy=2, angle=angle)
    fit = pairwise(class_maps(truth, (64, 64), samples=48), nugget=True, isotropic=False)
    found = fit.covariance
    assert (found.scale, found.anisotropy, found.nugget) == pytest.approx((6, 2, 0.2), rel=0.08)
    assert found.angle % 180 == pytest.approx(angle, abs=3)
    assert fit.standard_errors["angle"] < 2


def test_standard_errors_match_the_spread_of_estimates():
    archives = class_maps(gd.Exponential(2), (16, 16), samples=30 * 12).reshape(30, 12, 16, 16)
    fits = [pairwise(archive) for archive in archives]
    spread = np.std([fit.covariance.scale for fit in fits], ddof=1)
    assert np.mean([f.standard_errors["scale"] for f in fits]) == pytest.approx(spread, rel=0.3)


def test_thresholds_for_each_sample_remove_changes_of_wetness():
    fields = gd.simulate(gd.Spherical(4), shape=(48, 48), samples=12, seed=0).values
    classes = np.digitize(fields + np.linspace(-1.5, 1.5, 12)[:, None, None], [0, 1]).astype(float)
    classes[3], classes[5] = 0, np.nan
    with pytest.warns(gd.GmrfWarning, match="1 of 12 frames"):
        fit = pairwise(classes, gd.Spherical, thresholds="sample")
    assert len(fit.warnings) == 2
    assert fit.covariance.scale == pytest.approx(4, rel=0.05)
    assert pairwise(classes, gd.Spherical).covariance.scale > 6
    with dask.config.set({"gmrfdask.block-cells": 900}):
        again = pairwise(
            da.from_array(classes, (1, 25, 30)), gd.Spherical, thresholds=fit.thresholds
        )
    assert again.covariance.scale == pytest.approx(fit.covariance.scale, rel=1e-6)


def test_an_all_missing_frame_changes_nothing():
    classes = class_maps(gd.Exponential(2), (40, 40), samples=2)
    padded = np.insert(classes, 1, np.nan, axis=0)
    assert pairwise(padded).covariance == pairwise(classes).covariance


@pytest.mark.parametrize("method", ["pairwise", "sem"])
@pytest.mark.parametrize(("labels", "absent"), [([0, 1, 3], 2), ([1, 2, 3], 0)])
def test_a_class_that_never_occurs_is_named_and_harmless(labels, absent, method):
    classes = class_maps(gd.Exponential(1), (20, 20))
    options = {"method": method, "steps": 12, "chains": 1, "seed": 0}
    with pytest.warns(gd.GmrfWarning, match=f"Class {absent} never occurs"):
        fit = gd.fit_clipped(np.take(labels, classes.astype(int)), gd.Exponential, **options)
    plain = gd.fit_clipped(classes, gd.Exponential, **options)
    assert fit.covariance.scale == pytest.approx(plain.covariance.scale, rel=1e-5)
    assert absent not in gd.look_alikes(fit, seed=0).values


def test_comparison_finds_the_family():
    classes = class_maps(gd.Spherical(8), (64, 64), samples=32)
    comparison = gd.compare_clipped(classes, ["exponential", gd.Spherical, gd.Wave])
    assert comparison.best.covariance == pairwise(classes, gd.Spherical).covariance
    behind = comparison.table.iloc[1:]
    assert (behind["behind_best"] > 2 * behind["standard_error"]).all()


def test_independent_cells_warn():
    with pytest.warns(gd.GmrfWarning, match="next to no dependence"):
        pairwise(np.random.default_rng(0).integers(3, size=(200, 200)))


@pytest.mark.parametrize(
    ("classes", "options", "message"),
    [
        (np.zeros((3, 5, 5)), {}, "All frames are dry"),
        (np.full((5, 5), np.nan), {}, "All cells are missing"),
        (np.full((5, 5), np.nan), {"thresholds": "sample"}, "All cells are missing"),
        (np.zeros((3, 5, 5)), {"thresholds": "sample"}, "of one class"),
        (np.arange(2)[:, None, None] * np.ones((5, 5)), {"thresholds": "sample"}, "of one class"),
        (np.eye(5) * 0.5, {}, "row 0, column 0 is 0.5.*--classes"),
        (np.eye(5) * 255, {}, "is 255.*--nodata"),
        (-np.eye(5), {"thresholds": "sample"}, "is -1"),
        (np.where(np.eye(5), np.inf, 0), {}, "infinite"),
        (np.arange(4).reshape(4, 1, 1), {}, "single cell"),
        (np.array([[0, *[np.nan] * 9, 1]]), {}, "no pairs"),
        (np.eye(5) * 2, {"thresholds": [0]}, "3 classes but 1 thresholds"),
        (np.eye(5), {"thresholds": [0, 0]}, "Class 1 occurs"),
        (np.eye(5), {"thresholds": THIRDS[::-1]}, "rising"),
        (np.eye(5), {"fixed": {"power": 1}}, "no parameter 'power'"),
        (np.eye(5), {"fixed": {"variance": 2}}, "variance 1"),
        (np.eye(5), {"nugget": 0.1}, "hold it: fixed={'nugget': 0.1}"),
        (np.eye(5), {"isotropic": "no"}, "True or False"),
        (np.eye(5), {"max_lag": 500}, "max_lag"),
        (np.eye(5), {"method": "ml"}, "method"),
    ],
)
def test_bad_input(classes, options, message):
    with pytest.raises(gd.InputError, match=message):
        gd.fit_clipped(classes, gd.Exponential, **options)
