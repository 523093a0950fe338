import dask
import dask.array as da
import numpy as np
import pytest
import scipy.ndimage
import scipy.optimize
import scipy.stats
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import gmrfdask as gd
from tests.engine.chunkings import ragged
from tests.selection.reference import (
    complete,
    design,
    disc_pairs,
    least_squares,
    markov_field,
    weights_of,
)

WEAK = {(0, 1): 0.1, (1, 0): 0.05}


def small_blocks(cells):
    return dask.config.set({"gmrfdask.block-cells": cells}, scheduler="sync")


@given(
    data=st.data(),
    shape=st.tuples(st.sampled_from([2, 3, 9]), st.integers(20, 40), st.integers(20, 40)),
    order=st.integers(1, 5),
    isotropic=st.booleans(),
    boundary=st.sampled_from(["window", "torus"]),
    missing=st.sampled_from([0, 0.01]),
    mean=st.sampled_from(["global", "sample", "pixel", 2.9]),
    block_cells=st.sampled_from([300, 5000]),
)
def test_fit_equals_least_squares_under_any_chunking(
    data, shape, order, isotropic, boundary, missing, mean, block_cells
):
    x = 3 + markov_field(shape, WEAK)
    x[np.random.default_rng(1).random(shape) < missing] = np.nan
    x[0, 5:9, 3:11] = np.nan
    axes = {"global": None, "sample": (1, 2), "pixel": 0}
    means = (
        np.ma.masked_invalid(x).mean(axes[mean], keepdims=True).filled(np.nan)
        if mean in axes
        else mean
    )
    weights, variance = least_squares(x - means, order, isotropic, boundary == "torus")
    with small_blocks(block_cells):
        lazy = da.from_array(x, chunks=data.draw(ragged(shape, 2)))
        stats = gd.lattice_stats(lazy, 3, boundary=boundary, mean=mean)
    model = gd.fit_gmrf(stats, order, isotropic=isotropic)
    np.testing.assert_allclose(weights_of(model.stencil, order), weights, atol=1e-10)
    assert model.conditional_variance == pytest.approx(variance, rel=1e-10)
    np.testing.assert_allclose(model.mean, np.squeeze(means), rtol=1e-12)


def test_a_large_masked_lattice_equals_least_squares():
    x = markov_field((8, 150, 170)).astype(np.float32)
    x[:, np.hypot(*np.mgrid[-75:75, -85:85]) > 80] = np.nan
    weights, _ = least_squares(x.astype(float) - np.nanmean(x, dtype=float), 18)
    np.testing.assert_allclose(weights_of(gd.fit_gmrf(x, 18).stencil, 18), weights, atol=1e-11)


@pytest.mark.parametrize("boundary", ["window", "torus"])
@pytest.mark.parametrize("chunk", [32, (2, 65)], ids=["one cell over", "thinner than the halo"])
def test_chunks_do_not_change_the_statistics(boundary, chunk):
    x = markov_field((65, 65))
    with small_blocks(np.prod(np.broadcast_to(chunk, 2))):
        pieces = gd.lattice_stats(da.from_array(x, chunks=chunk), 3, boundary=boundary)
    found, whole = (
        gd.select_neighbourhood(s) for s in (pieces, gd.lattice_stats(x, 3, boundary=boundary))
    )
    xr.testing.assert_allclose(found.candidates, whole.candidates, rtol=1e-11)
    xr.testing.assert_allclose(found.model.standard_errors, whole.model.standard_errors, rtol=1e-8)


