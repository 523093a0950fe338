"""Unpacked copies in the scratch folder, for libraries that need a file to seek in.

Each process unpacks what its own tasks read, so the workers of a cluster share nothing but the
original. A copy is kept for a while, since the next task often wants another part of it.
"""

import atexit
import os
import re
import shutil
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO

import numpy as np

from gmrfdask._errors import InputError
from gmrfdask.engine._scratch import scratch_folder, scratch_path
from gmrfdask.io._location import Location, reading
from gmrfdask.io.formats._field import Field, Region, Stored
from gmrfdask.io.packed._contents import File, Packed, outermost

# A dry radar frame shrinks many thousand times, so a ratio alone cannot tell data from a
# decompression bomb. A file may grow to the larger of a size and a ratio.
_ALWAYS_ALLOWED = 2**30
_MOST_EXPANSION = 200
_PIECE = 2**20
# Idle copies are dropped beyond this many bytes or this number, except for the latest few: those
# are the archives that are being read through, and would be unpacked again for every member.
_IDLE_BYTES, _IDLE_COPIES, _LATEST_KEPT = 2**30, 256, 8

Describe = Callable[[Location], Field]


@dataclass
class _Copy:
    users: int = 0
    size: int = 0
    path: Path | None = None
    lock: threading.Lock = field(default_factory=threading.Lock)
    described: tuple[Describe, Field] | None = None


_lock = threading.RLock()
_copies: dict[tuple[Packed, str], _Copy] = {}  # by file and scratch folder; the last used is last
_folders: dict[str, str] = {}  # this process's own, in each scratch folder


@contextmanager
def readable(file: File) -> Iterator[Location]:
    """Give a file as its libraries can read it, and let errors name the file that was meant."""
    if isinstance(file, Location):
        with reading(file):
            yield file
        return
    with _held(file) as copy:
        local = Location(str(copy.path))
        try:
            with reading(local):
                yield local
        except InputError as error:
            raise type(error)(str(error).replace(local.path, str(file))) from error


def freed_from_copy(found: Field, file: Packed, local: Location, describe: Describe) -> Field:
    """Return the field of a file's ``local`` copy, made to unpack the file again when it is read.

    ``describe`` gives that field for any copy. It must be picklable, and equal to its own copies.
    """

    def freed(stored: Stored, number: int) -> Stored:
        return replace(stored, read=_Unpacking(file, describe, number))

    return replace(
        found,
        stored=freed(found.stored, 0),
        maps=tuple(freed(stored, number) for number, stored in enumerate(found.maps, 1)),
        notes=[note.replace(local.path, str(file)) for note in found.notes],
        warnings=[warning.replace(local.path, str(file)) for warning in found.warnings],
        stamp=file.stamp,
    )


@dataclass(frozen=True)
class _Unpacking:
    file: Packed
    describe: Describe
    number: int  # among the field and its maps

    def __call__(self, region: Region) -> np.ndarray:
        with readable(self.file) as local, _held(self.file) as copy:
            with copy.lock:
                if copy.described is None or copy.described[0] != self.describe:
                    copy.described = self.describe, self.describe(local)
                found = copy.described[1]
            return (found.stored, *found.maps)[self.number].read(region)


@contextmanager
def _held(file: Packed) -> Iterator[_Copy]:
    scratch = scratch_path()
    with _lock:
        copy = _copies.setdefault((file, scratch), _Copy())
        copy.users += 1
    try:
        with copy.lock:
            if copy.path is None or not copy.path.exists():
                copy.path, copy.size, copy.described = *_unpack(file), None
        yield copy
    finally:
        with _lock:
            copy.users -= 1
            used: File = file
            while isinstance(used, Packed):
                if (key := (used, scratch)) in _copies:
                    _copies[key] = _copies.pop(key)
                used = used.holder
            _drop_idle()


def _drop_idle() -> None:
    size = sum(copy.size for copy in _copies.values())
    for key, copy in list(_copies.items())[:-_LATEST_KEPT]:
        if size <= _IDLE_BYTES and len(_copies) <= _IDLE_COPIES:
            return
        if not copy.users:
            size -= _copies.pop(key).size
            if copy.path is not None:
                shutil.rmtree(copy.path.parent, ignore_errors=True)


def _unpack(file: Packed) -> tuple[Path, int]:
    """Write a file and its sidecars into a new folder; return its path and their size."""
    folder = Path(tempfile.mkdtemp(dir=_own_folder()))
    try:
        size = sum(_write(each, folder / _safe(each.name)) for each in (file, *file.sidecars))
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)
        raise
    return folder / _safe(file.name), size


def _safe(name: str) -> str:
    """Return a name that is one plain file in any system. Readers look at its ending."""
    return re.sub(r"[^\w.+-]|^\.|\.$", "_", name, flags=re.ASCII)[-200:] or "_"


def _write(file: Packed, path: Path) -> int:
    limit = max(_ALWAYS_ALLOWED, _MOST_EXPANSION * file.stamp[0])
    with readable(file.holder) as holder, holder.open() as packed, open(path, "wb", 0) as target:
        if isinstance(file.holder, Location) and holder.stamp()[0] != file.stamp[0]:
            raise InputError(f"{holder} has changed since it was opened. Open it again.")
        stream, length = file.stream(packed)
        size = 0
        while (length or size) <= limit and (
            piece := stream.read(_PIECE if length is None else min(_PIECE, length - size))
        ):
            size += len(piece)
            _put(piece, target, file)
        if (length or size) > limit:
            raise InputError(
                f"{file} unpacks to more than {limit / 2**30:,.3g} GiB. The limit is "
                f"{_ALWAYS_ALLOWED / 2**30:.3g} GiB or {_MOST_EXPANSION} times the size of "
                f"{outermost(file).name}, whichever is more. Unpack it yourself if you trust it."
            )
        if length is not None and size < length:
            raise EOFError(f"it ends inside {file.name}")
    return size


def _put(piece: bytes, target: IO[bytes], file: Packed) -> None:
    try:
        rest = memoryview(piece)
        while rest:
            rest = rest[target.write(rest) :]
    except OSError as error:
        raise InputError(
            f"{file} cannot be unpacked in {scratch_path()} ({error.strerror}). Make room there, "
            "or name another folder with --scratch (Dask's setting temporary-directory)."
        ) from error


def _own_folder() -> str:
    with _lock:
        scratch = str(scratch_folder(0, "an unpacked file"))
        if scratch not in _folders or not os.path.isdir(_folders[scratch]):
            _folders[scratch] = tempfile.mkdtemp(prefix="gmrfdask-unpacked-", dir=scratch)
        return _folders[scratch]


@atexit.register
def _remove_copies() -> None:
    for folder in _folders.values():
        shutil.rmtree(folder, ignore_errors=True)


def _forget_copies() -> None:
    """A forked process must not remove what its parent is reading."""
    _copies.clear()
    _folders.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_copies)
