import socket
import sys
from pathlib import Path

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

from gmrfdask._kernels._watcher import watcher

pytest_plugins = ["tests.kernels.listing", "tests.pace"]
watcher.spoken = True  # what a command prints must not depend on the state of the cache
matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


def _only_loopback(event, arguments):
    """Fail a test that would open a port to the network."""
    if event == "socket.bind" and arguments[0].family in (socket.AF_INET, socket.AF_INET6):
        host = arguments[1][0]
        assert host in ("127.0.0.1", "::1", "localhost"), f"a test tried to listen on {host!r}"


sys.addaudithook(_only_loopback)


@pytest.fixture
def local_client():
    """Makes a distributed client whose workers are threads of this process."""
    from distributed import Client

    # Without a host and a protocol, Dask serves HTTP on the machine's outer address.
    loopback = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    return lambda workers=2, threads=1: Client(
        processes=False, n_workers=workers, threads_per_worker=threads, **loopback
    )


@pytest.fixture(scope="session")
def real_data():
    """The folder of real public files, which is not part of the repository."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real data files (../shared/data) are absent")
    return folder


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
