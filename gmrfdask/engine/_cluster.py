"""Connecting to a Dask cluster, and finding out early that it cannot do the work."""

import asyncio
import json
import logging
import os
import re
import threading
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gmrfdask._checks import number, whole_number
from gmrfdask._errors import InputError, warn
from gmrfdask.engine._workers import require_same_software

if TYPE_CHECKING:
    from distributed import Client, Security

FilePath = str | os.PathLike[str]

_LOOPBACK = "127.0.0.1"
_WORKERS_PER_CORE = 4  # more only take memory, and the number is then likely a slip
_MANAGED_PATIENCE = 12  # times the timeout, for a manager that must first start a job or a pod
_ADDRESS = re.compile(r"(?:(?P<protocol>\w+)://)?(?:[\w.-]+|\[[\w:.%]+\]):(?P<port>\d{1,5})/?")
_RESUME = "A run with a checkpoint can be resumed."


@contextmanager
def connect(
    *,
    workers: int | None = None,
    scheduler: FilePath | None = None,
    tls_ca: FilePath | None = None,
    tls_cert: FilePath | None = None,
    tls_key: FilePath | None = None,
    timeout: float = 10,
) -> Iterator["Client | None"]:
    """Run everything inside the ``with`` block on a Dask cluster that has been checked.

    With neither ``workers`` nor ``scheduler`` nothing changes: the work runs on the active Dask
    scheduler, which is threads unless you chose another.

    Parameters
    ----------
    workers : int, optional
        Start this many worker processes of one thread each, at most four a core, and stop them
        at the end. Every port, the dashboard's too, is on the loopback interface. A script must
        make the call under ``if __name__ == "__main__":``.
    scheduler : str or path, optional
        The address of a running scheduler (``tcp://host:8786``, ``tls://host:8786`` or
        ``host:8786``), or the file written by ``dask scheduler --scheduler-file``. The cluster
        is left running.
    tls_ca, tls_cert, tls_key : path, optional
        PEM files: the cluster's certificate authority, a certificate that it signed, and that
        certificate's key (not needed if the certificate's file holds it). Without them, Dask's
        own configuration applies.
    timeout : float
        Seconds to wait for each of the scheduler file, the scheduler and its first worker. An
        adaptive cluster is asked for a worker, and gets twelve times as long to start it.

    Yields
    ------
    distributed.Client or None
        None when no cluster was asked for.

    Raises
    ------
    InputError
        On entry, if the scheduler does not answer or has no workers, or if it or a worker lacks
        this version of gmrfdask or Python. Later, if a task keeps killing its workers or the
        scheduler is lost.

    Examples
    --------
    >>> import gmrfdask as gd
    >>> with gd.connect(workers=None) as client:  # workers=4 would start four processes
    ...     print(client, gd.replicate(lambda rng: 1, 3, seed=0))
    None [1, 1, 1]
    """
    timeout = number("timeout", timeout, above=0)
    if workers is not None and scheduler is not None:
        raise InputError(
            "Both workers and scheduler were given. Use workers to start a cluster on this "
            "machine, or scheduler to join one that is running."
        )
    if workers is None and scheduler is None:
        if any(file is not None for file in (tls_ca, tls_cert, tls_key)):
            raise InputError("TLS files were given without a cluster; add scheduler or workers.")
        yield None
        return

    if workers is not None:
        workers = whole_number("workers", workers, 1, _WORKERS_PER_CORE * (os.cpu_count() or 1))
    security = _security(tls_ca, tls_cert, tls_key)
    with ExitStack() as stack:
        if scheduler is None:
            client = stack.enter_context(_start(workers, security))
        else:
            address = _address(scheduler, security, timeout)
            client = stack.enter_context(_join(address, security, timeout))
        stack.enter_context(_explaining_failures(client))
        _require_a_worker(client, timeout)
        require_same_software(client)
        stack.enter_context(_warning_when_deserted(client, timeout))
        yield client


