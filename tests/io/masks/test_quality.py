"""Keeping and dropping cells by values and by CF flags."""

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_array_equal

import gmrfdask as gd
from gmrfdask.cli._main import main
from tests.io.files import rain, saved

X = rain()
RNG = np.random.default_rng(1)
BITS = RNG.integers(-128, 128, X.shape).astype("int8")
CLASSES = RNG.integers(0, 4, X.shape).astype("uint8")
INDEX = np.float32(RNG.integers(0, 11, X.shape) / 10)
SEA = RNG.integers(0, 2, X.shape[1:])


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    def flags(values, meanings, **numbers):
        return X.dims, values, {"flag_meanings": meanings, **numbers}

    variables = {
        "R": X,
        "bits": flags(BITS, "cloud land", flag_masks=np.int8([1, -128])),
        "DQF": flags(CLASSES, "good fair poor", flag_values=[0, 1, 2]),
        "mixed": flags(BITS, "clear thin thick", flag_masks=[6, 6, 6], flag_values=[0, 2, 4]),
        "quality": (X.dims, INDEX),
        "sea": (X.dims[1:], SEA),
    }
    return saved(xr.Dataset(variables), tmp_path_factory.mktemp("flags") / "a.nc")


@pytest.mark.parametrize(
    ("rules", "kept"),
    [
        ({"keep_where": "DQF=0,2"}, np.isin(CLASSES, [0, 2])),
        ({"keep_where": "DQF = good,fair"}, CLASSES < 2),
        ({"drop_where": "DQF=1..2"}, np.isin(CLASSES, [0, 3])),
        ({"keep_where": "DQF!=poor"}, CLASSES != 2),
        ({"drop_where": "bits=land,CLOUD"}, (BITS >= 0) & (BITS % 2 == 0)),
        ({"keep_where": "mixed=clear"}, BITS & 6 == 0),
        ({"keep_where": "quality>=0.7"}, INDEX > 0.65),
        ({"keep_where": "quality>0.8"}, INDEX > 0.85),
        (
            {"keep_where": ["sea", "DQF<2"], "drop_where": "R>1"},
            SEA & (CLASSES < 2) & ~(X.data > 1),
        ),
    ],
)
def test_rules_by_value_and_by_flag(path, rules, kept):
    assert_array_equal(gd.open_lattice(path, var="R", **rules), np.where(kept, X, np.nan))


def test_rules_follow_the_selection(path):
    sel = {"time": slice("2020-01-02", "2020-01-03"), "lon": slice(3.2, 3.5)}
    cut = gd.open_lattice(path, var="R", sel=sel, keep_where=["DQF=0", "sea"])
    assert_array_equal(cut, X.where((CLASSES == 0) & (SEA == 1))[1:3, :, 2:6])


def test_another_file_is_matched_by_its_dates_and_coordinates(path, tmp_path):
    classes = X.copy(data=CLASSES).rename("class")
    coarse = classes.coarsen(lat=2, lon=2).max().astype("uint8")
    other = saved(coarse[::-1, ::-1], tmp_path / "coarse.nc")
    x = gd.open_lattice(path, var="R", keep_where=f"{other}::class=3")
    assert_array_equal(x, X.where(np.kron(coarse, np.ones((2, 2))) == 3))
    assert str(other) in x.encoding["sources"]
    with pytest.raises(gd.InputError, match="lacks 2 of the data's dates, first 2020-01-03"):
        gd.open_lattice(path, var="R", keep_where=f"{saved(classes[:2], tmp_path / 'b.nc')}=0")
    with pytest.warns(gd.GmrfWarning, match="applied to other dates"):
        gd.open_lattice(path, var="R", keep_where=f"{saved(classes[:1], tmp_path / 'c.nc')}=0")
    shifted = saved(classes.assign_coords(lon=classes.lon + 0.05), tmp_path / "d.nc")
    with pytest.raises(gd.InputError, match="on another grid"):
        gd.open_lattice(path, var="R", keep_where=f"{shifted}=0")


def test_arrays_without_coordinates_match_by_position(tmp_path):
    np.save(tmp_path / "x.npy", X), np.save(tmp_path / "sea.npy", SEA)
    x = gd.open_lattice(
        tmp_path / "x.npy", sel={"x": slice(2, 4)}, keep_where=f"{tmp_path}/sea.npy"
    )
    assert_array_equal(x, X.where(SEA == 1)[..., 2:5])


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ("DQF=god", "Is it 'good'"),
        ("quality=high", "names no flags"),
        ("DQF>good", "needs a number"),
        ("DQF=", "write NAME=VALUES"),
        ("dqf2=0", "has no lattice 'dqf2'.*'DQF'"),
        ("absent.tif=0", "absent.tif"),
        ({"DQF": 0}, "give text"),
    ],
)
def test_bad_rules_are_explained(path, rule, message):
    with pytest.raises(gd.InputError, match=message):
        gd.open_lattice(path, var="R", keep_where=rule)


def test_inspect_points_out_flags_until_they_are_applied(path):
    said = CliRunner().invoke(main, ["inspect", str(path), "--var", "R"]).output
    assert "DQF holds quality flags (good, fair, poor); apply them with --keep-where" in said
    said = CliRunner().invoke(main, ["inspect", str(path), "--var=R", "--keep-where=DQF=0"]).output
    assert f"{100 * X.where(CLASSES == 0).isnull().mean():.3g}% missing" in said
    assert "apply them" not in said


def test_the_flags_of_olci_goes_and_sentinel_2(real_data):
    path = real_data / "satellite" / "olci_north_sea.zarr"
    olci = xr.open_zarr(path).isel(time=0)
    flagged = olci.quality_flags.fillna(0).astype("int64") & (2**31 | 2**30) != 0
    x = gd.open_lattice(path, var="conc_chl", drop_where="quality_flags=land,coastline")
    assert_array_equal(x[0], olci.conc_chl.where(~flagged))

    path = next((real_data / "formats").glob("*LSTM2*"))
    assert gd.open_lattice(path, var="LST", keep_where="DQF=good_retrieval_qf").count() == 46_692
    image, flags = sorted((real_data / "formats").glob("*CMIPM1*"))
    x = gd.open_lattice(image, keep_where=f"{flags}=good_pixel_qf")
    assert x.count() == (gd.open_lattice(flags) == 0).sum()

    scene, sel = real_data / "formats" / "T29UNU*", {"y": slice(5.89e6, 5.88e6)}
    x = gd.open_lattice(scene, var="B04", sel=sel, keep_where="SCL=water,vegetation")
    assert x.count() == gd.open_lattice(scene, var="SCL", sel=sel).isin([4, 6]).sum() > 0
