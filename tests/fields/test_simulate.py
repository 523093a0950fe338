import json
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import gmrfdask as gd
from gmrfdask.cli._main import main
from gmrfdask.fields._simulate import _kept_sampler

MATERN = gd.Matern(2, 1, variance=2, nugget=0.2, anisotropy=2, angle=30)


def cross(weight, **options):
    return gd.GMRF([[0, weight, 0], [weight, 0, weight], [0, weight, 0]], **options)


@pytest.fixture
def small_tiles(monkeypatch):
    """Draw small fields as those beyond memory are drawn: by convolution, tile by tile."""
    monkeypatch.setattr("gmrfdask.fields._embedding.MAX_TORUS_CELLS", 100)
    monkeypatch.setattr("gmrfdask.fields._convolution.Convolution.tile", (40, 50))
    _kept_sampler.cache_clear()
    yield
    _kept_sampler.cache_clear()


def assert_mean(products, expected):
    """``products`` has independent samples along its first axis."""
    means = products.reshape(len(products), -1).mean(axis=1)
    error = means.std() / len(means) ** 0.5
    assert abs(means.mean() - expected) < 4 * error < 0.3


def test_sample_covariances_are_the_models():
    x = gd.simulate(MATERN, shape=(30, 40), samples=300, seed=0).to_numpy()
    for dy, dx in (0, 0), (0, 1), (1, 0), (2, 3), (2, -3), (0, 39):
        y0, x0 = np.indices((30 - dy, 40 - abs(dx)))
        x0 += max(-dx, 0)
        assert_mean(x[:, y0, x0] * x[:, y0 + dy, x0 + dx], MATERN(dy, dx))
    assert_mean(x[::2] * x[1::2], 0)


@pytest.mark.parametrize("boundary", ["window", "torus"])
def test_convolution_has_no_seams(small_tiles, boundary):
    model = gd.Exponential(0.8, variance=2)
    fields = gd.simulate(model, shape=(140, 150), samples=30, seed=0, boundary=boundary)
    assert fields.attrs["method"] == "convolution"
    x = fields.to_numpy()
    assert_mean(x * x, 2)
    assert_mean(x[:, [39, 79, 119]] * x[:, [40, 80, 120]], model(1, 0))
    assert_mean(x[:, :, [49, 99]] * x[:, :, [50, 100]], model(0, 1))
    assert_mean(x[:, :12] * x[:, 128:], 0)  # blocks of noise do not repeat
    assert_mean(x[:, 0] * x[:, -1], model(1, 0) if boundary == "torus" else 0)


def test_tiles_join_into_the_field_drawn_in_one_piece(small_tiles, monkeypatch):
    tiled = gd.simulate(MATERN, shape=(90, 140), seed=0).to_numpy()
    monkeypatch.setattr("gmrfdask.fields._convolution.Convolution.tile", (90, 140))
    _kept_sampler.cache_clear()
    whole = gd.simulate(MATERN, shape=(90, 140), seed=0)
    assert whole.data.npartitions == 1
    np.testing.assert_allclose(tiled, whole, atol=1e-12)


@pytest.mark.parametrize("method", ["circulant embedding", "Cholesky", "convolution"])
def test_one_seed_gives_one_field(method, request):
    if method == "convolution":
        request.getfixturevalue("small_tiles")
    model, shape = (gd.Wave(1), (9, 12)) if method == "Cholesky" else (gd.Spherical(3), (45, 60))
    first = gd.simulate(model, shape=shape, samples=10, seed=7)
    assert first.attrs["method"] == method
    expected = first.to_numpy()
    for chunks, workers in ((1, -1, -1), 1), ((3, 7, 11), 4), ({"y": 8}, 4):
        other = gd.simulate(model, shape=shape, samples=10, seed=7, chunks=chunks)
        np.testing.assert_array_equal(other.compute(num_workers=workers), expected)
    assert other.data.chunksize == (10, 8, shape[1])
    np.testing.assert_array_equal(
        gd.simulate(model, shape=shape, samples=100, seed=7)[:10], expected
    )
    assert (gd.simulate(model, shape=shape, samples=10, seed=8) != expected).all()


def test_a_cluster_draws_the_same(local_client):
    fields = gd.simulate(cross(0.2, mean=1.0, transform="log"), shape=(20, 20), samples=8, chunks=4)
    expected = fields.to_numpy()
    with local_client(workers=4):
        np.testing.assert_array_equal(fields, expected)


def test_fields_are_lazy_and_record_a_fresh_seed():
    with dask.config.set(scheduler=lambda *args, **kwargs: pytest.fail("computed early")):
        huge = gd.simulate(MATERN, shape=(32768, 32768))
        small = gd.simulate(MATERN, shape=(5, 5))
    assert huge.dims == ("sample", "y", "x")
    assert huge.data.npartitions == 32 * 32
    assert huge.attrs["covariance_error"] < 1e-9
    np.testing.assert_array_equal(small, gd.simulate(MATERN, shape=(5, 5), seed=small.seed))


