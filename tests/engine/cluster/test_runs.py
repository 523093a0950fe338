"""Selections on the several-hosts recipe, with TLS: undisturbed, with deaths, and resumed."""

import pickle
import shutil
import signal
import subprocess
import sys
from collections import Counter
from types import SimpleNamespace

import dask
import numpy as np
import psutil
import pytest
import scipy.ndimage
import threadpoolctl
import xarray as xr
import zarr
from click.testing import CliRunner
from dask.system import CPU_COUNT

import gmrfdask as gd
from gmrfdask.cli._main import main
from tests.engine.cluster import spy
from tests.engine.cluster.processes import HOSTS_RECIPE, PATIENCE, Processes

SAMPLES, SIDE, CHUNK = 12, 160, 80
CHUNKS = {f"{s}/{y}/{x}" for s in range(SAMPLES) for y in (0, 1) for x in (0, 1)}
# A frame is several blocks, so halos cross between blocks, and a stretch is a frame or two.
PLAN = {"gmrfdask.block-cells": CHUNK**2}
FATAL = "9/1/0"  # Late in the run.

pytestmark = pytest.mark.filterwarnings("ignore:The radius 3 may be too small")


def tls_files(folder):
    subprocess.run([HOSTS_RECIPE / "certificates.sh", folder], check=True)
    return {f"tls_{part}": str(folder / f"{part}.pem") for part in ("ca", "cert", "key")}


@pytest.fixture(scope="module", autouse=True)
def _small_blocks():
    with dask.config.set(PLAN):
        yield


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    rng = np.random.default_rng(0)
    noise = rng.standard_normal((SAMPLES, SIDE, SIDE))
    field = scipy.ndimage.gaussian_filter(noise, (0, 1, 2)) + 0.3 * rng.standard_normal(noise.shape)
    field[:, 70:90, 60:100] = np.nan
    path = tmp_path_factory.mktemp("data") / "archive.zarr"
    zarr.open_group(path, mode="w").create_array(
        "field",
        data=field.astype("float32"),
        chunks=(1, CHUNK, CHUNK),
        fill_value=np.nan,
        dimension_names=("sample", "y", "x"),
    )
    return path


@pytest.fixture(scope="module")
def undisturbed(store):
    with dask.config.set(scheduler="threads"):
        return select(store)


def select(store):
    return gd.select_neighbourhood(gd.open_lattice(store), radius=3)


def assert_same(chosen, expected):
    assert chosen.order == expected.order > 0
    np.testing.assert_allclose(chosen.model.stencil, expected.model.stencil, rtol=0, atol=1e-9)
    # Losing or repeating one chunk would move the contrasts by about 1e-3 of themselves.
    xr.testing.assert_allclose(chosen.candidates, expected.candidates, rtol=1e-7, atol=1e-10)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory, undisturbed):
    """The recipe's scheduler and workers, with two BLAS threads and no nanny to restart them."""
    folder = tmp_path_factory.mktemp("hosts")
    tls = tls_files(folder)
    with Processes(folder) as processes:
        any_port = ["--port", 0, "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        scheduler = processes.start(HOSTS_RECIPE / "scheduler.sh", "127.0.0.1", folder, *any_port)
        options = {"scheduler": processes.scheduler_file, **tls}
        workers = []

        def restore_two_workers():
            workers[:] = [worker for worker in workers if worker.poll() is None]
            while len(workers) < 2:
                command = [HOSTS_RECIPE / "workers.sh", "127.0.0.1", folder, "--nworkers", 1]
                more = ["--no-nanny", "--preload", f"import {spy.__name__} as s; s.install('.')"]
                workers.append(processes.start(*command, *more, OPENBLAS_NUM_THREADS="2"))
            with gd.connect(**options, timeout=PATIENCE) as client:
                client.wait_for_workers(2, timeout=PATIENCE)
            spy.take_reads(folder)

        yield SimpleNamespace(
            folder=folder,
            processes=processes,
            scheduler=scheduler,
            workers=workers,
            options=options,
            flags=[f"--{name.replace('_', '-')}={value}" for name, value in options.items()],
            ready=restore_two_workers,
        )


@pytest.fixture(autouse=True)
def _ready(cluster):
    cluster.ready()


def test_the_recipe_listens_only_where_it_was_told_and_keeps_its_key_private(cluster):
    for process in (cluster.scheduler, *cluster.workers):
        sockets = psutil.Process(process.pid).net_connections()
        assert {s.laddr.ip for s in sockets if s.status == psutil.CONN_LISTEN} == {"127.0.0.1"}
    assert cluster.processes.address.startswith("tls://127.0.0.1:")
    assert (cluster.folder / "key.pem").stat().st_mode & 0o077 == 0
    assert not (cluster.folder / "ca-key.pem").exists()


def test_a_client_with_the_wrong_tls_settings_is_told_so(cluster, tmp_path):
    address = cluster.processes.address
    with (
        pytest.raises(gd.InputError, match=r"CERTIFICATE.*same certificate authority"),
        gd.connect(scheduler=address, **tls_files(tmp_path)),
    ):
        pass
    with (
        pytest.raises(gd.InputError, match="whether it needs TLS"),
        gd.connect(scheduler=address.removeprefix("tls://"), timeout=1),
    ):
        pass


def test_a_cluster_gives_the_answer_of_threads(cluster, store, undisturbed):
    with gd.connect(**cluster.options):
        assert_same(select(store), undisturbed)
    reads = spy.take_reads(cluster.folder)
    assert sorted(reads) == sorted(CHUNKS)


def test_a_seed_gives_the_draws_of_threads(cluster):
    expected = gd.replicate(np.random.Generator.random, 40, seed=3)
    with gd.connect(**cluster.options):
        assert gd.replicate(np.random.Generator.random, 40, seed=3) == expected


def blas_threads(*_):
    pools = threadpoolctl.threadpool_info()
    return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}


