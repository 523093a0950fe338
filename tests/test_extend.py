import importlib
import re
import subprocess
import sys
import threading
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import ndimage

import gmrfdask as gd
from gmrfdask import extend
from gmrfdask.engine import _tiles
from gmrfdask.engine._fingerprint import fingerprint
from gmrfdask.extend import Result, Summary, map_tiles, reduce_lattice

ROOT = Path(__file__).parents[1]
VALUES = np.random.default_rng(0).normal(size=(6, 20, 30)).astype(np.float32)
VALUES[2, 3:9, 4:20] = np.nan
EXACT = VALUES.astype(float)


@pytest.fixture(autouse=True)
def _small_blocks():
    with dask.config.set({"gmrfdask.block-cells": 300, "gmrfdask.wave-blocks": 2}):
        yield


def nested(block):
    by_sample = {block.origin[0] + i: np.nansum(frame) for i, frame in enumerate(block.core)}
    products = {lag: np.nansum(block.core * block.shifted(*lag)) for lag in [(0, 1), (2, -1)]}
    wet = np.array([(block.core > 0).sum()], np.uint8)  # whose own sum would overflow
    return {"samples": by_sample, "lags": {"products": products}, "wet": wet}


@pytest.mark.parametrize("chunks", [None, (1, 20, 30), (6, 7, 4), (2, 3, 30)])
@pytest.mark.parametrize("boundary", ["window", "torus"])
def test_nested_statistics_equal_numpy_under_any_chunks(chunks, boundary):
    x = VALUES if chunks is None else da.from_array(VALUES, chunks)
    sums = reduce_lattice(x, nested, halo=2, boundary=boundary)
    np.testing.assert_allclose([sums["samples"][i] for i in range(6)], np.nansum(EXACT, (1, 2)))
    pairs = EXACT * np.roll(EXACT, (-2, 1), (1, 2))
    expected = np.nansum(pairs if boundary == "torus" else pairs[:, :-2, 1:])
    assert sums["lags"]["products"][2, -1] == pytest.approx(expected, rel=1e-12)
    assert sums["wet"].tolist() == [(VALUES > 0).sum()]


def test_a_bare_number_or_array_is_a_statistic():
    x = da.from_array(VALUES, (1, 10, 30))
    assert reduce_lattice(x, lambda block: block.core.size) == VALUES.size
    assert reduce_lattice(x, lambda block: np.isnan(block.core).any()) == 1
    assert reduce_lattice(x, lambda block: 0) == 0
    assert reduce_lattice(x, lambda block: {}) == {}
    counts = reduce_lattice(x, lambda block: np.histogram(block.core, 5, (-2, 2))[0])
    np.testing.assert_array_equal(counts, np.histogram(EXACT, 5, (-2, 2))[0])


@pytest.mark.parametrize(
    ("step", "words"),
    [
        (lambda block: None, "returned None. Return a number"),
        (lambda block: (1, 2), "returned tuple"),
        (lambda block: {"a": {"b": "text"}}, r"returned str at \['a'\]\['b'\]"),
        (lambda block: np.array(["a"]), "an array of <U1"),
        (lambda block: np.ma.masked_invalid(block.core), "MaskedArray"),
        (lambda block: {"a": block.core.sum((0, 2))}, r"the shape \(\d+,\) .* at \['a'\]"),
        (lambda block: {} if block.origin[0] else 1, "a dict"),
        (lambda block: block.shifted(0, 2), "needs halo=2"),
        (3, "pass a function"),
    ],
)
def test_mistakes_in_a_step_are_named(step, words):
    with pytest.raises(gd.InputError, match=words):
        reduce_lattice(da.from_array(VALUES, (1, (1, 10, 9), 30)), step, halo=1)


def test_a_step_cannot_change_the_data():
    with pytest.raises(ValueError, match="read-only"):
        reduce_lattice(EXACT[:1, :5], lambda block: block.core.fill(0))


