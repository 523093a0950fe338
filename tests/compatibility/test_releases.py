"""What users stored, and the programs they wrote, keep working in every later release."""

import inspect
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import gmrfdask as gd
from gmrfdask.results._base import Result, Storable
from tests.compatibility.record import interface
from tests.results.equality import assert_same

HERE = Path(__file__).parent
RELEASES = sorted(HERE.glob("*.zip"))
CLASSES = [thing for name in gd.__all__ if inspect.isclass(thing := getattr(gd, name))]
KINDS = [c.__name__ for c in CLASSES if issubclass(c, Storable) and c is not gd.Covariance]


@pytest.fixture(scope="module")
def releases(tmp_path_factory):
    """Each release's folder of stores, and what they held when they were saved."""
    folders = [tmp_path_factory.mktemp(archive.stem) for archive in RELEASES]
    for archive, folder in zip(RELEASES, folders, strict=True):
        shutil.unpack_archive(archive, folder)
    return [(folder, json.loads((folder / "contents.json").read_text())) for folder in folders]


def assert_holds(now, then):
    """Later releases may add entries, but not lose or change any."""
    if isinstance(then, dict):
        for key, value in then.items():
            assert_holds(now[key], value)
    elif isinstance(then, list):
        for one, other in zip(now, then, strict=True):
            assert_holds(one, other)
    else:
        assert now == (pytest.approx(then, rel=1e-9) if isinstance(then, float) else then)


@pytest.mark.parametrize("kind", KINDS)
def test_stored_results_open_whole_and_can_be_shown_and_saved_again(releases, kind, tmp_path):
    stored = [
        (folder / f"{stem}.zarr", contents)
        for folder, held in releases
        for stem, contents in held.items()
        if stem.partition("-")[0] == kind
    ]
    assert stored, f"record a release that has a {kind}"
    for store, contents in stored:
        result = gd.load(store)
        assert_holds(result.to_dict(), contents)
        assert xr.open_zarr(store).attrs["kind"] == kind
        result.save(tmp_path / "again.zarr", overwrite=True)
        assert_same(gd.load(tmp_path / "again.zarr"), result)
        if isinstance(result, Result):
            gd.write_report(result, tmp_path / "page.html", overwrite=True)
            assert result.summary().details_html() in (tmp_path / "page.html").read_text("utf-8")


def test_stored_statistics_give_the_same_fit(releases):
    for folder, held in releases:
        model = gd.fit_gmrf(gd.load(folder / "LatticeStats.zarr"), 2)
        np.testing.assert_allclose(model.stencil, held["fit of LatticeStats"], atol=1e-9)


def test_no_name_argument_or_flag_has_gone():
    files = list(HERE.glob("*-interface.txt"))
    assert len(files) == len(RELEASES) > 0
    assert not {line for file in files for line in file.read_text().splitlines()} - interface()


def test_everything_public_is_documented():
    assert [name for name in gd.__all__ if not getattr(gd, name).__doc__] == []
