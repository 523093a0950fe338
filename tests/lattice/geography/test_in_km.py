"""Variograms, scales and spectra on the ground, and area averages weighted by area."""

import warnings

import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose

import gmrfdask as gd
from tests.lattice.geography import grids

pytestmark = pytest.mark.filterwarnings("ignore::gmrfdask.GmrfWarning")


@pytest.fixture(scope="module")
def northern():
    """Isotropic on the ground with a scale of 4 km, in cells of 1.112 x 0.556 km."""
    truth = gd.Exponential(4 / 0.556, anisotropy=2)
    values = gd.simulate(truth, shape=(48, 64), samples=24, seed=0).to_numpy()
    return grids.lonlat(60.235 - 0.01 * np.arange(48), 0.01 * np.arange(64), values=values)


def test_a_variogram_has_classes_of_true_distance(northern):
    with pytest.warns(gd.GmrfWarning, match="1.11 x 0.556 km, far from square"):
        found = gd.variogram(northern, max_lag=12)
    ground = found.in_km
    assert_allclose(ground["semivariance"], 1 - np.exp(-ground["km"] / 4), rtol=0.06)
    assert ground["km"][[0, -1]].values == pytest.approx([0.556, 12 * 0.556], rel=0.02)
    assert ground["pairs"][0] == 24 * 48 * 63
    assert 0.556 < found.bins["distance_km"][0] < 1.243
    assert "on the ground" in repr(found)
    assert found.fit(gd.Exponential, isotropic=False).scale_km == pytest.approx((4, 4), rel=0.15)
    assert gd.variogram(northern.values, max_lag=2).in_km is None


def test_a_scale_in_cells_is_an_ellipse_on_the_ground(northern):
    fit = gd.fit_covariance(northern[:2], gd.Exponential, fixed={"scale": 5})
    assert fit.scale_km == pytest.approx((5.56, 2.78), rel=1e-3)
    assert "2.78 to 5.56 km" in repr(fit)


def test_a_wave_has_its_wavelength_in_km(northern):
    rows, columns = np.indices((48, 64))
    for wave in rows / 6, columns / 12:  # both 6.67 km long
        x = northern[:1].copy(data=np.cos(2 * np.pi * wave)[None] + 0.01 * northern.data[:1])
        with warnings.catch_warnings(record=True, action="always") as caught:
            radial = gd.power_spectrum(x, segment=(24, 48), spacing="km").radial
        assert not any("ring" in str(each.message) for each in caught)
        assert radial["wavelength_km"][radial["density"].argmax("frequency")] == pytest.approx(
            6.67, rel=0.05
        )
    with pytest.warns(gd.GmrfWarning, match="111 x 55.6 km .* --spacing km"):
        assert "wavelengths of" in repr(gd.power_spectrum(northern))
    with pytest.raises(gd.InputError, match="no size of a cell"):
        gd.power_spectrum(northern.values, spacing="km")


def test_an_area_average_has_the_regions_and_weights_of_region_means():
    noise = gd.simulate(gd.Exponential(1.5), shape=(19, 36), samples=2, seed=0).to_numpy()
    x = grids.globe(10.0, values=noise + np.linspace(-1, 1, 19)[:, None] ** 2)
    classes = gd.classify(x, [0.3])
    fit = gd.fit_clipped(classes, gd.Exponential, method="pairwise", max_lag=3)
    options = {"replicates": 200, "seed": 0, "persistence": 0}
    whole = gd.area_average(classes, fit, values=x, **options)
    assert whole.average["estimate"] == pytest.approx(
        gd.region_means(x).means["estimate"].values.mean()
    )
    assert "for the process mean" in repr(whole)
    equal = gd.area_average(classes, fit, values=x, weights="equal", **options)
    assert equal.average["estimate"] == pytest.approx(x.values.mean())

    shapes = {"small": shapely.box(-32, 3, 47, 66), "large": shapely.box(-120, -60, 120, 70)}
    found = gd.area_average(classes, fit, regions=shapes, by="sample", **options)
    assert_allclose(found.average["estimate"], gd.region_means(classes, shapes).means["estimate"])
    # The error is the spread of that same mean over other images.
    share = gd.region_means(gd.look_alikes(fit, like=x[[0] * 200], seed=1), shapes).means
    errors = found.average["standard_error"].mean("time")
    assert_allclose(errors, share["estimate"].std("time"), rtol=0.25)
    assert found.plot()


def test_real_sea_temperature_and_ocean_colour(real_data):
    sst = gd.open_lattice(next((real_data / "satellite").glob("*OSTIA*")), var="analysed_sst")
    sst = sst[:, ::6, ::6].compute()
    classes = gd.classify(sst, [285.0, 295.0])
    fit = gd.fit_clipped(classes, gd.Exponential, method="pairwise", max_lag=4)
    found = gd.area_average(classes, fit, values=sst, replicates=20, seed=0)
    assert found.average["estimate"] == pytest.approx(291.5, abs=0.1)
    colour = gd.open_lattice(real_data / "satellite/olci_north_sea.zarr", var="conc_chl")
    with pytest.warns(gd.GmrfWarning, match="1.11 x 0.696 km"):
        assert gd.variogram(colour[:1], max_lag=2).in_km["km"][0] == pytest.approx(0.696, abs=1e-3)
