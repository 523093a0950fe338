"""Each sampler is linear in its noise, so its covariance can be computed exactly."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import signal

import gmrfdask as gd
from gmrfdask.fields._convolution import square_root
from gmrfdask.fields._embedding import embed, smallest_torus
from gmrfdask.fields._sampler import choose_sampler
from gmrfdask.fields._stationary import on_plane, on_torus

SKEWED = gd.GMRF([[0.1, 0.05, 0], [0.25, 0, 0.25], [0, 0.05, 0.1]], 2.0)


def covariance_of_draws(sampler):
    """Feed the sampler each unit vector in place of noise."""
    sizes = []

    def unit(i):
        def standard_normal(shape):
            noise = np.zeros(shape)
            noise.flat[i] = 1
            sizes.append(noise.size)
            return noise

        return sampler.draw(SimpleNamespace(standard_normal=standard_normal)).ravel()

    unit(0)
    factor = np.array([unit(i) for i in range(sizes[0])])
    return factor.T @ factor


def lags(shape):
    y, x = np.indices(shape).reshape(2, -1)
    return y[:, None] - y, x[:, None] - x


def by_quadrature(model, dy, dx):
    f = (np.arange(200) + 0.5) / 200
    waves = np.exp(2j * np.pi * np.outer(np.arange(-20, 21), f))
    return (waves @ model.spectrum(f[:, None], f) @ waves.T).real[dy + 20, dx + 20] / f.size**2


@pytest.mark.parametrize("shape", [(4, 5), (1, 8), (7, 2), (1, 1)])
@pytest.mark.parametrize(
    "model",
    [
        gd.Exponential(1, nugget=0.3, variance=4),
        gd.Spherical(2.5),
        gd.Matern(2, 1.5, anisotropy=3, angle=25),
        gd.Wave(0.5),
        gd.PoweredExponential(30, 2),
        SKEWED,
    ],
    ids=lambda model: type(model).__name__,
)
def test_windows_have_exactly_the_models_covariance(model, shape):
    wanted = by_quadrature(model, *lags(shape)) if model is SKEWED else model(*lags(shape))
    drawn = covariance_of_draws(choose_sampler(model, shape, "window"))
    np.testing.assert_allclose(drawn, wanted, atol=1e-8)


@pytest.mark.parametrize("shape", [(4, 6), (5, 5), (2, 7)])
def test_gmrf_on_a_torus_inverts_its_precision(shape):
    precision = gd.GMRF(SKEWED.stencil, 2.0, torus=shape).precision(shape).toarray()
    drawn = covariance_of_draws(choose_sampler(SKEWED, shape, "torus"))
    np.testing.assert_allclose(drawn @ precision, np.eye(len(drawn)), atol=1e-10)


@pytest.mark.parametrize(
    "model",
    [gd.Matern(6, 2), gd.Exponential(2000), gd.Spherical(500, anisotropy=2, angle=60)],
    ids=repr,
)
def test_negative_eigenvalues_enlarge_the_torus_whatever_the_variance(model):
    shape, tori = (20, 24), []
    for variance in 1e-6, 1e6:
        plane = on_plane(model.replace(variance=variance))
        assert on_torus(plane.model, smallest_torus(plane, shape)).eigenvalues.min() < 0
        found = embed(plane, shape)
        assert found.misfit.negligible
        assert found.circulant.eigenvalues.min() >= 0
        dy, dx = lags(shape)
        np.testing.assert_allclose(
            found.circulant.base[dy, dx] / variance, model(dy, dx), atol=1e-8
        )
        tori.append(found.circulant.shape)
    assert tori[0] == tori[1]


def test_a_torus_that_cannot_grow_reports_its_true_error():
    model, shape, errors = gd.Wave(1), (4, 5), []
    for variance in 1e-6, 1e6:
        found = embed(on_plane(model.replace(variance=variance)), shape, max_cells=600)
        error = np.abs(covariance_of_draws(found) / variance - model(*lags(shape))).max()
        assert found.misfit.covariance == pytest.approx(error)
        errors.append(error)
    assert errors[0] == pytest.approx(errors[1])
    assert errors[0] > 1e-3


@pytest.mark.parametrize(
    "model", [gd.Matern(2, 1, anisotropy=2, angle=30, nugget=0.1), gd.Circular(4), SKEWED], ids=type
)
def test_a_kernel_is_the_square_root(model):
    found = square_root(on_plane(model), (9000, 9000))
    achieved = signal.fftconvolve(found.kernel, found.kernel[::-1, ::-1])
    dy, dx = np.mgrid[-20:21, -20:21]
    wanted = by_quadrature(model, dy, dx) if model is SKEWED else model(dy, dx)
    middle = len(achieved) // 2
    np.testing.assert_allclose(achieved[middle + dy, middle + dx], wanted, atol=1e-8)


def test_a_truncated_kernel_reports_its_error(monkeypatch):
    monkeypatch.setattr("gmrfdask.fields._convolution.RADII", (32,))
    model = gd.Exponential(15)
    found = square_root(on_plane(model), (9000, 9000))
    achieved = signal.fftconvolve(found.kernel, found.kernel)
    error = np.abs(achieved - model(*np.mgrid[-64:65, -64:65])).max()
    assert error > 0.01
    assert found.misfit.covariance == pytest.approx(error)
    assert found.misfit.roughness < 0.01


def test_gmrf_covariance_needs_whole_lags():
    dy, dx = np.mgrid[-3:4, -3:4]
    np.testing.assert_allclose(SKEWED.covariance(dy, dx), by_quadrature(SKEWED, dy, dx), atol=1e-10)
    with pytest.raises(gd.InputError, match="whole"):
        SKEWED.covariance(0.5, 0)
