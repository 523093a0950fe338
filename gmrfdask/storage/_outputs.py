"""Putting an output in place so that the old one survives until the new one is whole.

A disk renames. An object store cannot, so there a store is marked incomplete while it changes,
and its metadata come last.
"""

import json
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import groupby
from pathlib import Path

from gmrfdask._errors import InputError
from gmrfdask.storage._destination import Destination, for_each
from gmrfdask.storage._lock import exclusive

WRITE_STATE = "gmrfdask_write"  # a root attribute: "incomplete" until the last chunk is stored
ROOT = "zarr.json"
INCOMPLETE_ROOT = json.dumps(
    {"zarr_format": 3, "node_type": "group", "attributes": {WRITE_STATE: "incomplete"}}
).encode()
_STORE_MARKS = (ROOT, ".zgroup", ".zarray")
_METADATA = (*_STORE_MARKS, ".zattrs", ".zmetadata")


def require_writable(target: Destination, overwrite: bool, resume: bool = False) -> None:
    """Refuse an output that cannot or may not be written."""
    with _explained(target):
        if (kind := target.kind()) is not None:
            _require_replaceable(target, kind, overwrite, resume)
        if target.remote:
            if "/" not in target.path.rpartition("://")[2].strip("/"):
                raise InputError(f"{target} is a whole bucket. Add a name, as in {target}/a.zarr.")
            (probe := _staging_of(target) / "probe").write(b"")
            probe.remove()
            return
    folder = next(parent for parent in Path(target.path).parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(
            f"Cannot write {target}: {folder} is not a writable folder. Choose another."
        )


def is_incomplete(store: Destination) -> bool:
    return (store / ROOT).read() == INCOMPLETE_ROOT


def left_incomplete(store: Destination) -> bool:
    """Say whether a failure may have come while a store in a bucket was being replaced."""
    with suppress(OSError):
        return is_incomplete(store)
    return True


def _require_replaceable(target: Destination, kind: str, overwrite: bool, resume: bool) -> None:
    if kind == "folder" and target.remote and is_incomplete(target):
        if not (overwrite or resume):
            raise InputError(
                f"{target} is an unfinished store. Continue it with --resume (resume=True of its "
                "checkpoint), or start again with --overwrite (overwrite=True)."
            )
    elif not overwrite:
        raise InputError(
            f"{target} exists. Choose another name, or replace it with --overwrite "
            "(overwrite=True)."
        )
    elif kind == "folder" and not any((target / mark).kind() for mark in _STORE_MARKS):
        if target.remote or any(Path(target.path).iterdir()):
            raise InputError(
                f"{target} is a folder but not a Zarr store, so it will not be replaced. "
                "Choose another name."
            )
    elif kind == "file" and not (target.remote or os.path.isfile(target.path)):
        raise InputError(f"{target} is not an ordinary file. Choose another name.")


@contextmanager
def staging(target: Destination) -> Iterator[Destination]:
    """Keep other runs from an output, and yield the folder beside it for work in progress."""
    with _explained(target), ExitStack() as stack:
        if not target.remote:
            stack.enter_context(exclusive(Path(target.path)))
        yield _staging_of(target)


def _staging_of(target: Destination) -> Destination:
    return target.beside(f".{target.name}.partial")


def put_in_place(new: Destination, target: Destination, overwrite: bool, resume: bool) -> None:
    """Replace the target by a file or a store on its disk or in its bucket, or by a local file."""
    if (kind := target.kind()) is not None:  # it may have appeared during a long write
        _require_replaceable(target, kind, overwrite, resume)
    if not target.remote:
        _rename(Path(new.path), Path(target.path))
    elif new.remote:
        _copy_store(new, target)
    else:
        target.upload(Path(new.path))
    if target.remote and kind not in (None, new.kind()):  # a bucket would keep both
        target.remove() if kind == "file" else target.remove_folder()


def _rename(new: Path, target: Path) -> None:
    old = new.with_name(f"{new.name}.old")
    if new.is_file():  # a network disk may report that it is full only now
        with new.open("r+b") as file:
            os.fsync(file.fileno())
    try:
        if target.is_dir() or (target.exists() and new.is_dir()):
            target.rename(old)
        new.replace(target)
    finally:
        if old.exists() and not target.exists():
            old.rename(target)


def _copy_store(new: Destination, target: Destination) -> None:
    names = new.files()
    empty_store(target)
    for batch in metadata_last(names):
        for_each(lambda name: (new / name).copy_to(target / name), batch)
    if ROOT not in names:
        (target / ROOT).remove()


def empty_store(store: Destination) -> None:
    """Make a store in a bucket an incomplete one with nothing in it."""
    (store / ROOT).write(INCOMPLETE_ROOT)
    for batch in reversed(metadata_last([name for name in store.files() if name != ROOT])):
        for_each(lambda name: (store / name).remove(), batch)


def metadata_last(names: list[str]) -> list[list[str]]:
    """Return a store's chunks, then its arrays' metadata, then its own: no reader is misled."""

    def turn(name: str) -> int:
        return 0 if os.path.basename(name) not in _METADATA else 1 if "/" in name else 2

    return [list(batch) for _, batch in groupby(sorted(names, key=turn), turn)]


@contextmanager
def _explained(target: Destination) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        remedy = "Nothing was replaced; check the disk's free space."
        if target.remote:
            remedy = "Check the bucket's name, the connection, credentials and storage_options."
        raise InputError(f"Cannot write {target}: {error.strerror or error}. {remedy}") from error


def discard(folder: Destination) -> None:
    """Remove work in progress. A failure to do so must not hide the error that led here."""
    with suppress(OSError):
        folder.remove_folder()
