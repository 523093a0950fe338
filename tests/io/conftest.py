import pytest

from gmrfdask.storage import _retries
from tests.io.remote.server import Server


@pytest.fixture(scope="session")
def _running_server(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("served")) as server:
        yield server


@pytest.fixture(autouse=True)
def _short_waits(monkeypatch):
    monkeypatch.setattr(_retries, "FIRST_WAIT", 0.0001)


@pytest.fixture
def server(_running_server, tmp_path, monkeypatch):
    """Serves ``tmp_path`` on loopback. Nothing may look for credentials anywhere else."""
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    _running_server.reset(tmp_path)
    return _running_server
