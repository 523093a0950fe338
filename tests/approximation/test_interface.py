import json
import runpy
import threading
from collections import defaultdict
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from click.testing import CliRunner
from distributed import get_worker

import gmrfdask as gd
from gmrfdask.approximation import _fits, _measures
from gmrfdask.cli._main import main

COVARIANCE = gd.Exponential(1.5)
MASK = np.hypot(*np.mgrid[-6:7, -8:9]) < 6.5
LAGS = np.abs(np.subtract.outer(np.arange(6), np.arange(6)))
STUDY = Path(__file__).parents[2] / "pipelines" / "studies" / "cressie_verzelen.py"


@pytest.mark.parametrize(
    "options",
    [
        {"covariance": COVARIANCE, "shape": (24, 24)},
        {"covariance": COVARIANCE, "domain": MASK, "order": 3},
        {"covariance": 0.5**LAGS, "graph": scipy.sparse.csr_matrix(LAGS == 1)},
    ],
    ids=["torus", "mask", "graph"],
)
def test_results_are_saved_shown_and_drawn(options, tmp_path):
    fit = gd.approximate(**options)
    fit.save(tmp_path / "fit.zarr")
    loaded = gd.load(tmp_path / "fit.zarr")
    assert repr(loaded) == repr(fit)
    assert (loaded.precision != fit.precision).nnz == 0
    assert json.loads(json.dumps(loaded.to_dict()))["measures"] == fit.measures
    assert len(loaded.plot().axes) >= 3


def test_a_mask_keeps_its_coordinates():
    mask = xr.DataArray(np.where(MASK, 1, np.nan), {"lat": -np.arange(13)}, ("lat", "lon"))
    categories = gd.approximate(COVARIANCE, mask=mask, size=3).categories
    xr.testing.assert_equal(categories > 0, mask.notnull())


@pytest.mark.parametrize(
    ("covariance", "options", "word"),
    [
        (COVARIANCE, {}, "one domain"),
        (COVARIANCE, {"shape": (9, 9), "mask": MASK}, "one domain"),
        (COVARIANCE, {"shape": (9, 9), "size": 4}, "odd"),
        (COVARIANCE, {"shape": (9, 9), "size": 3, "order": 1}, "not both"),
        (COVARIANCE, {"shape": (4, 9)}, "at least 5"),
        (COVARIANCE, {"shape": (10**5, 10**5)}, "at most"),
        (COVARIANCE, {"shape": (24, 24), "alpha": 100}, "smaller alpha"),
        (COVARIANCE, {"shape": (9, 9), "categories": 2}, "give domain="),
        (COVARIANCE, {"domain": MASK, "mask": MASK}, "older name"),
        (COVARIANCE, {"mask": MASK, "criterion": "kl"}, "only on a torus"),
        (COVARIANCE, {"mask": MASK, "alpha": 0}, "alpha"),
        (COVARIANCE, {"mask": MASK & False}, "empty"),
        (COVARIANCE, {"mask": MASK * 0.5}, "True and False"),
        (COVARIANCE, {"mask": np.ones((2, 4, 4), bool)}, "2-D"),
        (COVARIANCE, {"mask": np.broadcast_to(True, (10**5, 10**5))}, "limit"),
        (COVARIANCE, {"graph": LAGS == 1}, "square matrix"),
        (gd.Matern(9, 2), {"shape": (16, 16)}, "too small"),
        (gd.PoweredExponential(5, 2), {"shape": (99, 99)}, "nugget"),
        (gd.PoweredExponential(9, 2), {"mask": MASK}, "nugget"),
        (np.eye(6), {"shape": (9, 9)}, "give a covariance"),
        (np.eye(5), {"graph": LAGS == 1}, "adjacency"),
        (np.eye(6), {"graph": LAGS == 1, "size": 3}, "leave out"),
        (np.eye(6), {"graph": LAGS * np.nan}, "missing"),
        (np.ones((6, 6)), {"graph": LAGS == 1}, "not positive definite"),
        (np.tril(0.5**LAGS), {"graph": LAGS == 1}, "symmetric"),
        (np.eye(300), {"graph": np.ones((300, 300))}, "too dense"),
        (pd.DataFrame(np.eye(6)), {"graph": pd.DataFrame(LAGS == 1).iloc[::-1, ::-1]}, "order"),
    ],
)
def test_bad_input(covariance, options, word):
    with pytest.raises(gd.InputError, match=word):
        gd.approximate(covariance, **options)