def test_a_gmrf_is_drawn_in_the_datas_units():
    plain = gd.simulate(cross(0.2), shape=(4, 5), seed=0).to_numpy()
    mean = xr.DataArray(np.arange(20.0).reshape(4, 5), {"lat": [9, 8, 7, 6]}, ("lat", "lon"))
    mean[0, 0] = np.nan
    fields = gd.simulate(cross(0.2, mean=mean, transform="log1p"), seed=0)
    assert fields.dims == ("sample", "lat", "lon")
    assert list(fields.lat) == [9, 8, 7, 6]
    np.testing.assert_allclose(fields, np.expm1(plain + mean.to_numpy()))
    with pytest.raises(gd.InputError, match="each pixel"):
        gd.simulate(cross(0.2, mean=mean), shape=(9, 9))
    with pytest.warns(gd.GmrfWarning, match="average"):
        fields = gd.simulate(cross(0.2, mean=xr.DataArray([1.0, 5.0])), shape=(4, 5), seed=0)
    np.testing.assert_allclose(fields, plain + 3)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_gmrf_on_the_boundary_keeps_its_conditional_law(sign):
    weight = sign * (1 - 1e-6) / 4
    with pytest.warns(gd.GmrfWarning, match="longest waves"):
        fields = gd.simulate(cross(weight), shape=(70, 70), samples=40, seed=0)
    assert 1e-6 < fields.attrs["covariance_error"] < 0.01
    x = fields.to_numpy()
    near = x[:, 2:, 1:-1] + x[:, :-2, 1:-1] + x[:, 1:-1, 2:] + x[:, 1:-1, :-2]
    assert_mean((x[:, 1:-1, 1:-1] - weight * near) ** 2, 1)


def test_a_gmrf_valid_only_on_its_torus_is_cut_from_it():
    model = cross(-0.26, torus=(5, 5))
    with pytest.warns(gd.GmrfWarning, match="cut from that torus"):
        window = gd.simulate(model, shape=(3, 4), seed=0)
    np.testing.assert_array_equal(window, gd.simulate(model, seed=0, boundary="torus")[:, :3, :4])
    with pytest.raises(gd.InputError, match="no valid GMRF"):
        gd.simulate(model, shape=(9, 9))


@pytest.mark.parametrize("variance", [1e-6, 1e6])
def test_clipped_eigenvalues_are_reported_or_refused(variance):
    model = gd.Matern(4, 2, variance=variance)
    with pytest.warns(gd.GmrfWarning, match="negative eigenvalues"):
        fields = gd.simulate(model, shape=(16, 16), boundary="torus")
    lags = np.fft.fftfreq(16, 1 / 16)
    eigenvalues = np.fft.fft2(model(lags[:, None], lags)).real
    clipped = -eigenvalues[eigenvalues < 0].sum() / eigenvalues.sum()
    assert fields.attrs["covariance_error"] == pytest.approx(clipped)
    assert "approximate" in fields.attrs["warnings"]
    with pytest.raises(gd.InputError, match="negative eigenvalues"):
        gd.simulate(gd.Wave(2, variance=variance), shape=(12, 12), boundary="torus")


@pytest.mark.parametrize(
    ("options", "word"),
    [
        ({"model": gd.Matern}, "needs its parameters"),
        ({"model": "matern"}, "give a covariance"),
        ({"shape": None}, "rows, columns"),
        ({"shape": (2, 8, 8)}, "rows, columns"),
        ({"shape": (8, 0)}, "shape"),
        ({"shape": (10**9, 10**9)}, "limit"),
        ({"shape": (1, 10**11)}, "limit"),
        ({"samples": 0}, "samples"),
        ({"samples": 10**10}, "limit"),
        ({"seed": -1}, "seed"),
        ({"boundary": "wrap"}, "boundary"),
        ({"chunks": (4, 4)}, "chunks"),
        ({"chunks": 0}, "chunks"),
    ],
)
def test_bad_input(options, word):
    with pytest.raises(gd.InputError, match=word):
        gd.simulate(**{"model": MATERN, "shape": (8, 8)} | options)


def run(*arguments):
    return CliRunner().invoke(main, ["simulate", *" ".join(arguments).split()])


def test_command_writes_what_python_draws(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    family = "--family matern --scale 2 --variance 2 --nugget 0.2 --anisotropy 2 --angle 30"
    done = run(family, "--shape 20x30 --samples 2 --seed 3 --out a.zarr --json --report a.html")
    assert done.exit_code == 0, done.output
    assert json.loads(done.stdout)["method"] == "circulant embedding"
    assert "Wrote 2 fields" in Path("a.html").read_text()
    expected = gd.simulate(MATERN, shape=(20, 30), samples=2, seed=3)
    np.testing.assert_array_equal(gd.open_lattice("a.zarr"), expected)

    cross(0.2, mean=5.0).save("model.zarr")
    assert run("--model model.zarr --shape 8 --out b.nc --dtype float32").exit_code == 0
    expected = gd.simulate(cross(0.2, mean=5.0), shape=(8, 8), seed=0)
    np.testing.assert_allclose(gd.open_lattice("b.nc"), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "word"),
    [
        ("--family wave --scale 1 --shape 8", "--out"),
        ("--family wave --shape 8 --out a.zarr", "--scale"),
        ("--family wave --scale 1 --power 1 --shape 8 --out a.zarr", "no parameter 'power'"),
        ("--model m.zarr --scale 1 --shape 8 --out a.zarr", "one of them"),
        ("--family wave --scale 1 --shape 8x-1 --out a.zarr", "whole numbers"),
    ],
)
def test_command_refuses(arguments, word, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = run(arguments)
    assert (done.exit_code, list(tmp_path.iterdir())) == (2, [])
    assert word in done.stderr