def _security(ca: FilePath | None, cert: FilePath | None, key: FilePath | None) -> "Security":
    from distributed import Security

    files = {"tls_ca": ca, "tls_cert": cert, "tls_key": key}
    given = {option: os.path.abspath(file) for option, file in files.items() if file is not None}
    if not given:
        return Security()
    if ca is None or cert is None:
        raise InputError(
            "TLS needs both tls_ca and tls_cert, and tls_key unless the certificate's file "
            "holds the key."
        )
    for option, file in given.items():
        if not os.path.isfile(file):
            raise InputError(f"{option} is {file}, which is not a file; give a PEM file.")
    roles = {
        f"tls_{role}_{part}": given.get(f"tls_{part}")
        for role in ("client", "scheduler", "worker")
        for part in ("cert", "key")
    }
    security = Security(require_encryption=True, tls_ca_file=given["tls_ca"], **roles)
    try:
        security.get_connection_args("client")
    except OSError as error:
        raise InputError(
            f"The TLS files cannot be loaded ({error}). They must be readable PEM files, and the "
            "key must be the certificate's own."
        ) from error
    return security


@contextmanager
def _start(workers: int | None, security: "Security") -> Iterator["Client"]:
    from distributed import Client, LocalCluster

    with (
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host=_LOOPBACK,
            dashboard_address=f"{_LOOPBACK}:0",  # Dask's default is every interface.
            security=security,
            silence_logs=logging.ERROR,
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


def _address(scheduler: FilePath, security: "Security", timeout: float) -> str:
    """The scheduler's full address, which must agree with the TLS settings."""
    if not isinstance(scheduler, str | os.PathLike) or not os.fspath(scheduler).strip():
        raise InputError(f"scheduler is {scheduler!r}; use an address or a scheduler file.")
    address = os.fspath(scheduler)
    if os.path.exists(address) or not ("://" in address or _ADDRESS.fullmatch(address)):
        address = _read_scheduler_file(Path(address), timeout)
    parts = _ADDRESS.fullmatch(address)
    usable = parts and parts["protocol"] not in ("http", "https") and int(parts["port"]) < 2**16
    if not parts or not usable:
        raise InputError(
            f"{address!r} is not a scheduler's address. Use the one that the scheduler prints, "
            "such as tcp://host:8786, and not the dashboard's."
        )
    protocol = parts["protocol"] or ("tls" if security.require_encryption else "tcp")
    encrypted = protocol in ("tls", "wss")
    if encrypted and not all(
        security.get_tls_config_for_role("client")[k] for k in ("ca_file", "cert")
    ):
        raise InputError(f"The scheduler at {address} uses TLS; give tls_ca, tls_cert and tls_key.")
    if security.require_encryption and not encrypted:
        raise InputError(
            f"TLS was asked for, but {address} is not encrypted. Use the scheduler's tls:// "
            "address, or leave out the TLS files."
        )
    return f"{protocol}://{address.rpartition('://')[2].rstrip('/')}"


def _read_scheduler_file(path: Path, timeout: float) -> str:
    # A batch job starts scheduler and client together, so the file may be late or half written.
    deadline = time.monotonic() + timeout
    while True:
        with suppress(OSError, ValueError, KeyError, TypeError), path.open() as file:
            return str(json.loads(file.read(2**24))["address"])
        if time.monotonic() > deadline:
            fault = "holds no scheduler's address" if path.exists() else "does not exist"
            raise InputError(
                f"The scheduler file {path} {fault} (waited {timeout:g} s). Give the file written "
                "by `dask scheduler --scheduler-file`, or an address such as tcp://host:8786."
            )
        time.sleep(0.05)


def _join(address: str, security: "Security", timeout: float) -> "Client":
    from distributed import Client, rpc

    async def ask_identity() -> dict[str, Any]:
        arguments = security.get_connection_args("client")
        async with rpc(address, timeout=timeout, connection_args=arguments) as peer:
            return await asyncio.wait_for(peer.identity(), timeout + 1)

    # A Client would wait for ever on a port that accepts and stays silent, so ask first. The
    # thread is for callers, such as notebooks, whose own thread already runs an event loop.
    try:
        with ThreadPoolExecutor(1) as thread:
            kind = thread.submit(asyncio.run, ask_identity()).result()["type"]
        if kind == "Scheduler":
            return Client(address, security=security, timeout=timeout)
    except Exception as error:  # What is not Dask can answer with anything.
        tls = (
            "that it uses TLS with the same certificate authority"
            if address.startswith("tls")
            else "whether it needs TLS"
        )
        raise InputError(
            f"No answer from a Dask scheduler at {address} ({_reason(error)}). Check the address, "
            f"that the scheduler is running and can be reached from here, and {tls}."
        ) from error
    raise InputError(f"{address} is a Dask {kind.lower()}; give the address of its scheduler.")


def _reason(error: BaseException) -> str:
    """The few words that matter in a chain of Dask's, Tornado's and the system's errors."""
    chain = [error]
    while (cause := chain[-1].__cause__ or chain[-1].__context__) and cause not in chain:
        chain.append(cause)
    for link in reversed(chain):
        system_error: Any = getattr(link, "real_error", None) or link
        if getattr(system_error, "strerror", None):
            return str(getattr(system_error, "reason", None) or system_error.strerror)
    if any(isinstance(link, TimeoutError) for link in chain):
        return "timed out"
    return "it hung up, or does not speak Dask's protocol"


def _is_managed(client: "Client") -> bool:
    """Say whether a cluster manager runs the scheduler, and so may add and retire workers."""
    return client.get_metadata("cluster-manager-info", None) is not None


def _require_a_worker(client: "Client", timeout: float) -> None:
    if client.nthreads():
        return
    timeout *= _MANAGED_PATIENCE if _is_managed(client) else 1
    demand = client.submit(int, pure=False)  # an adaptive cluster starts workers only for a task
    try:
        client.wait_for_workers(1, timeout=timeout)
    except TimeoutError as error:
        address = client.scheduler.address
        raise InputError(
            f"The scheduler at {address} has no workers (waited {timeout:g} s). Start some with "
            f"`dask worker {address}`, or wait until the queued jobs run."
        ) from error
    finally:
        demand.release()


@contextmanager
def _explaining_failures(client: "Client") -> Iterator[None]:
    from distributed import KilledWorker
    from distributed.comm import CommClosedError

    address = client.scheduler.address
    try:
        yield
    except KilledWorker as error:
        raise InputError(
            f"Every worker that ran one of the tasks died, last {error.last_worker.address}. The "
            "usual cause is too little memory: give each thread more, or store the data in "
            f"smaller chunks. The workers' logs say more. {_RESUME}"
        ) from error
    except InputError:
        raise
    except Exception as error:
        cut_off = isinstance(error, CommClosedError) or (
            isinstance(error, CancelledError) and "scheduler-connection-lost" in str(error)
        )
        if not cut_off and client.status == "running":
            raise
        raise InputError(
            f"The connection to the scheduler at {address} was lost. See its log, and start it "
            f"again if it has stopped. {_RESUME}"
        ) from error


@contextmanager
def _warning_when_deserted(client: "Client", interval: float) -> Iterator[None]:
    """Say so when the last worker has gone: Dask waits in silence, as a queue may send more."""
    finished, managed = threading.Event(), _is_managed(client)

    def watch() -> None:
        empty_looks = 0
        while not finished.wait(interval):
            try:
                resting = managed and not client.futures  # idle workers may be retired
                empty_looks = 0 if resting or client.nthreads() else empty_looks + 1
            except Exception:  # A lost scheduler is reported by the computation itself.
                return
            if empty_looks == 2:  # A nanny replaces its worker between two looks.
                warn(
                    f"The scheduler at {client.scheduler.address} has lost all its workers. "
                    "The run goes on when one joins."
                )

    threading.Thread(target=watch, name="gmrfdask-watch-workers", daemon=True).start()
    try:
        yield
    finally:
        finished.set()
