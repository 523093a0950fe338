"""Logs the Zarr chunks that a process opens, and kills it at a chosen one.

This puts a death at an exact point of a run, whatever the timing.
"""

import os
import signal
import sys
from functools import cache
from pathlib import Path


@cache  # Dask runs a preload script several times.
def install(folder):
    """Watch this process for good. ``folder`` holds the log and the trap."""

    def on_event(event, arguments):
        if event == "open" and ".zarr/field/c/" in str(arguments[0]):
            chunk = str(arguments[0]).rpartition("/c/")[2]
            with open(Path(folder, "reads"), "a") as log:
                log.write(f"{chunk}\n")
            try:
                _trap(folder, chunk).unlink()  # Succeeds in one process only.
            except FileNotFoundError:
                return
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(on_event)


def kill_the_reader_of(folder, chunk):
    _trap(folder, chunk).touch()


def take_reads(folder):
    """Return the chunks opened since the last call, such as "3/0/1", in order."""
    log = Path(folder, "reads")
    reads = log.read_text().split() if log.exists() else []
    log.unlink(missing_ok=True)
    return reads


def _trap(folder, chunk):
    return Path(folder, "trap-" + chunk.replace("/", "-"))