@pytest.mark.skipif(CPU_COUNT < 2, reason="BLAS has one thread anyway")
def test_tasks_have_one_blas_thread_on_workers_with_no_nanny(cluster):
    with gd.connect(**cluster.options) as client:
        assert gd.replicate(blas_threads, 8, seed=0) == [{1}] * 8
        assert list(client.run(blas_threads).values()) == [{2}, {2}]


def test_a_worker_killed_in_mid_run_changes_nothing(cluster, store, undisturbed):
    spy.kill_the_reader_of(cluster.folder, FATAL)
    with gd.connect(**cluster.options):
        assert_same(select(store), undisturbed)
    assert {worker.poll() for worker in cluster.workers} == {None, -signal.SIGKILL}
    assert Counter(spy.take_reads(cluster.folder))[FATAL] == 2


def test_a_killed_client_resumes_and_redoes_only_what_is_missing(
    cluster, store, undisturbed, tmp_path
):
    saved, out = tmp_path / "checkpoint", tmp_path / "fit.zarr"
    command = ["select", str(store), "--radius=3", f"--checkpoint={saved}", f"--out={out}"]
    program = f"""
import dask, {spy.__name__} as spy, gmrfdask.cli._main as cli
import gmrfdask.engine._checkpoint as checkpoint
spy.install({str(tmp_path)!r})
checkpoint._MOST_TIME_SAVING = float("inf")
dask.config.set({PLAN})
cli.main()
"""
    spy.kill_the_reader_of(tmp_path, FATAL)
    client = cluster.processes.start(sys.executable, "-c", program, *command)
    assert client.wait(PATIENCE) == -signal.SIGKILL
    assert not out.exists()
    with np.load(saved / "pass-0.zip") as stored:
        frames = pickle.loads(stored["state"])[0].reshape(SAMPLES, -1).all(axis=1)
    done = {chunk for chunk in CHUNKS if frames[int(chunk.partition("/")[0])]}
    first_reads = Counter(spy.take_reads(tmp_path))
    assert len(done) >= 8
    assert done <= set(first_reads) - {FATAL}

    def run(*arguments):
        return CliRunner().invoke(main, [*arguments, *cluster.flags], catch_exceptions=False)

    other = shutil.copytree(store, tmp_path / "other.zarr")
    zarr.open_array(other / "field")[1, 0, 0] = 7
    for words, arguments in {
        "unfinished run": command,
        "other data or options": [*command, "--resume", "--radius=2"],
        "data was": ["select", str(other), *command[2:], "--resume"],
    }.items():
        refused = run(*arguments)
        assert (refused.exit_code, words in refused.stderr) == (2, True), refused.output

    spy.take_reads(cluster.folder)
    resumed = run(*command, "--resume")
    assert resumed.exit_code == 0, resumed.output
    assert_same(gd.load(out), undisturbed)
    assert not saved.exists()
    reads = set(spy.take_reads(cluster.folder))
    assert reads >= CHUNKS - done
    # Only the few chunks by which a run recognises its data are read again.
    assert len(reads & done) <= 3
