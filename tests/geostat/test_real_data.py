import numpy as np
import pytest

import gmrfdask as gd

pytestmark = pytest.mark.filterwarnings("ignore::gmrfdask.GmrfWarning")


def test_the_wheat_trials_published_lag_one_correlations(real_data):
    grain = gd.open_lattice(real_data / "sites/mercer_hall_wheat.csv", var="grain")
    nearest = gd.variogram(grain, directions=[90, 0], tolerance=0).bins.semivariance.sel(lag=1)
    assert 1 - nearest.to_numpy() / 0.21 == pytest.approx([0.5252, 0.2923], abs=0.02)


@pytest.mark.parametrize(
    ("name", "var"),
    [
        ("rain/CHIRPS5km.tif", None),
        ("satellite/olci_north_sea.zarr", "conc_chl"),
        ("sites/mercer_hall_wheat.csv", "grain"),
    ],
)
def test_both_fits_reproduce_the_semivariance_of_neighbours(real_data, name, var):
    x = gd.open_lattice(real_data / name, var=var).load()
    variogram = gd.variogram(x)
    nearest = variogram.lags.semivariance
    observed = float(nearest.sel(dy=0, dx=1) + nearest.sel(dy=1, dx=0)) / 2
    likelihood = gd.fit_covariance(x, gd.Exponential)
    assert np.isfinite(list(likelihood.standard_errors.values())).all()
    assert likelihood.covariance(0, 0) - likelihood.covariance(0, 1) == pytest.approx(
        observed, 0.25
    )
    fitted = variogram.fit(gd.Matern).covariance
    assert fitted(0, 0) - fitted(0, 1) == pytest.approx(observed, 0.35)
