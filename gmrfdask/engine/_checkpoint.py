"""Checkpoints: for each step of a run, which of its parts are done, and what they gave."""

import io
import os
import pickle
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from contextvars import ContextVar
from dataclasses import dataclass, is_dataclass, replace
from functools import partial
from importlib.metadata import version
from itertools import count
from pathlib import Path
from types import BuiltinFunctionType, FunctionType
from typing import Any
from zipfile import BadZipFile, ZipFile

from gmrfdask._errors import InputError, warn
from gmrfdask.engine._fingerprint import fingerprint
from gmrfdask.storage._destination import Destination
from gmrfdask.storage._lock import exclusive

_MOST_TIME_SAVING = 0.05  # of a step's time; saving after every part could take most of it
# A run that is refused sooner than this is simply started again, with no --overwrite needed.
_SECONDS_WORTH_KEEPING = 30
_REMEDY = "Leave out --resume and add --overwrite to start again."
_PLAIN_NAMES = {"ndarray", "dtype", "_reconstruct", "_frombuffer", "scalar", "range", "slice"}


@dataclass
class _Recording:
    folder: Destination
    resume: bool
    names: Iterator[str]
    on_discard: list[Callable[[], None]]
    has_past: bool  # a stopped run left steps to go on from


active_recording: ContextVar[_Recording | None] = ContextVar("active_recording", default=None)


