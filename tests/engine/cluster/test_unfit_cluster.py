"""A cluster that cannot do the work says why, and names the process at fault."""

import os
import sys
import time
from contextlib import contextmanager

import dask
import pytest
from distributed import Client

import gmrfdask as gd
from gmrfdask.engine._workers import require_on_workers
from tests.engine.cluster.processes import PATIENCE, Processes, wait_until


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """One scheduler and one worker, whose working folder stands in for another host's disk."""
    with Processes(tmp_path_factory.mktemp("cluster")) as processes:
        processes.scheduler()
        processes.worker()
        with Client(processes.address, set_as_default=False, timeout=PATIENCE) as processes.admin:
            processes.admin.wait_for_workers(1, timeout=PATIENCE)
            (processes.worker_address,) = processes.admin.nthreads()
            yield processes


def refusal(cluster):
    with pytest.raises(gd.InputError) as caught, gd.connect(scheduler=cluster.address):
        pytest.fail("connected")
    return str(caught.value)


@contextmanager
def altered(run, change, undo):
    run(exec, f"import sys, gmrfdask; {change}", {})
    try:
        yield
    finally:
        run(exec, f"import sys; {undo}", {})


UNINSTALL = (
    "sys.hidden = gmrfdask; sys.modules['gmrfdask'] = None",
    "sys.modules['gmrfdask'] = sys.hidden",
)


def test_an_address_with_or_without_protocol_or_a_file_joins_and_leaves_it_running(cluster):
    for scheduler in (cluster.address, cluster.address[6:], cluster.scheduler_file):
        with gd.connect(scheduler=scheduler):
            assert dask.delayed(os.getcwd)().compute() == str(cluster.folder)


def test_a_workers_address_is_not_a_schedulers(cluster):
    with (
        pytest.raises(gd.InputError, match="is a Dask worker; give the address of its scheduler"),
        gd.connect(scheduler=cluster.worker_address),
    ):
        pass


def test_a_worker_without_the_package_is_named(cluster):
    named = f"The worker {cluster.worker_address} cannot import gmrfdask"
    with altered(cluster.admin.run, *UNINSTALL):
        assert named in refusal(cluster)
        with Client(cluster.address), pytest.raises(gd.InputError, match=named):
            require_on_workers([])


def test_a_scheduler_without_the_package_is_named(cluster):
    with altered(cluster.admin.run_on_scheduler, *UNINSTALL):
        assert f"The scheduler {cluster.address} cannot import gmrfdask" in refusal(cluster)


def test_a_worker_with_another_version_is_named(cluster):
    undo = f"sys.modules['gmrfdask'].__version__ = {gd.__version__!r}"
    with altered(cluster.admin.run, "gmrfdask.__version__ = '0.0.1'", undo):
        expected = f"{cluster.worker_address} has gmrfdask 0.0.1. Install gmrfdask {gd.__version__}"
        assert expected in refusal(cluster)


def test_python_must_agree_up_to_the_minor_version(cluster):
    undo = f"sys.hexversion = {sys.hexversion}"
    with altered(cluster.admin.run, "sys.hexversion = 0x030A04F0", undo):
        assert f"{cluster.worker_address} has Python 3.10." in refusal(cluster)
    with (
        altered(cluster.admin.run, "sys.hexversion += 0x100", undo),
        gd.connect(scheduler=cluster.address) as client,
    ):
        assert client.status == "running"


def test_a_worker_that_lacks_a_file_or_has_another_is_named(cluster, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("same.nc", "other.nc", "mine.nc", "mine too.nc", "store.zarr/zarr.json"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("four")
    (cluster.folder / "same.nc").write_text("four")
    (cluster.folder / "other.nc").write_text("longer")
    (cluster.folder / "store.zarr").mkdir()  # A mount point with nothing mounted.

    def complaint(*paths):
        with pytest.raises(gd.InputError, match=cluster.worker_address) as caught:
            require_on_workers(paths)
        return str(caught.value)

    with gd.connect(scheduler=cluster.address):
        require_on_workers(["same.nc", tmp_path / "mine.nc", "memory://store.zarr"])
        assert "cannot see mine.nc (and 1 more" in complaint("same.nc", "mine.nc", "mine too.nc")
        assert "has a different copy of other.nc." in complaint("other.nc")
        assert "cannot see store.zarr." in complaint("store.zarr")
        with dask.config.set(scheduler="threads"):
            require_on_workers(["mine.nc"])


def test_a_tasks_own_error_passes_through(cluster):
    with pytest.raises(ZeroDivisionError), gd.connect(scheduler=cluster.address):
        dask.delayed(divmod)(1, 0).compute()


def test_no_workers_then_a_killed_worker_then_a_lost_scheduler(tmp_path, recwarn):
    with Processes(tmp_path) as processes:
        scheduler = processes.scheduler(DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES="0")
        address = processes.address
        with Client(address, set_as_default=False, timeout=PATIENCE) as admin:
            with (
                pytest.raises(gd.InputError, match=f"{address} has no workers"),
                gd.connect(scheduler=address, timeout=2),
            ):
                pass

            processes.worker()
            admin.wait_for_workers(1, timeout=PATIENCE)
            (worker,) = admin.nthreads()

            def run_a_fatal_task():
                with gd.connect(scheduler=address, timeout=2):
                    try:
                        dask.delayed(os._exit)(1).compute()
                    finally:
                        wait_until(lambda: any("lost all its" in str(w.message) for w in recwarn))

            with pytest.raises(gd.InputError, match=f"died, last {worker}.*memory"):
                run_a_fatal_task()

            processes.worker()
            admin.wait_for_workers(1, timeout=PATIENCE)

        def kill_the_scheduler(pid=scheduler.pid):
            os.kill(pid, 9)
            time.sleep(PATIENCE)

        with (
            pytest.raises(gd.InputError, match=f"scheduler at {address} was lost"),
            gd.connect(scheduler=address, timeout=2),
        ):
            dask.delayed(kill_the_scheduler)().compute()