def smooth(block):
    return ndimage.maximum_filter(np.nan_to_num(block.values, nan=-9), (1, 5, 5))[:, 2:-2, 2:-2]


@pytest.mark.parametrize("boundary", ["window", "torus"])
@pytest.mark.parametrize("side", [None, 8])
def test_tiles_show_no_seams_and_keep_the_axes(boundary, side, monkeypatch):
    if side:
        monkeypatch.setattr(_tiles, "_WHOLE_FRAME_CELLS", 0)
        monkeypatch.setattr(extend, "_TILE_SIDE", side)
    x = xr.DataArray(VALUES, {"y": np.arange(20.0)}, ("time", "y", "x"), attrs={"units": "K"})
    x = x.chunk(time=4, y=7, x=11).transpose("y", "x", "time")
    found = map_tiles(x, smooth, halo=2, boundary=boundary)
    assert (found.dims, found.attrs, bool(found.chunks)) == (x.dims, {}, True)
    mode = "wrap" if boundary == "torus" else "constant"
    whole = ndimage.maximum_filter(np.nan_to_num(EXACT, nan=-9), (1, 5, 5), mode=mode, cval=-9)
    np.testing.assert_array_equal(found.transpose("time", ...), whole)


@pytest.mark.parametrize(
    ("step", "words"),
    [
        (lambda block: block.values, "without the halo"),
        (lambda block: 1.0, "use reduce_lattice"),
        (lambda block: 1j * block.core, "complex128, not float64"),
    ],
)
def test_mistakes_in_a_map_are_named(step, words):
    with pytest.raises(gd.InputError, match=words):
        map_tiles(VALUES, step, halo=1).compute()


def test_a_cluster_gives_the_same(local_client):
    x = da.from_array(VALUES[:2], (1, 10, 30))
    here = reduce_lattice(x, nested, halo=2)["samples"], map_tiles(x, smooth, halo=2).values
    with local_client():
        assert reduce_lattice(x, nested, halo=2)["samples"] == pytest.approx(here[0])
        np.testing.assert_array_equal(map_tiles(x, smooth, halo=2), here[1])


STEP = """
import os
import numpy as np
OPTIONS, SEEN, LOCK = {"above": 0}, [], __import__("threading").Lock()

def wet(values):
    return values > OPTIONS["above"]

def step(block, weight=1):
    with LOCK:
        SEEN.append(block.origin)
    if block.origin[0] == 4 and os.environ.get("STOP"):
        raise KeyboardInterrupt
    return weight * sum(np.sum(wet(frame)) for frame in block.core)
"""


def defined(source):
    exec(source, names := {"__name__": "mine"})
    return names


@pytest.fixture
def stopped(tmp_path, monkeypatch):
    """Runs a step in a checkpoint; the run of the original step has been stopped."""

    def run(step):
        with gd.checkpoint(tmp_path / "c", resume=True), dask.config.set(scheduler="sync"):
            return reduce_lattice(da.from_array(VALUES, (1, 10, 30)), step)

    monkeypatch.setattr("gmrfdask.engine._checkpoint._MOST_TIME_SAVING", np.inf)
    monkeypatch.setenv("STOP", "1")
    with pytest.raises(KeyboardInterrupt):
        run(defined(STEP)["step"])
    monkeypatch.delenv("STOP")
    return run


def test_a_step_resumes_with_what_is_missing_whatever_its_comments(stopped):
    again = defined(STEP.replace("def step", "# A remark.\n\ndef step"))
    again["SEEN"].append("left over")
    assert stopped(again["step"]) == (VALUES > 0).sum()
    assert sorted(again["SEEN"][1:]) == [(4, 0, 0), (4, 10, 0), (5, 0, 0), (5, 10, 0)]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("weight * sum", "weight + sum"),
        ("np.sum(wet", "np.mean(wet"),
        ("weight=1", "weight=2"),
        ("values > OPTIONS", "values < OPTIONS"),
        ('"above": 0', '"above": 1'),
    ],
)
def test_a_checkpoint_of_an_edited_step_is_refused(stopped, old, new):
    with pytest.raises(gd.InputError, match="the step differs"):
        stopped(defined(STEP.replace(old, new))["step"])


