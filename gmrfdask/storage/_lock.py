"""Keeping two runs from writing to one place."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from gmrfdask._errors import InputError


@contextmanager
def exclusive(path: Path) -> Iterator[None]:
    """Hold a lock beside a path, or refuse if another run does. A killed run holds none."""
    lock = path.with_name(f".{path.name}.lock")
    with ExitStack() as stack:
        try:
            for folder in reversed(lock.parents):
                if not folder.exists():
                    folder.mkdir(exist_ok=True)
                    stack.callback(_remove_if_empty, folder)
            _acquire(lock, stack)
        except BlockingIOError:
            raise InputError(
                f"Another run is writing {path}. Wait for it, or choose another --out."
            ) from None
        except (ImportError, OSError):
            pass  # Windows and some cluster file systems have no such locks
        yield


def _acquire(lock: Path, stack: ExitStack) -> None:
    import fcntl

    while True:
        file = stack.enter_context(lock.open("a"))
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise
        except OSError:
            lock.unlink()
            raise
        with suppress(FileNotFoundError):  # its last holder may have removed it meanwhile
            if os.path.samestat(os.fstat(file.fileno()), lock.stat()):
                stack.callback(lock.unlink, missing_ok=True)
                return


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
