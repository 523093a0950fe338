import numpy as np
import pytest

import gmrfdask as gd

pytestmark = pytest.mark.filterwarnings("ignore::gmrfdask.GmrfWarning")


@pytest.mark.parametrize(
    ("pattern", "var"),
    [
        ("rain/CHIRPS5km.tif", None),
        ("rain/knmi/*0300.h5", None),
        ("satellite/sst.mnmean.nc", None),
        ("satellite/olci_north_sea.zarr", "conc_chl"),
        ("satellite/MODIS_ARRAY.nc", None),
        ("sites/mercer_hall_wheat.csv", "grain"),
    ],
)
def test_defaults_find_a_falling_spectrum(real_data, pattern, var):
    found = gd.power_spectrum(gd.open_lattice(next(real_data.glob(pattern)), var=var))
    assert np.isfinite(found.density).all()
    assert -5 < found.slope < -1


def test_real_coasts_do_not_set_the_spectrum_of_a_smooth_field(real_data):
    sst = gd.open_lattice(next(real_data.glob("satellite/2017*")), var="analysed_sst")
    land = np.isnan(sst[0, 200:600, 300:800].to_numpy())
    field = gd.simulate(gd.Matern(20, 1.5), shape=land.shape, seed=0)[0].to_numpy()
    complete = gd.power_spectrum(field, segment=64).radial.density
    at_sea = gd.power_spectrum(np.where(land, np.nan, field), segment=64).radial
    assert (at_sea.density / complete).max() > 50
    np.testing.assert_allclose(at_sea.corrected[5:], complete[5:], rtol=0.25)
