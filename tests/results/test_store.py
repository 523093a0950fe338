import json
import shutil
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr

import gmrfdask as gd
from gmrfdask.results._atomic import replacing
from gmrfdask.results._base import Storable
from tests.results.equality import assert_same
from tests.selection.reference import markov_field


@dataclass(frozen=True)
class Holder(Storable):
    thing: Any


@pytest.fixture(scope="module")
def chosen():
    return gd.select_neighbourhood(markov_field((50, 50)), 3)


@pytest.fixture
def store(tmp_path, chosen):
    chosen.save(tmp_path / "fit.zarr")
    return tmp_path / "fit.zarr"


def test_a_saved_selection_loads_whole_and_plain_xarray_opens_it(store, chosen):
    assert_same(gd.load(store), chosen)
    plain = xr.open_zarr(store)
    assert (plain.attrs["format_version"], plain.attrs["kind"]) == (1, "Selection")
    xr.testing.assert_equal(plain["contrast"], chosen.candidates["contrast"])
    stencil = xr.open_zarr(store, group="field.model.stencil")["stencil"]
    xr.testing.assert_equal(stencil, chosen.model.stencil)
    assert json.loads(json.dumps(chosen.to_dict(), allow_nan=False))["order"] == chosen.order


PACKED = {"units": "days", "scale_factor": 0.1, "missing_value": 0}
THINGS = {
    "scalars": (None, True, 2**70, np.nan, -np.inf, "é\n<b>", [1, (2, 3)], {1: "a", "$type": "b"}),
    "arrays": (np.zeros((0, 3)), np.array(4), np.array([0, 1], bool), np.array(["a", "../é"])),
    "times": (np.datetime64("2020-01-02T03"), np.array(["2020-01-01", "NaT"], "datetime64[ns]")),
    "units of time": (
        np.array(["1500-01-01"], "M8[s]"),
        np.array([5], "M8[us]"),
        np.array([5], "m8[ms]"),
    ),
    "gaps among text": pd.DataFrame({"unit": ["nan", None, "m"]}),
    "misleading attributes": xr.DataArray([0, 5], {"thing": [1, 2]}, name="a/b", attrs=PACKED),
    "model calendar": xr.DataArray(
        [1.0], {"t": xr.date_range("2000", periods=1, calendar="360_day", use_cftime=True)}
    ),
    "odd axis names": xr.DataArray([[1.0]], {"a/b": [1], "<i>$x$": [2]}),
    "tables": (
        pd.DataFrame({"a/b": ["x", "=y"], 3: [0.5, np.nan]}, pd.Index([7, 9], name="n")),
        pd.DataFrame({"empty": np.zeros(0)}),
    ),
    "sparse": scipy.sparse.csr_array(np.triu(np.arange(9.0).reshape(3, 3))),
}


@pytest.mark.parametrize("name", THINGS)
def test_every_type_of_field_survives_saving(tmp_path, name):
    Holder(THINGS[name]).save(tmp_path / "it.zarr")
    assert_same(gd.load(tmp_path / "it.zarr").thing, THINGS[name])


def edit_attributes(store, **changes):
    file = store / ".zattrs"
    file.write_text(json.dumps(json.loads(file.read_text()) | changes))


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (lambda store: (store / "contrast" / "0").unlink(), "damaged"),
        (lambda store: (store / "contrast" / "0").write_bytes(b"x"), "damaged"),
        (lambda store: shutil.rmtree(store / "field.path"), "damaged"),
        (lambda store: (store / ".zattrs").write_text("{"), "damaged"),
        (lambda store: edit_attributes(store, fields={}), "damaged"),
        (lambda store: edit_attributes(store, format_version=2), "newer gmrfdask"),
        (lambda store: (store / ".zattrs").unlink(), "not a saved result"),
        (shutil.rmtree, "does not exist"),
    ],
)
def test_a_damaged_or_newer_result_gets_a_clear_message(store, harm, message):
    harm(store)
    with pytest.raises(gd.InputError, match=message):
        gd.load(store)


def test_files_that_a_desktop_leaves_in_a_store_do_no_harm(store, chosen):
    (store / "contrast" / ".DS_Store").write_text("x")
    assert gd.load(store).order == chosen.order


def test_nothing_is_replaced_unasked_nor_before_the_new_is_whole(store, chosen):
    with pytest.raises(gd.InputError, match="overwrite"):
        chosen.model.save(store)
    with pytest.raises(KeyboardInterrupt), replacing(store, overwrite=True) as new:  # noqa: PT012
        new.mkdir()
        raise KeyboardInterrupt
    assert gd.load(store).order == chosen.order
    chosen.model.save(store, overwrite=True)
    assert isinstance(gd.load(store), gd.GMRF)
    assert list(store.parent.iterdir()) == [store]


def test_a_folder_of_other_things_is_never_replaced(tmp_path, chosen):
    (tmp_path / "thesis.tex").write_text("years of work")
    with pytest.raises(gd.InputError, match="not a Zarr store"):
        chosen.save(tmp_path, overwrite=True)
    with pytest.raises(gd.InputError, match="not a writable folder"):
        chosen.save(tmp_path / "thesis.tex" / "fit.zarr")
    assert (tmp_path / "thesis.tex").read_text() == "years of work"
