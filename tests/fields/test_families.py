import gstools
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special

import gmrfdask as gd
from gmrfdask.cli.options._models import FAMILY_NAMES
from gmrfdask.fields._families import FAMILIES, as_family, parameter_bounds, reach

DISTANCES = np.array([0, 0.3, 1, 2.5, 2.999, 3, 7, 40])


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (gd.Exponential(3), gstools.Exponential(len_scale=3)),
        (gd.PoweredExponential(3, 1.3), gstools.Stable(len_scale=3, alpha=1.3)),
        (gd.Matern(3, 1), gstools.Matern(len_scale=3, nu=1)),
        (gd.Matern(3, 0.25), gstools.Matern(len_scale=3 * 0.25**0.5, nu=0.25)),
        (gd.Spherical(3), gstools.Spherical(len_scale=3)),
        (gd.Circular(3), gstools.Circular(dim=2, len_scale=3)),
        (gd.RationalQuadratic(3, 2), gstools.Rational(len_scale=3 / 2**0.5, alpha=2)),
        (gd.Wave(3), gstools.JBessel(dim=2, len_scale=3, nu=0.5)),
    ],
    ids=lambda model: type(model).__name__,
)
def test_correlations_equal_gstools(ours, theirs):
    np.testing.assert_allclose(ours(0, DISTANCES), theirs.correlation(DISTANCES), atol=1e-12)


def test_anisotropy_equals_gstools():
    dy, dx = np.random.default_rng(0).normal(0, 4, (2, 50))
    theirs = gstools.Exponential(dim=2, var=2, len_scale=3, anis=1 / 4, angles=np.radians(30))
    ours = gd.Exponential(3, variance=2, anisotropy=4, angle=30)
    np.testing.assert_allclose(ours(dy, dx), theirs.cov_spatial([dx, dy]))


def test_nugget_is_only_at_lag_zero():
    covariance = gd.Spherical(4, variance=2, nugget=0.5)
    np.testing.assert_allclose(covariance(0, [0, 1e-9, 2]), [2.5, 2, 0.625])


@pytest.mark.parametrize("smoothness", [2.5, 52.42, 100])
@pytest.mark.parametrize("t", [1e-9, 1e-3, 0.05, 0.07, 1, 20, 1e12])
def test_smooth_matern_survives_overflow(smoothness, t):
    def mixture_of_gaussians(s):
        return np.exp(
            (smoothness - 1) * np.log(s) - s - t * t / 4 / s - special.gammaln(smoothness)
        )

    expected = integrate.quad(mixture_of_gaussians, 0, 400, points=[1, smoothness], epsabs=1e-13)
    assert gd.Matern(1, smoothness)(0, t) == pytest.approx(expected[0], abs=1e-9)


@given(
    st.sampled_from(list(FAMILIES.values())),
    st.floats(0.2, 30),
    st.floats(0.2, 5),
    st.floats(-180, 180),
)
def test_families_are_positive_semidefinite_and_vanish_beyond_reach(family, scale, ratio, angle):
    covariance = family(scale, anisotropy=ratio, angle=angle)
    y, x = np.indices((6, 7)).reshape(2, -1)
    assert np.linalg.eigvalsh(covariance(y - y[:, None], x - x[:, None]))[0] > -1e-12
    rows, columns = reach(covariance)
    across = np.linspace(-1, 1, 201)
    assert np.abs(covariance(rows + 1, columns * across)).max() < 1e-9
    assert np.abs(covariance(rows * across, columns + 1)).max() < 1e-9


@pytest.mark.parametrize(
    ("make", "word"),
    [
        (lambda: gd.Exponential(0), "scale"),
        (lambda: gd.Exponential("3"), "scale"),
        (lambda: gd.Matern(3, np.nan), "smoothness"),
        (lambda: gd.PoweredExponential(3, 2.1), "power"),
        (lambda: gd.Wave(3, nugget=-1), "nugget"),
        (lambda: gd.Wave(3).replace(smoothness=1), "no parameter 'smoothness'"),
        (lambda: gd.Covariance(3), "base class"),
        (lambda: as_family("gauss"), "matern"),
    ],
)
def test_bad_parameters_are_named(make, word):
    with pytest.raises(gd.InputError, match=word):
        make()


def test_families_are_values(tmp_path):
    covariance = gd.Matern(3, 2, nugget=0.5)
    covariance.save(tmp_path / "matern.zarr")
    assert gd.load(tmp_path / "matern.zarr") == covariance
    assert eval(repr(covariance), {"Matern": gd.Matern}) == covariance
    assert gd.Exponential(3) != gd.Spherical(3)
    assert set(parameter_bounds(gd.Matern)) == set(covariance.to_dict()) - {"kind"}


def test_commands_offer_every_family():
    assert tuple(FAMILIES) == FAMILY_NAMES
