"""Real `dask scheduler` and `dask worker` processes on the loopback interface."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

ROOT = Path(__file__).resolve().parents[3]
HOSTS_RECIPE = ROOT / "cluster" / "hosts"
PATIENCE = 180  # Seconds; only ever used up by a failing test.
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (outcome := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)
    return outcome


def kill(process):
    """End a process and its children at once, as a power cut would."""
    if process.poll() is None:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
    process.wait()


class Processes:
    """Starts processes that log to ``folder``, and ends them all on leaving the block."""

    def __init__(self, folder):
        self.folder = folder
        self.scheduler_file = folder / "scheduler.json"
        self._started = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self._started:
            kill(process)

    def start(self, *command, **environment):
        environment = {
            **os.environ,
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "PYTHONPATH": str(ROOT),
            "DASK_TEMPORARY_DIRECTORY": str(self.folder),
            **environment,
        }
        with open(self.folder / f"{len(self._started)}.log", "w") as log:
            process = subprocess.Popen(
                [str(word) for word in command],
                cwd=self.folder,
                env=environment,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        self._started.append(process)
        return process

    def scheduler(self, **environment):
        options = [*LOOPBACK, "--port", 0, "--scheduler-file", self.scheduler_file]
        return self.start("dask", "scheduler", *options, **environment)

    def worker(self, *options, **environment):
        options = [*LOOPBACK, "--no-nanny", "--nthreads", 1, *options]
        return self.start(
            "dask", "worker", "--scheduler-file", self.scheduler_file, *options, **environment
        )

    @property
    def address(self):
        def read():
            with suppress(OSError, ValueError):
                return json.loads(self.scheduler_file.read_text())["address"]

        return wait_until(read)