@pytest.mark.parametrize(("boundary", "rho"), [("window", None), ("torus", None), ("window", 2.0)])
def test_where_the_constraint_binds_the_fit_equals_a_general_solvers(boundary, rho):
    x = scipy.ndimage.gaussian_filter(
        np.random.default_rng(0).standard_normal((30, 36)), 1.5, mode="wrap"
    )
    rows = complete(design(x, disc_pairs(2), boundary == "torus"))
    counts = (30, 36) if boundary == "torus" else (600, 600)
    frequencies = 2 * np.pi * np.indices(counts).reshape(2, -1).T / counts
    cosines = 2 * np.cos(frequencies @ np.transpose(disc_pairs(2)))
    gram = rows.T @ rows / (rows[:, 0] @ rows[:, 0])
    reference, worst = least_squares(x, 2, torus=boundary == "torus")[0], set()
    for _ in range(15):
        worst |= {(cosines @ reference).argmax(), (cosines @ reference).argmin()}
        limits = 1 - (rho or np.inf), 1 - 1e-6
        reference = scipy.optimize.minimize(
            lambda t: (
                t @ gram[1:, 1:] @ t - 2 * gram[0, 1:] @ t,
                2 * (gram[1:, 1:] @ t - gram[0, 1:]),
            ),
            np.zeros(4),
            jac=True,
            method="SLSQP",
            constraints=scipy.optimize.LinearConstraint(cosines[list(worst)], *limits),
            options={"ftol": 1e-16, "maxiter": 500},
        ).x
    model = gd.fit_gmrf(x, 2, boundary=boundary, mean=0, rho=rho)
    assert np.abs(reference - least_squares(x, 2, torus=boundary == "torus")[0]).max() > 1e-3
    np.testing.assert_allclose(weights_of(model.stencil, 2), reference, atol=1e-6)
    assert model.on_boundary or model.eigenvalue_range[1] == pytest.approx(rho)


def test_offset_and_storage_type_do_not_change_the_model():
    x = np.round(64 * markov_field((2, 60, 60))) / 16  # exact in every type below
    reference = gd.fit_gmrf(x, 4)
    for stored, scale in (
        (x + 1e6, 1),
        ((x + 1e6).astype(np.float32), 1),
        ((16 * x).astype(np.int16), 16),
    ):
        model = gd.fit_gmrf(stored, 4)
        np.testing.assert_allclose(model.stencil, reference.stencil, atol=1e-11)
        assert model.conditional_variance / scale**2 == pytest.approx(
            reference.conditional_variance
        )


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_units_do_not_change_the_stencil(scale):
    x = markov_field((40, 40))
    np.testing.assert_allclose(
        gd.fit_gmrf(x * scale, 3).stencil, gd.fit_gmrf(x, 3).stencil, atol=1e-11
    )


@pytest.mark.parametrize(
    ("name", "function"),
    [("log1p", np.log1p), ("sqrt", np.sqrt), ("log", np.log), ("dB", lambda v: 10 * np.log10(v))],
)
def test_transforms_apply_before_anything_else(name, function):
    x = np.exp(markov_field((30, 30)))
    model, reference = gd.fit_gmrf(x, 2, transform=name), gd.fit_gmrf(function(x), 2)
    np.testing.assert_allclose(model.stencil, reference.stencil, atol=1e-12)
    assert (model.transform, model.mean) == (name, pytest.approx(reference.mean))


@pytest.mark.parametrize(
    ("shape", "method"), [((48, 48), "cls"), ((11, 16, 16), "cls"), ((24, 24), "likelihood")]
)
def test_standard_errors_match_the_estimators_variance(shape, method):
    # Both estimators solve equations in the periodogram, whose ordinates are independent.
    frequencies = 2 * np.pi * np.indices(shape[-2:]).reshape(2, -1).T / shape[-2:]
    cosines = 2 * np.cos(frequencies @ np.transpose(disc_pairs(1)))
    spectrum = 1 / (1 - cosines @ [WEAK[pair] for pair in disc_pairs(1)])
    if method == "cls":
        inverse = np.linalg.inv(cosines.T * spectrum @ cosines)
        variances = 2 * np.diag(inverse @ cosines.T @ cosines @ inverse)
    else:
        slopes = np.column_stack([cosines * spectrum[:, None], np.ones(len(spectrum))])
        variances = 2 * np.diag(np.linalg.inv(slopes.T @ slopes))[:2]
    repeats, tolerance = (40, 0.12) if method == "cls" else (10, 0.04)
    options = {"boundary": "torus", "method": method, "mean": 0}
    models = [gd.fit_gmrf(markov_field(shape, WEAK, seed), 1, **options) for seed in range(repeats)]
    errors = np.array([weights_of(model.standard_errors, 1) for model in models])
    expected = np.sqrt(variances / np.prod(shape[:-2]))
    np.testing.assert_allclose(np.sqrt(np.mean(errors**2, axis=0)), expected, rtol=tolerance)


