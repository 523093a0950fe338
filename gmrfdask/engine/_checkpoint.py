"""Checkpoints: which blocks of a pass are done, and their sums."""

import hashlib
import json
import os
import time
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from gmrfdask._errors import InputError

Sums = dict[str, np.ndarray]

_FORMAT_VERSION = 1
_MOST_TIME_SAVING = 0.05
_files: ContextVar[Iterator[Path] | None] = ContextVar("checkpoint_files", default=None)


@contextmanager
def checkpoint(
    path: str | os.PathLike[str], *, resume: bool = False, overwrite: bool = False
) -> Iterator[None]:
    """Record the progress of each pass over a lattice made inside a ``with`` block.

    If the run is stopped, the same code with ``resume=True`` reads only the blocks that are
    missing. The checkpoint is removed when the ``with`` block ends without an error.

    Parameters
    ----------
    path : str or path
        A folder on this machine. Workers need not see it.
    resume : bool
        Continue from the checkpoint, if there is one.
    overwrite : bool
        Discard the checkpoint, if there is one and ``resume`` is false.

    Raises
    ------
    InputError
        If a checkpoint exists and neither flag is set, or it is of other data or options.
    """
    folder = Path(path)
    if folder.exists() and not folder.is_dir():
        raise InputError(f"The checkpoint {folder} is a file; name a folder instead.")
    if not resume and any(folder.glob("pass-*.npz")):
        if not overwrite:
            raise InputError(
                f"{folder} holds an unfinished run. Continue it with --resume (resume=True), "
                "or start again with --overwrite (overwrite=True)."
            )
        _remove(folder)
    token = _files.set(folder / f"pass-{number}.npz" for number in count())
    try:
        yield
    finally:
        _files.reset(token)
    _remove(folder)


def _remove(folder: Path) -> None:
    for file in [*folder.glob("pass-*.npz"), *folder.glob("pass-*.partial")]:
        file.unlink()
    with suppress(OSError):  # absent, or it also holds files that are not ours
        folder.rmdir()


class Ledger:
    """The checkpoint of one pass. Without a file it keeps nothing."""

    def __init__(self, file: Path | None, identity: dict[str, Any]) -> None:
        self._file = file
        self._identity = {"format version": str(_FORMAT_VERSION)}
        self._identity |= {name: _brief(value) for name, value in identity.items()}
        self._not_before = 0.0

    def restore(self, counts: tuple[int, ...]) -> tuple[np.ndarray, Sums]:
        """Return which blocks are done, and their sums."""
        if self._file is None or not self._file.exists():
            return np.zeros(counts, bool), {}
        remedy = "Leave out --resume and add --overwrite to start again."
        try:
            with np.load(self._file, allow_pickle=False) as stored:
                identity, done = json.loads(str(stored["identity"])), stored["done"]
                sums = {key[5:]: stored[key] for key in stored if key.startswith("sums/")}
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(f"The checkpoint {self._file} is damaged. {remedy}") from error
        for name in self._identity | identity:
            if identity.get(name) != self._identity.get(name):
                raise InputError(
                    f"The checkpoint {self._file.parent} is from other data or options: {name} "
                    f"was {identity.get(name)} and is now {self._identity.get(name)}. {remedy}"
                )
        return done, sums

    def record(self, done: np.ndarray, sums: Sums) -> None:
        """Store the progress, unless storing would take a noticeable share of the time."""
        started = time.monotonic()
        if self._file is None or started < self._not_before:
            return
        self._file.parent.mkdir(parents=True, exist_ok=True)
        partial = self._file.with_suffix(".partial")
        arrays: dict[str, Any] = {f"sums/{key}": value for key, value in sums.items()}
        with partial.open("wb") as stream:
            np.savez(stream, identity=json.dumps(self._identity), done=done, **arrays)
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(self._file)
        self._not_before = started + (time.monotonic() - started) / _MOST_TIME_SAVING


def next_ledger(identity: Callable[[], dict[str, Any]]) -> Ledger:
    """Return the ledger of the pass about to start."""
    files = _files.get()
    return Ledger(None, {}) if files is None else Ledger(next(files), identity())


def _brief(value: Any) -> str:
    """Describe a value for comparison: as it is when short, else by a digest."""

    def plain(other: Any) -> Any:
        return other.tolist() if isinstance(other, np.ndarray | np.generic) else repr(other)

    text = json.dumps(value, default=plain, sort_keys=True)
    return text if len(text) <= 60 else "#" + hashlib.sha256(text.encode()).hexdigest()[:16]
