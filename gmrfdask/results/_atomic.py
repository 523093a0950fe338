"""Writing a file or a store so that the old one survives until the new one is whole."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from gmrfdask._errors import InputError
from gmrfdask.storage._lock import exclusive

_STORE_MARKS = ("zarr.json", ".zgroup", ".zarray")


def check_target(path: str | os.PathLike[str], overwrite: bool) -> Path:
    """Refuse an output path that cannot or may not be written, before any work is done."""
    if "://" in str(path):
        raise InputError(f"Cannot write to the URL {path}; write to a folder and copy it there.")
    # Following links replaces what the user sees at this path, and leaves the link in place.
    target = Path(path).expanduser().resolve()
    if target.exists():
        if not overwrite:
            raise InputError(
                f"{path} exists. Choose another name, or replace it with --overwrite "
                "(overwrite=True)."
            )
        is_store = any((target / mark).exists() for mark in _STORE_MARKS)
        if target.is_dir() and not is_store and any(target.iterdir()):
            raise InputError(
                f"{path} is a folder but not a Zarr store, so it will not be replaced. "
                "Choose another name."
            )
        if not target.is_dir() and not target.is_file():
            raise InputError(f"{path} is not an ordinary file. Choose another name.")
    folder = next(parent for parent in target.parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"Cannot write {path}: {folder} is not a writable folder. Choose another.")
    return target


@contextmanager
def replacing(path: str | os.PathLike[str], overwrite: bool) -> Iterator[Path]:
    """Yield a temporary path of the same name, and move it to ``path`` once it is written."""
    target = check_target(path, overwrite)
    try:
        with exclusive(target), _staging(target) as staging:
            new, old = staging / target.name, staging / f"{target.name}.old"
            yield new
            if new.is_file():  # a network disk may report that it is full only now
                with new.open("r+b") as file:
                    os.fsync(file.fileno())
            check_target(target, overwrite)  # it may have appeared during a long write
            try:
                if target.is_dir() or (target.exists() and new.is_dir()):
                    target.rename(old)
                new.replace(target)
            finally:
                if old.exists() and not target.exists():
                    old.rename(target)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Nothing was replaced; check the "
            "disk's free space."
        ) from error


@contextmanager
def _staging(target: Path) -> Iterator[Path]:
    target.parent.mkdir(parents=True, exist_ok=True)
    folder = Path(tempfile.mkdtemp(prefix=f".{target.name}.partial-", dir=target.parent))
    try:
        yield folder
    finally:
        # Dask leaves tasks running after a failure. Under a new name they cannot add to it.
        with suppress(OSError):
            folder = folder.rename(f"{folder}-ended")
        shutil.rmtree(folder, ignore_errors=True)