def run(arguments, code=0):
    done = CliRunner().invoke(main, arguments.split())
    assert done.exit_code == code, done.output
    return done


def test_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    family = "approximate --family exponential --scale 1.5"
    shown = json.loads(run(f"{family} --shape 24 --criterion kl --out fit.zarr --json").stdout)
    expected = gd.approximate(COVARIANCE, shape=(24, 24), criterion="kl")
    assert shown["measures"] == expected.measures
    run("simulate --model fit.zarr --shape 8 --out fields.zarr")

    np.save("mask.npy", np.where(MASK, 7.0, np.nan))
    run(f"{family} --mask mask.npy --size 3 --precision mask.npz")
    expected = gd.approximate(COVARIANCE, domain=MASK, size=3)
    assert (scipy.sparse.load_npz("mask.npz") != expected.precision).nnz == 0

    names = list("abcdef")
    pd.DataFrame(0.5**LAGS, names, names).to_csv("matrix.csv")
    pd.DataFrame((LAGS == 1) * 1, names, names).to_csv("graph.csv")
    run("approximate --matrix matrix.csv --graph graph.csv --precision graph.npz")
    product = scipy.sparse.load_npz("graph.npz") @ 0.5**LAGS
    np.testing.assert_allclose(product, np.eye(6), atol=1e-10)

    assert "one way" in run("approximate --shape 8", 2).stderr
    assert "--overwrite" in run(f"{family} --shape 24 --precision graph.npz", 2).stderr


def test_the_command_works_on_a_cluster(tmp_path, monkeypatch, local_client):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_fits, "EXACT_CELLS", 100)
    monkeypatch.setattr(_measures, "_SAMPLED_CELLS", 64)
    monkeypatch.setattr(_measures, "_WINDOW_REACH", 4)
    np.save("island.npy", MASK * 1.0)
    expected, workers = gd.approximate(COVARIANCE, domain=MASK, size=3), defaultdict(list)

    both = threading.Event()

    def watch(module, name, count):
        function = getattr(module, name)

        def watched(*arguments):
            workers[name].append(get_worker().address)  # raises outside a worker
            # One worker could finish such small tasks before the other had asked for any.
            if count > 1 and (len(set(workers[name])) == count or not both.wait(20)):
                both.set()
            return function(*arguments)

        monkeypatch.setattr(module, name, watched)

    watch(_fits, "minimise_above", 1)
    watch(_measures, "cholesky", 2)
    with local_client() as client:
        command = f"approximate --scheduler {client.scheduler.address} --json --family"
        with dask.config.set(scheduler="sync"):  # so that only the option leads to the cluster
            island = run(f"{command} exponential --scale 1.5 --domain island.npy --size 3")
        doubtful = run(f"{command} matern --scale 2 --smoothness 2 --shape 64 --size 3")
        refused = run(f"{command} matern --scale 9 --shape 16", 2)
    assert json.loads(island.stdout)["measures"] == pytest.approx(expected.measures)
    assert len(workers["minimise_above"]) == 1
    assert (len(workers["cholesky"]), len(set(workers["cholesky"]))) == (64, 2)
    assert "no valid GMRF" in json.loads(doubtful.stdout)["warnings"][0]
    assert doubtful.stderr.count("no valid GMRF") == 1
    assert "too small" in refused.stderr


def test_study_at_a_small_size(tmp_path):
    pd.DataFrame({"x": [0, 500, 300], "y": [0, 0, 400]}).to_csv(tmp_path / "coast.csv")
    arguments = ["--coast", tmp_path / "coast.csv", "--sizes", "3", "--out", tmp_path]
    runpy.run_path(STUDY)["main"](list(map(str, arguments)))
    zeta = pd.read_csv(tmp_path / "torus.csv").pivot(
        index="size", columns="criterion", values="zeta"
    )
    assert (zeta.correlation > 10 * zeta.cmls).all()
    island = pd.read_csv(tmp_path / "rongelap.csv")
    assert island.c[1] < island.c[0]


def test_rongelap_gives_the_published_values(real_data):
    study = runpy.run_path(STUDY)
    mask = study["island"](pd.read_csv(real_data / "sites" / "rongelap_coast.csv").to_numpy(), 40)
    assert mask.sum() == 1323
    covariance = gd.Matern(161.7 / (80 * 52.42**0.5), 52.42, variance=2.92, nugget=3.67)
    measures = gd.approximate(covariance, mask=mask, size=3, categories=4).measures
    assert (measures["c"], measures["kl"]) == pytest.approx((0.1815, 27.63), rel=0.005)