def test_likelihood_fit_maximises_the_dense_gaussian_density():
    x = markov_field((3, 7, 8))

    def deviance(parameters):
        stencil = np.zeros((3, 3))
        for (dy, dx), weight in zip(disc_pairs(2), parameters[1:], strict=True):
            stencil[1 + dy, 1 + dx] = stencil[1 - dy, 1 - dx] = weight
        precision = gd.GMRF(stencil, parameters[0], torus=(7, 8)).precision((7, 8)).toarray()
        return (
            -2
            * scipy.stats.multivariate_normal(cov=np.linalg.inv(precision))
            .logpdf(x.reshape(3, -1))
            .sum()
        )

    model = gd.fit_gmrf(x, 2, boundary="torus", mean=0, method="likelihood")
    best = np.append(model.conditional_variance, weights_of(model.stencil, 2))
    slopes = [(deviance(best + step) - deviance(best - step)) / 2e-5 for step in 1e-5 * np.eye(5)]
    np.testing.assert_allclose(slopes, 0, atol=1e-3)
    for criterion, price in ("aic", 2), ("bic", np.log(x.size)):
        chosen = gd.select_neighbourhood(x, 3, boundary="torus", mean=0, criterion=criterion)
        assert chosen.candidates[criterion][2] == pytest.approx(deviance(best) + 4 * price)
        assert chosen.order == chosen.candidates[criterion].argmin("order")


def test_axes_are_the_last_two_unless_named_and_the_orientation_is_stated():
    values = markov_field((3, 30, 40))
    coords = {"lat": np.linspace(60, 50, 30, dtype="f4"), "lon": np.arange(40.0)}
    x = xr.DataArray(values, coords, ("time", "lat", "lon"))
    shuffled = x.expand_dims(level=1).transpose("lon", "level", "lat", "time")
    model = gd.fit_gmrf(shuffled, 2, dims=("lat", "lon"))
    np.testing.assert_allclose(model.stencil, gd.fit_gmrf(values, 2).stencil, atol=1e-12)
    assert model.stencil.attrs["orientation"] == "dy > 0 is falling lat, dx > 0 is rising lon"
    time_last = gd.fit_gmrf(x.transpose("lat", "lon", "time"), 2)
    xr.testing.assert_allclose(time_last.stencil, model.stencil, atol=1e-12)
    table = gd.fit_gmrf(xr.DataArray(values[0], dims=("sample", "variable")), 2)
    xr.testing.assert_allclose(table.stencil, gd.fit_gmrf(values[0], 2).stencil)


def test_masked_arrays_keep_their_mask():
    x = markov_field((30, 30))
    x[3, 4] = np.nan
    masked = np.ma.masked_equal(np.nan_to_num(x, nan=-5000), -5000)
    for given_as in masked, da.from_array(masked, chunks=20):
        np.testing.assert_allclose(gd.fit_gmrf(given_as, 1).stencil, gd.fit_gmrf(x, 1).stencil)


def test_order_zero_is_the_mean_and_the_variance():
    x = markov_field((12, 2))
    model = gd.fit_gmrf(x, 0)
    assert (model.stencil.shape, model.nodes) == ((1, 1), 24)
    assert (model.mean, model.conditional_variance) == pytest.approx((x.mean(), x.var()))


def test_a_pure_trend_is_fitted_with_a_warning():
    with pytest.warns(gd.GmrfWarning, match="almost exactly"):
        model = gd.fit_gmrf(np.add.outer(np.arange(30.0), np.arange(30.0)), 2)
    assert model.eigenvalue_range[0] > 0
