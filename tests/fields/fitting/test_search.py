"""The search against a profile over the scale."""

import numpy as np
import pytest

import gmrfdask as gd
from gmrfdask.fields.fitting._scoring import best_covariance
from tests.fields.fitting.profiles import profile

pytestmark = pytest.mark.filterwarnings("ignore::gmrfdask.GmrfWarning")


@pytest.fixture
def criteria(monkeypatch):
    """Collects what each fit minimises."""
    seen = []

    def recorded(criterion, *others):
        seen.append(criterion)
        return best_covariance(criterion, *others)

    for module in ("_fit", "_result"):
        monkeypatch.setattr(f"gmrfdask.geostat.{module}.best_covariance", recorded)
    return seen


def assert_lowest(fit, criterion, count=5):
    scales = np.geomspace(2, 20 * criterion.longest_lag, count)
    assert fit.loss < profile(criterion, type(fit.covariance), scales).min() + 0.01


@pytest.mark.parametrize("seed", [0, 4])
def test_a_descent_that_overshoots_comes_back_from_the_plateau(criteria, seed):
    # One descent alone ends at the longest scale, 1280, with a loss higher by about 5 to 8.
    x = gd.simulate(gd.PoweredExponential(10, 1.4), shape=(64, 64), samples=2, seed=seed)
    fit = gd.fit_covariance(x, gd.PoweredExponential)
    assert fit.covariance.scale == pytest.approx(10, rel=0.15)
    assert_lowest(fit, criteria[-1])


def test_the_radar_frame_whose_descent_overshoots(real_data):
    rain = gd.open_lattice(real_data / "rain/knmi")[5, 300:556, 240:496]
    fit = gd.fit_covariance(rain, gd.Matern, increments=True, transform="sqrt")
    # With the scale held, the loss is -167165.77 at 17 and -167146.27 at the limit.
    assert fit.covariance.scale == pytest.approx(14.6, abs=0.2)
    assert fit.loss < -167166
    assert not any("limit" in message for message in fit.warnings)


# The file, its variable, the side of the squares, and the (sample, row, column) of each.
SQUARES = [
    ("rain/knmi", None, 64, [(9, 359, 247), (26, 421, 344), (30, 333, 257), (2, 357, 332)]),
    ("rain/CHIRPS5km.tif", None, 48, [(139, 0, 0), (213, 0, 0)]),
    ("satellite/MODIS_ARRAY.nc", None, 48, [(0, 118, 79), (0, 108, 87)]),
    ("satellite/bonn_gtopo.tif", None, 48, [(0, 163, 424), (0, 95, 38)]),
    ("satellite/heaton_satellite.nc", "train", 48, [(0, 136, 349), (0, 112, 2)]),
]


@pytest.mark.parametrize(("name", "var", "side", "corners"), SQUARES, ids=[s[0] for s in SQUARES])
def test_real_frames_reach_the_profiles_least(real_data, criteria, name, var, side, corners):
    x = gd.open_lattice(real_data / name, var=var)
    for number, (sample, top, left) in enumerate(corners):
        square = (x[sample] if x.ndim == 3 else x)[top : top + side, left : left + side].values
        square = np.sqrt(square) if name.startswith("rain") else square
        family = gd.Matern if number == 1 else gd.PoweredExponential  # Bessel functions are dear
        assert_lowest(gd.fit_covariance(square, family, increments=True), criteria[-1])
        assert_lowest(gd.variogram(square).fit(gd.Matern), criteria[-1])


def test_a_rippled_loss_with_a_short_and_a_long_minimum(real_data, criteria):
    square = gd.open_lattice(real_data / "satellite/MODIS_ARRAY.nc")[..., 118:166, 79:127]
    assert_lowest(gd.fit_covariance(square, gd.Spherical, increments=True), criteria[-1], 60)
