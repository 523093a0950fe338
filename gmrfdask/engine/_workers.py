"""Checking that the workers have this software, and can see the files."""

import asyncio
import os
import pkgutil
import sys
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from gmrfdask._errors import InputError

if TYPE_CHECKING:
    from distributed import Client

_MOST_FILES_CHECKED = 1000  # by every worker before every pass: a second on a network disk
_ZARR_METADATA = ("zarr.json", ".zgroup", ".zarray", ".zmetadata")


def require_on_workers(paths: Iterable[str | os.PathLike[str]]) -> None:
    """Refuse a pass if a worker of the active Client lacks the package or one of these files.

    Does nothing on Dask's local schedulers. URLs are left to the reader, which fails loudly.
    """
    if "distributed" not in sys.modules:
        return
    from gmrfdask.engine._tasks import active_client

    if (client := active_client()) is None:
        return
    require_same_software(client)
    names = (os.fspath(path).removeprefix("file://") for path in paths)
    local = [name for name in names if "://" not in name]
    # Every worker looks, so of many files only a sample: a missing file fails loudly later.
    step = 1 + len(local) // _MOST_FILES_CHECKED
    local = [name for i, name in enumerate(local) if i % step == 0 or os.path.isdir(name)]
    sizes = {name: size for name in local if (size := _sizes(name)) is not None}
    if not sizes:
        return
    for worker, unlike in sorted(_ask_workers(client, _unlike_on_worker, sizes).items()):
        if unlike:
            name, seen = unlike[0]
            fault = "has a different copy of" if seen else "cannot see"
            more = f" (and {len(unlike) - 1} more of the files)" if len(unlike) > 1 else ""
            raise InputError(
                f"The worker {worker} {fault} {name}{more}. Workers read the data themselves: "
                "put it on storage that every host mounts at the same path, or in an object store."
            )


def _sizes(name: str) -> tuple[int, ...] | None:
    """The size of a file or of a store's metadata; None if this process cannot read it.

    A folder's existence is not enough: Zarr reads an empty mount point as a store of fill values.
    """
    if not os.access(name, os.R_OK):
        return None
    files = [os.path.join(name, part) for part in _ZARR_METADATA] if os.path.isdir(name) else [name]
    return tuple(os.path.getsize(file) for file in files if os.path.exists(file))


async def _unlike_on_worker(sizes: dict[str, tuple[int, ...]]) -> list[tuple[str, bool]]:
    """The files that differ from the client's, each with whether it is there at all."""
    # In a thread, so that a slow file system does not stop the worker's heartbeat.
    here = await asyncio.to_thread(lambda: {name: _sizes(name) for name in sizes})
    return [(name, bool(here[name])) for name in sizes if here[name] != sizes[name]]


def _ask_workers(client: "Client", function: Any, argument: Any) -> dict[str, Any]:
    """Each worker's answer or ImportError. One that has just died is the scheduler's concern."""
    answers = client.run(function, argument, on_error="return")
    return {worker: got for worker, got in answers.items() if not isinstance(got, OSError)}


def require_same_software(client: "Client") -> None:
    """Tasks travel as pickles, which the scheduler opens too, so all must run the same code."""
    # The question is a standard function, so a process without gmrfdask can unpickle it.
    ask = pkgutil.resolve_name
    for software, name in (("gmrfdask", "gmrfdask:__version__"), ("Python", "sys:hexversion")):
        answers = _ask_workers(client, ask, name)
        versions = {f"worker {worker}": answers[worker] for worker in sorted(answers)}
        try:
            theirs = client.run_on_scheduler(ask, name)
        except (ImportError, AttributeError) as error:
            theirs = error
        versions[f"scheduler {client.scheduler.address}"] = theirs
        ours = _release(ask(name))
        for process, version in versions.items():
            if isinstance(version, Exception):
                fault = f"cannot import {software} ({version})"
            elif _release(version) != ours:
                fault = f"has {software} {_release(version)}"
            else:
                continue
            raise InputError(
                f"The {process} {fault}. Install {software} {ours}, as here, for the scheduler "
                "and every worker, and start them again."
            )


def _release(version: str | int) -> str:
    """A version string as it is, and ``sys.hexversion`` as major.minor."""
    return version if isinstance(version, str) else f"{version >> 24}.{version >> 16 & 0xFF}"