def test_closures_arguments_and_objects_count_as_part_of_a_step():
    class Above:
        def __init__(self, threshold):
            self.threshold, self.lock = threshold, threading.Lock()

        def __call__(self, block):
            return block.core > self.threshold

    def closure(threshold):
        return lambda block: block.core > threshold

    makers = [Above, closure, lambda t: partial(np.greater, t), lambda t: Above(t).__call__]
    makers += [lambda t: closure(pd.Series([t])), lambda t: closure(np.ma.array([1], mask=[t]))]
    for make in makers:
        assert fingerprint(make(0)) == fingerprint(make(0)) != fingerprint(make(1))


@dataclass(frozen=True)
class Spectrum(Result):
    """It has a built-in result's name."""

    power: np.ndarray
    note: str


def test_a_result_needs_only_fields_to_be_shown_saved_and_reported(tmp_path):
    Spectrum(np.arange(3.0), "<b>", options={"seed": 1}).save(tmp_path / "a.zarr")
    result = gd.load(tmp_path / "a.zarr")
    assert (type(result), result.power.tolist(), result.options) == (
        Spectrum,
        [0, 1, 2],
        {"seed": 1},
    )
    assert "note   <b>" in repr(result)
    gd.write_report(result, tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text()
    assert ("&lt;b&gt;" in page, "<img" in page) == (True, False)
    gd.power_spectrum(EXACT[0], segment=8).save(tmp_path / "b.zarr")
    assert type(gd.load(tmp_path / "b.zarr")) is gd.Spectrum


def test_mistakes_in_a_result_are_named(tmp_path):
    class Undecorated(Result):
        def __init__(self):
            object.__setattr__(self, "value", 1)

        def summary(self):
            return "text"

    with pytest.raises(gd.InputError, match="@dataclass"):
        Undecorated().save(tmp_path / "a.zarr")
    with pytest.raises(gd.InputError, match="must return an extend"):
        repr(Undecorated())
    with pytest.raises(gd.InputError, match="A set cannot be saved, in the field power"):
        Spectrum({1}, "").save(tmp_path / "a.zarr")
    with pytest.raises(gd.InputError, match="A Summary cannot be saved"):
        Spectrum(Summary("a"), "").save(tmp_path / "a.zarr")
    assert not list(tmp_path.iterdir())


def test_a_class_must_be_imported_before_loading_and_keep_its_fields(tmp_path, monkeypatch):
    module = tmp_path / "my_runs.py"
    module.write_text((ROOT / "examples/11_your_own_analysis.py").read_text())
    program = "import my_runs; my_runs.WetRuns(2.5, 4).save('a.zarr')"
    subprocess.run([sys.executable, "-B", "-c", program], cwd=tmp_path, check=True)
    monkeypatch.setattr("gmrfdask.results._load._descendants", lambda base: iter(()))
    with pytest.raises(gd.InputError, match="import 'my_runs' first"):
        gd.load(tmp_path / "a.zarr")
    monkeypatch.undo()
    monkeypatch.syspath_prepend(tmp_path)
    importlib.import_module("my_runs")
    assert repr(gd.load(tmp_path / "a.zarr")).startswith("Wet runs are 2.5 cells long.")
    module.write_text(module.read_text().replace("    ends: int", "    starts: int"))
    importlib.reload(sys.modules["my_runs"])
    with pytest.raises(gd.InputError, match="fields of WetRuns have changed"):
        gd.load(tmp_path / "a.zarr")


def test_the_page_shows_the_example_which_is_short():
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/extending.md").read_text(), re.S)
    _, after_title = (ROOT / "examples/11_your_own_analysis.py").read_text().split('"""\n\n', 1)
    assert code == after_title
    assert code.count("\n") < 40