@contextmanager
def checkpoint(
    path: str | os.PathLike[str],
    *,
    resume: bool = False,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> Iterator[None]:
    """Record the progress of each long step made inside a ``with`` block.

    If the run is stopped, the same code with ``resume=True`` does only the blocks, paths, chains
    and replicates that are missing, with the same seeds, and ``write_lattice`` only the chunks.
    The checkpoint is removed when the ``with`` block ends without an error.

    A step is saved after a task, or less often if that would take over 5% of the time; if saving
    fails, the run warns and goes on. Loading builds only numbers, arrays and records, so replicates
    that return anything else are not kept. A resumed run keeps a seed that the stopped one drew.
    Make a lazy result of arrays in memory inside the block, so that it is recognised.

    Parameters
    ----------
    path : str or path
        A folder, or a URL in an object store. Workers need not see it.
    resume : bool
        Continue from the checkpoint, if there is one.
    overwrite : bool
        Discard the checkpoint, if there is one and ``resume`` is false.
    storage_options : mapping, optional
        Passed to fsspec for a URL: an endpoint, credentials.

    Raises
    ------
    InputError
        If a checkpoint exists and neither flag is set, or it is of other data, options, code or
        release, or another run is using it.

    Examples
    --------
    >>> import tempfile
    >>> import gmrfdask as gd
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     with gd.checkpoint(f"{folder}/run.checkpoint", resume=True):
    ...         means = gd.replicate(lambda rng: rng.random(100).mean(), 20, seed=0)
    >>> round(float(sum(means)) / 20, 1)
    0.5
    """
    folder = Destination.of(path, storage_options)
    with nullcontext() if folder.remote else exclusive(Path(folder.path)):
        has_past, started = _prepare(folder, resume, overwrite), time.monotonic()
        run = _Recording(folder, resume, map(str, count()), [], has_past)
        token = active_recording.set(run)
        try:
            yield
        except InputError:
            if not resume and time.monotonic() - started < _SECONDS_WORTH_KEEPING:
                run.on_discard.append(partial(_remove, folder))
                for clear in run.on_discard:
                    with suppress(OSError):
                        clear()
            raise
        finally:
            active_recording.reset(token)
        _remove(folder)


def _prepare(folder: Destination, resume: bool, overwrite: bool) -> bool:
    """Refuse or clear what an earlier run left, and say whether steps of it remain."""
    try:
        if folder.kind() == "file":
            raise InputError(f"The checkpoint {folder} is a file; name a folder instead.")
        earlier, steps = _files_in(folder, ".npz"), _files_in(folder, ".zip")
    except OSError as error:
        raise InputError(
            f"The checkpoint {folder} cannot be reached ({error}). Check its name, and for a URL "
            "the connection, credentials and storage_options."
        ) from error
    if resume and earlier:
        raise InputError(f"The checkpoint {folder} is from an earlier release. {_REMEDY}")
    if not resume and earlier + steps:
        if not overwrite:
            raise InputError(
                f"{folder} holds an unfinished run. Continue it with --resume (resume=True), "
                "or start again with --overwrite (overwrite=True)."
            )
        _remove(folder)
    return resume and bool(steps)


def _files_in(folder: Destination, *suffixes: str) -> list[Destination]:
    names = folder.files() if folder.remote else [f.name for f in Path(folder.path).glob("pass-*")]
    ours = (name for name in names if name.startswith("pass-") and "/" not in name)
    return [folder / name for name in ours if name.endswith(suffixes)]


def _remove(folder: Destination) -> None:
    for file in _files_in(folder, ".zip", ".npz", ".partial"):
        file.remove()
    with suppress(OSError):  # absent, a URL, or it also holds files that are not ours
        os.rmdir(folder.path)


def recording() -> bool:
    """Say whether steps are being recorded. They are told apart by their order, so skip none."""
    return active_recording.get() is not None


def resuming() -> bool:
    """Say whether a stopped run is to be continued."""
    return (run := active_recording.get()) is not None and run.resume


def has_past() -> bool:
    """Say whether this run continues one that did some steps, and so may have made outputs."""
    return (run := active_recording.get()) is not None and run.has_past


@contextmanager
def own_steps(name: str) -> Iterator[None]:
    """Number the steps in a block apart, so that a resumed run may skip them or start them anew."""
    run = active_recording.get()
    token = active_recording.set(run and replace(run, names=(f"{name}-{n}" for n in count())))
    try:
        yield
    finally:
        active_recording.reset(token)


def keep_until_resumed(clear: Callable[[], None]) -> None:
    """Clear away a failed step's files, unless a checkpoint is kept that can go on from them."""
    if (run := active_recording.get()) is not None:
        run.on_discard.append(clear)
        return
    with suppress(OSError):  # which would hide the failure
        clear()


class SavedStep:
    """The next step of the active checkpoint. Without one it keeps nothing.

    ``identity`` names all that the step's results depend on, and is called only for a checkpoint.
    """

    def __init__(self, label: str, identity: Callable[[], dict[str, Any]] = dict) -> None:
        run = active_recording.get()
        self._folder = run.folder if run else None
        self.number = next(run.names) if run else ""
        self._file = run.folder / f"pass-{self.number}.zip" if run else None
        self._resume = resuming()
        self._label, self._not_before = label, 0.0
        named = {"release": version("gmrfdask"), "analysis": label, **identity()} if run else {}
        self._identity = {name: fingerprint(value) for name, value in named.items()}

    def restore(self) -> Any:
        """Return the state that was last saved, or None."""
        if self._file is None or not self._resume or self._file.kind() is None:
            return None
        try:
            file = io.BytesIO(self._file.read() or b"") if self._file.remote else self._file.path
            with ZipFile(file) as stored:  # which checks the bytes against their CRC
                identity = _load(stored.read("identity"))
                for name in self._identity | identity:
                    then, now = identity.get(name, "absent"), self._identity.get(name, "absent")
                    if then != now:
                        fault = "differs" if "#" in then + now else f"was {then} and is now {now}"
                        raise InputError(
                            f"The checkpoint {self._folder} is from other data or options: "
                            f"{name} {fault}. {_REMEDY}"
                        )
                return _load(stored.read("state"))
        except (OSError, KeyError, EOFError, BadZipFile, pickle.PickleError) as error:
            raise InputError(f"The checkpoint {self._file} is damaged. {_REMEDY}") from error

    def save(self, state: Any, *, last: bool = False) -> None:
        """Store a state; but for the last, only if that takes no noticeable share of the time."""
        started = time.monotonic()
        if self._file is None or (started < self._not_before and not last):
            return
        try:
            with self._file.writing() as stream, ZipFile(stream, "w") as stored:
                for name, value in ("identity", self._identity), ("state", state):
                    with stored.open(name, "w", force_zip64=True) as member:
                        _Pickler(member, protocol=5).dump(value)
        except (OSError, pickle.PickleError, TypeError, AttributeError) as error:
            self._file = None  # a full disk is no reason to lose the work in memory
            warn(f"The step {self._label!r} cannot be resumed from {self._folder}: {error}.")
            return
        self._not_before = started + (time.monotonic() - started) / _MOST_TIME_SAVING


def _plain(thing: Any) -> Any:
    """Admit only what builds arrays, generators and records, so that loading runs no other code."""
    module, name = str(getattr(thing, "__module__", None)), getattr(thing, "__name__", None)
    record = is_dataclass(thing) or hasattr(thing, "_fields")
    basic = module.partition(".")[0] in ("numpy", "builtins") and name in _PLAIN_NAMES
    if not (record or basic or thing is complex or module.startswith("numpy.random.")):
        raise pickle.PickleError(f"a checkpoint holds numbers, arrays and records, not {name}")
    return thing


class _Pickler(pickle.Pickler):
    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, type | FunctionType | BuiltinFunctionType):
            _plain(thing)
        return NotImplemented


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        known = module in sys.modules or module.startswith("numpy.")
        return _plain(super().find_class(module, name) if known else None)


def _load(stored: bytes) -> Any:
    return _Unpickler(io.BytesIO(stored)).load()
