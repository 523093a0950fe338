"""`connect`: what it starts, and what it refuses before any cluster is involved."""

import asyncio
import json
import socket
import subprocess
import sys
import threading

import dask.array as da
import psutil
import pytest
from dask.base import get_scheduler

import gmrfdask as gd
from gmrfdask.engine._workers import require_on_workers
from tests.engine.cluster.processes import HOSTS_RECIPE


def refusal(**options):
    with pytest.raises(gd.InputError) as caught, gd.connect(**{"timeout": 0.2, **options}):
        pytest.fail("connected")
    return str(caught.value)


@pytest.fixture
def port():
    """A loopback socket of our own that refuses connections until it is told to listen."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held


def address_of(held):
    return f"127.0.0.1:{held.getsockname()[1]}"


def test_no_options_means_no_cluster_and_no_heavy_import():
    script = """
import sys, gmrfdask as gd
from gmrfdask.engine._workers import require_on_workers
with gd.connect() as client:
    require_on_workers(["absent.nc"])
print(client, sorted({"dask", "distributed", "numpy"} & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "None []\n"


def test_a_local_cluster_listens_on_loopback_only_and_ends_with_the_block():
    def listening(process):
        return {c.laddr for c in process.net_connections() if c.status == psutil.CONN_LISTEN}

    before = listening(psutil.Process())
    with gd.connect(workers=2) as client:
        assert list(client.nthreads().values()) == [1, 1]
        assert get_scheduler() == client.get
        assert da.ones(10, chunks=3).sum().compute() == 10
        workers = [psutil.Process(pid) for pid in client.run(psutil.os.getpid).values()]
        ports = set().union(*map(listening, [psutil.Process(), *workers])) - before
        dashboard = client.scheduler_info()["services"]["dashboard"]
    assert {port.ip for port in ports} == {"127.0.0.1"}
    assert dashboard in {port.port for port in ports}
    assert len(ports) >= 8  # Scheduler, dashboard, and two of nanny, worker and status page.
    assert not any(worker.is_running() for worker in workers)
    assert get_scheduler() is None


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"workers": 0}, "workers is 0"),
        ({"workers": 1.5}, "workers is 1.5"),
        ({"workers": 10**6}, "whole number from 1 to"),
        ({"workers": 1, "scheduler": "scheduler.json"}, "Both workers and scheduler"),
        ({"timeout": 0}, "timeout is 0"),
        ({"scheduler": ""}, "use an address or a scheduler file"),
        ({"scheduler": 8786}, "use an address or a scheduler file"),
        ({"scheduler": "tcp://"}, "not a scheduler's address"),
        ({"scheduler": "127.0.0.1:99999"}, "not a scheduler's address"),
        ({"scheduler": "absent.json"}, "absent.json does not exist"),
        ({"tls_ca": "ca.pem"}, "without a cluster"),
        ({"workers": 1, "tls_ca": "ca.pem"}, "needs both tls_ca and tls_cert"),
        ({"workers": 1, "tls_ca": "ca.pem", "tls_cert": "cert.pem"}, "ca.pem, which is not a file"),
        ({"workers": 1, "tls_ca": __file__, "tls_cert": __file__}, "cannot be loaded"),
    ],
)
def test_bad_options_are_named(options, words):
    assert words in refusal(**options)


@pytest.mark.parametrize("content", [b"", b'{"address": "tcp', b"[1]", b"{}", b"\x89HDF\xff"])
def test_a_file_that_is_no_scheduler_file_is_named(tmp_path, content):
    file = tmp_path / "scheduler.json"
    file.write_bytes(content)
    assert f"{file} holds no scheduler's address" in refusal(scheduler=file, timeout=0.01)


def test_an_unreachable_scheduler_is_named(port):
    message = refusal(scheduler=address_of(port))
    assert f"No answer from a Dask scheduler at tcp://{address_of(port)}" in message
    assert get_scheduler() is None


def test_a_scheduler_file_left_by_a_dead_scheduler_gives_its_address(port, tmp_path):
    file = tmp_path / "scheduler.json"
    file.write_text(json.dumps({"address": f"tcp://{address_of(port)}"}))
    assert f"No answer from a Dask scheduler at tcp://{address_of(port)}" in refusal(scheduler=file)


def test_a_port_that_accepts_and_stays_silent_does_not_hang_even_in_a_notebook(port):
    async def cell():
        return refusal(scheduler=address_of(port))

    port.listen()
    assert "(timed out)" in asyncio.run(cell())


def test_a_web_server_is_not_taken_for_a_scheduler(port):
    def answer():
        with port.accept()[0] as connection:
            connection.sendall(b"HTTP/1.1 400 Bad Request\r\n\r\n")

    port.listen()
    threading.Thread(target=answer, daemon=True).start()
    assert "No answer from a Dask scheduler" in refusal(scheduler=address_of(port), timeout=5)
    assert "not the dashboard's" in refusal(scheduler=f"http://{address_of(port)}")


def test_tls_settings_must_agree_with_the_address(port, tmp_path):
    subprocess.run([HOSTS_RECIPE / "certificates.sh", tmp_path], check=True)
    tls = {f"tls_{part}": tmp_path / f"{part}.pem" for part in ("ca", "cert", "key")}
    assert "uses TLS; give tls_ca" in refusal(scheduler=f"tls://{address_of(port)}")
    assert "is not encrypted" in refusal(scheduler=f"tcp://{address_of(port)}", **tls)
    assert f"at tls://{address_of(port)}" in refusal(scheduler=address_of(port), **tls)
    assert "cannot be loaded" in refusal(workers=1, **{**tls, "tls_cert": tls["tls_ca"]})


def test_files_are_not_checked_on_threads():
    assert require_on_workers([__file__, "absent.nc"]) is None
